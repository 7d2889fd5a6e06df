"""Decide when the regions must be recentered on the core or enlarged, and when the core has left them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.density import density_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.regions import atom_counts
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array

_AHEAD = 1.3
"""The axis of stretched regions is longer than the distance between the partials by this factor, since they are still
moving."""
_WIDE = 8.0
"""Partials that are this many packing distances apart glide under forces below any usual tolerance."""
_WHOLE = 0.2
"""A measured Burgers vector counts as an allowed one within this fraction of its length."""


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """Where a core lies in its regions.

    A core is about two bond lengths wide and its position is known to half a bond length, so a smaller region 1 is
    treated as if it had that size.
    """

    cluster: Cluster
    bicrystal: Bicrystal
    parts: Array
    """x and z of each partial, or of a crack's tip, (P, 2)."""

    @classmethod
    def of(cls, cluster: Cluster, bicrystal: Bicrystal) -> Whereabouts:
        """Locate the core."""
        return cls(cluster, bicrystal, cluster.defect.locate(cluster, bicrystal))

    @property
    def _unit(self) -> float:
        return packing_distance(self.bicrystal)

    def _reach(self, outline: Cluster) -> float:
        return float(outline.distances(self.parts).max())

    @property
    def _centered(self) -> Cluster:
        return replace(self.cluster, center=(self.parts.min(axis=0) + self.parts.max(axis=0)) / 2)

    @property
    def near_edge(self) -> bool:
        """Whether a partial has little room left in region 1, or none."""
        inner, unit = self.cluster.radii[0], self._unit
        return self.outside or self._reach(self.cluster) > max(0.7 * inner, inner - 2 * unit, 1.5 * unit)

    @property
    def outside(self) -> bool:
        """Whether a partial has left region 1."""
        inner, middle, _ = self.cluster.radii
        return bool(self._reach(self.cluster) > max(inner + self._unit / 2, min(2 * self._unit, middle)))

    @property
    def too_wide(self) -> bool:
        """Whether the partials would be at the edge of region 1 even if that were centered on them."""
        return self._reach(self._centered) > max(self.cluster.radii[0] - self._unit, 1.5 * self._unit)

    @property
    def is_wide(self) -> bool:
        """Whether there are partials so far apart that they hardly hold each other in place."""
        return bool(np.linalg.norm(np.ptp(self.parts, axis=0)) > _WIDE * self._unit)

    def moved(self) -> Cluster | None:
        """Return the outline of the regions around a better center, if there is one."""
        gains = self._reach(self.cluster) - self._reach(self._centered) > self._unit
        return self._centered if self.near_edge and gains else None

    def grown(self, max_atoms: int) -> Cluster | None:
        """Return the outline of regions that are stretched along the partials, if ``max_atoms`` leaves room for any."""
        one, other = self._farthest_apart()
        outline = replace(self.cluster, center=(one + other) / 2, elongation=_AHEAD * (other - one) / 2)
        # A core that spreads on several planes needs wider regions as well.
        outline = replace(outline, radii=outline.radii + max(1.5 * self._reach(outline) - outline.radii[0], 0))
        round_part, whole = (
            atom_counts(self.bicrystal.grains, outline.radii, outline.periods, length)[-1]
            for length in (0.0, float(np.linalg.norm(outline.elongation)))
        )
        share = min((0.98 * max_atoms - round_part) / (whole - round_part), 1)
        outline = replace(outline, elongation=share * outline.elongation)
        room, before = (each.radii[0] - self._reach(each) for each in (outline, self._centered))
        return outline if share > 0 and room > max(before + self._unit, 0) else None

    def _farthest_apart(self) -> tuple[Array, Array]:
        return max(combinations(self.parts, 2), key=lambda pair: float(np.linalg.norm(pair[0] - pair[1])))

    def repel(self) -> bool:
        """Whether the partials are whole dislocations of the bicrystal, which no fault holds together."""
        vectors = self._whole_vectors()
        return vectors is not None and bool(sum(one @ other for one, other in combinations(vectors, 2)) > 0)

    def _whole_vectors(self) -> Array | None:
        vectors = []
        for place, measured in zip(*density_of(self.cluster, self.bicrystal).partials(), strict=True):
            try:
                whole = Dislocation(burgers_xyz=tuple(measured), center=tuple(place))
                character = character_of(whole, self.bicrystal.grains)
            except InputError:
                return None
            vectors.append(character.burgers)
            if character.fault or np.linalg.norm(character.burgers - measured) > _WHOLE * np.linalg.norm(measured):
                return None
        fit = np.linalg.norm(np.sum(vectors, axis=0) - self.cluster.burgers) < 0.01
        return np.array(vectors) if fit else None

    def escape(self, max_atoms: int) -> str:
        """Explain why the regions cannot contain the core and what to do, if more is known than that the core has
        moved.
        """
        if not self.too_wide:
            return self._pull_of_fault()
        width = np.linalg.norm(np.subtract(*self._farthest_apart()))
        if self.repel():
            return (
                f'The core has split into {self._listed(self._whole_vectors())}. No stacking fault joins them, so '
                'they repel each other at any distance, and there is no bound core. Relax each of them in a separate '
                'study, with its Burgers vector as burgers_xyz.'
            )
        split = f'The core has split into {self._listed(density_of(self.cluster, self.bicrystal).partials()[1])}'
        limit = f'Raise relaxation.max_atoms from {max_atoms:,}' if max_atoms else 'Set relaxation.max_atoms'
        return (
            f'{split}, which are {width:.0f} Å apart and still moving. The regions now have '
            f'{len(self.cluster.atoms):,} atoms. {limit} to let the regions grow, or enlarge region 1.'
        )

    def _pull_of_fault(self) -> str:
        dislocation = self.cluster.dislocation
        fault = character_of(dislocation, self.bicrystal.grains).fault if isinstance(dislocation, Dislocation) else None
        if not fault or (self.parts[0] - dislocation.center) @ fault.planes.direction <= 0:
            return ''
        return (
            'The stacking fault pulls the partial away from its starting position. Balance this force with a shear '
            'stress in dislocation.stress, or add the second partial.'
        )

    def _listed(self, vectors: Array | None) -> str:
        assert vectors is not None
        rounded = (np.round(vectors, 2) + 0).tolist()
        texts = [f'{b} Å at x = {x:.0f}, z = {z:.0f} Å' for b, (x, z) in zip(rounded, self.parts, strict=True)]
        return f'partials with the Burgers vectors {"; ".join(texts)}'
