"""Distances between columns of atoms, in structures that repeat along y alone."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.layers import bond_length, neighbor_shells


def column_tree(positions: Array, period: float) -> KDTree:
    """Return a search tree in which y is periodic."""
    wrapped = positions.copy()
    wrapped[:, 1] = wrapped[:, 1] % period % period
    return KDTree(wrapped, boxsize=[0, period, 0])


def along_line(vectors: Array, period: float) -> Array:
    """Return the shortest images of vectors (N, 3) under the period along y."""
    shortest = vectors.astype(float)
    shortest[:, 1] -= period * np.rint(vectors[:, 1] / period)
    return shortest


def nearest_distance(bicrystal: Bicrystal) -> float:
    """Return the shortest bond of the two crystals, in Å."""
    return min(bond_length(bicrystal.grains.lower), bond_length(bicrystal.grains.upper))


def is_tetrahedral(bicrystal: Bicrystal) -> bool:
    """Tell whether each atom of both crystals has four nearest neighbors, at about the angles of diamond."""
    grains = bicrystal.grains
    shells = (shell for grain in (grains.lower, grains.upper) for shell, _ in neighbor_shells(grain, 4))
    units = (shell / np.linalg.norm(shell, axis=1, keepdims=True) for shell in shells)
    return all(len(unit) == 4 and np.abs(unit @ unit.T + 1 / 3)[np.triu_indices(4, 1)].max() < 0.15 for unit in units)
