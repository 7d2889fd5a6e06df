"""The solutes that an engine is told about, and the magnetic moments from which DFT starts them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, ground_state_magnetic_moments

from aiida_ilgf.errors import InputError

MAGNETIC = frozenset({'Cr', 'Mn', 'Fe', 'Co', 'Ni', 'Nd', 'Sm', 'Eu', 'Gd', 'Tb', 'Dy', 'Ho', 'Er', 'Tm'})
"""Elements whose ground states have magnetic order."""


def crystals_in(structures: Sequence[Atoms]) -> list[Atoms]:
    """Return the structures that have a cell. A solute is announced to an engine as one atom without any."""
    return [atoms for atoms in structures if atoms.cell.rank]


def solutes_in(structures: Sequence[Atoms]) -> list[str]:
    """Return the elements that occur only as solutes."""
    hosts = {symbol for atoms in crystals_in(structures) for symbol in atoms.symbols}
    return sorted({symbol for atoms in structures for symbol in atoms.symbols} - hosts)


def check_solute_moments(given: Mapping[str, float] | None, structures: Sequence[Atoms]) -> None:
    """Refuse a starting moment for anything but a solute."""
    if unknown := sorted(set(given or ()) - set(solutes_in(structures))):
        raise InputError(
            f'The moment of {unknown[0][:40]!r} cannot be set in solute_moments, because this element is either '
            'missing from solutes.elements or is part of the crystal. List each solute in solutes.elements. Give the '
            "moments of the crystal's own elements in crystal.moments.",
            'solute_moments',
        )


def starting_moments(given: Mapping[str, float] | None, structures: Sequence[Atoms]) -> dict[str, float]:
    """Return the moment in μB from which each solute starts, if it is not zero.

    In a nonmagnetic host, a magnetic element starts by default from the moment of its free atom. In a magnetic host
    it starts from zero, so that its neighbors decide the sign.
    """
    has_spin = any(atoms.get_initial_magnetic_moments().any() for atoms in structures)
    elements = [] if has_spin else [symbol for symbol in solutes_in(structures) if symbol in MAGNETIC]
    defaults = {symbol: float(ground_state_magnetic_moments[atomic_numbers[symbol]]) for symbol in elements}
    return {symbol: moment for symbol, moment in {**defaults, **(given or {})}.items() if moment}


def initial_moments(atoms: Atoms, solute_moments: Mapping[str, float] | None) -> np.ndarray:
    """Return the moment (N,) in μB from which each atom starts: its own, or that of its element if it is a solute."""
    moments = atoms.get_initial_magnetic_moments()
    for symbol, moment in (solute_moments or {}).items():
        moments[atoms.symbols == symbol] = moment
    return moments
