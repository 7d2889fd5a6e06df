"""The commands that load a potential. They contain only validated words, so a user's text can never become a
command.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement, islice
from typing import TypeVar

from aiida_ilgf.errors import InputError

MEAM = ('meam', 'meam/ms')
OVERLAY = 'hybrid/overlay'
MAX_FILES = 9

_NAME = r'[a-z][a-z0-9]*(?:/[a-z0-9]+)*'
NUMBER = r'[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?'
_SYMBOL = '[A-Z][a-z]?'
_TERM = rf'{_NAME}(?: {NUMBER})*'
_PAIR_STYLE = rf'{_NAME}( [A-Za-z0-9_.+-]+)*|hybrid(/[a-z]+)*( {_TERM})+'
# These run code, or take sub-styles and files that a study has no way to give.
_REFUSED = ('python', 'mliap', 'hybrid', 'kim', 'list', 'mesocnt')
T = TypeVar('T')


def style_of(pair_style: str) -> str:
    """Return the name of a style, without its arguments or the suffix of an accelerator."""
    return re.sub(r'/(opt|omp|gpu|kk|intel)$', '', pair_style.split()[0])


@dataclass(frozen=True)
class PairStyle:
    """One pair style, or the sum of several. The fields are those of a study's ``engine.lammps``."""

    text: str
    library_elements: Sequence[str] = ()
    pair_coeff: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or not re.fullmatch(_PAIR_STYLE, self.text):
            message = f'{self.text!r} is not a LAMMPS pair style. Give its name alone, such as eam/alloy.'
            raise InputError(message, 'pair_style')
        if self.is_overlay:
            self._check_overlay()
        for style in map(style_of, self.terms):
            if style == 'agni':
                message = 'The pair style agni gives forces but no energy. Choose a potential that gives both.'
                raise InputError(message, 'pair_style')
            if style.split('/')[0] in _REFUSED or (self.is_overlay and style == 'table'):
                raise InputError(
                    f'The pair style {style} is not supported. Use one that reads a potential file, such as '
                    f'eam/alloy, or a sum of styles with {OVERLAY}.',
                    'pair_style',
                )
        self._check_labels()
        self._check_coefficients()

    def _check_overlay(self) -> None:
        names = [term.split()[0] for term in self.terms]
        if not re.fullmatch(rf'\S+( {_TERM})+', self.text) or len(set(names)) < len(names):
            raise InputError(
                f'In {OVERLAY}, each style may appear only once, and its arguments must be numbers. '
                f'Give them as in: {OVERLAY} zbl 4 4.8 snap',
                'pair_style',
            )
        if any(style_of(term) == 'zbl' and len(term.split()) != 3 for term in self.terms):
            raise InputError('zbl takes an inner and an outer cutoff. Give both in Å, as in zbl 4 4.8.', 'pair_style')

    def _check_labels(self) -> None:
        from ase.data import chemical_symbols  # ASE takes long to import, and the study schema needs this module

        for symbol, label in self.labels.items():
            if symbol not in chemical_symbols[1:]:
                message = f"{symbol!r} is not an element. Give the element and then the file's label, as in Si: Si(D)."
                raise InputError(message, 'labels')
            if not re.fullmatch(r'[A-Za-z0-9][A-Za-z0-9_()+.-]*', label) or label == 'NULL':
                raise InputError(f'{label!r} is not a label of a potential. Give one word, such as Si(D).', 'labels')
        for label in self.library_elements:
            if not re.fullmatch('[A-Z][A-Za-z0-9_]*', label):
                message = f'{label!r} is not a label of a MEAM library. Give one such as Ni or Ni4.'
                raise InputError(message, 'library_elements')

    def _check_coefficients(self) -> None:
        from ase.data import chemical_symbols

        for line in self.pair_coeff:
            match = re.fullmatch(rf'({_SYMBOL}) ({_SYMBOL}) ({_NAME})( {NUMBER})+', line)
            if match is None or not {match[1], match[2]} <= set(chemical_symbols):
                message = f'{line!r} is not two elements, a style and numbers. Write it as: Cu Ni lj/cut 0.01 2.5'
                raise InputError(message, 'pair_coeff')
            if not (self.is_overlay and match[3] in self.text.split()[1:]):
                raise InputError(
                    f'{match[3]} is not a part of pair_style. Add it to pair_style, after {OVERLAY}.', 'pair_coeff'
                )

    @property
    def is_overlay(self) -> bool:
        """Whether it is a sum of styles."""
        return style_of(self.text) == OVERLAY

    @cached_property
    def terms(self) -> list[str]:
        """The styles that add up to the potential, each with its arguments."""
        return re.findall(rf'(?<= ){_TERM}(?!\S)', self.text) if self.is_overlay else [self.text]

    def _file_count(self, term: str, given: int) -> int:
        if style_of(self.text) == 'eam':  # one file for each element
            return given or 1
        if self.is_overlay and (style_of(term) == 'zbl' or any(term.split()[0] in p.split() for p in self.pair_coeff)):
            return 0
        return 2 if style_of(term) in (*MEAM, 'snap', 'pod') else 1

    def with_files(self, files: Sequence[T]) -> list[tuple[str, list[T]]]:
        """Return each term with its files, or raise an error if the number of files is wrong."""
        counts = [self._file_count(term, len(files)) for term in self.terms]
        if not 0 < sum(counts) <= MAX_FILES:
            raise InputError(
                f'These pair styles need {sum(counts)} potential files in total. Choose styles that need 1 to '
                f'{MAX_FILES}.',
                'pair_style',
            )
        if len(files) != sum(counts):
            count = 'two' if sum(counts) == 2 else sum(counts)
            wanted = (
                'one file'
                if count == 1
                else f"a list of {count} files, in the order in which LAMMPS's pair_coeff commands take them"
            )
            other = ', or give pair_coeff for the styles that read no file' if self.is_overlay else ''
            message = (
                f'The number of potential files, {len(files)}, is wrong for the pair style {style_of(self.text)}. '
                f'Give {wanted}{other}.'
            )
            raise InputError(message, 'potential')
        rest = iter(files)
        return [(term, list(islice(rest, count))) for term, count in zip(self.terms, counts, strict=True)]

    def commands(self, files: Sequence[str], symbols: Sequence[str], labels: Mapping[str, Sequence[str]]) -> list[str]:
        """Return the commands that load the potential from ``files``.

        :param symbols: The element of each atom type, or an empty text for a type that no atom has.
        :param labels: For each term that reads files, the label of each atom type. For eam it is the type's file.
        """
        if unknown := [name for name in symbols if name and not re.fullmatch(_SYMBOL, name)]:
            raise InputError(f'{unknown[0]!r} is not an element. Give chemical symbols.', 'elements')
        lines = {
            term: self._coefficients(term, own, labels[term]) if own else self._pairs(term.split()[0], symbols)
            for term, own in self.with_files(files)
        }
        used = [term for term in lines if lines[term]]  # LAMMPS refuses a style that acts on no pair
        text = ' '.join([self.text.split()[0], *used]) if self.is_overlay else self.text
        return [f'pair_style {text}', *(f'pair_coeff {line}' for term in used for line in lines[term])]

    def _coefficients(self, term: str, files: Sequence[str], labels: Sequence[str]) -> list[str]:
        style = style_of(term)
        if style == 'eam' and len(files) > 1:
            return [f'{kind} {kind} {file}' for kind, file in enumerate(labels, 1)]
        if style in MEAM:
            words = [files[0], *self.library_elements, files[1], *labels]
        elif style == 'eim':
            words = [*dict.fromkeys(labels), *files, *labels]
        else:
            words = [*files, *(() if style == 'eam' else labels)]
        return [' '.join(['* *', *(term.split()[:1] if self.is_overlay else []), *words])]

    def _pairs(self, name: str, symbols: Sequence[str]) -> list[str]:
        """Return the coefficients of a pair potential. Those of ZBL are by default the atomic numbers."""
        from ase.data import atomic_numbers

        given = {frozenset(words[:2]): words[3:] for words in map(str.split, self.pair_coeff) if words[2] == name}
        lines, types = [], [(kind, symbol) for kind, symbol in enumerate(symbols, 1) if symbol]
        for (i, one), (j, other) in combinations_with_replacement(types, 2):
            default = [atomic_numbers[one], atomic_numbers[other]] if style_of(name) == 'zbl' else None
            if numbers := given.get(frozenset((one, other)), default):
                lines.append(' '.join(map(str, (i, j, name, *numbers))))
        return lines
