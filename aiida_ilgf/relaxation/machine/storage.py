"""How the state of a relaxation is spread over its steps, and how the steps of earlier releases are read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Result, Role
from aiida_ilgf.relaxation.accuracy.exterior import Balance
from aiida_ilgf.relaxation.machine.stage import Next
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.step import Run, Step

VERSION = 3
"""The version of what a step holds. Steps of all earlier versions can be continued."""
_SHOWN = 'force_calls', 'surrogate_calls', 'max_force', 'recenterings', 'exterior_calls', 'reason', 'error', 'advice'


def step_of(following: Next, cluster: Cluster, steps: Mapping[int, Step]) -> Step:
    """Return the step after ``steps``. It names the earlier ones that hold the states of its search."""
    (run, new, structures), index = following, max(steps, default=-1) + 1
    holders = {id(step.state): at for at, step in steps.items() if step.state is not None}
    states = [holders.get(id(state), index) for state in run.search.states]
    added = next((state for state in run.search.states if id(state) not in holders), None)
    phase = run.phase if run.status == 'running' else run.status
    scalars = {name: getattr(run, name) for name in _SHOWN} | {'version': VERSION, 'phase': phase, 'states': states}
    scalars |= {'sizes': [len(atoms) for atoms in structures], 'beside': list(run.beside)}
    role: Role = 'surrogate' if run.phase == 'scale' or run.scale is not None else 'engine'
    needs, stored = tuple(sorted({index, *states})), replace(run, search=replace(run.search, states=()))
    return Step(index, run.status, role, structures, needs, scalars, {}, None if new is cluster else new, stored, added)


def run_of(green: GreenFunction, cluster: Cluster, steps: Mapping[int, Step]) -> Run:
    """Return the state after the newest of some steps."""
    newest = steps[max(steps)]
    if newest.scalars.get('version') not in range(1, VERSION + 1):
        raise InputError(
            'These steps come from another version of the package. Relax the core again from the start.', 'steps'
        )
    if missing := sorted(set(newest.needs) - set(steps)):
        raise InputError(f'Step {newest.index} needs the steps {missing} too. Pass them as well.', 'steps')
    if newest.run is None:
        return _migrated(green, cluster, steps)
    states = tuple(state for at in newest.scalars['states'] if (state := steps[at].state) is not None)
    return replace(newest.run, search=replace(newest.run.search, states=states))


def _migrated(green: GreenFunction, cluster: Cluster, steps: Mapping[int, Step]) -> Run:
    """Return the state that steps of version 1 or 2 hold as named arrays. Only what their model had learned is lost."""
    newest = steps[max(steps)]
    held = {name: steps[at[-1]].arrays[name] for name, at in newest.scalars['holders'].items()}
    problem = Problem(green, cluster, held.get('surface', 0.0))

    def move(positions: Array, load: Array, exterior: Array | float) -> Move:
        return Move(positions - cluster.atoms.positions, load, problem.respond(load).response, exterior)

    trial, search = (
        move(held['trial'], held['trial_load'], held.get('trial_exterior', 0.0)),
        Search(Knowledge.of(green)),
    )
    phase = newest.scalars['phase']
    if 'forces' in held:
        good = move(held['positions'], held['load'], held.get('exterior', 0.0))
        state = Problem(green, cluster).state(good, Result(np.nan, held['forces']))
        search, trial = replace(search, states=(state,)), trial if phase in ('relax', 'exterior') else good
    return Run(
        Trial(trial, 0 * trial.load), search, phase if phase in ('scale', 'surface') else 'relax', newest.status,
        problem.surface, scale=float(held['scale']) if 'scale' in held else None, balance=Balance(trial.exterior),
        **{name: newest.scalars[name] for name in _SHOWN if name in newest.scalars},
    )  # fmt: skip
