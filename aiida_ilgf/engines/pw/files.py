"""The input file of pw.x, and what is read from its output."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np
from ase import Atoms, units

from aiida_ilgf.engines.pw.namelists import PROJECTORS, hubbard_terms, line_first, periodic_box, species_labels
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.procedure import Result


def input_text(
    atoms: Atoms,
    namelists: Mapping[str, Mapping[str, Any]],
    pseudos: Mapping[str, str],
    mesh: Sequence[int],
    settings: Mapping[str, Any],
) -> str:
    """Return the input for a structure, given a file name for each of its `species_labels` and a stage's settings."""
    labels, species = species_labels(atoms).tolist(), sorted(pseudos)
    moves = namelists['CONTROL']['calculation'] != 'scf'
    complete = {'CONTROL': {}, 'SYSTEM': {}, 'ELECTRONS': {}, **({'IONS': {}} if moves else {}), **namelists}
    complete['SYSTEM'] = {'ibrav': 0, 'nat': len(atoms), 'ntyp': len(species), **namelists['SYSTEM']}
    lines = []
    for name, variables in complete.items():
        lines += [f'&{name}', *_assignments(variables, species), '/']
    masses = dict(zip(labels, atoms.get_masses(), strict=True))
    lines += ['ATOMIC_SPECIES', *(f'{label} {masses[label]} {pseudos[label]}' for label in species)]
    lines += ['ATOMIC_POSITIONS angstrom', *map('{} {}'.format, labels, map(_row, atoms.positions))]
    lines += ['K_POINTS automatic', ' '.join(map(str, [*line_first(atoms, mesh), 0, 0, 0]))]
    lines += ['CELL_PARAMETERS angstrom', *map(_row, line_first(atoms, periodic_box(atoms, settings['vacuum'])))]
    if terms := hubbard_terms(atoms, settings):
        lines += [
            f'HUBBARD {settings.get("hubbard_projectors", PROJECTORS)}',
            *('U {}-{} {}'.format(*t) for t in terms),
        ]
    return '\n'.join(lines) + '\n'


def _row(vector: Array) -> str:
    return ' '.join(f'{value:.10f}' for value in vector)


def _assignments(variables: Mapping[str, Any], species: Sequence[str]) -> Iterator[str]:
    for name, value in variables.items():
        items = {name: value}
        if isinstance(value, Mapping):
            items = {f'{name}({species.index(label) + 1})': item for label, item in value.items()}
        elif isinstance(value, list | tuple):
            items = {f'{name}({index})': item for index, item in enumerate(value, 1)}
        for key, item in items.items():
            yield f'  {key} = {f".{item}.".lower() if isinstance(item, bool) else repr(item)}'


def read_result(xml: str, atoms: Atoms, mode: str | None) -> Result:
    """Return the result for a structure from the text of pw.x's XML file."""
    output: Any = ElementTree.fromstring(xml).find('output')

    def numbers(path: str) -> Array:
        return np.array(' '.join(node.text for node in output.findall(path)).split(), dtype=float)

    forces = numbers('forces').reshape(-1, 3) * units.Hartree / units.Bohr
    stress = np.zeros((3, 3))
    if atoms.pbc.all():  # pw.x reports the pressure tensor, whose sign is opposite
        stress = -numbers('stress').reshape(3, 3) * units.Hartree / units.Bohr**3
    moved = None
    if mode:
        positions, cell = (
            numbers(f'atomic_structure/{part}/*').reshape(-1, 3) for part in ('atomic_positions', 'cell')
        )
        moved = with_relaxed_cell(atoms, positions * units.Bohr, cell * units.Bohr, mode)
    return Result(float(numbers('total_energy/etot')[0] * units.Hartree), forces, stress, True, moved)


def final_moments(output: str, count: int) -> Array | None:
    """Return the last moments in μB that pw.x has printed for some number of atoms, or None without collinear spin."""
    _, title, table = output.rpartition('Magnetic moment per site')
    return np.array(re.findall(r'magn[:=] *(\S+)', table)[:count], dtype=float) if title else None


def with_relaxed_cell(atoms: Atoms, positions: Array, cell: Array, mode: str) -> Atoms:
    """Return a structure at new positions, with those vectors of a new cell that a mode frees."""
    fixed = {'cell': 0, 'normal': 2, 'atoms': 3}[mode]
    return placed(atoms, positions, np.vstack([atoms.cell.array[:fixed], cell[fixed:]]))


def own_error(text: str) -> str | None:
    """Return pw.x's own error in one line, from its output or from its file CRASH."""
    match = re.search(
        r'(?:Error in routine|from)\s+(\S+)\s*(?:\(\s*-?\d+\)|: error #\s*-?\d+):?\n(.*?)\n\s*%%%', text, re.S
    )
    return match and f'{match[1]}: {" ".join(match[2].split())[:300]}'


def version_in(text: str) -> tuple[int, ...] | None:
    """Return the version that pw.x's output names, such as (7, 5)."""
    match = re.search(r'Program PWSCF v\.(\d+)\.(\d+)', text)
    return match and (int(match[1]), int(match[2]))
