"""Quasi-Newton steps that need forces alone."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.compliance import Compliance

Move = tuple[Array, Array]
"""Displacements (N, 3), and the load (M, 3) that brings them about."""

Secant = tuple[Array, Array, Array]
"""A move, its load, and by how much the forces (M, 3) fell along it."""

STRIDE = 0.2
"""Farthest in Å that a harmonic model is trusted to move an atom."""


def newton_move(secants: Iterable[Secant], forces: Array, respond: Compliance) -> Move:
    """Return the L-BFGS step, with ``respond`` as the first guess of the inverse Hessian.

    Secants without positive curvature are skipped, so that the step always leads downhill.
    """
    count = len(forces)
    pairs = [(move, load, fall, np.vdot(move[:count], fall)) for move, load, fall in secants]
    pairs = [pair for pair in pairs if pair[3] > 1e-8 * np.linalg.norm(pair[0]) * np.linalg.norm(pair[2])]
    weights = []
    for move, _, fall, curvature in reversed(pairs):
        weights.append(np.vdot(move[:count], forces) / curvature)
        forces = forces - weights[-1] * fall
    moves, total = respond(forces), forces
    for (move, load, fall, curvature), weight in zip(pairs, reversed(weights), strict=True):
        share = weight - np.vdot(fall, moves[:count]) / curvature
        moves, total = moves + share * move, total + share * load
    return moves, total


def steady(moves: Array, count: int) -> Array:
    """Return the moves without the mean of the first ``count``, a drift that changes no force."""
    return moves - moves[:count].mean(axis=0)


def farthest(moves: Array) -> float:
    """Return the length of the longest move."""
    return float(np.linalg.norm(moves, axis=1).max())


def cap(moves: Array, limit: float) -> float:
    """Return the factor, at most one, with which no atom moves farther than ``limit``."""
    return limit / max(farthest(moves), limit)
