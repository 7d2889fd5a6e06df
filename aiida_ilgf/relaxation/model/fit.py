"""The Bayesian fit of the potential to all the forces that a study has computed.

The constants of the fit are tuned. ``benchmarks/minimizer.py`` measures how much the force calls depend on each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from ase import Atoms
from scipy.linalg import lapack

from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS
from aiida_ilgf.relaxation.model.potential import REACH, Potential, layout

SMALL = 1e-4
"""The step of a finite difference, in Å or as a fraction. Both its truncation error and round-off are negligible."""
_FADING = 0.8
"""The factor by which each force call lowers the weight of all earlier ones, since no fit is accurate for all
configurations."""
_INDEPENDENT = 150.0
"""How many independent observations a force call is worth. The errors of a fit are shared by neighboring atoms."""
_NO_GAIN = 0.02
"""The terms that depend on angles take most of the time. They are omitted if they explain less than this fraction."""
_SMOOTHNESS = 15.0
"""In the prior, the variance of a term decreases by a factor of e to this power from the smoothest term to the most
oscillatory one."""


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The normal equations of a fit to force calls.

    An observation is a change Δf of the engine's forces, with the change Δq of the load and ΔA of the potential's
    design matrix. With Z = [Δf, −Δq, ΔA], it adds ZᵀZ / |Δf|² to ``gram``, so that large and small changes have equal
    weight.
    """

    elements: tuple[int, ...]
    """The atomic numbers that the potential has terms for."""
    unit: float
    """The packing distance in Å, by which the terms scale."""
    gram: Array
    calls: int = 0
    """How many force calls have entered."""

    @classmethod
    def of(cls, green: GreenFunction, earlier: Knowledge | None = None) -> Knowledge:
        """Return the fit to the force constants, together with the force calls of an ``earlier`` run on the same
        material.
        """
        own = _of_force_constants(green)
        if earlier is None or earlier.elements != own.elements or not np.isclose(earlier.unit, own.unit, SMALL):
            return own
        return replace(own, gram=own.gram + earlier.gram, calls=earlier.calls)

    def including(self, numbers: Array) -> Knowledge:
        """Return the same knowledge, with terms for all of some atomic numbers."""
        elements = tuple(dict.fromkeys([*self.elements, *np.unique(numbers).tolist()]))
        if elements == self.elements:
            return self
        missing = len(layout(len(elements))[0]) + 2 - len(self.gram)
        return replace(self, elements=elements, gram=np.pad(self.gram, (0, missing)))

    def potential(self, atoms: Atoms, count: int) -> Potential:
        """Return the terms of the potential on the first ``count`` of some atoms."""
        return Potential(atoms, count, self.elements, self.unit)

    def forces(self, atoms: Atoms, count: int) -> Array:
        """Return the fitted potential's forces on the first ``count`` of some atoms."""
        return self.potential(atoms, count).forces(atoms.positions, atoms.cell[1, 1], self.coefficients)

    def learning(self, rows: Array, floor: float) -> Knowledge:
        """Return the knowledge after one more observation Z. A |Δf| below ``floor``, in eV/Å, gets a lower weight."""
        gram = rows.T @ rows
        gram /= gram[0, 0] + floor**2 + np.finfo(float).tiny
        return replace(self, gram=gram + _FADING ** gram[0, 0] * self.gram, calls=self.calls + 1)

    def pooled(self, branches: Sequence[Knowledge]) -> Knowledge:
        """Return the combined knowledge of several runs, each of which started from this knowledge."""
        calls = self.calls + sum(branch.calls - self.calls for branch in branches)
        return replace(branches[0], gram=np.mean([branch.gram for branch in branches], axis=0), calls=calls)

    @cached_property
    def coefficients(self) -> Array:
        """The mean of the posterior. Terms that depend on angles are used only if they lower the error enough."""
        powers = layout(len(self.elements))[0]
        (simple, error), (whole, least) = (self._posterior(powers <= top) for top in (0, np.inf))
        return simple if error - least < _NO_GAIN else whole

    def _posterior(self, chosen: Array) -> tuple[Array, float]:
        """Return the coefficients if only some terms are used, and the relative error of the fit.

        The prior is Gaussian, with one strength for the pair terms and one for the others. Both strengths, and the
        variance of what the potential cannot fit, maximize the evidence, by MacKay's fixed-point iteration.
        """
        powers, orders = (part[chosen] for part in layout(len(self.elements)))
        widths, total, terms = np.exp(-_SMOOTHNESS / 2 * orders), self.gram[0, 0], 2 + np.flatnonzero(chosen)
        normal, target = self.gram[np.ix_(terms, terms)] * np.outer(widths, widths), self.gram[0, terms] * widths
        blocks = np.array([powers < 0, powers >= 0], dtype=float)
        ridges = SMALL * blocks @ np.diag(normal) / blocks.sum(axis=1) + SMALL**2
        for _ in range(ATTEMPTS):
            ridge = ridges @ blocks
            root = lapack.dtrtri(np.linalg.cholesky(normal + np.diag(ridge)), lower=True)[0]
            fit = root.T @ (root @ target)
            determined = blocks @ (1 - ridge * (root**2).sum(axis=0))
            error = np.sqrt(max(1 - (2 * target - normal @ fit) @ fit / total, SMALL**2))
            ridges = np.maximum(
                error**2 / _INDEPENDENT * determined / (blocks @ fit**2 + SMALL**2), ridges * SMALL**0.5
            )
        coefficients = np.zeros(len(chosen))
        coefficients[chosen] = fit * widths
        return coefficients, float(error)

    @cached_property
    def agreement(self) -> tuple[float, float]:
        """The weight t of the potential in its best blend with the harmonic crystal, and the potential's relative
        error.

        t minimizes Σ |t ΔA c − (1 − t) Δq − Δf|² over the force calls.
        """
        gram, gain, goal = self.gram, np.r_[0, -1, self.coefficients], np.r_[1, -1, 0 * self.coefficients]
        share = np.clip(gain @ gram @ goal / (gain @ gram @ gain + SMALL**4), 0, 1)
        return float(share), float(np.sqrt(abs((gain - goal) @ gram @ (gain - goal)) / gram[0, 0]) + SMALL)


@lru_cache(maxsize=8)
def _of_force_constants(green: GreenFunction) -> Knowledge:
    """Return the observations from small displacements of the undislocated bicrystal. They have the weight of half a
    force call.
    """
    bicrystal = green.constants.bicrystal
    unit, numbers = packing_distance(bicrystal), (bicrystal.below + bicrystal.junction + bicrystal.above).numbers
    inner, sites = (bicrystal.sites_within(radius * unit) for radius in (2 * REACH, 4 * REACH))
    atoms, elements = bicrystal.atoms(sites), tuple(np.unique(numbers).tolist())
    potential, period = Potential(atoms, len(inner), elements, unit), atoms.cell[1, 1]
    shifts = SMALL * np.random.default_rng(0).normal(size=(len(sites), 3))
    change = potential.design(atoms.positions + shifts, period) - potential.design(atoms.positions - shifts, period)
    rows = np.c_[-2 * green.constants.sparse_matrix(inner, sites) @ shifts.ravel(), np.zeros(len(change)), change]
    gram = rows.T @ rows
    return Knowledge(elements, unit, gram / gram[0, 0] / 2)
