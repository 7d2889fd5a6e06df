"""Align given crystals with the grains that were detected in a structure, so that Miller indices refer to those
crystals.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.coincidence import deformation, largest_strain, strain_of
from aiida_ilgf.lattice.crystal import Array, lattice_points, reduced_cell, transformed
from aiida_ilgf.lattice.identify.detection import SAME_PLACE, Boundary
from aiida_ilgf.lattice.indices import direction, is_hexagonal, plane_normal, spelled
from aiida_ilgf.lattice.interface import Interface

UNSTRAINED = 2e-3
"""A grain strained by less than this is the given crystal itself, and the difference is noise."""

BASIS_TOLERANCE = 0.25
"""Distance in Å by which a grain's atoms may differ from those of the crystal that it is taken for."""

Reference = tuple[Atoms, Array]
"""A given crystal's primitive cell and conventional axes."""


def fits(boundary: Boundary, references: list[Reference], max_strain: float) -> bool:
    """Return whether the two grains of a boundary are the given crystals."""
    pairs = zip((boundary.lower, boundary.upper), references, strict=True)
    return all(_gradients(reference[0], grain, max_strain) for grain, reference in pairs)


def _gradients(crystal: Atoms, grain: Atoms, max_strain: float) -> list[Array]:
    """Return every deformation gradient, including mirrored ones, that maps the crystal onto the grain."""
    short = reduced_cell(crystal.cell.array)
    lengths, limit = np.linalg.norm(short, axis=1), 3 * max_strain  # the normal strain answers two in the plane
    points = lattice_points(grain.cell.array, lengths.max() * (1 + limit)) @ grain.cell.array
    options = [points[abs(np.linalg.norm(points, axis=1) / length - 1) <= limit] for length in lengths]
    gradients = np.linalg.solve(short, np.array(list(product(*options))).reshape(-1, 3, 3)).transpose(0, 2, 1)
    gradients = gradients[abs(np.linalg.svd(gradients, compute_uv=False) - 1).max(axis=1) <= limit]
    return [
        gradient
        for gradient in gradients
        if largest_strain(gradient[:2] @ _frame_in(gradient)[:2].T) <= max_strain
        and layers.shift_between(transformed(crystal, gradient), grain, BASIS_TOLERANCE) is not None
    ]


def periods_along(cell: Atoms, along: Array) -> tuple[Array, Array]:
    """Return the rotation about z that puts an in-plane lattice direction along y, and t1 and t2 after it."""
    turn = layers.frame(along, np.array([0.0, 0.0, 1.0]))
    across, (t2,) = layers.split_along(cell.cell[:2] @ turn.T, 0)
    return turn, layers.reduced_periods(across, t2)


def in_plane(vector: Array) -> bool:
    """Return whether a vector lies in the plane z = 0."""
    return bool(abs(vector[2]) < 1e-6 * np.linalg.norm(vector))


def symmetric_layered(grain: Atoms) -> Atoms:
    """Return the layered cell of a detected crystal, with the noise taken out of its symmetry."""
    return layers.layered(layers.evened(grain, SAME_PLACE))


