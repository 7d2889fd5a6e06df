"""The lattice Green's function by the procedure of Ghazisaeidi and Trinkle, their Table I.

It shares no numerics with the exact method, so each checks the other. Outside the interface zone it treats the
interface as elastic, which leaves an error that falls as one over the width of the zone.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError
from aiida_ilgf.green.function import GreenFunction, as_sites
from aiida_ilgf.green.paper.blocks import InnerBlocks, OuterBlocks
from aiida_ilgf.green.paper.transform import radau_mesh, real_space
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

_PADDING = 100.0
"""The thickness of bulk in Å that the default interface zone includes on each side of the modified couplings, in
addition to the reach."""

_LARGE = 0.1
"""An error gives a warning above this fraction of the change of G per e-fold of distance."""

_MAX_REFINEMENTS = 8
_NUMBERS = ('tolerance', 'reach', 'error', 'edge_mismatch')


@dataclass(frozen=True, eq=False)
class PaperGreenFunction(GreenFunction):
    """G from the bulk lattices, the elastic bicrystal and the interface zone's equations. Make it with ``solve``."""

    method: ClassVar[str] = 'paper'
    constants: BicrystalForceConstants
    region: range
    """The rows of the interface zone."""
    tables: tuple[Array, ...]
    """Each crystal's own G(kx) minus its pole on the mesh, (K, layers, 3 rows, 3 rows)."""
    tolerance: float
    reach: float
    """The largest distance in Å, between sites or from the interface. Larger ones are solved for when asked."""
    error: float = np.inf
    """Estimate of the largest error of G within the reach in Å²/eV, that of the elastic approximation included."""
    edge_mismatch: float = np.inf
    """The largest change of G in Å²/eV on the interface zone's outermost layers, if they count as bulk instead."""

    @classmethod
    def solve(
        cls,
        constants: BicrystalForceConstants,
        *,
        tolerance: float = 1e-8,
        reach: float = 50.0,
        region: range | None = None,
    ) -> PaperGreenFunction:
        """Converge the integrals over kx and kz to ``tolerance`` (Å²/eV) for sites up to ``reach`` Å apart.

        The error is usually far above the tolerance, and only a wider ``region`` reduces it.
        """
        if not 0 < tolerance < 1:
            raise InputError(f'The tolerance is {tolerance}. Give a small positive value, such as 1e-8.', 'tolerance')
        if not 0 < reach < np.inf:
            raise InputError(f'The reach is {reach}. Give the largest distance between sites, in Å.', 'reach')
        outer = OuterBlocks(constants)
        # A perfect crystal needs no elastic term, so the procedure is exact for any zone.
        padding = _PADDING + reach if len(outer.crystals) == 2 else 0.0
        inner = InnerBlocks(outer, _checked_region(constants, region, padding))
        for crystal in outer.crystals:
            crystal.check_stiffness()
        green = cls._converged(inner, tolerance, reach)
        mismatch = green._edge_test()
        green = replace(green, error=green.error + max(mismatch, green._region_error()), edge_mismatch=mismatch)
        if green.error > _LARGE * constants.bicrystal.periods[0, 0] / np.pi * np.abs(green.pole).max():
            warnings.warn(
                f'The interface zone of {len(green.region)} rows does not join the bulk smoothly: the mismatch at its '
                f'edges is {mismatch:.1e} Å²/eV, and the error of G is up to {green.error:.1e}. Widen the zone, or '
                'use the exact method.',
                IlgfWarning,
                stacklevel=2,
            )
        return green

    @classmethod
    def _converged(cls, inner: InnerBlocks, tolerance: float, reach: float) -> PaperGreenFunction:
        """Refine the kx mesh until two meshes agree. The error of the result is that of the integrals alone."""
        constants = inner.outer.constants
        a0, probes = constants.bicrystal.periods[0, 0], _probes(inner, reach)
        # The mesh follows the oscillation along x, and near kx = 0 the decay across the interface zone.
        width = np.ptp(constants.bicrystal.row_positions(inner.border)[:, 2]) + 2 * reach
        count = int(np.pi / 4 * reach / a0 + np.sqrt(-np.log(tolerance) * width / a0) + 6)
        values, best = None, None
        for _ in range(_MAX_REFINEMENTS):
            tables, kz_error = _bulk_tables(inner, count, tolerance, reach)
            green = cls(constants, inner.region, tables, tolerance, reach)
            previous, values = values, green._matrix(inner, *probes)
            count = int(1.25 * count) + 2
            if previous is None:
                continue
            green = replace(green, error=float(np.abs(values - previous).max() + kz_error))
            if green.error <= tolerance:
                return green
            if best is not None and best.error < 1.2 * green.error:
                break
            best = green
        assert best is not None
        message = f'The integrals over kx and kz stall at an error of {best.error:.1e} Å²/eV, above the tolerance.'
        if best.error > 1e-4:
            raise ConvergenceError(
                f'{message} The bicrystal is close to an instability: check its phonons for a soft mode.'
            )
        warnings.warn(f'{message} To accept this error, raise green.tolerance above it.', IlgfWarning, stacklevel=3)
        return best

    def state(self) -> dict[str, Array]:
        """Return the bulk Green's functions on the mesh, the interface zone, and their range and accuracy."""
        numbers = {name: np.array(getattr(self, name)) for name in _NUMBERS}
        tables = dict(zip(('lower', 'upper'), self.tables, strict=False))
        return {'region': np.array([self.region.start, self.region.stop]), **tables, **numbers}

    @classmethod
    def from_state(cls, constants: BicrystalForceConstants, state: dict[str, Array]) -> PaperGreenFunction:
        """Return the function whose ``state`` is given."""
        tables = tuple(state[name] for name in ('lower', 'upper') if name in state)
        return cls(constants, range(*state['region']), tables, *(float(state[name]) for name in _NUMBERS))

    @cached_property
    def pole(self) -> Array:  # type: ignore[override]
        """The pole of G_II, from the block equations at kx = 0."""
        return self._inner.poles().mean(axis=0)

    def matrix(self, targets: Array, sources: Array) -> Array:
        """Return G between the sites ``targets`` (N, 2) and ``sources`` (M, 2), as (N, 3, M, 3)."""
        targets, sources = as_sites(targets, 'targets'), as_sites(sources, 'sources')
        if not (len(targets) and len(sources)):
            return np.zeros((len(targets), 3, len(sources), 3))
        here, there = (self.constants.bicrystal.positions(sites)[:, ::2] for sites in (targets, sources))
        spans = np.maximum(here.max(axis=0) - there.min(axis=0), there.max(axis=0) - here.min(axis=0))
        reach = max(*spans, np.abs(here[:, 1]).max(), np.abs(there[:, 1]).max())
        green = self
        if reach > self.reach:
            green = self.solve(self.constants, tolerance=self.tolerance, reach=reach, region=self.region)
        return green._matrix(self._inner, targets, sources)

    @cached_property
    def _inner(self) -> InnerBlocks:
        return InnerBlocks(OuterBlocks(self.constants), self.region)

    def _matrix(self, blocks: InnerBlocks | OuterBlocks, targets: Array, sources: Array) -> Array:
        bicrystal, count = self.constants.bicrystal, len(self.tables[0])
        kx = radau_mesh(count, bicrystal.periods[0, 0])[0]

        def remainder(index: int, rows: Array, columns: Array) -> Array:
            return blocks.remainder(kx[index], [table[index] for table in self.tables], rows, columns)

        return real_space(bicrystal, count, self.pole, remainder, targets, sources)

    def _edge_test(self) -> float:
        """Return the paper's test of a smooth transition, taken over all kx."""
        bicrystal, mismatch = self.constants.bicrystal, 0.0
        for rows in (self.region[: len(bicrystal.below)], self.region[-len(bicrystal.above) :]):
            sites = _sites(bicrystal, np.asarray(rows), bicrystal.periods[0, 0] * np.arange(2))
            inside, outside = (self._matrix(blocks, sites, sites) for blocks in (self._inner, self._inner.outer))
            mismatch = max(mismatch, np.abs(inside - outside).max())
        return float(mismatch)

    def _region_error(self) -> float:
        """Estimate the error of the elastic approximation from a zone three times as wide.

        The edge test alone would understate it: an error that all layers near an edge share leaves no kink there.
        """
        if len(self.tables) == 1:
            return 0.0
        start, stop = self.region.start, self.region.stop
        middle = len(self.constants.bicrystal.junction) // 2
        wide = InnerBlocks(self._inner.outer, range(3 * start - 2 * middle, 3 * stop - 2 * middle))
        probes = _probes(self._inner, self.reach, self.constants.bicrystal.rows_between(-self.reach, self.reach))
        # The wide region keeps about a third of the error. The rest of the factor is a margin.
        return 2 * float(np.abs(self._matrix(self._inner, *probes) - self._matrix(wide, *probes)).max())


