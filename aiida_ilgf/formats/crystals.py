"""Crystals from a lattice's name or from a file."""

from __future__ import annotations

import difflib
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ase import Atoms
from ase.data import atomic_numbers, reference_states
from ase.formula import Formula

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.prototypes import LATTICES, conventional_cell, lattice_name
from aiida_ilgf.formats.structures import read_structure
from aiida_ilgf.formats.structures.checks import checked
from aiida_ilgf.formats.structures.species import Moments, with_moments
from aiida_ilgf.inputs.limits import MAX_CRYSTAL_ATOMS
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.lattice.crystal import SYMMETRY_TOLERANCE, is_ordered_fcc, kinds, primitive, symmetrized, symmetry

_LOOSE_TOLERANCES = (0.01, 0.05)


def build_crystal(
    formula: str,
    lattice: str | None = None,
    a: float | None = None,
    c: float | None = None,
    u: float | None = None,
    moments: Moments | None = None,
) -> Atoms:
    """Return the conventional cell of a named lattice. An element defaults to its measured lattice and constants.

    :param lattice: a name in `LATTICES`, or another spelling of one, such as B2 or L1₂.
    :param a: the lattice constant in Å.
    :param c: the second lattice constant in Å, of a hexagonal or tetragonal lattice.
    :param u: the internal coordinate of wurtzite.
    :param moments: initial magnetic moments in Bohr magnetons, for each atom or by element.
    """
    lattice = lattice and lattice_name(lattice)
    symbols = _symbols(formula, sum(LATTICES[lattice].counts) if lattice in LATTICES else 1)
    known: dict[str, Any] = (reference_states[atomic_numbers[symbols[0]]] or {}) if len(symbols) == 1 else {}
    lattice = lattice or known.get('symmetry')
    if lattice not in LATTICES:
        raise InputError(f'{formula} needs a lattice. Give one of {", ".join(LATTICES)}, or a file.', 'lattice')
    _check_formula(formula, symbols, lattice)
    if a is None and (lattice != known.get('symmetry') or c is not None):
        raise InputError(f'{lattice} {formula} needs its lattice constant. Give a in Å.', 'a')
    if c is not None and not LATTICES[lattice].has_c:
        raise InputError(f'A {lattice} lattice has only one constant. Remove c.', 'c')
    if u is not None and lattice != 'wurtzite':
        raise InputError(f'A {lattice} lattice has no internal coordinate. Remove u.', 'u')
    a = a or known['a']
    if c is None and lattice == known.get('symmetry') and 'c/a' in known:
        c = a * known['c/a']
    if lattice == 'bct' and known.get('basis'):
        raise InputError(f'bct {formula} has more than one atom per lattice point. Give a structure file.', 'c')
    if lattice == 'bct' and c is None:
        raise InputError(f'bct {formula} needs c. Give c in Å, or a structure file.', 'c')
    return with_moments(checked(conventional_cell(lattice, symbols, a, c, u), f'{lattice} {formula}'), moments)


def _check_formula(formula: str, symbols: list[str], lattice: str) -> None:
    counts, size = LATTICES[lattice].counts, sum(LATTICES[lattice].counts)
    if len(symbols) != size:
        cause = f'has {size} atoms, but {formula} has {len(symbols)}'
    elif len(set(symbols)) == len(counts) and tuple(sorted(map(symbols.count, set(symbols)))) != counts:
        cause = f'is AB{counts[-1]}, but {formula} is not'
    elif lattice in ('L12', 'L10', 'D019') and len(set(symbols)) != 2:
        cause = f'has two elements, but {formula} has {len(set(symbols))}'
    else:
        return
    raise InputError(f'The formula of a {lattice} crystal {cause}. Correct the formula or the lattice.', 'lattice')


