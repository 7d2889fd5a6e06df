"""The Green's function of a bicrystal whose forces repeat only every N periods along the line.

An FFT along the line splits the forces into N waves exp(i ky y), with ky = 2π m / (N |t2|). The wave m = 0 has the
pole, and its response is the usual G. Each of the others is a two-dimensional problem without a pole, and −m is the
complex conjugate of m. The response is smooth in ln ky, so a long cell solves a few dozen waves and interpolates the
rest. The time to apply G is then proportional to N, and the time to prepare it grows only as ln N.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, sparse
from scipy.special import roots_legendre

from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.green.wave_constants import wave_constants
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants
from aiida_ilgf.lattice.harmonic.sum_rules import is_on_site

Operator = Callable[[Array], Array]

_DECAYS = 16
"""How far a uniform mesh over kx keeps the images of a force from any site, in units of 1 / ky."""
_SPRINGS = 0.0, 0.03, 0.1, 0.3, 1.0
"""Springs along the line that are tried until all waves are stable, in units of a column's own stiffness."""
_PROBED_PERIODS = 2, 3, 4, 5, 7, 10, 20, 50
"""The lengths of the waves, in periods, whose stability is checked."""
_RATIO, _STEP = 0.2, 0.08
"""Solved waves are at most this fraction of ky apart, and at most this many 1/Å. The error is then about 10⁻⁴."""
_STENCIL = 4
"""The number of solved waves from which each of the others is interpolated."""
_WIDTH_STEP = 16.0
"""Widths are rounded up to multiples of this many Å, so that similar clusters share their solved waves."""


def line_operator(green: GreenFunction, targets: Array, sources: Array, periods: int = 1) -> Operator:
    """Return a function from forces (M, 3) in eV/Å that repeat every ``periods`` periods to displacements (N, 3) in Å.

    :param green: The Green's function for one period.
    :param targets: The atoms that move, (N, 3): row, cell, and the period in which each lies, from 0 up. With one
        period, they are plain sites (N, 2).
    :param sources: The atoms that carry the forces, likewise.
    :param periods: How many times |t2| the repeat along the line is.
    """
    if periods == 1 or not (len(targets) and len(sources)):
        return green.operator(targets[:, :2], sources[:, :2])
    here, there = (_Columns.of(green.constants.bicrystal, atoms, periods) for atoms in (targets, sources))
    uniform, waves = green.operator(here.sites, there.sites), _waves(green.constants, here, there)

    def respond(forces: Array) -> Array:
        load = there.analyze(forces[..., None])
        moves = waves(load)
        moves[:, :, 0, 0] = uniform(load[:, :, 0, 0].real)
        return here.synthesize(moves)[..., 0]

    return respond


