"""The planes along which a bicrystal can be cut, and the force constants that a cut removes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.exact import LONG_WAVES, extrapolated
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

_CLEARANCE = 0.05
"""Least distance in Å from a crack's plane to an atom."""
_PHASES = np.pi * np.linspace(0.1, 1, 16) ** 2
"""The values of kx a0 at which the faces must be stable."""
_SHORT = 2
"""A short cut has one period more than this."""
_MARGIN = 0.03
"""The faces must stay stable if their own bonds are weaker by this fraction."""
_SPRING = 0.1
"""Each round of stiffening adds up to this fraction of the bonds within a face."""
_STIFFENINGS = 100


def gaps_between(bicrystal: Bicrystal, bottom: float, top: float) -> tuple[Array, Array]:
    """Return the middles and the widths in Å of the gaps between planes of atoms that reach into a range of z."""
    margin = bicrystal.below.cell[2, 2] + bicrystal.above.cell[2, 2] + 5
    heights = np.sort(bicrystal.row_positions(bicrystal.rows_between(bottom - margin, top + margin))[:, 2])
    low, high = heights[:-1], heights[1:]
    chosen = (high - low >= 2 * _CLEARANCE) & (high >= bottom) & (low <= top)
    return (low + high)[chosen] / 2, (high - low)[chosen]


def plane_at(bicrystal: Bicrystal, height: float) -> float:
    """Return the middle of the gap in which a height lies, or refuse a height that passes through atoms."""
    middles, widths = gaps_between(bicrystal, height - 2, height + 2)
    inside = np.abs(middles - height) <= widths / 2 - _CLEARANCE + 1e-9
    if not inside.any():
        nearest = np.sort(middles[np.argsort(np.abs(middles - height))[:2]])
        raise InputError(
            f'The plane z = {height:g} Å passes through atoms. Give a height between two atomic planes, such as '
            f'{" or ".join(f"{middle:.2f}" for middle in nearest)} Å.',
            'crack.height',
        )
    return float(middles[inside][0])


def first_columns(bicrystal: Bicrystal, rows: Array) -> Array:
    """Return the column of each row's cell 0. Column 0 of every row lies near x = 0."""
    return np.rint(bicrystal.row_positions(rows)[:, 0] / bicrystal.periods[0, 0]).astype(int)


def between_rows(response: Response, targets: Array, sources: Array) -> Array:
    """Return g(kx) between rows, (K, targets, 3, 3 sources), with phases that count columns instead of cells."""
    bicrystal = response.constants.bicrystal
    here, there = (np.exp(1j * np.outer(response.phases, first_columns(bicrystal, r))) for r in (targets, sources))
    unit = np.eye(3 * len(sources)).reshape(len(sources), 3, -1)
    return response.solve(targets, sources, there[..., None, None] * unit) / here[..., None, None]


