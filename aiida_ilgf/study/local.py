"""Carry out the chain in this process."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.engines.contract import Program
from aiida_ilgf.errors import IlgfError
from aiida_ilgf.lattice.crystal import kinds
from aiida_ilgf.procedure import Answer, Request, Result, drive
from aiida_ilgf.relaxation import machine
from aiida_ilgf.study.chain import core_steps, energetics, kinks, properties, to_core, to_green, transfer
from aiida_ilgf.study.chain.exits import Exit, StageError, stage_error
from aiida_ilgf.study.chain.orders import (
    Batch,
    Call,
    Inputs,
    Iterate,
    Note,
    Orders,
    Outcome,
    Publish,
    Relax,
    Substages,
    some,
)
from aiida_ilgf.study.file import EngineChoice


@dataclass(frozen=True, eq=False)
class LocalEngine:
    """An engine that runs in this process."""

    name: str
    program: Program
    """With all its settings."""

    @classmethod
    def of(cls, choice: EngineChoice, protocol: str, structures: Sequence[Atoms]) -> LocalEngine:
        """Return the engine that a study names, for the elements and kinds of some structures."""
        program = choice.settings
        return cls(choice.name, program.restored(program.completed(protocol, structures), program.files()))

    @property
    def has_surface_forces(self) -> bool:
        """Whether a cluster's surface causes forces on atoms beyond any cutoff."""
        return self.program.is_dft

    @property
    def interaction_range(self) -> float | None:
        """The potential's cutoff in Å, if it is known."""
        return self.program.interaction_range

    @property
    def vacuum(self) -> float:
        """The gap in Å that a core's cluster needs from its periodic images."""
        return self.program.cluster_vacuum

    @cached_property
    def _runner(self) -> Answer:
        return self.program.runner()

    def __call__(self, request: Request) -> list[Result]:
        """Return the results of a request."""
        return self._runner(request)


def answering(engines: Mapping[str, Any]) -> Answer:
    """Return the function that gives each request to the ``engine`` or the ``surrogate``."""
    return lambda request: engines[request.role](request)


STAGES: dict[str, Callable[[Inputs], Orders[None]]] = {
    stage.__name__: stage
    for stage in (
        to_green.crystal,
        to_green.interface,
        to_green.force_constants,
        to_green.green,
        to_core.regions,
        to_core.core,
        to_core.starts,
        properties.barrier,
        kinks.kinks,
        properties.solutes,
        properties.crack,
        energetics.core_energy,
        energetics.gamma_surface,
        transfer.slip_transfer,
        to_core.study,
    )
}


class LocalChain:
    """Answers the orders of stages at once, and keeps nothing."""

    def __init__(self, tell: Callable[[str], Any] | None = None) -> None:
        self._tell = tell or (lambda text: None)

    def run(self, name: str, inputs: Inputs) -> Outcome:
        """Run a stage to its end."""
        orders, outcome = STAGES[name](inputs), Outcome()
        try:
            order = next(orders)
            while True:
                try:
                    answer = self._answer(order, inputs, outcome)
                except IlgfError as error:
                    order = orders.throw(stage_error(error))
                else:
                    order = orders.send(answer)
        except StopIteration:
            pass
        except IlgfError as error:
            outcome.failure = stage_error(error)
        return outcome

    def _answer(self, order: Any, inputs: Inputs, outcome: Outcome) -> Any:
        match order:
            case Call():
                return self.call(order)
            case Batch():
                return self.batch(order.request, inputs)
            case Iterate():
                return self.iterate(order, inputs)
            case Relax():
                return self.relax(order, inputs)
            case Substages():
                return {label: self.run(order.name, own) for label, own in order.runs.items()}
            case Publish():
                outcome.outputs.update(order.outputs)
            case Note():
                self._tell(order.text)

    def call(self, order: Call) -> Any:
        """Compute a function."""
        found = order.function(**order.inputs)
        return as_stored(found) if isinstance(found, Atoms) else found

    def batch(self, request: Request, inputs: Inputs) -> dict[str, Any]:
        """Evaluate or relax structures. As in a job, a relaxation fails only if all of its candidates do."""
        results = inputs[request.role](request)
        if request.mode and not any(result.converged for result in results):
            raise StageError(Exit.ERROR_NOT_CONVERGED, 'The minimizer stalled above max_force or max_stress.')
        if not (request.mode or all(result.is_finite for result in results)):
            raise StageError(Exit.ERROR_NON_FINITE_FORCES, 'The forces are not finite. Check for overlapping atoms.')
        return {'results': results, 'structures': [result.atoms for result in results]}

    def iterate(self, order: Iterate, inputs: Inputs) -> Any:
        """Run a procedure."""

        def answer(request: Request) -> list[Result]:
            if request.note:
                self._tell(request.note)
            return inputs[request.role](request)

        return drive(order.function(**order.inputs), answer)

    def relax(self, order: Relax, inputs: Inputs) -> Outcome:
        """Relax a core."""
        assert order.cluster is not None  # only a stored step can be continued
        engines = some(inputs, 'engine', 'surrogate')
        first = machine.begin(order.green.green, order.cluster, order.settings, surrogate='surrogate' in engines)
        relaxation = core_steps.Relaxation(order.green, order.cluster, order.settings, {first.index: first})
        vacuums = {role: engine.vacuum for role, engine in engines.items()}
        for line in filter(None, relaxation.run(answering(engines), vacuums, order.settings.max_steps)):
            self._tell(line)
        return Outcome({'core': relaxation.outcome()})


def as_stored(atoms: Atoms) -> Atoms:
    """Return a structure as it comes back from AiiDA's node, which keeps 14 digits.

    Round-off can decide between close minima, and a study must give the same core with and without AiiDA.
    """
    rounded, moments = np.vectorize(lambda value: float(f'{value:.14g}')), atoms.get_initial_magnetic_moments()
    result = Atoms(atoms.numbers, rounded(atoms.positions), cell=rounded(atoms.cell.array), pbc=atoms.pbc)
    if moments.any():
        result.set_initial_magnetic_moments(moments)
    result.arrays['kind'] = kinds(atoms).astype('U16')
    return result
