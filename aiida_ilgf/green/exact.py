"""The lattice Green's function from exact half-crystals.

With θ = kx a0, G between sites n cells apart is the real part of ∫ exp(i n θ) g(θ) dθ / π over (0, π]. The integrand is
smooth except for the pole a0 P / θ, whose removal only fixes the free constant. So a Gauss-Legendre mesh converges
exponentially.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import roots_legendre

from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError
from aiida_ilgf.green.function import OUTER_RADIUS, GreenFunction, as_sites
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.green.stability import check_stability
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

LONG_WAVES = 0.5 ** np.arange(1, 11)
"""The values of kx a0 from which limits at kx = 0 are taken. Smaller values would be dominated by round-off."""

_MAX_REACH = 10 * OUTER_RADIUS
_MAX_REFINEMENTS = 10
_USELESS_ERROR = 1e-4
"""An error in Å²/eV beyond which a stalled quadrature is refused."""

_CHUNK = 400_000
"""Number of complex values of g(θ) held at a time."""


def _mesh(count: int) -> tuple[Array, Array]:
    """Return the phases in (0, π), and weights that sum to one."""
    nodes, weights = roots_legendre(count)
    return np.pi * (nodes + 1) / 2, weights / 2


def _mesh_size(constants: BicrystalForceConstants, tolerance: float, reach: float) -> int:
    """Return a first guess: π points for each wave and a few for each digit, or what g(θ) itself usually takes."""
    waves, digits = np.pi / 4 * reach / constants.bicrystal.periods[0, 0], max(-np.log10(tolerance), 2)
    return int(max(waves + digits * (1.2 + 0.2 * waves ** (1 / 3)) + 2, 3.4 * digits))


@dataclass(frozen=True, eq=False)
class _Grid:
    """Sites arranged by row and column, where column 0 of every row lies near x = 0, and their Fourier transforms."""

    phases: Array
    rows: Array
    drift: Array
    """The column of each row's cell 0."""
    row: Array
    """Each site's index in ``rows``."""
    column: Array

    @classmethod
    def of(cls, response: Response, sites: Array) -> _Grid:
        rows, row = np.unique(sites[:, 0], return_inverse=True)
        bicrystal = response.constants.bicrystal
        drift = np.rint(bicrystal.row_positions(rows)[:, 0] / bicrystal.periods[0, 0]).astype(int)
        return cls(response.phases, rows, drift, row, sites[:, 1] + drift[row])

    @cached_property
    def shifts(self) -> Array:
        """exp(i θ drift), (K, rows, 1)."""
        return np.exp(1j * np.outer(self.phases, self.drift))[..., None]

    @cached_property
    def _waves(self) -> Array:
        """cos(n θ) above −sin(n θ) for each column n, (2 K, columns). Real products take half the time."""
        angles = np.outer(self.phases, np.arange(self.column.min(), self.column.max() + 1))
        return np.vstack([np.cos(angles), -np.sin(angles)])

    @cached_property
    def _places(self) -> Array:
        """The index of each component of each site in an array (columns, rows, 3), (3 N,)."""
        return (3 * ((self.column - self.column.min()) * len(self.rows) + self.row)[:, None] + np.arange(3)).ravel()

    def analyze(self, forces: Array) -> Array:
        """Return Σ f exp(−i n θ) over the cells n of each row, (K, rows, 3)."""
        load = np.bincount(self._places, np.ravel(forces), self._waves.shape[1] * len(self.rows) * 3)
        real, imaginary = (self._waves @ load.reshape(-1, 3 * len(self.rows))).reshape(2, len(self.phases), -1, 3)
        return (real + 1j * imaginary) * self.shifts

    def synthesize(self, spectrum: Array) -> Array:
        """Return the real part of Σ u exp(i n θ) over the mesh at each site, (N, 3), given u (K, rows, 3)."""
        values = (spectrum * self.shifts.conj()).reshape(len(self.phases), -1)
        return (self._waves.T @ np.vstack([values.real, values.imag])).take(self._places).reshape(-1, 3)


