"""The learned potential in a periodic cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic import sum_rules
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.relaxation.model.fit import SMALL, Knowledge
from aiida_ilgf.relaxation.model.potential import Potential

_DEPTH = 3.2
"""How far in packing distances an atom can change the force on another: two bonds of an angular term, and a margin."""


class CellPotential(Potential):
    """The forces on the N atoms of a cell and on its third vector, which is the last of N + 1 positions.

    The potential sees a stack of cells that has a free surface below, and periodic images around and above it. The
    forces within the stack cancel, so their sum is the pull of the cells above. Its opposite acts on the third vector.
    """

    def __init__(self, atoms: Atoms, count: int, elements: Sequence[int], unit: float) -> None:
        self._size, self._rows, self._plane = len(atoms), count, atoms.cell.array[:2]
        scaled = atoms.get_scaled_positions(wrap=False)
        margins = _DEPTH * unit * np.linalg.norm(atoms.cell.reciprocal(), axis=1)
        limits = np.ceil(np.ptp(scaled, axis=0) + margins).astype(int)
        cells = np.indices(2 * limits + 1).reshape(3, -1).T - limits
        cells = cells[np.argsort(np.abs(cells).sum(axis=1), kind='stable')]
        places = cells[:, None] + scaled
        near = ((places > scaled.min(axis=0) - margins) & (places < scaled.max(axis=0) + margins)).all(axis=2)
        cell, index = np.nonzero(near)
        is_stack = ~cells[cell, :2].any(axis=1) & (cells[cell, 2] <= 0)
        order = np.argsort(~is_stack, kind='stable')
        self._cells, self._index = cells[cell[order]], index[order]
        points = self._points(np.vstack([atoms.positions, atoms.cell[2]]))
        self._period = float(np.ptp(points[:, 1]) + 2 * _DEPTH * unit)  # so long that the line adds no neighbors
        images = Atoms(atoms.numbers[self._index], points, cell=[0, self._period, 0])
        super().__init__(images, int(is_stack.sum()), elements, unit)

    def _points(self, positions: Array) -> Array:
        return positions[self._index] + self._cells @ np.vstack([self._plane, positions[-1]])

    def _folded(self, forces: Array) -> Array:
        return np.concatenate([forces[: self._size], -forces.sum(axis=0, keepdims=True)])[: self._rows]

    def forces(self, positions: Array, period: float, coefficients: Array) -> Array:
        """Return the forces (N + 1, 3). The ``period`` is not used."""
        return self._folded(super().forces(self._points(positions), self._period, coefficients))

    def design(self, positions: Array, period: float) -> Array:
        """Return the forces of each term with a coefficient of one."""
        design = super().design(self._points(positions), self._period)
        return self._folded(design.reshape(-1, 3, design.shape[1])).reshape(-1, design.shape[1])


def knowledge_of(crystals: Sequence[ForceConstants]) -> Knowledge:
    """Return what small displacements of some crystals teach. They count as half a force call."""
    unit = max(float(np.cbrt(np.sqrt(2) * one.crystal.get_volume() / len(one.crystal))) for one in crystals)
    elements = tuple(np.unique(np.concatenate([one.crystal.numbers for one in crystals])).tolist())
    grams = []
    for constants in (sum_rules.projected(raw)[0] for raw in crystals):
        crystal, (first, second) = constants.crystal, constants.pairs.T
        repeats = np.ceil(_DEPTH * unit / crystal.cell.lengths()).astype(int)
        atoms, cells = crystal.repeat(repeats), np.indices(repeats).reshape(3, -1).T
        shifts = SMALL * np.random.default_rng(0).normal(size=(len(cells), len(crystal), 3))
        others = np.ravel_multi_index(tuple((cells[:, None] + constants.shifts).T), repeats, mode='wrap').T
        forces = np.zeros_like(shifts)
        np.add.at(forces.swapaxes(0, 1), first, -np.einsum('pab,cpb->pca', constants.blocks, shifts[others, second]))
        potential = CellPotential(atoms, len(atoms), elements, unit)
        ahead, behind = (
            potential.design(np.vstack([atoms.positions + sign * shifts.reshape(-1, 3), atoms.cell[2]]), 0)
            for sign in (1, -1)
        )
        rows = np.c_[2 * forces.ravel(), np.zeros(forces.size), ahead - behind]
        grams.append(rows.T @ rows / (rows[:, 0] @ rows[:, 0]))
    return Knowledge(elements, unit, np.mean(grams, axis=0) / 2)
