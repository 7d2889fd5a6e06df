import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.io import write

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.crystals import read_structure
from aiida_ilgf.lattice.build.cells import candidate_cells
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import kinds, minimum_image
from aiida_ilgf.lattice.identify.given import read_bicrystal, smallest_periods
from aiida_ilgf.lattice.indices import direction
from aiida_ilgf.lattice.interface import Interface
from tests import systems
from tests.lattice.crystals import antiferromagnet, disguised

ROWS = np.arange(-12, 12)


def slab_of(cell):
    slab = cell[abs(cell.get_scaled_positions()[:, 2] - 0.5) < 0.4]
    slab.pbc, slab.cell[2] = (True, True, False), 0
    return slab


def close_packed(letters, symbols='Cu'):
    """Return a slab with the given stacking, built plane by plane."""
    slab = fcc111('Cu', (1, 1, len(letters)), a=3.6, vacuum=8)
    slab.positions[:, :2] = (
        np.outer(['ABC'.index(letter) for letter in letters], slab.cell[0, :2] + slab.cell[1, :2]) / 3
    )
    slab.symbols[:] = symbols
    return slab


def assert_same_sites(found, expected, tolerance):
    assert found.periods == pytest.approx(expected.periods, abs=1e-6)
    sites, gaps = found.nearest_sites(expected.row_positions(ROWS))
    assert abs(gaps).max() < tolerance
    assert len(set(sites[:, 0])) == len(ROWS)


@pytest.mark.parametrize('name', ['ti_twin', 'al_twin', 'cu_tilt', 'cu_ni'])
@pytest.mark.parametrize('cut', [Atoms.copy, slab_of])
def test_a_disguised_supercell_gives_the_bicrystal_back(name, cut):
    relaxed = systems.relaxed_interface(name)
    structure = disguised(cut(relaxed.cell.repeat((2, 2, 1))), 2)
    crystal = disguised(systems.crystal(name), 7)
    found = read_bicrystal(structure, Interface(), systems.line(name), crystal, systems.upper_crystal(name))
    assert_same_sites(found, relaxed.bicrystal, 1e-3)
    assert found.grains.axes[0] == pytest.approx(relaxed.bicrystal.grains.axes[0], abs=1e-3)
    assert found.grains.strains == pytest.approx(relaxed.bicrystal.grains.strains, abs=1e-4)
    rotation = orient(crystal, systems.interface(name), systems.line(name), systems.upper_crystal(name)).rotation
    assert found.grains.rotation == pytest.approx(rotation, abs=1e-6)
    source = found.row_positions(np.array(found.measured)) @ found.source_rotation + found.source_origin
    gaps = minimum_image(source[:, None] - structure.positions, structure.cell.array)
    assert np.linalg.norm(gaps, axis=2).min(axis=1).max() < 1e-6


@pytest.mark.parametrize('name', ['ti_twin', 'cu_tilt', 'cu_ni'])
def test_without_crystals_the_indices_are_those_of_the_structure(name):
    relaxed = systems.relaxed_interface(name)
    structure = disguised(relaxed.cell, 4, [[1, 1, 0], [0, 3, 0], [0, 0, 1]])
    structure.rattle(2e-4)
    found = read_bicrystal(structure, Interface(), (0, 1, 0))
    assert_same_sites(found, relaxed.bicrystal, 5e-3)
    assert direction(found.grains.axes[0], (0, 1 / 3, 0)) == pytest.approx(found.periods[1])
    assert len(found.grains.lower) == len(relaxed.bicrystal.grains.lower)


def test_the_normal_may_be_along_any_cell_vector():
    relaxed = systems.relaxed_interface('cu_tilt')
    structure = relaxed.cell.copy()
    structure.cell = structure.cell[[2, 0, 1]]
    for interface in (Interface(), Interface(plane=(1, 0, 0))):
        assert_same_sites(read_bicrystal(structure, interface, (0, 0, 1)), relaxed.bicrystal, 1e-3)


def test_height_picks_among_the_interfaces_of_a_slab():
    slab = close_packed('ABCABCABC' + 'BACBACBA' + 'BCABCABCABCAB')
    for height, plane in [(None, 16), (slab.positions[7, 2], 8)]:
        found = read_bicrystal(slab, Interface(height=height), (1, 0, 0))
        assert found.source_origin[2] == pytest.approx(slab.positions[plane, 2])


def test_a_slab_is_turned_over_to_put_the_lower_crystal_below():
    slab = close_packed('ABC' * 6, ['Ni'] * 9 + ['Cu'] * 9)
    found = read_bicrystal(slab, Interface(), (1, -1, 0), bulk('Cu', a=3.6), bulk('Ni', a=3.6))
    assert (found.below.symbols[0], found.above.symbols[0]) == ('Cu', 'Ni')
    assert found.source_rotation[2] == pytest.approx([0, 0, -1])


