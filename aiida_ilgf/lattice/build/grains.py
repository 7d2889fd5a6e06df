"""Rotate two crystals into the frame of an interface, and strain them to have the same in-plane periods."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.coincidence import common_cell, deformation, largest_strain, strain_of
from aiida_ilgf.lattice.build.joints import roominess
from aiida_ilgf.lattice.build.twist import twist_rotation
from aiida_ilgf.lattice.crystal import (
    SYMMETRY_TOLERANCE,
    Array,
    conventional_axes,
    kinds,
    placed,
    primitive,
    symmetrized,
    transformed,
)
from aiida_ilgf.lattice.indices import as_line, direction, plane_normal, spelled
from aiida_ilgf.lattice.interface import Interface, InterfaceLike, Side
from aiida_ilgf.lattice.layers import HALF_TURN, MIRROR

MAX_ATOMS = 20_000
"""Most atoms that the periodic cell of an interface may hold."""

MAX_PERIOD = 1000.0
"""Longest period along the line, in Å."""

NO_STRAIN = 1e-6

_OPERATIONS = {'mirror': MIRROR, 'rotation': HALF_TURN}
_ROOMIER = 0.05
"""One twin operation preserves a compound's bonds better than the other if its closest pair is longer by this fraction
of the bulk distance."""


@dataclass(frozen=True, eq=False)
class _Grain:
    """A primitive crystal with its conventional axes, and the rotation and deformation that were applied to it."""

    atoms: Atoms
    axes: Array
    rotation: Array
    gradient: Array

    def turned(self, rotation: Array) -> _Grain:
        atoms = layers.layered(transformed(self.atoms, rotation))
        return _Grain(atoms, self.axes @ rotation.T, rotation @ self.rotation, self.gradient)

    def deformed(self, gradient: Array) -> _Grain:
        atoms = layers.layered(transformed(self.atoms, gradient))
        return _Grain(atoms, self.axes @ gradient.T, self.rotation, gradient @ self.gradient)


def orient(
    crystal: Atoms, interface: InterfaceLike, line: str | Sequence[float], upper_crystal: Atoms | None = None
) -> Grains:
    """Return the two grains of an interface in its frame: y along the line, and z along the plane's normal.

    Indices refer to each crystal's conventional cell, and the matrices M to its cell as given.

    :param crystal: The lower crystal, in any periodic cell, in Å.
    :param interface: An `Interface`, or its keys as in a study file.
    :param line: The line direction in the lower crystal, such as ``'[1 -2 1 0]'`` or ``(1, -1, 0)``.
    :param upper_crystal: The second phase, if there is one.
    """
    interface, line = Interface.model_validate(interface), as_line(line)
    if upper_crystal is not None and not (interface.plane or interface.lower):
        raise InputError(
            'With a second crystal, give either interface.plane, or both interface.lower and interface.upper.',
            'interface',
        )
    lower = _prepared(crystal)
    upper = lower if upper_crystal is None else _apart(_prepared(upper_crystal), lower)
    if interface.lower and interface.upper:
        cells = crystal.cell.array, (crystal if upper_crystal is None else upper_crystal).cell.array
        if len(line):  # M tells the line, so it may be left out
            _check_line(interface.lower, cells[0], conventional_axes(crystal), line)
        lower, periods = _by_matrices(lower, cells[0], interface.lower, 'lower')
        upper, other = _by_matrices(upper, cells[1], interface.upper, 'upper')
        lower, upper, periods = _fitted(lower, upper, periods, other, interface)
    elif upper_crystal is not None or interface.upper_plane or interface.upper_line:
        lower = _in_frame(lower, interface.indices, line, 'line')
        upper = _in_frame(upper, interface.upper_plane or interface.indices, interface.upper_line or line, 'upper_line')
        lower, upper, periods = _matched(lower, upper, interface, exact_first=upper_crystal is None)
    elif interface.angle is not None:
        lower = _in_frame(lower, interface.twist, line, 'line')
        upper = lower.turned(twist_rotation(lower.atoms, interface.angle))
        lower, upper, periods = _matched(lower, upper, interface, exact_first=True)
    else:
        lower = _in_frame(lower, interface.indices, line, 'line')
        _check_size(lower.atoms, lower.atoms.cell.array, interface)
        upper, periods = _partner(lower, interface), lower.atoms.cell.array[:2].copy()
    _check_size(lower.atoms, periods, interface)
    if interface.twin or interface.tilt or interface.twist or interface.upper_plane or interface.upper_line:
        _check_distinct(lower.atoms, upper.atoms)
    strains = np.array([strain_of(lower.gradient), strain_of(upper.gradient)])
    strains[abs(strains) < 1e-12] = 0
    return Grains(lower.atoms, upper.atoms, periods, np.array([lower.axes, upper.axes]), lower.rotation, strains)


def with_operation(interface: Interface, crystal: Atoms, line: str | Sequence[float] | None) -> Interface:
    """Return the interface with an explicit ``operation: rotation``, if it gives no operation and `orient` would choose
    that one.
    """
    symmetric = (interface.twin or interface.tilt) and not (interface.upper_plane or interface.upper_line)
    if not symmetric or 'operation' in interface.model_fields_set or line is None or len(set(crystal.numbers)) == 1:
        return interface
    lower = _in_frame(_prepared(crystal), interface.indices, as_line(line), 'line')
    _check_size(lower.atoms, lower.atoms.cell.array, interface)
    return interface.model_copy(update={'operation': 'rotation'}) if (_turn_gain(lower) or 0) > _ROOMIER else interface


def is_perfect(grains: Grains) -> bool:
    """Return whether the two grains are one crystal, with no interface between them."""
    shift = layers.shift_between(grains.lower, grains.upper)
    return shift is not None and _is_lattice_vector(shift, grains.lower)


def is_strained(grains: Grains) -> tuple[bool, bool]:
    """Return whether the lower and the upper crystal are strained, and so must relax along the normal."""
    lower, upper = abs(grains.strains).max(axis=(1, 2)) > NO_STRAIN
    return bool(lower), bool(upper)


def with_relaxed(grains: Grains, lower: Atoms, upper: Atoms) -> Grains:
    """Return the grains after their cells have relaxed with the first two vectors held. Either may be unchanged."""
    atoms, axes, strains = [], [], []
    for side, (start, relaxed) in enumerate(((grains.lower, lower), (grains.upper, upper))):
        relaxed = transformed(relaxed, layers.frame_of(relaxed.cell.array))
        if not np.array_equal(relaxed.numbers, start.numbers) or abs(relaxed.cell[:2] - start.cell[:2]).max() > 1e-3:
            raise InputError(
                'The relaxation of the strained crystal has changed its number or kinds of atoms, or its in-plane cell '
                'vectors. Relax only the atomic positions and the third cell vector.'
            )
        even = layers.evened(placed(start, relaxed.positions, relaxed.cell.array), SYMMETRY_TOLERANCE, start.cell[:2])
        gradient = np.linalg.solve(start.cell.array, even.cell.array).T
        atoms.append(layers.layered(even) if is_strained(grains)[side] else start)
        axes.append(grains.axes[side] @ gradient.T)
        strains.append(strain_of(gradient @ (np.eye(3) + grains.strains[side])))
    return replace(grains, lower=atoms[0], upper=atoms[1], axes=np.array(axes), strains=np.array(strains))


def exact_primitive(crystal: Atoms) -> tuple[Atoms, Array]:
    """Return the primitive cell and the conventional axes with exact symmetry, so that rounded input does no harm."""
    if not len(crystal) or crystal.cell.rank < 3:
        raise InputError('The crystal needs atoms and three cell vectors. Give a periodic bulk cell.', 'crystal')
    rough = primitive(crystal)
    exact = symmetrized(rough)
    stretch = np.linalg.solve(rough.cell.array, exact.cell.array)
    return exact, conventional_axes(crystal) @ stretch


def _prepared(crystal: Atoms) -> _Grain:
    return _Grain(*exact_primitive(crystal), np.eye(3), np.eye(3))


def _apart(upper: _Grain, lower: _Grain) -> _Grain:
    """Rename the upper crystal's kinds where the lower one uses the same name for another element or moment."""
    atoms = upper.atoms.copy()
    taken = {*kinds(lower.atoms), *kinds(atoms)}
    moments = lower.atoms.get_initial_magnetic_moments()
    for name in sorted(set(kinds(atoms)) & set(kinds(lower.atoms))):
        mine, theirs = kinds(atoms) == name, kinds(lower.atoms) == name
        moment, symbol = atoms.get_initial_magnetic_moments()[mine][0], atoms.symbols[int(mine.argmax())]
        if abs(moment - moments[theirs][0]) > 1e-3 or symbol != lower.atoms.symbols[int(theirs.argmax())]:
            free = next(f'{symbol}{n}' for n in range(1, len(taken) + 2) if f'{symbol}{n}' not in taken)
            atoms.arrays['kind'][mine] = free
            taken.add(free)
    return replace(upper, atoms=atoms)


