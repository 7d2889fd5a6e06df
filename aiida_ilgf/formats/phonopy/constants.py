"""Force constants from the files and objects of phonopy, phono3py, aiida-phonopy and q2r.x, and back to phonopy."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.phonopy.files import (
    Calculation,
    Dataset,
    Units,
    calculation_of,
    from_phonopy_atoms,
    has_forces,
    is_hdf5,
    read_force_sets,
    read_matrix,
    units_of,
)
from aiida_ilgf.formats.phonopy.matching import constants_of, matched_constants
from aiida_ilgf.formats.phonopy.q2r import is_q2r, read_q2r
from aiida_ilgf.formats.phonopy.supercell import atoms_at, smallest_cell, supercell_of
from aiida_ilgf.formats.phonopy.yaml_files import is_yaml, read_yaml
from aiida_ilgf.formats.structures import espresso, read_structure
from aiida_ilgf.formats.structures.lines import Text
from aiida_ilgf.formats.structures.species import Moments, named_kinds, with_moments
from aiida_ilgf.inputs.limits import MAX_DATA_BYTES
from aiida_ilgf.inputs.text import FilePath, existing_file, read_text, reading
from aiida_ilgf.lattice.crystal import SYMMETRY_TOLERANCE, Array, lattice_points, placed, symmetrized
from aiida_ilgf.lattice.harmonic.displacements import to_phonopy_atoms
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants

if TYPE_CHECKING:
    from collections.abc import Sequence

    from phonopy import Phonopy

_PACKED = r'(\.(xz|gz|bz2))?'
_MATRICES = rf'FORCE_CONSTANTS{_PACKED}|.*force_constants\.hdf5|fc2\.hdf5'


def read_force_constants(
    path: FilePath,
    *,
    force_sets: FilePath | None = None,
    force_constants: FilePath | None = None,
    supercell: ArrayLike | None = None,
    calculator: str | None = None,
    keep_cell: bool = False,
    tolerance: float | None = None,
    elements: Sequence[str] | None = None,
    moments: Moments | None = None,
) -> ForceConstants:
    """Read force constants from the files of phonopy, phono3py or q2r.x, any of which may be compressed.

    :param path: a YAML file of phonopy or phono3py, the force constants of q2r.x, or the unit cell as a structure
        file. If it holds no forces and no other file is named, the one file of forces or constants beside it is read.
    :param force_sets: FORCE_SETS, or phono3py's FORCES_FC2 or FORCES_FC3.
    :param force_constants: FORCE_CONSTANTS, its HDF5 form, or the force constants of q2r.x.
    :param supercell: phonopy's ``DIM`` for a bare unit cell: three numbers, or its matrix, which acts by columns.
        It can be left out if only one diagonal supercell fits the forces.
    :param calculator: the program whose units the files are in, if they do not say. The default is Å and eV, or qe
        if the unit cell is a file of pw.x.
    :param keep_cell: return the unit cell as it is, as an interface needs, and not the primitive cell.
    :param tolerance: how far in Å the atoms may be from their symmetric positions, if not as the YAML file states.
    :param elements: the element of each atom type, for a unit cell whose file only numbers its types.
    :param moments: initial magnetic moments in Bohr magnetons, for each atom of the unit cell or by kind or element.
    """
    text = Text(path, read_text(path, MAX_DATA_BYTES), tuple(elements or ()))
    files = _companions(text, force_sets, force_constants)
    with reading(' with '.join(map(str, [path, *files.values()])), 'one calculation of force constants'):
        known, units = _described(text, calculator)
        if 'force_sets' in files:
            dataset = read_force_sets(files['force_sets'], units, known)
            _check_displacements(known.dataset, dataset, files['force_sets'])
            known = replace(known, matrix=None, dataset=dataset)
        elif files:
            known = _with_matrix(known, files['force_constants'], units)
        if moments is not None:
            known = _relabeled(known, with_moments(known.unit, moments))
        asked = None if supercell is None else supercell_of(known.unit, supercell)
        if asked and known.supercell and not np.allclose(asked.cell, known.supercell.cell, atol=1e-3):
            raise InputError(
                f'{path} has a different supercell from the one given. Remove the key "supercell".', 'supercell'
            )
        return _constants(replace(known, tolerance=tolerance or known.tolerance), keep_cell, supercell)


def files_used(
    path: FilePath, *, force_sets: FilePath | None = None, force_constants: FilePath | None = None
) -> dict[str, Path]:
    """Return the files that `read_force_constants` reads, by the name of the argument that takes each."""
    return {'path': Path(path), **_companions(Text(path, read_text(path, MAX_DATA_BYTES)), force_sets, force_constants)}


def from_phonopy(phonopy: Phonopy, *, keep_cell: bool = False) -> ForceConstants:
    """Return the force constants of a ``Phonopy`` object that has them or its forces, and leave it unchanged.

    :param keep_cell: return the unit cell as it is, as an interface needs, and not the primitive cell.
    """
    return _constants(_calculation_in(phonopy, 'The Phonopy object'), keep_cell)


def from_phonopy_node(node: Any, *, keep_cell: bool = False) -> ForceConstants:
    """Return the force constants of aiida-phonopy's ``PhonopyData`` or ``ForceConstantsData``.

    Any residual forces that the node stores are subtracted, and its kinds and moments are kept.

    :param node: anything with a method ``get_phonopy_instance``.
    :param keep_cell: return the unit cell as it is, as an interface needs, and not the primitive cell.
    """
    options = {} if getattr(node, 'residual_forces', None) is None else {'subtract_residual_forces': True}
    known = _calculation_in(node.get_phonopy_instance(**options), 'The phonopy node')
    if getattr(node, 'kinds_map', None):
        # aiida-phonopy distinguishes the kinds for phonopy by calling them H, He and so on.
        unit = known.unit.copy()
        unit.set_chemical_symbols(node.symbols)
        known = _relabeled(known, named_kinds(unit, node.names if node.distinguish_kinds else node.symbols))
    return _constants(known, keep_cell)


def _relabeled(known: Calculation, unit: Atoms) -> Calculation:
    """Return the calculation with the elements, kinds and moments of ``unit``, whose sites are the same."""
    if (supercell := known.supercell) is not None:
        supercell = placed(unit[atoms_at(unit, supercell.positions)], supercell.positions, supercell.cell.array)
    return replace(known, unit=unit, supercell=supercell)


def _calculation_in(phonopy: Phonopy, name: str) -> Calculation:
    if phonopy.force_constants is None and not has_forces(phonopy.dataset):
        raise InputError(
            f'{name} has neither force constants nor forces. Give a calculation that contains one or the other.'
        )
    return calculation_of(phonopy, units_of(phonopy.calculator), phonopy.symmetry.tolerance)


def _companions(text: Text, force_sets: FilePath | None, force_constants: FilePath | None) -> dict[str, Path]:
    """Return the file of forces or force constants that goes with a file, if it needs one."""
    if force_sets is not None and force_constants is not None:
        raise InputError('Both force_sets and force_constants are given. Keep one.', 'force_sets')
    for key, named in (('force_sets', force_sets), ('force_constants', force_constants)):
        if named is not None:
            return {key: existing_file(named)}
    if is_q2r(text) or (is_yaml(text) and text.has(r'^force_constants:|^[ -]+forces?:\s*([#\[&*]|$)')):
        return {}
    path = Path(text.path)
    if re.fullmatch(f'FORCE(_SETS|S_FC[23]){_PACKED}|{_MATRICES}', path.name):
        raise InputError(f"{path} holds no cell. Give phonopy's YAML file or the unit cell's POSCAR.")
    forces = 'FORCES_FC2' if text.has('^phonon_supercell') else 'FORCES_FC3' if text.has('^phono3py:') else 'FORCE_SETS'
    patterns = {'force_sets': forces + _PACKED, 'force_constants': _MATRICES}
    with reading(path.parent, 'a folder'):
        beside = sorted(path.absolute().parent.iterdir())
    found = [(key, file) for file in beside for key, pattern in patterns.items() if re.fullmatch(pattern, file.name)]
    if len(found) != 1:
        there = ' and '.join(file.name for _, file in found) + ' are' if found else 'no file of forces is'
        raise InputError(
            f'{path} holds no forces, and {there} in the same folder. Give the file to use under the key "force_sets" '
            'or force_constants.'
        )
    return dict(found)


def _described(text: Text, calculator: str | None) -> tuple[Calculation, Units]:
    """Return what the main file says of a calculation, and the units of the files that go with it."""
    if is_yaml(text):
        text.refuse_elements()
        return read_yaml(text, calculator)
    if is_q2r(text):
        text.refuse_elements()
        return read_q2r(text), units_of('qe')
    from_pw = espresso.is_input(text) or espresso.is_output(text)
    unit = read_structure(text.path, elements=text.elements, tags=False)
    return Calculation(unit), units_of(calculator or ('qe' if from_pw else None))


def _with_matrix(known: Calculation, path: Path, units: Units) -> Calculation:
    if is_hdf5(path) or not is_q2r(text := Text(path, read_text(path, MAX_DATA_BYTES))):
        return replace(known, matrix=read_matrix(path, units))
    own = read_q2r(text)
    sites = atoms_at(own.unit, known.unit.positions)
    steps = known.unit.cell.array @ np.linalg.inv(own.unit.cell.array)
    if (
        sites.min() < 0
        or (own.unit.numbers[sites] != known.unit.numbers).any()
        or abs(steps - steps.round()).max() > 1e-3
    ):
        raise InputError(
            f'{path} is from q2r.x, and its cell differs from the given cell. Give only this file, under the key '
            '"phonopy".'
        )
    return replace(own, unit=known.unit)


def _check_displacements(planned: Dataset | None, found: Dataset, path: FilePath) -> None:
    """Refuse a FORCE_SETS whose displacements are not those that the YAML file lists."""
    if planned and 'first_atoms' in planned and 'first_atoms' in found and not has_forces(planned):
        one, other = (
            np.array([[entry['number'], *entry['displacement'][:3]] for entry in dataset['first_atoms']], dtype=object)
            for dataset in (planned, found)
        )
        if one.shape != other.shape or np.abs(one - other).max() > 1e-5:
            raise InputError(f'{path} has different displacements from the YAML file. Give files of one calculation.')


def _constants(known: Calculation, keep_cell: bool, dimensions: ArrayLike | None = None) -> ForceConstants:
    if known.tolerance > SYMMETRY_TOLERANCE:
        known = _idealized(known)
    crystal = known.unit if keep_cell else smallest_cell(known.unit)
    return matched_constants(known, crystal, dimensions) if known.supercell is None else constants_of(known, crystal)


def _idealized(known: Calculation) -> Calculation:
    """Give the cells exactly the symmetry that they have within the calculation's tolerance, as its forces assume."""
    unit, supercell = symmetrized(known.unit, known.tolerance), known.supercell
    if supercell is not None:
        stretch = np.linalg.solve(known.unit.cell.array, unit.cell.array)
        shifts = (unit.positions - known.unit.positions @ stretch)[atoms_at(known.unit, supercell.positions)]
        supercell = placed(supercell, supercell.positions @ stretch + shifts, supercell.cell.array @ stretch)
    return replace(known, unit=unit, supercell=supercell)


