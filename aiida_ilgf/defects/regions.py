"""The three regions: the core, the shell whose forces G cancels, and the buffer that only follows."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.inputs.notation import in_angstrom, parse_length
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

MAX_ATOMS = 500_000
"""Limit on the atoms of all regions."""


def radii_of(regions: Sequence[float | str], burgers: Array | None = None) -> Array:
    """Return the three outer radii in Å, from lengths such as ``35``, ``'3.5 nm'`` or ``'12b'``."""
    lengths = [parse_length(radius, 'b') for radius in regions]
    if burgers is None and any(isinstance(length, str) for length in lengths):
        raise InputError(
            'Radii in units of b need a dislocation. Add a dislocation, or give the radii in Å.', 'regions'
        )
    radii = np.array(
        [in_angstrom(length, 0 if burgers is None else float(np.linalg.norm(burgers))) for length in lengths]
    )
    if len(radii) != 3 or (np.diff(radii, prepend=0) <= 0).any():
        raise InputError(
            f'The radii are {radii.round(2).tolist()} Å. Give three, each larger than the last.', 'regions'
        )
    return radii


def axis_distances(points: Array, center: Array, elongation: Array) -> Array:
    """Return the distances of points (P, 2) from the segment between ``center ± elongation``."""
    return np.linalg.norm(axis_offsets(points, center, elongation), axis=1)


def axis_offsets(points: Array, center: Array, elongation: Array) -> Array:
    """Return the shortest vectors (P, 2) from that segment to the points."""
    offsets = points - center
    return offsets - np.outer(np.clip(offsets @ elongation / (elongation @ elongation or 1), -1, 1), elongation)


def atom_counts(grains: Grains, radii: Array, periods: int = 1, elongation: float = 0.0) -> Array:
    """Return about how many atoms lie within each radius, or refuse too many.

    The radii are measured from a segment whose half length is ``elongation``, in Å.
    """
    density = np.mean([len(grain) / grain.get_volume() for grain in (grains.lower, grains.upper)])
    counts = (np.pi * radii + 4 * elongation) * radii * periods * grains.periods[1, 1] * density
    if counts[-1] > MAX_ATOMS:
        raise InputError(
            f'The regions contain about {counts[-1]:.3g} atoms, and the limit is {MAX_ATOMS:,}. Give smaller '
            f'radii{", or fewer periods" * (periods > 1)}.',
            'regions',
        )
    if counts[0] < periods:
        raise InputError(
            f'Region 1, with a radius of {radii[0]:.2f} Å, contains no atom. Give larger radii. If the Burgers vector '
            'is short, give them in Å instead of in units of b.',
            'regions',
        )
    return np.rint(counts).astype(int)


def regions_of(distances: Array, radii: Array) -> Array:
    """Return 1, 2, 3, or 4 for outside. If a radius falls on a shell of equally distant atoms, the whole shell is
    included.
    """
    ordered = np.sort(distances)
    ends = np.append(ordered[:-1][np.diff(ordered) > 1e-4], np.inf)
    last = ordered[(np.searchsorted(ordered, radii, 'right') - 1).clip(0)]
    return np.searchsorted(np.maximum(radii, ends[np.searchsorted(ends, last)] * (last <= radii)), distances) + 1


def check_buffer(radii: Array, interaction_range: float | None) -> None:
    """Refuse a region 3 so thin that atoms of region 2 miss some of their neighbors."""
    if interaction_range is not None and radii[2] - radii[1] < interaction_range:
        raise InputError(
            f"Region 3 is {radii[2] - radii[1]:.1f} Å thick, but the engine's interaction range is "
            f'{interaction_range:.1f} Å, so the surface of the cluster would affect the forces in region 2. Raise the '
            f'third radius to {radii[1] + interaction_range + 0.05:.1f} Å or more.',
            'regions',
        )


def strong_reach(constants: BicrystalForceConstants) -> float:
    """Return the range across the line, in Å, of the force constants above a hundredth of the largest one."""
    lengths = np.linalg.norm(constants.vectors(constants.interface)[:, ::2], axis=1)
    sizes = np.abs(constants.interface.blocks).max(axis=(1, 2))
    return float(lengths[sizes > 0.01 * sizes[lengths > 0].max()].max())


def warn_of_thin_regions(constants: BicrystalForceConstants, radii: Array) -> None:
    """Warn if strong force constants reach across region 2 or 3."""
    reach = strong_reach(constants)
    for region, thickness in zip((2, 3), np.diff(radii), strict=True):
        if thickness < reach:
            warnings.warn(
                f'Region {region} is {thickness:.1f} Å thick, but strong force constants reach {reach:.1f} Å. Repeat '
                'the calculation with thicker regions to check the result.',
                IlgfWarning,
                stacklevel=3,
            )
