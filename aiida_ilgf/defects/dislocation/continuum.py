"""Continuum fields in an elastic bicrystal: a straight dislocation, and a uniform stress."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal, finite_array
from aiida_ilgf.lattice.crystal import Array


@dataclass(frozen=True, eq=False)
class ContinuumDislocation:
    """A Volterra dislocation along y, in either crystal or in the interface, with no net force on it.

    Its displacement is a single-valued function plus b θ / 2π, where θ = atan2(x − xc, z − zc) runs from +z toward +x.
    """

    elastic: ElasticBicrystal
    burgers: Array
    """The displacement gained on a right-handed circuit about +y, (3,) in Å."""
    center: Array | tuple[float, float]
    """(x, z) in Å."""

    def __post_init__(self) -> None:
        object.__setattr__(self, 'burgers', finite_array(self.burgers, (3,), 'burgers'))
        object.__setattr__(self, 'center', finite_array(self.center, (2,), 'center'))

    @property
    def log_coefficient(self) -> Array:
        """The coefficient of ln r in the displacement far away, (3,) in Å. It does not depend on the center."""
        return (self.elastic.pole @ self.elastic.rising(True).impedance).imag @ self.burgers / np.pi

    def displacement(self, points: ArrayLike, angles: ArrayLike | None = None) -> Array:
        """Return the displacement (N, 3) at points (N, 2).

        At each point θ takes the branch nearest to ``angles`` (N,). By default −π/2 ≤ θ < 3π/2: the cut runs along −x.
        """
        points = finite_array(points, (-1, 2), 'points')
        displacement = self._field(points, gradient=False) + self.burgers / 4
        if angles is None:
            return displacement
        default = polar_angles(points, self.center)
        turns = np.rint((finite_array(angles, (len(points),), 'angles') - default) / (2 * np.pi))
        return displacement + np.outer(turns, self.burgers)

    def gradient(self, points: ArrayLike) -> Array:
        """Return ∂u/∂x and ∂u/∂z at points (N, 2), as (N, 3, 2)."""
        return self._field(points, gradient=True)

    def stress(self, points: ArrayLike) -> Array:
        """Return the stress (N, 3, 3) in eV/Å³. Element [i, j] is the force along i on a plane normal to j."""
        points = finite_array(points, (-1, 2), 'points')
        gradient = self.gradient(points)
        lower, upper = (
            np.tensordot(gradient, a[..., ::2], ((1, 2), (2, 3))) for a in (self.elastic.lower, self.elastic.upper)
        )
        return np.where(points[:, 1, None, None] >= 0, upper, lower)

    def _field(self, points: ArrayLike, *, gradient: bool) -> Array:
        waves = self.elastic.rising(self.center[1] >= 0)
        # This amplitude c has Im c = b / 2π, which closes the circuit, and Re M c = 0, which leaves no force.
        amplitude = 1j / np.pi * waves.pole @ waves.impedance.conj() @ self.burgers
        return self.elastic.line_field(points, np.asarray(self.center), amplitude[:, None], gradient=gradient)[:, :, 0]


def uniform_gradients(elastic: ElasticBicrystal, stress: ArrayLike) -> Array:
    """Return ∂u_i/∂x_j in the lower and upper crystal, (2, 3, 3), under a stress in eV/Å³ given in the lower one.

    Displacement and traction are continuous. The line stays along y, and the lower crystal does not rotate about it.
    """
    stress = finite_array(stress, (3, 3), 'stress')
    if np.abs(stress - stress.T).max() > 1e-6 * np.abs(stress).max():
        raise InputError('The applied stress must be a symmetric matrix.', 'stress')
    modes = np.zeros((6, 3, 3))
    modes[range(6), [0, 1, 2, 1, 1, 0], [0, 1, 2, 0, 2, 2]] = modes[5, 2, 0] = 1
    stiffness = np.einsum('aij,ijkl,bkl->ab', modes, elastic.lower, modes)
    values = np.linalg.eigvalsh(stiffness)
    if values[0] <= 1e-12 * values[-1]:
        raise IlgfError(
            'The lower crystal is elastically unstable under a uniform strain, so it cannot carry an applied stress. '
            'Check its elastic constants.'
        )
    lower = np.tensordot(np.linalg.solve(stiffness, np.tensordot(modes, stress, 2)), modes, 1)
    # Only ∂u/∂z may jump, and it does so by what restores the traction.
    mismatch = np.tensordot((elastic.lower - elastic.upper)[:, 2], lower, 2)
    return np.array([lower, lower + np.outer(np.linalg.solve(elastic.upper[:, 2, :, 2], mismatch), [0, 0, 1])])


def polar_angles(points: Array, center: ArrayLike) -> Array:
    """Return the angle from +z toward +x, with its jump on the cut along −x."""
    x, z = (points - np.asarray(center)).T
    return np.pi / 2 - np.where(z < 0, -1, 1) * np.arctan2(np.abs(z), x)
