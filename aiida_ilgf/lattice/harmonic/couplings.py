"""Force constants of an infinite bicrystal, summed along the line."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants


@dataclass(frozen=True, eq=False)
class Couplings:
    """A list of blocks in eV/Å². Key (i, j, n) couples the site (i, 0) to the site (j, n).

    Couplings that are not summed along the line have keys (i, j, n, m), for the atoms n t1 + m t2 from row j's own.
    """

    keys: Array
    """(P, 3) or (P, 4) integers."""
    blocks: Array
    """(P, 3, 3), with the first site's component first."""

    def select(self, mask: Array) -> Couplings:
        """Return some of the blocks."""
        return Couplings(self.keys[mask], self.blocks[mask])

    def repeated(self, size: int, rows: Array) -> Couplings:
        """Return the couplings of any rows of a crystal, given those of its first layer of ``size`` rows."""
        row, pair = np.nonzero(np.asarray(rows)[:, None] % size == self.keys[:, 0] % size)
        keys = self.keys[pair]
        keys[:, :2] += (np.asarray(rows)[row] - keys[:, 0])[:, None]
        return Couplings(keys, self.blocks[pair])

    def transform(self, phases: Array, rows: range, columns: range) -> Array:
        """Return the sum over n of each block times exp(i n phase), as matrices (K, 3 rows, 3 columns)."""
        i, j, n = (self.keys - [rows.start, columns.start, 0]).T
        inside = (i >= 0) & (i < len(rows)) & (j >= 0) & (j < len(columns))
        cells, which = np.unique(n[inside], return_inverse=True)
        table = np.zeros((len(cells), len(rows), 3, len(columns), 3), self.blocks.dtype)
        table[which, i[inside], :, j[inside], :] = self.blocks[inside]
        matrices = np.exp(1j * np.outer(phases, cells)) @ table.reshape(len(cells), 9 * len(rows) * len(columns))
        return matrices.reshape(len(phases), 3 * len(rows), 3 * len(columns))


@dataclass(frozen=True, eq=False)
class BicrystalForceConstants:
    """The matrix D of the harmonic bicrystal, in which the force that holds displacements u is f = D u."""

    bicrystal: Bicrystal
    lower: Couplings
    """Couplings of the layer ``below`` in the infinite lower crystal, whose row numbers continue beyond −1."""
    upper: Couplings
    """Couplings of the layer ``above`` in the infinite upper crystal, likewise."""
    interface: Couplings
    """All couplings of the rows in ``window``."""
    window: range
    """The rows that have a coupling that differs from the bulk. The window starts and ends on whole layers."""
    region: range
    """The interface zone: the rows whose couplings to each other come from the interface calculation."""
    stiffness: Array
    """A[i, j, k, l] = ∂σ_ij / ∂u_k,l of the lower and upper crystal in eV/Å³, (2, 3, 3, 3, 3)."""
    crystals: tuple[ForceConstants, ...] = ()
    """The force constants of the lower and upper crystal in the frame, not summed along the line. They are needed for
    waves along the line."""
    unsummed: Couplings | None = None
    """``interface`` before the sum along the line, if it was measured in a supercell of several periods."""

    @property
    def is_resolved(self) -> bool:
        """Whether the force constants are known atom by atom along the line, so that no wave needs an estimate."""
        return bool(self.crystals) and (self.bicrystal.is_perfect or self.unsummed is not None)

    @property
    def block_sizes(self) -> tuple[int, int]:
        """For each crystal, the number of rows in the thinnest stack of layers that no coupling jumps over."""
        sizes = []
        for couplings, layer in ((self.lower, self.bicrystal.below), (self.upper, self.bicrystal.above)):
            layers = (couplings.keys[:, 1] - couplings.keys[:, 0].min()) // len(layer)
            sizes.append(max(int(np.abs(layers).max()), 1) * len(layer))
        return sizes[0], sizes[1]

    def couplings(self, rows: ArrayLike | range) -> Couplings:
        """Return all couplings of the given rows."""
        rows = np.asarray(rows)
        parts = [
            self.lower.repeated(len(self.bicrystal.below), rows[rows < self.window.start]),
            self.interface.select(np.isin(self.interface.keys[:, 0], rows)),
            self.upper.repeated(len(self.bicrystal.above), rows[rows >= self.window.stop]),
        ]
        return Couplings(np.vstack([part.keys for part in parts]), np.vstack([part.blocks for part in parts]))

    def vectors(self, couplings: Couplings) -> Array:
        """Return the vector (P, 3) between the two sites of each coupling. For a sum, its y part has no meaning."""
        (i, j), cells = couplings.keys[:, :2].T, couplings.keys[:, 2:]
        positions = self.bicrystal.row_positions
        return positions(j) - positions(i) + cells @ self.bicrystal.periods[: cells.shape[1]]

    def dynamical_matrix(self, kx: Array, rows: range, columns: range) -> Array:
        """Return D(kx) = Σ Φ exp(i kx (x' − x)) between rows, (K, 3 rows, 3 columns). This is the paper's Eq. 4."""
        matrix = self.couplings(rows).transform(np.asarray(kx) * self.bicrystal.periods[0, 0], rows, columns)
        x, other = (np.repeat(self.bicrystal.row_positions(np.asarray(part))[:, 0], 3) for part in (rows, columns))
        return matrix * np.exp(1j * np.multiply.outer(kx, other - x[:, None]))

    def sparse_matrix(self, targets: Array, sources: Array) -> sparse.csr_array:
        """Return D between two lists of sites, (3 N, 3 M)."""
        couplings = self.couplings(np.unique(targets[:, 0]))
        order = np.argsort(couplings.keys[:, 0], kind='stable')
        starts, stops = (np.searchsorted(couplings.keys[order, 0], targets[:, 0], end) for end in ('left', 'right'))
        first = np.repeat(np.arange(len(targets)), stops - starts)
        pair = order[np.arange(len(first)) - np.repeat(np.cumsum(stops - starts) - stops, stops - starts)]
        neighbors = couplings.keys[pair, 1:] + np.outer(targets[first, 1], [0, 1])
        second = site_indices(neighbors, sources)
        found = second >= 0
        pointers = np.searchsorted(first[found], np.arange(len(targets) + 1))
        shape = (3 * len(targets), 3 * len(sources))
        return sparse.bsr_array((couplings.blocks[pair[found]], second[found], pointers), shape=shape).tocsr()


def site_indices(sites: Array, among: Array) -> Array:
    """Return the index of each site in the list ``among``, or −1 where it is missing."""
    codes, known = (part[:, 0].astype(np.int64) * 2**32 + part[:, 1] for part in (sites, among))
    order = np.argsort(known)
    place = order[np.searchsorted(known[order], codes).clip(max=len(known) - 1)]
    return np.where(known[place] == codes, place, -1)