def _checked_region(constants: BicrystalForceConstants, region: range | None, padding: float) -> range:
    """Return the interface zone, by default the rows with couplings of their own and ``padding`` Å on each side."""
    bicrystal = constants.bicrystal
    # The edge test needs a layer of each crystal, clear of the plane z = 0.
    margin = max(1.0, bicrystal.below.cell[2, 2] / 2, bicrystal.above.cell[2, 2] / 2)
    rows = bicrystal.rows_between(-margin, margin)
    start, stop = rows.min(initial=0), rows.max(initial=len(bicrystal.junction) - 1) + 1
    least = range(start - len(bicrystal.below), stop + len(bicrystal.above))
    if region is None:
        down, up = (len(layer) * int(padding / layer.cell[2, 2]) for layer in (bicrystal.below, bicrystal.above))
        return range(min(constants.window.start, least.start) - down, max(constants.window.stop, least.stop) + up)
    if not isinstance(region, range) or region.step != 1 or region.start > least.start or region.stop < least.stop:
        raise InputError(
            f'The interface zone is {region}. Give a range of consecutive rows that contains at least the interface '
            f'and one layer of each crystal. The smallest such range is {least}.',
            'region',
        )
    return region


def _bulk_tables(inner: InnerBlocks, count: int, tolerance: float, reach: float) -> tuple[tuple[Array, ...], float]:
    """Return each crystal's table on a mesh of ``count`` points, and the error that they bring into G."""
    crystals, tables, error = inner.outer.crystals, [], 0.0
    mesh = list(zip(*radau_mesh(count, crystals[0].cell[0, 0]), strict=True))
    for side, crystal in enumerate(crystals):
        border = inner.border[inner.outer.sides(inner.border) == side]
        depth = int(reach / crystal.cell[2, 2]) + np.ptp(border) // len(crystal.rows) + 4
        values, errors = zip(
            *(crystal.remainder(kx, depth, tolerance / (10 * count * w)) for kx, w in mesh), strict=True
        )
        tables.append(np.array(values))
        error = max(error, np.dot(errors, [weight for _, weight in mesh]))
    return tuple(tables), error


def _sites(bicrystal: Bicrystal, rows: Array, x: Array) -> Array:
    """Return the site of each row that is nearest to each x."""
    cells = np.rint(np.subtract.outer(x, bicrystal.row_positions(rows)[:, 0]) / bicrystal.periods[0, 0])
    return np.column_stack([np.tile(rows, len(x)), cells.ravel().astype(int)])


def _probes(inner: InnerBlocks, reach: float, allowed: Array | None = None) -> tuple[Array, Array]:
    """Return the targets and sources on which errors are measured: at the interface, far out and at allowed edges."""
    bicrystal, region = inner.outer.constants.bicrystal, inner.region
    height = reach / 2 * len(inner.outer.crystals)
    far = bicrystal.rows_between(-height, height)
    edges = np.add.outer([region.start, region.stop], np.arange(-2, 2)).ravel()
    edges = edges if allowed is None else np.intersect1d(edges, allowed)
    rows = np.unique([*edges, *far[:1], *far[-1:], -1, len(bicrystal.junction) // 2, len(bicrystal.junction)])
    return _sites(bicrystal, rows, reach * np.linspace(-1, 1, 9)), _sites(bicrystal, rows, np.zeros(1))
