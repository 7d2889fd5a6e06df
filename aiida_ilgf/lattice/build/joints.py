"""The ways in which two grains can meet: their terminations, their relative shift, and the atoms that they share."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, product

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.crowding import Crowding, overlap
from aiida_ilgf.lattice.crystal import SYMMETRY_TOLERANCE, Array, placed, transformed
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.layers import HALF_TURN, MIRROR

SHARED_DEPTH = 0.4
"""Planes within this many bond lengths of each other may merge into the mirror plane."""

CLOSEST = 0.8
"""Grains are moved apart until no two atoms are closer than this fraction of their distance in the bulk."""

COHERENT = 0.85
"""If every symmetric joint of a twin has a pair closer than this, the twin is searched like a general grain
boundary.
"""

MARGIN = 0.1
"""A joint of a twin or fault is discarded if its closest pair, relative to the bulk distance, is shorter than that of
the best joint by this much."""


@dataclass(frozen=True, eq=False)
class Joint:
    """An unrelaxed interface near z = 0: the sites of ``lower`` below ``bottom``, and those of ``upper`` above
    ``top``.
    """

    lower: Atoms
    upper: Atoms
    bottom: float
    top: float
    core: Atoms
    """The atoms between the two."""
    periods: Array

    def slab(self, low: float, high: float) -> Atoms:
        """Return the atoms of one period from z = low to z = high."""
        below = layers.sites_between(self.lower, self.periods, low, self.bottom)
        return below + self.core + layers.sites_between(self.upper, self.periods, self.top, high)

    def near(self, depth: float) -> Atoms:
        """Return the atoms of one period down to a depth in each grain."""
        return self.slab(self.bottom - depth, self.top + depth)

    def opened(self, gap: float) -> Joint:
        """Return the joint with its grains moved apart."""
        lower, upper = layers.moved(self.lower, (0, 0, -gap / 2)), layers.moved(self.upper, (0, 0, gap / 2))
        return replace(self, lower=lower, upper=upper, bottom=self.bottom - gap / 2, top=self.top + gap / 2)


def joints(grains: Grains, interface: Interface) -> Iterator[Joint]:
    """Yield the distinct joints worth relaxing, in order of increasing overlap. Ties go to the joint most similar to
    the bulk.
    """
    crowding = Crowding(grains)
    found, coherent = _proposed(grains, interface, crowding)
    overlaps = np.array([overlap(crowding.ratios(joint.near(crowding.reach))) for joint in found])
    ties = layers.ranks(overlaps, 1e-5)
    for tie in range(ties.max() + 1):
        distinct = _distinct(compress(found, ties == tie), crowding)
        if coherent and overlaps.min() < 1e-3:  # a twin or fault that keeps its bonds has no rival that breaks them
            yield from (joint for oddness, joint in distinct if oddness <= 3 * distinct[0][0])
            return
        for _, joint in distinct:
            gaps = (joint.opened(gap) for gap in np.arange(0, crowding.reach, 0.1))
            yield next((wider for wider in gaps if _closest(wider, crowding) >= CLOSEST), joint)


def roominess(grains: Grains) -> float:
    """Return the shortest distance in a twin's best symmetric joint, divided by the bulk distance between the same
    elements.
    """
    crowding = Crowding(grains)
    return max(_closest(joint, crowding) for joint in _symmetric(grains))


def _proposed(grains: Grains, interface: Interface, crowding: Crowding) -> tuple[list[Joint], bool]:
    """Return the joints to choose from, and whether they are the few of a coherent twin or a fault."""
    if interface.fault:
        found = _roomiest(list(_faulted(grains, interface, crowding)), crowding)
        _warn_if_reversed(found, grains, interface, crowding)
        return found, True
    found = _symmetric(grains)
    if interface.twin and max(_closest(joint, crowding) for joint in found) > COHERENT:
        return _roomiest(found, crowding), True
    return [*found, *_shifted(grains, interface.shifts)], False


def _symmetric(grains: Grains) -> list[Joint]:
    """Return the joints that the mirror or the half turn makes, if either relates the grains."""
    found: list[Joint] = []
    for matrix, build in ((MIRROR, _mirrored), (HALF_TURN, _turned)):
        if layers.shift_between(transformed(grains.lower, matrix), grains.upper) is not None:
            found += build(grains)
    return found


def _distinct(found: Iterable[Joint], crowding: Crowding) -> list[tuple[float, Joint]]:
    """Return one joint from each set of equivalent ones, paired with a measure of its difference from the bulk and
    sorted by that measure.
    """
    kept: list[tuple[Array, Joint]] = []
    for joint in found:
        mark = crowding.fingerprint(joint.near(2 * crowding.sight + crowding.reach))
        if not any(other.shape == mark.shape and np.allclose(other, mark, rtol=0, atol=1e-5) for other, _ in kept):
            kept.append((mark, joint))
    return sorted(((round(mark[:, 0].sum(), 4), joint) for mark, joint in kept), key=lambda pair: pair[0])


def shift_grid(grains: Grains, counts: tuple[int, int]) -> Array:
    """Return in-plane shifts that cover the cell of non-identical displacements of the two lattices."""
    across, rest = layers.split_along(np.vstack([grains.lower.cell[:2], grains.upper.cell[:2]]), 0)
    along = layers.split_along(rest, 1)[0]
    return np.indices(counts).reshape(2, -1).T / counts @ [[across[0], 0, 0], [0, along[1], 0]]


def _closest(joint: Joint, crowding: Crowding) -> float:
    return min(float(crowding.ratios(joint.near(crowding.reach))[0]), 1)


def _roomiest(found: list[Joint], crowding: Crowding) -> list[Joint]:
    closest = [_closest(joint, crowding) for joint in found]
    return [joint for joint, ratio in zip(found, closest, strict=True) if ratio > max(closest) - MARGIN]


def _warn_if_reversed(found: list[Joint], grains: Grains, interface: Interface, crowding: Crowding) -> None:
    """Warn of the common sign error that puts close-packed planes directly on top of each other."""
    shift = grains.upper.positions[0] - grains.lower.positions[0]
    opposite = _faulted(replace(grains, upper=layers.moved(grains.lower, shift * [-1, -1, 1])), interface, crowding)
    given, other = (max(_closest(joint, crowding) for joint in side) for side in (found, opposite))
    if other > given + MARGIN:
        warnings.warn(
            'The shift makes the atoms at the fault overlap, so the structure may relax to another fault or to the '
            'perfect crystal. The opposite in-plane shift avoids the overlap, so check the sign of interface.shift.',
            IlgfWarning,
            stacklevel=4,
        )


def _cuts(crystal: Atoms) -> Array:
    """Return the heights midway between the atomic planes of one layer."""
    heights = crystal.positions[:, 2]
    planes = heights[np.unique(layers.ranks(heights), return_index=True)[1]]
    return (planes + np.append(planes[1:], planes[0] + crystal.cell[2, 2])) / 2


def _layer_under(crystal: Atoms, cut: float) -> Atoms:
    return layers.sites_between(crystal, crystal.cell.array[:2], cut - crystal.cell[2, 2], cut)


def _surface(crystal: Atoms, cut: float) -> float:
    """Return the height up to which the atoms below a cut fill space at the bulk's density."""
    return float(_layer_under(crystal, cut).positions[:, 2].mean() + crystal.cell[2, 2] / 2)


