"""Information from the files of a LAMMPS potential: its labels, layout and cutoff, and the additional terms that it
needs.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import groupby, islice, pairwise

from aiida_ilgf.engines.lammps.style import MEAM, NUMBER, style_of
from aiida_ilgf.errors import InputError

_SETFL = ('eam/alloy', 'eam/fs', 'eam/he', 'eam/cd', 'adp')
_TRIPLETS = ('sw', 'tersoff', 'vashishta', 'edip', 'gw', 'extep', 'nb3b')
_TRIPLET_CUTOFFS: dict[str, tuple[int, Callable[[list[float]], float]]] = {
    'sw': (11, lambda row: row[1] * row[2]),  # σ a
    'sw/mod': (11, lambda row: row[1] * row[2]),
    'tersoff': (14, lambda row: row[10] + row[11]),  # R + D
    'tersoff/table': (14, lambda row: row[10] + row[11]),
    'tersoff/zbl': (18, lambda row: row[10] + row[11]),
    'tersoff/mod': (17, lambda row: row[7] + row[8]),
    'tersoff/mod/c': (18, lambda row: row[7] + row[8]),
    'vashishta': (14, lambda row: max(row[8], row[11])),
}
"""For each style, how many numbers follow the three elements of an entry, and the entry's cutoff."""
_MEAM_CUTOFF = 4.0
"""What LAMMPS takes, in Å, if the parameter file gives no rc."""
_SHIPPED_ZBL = {
    '347408325b707d86': '4 4.8',  # W_2940_2017_2
    '1ac1ec19a09cbfa9': '4 4.8',  # Ta06A
    '84a3d3b4333aeac9': '4 4.8',  # WBe_Wood_PRB2019
    'a34974d53a88e10a': '4 4.2',  # InP_JCPA2020
}
"""The cutoffs of ZBL for the SNAP coefficients that LAMMPS ships, keyed by a hash of their content, because a copy may
have another name."""


def words_of(text: str) -> list[str]:
    """Return the words of a file, without its comments."""
    return [word for line in text.splitlines() for word in line.partition('#')[0].split()]


def entries_of(text: str) -> list[tuple[list[str], list[str]]]:
    """Return each run of names in a file, without quotes, with the numbers that follow it."""
    words = (word.strip('\'"') for word in words_of(text))
    runs = [(is_number, list(run)) for is_number, run in groupby(words, lambda word: bool(re.fullmatch(NUMBER, word)))]
    return [(names, numbers) for (is_number, names), (_, numbers) in pairwise(runs) if not is_number]


def potential_labels(pair_style: str, text: str, filename: str = '') -> list[str] | None:
    """Return the names that a potential file has for its elements, in its order, or None if it does not state them."""
    from ase.data import chemical_symbols  # ASE takes long to import, and the study schema needs this module

    style = style_of(pair_style)
    if style.split('/')[0] in _TRIPLETS:
        return sorted({name for names, _ in entries_of(text) for name in names[-3:]})
    lines = text.splitlines()
    try:
        if style.startswith(_SETFL):
            count, *names = lines[3].split()
            return names[: int(count)]
        if style == 'eam':
            return [chemical_symbols[int(lines[1].split()[0])]]
        if style in ('polymorphic', 'bop'):  # a count, and then each element's atomic number, mass and name
            rows = list(islice(filter(None, map(words_of, lines)), len(chemical_symbols)))
            return [row[2] for row in rows[1 : 1 + int(rows[0][0])]]
        if style in ('meam/spline', 'meam/sw/spline'):
            if lines[1].startswith('meam/spline'):
                return lines[1].split()[2:]
            int(lines[1])  # the older format has one unnamed element, and starts with a count of knots
            first = re.split(r'[^A-Za-z]', filename)[0]
            return [first] if first in chemical_symbols[1:] else None
    except (IndexError, ValueError):
        raise InputError(
            f'{filename} is not a potential of the style {style}. Check the pair style and the file.', 'potential'
        ) from None
    return [name for names, _ in entries_of(text) for name in names] if style == 'snap' else None


