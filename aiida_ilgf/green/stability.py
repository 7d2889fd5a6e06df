"""Check whether a bicrystal is stable and, if it is not, find its unstable mode."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

_PHASES = np.pi * np.concatenate([[1e-3, 1e-2, 3e-2], np.arange(1, 13) / 12])
"""The values of kx a0 that are searched: long waves, and those that fit a few periods."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A wave that lowers the energy. Site (row, n) moves by the real part of its amplitude times exp(i n kx a0)."""

    kx: float
    """In 1/Å."""
    eigenvalue: float
    """In eV/Å²."""
    rows: Array
    amplitudes: Array
    """(rows, 3), with a largest length of 1."""


class UnstableError(IlgfError):
    """The structure is not at a minimum, so it has no Green's function. An interface's ``mode`` can be followed."""

    def __init__(self, message: str, mode: Mode, *, in_bulk: bool) -> None:
        super().__init__(message)
        self.mode, self.in_bulk = mode, in_bulk

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), in_bulk=self.in_bulk), (str(self), self.mode)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The lowest eigenvalue of D_II − Σ₊ − Σ₋ against kx. It falls to zero in proportion to kx."""

    kx: Array
    eigenvalues: Array


def check_stability(constants: BicrystalForceConstants, phases: Array | None = None) -> Spectrum:
    """Return the lowest eigenvalues of a stable bicrystal, or raise ``UnstableError``.

    ``phases`` are values of kx a0 to search besides the usual ones.
    """
    phases = _PHASES if phases is None else np.union1d(_PHASES, phases)
    for side in (-1, 1):
        _check_crystal(constants, phases, side)
    try:
        values, vectors = np.linalg.eigh(Response.at(constants, phases).effective)
    except np.linalg.LinAlgError:
        for side in (-1, 1):  # a narrow pocket of unstable waves slipped through the grid
            _check_crystal(constants, phases, side, count=1024)
        raise IlgfError(
            'One of the crystals has a phonon of zero frequency. Check that its force constants couple every atom to '
            'the rest of the crystal.'
        ) from None
    kx, lowest = phases / constants.bicrystal.periods[0, 0], values[:, 0]
    if lowest.min() <= 0:
        # Of the clearly unstable waves, the one that fits the fewest periods is the cheapest to follow.
        costs = np.array([_cost(phase) for phase in phases])
        worst = np.lexsort([costs, lowest > 0.3 * lowest.min()])[0]
        mode = _mode(kx[worst], lowest[worst], np.asarray(constants.window), vectors[worst, :, 0])
        raise UnstableError(
            f'The interface is unstable: {_describe(constants, mode)} It sits at a saddle point of the energy. '
            'Displace its atoms randomly and relax it again, or set green.follow_unstable to follow this mode. If the '
            'instability remains, the forces are too noisy: compute the force constants with tighter settings or '
            'larger displacements (force_constants.amplitude, if the study computes them).',
            mode,
            in_bulk=False,
        )
    return Spectrum(kx, lowest)


def wave_period(phase: float) -> Fraction:
    """Return the turns that a wave with this kx a0 makes in one period, rounded so that it repeats within 24."""
    return Fraction(phase / (2 * np.pi)).limit_denominator(24)


def _cost(phase: float) -> float:
    """Return the number of periods in which a wave repeats, or infinity if it does not."""
    turns = wave_period(phase)
    return turns.denominator if abs(2 * np.pi * turns - phase) < 0.01 else np.inf


def _check_crystal(constants: BicrystalForceConstants, phases: Array, side: int, count: int = 32) -> None:
    """Search one crystal's D(kx, kz) on a grid of kz, and along every direction near the origin."""
    bicrystal = constants.bicrystal
    layer, couplings = (bicrystal.above, constants.upper) if side > 0 else (bicrystal.below, constants.lower)
    size, start, a0 = len(layer), couplings.keys[:, 0].min(), bicrystal.periods[0, 0]
    depth = constants.block_sizes[side > 0] // size
    rows, steps = range(start, start + size), np.arange(-depth, depth + 1)
    blocks = couplings.transform(phases, rows, range(start - depth * size, start + (depth + 1) * size))
    for phase, row in zip(phases, blocks.reshape(len(phases), 3 * size, len(steps), 3 * size), strict=True):
        slopes = np.tan(np.pi * (np.arange(count) + 0.5) / count - np.pi / 2)
        long_waves = phase / a0 * (layer.cell[2, 0] + slopes * layer.cell[2, 2])
        across = np.concatenate([2 * np.pi * np.arange(count) / count, long_waves])
        matrices = np.tensordot(np.exp(1j * np.outer(across, steps)), row, (1, 1))
        lowest = np.linalg.eigvalsh(matrices)[:, 0]
        if lowest.min() <= 0:
            values, vectors = np.linalg.eigh(matrices[lowest.argmin()])
            mode = _mode(phase / a0, values[0], np.asarray(rows), vectors[:, 0])
            raise UnstableError(
                f'The {"upper" if side > 0 else "lower"} crystal is unstable: {_describe(constants, mode)} Either this '
                'phase is not stable at zero temperature, or its force constants need a larger supercell, tighter '
                'settings, or force_constants.elastic: constrain.',
                mode,
                in_bulk=True,
            )


def _mode(kx: float, eigenvalue: float, rows: Array, vector: Array) -> Mode:
    amplitudes = (vector * np.exp(-1j * np.angle(vector[np.abs(vector).argmax()]))).reshape(-1, 3)
    return Mode(float(kx), float(eigenvalue), rows, amplitudes / np.linalg.norm(amplitudes, axis=1).max())


def _describe(constants: BicrystalForceConstants, mode: Mode) -> str:
    lengths = np.linalg.norm(mode.amplitudes, axis=1)
    largest = [index for index in np.argsort(-lengths)[:4] if lengths[index] > 0.5]
    atoms = constants.bicrystal.atoms(np.column_stack([mode.rows[largest], np.zeros(len(largest), dtype=int)]))
    moving = ', '.join(
        f'{atom.symbol} at x = {atom.x:.2f}, z = {atom.z:.2f} Å along {"xyz"[np.abs(mode.amplitudes[index]).argmax()]}'
        for atom, index in zip(atoms, largest, strict=True)
    )
    return (
        f'at kx = {mode.kx:.3g} 1/Å there is a mode with the eigenvalue {mode.eigenvalue:.3g} eV/Å², which moves '
        f'{moving}.'
    )
