"""Move an interface off a saddle point along its unstable mode."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from aiida_ilgf.errors import InputError
from aiida_ilgf.green.stability import Mode, wave_period
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.crystal import Array, placed, symmetry

_PUSH = 0.15
"""Largest displacement along the mode in Å."""

_SHAKE = 0.02
"""Size in Å of the random displacements that break whatever symmetry the mode keeps."""

_SAME_SITE = 0.35
_SYMMETRY_TOLERANCE = 0.02


def followed(cell: Atoms, bicrystal: Bicrystal, mode: Mode, seed: int = 0) -> tuple[Grains, Atoms]:
    """Return grains and a periodic cell to relax again, with both of its interfaces pushed along an unstable mode.

    ``cell`` is the relaxed cell in which the bicrystal was found. It is repeated along t1 until the wave fits, and the
    grains take that longer period.
    """
    if bicrystal.is_perfect:
        raise InputError(
            'An unstable mode can be followed only at an interface, and this is a perfect crystal. Choose a phase '
            'that is stable.'
        )
    if np.abs(cell.cell[:2] @ bicrystal.source_rotation.T - bicrystal.periods).max() > _SYMMETRY_TOLERANCE:
        raise InputError('The cell belongs to another structure: its first two vectors must be the periods t1 and t2.')
    turns = wave_period(mode.kx * bicrystal.periods[0, 0])
    cell = cell.repeat((turns.denominator, 1, 1))
    moves = _PUSH * _wave(cell, bicrystal, mode, 2 * np.pi * float(turns))
    moves += _image(cell, moves) + _SHAKE * np.random.default_rng(seed).uniform(-1, 1, moves.shape)
    grains = replace(bicrystal.grains, periods=bicrystal.periods * [[turns.denominator], [1]])
    return grains, placed(cell, cell.positions + moves)


def _wave(cell: Atoms, bicrystal: Bicrystal, mode: Mode, phase: float) -> Array:
    """Return the mode on the atoms of the cell, in the cell's axes, with a largest length of 1."""
    turn = bicrystal.source_rotation
    points, t3 = (cell.positions - bicrystal.source_origin) @ turn.T, turn @ cell.cell[2]
    sites, residuals = bicrystal.nearest_sites(points - np.outer(np.rint(points[:, 2] / t3[2]), t3))
    rows = np.intersect1d(mode.rows, bicrystal.measured)
    inside = np.isin(sites[:, 0], rows) & (np.linalg.norm(residuals, axis=1) < _SAME_SITE)
    if inside.sum() < max(len(rows), 1):
        raise InputError(
            'The atoms of the unstable mode do not match the atoms of this cell. Give the relaxed cell of the '
            'interface for which the mode was computed.'
        )
    row, n = sites[inside].T
    moves = np.zeros((len(cell), 3))
    moves[inside] = (mode.amplitudes[np.searchsorted(mode.rows, row)] * np.exp(1j * phase * n)[:, None]).real
    return moves @ turn / np.linalg.norm(moves, axis=1).max()


def _image(cell: Atoms, moves: Array) -> Array:
    """Return the same displacements on the cell's second interface, or none if no symmetry relates the two."""
    dataset, scaled = symmetry(cell, _SYMMETRY_TOLERANCE), cell.get_scaled_positions()
    tree, weights = KDTree(scaled % 1 % 1, boxsize=1), np.sum(moves**2, axis=1)
    center = weights @ np.exp(2j * np.pi * scaled[:, 2])
    for rotation, translation in zip(dataset.rotations, dataset.translations, strict=True):
        points = scaled @ rotation.T + translation
        if (weights @ np.exp(2j * np.pi * points[:, 2]) * center.conjugate()).real < 0:
            image = np.zeros_like(moves)
            image[tree.query(points % 1 % 1)[1]] = moves @ np.linalg.inv(cell.cell.array) @ rotation.T @ cell.cell.array
            return image
    return np.zeros_like(moves)