def _in_frame(grain: _Grain, plane: Sequence[float] | None, line: Sequence[float], key: str) -> _Grain:
    along = direction(grain.axes, line, key)
    if not along.any():
        raise InputError('The indices of the line cannot all be zero. Give a direction such as [1 -1 0].', key)
    normal = _densest_plane(grain, along) if plane is None else plane_normal(grain.axes, plane, 'interface')
    if plane is not None and abs(normal @ along) > 1e-6 * np.linalg.norm(along):
        raise InputError(
            f'The line {spelled(line)} does not lie in the plane {spelled(plane, "()")}. '
            f'Choose a {key} that obeys the zone law, hu + kv + lw = 0 (with four indices, hu + kv + it + lw = 0).',
            key,
        )
    return grain.turned(layers.frame(along, normal))


def _densest_plane(grain: _Grain, line: Array) -> Array:
    """Return the normal of the densest lattice plane through the line. Ties go to the plane with the highest
    indices.
    """
    turn = layers.frame(line, np.eye(3)[abs(line).argmin()])
    a, b = layers.short_pair(layers.split_along(grain.atoms.cell.reciprocal() @ turn.T, 1)[1]) @ turn
    normals = np.array([a, b, a + b, a - b, -a, -b, -a - b, b - a])
    keys = [*(-normals @ grain.axes.T).T[::-1], np.linalg.norm(normals, axis=1)]
    return normals[np.lexsort([layers.ranks(key, 1e-6) for key in keys])[0]]


