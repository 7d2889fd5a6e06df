"""Inexpensive cells that test the settings on the properties on which a core depends, and the quantities that they
give.
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.stress import voigt_6_to_full_3x3_stress

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER, candidate_cells, reference_cells
from aiida_ilgf.lattice.crystal import Array, cartesian_rotations, placed, primitive, symmetry, transformed, with_kinds
from aiida_ilgf.lattice.harmonic.elasticity import STRAIN
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.procedure import Result

THICKNESS = 7.0
"""Thickness in Å of each grain of the interface, and of the sheared crystal."""
SLIP = 0.7
"""The slip in Å along the line across one plane of the sheared cell: near the largest restoring force of a metal."""
_SMALL_ENERGY = 20.0
"""Interface energies below this value, in mJ/m², are converged to the same absolute accuracy as this value."""
_STRAINS = voigt_6_to_full_3x3_stress(np.eye(6))
_STRAINS /= np.linalg.norm(_STRAINS, axis=(1, 2), keepdims=True)
"""(6, 3, 3): Mandel's orthonormal basis of the symmetric tensors."""


def sheared_cell(grains: Grains) -> Atoms:
    """Return a thin cell of the lower crystal in the frame, slipped along the line across one plane."""
    cell = reference_cells(grains, THICKNESS)[0]
    heights = np.sort(cell.positions[:, 2] % cell.cell[2, 2])
    gaps = np.diff(heights, append=heights[0] + cell.cell[2, 2])
    # The slip goes in the widest gap, where atoms do not run into each other.
    cell.translate([0, 0, -heights[gaps.round(3).argmax()] - gaps.max() / 2])
    cell.wrap()
    return placed(cell, cell.positions, cell.cell.array + np.outer([0, 0, 1], [0, SLIP, 0]))


def with_solute(sheared: Atoms, symbol: str) -> Atoms:
    """Return a `sheared_cell` in which an element takes the place of an atom beside the slipped plane."""
    cell, index = with_kinds(sheared), int(sheared.positions[:, 2].argmin())
    cell.symbols[index] = cell.arrays['kind'][index] = symbol
    if 'initial_magmoms' in cell.arrays:
        cell.arrays['initial_magmoms'][index] = 0
    return cell


def interface_cells(grains: Grains, interface: Interface) -> list[Atoms]:
    """Return a thin, unrelaxed cell with two interfaces, and then a similar cell of each different crystal."""
    thin = interface.model_copy(update={'thickness': THICKNESS, 'shake': 0.0, 'candidates': 1})
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)  # only the energy's changes count here
        cell = candidate_cells(grains, thin)[0]
    lower, upper = reference_cells(grains, cell.cell[2, 2])
    alike = len({atoms.get_chemical_formula(empirical=True) for atoms in (lower, upper)}) == 1
    return [cell, lower] if alike else [cell, lower, upper]


@dataclass(frozen=True)
class Tolerances:
    """The allowed differences between a less expensive setting and a more accurate one."""

    relative: float
    """For every elastic modulus, the interface energy, and the forces."""
    strain: float
    """For the lattice parameter, which a small basis shrinks."""


class Probe(ABC):
    """Some cells, and a quantity that follows from their results."""

    name: str
    structures: Sequence[Atoms]

    @abstractmethod
    def value(self, results: Sequence[Result]) -> Any:
        """Return the quantity."""

    @abstractmethod
    def error(self, value: Any, better: Any, tolerances: Tolerances) -> float:
        """Return the difference between two values, in units of its tolerance."""

    @abstractmethod
    def shown(self, value: Any) -> dict[str, float]:
        """Return a few numbers that summarize a value, by their names with units."""


