"""Find the infinite bicrystal in a relaxed cell: its two half-crystals, the atoms between them, and its origin."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.crystal import SYMMETRY_TOLERANCE, Array, kinds, minimum_image, placed
from aiida_ilgf.lattice.identify.faults import check_not_vanished, warn_if_slid
from aiida_ilgf.lattice.identify.templates import VACUUM, Surroundings, grain_runs, middle_of, mismatch, stack, upright

BULK_MISMATCH = 0.004
"""The middle of a grain is bulk if its mismatch is below this."""

CLEAR_IDENTITY = 0.15
"""An atom within this many bond lengths of a half-crystal's site is assigned to that site."""


def perfect_bicrystal(grains: Grains) -> Bicrystal:
    """Return the lower crystal as a bicrystal without an interface, with an atom at the origin.

    :param grains: From `orient`, with an interface that names at most a ``plane``.
    """
    crystal, spacing = layers.layered(grains.lower), grains.lower.cell[2, 2]
    above = layers.sites_between(crystal, grains.periods, -SYMMETRY_TOLERANCE, spacing - SYMMETRY_TOLERANCE)
    return Bicrystal(
        replace(grains, lower=crystal, upper=crystal), layers.moved(above, -above.cell[2]), above[:0], above
    )


def find_bicrystal(cell: Atoms, grains: Grains) -> Bicrystal:
    """Return the bicrystal around the interface nearest the middle of a relaxed cell whose first vectors are t1, t2.

    The plane z = 0 is the centroid of the structural mismatch, and the atom nearest to it has x = y = 0.
    """
    rotation = layers.frame_of(cell.cell.array)
    if abs(cell.cell[:2] @ rotation.T - grains.periods).max() > 10 * SYMMETRY_TOLERANCE:
        raise InputError(
            'The first two cell vectors are not the periods of the grains. Keep them fixed during relaxation.'
        )
    cell = upright(_named(cell, grains), rotation)
    check_not_vanished(cell, grains)
    bicrystal = locate(cell, grains, cell.cell[2, 2] / 2, rotation)
    warn_if_slid(grains, bicrystal.grains)
    return bicrystal


def locate(cell: Atoms, grains: Grains, height: float, rotation: Array) -> Bicrystal:
    """Return the bicrystal at the interface nearest to ``height`` in a cell that ``rotation`` has made upright."""
    crystals, periods, count = (grains.lower, grains.upper), grains.periods, len(cell)
    errors, sites = zip(*(mismatch(cell, crystal, periods) for crystal in crystals), strict=True)
    slab = stack(cell, 2)
    heights = slab.positions[:, 2]
    runs = _adjacent_runs(errors, heights, height, VACUUM * max(map(layers.bond_length, crystals)))
    middles = [middle_of(run, heights) for run in runs]
    _warn_if_thin([error[middle % count] for error, middle in zip(errors, middles, strict=True)], grains)

    surroundings = Surroundings(slab, periods, max(map(layers.bond_length, crystals)))
    lower, upper = (
        _pinned(crystal, site[middle % count], slab, middle, surroundings, periods)
        for crystal, site, middle in zip(crystals, sites, middles, strict=True)
    )
    low, high = heights[middles]
    under, bottom, past_bottom = _claimed(lower, periods, surroundings, low, high)
    over, top, past_top = _claimed(upper, periods, surroundings, high, low)
    between = np.flatnonzero((heights > low - 0.1) & (heights < high + 0.1))
    between = np.setdiff1d(between, [*past_bottom, *past_top])
    # A plane that continues both crystals, like that of a coherent twin, belongs to neither.
    shared = np.intersect1d(np.concatenate([[], *under]), np.concatenate([[], *over]))
    kept = [
        next((n for n, plane in enumerate(side) if np.isin(plane, shared).any()), len(side)) for side in (under, over)
    ]
    under, over = under[: kept[0]], over[: kept[1]]
    junction = np.setdiff1d(between, np.concatenate([[], *under, *over]))

    origin = _origin(slab.positions[between], np.minimum(*errors)[between % count])
    lower, upper = (_near_origin(layers.moved(crystal, -origin)) for crystal in (lower, upper))
    floor, ceiling = bottom[kept[0]] - origin[2], top[kept[1]] - origin[2]
    middle = placed(slab[junction], layers.wrapped(slab.positions[junction] - origin, periods), lower.cell.array)
    middle.cell[:2] = periods
    ideal = Bicrystal(
        replace(grains, lower=lower, upper=upper),
        layers.sites_between(lower, periods, floor - lower.cell[2, 2], floor),
        middle[layers.rising(middle.positions)],
        layers.sites_between(upper, periods, ceiling, ceiling + upper.cell[2, 2]),
        source_rotation=rotation,
        source_origin=origin @ rotation,
    )
    rows = np.arange(-sum(map(len, under)), len(junction) + sum(map(len, over)))
    points = ideal.row_positions(rows) + origin
    atoms = surroundings.nearest(points, kinds(ideal.atoms(np.column_stack([rows, 0 * rows]))))[1]
    offsets = layers.wrapped(slab.positions[atoms] - points, periods) * (ideal.sides(rows) != 0)[:, None]
    return replace(ideal, offsets=offsets, first_measured=int(rows[0]))


