"""The YAML files of phonopy, old and new, and the harmonic part of phono3py's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.phonopy.files import Calculation, Units, calculation_of, units_of
from aiida_ilgf.formats.phonopy.supercell import supercell_of, unit_cell_of
from aiida_ilgf.formats.structures.lines import Text
from aiida_ilgf.inputs.text import reading
from aiida_ilgf.inputs.yaml_file import parse_yaml

_PHONON_DATA = ('phonon_displacements', 'phonon_dataset')


def is_yaml(text: Text) -> bool:
    """Tell whether a file is one of phonopy's or phono3py's YAML files."""
    return text.has(r'^(unit_cell|supercell_matrix|phono3?py|physical_unit|natom):')


def read_yaml(text: Text, calculator: str | None) -> tuple[Calculation, Units]:
    """Return the calculation in a file, and its units."""
    from phonopy.interface.phonopy_yaml import PhonopyYamlLoader

    data, path = parse_yaml(text.content, text.path), text.path
    with reading(path, "phonopy's YAML"):
        if old := 'unit_cell' not in data and 'displacements' in data and 'lattice' in data:
            data = _from_disp_yaml(data)
        elif data.keys() & {'phono3py', 'displacement_pairs', 'phonon_supercell_matrix'}:
            data = _harmonic_part(data)
        header = data.get('phonopy') or {}
        stated = header.get('calculator')
        # Phonopy itself rejects the spellings of units in its older files.
        units = units_of(calculator or stated, data.pop('physical_unit', None))
        if stated and units != units_of(stated):
            raise InputError(
                f'{path} was made with {stated}, not {calculator}. Remove the key "calculator".', 'calculator'
            )
        if 'unit_cell' not in data:
            raise InputError(f'{path} has no unit_cell. Give a complete phonopy_params.yaml or phonopy_disp.yaml.')
        content = PhonopyYamlLoader(data).parse().data
        known = calculation_of(content, units, float(header.get('symmetry_tolerance', 1e-5)))
        if old:
            return replace(known, unit=unit_cell_of(known.unit)), units
        if known.supercell is None and content.supercell_matrix is not None:
            known = replace(known, supercell=supercell_of(known.unit, content.supercell_matrix))
        return known, units


def _from_disp_yaml(data: dict[str, Any]) -> dict[str, Any]:
    """Return the disp.yaml of phonopy 1 in today's layout. Its only cell is the supercell."""
    points = data.get('points') or [{**atom, 'coordinates': atom['position']} for atom in data['atoms']]
    cell = {'lattice': data['lattice'], 'points': points}
    return {'unit_cell': cell, 'supercell': cell, 'displacements': data['displacements']}


def _harmonic_part(data: dict[str, Any]) -> dict[str, Any]:
    """Return phono3py's file as phonopy's. Its harmonic data may have a supercell of their own, under phonon_ keys."""
    matrix = data.get('supercell_matrix')
    own = data.keys() & _PHONON_DATA or data.get('phonon_supercell_matrix', matrix) != matrix
    prefix = 'phonon_' if own else ''
    result: dict[str, Any] = {key: data[key] for key in ('unit_cell', 'physical_unit') if key in data}
    for key in ('supercell_matrix', 'supercell', 'displacements', 'dataset'):
        if prefix + key in data:
            result[key] = data[prefix + key]
    if not own and 'displacement_pairs' in data:
        kept = ('atom', 'displacement', 'forces')
        singles = [entry for entry in data['displacement_pairs'] if 'atom' in entry]
        result['displacements'] = [{key: entry[key] for key in kept if key in entry} for entry in singles]
    return {**result, 'phonopy': data.get('phono3py')}
