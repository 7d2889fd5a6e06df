"""The Burgers vectors and steps that a bicrystal allows.

The interface has the same structure on both sides of the dislocation, but is translated. On a path above the
dislocation, the left side is the right side translated by a lattice vector of the upper crystal. On a path below it,
the translation is a lattice vector of the lower crystal. The difference of the two vectors is the Burgers vector, and
their mean gives the step.

If both crystals have a glide plane normal to the line, the left side may also be the mirror image of the right side.
The translations are then those of the glide, and the step can be half a spacing of lattice planes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.dislocation.fault import Fault, fault_on, lattice_planes
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.notation import in_angstrom
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.crystal import Array, lattice_points, reduced_cell, transformed
from aiida_ilgf.lattice.indices import direction
from aiida_ilgf.lattice.layers import shift_between

MIRROR = np.array([1.0, -1.0, 1.0])

_NEAR_INTERFACE = 6.0
"""Distance in Å within which a dislocation may take its Burgers vector from both crystals."""

_LONGEST = 30.0
"""Limit in Å on Burgers vectors and steps."""


@dataclass(frozen=True, eq=False)
class Character:
    """The topological character of a dislocation, in the frame of the bicrystal."""

    above: Array
    """The translation from the left side's sites to the right side's, above the dislocation."""
    below: Array
    """The same below it."""
    partials: Array
    """The Burgers vectors of the partials, (P, 3). A whole dislocation has one."""
    in_interface: bool
    """Whether the core touches an interface, rather than lying inside one crystal."""
    fault: Fault | None = None
    """The stacking fault of a single partial. Both translations are then zero."""
    mirrored: bool = False
    """Whether the left side is reflected in y = 0 before it is translated."""

    @property
    def mirror(self) -> Array:
        """The factors of x, y and z that take the bicrystal to the left side's."""
        return MIRROR if self.mirrored else np.ones(3)

    @property
    def burgers(self) -> Array:
        """The Burgers vector in Å."""
        return self.fault.shift if self.fault else self.above - self.below

    @property
    def offset(self) -> Array:
        """Where the left side's bicrystal lies, relative to the right side's."""
        return (self.above + self.below) / 2

    @property
    def step(self) -> float:
        """The rise of the interface along +x, in Å. It is zero for a dislocation inside a crystal."""
        return -float(self.offset[2]) + 0.0 if self.in_interface else 0.0


def character_of(dislocation: Dislocation, grains: Grains, *, relaxed: bool = True) -> Character:
    """Return the Burgers vector and step of a dislocation, or raise ``InputError`` if the grains do not allow them.

    Between mirror images, the screw part depends on how the grains have shifted along the line. Unless the grains are
    ``relaxed``, the given screw part is accepted without a check.
    """
    axes = grains.axes[int(dislocation.indices_of == 'upper')]
    spacing = grains.lower.cell[2, 2]
    step = None if dislocation.step is None else in_angstrom(dislocation.step, spacing)
    key = 'dislocation.' + ('partials' if dislocation.partials else 'burgers' if dislocation.burgers else 'burgers_xyz')
    indices = [dislocation.burgers] if dislocation.burgers else [part.burgers for part in dislocation.partials]
    partials = np.array([direction(axes, part, key) for part in indices]).reshape(-1, 3)
    wanted = partials.sum(axis=0) if len(partials) else dislocation.burgers_xyz
    size = 0.0 if wanted is None else float(np.linalg.norm(wanted))
    if wanted is not None and not 0.05 < size < _LONGEST:
        raise InputError(
            f'The Burgers vector is {size:.3g} Å long. Give a vector between 0.05 and {_LONGEST:.0f} Å long.', key
        )
    if abs(step or 0) > _LONGEST:
        raise InputError(f'The step is {step:.3g} Å high. Give a height below {_LONGEST:.0f} Å.', 'dislocation.step')
    perfect = is_perfect(grains)
    if perfect and step is not None:
        raise InputError(
            'A perfect crystal has no interface that could have a step. Remove this key.', 'dislocation.step'
        )

    height = _height(dislocation) + (step or 0) / 2
    remote = abs(height) > abs(step or 0) / 2 + _NEAR_INTERFACE
    near = np.zeros(3) if wanted is None else np.array(wanted)
    above, below = _translations(grains, near, step, np.zeros((2, 3)))
    plain = len(above)
    if not (perfect or remote) and (glides := glide_translations(grains)) is not None:
        above, below = map(np.vstack, zip((above, below), _translations(grains, near, step, glides), strict=True))
    mirrored = np.arange(len(above)) >= plain
    if not relaxed:
        above[mirrored, 1] = below[mirrored, 1] + near[1]
    vectors, steps = above - below, -(above + below)[:, 2] / 2
    own = ~(below if height >= 0 else above).any(axis=1)  # a vector of the crystal in which the core lies
    allowed = (np.linalg.norm(vectors, axis=1) > 0.05) & (own | (not remote)) & (~mirrored | (np.abs(steps) > 0.05))
    if step is not None and (step or not remote):
        allowed &= np.abs(steps - step) < 0.3 * min(spacing, grains.upper.cell[2, 2])
        if remote or not allowed.any():
            raise InputError(
                f'A step of {step:.3f} Å is not possible here. Give a multiple of the plane spacing, {spacing:.3f} '
                'Å, such as 2d, and a center near the interface.',
                'dislocation.step',
            )
    misses = np.linalg.norm(vectors - (0 if wanted is None else wanted), axis=1) + np.where(allowed, 0, np.inf)
    # Ties go to no mirror, the lowest step, a rising one, the least screw part, a positive one, and the own crystal.
    ties = [~own, -vectors[:, 1], np.abs(vectors[:, 1]), -steps, np.abs(steps), mirrored]
    best = np.lexsort([*np.round(ties, 3), misses.round(2)])[0]
    if wanted is not None and misses[best] > (0.03 if len(partials) else 0.25) * size:
        if dislocation.burgers and not step and (fault := _fault(grains, partials[0], height, remote and not perfect)):
            return Character(np.zeros(3), np.zeros(3), partials, not (remote or perfect), fault)
        where = f'{abs(height):.1f} Å inside the {"upper" if height > 0 else "lower"} crystal' if remote else 'here'
        raise InputError(
            f'The bicrystal does not allow the Burgers vector {_text(wanted)} Å {where}: the dislocation would leave '
            f'a stacking fault behind. The nearest allowed vector is {_text(vectors[best])} Å along x, y and z, with '
            f'a step of {steps[best] + 0:.2f} Å. Give that vector as burgers_xyz. If you meant a dissociated '
            'dislocation, list all its partials. If you meant a disconnection with a large step height, give '
            'dislocation.step. A single partial is accepted only under the key "burgers", and only if its stacking '
            'fault preserves the nearest-neighbor bonds of the crystal.',
            key,
        )
    parts = vectors[best][None] if len(partials) < 2 else partials + (vectors[best] - wanted) / len(partials)
    return Character(above[best], below[best], parts, not (remote or perfect), None, bool(mirrored[best]))


