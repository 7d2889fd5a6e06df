"""Compare unrelaxed interfaces by geometry alone: how much their atoms overlap, and whether two are equivalent."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array, kinds


class Crowding:
    """Compares the atoms of slabs that repeat by the grains' periods with those of the bulk."""

    def __init__(self, grains: Grains) -> None:
        crystals = grains.lower, grains.upper
        self._periods = grains.periods
        self._elements = np.unique([*grains.lower.numbers, *grains.upper.numbers])
        self._kinds = np.unique([*kinds(grains.lower), *kinds(grains.upper)])
        shortest = np.full((len(self._elements),) * 2, np.inf)
        for crystal in crystals:
            types = np.searchsorted(self._elements, crystal.numbers)
            for own, (vectors, others) in zip(types, layers.neighbor_shells(crystal), strict=True):
                np.minimum.at(shortest[own], types[others], np.linalg.norm(vectors, axis=1))
        bonds = shortest.min(axis=1)
        shortest = np.minimum(shortest, shortest.T)
        self._shortest = np.where(np.isfinite(shortest), shortest, (bonds[:, None] + bonds) / 2)
        self.reach = 1.1 * self._shortest.max()
        """No pair farther apart than this is crowded."""
        self.sight = 2 * self.reach
        """The range of a fingerprint, which must tell cubic from hexagonal stacking."""
        depths = [self.sight + 2 * crystal.cell[2, 2] for crystal in crystals]
        slabs = [layers.sites_between(c, self._periods, -d, d) for c, d in zip(crystals, depths, strict=True)]
        self._bulk = np.unique(np.vstack([self._densities(slab) for slab in slabs]).round(8), axis=0)

    def ratios(self, slab: Atoms) -> Array:
        """Return the sorted lengths of short pairs, divided by the shortest bulk distance between the same elements."""
        first, second, distances = self._pairs(slab, self.reach)
        types = np.searchsorted(self._elements, slab.numbers)
        ratios = np.sort(distances / self._shortest[types[first], types[second]])
        return np.append(ratios[len(slab) :], np.inf)  # without each atom's distance to itself

    def fingerprint(self, slab: Atoms) -> Array:
        """Return a table that is the same for slabs whose interfaces are related by symmetry.

        The table has a row for each atom whose environment differs from the bulk. The row holds the difference of its
        neighbor density from the bulk values, and a second density that also distinguishes kinds.
        """
        densities = self._densities(slab)
        gaps = abs(densities[:, None] - self._bulk)
        rows = np.column_stack([gaps[..., 0].min(axis=1), densities[:, 1]])[gaps.max(axis=2).min(axis=1) > 1e-5]
        return np.sort(rows, axis=0)

    def _densities(self, slab: Atoms) -> Array:
        """Return two smooth counts of neighbors, for each atom that is too far from the slab's faces to be affected by
        them.
        """
        first, second, distances = self._pairs(slab, self.sight)
        weights = (1 - distances / self.sight) ** 2
        labels = np.sqrt(np.searchsorted(self._kinds, kinds(slab)) + 2)
        densities = np.column_stack(
            [np.bincount(first, weights), np.bincount(first, weights * labels[second]) * labels]
        )
        heights = slab.positions[:, 2]
        return densities[(heights >= heights.min() + self.sight) & (heights <= heights.max() - self.sight)]

    def _pairs(self, slab: Atoms, reach: float) -> tuple[Array, Array, Array]:
        images, origins = layers.in_plane_images(slab.positions, self._periods, reach)
        tree = KDTree(layers.wrapped(slab.positions, self._periods))
        pairs = tree.sparse_distance_matrix(KDTree(images), reach, output_type='ndarray')
        return pairs['i'], origins[pairs['j']], pairs['v']


def overlap(ratios: Array) -> float:
    """Return a measure of the atomic overlap in a structure, which is zero if no pair is shorter than in the bulk."""
    return float(np.linalg.norm(np.maximum(1 - ratios, 0)))
