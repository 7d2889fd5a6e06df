"""The simplest model of the forces: the harmonic crystal, corrected by the latest steps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import Secant
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.state import Move, State
from aiida_ilgf.relaxation.model.fit import SMALL


class HarmonicModel:
    """The forces f(q) = f₀ − B G (q − q₀) around the last of some states, where B is the BFGS update of G⁻¹.

    It needs more force calls than the learned potential, but its time and memory are those of a few arrays of forces.
    Only steps within the plane of the constraint enter, and only if the energy curves upward along them.
    """

    misfit = 1.0
    """The relative error of a predicted change of the forces."""

    def __init__(self, problem: Problem, states: Sequence[State]) -> None:
        self.state = states[-1]
        self.secants = list[Secant]()
        """The steps, each with the fall of the free forces. With these, one step of L-BFGS reaches the minimum."""
        self._terms = list[tuple[Array, float]]()
        for one, other in pairwise(states):
            step, fall = other.move - one.move, one.forces - other.forces
            if step.work(fall) > 0 and (problem.hold is None or _is_in_plane(problem, step)):
                guess = self._fall(step)
                self._terms += [(guess, -1 / step.work(guess)), (fall, 1 / step.work(fall))]
                self.secants.append((step, problem.free(fall)))

    def _fall(self, step: Move) -> Array:
        fall = step.load.copy()
        for forces, weight in self._terms:
            fall += weight * step.work(forces) * forces
        return fall

    def forces(self, move: Move) -> Array:
        """Return the forces (M, 3) after a move from the cluster's own positions."""
        return self.state.forces - self._fall(move - self.state.move)


def _is_in_plane(problem: Problem, step: Move) -> bool:
    """Whether a step is normal to the constraint, in the metric of G."""
    across = problem.across
    return bool(abs(step.work(across.load)) <= SMALL * np.sqrt(step.work(step.load) * across.work(across.load)))
