"""Quasi-Newton steps that need forces alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.step import Ledger

MEMORY = 30
PAIRS = ('pair_load', 'pair_move', 'pair_change')


def remember(ledger: Ledger, load: Array, move: Array, change: Array) -> None:
    """Keep a step, as its load and its move, with the fall in force along it, if it shows positive curvature."""
    if np.vdot(move, change) > 1e-8 * np.linalg.norm(move) * np.linalg.norm(change):
        for name, value in zip(PAIRS, (load, move, change), strict=True):
            ledger.append(name, value, MEMORY)


def newton_load(ledger: Ledger, forces: Array, first_guess: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Return the load of the L-BFGS step. ``first_guess`` gives a load and its move for any forces."""
    pairs = list(zip(*(ledger.series(name) for name in PAIRS), strict=True))
    weights = []
    for _, move, change in reversed(pairs):
        weights.append(np.vdot(move, forces) / np.vdot(move, change))
        forces = forces - weights[-1] * change
    total, result = first_guess(forces)
    for (load, move, change), weight in zip(pairs, reversed(weights), strict=True):
        share = weight - np.vdot(change, result) / np.vdot(move, change)
        total, result = total + share * load, result + share * move
    return total


def cap(moves: Array, limit: float) -> float:
    """Return the factor, at most one, with which no atom moves farther than ``limit``."""
    return limit / max(float(np.linalg.norm(moves, axis=1).max()), limit)
