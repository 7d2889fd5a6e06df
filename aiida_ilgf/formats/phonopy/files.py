"""The content of phonopy's files, converted to Å and eV. Nothing here looks at the working directory."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.structures.species import collinear, named_kinds
from aiida_ilgf.inputs.limits import MAX_DATA_BYTES
from aiida_ilgf.inputs.text import FilePath, existing_file, read_bytes, read_numbers, reading
from aiida_ilgf.lattice.crystal import Array

Dataset = dict[str, Any]
"""Displacements and forces in either of phonopy's two layouts."""


@dataclass(frozen=True)
class Units:
    """A calculator's unit of length in Å, and of force in eV/Å."""

    length: float
    force: float

    @property
    def force_constant(self) -> float:
        """The unit of force constants in eV/Å²."""
        return self.force / self.length


@dataclass(frozen=True, eq=False)
class Calculation:
    """The data of an external calculation of force constants, in Å and eV."""

    unit: Atoms
    supercell: Atoms | None = None
    dataset: Dataset | None = None
    matrix: Array | None = None
    """Compact or full, (R, N, 3, 3)."""
    tolerance: float = 1e-5
    """The distance in Å within which its symmetry was sought."""


def _calculators() -> dict[str, Any]:
    from phonopy.interface.calculator import calculator_info
    from phonopy.physical_units import get_calculator_physical_units

    return {name: get_calculator_physical_units(name) for name in calculator_info}


def units_of(calculator: str | None, declared: dict[str, str] | None = None) -> Units:
    """Return the units of a calculator, which must agree with those that a file declares under ``physical_unit``."""
    table = _calculators()
    if calculator is not None and calculator.lower() not in table:
        raise InputError(f'phonopy has no calculator {calculator!r}. Give one of {", ".join(table)}.', 'calculator')
    stated = {key: str(unit).lower() for key, unit in (declared or {}).items() if key != 'atomic_mass'}
    fitting = {
        name: Units(units.distance_to_A, units.force_to_eVperA)
        for name, units in table.items()
        if all(getattr(units, f'{key}_unit', unit).lower() == unit for key, unit in stated.items())
    }
    if (name := (calculator or 'vasp').lower()) in fitting:
        return fitting[name]
    if calculator is None and len(set(fitting.values())) == 1:
        return next(iter(fitting.values()))
    raise InputError(
        f'The file declares the units {", ".join(stated.values())}, which are not those of {name}. '
        'Set calculator to the program that gave the forces.',
        'calculator',
    )


def from_phonopy_atoms(cell: Any, units: Units) -> Atoms:
    """Convert one of phonopy's cells, whose numbered symbols such as ``Fe1`` become kinds."""
    if cell.has_mixtures or cell.has_weighted_species:
        raise InputError('The cell has sites with partial occupancy. Give an ordered cell, with one atom on each site.')
    atoms = Atoms(cell.numbers, cell.positions * units.length, cell=cell.cell * units.length, pbc=True)
    if not np.isfinite(atoms.positions).all():
        raise InputError('The cell has coordinates that are not numbers. Check the file.')
    if cell.magnetic_moments is not None:
        atoms.set_initial_magnetic_moments(collinear(cell.magnetic_moments, 'The cell'))
    return named_kinds(atoms, cell.symbols)


def calculation_of(source: Any, units: Units, tolerance: float) -> Calculation:
    """Convert a ``Phonopy`` object or the content of a YAML file, which name their parts alike."""
    return Calculation(
        from_phonopy_atoms(source.unitcell, units),
        None if source.supercell is None else from_phonopy_atoms(source.supercell, units),
        converted_dataset(source.dataset, units) if source.dataset else None,
        None if source.force_constants is None else source.force_constants * units.force_constant,
        tolerance * units.length,
    )


def converted_dataset(dataset: Any, units: Units) -> Dataset:
    """Return displacements, and forces if there are any, in Å and eV/Å."""
    scales = {'displacement': units.length, 'displacements': units.length, 'forces': units.force}

    def converted(entry: Dataset) -> Dataset:
        return {key: np.asarray(entry[key], dtype=float) * scales[key] for key in scales if key in entry}

    if 'first_atoms' not in dataset:
        return converted(dataset)
    return {'first_atoms': [{'number': entry['number'], **converted(entry)} for entry in dataset['first_atoms']]}


