"""The state machine of a relaxation as a procedure, and its run with ASE calculators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.procedure import Procedure, Request, drive, evaluating
from aiida_ilgf.relaxation.machine import advance, begin, outcome
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed, Step

_DEFAULTS = RelaxationSettings()


@dataclass(frozen=True, eq=False)
class Progress:
    """Where some steps have taken a relaxation. It can go on from here."""

    cluster: Cluster
    steps: dict[int, Step]
    """The newest step, and the earlier ones that it needs."""
    log: list[dict[str, Any]]
    """The `log_entry` of the step before these, and of each of them."""


def log_entry(step: Step) -> dict[str, Any]:
    """Return the few values by which a step is shown."""
    shown = {key: step.scalars[key] for key in ('phase', 'max_force', 'force_calls', 'surrogate_calls')}
    return {'index': step.index, 'status': step.status, 'engine': step.engine, **shown}


def stepping(
    green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, steps: Mapping[int, Step], last_call: int
) -> Procedure[Progress]:
    """Go on from the newest of ``steps``, until the relaxation ends or has had ``last_call`` force calls in all."""
    step = steps[max(steps)]
    log = [log_entry(step)]
    while step.status == 'running' and (step.scalars['force_calls'] < last_call or step.scalars['phase'] == 'exterior'):
        results = yield Request(step.structures, role=step.engine, note=describe(log))
        step = advance(green, cluster, settings, steps, [r.forces for r in results], [r.energy for r in results])
        cluster = step.cluster or cluster
        steps = {index: steps.get(index, step) for index in step.needs}
        log.append(log_entry(step))
    return Progress(cluster, dict(steps), log)


def describe(log: list[dict[str, Any]]) -> str:
    """Return the line of progress for the last entry of a log, or none if the engine has not been called for it."""
    calls, force = log[-1]['force_calls'], log[-1]['max_force']
    if force is None or len(log) < 2 or log[-2]['force_calls'] == calls:
        return ''
    return f'Step {calls:3d}: largest force {force:.5f} eV/Å'


def relaxing(
    green: GreenFunction,
    cluster: Cluster,
    settings: RelaxationSettings = _DEFAULTS,
    *,
    surrogate: bool = False,
    model: Knowledge | None = None,
) -> Procedure[Relaxed]:
    """Relax a core, in at most ``settings.max_steps`` force calls."""
    first = begin(green, cluster, settings, surrogate=surrogate, model=model)
    done = yield from stepping(green, cluster, settings, {first.index: first}, settings.max_steps)
    history = [
        entry['max_force']
        for asked, entry in pairwise(done.log)
        if asked['engine'] == 'engine' and asked['phase'] in ('relax', 'probe') and entry['status'] != 'diverged'
    ]
    return replace(outcome(green, done.cluster, done.steps), history=tuple(history))


def relax(
    green: GreenFunction,
    cluster: Cluster,
    calculator: BaseCalculator,
    settings: RelaxationSettings = _DEFAULTS,
    *,
    surrogate: BaseCalculator | None = None,
    model: Knowledge | None = None,
) -> Relaxed:
    """Relax a core with flexible boundaries. Check ``converged`` on the result.

    :param green: The Green's function of the bicrystal.
    :param cluster: The start, from `build_cluster`.
    :param calculator: An ASE calculator, whose forces decide convergence.
    :param settings: The method, the tolerance in eV/Å, and the limit ``max_steps`` on force calls.
    :param surrogate: A cheap calculator that relaxes the core first.
    :param model: The ``model`` of an earlier result for the same material and calculator, to start from.
    """
    procedure = relaxing(green, cluster, settings, surrogate=surrogate is not None, model=model)
    return drive(procedure, evaluating(calculator, surrogate))
