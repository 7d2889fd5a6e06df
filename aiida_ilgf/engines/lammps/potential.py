"""A LAMMPS potential: a pair style with its files."""

from __future__ import annotations

import importlib.util
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from aiida_ilgf.engines.lammps.contents import (
    mentions_charges,
    potential_cutoff,
    potential_labels,
    styles_of_layout,
    zbl_cutoffs,
)
from aiida_ilgf.engines.lammps.meam import MeamFiles, element_of
from aiida_ilgf.engines.lammps.style import MEAM, PairStyle, style_of
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.inputs.text import find_file
from aiida_ilgf.words import number_of

_WHOLE = ('meam/spline', 'polymorphic', 'eam/cd', 'eam/cd/old', 'snap', 'eam')
"""The styles that get an atom type for every element of their files, in the files' order. Most require it, and snap
does with chemflag. eam interpolates its files onto one grid, so an energy would depend on which of them are loaded."""


def find_potential(name: str | os.PathLike[str]) -> Path:
    """Return the file at a path, or else the one of that name in LAMMPS_POTENTIALS or among those LAMMPS ships."""
    folders = [Path(folder) for folder in os.environ.get('LAMMPS_POTENTIALS', '').split(os.pathsep) if folder]
    package = importlib.util.find_spec('lammps')
    if package and package.origin:
        folders.append(Path(package.origin).parent / 'share' / 'lammps' / 'potentials')
    folders.append(Path('/usr/share/lammps/potentials'))
    return find_file(name, folders, 'potential')


@dataclass(frozen=True)
class _Term:
    """One style of a potential, with the names and texts of the files that it reads."""

    text: str
    names: Sequence[str]
    texts: Sequence[str]
    pair_style: PairStyle

    @property
    def style(self) -> str:
        return style_of(self.text)

    @cached_property
    def meam(self) -> MeamFiles | None:
        return MeamFiles(self.names[0], self.texts[0], self.names[1], self.texts[1]) if self.style in MEAM else None

    @cached_property
    def held(self) -> list[str] | None:
        """The labels that the files offer, if their format states them."""
        if self.meam:
            return self.meam.entries(self.pair_style.library_elements)
        if self.style != 'eam':
            return potential_labels(self.text, self.texts[0], self.names[0])
        files = zip(self.texts, self.names, strict=True)
        labels = [label for file in files for label in potential_labels('eam', *file) or ()]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f'Two of the files are for {twice[0]}. Give one file for each element.', 'potential')
        return labels

    def label(self, symbol: str) -> str | None:
        """Return the label for an element, if there is one. Only a MEAM entry is recognized by its first letters."""
        label = self.pair_style.labels.get(symbol, symbol)
        if self.held is None or label in self.held:
            return label
        alike = [label for label in self.held if element_of(label) == symbol]
        return alike[0] if self.meam and len(alike) == 1 and symbol not in self.pair_style.labels else None

    def check(self, symbols: Sequence[str]) -> None:
        """Refuse a file that is laid out for another style, and an element without a label."""
        from ase.data import chemical_symbols  # ASE takes long to import, and the study schema needs this module

        held, name = self.held or [], ' with '.join(self.names)
        if (styles := styles_of_layout(self.text, self.texts[0])) and self.style not in styles:
            message = f'{name} has the layout of {styles[0]}, and not of {self.style}. Give pair_style: {styles[0]}.'
            raise InputError(message, 'pair_style')
        if (symbol := next((symbol for symbol in symbols if not self.label(symbol)), None)) is None:
            return
        subject, holds = f'The {self.text} potential {name} has', f'it holds {", ".join(held) or "no element"}'
        if symbol in self.pair_style.labels:
            raise InputError(
                f'{subject} no label {self.pair_style.labels[symbol]}: {holds}. Give a label that the potential holds.',
                'labels',
            )
        if alike := [label for label in held if element_of(label) == symbol]:
            raise InputError(
                f'{subject} {number_of(len(alike), "label")} for {symbol}: {", ".join(alike)}. '
                f'Choose one, as in labels: {{{symbol}: {alike[-1]}}}.',
                'labels',
            )
        fix = 'Choose a potential for all elements of the study'
        if self.style == 'eam' and not self.pair_style.is_overlay:
            fix = 'Give potential as a list, with one file for each element'
        if others := [label for label in held if element_of(label) not in chemical_symbols[1:]]:
            fix += f', or say which label stands for {symbol}, as in labels: {{{symbol}: {others[0]}}}'
        raise InputError(f'{subject} no {symbol}: {holds}. {fix}.', 'potential')

    def doubt(self, symbols: Sequence[str]) -> str | None:
        """Return a reason why the results may be wrong although LAMMPS runs."""
        if self.meam:
            return self.meam.doubt(self.held or ())
        if len(symbols) > 1 and mentions_charges(self.text, self.texts[0]):
            return (
                f'The header of {self.names[0]} suggests that it is the short-range part of a potential with variable '
                'charges. No charges are computed here, so the results for a compound would be wrong. Use an ASE '
                'calculator for the whole potential.'
            )
        return None


