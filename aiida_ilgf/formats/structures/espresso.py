"""The input and the output of Quantum ESPRESSO's pw.x."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.units import Bohr

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.structures.checks import check_size
from aiida_ilgf.formats.structures.lines import Line, Text, number, table
from aiida_ilgf.formats.structures.species import collinear, evened, labeled_atoms
from aiida_ilgf.lattice.crystal import Array

Q2R_HEADER = r'\s*\d+ +\d+[ -]+\d+( *-?\d+\.\d+){6} *\n'
"""The first line of q2r.x's force constants: ntyp, nat, ibrav and celldm."""

_SCALARS = (
    'ibrav', 'nat', 'ntyp', 'a', 'b', 'c', 'cosab', 'cosac', 'cosbc', 'space_group',
    'nspin', 'noncolin', 'tot_magnetization',
)  # fmt: skip
_ARRAYS = ('celldm', 'starting_magnetization', 'angle1', 'angle2')
_NOBLE_GASES = np.array([0, 2, 10, 18, 36, 54, 86])
_DECIMAL = r'-?\d+\.\d+'


def is_input(text: Text) -> bool:
    """Tell whether a file is an input."""
    return text.has(r'^[ \t]*(&system\b|ATOMIC_POSITIONS)')


def is_output(text: Text) -> bool:
    """Tell whether a file is an output."""
    return text.has(r'^[ \t]*(Program PWSCF|lattice parameter \(alat\))')


def bravais_cell(ibrav: int, celldm: Sequence[float]) -> Array | None:
    """Return the cell of ``ibrav`` and the six ``celldm`` by rows, in units of the first, or None if there is none."""
    _, b, c, fourth, fifth, sixth = celldm
    if not max(abs(fourth), abs(fifth), abs(sixth)) < 1:
        return None
    x, y, z = np.sqrt([(1 - fourth) / 2, (1 - fourth) / 6, max(0, 1 + 2 * fourth) / 3])
    u, v = z - 8**0.5 * y, z + 2**0.5 * y
    tilted_b, tilted_c = (
        [b * fourth, b * (1 - fourth**2) ** 0.5, 0],
        [c * fifth, 0, c * (1 - fifth**2) ** 0.5],
    )
    sine = (1 - sixth**2) ** 0.5
    height = max(0, 1 + 2 * fourth * fifth * sixth - fourth**2 - fifth**2 - sixth**2) ** 0.5 / sine
    cells = {
        1: np.eye(3),
        2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
        3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
        -3: np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2,
        4: [[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, c]],
        5: [[x, -y, z], [0, 2 * y, z], [-x, -y, z]],
        -5: np.array([[u, v, v], [v, u, v], [v, v, u]]) / 3**0.5,
        6: np.diag([1, 1, c]),
        7: np.array([[1, -1, c], [1, 1, c], [-1, -1, c]]) / 2,
        8: np.diag([1, b, c]),
        9: [[0.5, b / 2, 0], [-0.5, b / 2, 0], [0, 0, c]],
        -9: [[0.5, -b / 2, 0], [0.5, b / 2, 0], [0, 0, c]],
        91: [[1, 0, 0], [0, b / 2, -c / 2], [0, b / 2, c / 2]],
        10: np.array([[1, 0, c], [1, b, 0], [0, b, c]]) / 2,
        11: np.array([[1, b, c], [-1, b, c], [-1, -b, c]]) / 2,
        12: [[1, 0, 0], tilted_b, [0, 0, c]],
        -12: [[1, 0, 0], [0, b, 0], tilted_c],
        13: [[0.5, 0, -c / 2], tilted_b, [0.5, 0, c / 2]],
        -13: [[0.5, b / 2, 0], [-0.5, b / 2, 0], tilted_c],
        14: [[1, 0, 0], [b * sixth, b * sine, 0], [c * fifth, c * (fourth - fifth * sixth) / sine, c * height]],
    }
    return np.array(cells[ibrav], dtype=float) if ibrav in cells else None


