"""An external supercell and its force constants, with checks that the two belong together."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_ATOMS
from aiida_ilgf.lattice.crystal import (
    Array,
    cartesian_rotations,
    conventional_axes,
    minimum_image,
    nearest_points,
    placed,
    primitive,
    reduced_cell,
    symmetry,
)
from aiida_ilgf.lattice.harmonic.displacements import to_phonopy_atoms
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants

_SAME_SITE = 0.02
"""Distance in Å within which an atom is on a site."""

_MISMATCH = 0.3
"""A violation of symmetry, as a fraction of the strongest coupling, that is too large for noise and indicates a wrong
order of atoms."""

ONE_CALCULATION = 'Check that the files come from one calculation, with this supercell and this order of atoms.'
SAME_AXES = (
    'Check also that the cell has the Cartesian axes in which the forces were computed. The cell may have been '
    'rotated by conversion to CIF, by LAMMPS, or by a symmetry tool.'
)


def smallest_cell(unit: Atoms) -> Atoms:
    """Return the primitive cell, unless Miller indices would mean something else in it than in the unit cell."""
    small = primitive(unit)
    if len(small) == len(unit):
        return unit
    turn = np.linalg.solve(conventional_axes(small), conventional_axes(unit)).T
    gaps = np.abs(cartesian_rotations(small, symmetry(small)) - turn).max(axis=(1, 2))
    return small if np.linalg.det(turn) > 0 and gaps.min() < 1e-2 else unit


def atoms_at(atoms: Atoms, positions: Array) -> Array:
    """Return the index of the atom at each position, modulo the cell, or -1 where there is none."""
    box = reduced_cell(atoms.cell.array)
    inverse = np.linalg.inv(box)
    index = nearest_points(positions @ inverse, atoms.positions @ inverse)
    gaps = np.linalg.norm(minimum_image(positions - atoms.positions[index], box), axis=1)
    return np.where(gaps < _SAME_SITE, index, -1)


def supercell_of(unit: Atoms, dimensions: ArrayLike) -> Atoms:
    """Return the supercell of phonopy's ``DIM``, with its atoms in phonopy's order."""
    from phonopy.structure.cells import get_supercell

    matrix = np.asarray(dimensions, dtype=float)
    matrix = np.diag(matrix) if matrix.shape == (3,) else matrix.reshape(3, 3) if matrix.size == 9 else np.zeros((3, 3))
    if (matrix % 1).any() or np.abs(matrix).max() > 100 or not 0.5 < np.linalg.det(matrix) <= MAX_ATOMS / len(unit):
        raise InputError(
            f'The supercell needs three or nine whole numbers, a positive volume and at most {MAX_ATOMS} atoms. '
            "Give phonopy's DIM, such as [2, 2, 2].",
            'supercell',
        )
    cell = get_supercell(to_phonopy_atoms(unit), matrix.astype(int))
    return placed(unit[[cell.u2u_map[index] for index in cell.s2u_map]], cell.positions, cell.cell)


def unit_cell_of(supercell: Atoms) -> Atoms:
    """Return the smallest cell of which a supercell is a repetition along its own three vectors."""
    steps = np.rint(supercell.cell.array @ np.linalg.inv(primitive(supercell).cell.array)).astype(int)
    unit = placed(supercell, supercell.positions, supercell.cell.array / np.gcd.reduce(steps, axis=1)[:, None])
    close = np.linalg.norm(minimum_image(unit.positions[:, None] - unit.positions, unit.cell.array), axis=2)
    unit = unit[np.unique((close < _SAME_SITE).argmax(axis=1))]
    unit.wrap()
    return unit


def kept_rotations(rotations: Array, box: Array) -> Array:
    """Tell which Cartesian rotations (S, 3, 3) map the lattice of the rows of ``box`` onto itself."""
    turned = box @ rotations.transpose(0, 2, 1) @ np.linalg.inv(box)
    return np.abs(turned - np.rint(turned)).max(axis=(1, 2)) < 1e-2


def unfolded(crystal: Atoms, supercell: Atoms, matrix: Array) -> ForceConstants:
    """Return the force constants of a compact or full matrix (R, N, 3, 3), whatever cell it is compact in."""
    if matrix.shape[1:] != (len(supercell), 3, 3) or not 0 < len(matrix) <= len(supercell):
        raise InputError(
            f'The force constants are for {matrix.shape[1]} atoms, not {len(supercell)}. {ONE_CALCULATION}'
        )
    if not np.isfinite(matrix).all() or not matrix.any():
        raise InputError(
            'The force constants are all zero, or not all finite. Check the forces from which they were computed.'
        )
    rows = np.arange(len(matrix))
    if len(matrix) < len(supercell):
        # Programs label compact rows in different ways, or not at all, but the on-site block balances all the others.
        rows = np.trace(matrix, axis1=2, axis2=3).argmax(axis=1)
    matrix, rows = _rows_of_crystal(crystal, supercell, matrix, rows)
    constants = ForceConstants.from_supercell(crystal, supercell, matrix, rows)
    _check_symmetry(constants, supercell.cell.array)
    return constants


def _rows_of_crystal(crystal: Atoms, supercell: Atoms, matrix: Array, rows: Array) -> tuple[Array, Array]:
    """Return one row for each atom of the crystal, translating rows that were stored for a smaller cell."""
    sites = atoms_at(supercell, crystal.positions)
    basis = atoms_at(crystal, supercell.positions[rows])
    if min(sites.min(), basis.min()) < 0:
        raise InputError(f'The supercell is not a repetition of the unit cell. {ONE_CALCULATION}')
    chosen = []
    for atom, site in enumerate(sites):
        if atom in basis:
            row = int(np.argmax(basis == atom))
            chosen.append((matrix[row], rows[row]))
            continue
        for row, origin in enumerate(rows):
            moved = atoms_at(supercell, supercell.positions + supercell.positions[origin] - supercell.positions[site])
            if moved.min() >= 0 and (supercell.numbers[moved] == supercell.numbers).all():
                chosen.append((matrix[row, moved], site))
                break
        else:
            raise InputError(f'The compact force constants leave out some atoms of the crystal. {ONE_CALCULATION}')
    return np.array([row for row, _ in chosen]), np.array([site for _, site in chosen])


def _check_symmetry(constants: ForceConstants, box: Array) -> None:
    """Refuse constants whose strongest couplings lack the symmetry of the crystal in the supercell ``box``."""
    crystal, vectors, blocks = constants.crystal, constants.vectors, constants.blocks
    first, second = constants.pairs.T
    strength = np.linalg.norm(blocks, axis=(1, 2)) * (np.linalg.norm(vectors, axis=1) > _SAME_SITE)
    strongest = np.argsort(-strength)[: min(200, np.count_nonzero(strength))]
    if not len(strongest):
        raise InputError(f'All force constants between different atoms are zero. {ONE_CALCULATION}')
    tree = KDTree(np.column_stack([first, vectors]))

    def error(atoms: Array, moved: Array, expected: Array) -> float:
        gaps, index = tree.query(np.column_stack([atoms, moved]))
        found = blocks[index] * (gaps < _SAME_SITE)[:, None, None]
        return np.linalg.norm(found - expected, axis=(1, 2)).max() / strength.max()

    errors = [error(second[strongest], -vectors[strongest], blocks[strongest].transpose(0, 2, 1))]
    dataset = symmetry(crystal)
    rotations, shifts = cartesian_rotations(crystal, dataset), dataset.translations @ crystal.cell.array
    kept = kept_rotations(rotations, box)
    for rotation, shift in zip(rotations[kept], shifts[kept], strict=True):
        images = atoms_at(crystal, crystal.positions[first[strongest]] @ rotation.T + shift)
        errors.append(error(images, vectors[strongest] @ rotation.T, rotation @ blocks[strongest] @ rotation.T))
    if max(errors) > _MISMATCH:
        cause = (
            f'The force constants break the symmetry of the crystal by {max(errors):.0%} of the largest force constant'
        )
        raise InputError(f'{cause}. {ONE_CALCULATION} {SAME_AXES}')
