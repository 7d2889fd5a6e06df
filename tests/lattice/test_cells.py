import numpy as np
import pytest
from ase.build import bulk
from ase.neighborlist import neighbor_list

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.build.cells import candidate_cells, cleaned, interface_energy
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import kinds, symmetry
from aiida_ilgf.lattice.identify.locate import find_bicrystal
from aiida_ilgf.lattice.interface import Interface
from tests import systems
from tests.lattice.crystals import antiferromagnet, nickel_aluminide

SILICON_CARBIDE = bulk('SiC', 'zincblende', a=4.36)


def cells_of(crystal, line, upper=None, **keys):
    interface = Interface(**keys)
    return candidate_cells(orient(crystal, interface, line, upper), interface)


def stacking(cell):
    """Spell a close-packed stack by each plane's surroundings: c for cubic, h for hexagonal."""
    steps = np.diff(np.vstack([cell.positions, cell.positions[0] + cell.cell[2]]), axis=0)
    turns = np.rint(3 * steps[:, 0] / cell.cell[0, 0]).astype(int) % 3
    assert turns.all()
    return ''.join('c' if turn == last else 'h' for turn, last in zip(turns, np.roll(turns, 1), strict=True))


@pytest.mark.parametrize('planes', [2, 3, 4, 5, 6])
def test_an_fcc_twin_has_one_candidate_however_thin(planes):
    spacing = 4.05 / np.sqrt(3)
    (cell,) = cells_of(bulk('Al', a=4.05), (1, -1, 0), twin=(1, 1, 1), thickness=planes * spacing, shake=0)
    assert stacking(cell) == ('h' + 'c' * (planes - 1)) * 2
    assert cell.cell[2] == pytest.approx([0, 0, 2 * planes * spacing])


@pytest.mark.parametrize(
    ('shift', 'fault'), [('1/6 [1 1 -2]', 'chhc'), ('-1/3 [1 1 1]', 'chhc'), ('1/3 [1 1 1]', 'chchc')]
)
def test_faults_have_their_textbook_stacking(shift, fault):
    (cell,) = cells_of(bulk('Cu'), (1, -1, 0), fault=(1, 1, 1), shift=shift, thickness=16, shake=0)
    letters = stacking(cell)
    assert letters.count('h') == 4
    assert fault in letters[4:-4]
    assert cell.get_volume() / len(cell) == pytest.approx(bulk('Cu').get_volume())


@pytest.mark.parametrize('name', ['ti_twin', 'cu_twin', 'cu_tilt', 'cu_ni'])
def test_the_two_interfaces_are_shaken_alike(name):
    for cell in candidate_cells(systems.grains(name), systems.interface(name)):
        assert len(symmetry(cell, 1e-6).rotations) == 2


def test_a_fault_with_the_wrong_sign_gives_a_warning():
    with pytest.warns(IlgfWarning, match='check the sign'):
        cells_of(bulk('Cu'), (1, -1, 0), fault=(1, 1, 1), shift='1/6 [-1 -1 2]')


def test_the_seed_chooses_the_shake():
    first, second = (cells_of(bulk('Al'), (1, -1, 0), twin=(1, 1, 1), seed=seed)[0] for seed in (0, 1))
    assert first.get_all_distances(mic=True) != pytest.approx(second.get_all_distances(mic=True), abs=1e-2)


