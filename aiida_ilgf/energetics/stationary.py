"""The stable and the unstable faults between the computed shifts of a gamma surface or of a line."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import ITERATIONS

_RING = ((1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1))
"""The six neighbors of a point of the grid in their order around it, if the grid is cut into triangles."""


def stationary_shifts(shifts: Array, energies: Array, *, ends_level: bool = False) -> tuple[Array, Array]:
    """Return the minima (M, 2), and the saddles of a surface or the maxima of a line (S, 2), in Å.

    ``ends_level`` tells that symmetry makes the end of a line a fault.
    """
    return _of_line(shifts, energies, ends_level) if energies.ndim == 1 else _of_surface(shifts, energies)


def _of_line(shifts: Array, energies: Array, ends_level: bool) -> tuple[Array, Array]:
    """Find the points that lie below or above both neighbors, and move each to the extremum of a cubic spline."""
    last, level = len(energies) - 1, (1, 0.0)
    spline = CubicSpline(np.arange(last + 1), energies, bc_type=(level, level if ends_level else 'not-a-knot'))
    roots, rises = spline.derivative().roots(), np.diff(energies) > 0
    turns = 1 + np.flatnonzero(rises[:-1] != rises[1:])
    places = [roots[np.abs(roots - turn).argmin()] for turn in turns] + [last] * ends_level
    found, is_maximum = np.outer(places, shifts[1]), rises[np.append(turns, last)[: len(places)] - 1]
    return found[~is_maximum], found[is_maximum]


def _of_surface(shifts: Array, energies: Array) -> tuple[Array, Array]:
    """Classify each point by its ring of neighbors, and move it to the stationary point of the Fourier series.

    Around a minimum all neighbors are higher. Around a saddle they change between higher and lower four times or more.
    Unlike the series, which overshoots next to a sharp ridge, this finds no fault that the energies do not show.
    """
    ranks = energies.argsort(axis=None, kind='stable').argsort().reshape(energies.shape)  # equal shifts must not tie
    higher = np.array([np.roll(ranks, (-i, -j), axis=(0, 1)) > ranks for i, j in _RING])
    changes = (higher != np.roll(higher, 1, axis=0)).sum(axis=0)
    amplitudes = np.fft.fft2(energies).ravel() / energies.size
    waves = 2 * np.pi * np.stack(np.meshgrid(*map(np.fft.fftfreq, energies.shape), indexing='ij'), -1).reshape(-1, 2)

    def refined(point: Array, is_saddle: bool) -> Array:
        place = point.astype(float)
        for _ in range(ITERATIONS):
            terms = amplitudes * np.exp(1j * waves @ place)
            hessian = -(waves.T * terms.real) @ waves
            step = np.linalg.lstsq(hessian, terms.imag @ waves)[0]
            place += step / max(1, 2 * np.abs(step).max())
        curvatures = np.linalg.eigvalsh(hessian)
        is_found = np.allclose(step, 0) and (curvatures < 0).sum() == is_saddle and np.abs(place - point).max() < 2
        return (place if is_found else point) @ [shifts[1, 0], shifts[0, 1]]

    minima, saddles = (
        np.array([refined(point, is_saddle) for point in np.argwhere(chosen)]).reshape(-1, 2)
        for is_saddle, chosen in ((False, higher.all(axis=0)), (True, changes >= 4))
    )
    return minima, saddles
