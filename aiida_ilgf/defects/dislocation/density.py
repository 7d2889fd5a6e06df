"""Where the core is, and into which partials it has split, from the density of Burgers vector."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.bonds import Bonds, bonds_of, burgers_content
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.distortion import packing_distance, smooth_step
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array

_BLUR = 0.6
"""Width of the Gaussian that smooths the density, in packing distances."""
_FLOOR = 0.25
"""Fraction of the peak density below which the density does not contribute to a position."""
_NOISE = 5.0
"""The same in units of the median density."""
_SADDLE = 0.75
"""Two peaks are two partials if the density between them falls below this fraction of the lower one."""
_LEAST = 0.15
"""Fraction of the whole Burgers vector that a partial must carry."""
_APART = 2.0
"""Two peaks within this many packing distances are one core, such as the two sides of a reconstructed one."""


@dataclass(frozen=True, eq=False)
class Density:
    """How the Burgers vector is spread over the atoms of a cluster."""

    bonds: Bonds
    points: Array
    """x and z of the atoms in the coordinates of ``cluster.center``, (N, 2), averaged over the periods."""
    contents: Array
    """The Burgers vector that passes through each atom's part of the plane, (N, 3) in Å."""
    areas: Array
    """The area of each atom's part of the plane, (N,) in Å²."""
    strengths: Array
    """The magnitude of the smoothed density, (N,) in 1/Å."""
    inner: Array
    """Which atoms are in regions 1 and 2, over which Burgers vectors are summed."""
    unit: float
    """The packing distance."""

    @property
    def weights(self) -> Array:
        """How much each atom counts toward a position, (N,)."""
        return self.areas * np.clip(self.strengths - self._floor, 0, None) + 1e-30

    @property
    def _floor(self) -> float:
        """The strength below which the density is ignored. It increases with the noise, which matters for a short b."""
        peak = self.strengths.max()
        return float(np.clip(_NOISE * np.median(self.strengths), _FLOOR * peak, 2 * _FLOOR * peak))

    @property
    def center(self) -> Array:
        """x and z of the core."""
        return np.average(self.points, axis=0, weights=self.weights)

    def partials(self) -> tuple[Array, Array]:
        """Return the positions (P, 2) and Burgers vectors (P, 3) of the partials, sorted along x."""
        groups = self._peaks()
        while True:
            names = np.unique(groups[groups >= 0])
            centers = np.array([np.average(self.points, 0, self.weights * (groups == name)) for name in names])
            if close := KDTree(centers).query_pairs(_APART * self.unit):
                groups[groups == names[min(close)[1]]] = names[min(close)[0]]
                continue
            owners = KDTree(centers).query(self.points)[1]
            vectors = np.array(
                [self.contents[self.inner & (owners == index)].sum(axis=0) for index in range(len(names))]
            )
            sizes = np.linalg.norm(vectors, axis=1)
            if len(names) == 1:
                return self.center[None], vectors
            if sizes.min() >= _LEAST * np.linalg.norm(vectors.sum(axis=0)):
                order = np.lexsort(centers.T[::-1])
                return centers[order], vectors[order]
            groups[groups == names[sizes.argmin()]] = -1

    def _peaks(self) -> Array:
        """Return for each atom the number of the separate peak whose top it belongs to, or −1."""
        strong = np.flatnonzero(self.strengths >= _SADDLE * self._floor)
        heights, tree = self.strengths[strong], KDTree(self.points[strong])
        links = sparse.csr_array(tree.sparse_distance_matrix(tree, 1.1 * self.unit)).astype(bool)
        groups = np.full(len(self.points), -1)
        summits = (heights >= links.multiply(heights).max(axis=1).toarray().ravel()) & (heights >= self._floor)
        for summit in np.flatnonzero(summits):
            high = np.flatnonzero(heights >= _SADDLE * heights[summit])
            parts = connected_components(links[high][:, high], directed=False)[1]
            top = high[parts == parts[np.searchsorted(high, summit)]]
            if heights[top].max() == heights[summit]:
                groups[strong[top]] = summit
        return groups


def density_of(cluster: Cluster, bicrystal: Bicrystal) -> Density:
    """Return the density of Burgers vector in a cluster."""
    bonds, unit = bonds_of(cluster, bicrystal), packing_distance(bicrystal)
    points = _column_means(cluster, cluster.atoms.positions[:, ::2])
    contents, areas = burgers_content(points, bonds.distortions, unit)

    width = _BLUR * unit
    pairs = KDTree(points).query_pairs(3.5 * width, output_type='ndarray')
    kernel = np.exp(-((points[pairs[:, 0]] - points[pairs[:, 1]]) ** 2).sum(axis=1) / (2 * width**2))
    blur = sparse.coo_array((kernel, pairs.T), shape=(len(points), len(points)))
    strengths = np.linalg.norm(contents + blur @ contents + blur.T @ contents, axis=1) / (2 * np.pi * width**2)
    # Atoms of the surface have few bonds, and so a noisy distortion.
    places, outer = _places(cluster, bicrystal), cluster.radii[2]
    strengths *= 1 - smooth_step(cluster.distances(places), outer - unit, outer + 0.2 * unit)

    # The atoms around the core tell how far it has drifted from the sites, on which the regions are drawn.
    density = Density(bonds, points, contents, areas, strengths, cluster.regions < 3, unit)
    near = np.exp(-((points - density.center) ** 2).sum(axis=1) / (2 * (2 * unit) ** 2))
    drift = np.average(points - places, axis=0, weights=near + 1e-30)
    return replace(density, points=points - drift)


def core_position(cluster: Cluster, bicrystal: Bicrystal) -> Array:
    """Return x and z of the core, in the coordinates of ``cluster.center``. The position of a dissociated core lies
    between its partials.
    """
    return density_of(cluster, bicrystal).center


def partial_positions(cluster: Cluster, bicrystal: Bicrystal) -> Array:
    """Return x and z of each partial, (P, 2), sorted along x. A compact core has one row."""
    return density_of(cluster, bicrystal).partials()[0]


def _column_means(cluster: Cluster, points: Array) -> Array:
    """Return for each atom the mean of the points (N, 2) of its column, over the periods along the line."""
    if cluster.periods == 1:
        return points
    _, column, counts = np.unique(cluster.labels, axis=0, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(column, values) / counts for values in points.T])[column]


def _places(cluster: Cluster, bicrystal: Bicrystal) -> Array:
    """Return x and z of each atom's site in its own side's copy of the bicrystal."""
    offset = character_of(cluster.dislocation, bicrystal.grains).offset
    return (bicrystal.positions(cluster.labels[:, 1:]) + np.outer(cluster.labels[:, 0], offset))[:, ::2]