def test_the_grid_of_shifts_has_no_duplicates_and_starts_with_the_hollow_sites():
    cells = cells_of(bulk('Cu'), (1, -1, 0), bulk('Ni'), plane=(0, 0, 1), shifts=(2, 2), shake=0, thickness=10)
    nickel_neighbors = []
    for cell in cells:
        first, second, distances = neighbor_list('ijd', cell, 3.0)
        across = distances[cell.numbers[first] > cell.numbers[second]]
        nickel_neighbors.append(np.sum(across < across.min() + 1e-6) // 2)
    assert nickel_neighbors == [4, 2, 1]


def test_both_hollow_sites_are_tried_and_the_unfaulted_one_first():
    cells = cells_of(bulk('Cu'), (1, -1, 0), bulk('Ni'), plane=(1, 1, 1), candidates=2, shake=0, thickness=10)
    assert [stacking(cell).count('h') for cell in cells] == [0, 4]


@pytest.mark.parametrize(
    ('crystal', 'keys'),
    [(bulk('Si'), {}), (SILICON_CARBIDE, {'operation': 'rotation'}), (SILICON_CARBIDE, {})],
    ids=['mirror', 'rotation', 'chosen'],
)
def test_a_tetrahedral_twin_keeps_every_bond(crystal, keys):
    (cell,) = cells_of(crystal, (1, -1, 0), twin=(1, 1, 1), shake=0, thickness=15, **keys)
    first, second, distances = neighbor_list('ijd', cell, 1.3 * crystal.get_distance(0, 1))
    assert (np.bincount(first) == 4).all()
    assert distances == pytest.approx(crystal.get_distance(0, 1))
    assert (cell.numbers[first] + cell.numbers[second] == crystal.numbers.sum()).all()


def test_unlike_interfaces_are_stacked_with_a_warning():
    with pytest.warns(IlgfWarning, match='mean'):
        cell = cells_of(SILICON_CARBIDE, (1, -1, 0), bulk('Ni'), plane=(1, 1, 1), max_strain=0.1, thickness=10)[0]
    assert neighbor_list('d', cell, 3.0).min() > 1.4
    assert cell.symbols.count('Si') == cell.symbols.count('C')


def test_an_antiferromagnet_keeps_its_order():
    interface = Interface(twin=(1, 1, 2), thickness=15)
    grains = orient(antiferromagnet(), interface, (1, -1, 0))
    cell = candidate_cells(grains, interface.model_copy(update={'shake': 0}))[0]
    cell.set_initial_magnetic_moments(None)
    bicrystal = find_bicrystal(cell, grains)
    atoms = bicrystal.atoms(bicrystal.sites_within(16))
    moments = atoms.get_initial_magnetic_moments()
    assert len(set(zip(kinds(atoms), moments, strict=True))) == 2
    first, second = neighbor_list('ij', atoms, 2.6)
    one_grain = atoms.positions[first, 2] * atoms.positions[second, 2] > -1e-6
    assert one_grain.sum() > 4 * len(atoms)
    assert (moments[first] == -moments[second])[one_grain].all()


def test_the_energy_counts_formula_units_and_refuses_what_is_left_over():
    interface = Interface(twin=(1, 1, 2), thickness=12)
    grains = orient(nickel_aluminide(), interface, (1, -1, 0))
    cell = candidate_cells(grains, interface)[0]
    area = 2.88**2 * np.sqrt(6)
    energy = -9.0 * len(cell) / 2 + 1
    assert interface_energy(cell, energy, grains, [-9.0, -9.0]) == pytest.approx(16021.77 / (2 * area))
    with pytest.raises(InputError, match='chemical potentials'):
        interface_energy(cell[1:], energy, grains, [-9.0, -9.0])


def test_the_energy_between_two_phases_of_one_element_says_how_far_it_is_defined():
    interface = Interface(plane=(0, 0, 0, 1), upper_plane=(1, 1, 1), upper_line=(1, -1, 0), thickness=12, shake=0)
    grains = orient(
        bulk('Mg', a=2.5, covera=np.sqrt(8 / 3)), interface, (1, -2, 1, 0), bulk('Mg', 'fcc', 2.5 * np.sqrt(2))
    )
    cell = candidate_cells(grains, interface)[0]
    letters = stacking(cell)
    energy = -4.0 * letters.count('h') - 3.98 * letters.count('c')
    with pytest.warns(IlgfWarning, match='the same composition'):
        assert interface_energy(cell, energy, grains, [-8.0, -3.98]) == pytest.approx(0, abs=1e-3)


def test_cleaning_removes_noise_but_leaves_a_broken_mirror_broken():
    relaxed = systems.relaxed_interface('ti_twin').cell
    noisy = relaxed.copy()
    noisy.rattle(1e-4)
    clean = cleaned(noisy)
    assert symmetry(noisy, 1e-5).international == 'P1'
    assert symmetry(clean, 1e-8).international == symmetry(relaxed, 0.05).international
    assert clean.positions == pytest.approx(relaxed.positions, abs=5e-4)
    assert np.array_equal(clean.cell[:2], relaxed.cell[:2])


def test_a_perfect_crystal_has_no_candidates():
    with pytest.raises(InputError, match='no interface'):
        cells_of(bulk('Al'), (1, -1, 0))
