"""The atomic structure of a crack: the position of its tip, and whether it has left its plane or emitted a dislocation.

Lengths are in units of the crystals' shortest bond. Positions are those of the uncracked bicrystal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import nearest_distance
from aiida_ilgf.defects.distortion import smooth_step
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.indices import is_hexagonal, spelled

_BOND = 1.12
"""The cutoff of a bond. It excludes the second neighbors of bcc, which a tip stretches strongly without damage."""
_NEW_BOND = 1.2
_OPEN = 0.3, 0.5
"""Between these openings a bond through the plane changes from closed to open."""
_BROKEN = 1.3
"""A bond has broken when it is this many times as long as it was."""
_NEAR = 1.9
"""Broken bonds this close to each other belong to one trail."""
_TRAIL = 2.5
"""A shorter trail is a part of the tip's own structure."""
_SAME_VECTOR = 0.25
"""A measured Burgers vector is identified with a vector of the crystal if they differ by less than this fraction of its
length."""

Shape = Literal['sharp', 'blunts', 'leaves the interface', 'emits a dislocation']


@dataclass(frozen=True, eq=False)
class Emitted:
    """A dislocation that has left a tip."""

    burgers: Array
    """The vector of the crystal that is nearest to ``measured`` or, if none is close, ``measured`` itself: (3,) in Å
    along x, y and z."""
    measured: Array
    """The slip behind the dislocation, (3,) in Å, with the sign of a right-handed circuit about +y."""
    indices: str
    """``burgers`` in the indices of its crystal. It is empty if ``burgers`` is not a vector of that crystal."""
    crystal: Literal['lower', 'upper']
    position: Array
    """x and z in Å of the last bond that it has broken. The harmonic exterior stops it at the edge of region 2."""
    angle: float
    """The angle of its glide plane, in degrees from +x toward +z."""

    def summary(self) -> dict[str, Any]:
        """Return the entries of ``summary.json``."""
        vectors = {'burgers_xyz': self.burgers, 'measured_xyz': self.measured, 'position': self.position}
        lists = {name: (vector.round(4) + 0).tolist() for name, vector in vectors.items()}
        return {'burgers': self.indices or None, **lists, 'crystal': self.crystal, 'angle': round(self.angle, 1)}


@dataclass(frozen=True, eq=False)
class Tip:
    """The structure of a crack tip."""

    position: Array
    """x and z in Å of the point up to which the crack's plane is open."""
    shape: Shape
    """A tip that ``blunts`` has changed bonds beside its plane, but no trail leads away from it."""
    trail: float
    """Length in Å of the longest trail of broken bonds besides the crack itself, or zero if there is none."""
    broken: Array
    """The atoms of those broken bonds, (B, 2)."""
    emitted: tuple[Emitted, ...] = ()
    """The dislocations, farthest first."""


def tip_position(cluster: Cluster, bicrystal: Bicrystal) -> float:
    """Return x of the tip in Å. Each bond through the plane adds its share of the plane as it opens."""
    unit, height = nearest_distance(bicrystal), cluster.dislocation.height
    # Beyond region 2 the faces are open and the plane ahead is shut, whatever the tip has done.
    beside = (np.abs(cluster.reference[:, 2] - height) < 2 * _BOND * unit) & (cluster.regions < 3)
    reference, lift = cluster.reference[beside], (cluster.atoms.positions - cluster.reference)[beside, 2]
    sides = reference[:, 2] > height
    gap = np.sqrt(((reference[sides, None] - reference[~sides])[..., ::2] ** 2).sum(axis=2).min(initial=unit**2))
    pairs, _ = _bonds(reference, cluster.atoms.cell[1, 1], _NEW_BOND * max(unit, gap))
    pairs = pairs[sides[pairs[:, 0]] != sides[pairs[:, 1]]]
    if len(pairs) < 2:
        return cluster.dislocation.position
    x = reference[pairs, 0].mean(axis=1)
    order = np.argsort(x, kind='stable')
    openings = (lift * np.where(sides, 1, -1))[pairs[order]].sum(axis=1)
    edges = np.r_[x[order[0]], (x[order][1:] + x[order][:-1]) / 2, x[order[-1]]]
    return float(edges[0] + np.diff(edges) @ smooth_step(openings / unit, *_OPEN))


def analyze_tip(cluster: Cluster, bicrystal: Bicrystal) -> Tip:
    """Return the position of the tip, and the trails of broken bonds that lead away from it.

    Along a trail of slip the atoms have found new neighbors, and along a crack they have not.
    """
    crack, unit, period = cluster.dislocation, nearest_distance(bicrystal), cluster.atoms.cell[1, 1]
    tip, positions = np.array([tip_position(cluster, bicrystal), crack.height]), cluster.atoms.positions
    pairs, shifts = _bonds(cluster.reference, period, _BOND * unit)
    relaxed = cluster.reference + crack.face_moves(cluster.sites[:, 0])
    before, on_faces, now = (_lengths(at, pairs, shifts) for at in (cluster.reference, relaxed, positions))
    middles, sides = cluster.reference[pairs][..., ::2].mean(axis=1), cluster.reference[pairs, 2] > crack.height
    cleaved = (sides[:, 0] != sides[:, 1]) & (middles[:, 0] < tip[0] + unit)
    broken = (now > _BROKEN * np.maximum(before, on_faces)) & ~cleaved & (cluster.regions[pairs] < 3).any(axis=1)

    new_pairs, new_shifts = _bonds(positions, period, _NEW_BOND * unit)
    fresh = _lengths(cluster.reference, new_pairs, new_shifts) > _BROKEN * unit
    rebonded = np.isin(pairs, new_pairs[fresh]).sum(axis=1) > 0

    trails = [np.flatnonzero(broken)[members] for members in _trails(middles[broken], unit)]
    slips = [trail for trail in trails if rebonded[trail].mean() >= 0.5]
    shape: Shape = 'emits a dislocation' if slips else 'leaves the interface'
    if not trails:
        shape = 'blunts' if (broken & rebonded).any() else 'sharp'
    length = max((_span(middles[trail]) for trail in trails), default=0.0)
    emitted = tuple(_emitted(cluster, bicrystal, tip, middles[trail]) for trail in slips)
    return Tip(tip, shape, length, pairs[broken], emitted)


