"""The slab of a gamma surface, its rigid shifts, and which of these are equal by symmetry."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.columns import nearest_distance
from aiida_ilgf.defects.crack.cut import gaps_between, plane_at
from aiida_ilgf.energetics.settings import GammaSurfaceSettings
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.crystal import SYMMETRY_TOLERANCE, Array, cartesian_rotations, minimum_image, placed, symmetry
from aiida_ilgf.lattice.indices import direction, spelled
from aiida_ilgf.lattice.layers import short_pair
from aiida_ilgf.properties.crack.separation import slab_between

MAX_SHIFTS = 20_000
"""Limit on the shifts of one surface or line."""
_VACUUM = 12.0
"""The gap in Å between the slab and its periodic image. The usual 10 Å remain when the fault has opened."""
_FEWEST = 3
"""The least number of intervals along a direction. A cubic needs four points, and a periodic one three."""


def shifts_of(settings: GammaSurfaceSettings, grains: Grains) -> Array:
    """Return x and y in Å of the shifts: (n, 2) along a line, or (n1, n2, 2) over one cell of the plane."""
    if settings.along is None:
        vectors = short_pair(grains.periods)[:, :2]
        vectors[1] *= -1 if vectors[0] @ vectors[1] < 0 else 1  # so that their difference is the shorter diagonal
    else:
        vector = direction(grains.axes[0], settings.along, 'gamma_surface.along')
        if abs(vector[2]) >= 0.01 * np.linalg.norm(vector):
            message = f'{spelled(settings.along)} does not lie in the plane z = 0. Give a vector that does.'
            raise InputError(message, 'gamma_surface.along')
        vectors = vector[None, :2]
    counts = np.ceil((np.linalg.norm(vectors, axis=1) / settings.spacing).round(3)).clip(_FEWEST)
    if counts.prod() > MAX_SHIFTS:
        raise InputError(
            f'This spacing gives {counts.prod():,.0f} shifts, and the limit is {MAX_SHIFTS:,}. Give a larger spacing, '
            'or compute only one line of shifts with gamma_surface.along.',
            'gamma_surface.spacing',
        )
    if settings.along is not None:
        return np.linspace([0, 0], vectors[0], int(counts[0]) + 1)
    return np.moveaxis(np.indices(counts.astype(int)), 0, -1) / counts @ vectors


@dataclass(frozen=True, eq=False)
class Slab:
    """A piece of the bicrystal with two free surfaces, which are the same for every shift and so cancel."""

    atoms: Atoms
    rows: Array
    """The row of the bicrystal for each atom."""
    height: float
    """z in the bicrystal of the plane that is sheared."""
    upper: Array
    """Which atoms lie above that plane."""

    @classmethod
    def of(cls, bicrystal: Bicrystal, settings: GammaSurfaceSettings) -> Slab:
        """Return the slab around the plane that the settings choose."""
        if settings.height is None:
            reach = max(nearest_distance(bicrystal), bicrystal.above.cell[2, 2]) / 2
            middles, widths = gaps_between(bicrystal, -reach, reach)
            height = float(middles[np.lexsort([-middles, np.abs(middles).round(2), -widths.round(2)])[0]])
        else:
            try:
                height = plane_at(bicrystal, settings.height)
            except InputError as error:
                raise InputError(str(error), 'gamma_surface.height') from None
        rows, atoms = slab_between(bicrystal, height - settings.depth, height + settings.depth)
        atoms.cell[2, 2] = np.ptp(atoms.positions[:, 2]) + _VACUUM
        upper = bicrystal.row_positions(rows)[:, 2] > height
        if upper.all() or not upper.any():
            raise InputError('The slab has no atoms on one side. Give a larger depth.', 'gamma_surface.depth')
        return cls(atoms, rows, height, upper)

    @property
    def periods(self) -> Array:
        """x and y of the two shortest periods of the plane, by rows."""
        return short_pair(self.atoms.cell.array[:2])[:, :2]

    @property
    def area(self) -> float:
        """That of one cell of the plane, in Å²."""
        return abs(float(np.linalg.det(self.periods)))

    def shifted(self, shift: Array, lifts: Array) -> Atoms:
        """Return the slab with its upper side shifted by (x, y), and with each atom moved along z by ``lifts``."""
        return placed(self.atoms, self.atoms.positions + np.column_stack([np.outer(self.upper, shift), lifts]))

    @cached_property
    def rotations(self) -> Array:
        """The matrices (S, 2, 2) that take a shift to one of equal energy.

        They come from the slab's symmetries that keep the plane. One that exchanges the sides also reverses the shift.
        """
        rotations = cartesian_rotations(self.atoms, symmetry(self.atoms))
        sides = rotations[:, 2, 2].round()
        kept = (sides == 1) | ((sides == -1) & (2 * self.upper.sum() == len(self.upper)))
        return (rotations[:, :2, :2] * sides[:, None, None])[kept]

    def distinct(self, shifts: Array) -> tuple[Array, Array]:
        """Return the index of the first of each kind among some shifts (N, 2), and the kind of each shift."""
        steps = np.rint(np.linalg.norm(self.periods, axis=1) / SYMMETRY_TOLERANCE).astype(int)
        cells = np.rint(shifts @ self.rotations.transpose(0, 2, 1) @ np.linalg.inv(self.periods) * steps + 1e-4) % steps
        _, first, kinds = np.unique((cells @ [steps[1], 1]).min(axis=0), return_index=True, return_inverse=True)
        return first, kinds

    def is_level(self, shift: Array) -> bool:
        """Whether the symmetries that keep a shift (2,) forbid a slope of the energy along it."""
        gaps = minimum_image(np.pad(self.rotations @ shift - shift, [(0, 0), (0, 1)]), self.atoms.cell.array)
        kept = self.rotations[np.linalg.norm(gaps, axis=1) < 10 * SYMMETRY_TOLERANCE]
        return bool(np.linalg.norm(kept.mean(axis=0) @ shift) < SYMMETRY_TOLERANCE)

    def apart(self, shifts: Array, distance: float, *, wrap: bool) -> Array:
        """Return those of some shifts that lie a distance from the unshifted state and from all images of each other.

        Shorter ones are kept first. With ``wrap``, each is replaced by its shortest periodic image.
        """
        cell, kept, shifts = self.atoms.cell.array, [np.zeros(3)], np.pad(shifts, [(0, 0), (0, 1)])
        for shift in sorted(minimum_image(shifts, cell) if wrap else shifts, key=lambda one: round(one @ one, 3)):
            images = np.pad(self.rotations @ shift[:2], [(0, 0), (0, 1)])
            if np.linalg.norm(minimum_image(images[:, None] - kept, cell), axis=-1).min() > distance:
                kept.append(shift)
        return np.array(kept)[1:, :2]