def read_input(text: Text) -> Atoms:
    """Read an input. Its species are kinds, and ``starting_magnetization`` gives their moments."""
    text.refuse_elements()
    system = _system(text)
    places = text.find('ATOMIC_POSITIONS')
    if len(places) != 1 or not {'nat', 'ibrav'} <= system.keys():
        raise InputError(f'{text.path} is not a complete pw.x input. Give ibrav, nat and one card ATOMIC_POSITIONS.')
    if system.get('space_group') or 'crystal_sg' in text.lines[places[0]].text.lower():
        raise InputError(f"{text.path} is a pw.x input that uses space_group. Give pw.x's output, which has all atoms.")
    alat = system.get('celldm(1)', 0) * Bohr or system.get('a', 0)
    cell = _input_cell(text, system, alat)
    count = check_size(system['nat'], text.path)
    labels, positions = _positions_card(text, places[0], count, cell, alat or float(np.linalg.norm(cell[0])))
    atoms = labeled_atoms(labels, positions, cell, text.path)
    if system.get('nspin', 1) > 1 or system.get('noncolin'):
        atoms.set_initial_magnetic_moments(_starting_moments(text, system, labels, atoms.numbers))
    return atoms


def _system(text: Text) -> dict[str, float]:
    """Return the numbers and flags of &SYSTEM by lowercase name, with an array's items as in ``celldm(1)``."""
    plain = re.sub(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""", ' ', text.content).lower()
    namelist = re.search(r'&system\b(.*?)(/|&end)', plain, re.DOTALL)
    parts = re.split(r'([a-z]\w*)\s*(?:\(([\d\s,]*)\))?\s*=', namelist[1] if namelist else '')
    values = {}
    for name, index, listed in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        if name not in _SCALARS and name not in _ARRAYS:
            continue
        words = listed.replace(',', ' ').split()
        items = [float(word.strip('.')[:1] == 't') if name == 'noncolin' else number(word) for word in words]
        if None in items or (name in _SCALARS and len(items) != 1) or re.search(r'(?<![.\d])\d+,\d+\b(?!\.)', listed):
            raise InputError(
                f'{text.path} gives {name} as {listed.strip()[:40]!r}. Give a number, with a decimal point.'
            )
        for place, item in enumerate(items, int(index or 1)):
            values[name if name in _SCALARS else f'{name}({place})'] = item or 0.0
    return values


def _input_cell(text: Text, system: dict[str, float], alat: float) -> Array:
    ibrav = int(system['ibrav'])
    if not ibrav:
        if len(places := text.find('CELL_PARAMETERS')) != 1:
            raise InputError(f'{text.path} is a pw.x input with ibrav = 0. Give it one card CELL_PARAMETERS.')
        return _cell_card(text, places[0], alat)
    celldm = [system.get(f'celldm({index})', 0) for index in range(1, 7)]
    if alat and not celldm[0]:
        ab, ac, bc = (system.get(f'cos{pair}', 0) for pair in ('ab', 'ac', 'bc'))
        celldm[1:] = [system.get('b', 0) / alat, system.get('c', 0) / alat, bc if ibrav == 14 else ab, ac, ab]
    if (cell := bravais_cell(ibrav, celldm)) is None or not alat * np.linalg.det(cell):
        raise InputError(
            f'{text.path} is a pw.x input whose ibrav = {ibrav} gives no cell. Check ibrav, and celldm or A.'
        )
    return alat * cell


def _unit(title: Line, allowed: Sequence[str]) -> str:
    """Return the option of a card, which is empty if there is none."""
    option = [*re.findall('[a-z_]+', ' '.join(title.words).lower()), ''][1]
    if option and option not in allowed:
        raise title.error(f'a card in one of the units {", ".join(allowed)}')
    return option


def _cell_card(text: Text, place: int, alat: float) -> Array:
    title = text.lines[place]
    if stated := re.search(rf'alat\s*=\s*({_DECIMAL})', title.text):
        alat = float(stated[1]) * Bohr
    units = {'angstrom': 1, 'bohr': Bohr, 'alat': alat, 'cubic': alat or Bohr, 'hexagonal': alat or Bohr}
    scale = units.get(_unit(title, list(units)), alat or Bohr)
    return scale * table(text.rows(place + 1, 3, 'lattice vectors'), range(3), 'a lattice vector')


def _positions_card(text: Text, place: int, count: int, cell: Array, alat: float) -> tuple[list[str], Array]:
    units = {'crystal': cell, 'angstrom': np.eye(3), 'bohr': Bohr * np.eye(3), 'alat': alat * np.eye(3)}
    basis = units[_unit(text.lines[place], list(units)) or 'alat']
    rows = text.rows(place + 1, count, 'atoms')
    following = next((line for line in text.lines[place + count :] if line.index > rows[-1].index and line.words), None)
    if following and len(following.words) in (4, 7) and None not in map(number, following.words[1:]):
        raise InputError(f'{text.path} lists more atoms than nat = {count}. Correct nat.')
    return [row.words[0] for row in rows], table(rows, range(1, 4), 'a species and three coordinates') @ basis


def _starting_moments(text: Text, system: dict[str, float], labels: list[str], numbers: Array) -> Array:
    """Return moments in Bohr magnetons. The input gives them as fractions of the valence, which is stated only in the
    UPF files.
    """
    places = text.find('ATOMIC_SPECIES')
    rows = text.rows(places[0] + 1, int(system.get('ntyp', 0)), 'species') if places else []
    index = {row.words[0].lower(): place for place, row in enumerate(rows, 1)}
    if missing := [label for label in labels if label.lower() not in index]:
        raise InputError(f'{text.path} has atoms of {missing[0]}, but no such species. Check ATOMIC_SPECIES and ntyp.')
    size, polar, azimuth = (
        np.array([system.get(f'{name}({index[label.lower()]})', 0) for label in labels]) for name in _ARRAYS[1:]
    )
    if not size.any():
        return np.full(len(labels), system.get('tot_magnetization', 0) / len(labels))
    if np.abs(size).max() <= 1:  # newer versions take larger values as the moments themselves
        size = size * (numbers - _NOBLE_GASES[np.searchsorted(_NOBLE_GASES, numbers) - 1])
    polar, azimuth = np.radians([polar, azimuth]) * system.get('noncolin', 0)
    directions = np.column_stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    return collinear(size[:, None] * directions, text.path)


def read_output(text: Text) -> Atoms:
    """Read the last structure of an output, with the last moments that it prints."""
    text.refuse_elements()
    headers = [
        text.find(start) for start in (r'celldm\(1\)', 'number of atoms/cell', 'crystal axes:', r'site n\..*alat')
    ]
    if not all(headers):
        raise InputError(f'{text.path} is a pw.x output that ends before its structure. Give the input instead.')
    size, counted, axes, sites = (places[-1] for places in headers)
    alat = _decimals(text.lines[size : size + 1], 1)[0, 0] * Bohr
    count = check_size(float(text.lines[counted].words[-1]), text.path)
    cell = alat * _decimals(text.rows(axes + 1, 3, 'lattice vectors'), 3)
    rows = text.rows(sites + 1, count, 'atoms')
    labels, positions = [row.words[1] for row in rows], alat * _decimals(rows, 3)
    if moved := [place for place in text.find('ATOMIC_POSITIONS') if place > sites]:
        if resized := [place for place in text.find('CELL_PARAMETERS') if sites < place < moved[-1]]:
            cell = _cell_card(text, resized[-1], alat)
        labels, positions = _positions_card(text, moved[-1], count, cell, alat)
    atoms = labeled_atoms(labels, positions, cell, text.path)
    atoms.set_initial_magnetic_moments(evened(_printed_moments(text, labels), atoms.numbers))
    return atoms


def _decimals(rows: Sequence[Line], count: int) -> Array:
    """Return the first decimal numbers of each row, which Fortran's fixed columns may have run together."""
    values = [re.findall(_DECIMAL, row.text)[:count] for row in rows]
    for row, found in zip(rows, values, strict=True):
        if len(found) < count:
            raise row.error('a complete line of a pw.x output')
    return np.array(values, dtype=float)


def _printed_moments(text: Text, labels: list[str]) -> Array:
    """Return the last moments on the atoms, or else the starting ones, or else zeros."""
    count = len(labels)
    if len(sites := text.find(r'atom:?\s*\d+.*magn[:=]')) >= count:
        found = [re.split('magn[:=]', text.lines[place].text)[1].split()[0] for place in sites]
        return np.array(found[: len(found) // count * count][-count:], dtype=float)
    if len(sites := text.find(r'magnetization\s*:')) >= count:
        rows = [text.lines[place] for place in sites[: len(sites) // count * count][-count:]]
        return collinear(_decimals(rows, 3), text.path)
    if not (starts := text.find(r'atomic species\s+magnetization')):
        return np.zeros(count)
    kinds = int(text.lines[text.find('number of atomic types')[-1]].words[-1])
    parts, valences = (
        {row.words[0]: float(row.words[1]) for row in text.rows(places[-1] + 1, kinds, 'species')}
        for places in (starts, text.find(r'atomic species\s+valence'))
    )
    return np.array([parts[label] * valences[label] for label in labels])