def _fault(grains: Grains, burgers: Array, height: float, remote: bool) -> Fault | None:
    """Return the fault that a partial trails within one crystal, or along the interface, if that fault preserves the
    bonds.
    """
    perfect = is_perfect(grains)
    sides = [(grains.lower, -1), (grains.upper, 1)][:: -1 if height > 0 else 1]
    faults = (
        fault_on(crystal, planes, burgers)
        for crystal, away in sides[: 1 if remote else 2]
        for planes in lattice_planes(crystal)
        if perfect or away * planes.direction[1] > -1e-4
    )
    return next(filter(None, faults), None)


def _height(dislocation: Dislocation) -> float:
    if dislocation.center is not None:
        return dislocation.center[1]
    return float(np.mean([part.center[1] for part in dislocation.partials] or [0.0]))


def glide_translations(grains: Grains) -> Array | None:
    """Return the translations (2, 3) of the upper and lower crystal's glide planes normal to the line, or None."""
    shifts = []
    for crystal in (grains.upper, grains.lower):
        if (shift := shift_between(transformed(crystal, np.diag(MIRROR)), crystal)) is None:
            return None
        choices = shift - _around(shift[None], crystal.cell.array)[0]
        if np.linalg.norm(choices[:, ::2], axis=1).min() < 0.05:  # a plain mirror offers no new step
            return None
        shifts.append(choices[np.linalg.norm(choices, axis=1).round(3).argmin()])
    return np.array(shifts)


def _translations(grains: Grains, near: Array, step: float | None, glides: Array) -> tuple[Array, Array]:
    """Return pairs of translations of the upper and the lower crystal whose difference is close to ``near``.

    Each is a lattice vector plus its crystal's row of ``glides``.
    """
    near = near - glides[0] + glides[1]
    lower, upper = grains.lower.cell.array, grains.upper.cell.array
    height = abs(step or 0) + abs(near[2]) + 3 * max(lower[2, 2], upper[2, 2], 2.0)
    widths = (np.abs(grains.periods).sum(axis=0) + np.abs(near))[:2] / 2
    below = lattice_points(lower, float(np.linalg.norm([*widths, height])) + 0.01) @ lower
    # Moving both by a period changes nothing, so one cell of the interface holds every choice.
    cell = np.abs((below + near / 2)[:, :2] @ np.linalg.inv(grains.periods[:, :2])).max(axis=1) < 0.5 + 1e-6
    below = np.vstack([below[cell & (np.abs(below[:, 2]) <= height)], _around(-near[None], lower)[0], np.zeros(3)])
    above = _around(below + near, upper)
    return above.reshape(-1, 3) + glides[0], np.repeat(below, above.shape[1], axis=0) + glides[1]


def _around(points: Array, cell: Array) -> Array:
    """Return some lattice vectors near each point, the nearest among them, (N, n, 3)."""
    cell = reduced_cell(cell)  # in a skewed cell, rounding lands far from the nearest vector
    return (np.rint(points @ np.linalg.inv(cell))[:, None] + np.mgrid[-2:3, -2:3, -2:3].reshape(3, -1).T) @ cell


def _text(vector: Array | tuple[float, ...]) -> str:
    return '[' + ', '.join(f'{round(value, 3) + 0:.3f}' for value in vector) + ']'
