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
"""The number of stresses, from zero up to the critical one, for which the summary gives the barrier."""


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
    force_calls: int = 0
    """All evaluations by the engine."""
    failure: str | None = None
    """Why the search has stopped before its end."""

    @property
    def error(self) -> float | None:
        """The estimated error of the critical stress, in GPa."""
        return float(np.linalg.norm(list(self.errors.values()))) if self.errors else None

    @property
    def _top(self) -> int:
        return self.base + int(self.stresses[self.base :].argmax())

    def barrier(self, stress: float) -> float:
        """Return the barrier under a resolved shear stress in GPa.

        It is the largest rise of E − τ b s along the branch, up to the saddle at which the branch has come down to τ.
        """
        force = np.linalg.norm(self.incoming['burgers']) * self.incoming['period'] * GPa
        below = self._top + np.flatnonzero(self.stresses[self._top :] < stress)
        end = below[0] if len(below) else len(self.stresses)
        if end == self._top:
            return 0.0
        enthalpies = (self.energies - stress * force * self.slips)[self.base : end]
        if len(below):  # the saddle lies between two points
            above, under = self.stresses[end - 1 : end + 1] - stress
            way = (self.slips[end] - self.slips[end - 1]) * above / (above - under)
            enthalpies = np.append(enthalpies, enthalpies[-1] + force * above * way / 2)
        return float((enthalpies - np.minimum.accumulate(enthalpies)).max())

    def barriers(self) -> list[dict[str, Any]]:
        """Return the barrier for some stresses below the critical one.

        It is a lower bound under a stress that the branch has not come down to after its top.
        """
        if not (self.critical_stress and self.stresses[self._top] > 0):
            return []
        least = self.stresses[self._top :].min()
        return [
            {'stress': stress, 'energy': self.barrier(stress), 'is_lower_bound': bool(stress < least)}
            for stress in np.linspace(0, self.stresses[self._top], _BARRIERS, endpoint=False).tolist()
        ]

    def summary(self) -> dict[str, Any]:
        """Return the entries of ``summary.json``."""
        names = ('outcome', 'critical_stress', 'error', 'errors', 'products', 'criteria', 'incoming', 'force_calls')
        found = {name: getattr(self, name) for name in (*names, 'failure')}
        found |= {name: getattr(self, name).tolist() for name in ('distances', 'energies', 'slips', 'stresses')}
        found['approach_stress'] = float(self.stresses[: self.base].max(initial=0))
        return {'slip_transfer': found | {'barriers': self.barriers()}}
