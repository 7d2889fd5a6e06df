"""Force constants from finite displacements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import (
    Array,
    cartesian_rotations,
    conventional_axes,
    kinds,
    nearest_points,
    placed,
    reduced_cell,
    symmetry,
    with_kinds,
)
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.indices import as_length
from aiida_ilgf.lattice.layers import area

if TYPE_CHECKING:
    from ase.calculators.calculator import Calculator
    from phonopy.structure.atoms import PhonopyAtoms

TOLERANCE = 1e-4
"""The tolerance in Å of the symmetry that is used to reduce the number of displacements."""


def bulk_supercell(crystal: Atoms, size: float | str) -> Array:
    """Return the supercell matrix (3, 3), by rows, of the smallest stack of conventional cells that is wide enough.

    :param crystal: Any periodic cell of the crystal. The matrix refers to it.
    :param size: The least length of each side, in Å or as text such as ``'1.2 nm'``.
    """
    own, size = crystal.cell.array, as_length(size, 'size')
    axes = conventional_axes(crystal) @ np.linalg.inv(own)
    if not np.allclose(axes, np.rint(axes), atol=1e-2):  # magnetic order has enlarged the cell
        axes = np.eye(3)
    counts = np.ceil(size / np.linalg.norm(axes @ own, axis=1) - 1e-2)
    return np.rint(counts[:, None] * axes).astype(int)


def interface_supercell(cell: Atoms, size: float | str, line_size: float | str | None = None) -> Array:
    """Return the supercell matrix (3, 3) that makes an interface cell wide enough.

    :param cell: The periodic cell of an interface. Its first two vectors span the plane, and the second is the line.
    :param size: The least width across the line, in Å or as text such as ``'1.2 nm'``.
    :param line_size: The least length along the line, likewise. Without it the supercell is one period long, which
        gives the sums along the line that a straight defect needs.
    """
    period = np.linalg.norm(cell.cell[1])
    periods = int(np.ceil(as_length(line_size, 'line_size') / period - 1e-2)) if line_size else 1
    return np.diag([int(np.ceil(as_length(size, 'size') * period / area(cell.cell.array) - 1e-2)), max(periods, 1), 1])


def to_phonopy_atoms(atoms: Atoms) -> PhonopyAtoms:
    """Convert a structure, with the kinds of one element told apart by a number after the symbol."""
    from phonopy.structure.atoms import PhonopyAtoms

    names, symbols = kinds(atoms), np.array(atoms.get_chemical_symbols())
    labels = []
    for name, symbol in zip(names, symbols, strict=True):
        siblings = sorted(set(names[symbols == symbol]))
        labels.append(str(symbol) if len(siblings) == 1 else f'{symbol}{siblings.index(name) + 1}')
    return PhonopyAtoms(labels, masses=atoms.get_masses(), positions=atoms.positions, cell=atoms.cell.array)


@dataclass(frozen=True, eq=False)
class Displacements:
    """The symmetry-distinct displacements of a supercell, in the directions that phonopy chooses.

    The symmetry is found from the small cell, and the operations that the supercell breaks are removed. ``Phonopy``
    itself would search the supercell, at a cost that grows as the square of its size.

    >>> plan = Displacements(crystal, bulk_supercell(crystal, 12.0))
    >>> constants = plan.force_constants([calculator.get_forces(atoms) for atoms in plan.structures()])
    """

    crystal: Atoms
    supercell: Array
    """Integer matrix whose rows give the supercell's vectors in terms of the crystal's cell vectors."""
    amplitude: float = 0.01
    """Length of each displacement in Å. Text such as ``'1 pm'`` is converted."""

    def __post_init__(self) -> None:
        object.__setattr__(self, 'amplitude', as_length(self.amplitude, 'amplitude'))
        matrix = np.asarray(self.supercell, dtype=float)
        if matrix.shape != (3, 3) or not _is_integer(matrix[None])[0] or abs(np.linalg.det(matrix)) < 0.5:
            raise InputError('The supercell must be a 3 by 3 matrix of integers with independent rows.', 'supercell')
        if not 0 < self.amplitude < 1:
            raise InputError(f'The amplitude is {self.amplitude} Å. Give a small value, such as 0.01.', 'amplitude')

    def undisplaced(self) -> Atoms:
        """Return the supercell, with the crystal's kinds and moments. The crystal's own atoms come first."""
        from ase.build.supercells import lattice_points_in_supercell  # slow to import

        crystal, matrix = with_kinds(self.crystal), np.asarray(self.supercell)
        cells = np.rint(lattice_points_in_supercell(matrix) @ matrix)
        cells = cells[np.argsort(np.abs(cells).sum(axis=1), kind='stable')] @ crystal.cell.array
        atoms = crystal[np.tile(np.arange(len(crystal)), len(cells))]
        atoms.pbc = True
        return placed(atoms, (cells[:, None] + crystal.positions).reshape(-1, 3), matrix @ crystal.cell.array)

    @cached_property
    def _symmetry(self) -> tuple[Array, Array]:
        """The Cartesian rotations (S, 3, 3) that keep the supercell, and where each operation takes each atom."""
        dataset = symmetry(self.crystal, TOLERANCE)
        kept = _is_integer(np.linalg.inv(self.supercell).T @ dataset.rotations @ np.transpose(self.supercell))
        rotations, scaled = dataset.rotations[kept], self.crystal.get_scaled_positions(wrap=False)
        images = nearest_points(scaled @ rotations.swapaxes(1, 2) + dataset.translations[kept, None], scaled)
        return cartesian_rotations(self.crystal, dataset)[kept], images

    @cached_property
    def _moves(self) -> list[tuple[int, Array]]:
        """The atom and the vector of each displacement."""
        from phonopy.harmonic.displacement import get_displacement, is_minus_displacement  # slow to import

        rotations, images = self._symmetry
        moves = []
        for atom in np.unique(images.min(axis=0)):
            site = rotations[images[:, atom] == atom]
            # The diagonals of a long, thin cell lie close to one axis, which would amplify noise in the forces.
            axes = np.eye(3) if _is_integer(site).all() else reduced_cell(self.crystal.cell.array)
            site = np.rint(np.linalg.inv(axes.T) @ site @ axes.T).astype(int)
            for direction in get_displacement(site):
                vector = self.amplitude * (direction @ axes) / np.linalg.norm(direction @ axes)
                moves += [
                    (atom, sign * vector) for sign in ((1, -1) if is_minus_displacement(direction, site) else (1,))
                ]
        return moves

    def structures(self) -> list[Atoms]:
        """Return the displaced supercells."""
        supercell = self.undisplaced()
        structures = [supercell.copy() for _ in self._moves]
        for structure, (atom, vector) in zip(structures, self._moves, strict=True):
            structure.positions[atom] += vector
        return structures

    def force_constants(self, forces: Sequence[Array], stress: Array | None = None) -> ForceConstants:
        """Return the force constants from the forces on the displaced supercells.

        :param forces: (N, 3) in eV/Å for each of `structures`, less those of the undisplaced supercell.
        :param stress: (3, 3) in eV/Å³, of the undisplaced supercell. It matters for a crystal that is strained to fit.
        """
        supercell, count = self.undisplaced(), len(self.crystal)
        if [np.shape(force) for force in forces] != [(len(supercell), 3)] * len(self._moves):
            raise InputError(f'These displacements need {len(self._moves)} sets of forces on {len(supercell)} atoms.')
        inverse = np.linalg.inv(supercell.cell.array)
        # Each displacement with all its images under symmetry enters one least-squares fit for each atom.
        normal, matrix = np.zeros((count, 3, 3)), np.zeros((count, len(supercell), 3, 3))
        for (atom, vector), force in zip(self._moves, forces, strict=True):
            for rotation, image in zip(self._symmetry[0], self._symmetry[1][:, atom], strict=True):
                moved = (supercell.positions - supercell.positions[atom]) @ rotation.T + supercell.positions[image]
                order = nearest_points(moved @ inverse, supercell.positions @ inverse)
                normal[image] += np.outer(rotation @ vector, rotation @ vector)
                matrix[image, order] -= (rotation @ vector)[:, None] * (force @ rotation.T)[:, None]
        matrix = np.linalg.inv(normal)[:, None] @ matrix
        constants = ForceConstants.from_supercell(self.crystal, supercell, matrix, np.arange(count))
        return constants if stress is None else replace(constants, stress=stress)


def _is_integer(matrices: Array) -> Array:
    return np.abs(matrices - np.rint(matrices)).max(axis=(1, 2)) < 1e-4


def measure_force_constants(
    crystal: Atoms, supercell: Array, calculator: Calculator, amplitude: float | str = 0.01
) -> ForceConstants:
    """Return the force constants of a periodic structure, with forces from an ASE calculator.

    :param crystal: A relaxed crystal, or the relaxed cell of an interface.
    :param supercell: Integer matrix (3, 3), from `bulk_supercell` or `interface_supercell`.
    :param calculator: An ASE calculator with forces and stress.
    :param amplitude: The length of each displacement, in Å or as text such as ``'1 pm'``.
    """
    plan = Displacements(crystal, supercell, as_length(amplitude, 'amplitude'))
    residual = calculator.get_forces(plan.undisplaced())
    stress = voigt_6_to_full_3x3_stress(calculator.get_stress(plan.undisplaced()))
    return plan.force_constants([calculator.get_forces(atoms) - residual for atoms in plan.structures()], stress)
