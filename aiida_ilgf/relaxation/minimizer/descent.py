"""A minimization as a procedure, which ends when the energy has converged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, undislocated
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, Request, step_note
from aiida_ilgf.relaxation.minimizer.lbfgs import STRIDE
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import Move, State, largest
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.model.forces import SOFTEST
from aiida_ilgf.relaxation.settings import RelaxationSettings


class NotFiniteError(ConvergenceError):
    """The engine has failed on a structure, or has given forces that are not finite."""


@dataclass(frozen=True, eq=False)
class Descent:
    """A search, with the model's minimum around its lowest state."""

    problem: Problem
    settings: RelaxationSettings
    search: Search
    trial: Trial
    calls: int = 1

    @classmethod
    def starting(
        cls, problem: Problem, settings: RelaxationSettings, knowledge: Knowledge, move: Move, note: str
    ) -> Procedure[Descent]:
        """Evaluate the first state."""
        state = yield from evaluating(problem, move, note)
        return cls.of(problem, settings, Search.at(problem, state, knowledge, settings.max_step))

    @classmethod
    def of(cls, problem: Problem, settings: RelaxationSettings, search: Search, calls: int = 1) -> Descent:
        """Find the model's minimum."""
        return cls(problem, settings, search, search.step(problem, settings.max_force), calls)

    @property
    def state(self) -> State:
        """The lowest state that the engine has evaluated."""
        return self.search.state

    @property
    def force(self) -> float:
        """The largest force component in that state that the constraint does not take up, in eV/Å."""
        return largest(self.problem.free(self.state.forces))

    @property
    def is_at_rest(self) -> bool:
        """Whether the forces are below their tolerance, or below their noise."""
        return self.force < self.search.tolerance(self.settings.max_force)

    def knows_energy(self, tolerance: float) -> bool:
        """Whether the energy is expected to fall by less than ``tolerance``, in eV.

        If the model has no minimum within its trust radius, this cannot be decided, unless longer steps have just
        failed.
        """
        return self.trial.gain < tolerance and (not self.trial.cut or self.search.has_overshot)

    def shifted(self, step: Move) -> Descent:
        """Return the descent with its trial moved, which may be across the constraint, and relaxed on the model."""
        start = self.search.moved(self.problem, self.trial, step)
        search = replace(self.search, radius=self.search.radius + step.stride)
        return replace(self, trial=search.step(self.problem, self.settings.max_force, start))

    def pushed(self) -> Descent:
        """Return the descent with its trial beyond the saddle or the shoulder on which it rests, if there is one."""
        modes = Modes.of(self.search.model(self.problem), self.settings.seed, self.problem.free)
        if modes.curvatures[0] > SOFTEST:
            return self
        mode = modes.moves[0]
        ways = [self.shifted(sign * STRIDE / mode.stride * mode) for sign in (1, -1)]
        return max(self, *ways, key=lambda way: way.trial.gain)

    def learning(self, note: str, *, keep: bool = False) -> Procedure[Search]:
        """Evaluate the trial, and return the search updated with the result. With ``keep``, the trial is accepted even
        if its energy is higher.
        """
        state = yield from evaluating(self.problem, self.trial.move, note)
        return self.search.after(self.problem, self.trial, state, self.settings.max_step, keep=keep)

    def stepping(self, note: str) -> Procedure[Descent]:
        """Evaluate the trial, and find the next."""
        return self.of(self.problem, self.settings, (yield from self.learning(note)), self.calls + 1)

    def until(self, done: Callable[[Descent], bool], subject: str) -> Procedure[Descent]:
        """Take steps until the descent is ``done``, or has used ``max_steps`` force calls."""
        while not done(self) and self.calls < self.settings.max_steps:
            self = yield from self.stepping(step_note(subject, self.calls + 1, self.force))
        return self


def evaluating(problem: Problem, move: Move, note: str) -> Procedure[State]:
    """Ask for the state after a move."""
    (result,) = yield problem.request(problem.atoms(move), note)
    if not result.is_finite:
        raise NotFiniteError(f"The engine's forces are not finite (NaN or infinite) in this force call: {note}.")
    return problem.state(move, result)


def surface_forces(green: GreenFunction, cluster: Cluster, settings: RelaxationSettings) -> Procedure[Array]:
    """Return the forces (M, 3) that are to be subtracted. They take a force call if the settings ask for them."""
    if not settings.subtract_surface_forces:
        return np.zeros((cluster.source_count, 3))
    atoms, sources = undislocated(green, cluster)
    (result,) = yield Request([atoms], note='Computing the surface forces on the undislocated cluster')
    if not result.is_finite:
        raise NotFiniteError("The engine's forces on the undislocated cluster are not finite (NaN or infinite).")
    return result.forces[sources]
