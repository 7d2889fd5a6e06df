"""Relax crystals and interfaces with an ASE calculator, for work without AiiDA."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from scipy.optimize import minimize

from aiida_ilgf.errors import ConvergenceError, InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.build.cells import candidate_cells, cleaned, interface_energy
from aiida_ilgf.lattice.build.grains import is_perfect, is_strained, with_relaxed
from aiida_ilgf.lattice.crystal import Array, placed, restored, with_kinds
from aiida_ilgf.lattice.identify.locate import find_bicrystal, perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface, InterfaceLike

MAX_FORCE = 1e-5
"""The default force tolerance of a relaxation, in eV/Å."""

SAME_ENERGY = 0.01
"""Candidates within this many mJ/m² of each other count as equal, and the earlier one is chosen."""

MAX_STEPS = 5000
FIRST_STEP = 0.2
"""Length in Å of the optimizer's first step, before it has measured a curvature."""

HARMONIC_FORCE = 1e-2
"""Below this force in eV/Å the energy is taken to be quadratic."""

ALL_STRAINS = np.ones((3, 3), dtype=bool)
NORMAL_STRAINS = np.array([[False, False, True]] * 3)
"""The components of the deformation gradient that leave the plane z = 0 alone."""


@dataclass(frozen=True, eq=False)
class RelaxedInterface:
    """The lowest-energy structure found for an interface."""

    bicrystal: Bicrystal
    cell: Atoms
    """The relaxed periodic cell. For a perfect crystal it is the primitive cell in the frame."""
    energy: float
    """Interface energy in mJ/m²."""


def relax_crystal(crystal: Atoms, calculator: BaseCalculator, *, max_force: float = MAX_FORCE / 10) -> Atoms:
    """Return a crystal at zero stress, with the orientation, kinds and symmetry that it started with.

    :param crystal: Any periodic cell of the crystal, in Å.
    :param calculator: An ASE calculator with forces and stress.
    :param max_force: The force tolerance in eV/Å. The stress is scaled to a force of similar stiffness.
    """
    return restored(minimized(crystal, calculator, ALL_STRAINS, max_force), crystal)


def relax_interface(
    grains: Grains, interface: InterfaceLike, calculator: BaseCalculator, *, max_force: float = MAX_FORCE
) -> RelaxedInterface:
    """Relax any strained grain along the normal, then every candidate cell, and keep the interface of lowest energy.

    :param grains: From `orient`, for relaxed crystals.
    :param interface: The `Interface` that the grains were made from, or its keys as in a study file.
    :param calculator: An ASE calculator with forces and stress.
    :param max_force: The force tolerance, in eV/Å.
    """
    interface = Interface.model_validate(interface)
    if is_perfect(grains):
        return RelaxedInterface(perfect_bicrystal(grains), grains.lower.copy(), 0.0)
    lower, upper = (
        minimized(crystal, calculator, NORMAL_STRAINS, max_force / 10) if strained else crystal
        for crystal, strained in zip((grains.lower, grains.upper), is_strained(grains), strict=True)
    )
    grains = with_relaxed(grains, lower, upper)
    bulk = [_free_energy(crystal, calculator) for crystal in (grains.lower, grains.upper)]
    # Forces of 1e-3 eV/Å can hide a slow slide off a saddle, so every candidate is relaxed in full.
    cells = [minimized(cell, calculator, NORMAL_STRAINS, max_force) for cell in candidate_cells(grains, interface)]
    return lowest_interface(cells, [_free_energy(cell, calculator) for cell in cells], grains, bulk)


def lowest_interface(
    cells: Sequence[Atoms],
    totals: Iterable[float],
    grains: Grains,
    bulk_energies: Sequence[float],
    residual: float = 0.0,
) -> RelaxedInterface:
    """Return the lowest interface among relaxed cells, given their energies and those of the two grains in eV.

    ``residual`` is the largest force in eV/Å that the relaxations have left.
    """
    pairs = zip(cells, totals, strict=True)
    energies = np.array([interface_energy(cell, total, grains, bulk_energies) for cell, total in pairs])
    *better, last = np.argsort(np.maximum(energies, energies.min() + SAME_ENERGY), kind='stable')
    for index in better:
        try:
            return _located(cleaned(cells[index], residual), grains, energies[index])
        except InputError:  # its two interfaces have met and vanished
            continue
    return _located(cleaned(cells[last], residual), grains, energies[last])


def _located(cell: Atoms, grains: Grains, energy: float) -> RelaxedInterface:
    return RelaxedInterface(find_bicrystal(cell, grains), cell, float(energy))


def _free_energy(atoms: Atoms, calculator: BaseCalculator) -> float:
    """Return the energy whose gradient gives the forces. With smearing, ASE's default energy is extrapolated to zero
    width instead.
    """
    energy = calculator.get_potential_energy(atoms)
    return calculator.results.get('free_energy', energy)


def minimized(start: Atoms, calculator: BaseCalculator, free: Array, max_force: float) -> Atoms:
    """Minimize the energy over positions and the ``free`` components of the cell's deformation gradient."""
    start = with_kinds(start)
    start.pbc |= free.any()
    size = start.positions.size
    length = np.sqrt(len(start)) * (start.cell.volume / len(start)) ** (1 / 3) or 1.0  # makes strains as stiff as atoms

    def structure(x: Array) -> tuple[Atoms, Array]:
        gradient = np.eye(3)
        gradient[free] += x[size:] / length
        positions = start.positions + x[:size].reshape(-1, 3)
        return placed(start, positions @ gradient.T, start.cell.array @ gradient.T), gradient

    def energy_and_slope(x: Array) -> tuple[float, Array]:
        atoms, gradient = structure(x)
        atoms.calc = calculator
        stress = atoms.get_stress(voigt=False) if free.any() else np.zeros((3, 3))
        virial = stress * atoms.cell.volume @ np.linalg.inv(gradient).T
        slope = np.append(-atoms.get_forces() @ gradient, virial[free] / length)
        return _free_energy(atoms, calculator), slope

    return structure(_minimum(energy_and_slope, np.zeros(size + free.sum()), max_force))[0]


def _minimum(function: Callable[[Array], tuple[float, Array]], x: Array, max_force: float) -> Array:
    """Return the minimum, downhill from x, of a function that gives an energy and its slope."""

    def objective(steps: Array, start: Array, start_slope: Array) -> tuple[float, Array]:
        energy, slope = function(start + FIRST_STEP * steps)
        if abs(start_slope).max() < HARMONIC_FORCE:  # here the work of the forces is less noisy than the energy
            energy = FIRST_STEP * steps @ (slope + start_slope) / 2
        return energy, FIRST_STEP * slope

    slope = np.full_like(x, np.inf)
    options = {'gtol': max_force * FIRST_STEP, 'ftol': 0, 'maxcor': 30, 'maxfun': MAX_STEPS}
    for _ in range(4):  # a line search can fail on rounding or at a kink of a table, and a fresh start gets past it
        result = minimize(objective, 0 * x, args=(x, slope), jac=True, method='L-BFGS-B', options=options)
        x, slope = x + FIRST_STEP * result.x, result.jac / FIRST_STEP
        if abs(slope).max() <= max_force:
            return x
    raise ConvergenceError(
        f"The relaxation stopped at a force of {abs(slope).max():.2g} eV/Å. Raise the engine's max_force."
    )
