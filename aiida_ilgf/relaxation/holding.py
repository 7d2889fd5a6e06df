"""Hold in place a core whose Peierls barrier is so low that the errors of the forces alone would move it away.

The rule is that of static friction. The core is held while the force on it is within twice its standard error, and it
moves under any larger force.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.model.forces import SOFTEST
from aiida_ilgf.relaxation.scales import MOVED


@dataclass(frozen=True, eq=False)
class Hold:
    """The constraint on a core's glide."""

    normal: Array
    """The normal (M, 3) of the plane in which the sources stay."""
    curvature: float
    """The glide counts as free if the curvature of the energy is below this fraction of the curvature in the harmonic
    crystal."""
    force: float
    """The size of the force on the core, in eV/Å per Å of line."""
    error: float
    """Its standard error, in the same unit."""


def hold_of(modes: Modes, edge: Array | float, noise: float) -> Hold | None:
    """Return the constraint for the state of ``modes``, or None if its core is to move. See `Modes.scatter`."""
    problem, state, mode = modes.model.problem, modes.model.state, modes.moves[0]
    error = float(np.linalg.norm([np.sum(mode.response * edge), *modes.scatter(edge, noise)]))
    force, free = abs(mode.work(state.forces)), SOFTEST + 2 * error * mode.length / MOVED
    if force > 2 * error or abs(modes.curvatures[0]) > free:
        return None
    bicrystal, step = problem.green.constants.bicrystal, MOVED / 2 / mode.length
    ahead, behind = (core_position(problem.reached(state.move + way * mode), bicrystal) for way in (step, -step))
    if (travel := float(np.linalg.norm(ahead - behind))) < MOVED:  # a core that glides moves farther than its atoms
        return None
    per_length = 2 * step / travel / problem.period(state.move)
    return Hold(mode.load, free, force * per_length, error * per_length)
