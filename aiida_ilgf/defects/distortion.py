"""The unit of length and the smooth cutoff with which distortions are measured, for any kind of defect."""

from __future__ import annotations

import numpy as np

from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array


def packing_distance(bicrystal: Bicrystal) -> float:
    """Return the bond length in Å of a close-packed crystal with the density of the less dense grain."""
    grains = bicrystal.grains
    return float(np.cbrt(np.sqrt(2) * max(grain.get_volume() / len(grain) for grain in (grains.lower, grains.upper))))


def smooth_step(values: Array, start: float, stop: float) -> Array:
    """Return 0 below ``start`` and 1 above ``stop``, joined with a continuous slope."""
    fraction = np.clip((values - start) / (stop - start), 0, 1)
    return fraction**2 * (3 - 2 * fraction)