@lru_cache(maxsize=8)
def styles_of_layout(pair_style: str, text: str) -> list[str]:
    """Return the styles related to ``pair_style`` whose layout a file has. The list is empty if that is not known.

    LAMMPS ignores whatever follows the numbers that it expects, and so reads some files wrongly without an error.
    """
    style = style_of(pair_style)
    if style in _TRIPLET_CUTOFFS:
        counts = {len(numbers) for _, numbers in entries_of(text)}
        return [name for name, (count, _) in _TRIPLET_CUTOFFS.items() if counts == {count}]
    if not style.startswith(_SETFL):
        return []
    try:
        *_, names, grid, body = text.split('\n', 5)
        n, densities, distances = int(names.split()[0]), int(grid.split()[0]), int(grid.split()[2])
        # Each element has a line of four words and an embedding function. All other tables are radial.
        tables, rest = divmod(len(words_of(body)) - n * (4 + densities), distances)
    except (IndexError, ValueError, ZeroDivisionError):
        return []
    pairs, last = n * (n + 1) // 2, body.rstrip().rpartition('\n')[2].split()
    has_polynomial = rest == len(last) > 0 and last[0] == str(rest - 2)  # its degree, and then its coefficients
    layouts = {'eam/alloy': n + pairs, 'eam/fs': n * n + pairs, 'eam/he': n * n + pairs, 'adp': n + 3 * pairs}
    if has_polynomial:
        layouts = {'eam/cd': n + pairs, 'eam/cd/old': n + pairs}
    elif len(words_of(grid)) > 5 and tables == layouts['eam/he']:  # the sixth number is the highest density
        layouts = {'eam/he': tables}
    return [name for name, count in layouts.items() if count == tables]


def mentions_charges(pair_style: str, text: str) -> bool:
    """Tell whether the header of an EAM file names a scheme of charge transfer, in which case the file is only one part
    of the potential.
    """
    header = ' '.join(text.split('\n', 3)[:3])
    return style_of(pair_style).startswith(_SETFL) and bool(re.search(r'(?i)\b(qeq|ctip|coul/|streitz)', header))


def potential_cutoff(pair_style: str, *texts: str) -> float | None:
    """Return the cutoff in Å of one style, given the texts of its files, or None if they do not state it."""
    style = style_of(pair_style)
    try:
        if not texts:
            return float(pair_style.split()[-1])
        if style.startswith(_SETFL):
            return float(texts[0].splitlines()[4].split()[4])
        if style == 'eam':
            return float(texts[0].splitlines()[2].split()[4])
        if style == 'meam/spline':
            return _spline_cutoff(texts[0].splitlines())
        if style in _TRIPLET_CUTOFFS:
            (count, cutoff), words = _TRIPLET_CUTOFFS[style], words_of(texts[0])
            return max(cutoff(list(map(float, words[i : i + count]))) for i in range(3, len(words), count + 3))
        if style in MEAM:
            return _value('rc', texts[1]) or _MEAM_CUTOFF
        if style == 'snap':
            words = words_of(texts[0])
            return 2 * _value('rcutfac', texts[1]) * max(map(float, words[3 :: int(words[1]) + 3])) or None
    except (IndexError, ValueError):
        pass
    return None


def _value(key: str, text: str) -> float:
    """Return the number after a keyword of a parameter file, or else zero."""
    words = words_of(text.replace('=', ' '))
    return float(words[words.index(key) + 1]) if key in words else 0.0


def _spline_cutoff(lines: list[str]) -> float:
    """Return the last knot of the radial splines. For n elements, φ of each pair precede n each of ρ, U and f."""
    named = lines[1].startswith('meam/spline')
    count = int(lines[1].split()[1]) if named else 1
    pairs = count * (count + 1) // 2
    ends, row = [], 1 + named
    for _ in range(pairs + 3 * count):
        row += 2 + int(lines[row + named])  # the knots follow three lines of header
        ends.append(float(lines[row].split()[0]))
        row += 1
    return max(ends[: pairs + count] + ends[pairs + 2 * count :])


def zbl_cutoffs(coefficients: str, others: Sequence[str]) -> str | None:
    """Return the arguments of the ZBL term that belongs to SNAP coefficients, if there is a sign of one.

    ``others`` are texts that may quote the pair style: the parameter file, and the script that comes with it.
    """
    digest = hashlib.sha256(' '.join(words_of(coefficients)).encode()).hexdigest()[:16]
    if digest in _SHIPPED_ZBL:
        return _SHIPPED_ZBL[digest]
    for text in (coefficients, *others):
        if match := re.search(r'pair_style.*\szbl\s+([0-9.]+\s+[0-9.]+)?', re.sub(r'&\s*\n', ' ', text)):
            return match[1] or 'INNER OUTER'
    return None
