"""Structure files. Each module reads one program's formats, and the format is detected from the content of the file."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from ase import Atoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.structures import cif, espresso, extxyz, lammps, poscar
from aiida_ilgf.formats.structures.checks import checked
from aiida_ilgf.formats.structures.lines import Text
from aiida_ilgf.formats.structures.species import named_kinds
from aiida_ilgf.inputs.limits import MAX_STRUCTURE_BYTES
from aiida_ilgf.inputs.text import FilePath, read_text, reading
from aiida_ilgf.lattice.crystal import kinds

_FORMATS: dict[str, tuple[Callable[[Text], bool], Callable[[Text], Atoms]]] = {
    'a pw.x output': (espresso.is_output, espresso.read_output),
    'a pw.x input': (espresso.is_input, espresso.read_input),
    'a CIF': (cif.is_cif, cif.read_cif),
    'a LAMMPS dump': (lammps.is_dump, lammps.read_dump),
    'a LAMMPS data file': (lammps.is_data, lammps.read_data),
    'extended XYZ': (extxyz.is_extxyz, extxyz.read_extxyz),
    'a POSCAR': (poscar.is_poscar, poscar.read_poscar),
}


def read_structure(path: FilePath, *, elements: Sequence[str] | None = None, tags: bool = True) -> Atoms:
    """Return the structure in a file as it is, with its kinds and moments.

    :param elements: the element or kind of each atom type, in order, for a file that only numbers its types.
    :param tags: whether bare numbers, such as ASE's tags and LAMMPS's types, split an element into kinds.
    """
    text = Text(path, read_text(path, MAX_STRUCTURE_BYTES), tuple(elements or ()))
    name = next((name for name, (matches, _) in _FORMATS.items() if matches(text)), None)
    if name is None:
        raise InputError(f'{path} {_unknown(text)}')
    with reading(path, name):
        atoms = checked(_FORMATS[name][1](text), str(path))
    if not tags:
        atoms.set_tags(0)
    return named_kinds(atoms, kinds(atoms))


def _unknown(text: Text) -> str:
    if text.has(r'^(phono3?py|unit_cell|natom):') or re.match(espresso.Q2R_HEADER, text.content):
        return 'is a file of phonopy, phono3py or q2r.x. Give it under the key "phonopy".'
    return (
        'is not a complete CIF, POSCAR, extended XYZ, pw.x input or output, or LAMMPS data or dump file. '
        'Convert any other format, as with "ase convert FILE structure.xyz".'
    )
