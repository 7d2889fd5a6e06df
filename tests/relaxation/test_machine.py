"""The promises of the state machine: it can be stored, stopped and continued, and it keeps the last good state."""

import copy
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from aiida_ilgf.errors import InputError, caught_warnings
from aiida_ilgf.relaxation import progress
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.machine import advance, begin, outcome
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.records import packed, read_record, unpacked
from tests.relaxation.tools import Altered, all_steps, case, core_distance, evaluate, largest_force, screw


def stored(step):
    scalars = json.loads(json.dumps(step.scalars, allow_nan=False))
    return unpacked(packed({'step': replace(step, structures=[], scalars=scalars)}))['step']


@pytest.mark.parametrize('method', ['lbfgs', 'sinclair', 'sinclair-cg', 'fixed'])
def test_a_stored_run_continues_with_the_same_bits(method):
    green, cluster, calculator = screw()
    settings = RelaxationSettings(method=method, max_force=1e-6, max_steps=6, subtract_surface_forces=True)
    steps = all_steps(green, cluster, calculator, settings)
    needed = {index: stored(steps[index]) for index in steps[-2].needs}
    before = copy.deepcopy({index: step.scalars for index, step in needed.items()})
    # Another object for the same function finds nothing in any cache.
    again = advance(replace(green), cluster, settings, needed, *evaluate(steps[-2].structures, calculator))
    assert again.scalars == steps[-1].scalars
    assert again.scalars['force_calls'] == 6
    assert again.structures[0].positions.tobytes() == steps[-1].structures[0].positions.tobytes()
    assert before == {index: step.scalars for index, step in needed.items()}


@pytest.mark.parametrize('method', ['lbfgs', 'sinclair'])
def test_storage_stays_flat_in_a_run_that_never_ends(method, monkeypatch):
    monkeypatch.setattr(progress, 'PATIENCE', 100)
    green, cluster, calculator = screw(radii=(4, 7, 14))
    rng = np.random.default_rng(0)
    # Noise on all atoms would end the run.
    noisy = Altered(calculator, lambda forces, atoms, call: forces + np.eye(len(atoms), 1) * rng.normal(size=3) * 1e-2)
    settings = RelaxationSettings(method=method, max_force=1e-6, max_steps=60, subtract_surface_forces=True)
    steps = all_steps(green, cluster, noisy, settings)
    # The secants of Sinclair's L-BFGS fill up for thirty steps, and the numbers in a step's text differ in length.
    bare = [replace(step, run=replace(step.run, cycle=replace(step.run.cycle, secants=()))) for step in steps]
    sizes = [sum(array.nbytes for name, array in packed({'step': one}).items() if name != 'tree') for one in bare]
    assert max(len(step.run.cycle.secants) for step in steps) <= 30
    assert (steps[-1].status, steps[-1].scalars['force_calls']) == ('running', 60)
    assert max(len(step.needs) for step in steps) <= 8
    assert max(sizes[30:]) <= max(sizes[:10])


@pytest.mark.filterwarnings('ignore::aiida_ilgf.errors.IlgfWarning')
@pytest.mark.parametrize('flaw', [np.nan, np.inf, 1e3])
def test_bad_forces_keep_the_last_good_state(flaw):
    green, cluster, calculator = screw()
    engine = Altered(calculator, lambda forces, atoms, call: forces + (flaw if call >= 3 else 0))
    result = relax(green, cluster, engine)
    assert (result.status, result.converged, result.force_calls) == ('diverged', False, 7)
    assert ('not finite' in result.reason) == (not np.isfinite(flaw))
    np.testing.assert_array_equal(result.cluster.atoms.positions, engine.seen[1].positions)
    assert result.max_force == pytest.approx(largest_force(result.cluster, calculator))


@pytest.mark.parametrize('method', ['lbfgs', 'sinclair', 'sinclair-cg', 'fixed'])
@pytest.mark.parametrize('flaw', [np.nan, 30])
def test_a_step_that_makes_the_forces_explode_is_shortened(method, flaw):
    green, cluster, calculator = case(radii=(5, 9, 16))
    engine = Altered(calculator, lambda forces, atoms, call: forces + (flaw if call == 2 else 0))
    with caught_warnings() as texts:
        result = relax(green, cluster, engine, RelaxationSettings(method=method, max_force=0.05, estimate_error=False))
    assert any('not finite in force call 2' in text for text in texts) == np.isnan(flaw)
    start, exploded, shortened = (atoms.positions for atoms in engine.seen[:3])
    np.testing.assert_allclose(shortened - start, (exploded - start) / 3, atol=1e-12)
    assert result.converged


