"""The field of a crack between two anisotropic half-spaces.

With the impedances M of the two, let N = (M₊⁻¹ + M₋⁻¹)⁻¹. The faces are free of traction if each eigenvector of
N v = exp(2π ε) N̄ v goes with the power ζ^(−1/2 + iε) of ζ = x + p z. The three ε are 0 and ± the oscillation index.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from aiida_ilgf.defects.crack.description import MPA_SQRT_M
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.lattice.crystal import Array

_MODES = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
"""Turns (I, II, III) into the components (x, y, z) of the traction ahead of the tip."""


@dataclass(frozen=True, eq=False)
class ContinuumCrack:
    """A crack along x < 0 in the plane z = 0. Fields are for 1 MPa√m of each mode (I, II, III), on their last axis.

    At r = ``reference_length`` ahead of the tip, (σ_zz, σ_xz, σ_yz) is (K_I, K_II, K_III) / √(2π r).
    """

    elastic: ElasticBicrystal
    reference_length: float = 10.0
    """In Å."""

    @cached_property
    def _stiffness(self) -> Array:
        """N, in eV/Å³."""
        return np.linalg.inv(sum(np.linalg.inv(self.elastic.leaving(upper).impedance) for upper in (False, True)))

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """The powers −1/2 + iε, the eigenvectors as columns, and their amplitudes (3, 3) under each K."""
        values, vectors = linalg.eigh(self._stiffness, self._stiffness.conj())
        indices = np.log(values) / (2 * np.pi)
        amplitudes = np.linalg.solve(2 * self._stiffness.real @ vectors, _MODES * MPA_SQRT_M / np.sqrt(2 * np.pi))
        return 1j * indices - 0.5, vectors, amplitudes * self.reference_length ** (-1j * indices[:, None])

    @property
    def oscillation_index(self) -> float:
        """ε, which is zero in one crystal and at a mirror twin."""
        return float(self._modes[0].imag.max())

    @property
    def energy_matrix(self) -> Array:
        """E (3, 3), for which K E K is the energy release rate in eV/Å² if K is in MPa√m."""
        return _MODES.T @ np.linalg.inv(self._stiffness.real) @ _MODES * MPA_SQRT_M**2 / 4

    def displacement(self, points: Array) -> Array:
        """Return the displacements (N, 3, 3) in Å at points (x, z) from the tip. Points with z = 0 belong to the upper
        face.
        """
        powers = self._modes[0] + 1
        return self._field(points, lambda w, _: w**powers / powers)

    def gradient(self, points: Array) -> Array:
        """Return ∂u_i/∂x_j at points (x, z) from the tip, (N, 3, 3, 3): point, i, j, mode."""
        powers = self._modes[0]
        along, across = self._field(points, lambda w, _: w**powers), self._field(points, lambda w, p: p * w**powers)
        return np.stack([along, 0 * along, across], axis=2)

    def _field(self, points: Array, function: Callable[[Array, Array], Array]) -> Array:
        """Return the sum over the roots p and the eigenvectors of a function of ζ = x + p z and p, (N, 3, 3)."""
        _, vectors, amplitudes = self._modes
        result = np.empty((len(points), 3, 3))
        for upper in (False, True):
            waves, inside = self.elastic.leaving(upper), (points[:, 1] >= 0) == upper
            w = points[inside, :1] + points[inside, 1:] * waves.roots
            # Im ζ is never negative, but it may be a negative zero, and that would pick the wrong face.
            values = function((w.real + 1j * np.abs(w.imag))[..., None], waves.roots[:, None])
            shapes = waves.weights @ np.linalg.solve(waves.impedance, self._stiffness @ vectors)
            terms = np.einsum('pim,mk->pmik', (-1j if upper else 1j) * shapes, amplitudes)
            result[inside] = 2 * np.tensordot(values, terms, 2).real
        return result

    def opening(self, distances: Array) -> Array:
        """Return the displacement of the upper face minus that of the lower face, (N, 3, 3) in Å, at distances behind
        the tip.
        """
        upper, lower = (self.displacement(np.column_stack([-distances, 0 * distances + z])) for z in (0, -1e-300))
        return upper - lower

    def pressures(self, length: float, distances: Array, shapes: Array) -> Array:
        """Return loads on the faces of a finite crack that give its tip this field, up to terms of order r^(5/2).

        :param length: The length of the crack in Å.
        :param distances: Points behind the tip, (P,) in Å.
        :param shapes: The length of face in Å on which each of two loads acts at each point, (P, 2).
        :return: The force per area on the upper face in eV/Å³, (2, 3, 3): load, component, mode.
        """
        powers, vectors, amplitudes = self._modes
        s, d = powers[:, None], distances[None]
        # The weight function of each eigenvector, and its term of next order in the distance from the tip.
        weights = np.exp(-np.pi * s.imag) * (1 - d / length) ** (1 + s) / d ** (1 + s) / (2 * np.pi)
        moments = np.stack([weights, weights * ((1 + s) + length / d)], axis=1) @ shapes
        sizes = np.linalg.inv(moments)[:, :, 0]
        return np.einsum('im,ml,mk->lik', self._stiffness.conj() @ vectors, sizes, amplitudes).real
