"""The Green's function G(kx) of one infinite crystal, by integration over kz: step 4 of the paper's procedure."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import roots_legendre

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.green.stroh import rising_waves
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants, Couplings

ORDERS = (12, 18, 28, 42, 64, 96)
"""Gauss points per panel of kz, tried in turn. They are even, so that no point falls on kz = 0."""


@dataclass(frozen=True, eq=False)
class BulkCrystal:
    """One crystal of a bicrystal, continued through all space. Its rows keep their numbers."""

    name: str
    rows: range
    """One layer."""
    x: Array
    """x of those rows."""
    cell: Array
    """t1, t2 and the stacking vector."""
    couplings: Couplings
    stiffness: Array

    @classmethod
    def both(cls, constants: BicrystalForceConstants) -> tuple[BulkCrystal, BulkCrystal]:
        """Return the lower and the upper crystal."""
        bicrystal, crystals = constants.bicrystal, []
        for name, layer, first, couplings, stiffness in (
            ('lower', bicrystal.below, -len(bicrystal.below), constants.lower, constants.stiffness[0]),
            ('upper', bicrystal.above, len(bicrystal.junction), constants.upper, constants.stiffness[1]),
        ):
            rows, cell = range(first, first + len(layer)), np.vstack([bicrystal.periods, layer.cell[2]])
            couplings = couplings.repeated(len(rows), np.asarray(rows))
            crystals.append(cls(name, rows, layer.positions[:, 0], cell, couplings, stiffness))
        return crystals[0], crystals[1]

    @property
    def area(self) -> float:
        """a0 |t2|."""
        return self.cell[0, 0] * self.cell[1, 1]

    @cached_property
    def pole(self) -> Array:
        """The limit of kx G(kx) between any two rows, (3, 3)."""
        return rising_waves(self.stiffness, self.name).pole / self.area

    def locate(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the layer of each row, its place in the layer, and its x."""
        layers, places = np.divmod(rows - self.rows.start, len(self.rows))
        return layers, places, self.x[places] + layers * self.cell[2, 0]

    def green(self, kx: float, phases: Array) -> Array:
        """Return the inverse of D(kx, kz) for the phases kz h per layer, (K, 3 rows, 3 rows)."""
        i, j, n = self.couplings.keys.T
        (_, first, x), (layers, second, other) = self.locate(i), self.locate(j)
        steps, step = np.unique(layers, return_inverse=True)
        size = len(self.rows)
        table = np.zeros((len(steps), size, size, 3, 3), dtype=complex)
        factors = np.exp(1j * kx * (other + n * self.cell[0, 0] - x))
        np.add.at(table, (step, first, second), factors[:, None, None] * self.couplings.blocks)
        stacked = table.swapaxes(2, 3).reshape(len(steps), 3 * size, 3 * size)
        matrices = np.tensordot(np.exp(1j * np.outer(phases, steps)), stacked, 1)
        try:
            np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            raise IlgfError(
                f'The {self.name} crystal is unstable: a mode with kx = {kx:.4g} 1/Å lowers its energy. Check that it '
                'is relaxed, and that its force constants come from a large enough supercell.'
            ) from None
        return np.linalg.inv(matrices)

    def check_stiffness(self) -> None:
        """Raise unless long waves of the lattice have the stiffness from which the pole is taken."""
        height = self.cell[2, 2]
        for kx, kz in 1e-3 / max(self.cell[0, 0], height) * np.array([[1, 0], [0, 1], [1, 1]]):
            acoustic = np.einsum('ijkl,j,l->ik', self.stiffness, [kx, 0, kz], [kx, 0, kz]) * self.area * height
            mismatch = np.abs(self.green(kx, np.array([kz * height]))[0, :3, :3].real @ acoustic - np.eye(3)).max()
            if mismatch > 1e-3:
                raise IlgfError(
                    f'In BicrystalForceConstants.stiffness, the elastic constants of the {self.name} crystal differ by '
                    f"{mismatch:.2%} from the values that the force constants imply. The paper's method needs the two "
                    'sets to agree. Build the BicrystalForceConstants with aiida_ilgf.lattice.join, which imposes the '
                    'sum rules and then computes the elastic constants from the force constants.'
                )

    def remainder(self, kx: float, depth: int, tolerance: float) -> tuple[Array, float]:
        """Return G(kx) − pole / kx from layer 0 to layers 0 … depth, (depth + 1, 3 rows, 3 rows), and its error.

        At kx = 0 this is the mean of the limits from both sides, which is real.
        """
        table, error = self._integrate(kx, depth, ORDERS[0]), np.inf
        for order in ORDERS[1:]:
            previous, table = table, self._integrate(kx, depth, order)
            error = np.abs(table - previous).max()
            if error <= tolerance:
                break
        return table, error

    def _integrate(self, kx: float, depth: int, order: int) -> Array:
        """Integrate over θ = kz h, with the term g / (κ² + θ²) taken out and done in closed form. Here κ = kx h."""
        height = self.cell[2, 2]
        kappa = kx * height
        # Equal panels follow the oscillation of the deepest layer, and doubling ones the peak of width κ.
        edges = np.linspace(0, np.pi, depth // 3 + 4)[1:]
        if kx:
            graded = kappa * 2.0 ** np.arange(-2, np.log2(2 * edges[0] / kappa))
            edges = np.union1d(edges, graded)
            strength, closed = 2 * height * self.pole, -np.arctan(kappa / np.pi) / (np.pi * kappa)
        else:
            strength, closed = height / self.area * np.linalg.inv(self.stiffness[:, 2, :, 2]), -1 / np.pi**2
        edges = np.concatenate([-edges[::-1], edges])
        nodes, weights = roots_legendre(order)
        phases = (edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2).ravel()
        weights = np.outer(np.diff(edges), weights).ravel() / (4 * np.pi)
        table = np.tile(strength, (depth + 1, len(self.rows), len(self.rows))).astype(complex)
        table *= closed - weights @ (1 / (kappa**2 + phases**2))
        for part in np.array_split(np.arange(len(phases)), len(phases) * (table[0].size + depth) // 1_000_000 + 1):
            waves = np.vander(np.exp(1j * phases[part]), depth + 1, increasing=True).T * weights[part]
            table += np.tensordot(waves, self.green(kx, phases[part]), 1)
        return table if kx else table.real

    def between(self, table: Array, rows: Array, columns: Array) -> Array:
        """Return the blocks (R, C, 3, 3) of a table from ``remainder`` between any rows."""
        (layers, first, _), (other, second, _) = self.locate(rows[:, None]), self.locate(columns)
        table, rise = table.reshape(-1, len(self.rows), 3, len(self.rows), 3), np.abs(layers - other)
        upward, downward = table[rise, first, :, second], table[rise, second, :, first].conj().swapaxes(2, 3)
        return np.where((layers >= other)[..., None, None], upward, downward)