def has_forces(dataset: Any) -> bool:
    """Tell whether a dataset holds any forces, or only displacements."""
    return bool(dataset) and any('forces' in entry for entry in dataset.get('first_atoms', [dataset]))


def read_force_sets(path: FilePath, units: Units, known: Calculation) -> Dataset:
    """Read FORCE_SETS or phono3py's forces. In the layout with six columns, all rows are left in one array."""
    from phonopy.file_IO import parse_FORCE_SETS_from_strings

    text = read_numbers(path)
    with reading(path, 'FORCE_SETS'):
        if text.lstrip().startswith('#'):
            return _phono3py_forces(np.loadtxt(text.split('\n'), ndmin=2), units, known, path)
        try:
            return converted_dataset(parse_FORCE_SETS_from_strings(text), units)
        except RecursionError:  # how phonopy meets the end of the file
            raise InputError(f'{path} ends before its last force. Copy the whole file again.') from None


def _phono3py_forces(rows: Array, units: Units, known: Calculation, path: FilePath) -> Dataset:
    """Return the dataset of FORCES_FC2 or FORCES_FC3, whose first supercells have the single displacements."""
    if rows.shape[1] == 6:
        return converted_dataset({'displacements': rows[:, :3], 'forces': rows[:, 3:]}, units)
    entries = (known.dataset or {}).get('first_atoms')
    if not entries or known.supercell is None:
        raise InputError(f'{path} holds the forces of phono3py. Give its phono3py_disp.yaml under the key "phonopy".')
    forces = rows.reshape(-1, len(known.supercell), 3)[: len(entries)] * units.force
    return {'first_atoms': [{**entry, 'forces': own} for entry, own in zip(entries, forces, strict=True)]}


def is_hdf5(path: FilePath) -> bool:
    """Tell whether a file is in HDF5."""
    with existing_file(path).open('rb') as file:
        return file.read(4) == b'\x89HDF'


def read_matrix(path: FilePath, units: Units) -> Array:
    """Read FORCE_CONSTANTS or its HDF5 form, compact or full, as (R, N, 3, 3)."""
    with reading(path, 'force constants'):
        if is_hdf5(path):
            return _read_hdf5(path, units)
        header, _, body = read_numbers(path).lstrip().partition('\n')
        rows, columns = (2 * [int(word) for word in header.split()])[:2]
        # The line that labels each block is skipped whole, since its two numbers can run together.
        lines = [line for line in body.split('\n') if line.strip()]
        if len(lines) != 4 * rows * columns:
            raise InputError(
                f'{path} has {len(lines) // 4} blocks, but its first line states {rows} × {columns}. Copy the whole '
                'file again.'
            )
        del lines[::4]
        return np.loadtxt(lines).reshape(rows, columns, 3, 3) * units.force_constant


def _read_hdf5(path: FilePath, units: Units) -> Array:
    import h5py

    with h5py.File(io.BytesIO(read_bytes(path, MAX_DATA_BYTES))) as file:
        own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        matrix = own.get('force_constants', own.get('fc2'))
        if matrix is None or matrix.external or matrix.is_virtual or matrix.shape[2:] != (3, 3):
            raise InputError(f'{path} holds no force constants. Give the force_constants.hdf5 that phonopy writes.')
        if any(getattr(array, 'nbytes', 0) > MAX_DATA_BYTES for array in own.values()):
            raise InputError(
                f'{path} unpacks to more than the limit of {MAX_DATA_BYTES:.0e} bytes. Save it in compact form.'
            )
        if 'physical_unit' in own:
            name = np.ravel(own['physical_unit'][()])[0].decode().lower()
            for known in _calculators().values():
                if known.force_constants_unit.lower() == name:
                    return matrix[()] * known.force_to_eVperA / known.distance_to_A
            raise InputError(f'{path} is in the unknown unit {name!r}. Write it again with phonopy.')
        return matrix[()] * units.force_constant