def _partner(lower: _Grain, interface: Interface) -> _Grain:
    """Return the upper grain of a twin, a symmetric tilt boundary, a stacking fault or a perfect crystal."""
    if interface.twin or interface.tilt:
        return lower.turned(_OPERATIONS[_operation(lower, interface)])
    if interface.shift is None:
        return lower
    shift = direction(lower.axes, interface.shift, 'shift')
    if _is_lattice_vector(shift, lower.atoms):
        raise InputError(
            f'The shift {spelled(interface.shift)} is a lattice vector and leaves no fault. Give a partial vector.',
            'shift',
        )
    return replace(lower, atoms=layers.moved(lower.atoms, shift))


def _turn_gain(lower: _Grain) -> float | None:
    """Return how much more room the 180° rotation leaves between atoms than the mirror, or None unless the two give
    different twins.
    """
    crystal = lower.atoms
    if len(set(crystal.numbers)) == 1:
        return None
    twins = [lower.turned(matrix).atoms for matrix in (MIRROR, HALF_TURN)]
    if any(layers.shift_between(*pair) is not None for pair in combinations([crystal, *twins], 2)):
        return None
    axes = np.array([lower.axes] * 2)
    mirrored, turned = (roominess(Grains(crystal, twin, crystal.cell[:2], axes, lower.rotation)) for twin in twins)
    return turned - mirrored


def _operation(lower: _Grain, interface: Interface) -> str:
    """Return the given twin operation, or else the one that better preserves the bonds. Warn if the other may give a
    lower energy.
    """
    if (gain := _turn_gain(lower)) is None:
        return interface.operation
    better = None if abs(gain) <= _ROOMIER else 'rotation' if gain > 0 else 'mirror'
    stated = 'operation' in interface.model_fields_set
    if stated and better not in (None, interface.operation):
        text = (
            f'The atoms of this compound overlap more with "operation: {interface.operation}" than with '
            f'"operation: {better}".'
        )
    elif not stated and better is None:
        text = (
            'The twin was built with a mirror. For this compound, "operation: rotation" gives a different boundary '
            'that is geometrically just as plausible.'
        )
    else:
        return better or interface.operation
    warnings.warn(f'{text} Compare the energies of the two boundaries.', IlgfWarning, stacklevel=4)
    return interface.operation


def _is_lattice_vector(vector: Array, crystal: Atoms) -> bool:
    steps = crystal.cell.scaled_positions(vector)
    return bool(np.linalg.norm((steps - np.rint(steps)) @ crystal.cell.array) < 1e-2)


