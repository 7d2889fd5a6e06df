"""What has become of a dislocation: where its parts are, and which dislocations they are."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.density import density_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.dislocation.start import ribbon
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.transfer.systems import GRAINS, SQUARE, crystal_of, lattice_vectors, leaving_planes, plane_name

CLEAR = 2.0
"""A core is about this many bonds wide, so one that is farther from the interface lies within a grain."""
_APART = 8.0
"""Products that are this many bonds from where they formed interact only elastically, by a force that falls as 1/r."""
_MATCH = 0.25
"""A measured Burgers vector counts as a lattice vector within this share of its length. A partial misses by 0.58."""
INTERFACE = 2
"""The place of a part that is in neither grain."""


@dataclass(frozen=True, eq=False)
class Sighting:
    """The peaks of the Burgers density of a dislocation that has come from one grain."""

    cluster: Cluster
    bicrystal: Bicrystal
    points: Array
    """x and z of each part, (P, 2)."""
    vectors: Array
    """Their measured Burgers vectors, (P, 3)."""

    @classmethod
    def of(cls, cluster: Cluster, bicrystal: Bicrystal) -> Sighting:
        """Find the parts of a cluster."""
        return cls(cluster, bicrystal, *density_of(cluster, bicrystal).partials())

    @property
    def source(self) -> int:
        """The grain in which the dislocation was put: 0 for the lower and 1 for the upper one."""
        return int(self.cluster.dislocation.center[1] > 0)

    @property
    def places(self) -> Array:
        """For each part, its grain or `INTERFACE`."""
        heights = self.points[:, 1]
        return np.where(np.abs(heights) < CLEAR * packing_distance(self.bicrystal), INTERFACE, heights > 0)

    @property
    def is_at_home(self) -> bool:
        """Whether all parts are still within the grain from which they come."""
        return bool((self.places == self.source).all())

    @property
    def is_in_interface(self) -> bool:
        """Whether all parts lie in the interface."""
        return bool((self.places == INTERFACE).all())

    @property
    def center(self) -> Array:
        """x and z of the whole. Each part counts with its share of the Burgers vector."""
        return np.average(self.points, axis=0, weights=np.abs(self.vectors @ self.cluster.burgers))

    def _whole(self, grain: int, parts: Array) -> Array | None:
        """Return the lattice vector of a grain to which some parts add up, if they do."""
        total = self.vectors[parts].sum(axis=0)
        choices = lattice_vectors(crystal_of(self.bicrystal.grains, grain), float(np.linalg.norm(total)))
        best = choices[np.linalg.norm(choices - total, axis=1).argmin()]
        return best if np.linalg.norm(best - total) < _MATCH * np.linalg.norm(best) else None

    def outcome(
        self, impact: Array | None = None, direction: Array | None = None, *, final: bool = False
    ) -> str | None:
        """Return ``transmitted``, ``reflected`` or ``absorbed`` once a product has left, and None until then.

        :param impact: Where the glide plane meets the interface, (2,). Without it, reflection cannot be told.
        :param direction: The direction of the incoming glide, (2,).
        :param final: Whether the parts can be followed no farther, so that they count wherever they are.
        """
        places, unit = self.places, packing_distance(self.bicrystal)
        offsets = self.points - (self.center if impact is None else impact)
        far, is_aside = np.linalg.norm(offsets, axis=1) > _APART * unit, np.zeros(len(places), dtype=bool)
        if direction is not None:
            is_aside = np.abs(offsets @ [-direction[1], direction[0]]) > CLEAR * unit
            far &= is_aside | (offsets @ direction > 0)  # a part that is still on its way has not left
        beyond, gone = places == 1 - self.source, final | far
        if beyond.any() and (gone[beyond].any() or self._whole(1 - self.source, beyond) is not None):
            return 'transmitted'
        if (gone & is_aside & (places == self.source)).any():
            return 'reflected'
        if self.is_in_interface and (final or np.ptp(self.points[:, 0]) > _APART * unit):
            return 'absorbed'
        has_left = (far & (places == INTERFACE)).any()
        return 'absorbed' if has_left and not beyond.any() and not self._is_intact else None

    @property
    def _is_intact(self) -> bool:
        """Whether the parts within the first grain still add up to the incoming Burgers vector."""
        burgers, total = self.cluster.burgers, self.vectors[self.places == self.source].sum(axis=0)
        return bool(np.linalg.norm(total - burgers) < _MATCH * np.linalg.norm(burgers))

    def interface_has_yielded(self, impact: Array) -> bool:
        """Whether the interface has formed disconnections of its own, and one has left the point of impact."""
        distances = np.abs(self.points[self.places == INTERFACE, 0] - impact[0])
        return self._is_intact and bool((distances > _APART * packing_distance(self.bicrystal)).any())

    def products(self, impact: Array | None = None) -> list[dict[str, Any]]:
        """Return the dislocations that there are, as in ``summary.json``. The partials within a grain count as one.

        Each gets the allowed Burgers vector that is nearest to the measured one. The largest in the interface takes
        what is left of the incoming vector and of its step, since both are conserved.
        """
        grains, places, found = self.bicrystal.grains, self._owners(), []
        left, rise = self.cluster.burgers.copy(), -character_of(self.cluster.dislocation, grains).offset[2]
        sizes = np.linalg.norm(self.vectors, axis=1)
        inside = [part for part in sizes.argsort().tolist() if places[part] == INTERFACE]
        for grain in np.unique(places[places != INTERFACE]):
            burgers, plane = self._in_grain(grain, places == grain, impact)
            found.append(self._product(places == grain, GRAINS[grain], burgers, 0.0, plane))
            left, rise = left - burgers, rise + (grain - 1 / 2) * burgers[2]
        for part in inside:
            burgers, step = (left, rise) if part == inside[-1] else self._in_interface(part)
            glides = abs(burgers[2]) < SQUARE * np.linalg.norm(self.cluster.burgers)
            found.append(self._product([part], 'interface', burgers, step, 'interface' if glides else None))
            left, rise = left - burgers, rise - step
        if not inside and impact is not None and np.linalg.norm(left) + abs(rise) > SQUARE:
            found.append(self._product([], 'interface', left, rise, None) | {'position': impact.tolist()})
        return found

    def _owners(self) -> Array:
        """Return the places, but count a part in the interface with a grain if it completes the dislocation there."""
        places = self.places
        for grain, part in product((1 - self.source, self.source), np.flatnonzero(places == INTERFACE)):
            own = places == grain
            is_open = own.any() and places[part] == INTERFACE and self._whole(grain, own) is None
            if is_open and self._whole(grain, own | (np.arange(len(own)) == part)) is not None:
                places[part] = grain
        return places

    def _in_grain(self, grain: int, own: Array, impact: Array | None) -> tuple[Array, str]:
        """Return the Burgers vector within a grain, which may be a partial's, and the indices of its glide plane."""
        grains = self.bicrystal.grains
        crystal, total, points = crystal_of(grains, grain), self.vectors[own].sum(axis=0), self.points[own]
        way = points[-1] - points[0] if len(points) > 1 or impact is None else points[0] - impact
        planes = max(leaving_planes(grains, grain), key=lambda one: abs(one.direction @ way))
        choices = [*(whole := lattice_vectors(crystal, float(np.linalg.norm(total))))]
        for burgers in whole[np.abs(whole[:, ::2] @ planes.normal) < SQUARE]:
            choices += [fault.shift, burgers - fault.shift] if (fault := ribbon(crystal, planes, burgers)) else []
        return min(choices, key=lambda one: np.linalg.norm(one - total)), plane_name(grains, grain, planes)

    def _in_interface(self, part: int) -> tuple[Array, float]:
        """Return the nearest Burgers vector that the interface allows with its lowest step, or else the measured."""
        try:
            alone = Dislocation(burgers_xyz=tuple(self.vectors[part]), center=(0, 0))
            character = character_of(alone, self.bicrystal.grains)
        except InputError:
            return self.vectors[part], np.nan
        return character.burgers, character.step

    def _product(self, parts: Any, place: str, burgers: Array, step: float, plane: str | None) -> dict[str, Any]:
        points, vectors = self.points[parts], self.vectors[parts]
        return {
            'place': place,
            'burgers': (burgers.round(6) + 0).tolist(),
            'measured_burgers': vectors.sum(axis=0).tolist(),
            'step': round(float(step), 6) + 0 if np.isfinite(step) else None,
            'glide_plane': plane,
            'position': points.mean(axis=0).tolist() if len(points) else None,
            'partials': [{'position': p.tolist(), 'burgers': b.tolist()} for p, b in zip(points, vectors, strict=True)],
        }
