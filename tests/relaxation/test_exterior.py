"""The anharmonic exterior, against a run whose region 2 holds it."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from aiida_ilgf.defects.cluster import recentered, repeated
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.relaxation.accuracy.bonds import HarmonicBonds
from aiida_ilgf.relaxation.accuracy.exterior import warn_of_anharmonic_exterior
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests.relaxation.tools import Altered, case, core_distance

pytestmark = pytest.mark.filterwarnings('ignore:Region . is')

RADII = (7, 13, 25)


def settings(exterior, **more):
    return RelaxationSettings(**{'max_force': 2e-4, 'exterior': exterior, **more})


@cache
def relaxed(exterior):
    green, cluster, calculator = case(radii=RADII)
    engine = Altered(calculator)
    return relax(green, cluster, engine, settings(exterior)), [len(atoms) for atoms in engine.seen]


@cache
def brute_force():
    """The engine itself on all atoms out to five times as far, with no exterior."""
    (green, _, calculator), start = case(radii=RADII), relaxed('harmonic')[0].cluster
    wide = recentered(green, start, start.center, [7, 65, 77])
    return relax(green, wide, calculator, settings('harmonic', max_force=3e-5, shake=0, estimate_error=False)).cluster


@pytest.mark.slow
@pytest.mark.parametrize(('exterior', 'gain'), [('engine', 6), ('fitted', 3)])
def test_the_exterior_removes_most_of_the_error(exterior, gain):
    before, after = (core_distance(relaxed(mode)[0].cluster, brute_force()) for mode in ('harmonic', exterior))
    assert after < before / gain
    for mode, measured in (('harmonic', before), (exterior, after)):
        assert measured / 3 < relaxed(mode)[0].error['positions'] < 3 * measured


def test_the_large_cylinder_is_counted_apart():
    core, sizes = relaxed('engine')
    assert sizes.count(len(core.cluster.atoms)) == core.force_calls == len(core.history)
    assert 0 < len(sizes) - core.force_calls == core.exterior_calls <= core.force_calls
    assert core.force_calls <= relaxed('harmonic')[0].force_calls + 1
    assert max(sizes) < 6 * min(sizes)


def test_the_load_of_a_result_holds_the_exterior():
    """Larger regions take their new atoms from the load, and so find them balanced."""
    green, _, calculator = case(radii=RADII)

    def rim_force(exterior):
        wide = recentered(green, relaxed(exterior)[0].cluster, relaxed(exterior)[0].cluster.center, [7, 24, 37])
        return np.abs(calculator.get_forces(wide.atoms)[: wide.source_count]).max()

    assert rim_force('engine') < 5e-4 < rim_force('harmonic') / 10


@pytest.mark.slow
def test_a_balanced_core_of_two_periods_stays_as_it_is():
    (green, _, calculator), start = case(radii=RADII), repeated(relaxed('engine')[0].cluster, 2)
    again = relax(green, start, calculator, settings('engine', shake=0, max_force=1e-3, estimate_error=False))
    assert (again.converged, again.exterior_calls) == (True, 1)
    assert core_distance(again.cluster, start) < 2e-4


@pytest.mark.slow
def test_a_fit_that_region_2_does_not_bear_out_is_not_used():
    """Steady forces that no potential has, as from a surface, drown the anharmonic ones."""
    green, cluster, calculator = case(radii=RADII)
    push = np.random.default_rng(0).normal(size=(len(cluster.atoms), 3)) * 0.1 * (cluster.regions == 2)[:, None]
    engine = Altered(calculator, lambda forces, *_: forces + push - push[cluster.regions == 2].mean(axis=0))
    core = relax(green, cluster, engine, settings('fitted', max_force=0.005, max_recenterings=0))
    assert len(core.cluster.load_sites) <= cluster.source_count
    assert (core.exterior_calls, {len(atoms) for atoms in engine.seen}) == (0, {len(cluster.atoms)})


@pytest.mark.slow
def test_an_exterior_that_runs_away_is_taken_back():
    """The large cylinder's forces are right at first, and then wild."""
    green, cluster, calculator = case(radii=RADII)

    def flawed(forces, atoms, call):
        large = [len(seen) > len(cluster.atoms) for seen in engine.seen]
        return forces + (sum(large) > 1 and large[-1])

    engine = Altered(calculator, flawed)
    core, harmonic = relax(green, cluster, engine, settings('engine')), relaxed('harmonic')[0]
    assert core.exterior_calls == 2
    assert core_distance(core.cluster, harmonic.cluster) < 1e-3
    assert core.error['exterior'] == pytest.approx(harmonic.error['exterior'], rel=0.3)


