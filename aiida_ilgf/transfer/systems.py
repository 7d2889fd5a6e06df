"""Slip systems that contain the line, and the geometric criteria for transfer between them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.dislocation.fault import Planes, lattice_planes
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array, lattice_points, reduced_cell
from aiida_ilgf.lattice.indices import is_hexagonal, spelled

GRAINS = ('lower', 'upper')
SQUARE = 0.01
"""The cosine below which two directions count as perpendicular. It allows for the strain that fits two crystals."""
_FAMILIES = 3
"""Slip is considered on this many of the most widely spaced kinds of plane: basal, prismatic and pyramidal in hcp."""


@dataclass(frozen=True, eq=False)
class SlipSystem:
    """A Burgers vector that glides along ``planes.direction``, in the lower (0) or the upper (1) grain."""

    grain: int
    planes: Planes
    burgers: Array

    @property
    def schmid(self) -> Array:
        """The tensor s ⊗ n, signed so that a positive resolved stress drives the dislocation forward.

        The Peach-Koehler force on a line along y is (σ b) × y.
        """
        x, z = self.planes.direction
        return np.outer(self.burgers / np.linalg.norm(self.burgers), [z, 0, -x])


def crystal_of(grains: Grains, grain: int) -> Atoms:
    """Return the lower (0) or the upper (1) crystal."""
    return grains.upper if grain else grains.lower


def lattice_vectors(crystal: Atoms, length: float) -> Array:
    """Return the lattice vectors (N, 3) that are about as short as the shortest, or as ``length`` in Å."""
    cell = reduced_cell(crystal.cell.array)
    vectors = lattice_points(cell, 1.1 * max(length, np.linalg.norm(cell, axis=1).min())) @ cell
    return vectors[vectors.any(axis=1)]


def leaving_planes(grains: Grains, grain: int) -> list[Planes]:
    """Return the widely spaced planes that lead from the interface into a grain, the widest first."""
    found = [one for one in lattice_planes(crystal_of(grains, grain)) if (2 * grain - 1) * one.direction[1] > SQUARE]
    narrowest = np.unique([round(one.spacing, 1) for one in found])[-_FAMILIES:].min()
    return [one for one in found if round(one.spacing, 1) >= narrowest]


def plane_name(grains: Grains, grain: int, planes: Planes) -> str:
    """Return the Miller or Miller-Bravais indices of planes in the axes of their grain, such as ``(1 1 -1)``."""
    indices = grains.axes[grain] @ np.insert(planes.normal, 1, 0) / planes.spacing
    if is_hexagonal(grains.axes[grain]):
        indices = np.insert(indices, 2, -indices[:2].sum())
    whole = np.rint(indices).astype(int)
    return spelled(whole // np.gcd.reduce(whole) * np.sign(whole[whole != 0][0]), '()')


def criteria(grains: Grains, incoming: SlipSystem, stresses: Array, bias: Array) -> list[dict[str, Any]]:
    """Return the usual criteria for each system on which the dislocation could leave, by rising residual vector.

    :param stresses: The stress (2, 3, 3) in both grains for each GPa of resolved shear on the incoming system.
    :param bias: The further stress (2, 3, 3) in GPa that both have when that resolved shear is zero.
    """
    rows = []
    for grain in (1 - incoming.grain, incoming.grain):
        vectors = lattice_vectors(crystal_of(grains, grain), float(np.linalg.norm(incoming.burgers)))
        for planes in leaving_planes(grains, grain):
            glissile = vectors[np.abs(vectors[:, ::2] @ planes.normal) < SQUARE * np.linalg.norm(vectors, axis=1)]
            if grain == incoming.grain and abs(planes.direction @ incoming.planes.normal) < SQUARE:
                continue  # the way back
            for burgers in glissile[glissile @ incoming.burgers > SQUARE]:
                system, residual = SlipSystem(grain, planes, burgers), incoming.burgers - burgers
                rows.append(
                    {
                        'grain': GRAINS[grain],
                        'glide_plane': plane_name(grains, grain, planes),
                        'burgers': burgers.tolist(),
                        'residual_burgers': residual.tolist(),
                        'residual': float(np.linalg.norm(residual)),
                        'm_prime': abs(float(np.vdot(system.schmid, incoming.schmid))),
                        'stress_ratio': float(np.vdot(system.schmid, stresses[grain])),
                        'stress_offset': float(np.vdot(system.schmid, bias[grain])),
                    }
                )
    return sorted(rows, key=lambda row: (round(row['residual'], 2), -round(row['m_prime'], 3)))
