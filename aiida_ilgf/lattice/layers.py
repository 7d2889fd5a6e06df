"""Crystals in the frame, seen as stacks of layers parallel to z = 0.

A *layered* cell is primitive, with rows u = (ux > 0, uy, 0), v = (0, vy > 0, 0) and a stacking vector that rises by one
spacing of lattice planes. Every choice in this module depends only on the geometry, with fixed rules for ties, so the
result does not depend on the orientation, origin or atom order of the input cell.
"""

from __future__ import annotations

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import (
    SYMMETRY_TOLERANCE,
    Array,
    kinds,
    lattice_points,
    minimum_image,
    placed,
    symmetrized,
    transformed,
)

FLAT = 1e-6
"""Length in Å below which a component of a lattice vector is rounding noise."""

MIRROR = np.diag([1.0, 1.0, -1.0])
HALF_TURN = np.diag([-1.0, -1.0, 1.0])


def frame(line: Array, normal: Array) -> Array:
    """Return the rows x, y, z of the frame with y along the line and z along the normal."""
    y = line / np.linalg.norm(line)
    x = np.cross(y, normal)
    x /= np.linalg.norm(x)
    return np.array([x, y, np.cross(x, y)])


def frame_of(periods: Array) -> Array:
    """Return the frame in which t2 lies along y and t1 in the plane z = 0, with x > 0."""
    return frame(periods[1], np.cross(periods[0], periods[1]))


def area(periods: Array) -> float:
    """Return the area spanned by the first two rows."""
    return float(np.linalg.norm(np.cross(periods[0], periods[1])))


def ranks(values: Array, tolerance: float = SYMMETRY_TOLERANCE) -> Array:
    """Number the distinct values in increasing order. Unlike rounding, this never separates two values that differ only
    by noise.
    """
    order = np.argsort(values)
    numbers = np.zeros(len(order), dtype=int)
    numbers[order[1:]] = np.cumsum(np.diff(np.asarray(values)[order]) > tolerance)
    return numbers


def rising(positions: Array) -> Array:
    """Return the order that sorts positions by z, then x, then y."""
    return np.lexsort([ranks(positions[:, axis]) for axis in (1, 0, 2)])


def wrapped(vectors: Array, periods: Array) -> Array:
    """Return vectors modulo the periods, with x in (−a0/2, a0/2] and y in (−|t2|/2, |t2|/2]."""
    vectors = np.array(vectors, dtype=float)
    for axis in (0, 1):
        steps = np.ceil((vectors[..., axis] - SYMMETRY_TOLERANCE) / periods[axis][axis] - 0.5)
        vectors -= steps[..., None] * periods[axis]
    return vectors


def reduced_periods(t1: Array, t2: Array) -> Array:
    """Return in-plane periods with x and y positive, t1y reduced, and exact zeros."""
    length = abs(t2[1])
    x, y = t1[:2] * np.sign(t1[0])
    return np.array([[x, y - np.ceil((y - SYMMETRY_TOLERANCE) / length - 0.5) * length, 0], [0, length, 0]])


def split_along(vectors: Array, axis: int) -> tuple[Array, Array]:
    """Change a lattice's basis by Euclid's algorithm, until one vector alone has a component along ``axis``.

    Return that vector, with the component positive, and the others.
    """
    vectors = np.array(vectors, dtype=float)
    while len(active := np.flatnonzero(abs(vectors[:, axis]) > FLAT)) > 1:
        pivot, *others = active[np.argsort(abs(vectors[active, axis]))]
        vectors[others] -= np.outer(np.rint(vectors[others, axis] / vectors[pivot, axis]), vectors[pivot])
    if not len(active) or abs(vectors).max() > 1e5:
        raise InputError(
            'The plane or the line has no short period in the crystal. Choose smaller Miller indices.', 'interface'
        )
    return vectors[active[0]] * np.sign(vectors[active[0], axis]), np.delete(vectors, active[0], axis=0)


def short_pair(vectors: Array) -> Array:
    """Return the two shortest vectors that span the same plane lattice."""
    return np.asarray(minkowski_reduce(np.vstack([vectors, np.cross(*vectors)]), (True, True, False))[0][:2])


def layered(crystal: Atoms) -> Atoms:
    """Return the layered cell of a primitive crystal in the frame, with an atom at the origin and the rest above."""
    stacking, plane = split_along(crystal.cell.array, 2)
    across, (along,) = split_along(short_pair(plane), 0)
    periods = reduced_periods(across, along)
    cell = np.vstack([periods, wrapped(stacking, periods)])
    names = np.unique(kinds(crystal), return_inverse=True)[1]
    choices = []
    for origin in crystal.positions[names == 0]:
        positions = crystal.positions - origin
        positions -= np.outer(np.floor((positions[:, 2] + SYMMETRY_TOLERANCE) / cell[2, 2]), cell[2])
        positions = wrapped(positions, periods)
        order = rising(positions)
        choices.append(placed(crystal, positions, cell)[order])
    keys = np.array([[*choice.positions.T[[2, 0, 1]].ravel(), *choice.numbers] for choice in choices])
    labels = np.array([np.unique(kinds(choice), return_inverse=True)[1] for choice in choices])
    return choices[np.lexsort([ranks(column) for column in np.hstack([keys, labels]).T[::-1]])[0]]


