"""The state machine of a relaxation as a procedure, and its run with ASE calculators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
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
ON_THE_CORE = ('relax', 'probe')
"""The phases of a relaxation whose requests hold the dislocated cluster in its regions."""


def log_entry(step: Step) -> dict[str, Any]:
    """Return the few values that are displayed for a step."""
    shown = {key: step.scalars[key] for key in ('phase', 'max_force', 'force_calls', 'surrogate_calls')}
    return {'index': step.index, 'status': step.status, 'engine': step.engine, **shown}


def may_step(entry: Mapping[str, Any], last_call: int) -> bool:
    """Return whether a relaxation may continue after the step with a given `log_entry`, within its limit on force
    calls.
    """
    return entry['status'] == 'running' and (entry['force_calls'] < last_call or entry['phase'] == 'exterior')


class Stepper:
    """A relaxation in this process: its newest step, and the earlier ones that the newest step needs."""

    def __init__(
        self, green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, steps: Mapping[int, Step]
    ) -> None:
        self.green, self.cluster, self.settings, self.steps = green, cluster, settings, dict(steps)
        self._history: list[float] = []

    @property
    def step(self) -> Step:
        """The newest step."""
        return self.steps[max(self.steps)]

    def may_step(self, last_call: int) -> bool:
        """Return whether the relaxation goes on, given its limit on force calls."""
        return may_step(log_entry(self.step), last_call)

    def add(self, step: Step) -> None:
        """Go on to a step that follows the newest."""
        if self.step.engine == 'engine' and self.step.scalars['phase'] in ON_THE_CORE and step.status != 'diverged':
            self._history.append(step.scalars['max_force'])
        self.cluster = step.cluster or self.cluster
        self.steps = {index: self.steps.get(index, step) for index in step.needs}

    def stepping(self, note: str = '') -> Procedure[str]:
        """Take one step, and return its line of progress. The line is empty if the step has made no force call."""
        before = self.step.scalars['force_calls']
        results = yield Request(self.step.structures, role=self.step.engine, note=note)
        forces, energies = [one.forces for one in results], [one.energy for one in results]
        self.add(advance(self.green, self.cluster, self.settings, self.steps, forces, energies))
        calls, force = self.step.scalars['force_calls'], self.step.scalars['max_force']
        return '' if force is None or calls == before else f'Step {calls:3d}: largest force {force:.5f} eV/Å'

    def outcome(self) -> Relaxed:
        """Return the last good state."""
        return replace(outcome(self.green, self.cluster, self.steps), history=tuple(self._history))


def relaxing(
    green: GreenFunction,
    cluster: Cluster,
    settings: RelaxationSettings = _DEFAULTS,
    *,
    surrogate: bool = False,
    model: Knowledge | None = None,
) -> Procedure[Relaxed]:
    """Relax a core, in at most ``settings.max_steps`` force calls."""
    stepper, note = (
        Stepper(green, cluster, settings, {0: begin(green, cluster, settings, surrogate=surrogate, model=model)}),
        '',
    )
    while stepper.may_step(settings.max_steps):
        note = yield from stepper.stepping(note)
    return stepper.outcome()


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
    :param cluster: The starting structure, from `build_cluster`.
    :param calculator: An ASE calculator, whose forces decide convergence.
    :param settings: The method, the tolerance in eV/Å, and the limit ``max_steps`` on force calls.
    :param surrogate: An inexpensive calculator that relaxes the core first.
    :param model: The ``model`` of an earlier result for the same material and calculator, to start from.
    """
    procedure = relaxing(green, cluster, settings, surrogate=surrogate is not None, model=model)
    return drive(procedure, evaluating(calculator, surrogate))
