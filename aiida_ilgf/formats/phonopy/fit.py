"""The fit of force constants to externally computed forces. Its residual shows whether the forces belong to the
supercell.
"""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.phonopy.files import Dataset
from aiida_ilgf.formats.phonopy.supercell import ONE_CALCULATION, SAME_AXES
from aiida_ilgf.lattice.crystal import SYMMETRY_TOLERANCE, Array
from aiida_ilgf.lattice.harmonic.displacements import to_phonopy_atoms

_NOISE = 0.2
"""The residual that noise in the forces may explain."""

_ANHARMONIC = 5.0
"""The further residual that anharmonic forces may explain, for each Å of displacement."""


def fitted_matrix(unit: Atoms, supercell: Atoms, dataset: Dataset, tolerance: float) -> Array:
    """Return the compact matrix (R, N, 3, 3) that phonopy fits to the forces, for the R atoms of the unit cell."""
    from phonopy import Phonopy

    dataset = _shaped(dataset, len(supercell))
    cell = to_phonopy_atoms(supercell)
    if supercell.get_initial_magnetic_moments().any():
        cell.magnetic_moments = supercell.get_initial_magnetic_moments()
    to_unit = np.linalg.inv(np.rint(supercell.cell.array @ np.linalg.inv(unit.cell.array))).T
    # Files do not always say with what tolerance their displacements were chosen, or whether kinds were distinguished.
    for symprec, apart in itertools.product((tolerance, max(tolerance, SYMMETRY_TOLERANCE)), (True, False)):
        with warnings.catch_warnings():
            warnings.filterwarnings('ignore', '.*Point group symmetries')  # a supercell may have less symmetry
            phonopy = Phonopy(cell, np.eye(3, dtype=int), to_unit, symprec=symprec, distinguish_symbol_index=apart)
        phonopy.dataset = dataset  # type: ignore[assignment]
        if 'first_atoms' in dataset and not _is_complete(dataset['first_atoms'], phonopy.symmetry, cell.cell):
            continue
        method = 'traditional' if 'first_atoms' in dataset else 'symfc'
        phonopy.produce_force_constants(
            calculate_full_force_constants=False,
            fc_calculator=method,  # type: ignore[arg-type]
            show_drift=False,
        )
        matrix = np.asarray(phonopy.force_constants)
        if len(matrix) == len(supercell):  # symfc may give the full matrix
            matrix = matrix[phonopy.primitive.p2s_map]
        _check_fit(matrix, phonopy.primitive, dataset)
        return matrix
    cause = 'The displacements leave out some atoms or directions, as in a truncated file'
    raise InputError(f'{cause}. {ONE_CALCULATION} {SAME_AXES}')


def _shaped(dataset: Dataset, count: int) -> Dataset:
    """Return the dataset as phonopy wants it for a supercell of ``count`` atoms."""
    if 'first_atoms' in dataset:
        for entry in dataset['first_atoms']:
            if np.shape(entry.get('forces')) != (count, 3) or not 0 <= entry['number'] < count:
                found = len(entry.get('forces', ()))
                raise InputError(
                    f'A displacement has {found} forces, but the supercell has {count} atoms. {ONE_CALCULATION}'
                )
        return {**dataset, 'natom': count}
    if dataset['forces'].size % (3 * count):
        raise InputError(f'The forces do not fill whole supercells of {count} atoms. {ONE_CALCULATION}')
    return {key: values.reshape(-1, count, 3) for key, values in dataset.items()}


def _is_complete(entries: list[Dataset], operations: Any, box: Array) -> bool:
    """Tell whether symmetry carries the displacements to all atoms and directions. Phonopy fits zeros to the rest."""
    orbits = operations.get_map_atoms()
    displaced = {entry['number'] for entry in entries}
    for atom in displaced:
        rotations = box.T @ operations.get_site_symmetry(atom) @ np.linalg.inv(box.T)
        moves = np.concatenate([rotations @ entry['displacement'] for entry in entries if entry['number'] == atom])
        if np.linalg.matrix_rank(moves, rtol=1e-3) < 3:
            return False
    return set(orbits) == {orbits[atom] for atom in displaced}


def _check_fit(matrix: Array, primitive: Any, dataset: Dataset) -> None:
    """Refuse forces that the fitted matrix does not reproduce, and warn if the residual exceeds half of the limit.

    The on-site term explains most of any force, in whatever order the atoms are. So the residual is measured against
    the forces that come from the other atoms. Forces on the undisplaced crystal repeat with its cell, and do not count.
    """
    single = 'first_atoms' in dataset
    if single:
        forces = np.array([entry['forces'] for entry in dataset['first_atoms']])
        moves = np.zeros_like(forces)
        for move, entry in zip(moves, dataset['first_atoms'], strict=True):
            move[entry['number']] = entry['displacement']
    else:
        moves, forces = dataset['displacements'], dataset['forces']
    rows = np.asarray(primitive.p2s_map)
    coupled, residual, counted = [], [], []
    for shift in primitive.atomic_permutations:
        moved = moves[:, shift]
        active = np.flatnonzero(moved.any(axis=(0, 2)))
        total = -np.tensordot(moved[:, active], matrix[:, active], axes=([1, 2], [1, 3]))
        own = -np.einsum('rab,srb->sra', matrix[np.arange(len(rows)), rows], moved[:, rows])
        coupled.append(total - own)
        residual.append(forces[:, shift[rows]] - total)
        counted.append(~(single & moved[:, rows].any(axis=2)))  # a lone displaced atom has most of the anharmonicity
    errors, sizes = np.linalg.norm([residual - np.median(residual, axis=0), coupled], axis=-1) * counted
    # Misplaced atoms of one displacement give a few large errors, where noise gives many small ones.
    error, size = (errors.max(), sizes.max()) if single else (np.linalg.norm(errors), np.linalg.norm(sizes))
    amplitude = np.linalg.norm(moves, axis=2).max() if single else np.sqrt((moves**2).sum(axis=2).mean())
    limit = (_NOISE + _ANHARMONIC * amplitude) * size
    if not error > limit / 2 > 0:
        return
    cause = f'the residual is {error / size:.0%} of the forces that the displacements cause'
    if error > limit:
        raise InputError(f'The forces do not fit this supercell: {cause}. {ONE_CALCULATION} {SAME_AXES}')
    warnings.warn(
        f'The forces fit the force constants poorly: {cause}. The forces are noisy or anharmonic, or the crystal has '
        f'less symmetry than its cell shows, as with magnetic order. {SAME_AXES}',
        IlgfWarning,
        stacklevel=2,
    )
