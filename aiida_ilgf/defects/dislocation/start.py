"""The starting position of a dislocation. A core relaxes to the nearest minimum, so this choice decides which core is
found.
"""

from __future__ import annotations

import warnings

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree, Voronoi

from aiida_ilgf.defects.columns import is_tetrahedral, nearest_distance
from aiida_ilgf.defects.dislocation.burgers import Character
from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation
from aiida_ilgf.defects.dislocation.description import Dislocation, PartialDislocation
from aiida_ilgf.defects.dislocation.fault import Fault, Planes, fault_on, planes_along
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants
from aiida_ilgf.lattice.layers import bond_length, neighbor_shells

_CLEARANCE = 0.1
"""Least distance in Å from a center to a column of atoms, on which the field is singular."""
_SMALL = 0.05
"""A component of a Burgers vector, or a step, in Å that is treated as zero."""
_BROKEN = 1.35
"""The length, relative to the shortest bond, from which two atoms count as not bonded."""
_AS_GOOD = 1.1
"""Among the starting positions whose bond strain is within this factor of the smallest, the one nearest to the origin
is used."""


def settled(
    constants: BicrystalForceConstants, dislocation: Dislocation, character: Character, room: float
) -> Dislocation:
    """Return the dislocation with a center, and with every line off the columns of atoms.

    If no center is given, a dislocation that is known to dissociate starts as two partials, within ``room`` Å of its
    middle.
    """
    bicrystal = constants.bicrystal
    partials = tuple(
        part.model_copy(update={'center': _cleared(bicrystal, part.center)}) for part in dislocation.partials
    )
    if partials:
        center = dislocation.center or np.mean([part.center for part in partials], axis=0)
    elif dislocation.center:
        center = _cleared(bicrystal, _on_the_fault(character.fault, dislocation.center))
    else:
        center = _default_center(constants, character, dislocation.periods)
        if (
            bicrystal.is_perfect
            and not character.fault
            and (split := _split(bicrystal, character.burgers, center, room))
        ):
            center = np.mean([part.center for part in split], axis=0)
            return dislocation.model_copy(
                update={
                    'burgers': None,
                    'burgers_xyz': None,
                    'indices_of': 'lower',
                    'partials': split,
                    'center': _pair(center),
                }
            )
    return dislocation.model_copy(update={'center': _pair(center), 'partials': partials})


def _pair(point: Array | tuple[float, float]) -> tuple[float, float]:
    return float(point[0]), float(point[1])


def _rooms(bicrystal: Bicrystal, points: Array) -> Array:
    """Return the distance of each point (P, 2) from the nearest column of atoms."""
    columns = bicrystal.positions(bicrystal.sites_within(12.0 + np.ptp(points, axis=0).max(), points[0]))[:, ::2]
    return KDTree(columns).query(points)[0]


def _roomiest(bicrystal: Bicrystal, around: Array, span: float) -> Array:
    grid = around + span * np.mgrid[-10:11, -10:11].reshape(2, -1).T / 10
    return grid[(_rooms(bicrystal, grid) - 0.1 * np.linalg.norm(grid - around, axis=1)).round(4).argmax()]


def _cleared(bicrystal: Bicrystal, center: tuple[float, float]) -> tuple[float, float]:
    if _rooms(bicrystal, np.array([center]))[0] >= _CLEARANCE:
        return center
    better = _roomiest(bicrystal, np.array(center), 2 * _CLEARANCE)
    _warn(f'The center {list(center)} lies on a column of atoms, and is moved to {better.round(2).tolist()}.')
    return _pair(better)


def _on_the_fault(fault: Fault | None, center: tuple[float, float]) -> tuple[float, float]:
    if fault is None:
        return center
    point = np.array(center)
    better = fault.planes.nearest(fault.heights, point)
    gaps = (fault.planes.nearest(fault.planes.gaps(fault.crystal)[0] + fault.thickness / 2, point), better)
    if not np.allclose(*gaps, atol=0.01):
        _warn(
            f'A fault through the center {list(center)} would break bonds. The partial is moved to '
            f'{(better.round(2) + 0).tolist()}, on the nearest plane where the fault preserves the bonds.'
        )
    return _pair(better)


def _warn(text: str) -> None:
    warnings.warn(text, IlgfWarning, stacklevel=6)


def _default_center(constants: BicrystalForceConstants, character: Character, periods: int) -> Array:
    """Return the place near the origin where the core strains the bonds least.

    A screw is tried in each channel between columns, a partial along its fault, and an edge along its widest glide
    plane. A disconnection changes the structure around it, so the bonds are no guide, and it is placed where there is
    the most room.
    """
    bicrystal, edge = constants.bicrystal, character.burgers[::2]
    fault = character.fault or _glide_set(bicrystal, character)
    bond, crystal = nearest_distance(bicrystal), bicrystal.grains.lower
    if fault:
        planes, heights = fault.planes, fault.heights
    elif np.linalg.norm(edge) + abs(character.step) < _SMALL:
        columns = bicrystal.positions(bicrystal.sites_within(4 * bond))[:, ::2]
        holes = Voronoi(np.unique(columns.round(3), axis=0)).vertices
        reach = max(1.2 * bond, 1.01 * np.linalg.norm(holes, axis=1).min())
        return _least_strained(constants, character.burgers, None, holes[np.linalg.norm(holes, axis=1) < reach])
    elif bicrystal.is_perfect:
        planes = planes_along(crystal, edge / np.linalg.norm(edge))
        heights = planes.widest(crystal)
    else:
        return _roomiest(bicrystal, np.array([0.0, -character.step / 2]), 1.5)
    origin = np.array([0.0, -character.step / 2])
    if character.fault and not bicrystal.is_perfect:  # just inside the fault's own crystal
        origin[1] = 0.1 if character.fault.crystal is bicrystal.grains.upper else -0.1
    points = planes.nearest(heights, origin) + np.outer(np.linspace(-bond, bond, 41), planes.direction)
    rooms = _rooms(bicrystal, points)
    center = _least_strained(constants, character.burgers, fault, points[rooms > 0.6 * rooms.max()])
    if fault and periods % 2 == 0 and abs(character.burgers[1]) < _SMALL and is_tetrahedral(bicrystal):
        # The ground state of a 90° partial is the double-period core, which zigzags between two valleys.
        center += fault.crystal.get_volume() / (bicrystal.periods[1, 1] * planes.spacing) / 2 * planes.direction
    return center