def test_one_fault_in_a_periodic_cell_is_found():
    cell = bulk('Cu', a=3.6).repeat((1, 1, 14))
    cell.cell[2] += 3.6 * np.array([1, 1, 2]) / 6
    found = read_bicrystal(cell, Interface(), (1, -1, 0), bulk('Cu', a=3.6))
    shift = minimum_image(found.above.positions - found.below.positions - found.below.cell[2], found.periods)
    assert np.linalg.norm(shift) == pytest.approx(3.6 / np.sqrt(6))


def test_the_plane_inside_an_extrinsic_fault_is_not_taken_for_a_grain():
    slab = close_packed('ABCABCAB' + 'A' + 'CABCABCA')
    found = read_bicrystal(slab, Interface(), (1, 0, 0))
    assert found.source_origin[2] == pytest.approx(slab.positions[8, 2])
    assert found.above.cell.array == pytest.approx(found.below.cell.array)


@pytest.mark.parametrize('crystal', [None, antiferromagnet()])
def test_magnetic_order_is_part_of_the_lattice(crystal):
    interface = Interface(twin=(1, 1, 2), thickness=15, shake=0)
    cell = candidate_cells(orient(antiferromagnet(), interface, (1, -1, 0)), interface)[0]
    del cell.arrays['kind']
    found = read_bicrystal(disguised(cell, 1), Interface(), (1, -1, 0) if crystal else (0, 1, 0), crystal)
    assert sorted(kinds(found.grains.upper)) == ['Cr1', 'Cr2']
    assert sorted(found.grains.upper.get_initial_magnetic_moments()) == [-1, 1]


def test_a_thin_cell_is_read():
    interface = Interface(twin=(1, 1, 1), thickness=7, shake=0)
    (cell,) = candidate_cells(systems.grains('al_twin'), interface)
    found = read_bicrystal(cell, Interface(), (1, -1, 0), systems.crystal('al_twin'))
    assert_same_sites(found, systems.relaxed_interface('al_twin').bicrystal, 0.03)


TWIN, COPPER = close_packed('ABCABCABCBACBACBA'), bulk('Cu', a=3.6)


@pytest.mark.parametrize(
    ('structure', 'keys', 'line', 'crystals', 'message'),
    [
        (COPPER.repeat(4), {}, (0, 1, 0), [], 'no interface'),
        (close_packed('ABC' * 5), {}, (0, 1, 0), [], 'no interface'),
        (Atoms('Cu2', [(0, 0, 0), (0, 0, 2)]), {}, (0, 1, 0), [], 'cell'),
        (TWIN + TWIN[:1], {}, (0, 1, 0), [], 'overlapping'),
        (TWIN, {}, (0, 1, 1), [], 'does not lie in the interface'),
        (TWIN, {'plane': (1, 0, 0)}, (0, 1, 0), [], 'not periodic'),
        (TWIN, {}, (0, 0, 1), [COPPER], r'family \(-?1 -?1 -?1\)'),
        (TWIN, {'plane': (0, 0, 1)}, (1, 1, 0), [COPPER], 'family'),
        (TWIN, {'plane': (1, 1, 1), 'upper_plane': (0, 0, 1)}, (1, -1, 0), [COPPER], 'upper grain'),
        (TWIN, {}, (1, -1, 0), [bulk('Cu', a=3.9)], 'not the given crystals'),
        (TWIN, {}, (1, -1, 0), [bulk('Ni', a=3.6)], 'not the given crystals'),
        (TWIN, {}, (1, -1, 0), [bulk('Cu', 'hcp', a=2.55)], 'not the given crystals'),
        (TWIN, {}, (1, -1, 0), [None, COPPER], 'without crystal'),
    ],
)
def test_what_cannot_be_read_is_refused(structure, keys, line, crystals, message):
    with pytest.raises(InputError, match=message):
        read_bicrystal(structure, Interface(**keys), line, *crystals)


def test_a_slab_from_a_file_takes_the_crystals_moments_and_its_tags_make_no_kinds(tmp_path):
    write(tmp_path / 'twin.extxyz', close_packed('ABCABCABACBACBA', 'Ni'))
    slab, nickel = read_structure(tmp_path / 'twin.extxyz'), bulk('Ni', a=3.6)
    assert len(set(kinds(slab))) == len(slab)
    found = read_bicrystal(slab, Interface(), (1, -1, 0), nickel)
    for atoms in (smallest_periods(slab, found), found.atoms(found.sites_within(10))):
        assert set(kinds(atoms)) == {'Ni'}
        assert set(atoms.get_initial_magnetic_moments()) == {0.6}
