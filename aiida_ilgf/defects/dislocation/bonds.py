"""The elastic distortion of a cluster and its curl, measured against the bonds of the undislocated bicrystal.

Each atom is compared with a *template*: the bonds of one row of the relaxed bicrystal. The distortion is therefore zero
in both grains and in the interface between them, and does not depend on a cut or on reference positions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree
from scipy.special import softmax

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.fault import Fault
from aiida_ilgf.defects.distortion import packing_distance, smooth_step
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, minimum_image, reduced_cell

# Lengths in units of `packing_distance`.
_BOND = 1.1, 1.3
"""A bond counts in full below the first length, and not at all beyond the second."""
_TEMPLATE = 1.55
_MATCH = 0.5
"""Misfit at which a bond no longer counts as a match to a template."""
_ELASTIC = 0.4
"""Misfit at which a bond has slipped, and no longer counts toward the distortion."""
_INTERFACE = 2.0
"""Rows within this distance of the junction each provide their own template."""

_POOR_FIT = 0.01, 0.03
"""Costs between which an atom far from the interface begins to try other templates."""
_RIVALS = 4
_LOYALTY = 1.2
"""Factor by which the cost of another template must be lower than that of an atom's own template to get equal
weight.
"""
_HOPELESS = 0.1
"""Cost at which that factor has grown by one. Deep in a core no template fits, and the atom keeps its own."""
_SHARPNESS = 4
"""The weight of a template for an atom decreases with this power of its cost."""
_STRAIN = 0.1
"""How much a misfit that is a uniform strain costs, relative to one that is a shuffle."""

_NOWHERE = 1e3


@dataclass(frozen=True, eq=False)
class Bonds:
    """The K nearest neighbors of each of N atoms. Places that hold no bond have a weight of zero."""

    neighbors: Array
    """(N, K)."""
    vectors: Array
    """(N, K, 3), without any uniform strain along the line."""
    weights: Array
    """(N, K): 1 for a nearest neighbor, falling smoothly to 0 with the length."""
    misfits: Array
    """(N, K, 3): each vector minus the nearest one of the atom's template."""
    distortions: Array
    """(N, 3, 2): the elastic parts of ∂u/∂x and ∂u/∂z."""


def bonds_of(cluster: Cluster, bicrystal: Bicrystal) -> Bonds:
    """Return the bonds of a cluster, matched to those of the bicrystal."""
    unit, period = packing_distance(bicrystal), cluster.periods * bicrystal.periods[1, 1]
    positions = cluster.atoms.positions * [1, period / cluster.atoms.cell[1, 1], 1]
    neighbors, vectors = _neighbors(positions, len(positions), period, _BOND[1] * unit)
    weights = 1 - smooth_step(np.linalg.norm(vectors, axis=2) / unit, *_BOND)
    character = character_of(cluster.dislocation, bicrystal.grains)
    crossing, strains = _across_the_fault(cluster, character.fault, neighbors, vectors)
    every, weights = weights, weights * ~crossing

    choices = _distinct_rows(bicrystal, unit)
    rows, index = np.unique(np.concatenate([choices, cluster.labels[:, 1]]), return_inverse=True)
    templates = _templates(bicrystal, rows, _TEMPLATE * unit)
    own, others = index[len(choices) :], index[: len(choices)]
    heights = bicrystal.row_positions(rows)[own, 2] - cluster.step * (cluster.labels[:, 0] - 0.5)
    if character.mirrored:
        templates = np.vstack([templates, templates * character.mirror])
        own, others = own + len(rows) * cluster.labels[:, 0], np.concatenate([others, others + len(rows)])
    misfits, costs, distortions = _matched(vectors, weights, templates[own], unit)

    # A step glides by small shuffles, so near the interface an atom's row says nothing of its present state. Elsewhere
    # only a poor fit, as on a fault, calls for another template.
    near = (np.abs(heights) < abs(cluster.step) / 2 + _INTERFACE * unit) & (not bicrystal.is_perfect)
    trials = np.maximum(smooth_step(costs, *_POOR_FIT), near)
    atoms = np.flatnonzero(trials)
    ranking = _costs(vectors[atoms], weights[atoms], templates[others], unit).argsort(axis=1, kind='stable')
    rivals = np.vstack([own[atoms], others[ranking[:, :_RIVALS].T]])
    fits = [_matched(vectors[atoms], weights[atoms], templates[rival], unit) for rival in rivals]
    new_misfits, new_costs, new_distortions = (np.array(part) for part in zip(*fits, strict=True))
    new_costs[1:] *= _LOYALTY + new_costs[1:] / _HOPELESS
    # Templates that fit about equally share the atom, so that nothing jumps as it moves.
    shares = softmax(-_SHARPNESS * np.log(new_costs + 1e-12), axis=0) * trials[atoms]
    shares[0] += 1 - trials[atoms]
    distortions[atoms] = np.einsum('tn,tnij->nij', shares, new_distortions)
    misfits[atoms] = new_misfits[shares.argmax(axis=0), np.arange(len(atoms))]
    misfits[crossing] = strains
    return Bonds(neighbors, vectors, every, misfits, distortions)


