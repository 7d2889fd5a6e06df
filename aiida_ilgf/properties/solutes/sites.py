"""The sites that a solute can occupy in a cluster, and which of them are equivalent."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, Delaunay, KDTree, Voronoi
from scipy.spatial.transform import Rotation

from aiida_ilgf.defects.columns import along_line, column_tree
from aiida_ilgf.lattice.crystal import Array, kinds
from aiida_ilgf.relaxation.model.potential import REACH

# Lengths in units of `packing_distance`.
_ROOM = 0.54
"""The least distance of a hole from all atoms. The octahedral site of bcc has 0.56, and the middle of a bond 0.5."""
_ONE_HOLE = 0.15
"""Points this near each other are one hole, such as the corners into which a strain splits an octahedral site."""

_SYMMETRIC = 0.01
"""The tolerance of a symmetry operation, in Å."""
_OPERATIONS = [
    Rotation.from_euler('y', angle, degrees=True).as_matrix() * [1, y, z]
    for angle, y, z in product(range(0, 360, 30), (1, -1), (1, -1))
]
"""The rotations and mirrors that can map a crystal with a line along y on itself."""


@dataclass(frozen=True, eq=False)
class Site:
    """A place for a solute."""

    position: Array
    """(3,) in Å."""
    atom: int | None
    """The index of the atom that is there, or None for a hole."""
    host: str
    """The kind of that atom. It is empty for a hole."""
    volume: float
    """The volume in Å³ of the atom's Voronoi cell, or of the largest sphere in the hole."""


def atom_sites(atoms: Atoms, center: Array, radius: float, unit: float) -> list[Site]:
    """Return the sites of the atoms within ``radius`` of the line through ``center``, nearest first."""
    points, indices = _surroundings(atoms, center, radius, unit)
    cells, names = Voronoi(points), kinds(atoms)
    own = [place for place in _nearest_first(points, center, radius) if place < len(set(indices))]
    volumes = (ConvexHull(cells.vertices[cells.regions[cells.point_region[place]]]).volume for place in own)
    return [
        Site(atoms.positions[index], int(index), str(names[index]), volume)
        for index, volume in zip(indices[own], volumes, strict=True)
    ]


def holes(atoms: Atoms, center: Array, radius: float, unit: float) -> list[Site]:
    """Return the interstitial sites within ``radius`` of the line through ``center``, nearest first.

    They are the corners of the Voronoi cells, and the middles of long bonds, where bcc has its octahedral sites.
    """
    points, period = _surroundings(atoms, center, radius, unit)[0], atoms.cell[1, 1]
    tree, corners = KDTree(points), Delaunay(points).simplices
    ends = points[np.unique(np.sort(corners[:, list(combinations(range(4), 2))].reshape(-1, 2)), axis=0)]
    middles = ends.mean(axis=1)
    clear = tree.query(middles)[0] > np.linalg.norm(ends[:, 0] - middles, axis=1) - 1e-6
    found = np.vstack([Voronoi(points).vertices, middles[clear]])
    found = found[(abs(found[:, 1] - period / 2) < period / 2 + 1e-6) & (tree.query(found)[0] > _ROOM * unit)]
    found = found[_nearest_first(found, center, radius + unit / 2)]

    pairs = column_tree(found, period).query_pairs(_ONE_HOLE * unit, output_type='ndarray')
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(found), len(found)))
    count, labels = connected_components(links, directed=False)
    groups = (found[labels == label] for label in range(count))
    # Round-off repeats some corners, which must not count twice.
    spans = ((group[0], along_line(group - group[0], period)) for group in groups)
    found = np.reshape([first + np.unique(gaps.round(4), axis=0).mean(axis=0) for first, gaps in spans], (-1, 3))
    found = found[_nearest_first(found, center, radius)]
    return [Site(at, None, '', 4 / 3 * np.pi * room**3) for at, room in zip(found, tree.query(found)[0], strict=True)]


def representatives(atoms: Atoms, sites: list[Site], reach: float) -> list[int]:
    """Return for each site the first site that is equivalent to it by a symmetry of all atoms within reach."""
    period, names = atoms.cell[1, 1], kinds(atoms)
    tree = column_tree(atoms.positions, period)

    def alike(site: Site, other: Site) -> bool:
        if site.host != other.host or abs(site.volume / other.volume - 1) > 2 * _SYMMETRIC:
            return False
        near = np.linalg.norm((atoms.positions - site.position)[:, ::2], axis=1) < reach
        for operation in _OPERATIONS:
            images = (atoms.positions[near] - site.position) @ operation.T + other.position
            if np.isfinite(tree.query(images[:8], distance_upper_bound=_SYMMETRIC)[0]).all():
                gaps, twins = tree.query(images)
                if gaps.max() < _SYMMETRIC and (names[twins] == names[near]).all():
                    return True
        return False

    leaders: list[int] = []
    for index, site in enumerate(sites):
        leaders.append(next((other for other in sorted(set(leaders)) if alike(sites[other], site)), index))
    return leaders


def _surroundings(atoms: Atoms, center: Array, radius: float, unit: float) -> tuple[Array, Array]:
    """Return the atoms that shape the cells within a radius, in one period and then in others, and their indices."""
    period = atoms.cell[1, 1]
    near = np.flatnonzero(np.linalg.norm(atoms.positions[:, ::2] - center, axis=1) < radius + REACH * unit)
    points, span = atoms.positions[near], int(REACH * unit / period) + 1
    points[:, 1] %= period
    turns = sorted(range(-span, span + 1), key=abs)
    return np.vstack([points + np.array([0, turn * period, 0]) for turn in turns]), np.tile(near, len(turns))


def _nearest_first(points: Array, center: Array, radius: float) -> Array:
    distances = np.linalg.norm(points[:, ::2] - center, axis=1)
    return np.lexsort([*points.round(3).T, distances.round(3)])[: (distances.round(3) <= radius).sum()]
