"""The k-points, labels and namelists that pw.x gets, and what it returns without AiiDA."""

import itertools
import re

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st

from aiida_ilgf.engines.pw import namelists as pw
from aiida_ilgf.engines.pw.runner import should_relax_again
from aiida_ilgf.engines.pw.settings import PwSettings
from aiida_ilgf.errors import IlgfError
from aiida_ilgf.lattice.crystal import placed, transformed
from aiida_ilgf.procedure import Request, drive
from aiida_ilgf.study.chain.properties import in_one_box

SETTINGS = {'ecutwfc': 30, 'ecutrho': 240, 'smearing': 'cold', 'degauss': 0.02, 'parameters': {}}
SETTINGS |= {'conv_thr': 1e-10, 'displacement_conv_thr': 1e-12}


def test_cells_that_share_the_line_share_its_kpoints():
    slab = Atoms('Al', cell=[[4.9, 1.43, 0], [0, 2.86, 0], [1.6, 1.43, 28]], pbc=True)
    rod = Atoms('Al', cell=[30, 2.86, 30], pbc=(False, True, False))
    assert pw.kpoint_mesh(bulk('Al', a=2.86 * 2**0.5), 0.2) == [11, 11, 11]
    assert pw.kpoint_mesh(slab, 0.2) == [7, 11, 2]
    assert pw.kpoint_mesh(rod, 0.2) == [1, 11, 1]


@given(st.floats(-12, 12), st.floats(-12, 12), st.floats(-3, 3), st.floats(0.1, 0.6))
def test_no_oblique_cell_is_undersampled(x, y, shear, distance):
    atoms = Atoms('Al', cell=[[4, shear, 0], [0, 3, 0], [x, y, 5]], pbc=True)
    steps = np.array([step for step in itertools.product(range(-8, 9), repeat=3) if any(step)])
    periods = steps * pw.kpoint_mesh(atoms, distance) @ atoms.cell.array
    assert np.linalg.norm(periods, axis=1).min() > 0.9999 * 2 * np.pi / distance


def test_strained_copies_keep_one_mesh():
    cube = Atoms('Al', cell=[np.pi] * 3, pbc=True)
    batch = [cube, transformed(cube, 0.99 * np.eye(3)), cube * (2, 1, 1)]
    assert pw.batch_meshes(batch, 0.5) == [[4, 4, 4], [4, 4, 4], [2, 4, 4]]


def test_magnetic_kinds_get_short_labels_and_their_own_spins():
    atoms = Atoms('Fe2O', cell=[3, 3, 3], pbc=True, magmoms=[2, -2, 0])
    atoms.arrays['kind'] = np.array(['Fe_up', 'Fe_down', 'O'])
    assert pw.species_labels(atoms).tolist() == ['Fe2', 'Fe1', 'O']
    system = pw.namelists(atoms, SETTINGS, {'purpose': 'stress'}, {'Fe1': 8, 'Fe2': 8, 'O': 6})['SYSTEM']
    assert (system['nspin'], system['starting_magnetization']) == (2, {'Fe1': -0.25, 'Fe2': 0.25, 'O': 0})


@pytest.mark.parametrize(
    'given',
    [{'solute_moments': {'Mn': 3}}, {'parameters': {'SYSTEM': {'nspin': 2, 'starting_magnetization': {'Mn': 0.2}}}}],
)
def test_only_cells_that_hold_a_magnetic_solute_get_spin(given):
    alloy = pw.namelists(Atoms('AlMn', cell=[3, 3, 3], pbc=True), SETTINGS | given, {}, {'Al': 3, 'Mn': 15})['SYSTEM']
    assert (alloy['nspin'], alloy['starting_magnetization']['Mn']) == (2, 0.2)
    assert pw.namelists(bulk('Al'), SETTINGS | given, {}, {'Al': 3}) == pw.namelists(
        bulk('Al'), SETTINGS, {}, {'Al': 3}
    )


def test_a_cell_is_relaxed_again_only_while_that_can_remove_its_stress():
    histories = [0.9], [200], [200, 20], [1.5, 1.6], [214, 108], [9, 5, 3, 2, 1.5]
    assert list(map(should_relax_again, histories)) == [False, True, True, True, False, False]


def test_a_host_and_its_solute_share_a_box_even_if_the_host_just_fits_that_of_the_cluster_before():
    def procedure():
        for width in (20, 21.99, 22.02):
            yield Request([Atoms('Al2', [(0, 0, 0), (width, 0, 20)], cell=[0, 3, 0], pbc=(False, True, False))])

    boxes = []
    drive(in_one_box(procedure(), 10), lambda request: boxes.append(request.structures[0].cell[0, 0]))
    assert boxes[1] == boxes[2] > 30