@dataclass(frozen=True, eq=False)
class Cut:
    """The part V of the force constants that holds the last period of a crack closed.

    The cracked bicrystal has D − V, with V repeated in every period behind the tip.
    """

    rows: Array
    """The rows that have a bond through the plane, (R,)."""
    sides: Array
    """1 for each of them that lies above the plane, and −1 below."""
    first_column: int
    blocks: Array
    """V in eV/Å² between W columns of those rows, (W, R, 3, W, R, 3)."""

    @classmethod
    def of(cls, constants: BicrystalForceConstants, height: float, position: float) -> Cut:
        """Return the cut through the bonds that cross z = ``height`` within one period before x = ``position``."""
        bicrystal, window = constants.bicrystal, constants.window
        every_kind = constants.couplings(range(window.start - len(bicrystal.below), window.stop + len(bicrystal.above)))
        reach = np.abs(constants.vectors(every_kind)[:, 2]).max() + 1
        bonds = constants.couplings(bicrystal.rows_between(height - reach, height))
        bonds = bonds.select(bicrystal.row_positions(bonds.keys[:, 1])[:, 2] > height)
        start, vectors = bicrystal.row_positions(bonds.keys[:, 0]), constants.vectors(bonds)
        crossings = start[:, 0] + vectors[:, 0] * (height - start[:, 2]) / vectors[:, 2]
        cells = np.floor(((position - crossings) / bicrystal.periods[0, 0]).round(6) - 1e-7).astype(int)

        rows, index = np.unique(bonds.keys[:, :2], return_inverse=True)
        index = index.reshape(-1, 2)
        columns = first_columns(bicrystal, rows)[index] + np.column_stack([cells, cells + bonds.keys[:, 2]])
        sides = np.sign(bicrystal.row_positions(rows)[:, 2] - height)
        width = max(np.ptp(columns) + 1, 2)
        lower, upper = ((columns - columns.min()) * len(rows) + index).T
        blocks = np.zeros((width * len(rows), width * len(rows), 3, 3))
        blocks[lower, upper], blocks[upper, lower] = bonds.blocks, bonds.blocks.transpose(0, 2, 1)
        blocks = _balanced(blocks, np.tile(sides, width)).transpose(0, 2, 1, 3)
        cut = cls(rows, sides, int(columns.min()), blocks.reshape(2 * (width, len(rows), 3)))
        return cut._freed(constants)._stiffened(constants)

    def _freed(self, constants: BicrystalForceConstants) -> Cut:
        """Return the cut with faces that are free of the true traction, so that they can rotate.

        Unless the forces are pairwise, the bonds determine the traction on a plane only up to Ω ∂u/∂x with an
        antisymmetric Ω. Long waves on the faces reveal Ω, and a loop of couplings that passes along both faces removes
        it.
        """
        bicrystal, size = constants.bicrystal, len(self.rows)
        stiffness = (self._whole(constants, LONG_WAVES) - self.transform(LONG_WAVES)).reshape(-1, size, 3, size, 3)
        difference = np.einsum('r,krisj,s->kij', self.sides, stiffness, self.sides**2) / LONG_WAVES[:, None, None]
        elastic = ElasticBicrystal(*constants.stiffness)
        wanted = bicrystal.periods[1, 1] * (elastic.leaving(True).impedance - elastic.leaving(False).impedance)
        twist = (extrapolated(difference)[0] - wanted).imag
        twist = (twist - twist.T) / 8

        heights = bicrystal.row_positions(self.rows)[:, 2] * self.sides
        above, below = (np.where(self.sides == side, heights, np.inf).argmin() for side in (1, -1))
        column = len(self.blocks) // 2 - 1
        loop, blocks = [(column, above), (column + 1, above), (column + 1, below), (column, below)], self.blocks.copy()
        for start, end in pairwise([*loop, loop[0]]):
            blocks[*start, :, *end] += twist
            blocks[*end, :, *start] -= twist
        return replace(self, blocks=blocks)

    def _stiffened(self, constants: BicrystalForceConstants) -> Cut:
        """Return the cut with springs within the faces wherever the cut bulk is unstable, as on a rough face.

        A real face would relax until it is stable. The springs do not affect long waves. Stability is tested on an
        infinite cut and, for the tips, on a row of short cuts.
        """
        width, size = self.blocks.shape[:2]
        columns = 2 * (width // 2 + _SHORT)
        phases = np.pi * np.arange(1 - columns, columns, 2) / columns
        endless, sampled = self._whole(constants, _PHASES), self._whole(constants, np.abs(phases))
        sampled[phases < 0] = sampled[phases < 0].conj()
        waves = np.exp(1j * np.outer(phases, np.arange(columns)))
        row = np.einsum('kv,kab,kw->vawb', waves, sampled / columns, waves.conj(), optimize=True).real
        blocks, margin = self.blocks, _MARGIN * self._springs(constants, np.ones(size))
        for _ in range(_STIFFENINGS):
            weakened = replace(self, blocks=blocks + margin)
            short = row.reshape(2 * [3 * size * columns]) - weakened.between_shapes(np.eye(columns)[: width + _SHORT])
            modes = [_unstable_modes(matrix) for matrix in (short, *(endless - weakened.transform(_PHASES)))]
            weights = np.vstack([(np.abs(part.T) ** 2).reshape(-1, size, 3).sum(axis=2) for part in modes])
            if not len(weights):
                return replace(self, blocks=blocks)
            blocks = blocks - _SPRING * self._springs(constants, weights.max(axis=0) / weights.max())
        raise IlgfError('The faces of this crack are unstable in the harmonic lattice. Try another crack.height.')

    def _springs(self, constants: BicrystalForceConstants, weights: Array) -> Array:
        """Return isotropic springs in the form of ``blocks``: each bond within a face, times its rows' weights (R,)."""
        bonds = constants.couplings(self.rows)
        bonds = bonds.select(np.isin(bonds.keys[:, 1], self.rows))
        i, j = np.searchsorted(self.rows, bonds.keys[:, :2]).T
        drift, (width, size) = first_columns(constants.bicrystal, self.rows), self.blocks.shape[:2]
        steps = bonds.keys[:, 2] + drift[j] - drift[i]
        sizes = np.linalg.norm(bonds.blocks, axis=(1, 2)) * (weights[i] + weights[j]) / 2
        # Each spring is shared among all the columns that can hold it, so that the springs reach the tip.
        ends = np.arange(width)[:, None] + steps
        column, bond = np.nonzero((self.sides[i] == self.sides[j]) & (ends >= 0) & (ends < width))
        links = np.zeros((width, size, width, size))
        links[column, i[bond], ends[column, bond], j[bond]] = sizes[bond] / (width - np.abs(steps[bond]))
        square = links.reshape(width * size, -1)
        return np.kron(np.diag(square.sum(axis=1)) - square, np.eye(3)).reshape(self.blocks.shape)

    def _whole(self, constants: BicrystalForceConstants, phases: Array) -> Array:
        """Return the stiffness of the rows in the uncut bicrystal, with all others free, (K, 3 R, 3 R)."""
        green = between_rows(Response.at(constants, phases), self.rows, self.rows)
        return np.linalg.inv(green.reshape(len(phases), 3 * len(self.rows), -1))

    def transform(self, phases: Array) -> Array:
        """Return V of an infinite cut at phases kx a0, (K, 3 R, 3 R)."""
        waves = np.exp(1j * np.outer(phases, np.arange(len(self.blocks))))
        matrices = np.einsum('kv,vriwsj,kw->krisj', waves.conj(), self.blocks, waves, optimize=True)
        return matrices.reshape(len(phases), 3 * len(self.rows), -1)

    def between_shapes(self, basis: Array) -> Array:
        """Return V of a crack that spans C columns, between shapes (C, A) on each row and axis: (3 A R, 3 A R)."""
        width, (columns, size) = len(self.blocks), basis.shape
        copies = np.hstack([basis[start : start + columns - width + 1] for start in range(width)])
        overlaps = (copies.T @ copies).reshape(width, size, width, size)
        matrix = np.einsum('vawb,vriwsj->aribsj', overlaps, self.blocks, optimize=True)
        return matrix.reshape(2 * [3 * size * len(self.rows)])


def _unstable_modes(stiffness: Array) -> Array:
    """Return the eigenvectors of a Hermitian matrix whose eigenvalues are not positive, as columns."""
    try:
        np.linalg.cholesky(stiffness)
    except np.linalg.LinAlgError:
        return linalg.eigh(stiffness, subset_by_value=(-np.inf, 0))[1]
    return stiffness[:, :0]


def _balanced(blocks: Array, sides: Array) -> Array:
    """Return the bonds (S, S, 3, 3) with the terms that let each face shift freely, and keep the matrix symmetric.

    The on-site blocks alone would not be symmetric. Their antisymmetric parts add up to zero on each face, because
    their net flux through a plane vanishes, so they can be redistributed among the sites of that face.
    """
    sums, strengths = blocks.sum(axis=1), np.abs(blocks).sum(axis=(1, 2, 3))
    twists, same = (sums - sums.transpose(0, 2, 1)) / 2, sides[:, None] == sides
    shares = same * strengths / (same @ strengths)[:, None]
    handed = twists[:, None] * shares[..., None, None]
    result = blocks - handed + handed.transpose(1, 0, 2, 3)
    result[np.diag_indices(len(sides))] -= sums - twists
    return result
