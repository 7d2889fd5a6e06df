"""The energy of a dislocation against its character, and the line tension that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import Array

_WIDEST_GAP = 45.0
"""In degrees. Wider gaps between the characters cannot resolve cos 4θ, the first term that anisotropy adds."""


@dataclass(frozen=True, eq=False)
class CharacterFit:
    """A Fourier series in the angle θ from the line to the Burgers vector, with the period 180°."""

    coefficients: Array
    """Those of 1, cos 2θ, sin 2θ, cos 4θ and so on, in eV/Å."""

    @classmethod
    def of(cls, characters: ArrayLike, energies: ArrayLike) -> CharacterFit:
        """Fit as many whole harmonics as there are distinct characters for. These are in degrees."""
        angles = np.unique(np.asarray(characters).round(2) % 180)
        if np.diff(angles, append=angles[0] + 180).max() > _WIDEST_GAP + 0.01:
            raise InputError(
                f'The character angles have a gap of more than {_WIDEST_GAP:.0f}°. Add line directions so that the '
                'angles cover 0 to 180°.',
                'line',
            )
        terms = _terms(characters, (len(angles) - 1) // 2 * 2 + 1)[0]
        return cls(np.linalg.lstsq(terms, np.asarray(energies, dtype=float))[0])

    def energy(self, characters: ArrayLike) -> Array:
        """Return E(θ) in eV/Å."""
        return _terms(characters, len(self.coefficients))[0] @ self.coefficients

    def tension(self, characters: ArrayLike) -> Array:
        """Return de Wit and Koehler's line tension E + d²E/dθ² in eV/Å."""
        terms, orders = _terms(characters, len(self.coefficients))
        return terms @ ((1 - orders**2) * self.coefficients)


def _terms(characters: ArrayLike, count: int) -> tuple[Array, Array]:
    """Return the first terms of the series at some angles, and the multiple of θ in each."""
    orders = (np.arange(count) + 1) // 2 * 2
    phases = np.outer(np.radians(characters), orders)
    return np.where((np.arange(count) % 2 == 0) & (orders > 0), np.sin(phases), np.cos(phases)), orders
