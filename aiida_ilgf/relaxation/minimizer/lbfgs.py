"""The quasi-Newton step."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.state import Move

Secant = tuple[Move, Array]
"""A move, and by how much the forces (M, 3) have fallen along it."""

STRIDE = 0.2
"""How far in Å an atom may move on a harmonic prediction. A bond's stiffness changes by its own size over that."""
ITERATIONS = 30
"""How many directions L-BFGS explores or remembers. Few modes of a core differ much from the harmonic crystal's."""
MEMORY = 6
"""How many of the latest steps correct a model by their secants. A core needs about this many steps in all."""
ATTEMPTS = 4
"""How often a correction is tried before a run takes another course, so that noise or a discontinuity cannot trap it
forever."""


def newton_move(secants: Iterable[Secant], forces: Array, respond: Callable[[Array], Move]) -> Move:
    """Return the L-BFGS step, with ``respond`` as the first guess of the inverse Hessian.

    Secants without positive curvature are skipped, so that the step always leads downhill.
    """
    pairs = [(move, fall, curvature) for move, fall in secants if (curvature := move.work(fall)) > np.finfo(float).tiny]
    weights = []
    for move, fall, curvature in reversed(pairs):
        weights.append(move.work(forces) / curvature)
        forces = forces - weights[-1] * fall
    step = respond(forces)
    for (move, fall, curvature), weight in zip(pairs, reversed(weights), strict=True):
        step += (weight - step.work(fall) / curvature) * move
    return step