class Elasticity(Probe):
    """A crystal's clamped-ion stiffness, and the strain that would relieve its pressure."""

    def __init__(self, crystal: Atoms, name: str) -> None:
        self.name, cell = name, primitive(crystal)
        self._rotations = cartesian_rotations(cell, symmetry(cell))
        ranks = [np.linalg.matrix_rank(self._images(_STRAINS[:count]), tol=1e-3) for count in range(1, 7)]
        self._strains = _STRAINS[np.diff(ranks, prepend=0) > 0]  # symmetry gives all the others
        deformations = [np.eye(3) + sign * STRAIN * unit for unit in self._strains for sign in (1, -1)]
        self.structures = [transformed(cell, deformation) for deformation in deformations]

    def _images(self, tensors: Array) -> Array:
        """Return the Mandel vectors (M, 6) of tensors under each of the crystal's rotations."""
        turned = np.einsum('rik,nkl,rjl->nrij', self._rotations, tensors, self._rotations)
        return turned.reshape(-1, 9) @ _STRAINS.reshape(6, 9).T

    def value(self, results: Sequence[Result]) -> tuple[Array, float]:
        """Return Mandel's matrix (6, 6) in GPa, and the linear strain."""
        stresses = np.array([result.stress for result in results]) / units.GPa
        slopes = (stresses[::2] - stresses[1::2]) / (2 * STRAIN)
        matrix = np.linalg.lstsq(self._images(self._strains), self._images(slopes))[0]
        return (matrix + matrix.T) / 2, -np.trace(stresses.mean(axis=0)) / matrix[:3, :3].sum()

    def error(self, value: tuple[Array, float], better: tuple[Array, float], tolerances: Tolerances) -> float:
        """Compare the modulus of every strain, so that the large bulk modulus cannot hide the error of a shear
        modulus.
        """
        changes = np.linalg.eigvals(np.linalg.pinv(better[0]) @ value[0]) - 1
        return max(abs(changes).max() / tolerances.relative, abs(value[1] - better[1]) / tolerances.strain)

    def shown(self, value: tuple[Array, float]) -> dict[str, float]:
        """Return three constants in the crystal's Cartesian axes, and the strain."""
        matrix, strain = value
        constants = {'C11': matrix[0, 0], 'C12': matrix[0, 1], 'C44': matrix[3, 3] / 2}
        return {**{f'{name} (GPa)': constant for name, constant in constants.items()}, 'strain (%)': 100 * strain}


class InterfaceEnergy(Probe):
    """The energy in mJ/m² of each of the two interfaces of `interface_cells`."""

    name = 'interface energy'

    def __init__(self, cells: Sequence[Atoms]) -> None:
        self.structures = cells

    def value(self, results: Sequence[Result]) -> float:
        """Return the energy, without relaxation."""
        counts = np.array([np.bincount(atoms.numbers, minlength=119) for atoms in self.structures])
        amounts = np.linalg.lstsq(counts[1:].T, counts[0])[0]
        excess = results[0].energy - amounts @ [result.energy for result in results[1:]]
        return excess / (2 * layers.area(self.structures[0].cell.array) * MILLIJOULE_PER_SQUARE_METER)

    def error(self, value: float, better: float, tolerances: Tolerances) -> float:
        """Return the relative change."""
        return abs(value - better) / (tolerances.relative * max(abs(better), _SMALL_ENERGY))

    def shown(self, value: float) -> dict[str, float]:
        """Return the energy."""
        return {'energy (mJ/m²)': value}


class ShearForces(Probe):
    """The forces (N, 3) in eV/Å in the sheared cell."""

    def __init__(self, cell: Atoms, name: str = 'forces in the sheared cell') -> None:
        self.name, self.structures = name, [cell]

    def value(self, results: Sequence[Result]) -> Array:
        """Return the forces."""
        return results[0].forces

    def error(self, value: Array, better: Array, tolerances: Tolerances) -> float:
        """Return the largest change, relative to the largest component."""
        return abs(value - better).max() / (tolerances.relative * abs(better).max())

    def shown(self, value: Array) -> dict[str, float]:
        """Return the largest component along each axis."""
        return {f'{axis} (eV/Å)': force for axis, force in zip('xyz', abs(value).max(axis=0), strict=True)}
