"""The dissociation distance of a core whose partials overlap too much to give separate peaks."""

from __future__ import annotations

import numpy as np

from aiida_ilgf.lattice.crystal import Array

_FLOOR = 0.25
"""Fraction of a lobe's peak below which the density does not count toward its position."""
_LEAST = 0.1
"""Fraction of the Burgers vector that each lobe must carry above that floor. A whole Shockley partial carries 0.29."""


def splitting(points: Array, nye: Array, areas: Array, *, has_peaks: bool = False) -> float | None:
    """Return the distance in Å between the two lobes of the Nye tensor's component normal to b, or None if there are no
    such lobes.

    The components of the partials b/2 + e and b/2 − e along b add up. Their components normal to b have opposite signs,
    and so remain distinct. A compact edge or a single partial can have two lobes as well. But partials that have glided
    apart lie in the plane of their Burgers vectors, so the lobes count only if they lie nearer to that plane than to
    its normal.

    :param points: x and z of the atoms around the whole core, (N, 2).
    :param nye: Their Burgers vector per area, (N, 3) in 1/Å.
    :param areas: Their areas, (N,) in Å².
    :param has_peaks: Whether the partials are known to be separate, in which case they may lie in any plane.
    """
    burgers = areas @ nye
    across = nye - np.outer(nye @ burgers, burgers) / (burgers @ burgers)
    direction = np.linalg.svd(across, full_matrices=False)[2][0]
    density = across @ direction
    lobes = [areas * own * (own > _FLOOR * own.max()) for own in (density, -density)]
    if min(lobe.sum() for lobe in lobes) < _LEAST * np.linalg.norm(burgers):
        return None
    one, other = (np.average(points, axis=0, weights=lobe) for lobe in lobes)
    distance = float(np.linalg.norm(one - other))
    if distance <= np.linalg.norm(burgers):  # a compact edge has two lobes within one bond
        return None
    x, z = (one - other) / distance
    cosine = np.cross(burgers, direction) @ [z, 0, -x] / np.linalg.norm(burgers)  # between the normals of both planes
    return distance if has_peaks or cosine**2 > 1 / 2 else None
