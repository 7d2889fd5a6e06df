"""The Green's function of a bicrystal whose forces repeat only every N periods along the line.

It is the mean over N waves exp(i ky y), with ky = 2π m / (N |t2|). The wave m = 0 has the pole, and is the usual G.
The others die out within about N |t2| / 2π of a force, so that a uniform mesh over kx converges exponentially.

These waves need force constants that are not summed along the line. Those of the crystals are known. The change due to
the interface is known only as a sum over each pair of columns, and is assigned to the nearest atoms of that pair.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants, Couplings
from aiida_ilgf.lattice.harmonic.force_constants import summed_pairs
from aiida_ilgf.lattice.harmonic.joining import layer_couplings
from aiida_ilgf.lattice.harmonic.sum_rules import is_on_site

Operator = Callable[[Array], Array]

_DECAYS = 16
"""How far the mesh over kx keeps the images of a force from any site, in units of 1 / ky."""
_FALLOFF = 8
"""The coupling of a column is divided among its atoms in proportion to this inverse power of their distances."""
_SPRINGS = 0.0, 0.03, 0.1, 0.3, 1.0
"""Springs along the line that are tried until a wave is stable, in units of a column's own stiffness."""


def line_operator(green: GreenFunction, targets: Array, sources: Array, periods: int = 1) -> Operator:
    """Return a function from forces (M, 3) in eV/Å that repeat every ``periods`` periods to displacements (N, 3) in Å.

    :param green: The Green's function for one period.
    :param targets: The atoms that move, (N, 3): row, cell, and the period in which each lies, from 0 up. With one
        period, they are plain sites (N, 2).
    :param sources: The atoms that carry the forces, likewise.
    :param periods: How many times |t2| the repeat along the line is.
    """
    uniform = green.operator(targets[:, :2], sources[:, :2])
    if periods == 1 or not (len(targets) and len(sources)):
        return uniform
    waves = _waves(green.constants, targets, sources, periods)
    return lambda forces: (uniform(forces) + waves(forces[..., None])[..., 0]) / periods


def line_matrix(green: GreenFunction, targets: Array, sources: Array, periods: int = 1) -> Array:
    """Return the matrix (N, 3, M, 3) in Å²/eV of `line_operator`, which has the same parameters."""
    matrix = green.matrix(targets[:, :2], sources[:, :2])
    if periods == 1:
        return matrix
    waves, unit = _waves(green.constants, targets, sources, periods), np.eye(3 * len(sources))
    columns = [waves(part.reshape(len(sources), 3, -1)) for part in np.array_split(unit, len(unit) // 30 + 1, axis=1)]
    return (matrix + np.concatenate(columns, axis=2).reshape(matrix.shape)) / periods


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


@lru_cache(maxsize=16)
def _response(constants: BicrystalForceConstants, ky: float, count: int) -> Response:
    """Return the response of a wave on a uniform mesh, stiffened along the line if it would be unstable."""
    own = constants.interface.blocks[is_on_site(constants.interface.keys)]
    for spring in np.multiply(_SPRINGS if constants.crystals else _SPRINGS[2:], np.einsum('pii', own).mean() / 3):
        try:
            response = Response.at(wave_constants(constants, ky, spring), 2 * np.pi * (np.arange(count) + 0.5) / count)
            _ = response.factor
        except np.linalg.LinAlgError:
            continue
        return response
    raise ConvergenceError(
        f'The bicrystal is unstable against a wave of {2 * np.pi / ky:.1f} Å along the line. Check its force constants.'
    )


def _waves(constants: BicrystalForceConstants, targets: Array, sources: Array, periods: int) -> Operator:
    """Return the summed response (N, 3, C) of all waves but the uniform one to C sets of forces (M, 3, C)."""
    waves = [_wave(constants, targets, sources, order / periods) for order in range(1, periods // 2 + 1)]
    # Each wave also represents its opposite, except for the shortest wave, which is its own opposite.
    weights = [1 if 2 * order == periods else 2 for order in range(1, periods // 2 + 1)]
    return lambda forces: np.tensordot(weights, [wave(forces) for wave in waves], 1)


def _wave(constants: BicrystalForceConstants, targets: Array, sources: Array, fraction: float) -> Operator:
    """Return the real part of the response to the wave that turns by a ``fraction`` of 2π in each period."""
    bicrystal = constants.bicrystal
    a0, ky = bicrystal.periods[0, 0], 2 * np.pi * fraction / bicrystal.periods[1, 1]
    width = np.ptp(bicrystal.positions(np.vstack([targets, sources])[:, :2])[:, 0])
    count = 8 * int((width + _DECAYS / ky) / a0 / 8 + 1)  # in steps, so that similar clusters share a mesh
    response = _response(constants, ky, count)
    (rows, here, outgoing), (source_rows, there, incoming) = (
        _on_mesh(bicrystal, atoms, ky, count) for atoms in (targets, sources)
    )

    def respond(forces: Array) -> Array:
        load = np.zeros((count, len(source_rows), *forces.shape[1:]), dtype=complex)
        np.add.at(load, there, incoming.conj() * forces)
        moves = response.solve(rows, source_rows, np.fft.fft(load, axis=0))
        return (outgoing * np.fft.ifft(moves, axis=0)[here]).real

    return respond


def _on_mesh(bicrystal: Bicrystal, atoms: Array, ky: float, count: int) -> tuple[Array, tuple[Array, Array], Array]:
    """Return the rows of some atoms, each atom's place in an array (cells, rows), and its phase (N, 1, 1)."""
    rows, row = np.unique(atoms[:, 0], return_inverse=True)
    offsets = (bicrystal.row_positions(rows) - bicrystal.row_positions(rows, ideal=True))[row, 1]
    y = bicrystal.positions(atoms[:, :2])[:, 1] - offsets + atoms[:, 2] * bicrystal.periods[1, 1]
    # The mesh lies half a step off zero.
    return rows, (atoms[:, 1] % count, row), np.exp(1j * (ky * y + np.pi * atoms[:, 1] / count))[:, None, None]
