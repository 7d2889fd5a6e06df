"""From the labels, type numbers and moments in a file to elements, kinds and collinear moments."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.structures.lines import Text
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.lattice.crystal import Array, kinds, with_kinds
from aiida_ilgf.lattice.layers import ranks
from aiida_ilgf.words import number_of

Moments = Sequence[float] | Mapping[str, float]

ELEMENTS = frozenset(chemical_symbols[1:])

_SAME_MOMENT = 0.3
"""Computed moments within this many Bohr magnetons differ only by noise."""


def element_of(label: str, among: Collection[str] = ELEMENTS) -> str | None:
    """Return the element of a label such as NI1, Fe_up, FeA, O2- or Oa. A two-letter symbol takes precedence."""
    letters = re.match('[A-Za-z]*', label)[0].capitalize()  # type: ignore[index]
    if letters == 'D':
        return 'H'
    if letters[:2] in among:
        return letters[:2]
    return letters[0] if len(letters) == 2 and letters[0] in among else None


def labeled_atoms(labels: Sequence[str], positions: Array, cell: Array, path: FilePath) -> Atoms:
    """Return a periodic structure, in which different labels of one element, such as Fe1 and Fe2, are its kinds."""
    elements = {label: element_of(label) for label in labels}
    for label, element in elements.items():
        if element is None:
            raise InputError(
                f'{path} has atoms named {label[:20]!r}, which is not an element. Label each atom with its chemical '
                'symbol.'
            )
    atoms = Atoms([elements[label] for label in labels], positions, cell=cell, pbc=True)
    found = list(elements.values())
    if len(set(found)) < len(found):
        names = {label: label if found.count(element) > 1 else element for label, element in elements.items()}
        atoms.arrays['kind'] = np.array([names[label] for label in labels], dtype='U16')
    return atoms


def type_labels(types: Array, known: Mapping[int, str | None], text: Text, form: str) -> list[str]:
    """Return each atom's label from its type, counted from 1. The user's elements take precedence over the ``known``
    ones.
    """
    last = int(max([types.max(), *known]))
    if types.min() < 1 or (types % 1).any():
        raise InputError(
            f'{text.path} has atom types that are not 1, 2, 3 and so on. Number them consecutively from 1, or name '
            'them.'
        )
    if text.elements and not types.max() <= len(text.elements) <= last:
        cause = f'{text.path} has {number_of(last, "atom type")}, but the key "elements" lists {len(text.elements)}'
        raise InputError(f'{cause}. Give one for each type.', 'elements')
    names = dict(enumerate(text.elements, 1)) or known
    if not all(names.get(int(each)) for each in set(types)):
        example = ', '.join(['Ni', 'Al', '...'][:last])
        raise InputError(
            f'{text.path} is {form} whose atoms have type numbers and no elements. Give the element of each type, '
            f'in order, as in "elements: [{example}]".',
            'elements',
        )
    return [str(names[int(each)]) for each in types]


def collinear(moments: Array, path: FilePath) -> Array:
    """Return moments (N,) from numbers, or from vectors (N, 3) along one axis, whose largest component is positive."""
    moments = moments.reshape(len(moments), -1)
    axis = np.linalg.svd(moments, full_matrices=False)[2][0]
    axis *= np.sign(axis[abs(axis).argmax()])
    along = moments @ axis
    if np.abs(moments - np.outer(along, axis)).max() > 0.02 * max(1, np.abs(along).max()):
        raise InputError(f'{path} has non-collinear magnetic moments. Give a file with collinear ones, or with none.')
    return along.round(10)


def evened(moments: Array, numbers: Array) -> Array:
    """Return computed moments with one value for all atoms of an element whose moments differ only by noise."""
    result = np.zeros(len(moments))
    for number in np.unique(numbers):
        own = moments[numbers == number]
        groups = ranks(own, _SAME_MOMENT)
        result[numbers == number] = (np.bincount(groups, own) / np.bincount(groups))[groups].round(2)
    return result


def with_moments(atoms: Atoms, moments: Moments | None) -> Atoms:
    """Return the structure with magnetic moments, given for each atom or by kind or element, and kinds to match."""
    if moments is None:
        return with_kinds(atoms)
    names, symbols = kinds(atoms), atoms.get_chemical_symbols()
    if isinstance(moments, Mapping):
        if unknown := set(moments) - {*names, *symbols}:
            known = ', '.join(sorted({*names, *symbols}))
            raise InputError(f'The crystal has no kind {min(unknown)!r}. Give moments for {known}.', 'moments')
        moments = [moments.get(name, moments.get(symbol, 0.0)) for name, symbol in zip(names, symbols, strict=True)]
    if len(moments) != len(atoms):
        raise InputError(
            f'The number of moments, {len(moments)}, differs from the number of atoms, {len(atoms)}. Give one moment '
            'for each atom.',
            'moments',
        )
    magnetic = with_kinds(atoms)
    magnetic.set_initial_magnetic_moments(np.array(moments, dtype=float))
    return named_kinds(magnetic, names)


def named_kinds(atoms: Atoms, names: Sequence[str] | np.ndarray) -> Atoms:
    """Return the structure with the given kinds, renamed if atoms of one kind differ in element or moment."""
    moments = atoms.get_initial_magnetic_moments().round(3).reshape(len(atoms), -1)
    distinct, tags = np.unique(names, return_inverse=True)
    named = atoms.copy()
    named.arrays.pop('kind', None)
    named.set_tags(tags)
    named = with_kinds(named)
    if len(np.unique(np.column_stack([tags, atoms.numbers, moments]), axis=0)) == len(distinct):
        named.arrays['kind'] = np.asarray(names, dtype='U16')
    return named