def test_a_run_that_is_out_of_steps_says_so():
    green, cluster, calculator = screw()
    result = relax(green, cluster, calculator, RelaxationSettings(max_steps=2))
    assert (result.status, result.force_calls) == ('running', 2)
    assert result.max_force == pytest.approx(largest_force(result.cluster, calculator))


def test_the_outcome_before_any_force_is_the_start():
    green, cluster, _ = case()
    result = outcome(green, cluster, {0: begin(green, cluster, RelaxationSettings())})
    assert (result.max_force, result.force_calls, result.converged) == (None, 0, False)
    np.testing.assert_array_equal(result.cluster.atoms.positions, cluster.atoms.positions)


@pytest.mark.parametrize('method', ['lbfgs', 'sinclair', 'sinclair-cg', 'fixed'])
def test_no_source_moves_farther_than_max_step(method):
    green, cluster, calculator = screw()
    engine = Altered(calculator)
    relax(green, cluster, engine, RelaxationSettings(method=method, max_step=0.02, max_steps=5))
    moves = np.linalg.norm(np.diff([atoms.positions for atoms in engine.seen], axis=0), axis=2)
    assert 0.015 < moves.max() < 0.02 + 1e-9


def test_misuse_is_refused():
    green, cluster, calculator = case()
    settings = RelaxationSettings()
    steps = all_steps(green, cluster, calculator, settings)
    results = evaluate(steps[2].structures, calculator)
    with pytest.raises(InputError, match='needs the steps'):
        advance(green, cluster, settings, {2: steps[2]}, *results)
    with pytest.raises(InputError, match='not the forces'):
        advance(green, cluster, settings, dict(enumerate(steps[:3])), [results[0][0][1:]], results[1])
    with pytest.raises(InputError, match='already ended'):
        advance(green, cluster, settings, dict(enumerate(steps)), *results)
    with pytest.raises(InputError, match='another version'):
        outcome(green, cluster, {0: replace(steps[0], scalars={**steps[0].scalars, 'version': 0})})


@pytest.mark.parametrize('version', [1, 2])
@pytest.mark.parametrize('phase', ['relax', 'midpoint'])
def test_a_run_that_an_earlier_release_left_unfinished_continues_from_its_last_positions(version, phase):
    """The file holds what release 1.1 stored after three force calls. Version 1 has the same arrays of positions."""
    (green, _, calculator), settings = screw(radii=(5, 9, 16)), RelaxationSettings(subtract_surface_forces=True)
    old = read_record(Path(__file__).parents[1] / 'fixtures' / 'unfinished_1.1.npz')
    steps = {
        one.index: replace(one, scalars={**one.scalars, 'version': version, 'phase': phase}) for one in old['steps']
    }
    cluster, last, engine = old['cluster'], steps[max(steps)], Altered(calculator)
    found = outcome(green, cluster, steps)
    assert (found.status, found.force_calls, found.max_force) == ('running', 3, old['outcome'].max_force)
    np.testing.assert_allclose(found.cluster.atoms.positions, old['outcome'].cluster.atoms.positions, atol=1e-12)
    np.testing.assert_array_equal(found.forces, old['outcome'].forces)
    while (step := steps[max(steps)]).status == 'running':
        steps[step.index + 1] = advance(green, cluster, settings, steps, *evaluate(step.structures, engine))
    anew = all_steps(green, cluster, calculator, settings)
    found, fresh = outcome(green, cluster, steps), outcome(green, cluster, dict(enumerate(anew)))
    assert engine.seen[0] == last.structures[0]
    assert found.force_calls == 3 + len(engine.seen)
    # All calls but the two with another outer edge stay near the last positions, so the surface is not asked for again.
    whole = [one for one in engine.seen if len(one) == len(cluster.atoms)]
    assert len(whole) == len(engine.seen) - 2
    assert max(np.abs(one.positions - old['outcome'].cluster.atoms.positions).max() for one in whole) < 0.35
    assert core_distance(found.cluster, fresh.cluster) < 0.02
    assert found.error['surface'] > 0
    np.testing.assert_allclose(step.run.surface, anew[-1].run.surface, atol=1e-8)
