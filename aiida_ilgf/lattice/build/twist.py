"""The angles at which a twist boundary is periodic."""

from __future__ import annotations

import warnings

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.crystal import Array, cartesian_rotations, lattice_points, symmetry
from aiida_ilgf.lattice.layers import FLAT, area, short_pair

MAX_SIGMA = 100
"""Largest area of a twist boundary's cell, in cells of its lattice plane."""

ANGLE_TOLERANCE = 0.5
"""Degrees by which a twist angle may miss a coincidence."""

_ROUNDING = 0.05
"""A difference of up to this many degrees is attributed to rounding of the input, and gives no warning."""


def twist_rotation(crystal: Atoms, angle: float) -> Array:
    """Return the rotation about z to the coincidence nearest to ``angle`` in degrees, for a layered crystal.

    If the two senses of rotation give mirror images of one boundary, the one with the shorter period along the line is
    used.
    """
    angles, sigmas = coincidences(crystal.cell.array[:2])
    misses = abs((angles - angle + 180) % 360 - 180)
    # The angle itself is moved, so that it stays in the range in which it was given.
    near = [(angle + (angles[i] - angle + 180) % 360 - 180, sigmas[i]) for i in np.argsort(misses)[:4]]
    texts = [f'{value:z.2f}° (Σ{sigma})' for value, sigma in near]
    if misses.min() > ANGLE_TOLERANCE:
        raise InputError(
            f'No coincidence angle up to Σ{MAX_SIGMA} lies within {ANGLE_TOLERANCE}° of {angle:g}°. Give one of the '
            f'nearest, {", ".join(texts)}. To build a larger or strained cell instead, give the boundary plane under '
            'the key "tilt", which accepts any grain boundary, and set the twist with upper_line.',
            'angle',
        )
    if misses.min() > _ROUNDING:
        warnings.warn(
            f'A twist of {angle:g}° gives no periodic boundary, so the angle is replaced by {texts[0]}.', IlgfWarning, 4
        )
    senses = [_about_z(sign * near[0][0]) for sign in ((1, -1) if _has_upright_mirror(crystal) else (1,))]
    return min(senses, key=lambda turn: _multiple(crystal.cell.scaled_positions(crystal.cell[1] @ turn)))


def coincidences(plane: Array) -> tuple[Array, Array]:
    """Return the angles in degrees at which a lattice in z = 0, of rows (2, 3), coincides with its rotated copy, and
    the Σ of each.
    """
    plane = short_pair(plane)
    # A lattice of area A has a vector no longer than this, and each coincidence rotates such a vector onto another of
    # the same length.
    radius = np.sqrt(2 / np.sqrt(3) * MAX_SIGMA * area(plane)) + FLAT
    cell = np.vstack([plane, [0, 0, 2 * radius]])
    points = lattice_points(cell, radius)[1:] @ cell @ [1, 1j, 0]
    first, second = np.nonzero(abs(abs(points)[:, None] - abs(points)) < FLAT)
    angles = np.angle(points[second] / points[first], deg=True)
    angles = angles[np.unique(angles.round(5) % 360, return_index=True)[1]]
    sigmas = np.array([_multiple(plane @ _about_z(angle) @ np.linalg.inv(cell)) for angle in angles])
    return angles[sigmas <= MAX_SIGMA], sigmas[sigmas <= MAX_SIGMA]


def _multiple(fractions: Array) -> int:
    """Return the smallest factor that makes all numbers integers, or `MAX_SIGMA` + 1 if there is none up to
    `MAX_SIGMA`.
    """
    products = np.outer(np.arange(1, MAX_SIGMA + 1), fractions)
    return int(np.append(abs(products - np.rint(products)).max(axis=1) < 1e-6, True).argmax()) + 1


def _about_z(degrees: float) -> Array:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def _has_upright_mirror(crystal: Atoms) -> bool:
    rotations = cartesian_rotations(crystal, symmetry(crystal))
    return bool(((np.linalg.det(rotations) < 0) & (rotations[:, 2, 2] > 1 - 1e-6)).any())
