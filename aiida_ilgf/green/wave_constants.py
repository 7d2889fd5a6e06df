"""The force constants of a wave exp(i ky y) along the line.

They follow from force constants that are not summed along the line. Those of the crystals are known. The change due to
the interface is known only as a sum over each pair of columns, and is assigned to the nearest atoms of that pair.
"""

from __future__ import annotations

from dataclasses import replace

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

    :param constants: The constants that are summed along the line.
    :param ky: The wave number in 1/Å.
    :param spring: A spring in eV/Å² to add between the neighbors in each column.
    """
    bicrystal = constants.bicrystal
    layers = (bicrystal.below, -len(bicrystal.below)), (bicrystal.above, len(bicrystal.junction))
    chain = 2 * spring * (1 - np.cos(ky * bicrystal.periods[1, 1])) * np.eye(3)
    rows, bulks, changes = np.asarray(constants.window), [], [_shared(bicrystal, constants.interface, ky)]
    for side, (summed, (layer, start)) in enumerate(zip((constants.lower, constants.upper), layers, strict=True)):
        own = Bicrystal(bicrystal.grains, layer, layer[:0], layer.copy())
        own.above.positions += layer.cell[2]
        shift = np.array([start + len(layer), start + len(layer), 0])
        bulk = guess = replace(summed, blocks=_shared(own, replace(summed, keys=summed.keys - shift), ky).blocks)
        if constants.crystals:  # constants that version 1.0 has stored lack them
            crystal = constants.crystals[side]
            blocks = crystal.blocks * np.exp(1j * ky * crystal.vectors[:, 1])[:, None, None]
            bulk = layer_couplings(bicrystal, replace(crystal, blocks=blocks), layer, start)
        bulks.append(_with_chain(bulk, chain))
        # The guess is corrected wherever the bulk force constants are known: within each half-crystal, and within
        # single columns.
        correction = _sum([bulk, replace(guess, blocks=-guess.blocks)])
        inside = correction.repeated(len(layer), rows[bicrystal.sides(rows) == 2 * side - 1])
        changes.append(inside.select(bicrystal.sides(inside.keys[:, 1]) == 2 * side - 1))
        column = correction.blocks[is_on_site(correction.keys)].mean(axis=0) / 2
        junction = np.outer(np.arange(len(bicrystal.junction)), [1, 1, 0])
        changes.append(Couplings(junction, np.tile(column, (len(junction), 1, 1))))
    if bicrystal.is_perfect and constants.crystals:
        changes = [bulk.repeated(len(bicrystal.above), rows)]
    return replace(constants, lower=bulks[0], upper=bulks[1], interface=_with_chain(_sum(changes), chain))


def _sum(parts: list[Couplings]) -> Couplings:
    return Couplings(*summed_pairs(np.vstack([part.keys for part in parts]), np.vstack([p.blocks for p in parts])))


def _with_chain(couplings: Couplings, chain: Array) -> Couplings:
    return replace(couplings, blocks=couplings.blocks + is_on_site(couplings.keys)[:, None, None] * chain)


def _shared(bicrystal: Bicrystal, couplings: Couplings, ky: float) -> Couplings:
    """Return the couplings of a wave, if each pair of columns is coupled through its nearest atoms."""
    (i, j, n), (t1, t2) = couplings.keys.T, bicrystal.periods
    gaps = bicrystal.row_positions(j, ideal=True) - bicrystal.row_positions(i, ideal=True) + np.outer(n, t1)
    along = gaps[:, 1:2] + t2[1] * (np.arange(-3, 4) - np.rint(gaps[:, 1:2] / t2[1]))
    shares = (along**2 + (gaps[:, ::2] ** 2).sum(axis=1, keepdims=True) + 1e-6) ** (-_FALLOFF / 2)
    factors = (shares * np.exp(1j * ky * along)).sum(axis=1) / shares.sum(axis=1)
    return replace(couplings, blocks=couplings.blocks * factors[:, None, None])
