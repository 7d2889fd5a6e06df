"""Stroh's formalism for one elastic medium, in a form that holds where its roots coincide."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.lattice.crystal import Array


@dataclass(frozen=True, eq=False)
class Waves:
    """The static waves exp(i k (x + P z)) a that, for k > 0, decay in one direction along z.

    P need not have three eigenvectors. Any function that is analytic off the real axis is given by
    f(P) = Σ f(root) weight.
    """

    roots: Array
    """(n,), all on one side of the real axis."""
    weights: Array
    """(n, 3, 3)."""
    impedance: Array
    """The Hermitian matrix M for which k M a is the force per area that holds the surface of a half-space at the
    displacement a."""

    def reversed(self) -> Waves:
        """Return the waves that decay the other way."""
        return Waves(self.roots.conj(), self.weights.conj(), self.impedance.conj())

    @property
    def pole(self) -> Array:
        """The real limit of kx G(kx) in the infinite medium, (3, 3)."""
        return np.linalg.inv(2 * self.impedance.real)

    def propagator(self, kz: Array) -> Array:
        """Return exp(i P kz) for products ``kz`` of wave number and height, (..., 3, 3)."""
        return np.tensordot(np.exp(1j * np.multiply.outer(kz, self.roots)), self.weights, 1)


def rising_waves(stiffness: Array, name: str) -> Waves:
    """Return the waves that decay toward +z. P solves Q + (R + Rᵀ) P + T P² = 0, and M = −i (Rᵀ + T P)."""
    q, r, t = stiffness[:, 0, :, 0], stiffness[:, 0, :, 2], stiffness[:, 2, :, 2]
    unstable = IlgfError(
        f'The {name} crystal is elastically unstable: a long-wavelength displacement with its wave vector normal to '
        'the line costs no energy. Check that the crystal is relaxed, and that its force constants come from a large '
        'enough supercell.'
    )
    if np.linalg.eigvalsh(t)[0] <= 1e-12 * np.abs(stiffness).max():
        raise unstable
    companion = np.vstack([np.eye(3, 6, 3), -np.linalg.solve(t, np.hstack([q, r + r.T]))])
    # Rounding moves a double real root off the axis by the square root of the precision.
    if np.abs(np.linalg.eigvals(companion).imag).min() < 1e-6:
        raise unstable
    # The Schur vectors span the decaying solutions even where the eigenvectors do not.
    vectors = linalg.schur(companion, output='complex', sort=lambda root: root.imag > 0)[1]
    solvent = vectors[3:, :3] @ np.linalg.inv(vectors[:3, :3])
    impedance = -1j * (r.T + t @ solvent)
    return Waves(*_spectrum(solvent), (impedance + impedance.conj().T) / 2)


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return roots and weights that give the analytic functions of a matrix.

    These are its eigenvalues and projectors, unless it is nearly defective. Then f(P) is taken as the mean of f(P + εE)
    over the four values ε = ±|ε|, ±i|ε|. E separates the roots, and the mean is exact up to order ε⁴.
    """
    roots, vectors = np.linalg.eig(matrix[None])
    if np.linalg.cond(vectors[0]) > 100:
        steps = 2e-4 * roots.imag.min() * 1j ** np.arange(4)
        directions = np.random.default_rng(0).uniform(-1, 1, (4, 1, 3, 3))
        roots, vectors = np.linalg.eig(matrix + steps[:, None, None] * directions)
        best = np.linalg.cond(vectors).max(axis=1).argmin()
        roots, vectors = roots[best], vectors[best]
    weights = np.einsum('sia,saj->saij', vectors, np.linalg.inv(vectors)) / len(roots)
    return roots.ravel(), weights.reshape(-1, 3, 3)
