"""The syntax of CIF. gemmi parses the file after the common mistakes of hand-edited files have been corrected."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import gemmi
import numpy as np

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.structures.lines import Text, number
from aiida_ilgf.inputs.model import MINUS_SIGNS
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.lattice.crystal import Array

_TERM = r'[-+xyzXYZ\d/. ]+'


@dataclass(frozen=True)
class Block:
    """A data block. Its tags are in lowercase, with _ for the dot, and its unknown values are empty."""

    path: FilePath
    columns: dict[str, list[str]]

    def column(self, *tags: str) -> list[str]:
        """Return the values of the first of the given tags that has any."""
        return next((self.columns[tag] for tag in tags if any(self.columns.get(tag, ()))), [])

    def word(self, *tags: str) -> str:
        """Return the single value of the first of the given tags that has one."""
        return [*self.column(*tags), ''][0]

    def numbers(self, tag: str, default: float | None = None) -> Array:
        """Return a tag's numbers, without their uncertainties."""
        words = self.columns.get(tag, [''])
        values = [number(re.sub(r'\(\d*\)$', '', word)) if word else default for word in words]
        if None in values:
            word = words[values.index(None)]
            cause = f'gives {tag} as {word[:40]!r}' if word else f'lacks a value of {tag}'
            raise InputError(f'{self.path} {cause}. Give the complete file, with decimal points in its numbers.')
        return np.array(values)


def structure_block(text: Text) -> Block:
    """Return the one block of a file that has atoms."""
    try:
        document = gemmi.cif.read_string(_corrected(text.content), check_level=0)
    except (ValueError, RuntimeError) as error:
        line = re.match(r'\w+:(\d+)', str(error))
        raise InputError(
            f'{text.path} is not valid CIF{f" from line {line[1]} on" if line else ""}. Check that the file is '
            'complete, that each row of a loop has all its values, and that values with spaces are in quotes.'
        ) from error
    blocks = [Block(text.path, _columns(block, text.path)) for block in document]
    blocks = [block for block in blocks if block.column('_atom_site_fract_x', '_atom_site_cartn_x')]
    if len(blocks) != 1:
        raise InputError(f'{text.path} holds {len(blocks)} structures. Give a complete file with exactly one.')
    return blocks[0]


def _corrected(content: str) -> str:
    """Return the text in ASCII, with missing quotes added and with the line numbers unchanged."""
    content = content.translate(MINUS_SIGNS | {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'})
    content = content.encode('ascii', 'replace').decode()
    for pattern, replacement in (
        (r'^[ \t]*data_.*', lambda match: '_'.join(match[0].split())),
        (r'(?<=\s)\[[^]\n]*\](?=\s)', lambda match: f'"{match[0]}"'),
        (r'^([ \t]*_\S+[ \t]+)([^\s\'"#_][^\n\'"#_]* [^\s\'"#_][^\n\'"#_]*)$', lambda match: f'{match[1]}"{match[2]}"'),
        (rf'^([ \t]*\d+[ \t]+)?({_TERM},{_TERM},{_TERM})$', lambda match: (match[1] or '') + match[2].replace(' ', '')),
    ):
        content = re.sub(pattern, replacement, content, flags=re.MULTILINE)
    first = re.search(r'^[ \t]*(data_|loop_|_)', content, re.MULTILINE | re.IGNORECASE)
    start = first.start() if first else 0
    return '\n' * content.count('\n', 0, start) + 'data_ ' + content[start:]


def _columns(block: gemmi.cif.Block, path: FilePath) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for item in block:
        pair: Any = item.pair or ()
        tags, values = (item.loop.tags, item.loop.values) if item.loop else (pair[:1], pair[1:])
        for index, tag in enumerate(tag.lower().replace('.', '_') for tag in tags):
            column = [gemmi.cif.as_string(value).strip() if value else '' for value in values[index :: len(tags)]]
            if columns.setdefault(tag, column) != column and tag.startswith(('_cell_', '_atom_site_fract')):
                raise InputError(f'{path} gives {tag} twice, with different values. Keep one.')
    return columns
