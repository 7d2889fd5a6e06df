"""The stacking fault that a single partial trails to infinity.

A fault is accepted if it preserves the crystal's bonds: as many bonds cross it as cross the perfect plane, and none is
compressed. This determines on which side of the partial the fault lies, and between which planes of atoms.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from aiida_ilgf.lattice.crystal import Array, lattice_points, reduced_cell
from aiida_ilgf.lattice.layers import bond_length

_BOND = 0.92, 1.1
"""The range of a bond across a fault, in units of the crystal's shortest."""
_SAME_PLANE = 0.02
"""Difference of heights in Å below which atoms lie in one plane."""


@dataclass(frozen=True, eq=False)
class Planes:
    """A family of lattice planes that contain the line."""

    direction: Array
    """The unit vector (x, z) along their trace."""
    spacing: float
    """In Å."""

    @property
    def normal(self) -> Array:
        """The unit vector (x, z) to the side on which a right-handed circuit ends, if it starts at the trace."""
        return np.array([-self.direction[1], self.direction[0]])

    def gaps(self, crystal: Atoms) -> tuple[Array, Array]:
        """Return the heights along the normal, and the widths, of the gaps between atoms within one spacing."""
        heights = np.sort(crystal.positions[:, ::2] @ self.normal % self.spacing)
        widths = np.diff(heights, append=heights[0] + self.spacing)
        return (heights + widths / 2)[widths > _SAME_PLANE], widths[widths > _SAME_PLANE]

    def widest(self, crystal: Atoms) -> Array:
        """Return the heights of the widest of those gaps, in which a whole dislocation glides most easily."""
        heights, widths = self.gaps(crystal)
        return heights[widths > widths.max() - _SAME_PLANE]

    def nearest(self, heights: Array, point: Array) -> Array:
        """Return the point (2,) moved onto the nearest of the planes at ``heights``, which repeat by the spacing."""
        gaps = (heights - point @ self.normal + self.spacing / 2) % self.spacing - self.spacing / 2
        moved = point + np.outer(gaps, self.normal)
        return moved[np.lexsort([-moved[:, 1].round(3), np.abs(gaps).round(3)])[0]]


@dataclass(frozen=True, eq=False)
class Fault:
    """A half-plane that starts at the core, and runs along ``planes.direction``."""

    crystal: Atoms
    """The crystal in which it lies."""
    planes: Planes
    shift: Array
    """The displacement of the side to which the normal points, relative to the other side, (3,) in Å. This is the
    Burgers vector."""
    heights: Array
    """Where along the normal its middle may lie, within one spacing."""

    @property
    def thickness(self) -> float:
        """The thickness in Å of the slab that is missing at the fault. It is zero for a glide fault."""
        return -float(self.shift[::2] @ self.planes.normal)

    def angles(self, offsets: Array) -> Array:
        """Return the angle from +z toward +x of points (N, 2) relative to the core, with its jump on the fault."""
        along, across = offsets @ self.planes.direction, offsets @ self.planes.normal
        return np.arctan2(*self.planes.direction) - np.arctan2(across, along) % (2 * np.pi)

    def lacks(self, offsets: Array) -> Array:
        """Tell which sites, at points (N, 2) relative to the core, lie in the missing slab."""
        return (offsets @ self.planes.direction > 0) & (np.abs(offsets @ self.planes.normal) < self.thickness / 2)


def lattice_planes(crystal: Atoms) -> Iterator[Planes]:
    """Yield the low-index planes that contain the line, with both directions: z = 0, and then the widest first."""
    cell = reduced_cell(crystal.cell.array)
    traces = (lattice_points(cell, 2.01 * np.linalg.norm(cell, axis=1).max()) @ cell)[:, ::2]
    traces = traces[np.linalg.norm(traces, axis=1) > _SAME_PLANE]
    directions = np.vstack([[-1, 0], [1, 0], traces / np.linalg.norm(traces, axis=1, keepdims=True)])
    directions = directions[np.unique(directions.round(4) + 0, axis=0, return_index=True)[1]]
    found = [planes_along(crystal, direction) for direction in directions]
    yield from sorted(found, key=lambda planes: (abs(planes.direction[1]) > 1e-4, -round(planes.spacing, 3)))


def planes_along(crystal: Atoms, direction: Array) -> Planes:
    """Return the lattice planes that contain the line and a lattice direction, given as a unit vector (x, z)."""
    rises = np.abs(crystal.cell.array[:, ::2] @ [-direction[1], direction[0]])
    while (rises > _SAME_PLANE).sum() > 1:  # Euclid's algorithm
        rises = np.sort(rises[rises > _SAME_PLANE])
        rises[1:] = np.abs(rises[1:] - np.rint(rises[1:] / rises[0]) * rises[0])
    return Planes(direction, float(rises.max()))


def fault_on(crystal: Atoms, planes: Planes, shift: Array) -> Fault | None:
    """Return the fault that a shift (3,) in Å leaves on some planes, or None if it would break or compress bonds."""
    bond, thickness = bond_length(crystal), -shift[::2] @ planes.normal
    if thickness < -_SAME_PLANE or planes.spacing < 0.25 * bond:
        return None
    between = crystal.positions - crystal.positions[:, None]
    reach = _BOND[1] * bond + np.linalg.norm(shift) + np.linalg.norm(between, axis=2).max()
    vectors = between[:, :, None] + lattice_points(crystal.cell.array, reach) @ crystal.cell.array
    start = (crystal.positions[:, ::2] @ planes.normal)[:, None, None]
    end = start + vectors[..., ::2] @ planes.normal
    before, after = (np.linalg.norm(vectors + move, axis=3) / bond for move in (0, shift))
    heights = []
    for gap in planes.gaps(crystal)[0]:
        first = np.floor((start - gap) / planes.spacing)
        whole, cut = ((np.floor((end - gap - lost) / planes.spacing) - first).clip(0) for lost in (0, thickness))
        if cut[after < _BOND[1]].sum() >= max(whole[before < _BOND[1]].sum(), 1) and not cut[after < _BOND[0]].any():
            heights.append(gap + thickness / 2)
    return Fault(crystal, planes, shift, np.array(heights)) if heights else None
