"""Find the crystals in a layered structure from its own translations, with no model to compare with."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.crystal import Array, kinds, minimum_image, placed
from aiida_ilgf.lattice.identify.templates import VACUUM, Surroundings, grain_runs, middle_of, mismatch, stack

SAME_PLACE = 0.01
"""A structure has a smaller in-plane period if that maps every atom onto another within this distance in Å."""

LATTICE_TOLERANCE = 0.1
"""A translation belongs to a grain's lattice if it maps the atoms nearby onto others within this distance in Å."""

MAX_SPACING = 20.0
"""Largest spacing of lattice planes, in Å, that is looked for."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """Two primitive crystals that meet at a height. The first two vectors of each span the plane exactly."""

    lower: Atoms
    upper: Atoms
    height: float


class _Stack:
    """An upright cell among its images, in which translations are tried."""

    def __init__(self, cell: Atoms) -> None:
        self.periods = layers.reduced_periods(*cell.cell.array[:2])
        self.atoms, self.limit = stack(cell, 2), min(MAX_SPACING, 0.45 * cell.cell[2, 2])
        self.positions, self.names = self.atoms.positions, kinds(self.atoms)
        images = layers.in_plane_images(self.positions, self.periods, 5.0)[0]
        distances = KDTree(images).query(layers.wrapped(cell.positions, self.periods), k=2)[0][:, 1]
        if distances.min() < 0.3:
            raise InputError('The bicrystal has overlapping atoms. Remove the duplicates.', 'bicrystal')
        self.bond = float(np.median(distances))
        self._surroundings = Surroundings(self.atoms, self.periods, 1.0)

    def window(self, height: float, half: float) -> Array:
        return np.flatnonzero(abs(self.positions[:, 2] - height) < half)

    def gaps(self, atoms: Array, shift: Array) -> Array:
        """Return the vectors from the shifted atoms to the nearest atoms of their kinds."""
        points = self.positions[atoms] + shift
        nearest = self._surroundings.nearest(points, self.names[atoms])[1]
        return layers.wrapped(self.positions[nearest] - points, self.periods)

    def shifts(self, seed: int, low: float, high: float) -> Array:
        """Return the vectors from an atom to those of its kind that rise by ``low`` to ``high``, flattest first."""
        vectors = layers.wrapped(self.positions[self.names == self.names[seed]] - self.positions[seed], self.periods)
        vectors = vectors[(vectors[:, 2] > low) & (vectors[:, 2] < high)]
        return vectors[np.argsort(vectors[:, 2])]

    def plane_lattice(self, seed: int, atoms: Array, tolerance: float) -> Array:
        """Return the two shortest in-plane translations that map the atoms onto others."""
        shifts = self.shifts(seed, -tolerance, tolerance) * [1, 1, 0]
        for sample in (atoms[:: len(atoms) // 200 + 1], atoms):  # most fail on a few atoms already
            shifts = shifts[[abs(self.gaps(sample, shift)).max() < tolerance for shift in shifts]]
        # The translations form a group, so each is a whole multiple of the periods over their number.
        steps = np.rint(shifts @ np.linalg.pinv(self.periods) * len(shifts))
        steps = np.pad(np.vstack([steps, len(shifts) * np.eye(2)]), ((0, 0), (0, 1)))
        across, rest = layers.split_along(steps, 0)
        basis = np.array([across, layers.split_along(rest, 1)[0]])[:, :2]
        return layers.short_pair(basis @ self.periods / len(shifts))

    def crystal_at(self, seed: int, sizes: Collection[int]) -> tuple[Atoms, float] | None:
        """Return the crystal around an atom and how far the atoms are from repeating, or None if there is none."""
        height, shifts = self.positions[seed, 2], self.shifts(seed, LATTICE_TOLERANCE, self.limit)
        behind = abs(self.gaps(np.full(len(shifts), seed), -shifts)).max(axis=1, initial=0)
        for shift in shifts[behind < LATTICE_TOLERANCE]:
            atoms = self.window(height - shift[2] / 2, max(shift[2] / 2 + 0.2, 0.6 * self.bond))
            gaps = self.gaps(atoms, shift)
            if abs(gaps - gaps.mean(axis=0)).max() > LATTICE_TOLERANCE:
                continue
            plane = self.plane_lattice(seed, atoms, LATTICE_TOLERANCE)
            cell = np.vstack([plane, minimum_image(shift + gaps.mean(axis=0), plane)])
            crystal = folded(self.atoms[atoms], cell, 3 * LATTICE_TOLERANCE)
            if not sizes or len(crystal) in sizes:
                return crystal, float(gaps.std(axis=0).max())
        return None


def folded(atoms: Atoms, cell: Array, tolerance: float) -> Atoms:
    """Return one atom at the mean place of each set that the cell's vectors map onto each other."""
    left, first, positions = np.ones(len(atoms), dtype=bool), [], []
    while left.any():
        first.append(int(left.argmax()))
        gaps = minimum_image(atoms.positions - atoms.positions[first[-1]], cell)
        alike = np.linalg.norm(gaps, axis=1) < tolerance
        positions.append(atoms.positions[first[-1]] + gaps[alike].mean(axis=0))
        left &= ~alike
    return placed(atoms[first], np.array(positions), cell)


