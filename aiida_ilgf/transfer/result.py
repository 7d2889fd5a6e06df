"""What a study of slip transfer has found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import GPa

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.lattice.crystal import Array

_BARRIERS = 10
"""The number of stresses below the critical one for which the summary gives the barrier."""


@dataclass(frozen=True, eq=False)
class SlipTransfer:
    """The outcome, and the branch of K equilibria that leads to it. Energies are in eV for each shortest period."""

    outcome: str | None
    """``transmitted``, ``absorbed``, ``reflected`` or ``blocked``. None if the search has stopped before."""
    critical_stress: float | None
    """The resolved shear stress on the glide plane in GPa. It is 0 if none is needed, and None if blocked."""
    errors: dict[str, float]
    """Its estimated error in GPa from the ``steps`` along the branch, the ``forces`` left, and the ``exterior``."""
    products: list[dict[str, Any]]
    """The dislocations at the end, with their places, Burgers vectors, steps and glide planes."""
    criteria: list[dict[str, Any]]
    """The geometric criteria for each slip system on which the dislocation could leave."""
    incoming: dict[str, Any]
    """The incoming slip system, its partials with the leading one first, and the applied stress."""
    distances: Array
    """How far the dislocation is from the interface, (K,) in Å. It is negative in the other grain."""
    slips: Array
    """How far it has glided, as measured by the work of the stress, (K,) in Å."""
    stresses: Array
    """The resolved shear stress that holds it there, (K,) in GPa."""
    energies: Array
    """Its energy above the first point, without the work of that stress, (K,)."""
    images: list[Atoms]
    """The atoms at each point and at the end, with their ``region``."""
    events: dict[str, Cluster]
    """The cluster at the ``start``, on ``arrival`` at the interface, at the ``critical`` point, and at the ``end``."""
    base: int = 0
    """The index of the last point before the interface that needs no stress. The critical stress counts from there."""
    detached: int = 0
    """The number of points at the end that the dislocation has reached by a jump. They give no barrier."""
    force_calls: int = 0
    """All evaluations by the engine."""
    failure: str | None = None
    """Why the search has stopped before its end."""

    @property
    def error(self) -> float | None:
        """The estimated error of the critical stress, in GPa."""
        return float(np.linalg.norm(list(self.errors.values()))) if self.errors else None

    @property
    def _branch(self) -> slice:
        return slice(self.base, len(self.stresses) - self.detached)

    @property
    def _lowest(self) -> float:
        """The lowest stress under which the branch has a saddle."""
        stresses = self.stresses[self._branch]
        return float(stresses[stresses.argmax() :].min())

    def barrier(self, stress: float) -> float:
        """Return the barrier under a resolved shear stress τ in GPa.

        The enthalpy E − τ b s is stationary wherever the branch crosses τ. The barrier is its largest rise from one
        such point to another, up to the first after the top. If the branch has not come down to τ, the barrier under
        its lowest stress is returned, which is a lower bound.
        """
        stress, force = max(stress, self._lowest), np.linalg.norm(self.incoming['burgers']) * self.incoming['period']
        over, slips = self.stresses[self._branch] - stress, self.slips[self._branch] * force * GPa
        enthalpies = self.energies[self._branch] - stress * slips
        before = np.flatnonzero(np.diff(over > 0))
        before = before[: np.searchsorted(before, over.argmax()) + 1]
        ways = np.diff(slips)[before] * over[before] / -np.diff(over)[before]
        start = enthalpies[: over.argmax() + 1].min() if over[0] > 0 else enthalpies[0]  # it rests farther back
        stationary = np.r_[start, enthalpies[before] + over[before] * ways / 2]
        return float((stationary - np.minimum.accumulate(stationary)).max())

    def barriers(self) -> list[dict[str, Any]]:
        """Return the barrier without stress, and under some stresses up to the critical one.

        It is a lower bound if the branch has no saddle under that stress, or no stable point.
        """
        if not (self.critical_stress and (top := self.stresses[self._branch].max()) > 0):
            return []
        least = max(self._lowest, self.stresses[self.base], 0)
        stresses = np.linspace(least, top, _BARRIERS, endpoint=False).tolist() if least < top else []
        return [
            {'stress': stress, 'energy': self.barrier(stress), 'is_lower_bound': bool(stress < least)}
            for stress in sorted({0.0, *stresses})
        ]

    def summary(self) -> dict[str, Any]:
        """Return the entries of ``summary.json``."""
        names = ('outcome', 'critical_stress', 'error', 'errors', 'products', 'criteria', 'incoming', 'force_calls')
        found = {name: getattr(self, name) for name in (*names, 'failure')}
        found |= {name: getattr(self, name).tolist() for name in ('distances', 'energies', 'slips', 'stresses')}
        found['approach_stress'] = float(self.stresses[: self.base].max(initial=0))
        return {'slip_transfer': found | {'barriers': self.barriers()}}
