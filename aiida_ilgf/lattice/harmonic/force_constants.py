"""Force constants of a periodic structure, as a list of pairs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import Array, lattice_points, minimum_image, reduced_cell, with_kinds

_NEGLIGIBLE = 1e-8
"""Blocks below this fraction of the largest one are treated as round-off beyond the range of a potential."""

_EDGE = 0.42
"""Pairs longer than this fraction of a supercell's width lie at its edge."""

_SAME_POSITION = 2e-3
"""Distance in Å below which two positions, or two lengths, are the same."""


@dataclass(frozen=True, eq=False)
class ForceConstants:
    """Second derivatives of the energy of a periodic structure, in eV/Å².

    Block ``p`` couples atom ``pairs[p, 0]`` in the home cell to atom ``pairs[p, 1]`` in the cell ``shifts[p]``.
    Both directions of a pair are listed, and so are the on-site blocks.
    """

    crystal: Atoms
    pairs: Array
    """Atom indices, (P, 2)."""
    shifts: Array
    """Integer coordinates of the second atom's cell, (P, 3)."""
    blocks: Array
    """(P, 3, 3), with the first atom's component first."""
    stress: Array = field(default_factory=lambda: np.zeros((3, 3)))
    """Stress of the undisplaced structure in eV/Å³, tension positive, if it is strained on purpose."""
    supercell: Array | None = None
    """Cell vectors of the supercell in which they were measured, by rows, if there was one."""

    @property
    def vectors(self) -> Array:
        """The vector from the first atom of each pair to the second, (P, 3)."""
        first, second = self.crystal.positions[self.pairs.T]
        return second - first + self.shifts @ self.crystal.cell.array

    def tail(self, axis: Array | None = None, width: float | None = None) -> float:
        """Return the largest force constant at the edge of the supercell, relative to the largest bond.

        If a unit vector ``axis`` is given, only the distance along that axis is considered. The supercell's ``width``
        along it defaults to the extent of its shortest vector that has one.
        """
        if self.supercell is None:
            return 0.0
        images = lattice_points(self.supercell, 1.01 * np.linalg.norm(self.supercell, axis=1).max())[1:]
        images, lengths = images @ self.supercell, np.linalg.norm(self.vectors, axis=1)
        sizes = np.abs(self.blocks).max(axis=(1, 2)) * (lengths > _SAME_POSITION)
        if axis is None:
            far = lengths > _EDGE * np.linalg.norm(images[0])
        else:
            width = width or next((abs(image @ axis) for image in images if abs(image @ axis) > 0.1), np.inf)
            far = np.abs(self.vectors @ axis) > _EDGE * width
        return float(sizes[far].max(initial=0) / sizes.max())

    @classmethod
    def from_supercell(cls, crystal: Atoms, supercell: Atoms, matrix: Array, rows: Array) -> ForceConstants:
        """Unfold the force constants of a supercell, whose atoms are matched to the crystal's by position.

        ``matrix`` (R, N, 3, 3) couples the supercell atoms ``rows`` (R,) to all N atoms, and must hold a copy of
        every atom of the crystal. A pair on the Wigner-Seitz boundary is shared among its equally distant images.
        """
        crystal = with_kinds(crystal)
        basis = _basis_indices(crystal, supercell)
        present, first = np.unique(basis[rows], return_index=True)
        if len(present) < len(crystal):
            raise InputError('The force constants leave out some atoms of the crystal. Give the full matrix.')
        if not (np.isfinite(matrix).all() and matrix.any()):
            raise InputError(
                'The force constants are all zero, or not finite. Check the forces from which they were computed.'
            )

        box = reduced_cell(supercell.cell.array)
        images = lattice_points(box, np.linalg.norm(box, axis=1).sum()) @ box
        images = images[np.abs(images @ np.linalg.inv(box)).max(axis=1) < 2.5]
        inverse = np.linalg.inv(crystal.cell.array)
        floor = _NEGLIGIBLE * np.abs(matrix).max()
        pairs, shifts, blocks = [], [], []
        for atom, row in enumerate(first):
            others = np.flatnonzero(np.abs(matrix[row]).max(axis=(1, 2)) > floor)
            vectors = minimum_image(supercell.positions[others] - supercell.positions[rows[row]], box)[:, None] + images
            lengths = np.linalg.norm(vectors, axis=2)
            nearest = lengths < lengths.min(axis=1, keepdims=True) + _SAME_POSITION
            which = np.nonzero(nearest)[0]
            second = basis[others[which]]
            pairs.append(np.column_stack([np.full(len(second), atom), second]))
            shifts.append(np.rint((vectors[nearest] + crystal.positions[atom] - crystal.positions[second]) @ inverse))
            blocks.append(matrix[row, others[which]] / nearest.sum(axis=1)[which, None, None])
        cells = np.concatenate(shifts).astype(int)
        return cls(crystal, np.concatenate(pairs), cells, np.concatenate(blocks), supercell=box)


def _basis_indices(crystal: Atoms, supercell: Atoms) -> Array:
    """Return, for each atom of the supercell, the atom of the crystal of which it is a copy."""
    gaps = minimum_image(supercell.positions[:, None] - crystal.positions, reduced_cell(crystal.cell.array))
    distances = np.linalg.norm(gaps, axis=2)
    basis = distances.argmin(axis=1)
    if distances.min(axis=1).max() > 10 * _SAME_POSITION or (supercell.numbers != crystal.numbers[basis]).any():
        raise InputError('The supercell is not a repetition of the crystal. Check that the two belong together.')
    return basis


def summed_pairs(keys: Array, blocks: Array) -> tuple[Array, Array]:
    """Return the distinct rows of ``keys``, sorted, and the sum of the blocks of each."""
    distinct, index = np.unique(keys, axis=0, return_inverse=True)
    total = np.zeros((len(distinct), 3, 3), np.result_type(blocks, float))
    np.add.at(total, index.ravel(), blocks)
    return distinct, total


def is_polar(crystal: Atoms) -> bool:
    """Tell whether a crystal is a compound with a nonmetal, whose ions may carry long-range dipole forces."""
    nonmetals = {'H', 'C', 'N', 'O', 'F', 'P', 'S', 'Cl', 'As', 'Se', 'Br', 'Sb', 'Te', 'I'}
    elements = set(crystal.get_chemical_symbols())
    return len(elements) > 1 and bool(elements & nonmetals)
