"""When the regions must follow the core, and when it has escaped them."""

from __future__ import annotations

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.core import partial_positions
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array


def better_center(cluster: Cluster, bicrystal: Bicrystal) -> tuple[Array | None, bool]:
    """Return a better axis for the regions or None, and whether a partial has left region 1.

    A core is about two bonds wide and its position is known to half of one, so a smaller region 1 counts as that large.
    """
    unit, (inner, middle, _) = packing_distance(bicrystal), cluster.radii
    partials = partial_positions(cluster, bicrystal)
    center = (partials.min(axis=0) + partials.max(axis=0)) / 2
    reach, least = (np.linalg.norm(partials - axis, axis=1).max() for axis in (cluster.center, center))
    near_edge = reach > max(0.7 * inner, inner - 2 * unit, 1.5 * unit)
    outside = reach > max(inner + unit / 2, min(2 * unit, middle))
    # Partials that are wide apart gain nothing from an axis that is already between them.
    return center if (near_edge or outside) and reach - least > unit else None, bool(outside)