def write_force_constants(constants: ForceConstants, path: FilePath) -> None:
    """Write a ``phonopy_params.yaml`` in Å and eV, with a supercell so large that no two pairs share an entry."""
    from phonopy import Phonopy

    crystal = constants.crystal
    cell = to_phonopy_atoms(crystal)
    if crystal.get_initial_magnetic_moments().any():
        cell.magnetic_moments = crystal.get_initial_magnetic_moments()
    phonopy = Phonopy(cell, np.diag(_holding_counts(constants)), 'P', is_symmetry=False)
    supercell = from_phonopy_atoms(phonopy.supercell, units_of(None))
    first = constants.pairs[:, 0]
    columns = atoms_at(supercell, supercell.positions[phonopy.primitive.p2s_map[first]] + constants.vectors)
    matrix = np.zeros((len(crystal), len(supercell), 3, 3))
    np.add.at(matrix, (first, columns), constants.blocks)
    phonopy.force_constants = matrix
    content = phonopy.to_phonopy_yaml(settings={'force_constants': True})
    content.primitive_matrix = np.eye(3)  # without it, phonopy would look for a smaller cell
    Path(path).write_text(f'{content}\n', encoding='utf-8')


def _holding_counts(constants: ForceConstants) -> Array:
    """Return repetitions of the cell that put every pair strictly inside the supercell's Wigner-Seitz cell."""
    cell, vectors = constants.crystal.cell.array, constants.vectors
    reach = 2 * np.linalg.norm(vectors, axis=1).max() + 0.1
    counts = np.ones(3, dtype=int)
    while True:
        box = counts[:, None] * cell
        for point in lattice_points(box, min(reach, np.linalg.norm(box, axis=1).sum()))[1:]:
            length = np.linalg.norm(point @ box)
            if (vectors @ (point @ box)).max() / length > length / 2 - 0.01:
                counts[np.where(point, np.linalg.norm(box, axis=1), np.inf).argmin()] += 1
                break
        else:
            return counts
