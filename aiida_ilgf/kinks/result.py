"""The result of a search for kinks."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from scipy.optimize import least_squares

from aiida_ilgf.lattice.crystal import Array

_FLANK = 0.1
"""The width of a kink is measured between this share and one minus it."""


@dataclass(frozen=True, eq=False)
class Kinks:
    """A kink pair and its saddles. Energies are in eV, stresses in GPa, and lengths in Å."""

    method: str
    """atomistic or line_model."""
    pair_energy: float
    """The energy of two kinks that are far apart, without stress."""
    errors: dict[str, float]
    """Its estimated errors, by source."""
    stresses: Array
    """The resolved shear stresses, (S,)."""
    enthalpies: Array
    """The enthalpy of the saddle under each stress, above that of the straight line. It is zero if the straight line
    is not stable."""
    enthalpy_errors: Array
    """Their estimated errors."""
    peierls_stress: float
    """The stress at which the enthalpy vanishes."""
    height: float
    """The distance between the two valleys."""
    shapes: list[Array]
    """The line without stress, and then at each saddle: the place along y and the advance from the valley, (P, 2)."""
    curve: Array
    """Stresses and enthalpies of the line-tension model, from no stress to its own Peierls stress, (P, 2)."""
    periods: list[int] = field(default_factory=list)
    """The length of each atomistic line in shortest periods, in the order of ``shapes``. It is zero if no such line was
    relaxed."""
    structures: list[Atoms | None] = field(default_factory=list)
    """The atoms of its regions 1 and 2, or None."""
    converged: bool = True
    """Whether each energy has met its tolerance."""
    force_calls: int = 0
    """The evaluations by the engine, without those of the barrier."""

    @property
    def error(self) -> float:
        """The estimated error of the pair's energy."""
        return float(np.linalg.norm(list(self.errors.values())))

    @property
    def images(self) -> list[Atoms]:
        """The atoms of each atomistic line, with its ``resolved_stress`` and its ``enthalpy`` in ``info``."""
        images = []
        values = np.r_[0, self.stresses].tolist(), np.r_[self.pair_energy, self.enthalpies].tolist()
        for atoms, stress, enthalpy in zip(self.structures, *values, strict=False):
            if atoms is not None:
                images.append(atoms.copy())
                images[-1].info = {'resolved_stress': stress, 'enthalpy': enthalpy}
        return images

    @property
    def widths(self) -> list[float]:
        """The lengths over which the rising and the falling kink cover the middle 80% of the way between valleys."""
        (places, advances), found = self.shapes[0].T, []
        top = advances.argmax()
        for side in (slice(top, None, -1), slice(top, None)):
            falling = np.minimum.accumulate(advances[side]) / self.height
            found.append(abs(np.ptp(np.interp([_FLANK - 1, -_FLANK], -falling, places[side]))))
        return [float(width) for width in found]

    @property
    def kocks(self) -> dict[str, float]:
        """The exponents ``p`` and ``q`` of the fit H = H₀ (1 − (τ / τ_P)^p)^q, with the largest ``misfit`` of a point.

        H₀ is ``pair_energy`` and τ_P is ``peierls_stress``. The fit covers the whole ``curve`` of the line-tension
        model, since a few stresses could all miss a steep part of it. That curve is first scaled to pass through the
        results.
        """
        loads, model = self.curve[:, 0] * self.peierls_stress / self.curve[-1, 0], self.curve[:, 1]
        inside = (self.stresses > 0) & (self.stresses < self.peierls_stress) & (self.enthalpies > 0)
        known, first = np.unique(self.stresses[inside], return_index=True)
        found = self.enthalpies[inside][first]
        ratios = np.r_[self.pair_energy / model[0], found / np.interp(known, loads, model)]
        ratios = np.interp(loads, np.r_[0, known], ratios) if self.method == 'atomistic' else 1.0
        stresses, enthalpies = np.r_[loads, known], np.r_[ratios * model, found]
        fit = least_squares(lambda logs: self.law(stresses, *np.exp(logs)) - enthalpies, np.zeros(2))
        p, q = np.exp(fit.x).tolist()
        return {'p': p, 'q': q, 'misfit': float(np.abs(fit.fun).max())}

    def law(self, stresses: Array, p: float, q: float) -> Array:
        """Return the enthalpies of Kocks's law with some exponents."""
        return self.pair_energy * (1 - np.clip(stresses / self.peierls_stress, 0, 1) ** p) ** q

    def summary(self) -> dict[str, Any]:
        """Return the entries of ``summary.json``."""
        names = 'method', 'pair_energy', 'error', 'errors', 'widths', 'height', 'peierls_stress', 'kocks', 'periods'
        found = {name: getattr(self, name) for name in (*names, 'converged', 'force_calls')}
        found |= {name: getattr(self, name).tolist() for name in ('stresses', 'enthalpies', 'enthalpy_errors')}
        return {'kinks': found}
