"""Compare a relaxed stacking fault with the one that was asked for. Its upper crystal is free to slide."""

from __future__ import annotations

import warnings

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array, minimum_image, reduced_cell
from aiida_ilgf.lattice.identify.templates import GRAIN_MISMATCH, mismatch
from aiida_ilgf.lattice.indices import vector_name

_SLIDE = 0.1
"""A slide in Å that counts as a change of the fault. A loosely converged relaxation may retain this much of the initial
random displacements."""


def check_not_vanished(cell: Atoms, grains: Grains) -> None:
    """Refuse the upright, relaxed cell of a fault if all of it is the perfect crystal."""
    if (shift := _shift(grains)) is not None and mismatch(cell, grains.lower, grains.periods)[0].max() < GRAIN_MISMATCH:
        raise InputError(
            f'The shift {vector_name(grains.axes[0], shift)} relaxed to a lattice vector, which leaves the perfect '
            'crystal. With this engine it is not a stable fault. Give a shift at a minimum of the gamma surface.',
            'interface.shift',
        )


def warn_if_slid(given: Grains, relaxed: Grains) -> None:
    """Warn if a fault has slid along its plane to another shift. Every fault may open along the normal."""
    if (shift := _shift(given)) is None:
        return
    change = relaxed.upper.positions[0] - relaxed.lower.positions[0] - shift
    slide = minimum_image(change, reduced_cell(given.lower.cell.array)) * [1, 1, 0]
    if (distance := np.linalg.norm(slide)) > _SLIDE:
        first, second = (vector_name(given.axes[0], one) for one in (shift, shift + slide))
        warnings.warn(
            f'The fault slid by {distance:.2f} Å during relaxation, from the shift {first} to '
            f'{second}. The interface energy and all later results are those of the second '
            'shift, because the first is not a stable fault with this engine.',
            IlgfWarning,
            stacklevel=3,
        )


def _shift(grains: Grains) -> Array | None:
    """Return the translation that takes the lower crystal to the upper one, or None if they are not related by a
    translation.
    """
    shift = layers.shift_between(grains.lower, grains.upper)
    if shift is None or not np.allclose(*grains.axes):
        return None
    steps = grains.lower.cell.scaled_positions(shift)
    return None if np.allclose(steps, steps.round()) else shift