@dataclass(frozen=True, eq=False)
class ExactGreenFunction(GreenFunction):
    """G between any two sites, from the response on a mesh of wave numbers. Make it with ``solve``."""

    method: ClassVar[str] = 'exact'
    constants: BicrystalForceConstants
    response: Response
    pole: Array
    tolerance: float
    reach: float
    """The largest distance in Å for which ``error`` holds. A finer mesh is made when a larger one is asked for."""
    error: float = np.inf

    @classmethod
    def solve(
        cls, constants: BicrystalForceConstants, *, tolerance: float = 1e-8, reach: float = 50.0
    ) -> ExactGreenFunction:
        """Refine the mesh until two meshes agree within ``tolerance`` (Å²/eV) for sites up to ``reach`` Å apart.

        Raises ``UnstableError`` if the crystal or the interface is not at a minimum.
        """
        if not 0 < tolerance < 1:
            raise InputError(f'The tolerance is {tolerance}. Give a small positive value, such as 1e-8.', 'tolerance')
        if not 0 < reach <= _MAX_REACH:
            raise InputError(f'The reach is {reach:g} Å. Give a positive value of up to {_MAX_REACH:g} Å.', 'reach')
        probes = _probes(constants, reach)
        pole, pole_error = _pole(constants)
        count, values, best = _mesh_size(constants, tolerance, reach), None, None
        for _ in range(_MAX_REFINEMENTS):
            green = cls(constants, _stable_response(constants, _mesh(count)[0]), pole, tolerance, reach)
            previous, values = values, green._matrix(*probes)
            count = int(1.25 * count) + 2
            if previous is None:
                continue
            green = replace(green, error=float(np.abs(values - previous).max() + pole_error * abs(green.logarithm)))
            if green.error <= tolerance:
                return green
            if best is not None and best.error < min(green.error, _USELESS_ERROR):
                break  # round-off at the longest waves now outweighs the gain
            best = green if best is None or green.error < best.error else best
        assert best is not None
        message = f'The quadrature over kx stalls at an error of {best.error:.1e} Å²/eV, above the tolerance.'
        if best.error > _USELESS_ERROR:
            raise ConvergenceError(
                f'{message} The bicrystal is close to an instability: check its phonons for a soft mode.'
            )
        warnings.warn(f'{message} To accept this error, raise green.tolerance above it.', IlgfWarning, stacklevel=2)
        return best

    def state(self) -> dict[str, Array]:
        """Return the half-crystals' surface Green's functions on the mesh, and the range and accuracy of the mesh."""
        numbers = {name: np.array(getattr(self, name)) for name in ('pole', 'tolerance', 'reach', 'error')}
        return {'lower': self.response.lower.surface, 'upper': self.response.upper.surface, **numbers}

    @classmethod
    def from_state(cls, constants: BicrystalForceConstants, state: dict[str, Array]) -> ExactGreenFunction:
        """Return the function whose ``state`` is given."""
        response = Response.at(constants, _mesh(len(state['lower']))[0], (state['lower'], state['upper']))
        return cls(
            constants, response, state['pole'], *(float(state[name]) for name in ('tolerance', 'reach', 'error'))
        )

    @property
    def phases(self) -> Array:
        """The mesh of kx a0."""
        return self.response.phases

    @cached_property
    def weights(self) -> Array:
        """The weights of the mesh, which sum to one."""
        return _mesh(len(self.phases))[1]

    @property
    def logarithm(self) -> float:
        """The correction, per unit P, that turns the plain sum of P / kx over the mesh into the logarithm that vanishes
        at ``OUTER_RADIUS``.
        """
        a0 = self.constants.bicrystal.periods[0, 0]
        return a0 * ((np.euler_gamma + np.log(np.pi * OUTER_RADIUS / a0)) / np.pi - np.sum(self.weights / self.phases))

    @property
    def constant(self) -> Array:
        """The constant (3, 3) that turns the plain sum over the mesh into G."""
        return self.pole.real * self.logarithm

    def reaching(self, targets: Array, sources: Array) -> ExactGreenFunction:
        """Return this function, or one on a finer mesh if some of the sites are farther apart than its reach."""
        here, there = (self.constants.bicrystal.positions(sites)[:, ::2] for sites in (targets, sources))
        center = (there.min(axis=0) + there.max(axis=0)) / 2
        reach = sum(np.linalg.norm(points - center, axis=1).max() for points in (here, there))
        if not self.constants.bicrystal.is_perfect:  # the way by the interface counts too
            reach = max(reach, np.abs(here[:, 1]).max() + np.abs(there[:, 1]).max())
        if reach <= 1.02 * self.reach:
            return self
        return self.solve(self.constants, tolerance=self.tolerance, reach=reach)

    def matrix(self, targets: Array, sources: Array) -> Array:
        """Return G between the sites ``targets`` (N, 2) and ``sources`` (M, 2), as (N, 3, M, 3)."""
        targets, sources = as_sites(targets, 'targets'), as_sites(sources, 'sources')
        if not (len(targets) and len(sources)):
            return np.zeros((len(targets), 3, len(sources), 3))
        return self.reaching(targets, sources)._matrix(targets, sources)

    def _matrix(self, targets: Array, sources: Array) -> Array:
        here, there = _Grid.of(self.response, targets), _Grid.of(self.response, sources)
        phases, count = self.phases, len(self.phases)
        gaps = np.arange(here.column.min() - there.column.max(), here.column.max() - there.column.min() + 1)
        waves = self.weights * np.exp(1j * np.outer(gaps, phases))
        shifts = here.shifts.conj()[..., None]
        result = np.empty((len(targets), 3, len(sources), 3))
        chunks = min(9 * count * len(here.rows) * len(there.rows) // _CHUNK + 1, len(there.rows))
        for part in np.array_split(np.arange(len(there.rows)), chunks):
            unit = np.eye(3 * len(part)).reshape(len(part), 3, -1)
            forces = there.shifts[:, part, None] * unit
            values = (self.response.solve(here.rows, there.rows[part], forces) * shifts).reshape(count, -1)
            table = np.hstack([waves.real, -waves.imag]) @ np.vstack([values.real, values.imag])
            table = table.reshape(len(gaps), len(here.rows), 3, len(part), 3) + self.constant[:, None]
            for source in np.flatnonzero(np.isin(there.row, part)):
                gap = here.column - there.column[source] - gaps[0]
                result[:, :, source] = table[gap, here.row, :, there.row[source] - part[0]]
        return result

    def operator(self, targets: Array, sources: Array) -> Callable[[Array], Array]:
        """Return a function from forces (M, 3) on the sources to displacements (N, 3). It holds no dense matrix."""
        targets, sources = as_sites(targets, 'targets'), as_sites(sources, 'sources')
        if not (len(targets) and len(sources)):
            return super().operator(targets, sources)
        green = self.reaching(targets, sources)
        here, there, constant = _Grid.of(green.response, targets), _Grid.of(green.response, sources), green.constant
        return lambda forces: green._field(here, there.rows, there.analyze(forces)) + constant @ forces.sum(0)

    def analyze(self, sources: Array, forces: Array) -> tuple[Array, Array]:
        """Return the rows of the sources, and the transform Σ f exp(−i n θ) of their forces, (K, rows, 3)."""
        grid = _Grid.of(self.response, sources)
        return grid.rows, grid.analyze(forces)

    def synthesize(self, targets: Array, rows: Array, spectrum: Array) -> Array:
        """Return the displacements (N, 3) under transformed forces, as the plain sum over the mesh."""
        return self._field(_Grid.of(self.response, targets), rows, spectrum)

    def _field(self, grid: _Grid, rows: Array, spectrum: Array) -> Array:
        weighted = (self.weights[:, None, None] * spectrum)[..., None]
        return grid.synthesize(self.response.solve(grid.rows, rows, weighted)[..., 0])


def extrapolated(values: Array) -> tuple[Array, float]:
    """Return the limit at kx = 0 of values given at ``LONG_WAVES``, and its error, by Richardson's method."""
    candidates: list[tuple[Array, float]] = []
    for order in range(1, len(values) - 1):
        values = values[1:] + (values[1:] - values[:-1]) / (2**order - 1)
        candidates += zip(values[:-1], np.abs(np.diff(values, axis=0)).reshape(len(values) - 1, -1).max(1), strict=True)
    return min(candidates, key=lambda candidate: candidate[1])


def _pole(constants: BicrystalForceConstants) -> tuple[Array, float]:
    """Return the limit of kx G(kx), and its error.

    The inverse of the limit is extrapolated, which is the stiffness of the window against a rigid shift, divided by kx.
    This inverse stays smooth even where a soft interface puts a singularity of G close to kx = 0.
    """
    rows, kx = np.asarray(constants.window), LONG_WAVES / constants.bicrystal.periods[0, 0]
    effective = _stable_response(constants, LONG_WAVES).effective.reshape(len(kx), len(rows), 3, len(rows), 3)
    waves = np.exp(1j * np.outer(kx, constants.bicrystal.row_positions(rows)[:, 0]))
    inverse, error = extrapolated(np.einsum('kr,krisj,ks->kij', waves.conj() / kx[:, None], effective, waves))
    pole = np.linalg.inv(inverse)
    return pole, error * np.linalg.norm(pole, 2) ** 2


def _stable_response(constants: BicrystalForceConstants, phases: Array) -> Response:
    try:
        response = Response.at(constants, phases)
        _ = response.factor
    except np.linalg.LinAlgError:
        check_stability(constants, phases)
        raise ConvergenceError('The bicrystal is marginally stable. Check its force constants.') from None
    return response


def _probes(constants: BicrystalForceConstants, reach: float) -> tuple[Array, Array]:
    """Return the targets and sources on which meshes are compared: near and far, along and across the interface."""
    angles = np.pi * np.arange(8) / 4
    ring = np.column_stack([np.cos(angles), np.zeros(8), np.sin(angles)])
    targets = np.vstack([np.zeros((1, 3)), reach * ring[::4], reach / 2 * ring])
    sources = np.vstack([np.zeros((1, 3)), reach / 2 * ring[2::4]])
    bicrystal = constants.bicrystal
    sites = bicrystal.nearest_sites(np.vstack([targets, sources]))[0]
    junction = np.column_stack([np.arange(len(bicrystal.junction)), np.zeros(len(bicrystal.junction), dtype=int)])
    return np.vstack([sites[: len(targets)], junction]), np.vstack([sites[len(targets) :], junction[:4]])