def _symbols(formula: str, lattice_size: int) -> list[str]:
    """Return a formula's atoms in order. An element may be in any letter case, and the lattice distinguishes Co from
    CO.
    """
    formula = unicodedata.normalize('NFKC', formula).strip()  # as in Ni₃Al
    if formula.capitalize() in atomic_numbers and not (lattice_size > 1 and _is_formula(formula)):
        formula = formula.capitalize()
    symbols = list(Formula(formula)) if _is_formula(formula) else []
    if 'X' in symbols:
        raise InputError(
            'X is not an element. For a pseudo-element of a potential, such as an average atom, name any real element '
            'here and map it under engine.lammps, as in labels: {Ni: X}.'
        )
    if not symbols:
        near = difflib.get_close_matches(formula.capitalize(), list(atomic_numbers)[1:], 1)
        raise InputError(
            f'{formula!r} is not an element or a formula. Write it like {near[0] if near else "Ti"} or NaCl.'
        )
    return symbols


def _is_formula(text: str) -> bool:
    pattern = r'(?:[A-Z][a-z]?[1-9]?){1,6}'
    return bool(re.fullmatch(pattern, text)) and all(part in atomic_numbers for part in re.findall('[A-Z][a-z]?', text))


def read_crystal(
    path: FilePath,
    *,
    tolerance: float | None = None,
    moments: Moments | None = None,
    elements: Sequence[str] | None = None,
) -> Atoms:
    """Return a file's bulk crystal, averaged over its space group, which removes the rounding of its coordinates.

    :param path: a CIF, POSCAR, extended XYZ, pw.x input or output, or LAMMPS data or dump file.
    :param tolerance: how far in Å the atoms may be from their symmetric positions. Without it, there is a warning if
        a looser one than the default would find a higher symmetry.
    :param moments: initial magnetic moments in Bohr magnetons, for each atom or by kind or element.
    :param elements: the element of each atom type, in order, for a file that only numbers its types.
    """
    atoms = crystal_as_read(path, moments, elements)
    if not atoms.pbc.all():
        raise InputError(
            f'{path} is not periodic in all three directions. If it is a slab with an interface, give it under the '
            'key "bicrystal".'
        )
    if len(atoms) > MAX_CRYSTAL_ATOMS:
        raise InputError(
            f'{path} has {len(atoms)} atoms, more than the limit of {MAX_CRYSTAL_ATOMS}. Give its unit cell.'
        )
    if tolerance is None and _offer(atoms, SYMMETRY_TOLERANCE):
        warnings.warn(f'{path}: {describe_symmetry(atoms)}', IlgfWarning, stacklevel=2)
    if is_ordered_fcc(atoms) and len(primitive(atoms)) < len(atoms):
        text = (
            f'{path}: Miller indices refer to this 4-atom cell. To use the indices of the 2-atom cell, give that cell '
            'instead.'
        )
        warnings.warn(text, IlgfWarning, stacklevel=2)
    return symmetrized(atoms, tolerance or SYMMETRY_TOLERANCE)


def crystal_as_read(path: FilePath, moments: Moments | None, elements: Sequence[str] | None) -> Atoms:
    """Return a file's crystal before it is averaged.

    Tags often number layers or sites, and would lower the symmetry. They therefore define kinds only when moments refer
    to them.
    """
    by_kind = isinstance(moments, Mapping) and not set(moments) <= set(atomic_numbers)
    return with_moments(read_structure(path, elements=elements, tags=by_kind), moments)


def describe_symmetry(atoms: Atoms, tolerance: float | None = None) -> str:
    """Name the space group of a structure as read, and the tolerance that would find a higher one."""
    tolerance = tolerance or SYMMETRY_TOLERANCE
    found = symmetry(atoms, tolerance)
    group = f'Space group {found.international} ({found.number}) at tolerance {tolerance:g} Å.'
    if len((plain := symmetry(atoms, tolerance, by_element=True)).rotations) > len(found.rotations):
        group += (
            f' Distinguishing the kinds {", ".join(dict.fromkeys(kinds(atoms)))} lowers the symmetry from '
            f'{plain.international}.'
        )
    return group + _offer(atoms, tolerance)


def _offer(atoms: Atoms, tolerance: float) -> str:
    operations = len(symmetry(atoms, tolerance).rotations)
    for looser in _LOOSE_TOLERANCES:
        if looser > tolerance and len((higher := symmetry(atoms, looser)).rotations) > operations:
            group = f'{higher.international} ({higher.number})'
            return f' If its coordinates are rounded, set tolerance to {looser:g}, which gives {group}.'
    return ''