def test_displacements_are_tight_and_clusters_mix_locally():
    rod = Atoms('Al2', cell=[0, 2.86, 0], pbc=(False, True, False))
    assert pw.namelists(bulk('Al'), SETTINGS, {'purpose': 'displacements'}, {'Al': 3})['ELECTRONS']['conv_thr'] == 1e-12
    electrons = pw.namelists(rod, SETTINGS, {'purpose': 'core'}, {'Al': 3})['ELECTRONS']
    assert (electrons['conv_thr'], electrons['mixing_mode']) == (2e-10, 'local-TF')


def test_long_cells_of_a_metal_mix_locally_too():
    def mode(atoms, **changes):
        return pw.namelists(atoms, SETTINGS | changes, {}, {'Al': 3})['ELECTRONS'].get('mixing_mode')

    slab = bulk('Al') * (1, 1, 8)
    assert (mode(bulk('Al')), mode(slab), mode(slab, smearing='none')) == (None, 'local-TF', None)


def test_a_magnetic_insulator_is_given_its_total_moment():
    atoms = Atoms('Ni2', [(0, 0, 0), (2, 2, 2)], cell=[4, 4, 4], pbc=True, magmoms=[2, -2])
    system = pw.namelists(atoms, SETTINGS | {'smearing': 'none'}, {}, {'Ni1': 10, 'Ni2': 10})['SYSTEM']
    assert (system['occupations'], system['nspin'], system['tot_magnetization']) == ('fixed', 2, 0)


def test_values_for_kinds_and_elements_reach_their_labels():
    atoms = Atoms('Fe2O', cell=[3, 3, 3], pbc=True, magmoms=[2, -2, 0])
    atoms.arrays['kind'] = np.array(['Fe_up', 'Fe_down', 'O'])
    system = {'starting_magnetization': {'Fe_up': 0.5}, 'starting_charge': {'Fe': 1, 'Cu': 2}, 'angle1': {'Cu': 9}}
    settings = SETTINGS | {'parameters': {'SYSTEM': system}, 'hubbard': {'Fe-3d': 4, 'Fe_down-3d': 5, 'Cu-3d': 1}}
    system = pw.namelists(atoms, settings, {'purpose': 'stress'}, {'Fe1': 8, 'Fe2': 8, 'O': 6})['SYSTEM']
    assert system['starting_magnetization'] == {'Fe1': -0.25, 'Fe2': 0.5, 'O': 0}
    assert (system['starting_charge'], 'angle1' in system) == ({'Fe1': 1, 'Fe2': 1}, False)
    assert pw.hubbard_terms(atoms, settings) == [('Fe1', '3d', 5), ('Fe2', '3d', 4)]


def test_variables_for_an_axis_follow_it_when_a_cluster_is_turned():
    rod = Atoms('Al', cell=[20, 2.8, 18], pbc=(False, True, False))
    given = {'nr1': 90, 'nr2': 12, 'nr3s': 80, 'nqx2': 4, 'edir': 3}
    settings = SETTINGS | {'parameters': {'SYSTEM': given}}
    system, lengths = pw.namelists(rod, settings, {}, {'Al': 3})['SYSTEM'], pw.line_first(rod, rod.cell.lengths())
    assert (lengths.tolist(), lengths[system['edir'] - 1]) == ([2.8, 18, 20], 18)
    assert [system[name] for name in ('nr1', 'nr2s', 'nr3', 'nqx1')] == [12, 80, 90, 4]
    assert given.items() <= pw.namelists(bulk('Al'), settings, {}, {'Al': 3})['SYSTEM'].items()


def tiny(**changes):
    values = {'pseudos': {'Al': 'Al.pz-vbc.UPF'}, 'ecutwfc': 8, 'kpoints_distance': 0.8, 'degauss': 0.1} | changes
    settings = PwSettings.model_validate(values)
    return settings.restored(settings.completed('fast', [bulk('Al')]), settings.files())


def shaken(seed=0):
    atoms = bulk('Al') * (2, 1, 1)
    atoms.rattle(0.05, seed=seed)
    return atoms


@pytest.mark.pw
@pytest.mark.slow
def test_forces_and_stress_are_the_slopes_of_the_energy():
    start, run = shaken(), tiny(ecutwfc=24, kpoints_distance=1.2).runner()
    (first,) = run(Request([start], 'bulk', 'stress'))
    move = 0.005 * first.forces / np.linalg.norm(first.forces)
    moved = [placed(start, start.positions + sign * move) for sign in (1, -1)]
    sheared = [transformed(start, np.eye(3) + sign * 0.02 * np.outer([1, 0, 0], [0, 1, 0])) for sign in (1, -1)]
    rest, *others = run(Request([start, *moved, *sheared], 'bulk', 'stress'))
    energies = [result.energy for result in others]
    assert (energies[1] - energies[0]) / 2 == pytest.approx(np.sum(rest.forces * move), rel=0.01)
    assert (energies[2] - energies[3]) / (0.04 * start.get_volume()) == pytest.approx(rest.stress[0, 1], rel=0.1)


