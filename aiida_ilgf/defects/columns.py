"""Distances between columns of atoms, in structures that repeat along y alone."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.layers import bond_length


def column_tree(positions: Array, period: float) -> KDTree:
    """Return a search tree in which y is periodic."""
    wrapped = positions.copy()
    wrapped[:, 1] = wrapped[:, 1] % period % period
    return KDTree(wrapped, boxsize=[0, period, 0])


def along_line(vectors: Array, period: float) -> Array:
    """Return the shortest images of vectors (N, 3) under the period along y."""
    return vectors - np.outer(np.rint(vectors[:, 1] / period), [0, period, 0])


def nearest_distance(bicrystal: Bicrystal) -> float:
    """Return the shortest bond of the two crystals, in Å."""
    return min(bond_length(bicrystal.grains.lower), bond_length(bicrystal.grains.upper))
