"""The blocks of G(kx) in the paper's procedure: those known outside the interface zone, and those from D G = 1.

Each function returns the remainder G(kx) − pole / kx as a matrix (3 rows, 3 columns). At kx = 0 it is the mean of the
limits from both sides, which is real.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.paper.bulk import BulkCrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants


def _flat(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2).reshape(3 * blocks.shape[0], 3 * blocks.shape[1])


@dataclass(frozen=True, eq=False)
class OuterBlocks:
    """G between rows of the half-crystals: the bulk lattice's within each, plus the elastic effect of the interface."""

    constants: BicrystalForceConstants

    @cached_property
    def elastic(self) -> ElasticBicrystal:
        """The continuum limit."""
        return ElasticBicrystal(*self.constants.stiffness)

    @cached_property
    def crystals(self) -> tuple[BulkCrystal, ...]:
        """The lower and upper crystal, or the lower alone if its couplings go on unchanged through all rows."""
        lower, upper = BulkCrystal.both(self.constants)
        size, window = len(lower.rows), self.constants.window
        rows = range(min(window.start, 0), max(window.stop, upper.rows.start) + size * len(upper.rows))
        pair = self.constants.couplings(rows), lower.couplings.repeated(size, np.asarray(rows))
        actual, continued = (part.select(np.lexsort(part.keys.T)) for part in pair)
        same = np.array_equal(actual.keys, continued.keys) and np.abs(actual.blocks - continued.blocks).max() < 1e-11
        return (lower,) if same else (lower, upper)

    @cached_property
    def pole(self) -> Array:
        """The pole that all these blocks share."""
        return self.elastic.pole / self.crystals[0].area

    def sides(self, rows: Array) -> Array:
        """Return the index in ``crystals`` of each row's crystal."""
        return (rows >= 0) * (len(self.crystals) - 1)

    def remainder(self, kx: float, tables: list[Array], rows: Array, columns: Array) -> Array:
        """Return the remainder between rows, given each crystal's own table at this kx."""
        blocks = np.zeros((len(rows), len(columns), 3, 3), dtype=complex)
        sides = self.sides(rows), self.sides(columns)
        points = [self.constants.bicrystal.row_positions(part)[:, ::2] for part in (rows, columns)]
        for target, source in np.ndindex(len(self.crystals), len(self.crystals)):
            i, j = np.flatnonzero(sides[0] == target), np.flatnonzero(sides[1] == source)
            if not (len(i) and len(j)):
                continue
            if target == source:
                crystal = self.crystals[target]
                # The phases in the table are those of the ideal sites, from which relaxed rows are slightly off.
                lag = np.subtract.outer(
                    crystal.locate(rows[i])[2] - points[0][i, 0], crystal.locate(columns[j])[2] - points[1][j, 0]
                )[..., None, None]
                bulk = crystal.between(tables[target], rows[i], columns[j]) * np.exp(1j * kx * lag)
                blocks[np.ix_(i, j)] = bulk + (np.expm1(1j * kx * lag) * crystal.pole / kx if kx else 0)
            if len(self.crystals) == 2:
                blocks[np.ix_(i, j)] += self._interface_term(kx, bool(target), bool(source), points[0][i], points[1][j])
        return _flat(blocks if kx else blocks.real)

    def _interface_term(self, kx: float, target: bool, source: bool, points: Array, sources: Array) -> Array:
        """Return the remainder (R, C, 3, 3) of E(z) C E(z')† / kx: the whole elastic G across, or the image within."""
        strength = self.pole - self.crystals[source].pole * (target == source)
        outward, inward = self.elastic.leaving(target), self.elastic.leaving(source)
        (x, z), (x_source, z_source) = points.T, sources.T

        def term(k: float) -> Array:
            left = outward.propagator(abs(k) * z) @ strength
            value = np.einsum('rab,scb->rsac', left, inward.propagator(abs(k) * z_source).conj(), optimize=True)
            return (value if k > 0 else value.conj()) / abs(k)

        if kx:
            total = term(kx) - strength / kx
        else:
            left, right = (1j * np.tensordot(waves.roots, waves.weights, 1) for waves in (outward, inward))
            total = z[:, None, None, None] * (left @ strength) + z_source[:, None, None] * (strength @ right.conj().T)
        # Sampling a field on a lattice folds in the other Brillouin zones. They matter where a0 is comparable to the
        # width of the interface zone.
        decay = sum(np.abs(w.roots.imag).min() * np.abs(h).min() for w, h in ((outward, z), (inward, z_source)))
        period = 2 * np.pi / self.constants.bicrystal.periods[0, 0]
        for zone in range(1, int(25 / (decay * period) + 1.5)):
            phases = np.exp(1j * zone * period * np.subtract.outer(x, x_source))[..., None, None]
            total = total + phases * term(kx + zone * period) + phases.conj() * term(kx - zone * period)
        return total


