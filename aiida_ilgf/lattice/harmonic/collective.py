"""The force constants of an interface from a few supercells in which all atoms are displaced at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.displacements import Displacements, interface_supercell, to_phonopy_atoms
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.harmonic.prior import prior_of
from aiida_ilgf.lattice.harmonic.regression import Regression
from aiida_ilgf.lattice.indices import as_length
from aiida_ilgf.procedure import Procedure, Request

GOOD_FIT = 0.03
"""The largest acceptable RMS error of the forces on held-out supercells, relative to their RMS force."""

MAX_ATOMS = 1000
"""The largest number of atoms in a supercell. The memory that symfc needs grows as the square of this number."""

_FORCES_PER_PARAMETER = 1.75
"""The first fit has this many force components for each of its parameters."""

_ROUNDS = 4
"""How many times a poor fit is extended, each time by a quarter of the initial number of supercells."""


@dataclass(frozen=True, eq=False)
class CollectiveFit:
    """Force constants from collective displacements, and how well they predict forces."""

    constants: ForceConstants
    """Fitted to all supercells, the held-out ones too."""
    supercells: int
    """The number of supercells evaluated, including the undisplaced and the held-out ones."""
    error: float
    """The relative error of the forces on the last supercells, from a fit without them."""
    warning: str | None = None
    """The warning for the user, if the error never fell to `GOOD_FIT`."""


def fitting(
    *,
    bicrystal: Bicrystal,
    cell: Atoms,
    size: float | str,
    amplitude: float | str,
    lower: ForceConstants,
    upper: ForceConstants | None = None,
    line_size: float | str | None = None,
) -> Procedure[CollectiveFit]:
    """Ask for randomly displaced supercells of an interface, until a fit predicts the forces on new ones.

    :param bicrystal: The relaxed interface.
    :param cell: The periodic cell in which it was found, with t1 and t2 as its first two vectors.
    :param size: The least width of the supercell across the line, in Å.
    :param amplitude: The length of each atom's displacement, in Å.
    :param lower: The force constants of the lower crystal. The fit is of the difference from the crystals'.
    :param upper: Those of the upper crystal, unless ``lower`` serves for both.
    :param line_size: The least length of the supercell along the line, in Å. The default is one period.
    """
    plan = Displacements(cell, interface_supercell(cell, size, line_size), as_length(amplitude, 'amplitude'))
    supercell = plan.undisplaced()
    if len(supercell) > MAX_ATOMS:
        raise InputError(
            f'The supercell of the interface has {len(supercell):,} atoms, and collective displacements allow at most '
            f'{MAX_ATOMS:,}. Set force_constants.displacements: single, or reduce force_constants.interface_size, '
            'force_constants.line_size or interface.thickness.',
            'force_constants.displacements',
        )
    regression = Regression(supercell, prior := prior_of(supercell, bicrystal, lower, upper or lower))
    first = max(ceil(_FORCES_PER_PARAMETER * regression.size / supercell.positions.size), 2)
    step = ceil(first / 4)
    moves = _random_moves(supercell, first + 1 + _ROUNDS * step, plan.amplitude)

    def request(batch: Array, note: str) -> Request:
        structures = [placed(supercell, supercell.positions + move) for move in batch]
        return Request(structures, 'interface', 'displacements', note=note)

    results = yield request(moves[: first + 2], f'Evaluating {first + 1} collective displacements of the interface.')
    held_out = 1
    while True:
        count, forces = len(results), np.array([result.forces for result in results])
        error = _held_out_error(regression, moves[:count], forces, held_out)
        if error <= GOOD_FIT or count == len(moves):
            break
        note = (
            f'The fit predicts the forces of a test supercell with an error of {error:.1%}. Evaluating further '
            f'supercells ({step} more).'
        )
        results, held_out = [*results, *(yield request(moves[count : count + step], note))], step
    matrix = regression.matrix(regression.fitted(moves[:count], forces))
    constants = prior.unfolded(cell, supercell, matrix)
    return CollectiveFit(replace(constants, stress=results[0].stress), count, error, _warning(error, count))


def _random_moves(supercell: Atoms, count: int, amplitude: float) -> Array:
    """Return no displacements, followed by ``count`` sets of phonopy's random ones, (count + 1, N, 3) in Å."""
    from phonopy import Phonopy  # slow to import

    phonopy = Phonopy(to_phonopy_atoms(supercell), primitive_matrix='P', is_symmetry=False)
    phonopy.generate_displacements(distance=amplitude, number_of_snapshots=count, random_seed=0)
    return np.concatenate([np.zeros((1, len(supercell), 3)), np.asarray(phonopy.displacements)])


def _held_out_error(regression: Regression, moves: Array, forces: Array, held_out: int) -> float:
    """Return the relative error of the forces on the last supercells, from a fit to the others."""
    if not np.isfinite(forces).all() or not (forces != forces[0]).any():
        raise InputError('The forces are not finite, or do not change with the displacements. Check the engine.')
    parameters = regression.fitted(moves[:-held_out], forces[:-held_out])
    misfits = forces - [regression.forces(parameters, move) for move in moves]
    residual = misfits[:-held_out].mean(axis=0)
    return float(np.linalg.norm(misfits[-held_out:] - residual) / np.linalg.norm(forces[-held_out:] - residual))


def _warning(error: float, count: int) -> str | None:
    if error <= GOOD_FIT:
        return None
    return (
        f'The force constants of the interface, fitted to {count} supercells, predict the forces of a test supercell '
        f'with an error of {error:.1%}. A good fit has an error of at most {GOOD_FIT:.0%}. If the forces are noisy, '
        'raise force_constants.amplitude; if they are anharmonic, lower it. Alternatively, set '
        'force_constants.displacements: single.'
    )
