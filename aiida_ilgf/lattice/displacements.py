"""Force constants from finite displacements, with phonopy driven in Å and eV."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms

from aiida_ilgf.lattice.crystal import Array, conventional_axes, kinds, placed, with_kinds
from aiida_ilgf.lattice.force_constants import ForceConstants

if TYPE_CHECKING:
    from ase.calculators.calculator import Calculator
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms


def bulk_supercell(crystal: Atoms, size: float) -> Array:
    """Return the supercell matrix, by rows, of the smallest stack of conventional cells ``size`` Å on each side."""
    own = crystal.cell.array
    axes = conventional_axes(crystal) @ np.linalg.inv(own)
    if not np.allclose(axes, np.rint(axes), atol=1e-2):  # magnetic order has enlarged the cell
        axes = np.eye(3)
    counts = np.ceil(size / np.linalg.norm(axes @ own, axis=1) - 1e-2)
    return np.rint(counts[:, None] * axes).astype(int)


def interface_supercell(cell: Atoms, size: float) -> Array:
    """Return the supercell matrix that makes an interface cell ``size`` Å wide.

    One period along the line is enough, since only sums of force constants along it are ever used.
    """
    return np.diag([int(np.ceil(size / cell.cell[0, 0] - 1e-2)), 1, 1])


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
    """The symmetry-distinct displacements of a supercell.

    >>> plan = Displacements(crystal, bulk_supercell(crystal, 12.0))
    >>> constants = plan.force_constants([calculator.get_forces(atoms) for atoms in plan.structures()])
    """

    crystal: Atoms
    supercell: Array
    """Integer matrix whose rows give the supercell's vectors in the crystal's."""
    amplitude: float = 0.01
    """Length of each displacement in Å."""

    @cached_property
    def _phonopy(self) -> Phonopy:
        from phonopy import Phonopy  # slow to import, and not needed to use stored force constants

        # Phonopy's matrix acts by columns, and it takes its symmetry from the supercell.
        phonopy = Phonopy(
            to_phonopy_atoms(self.crystal), np.asarray(self.supercell).T, 'P', distinguish_symbol_index=True
        )
        phonopy.generate_displacements(distance=self.amplitude)
        return phonopy

    def undisplaced(self) -> Atoms:
        """Return the supercell, with the crystal's kinds and moments."""
        supercell = self._phonopy.supercell
        origins = [supercell.u2u_map[index] for index in supercell.s2u_map]
        atoms = placed(with_kinds(self.crystal)[origins], supercell.positions, supercell.cell)
        atoms.pbc = True
        return atoms

    def structures(self) -> list[Atoms]:
        """Return the displaced supercells."""
        supercell = self.undisplaced()
        structures = []
        for atom, *vector in self._phonopy.displacements:
            structures.append(supercell.copy())
            structures[-1].positions[int(atom)] += vector
        return structures

    def force_constants(self, forces: Sequence[Array]) -> ForceConstants:
        """Return the force constants from the forces (N, 3) on each of the displaced supercells."""
        phonopy = self._phonopy
        phonopy.forces = np.asarray(forces)
        phonopy.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
        return ForceConstants.from_supercell(
            self.crystal, self.undisplaced(), np.asarray(phonopy.force_constants), phonopy.primitive.p2s_map
        )


def measure_force_constants(
    crystal: Atoms, supercell: Array, calculator: Calculator, amplitude: float = 0.01
) -> ForceConstants:
    """Return the force constants of a periodic structure, with forces from an ASE calculator."""
    plan = Displacements(crystal, supercell, amplitude)
    residual = calculator.get_forces(plan.undisplaced())
    return plan.force_constants([calculator.get_forces(atoms) - residual for atoms in plan.structures()])
