"""The four methods. Each turns the forces at the newest positions into a move of all atoms and its load."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation import compliance, lbfgs
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Ledger

Move = tuple[Array, Array]
"""The displacements (N, 3), and the load (M, 3) on the exterior that goes with them."""

_CG_STEPS = 5


def _quasi_newton(ledger: Ledger, forces: Array, respond: compliance.Compliance, limit: float, drift: bool) -> Move:
    count = len(forces)
    if 'last_forces' in ledger:
        lbfgs.remember(ledger, ledger['last_load'], ledger['last_move'], ledger['last_forces'] - forces)
    load = lbfgs.newton_load(ledger, forces, lambda rest: (rest, respond(rest)[:count]))
    moves = respond(load)
    steady = moves - moves[:count].mean(axis=0) * drift
    factor = lbfgs.cap(steady, limit)
    ledger['last_load'], ledger['last_move'], ledger['last_forces'] = factor * load, factor * moves[:count], forces
    return factor * steady, factor * load


def flexible(green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, ledger: Ledger) -> Move:
    """L-BFGS on regions 1 and 2 together, with G as the first guess of the inverse Hessian."""
    forces = ledger['forces'][: cluster.source_count]
    return _quasi_newton(ledger, forces, compliance.flexible(green, cluster), settings.max_step, drift=True)


def fixed(green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, ledger: Ledger) -> Move:
    """L-BFGS on regions 1 and 2, with region 3 held."""
    forces = ledger['forces'][: cluster.source_count]
    moves, load = _quasi_newton(ledger, forces, compliance.fixed(green, cluster), settings.max_step, drift=False)
    return moves, np.zeros_like(load)


def sinclair(green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, ledger: Ledger) -> Move:
    """Relax region 1 with the rest held, fully or by a few conjugate-gradient steps, then cancel region 2's forces."""
    count, forces = int((cluster.regions == 1).sum()), ledger['forces'][: cluster.source_count]
    core, load, moves = forces[:count], np.zeros_like(forces), np.zeros((len(cluster.atoms), 3))
    softness = 1 / compliance.stiffness_scale(green)
    move = None
    if np.abs(core).max() >= settings.max_force:
        if settings.method == 'sinclair':
            move = _quasi_newton(ledger, core, lambda rest: softness * rest, settings.max_step, drift=False)[0]
        else:
            move = _conjugate_gradient(ledger, core, softness, settings.max_step)
    if move is not None:
        moves[:count] = move
        return moves, load
    # The curvature that L-BFGS has learned stays good for the next cycle.
    ledger.forget('last_forces', 'direction')
    load[count:] = forces[count:]
    moves = compliance.flexible(green, cluster)(load)
    moves -= moves[: len(load)].mean(axis=0)
    factor = lbfgs.cap(moves, settings.max_step)
    return factor * moves, factor * load


def _conjugate_gradient(ledger: Ledger, forces: Array, softness: float, limit: float) -> Array | None:
    """Return the next move of Polak and Ribière's method, or None when the cycle's steps are used up.

    Each step is a trial, and a secant correction unless the trial has all but found the line's minimum.
    """
    length = float(ledger['length']) if 'length' in ledger else softness
    if 'direction' not in ledger:
        direction, ledger.scalars['line'] = forces, 0
    else:
        direction, origin = ledger['direction'], ledger['origin_forces']
        left = np.vdot(forces, direction) / np.vdot(origin, direction)
        if ledger.scalars['trial'] and abs(left) > 0.2:
            extra = length * (left / (1 - left) if left < 0.75 else 3)
            extra *= lbfgs.cap(extra * direction, limit)
            ledger['length'], ledger.scalars['trial'] = length + extra, False
            return extra * direction
        ledger.scalars['line'] += 1
        if ledger.scalars['line'] == _CG_STEPS:
            return None
        direction = forces + max(np.vdot(forces, forces - origin) / np.vdot(origin, origin), 0) * direction
        if np.vdot(direction, forces) <= 0:
            direction = forces
    length *= lbfgs.cap(length * direction, limit)
    ledger['direction'], ledger['origin_forces'], ledger['length'] = direction, forces, length
    ledger.scalars['trial'] = True
    return length * direction


STEPPERS: dict[str, Callable[[GreenFunction, Cluster, RelaxationSettings, Ledger], Move]] = {
    'lbfgs': flexible,
    'sinclair': sinclair,
    'sinclair-cg': sinclair,
    'fixed': fixed,
}