def line_matrix(green: GreenFunction, targets: Array, sources: Array, periods: int = 1) -> Array:
    """Return the matrix (N, 3, M, 3) in Å²/eV of `line_operator`, which has the same parameters."""
    matrix = green.matrix(targets[:, :2], sources[:, :2])
    if periods == 1:
        return matrix
    here, there = (_Columns.of(green.constants.bicrystal, atoms, periods) for atoms in (targets, sources))
    waves, unit = _waves(green.constants, here, there), np.eye(3 * len(sources)).reshape(len(sources), 3, -1)
    parts = np.array_split(unit, len(sources) // 10 + 1, axis=2)
    columns = [here.synthesize(waves(there.analyze(part))) for part in parts]
    return matrix / periods + np.concatenate(columns, axis=2).reshape(matrix.shape)


@dataclass(frozen=True, eq=False)
class _Columns:
    """The S columns in which some atoms lie, and the transform along the line to the W waves with ky ≥ 0."""

    sites: Array
    periods: int
    places: sparse.csr_array
    """Marks the column and the period of each atom, (S periods, N)."""
    phases: Array
    """exp(i ky y) of each column's first atom, (S, 1, W, 1)."""
    x: Array
    rows: Array
    row: Array
    """Each column's index in ``rows``."""
    drift: Array
    """How many cells each row's cell 0 lies from x = 0."""

    @classmethod
    def of(cls, bicrystal: Bicrystal, atoms: Array, periods: int) -> _Columns:
        _, first, column = np.unique(atoms[:, 0].astype(np.int64) * 2**32 + atoms[:, 1], True, True)
        sites, (t1, t2) = atoms[first, :2], bicrystal.periods
        index = column * periods + atoms[:, 2] % periods, np.arange(len(atoms))
        places = sparse.csr_array((np.ones(len(atoms)), index), shape=(len(sites) * periods, len(atoms)))
        rows, row = np.unique(sites[:, 0], return_inverse=True)
        origins, positions = bicrystal.row_positions(rows), bicrystal.positions(sites)
        y = positions[:, 1] - (origins - bicrystal.row_positions(rows, ideal=True))[row, 1]
        phases = np.exp(2j * np.pi * np.outer(y / t2[1], fft.rfftfreq(periods)))[:, None, :, None]
        return cls(sites, periods, places, phases, positions[:, 0], rows, row, np.rint(origins[:, 0] / t1[0]))

    def analyze(self, forces: Array) -> Array:
        """Return Σ f exp(−i ky y) over each column, (S, 3, W, C), for C sets of forces (N, 3, C)."""
        load = (self.places @ forces.reshape(len(forces), -1)).reshape(len(self.sites), self.periods, 3, -1)
        return fft.rfft(load.swapaxes(1, 2), axis=2) * self.phases.conj()

    def synthesize(self, waves: Array) -> Array:
        """Return the mean of u exp(i ky y) over all waves at each atom, (N, 3, C), given u (S, 3, W, C)."""
        moves = fft.irfft(waves * self.phases, self.periods, axis=2).swapaxes(1, 2)
        return (self.places.T @ moves.reshape(self.places.shape[0], -1)).reshape(-1, *moves.shape[2:])

    @property
    def cell(self) -> Array:
        """Each column's cell, counted from the one near x = 0 in every row."""
        return self.sites[:, 1] + self.drift[self.row].astype(int)

    def across(self, angles: Array) -> tuple[Array, Array]:
        """Return the two factors of exp(i n θ) for K values of θ = kx a0: (K, cells) and (K, rows, 1)."""
        cells = np.arange(self.cell.min(), self.cell.max() + 1)
        return np.exp(1j * np.outer(angles, cells)), np.exp(-1j * np.outer(angles, self.drift))[..., None]


def _waves(constants: BicrystalForceConstants, here: _Columns, there: _Columns) -> Operator:
    """Return a function from the waves of the forces (S, 3, W, C) to those of the displacements, for ky > 0."""
    spacing = 2 * np.pi / (here.periods * constants.bicrystal.periods[1, 1])
    width = _WIDTH_STEP * (max(here.x.max() - there.x.min(), there.x.max() - here.x.min()) // _WIDTH_STEP + 1)
    orders, shares = interpolation(here.periods // 2, spacing)
    solvers = [_wave(here, there, *solved) for solved in _responses(constants, orders * spacing, width)]

    def respond(load: Array) -> Array:
        moves = np.zeros((len(here.sites), *load.shape[1:]), dtype=complex)
        for solver, share in zip(solvers, shares, strict=True):
            served = np.flatnonzero(share)
            moves[:, :, served + 1] += solver(load[:, :, served + 1] * share[served, None])
        return moves

    return respond


def interpolation(count: int, spacing: float) -> tuple[Array, Array]:
    """Return which of the waves 1 to ``count`` are solved, (J,), and the share of each in every wave, (J, count).

    :param count: The order of the shortest wave.
    :param spacing: The difference in ky between successive waves, in 1/Å.
    """
    solved = [count]
    while solved[0] > 1:
        solved.insert(0, solved[0] - max(int(min(_RATIO * solved[0], _STEP / spacing)), 1))
    orders, size = np.array(solved), min(_STENCIL, len(solved))
    shares, points = np.zeros((len(orders), count)), np.log(np.arange(1, count + 1))
    starts = (np.searchsorted(orders, np.arange(1, count + 1)) - size // 2).clip(0, len(orders) - size)
    nodes = points[orders - 1][starts + np.arange(size)[:, None]]
    for index, node in enumerate(nodes):  # Lagrange's polynomials in ln ky
        others = np.delete(nodes, index, axis=0)
        shares[starts + index, np.arange(count)] = np.prod((points - others) / (node - others), axis=0)
    return orders, shares


def _wave(here: _Columns, there: _Columns, response: Response, weights: Array) -> Operator:
    """Return the response (S, 3, ...) of the columns ``here`` to waves of force (S', 3, ...) on those ``there``."""
    (outgoing, shifts), (incoming, source_shifts) = here.across(response.phases), there.across(response.phases)
    incoming, source_shifts = incoming.conj(), source_shifts.conj() * weights[:, None, None]
    targets, sources = ((part.cell - part.cell.min(), part.row) for part in (here, there))

    def respond(forces: Array) -> Array:
        load = np.zeros((incoming.shape[1], len(there.rows), forces[0].size), dtype=complex)
        load[sources] = forces.reshape(len(forces), -1)
        load = np.tensordot(incoming, load, 1) * source_shifts
        moves = response.solve(here.rows, there.rows, load.reshape(*load.shape[:2], 3, -1))
        moves = np.tensordot(outgoing.T, moves.reshape(*moves.shape[:2], -1) * shifts, 1)
        return moves[targets].reshape(-1, *forces.shape[1:])

    return respond


def mesh(decay: float, cells: float) -> tuple[Array, Array]:
    """Return the values of θ = kx a0 in (−π, π) over which a wave is summed, and weights that sum to one.

    A uniform mesh is a periodic row of forces, which must be many decay lengths apart. For a long wave, Gauss-Legendre
    panels that shrink toward the peak of the response at θ = 0 need fewer points.

    :param decay: ky a0, the width of that peak.
    :param cells: The largest distance along x between a force and a site, in units of a0.
    """
    count = int(cells + _DECAYS / decay) + 2
    edges = np.append(0, np.geomspace(decay, np.pi, max(int(np.log(np.pi / decay) / np.log(3)), 0) + 2))
    halves = np.abs(np.diff(edges)) / 2
    rules = [roots_legendre(int(0.6 * half * cells) + 7) for half in halves]
    angles = np.concatenate(
        [start + half * (rule[0] + 1) for start, half, rule in zip(edges, halves, rules, strict=False)]
    )
    if count <= 2 * len(angles) or decay > 1:
        return np.pi * ((2 * np.arange(count) + 1) / count - 1), np.full(count, 1 / count)
    weights = np.concatenate([half * rule[1] for half, rule in zip(halves, rules, strict=True)]) / (2 * np.pi)
    return np.r_[-angles, angles], np.r_[weights, weights]


@lru_cache(maxsize=48)
def _response(constants: BicrystalForceConstants, ky: float, width: float, spring: float) -> tuple[Response, Array]:
    """Return the response of a wave, and the weights of its mesh. Raises ``LinAlgError`` if the wave is unstable."""
    a0 = constants.bicrystal.periods[0, 0]
    angles, weights = mesh(ky * a0, width / a0)
    response = Response.at(wave_constants(constants, ky, spring), angles)
    _ = response.factor
    return response, weights


def _responses(constants: BicrystalForceConstants, waves: Array, width: float) -> list[tuple[Response, Array]]:
    """Return `_response` for each ky, all with the same springs so that they can be interpolated."""
    own = constants.interface.blocks[is_on_site(constants.interface.keys)]
    for spring in np.multiply(_SPRINGS if constants.crystals else _SPRINGS[2:], np.einsum('pii', own).mean() / 3):
        responses = []
        with suppress(np.linalg.LinAlgError):
            for ky in waves:
                responses.append(_response(constants, ky, width, spring))
            return responses
    raise ConvergenceError(
        f'The bicrystal is unstable against a mode with a wavelength of {2 * np.pi / waves[len(responses)]:.1f} Å '
        'along the line. Check its force constants.'
    )


def unstable_length(constants: BicrystalForceConstants) -> float | None:
    """Return the length in Å of the shortest wave along the line that lowers the energy, if a search finds one."""
    for length in constants.bicrystal.periods[1, 1] * np.array(_PROBED_PERIODS):
        try:
            _response.__wrapped__(constants, 2 * np.pi / length, _WIDTH_STEP, 0.0)
        except np.linalg.LinAlgError:
            return float(length)
    return None