def _across_the_fault(cluster: Cluster, fault: Fault | None, neighbors: Array, vectors: Array) -> tuple[Array, Array]:
    """Tell which bonds (N, K) cross a single partial's fault beyond region 1, and return their misfits without it."""
    if fault is None:
        return np.zeros(neighbors.shape, dtype=bool), np.zeros((0, 3))
    offsets = cluster.reference[:, ::2] - cluster.dislocation.center
    sides = (offsets @ fault.planes.normal > 0).astype(int)
    behind = (cluster.regions > 1) & ((cluster.reference[:, ::2] - cluster.center) @ fault.planes.direction > 0)
    slips = (sides[neighbors] - sides[:, None]) * (behind[neighbors] & behind[:, None])
    first, slot = np.nonzero(slips)
    ideal = (
        cluster.reference[neighbors[first, slot]] - cluster.reference[first] + np.outer(slips[first, slot], fault.shift)
    )
    return slips != 0, minimum_image(vectors[first, slot] - ideal, reduced_cell(fault.crystal.cell.array))


def burgers_content(points: Array, distortions: Array, unit: float) -> tuple[Array, Array]:
    """Return the Burgers vector (N, 3) that passes through each atom's part of the plane, and the area of that part
    (N,).

    The distortion is integrated around each triangle of points (N, 2), so that the contents of any patch add up to the
    integral around its rim. ``unit`` is the `packing_distance`.
    """
    # Atoms of one column that lie above each other along the line count as one point.
    column = np.arange(len(points))
    pairs = KDTree(points).query_pairs(0.02 * unit, output_type='ndarray')
    np.minimum.at(column, pairs[:, 1], pairs[:, 0])
    first, column, counts = np.unique(column, return_inverse=True, return_counts=True)
    means = np.zeros((len(first), 3, 2))
    np.add.at(means, column, distortions / counts[column, None, None])

    if len(first) < 3 or np.linalg.matrix_rank(points - points[0], tol=0.02 * unit) < 2:
        raise InputError('The cluster has too few columns of atoms to contain a core. Give larger radii.', 'regions')
    corners = Delaunay(points[first]).simplices  # counterclockwise in (x, z), which is left-handed about +y
    places = points[first][corners]
    opposite = np.roll(places, 1, axis=1) - np.roll(places, -1, axis=1)
    inside = np.linalg.norm(opposite, axis=2).max(axis=1) < 2 * unit  # the others bridge hollows of the surface
    corners, opposite = corners[inside], opposite[inside]
    contents = np.einsum('tcij,tcj->ti', means[corners], opposite) / 2
    areas = np.abs(np.linalg.det(opposite[:, :2])) / 2
    shares = np.zeros((len(first), 4))
    np.add.at(shares, corners, np.column_stack([contents, areas])[:, None] / 3)
    shares = (shares / counts[:, None])[column]
    return shares[:, :3], shares[:, 3]


