"""Differential displacements and the Burgers circuit of a dislocation, from its bonds."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.density import Density
from aiida_ilgf.defects.regions import axis_offsets
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array


def differential_displacements(cluster: Cluster, bicrystal: Bicrystal, density: Density) -> tuple[Array, Array]:
    """Return the pairs (B, 2) of neighboring columns, and u of the second minus u of the first, (B, 3).

    Each difference is the shortest one modulo the Burgers vector and the period, so that the map shows no cut.
    """
    bonds, period = density.bonds, bicrystal.periods[1, 1]
    first, slot = np.nonzero((bonds.weights > 0.2) & (bonds.neighbors > np.arange(len(bonds.neighbors))[:, None]))
    pairs, kept = np.unique(np.column_stack([first, bonds.neighbors[first, slot]]), axis=0, return_index=True)
    first, slot = first[kept], slot[kept]
    if abs(cluster.step) > 0.05:  # atoms that a step has passed belong to the other crystal, and have no fixed site
        return pairs, bonds.misfits[first, slot]
    above = character_of(cluster.dislocation, bicrystal.grains).above
    sites = bicrystal.positions(cluster.labels[:, 1:]) + np.outer(cluster.labels[:, 0], above)
    gaps = bonds.vectors[first, slot] - (sites[pairs[:, 1]] - sites[first])
    choices = np.array([along_line(gaps + turns * cluster.burgers, period) for turns in (0, 1, -1, 2, -2)])
    return pairs, choices[np.linalg.norm(choices, axis=2).round(6).argmin(axis=0), np.arange(len(pairs))]


def burgers_circuit(cluster: Cluster, density: Density) -> tuple[Array, Array]:
    """Return the atoms (L,) of a closed, right-handed circuit about +y, and the Burgers vector that it encloses.

    The circuit follows bonds that match the bicrystal well, near the outer edge of region 2. Mapped onto the bicrystal,
    it fails to close by b. If no closed circuit is found, the list of atoms is empty and the vector is NaN.
    """
    bonds, unit, points, radius = density.bonds, density.unit, density.points, cluster.radii[1]
    astray = (cluster.distances(points) - radius) / unit
    costs = 1 + astray[bonds.neighbors] ** 2 + (np.linalg.norm(bonds.misfits, axis=2) / (0.1 * unit)) ** 4
    first, slot = np.nonzero(bonds.weights > 0.2)
    order = np.argsort(costs[first, slot], kind='stable')
    first, slot = first[order], slot[order]
    # Two atoms may be bonded through several periods. The best of those bonds represents all of them.
    pairs, best = np.unique(np.column_stack([first, bonds.neighbors[first, slot]]), axis=0, return_index=True)
    first, slot = first[best], slot[best]
    graph, across, up = (
        sparse.csr_array((values[first, slot], pairs.T), shape=(len(points), len(points)))
        for values in (costs, bonds.misfits[..., 0], bonds.misfits[..., 2])
    )
    # Avoid bonds whose two ends disagree on what they were in the bicrystal.
    discord = ((across + across.T).power(2) + (up + up.T).power(2)) / (0.003 * unit) ** 2
    graph += discord.multiply(graph.astype(bool))
    misfits = dict(zip(map(tuple, pairs.tolist()), bonds.misfits[first, slot], strict=True))

    angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    outward = np.column_stack([np.sin(angles), np.cos(angles)])
    corners = cluster.center + radius * outward + np.outer(np.sign(outward @ cluster.elongation), cluster.elongation)
    stops = [np.linalg.norm(points - corner, axis=1).argmin() for corner in corners]
    offsets = axis_offsets(points, cluster.center, cluster.elongation)
    bearings, path = np.arctan2(*offsets.T), [int(stops[0])]
    for leg in reversed(range(len(stops))):
        # A leg must not avoid a rough stretch, such as the interface, by going the other way around.
        detours = np.cos(bearings - angles[leg] - angles[1] / 2) < 0.3
        before = dijkstra(graph.multiply(1 + 1e9 * detours).tocsr(), indices=stops[leg], return_predecessors=True)[1]
        while path[-1] != stops[leg]:
            path.append(int(before[path[-1]]))
            if path[-1] < 0:
                return np.zeros(0, dtype=int), np.full(3, np.nan)
    path.reverse()
    return np.array(path[:-1], dtype=int), sum((misfits[pair] for pair in pairwise(path)), np.zeros(3))
