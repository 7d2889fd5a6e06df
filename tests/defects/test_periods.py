"""Clusters that are several periods long, regions that are elongated, and point defects."""

import numpy as np
import pytest

from aiida_ilgf.analysis import analyze
from aiida_ilgf.defects.cluster import recentered, repeated, shared_atoms, undislocated
from aiida_ilgf.defects.columns import column_tree
from aiida_ilgf.defects.edits import substituted, with_atom, without_atom
from aiida_ilgf.relaxation.minimizer import compliance
from tests import cores, harmonic, systems

RADII = (7, 14, 21)


def pushed(green, cluster):
    """Return the cluster under random forces, which differ from period to period."""
    load = 0.02 * np.random.default_rng(0).normal(size=(cluster.source_count, 3))
    return cluster.moved(
        cluster.atoms.positions + compliance.flexible(green, cluster)(load - load.mean(0)), load - load.mean(0)
    )


@pytest.mark.parametrize('name', ['al_edge', 'al_step'])
def test_a_longer_start_has_the_same_forces_and_analysis(name):
    system = cores.CASES[name][0]
    green, calculator = harmonic.green(system), systems.calculator(system)
    short, long = cores.start(name, RADII), cores.start(name, RADII, periods=3)
    assert long.atoms.cell[1, 1] == pytest.approx(3 * short.atoms.cell[1, 1])
    forces = np.repeat(calculator.get_forces(short.atoms), 3, axis=0)
    assert calculator.get_forces(long.atoms) == pytest.approx(forces, abs=1e-8)
    one, three = (analyze(cluster, cores.bicrystal(name)) for cluster in (short, long))
    for key in ('core', 'nye_burgers', 'circuit_burgers'):
        assert getattr(three, key) == pytest.approx(getattr(one, key), abs=1e-3)
    atoms, index = undislocated(green, long)
    assert atoms.positions[index] == pytest.approx(long.reference[: long.source_count])


@pytest.mark.filterwarnings('ignore:Region . is')
def test_new_regions_continue_a_state_that_varies_along_the_line():
    green = harmonic.green('al_twin')
    cluster = pushed(green, cores.start('al_step', (6, 9, 12), periods=6))
    wide = recentered(green, cluster, cluster.center, np.array([6, 9, 15]))
    back = recentered(green, recentered(green, wide, wide.center, np.array([6, 9, 9.5])), wide.center, wide.radii)
    assert back.atoms.positions == pytest.approx(wide.atoms.positions, abs=2e-4)
    twice = repeated(cluster, 2)
    longer = recentered(green, twice, twice.center, wide.radii).atoms
    assert column_tree(longer.positions, longer.cell[1, 1]).query(repeated(wide, 2).atoms.positions)[0].max() < 1e-5


def test_elongated_regions_keep_their_atoms_and_their_thickness():
    green, cluster = harmonic.green('al_perfect'), cores.start('al_edge', RADII)
    long = recentered(green, cluster, cluster.center, elongation=np.array([9.0, 0]))
    assert long.atoms.positions[shared_atoms(cluster, long)] == pytest.approx(cluster.atoms.positions)
    for region, radius in zip((1, 2, 3), RADII, strict=True):
        extent = np.ptp(long.atoms.positions[long.regions <= region, ::2], axis=0) / 2
        assert extent == pytest.approx([radius + 9, radius], abs=2)
    assert len(undislocated(green, long)[0]) == pytest.approx(len(long.atoms), rel=0.03)
    assert analyze(long, cores.bicrystal('al_edge')).circuit_burgers == pytest.approx(long.burgers, abs=0.01)


def test_point_defects_leave_the_other_atoms_alone():
    green, cluster = harmonic.green('al_perfect'), cores.start('al_edge', RADII, periods=2)
    count, place = len(cluster.atoms), cluster.atoms.positions[4] + [1, 0.2, 0]
    assert substituted(cluster, 4, 'Cu').atoms.get_chemical_formula() == f'Al{count - 1}Cu'
    larger, index = with_atom(cluster, 'H', place)
    assert (larger.atoms[index].symbol, larger.source_count) == ('H', cluster.source_count + 1)
    assert larger.atoms.positions[index] == pytest.approx(place)
    assert without_atom(larger, index).atoms == cluster.atoms
    load = np.zeros((larger.source_count, 3))
    load[index] = 1
    moves = compliance.flexible(green, larger)(load)
    assert (moves[index] > moves[index - 1]).all()
