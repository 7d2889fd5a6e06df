"""VASP's POSCAR and CONTCAR."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.structures.checks import check_size
from aiida_ilgf.formats.structures.lines import Line, Text, table
from aiida_ilgf.formats.structures.species import ELEMENTS, labeled_atoms, type_labels
from aiida_ilgf.inputs.limits import MAX_DATA_BYTES
from aiida_ilgf.inputs.text import read_text
from aiida_ilgf.lattice.crystal import Array

_POTENTIAL = re.compile(r'(_(sv|pv|d|s|h|2|3|AE|GW))*_?(/.*)?$')
"""What VASP 6 appends to an element: the flavor of its potential, and a hash."""


def is_poscar(text: Text) -> bool:
    """Tell whether a file starts with a scale and three vectors, under at most a few lines of title."""
    return _scale_place(text) is not None


def _scale_place(text: Text) -> int | None:
    numeric = [bool(re.match(r'\W{0,2}\d', line.text.strip())) for line in text.lines[:8]]
    sizes = [len(re.split(r'[\s;]+|,\s', line.text.strip())) for line in text.lines[:8]]
    places = [place for place in (1, 0, 2, 3, 4) if numeric[place : place + 4] == [True] * 4]
    return next((place for place in places if min(sizes[place + 1 : place + 4]) >= 3), None)


def read_poscar(text: Text) -> Atoms:
    """Read a POSCAR. Different labels of one element, such as Fe1 and Fe2, become kinds."""
    start = _scale_place(text) or 0
    cell = table(text.lines[start + 1 : start + 4], range(3), 'a lattice vector')
    scale = _scale(text.lines[start], cell)
    header = text.rows(start + 4, 3, 'lines of elements, counts and coordinates')
    names = [] if header[0].leading else [_POTENTIAL.sub('', word) for word in header.pop(0).words]
    counts = header[0].leading
    if not counts or min(counts) < 0 or np.any(np.mod(counts, 1)) or len(names) not in (0, len(counts)):
        raise header[0].error('the number of atoms of each element')
    count = check_size(sum(counts), text.path)

    after = text.lines.index(header[1])
    mode = text.rows(after, 2, 'lines')[header[1].words[0][0] in 'Ss']
    if mode.words[0][0] not in 'DdFfCcKk':
        raise mode.error('the word Direct or Cartesian')
    rows = text.rows(text.lines.index(mode) + 1, count, 'atoms')
    _check_end(text, rows)
    positions = table(rows, range(3), "an atom's three coordinates")
    positions = positions * scale if mode.words[0][0] in 'CcKk' else positions @ (cell * scale)

    types = np.repeat(np.arange(1, len(counts) + 1), np.array(counts, dtype=int))
    if not names and not text.elements:
        names = _unlisted_elements(text, rows, types, text.lines[0].words if start else [])
    labels = type_labels(types, dict(enumerate(names, 1)), text, 'a POSCAR without a line of elements,')
    return labeled_atoms(labels, positions, cell * scale, text.path)


def _scale(line: Line, cell: Array) -> Array:
    """Return the factors of the Cartesian axes. A negative number in the file is the volume."""
    scale = np.array(line.leading)
    if len(scale) == 1 and scale[0] < 0 and np.linalg.det(cell):
        return np.cbrt(-scale / abs(np.linalg.det(cell)))
    if len(scale) not in (1, 3) or scale.min() <= 0:
        raise line.error('a scale factor')
    return scale


def _check_end(text: Text, rows: list[Line]) -> None:
    """Refuse atoms beyond those counted. Velocities are set apart by a line."""
    following = next((line for line in text.lines if line.index == rows[-1].index + 1), None)
    if following and len(following.leading) >= 3:
        raise InputError(f'{text.path} lists more atoms than the {len(rows)} that it declares. Correct the counts.')
    if len(text.find(r'Direct\s+configuration')) > 1:
        raise InputError(f'{text.path} is an XDATCAR with several structures. Give the CONTCAR.')


def _unlisted_elements(text: Text, rows: list[Line], types: Array, title: list[str]) -> list[str]:
    """Return the elements of a file in VASP 4's form, if they are stated elsewhere, and otherwise none."""
    remarks = {(int(each), row.text.split()[-1].lstrip('#!')) for each, row in zip(types, rows, strict=True)}
    flagged = any(row.words[3:4] in (['T'], ['F']) and len(row.text.split()) == 6 for row in rows)  # F is no fluorine
    for names in ([] if flagged else [name for _, name in sorted(remarks)], _potcar_elements(Path(text.path).parent)):
        if _are_elements(names, types):
            return names
    # A title is free text, in which "BCC Fe" would pass for boron. Only a bare list, as phonopy writes it, counts.
    if not _are_elements(title, types):
        return []
    if len(title) > 1:
        formula = ', '.join(f'{count} {name}' for name, count in zip(title, np.bincount(types)[1:], strict=True))
        warnings.warn(
            f'{text.path} has no line of elements. Its first line suggests that it contains {formula}. Confirm this '
            'by adding the line of elements above the counts.',
            IlgfWarning,
            stacklevel=2,
        )
    return title


def _are_elements(names: Sequence[str], types: Array) -> bool:
    return len(names) == types.max() and set(names) <= ELEMENTS


def _potcar_elements(folder: Path) -> list[str]:
    for name in ('POTCAR', 'POTCAR.gz', 'POTCAR.bz2', 'OUTCAR', 'OUTCAR.gz', 'OUTCAR.bz2'):
        if (folder / name).is_file() and (folder / name).stat().st_size:
            return re.findall(r'TITEL\s*=\s*\S+\s+([A-Z][a-z]?)', read_text(folder / name, MAX_DATA_BYTES))
    return []
