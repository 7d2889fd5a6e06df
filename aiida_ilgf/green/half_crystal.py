"""The bicrystal's response at single wave numbers, with both half-crystals summed exactly.

Layers are grouped into blocks as thick as the force constants reach, so that D(kx) is block tridiagonal. Matrices
here carry the phase exp(i n kx a0) of the cell alone, which makes all blocks of a half-crystal equal.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_ilgf.lattice.couplings import BicrystalForceConstants
from aiida_ilgf.lattice.crystal import Array

_MAX_DOUBLINGS = 40


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transposes of a stack of matrices."""
    return matrices.conj().swapaxes(-1, -2)


def surface_green(inner: Array, outward: Array) -> Array:
    """Return g = (inner − outward g outward†)⁻¹ for stacks (K, b, b), by cyclic reduction.

    Each pass removes every second block, so the depth summed doubles. The coupling ``outward`` is never inverted
    and may be singular. Raises ``LinAlgError`` if waves travel without decay, which a stable crystal rules out.
    """
    surface, active = inner.copy(), np.arange(len(inner))
    floor, size = 1e-9 * np.abs(inner).max(), inner.shape[1]
    for _ in range(_MAX_DOUBLINGS):
        back = adjoint(outward)
        solved = np.linalg.inv(inner) @ np.concatenate([back, outward], axis=2)
        relief, outward = np.split(outward @ solved, 2, axis=2)
        surface[active] -= relief
        inner = inner - relief - back @ solved[..., size:]
        # What is left out is of second order in the coupling, over a stiffness that has fallen along with it.
        live = np.abs(outward).max(axis=(1, 2)) > floor
        if not live.any():
            return np.linalg.inv((surface + adjoint(surface)) / 2)
        active, inner, outward = active[live], inner[live], outward[live]
    raise np.linalg.LinAlgError('A half-crystal has a wave of zero frequency.')


@dataclass(frozen=True, eq=False)
class HalfCrystal:
    """The rows on one side of the window, at K wave numbers. A block has b components."""

    outward: Array
    """Coupling of a block to the next one away from the window, (K, b, b)."""
    contact: Array
    """Coupling of the window to the first block, (K, w, b)."""
    surface: Array
    """Green's function of the first block when the window is held fixed, (K, b, b)."""

    @classmethod
    def of(
        cls, constants: BicrystalForceConstants, phases: Array, side: int, surface: Array | None = None
    ) -> HalfCrystal:
        """Return the lower (``side`` = −1) or upper (1) half-crystal, solving it unless ``surface`` is known."""
        window, size = constants.window, constants.block_sizes[side > 0]
        start = window.stop if side > 0 else window.start - size
        first, second = (range(start + step, start + step + size) for step in (0, side * size))
        couplings = constants.couplings(first)
        outward = couplings.transform(phases, first, second)
        if surface is None:
            surface = surface_green(couplings.transform(phases, first, first), outward)
        return cls(outward, adjoint(couplings.transform(phases, first, window)), surface)

    @property
    def self_energy(self) -> Array:
        """Σ: how much the half-crystal softens the window by giving way, (K, w, w)."""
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
    """kx a0, in (0, π]."""
    lower: HalfCrystal
    upper: HalfCrystal

    @classmethod
    def at(
        cls,
        constants: BicrystalForceConstants,
        phases: Array,
        surfaces: tuple[Array | None, Array | None] = (None, None),
    ) -> Response:
        """Solve both half-crystals, unless their surface Green's functions are given."""
        halves = (HalfCrystal.of(constants, phases, side, known) for side, known in zip((-1, 1), surfaces, strict=True))
        return cls(constants, phases, *halves)

    @cached_property
    def effective(self) -> Array:
        """D_II − Σ₊ − Σ₋ of the window, (K, w, w). It is positive definite if the interface is stable."""
        window = self.constants.window
        own = self.constants.interface.transform(self.phases, window, window)
        return own - self.lower.self_energy - self.upper.self_energy

    @cached_property
    def _window_green(self) -> Array:
        return np.linalg.inv(self.effective)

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
        middle = self._window_green @ (parts[below] - self.lower.contact @ low[0] - self.upper.contact @ high[0])
        parts = [*self.lower.released(low, middle)[::-1], middle, *self.upper.released(high, middle)]
        return np.concatenate(parts, axis=1).reshape(load.shape)[:, targets - start]