def smallest_in_plane(cell: Atoms) -> Atoms:
    """Return an upright cell reduced to its smallest in-plane periods, of which the second need not lie along y."""
    atoms = np.arange(len(cell)) + 2 * len(cell)
    plane = _Stack(cell).plane_lattice(atoms[0], atoms, SAME_PLACE)
    plane *= [[np.sign(np.cross(*plane)[2])], [1]]
    return folded(cell, np.vstack([plane, cell.cell[2]]), 4 * SAME_PLACE)


def boundaries(cell: Atoms, sizes: Collection[int] = ()) -> list[Boundary]:
    """Return the interfaces of an upright cell, each once, with heights from 0 to that of t3.

    ``sizes`` are the numbers of atoms that a primitive cell may have, if they are known. They distinguish a crystal
    with a long stacking sequence from a simpler one that is full of faults.
    """
    slab, count = _Stack(cell), len(cell)
    heights = slab.positions[:, 2]
    seeds = np.unique(np.floor(cell.positions[:, 2]), return_index=True)[1]
    found = {seed: fit for seed in seeds if (fit := slab.crystal_at(seed + 2 * count, sizes))}
    taken, grains = np.zeros(count, dtype=bool), []
    for seed in sorted(found, key=lambda seed: (len(found[seed][0]), found[seed][1])):
        if taken[seed]:
            continue
        errors = mismatch(cell, found[seed][0], slab.periods)[0]
        for run in grain_runs(errors):
            members = np.array(run) % count
            fit = slab.crystal_at(middle_of(run, heights) + count, sizes)
            if fit and not taken[members].any():
                taken[members] = True
                grains.append((run, fit[0]))
    # The one or two planes inside a fault may look like another crystal, but they are not a grain.
    depths = [heights[run[-1]] - heights[run[0]] for run, _ in grains]
    least = min(slab.bond, max(depths, default=0) / 3) - LATTICE_TOLERANCE
    grains = sorted(compress(grains, np.array(depths) >= least), key=lambda grain: grain[0].start)
    meetings = []
    for number, (under, lower) in enumerate(grains):
        over, upper = grains[(number + 1) % len(grains)]
        start = over.start + count * (number + 1 == len(grains))
        if np.diff(heights[under.stop - 1 : start + 1]).max(initial=0) < VACUUM * slab.bond:
            height = (heights[under.stop - 1] + heights[start]) / 2 % cell.cell[2, 2]
            meetings.append(Boundary(lower, upper, float(height)))
    return meetings
