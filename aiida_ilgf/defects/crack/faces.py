"""G of the whole bicrystal between any site and the rows beside a long crack.

Far from the two tips the faces move smoothly, so a few splines represent thousands of columns. No mesh of kx could
resolve exp(i n kx a0) over such distances. Instead g(kx) is interpolated, and the polynomial is integrated exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline
from scipy.special import eval_legendre, roots_legendre, sici, spherical_jn

from aiida_ilgf.defects.crack.cut import between_rows, first_columns
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.lattice.crystal import Array

_GROWTH = 1.6
"""Each interval of the splines is this much longer than the one nearer to a tip."""
_OVERSAMPLING = 1.5
"""Interpolation takes this many points for each one that quadrature takes."""


def graded_basis(columns: int, first: int, last: int) -> Array:
    """Return orthonormal shapes (columns, A): each of the ``first`` and ``last`` columns, and cubic splines between."""
    smooth = columns - first - last
    steps = np.cumsum(3 * _GROWTH ** np.arange(40))
    steps = steps[steps < 0.45 * smooth]
    if len(steps) < 2:
        return np.eye(columns)
    knots = np.r_[np.zeros(4), steps, smooth - 1 - steps[::-1], np.full(4, smooth - 1)]
    splines = BSpline.design_matrix(np.arange(smooth, dtype=float), knots, 3).toarray()
    return linalg.block_diag(np.eye(first), np.linalg.qr(splines)[0], np.eye(last))


@dataclass(frozen=True, eq=False)
class Faces:
    """Patterns of force on the rows beside a crack. There are 3 A R: each shape, on each row, along each axis."""

    green: ExactGreenFunction
    rows: Array
    """(R,)."""
    first_column: int
    basis: Array
    """The shapes, (C, A), on the columns from ``first_column`` on."""

    def between_patterns(self, spectrum: Array) -> Array:
        """Return the matrix (3 A R, 3 A R) of an operator on the faces, given in the form of `spectrum`."""
        matrix = np.tensordot(self._overlaps, np.concatenate([spectrum.real, spectrum.imag]), 1)
        return matrix.transpose(1, 2, 3, 0, 4).reshape(2 * [3 * self.basis.shape[1] * len(self.rows)])

    @cached_property
    def _overlaps(self) -> Array:
        from scipy.signal import fftconvolve  # slow to import

        weights = _weights(self._count(self.rows), len(self.basis) - 1)
        return np.array([self.basis.T @ fftconvolve(weights, shape[:, None], 'valid', 0) for shape in self.basis.T])

    def response_at(self, sites: Array) -> Array:
        """Return the displacements of sites (N, 2) under each pattern, (3 N, 3 A R), up to a constant."""
        rows, row = np.unique(sites[:, 0], return_inverse=True)
        drift = first_columns(self.green.constants.bicrystal, rows)
        columns, column = np.unique(sites[:, 1] + drift[row] - self.first_column, return_inverse=True)
        spectrum, (count, size) = self.spectrum(rows)[1], self.basis.shape
        span = int(np.abs(columns).max()) + count
        weights, backward = _weights(len(spectrum) - 1, span), self.basis[::-1].T.copy()
        spectrum = np.concatenate([spectrum.real, spectrum.imag])
        sums = np.array([backward @ weights[span + at - count + 1 : span + at + 1] for at in columns])
        result = np.empty((len(sites), 3, size, 3 * len(self.rows)))
        for index in range(len(rows)):
            result[row == index] = np.tensordot(sums[column[row == index]], spectrum[:, index], 1).swapaxes(1, 2)
        return result.reshape(3 * len(sites), -1)

    def spectrum(self, rows: Array) -> tuple[Array, Array]:
        """Return K phases kx a0, and g from the faces to some rows at each and then its pole, (K + 1, rows, 3, 3 R)."""
        bicrystal, response = self.green.constants.bicrystal, _response(self.green, self._count(rows))
        pole = np.tile(bicrystal.periods[0, 0] * self.green.pole, (1, len(rows), 1, len(self.rows)))
        return response.phases, np.concatenate([between_rows(response, rows, self.rows), pole])

    def _count(self, rows: Array) -> int:
        """Return how many phases interpolate g between the faces and some rows."""
        extent = np.ptp(np.r_[0, self.green.constants.bicrystal.row_positions(np.r_[rows, self.rows])[:, 2]])
        return int(_OVERSAMPLING * len(self.green.phases) * np.ceil(extent / (1.1 * self.green.reach)))


@lru_cache(maxsize=2)
def _response(green: ExactGreenFunction, count: int) -> Response:
    return Response.at(green.constants, np.pi * (roots_legendre(count)[0] + 1) / 2)


def _weights(count: int, span: int) -> Array:
    """Return what turns a `Faces.spectrum` on ``count`` phases into G at −span ... span columns' distance.

    This is Filon's method, with ∫ P_m(t) exp(i ω t) dt = 2 i^m j_m(ω). The pole is integrated separately.
    """
    nodes, gauss = roots_legendre(count)
    n, m = np.arange(span + 1)[:, None], np.arange(count)
    moments = (2 * m + 1) * 1j ** ((m + n) % 4) * spherical_jn(m, np.pi * n / 2)
    mesh = moments @ eval_legendre(m[:, None], nodes) * gauss / 2
    sine, cosine = sici(np.pi * n[1:, 0])
    exact = np.r_[np.euler_gamma + np.log(np.pi), cosine - np.log(n[1:, 0]) + 1j * sine]
    weights = np.column_stack([mesh, (exact - mesh @ (2 / (nodes + 1))) / np.pi])
    weights = np.vstack([weights[:0:-1].conj(), weights])
    return np.hstack([weights.real, -weights.imag])