def moved(atoms: Atoms, shift: Array | tuple[float, float, float]) -> Atoms:
    """Return a shifted copy."""
    return placed(atoms, atoms.positions + shift)


def evened(atoms: Atoms, tolerance: float, periods: Array | None = None) -> Atoms:
    """Return a cell averaged over its space group, with ``periods``, or its own, as the first two vectors."""
    periods = atoms.cell.array[:2] if periods is None else periods
    even = symmetrized(atoms, tolerance)
    even = transformed(even, frame_of(periods).T @ frame_of(even.cell.array))
    even.set_cell(np.vstack([periods, even.cell[2]]), scale_atoms=True)
    return even


def layer_size(crystal: Atoms, periods: Array) -> int:
    """Return the number of atoms in one layer of t1 × t2 × one spacing of lattice planes."""
    return len(crystal) * round(area(periods) / area(crystal.cell.array))


def in_plane_points(crystal: Atoms, periods: Array) -> Array:
    """Return a layered crystal's lattice points in one cell of the periods."""
    u, v = crystal.cell.array[:2]
    return np.indices((round(periods[0, 0] / u[0]), round(periods[1, 1] / v[1]))).reshape(2, -1).T @ [u, v]


def sites_between(crystal: Atoms, periods: Array, bottom: float, top: float) -> Atoms:
    """Return a layered crystal's atoms in one cell of the periods with ``bottom <= z < top``, sorted by z."""
    stacking, heights = crystal.cell[2], crystal.positions[:, 2]
    steps = np.arange(np.floor((bottom - heights.max()) / stacking[2]), (top - heights.min()) / stacking[2] + 1)
    points = (np.outer(steps, stacking)[:, None] + in_plane_points(crystal, periods)).reshape(-1, 3)
    positions = wrapped((points[:, None] + crystal.positions).reshape(-1, 3), periods)
    inside = np.flatnonzero((positions[:, 2] >= bottom) & (positions[:, 2] < top))
    inside = inside[rising(positions[inside])]
    return placed(crystal[inside % len(crystal)], positions[inside], np.vstack([periods, stacking]))


def same_lattice(first: Array, second: Array) -> bool:
    """Return whether two sets of rows span the same lattice."""
    return all(abs(minimum_image(a, b)).max() < SYMMETRY_TOLERANCE for a, b in ((first, second), (second, first)))


def shift_between(first: Atoms, second: Atoms, tolerance: float = 10 * SYMMETRY_TOLERANCE) -> Array | None:
    """Return a translation that takes one primitive crystal onto another, or None if there is none."""
    if len(first) != len(second) or not same_lattice(first.cell.array, second.cell.array):
        return None
    alike = kinds(first)[:, None] == kinds(second)
    for shift in second.positions[alike[0]] - first.positions[0]:
        gaps = minimum_image(first.positions[:, None] + shift - second.positions, second.cell.array)
        if (alike & (np.linalg.norm(gaps, axis=2) < tolerance)).any(axis=1).all():
            return shift
    return None


def neighbor_shells(crystal: Atoms, count: int = 12) -> list[tuple[Array, Array]]:
    """Return for each atom the vectors to its nearest whole shells of ``count`` or more, and those atoms' indices."""
    radius = 1.5 * (count * crystal.cell.volume / len(crystal)) ** (1 / 3)
    points = lattice_points(crystal.cell.array, radius + np.linalg.norm(np.ptp(crystal.positions, axis=0)))
    positions = ((points @ crystal.cell.array)[:, None] + crystal.positions).reshape(-1, 3)
    shells = []
    for center in crystal.positions:
        distances = np.linalg.norm(positions - center, axis=1)
        near = np.flatnonzero((distances > FLAT) & (distances < 1.06 * np.sort(distances)[count]))
        shells.append((positions[near] - center, near % len(crystal)))
    return shells


def bond_length(crystal: Atoms) -> float:
    """Return the shortest distance between two atoms of a crystal."""
    return min(float(np.linalg.norm(vectors, axis=1).min()) for vectors, _ in neighbor_shells(crystal, 1))


def in_plane_images(positions: Array, periods: Array, reach: float) -> tuple[Array, Array]:
    """Return all in-plane images within ``reach`` of the wrapped positions, and the index that each comes from."""
    counts = np.ceil(reach / np.diag(periods)).astype(int) + np.array([0, 1])
    steps = np.indices(2 * counts + 1).reshape(2, -1).T - counts
    points = steps @ periods
    points[:, 1] -= np.rint(steps[:, 0] * periods[0, 1] / periods[1, 1]) * periods[1, 1]
    images = points[:, None] + wrapped(positions, periods)
    near = (abs(images[..., :2]) < np.diag(periods) / 2 + reach + 2 * SYMMETRY_TOLERANCE).all(axis=2)
    return images[near], np.nonzero(near)[1]
