"""The force constants of a wave exp(i ky y) along the line.

They follow from force constants that are not summed along the line. Those of the crystals are known, and so are those
of an interface whose supercell was several periods long. Otherwise the change due to the interface is known only as a
sum over each pair of columns, and is assigned to the nearest atoms of that pair.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants, Couplings
from aiida_ilgf.lattice.harmonic.force_constants import summed_pairs
from aiida_ilgf.lattice.harmonic.joining import layer_couplings
from aiida_ilgf.lattice.harmonic.sum_rules import is_on_site

_FALLOFF = 8
"""The coupling of a column is divided among its atoms in proportion to this inverse power of their distances."""


def wave_constants(constants: BicrystalForceConstants, ky: float, spring: float = 0.0) -> BicrystalForceConstants:
    """Return the complex constants Σ Φ exp(i ky (y' − y)) of a wave along the line.

    :param constants: The constants of the bicrystal.
    :param ky: The wave number in 1/Å.
    :param spring: A spring in eV/Å² to add between the neighbors in each column.
    """
    chain = 2 * spring * (1 - np.cos(ky * constants.bicrystal.periods[1, 1])) * np.eye(3)
    parts = []
    for couplings, along in _pairs_of_atoms(constants):
        keys, blocks = summed_pairs(couplings.keys[:, :3], couplings.blocks * np.exp(1j * ky * along)[:, None, None])
        parts.append(Couplings(keys, blocks + is_on_site(keys)[:, None, None] * chain))
    return replace(constants, lower=parts[0], upper=parts[1], interface=parts[2])


@lru_cache(maxsize=4)
def _pairs_of_atoms(constants: BicrystalForceConstants) -> list[tuple[Couplings, Array]]:
    """Return the unsummed couplings of the lower crystal, the upper one and the window, each with its y' − y in Å."""
    bicrystal, bulks, guesses = constants.bicrystal, [], []
    layers = (bicrystal.below, -len(bicrystal.below)), (bicrystal.above, len(bicrystal.junction))
    for side, (summed, (layer, start)) in enumerate(zip((constants.lower, constants.upper), layers, strict=True)):
        own = Bicrystal(bicrystal.grains, layer, layer[:0], layer.copy())
        own.above.positions += layer.cell[2]
        bulk = guess = _shared(own, summed, start + len(layer))
        if constants.crystals:  # constants that version 1.0 has stored lack them
            bulk = layer_couplings(bicrystal, constants.crystals[side], layer, start, summed=False)
        bulks.append((bulk, _gaps(own, bulk.keys, start + len(layer))[:, 1]))
        guesses.append(guess)
    if bicrystal.is_perfect:
        window = bulks[1][0].repeated(len(bicrystal.above), np.asarray(constants.window))
    else:
        window = constants.unsummed or _estimated(constants, [bulk for bulk, _ in bulks], guesses)
    return [*bulks, (window, _gaps(bicrystal, window.keys)[:, 1])]


def _estimated(constants: BicrystalForceConstants, bulks: list[Couplings], guesses: list[Couplings]) -> Couplings:
    """Return the window's couplings by `_shared`, corrected by the error that this guess makes in each crystal.

    The correction applies within each half-crystal, and within single columns of the junction.
    """
    bicrystal, rows = constants.bicrystal, np.asarray(constants.window)
    parts = [_shared(bicrystal, constants.interface)]
    for side, layer, bulk, guess in zip((-1, 1), (bicrystal.below, bicrystal.above), bulks, guesses, strict=True):
        correction = _sum([bulk, replace(guess, blocks=-guess.blocks)])
        inside = correction.repeated(len(layer), rows[bicrystal.sides(rows) == side])
        parts.append(inside.select(bicrystal.sides(inside.keys[:, 1]) == side))
        column = correction.select(is_on_site(correction.keys[:, :3]))
        mean = Couplings(column.keys * [0, 0, 0, 1], column.blocks / len(layer) / 2)
        parts.append(mean.repeated(1, np.arange(len(bicrystal.junction))))
    return _sum(parts)


def _sum(parts: list[Couplings]) -> Couplings:
    return Couplings(*summed_pairs(np.vstack([part.keys for part in parts]), np.vstack([p.blocks for p in parts])))


def _gaps(bicrystal: Bicrystal, keys: Array, shift: int = 0) -> Array:
    """Return the vectors (P, 3) between the ideal sites of pairs, whose rows are numbered from ``shift``."""
    first, second = (bicrystal.row_positions(rows - shift, ideal=True) for rows in keys[:, :2].T)
    return second - first + keys[:, 2:] @ bicrystal.periods[: keys.shape[1] - 2]


def _shared(bicrystal: Bicrystal, couplings: Couplings, shift: int = 0) -> Couplings:
    """Return the couplings between atoms, if each pair of columns is coupled through its nearest atoms."""
    gaps, period = _gaps(bicrystal, couplings.keys, shift), bicrystal.periods[1, 1]
    turns = np.arange(-3, 4) - np.rint(gaps[:, 1:2] / period).astype(int)
    squares = (gaps[:, 1:2] + period * turns) ** 2 + (gaps[:, ::2] ** 2).sum(axis=1, keepdims=True)
    shares = (squares + 1e-6) ** (-_FALLOFF / 2)
    blocks = (shares / shares.sum(axis=1, keepdims=True))[..., None, None] * couplings.blocks[:, None]
    keys = np.column_stack([np.repeat(couplings.keys, turns.shape[1], axis=0), turns.ravel()])
    return Couplings(keys, blocks.reshape(-1, 3, 3))
