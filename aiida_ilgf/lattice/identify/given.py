"""Read a bicrystal that was built elsewhere, as a periodic cell or a slab in any orientation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.build.grains import exact_primitive
from aiida_ilgf.lattice.crystal import Array, kinds, placed, transformed, with_kinds
from aiida_ilgf.lattice.identify.detection import Boundary, boundaries, folded, smallest_in_plane
from aiida_ilgf.lattice.identify.given_grains import (
    Reference,
    aligned_grains,
    fits,
    in_plane,
    periods_along,
    symmetric_layered,
)
from aiida_ilgf.lattice.identify.locate import locate
from aiida_ilgf.lattice.identify.templates import upright
from aiida_ilgf.lattice.indices import as_line, direction, plane_normal, spelled
from aiida_ilgf.lattice.interface import Interface, InterfaceLike

ADDED_VACUUM = 30.0
_SAME_ATOM = 0.3
SLAB_GAP = 7.0
"""A structure with an empty stretch of this many Å along the normal is a slab."""


@dataclass(frozen=True, eq=False)
class _Reading:
    """The structure seen along one normal."""

    rotation: Array
    cell: Atoms
    """Turned by ``rotation``, upright, and with its smallest in-plane periods."""
    boundary: Boundary


def read_bicrystal(
    structure: Atoms,
    interface: InterfaceLike,
    line: str | Sequence[float],
    crystal: Atoms | None = None,
    upper_crystal: Atoms | None = None,
) -> Bicrystal:
    """Return the bicrystal at one interface of a structure, which is taken as relaxed.

    With ``crystal``, all indices and ``Grains.axes`` refer to that crystal, and to ``upper_crystal`` on the other
    side. Without it they refer to the structure's own cell vectors. ``interface.height`` is measured along the normal
    from the structure's origin. The normal is that of the first two cell vectors, unless they span no interface.

    :param structure: A periodic cell or a slab with two grains, in any orientation, in Å.
    :param interface: An `Interface`, or its keys as in a study file. ``{}`` leaves the plane to be found.
    :param line: The line direction, such as ``'[1 -1 0]'`` or ``(1, -1, 0)``.
    :param crystal: The lower crystal.
    :param upper_crystal: The upper crystal, if it is another phase.
    """
    interface, line = Interface.model_validate(interface), as_line(line)
    if upper_crystal is not None and crystal is None:
        raise InputError('upper_crystal is given without crystal. Give both keys, or neither.', 'crystal')
    if structure.cell.rank < 2 or len(structure) < 2:
        raise InputError('The bicrystal needs atoms, and two cell vectors in its interface. Add its cell.', 'bicrystal')
    references = [] if crystal is None else [exact_primitive(crystal), exact_primitive(upper_crystal or crystal)]
    if crystal is None or not crystal.get_tags().any():  # in a slab, tags number the layers or the grains
        structure = structure.copy()
        structure.set_tags(0)
    structure = with_kinds(structure) if crystal is None else _named_like(structure, crystal, upper_crystal or crystal)
    reading = _reading(structure, interface, references)
    if references:
        grains, turn = aligned_grains(reading.cell, reading.boundary, interface, line, references)
    else:
        grains, turn = _detected_grains(reading, structure.cell.complete().array, line)
    cell = transformed(reading.cell, turn)
    cell.cell = np.vstack([grains.periods, cell.cell[2]])
    return locate(upright(cell, np.eye(3)), grains, reading.boundary.height, turn @ reading.rotation)


def smallest_periods(structure: Atoms, bicrystal: Bicrystal) -> Atoms:
    """Return the structure in which a bicrystal was found as a periodic cell that starts with t1 and t2.

    It keeps the structure's own Cartesian axes. A slab that is not periodic across the interface gets vacuum.
    """
    named = _named_like(structure, bicrystal.grains.lower, bicrystal.grains.upper)
    turned = transformed(named, bicrystal.source_rotation)
    vectors = turned.cell.array[turned.cell.mask() & (turned.pbc if turned.pbc.sum() >= 2 else True)]
    if len(vectors) == 3:
        third = layers.split_along(vectors, 2)[0]
    else:
        third = np.array([0, 0, np.ptp(turned.positions[:, 2]) + ADDED_VACUUM])
    cell = folded(turned, np.vstack([bicrystal.periods, third * np.sign(third[2])]), _SAME_ATOM)
    cell.pbc = True
    return transformed(cell, bicrystal.source_rotation.T)


def _named_like(structure: Atoms, lower: Atoms, upper: Atoms) -> Atoms:
    """Return the structure with the crystals' moments if it has none, and without the kinds that the crystals do not
    distinguish.
    """
    named, both = with_kinds(structure), with_kinds(lower) + with_kinds(upper)
    names, moments = kinds(both), both.get_initial_magnetic_moments()
    plain = len(set(names)) == len(set(both.numbers))
    if moments.any() and not named.get_initial_magnetic_moments().any():
        alike = named.numbers[:, None] == both.numbers if plain else kinds(named)[:, None] == names
        taken = moments[alike.argmax(axis=1)] * alike.any(axis=1)
        if (alike & ~np.isclose(taken[:, None], moments)).any():
            raise InputError(
                'The two crystals give different magnetic moments to the same element. Give the moments explicitly in '
                'bicrystal.moments.',
                'bicrystal',
            )
        named.set_initial_magnetic_moments(taken)
    if plain:  # a file's further kinds only number its layers or its grains
        del named.arrays['kind']
    return with_kinds(named)


def is_slab(cell: Atoms) -> bool:
    """Tell whether a periodic cell, whose first two vectors span the interface, has vacuum."""
    heights = np.sort(cell.get_scaled_positions()[:, 2])
    return bool(np.diff(heights, append=heights[0] + 1).max() / np.linalg.norm(cell.cell.reciprocal()[2]) > SLAB_GAP)


def _reading(structure: Atoms, interface: Interface, references: list[Reference]) -> _Reading:
    """Return the wanted interface along the first normal that has one."""
    seen = False
    for cell in _settings(structure, None if references else interface.indices):
        for sense in (1, -1) if references else (1,):  # a slab may have the lower crystal on top
            rotation, turned = _upright_smallest(cell, sense)
            found = boundaries(turned, {len(reference[0]) for reference in references})
            seen |= bool(found)
            found = [each for each in found if not references or fits(each, references, interface.max_strain)]
            if found:
                wanted = _middle(turned) if interface.height is None else sense * interface.height
                period = turned.cell[2, 2]
                gaps = np.array([(each.height - wanted + period / 2) % period - period / 2 for each in found])
                return _Reading(rotation, turned, found[np.lexsort([gaps, layers.ranks(abs(gaps), 0.1)])[0]])
    if seen:
        raise InputError(
            'The grains of the bicrystal are not the given crystals. Check that they have the same kinds of atoms and '
            'the same lattice constants. If the grains are strained on purpose, raise interface.max_strain.',
            'crystal',
        )
    raise InputError(
        'Found no interface between two crystalline grains. Give a structure in which two cell vectors lie in the '
        'interface, and each grain has three or more undistorted layers of the crystal.',
        'bicrystal',
    )


def _settings(structure: Atoms, plane: Sequence[float] | None) -> Iterator[Atoms]:
    """Yield the structure as a periodic cell whose first two vectors may span the interface, the likeliest first."""
    cell, real = structure.cell.complete().array, structure.cell.mask()
    periodic = real & structure.pbc if structure.pbc.sum() >= 2 else real
    if plane is not None:
        normal = plane_normal(cell, plane, 'plane')
        turn = layers.frame(np.cross(normal, np.eye(3)[abs(normal).argmin()]), normal)
        third, pair = layers.split_along(cell @ turn.T, 2)
        choices = [np.vstack([pair, third]) @ turn]
        if abs(cell[periodic] @ normal).max() > layers.FLAT and not periodic.all():
            raise InputError(
                f'The slab is not periodic in the plane {spelled(plane, "()")}. Remove interface.plane.', 'plane'
            )
    else:
        choices = [cell[order] for order in ([0, 1, 2], [1, 2, 0], [2, 0, 1]) if periodic[order[:2]].all()]
    for vectors in choices:
        if not periodic.all():
            normal = np.cross(*vectors[:2]) * np.sign(np.linalg.det(vectors)) / layers.area(vectors)
            vectors[2] = normal * (np.ptp(structure.positions @ normal) + ADDED_VACUUM)
        setting = placed(structure, structure.positions, vectors)
        setting.pbc = True
        yield setting


def _upright_smallest(cell: Atoms, sense: int) -> tuple[Array, Atoms]:
    """Return a rotation that puts the normal along z, with t3 pointing up if ``sense`` is 1, and the reduced cell."""
    first, second, third = cell.cell.array
    first = first * sense * np.sign(np.linalg.det(cell.cell.array))
    rotation = layers.frame_of(np.array([first, second]))
    small = smallest_in_plane(upright(placed(cell, cell.positions, np.array([first, second, third])), rotation))
    turn = layers.frame_of(small.cell.array)
    small = upright(small, turn)
    small.cell[:2] = layers.reduced_periods(*small.cell.array[:2])
    return turn @ rotation, small


def _middle(cell: Atoms) -> float:
    """Return the height of the middle of a slab's atoms, or of a periodic cell."""
    heights, period = cell.positions[:, 2], cell.cell[2, 2]
    gaps = np.diff(heights, append=heights[0] + period)
    return heights[gaps.argmax()] + (gaps.max() + period) / 2 if gaps.max() > SLAB_GAP else period / 2


def _detected_grains(reading: _Reading, own: Array, line: Sequence[float]) -> tuple[Grains, Array]:
    along = reading.rotation @ direction(own, line, 'line')
    if not in_plane(along):
        raise InputError(
            f'The line {spelled(line)} does not lie in the interface. Since no crystal is given, the indices refer to '
            'the cell vectors of the bicrystal. Give a line such as [0 1 0].',
            'line',
        )
    turn, periods = periods_along(reading.cell, along)
    lower, upper = (
        symmetric_layered(transformed(grain, turn)) for grain in (reading.boundary.lower, reading.boundary.upper)
    )
    rotation = turn @ reading.rotation
    return Grains(lower, upper, periods, np.array([own @ rotation.T] * 2), rotation), turn
