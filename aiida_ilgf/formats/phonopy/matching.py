"""Find the supercell, and the order of its atoms, to which forces or a matrix belong, given only the unit cell."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.phonopy.files import Calculation, has_forces
from aiida_ilgf.formats.phonopy.fit import fitted_matrix
from aiida_ilgf.formats.phonopy.supercell import SAME_AXES, kept_rotations, supercell_of, unfolded
from aiida_ilgf.lattice.crystal import Array, cartesian_rotations, minimum_image, placed, reduced_cell, symmetry
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants, summed_pairs

_Counts = tuple[int, int, int]


def constants_of(known: Calculation, crystal: Atoms) -> ForceConstants:
    """Return the force constants of a calculation with a supercell, for ``crystal``, a cell of its unit cell."""
    assert known.supercell is not None
    matrix = known.matrix
    if matrix is None:
        if known.dataset is None or not has_forces(known.dataset):
            raise InputError(
                'The file lists no harmonic forces. Give the file that contains them under the key "force_sets".'
            )
        matrix = fitted_matrix(known.unit, known.supercell, known.dataset, known.tolerance)
    return unfolded(crystal, known.supercell, matrix)


def matched_constants(known: Calculation, crystal: Atoms, dimensions: ArrayLike | None) -> ForceConstants:
    """Return the force constants of a calculation without a supercell, given phonopy's ``DIM`` or not."""
    if dimensions is None:
        fitting = _fitting(known, crystal, _diagonals(known))
        if len(fitting) != 1:
            cause = f'could be any of {_listed(fitting)}' if fitting else 'is unknown'
            raise InputError(
                f"The supercell {cause}. Give phonopy's DIM as supercell, and check that the files belong together."
                + ('' if fitting else f' {SAME_AXES}'),
                'supercell',
            )
        return next(iter(fitting.values()))

    known = replace(known, supercell=(supercell := supercell_of(known.unit, dimensions)))
    try:
        constants = constants_of(known, crystal)
    except InputError as error:
        if (reordered := _in_another_order(known, crystal)) is None:
            rivals = _fitting(known, crystal, _diagonals(known))
            raise _other_supercell(rivals) if rivals else error from None
        constants = reordered
    # A supercell of little symmetry fits almost anything, and one of more symmetry does not fit by chance.
    rotations = cartesian_rotations(crystal, symmetry(crystal))
    order = kept_rotations(rotations, supercell.cell.array).sum()
    higher = [counts for counts in _diagonals(known) if _order(rotations, known.unit, counts) > order]
    if rivals := _fitting(known, crystal, higher):
        raise _other_supercell(rivals)
    return constants


def _other_supercell(fitting: dict[_Counts, ForceConstants]) -> InputError:
    cause = f'The forces belong to the supercell {_listed(fitting)}, not to the one given'
    return InputError(f"{cause}. Give phonopy's DIM, and check that the files come from one calculation.", 'supercell')


def _listed(fitting: dict[_Counts, ForceConstants]) -> str:
    return ' or '.join(str(list(counts)) for counts in fitting)


def _diagonals(known: Calculation) -> list[_Counts]:
    """Return the diagonal supercells with as many atoms as the forces or the matrix have."""
    entries = (known.dataset or {}).get('first_atoms')
    atoms = known.matrix.shape[1] if known.matrix is not None else len(entries[0]['forces']) if entries else 0
    cells = 0 if atoms % len(known.unit) else atoms // len(known.unit)
    divisors = [count for count in range(1, min(cells, 20) + 1) if cells % count == 0]
    return [(i, j, k) for i in divisors for j in divisors for k in divisors if i * j * k == cells]


def _order(rotations: Array, unit: Atoms, counts: _Counts) -> int:
    return int(kept_rotations(rotations, np.diag(counts) @ unit.cell.array).sum())


def _fitting(known: Calculation, crystal: Atoms, diagonals: list[_Counts]) -> dict[_Counts, ForceConstants]:
    """Return the force constants in each of the most symmetric supercells that fit."""
    rotations = cartesian_rotations(crystal, symmetry(crystal))
    orders = {counts: _order(rotations, known.unit, counts) for counts in diagonals}
    for order in sorted(set(orders.values()), reverse=True):
        tried = {
            counts: _attempt(replace(known, supercell=supercell_of(known.unit, counts)), crystal)
            for counts in diagonals
            if orders[counts] == order
        }
        if fitting := {counts: constants for counts, constants in tried.items() if constants}:
            return fitting
    return {}