@pytest.mark.pw
def test_a_lone_atom_of_aluminum_ends_with_a_part_of_its_one_unpaired_spin():
    atoms = [Atoms('Al', cell=[6, 6, 6], pbc=True, magmoms=moments) for moments in ([-1], None)]
    magnet, plain = tiny(kpoints_distance=2, degauss=0.005, conv_thr=1e-6).runner()(Request(atoms, 'bulk', 'stress'))
    assert -1 < magnet.moments[0] < -0.3
    assert plain.moments is None


@pytest.mark.pw
def test_a_request_can_change_the_settings_and_may_fail():
    answer, broken = tiny().runner(), {'parameters': {'SYSTEM': {'nbnd': 1}}}
    plain, better = (answer(Request([bulk('Al')], settings=keys))[0] for keys in ({}, {'ecutwfc': 12, 'ecutrho': 48}))
    assert better.energy < plain.energy - 0.01
    assert not answer(Request([shaken()], settings=broken, may_fail=True))[0].is_finite
    with pytest.raises(IlgfError, match='stopped in setup: too few bands'):
        answer(Request([shaken()], settings=broken))


@pytest.mark.pw
@pytest.mark.slow
def test_the_mode_normal_frees_the_third_vector_alone():
    start = Atoms('Al', cell=[[2.8, 0, 0], [0, 2.8, 0], [1.4, 1.4, 2.1]], pbc=True)
    (result,) = tiny(ecutwfc=16, kpoints_distance=0.5).runner()(Request([start], 'interface', mode='normal'))
    assert result.atoms.cell[:2] == pytest.approx(start.cell[:2])
    assert result.atoms.cell[2, 2] < 2.07
    assert abs(result.stress[2, 2]) < 6e-4


@pytest.mark.pw
@pytest.mark.parametrize('atoms', [bulk('Al') * (2, 2, 1), bulk('Al', 'hcp', a=2.8, c=4.6), shaken()])
def test_the_price_has_the_sizes_that_pw_finds(atoms):
    settings, request = tiny(), Request([atoms], 'bulk', 'stress')
    price, runner = settings.pricing().price(request), settings.runner()
    runner(request)
    assert price.kpoints == int(re.search(r'number of k points= *(\d+)', runner.output)[1])
    assert price.scratch == pytest.approx(sum(path.stat().st_size for path in runner.folder.glob('*/*.dat')), rel=0.25)


@pytest.mark.pw
def test_a_cluster_with_its_line_first_and_a_warm_start_has_the_forces_of_its_periodic_box():
    rod = Atoms('Al3', [(0, 0, 0), (2.4, 1.3, 0.2), (0.7, 1.5, 2.3)], cell=[7, 2.8, 6], pbc=(False, True, False))
    moved = placed(rod, rod.positions + np.diag([0.05, -0.05, 0.05]))
    box = Atoms(moved.symbols, moved.positions, cell=moved.cell, pbc=True)
    runner = tiny(kpoints_distance=1.1, conv_thr=1e-10).runner()  # three k-points along the line, and one across
    found = runner(Request([rod, moved]))[1]
    grid = re.search(r'FFT dimensions: \( *(\d+), *(\d+), *(\d+)', runner.output).groups()
    assert 2 * int(grid[0]) <= int(grid[1])
    assert 'Starting wfcs from file' in runner.output
    (plain,) = runner(Request([box]))
    assert found.energy == pytest.approx(plain.energy, abs=1e-6)
    assert found.forces == pytest.approx(plain.forces, abs=2e-4)


@pytest.mark.pw
def test_random_displacements_keep_the_mesh_that_they_are_given():
    """The mesh lacks the symmetry of this lattice, so pw.x would add its images."""
    rest = bulk('Al') * (3, 1, 1)
    moved = placed(rest, rest.positions + np.random.default_rng(0).normal(0, 0.02, (3, 3)))
    settings, request = tiny(kpoints_distance=0.6), Request([rest, moved], 'interface', 'displacements')
    runner = settings.runner()
    runner(request)
    assert pw.kpoint_mesh(rest, 0.6) == [2, 4, 4]
    assert int(re.search(r'number of k points= *(\d+)', runner.output)[1]) == 20  # 32, less those of time reversal
    assert settings.pricing().price(request).kpoints == 20
    assert not pw.batch_task([rest, rest, moved], request.task)['nosym']
