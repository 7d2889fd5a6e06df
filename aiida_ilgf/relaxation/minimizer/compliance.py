"""How the atoms of a cluster move under forces on its sources, with flexible or fixed boundaries."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import column_tree, nearest_distance
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.waves import line_operator
from aiida_ilgf.lattice.crystal import Array

Compliance = Callable[[Array], Array]
"""A function from forces (M, 3) on the sources to displacements (N, 3) of all atoms."""

_DENSE = 1_000_000
"""Largest number of pairs of atoms for which G is held as a matrix."""


@lru_cache(maxsize=4)
def stiffness_scale(green: GreenFunction) -> float:
    """Return the typical stiffness of one column of atoms against its neighbors, in eV/Å²."""
    couplings = green.constants.interface
    i, j, n = couplings.keys.T
    return float(np.einsum('pii->p', couplings.blocks[(i == j) & (n == 0)]).mean() / 3)


def flexible(green: GreenFunction, cluster: Cluster, dense: bool = True) -> Compliance:
    """Return G, with a local compliance for atoms that share a site, which would otherwise move as one.

    If ``dense``, a small G is held as a matrix, which pays only if it is applied many times.
    """
    response = cluster.defect.response(green, cluster)
    return of_sites(response, cluster.line_sites, cluster.source_count, cluster.periods, dense)


def of_sites(green: GreenFunction, sites: Array, count: int, periods: int = 1, dense: bool = True) -> Compliance:
    """Return `flexible` for atoms on any sites, in the form of `Cluster.line_sites`. The first ``count`` are loaded."""
    dense &= periods == 1 and len(sites) * count <= _DENSE
    return _flexible(green, sites.astype(np.int64).tobytes(), count, periods, dense)


@lru_cache(maxsize=4)
def _flexible(green: GreenFunction, key: bytes, count: int, periods: int, dense: bool) -> Compliance:
    sites = np.frombuffer(key, dtype=np.int64).reshape(-1, 2 if periods == 1 else 3)
    _, which, sharing = np.unique(sites[:count], axis=0, return_inverse=True, return_counts=True)
    matrix = green.matrix(sites, sites[:count]).reshape(-1, 3 * count) if dense else None
    operator = (
        line_operator(green, sites, sites[:count], periods) if matrix is None else lambda load: matrix @ load.ravel()
    )

    def respond(load: Array) -> Array:
        moves, totals = operator(load).reshape(-1, 3), np.zeros((len(sharing), 3))
        np.add.at(totals, which, load)
        moves[:count] += (load - (totals / sharing[:, None])[which]) / stiffness_scale(green)
        return moves

    return respond


@lru_cache(maxsize=1)
def fixed(green: GreenFunction, cluster: Cluster) -> Compliance:
    """Return the sources' response in a net of springs between neighbors, with region 3 held."""
    count, size = cluster.source_count, len(cluster.atoms)
    tree = column_tree(cluster.atoms.positions, cluster.atoms.cell[1, 1])
    i, j = tree.query_pairs(1.25 * nearest_distance(green.constants.bicrystal), output_type='ndarray').T
    bonds = sparse.coo_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), shape=(size, size)).tocsr()
    neighbors = bonds.sum(axis=1)
    net = (sparse.diags_array(neighbors + 1e-6) - bonds)[:count, :count] * stiffness_scale(green) / neighbors.mean()
    return splu(net.tocsc()).solve