def _mirrored(grains: Grains) -> Iterator[Joint]:
    """Yield mirror joints at the bulk's density, with none, one or more planes merged into the mirror."""
    crystal, periods = grains.lower, grains.periods
    depth = SHARED_DEPTH * layers.bond_length(crystal)
    for cut in _cuts(crystal):
        start = layers.sites_between(crystal, periods, cut, cut + crystal.cell[2, 2]).positions[0, 2]
        near = layers.sites_between(crystal, periods, cut, start + depth)
        planes = layers.ranks(near.positions[:, 2])
        for count in range(planes.max() + 2):
            core = near[planes < count]
            height = _surface(crystal, cut) + len(core) / layers.layer_size(crystal, periods) * crystal.cell[2, 2] / 2
            lower = layers.moved(crystal, (0, 0, -height))
            upper = placed(lower, lower.positions @ MIRROR, crystal.cell.array * [[1], [1], [-1]] @ MIRROR)
            yield Joint(lower, upper, cut - height, height - cut, placed(core, core.positions * [1, 1, 0]), periods)


def _turned(grains: Grains) -> Iterator[Joint]:
    """Yield the joints made by rotating everything above a cut by 180° about an axis through an atom."""
    crystal = grains.lower
    for cut in _cuts(crystal):
        for pivot in _layer_under(crystal, cut).positions:
            lower = layers.moved(crystal, (-pivot[0], -pivot[1], -cut))
            upper = placed(lower, lower.positions @ HALF_TURN, crystal.cell.array * [[-1], [-1], [1]] @ HALF_TURN)
            yield Joint(lower, upper, 0, 0, crystal[:0], grains.periods)


def _shifted(grains: Grains, counts: tuple[int, int]) -> Iterator[Joint]:
    """Yield every pair of terminations at the bulk's density, on a grid of shifts that starts with one atom directly
    above another.
    """
    for under, over in product(_cuts(grains.lower), _cuts(grains.upper)):
        low, high = _surface(grains.lower, under), _surface(grains.upper, over)
        last = _layer_under(grains.lower, under).positions[-1]
        first = _layer_under(grains.upper, over + grains.upper.cell[2, 2]).positions[0]
        lower = layers.moved(grains.lower, (-last[0], -last[1], -low))
        for shift in shift_grid(grains, counts):
            upper = layers.moved(grains.upper, shift - (first[0], first[1], high))
            yield Joint(lower, upper, under - low, over - high, lower[:0], grains.periods)


def _faulted(grains: Grains, interface: Interface, crowding: Crowding) -> Iterator[Joint]:
    """Yield a fault at each cut. Planes that the shift makes room for go where they are least crowded."""
    shift, periods = grains.upper.positions[0] - grains.lower.positions[0], grains.periods
    rise = max(shift[2], 0)
    for cut in _cuts(grains.lower):
        lower, upper = (layers.moved(crystal, (0, 0, -cut - rise / 2)) for crystal in (grains.lower, grains.upper))
        # A shift of less than a plane's spacing only widens or narrows the gap.
        first = layers.sites_between(lower, periods, -rise / 2, lower.cell[2, 2]).positions[0, 2] + rise / 2
        top = shift[2] - rise / 2 if abs(shift[2]) < first else rise / 2
        added = layers.sites_between(upper, periods, SYMMETRY_TOLERANCE - rise / 2, top)
        grid = shift_grid(grains, interface.shifts) if len(added) else np.zeros((1, 3))
        if len(added):
            added.positions[:, :2] -= added.positions[0, :2] - _layer_under(lower, -rise / 2).positions[-1, :2]
        trials = [Joint(lower, upper, -rise / 2, top, layers.moved(added, step), periods) for step in grid]
        yield min(trials, key=lambda joint: round(overlap(crowding.ratios(joint.near(crowding.reach))), 5))
