"""LAMMPS's data files and text dumps, with lengths in Å."""

from __future__ import annotations

import warnings
from decimal import Decimal

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.structures.checks import check_size
from aiida_ilgf.formats.structures.lines import Line, Text, table
from aiida_ilgf.formats.structures.species import ELEMENTS, collinear, element_of, evened, labeled_atoms, type_labels
from aiida_ilgf.lattice.crystal import Array

_STYLES = {
    'atomic': (1, 2, 5), 'charge': (1, 3, 6), 'spin': (1, 2, 9), 'full': (2, 4, 7),
    'molecular': (2, 3, 6), 'bond': (2, 3, 6), 'angle': (2, 3, 6),
}  # fmt: skip
"""For each atom style, the columns of the type and of x, and the number of columns without image flags."""


def is_data(text: Text) -> bool:
    """Tell whether a file is a data file."""
    return text.has(r'^[ \t]*\d+[ \t]+atoms\b') and text.has(r'\b(xlo[ \t]+xhi|avec)\b')


def is_dump(text: Text) -> bool:
    """Tell whether a file is a dump of style atom or custom."""
    return text.has(r'^[ \t]*ITEM:[ \t]+NUMBER OF ATOMS')


def read_data(text: Text) -> Atoms:
    """Read a data file, which is taken as periodic. Its elements are in its type labels or its masses."""
    _check_units(text, r'\A.*units = (?!metal|real)')
    count = check_size(_header(text, 'atoms', 1)[0], text.path)
    if not (places := [place for place in text.find(r'Atoms\s*(#|$)') if place]):
        raise InputError(f'{text.path} is a LAMMPS data file without its section Atoms. Give the complete file.')
    rows = _section(text, places[0])
    if len(rows) != count:
        raise InputError(f'{text.path} counts {count} atoms, but lists {len(rows)}. Give the complete file.')
    style = _style(text.lines[places[0]], rows)
    column, x, size = _STYLES[style]
    for row in rows:
        if len(row.words) not in (size, size + 3):
            raise row.error(f'an atom of style {style}')
    rows = _by_id(rows, 0)
    labels = {int(row.leading[0]): row.words[1] for row in _named_section(text, 'Atom Type Labels')}
    numbers = {label: str(index) for index, label in labels.items()}
    types = np.array([float(numbers.get(row.words[column], row.words[column])) for row in rows])
    known = {int(numbers.get(row.words[0], row.words[0])): _mass_label(row) for row in _named_section(text, 'Masses')}
    known |= {index: label for index, label in labels.items() if _names(label, known.get(index))}
    # The header may declare types that no atom has, such as one that is kept for a solute.
    known.setdefault(int(_header(text, 'atom types', 1, [1])[0]), None)
    positions = table(rows, range(x, x + 3), f'an atom of style {style}')
    atoms = labeled_atoms(type_labels(types, known, text, 'a LAMMPS data file'), positions, _box(text), text.path)
    atoms.set_tags(types.astype(int))
    return _with_spins(atoms, table(rows, range(5, 9), 'an atom with a spin'), text) if style == 'spin' else atoms


def _check_units(text: Text, pattern: str) -> None:
    if text.has(pattern):
        raise InputError(f'{text.path} is not in Å. Write it from LAMMPS with units metal.')


def _header(text: Text, words: str, count: int, default: list[float] | None = None) -> list[float]:
    """Return the numbers before some words in a data file's header."""
    for line in text.lines[:60]:
        if line.words[-len(words.split()) :] == words.split() and line.words[0][-1] in '.0123456789':
            return line.numbers(range(count), f'{count} numbers and "{words}"')
    if default is None:
        raise InputError(f'{text.path} is a LAMMPS data file without its line "{words}". Give the complete file.')
    return default


def _box(text: Text) -> Array:
    if text.has(r'\savec\b'):
        return np.array([_header(text, name, 3) for name in ('avec', 'bvec', 'cvec')])
    x, y, z = (np.diff(_header(text, f'{axis}lo {axis}hi', 2))[0] for axis in 'xyz')
    xy, xz, yz = _header(text, 'xy xz yz', 3, [0, 0, 0])
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]])


def _section(text: Text, place: int) -> list[Line]:
    """Return the rows under a title. Unlike a title, each holds a number."""
    rows = [line for line in text.lines[place + 1 :] if line.words]
    titles = (index for index, row in enumerate(rows) if all(word.isalpha() for word in row.words))
    return rows[: next(titles, len(rows))]


def _named_section(text: Text, title: str) -> list[Line]:
    return next((_section(text, place) for place in text.find(rf'{title}\s*(#|$)') if place), [])


def _style(title: Line, rows: list[Line]) -> str:
    """Return the atom style that the title's comment names, or else the one that the columns allow."""
    if (style := [*title.comment.split(), ''][0].partition('/')[0]) in _STYLES:
        return style
    size = len(rows[0].words)
    if size == 9 and not all(word.lstrip('-').isdecimal() for row in rows for word in row.words[6:]):
        return 'spin'
    if not style and size in (6, 9):
        return 'molecular' if all(row.words[2].isdecimal() and int(row.words[2]) for row in rows) else 'charge'
    if not style and size in (5, 8, 7, 10):
        return 'atomic' if size in (5, 8) else 'full'
    raise InputError(
        f'{title.path} is a LAMMPS data file of an unknown atom style. Write it in one of the styles '
        f'{", ".join(_STYLES)}, and state the style in the section header, as in "Atoms # atomic".'
    )