class InnerBlocks:
    """G for all rows, from the outer blocks and the rows of D G = 1 that lie in the interface zone.

    With U = −D_II⁻¹ D_Iσ, these give G_Iσ = U G_σ'σ and G_II = D_II⁻¹ + U G_σσ' U†.
    """

    def __init__(self, outer: OuterBlocks, region: range) -> None:
        self.outer, self.region = outer, region
        self._couplings = outer.constants.couplings(region)
        self._distances = outer.constants.vectors(self._couplings)[:, 0]
        neighbors = self._couplings.keys[:, 1]
        self.border = np.unique(neighbors[~self._inside(neighbors)])
        """The outer rows that the interface zone touches."""

    def poles(self) -> Array:
        """Return the pole of G_II between each row of the interface zone and itself, (rows, 3, 3)."""
        factor, coupling = self._matrices(0.0)
        carried = -linalg.cho_solve_banded((factor, True), coupling @ np.tile(np.eye(3), (len(self.border), 1)))
        carried = carried.real.reshape(-1, 3, 3)
        return carried @ self.outer.pole @ carried.swapaxes(1, 2)

    def remainder(self, kx: float, tables: list[Array], rows: Array, columns: Array) -> Array:
        """Return the remainder between any rows, given each crystal's own table at this kx."""
        factor, coupling = self._matrices(kx)
        inverse, left, targets = same = self._carrier(factor, coupling, rows)
        other, right, sources = same if np.array_equal(rows, columns) else self._carrier(factor, coupling, columns)
        green = left @ self.outer.remainder(kx, tables, targets, sources) @ right.conj().T
        green[self._inside(rows).repeat(3)] += other[self._components(rows[self._inside(rows)])]

        # U carries a rigid shift unchanged only at kx = 0, so the pole feeds the remainder.
        if kx:
            shift, other_shift = (part.reshape(len(part), -1, 3).sum(axis=1) for part in (left, right))
            poles = np.tile(self.outer.pole, (len(rows), len(columns)))
            return green + (shift @ self.outer.pole @ other_shift.conj().T - poles) / kx
        moments = np.zeros((len(self.region), 3, 3))
        row = self._couplings.keys[:, 0] - self.region.start
        np.add.at(moments, row, self._distances[:, None, None] * self._couplings.blocks)
        slope, other_slope = (-1j * part.T @ moments.reshape(-1, 3) for part in (inverse, other))
        green += np.tile(slope @ self.outer.pole, (1, len(columns)))
        return (green + np.tile(self.outer.pole @ other_slope.conj().T, (len(rows), 1))).real

    def _inside(self, rows: Array) -> Array:
        return (rows >= self.region.start) & (rows < self.region.stop)

    def _components(self, rows: Array) -> Array:
        return (3 * (rows[:, None] - self.region.start) + np.arange(3)).ravel()

    @cached_property
    def _assembly(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The maps from the phase of each coupling to the lower bands of D_II and to D_Iσ, both flattened."""
        i, j, _ = self._couplings.keys.T
        blocks, size, inside = self._couplings.blocks, 3 * len(self.region), self._inside(j)
        place = np.where(inside, j - self.region.start, np.searchsorted(self.border, j))
        pair, row, column = np.meshgrid(np.arange(len(i)), np.arange(3), np.arange(3), indexing='ij')
        row, column = row + 3 * (i - self.region.start)[pair], column + 3 * place[pair]
        lower, outward = inside[pair] & (row >= column), ~inside[pair]

        def scatter(kept: Array, line: Array, entry: Array, lines: int) -> sparse.csr_array:
            return sparse.csr_array((blocks[kept], ((line * size + entry)[kept], pair[kept])), (lines * size, len(i)))

        bands = (row - column)[lower].max() + 1
        return scatter(lower, row - column, column, bands), scatter(outward, column, row, 3 * len(self.border))

    def _matrices(self, kx: float) -> tuple[Array, Array]:
        """Return the banded Cholesky factor of D_II(kx), and D_Iσ(kx) on the border."""
        phases = np.exp(1j * kx * self._distances)
        band, coupling = ((part @ phases).reshape(-1, 3 * len(self.region)) for part in self._assembly)
        try:
            return linalg.cholesky_banded(band, lower=True), coupling.T
        except linalg.LinAlgError:
            raise IlgfError(
                f'The interface is unstable: a mode with kx = {kx:.4g} 1/Å in the interface zone lowers its energy. '
                'Displace the atoms randomly and relax the structure again.'
            ) from None

    def _carrier(self, factor: Array, coupling: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the columns of D_II⁻¹ for ``rows``, the matrix that moves them with outer rows, and the latter."""
        inside = self._inside(rows)
        loads = np.zeros((len(coupling), 3 * len(rows)))
        loads[self._components(rows[inside]), np.flatnonzero(inside.repeat(3))] = 1
        inverse = linalg.cho_solve_banded((factor, True), loads)
        carrier = np.hstack([-inverse.conj().T @ coupling, np.eye(3 * len(rows))[:, ~inside.repeat(3)]])
        return inverse, carrier, np.concatenate([self.border, rows[~inside]])
