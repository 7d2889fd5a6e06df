import numpy as np
import pytest

from aiida_ilgf.analysis.structure import analyze
from aiida_ilgf.defects.cluster import build_cluster, recentered, shared_atoms, undislocated
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.dislocation.seam import check_crowding
from aiida_ilgf.errors import IlgfWarning, InputError
from tests.defects.systems import distances, largest_force, system

REGIONS = [12, 27, 40]


def partials(first, second, left=(-4, 1.1), right=(4, 1.1)):
    return {'partials': [{'burgers': first, 'center': left}, {'burgers': second, 'center': right}]}


STARTS = {
    'screw': ('al_perfect', {'burgers': '1/2[1-10]'}),
    'sixty degrees': ('al_perfect', {'burgers': '1/2[10-1]'}),
    'Lomer edge': ('al_perfect', {'burgers': '1/2[110]'}),
    'split screw': ('al_perfect', partials('1/6[2-1-1]', '1/6[1-21]')),
    'split along z': ('al_perfect', partials('1/6[2-11]', '1/6[1-2-1]', (-0.5, -3.3), (1.9, 3.4))),
    'edge under a twin': ('al_twin', {'burgers': '1/2[110]', 'center': (0.4, -12.5)}),
    'edge over a twin': ('al_twin', {'burgers': '1/2[110]', 'indices_of': 'upper', 'center': (0.4, 12.5)}),
    'step up': ('al_twin', {'step': '1d'}),
    'step down': ('al_twin', {'step': '-1d'}),
    'mixed step': ('al_twin', {'burgers': '1/6[2-1-1]'}),
    'Frank partial': ('al_twin', {'burgers': '1/3[111]'}),
    'step in hcp': ('mg_twin', {'step': '2d'}),
    'plane added': ('cu_tilt', {'burgers_xyz': (0, 0, -1.14)}),
    'plane removed': ('cu_tilt', {'burgers_xyz': (0, 0, 1.14)}),
    'two phases': ('cu_ni', {'burgers': '1/2[10-1]'}),
    'screw in a fault': ('al_fault', {'burgers': '1/2[1-10]'}),
    'step of a fault': ('al_fault', {'burgers': '1/2[110]'}),
    'screw in a compound': ('nial', {'burgers': '[001]'}),
    'edge in a compound': ('nial', {'burgers': '[100]'}),
}


def start(label, regions=REGIONS, **changes):
    name, keys = STARTS[label]
    green, calculator = system(name)
    return green, calculator, build_cluster(green, Dislocation(**keys | changes), regions)


@pytest.mark.parametrize('label', STARTS)
def test_a_start_has_its_burgers_vector_and_no_seam(label):
    green, calculator, cluster = start(label)
    bicrystal = green.constants.bicrystal
    # An atom too many, too few or of the wrong kind would give forces of tenths of an eV/Å.
    assert largest_force(cluster, calculator, 18, 27) < 0.02
    assert analyze(cluster, bicrystal).circuit_burgers == pytest.approx(cluster.burgers, abs=0.05)
    assert len(np.unique(cluster.labels, axis=0)) == len(cluster.atoms)
    assert cluster.reference == pytest.approx(bicrystal.positions(cluster.sites))
    assert np.linalg.norm(cluster.atoms.positions - cluster.reference, axis=1).max() < 4
    assert (bicrystal.atoms(cluster.sites).numbers != cluster.atoms.numbers).mean() < 0.02
    assert cluster.atoms.pbc.tolist() == [False, True, False]


@pytest.mark.parametrize('label', ['Lomer edge', 'step up', 'plane added', 'split screw'])
def test_the_continuum_field_gives_the_same_atoms(label):
    lattice, continuum = (start(label, field=field)[2] for field in ('lattice', 'continuum'))
    far = distances(lattice) > 15
    index = shared_atoms(lattice, continuum)[far]
    assert (index >= 0).all()
    gaps = continuum.atoms.positions[index] - lattice.atoms.positions[far]
    assert along_line(gaps - gaps[0], lattice.atoms.cell[1, 1]).std(axis=0).max() < 0.03


@pytest.mark.parametrize(('label', 'sign'), [('plane added', 1), ('plane removed', -1)])
def test_a_burgers_vector_normal_to_the_interface_ends_a_plane(label, sign):
    _, _, cluster = start(label)
    x, _, z = (cluster.atoms.positions - np.insert(cluster.center, 1, 0)).T
    a0 = system('cu_tilt')[0].constants.bicrystal.periods[0, 0]
    # The atoms on the left are pressed together by the extra plane, and those on the right are drawn apart.
    left, right = (np.sum(np.exp(-(((side * x - 3 * a0) / a0) ** 2) - (z / 12) ** 2)) for side in (-1, 1))
    assert sign * (left / right - 1) > 0.005