def _matched(lower: _Grain, upper: _Grain, interface: Interface, *, exact_first: bool) -> tuple[_Grain, _Grain, Array]:
    """Strain two grains to their smallest common cell. Two grains of one crystal take an exact match if any fits."""
    _check_size(lower.atoms, lower.atoms.cell.array, interface)
    planes = lower.atoms.cell.array[:2], upper.atoms.cell.array[:2]
    for limit in (NO_STRAIN, interface.max_strain)[not exact_first :]:
        match = common_cell(*planes, interface.strain_share, limit, _largest_area(lower.atoms, interface))
        if match is not None:
            return _shared(lower, upper, match[0], match[1], match[2])
    raise InputError(
        f'The two crystals have no common periodic cell of up to {MAX_ATOMS} atoms within a strain of '
        f'{interface.max_strain:g}. Raise max_strain, reduce thickness, or choose other orientations.',
        'max_strain',
    )


def _shared(lower: _Grain, upper: _Grain, first: Array, second: Array, shared: Array) -> tuple[_Grain, _Grain, Array]:
    grains = lower.deformed(deformation(first, shared)), upper.deformed(deformation(second, shared))
    return *grains, layers.reduced_periods(*shared)


def _by_matrices(grain: _Grain, cell: Array, side: Side, key: str) -> tuple[_Grain, Array]:
    """Return a grain in the frame, and its T1 and T2, by F [a1 a2 a3] M = [T1 T2 T3]."""
    if round(np.linalg.det(side.M)) == 0:
        raise InputError(f'The matrix M of the {key} crystal is singular. Give three independent columns.', key)
    if np.linalg.det(side.F) < 0.1:
        raise InputError(
            f'The matrix F of the {key} crystal flattens or inverts it. Give a matrix close to the identity.', key
        )
    exact = grain.atoms.cell.array
    periods = np.rint(np.transpose(side.M)[:2] @ cell @ np.linalg.inv(exact)) @ exact
    rotation, strained = layers.frame_of(periods), periods @ np.transpose(side.F)
    after = layers.frame_of(strained)
    return grain.turned(rotation).deformed(after @ side.F @ rotation.T), strained @ after.T


def _fitted(
    lower: _Grain, upper: _Grain, first: Array, second: Array, interface: Interface
) -> tuple[_Grain, _Grain, Array]:
    """Divide the remaining misfit between the grains. It arises when F is given to few digits or for unrelaxed
    crystals.
    """
    shared = first + interface.strain_share * (second - first)
    strain = max(largest_strain(deformation(periods, shared)) for periods in (first, second))
    if strain > interface.max_strain:
        lengths = [' and '.join(f'{x:.3f}' for x in np.linalg.norm(periods, axis=1)) for periods in (first, second)]
        raise InputError(
            f'M and F give periods of {lengths[0]} Å in the lower crystal but {lengths[1]} Å in the upper one, and '
            f'matching their lengths and angle needs a strain of {strain:.3g}. Correct the matrices, or raise '
            'max_strain.',
            'upper',
        )
    return _shared(lower, upper, first, second, shared)


def _check_line(side: Side, cell: Array, axes: Array, line: Sequence[float]) -> None:
    t2, along = np.transpose(side.M)[1] @ cell, direction(axes, line, 'line')
    if t2.any() and t2 @ along <= (1 - 1e-6) * np.linalg.norm(t2) * np.linalg.norm(along):
        raise InputError(
            f'The second column of interface.lower.M runs along {spelled((t2 @ np.linalg.inv(axes)).round(3))}, and '
            f'not along the line {spelled(line)}. Make the two directions agree, including their sign.',
            'line',
        )


def _largest_area(crystal: Atoms, interface: Interface) -> float:
    return MAX_ATOMS * crystal.cell.volume / (len(crystal) * 2 * interface.thickness)


def _check_size(crystal: Atoms, periods: Array, interface: Interface) -> None:
    if periods[1, 1] > MAX_PERIOD:
        raise InputError(f'The line repeats only after {periods[1, 1]:.0f} Å. Choose smaller Miller indices.', 'line')
    count = MAX_ATOMS * layers.area(periods) / _largest_area(crystal, interface)
    if count > MAX_ATOMS:
        raise InputError(
            f'The interface cell would contain about {count:.0f} atoms, and the limit is {MAX_ATOMS}. Choose smaller '
            'Miller indices or a smaller thickness.',
            'interface',
        )


def _check_distinct(lower: Atoms, upper: Atoms) -> None:
    if layers.shift_between(lower, upper) is not None:
        raise InputError(
            "By the crystal's symmetry the two grains have the same orientation, so there is no boundary. Choose "
            'other Miller indices. If you want a perfect crystal, give only the key interface.plane.',
            'interface',
        )