@pytest.mark.slow
def test_a_load_that_was_given_up_stays_away_when_the_next_step_is_taken_back(monkeypatch):
    (green, cluster, calculator), after, seen = case(radii=RADII), Search.after, set()

    def misjudging(search, problem, trial, state, max_step, keep):
        if np.any(state.move.exterior):
            seen.add('loaded')
        elif seen == {'loaded'}:
            seen.add('misjudged')
            trial, keep = replace(trial, gain=-1.0), False
        return after(search, problem, trial, state, max_step, keep=keep)

    monkeypatch.setattr(Search, 'after', misjudging)
    engine = Altered(calculator, lambda forces, atoms, _: forces + (bool(seen) and len(atoms) > len(cluster.atoms)))
    core = relax(green, cluster, engine, settings('engine', max_force=2e-5))
    assert seen == {'loaded', 'misjudged'}
    harmonic = relax(green, cluster, calculator, settings('harmonic', max_force=2e-5))
    assert core_distance(core.cluster, harmonic.cluster) < 1e-3


def test_forces_on_the_large_cylinder_that_are_no_numbers_end_the_run_and_are_named():
    green, cluster, calculator = case(radii=RADII)
    engine = Altered(calculator, lambda forces, atoms, _: forces * (np.nan if len(atoms) > len(cluster.atoms) else 1))
    core = relax(green, cluster, engine, settings('engine'))
    assert (core.status, core.exterior_calls) == ('diverged', 1)
    assert 'large cylinder' in core.reason
    assert 'NaN' in core.reason


def test_harmonic_bonds_give_the_engines_forces_across_the_cut():
    green, cluster, calculator = case('al_perfect', (14, 22, 36), burgers='1/2[110]')
    bonds, moves = (
        HarmonicBonds(green.constants, cluster),
        np.random.default_rng(0).normal(size=(len(cluster.atoms), 3)),
    )
    moved, outer = cluster.atoms.copy(), cluster.regions[: cluster.source_count] == 2
    moved.positions += 1e-4 * moves
    change = (calculator.get_forces(moved) - calculator.get_forces(cluster.atoms))[: cluster.source_count] / 1e-4
    assert bonds.complete[outer].all()
    assert np.abs(bonds.change(moves) - change)[outer].max() < 0.3 * np.abs(change[outer]).max()


def test_harmonic_forces_along_the_cut_draw_no_warning():
    """Region 3 is moved as a torn G would move it, which strains the bonds through the cut, but only harmonically."""
    (green, _, calculator), core = case(radii=RADII), relaxed('harmonic')[0].cluster
    atoms, (x, _, z) = core.atoms.copy(), core.reference.T
    atoms.positions[(x < -RADII[0]) & (z > core.center[1]), 2] += 0.1
    forces = calculator.get_forces(atoms)
    assert np.abs(forces[(core.regions == 3) & (np.hypot(x, z) < RADII[1] + 2)]).max() > 0.12
    with warnings.catch_warnings():
        warnings.simplefilter('error', IlgfWarning)
        warn_of_anharmonic_exterior(green, replace(core, atoms=atoms), forces)
