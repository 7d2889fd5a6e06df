"""Break the symmetry of a starting structure, so that the core can leave a saddle point or reconstruct."""

from __future__ import annotations

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.lattice.crystal import Array


def shaken(cluster: Cluster, size: float, seed: int) -> Array:
    """Return the positions (N, 3), with each coordinate in region 1 moved at random by up to ``size`` Å."""
    positions, core = cluster.atoms.positions.copy(), cluster.regions == 1
    positions[core] += np.random.default_rng(seed).uniform(-1, 1, (core.sum(), 3)) * size
    return positions
