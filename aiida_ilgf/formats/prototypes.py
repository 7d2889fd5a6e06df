"""The lattices that can be named, in the spellings that people use, and their conventional cells."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.build import bulk

from aiida_ilgf.errors import InputError


@dataclass(frozen=True)
class Prototype:
    """The requirements of a named lattice on its formula and lattice constants."""

    counts: tuple[int, ...]
    """Atoms of each element in the formula, the rarer first."""
    aliases: str
    """Its other names: Strukturbericht symbols and model compounds."""
    has_c: bool = False


LATTICES = {
    'sc': Prototype((1,), 'Ah simple-cubic'),
    'fcc': Prototype((1,), 'A1 face-centered-cubic'),
    'bcc': Prototype((1,), 'A2 body-centered-cubic'),
    'diamond': Prototype((1,), 'A4 diamond-cubic dc'),
    'hcp': Prototype((1,), 'A3 hexagonal-close-packed', has_c=True),
    'bct': Prototype((1,), 'A6 body-centered-tetragonal', has_c=True),
    'rocksalt': Prototype((1, 1), 'B1 NaCl halite'),
    'cesiumchloride': Prototype((1, 1), 'B2 CsCl caesium-chloride'),
    'zincblende': Prototype((1, 1), 'B3 sphalerite'),
    'wurtzite': Prototype((1, 1), 'B4', has_c=True),
    'fluorite': Prototype((1, 2), 'C1 CaF2 antifluorite'),
    'L12': Prototype((1, 3), 'Cu3Au AuCu3'),
    'L10': Prototype((1, 1), 'CuAu AuCu', has_c=True),
    'D019': Prototype((1, 3), 'Ni3Sn Mg3Cd', has_c=True),
}

_FCC_SITES = np.array([(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1)]) / 2
_D019_SITES = (
    np.array([(4, 8, 3), (8, 4, 9), (10, 8, 3), (4, 2, 3), (10, 2, 3), (2, 4, 9), (8, 10, 9), (2, 10, 9)]) / 12
)
"""Wyckoff positions 2c and 6h of P6_3/mmc, with the x = 5/6 that puts all atoms on hcp sites."""

_LARGEST_RATIO = 1.15
"""L1₀ and D0₁₉ have a smaller c/a than this, and a larger one if ``a`` is taken from the other cell in common use."""


def lattice_name(typed: str) -> str:
    """Return our name of a lattice, such as L12 for L1₂, l1_2 or Cu3Au. An unknown name comes back as it is."""
    for name, prototype in LATTICES.items():
        if _folded(typed) in map(_folded, (name, *prototype.aliases.split())):
            return name
    return typed


def _folded(name: str) -> str:
    # Even journals print the zero of D0₁₉ as a letter.
    plain = unicodedata.normalize('NFKC', name).lower().replace('centred', 'centered').replace('o', '0')
    return re.sub('[^a-z0-9]', '', plain)


def conventional_cell(lattice: str, symbols: list[str], a: float, c: float | None, u: float | None) -> Atoms:
    """Return the cell to which a named lattice's Miller indices refer. ``symbols`` are the formula's atoms."""
    symbols = sorted(symbols, key=symbols.count)  # in Li2O, as in CaF2, the rarer element takes the first sites
    first, last = symbols[0], symbols[-1]
    if lattice == 'bct':  # ASE gives only the primitive cell
        return _cell([first] * 2, np.array([(0, 0, 0), (0.5, 0.5, 0.5)]), [a, a, c])
    if lattice == 'L12':
        return _cell(symbols, _FCC_SITES, [a, a, a])
    if lattice == 'L10':
        _check_ratio(lattice, a, c, 'the edge of the face-centered cell of 4 atoms', a * 2**0.5)
        return _cell([first, first, last, last], _FCC_SITES, [a, a, c or a])
    if lattice == 'D019':
        _check_ratio(lattice, a, c, 'twice that of the underlying hcp lattice', 2 * a)
        return _cell([first] * 2 + [last] * 6, _D019_SITES, [a, a, c or a * (2 / 3) ** 0.5, 90, 90, 120])
    return bulk(''.join(symbols), lattice, a=a, c=c, u=u, cubic=not LATTICES[lattice].has_c)


def _cell(symbols: list[str], sites: np.ndarray, parameters: list[float | None]) -> Atoms:
    return Atoms(symbols, scaled_positions=sites, cell=parameters, pbc=True)


def _check_ratio(lattice: str, a: float, c: float | None, meaning: str, likely: float) -> None:
    if c and c / a > _LARGEST_RATIO:
        raise InputError(
            f'c/a is {c / a:.2f}, too large for {lattice}, whose a is {meaning}. Did you mean a = {likely:.4g} Å?', 'a'
        )