def _glide_set(bicrystal: Bicrystal, character: Character) -> Fault | None:
    """Return the fault by which a twinning partial restacks a crystal, if that has several kinds of gap to glide in."""
    crystal = bicrystal.grains.lower if character.step > 0 else bicrystal.grains.upper
    planes = planes_along(crystal, np.array([-1.0, 0.0]))
    if abs(character.step) < _SMALL or abs(character.burgers[2]) > _SMALL or len(planes.gaps(crystal)[0]) < 2:
        return None
    return fault_on(crystal, planes, character.burgers)


def _least_strained(constants: BicrystalForceConstants, burgers: Array, fault: Fault | None, centers: Array) -> Array:
    """Return the center, among some (P, 2), at which the elastic field changes the lengths of the bonds least."""
    bicrystal = constants.bicrystal
    bond, elastic, period = nearest_distance(bicrystal), ElasticBicrystal(*constants.stiffness), bicrystal.periods[1]
    sites = bicrystal.positions(bicrystal.sites_within(7 * bond))
    images = np.arange(-2 - int(2 * bond / period[1]), 3 + int(2 * bond / period[1]))[:, None, None] * period

    def lengths(positions: Array) -> Array:
        found = KDTree((positions + images).reshape(-1, 3)).query(positions, k=range(2, 16))[0]
        return found.clip(max=_BROKEN * bond)

    perfect, costs = lengths(sites), []
    for center in centers:
        offsets = sites[:, ::2] - center
        kept = ~fault.lacks(offsets) if fault else np.ones(len(sites), dtype=bool)
        # With the cut in the glide plane, no atom has to be added or removed.
        behind = np.arctan2(*burgers[::2]) + np.pi
        angles = fault.angles(offsets) if fault else behind - (behind - np.arctan2(*offsets.T)) % (2 * np.pi)
        moved = sites + ContinuumDislocation(elastic, burgers, center).displacement(sites[:, ::2], angles)
        weights = np.exp(-((np.linalg.norm(offsets[kept], axis=1) / (2.5 * bond)) ** 4))
        changes = lengths(moved[kept]) - perfect[kept]
        costs.append(weights @ (changes**2).sum(axis=1))
    good = centers[np.array(costs) <= _AS_GOOD * min(costs)]
    return good[np.lexsort([*-good.round(3).T, np.linalg.norm(good, axis=1).round(3)])[0]]


def _split(bicrystal: Bicrystal, burgers: Array, center: Array, room: float) -> tuple[PartialDislocation, ...]:
    """Return the two partials into which a dislocation is known to split within its glide plane, or else none."""
    crystal = bicrystal.grains.lower
    screw = np.linalg.norm(burgers[::2]) < _SMALL
    # A screw lies in many planes, and is split only in the one that the study names.
    planes = planes_along(crystal, np.array([1.0, 0.0]) if screw else burgers[::2] / np.linalg.norm(burgers[::2]))
    if (fault := ribbon(crystal, planes, burgers)) is None:
        return ()
    # The width is not known before the first forces. Few faults hold their partials much closer than 4 b.
    half = min(2 * float(np.linalg.norm(burgers)), room) * planes.direction
    middle = planes.nearest(fault.heights, center)
    indices = np.array([fault.shift, burgers - fault.shift]) @ np.linalg.inv(bicrystal.grains.axes[0])
    return tuple(
        PartialDislocation(burgers=tuple(part), center=_pair(middle + way * half))
        for part, way in zip(indices, (-1, 1), strict=True)
    )


def ribbon(crystal: Atoms, planes: Planes, burgers: Array) -> Fault | None:
    """Return the fault that the first partial trails toward the second, if the dislocation splits in these planes.

    In a close-packed crystal the shortest b gives Shockley partials, and <c+a> gives halves. So does a superdislocation
    of an ordered metal, whose halves an antiphase boundary joins.
    """
    bond, size = bond_length(crystal), np.linalg.norm(burgers) / bond_length(crystal)
    counts = {int((np.linalg.norm(shell, axis=1) < 1.06 * bond).sum()) for shell, _ in neighbor_shells(crystal)}
    ordered = len(set(crystal.numbers)) > 1
    if counts == {12} and size < 1.06 and planes.spacing > 0.7 * bond:
        across = np.cross(np.insert(planes.normal, 1, 0), burgers) / np.sqrt(12)
        faults = (fault_on(crystal, planes, burgers / 2 + sign * across) for sign in (1, -1))
        return next((fault for fault in faults if fault), None)
    c_plus_a = counts == {12} and len(crystal) == 2 and not ordered and 1.8 < size < 1.97
    antiphase = ordered and min(counts) >= 8 and 1.97 < size < 2.06 and fault_on(crystal, planes, burgers / 2)
    return Fault(crystal, planes, burgers / 2, planes.widest(crystal)) if c_plus_a else antiphase or None
