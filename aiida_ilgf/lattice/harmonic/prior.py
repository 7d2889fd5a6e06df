"""A prior for the force constants of an interface cell, derived from those of its crystals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from scipy.spatial import KDTree

from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, reduced_cell, transformed, with_kinds
from aiida_ilgf.lattice.harmonic import sum_rules
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.identify.templates import mismatch
from aiida_ilgf.lattice.identify.transfer import aligned

_SAME_PAIR = 0.2
"""A pair is identified with a bulk pair if their vectors differ by less than this many bond lengths."""

_STRETCH = 1.15
"""A pair at the interface may be as strong as any bulk pair that is shorter by up to this factor."""

_DECAY = 5
"""However weak the distant bulk pairs are, those at the interface are allowed to decay as slowly as this inverse power
of the distance."""

_SENSITIVITY = 5.0
"""The relative change of a force constant per unit distortion of its environment, measured in bond lengths."""

_UNDISTORTED = 0.2
"""The relative difference from the bulk that is expected without any distortion, for example from a different supercell
and k-points."""


@dataclass(frozen=True, eq=False)
class Prior:
    """Every pair of a supercell within the reach of the forces, in both directions and with each of its images."""

    pairs: Array
    """Atom indices, (P, 2)."""
    vectors: Array
    """From the first atom to the second in Å, (P, 3)."""
    blocks: Array
    """The bulk's force constants in eV/Å², (P, 3, 3), or zero where the bulk has no such pair."""
    spreads: Array
    """The expected deviation of each element of a block from the bulk value, in eV/Å², (P,)."""
    bond: float
    """The shortest distance between atoms of the bulk, in Å."""
    reach: float
    """The distance in Å beyond which forces are left out."""

    def unfolded(self, cell: Atoms, supercell: Atoms, matrix: Array) -> ForceConstants:
        """Return the force constants of a cell from those of its supercell, (N, N, 3, 3), which starts with its atoms.

        A supercell determines only the sum over the periodic images of a pair. Assigning the whole sum to the nearest
        image would put the far pairs of a narrow supercell on the wrong side, and break the invariance under rotation.
        So each image keeps the bulk's value, and they share the difference in proportion to their variances.
        """
        own = self.pairs[:, 0] < len(cell)
        (first, second), blocks, variances = self.pairs[own].T, self.blocks[own], self.spreads[own] ** 2
        differences, totals = matrix[: len(cell)].copy(), np.zeros((len(cell), len(supercell)))
        np.subtract.at(differences, (first, second), blocks)
        np.add.at(totals, (first, second), variances)
        shares = (first != second) * variances / totals[first, second]  # an atom's own images move with it
        second, blocks = second % len(cell), blocks + shares[:, None, None] * differences[first, second]
        shifts = cell.cell.scaled_positions(self.vectors[own] + cell.positions[first] - cell.positions[second])
        keys = np.column_stack([first, second, np.rint(shifts).astype(int)])
        keys, blocks = sum_rules.with_on_site(*sum_rules.symmetric_pairs(keys, blocks))
        return ForceConstants(
            with_kinds(cell), keys[:, :2], keys[:, 2:], blocks, supercell=reduced_cell(supercell.cell.array)
        )


def prior_of(supercell: Atoms, bicrystal: Bicrystal, lower: ForceConstants, upper: ForceConstants) -> Prior:
    """Return the expected force constants of a supercell of the structure in which a bicrystal was found."""
    grains, turn = bicrystal.grains, bicrystal.source_rotation
    bulks = [
        aligned(sum_rules.projected(constants)[0], grain, grains.rotation)
        for constants, grain in ((lower, grains.lower), (upper, grains.upper))
    ]
    bond = min(layers.bond_length(bulk.crystal) for bulk in bulks)
    reach = max(_STRETCH * max(np.linalg.norm(bulk.vectors, axis=1).max() for bulk in bulks), 2 * bond)
    first, second, vectors = neighbor_list('ijD', supercell, reach)
    distortions, sides, sites = _identities(transformed(supercell, turn), bulks)
    blocks, gaps = np.zeros((len(first), 3, 3)), np.zeros(len(first))
    for side, site in set(zip(sides, sites, strict=True)):
        bulk, asked = bulks[side], (sides[first] == side) & (sites[first] == site)
        own = bulk.pairs[:, 0] == site
        gaps[asked], nearest = KDTree(bulk.vectors[own] / bond).query(vectors[asked] @ turn.T / bond)
        blocks[asked] = turn.T @ bulk.blocks[own][nearest] @ turn
    blocks[gaps > _SAME_PAIR] = 0
    distortion = np.maximum(distortions[first], distortions[second]) + gaps
    spreads = _envelope(np.linalg.norm(vectors, axis=1), bulks, bond)
    spreads *= np.minimum(_UNDISTORTED + _SENSITIVITY * distortion, 1)
    return Prior(np.column_stack([first, second]), vectors, blocks, spreads, bond, float(reach))


def _identities(cell: Atoms, bulks: Sequence[ForceConstants]) -> tuple[Array, Array, Array]:
    """Return each atom's mismatch in bond lengths with its best site, and that site's crystal and index."""
    cell.cell[2] *= np.sign(cell.cell[2, 2])
    cell.wrap()
    found = np.array([mismatch(cell, bulk.crystal, cell.cell.array[:2]) for bulk in bulks])
    sides = found[:, 0].argmin(axis=0)
    errors, sites = found[sides, :, np.arange(len(cell))].T
    return errors, sides, sites.astype(int)


def _envelope(lengths: Array, bulks: Sequence[ForceConstants], bond: float) -> Array:
    """Return the size in eV/Å² that the elements of a block may have at each distance."""
    known = np.concatenate([np.linalg.norm(bulk.vectors, axis=1) for bulk in bulks])
    sizes = np.concatenate([np.linalg.norm(bulk.blocks, axis=(1, 2)) / 3 for bulk in bulks]) * (known > bond / 2)
    order = np.argsort(known)
    beyond = np.append(np.maximum.accumulate(sizes[order][::-1])[::-1], 0)
    return np.maximum(
        beyond[np.searchsorted(known[order], lengths / _STRETCH)], sizes.max() * (bond / lengths) ** _DECAY
    )
