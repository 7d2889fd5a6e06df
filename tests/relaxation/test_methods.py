"""Where the four methods end, and how fast."""

import warnings
from functools import cache

import numpy as np
import pytest
from ase.constraints import FixAtoms
from ase.optimize import LBFGS

from aiida_ilgf.defects.cluster import shared_atoms
from aiida_ilgf.defects.dislocation.density import core_position, partial_positions
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.minimizer import compliance
from aiida_ilgf.relaxation.ranking import group_cores
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests.relaxation.tools import Altered, case, largest_force, screw

TIGHT = 1e-4


@cache
def relaxed(method):
    return relax(*case(), RelaxationSettings(method=method, max_force=TIGHT, max_steps=1000))


def distance(first, second):
    gaps = first.atoms.positions - second.atoms.positions
    return np.abs(gaps - gaps.mean(axis=0)).max()


def softest(cluster, calculator):
    """Return the lowest eigenvalue of the Hessian of region 1, by finite differences."""
    atoms, count = cluster.atoms.copy(), 3 * (cluster.regions == 1).sum()
    forces, rows = calculator.get_forces(atoms), []
    for index in range(count):
        atoms.positions.flat[index] += 1e-4
        rows.append((forces - calculator.get_forces(atoms)).ravel()[:count] / 1e-4)
        atoms.positions.flat[index] -= 1e-4
    return np.linalg.eigvalsh(rows)[0]


@pytest.mark.parametrize('method', ['lbfgs', 'sinclair', 'sinclair-cg', 'fixed'])
def test_the_engine_confirms_the_result(method):
    result, calculator = relaxed(method), case()[2]
    assert result.converged
    assert result.max_force == result.history[-1] == pytest.approx(largest_force(result.cluster, calculator))
    assert result.max_force < TIGHT
    assert len(result.history) == result.force_calls
    np.testing.assert_allclose(result.forces, calculator.get_forces(result.cluster.atoms), atol=1e-10)


@pytest.mark.parametrize('method', ['sinclair', 'sinclair-cg'])
def test_sinclair_finds_the_same_core_with_many_more_calls(method):
    assert distance(relaxed(method).cluster, relaxed('lbfgs').cluster) < 0.005
    assert relaxed(method).force_calls > 5 * relaxed('lbfgs').force_calls


def test_fixed_boundaries_agree_with_ase():
    _, start, calculator = case()
    atoms, cluster = start.atoms.copy(), relaxed('fixed').cluster
    atoms.calc, atoms.constraints = calculator, [FixAtoms(mask=start.regions == 3)]
    LBFGS(atoms, logfile=None, alpha=10).run(fmax=TIGHT)
    np.testing.assert_allclose(cluster.atoms.positions, atoms.positions, atol=2e-3)
    np.testing.assert_array_equal(*(part.atoms.positions[start.regions == 3] for part in (cluster, start)))
    assert not cluster.load.any()


@pytest.mark.parametrize('method', ['lbfgs', 'sinclair'])
def test_region_3_is_the_response_to_the_load(method):
    (green, start, _), cluster = case(), relaxed(method).cluster
    outer = start.regions == 3
    response = np.tensordot(green.matrix(start.sites[outer], cluster.load_sites), cluster.load, 2)
    moves = (cluster.atoms.positions - start.atoms.positions)[outer]
    assert np.ptp(moves, axis=0).max() > 1e-3
    assert np.ptp(moves - response, axis=0).max() < 1e-8


def test_the_core_does_not_drift():
    start = case()[1]
    moves = relaxed('lbfgs').cluster.atoms.positions - start.atoms.positions
    assert np.abs(moves[: start.source_count].mean(axis=0)).max() < 1e-3  # what the shake leaves


def test_atoms_that_share_a_site_can_part():
    clusters = [case('al_perfect', burgers=burgers) for burgers in ('1/2[110]', '1/2[-1-10]')]
    green, cluster, calculator = min(
        clusters, key=lambda each: len(np.unique(each[1].sites, axis=0)) - len(each[1].sites)
    )
    count, respond = cluster.source_count, compliance.flexible(green, cluster)
    assert len(np.unique(cluster.sites[:count], axis=0)) < count
    matrix = np.array([respond(load.reshape(-1, 3))[:count].ravel() for load in np.eye(3 * count)])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-7)
    assert np.linalg.eigvalsh(matrix)[0] > 0.01
    assert relax(green, cluster, calculator).converged


@pytest.mark.slow
def test_the_titanium_screw_takes_few_calls():
    result = relax(*case('ti_twin', ('4b', '8b', '12b'), burgers='1/3[1-210]', center=(1.0, -0.7)))
    assert result.converged
    assert result.force_calls <= 25


@pytest.mark.slow
@pytest.mark.parametrize('seed', [0, 1])
def test_the_titanium_demo_follows_its_descent(seed):
    """Steps of 0.05 Å lead to this core, and so does a fixed boundary of 50b. A long first step led to z = 3.4 Å."""
    green, cluster, calculator = case('ti_twin', ('4b', '8b', '12b'), burgers='1/3[1-210]', center=(2.5, 0.7))
    result = relax(green, cluster, calculator, RelaxationSettings(max_force=0.001, seed=seed, estimate_error=False))
    assert core_position(result.cluster, green.constants.bicrystal) == pytest.approx([-0.8, -6.15], abs=0.2)


