"""Miller and Miller-Bravais indices as Cartesian vectors, and arguments that are typed as in a study file."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase.geometry import cell_to_cellpar

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import under_key
from aiida_ilgf.inputs.notation import ROUNDED_SUM, parse_indices, parse_length
from aiida_ilgf.lattice.crystal import Array

HEXAGONAL_TOLERANCE = 0.2
"""Relative departure from hexagonal axes that four indices still allow, since a crystal may be strained to fit."""


def as_line(line: str | Sequence[float]) -> Sequence[float]:
    """Return the indices of a line that is given as numbers, or as text such as ``[1 -2 1 0]``."""
    if isinstance(line, Sequence | np.ndarray) and len(line) != 1 and not any(isinstance(part, str) for part in line):
        return tuple(line)  # type: ignore[arg-type]
    with under_key('line'):
        return parse_indices(line, 'direction')


def as_length(length: float | str, key: str) -> float:
    """Return a length in Å that is given as a number, or as text such as ``1.2 nm``. ``key`` goes into errors."""
    with under_key(key):
        return float(parse_length(length)) if isinstance(length, str) else length


def direction(axes: Array, indices: Sequence[float], key: str | None = None) -> Array:
    """Return the vector [uvw] or [uvtw]. ``axes`` are the rows of the conventional cell; ``key`` goes into errors."""
    numbers = _checked(axes, indices, key)
    if len(numbers) == 4:
        numbers = np.array([numbers[0] - numbers[2], numbers[1] - numbers[2], numbers[3]])
    return numbers @ np.asarray(axes)


def plane_normal(axes: Array, indices: Sequence[float], key: str | None = None) -> Array:
    """Return the unit normal of the plane (hkl) or (hkil)."""
    normal = np.linalg.solve(np.asarray(axes), _checked(axes, indices, key)[[0, 1, -1]])
    if not normal.any():
        raise InputError('The indices of a plane cannot all be zero. Give a plane such as (1 1 1).', key)
    return normal / np.linalg.norm(normal)


def is_hexagonal(axes: Array) -> bool:
    """Return whether axes take four indices."""
    a, b, _, *angles = cell_to_cellpar(np.asarray(axes))
    return np.allclose([b / a, *np.radians(angles)], [1, *np.radians([90, 90, 120])], rtol=0, atol=HEXAGONAL_TOLERANCE)


def spelled(indices: Sequence[float], brackets: str = '[]') -> str:
    """Return indices as they are written in messages."""
    return brackets[0] + ' '.join(f'{index + 0.0:g}' for index in indices) + brackets[1]


def vector_name(axes: Array, vector: Array) -> str:
    """Return a vector as a study gives it, such as 1/6 [1 1 -2], or with decimals if it is no simple fraction."""
    indices = np.linalg.solve(axes.T, vector)
    if is_hexagonal(axes):
        u, v, w = indices
        indices = np.array([2 * u - v, 2 * v - u, -u - v, 3 * w]) / 3
    for denominator in range(1, 25):
        if abs(indices - (whole := (indices * denominator).round()) / denominator).max() < 5e-4:  # the decimals shown
            return f'1/{denominator} {spelled(whole.tolist())}'.removeprefix('1/1 ')
    return spelled(indices.round(3).tolist())


def _checked(axes: Array, indices: Sequence[float], key: str | None) -> Array:
    numbers = np.asarray(indices, dtype=float)
    if numbers.shape not in ((3,), (4,)):
        raise InputError(f'The number of indices is {numbers.size}. Give three, or four for a hexagonal crystal.', key)
    if len(numbers) == 4:
        if not is_hexagonal(axes):
            raise InputError(f'{spelled(indices)} has four indices, but the crystal is not hexagonal. Give three.', key)
        if abs(numbers[:3].sum()) > ROUNDED_SUM:
            raise InputError(f'The first three of the indices {spelled(indices)} must add up to zero.', key)
    return numbers
