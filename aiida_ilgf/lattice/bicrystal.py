"""The infinite bicrystal: two half-crystals, and the atoms between them.

The frame has y along the line and z normal to the interface. The structure repeats by t1 = (a0, t1y, 0) and t2 = (0,
|t2|, 0). A *row* is an atom with all its images under t1 and t2, and a *site* is a pair (row, cell): the column of
atoms along t2 that is displaced by ``cell`` times t1 from the row's reference atom.

Rows are numbered from the bottom up. The junction holds rows 0 to J − 1. The layers of the upper half-crystal follow
from J on, and those of the lower one take the negative numbers.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.indices import as_length


@dataclass(frozen=True, eq=False)
class Grains:
    """Two crystals, rotated into the frame of the interface and strained to have the same in-plane periods."""

    lower: Atoms
    """The primitive cell of the lower crystal. Its first two vectors span the interface plane, and the z component of
    the third is one spacing of lattice planes."""
    upper: Atoms
    periods: Array
    """t1 and t2, (2, 3)."""
    axes: Array
    """Conventional cell vectors of the lower and upper crystal in the frame, by rows, (2, 3, 3)."""
    rotation: Array
    """Its rows are x, y and z in the Cartesian axes of the lower input crystal."""
    strains: Array = field(default_factory=lambda: np.zeros((2, 3, 3)))
    """Strain of each crystal in the frame, (2, 3, 3)."""


@dataclass(frozen=True, eq=False)
class Bicrystal:
    """A relaxed planar interface between two half-crystals. A perfect crystal has an empty junction."""

    grains: Grains
    """The two crystals, each placed so that its sites are those of its half-crystal."""
    below: Atoms
    """The layer under the junction, sorted by z. Its cell is t1, t2 and the lower stacking vector, which has a positive
    z component."""
    junction: Atoms
    """The atoms of one period that belong to neither half-crystal, sorted by z."""
    above: Atoms
    """The layer above the junction, in the same form as ``below``."""
    offsets: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """The displacements by relaxation of the rows ``measured`` from the ideal sites of their half-crystal. They are
    zero in the junction."""
    first_measured: int = 0
    source_rotation: Array = field(default_factory=lambda: np.eye(3))
    """A point p of the structure in which the bicrystal was found lies at ``source_rotation @ (p − source_origin)``."""
    source_origin: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def periods(self) -> Array:
        """t1 and t2, (2, 3)."""
        return self.grains.periods

    @property
    def measured(self) -> range:
        """The rows taken from the relaxed structure: from the middle of one grain to the middle of the other."""
        return range(self.first_measured, self.first_measured + len(self.offsets))

    @property
    def is_perfect(self) -> bool:
        """Whether there is no interface at all."""
        return not len(self.offsets)

    def sides(self, rows: Array) -> Array:
        """Return −1 for rows of the lower half-crystal, 0 for the junction and 1 for the upper half-crystal."""
        return (np.asarray(rows) >= len(self.junction)).astype(int) - (np.asarray(rows) < 0)

    def _templates(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's index in ``below + junction + above``, and the vector from that atom to the row."""
        rows = np.asarray(rows)
        low, middle, sides = len(self.below), len(self.junction), self.sides(rows)
        down, lower_index = np.divmod(rows + low, low)
        up, upper_index = np.divmod(rows - middle, len(self.above))
        index = np.choose(sides + 1, [lower_index, low + rows, low + middle + upper_index])
        return index, np.outer(down * (sides < 0), self.below.cell[2]) + np.outer(up * (sides > 0), self.above.cell[2])

    def row_positions(self, rows: Array, *, ideal: bool = False) -> Array:
        """Return the positions (N, 3) in Å of rows (N,) in cell 0, without their offsets if ``ideal``."""
        index, shifts = self._templates(rows)
        positions = np.vstack([self.below.positions, self.junction.positions, self.above.positions])[index] + shifts
        if not ideal:
            place = np.asarray(rows) - self.first_measured
            known = (place >= 0) & (place < len(self.offsets))
            positions[known] += self.offsets[place[known]]
        return positions

    def positions(self, sites: Array) -> Array:
        """Return the positions (N, 3) in Å of sites (N, 2), with y brought into the first period."""
        positions = self.row_positions(sites[:, 0]) + np.outer(sites[:, 1], self.periods[0])
        positions[:, 1] -= np.floor(positions[:, 1] / self.periods[1, 1] + 1e-6) * self.periods[1, 1]
        return positions

    def atoms(self, sites: Array) -> Atoms:
        """Return the atoms on sites (N, 2), periodic along y alone."""
        atoms = (self.below + self.junction + self.above)[self._templates(sites[:, 0])[0]]
        atoms.pbc = (False, True, False)
        return placed(atoms, self.positions(sites), np.diag([0, self.periods[1, 1], 0]))

    def rows_between(self, bottom: float, top: float) -> Array:
        """Return all rows with ``bottom <= z <= top``, in Å."""
        down = max(self.below.positions[:, 2].max() - bottom, 0) / self.below.cell[2, 2]
        up = max(top - self.above.positions[:, 2].min(), 0) / self.above.cell[2, 2]
        rows = np.arange(-len(self.below) * int(down + 3), len(self.junction) + len(self.above) * int(up + 3))
        heights = self.row_positions(rows)[:, 2]
        return rows[(heights >= bottom) & (heights <= top)]

    def sites_within(self, radius: float | str, center: Array | tuple[float, float] = (0.0, 0.0)) -> Array:
        """Return the sites (N, 2) within ``radius`` of the line through the point (x, z), nearest first.

        :param radius: In Å, or as text such as ``'2 nm'``.
        :param center: x and z in Å.
        """
        radius = as_length(radius, 'radius')
        rows = self.rows_between(center[1] - radius, center[1] + radius)
        x, z = (self.row_positions(rows)[:, ::2] - center).T
        a0 = self.periods[0, 0]
        span = int(radius / a0) + 2
        cells = np.rint(-x / a0).astype(int)[:, None] + np.arange(-span, span + 1)
        distances = np.hypot(x[:, None] + cells * a0, z[:, None])
        inside = distances <= radius
        sites = np.column_stack([np.broadcast_to(rows[:, None], cells.shape)[inside], cells[inside]])
        return sites[np.argsort(distances[inside].round(6), kind='stable')]

    def nearest_sites(self, points: Array) -> tuple[Array, Array]:
        """Return the site (N, 2) nearest to each point (N, 3), and the vector in Å from that site to the point."""
        points = np.asarray(points, dtype=float)
        margin = max(self.below.cell[2, 2], self.above.cell[2, 2], 5.0)
        t1, t2 = self.periods
        sites, residuals = np.empty((len(points), 2), dtype=int), np.empty_like(points)
        for part in np.array_split(np.argsort(points[:, 2]), len(points) // 500 + 1):  # each slice needs few rows
            rows = self.rows_between(points[part[0], 2] - margin, points[part[-1], 2] + margin)
            gaps = points[part, None] - self.row_positions(rows)
            cells = np.rint(gaps[..., 0] / t1[0])
            gaps -= cells[..., None] * t1
            gaps[..., 1] -= np.rint(gaps[..., 1] / t2[1]) * t2[1]
            best = np.arange(len(part)), np.linalg.norm(gaps, axis=2).argmin(axis=1)
            sites[part], residuals[part] = np.column_stack([rows[best[1]], cells[best]]), gaps[best]
        return sites, residuals
