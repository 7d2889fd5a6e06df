"""The energy of a dislocation from the energies of single atoms, which an interatomic potential provides."""

from __future__ import annotations

import warnings

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster, recentered
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.density import density_of
from aiida_ilgf.energetics.elastic import Circle, Limit
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, Request, Result
from aiida_ilgf.relaxation.accuracy.exterior import REACH, harmonic_reach
from aiida_ilgf.relaxation.minimizer.compliance import stiffness_scale
from aiida_ilgf.relaxation.model.fit import SMALL

_TAILS = ((-2, -4), (-2,), (-1, -2))
"""The powers of R with which the energy in a circle approaches its limit. The first set gives the result, and the
others its error. The core's own strain falls as 1/r², and odd powers cancel around a circle except at an interface."""


def summing_atoms(green: GreenFunction, core: Cluster, prefactor: float) -> Procedure[Limit | None]:
    """Return the limit of the energy, or None if the engine gives no energies of atoms.

    The core is continued by its far field and by G into a cylinder as large as that of the anharmonic exterior. E(R)
    is the sum of the atoms' energies within a circle, less the same sum in the flat bicrystal.
    """
    bicrystal = green.constants.bicrystal
    density, rim = density_of(core, bicrystal), Circle.rim_for(bicrystal)
    height = 0.0 if bicrystal.is_perfect else density.center[1] + core.step / 2
    largest = max(REACH * (core.radii[1] + np.linalg.norm(core.elongation) + abs(height)), 2 * rim)
    circles = [Circle(radius, rim) for radius in np.linspace(largest / 2, largest, 16)]
    outer = largest + rim / 2 + harmonic_reach(green.constants) + 1

    # The logarithm in the displacements moves the core against the outer atoms, so the cylinder needs a margin.
    margin = np.linalg.norm(density.center - core.center) + np.linalg.norm(core.burgers[::2])
    wide = _continued(green, core, outer + float(margin))
    flat = bicrystal.atoms(bicrystal.sites_within(outer, (0.0, height)))
    note = f'Summing the energies of {len(wide.atoms):,} atoms within {outer:.0f} Å of the core'
    results = yield Request([wide.atoms, flat], purpose='energies', note=note)
    if not all(map(_has_energies, results)):
        return None

    center = np.average(core.atoms.positions[:, ::2], axis=0, weights=density.weights)
    distances = np.linalg.norm(wide.atoms.positions[:, ::2] - center, axis=1)
    flat_distances = np.linalg.norm(flat.positions[:, ::2] - [0, height], axis=1)
    # A circle holds a few atoms more or less with the dislocation than without it. They come from the bulk crystal.
    in_bulk = circles[-1].weights(flat_distances) * (np.abs(flat.positions[:, 2]) > largest / 2)
    elements = np.unique(flat.numbers)
    formula = in_bulk @ (flat.numbers[:, None] == elements)
    bulk = (in_bulk * results[1].energies) @ (flat.numbers[:, None] == elements) / formula

    def sums(atoms: Atoms, result: Result, distances: Array) -> Array:
        """Return for each circle the energy and the number of atoms of each element, for each Å of line."""
        values = np.column_stack([np.asarray(result.energies), atoms.numbers[:, None] == elements])
        return np.array([circle.weights(distances) @ values for circle in circles]) / atoms.cell[1, 1]

    excess = sums(wide.atoms, results[0], distances) - sums(flat, results[1], flat_distances)
    _warn_of_composition(excess[-1, 1:] * bicrystal.periods[1, 1], formula)
    energies = excess[:, 0] - excess[:, 1:] @ bulk - prefactor * np.array([circle.mean(0) for circle in circles])

    # The fault of a single partial adds an energy in proportion to R.
    fault = (1,) if character_of(core.dislocation, bicrystal.grains).fault else ()
    limit, *others = (_limit(circles, energies, (*fault, *powers)) for powers in _TAILS)
    unrelaxed = circles[-1].weights(distances) @ (results[0].forces ** 2).sum(axis=1) / stiffness_scale(green)
    error = np.hypot(np.abs(np.subtract(others, limit)).max(), unrelaxed / wide.atoms.cell[1, 1])
    return Limit(limit, float(error), float(largest))


def _continued(green: GreenFunction, core: Cluster, radius: float) -> Cluster:
    """Return the core within a round cylinder of a larger radius."""
    reach = 2 * float(radius + np.abs(core.center).sum())
    if not (isinstance(green, ExactGreenFunction) and green.reach >= reach):
        green = ExactGreenFunction.solve(green.constants, tolerance=SMALL, reach=reach)
    return recentered(green, core, core.center, np.array([*core.radii[:2], max(radius, core.reach)]), np.zeros(2))


def _has_energies(result: Result) -> bool:
    """Whether the engine has shared out its whole energy among the atoms."""
    return result.energies is not None and bool(np.isclose(result.energies.sum(), result.energy, rtol=SMALL))


def _limit(circles: list[Circle], energies: Array, powers: tuple[int, ...]) -> float:
    """Return the constant term of a fit with some powers of R."""
    terms = np.array([[1, *(circle.mean(power) for power in powers)] for circle in circles])
    return float(np.linalg.lstsq(terms / terms[-1], energies)[0][0])


def _warn_of_composition(added: Array, formula: Array) -> None:
    """Warn if the atoms of each element that a circle gains for each period are not in the crystal's proportions."""
    if (surplus := np.abs(added - added.sum() * formula / formula.sum()).sum()) > 1 / 2:
        warnings.warn(
            f'The core is nonstoichiometric by {surplus:.1f} atoms per period, so its energy depends on the chemical '
            "potentials. These were set to the engine's per-atom energies in the perfect crystal.",
            IlgfWarning,
            stacklevel=2,
        )
