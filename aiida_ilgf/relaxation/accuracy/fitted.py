"""The anharmonic forces of the learned potential, for an engine that is too expensive to evaluate the exterior.

The constant and linear terms of the potential's forces are subtracted, so that its elastic constants never enter. With
d₀ for the bonds of the perfect bicrystal and d for the strained ones, the anharmonic force is

    a = f(d) − f(d₀) − f′(d₀) (d − d₀).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.accuracy.bonds import HarmonicBonds
from aiida_ilgf.relaxation.accuracy.exterior import Exterior
from aiida_ilgf.relaxation.model.fit import SMALL, Knowledge
from aiida_ilgf.relaxation.model.potential import Potential

_WEIGHT = 20.0
"""The weight in the fit of region 2's anharmonic forces, if they are free of noise. A force call has the weight one."""


@dataclass(frozen=True, eq=False)
class AnharmonicFit:
    """A potential for the anharmonic forces, and how well it agrees with the engine in region 2."""

    knowledge: Knowledge
    slope: float
    """The ratio of the engine's anharmonic forces to those that the potential predicted before it was fitted to
    them.
    """
    slope_error: float
    explained: Array
    """The potential's anharmonic forces (M, 3) in region 2."""
    unexplained: Array
    """The engine's forces (M, 3) in region 2 that neither the force constants nor the potential account for."""

    @property
    def predicts(self) -> bool:
        """Whether the prediction is closer to the engine's forces than a prediction of zero, and is larger than the
        noise.
        """
        return max(0.5, 3 * self.slope_error) < self.slope < 2

    @property
    def error(self) -> float:
        """The expected relative error of the potential's effect on the core."""
        return min(float(np.linalg.norm([self.knowledge.agreement[1], 1 - self.slope, self.slope_error])), 1.0)

    def forces(self, exterior: Exterior, positions: Array) -> Array:
        """Return the forces (E, 3) on the exterior, given the positions of its whole cylinder."""
        wide, bonds = exterior.wide.moved(positions, np.zeros((0, 3))), exterior.bonds
        total = bonds.forces(positions) + anharmonic_forces(self.knowledge, wide, bonds)
        return (total * bonds.complete[:, None])[exterior.outer]


def anharmonic_fit(
    green: GreenFunction, state: Cluster, forces: Array, knowledge: Knowledge, refit: bool = True
) -> AnharmonicFit:
    """Test the potential on the engine's forces (M, 3) in region 2 of a state, and by default ``refit`` it to them."""
    bonds, positions = HarmonicBonds(green.constants, state), state.atoms.positions
    known = np.repeat((state.regions[: len(forces)] == 2) & bonds.complete, 3)
    seen = (forces - bonds.forces(positions)).ravel() * known
    explained = predicted = anharmonic_forces(knowledge, state, bonds).ravel() * known
    size = predicted @ predicted + np.finfo(float).tiny
    slope = predicted @ seen / size
    slope_error = np.linalg.norm(seen - slope * predicted) / np.sqrt(size * max(known.sum(), 1))
    if refit:
        terms = _anharmonic(knowledge, state, bonds, Potential.design) * known[:, None]
        # The outer atoms are most like the exterior. Noise hides their forces, which must then not be learned.
        weights = np.repeat(state.distances(state.reference[: len(forces), ::2]) ** 2, 3)
        rows = np.c_[seen, 0 * seen, terms] * weights[:, None]
        gram = rows.T @ rows
        total = gram[0, 0] + np.finfo(float).tiny
        share = max(1 - np.sum((weights * (seen - predicted)) ** 2) / total, 0)
        knowledge = replace(knowledge, gram=knowledge.gram + _WEIGHT * share**2 * gram / total)
        explained = terms @ knowledge.coefficients
    parts = (part.reshape(-1, 3) for part in (explained, seen - explained))
    return AnharmonicFit(knowledge, float(slope), float(slope_error), *parts)


def anharmonic_forces(knowledge: Knowledge, state: Cluster, bonds: HarmonicBonds) -> Array:
    """Return the fitted potential's anharmonic forces (M, 3) on the sources of a state."""
    return _anharmonic(knowledge, state, bonds, partial(Potential.forces, coefficients=knowledge.coefficients))


def _anharmonic(knowledge: Knowledge, state: Cluster, bonds: HarmonicBonds, evaluate: Callable[..., Array]) -> Array:
    """Return what a method of the potential gives on a state's sources, minus its constant and linear terms."""
    potential, where = (
        knowledge.potential(state.atoms, state.source_count),
        (state.atoms.positions, state.atoms.cell[1, 1]),
    )
    perfect, nearly = (evaluate(part, *where) for part in potential.unstrained(*where, bonds.strains, (0, SMALL)))
    return evaluate(potential, *where) - perfect - (nearly - perfect) / SMALL