def _by_id(rows: list[Line], column: int) -> list[Line]:
    return sorted(rows, key=lambda row: row.numbers([column], 'an atom with its id'))


def _mass_label(row: Line) -> str | None:
    """Return the label in the comment of a line of Masses, or else the element that has this mass."""
    element, label = _element_by_mass(row.numbers([1], 'a type and its mass')[0]), [*row.comment.split(), ''][0]
    return label if _names(label, element) else element


def _names(label: str, known: str | None) -> bool:
    """Tell whether a label names an element, unlike "bulk", or a force field's CA for a carbon atom."""
    return element_of(label) == element_of(known) if known else label.rstrip('0123456789').split('_')[0] in ELEMENTS


def _element_by_mass(mass: float) -> str | None:
    """Return the only element whose mass rounds to a number. A mass of 1 is the usual placeholder."""
    rounding = max(0.02, 0.5 * 10.0 ** int(Decimal(str(mass)).as_tuple().exponent if mass % 1 else 0))
    near = np.flatnonzero(np.abs(atomic_masses[:95] - mass) <= rounding)
    return chemical_symbols[near[0]] if len(near) == 1 and mass != 1 else None


def _with_spins(atoms: Atoms, spins: Array, text: Text) -> Atoms:
    """Set the moments from each atom's direction and magnitude, (N, 4)."""
    lengths = np.linalg.norm(spins[:, :3], axis=1, keepdims=True)
    moments = collinear(spins[:, :3] / np.where(lengths, lengths, 1) * spins[:, 3:], text.path)
    atoms.set_initial_magnetic_moments(evened(moments, atoms.numbers))
    return atoms


def read_dump(text: Text) -> Atoms:
    """Read the last snapshot of a dump. It is periodic where its boundary is pp."""
    _check_units(text, r'^ITEM: UNITS\s+(?!metal|real)\w')
    counts, boxes, tables = (text.find(rf'ITEM:\s+{name}') for name in ('NUMBER OF ATOMS', 'BOX BOUNDS', 'ATOMS'))
    if not len(counts) == len(boxes) == len(tables):
        raise InputError(f'{text.path} is a LAMMPS dump that ends within a snapshot. Give the complete file.')
    if len(counts) > 1:
        warnings.warn(
            f'{text.path} holds {len(counts)} snapshots. Only the last one is used.', IlgfWarning, stacklevel=2
        )
    count = check_size(text.lines[counts[-1] + 1].numbers([0], 'the number of atoms')[0], text.path)
    title, rows = text.lines[tables[-1]], text.rows(tables[-1] + 1, count, 'atoms')
    names = title.words[2:]
    for row in rows:
        if len(row.words) != len(names):
            raise row.error(f'an atom with the {len(names)} columns of the dump')
    if any(line.leading for line in text.lines[tables[-1] + 1 + count :]):
        raise InputError(f'{text.path} lists more atoms than the {count} that it declares. Correct the count.')
    rows = _by_id(rows, names.index('id')) if 'id' in names else rows

    def values(*wanted: str) -> Array:
        return table(rows, [names.index(name) for name in wanted], f'an atom with numbers for {" ".join(wanted)}')

    cell, origin = _dump_box(text, boxes[-1])
    form = next((form for form in ('', 'u', 's', 'su') if {axis + form for axis in 'xyz'} <= set(names)), None)
    if form is None:
        raise title.error('a list of columns with x, y and z')
    positions = values(*(axis + form for axis in 'xyz'))
    positions = positions @ cell + origin if 's' in form else positions
    types = values('type')[:, 0] if 'type' in names and rows[0].words[names.index('type')].isdecimal() else None
    atoms = labeled_atoms(_dump_labels(text, rows, names, types), positions, cell, text.path)
    atoms.set_tags(0 if types is None else types.astype(int))
    flags = [word for word in text.lines[boxes[-1]].words[3:] if set(word) <= set('pfsm')]
    atoms.pbc = [flag == 'pp' for flag in flags] or True
    spin = ('spx', 'spy', 'spz', 'sp')
    return _with_spins(atoms, values(*spin), text) if set(spin) <= set(names) else atoms


def _dump_box(text: Text, place: int) -> tuple[Array, Array]:
    """Return the cell and its origin. The bounds of a tilted box are those of the upright one around it."""
    words, rows = text.lines[place].words, text.rows(place + 1, 3, 'bounds')
    box = table(rows, range(4 if 'abc' in words else 3 if 'xy' in words else 2), 'the bounds of the box')
    if 'abc' in words:
        return box[:, :3], box[:, 3]
    xy, xz, yz = box[:, 2] if 'xy' in words else np.zeros(3)
    low = box[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    x, y, z = box[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), low


def _dump_labels(text: Text, rows: list[Line], names: list[str], types: Array | None) -> list[str]:
    columns = {name: [row.words[index] for row in rows] for index, name in enumerate(names)}
    if not text.elements:
        masses = {word: _element_by_mass(float(word)) or '' for word in set(columns.get('mass', ()))}
        weighed = [masses[word] for word in columns.get('mass', ())]
        # LAMMPS calls every atom C unless it is told the elements.
        named = [] if set(columns.get('element', ())) == {'C'} else columns.get('element', [])
        for labels in (named, weighed, columns.get('typelabel', []), columns.get('type', [])):
            if labels and all(_names(label, None) for label in set(labels)):
                return labels
    if types is None and len(set(columns.get('element', ()))) > 1:
        text.refuse_elements()
    return type_labels(np.ones(len(rows)) if types is None else types, {}, text, 'a LAMMPS dump')
