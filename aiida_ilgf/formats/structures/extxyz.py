"""Extended XYZ, as ASE, OVITO and Atomsk write it."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.structures.checks import check_occupancy, check_size
from aiida_ilgf.formats.structures.lines import Line, Text, number, table
from aiida_ilgf.formats.structures.species import collinear, evened, labeled_atoms, type_labels
from aiida_ilgf.lattice.crystal import Array

_INITIAL_MOMENTS = ('initial_magmoms', 'initial_magmom', 'initial_magnetic_moments')
_MOMENTS = re.compile(r'(.*_)?(magmoms?|mag(netic)?_?moments?|magnetizations?|moments?|spins?)')


def is_extxyz(text: Text) -> bool:
    """Tell whether a file starts with a count of atoms, and not with a POSCAR's title that is a number."""
    head = text.lines[:3]
    counted = len(head) > 1 and head[0].text.strip().isdecimal()
    return counted and not (len(head[1].leading) in (1, 3) and len(head[-1].leading) == 3)


def read_extxyz(text: Text) -> Atoms:
    """Read one structure, with any columns of moments, kinds and tags."""
    count = check_size(float(text.lines[0].text), text.path)
    pairs = re.findall(r"""(\w+)\s*=\s*("[^"]*"|'[^']*'|\[[^=]*\]|\{[^}]*\}|\S+)""", text.lines[1].text)
    header = {key.lower(): value.strip('"\'') for key, value in pairs}
    cell = _cell(text, header)
    rows = text.rows(2, count, 'atoms')
    if rest := [line for line in text.lines[2:] if line.index > rows[-1].index and line.words]:
        if frames := sum(line.text.strip().isdecimal() for line in rest):
            raise InputError(f'{text.path} holds {frames + 1} structures. Save one of them in a separate file.')
        raise InputError(f'{text.path} has lines after the {count} atoms that it declares. Correct the count.')
    columns = _columns(text.lines[1], header.get('properties', 'species:S:1:pos:R:3'), rows, 'properties' in header)

    def values(name: str) -> Array:
        return table(rows, columns[name], f'an atom with numbers for {name}')

    atoms = labeled_atoms(_labels(text, rows, columns), values('pos'), cell, text.path)
    atoms.pbc = _periodic(text.lines[1], header.get('pbc', 'T T T'))
    if name := next((name for name in _INITIAL_MOMENTS if name in columns and values(name).any()), None):
        atoms.set_initial_magnetic_moments(collinear(values(name), text.path))
    elif name := next((name for name in columns if _MOMENTS.fullmatch(name) and values(name).any()), None):
        atoms.set_initial_magnetic_moments(evened(collinear(values(name), text.path), atoms.numbers))
    for name in columns.keys() & {'occupancy', 'occupancies'}:
        check_occupancy(values(name).ravel(), text.path)
    if 'tags' in columns:
        atoms.set_tags(values('tags')[:, 0].astype(int))
    if name := next((name for name in ('kind', 'kinds', 'kind_name') if name in columns), None):
        atoms.arrays['kind'] = np.array([row.words[columns[name][0]] for row in rows], dtype='U16')
    return atoms


def _items(value: str) -> list[str]:
    return re.sub(r'[][{},]', ' ', value).split()


def _cell(text: Text, header: dict[str, str]) -> Array:
    if 'lattice' not in header:
        raise InputError(f'{text.path} has no cell. Put Lattice="ax ay az bx by bz cx cy cz" in its second line.')
    values = [number(word) for word in _items(header['lattice'])]
    if len(values) != 9 or None in values:
        raise text.lines[1].error('a Lattice of nine numbers')
    return np.array(values).reshape(3, 3)


def _periodic(line: Line, value: str) -> list[bool]:
    flags = [word[0].upper() for word in _items(value)]
    if len(flags) not in (1, 3) or not set(flags) <= set('TF10'):
        raise line.error('a header with three flags such as pbc="T T F"')
    return [flag in 'T1' for flag in 3 * flags][:3]


def _columns(line: Line, properties: str, rows: list[Line], exact: bool) -> dict[str, range]:
    """Return the columns of each property. If ``exact``, no row may have more."""
    if not re.fullmatch(r'([^:]+:[SRIL]:\d{1,3}:)+', f'{properties}:', re.IGNORECASE):
        raise line.error('a header with Properties such as species:S:1:pos:R:3')
    columns, end = {}, 0
    for name, size in zip(properties.lower().split(':')[::3], properties.split(':')[2::3], strict=True):
        columns[{'positions': 'pos', 'position': 'pos'}.get(name, name)] = range(end, end := end + int(size))
    if len(columns.get('pos', ())) != 3:
        raise line.error('a header with pos:R:3 among its Properties')
    for row in rows:
        if len(row.words) < end or (exact and len(row.words) > end):
            raise row.error(f'an atom with the {end} columns of Properties')
    return columns


def _labels(text: Text, rows: list[Line], columns: dict[str, range]) -> list[str]:
    """Return the atoms' labels. Only a column that says so holds atomic numbers: other numbers are types."""
    names = [name for name in ('species', 'element', 'symbols', 'z', 'numbers', 'type') if name in columns]
    if not names:
        raise text.lines[1].error('a header with species among its Properties')
    for name in names:
        words = [row.words[columns[name][0]] for row in rows]
        if not all(re.fullmatch(r'(Type_?)?\d+', word) for word in words):
            text.refuse_elements()
            return words
        numbers = np.array([int(word.lstrip('Type_')) for word in words])
        if name in ('z', 'numbers') and not text.elements:
            return [chemical_symbols[each] for each in numbers]
    return type_labels(numbers, {}, text, 'an XYZ file')
