"""The bicrystal's response at single wave numbers, with both half-crystals summed exactly.

Layers are grouped into blocks as thick as the force constants reach, so that D(kx) is block tridiagonal. Matrices
here carry the phase exp(i n kx a0) of the cell alone, which makes all blocks of a half-crystal equal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

_MAX_DOUBLINGS = 40


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes of a stack of matrices."""
    return matrices.conj().swapaxes(-1, -2)


def _inverse_factor(matrices: Array) -> Array:
    """Return L⁻¹ for each matrix L L† of a stack. Raises ``LinAlgError`` unless all are positive definite."""
    return np.array([lapack.ztrtri(factor, lower=True)[0] for factor in np.linalg.cholesky(matrices)])


def _positive_inverse(matrices: Array) -> Array:
    factors = _inverse_factor(matrices)
    return adjoint(factors) @ factors


def surface_stiffness(inner: Array, outward: Array) -> tuple[Array, Array]:
    """Return s = inner − outward s⁻¹ outward† for stacks (K, b, b), and the same for the crystal's opposite face.

    This is cyclic reduction: each pass removes every second block, so the depth summed doubles. The coupling
    ``outward`` is never inverted and may be singular. Raises ``LinAlgError`` if the crystal is not stable.
    """
    face, opposite, active = inner.copy(), inner.copy(), np.arange(len(inner))
    floor = 1e-9 * np.abs(inner).max()
    for _ in range(_MAX_DOUBLINGS):
        factor = _inverse_factor(inner)
        ahead, behind = factor @ outward, factor @ adjoint(outward)
        forward = adjoint(behind)
        relief, opposite_relief, outward = forward @ behind, adjoint(ahead) @ ahead, forward @ ahead
        face[active] -= relief
        opposite[active] -= opposite_relief
        # What is left out is of second order in the coupling, over a stiffness that has fallen along with it.
        live = np.abs(outward).max(axis=(1, 2)) > floor
        if not live.any():
            return face, opposite
        active, inner, outward = active[live], (inner - relief - opposite_relief)[live], outward[live]
    raise np.linalg.LinAlgError(
        "One of the crystals has a zero-frequency phonon, so its Green's function is undefined. Check its force "
        'constants.'
    )


def _blocks(constants: BicrystalForceConstants, phases: Array, side: int) -> tuple[Array, Array, Array]:
    """Return how the first block of the lower (−1) or upper (1) side couples to itself, to the next block, and to the
    window.
    """
    window, size = constants.window, constants.block_sizes[side > 0]
    start = window.stop if side > 0 else window.start - size
    first, second = (range(start + step, start + step + size) for step in (0, side * size))
    couplings = constants.couplings(first)
    inner, outward, inward = (couplings.transform(phases, first, rows) for rows in (first, second, window))
    return inner, outward, inward


def _equal(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.abs(first - second).max() < 1e-14 * np.abs(first).max()


@dataclass(frozen=True, eq=False)
class HalfCrystal:
    """The rows on one side of the window, at K wave numbers. A block has b components."""

    outward: Array
    """Coupling of a block to the next one away from the window, (K, b, b)."""
    contact: Array
    """Coupling of the window to the first block, (K, w, b)."""
    surface: Array
    """Green's function of the first block when the window is held fixed, (K, b, b)."""

    @property
    def self_energy(self) -> Array:
        """The self-energy Σ, (K, w, w): the softening of the window by the relaxation of the half-crystal."""
        return self.contact @ self.surface @ adjoint(self.contact)

    @cached_property
    def transfer(self) -> Array:
        """The matrix that carries the displacements of a block to the next one outward."""
        return -self.surface @ adjoint(self.outward)

    def held(self, forces: list[Array]) -> list[Array]:
        """Return each block's response to the forces on it and beyond it, with the block before it held fixed."""
        responses: list[Array] = []
        for force in reversed(forces):
            beyond = self.outward @ responses[0] if responses else 0
            responses.insert(0, self.surface @ (force - beyond) if responses or force.any() else force)
        return responses

    def released(self, held: list[Array], window: Array) -> list[Array]:
        """Return the blocks' displacements, given their ``held`` responses and the window's displacements."""
        displacements = [held[0] - self.surface @ (adjoint(self.contact) @ window)]
        for response in held[1:]:
            displacements.append(response + self.transfer @ displacements[-1])
        return displacements


@dataclass(frozen=True, eq=False)
class Response:
    """The solution of D(kx) u = f for any rows, at K wave numbers."""

    constants: BicrystalForceConstants
    phases: Array
    """kx a0, between −π and π."""
    lower: HalfCrystal
    upper: HalfCrystal

    @classmethod
    def at(cls, constants: BicrystalForceConstants, phases: Array, surfaces: Sequence[Array] | None = None) -> Response:
        """Solve both half-crystals, unless their surface Green's functions are given."""
        (low, down, low_contact), (high, up, high_contact) = (_blocks(constants, phases, side) for side in (-1, 1))
        if surfaces is None:
            lower, upper = surface_stiffness(low, down)
            if not (_equal(low, high) and _equal(adjoint(down), up)):  # or they are two faces of one crystal
                upper = surface_stiffness(high, up)[0]
            surfaces = _positive_inverse(lower), _positive_inverse(upper)
        return cls(
            constants,
            phases,
            HalfCrystal(down, adjoint(low_contact), surfaces[0]),
            HalfCrystal(up, adjoint(high_contact), surfaces[1]),
        )

    @property
    def effective(self) -> Array:
        """D_II − Σ₊ − Σ₋ of the window, (K, w, w). It is positive definite if the interface is stable."""
        window = self.constants.window
        own = self.constants.interface.transform(self.phases, window, window)
        return own - self.lower.self_energy - self.upper.self_energy

    @cached_property
    def factor(self) -> Array:
        """L⁻¹, where L L† is ``effective``. Raises ``LinAlgError`` if the interface is not stable."""
        return _inverse_factor(self.effective)

    def solve(self, targets: Array, sources: Array, forces: Array) -> Array:
        """Return the displacements (K, R, 3, C) of the rows ``targets`` under C sets of forces (K, S, 3, C).

        The forces act on the distinct rows ``sources``. Time and memory grow linearly with the rows spanned.
        """
        window, (down, up) = self.constants.window, self.constants.block_sizes
        below = max(-((min(targets.min(), sources.min()) - window.start) // down), 1)
        above = max((max(targets.max(), sources.max()) - window.stop) // up + 1, 1)
        start, count, columns = window.start - below * down, len(self.phases), forces.shape[-1]
        load = np.zeros((count, below * down + len(window) + above * up, 3, columns), dtype=complex)
        load[:, sources - start] = forces
        edges = 3 * np.cumsum([down] * below + [len(window)] + [up] * (above - 1))
        parts = np.split(load.reshape(count, -1, columns), edges, axis=1)

        low, high = self.lower.held(parts[:below][::-1]), self.upper.held(parts[below + 1 :])
        middle = self.factor @ (parts[below] - self.lower.contact @ low[0] - self.upper.contact @ high[0])
        middle = (self.factor.swapaxes(1, 2) @ middle.conj()).conj()
        parts = [*self.lower.released(low, middle)[::-1], middle, *self.upper.released(high, middle)]
        return np.concatenate(parts, axis=1).reshape(load.shape)[:, targets - start]
