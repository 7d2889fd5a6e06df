"""The relaxation of a core as a state machine that asks for forces: `begin`, then `advance` until it ends."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Result
from aiida_ilgf.relaxation.machine.run import Relaxation, not_finite
from aiida_ilgf.relaxation.machine.stage import Next
from aiida_ilgf.relaxation.machine.storage import run_of, step_of
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Phase, Relaxed, Run, Step
from aiida_ilgf.relaxation.surrogate import scaling_structures

_SUBJECTS = {
    'exterior': 'the large cylinder for the anharmonic correction (not needed with relaxation.exterior: fitted)',
    'surface': 'the undislocated cluster',
    'edge_surface': 'the undislocated cluster',
}


def begin(
    green: GreenFunction,
    cluster: Cluster,
    settings: RelaxationSettings,
    *,
    surrogate: bool = False,
    model: Knowledge | None = None,
) -> Step:
    """Return the first request.

    :param surrogate: Whether an inexpensive potential relaxes the core before the engine does.
    :param model: The learned model of an earlier run with the same engine.
    """
    if surrogate and settings.method != 'lbfgs':
        raise InputError(
            f'The method {settings.method} cannot use a surrogate. Set relaxation.method: lbfgs, or remove the '
            'surrogate.',
            'relaxation.method',
        )
    move, knowledge = Problem(green, cluster).shift(), Knowledge.of(green, None if surrogate else model)
    relaxation = Relaxation(green, cluster, settings, Run(Trial(move, move.load), Search(knowledge))).shake()
    if surrogate:
        structures = scaling_structures(green.constants.bicrystal)
        return step_of(Next(relaxation.having(phase='scale').run, cluster, structures), cluster, {})
    return step_of(relaxation.start(knowledge), cluster, {})


def advance(
    green: GreenFunction,
    cluster: Cluster,
    settings: RelaxationSettings,
    steps: Mapping[int, Step],
    forces: Sequence[Array],
    energies: Sequence[float],
) -> Step:
    """Return the next step, given the results for the structures that the newest of ``steps`` asked for."""
    relaxation, newest = Relaxation(green, cluster, settings, run_of(green, cluster, steps)), steps[max(steps)]
    if newest.status != 'running':
        raise InputError(f'The relaxation has already ended, with the status "{newest.status}".', 'steps')
    if [len(part) for part in forces] != newest.scalars['sizes']:
        raise InputError(
            f'These are not the forces that step {newest.index} asked for. Evaluate the structures that this step '
            'requests.',
            'forces',
        )
    run, phase = relaxation.run, newest.scalars['phase']
    if phase == 'exterior':
        relaxation = relaxation.having(exterior_calls=run.exterior_calls + 1)
    elif newest.engine == 'surrogate':
        relaxation = relaxation.having(surrogate_calls=run.surrogate_calls + 1)
    else:
        relaxation = relaxation.having(force_calls=run.force_calls + len(forces))
    if phase != run.phase:  # an earlier release has asked for something that is of no use any more
        return step_of(relaxation.ask('relax'), cluster, steps)
    if phase == 'scale':
        return step_of(relaxation.take_scale(energies), cluster, steps)
    results = map(Result, energies, map(np.asarray, forces))
    return step_of(_answered(relaxation, dict(zip((phase, *run.beside), results, strict=True))), cluster, steps)


def _answered(relaxation: Relaxation, results: dict[Phase, Result]) -> Next:
    run, failed = relaxation.run, [phase for phase, result in results.items() if not result.is_finite]
    if failed and ('relax' not in failed or 'surface' in failed):  # a step of the core alone can be shortened
        if run.scale is not None:
            return relaxation.drop_surrogate()
        return relaxation.end('diverged', not_finite(_SUBJECTS.get(failed[-1], 'the core')))
    if 'surface' in results:
        relaxation = relaxation.take_surface(results['surface'].forces)
    if run.phase == 'surface':
        return relaxation.ask('relax')
    if run.phase == 'exterior':
        return relaxation.take_exterior(results['exterior'].forces)
    state = run.search.state if run.phase == 'edge' else relaxation.problem.state(run.trial.move, results[run.phase])
    if 'edge' in results and not relaxation.has_exploded(state):
        relaxation = relaxation.take_edge(state, results['edge'].forces, results['edge_surface'].forces)
    if run.phase == 'relax':
        return relaxation.relax(state) if run.scale is None else relaxation.prerelax(state)
    return relaxation.probe(state) if run.phase == 'probe' else relaxation.converge()


def outcome(green: GreenFunction, cluster: Cluster, steps: Mapping[int, Step]) -> Relaxed:
    """Return the last good state that the engine has evaluated, whether or not the relaxation has ended."""
    run, forces = run_of(green, cluster, steps), np.zeros((len(cluster.atoms), 3))
    if run.search.states and run.scale is None:
        forces = run.search.state.all_forces
        cluster = Relaxation(green, cluster, RelaxationSettings(), run).reached(run.search.state.move)
    counts = run.max_force, run.force_calls, run.surrogate_calls, run.recenterings
    told = {name: getattr(run, name) for name in ('reason', 'error', 'advice', 'exterior_calls', 'noise')}
    told |= {'model': run.search.knowledge, 'holding_force': run.hold and run.hold.force}
    return Relaxed(cluster, forces, run.status, *counts, **told)
