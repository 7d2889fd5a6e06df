"""Harmonic forces evaluated on the actual bonds of the dislocated crystal.

G acts through a map of sites that is discontinuous along a cut. Here each atom instead finds its neighbors by position,
as they lie around its site in the copy of the bicrystal on its side of the dislocation, so no cut is needed. This is
valid wherever the strains are small.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import along_line, column_tree, nearest_distance
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants, site_indices
from aiida_ilgf.relaxation.scales import OFF_SITE

_LOST = 1e-3
"""The fraction of an atom's force constants for which no neighbor may be found."""


class HarmonicBonds:
    """The force constants between a cluster's sources and their neighbors, averaged over its periods."""

    def __init__(self, constants: BicrystalForceConstants, cluster: Cluster) -> None:
        self._bicrystal, self._cluster = constants.bicrystal, cluster
        self._period = cluster.atoms.cell[1, 1] / cluster.periods
        labels, heads, self._column = np.unique(cluster.labels, axis=0, return_index=True, return_inverse=True)
        sources = np.flatnonzero(heads < cluster.source_count)
        rows, positions = labels[sources, 1], cluster.atoms.positions[heads]

        couplings = constants.couplings(np.unique(rows))
        keys = sparse.csr_array(couplings.keys[:, 0] == np.unique(rows)[:, None])
        owner, pair = keys[np.unique(rows, return_inverse=True)[1]].nonzero()
        first, limit = sources[owner], OFF_SITE * nearest_distance(self._bicrystal)
        ends = positions.take(first, 0) + self._stretched(constants.vectors(couplings)).take(pair, 0)
        # Most neighbors are on the expected site of the same side's copy, so that only the others are searched for.
        sites, steps = labels @ [[1, 0], [2, 0], [0, 1]], couplings.keys @ [[-2, 0], [2, 0], [0, 1]]
        second = site_indices(sites.take(first, 0) + steps.take(pair, 0), sites).clip(0)
        far = np.linalg.norm(along_line(positions.take(second, 0) - ends, self._period), axis=1) >= limit
        second[far] = column_tree(positions, self._period).query(ends[far], distance_upper_bound=limit)[1]
        found, sizes = second < len(heads), np.abs(couplings.blocks).max(axis=(1, 2))[pair]
        lost, whole = (np.bincount(first, part, len(heads)) for part in (sizes * ~found, sizes))
        self.complete = (lost <= _LOST * whole)[self._column[: cluster.source_count]]
        """Which sources have found their neighbors, (M,). Those in a core or at a fault have not."""

        second, blocks = second[found], couplings.blocks.take(pair[found], 0)
        strains = along_line(positions.take(second, 0) - ends[found], self._period).ravel()
        pointers = np.searchsorted(first[found], np.arange(len(heads) + 1))
        self._start = -(sparse.bsr_array((blocks, np.arange(len(blocks)), pointers)) @ strains).reshape(-1, 3)
        self._matrix = sparse.bsr_array((blocks, second, pointers), shape=(3 * len(heads), 3 * len(heads)))
        self._on_site = (self._matrix @ np.tile(np.eye(3), (len(heads), 1))).reshape(-1, 3, 3)

    def _stretched(self, vectors: Array) -> Array:
        """Return vectors in the period that an applied stress has left."""
        return vectors * [1, self._period / self._bicrystal.periods[1, 1], 1]

    def mean(self, values: Array) -> Array:
        """Return for each of the first atoms the mean of the values (n, 3) over its column."""
        return self._by_column(values)[self._column[: len(values)]]

    def _by_column(self, values: Array) -> Array:
        columns, sums = self._column[: len(values)], np.zeros_like(self._start)
        np.add.at(sums, columns, values)
        return sums / np.bincount(columns, minlength=len(sums)).clip(1)[:, None]

    def change(self, moves: Array) -> Array:
        """Return the change of the forces (M, 3) in eV/Å that the moves (N, 3) cause."""
        moves = self._by_column(moves)
        forces = np.einsum('nij,nj->ni', self._on_site, moves) - (self._matrix @ moves.ravel()).reshape(-1, 3)
        return forces[self._column[: self._cluster.source_count]]

    def forces(self, positions: Array) -> Array:
        """Return the harmonic forces (M, 3) in eV/Å at positions (N, 3)."""
        start = self._start[self._column[: self._cluster.source_count]]
        return start + self.change(positions - self._cluster.atoms.positions)

    @cached_property
    def _perfect(self) -> tuple[Array, Array]:
        """The place of each atom in its own copy of the bicrystal, and all places of that around them."""
        own = self._bicrystal.positions(self._cluster.labels[:, 1:])
        margin = 3 * nearest_distance(self._bicrystal)
        radius = np.linalg.norm(own[:, ::2] - self._cluster.center, axis=1).max() + margin
        around = self._bicrystal.positions(self._bicrystal.sites_within(radius, self._cluster.center))
        return self._stretched(own), self._stretched(around)

    def strains(self, first: Array, vectors: Array) -> Array:
        """Return by how much bonds (P, 3) from the atoms ``first`` (P,) differ from the perfect bicrystal's, in Å."""
        own, around = self._perfect
        ends = own[first] + vectors
        return along_line(ends - around[column_tree(around, self._period).query(ends)[1]], self._period)
