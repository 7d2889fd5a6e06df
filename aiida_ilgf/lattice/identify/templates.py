"""Tell which crystal each atom of a structure belongs to, by comparing its neighbors with the crystal's."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array, kinds, placed, transformed

GRAIN_MISMATCH = 0.04
"""An atom is inside a grain if its mismatch, in bond lengths, exceeds the smallest in the grain by less than this."""

FOREIGN_MISMATCH = 0.2
"""A structure in which no atom has less mismatch than this does not hold the crystal at all."""

VACUUM = 2.5
"""A gap of this many bond lengths between atomic planes is a vacuum."""


class Surroundings:
    """The atoms of a slab that repeats by the periods, ready for searches."""

    def __init__(self, slab: Atoms, periods: Array, reach: float) -> None:
        self._periods = periods
        self._trees = {}
        for name in set(kinds(slab)):
            members = np.flatnonzero(kinds(slab) == name)
            images, origins = layers.in_plane_images(slab.positions[members], periods, reach)
            self._trees[name] = KDTree(images), members[origins]

    def nearest(self, points: Array, names: Array) -> tuple[Array, Array]:
        """Return the distance from each point to the nearest atom of the named kind, and that atom's index."""
        distances, indices = np.full(points.shape[:-1], np.inf), np.full(points.shape[:-1], -1)
        for name, (tree, members) in self._trees.items():
            asked = np.broadcast_to(names == name, distances.shape)
            distances[asked], found = tree.query(layers.wrapped(points[asked], self._periods))
            indices[asked] = members[found]
        return distances, indices


def upright(cell: Atoms, rotation: Array) -> Atoms:
    """Return a periodic cell rotated into the frame, with t3 pointing up and its atoms sorted by z between 0 and t3."""
    turned = transformed(cell, rotation)
    t3 = turned.cell[2] * np.sign(turned.cell[2, 2])
    positions = turned.positions - np.outer(np.floor(turned.positions[:, 2] / t3[2] + 1e-9), t3)
    return placed(turned, positions, np.vstack([turned.cell[:2], t3]))[layers.rising(positions)]


def stack(cell: Atoms, count: int) -> Atoms:
    """Return an upright cell with ``count`` copies of it below and as many above."""
    return layers.moved(cell.repeat((1, 1, 2 * count + 1)), -count * cell.cell[2])


def mismatch(cell: Atoms, crystal: Atoms, periods: Array) -> tuple[Array, Array]:
    """Return how far each atom's neighbors are from those of a site of the crystal, and the site that fits best.

    The measure is a root mean square in bond lengths, in which a missing neighbor counts as half a bond.
    """
    bond, names = layers.bond_length(crystal), kinds(crystal)
    shells = layers.neighbor_shells(crystal)
    reach = max(abs(vectors).max() for vectors, _ in shells) + bond
    surroundings = Surroundings(stack(cell, int(reach / cell.cell[2, 2]) + 1), periods, bond)
    errors = np.ones((len(crystal), len(cell)))
    for site, (vectors, others) in enumerate(shells):
        alike = kinds(cell) == names[site]
        distances = surroundings.nearest(cell.positions[alike, None] + vectors, names[others])[0]
        errors[site, alike] = np.sqrt(np.mean(np.minimum(distances / bond, 0.5) ** 2, axis=1))
    return errors.min(axis=0), errors.argmin(axis=0)


def grain_runs(errors: Array) -> list[range]:
    """Return the long runs of consecutive atoms in an upright cell that match a crystal. A run may continue into the
    next cell.
    """
    inside = errors < errors.min() + GRAIN_MISMATCH
    if inside.all() or errors.min() > FOREIGN_MISMATCH:
        return []
    first = int(inside.argmin())
    edges = np.flatnonzero(np.diff(np.roll(inside, -first), append=False, prepend=False)) + first
    runs = [range(start % len(errors), start % len(errors) + stop - start) for start, stop in edges.reshape(-1, 2)]
    # A few atoms of an interface may fit by chance, but never as well as those of a grain, however thin.
    best = errors.min() + GRAIN_MISMATCH / 10
    return [run for run in runs if 3 * len(run) >= max(map(len, runs)) or errors.take(run, mode='wrap').min() < best]


def middle_of(run: range, heights: Array) -> int:
    """Return the atom nearest to the middle of a run."""
    own = heights[run]
    return run[layers.ranks(abs(own - (own[0] + own[-1]) / 2), 0.05).argmin()]


def lower_share(cell: Atoms, grains: Grains) -> float:
    """Return the fraction of a periodic cell's atoms that is in the lower grain. Atoms that match neither grain are
    divided between the two.
    """
    cell = upright(cell, layers.frame_of(cell.cell.array))
    lower, upper = (mismatch(cell, crystal, grains.periods)[0] ** 2 + 1e-12 for crystal in (grains.lower, grains.upper))
    return float(np.mean(upper / (lower + upper)))