@pytest.mark.parametrize(('label', 'planes'), [('step up', 1), ('step down', -1)])
def test_the_interface_rises_by_the_step(label, planes):
    green, _, cluster = start(label)
    spacing = green.constants.bicrystal.grains.lower.cell[2, 2]
    positions, heights = cluster.atoms.positions, []
    for side in (-1, 1):
        # The planes on either side of the twin plane are the only two that are stacked straight above each other.
        window = np.flatnonzero((np.abs(side * positions[:, 0] - 20) < 3) & (np.abs(positions[:, 2]) < 9))
        gaps = positions[window] - positions[window, None] - [0, 0, 2 * spacing]
        stacked = np.linalg.norm(along_line(gaps.reshape(-1, 3), cluster.atoms.cell[1, 1]), axis=1) < 0.4
        heights.append(positions[window[np.flatnonzero(stacked) // len(window)], 2].mean() + spacing)
    assert heights[1] - heights[0] == pytest.approx(planes * spacing, abs=0.1)
    assert cluster.step == pytest.approx(planes * spacing)


def test_a_center_on_a_plane_of_atoms_doubles_none():
    green, calculator = system('cu_ni')
    columns = green.constants.bicrystal.sites_within(4.0)
    for x in np.unique(green.constants.bicrystal.positions(columns)[:, 0])[:4]:
        cluster = build_cluster(green, Dislocation(burgers='1/2[10-1]', center=(x, 0.0)), REGIONS)
        assert largest_force(cluster, calculator, 18, 27) < 0.02


def test_a_center_on_an_atom_is_moved():
    column = system('al_perfect')[0].constants.bicrystal.positions(np.array([[0, 0]]))[0, ::2]
    with pytest.warns(IlgfWarning, match='column of atoms'):
        cluster = start('screw', center=tuple(column), field='continuum')[2]
    assert 0.1 < np.linalg.norm(cluster.center - column) < 0.5
    assert np.isfinite(cluster.atoms.positions).all()


def test_partials_that_squeeze_atoms_together_are_refused():
    with pytest.raises(InputError, match='overlap'):
        start('split screw', **partials('1/3[-1 -1 -1]', '1/6[5 -1 2]', (-8, 1.1), (8, 1.1)))


def test_partials_that_open_a_crack_are_refused():
    with pytest.raises(InputError, match='unintended hole'):
        start('split screw', **partials('[1 1 1]', '1/2[-1 -3 -2]', (-8, 1.1), (8, 1.1)))


def test_one_missing_atom_is_a_false_vacancy():
    green, _, cluster = start('screw', center=(0.4, 1.1))
    with pytest.raises(InputError, match='unintended hole'):
        check_crowding(
            cluster.atoms[np.arange(len(cluster.atoms)) != 30], green.constants.bicrystal, cluster.center, 12
        )


def test_a_partial_outside_region_1_is_refused():
    with pytest.raises(InputError, match='outside region 1'):
        start('split screw', **partials('1/6[2-1-1]', '1/6[1-21]', (-15, 1.1), (15, 1.1)))


@pytest.mark.parametrize('label', ['screw', 'step up', 'plane added', 'two phases'])
def test_recentering_continues_the_field_that_the_loads_have_made(label):
    green, _, small = start(label, [8, 15, 22])
    large = start(label, [8, 15, 36])[2]
    load = np.random.default_rng(0).normal(0, 0.05, (small.source_count, 3))

    def loaded(cluster):
        moves = green.operator(cluster.sites, small.sites[: len(load)])(load)
        return cluster.atoms.positions + moves + [0.3, 0.4, -0.2]

    small = small.moved(loaded(small), load)
    moved = recentered(green, small, small.center + np.array([6.0, -4.0]))
    old = shared_atoms(moved, small)
    assert 0.1 < (old < 0).mean() < 0.4
    assert (moved.atoms.positions[old >= 0] == small.atoms.positions[old[old >= 0]]).all()
    gaps = moved.atoms.positions - loaded(large)[shared_atoms(moved, large)]
    assert np.abs(along_line(gaps, large.atoms.cell[1, 1])).max() < 1e-3
    assert moved.reference[moved.regions == 1, ::2].mean(axis=0) == pytest.approx(moved.center, abs=1.5)


def test_recentering_may_change_the_radii_but_not_leave_the_regions():
    green, _, cluster = start('screw', [8, 15, 22], center=(0.4, 1.1))
    grown = recentered(green, cluster, cluster.center, np.array(REGIONS))
    assert grown.atoms.positions == pytest.approx(start('screw', center=(0.4, 1.1))[2].atoms.positions, abs=1e-5)
    with pytest.raises(InputError, match='outside the old regions'):
        recentered(green, cluster, np.array([1e4, 0]))


def test_loads_add_up():
    cluster = start('plane added')[2]
    load = np.ones((cluster.source_count, 3))
    twice = cluster.moved(cluster.atoms.positions, load).moved(cluster.atoms.positions + 1, load)
    assert twice.load.sum(axis=0) == pytest.approx(2 * load.sum(axis=0))
    assert twice.atoms.positions == pytest.approx(cluster.atoms.positions + 1)


@pytest.mark.parametrize('label', ['screw', 'step up', 'plane added', 'edge in a compound'])
def test_the_undislocated_cylinder_has_the_same_shape(label):
    green, calculator, cluster = start(label)
    atoms, index = undislocated(green, cluster)
    assert atoms.positions[index] == pytest.approx(cluster.reference[: cluster.source_count])
    assert len(atoms) == pytest.approx(len(cluster.atoms), rel=0.02)
    assert np.abs(calculator.get_forces(atoms)[index]).max() < 1e-3


@pytest.mark.filterwarnings('ignore:Region 3')
def test_subtracting_the_undislocated_forces_removes_those_of_the_surface():
    green, calculator, thin = start('screw', [8, 20, 24])
    thick = start('screw', [8, 20, 34])[2]
    atoms, index = undislocated(green, thin)
    true, raw = (calculator.get_forces(cluster.atoms)[: thin.source_count] for cluster in (thick, thin))
    corrected = raw - calculator.get_forces(atoms)[index]
    assert np.abs(corrected - true).max() < np.abs(raw - true).max() / 3