def aligned_grains(
    cell: Atoms, boundary: Boundary, interface: Interface, line: Sequence[float], references: list[Reference]
) -> tuple[Grains, Array]:
    """Return the given crystals, aligned with a boundary's grains so that the indices apply, and the rotation into the
    frame.
    """
    (crystal, axes), plane = references[0], interface.indices
    along = direction(axes, line, 'line')
    fitting = [
        gradient
        for gradient in _gradients(crystal, boundary.lower, interface.max_strain)
        if in_plane(gradient @ along) and (plane is None or plane_normal(axes @ gradient.T, plane)[2] > 1 - 1e-9)
    ]
    if not fitting:
        normal = (_gradients(crystal, boundary.lower, interface.max_strain)[0] @ axes.T)[2]
        found = spelled((normal / abs(normal[abs(normal) > 1e-6]).min()).round(2), '()')
        raise InputError(
            f'The interface of the bicrystal is a plane of the family {found} in the lower crystal, but no plane of '
            'that family contains the line '
            f'{spelled(line)}{"" if plane is None else " and is " + spelled(plane, "()")}. Correct the indices.',
            'line',
        )

    def preference(gradient: Array) -> tuple[float, ...]:
        """No mirroring, then the shortest t2, then the highest indices of the plane, then the line nearest y."""
        t2 = periods_along(cell, gradient @ along)[1][1, 1]
        keys = [-np.sign(np.linalg.det(gradient)), t2, *-(axes @ gradient.T)[:, 2], *-(gradient @ along)[1::-1]]
        return tuple(np.round(keys, 2))

    gradient = min(fitting, key=preference)
    turn, periods = periods_along(cell, gradient @ along)
    lower, lower_gradient, rotation = _as_reference(crystal, transformed(boundary.lower, turn), turn @ gradient)
    found_upper = transformed(boundary.upper, turn)
    gradient = _upper_gradient(references[1], found_upper, interface, line)
    upper, upper_gradient, _ = _as_reference(references[1][0], found_upper, gradient)
    both = np.array([axes @ lower_gradient.T, references[1][1] @ upper_gradient.T])
    strains = np.array([strain_of(lower_gradient), strain_of(upper_gradient)])
    return Grains(lower, upper, periods, both, rotation, strains), turn


def _upper_gradient(reference: Reference, grain: Atoms, interface: Interface, line: Sequence[float]) -> Array:
    """Return the setting of the upper crystal in which its line and plane come nearest to y and z."""
    crystal, axes = reference
    plane, hints = interface.upper_plane or interface.indices, np.zeros((2, 3))
    # The lower crystal's indices are only a default, and four indices have no meaning in a cubic crystal.
    if interface.upper_line or len(line) == 3 or is_hexagonal(axes):
        hints[0] = direction(axes, interface.upper_line or line, 'upper_line')
        hints[0] /= np.linalg.norm(hints[0])
    if plane and (interface.upper_plane or len(plane) == 3 or is_hexagonal(axes)):
        hints[1] = plane_normal(axes, plane, 'upper_plane')

    def cosines(gradient: Array) -> Array:
        return (_frame_in(gradient)[1:] * hints).sum(axis=1)

    def preference(gradient: Array) -> tuple[float, ...]:
        return tuple(-np.round([*cosines(gradient), np.linalg.det(gradient) > 0, *(axes @ gradient.T).ravel()], 2))

    stated = np.array([interface.upper_line is not None, interface.upper_plane is not None])
    fitting = [
        each for each in _gradients(crystal, grain, interface.max_strain) if all(cosines(each)[stated] > 1 - 1e-9)
    ]
    if not fitting:
        raise InputError(
            'upper_line and upper_plane do not match the orientation of the upper grain in the given bicrystal. '
            'Correct these keys, or remove them.',
            'upper_plane' if stated[1] else 'upper_line',
        )
    return min(fitting, key=preference)


def _as_reference(crystal: Atoms, grain: Atoms, gradient: Array) -> tuple[Atoms, Array, Array]:
    """Return a grain in the frame, the gradient that maps the given crystal onto it, and that crystal's frame."""
    rotation = _frame_in(gradient)
    if largest_strain(gradient) > UNSTRAINED:
        return symmetric_layered(grain), gradient, rotation
    plane = grain.cell.array[:2]
    gradient = deformation(plane @ np.linalg.inv(gradient).T @ rotation.T, plane) @ rotation
    return layers.layered(transformed(crystal, gradient)), gradient, rotation


def _frame_in(gradient: Array) -> Array:
    """Return the rows x, y and z in a crystal's axes: the line and the plane that a gradient takes to y and z = 0."""
    return layers.frame(np.linalg.inv(gradient)[:, 1], gradient[2]) * [[np.sign(np.linalg.det(gradient))], [1], [1]]