def _neighbors(positions: Array, count: int, period: float, reach: float) -> tuple[Array, Array]:
    """Return the neighbors of the first ``count`` positions and the vectors to them, padded with very long ones."""
    wrapped = positions.copy()
    wrapped[:, 1] %= period
    turns = int(reach / period) + 1
    images = (wrapped + np.arange(-turns, turns + 1)[:, None, None] * [0, period, 0]).reshape(-1, 3)
    distances, found = KDTree(images).query(wrapped[:count], k=range(2, 28), distance_upper_bound=reach)
    found = found[:, : max(np.isfinite(distances).sum(axis=1).max(), 1)]
    return found % len(positions), np.vstack([images, [0, _NOWHERE, 0]])[found] - wrapped[:count, None]


def _distinct_rows(bicrystal: Bicrystal, unit: float) -> Array:
    """Return the rows at the interface, and one layer of each crystal far from it."""
    low, high, middle = len(bicrystal.below), len(bicrystal.above), len(bicrystal.junction)
    if bicrystal.is_perfect:
        return np.arange(high)
    bottom, top = bicrystal.row_positions(np.array([-1, middle]))[:, 2]
    near = bicrystal.rows_between(max(bottom, -3 * unit) - _INTERFACE * unit, min(top, 3 * unit) + _INTERFACE * unit)
    measured = bicrystal.measured
    return np.concatenate([measured.start - 1 - np.arange(low), near, measured.stop + np.arange(high)])


def _templates(bicrystal: Bicrystal, rows: Array, reach: float) -> Array:
    """Return the vectors from each row's atom to its neighbors, (R, M, 3)."""
    heights, a0 = bicrystal.row_positions(rows)[:, 2], bicrystal.periods[0, 0]
    around = np.setdiff1d(bicrystal.rows_between(heights.min() - reach, heights.max() + reach), rows)
    every = np.concatenate([rows, around])
    home = -np.rint(bicrystal.row_positions(every)[:, 0] / a0).astype(int)
    span = int(reach / a0) + 1
    cells = sorted(range(-span, span + 1), key=abs)
    sites = np.vstack([np.column_stack([every, home + cell]) for cell in cells])
    return _neighbors(bicrystal.positions(sites), len(rows), bicrystal.periods[1, 1], reach)[1]


def _recognition(squared_misfits: Array, limit: float) -> Array:
    """Return how well a bond matches the template: 1 without misfit, and 0 for a misfit of ``limit`` or more."""
    return np.clip(1 - squared_misfits / limit**2, 0, 1) ** 2


def _costs(vectors: Array, weights: Array, templates: Array, unit: float) -> Array:
    """Return the fraction of each atom's bonds that each template fails to match, (N, T)."""
    flat = vectors.reshape(-1, 3)
    nearest = np.full((len(flat), len(templates)), np.inf)
    for ideal in templates.transpose(1, 0, 2):
        np.minimum(nearest, (ideal**2).sum(axis=1) - 2 * flat @ ideal.T, out=nearest)
    nearest += (flat**2).sum(axis=1)[:, None]
    known = _recognition(nearest, _MATCH * unit).reshape(*weights.shape, len(templates))
    return np.einsum('nk,nkt->nt', weights, 1 - known) / (weights.sum(axis=1)[:, None] + 1e-9)


def _matched(vectors: Array, weights: Array, templates: Array, unit: float) -> tuple[Array, Array, Array]:
    """Return the misfits, the cost and the distortion of each atom under a template of its own."""
    nearest = ((templates**2).sum(axis=2)[:, None] - 2 * vectors @ templates.transpose(0, 2, 1)).argmin(axis=2)
    misfits = vectors - np.take_along_axis(templates, nearest[..., None], axis=1)
    squares = (misfits**2).sum(axis=2)
    arms = (weights * _recognition(squares, _ELASTIC * unit))[..., None] * vectors[..., ::2]
    moments = arms.transpose(0, 2, 1) @ vectors[..., ::2] + 1e-3 * unit**2 * np.eye(2)
    distortions = misfits.transpose(0, 2, 1) @ arms @ np.linalg.inv(moments)
    shuffles = ((misfits - vectors[..., ::2] @ distortions.transpose(0, 2, 1)) ** 2).sum(axis=2)
    known = _STRAIN * _recognition(squares, _MATCH * unit) + (1 - _STRAIN) * _recognition(shuffles, _MATCH * unit)
    return misfits, (weights * (1 - known)).sum(axis=1) / (weights.sum(axis=1) + 1e-9), distortions