def _bonds(positions: Array, period: float, reach: float) -> tuple[Array, Array]:
    """Return the pairs of atoms (B, 2) within ``reach``, and the shift (B,) along y of the second of each."""
    wrap = -np.floor(positions[:, 1] / period)
    turns = np.arange(-int(reach / period) - 1, int(reach / period) + 2)
    shifts = (turns[:, None] + wrap) * period
    images = positions + shifts[..., None] * [0, 1, 0]
    found = KDTree(images[len(turns) // 2]).sparse_distance_matrix(
        KDTree(np.vstack(images)), reach, output_type='ndarray'
    )
    first, (turn, second) = found['i'], np.divmod(found['j'], len(positions))
    once = first < second
    return np.column_stack([first, second])[once], (shifts[turn, second] - wrap[first] * period)[once]


def _lengths(positions: Array, pairs: Array, shifts: Array) -> Array:
    return np.linalg.norm(positions[pairs[:, 1]] - positions[pairs[:, 0]] + np.outer(shifts, [0, 1, 0]), axis=1)


def _span(points: Array) -> float:
    return float(np.linalg.norm(points[:, None] - points, axis=2).max(initial=0))


def _trails(points: Array, unit: float) -> list[Array]:
    """Return the indices of each straight trail among the points (P, 2), longest first."""
    trails, left = list[Array](), np.arange(len(points))
    while len(left) > 2:
        gaps = points[left, None] - points[left]
        distances = np.linalg.norm(gaps, axis=2)
        near, best = distances < _NEAR * unit, left[:0]
        # Each pair of neighbors defines a line, and the line with the longest unbroken run of points is chosen.
        for first, second in np.argwhere(np.triu(near & (distances > 0.3 * unit))):
            along = gaps[second, first] / distances[second, first]
            on = np.flatnonzero(np.abs(gaps[:, first] @ [-along[1], along[0]]) < 0.45 * unit)
            runs = connected_components(sparse.csr_array(near[np.ix_(on, on)]), directed=False)[1]
            run = left[on[runs == runs[on == first]]]
            best = max(best, run, key=lambda members: _span(points[members]))
        if _span(points[best]) < _TRAIL * unit:
            break
        trails.append(best)
        left = np.setdiff1d(left, best)
    return trails


def _emitted(cluster: Cluster, bicrystal: Bicrystal, tip: Array, trail: Array) -> Emitted:
    """Return the dislocation at the far end of a trail (P, 2) of slip."""
    end = trail[np.linalg.norm(trail - tip, axis=1).argmax()]
    along = np.linalg.svd(trail - trail.mean(axis=0))[2][0]
    along *= np.sign(along @ (end - tip))
    jumps = np.array([_jump(cluster, bicrystal, tip, point, np.array([-along[1], along[0]])) for point in trail])
    # The slip is incomplete in the dislocation's core, and ill defined at the tip.
    sizes = np.linalg.norm(jumps, axis=1)
    measured = -np.median(jumps[sizes >= np.median(sizes)], axis=0)
    upper = bool(end[1] > 0)
    axes = bicrystal.grains.axes[int(upper)]
    sixths = np.rint(6 * np.linalg.solve(axes.T, measured)).astype(int)
    known = np.linalg.norm(sixths @ axes / 6 - measured) < _SAME_VECTOR * np.linalg.norm(measured)
    burgers, indices = (sixths @ axes / 6, _in_indices(sixths, axes)) if known else (measured, '')
    angle = float(np.degrees(np.arctan2(along[1], along[0])))
    return Emitted(burgers, measured, indices, 'upper' if upper else 'lower', end, angle)


def _jump(cluster: Cluster, bicrystal: Bicrystal, tip: Array, point: Array, normal: Array) -> Array:
    """Return the slip (3,) at a point, toward the side of ``normal``, with the strain and rotation there removed."""
    offsets = cluster.reference[:, ::2] - point
    same_face = (cluster.reference[:, 0] > tip[0]) | ((cluster.reference[:, 2] > tip[1]) == (point[1] > tip[1]))
    near = (np.linalg.norm(offsets, axis=1) < 2.2 * nearest_distance(bicrystal)) & same_face
    terms = np.column_stack([offsets[near], offsets[near] @ normal > 0, np.ones(near.sum())])
    fit = np.linalg.lstsq(terms, (cluster.atoms.positions - cluster.reference)[near], rcond=None)[0]
    return np.linalg.solve(np.eye(3) + np.column_stack([fit[0], np.zeros(3), fit[1]]), fit[2])


def _in_indices(sixths: Array, axes: Array) -> str:
    """Return a vector that is given in sixths of the axes as it is usually written, such as ``1/6 [1 1 -2]``."""
    u, v, w = sixths
    numbers, divisor = (np.array([2 * u - v, 2 * v - u, -u - v, 3 * w]), 18) if is_hexagonal(axes) else (sixths, 6)
    common = np.gcd.reduce([*numbers, divisor])
    return (f'1/{divisor // common} ' if divisor > common else '') + spelled(numbers // common)
