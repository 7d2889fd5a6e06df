"""Sinclair's cycle and fixed boundaries. Each turns the newest forces into the next move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer import compliance
from aiida_ilgf.relaxation.minimizer.lbfgs import ITERATIONS, STRIDE, newton_move
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.state import Move, farthest, largest
from aiida_ilgf.relaxation.settings import RelaxationSettings

_LINES = 5
"""The number of conjugate-gradient steps in one of Sinclair's cycles."""
_ENOUGH = 0.3
"""A line search ends when its slope has fallen to this fraction. Region 1 is relaxed until its forces are this fraction
of those in region 2."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """What one of these methods keeps from step to step."""

    secants: tuple[Array, ...] = ()
    """The latest moves of the free atoms, each stacked with the decrease of their forces, (2, n, 3)."""
    last: Array | None = None
    """The newest move of the free atoms or the newest direction of search, stacked with the forces at its start."""
    length: float = 0.0
    """The factor between the direction of search and the step of conjugate gradients."""
    lines: int = 0
    """How many directions have been searched in this cycle."""
    corrected: bool = False
    """Whether the step along the newest direction has had its correction."""
    boundary: Array | None = None
    """The load of the step with G that has just been made, stacked with the forces before it."""
    damping: float = 1.0
    """The fraction of region 2's forces that the next step with G cancels."""

    def interrupted(self) -> Cycle:
        """Return the cycle after its newest move was only partly made."""
        return replace(self, last=None, boundary=None)


def next_move(problem: Problem, settings: RelaxationSettings, cycle: Cycle, forces: Array) -> tuple[Move, Cycle]:
    """Return the next move of ``settings.method``, given the forces (M, 3) after the last."""
    limit = min(settings.max_step, STRIDE)
    if settings.method == 'fixed':
        shifts, cycle = _quasi_newton(cycle, forces, compliance.fixed(problem.green, problem.cluster), limit)
        return _of_first_atoms(problem, shifts), cycle
    if cycle.boundary is not None:
        # A secant corrects the step with G. The next cycle starts with the length that this one should have had.
        move = problem.respond(cycle.boundary[0])
        left = move.work(forces) / (move.work(cycle.boundary[1]) or 1)
        factor = 1 / (1 - min(left, 1 / 2))
        cycle = replace(cycle, boundary=None, damping=min(factor * cycle.damping, 1))
        if abs(left) > _ENOUGH:
            return ((factor - 1) * move).within(settings.max_step), cycle
    inner = problem.cluster.regions[: problem.count] == 1
    if largest(forces[inner]) >= max(settings.max_force, _ENOUGH * largest(forces[~inner])):
        softness = 1 / compliance.stiffness_scale(problem.green)
        if settings.method == 'sinclair':
            shifts, cycle = _quasi_newton(cycle, forces[inner], lambda rest: softness * rest, limit)
        else:
            shifts, cycle = _conjugate_gradient(replace(cycle, length=cycle.length or softness), forces[inner], limit)
        if cycle.lines <= _LINES:
            return _of_first_atoms(problem, shifts), cycle
    move = problem.respond(cycle.damping * forces * ~inner[:, None]).within(settings.max_step)
    return move, replace(cycle, last=None, lines=0, boundary=np.array([move.load, forces]))


def _of_first_atoms(problem: Problem, shifts: Array) -> Move:
    return problem.shift(np.pad(shifts, [(0, len(problem.cluster.atoms) - len(shifts)), (0, 0)]))


def _quasi_newton(cycle: Cycle, forces: Array, respond: Callable[[Array], Array], limit: float) -> tuple[Array, Cycle]:
    """Return the next L-BFGS step of the atoms on which the ``forces`` act."""

    def as_move(shifts: Array) -> Move:
        return Move(shifts, np.zeros(3), shifts)

    secants = cycle.secants if cycle.last is None else (*cycle.secants, cycle.last - [0 * forces, forces])[-ITERATIONS:]
    pairs = [(as_move(shifts), fall) for shifts, fall in secants]
    shifts = newton_move(pairs, forces, lambda rest: as_move(respond(rest))).within(limit).shifts
    return shifts, replace(cycle, secants=secants, last=np.array([shifts, forces]))


def _conjugate_gradient(cycle: Cycle, forces: Array, limit: float) -> tuple[Array, Cycle]:
    """Return the next move of Polak and Ribière's method: a trial along a new direction, or its secant correction."""
    direction = forces
    if cycle.last is not None:
        old, origin = cycle.last
        left = np.vdot(forces, old) / np.vdot(origin, old)
        if not cycle.corrected and abs(left) > _ENOUGH:
            extra = cycle.length * left / max(1 - left, _ENOUGH)
            extra *= min(limit / farthest(extra * old), 1)
            return extra * old, replace(cycle, length=float(cycle.length + extra), corrected=True)
        conjugate = forces + max(np.vdot(forces, forces - origin) / np.vdot(origin, origin), 0) * old
        direction = conjugate if np.vdot(conjugate, forces) > 0 else forces
    length = min(cycle.length, limit / farthest(direction))
    last = np.array([direction, forces])
    return length * direction, replace(cycle, last=last, length=length, lines=cycle.lines + 1, corrected=False)