def _named(cell: Atoms, grains: Grains) -> Atoms:
    """Return the cell with the grains' kinds and their magnetic moments, which an engine may have dropped."""
    both = grains.lower + grains.upper
    alike = cell.numbers[:, None] == both.numbers
    if len(set(kinds(both))) > len(set(both.numbers)):
        alike &= kinds(cell)[:, None] == kinds(both)
    if not alike.any(axis=1).all():
        raise InputError(
            f'The cell has atoms of the kind {kinds(cell)[alike.any(axis=1).argmin()]}, which neither grain has. '
            'Keep the kinds of the starting cell.'
        )
    named = placed(both[alike.argmax(axis=1)], cell.positions, cell.cell.array)
    named.pbc = True
    return named


def _adjacent_runs(errors: tuple[Array, ...], heights: Array, height: float, vacuum: float) -> tuple[range, range]:
    """Return a lower grain and the upper grain that follows it, as indices of the stack of five cells."""
    count = len(errors[0])
    lower, upper = (
        [range(run.start + n * count, run.stop + n * count) for run in grain_runs(side) for n in range(4)]
        for side in errors
    )
    pairs = []
    for under in lower:
        over = min((run for run in upper if run.start > under.start), key=lambda run: run.start, default=None)
        if over is None or any(under.start < run.start < over.start for run in lower):
            continue
        if np.diff(heights[under.start : over.stop]).max() < vacuum:
            pairs.append((abs((heights[under.stop - 1] + heights[over.start]) / 2 - height), under, over))
    if not pairs:
        raise InputError(
            'The structure contains no interface that has the lower crystal below it and the upper crystal above it. '
            'If the interface vanished during relaxation, it is unstable or the grains are too thin: raise thickness.',
            'interface',
        )
    return min(pairs, key=lambda pair: round(pair[0], 2))[1:]


def _warn_if_thin(errors: list[float], grains: Grains) -> None:
    if max(errors) > BULK_MISMATCH:
        side = int(np.argmax(errors))
        distance = errors[side] * layers.bond_length((grains.lower, grains.upper)[side])
        warnings.warn(
            f'The middle of the {("lower", "upper")[side]} grain is not bulk-like: the vectors between neighboring '
            f'atoms differ by {distance:.3f} Å from the same vectors in the perfect crystal. Use thicker grains, and '
            'check that the crystal and the cell are relaxed.',
            IlgfWarning,
            stacklevel=4,
        )


def _pinned(crystal: Atoms, site: int, slab: Atoms, middle: int, surroundings: Surroundings, periods: Array) -> Atoms:
    """Return the crystal placed on the atoms of the layer around a mid-grain atom."""
    height, half = slab.positions[middle, 2], crystal.cell[2, 2] / 2 - SYMMETRY_TOLERANCE
    shift = slab.positions[middle] - crystal.positions[site]
    sites = layers.sites_between(layers.moved(crystal, shift), periods, height - half, height + half)
    distances, atoms = surroundings.nearest(sites.positions, kinds(sites))
    gaps = layers.wrapped(slab.positions[atoms] - sites.positions, periods)
    shift = shift + gaps[distances < CLEAR_IDENTITY * layers.bond_length(crystal)].mean(axis=0)
    return layers.moved(crystal, shift)


def _near_origin(crystal: Atoms) -> Atoms:
    first = crystal.positions[0]
    return layers.moved(crystal, minimum_image(first, crystal.cell.array) - first)


def _claimed(
    crystal: Atoms, periods: Array, surroundings: Surroundings, start: float, end: float
) -> tuple[list[Array], Array, Array]:
    """Follow a crystal's planes from height ``start`` toward ``end`` for as long as all their sites have atoms.

    Return the atoms of each plane, the heights of the cuts before and after them, and the atoms behind the start.
    """
    sense, margin = np.sign(end - start), 2 * crystal.cell[2, 2] + 1
    sites = layers.sites_between(crystal, periods, min(start, end) - margin, max(start, end) + margin)
    distances, atoms = surroundings.nearest(sites.positions, kinds(sites))
    clear = distances < CLEAR_IDENTITY * layers.bond_length(crystal)
    depths = sense * (sites.positions[:, 2] - start)
    planes = layers.ranks(depths)
    levels = depths[np.unique(planes, return_index=True)[1]]
    first = last = int(abs(levels).argmin())
    while levels[last] < abs(end - start) - 0.1 and clear[planes == last].all():
        last += 1
    cuts = start + sense * (levels[first - 1 : last] + levels[first : last + 1]) / 2
    return [atoms[planes == plane] for plane in range(first, last)], cuts, atoms[clear & (planes < first)]


def _origin(positions: Array, errors: Array) -> Array:
    """Return the point at the height of the mismatch's centroid that lies directly above or below the nearest atom."""
    # Without its floor the mismatch of a slightly strained grain would pull the centroid toward that grain.
    height = np.average(positions[:, 2], weights=np.maximum(errors - 0.1 * errors.max(), 0) ** 2)
    distances = positions[:, 2] - height
    keys = layers.ranks(distances, 0.01), layers.ranks(-errors), abs(distances) > abs(distances).min() + 0.01
    return np.append(positions[np.lexsort(keys)[0], :2], height)
