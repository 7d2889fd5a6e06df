"""Scale an inexpensive potential so that it can substitute for the engine."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from numpy.polynomial import Polynomial

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import transformed

_SCALES = np.linspace(0.9, 1.1, 21)


def scaled(atoms: Atoms, scale: float) -> Atoms:
    """Return the structure with all lengths multiplied by ``scale``."""
    return transformed(atoms, scale * np.eye(3))


def scaling_structures(bicrystal: Bicrystal) -> list[Atoms]:
    """Return both crystals at each of a series of sizes."""
    return [scaled(grain, scale) for scale in _SCALES for grain in (bicrystal.grains.lower, bicrystal.grains.upper)]


def best_scale(bicrystal: Bicrystal, energies: Sequence[float]) -> float | None:
    """Return the size at which the surrogate's two crystals are free of pressure on average, or None."""
    volumes = [grain.get_volume() for grain in (bicrystal.grains.lower, bicrystal.grains.upper)]
    densities = (np.reshape(energies, (-1, 2)) / volumes).sum(axis=1)
    lowest = int(densities.argmin())
    if not (np.isfinite(densities).all() and 0 < lowest < len(_SCALES) - 1):
        give_up("The surrogate's lattice constant is not within 10% of the engine's")
        return None
    around = slice(lowest - 1, lowest + 2)
    return float(Polynomial.fit(_SCALES[around], densities[around], 2).deriv().roots()[0])


def give_up(reason: str) -> None:
    """Warn that the relaxation continues without the surrogate."""
    warnings.warn(
        f'The surrogate is not used. {reason}, so the relaxation continues with the engine alone.',
        IlgfWarning,
        stacklevel=2,
    )
