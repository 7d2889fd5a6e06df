"""Find the orientation of a crystal, given in any cell and axes, within a grain."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from scipy.linalg import polar

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.build.coincidence import largest_strain
from aiida_ilgf.lattice.crystal import Array, kinds, lattice_points, minimum_image, reduced_cell
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants

_MAX_STRAIN = 0.03
_HARMLESS_STRAIN = 0.003
_SAME_SITE = 0.2
"""Distance in Å within which an atom of the crystal is identified with an atom of the grain."""


def _lattice_maps(crystal: Atoms, grain: Atoms, hint: Array) -> Iterator[Array]:
    """Yield the nearly rigid maps from the crystal's lattice into the grain's, the least strained first."""
    cell = reduced_cell(crystal.cell.array)
    lengths = np.linalg.norm(cell, axis=1)
    points = lattice_points(grain.cell.array, (1 + _MAX_STRAIN) * lengths.max()) @ grain.cell.array
    shells = [points[np.abs(np.linalg.norm(points, axis=1) / length - 1) < _MAX_STRAIN] for length in lengths]
    choices = np.indices([len(shell) for shell in shells]).reshape(3, -1)
    images = np.stack([shell[choice] for shell, choice in zip(shells, choices, strict=True)], axis=2)
    maps = images @ np.linalg.inv(cell.T)
    strains = np.abs(maps.transpose(0, 2, 1) @ maps - np.eye(3)).max(axis=(1, 2), initial=0) / 2
    for index in np.lexsort([np.linalg.norm(maps - hint, axis=(1, 2)), strains.round(4)]):
        if strains[index] < _MAX_STRAIN:
            yield maps[index]


def aligned(constants: ForceConstants, grain: Atoms, hint: Array) -> ForceConstants:
    """Return the force constants as those of the primitive cell ``grain``, rotated or mirrored to fit it.

    Among equivalent ways, the one nearest to the rotation ``hint`` is taken.
    """
    crystal, cell = constants.crystal, reduced_cell(grain.cell.array)
    named = set(kinds(crystal)) == set(kinds(grain))
    alike = kinds(crystal)[:, None] == kinds(grain) if named else crystal.numbers[:, None] == grain.numbers
    for matrix in _lattice_maps(crystal, grain, hint):
        for anchor in np.flatnonzero(alike[0]):
            positions = (crystal.positions - crystal.positions[0]) @ matrix.T + grain.positions[anchor]
            gaps = np.linalg.norm(minimum_image(positions[:, None] - grain.positions, cell), axis=2)
            match = alike & (gaps < _SAME_SITE)
            if match.any(axis=1).all() and match.any(axis=0).all():
                if (strain := largest_strain(matrix)) > _HARMLESS_STRAIN:
                    warnings.warn(
                        f'The force constants of {crystal.get_chemical_formula()} were computed for a crystal whose '
                        f'strain differs from that of the grain by {strain:.1%}. Expect a relative error of '
                        'several times this percentage in the force constants. Compute them for a crystal with the '
                        'same strain as the grain.',
                        IlgfWarning,
                        stacklevel=3,
                    )
                return _moved(constants, grain, matrix, match)
    raise InputError(
        f'The force constants of {crystal.get_chemical_formula()} do not fit the grain of '
        f'{grain.get_chemical_formula()}, even with {_MAX_STRAIN:.0%} strain. Give force constants of the same '
        'crystal.'
    )


def _moved(constants: ForceConstants, grain: Atoms, matrix: Array, match: Array) -> ForceConstants:
    kept = np.isin(constants.pairs[:, 0], match.argmax(axis=0))
    pairs = match.argmax(axis=1)[constants.pairs[kept]]
    cells = constants.vectors[kept] @ matrix.T + grain.positions[pairs[:, 0]] - grain.positions[pairs[:, 1]]
    shifts = np.rint(cells @ np.linalg.inv(grain.cell.array)).astype(int)
    turn = polar(matrix)[0]
    return ForceConstants(
        grain, pairs, shifts, turn @ constants.blocks[kept] @ turn.T, turn @ constants.stress @ turn.T
    )
