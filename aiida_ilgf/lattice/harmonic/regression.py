"""Fit force constants to the forces on supercells in which all atoms are displaced.

With d = u_j − u_i for each pair, the force on atom i is f_i = f0_i − Σ_j Φ_ij d, plus cubic terms of the nearest pairs.
Φ is the prior's plus a difference in symfc's symmetry-adapted basis. The fit minimizes the sum of squares of the force
residuals divided by their noise, and of the differences divided by the prior's spread.
"""

from __future__ import annotations

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.linalg import helmert
from scipy.sparse.linalg import lsmr

from aiida_ilgf.lattice.crystal import Array, kinds
from aiida_ilgf.lattice.harmonic.displacements import TOLERANCE
from aiida_ilgf.lattice.harmonic.prior import Prior

_NOISE = 0.006
"""The fraction of the forces that is taken to be noise, or of a higher order than the model's."""

_CUBIC_REACH = 1.5
"""Pairs up to this many bond lengths have cubic terms."""

_CUBIC_STEP = 0.06
"""Their coefficients are linear in the length of the pair, between knots this many bond lengths apart."""

_CUBIC_SPREAD = 5.0
"""The expected size of the cubic coefficients, in units of the strongest force constant divided by a bond length."""


class Regression:
    """The linear model of a supercell's forces. Its parameters are in units of the prior's spread."""

    def __init__(self, supercell: Atoms, prior: Prior) -> None:
        self._count, self._prior, self._numbers = len(supercell), prior, supercell.numbers
        count, (first, second) = self._count, prior.pairs.T
        basis = _symmetric_basis(supercell, prior.reach).tocoo()
        pair, element = np.divmod(basis.row, 9)
        apart = pair // count != pair % count  # the on-site blocks follow from translation invariance
        self._entries = *np.divmod(pair[apart], count), *np.divmod(element[apart], 3)
        columns = np.unique(basis.col[apart], return_inverse=True)[1]
        basis = sparse.csr_array((basis.data[apart], (np.arange(len(columns)), columns)))
        blocks, variances = np.zeros((count, count, 3, 3)), np.zeros((count, count))
        np.add.at(blocks, (first, second), prior.blocks)
        np.add.at(variances, (first, second), prior.spreads**2)
        # The basis is orthonormal, so that its transpose projects onto it.
        self._mean = basis.T @ blocks[self._entries]
        # Symmetry ties about 1 / Σ B⁴ elements to each parameter, and they all vary together.
        self._spread = np.sqrt(basis.power(2).T @ variances[self._entries[:2]] / basis.power(4).sum(axis=0))
        self._basis = basis.tocoo()

    @property
    def size(self) -> int:
        """The number of independent force constants."""
        return len(self._mean)

    def fitted(self, moves: Array, forces: Array) -> Array:
        """Return the parameters for displacements (S, N, 3) in Å and their forces (S, N, 3) in eV/Å.

        The forces f0 that remain without displacements are fitted too, by subtracting the mean over all supercells.
        """
        models = [self._model(move) for move in moves]
        # These orthonormal contrasts of the supercells are independent of their mean.
        contrasts = sparse.kron(helmert(len(moves)), sparse.eye_array(3 * self._count), format='csr')
        matrix = contrasts @ sparse.vstack([matrix for _, matrix in models], format='csr')
        misfit = contrasts @ (np.ravel(forces) - np.concatenate([expected for expected, _ in models]))
        noise = _NOISE * np.std(forces[1:] - forces[0])
        system = sparse.vstack([matrix, noise * sparse.eye_array(matrix.shape[1])], format='csr')
        scales = 1 / np.sqrt(system.power(2).sum(axis=0))
        target = np.append(misfit, np.zeros(matrix.shape[1]))
        return scales * lsmr(system @ sparse.diags_array(scales), target, atol=1e-7, btol=1e-7, maxiter=5000)[0]

    def forces(self, parameters: Array, move: Array) -> Array:
        """Return the forces (N, 3) in eV/Å that displacements (N, 3) in Å add."""
        expected, matrix = self._model(move)
        return (expected + matrix @ parameters).reshape(-1, 3)

    def matrix(self, parameters: Array) -> Array:
        """Return the force constants of the supercell in eV/Å², (N, N, 3, 3)."""
        matrix, own = np.zeros((self._count, self._count, 3, 3)), np.arange(self._count)
        np.add.at(matrix, self._entries, self._basis @ (self._mean + self._spread * parameters[: self.size]))
        matrix[own, own] = -matrix.sum(axis=1)
        return matrix

    def _model(self, move: Array) -> tuple[Array, sparse.csr_array]:
        """Return the forces (3 N,) of the prior, and their slope in the parameters."""
        i, j, a, b = self._entries
        values = self._basis.data * (move[i, b] - move[j, b])
        harmonic = sparse.csr_array((values, (3 * i + a, self._basis.col)), shape=(move.size, self.size))
        return harmonic @ self._mean, sparse.hstack([harmonic * self._spread, self._cubic(move)], format='csr')

    def _cubic(self, move: Array) -> sparse.csr_array:
        """Return the forces of the pair energies s³ / 3 and s t², with s and t the parts of d along and across."""
        prior = self._prior
        lengths = np.linalg.norm(prior.vectors, axis=1)
        near = lengths < _CUBIC_REACH * prior.bond
        (i, j), axes = prior.pairs[near].T, prior.vectors[near] / lengths[near, None]
        along = np.sum((move[j] - move[i]) * axes, axis=1, keepdims=True)
        across = move[j] - move[i] - along * axes
        terms = along**2 * axes, np.sum(across**2, axis=1, keepdims=True) * axes + 2 * along * across
        knots, weights = np.divmod(lengths[near] / (_CUBIC_STEP * prior.bond), 1)
        elements = np.sort([self._numbers[i], self._numbers[j]], axis=0)
        keys = np.hstack([np.vstack([elements, knots + step]) for step in (0, 1)])
        columns = np.unique(keys, axis=1, return_inverse=True)[1].reshape(2, -1)
        table = np.zeros((self._count, columns.max() + 1, 2, 3))
        for column, weight in zip(columns, (1 - weights, weights), strict=True):
            np.add.at(table, (i, column), weight[:, None, None] * np.stack(terms, axis=1))
        size = _CUBIC_SPREAD * abs(prior.blocks).max() / prior.bond
        return sparse.csr_array(size * table.transpose(0, 3, 1, 2).reshape(move.size, -1))


def _symmetric_basis(supercell: Atoms, reach: float) -> sparse.csr_array:
    """Return the orthonormal force constants (9 N², B) that keep the space group and pair symmetry."""
    from symfc.basis_sets import FCBasisSetO2  # slow to import
    from symfc.utils.utils import SymfcAtoms

    class PairBasis(FCBasisSetO2):
        def compute_blocked_basis_set(self) -> PairBasis:
            """Skip the sum rule, which takes most of the time and would mix pairs with different spreads."""
            return self

    types = np.unique(kinds(supercell), return_inverse=True)[1] + 1
    atoms = SymfcAtoms(types, supercell.get_scaled_positions(), supercell.cell.array)
    return PairBasis(atoms, cutoff=reach, symprec=TOLERANCE).run().compression_matrix
