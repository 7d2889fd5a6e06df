"""Which library entries a MEAM parameter file refers to.

The parameter file numbers its elements, and LAMMPS takes the numbers to be positions in the list of entries that the
user gives. A list in another order gives wrong energies without any error.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from aiida_ilgf.engines.lammps.contents import entries_of
from aiida_ilgf.errors import InputError

_LABEL = r'\b([A-Z]\w*)'
_NUMBERED = (rf'\b(\d+)\s*(?:[=:)]|-+>?)\s*{_LABEL}', rf'{_LABEL}\s*(?:[=:(]|-+>?)\s*(\d+)\b(?!\.\d)')
"""The forms 1 = Fe, 1: Fe and 1) Fe, and the forms Fe = 1 and Fe(1)."""
_LISTED = r'(?i)pair_coeff|\buse\b|\border\b|\belements?\s*[:=]'
"""What marks a comment as a list of the entries. A title such as "Fe-Cr potential" says nothing of their order."""


def element_of(label: str) -> str:
    """Return the element that a label of a potential starts with, as Ni4, AlS, WL and Si(D) do."""
    return label[:2] if label[1:2].islower() else label[:1]


@dataclass(frozen=True)
class MeamFiles:
    """The names and texts of a library and its parameter file."""

    library_name: str
    library: str
    name: str
    parameters: str

    @cached_property
    def _energies(self) -> dict[str, float]:
        """The cohesive energy of each entry. An entry has 17 numbers, and for meam/ms 23."""
        rows = [(words[-2], row) for words, row in entries_of(self.library) if len(words) > 1 and len(row) >= 17]
        # LAMMPS takes the first of several entries with one label.
        return {label: float(row[9 if len(row) < 23 else 12]) for label, row in reversed(rows)}

    @cached_property
    def _commands(self) -> str:
        return re.sub(r'#.*|[ \t]', '', self.parameters)

    @cached_property
    def _highest(self) -> int:
        """The highest number of an element in the parameters."""
        indices = re.findall(r'\((\d+(?:,\d+)*)\)', self._commands)
        return max((int(index) for group in indices for index in group.split(',')), default=0)

    @cached_property
    def stated(self) -> list[str]:
        """The entries, or their elements, in the order that the parameter file's comments give. It may be empty."""
        known = {*self._energies, *map(element_of, self._energies)}
        comments = re.findall('#(.*)', self.parameters)
        orders = []
        for form in _NUMBERED:
            found = {tuple(sorted(pair)) for pair in re.findall(form, '\n'.join(comments)) if known & set(pair)}
            pairs = sorted((int(number), label) for number, label in found)
            if [number for number, _ in pairs] == list(range(1, len(pairs) + 1)):
                orders.append([label for _, label in pairs])
        for line in filter(re.compile(_LISTED).search, comments):
            runs = groupby(re.findall(r'[^\s,;:=\'"\[\]()]+', line.rstrip(' .\r')), known.__contains__)
            orders += [list(run) for is_known, run in runs if is_known][:1]
        complete = (order for order in orders if len(set(order)) == len(order) >= max(self._highest, 1))
        return next(complete, [])

    def entries(self, given: Sequence[str]) -> list[str]:
        """Return the given entries or else the stated ones, and refuse those that contradict the files."""
        labels, stated = list(given or self.stated), self.stated
        fix = (
            f'Give library_elements: [{", ".join(stated)}]'
            if stated
            else 'List all the library entries, in the order that the parameter file uses'
        )
        if not labels:
            raise _error(f'MEAM needs library_elements, because {self.name} does not name its entries. {fix}.')
        if unknown := [label for label in labels if label not in self._energies]:
            raise _error(
                f'The library {self.library_name} has no entry {unknown[0]}. Check the labels in library_elements, '
                'and that the library is the first file listed under potential.'
            )
        if len(labels) < self._highest:
            raise _error(
                f'{self.name} refers to {self._highest} elements, but library_elements has {len(labels)}. {fix}.'
            )
        pairs = zip(stated[: self._highest], labels, strict=False)
        if any(wanted not in (label, element_of(label)) for wanted, label in pairs):
            raise _error(
                f'A comment in {self.name} says that its parameters are for {" ".join(stated)}, in this order. With '
                f'the order {" ".join(labels)}, the parameters would be applied to the wrong elements. {fix}.'
            )
        for index, owners in self._owners(labels).items():
            if owners and labels[index - 1] not in owners and not stated:
                raise _error(
                    f'Element {index} of {self.name} has the cohesive energy of {owners[0]}, but library_elements has '
                    f'{labels[index - 1]} in that position. List the entries in the order that the parameter file '
                    'uses.'
                )
        return labels

    def doubt(self, labels: Sequence[str]) -> str | None:
        """Return a warning if the order of the entries matters and the files do not confirm it."""
        confirmed = sum(owners == [labels[index - 1]] for index, owners in self._owners(labels).items())
        if self.stated or confirmed >= min(self._highest, len(labels) - 1):
            return None
        return (
            f'{self.name} refers to its elements by number and does not say which is which, so the order '
            f'{" ".join(labels)} of library_elements cannot be checked. Another order gives different energies: '
            'compare your order with the pair_coeff command published with the potential. To confirm the order, add '
            f'the line "# elements: {" ".join(labels)}" to the file.'
        )

    def _owners(self, labels: Sequence[str]) -> dict[int, list[str]]:
        """Return, for each element whose cohesive energy the parameters repeat, the entries that have this energy."""
        found = re.findall(r'^Ec\(([1-9]\d*),\1\)=(\d+\.?\d*)\s*$', self._commands, re.MULTILINE)
        return {
            int(index): [label for label in labels if math.isclose(self._energies[label], float(energy))]
            for index, energy in found
        }


def _error(message: str) -> InputError:
    return InputError(message, 'library_elements')