@dataclass(frozen=True)
class Potential:
    """A pair style with the names and contents of its files, in the order of ``pair_coeff``."""

    style: PairStyle
    names: Sequence[str]
    contents: Sequence[bytes]
    scripts: Sequence[bytes] = ()
    """The LAMMPS scripts that come with the files. They are searched for ZBL, and never run."""

    @classmethod
    def read(cls, style: PairStyle, paths: Sequence[Path]) -> Potential:
        """Return the potential in some files."""
        beside = [path.with_suffix(end) for path in paths if path.suffix == '.snapcoeff' for end in ('.snap', '.mod')]
        scripts = [path.read_bytes() for path in beside if path.is_file()]
        return cls(style, [path.name for path in paths], [path.read_bytes() for path in paths], scripts)

    @property
    def staged_names(self) -> list[str]:
        """Fixed names for the files, which keep user-supplied names out of commands. A few styles detect the format
        from the extension.
        """
        endings = [Path(name).suffix for name in self.names]
        return [f'potential{i}{end if end in (".ace", ".yace", ".yaml") else ""}' for i, end in enumerate(endings)]

    def stage(self, folder: Path) -> list[Path]:
        """Write the files into a folder, and return their paths."""
        paths = [folder / name for name in self.staged_names]
        for path, content in zip(paths, self.contents, strict=True):
            path.write_bytes(content)
        return paths

    @cached_property
    def _texts(self) -> list[str]:
        return [content.decode('latin-1') for content in self.contents]

    @property
    def cutoff(self) -> float | None:
        """The largest cutoff in Å that the styles and their files state."""
        cutoffs = [potential_cutoff(term, *texts) for term, texts in self.style.with_files(self._texts)]
        return max(filter(None, cutoffs), default=None)

    @cached_property
    def _terms(self) -> list[_Term]:
        pairs = zip(self.style.with_files(self.names), self.style.with_files(self._texts), strict=True)
        return [_Term(term, names, texts, self.style) for (term, names), (_, texts) in pairs if names]

    @cached_property
    def _whole(self) -> _Term | None:
        return next((term for term in self._terms if term.style in _WHOLE), None)

    def types(self, symbols: Sequence[str]) -> list[str]:
        """Return the element of each atom type, or an empty text for a type that only the potential needs."""
        from ase.data import chemical_symbols

        if (term := self._whole) is None:
            return list(symbols)
        own = [symbol for symbol in (*self.style.labels, *(term.held or ())) if symbol in chemical_symbols[1:]]
        elements = {term.label(symbol): symbol for symbol in (*own, *symbols)}
        types = [elements.get(label, '') for label in term.held or ()]
        return types + [symbol for symbol in symbols if symbol not in types]

    def commands(self, files: Sequence[str], types: Sequence[str]) -> list[str]:
        """Return the commands that load the potential from ``files``, for the atom types that `types` gave."""
        style, labels = self.style, {}
        for term in self._terms:
            first = (term.held or []) if term is self._whole else []
            own = first + [(symbol and term.label(symbol)) or 'NULL' for symbol in types[len(first) :]]
            if term.style == 'eam' and len(term.names) > 1:
                own = [files[first.index(label)] for label in own]
            if term.meam:
                style = replace(style, library_elements=term.held or ())
            labels[term.text] = own
        return style.commands(files, types, labels)

    def warn(self, symbols: Sequence[str]) -> None:
        """Warn of possible problems with these elements that the files can neither confirm nor exclude."""
        for text in filter(None, (term.doubt(symbols) for term in self._terms)):
            warnings.warn(text, IlgfWarning, stacklevel=3)

    def check(self, symbols: Sequence[str] = ()) -> None:
        """Refuse files that do not fit the style, elements that they lack, and SNAP without its ZBL term."""
        for term in self._terms:
            term.check(symbols)
        self.commands(self.staged_names, self.types(symbols))
        if style_of(self.style.text) == 'snap':
            coefficients, parameters = self._texts
            if cutoffs := zbl_cutoffs(coefficients, [parameters, *(text.decode('latin-1') for text in self.scripts)]):
                raise InputError(
                    f'{self.names[0]} was fitted on top of the ZBL repulsion, and gives wrong forces without it. '
                    f'Give the pair style as: hybrid/overlay zbl {cutoffs} snap',
                    'pair_style',
                )