def _attempt(known: Calculation, crystal: Atoms) -> ForceConstants | None:
    """Return the force constants of a guess, if it fits without even a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter('error', IlgfWarning)
        try:
            return constants_of(known, crystal)
        except (ValueError, RuntimeError, IlgfWarning):
            return None


def _in_another_order(known: Calculation, crystal: Atoms) -> ForceConstants | None:
    """Return the force constants if the usual orders of atoms that fit all give the same ones, and warn of it."""
    assert known.supercell is not None
    entries = (known.dataset or {}).get('first_atoms')
    count = len(entries[0]['forces']) if entries else 0 if known.matrix is None else known.matrix.shape[1]
    if count != len(supercell := known.supercell):
        return None
    if entries:  # the file's own numbers may follow either order, but the displaced atom is the one pulled back
        entries = [{**entry, 'number': int(np.argmin(entry['forces'] @ entry['displacement']))} for entry in entries]
        known = replace(known, dataset={'first_atoms': entries})
    candidates = [replace(known, supercell=cell) for cell in _usual_orders(known.unit, supercell)]
    ranges = [_range(candidate) for candidate in candidates]
    likely = [candidate for candidate, size in zip(candidates, ranges, strict=True) if size < 1.02 * min(ranges)]
    found = [constants for candidate in likely if (constants := _attempt(candidate, crystal))]
    if not found or not all(_alike(found[0], other) for other in found[1:]):
        return None
    warnings.warn(
        "The supercell's atoms are not in phonopy's order. They were assumed to be in the order of another program, "
        'such as ASE or LAMMPS, because the forces then have the symmetry of the crystal.',
        IlgfWarning,
        stacklevel=2,
    )
    return found[0]


def _usual_orders(unit: Atoms, supercell: Atoms) -> Iterator[Atoms]:
    """Yield a diagonal supercell as nested loops over its axes list it, by cell, by basis atom, or by element."""
    counts = np.rint(supercell.cell.array @ np.linalg.inv(unit.cell.array)).astype(int)
    if np.count_nonzero(counts) > 3 or np.diag(counts).min() < 1:
        return
    *steps, basis = np.indices([*np.diag(counts), len(unit)]).reshape(4, -1)
    whole = placed(unit[basis], unit.positions[basis] + np.transpose(steps) @ unit.cell.array, supercell.cell.array)
    symbols = np.array(unit.get_chemical_symbols())
    groups = (0 * basis, basis, (symbols[:, None] == symbols).argmax(axis=1)[basis], symbols[basis])
    orders = {tuple(np.lexsort([basis, *axes, group])) for axes in itertools.permutations(steps) for group in groups}
    yield from (whole[list(order)] for order in sorted(orders))


def _range(known: Calculation) -> float:
    """Return the mean distance in Å over which the forces act, which is least with the atoms in their right order."""
    assert known.supercell is not None
    if known.matrix is not None:
        weights, atoms = (known.matrix[:1] ** 2).sum(axis=(2, 3)), [np.trace(known.matrix[0], 0, 1, 2).argmax()]
    else:
        entries = (known.dataset or {})['first_atoms']
        weights = np.array([(entry['forces'] ** 2).sum(axis=1) for entry in entries])
        atoms = [entry['number'] for entry in entries]
    positions = known.supercell.positions
    vectors = minimum_image(positions - positions[atoms][:, None], reduced_cell(known.supercell.cell.array))
    return float(np.average(np.linalg.norm(vectors, axis=2), weights=weights))


def _alike(one: ForceConstants, other: ForceConstants) -> bool:
    keys = np.vstack([np.hstack([constants.pairs, constants.shifts]) for constants in (one, other)])
    return bool(np.abs(summed_pairs(keys, np.vstack([one.blocks, -other.blocks]))[1]).max() < 5e-3 * one.blocks.max())
