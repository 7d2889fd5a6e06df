"""The learned model of the forces around one evaluated state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import STRIDE
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.state import Move, State, spread
from aiida_ilgf.relaxation.model.fit import SMALL, Knowledge
from aiida_ilgf.relaxation.model.potential import Potential

SOFTEST = 0.02
"""The smallest curvature that the model can distinguish from zero, relative to that of the harmonic crystal."""
_FITTED = 400
"""The fit uses the forces on at most this many sources, nearest to the axis. The others are almost harmonic."""
_NEARBY = 1.0
"""A secant gets half weight if q · G q along it equals this many eV, about the energy of a bond."""


class Model:
    """The forces on the sources, at positions x to which a load q has led:

        f(x, q) = t A(x) c − (1 − t) q + f₀ + B G (q − q₀).

    A c is the fitted potential and t its weight. The rest is the force −q of the harmonic crystal, which keeps errors
    of the fit from creating soft modes. The constant f₀ makes f exact in the given state. With the loads Q from there
    to the ``others`` as rows, and with the forces that the blend misses along them as the rows of E, Powell's symmetric
    secant update is

        B = EᵀW + WᵀE − Wᵀ C W,    W = (Q G Qᵀ + Γ)⁻¹ Q,    C = (Q G Eᵀ + E G Qᵀ) / 2,

    where the diagonal Γ discounts long steps, and those that are so short that noise dominates them.
    """

    def __init__(self, problem: Problem, knowledge: Knowledge, state: State, others: Sequence[State] = ()) -> None:
        self.problem, self.state, self._fit = problem, state, knowledge.coefficients
        share, self.misfit = knowledge.agreement
        self.share = min(share, max(1 - self.misfit**2 / 2, 0))
        self._potential = _around(problem, knowledge, state, problem.count)
        self._offset = state.forces - self._blend(self._potential, state.move)

        size, steps = state.forces.size, [other.move - state.move for other in others]
        blends = (self._blend(_around(problem, knowledge, other, problem.count), other.move) for other in others)
        misses = [other.forces - self._offset - blend for other, blend in zip(others, blends, strict=True)]
        self._misses, self._loads = np.reshape(misses, (-1, size)), np.reshape([s.load for s in steps], (-1, size))
        spans = np.reshape([step.response for step in steps], (-1, size))
        overlaps, crossing = self._loads @ spans.T, spans @ self._misses.T
        energies = np.diag(overlaps)
        blur = np.array([(3 * spread(miss)) ** 2 * size for miss in misses]) / problem.stiffness
        self._inverse = np.linalg.pinv(overlaps + np.diag(energies**2 / _NEARBY + blur), SMALL**2, hermitian=True)
        self.doubt = float(np.abs(np.diag(crossing) / (energies + SMALL**4)).max()) if others else 1.0
        """The largest error of the blend's curvature along these steps, relative to that of the harmonic crystal."""
        self._crossing = (crossing + crossing.T) / 2

    def _blend(self, potential: Potential, move: Move) -> Array:
        positions = self.problem.positions(move)
        return (
            self.share * potential.forces(positions, self.problem.period(move), self._fit)
            - (1 - self.share) * move.load
        )

    def forces(self, move: Move) -> Array:
        """Return the forces (M, 3) after a move from the cluster's own positions."""
        if move is self.state.move:
            return self.state.forces
        span = (move.response - self.state.move.response).ravel()
        shares = self._inverse @ (self._loads @ span)
        secant = shares @ self._misses + self._inverse @ (self._misses @ span - self._crossing @ shares) @ self._loads
        return self._blend(self._potential, move) + self._offset + secant.reshape(-1, 3)

    def slope(self, direction: Move) -> Array:
        """Return the derivative (M, 3) of the forces along a move."""
        small = SMALL / (direction.length + SMALL**2)
        return (self.forces(self.state.move + small * direction) - self.state.forces) / small


def taught(problem: Problem, knowledge: Knowledge, state: State, before: State | None, noise: float = 0.0) -> Knowledge:
    """Return the knowledge after a force call, given the state from which its step started and a bound on the noise.

    The change of the forces between two calls is free of the surface forces, and contains the curvature where it
    matters. The first forces of a run have no earlier ones to be compared with, so they get full weight only if they
    are large.
    """
    if not problem.learns:
        return knowledge
    rows, stiffness = _rows(problem, knowledge, state), problem.stiffness
    if before is None:
        return knowledge.learning(rows * (np.arange(rows.shape[1]) != 1), STRIDE * stiffness)
    floor = (noise / knowledge.agreement[1] + SMALL * stiffness) * np.sqrt(len(rows))
    return knowledge.learning(rows - _rows(problem, knowledge, before), floor)


def _rows(problem: Problem, knowledge: Knowledge, state: State) -> Array:
    count = min(problem.count, _FITTED)
    design = _design(_around(problem, knowledge, state, count), Keyed(problem, state))
    return np.c_[state.forces[:count].ravel(), -state.move.load[:count].ravel(), design]


class Keyed:
    """The atoms of a state. A state belongs to one cluster, so it identifies them together with the drive."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state = problem, state

    def __hash__(self) -> int:
        return id(self.state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and other.state is self.state and other.problem.drive is self.problem.drive


def _around(problem: Problem, knowledge: Knowledge, state: State, count: int) -> Potential:
    return _potential(Keyed(problem, state), count, knowledge.elements, knowledge.unit)


@lru_cache(maxsize=64)
def _potential(key: Keyed, count: int, elements: tuple[int, ...], unit: float) -> Potential:
    return key.problem.potential(key.state.move, count, elements, unit)


@lru_cache(maxsize=32)
def _design(potential: Potential, key: Keyed) -> Array:
    return potential.design(key.problem.positions(key.state.move), key.problem.period(key.state.move))