def test_a_symmetric_start_does_not_end_on_its_saddle():
    """The screw starts on a twofold axis, and nothing shakes it."""
    green, cluster, calculator = screw((1.239, 0.0), field='continuum')
    with pytest.warns(IlgfWarning, match='Two energy minima lie close'):
        result = relax(green, cluster, calculator, RelaxationSettings(shake=0))
    assert result.converged
    assert sum(force < 0.005 for force in result.history[:-3]) > 0  # it was at rest on the saddle
    assert abs(core_position(result.cluster, green.constants.bicrystal)[1]) > 0.8
    assert softest(result.cluster, calculator) > 0.15


def test_noisy_forces_converge():
    green, cluster, calculator = screw()
    rng = np.random.default_rng(0)
    noisy = Altered(calculator, lambda forces, atoms, call: forces + rng.normal(size=forces.shape) * 5e-4)
    result = relax(green, cluster, noisy, RelaxationSettings(max_steps=20))
    assert result.converged
    assert largest_force(result.cluster, calculator) < 0.007


def test_forces_that_no_potential_can_learn_converge():
    green, cluster, calculator = screw()
    roots = np.random.default_rng(0).normal(size=(len(cluster.atoms), 3, 3)) * (cluster.regions == 1)[:, None, None]
    springs = 0.5 * roots @ roots.transpose(0, 2, 1)

    def tethered(forces, atoms, call):
        return forces - np.einsum('nij,nj->ni', springs, atoms.positions - cluster.atoms.positions)

    assert relax(green, cluster, Altered(calculator, tethered), RelaxationSettings(max_steps=80)).converged


def test_subtracting_the_surface_mends_a_thin_region_3():
    green, thin, calculator = screw(radii=(7, 12, 15))
    thick = relax(*screw()).cluster

    def error(subtract):
        engine = Altered(calculator)
        result = relax(green, thin, engine, RelaxationSettings(subtract_surface_forces=subtract))
        assert result.force_calls == len(engine.seen) == len(result.history) + 3 * subtract
        gaps = (result.cluster.atoms.positions - thick.atoms.positions[shared_atoms(thin, thick)])[thin.regions < 3]
        return np.abs(gaps - gaps.mean(axis=0)).max()

    assert error(True) < error(False) / 3


def test_the_regions_follow_a_gliding_core_until_it_escapes():
    green, cluster, calculator = case(step='1d', stress=(0, 0, 0, 0, 0.3, 0))
    result = relax(green, cluster, calculator, RelaxationSettings(max_recenterings=1))
    assert (result.status, result.recenterings) == ('escaped', 1)
    core = core_position(result.cluster, green.constants.bicrystal)
    assert abs(core[0] - cluster.center[0]) > abs(core[0] - result.cluster.center[0]) > cluster.radii[0]
    assert result.max_force == pytest.approx(largest_force(result.cluster, calculator))


def test_wide_partials_and_a_tiny_region_1_are_left_alone():
    green, cluster, calculator = screw(radii=(4, 9, 22))
    result = relax(green, cluster, calculator)
    assert (result.status, result.recenterings) == ('converged', 0)
    assert np.abs(partial_positions(result.cluster, green.constants.bicrystal) - cluster.center).max() < 5


@pytest.mark.parametrize('subtract', [False, True])
def test_a_surrogate_leads_to_the_engines_core(subtract):
    green, cluster, calculator = case()
    engine, surrogate = Altered(calculator), Altered(LammpsCalculator('eam/alloy', 'Al_zhou.eam.alloy'))
    settings = RelaxationSettings(max_force=TIGHT, subtract_surface_forces=subtract)
    result = relax(green, cluster, engine, settings, surrogate=surrogate)
    assert result.converged
    assert result.force_calls == len(engine.seen)
    assert 2 < result.surrogate_calls < 20
    assert result.history[0] < relaxed('lbfgs').history[0] / 2
    assert group_cores(green, [result.cluster, relaxed('lbfgs').cluster]) == [0, 0]  # it may have glided a period


def test_a_surrogate_is_scaled_to_the_engines_lattice():
    """The engine itself, with all lengths stretched, leaves almost nothing to do."""
    green, cluster, calculator = case()

    class Stretched(Altered):
        def calculate(self, atoms, *more):
            shrunk = atoms.copy()
            shrunk.positions, shrunk.cell = atoms.positions / 1.043, atoms.cell.array / 1.043
            super().calculate(shrunk, *more)
            self.atoms = atoms.copy()

    result = relax(green, cluster, calculator, surrogate=Stretched(calculator))
    assert result.history[0] < 0.005


def test_a_broken_surrogate_is_dropped():
    green, cluster, calculator = case()
    broken = Altered(calculator, lambda forces, atoms, call: forces * np.nan)
    with pytest.warns(IlgfWarning, match='surrogate is not used'):
        result = relax(green, cluster, calculator, RelaxationSettings(max_force=TIGHT), surrogate=broken)
    np.testing.assert_array_equal(result.cluster.atoms.positions, relaxed('lbfgs').cluster.atoms.positions)


def test_only_the_default_takes_a_surrogate():
    with pytest.raises(InputError, match='cannot use a surrogate'):
        relax(*case(), RelaxationSettings(method='fixed'), surrogate=case()[2])


def test_a_force_just_beyond_region_2_draws_a_warning():
    green, cluster, calculator = case()
    distances = np.linalg.norm(cluster.reference[:, ::2] - cluster.center, axis=1)
    push = np.zeros((len(distances), 3))
    push[np.where(cluster.regions == 3, distances, np.inf).argmin(), 0] = 0.2
    with warnings.catch_warnings():
        warnings.simplefilter('error', IlgfWarning)
        assert relax(green, cluster, calculator).converged
    with pytest.warns(IlgfWarning, match='just beyond region 2'):
        assert relax(green, cluster, Altered(calculator, lambda forces, *_: forces + push)).converged
