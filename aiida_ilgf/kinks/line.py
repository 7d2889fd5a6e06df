"""The line-tension model: a chain of cells in the Peierls potential, which resists bending.

With the share s_j of each cell along the barrier's path, the enthalpy under a resolved shear stress τ is

    H = Σ_j [V(s_j) − τ F h s_j] + Σ_k K(k) (2 sin(k / 2))² |s_k|² / 2.

V is the energy of a straight cell, F the force of a unit stress on it, and h the distance between two valleys. s_k is
the unitary Fourier transform of s_j, and k the phase of a wave per cell. The stiffness K is linear in ln k between the
waves for which it has been measured. For longer ones it grows as (Γ h² / c) ln(1 / k), where c is the length of a cell
and Γ the prefactor of the elastic line tension. That gives two kinks their attraction.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import circulant
from scipy.optimize import brentq, minimize, minimize_scalar

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS

_RADII = 16
"""How many sizes of a bulge are scanned for saddles."""
_FAINT = 0.01
"""Where kinks hardly attract, a stress still counts as low if its work is about this fraction of their energy."""
_TIGHT = {'ftol': 1e-11, 'gtol': 1e-7, 'maxiter': 2000}


@dataclass(frozen=True, eq=False)
class Bulge:
    """A periodic line with two kinks, which is symmetric about its middle."""

    shape: Array
    """The share of each cell."""
    energy: float
    """Its enthalpy above that of the straight line, in eV."""


@dataclass(frozen=True, eq=False)
class Line:
    """The parameters of the model."""

    potential: Array
    """V in eV, at equally spaced shares from 0 to 1."""
    height: float
    """h in Å."""
    cell: float
    """c in Å."""
    force: float
    """F in eV/Å per GPa."""
    prefactor: float
    """Γ in eV/Å."""
    waves: Array
    """The lengths in cells of the waves that have been measured, in rising order."""
    stiffnesses: Array
    """K in eV for each."""

    @cached_property
    def _shares(self) -> Array:
        return np.linspace(0, 1, len(self.potential))

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self._shares, self.potential, bc_type='periodic')

    def stiffness(self, waves: Array | float) -> Array:
        """Return K in eV for waves of some lengths in cells.

        Where Γ is negative, a long line would lower its energy by a zigzag. Its kinks are then taken not to interact.
        """
        beyond = np.log(np.maximum(waves / self.waves[-1], 1))
        elastic = max(self.prefactor, 0) * self.height**2 / self.cell * beyond
        return np.interp(np.log(waves), np.log(self.waves), self.stiffnesses) + elastic

    def _springs(self, cells: int) -> Array:
        turns = np.fft.rfftfreq(cells)[1:]
        return np.r_[0, self.stiffness(1 / turns) * (2 * np.sin(np.pi * turns)) ** 2]

    def enthalpy(self, shape: Array, stress: float = 0.0) -> tuple[float, Array]:
        """Return H in eV and its gradient."""
        push = stress * self.force * self.height
        pull = np.fft.irfft(self._springs(len(shape)) * np.fft.rfft(shape), len(shape))
        return float(self._spline(shape).sum() + (pull / 2 - push) @ shape), self._spline(shape, 1) + pull - push

    @cached_property
    def _stresses(self) -> Array:
        """The stress that holds a straight line at each share."""
        return self._spline(self._shares, 1) / (self.force * self.height)

    @property
    def critical_stress(self) -> float:
        """The stress in GPa at which the straight line leaves its valley."""
        return float(self._stresses[: self.potential.argmax() + 1].max())

    def valley(self, stress: float) -> float:
        """Return the share at which a straight line rests under a stress below the critical one."""
        after = int(np.argmax(self._stresses > stress))
        before = self._shares[after - 1] if after else -1 / 4
        return float(brentq(lambda share: self.enthalpy(np.full(2, share), stress)[1][0], before, self._shares[after]))

    @cached_property
    def rough_width(self) -> float:
        """The width in cells of a kink whose slope is everywhere that at the mean height of the potential."""
        width = 1.0
        for _ in range(ATTEMPTS):
            width = np.sqrt(self.stiffness(2 * width) / (2 * np.abs(self.potential).mean()))
        return float(width)

    @property
    def rough_energy(self) -> float:
        """The energy of two kinks in a continuous line with one stiffness, 2 ∫ √(2 K V) ds."""
        return float(2 * np.sqrt(2 * self.stiffness(2 * self.rough_width) * self.potential.clip(0)).mean())

    @property
    def endless(self) -> int:
        """The cells of a line that is so long that only elasticity acts between its kinks."""
        return 32 * int(max(self.rough_width / 3, 3) + 1)

    @property
    def _attraction(self) -> float:
        """Two kinks that are n cells apart have the elastic energy minus this over n, in eV."""
        return max(self.prefactor, 0) * self.height**2 / self.cell / 2

    def pair(self, cells: int) -> Bulge:
        """Return two kinks half a line apart, without stress. They take the lowest of their places in the lattice."""
        found = []
        for offset in (0, 1 / 4, 1 / 2):
            places = abs(np.arange(cells) - cells // 2) - cells / 4 + offset
            start = (1 - np.tanh(2 * places / self.rough_width)) / 2
            found.append(minimize(self._with_area_held, start, jac=True, method='L-BFGS-B', options=_TIGHT))
        best = min(found, key=lambda one: one.fun)
        return Bulge(best.x, best.fun - self.enthalpy(np.full(cells, self.valley(0.0)))[0])

    def _with_area_held(self, shape: Array) -> tuple[float, Array]:
        energy, slopes = self.enthalpy(shape)
        return energy, slopes - slopes.mean()

    @cached_property
    def far_pair(self) -> Bulge:
        """Two kinks without their attraction, which in a periodic line is a sum of alternating signs."""
        pair = self.pair(self.endless)
        return replace(pair, energy=pair.energy + 4 * np.log(2) * self._attraction / self.endless)

    def is_far(self, stress: float) -> bool:
        """Whether a stress is so low that the kinks of its saddle are many widths apart."""
        pull = max(self._attraction, _FAINT * self.far_pair.energy * self.endless / 4)
        return bool(stress * self.force * self.height * (self.endless / 4) ** 2 < pull)

    @cached_property
    def _known(self) -> dict[tuple[float, int], tuple[list[Bulge], list[Bulge]]]:
        return {}

    def _grown(self, stress: float, cells: int) -> tuple[list[Bulge], list[Bulge]]:
        """Return the saddles of a growing bulge, and all shapes that it has passed."""
        if (stress, cells) not in self._known:
            growth = _Growth(self, stress, cells)
            self._known[stress, cells] = growth.saddles(), growth.rising
        return self._known[stress, cells]

    def saddle(self, stress: float) -> Bulge:
        """Return the highest saddle of an endless line. From the critical stress on, it is the straight line."""
        if stress >= self.critical_stress:
            return Bulge(np.zeros(2), 0.0)
        if self.is_far(stress):
            work = 2 * np.sqrt(self._attraction * stress * self.force * self.height)
            return replace(self.far_pair, energy=self.far_pair.energy - work)
        saddles, rising = self._grown(stress, self.endless)
        # Under the stress that levels a halfway valley with the first one, the enthalpy rises to a plateau.
        return saddles[0] if saddles else max(rising, key=lambda bulge: bulge.energy)

    def unstable_mode(self, bulge: Bulge) -> tuple[Array, float]:
        """Return the unit vector along which a saddle grows, and the enthalpy's curvature along it in eV."""
        hessian = circulant(np.fft.irfft(self._springs(len(bulge.shape)), len(bulge.shape)))
        curvatures, modes = np.linalg.eigh(hessian + np.diag(self._spline(bulge.shape, 2)))
        # Kinks that are far apart also have a soft mode in which both move the same way, and which sweeps no area.
        index = np.abs(modes[:, :2].sum(axis=0)).argmax()
        return modes[:, index] * np.sign(modes[:, index].sum()), float(curvatures[index])

    def saddles(self, stress: float, cells: int) -> list[Bulge]:
        """Return the saddles that a bulge passes as it grows on a line of some cells, the highest first."""
        return self._grown(stress, cells)[0]


class _Growth:
    """A symmetric bulge under a stress, held at a distance |s − s₀| from the straight line.

    That constraint leaves the straight part at rest. If the path has a shallow valley halfway, a growing bulge can be
    caught in that valley. A wide bulge is then shrunk instead.
    """

    def __init__(self, line: Line, stress: float, cells: int) -> None:
        self._line, self._stress, self._base = line, stress, line.valley(stress)
        self._zero = line.enthalpy(np.full(cells, self._base), stress)[0]
        self._mirror = (2 * (cells // 2) - np.arange(cells)) % cells
        self.rising = list[Bulge]()
        """The bulges that `saddles` has passed as it let a small one grow."""

    def saddles(self) -> list[Bulge]:
        """Return the smooth maxima of the enthalpy, the highest first."""
        cells, width = len(self._mirror), self._line.rough_width
        radii = [step := np.sqrt(width * (1 - self._stress / self._line.critical_stress)) / _RADII]
        while radii[-1] < np.sqrt(cells / 3):
            radii.append(radii[-1] + max(step, radii[-1] / _RADII))
        places = 2 * np.abs(np.arange(cells) - cells // 2) / width
        found = self._scan(radii, np.exp(-(places**2)), self.rising)
        found = found or self._scan(radii[::-1], 1 - np.tanh(places - 2 * cells / 5 / width), [])
        return sorted(found, key=lambda bulge: -bulge.energy)

    def _held(self, radius: float, start: Array) -> Bulge:
        def objective(way: Array) -> tuple[float, Array]:
            unit = way / (norm := np.linalg.norm(way))
            energy, slopes = self._line.enthalpy(self._base + radius * unit, self._stress)
            return energy - self._zero, radius / norm * ((slopes + slopes[self._mirror]) / 2 - unit * (unit @ slopes))

        best = minimize(objective, start * radius / np.linalg.norm(start), jac=True, method='L-BFGS-B', options=_TIGHT)
        return Bulge(self._base + radius * best.x / np.linalg.norm(best.x), best.fun)

    def _scan(self, radii: list[float], start: Array, path: list[Bulge]) -> list[Bulge]:
        """Add a bulge to ``path`` for each distance, until the enthalpy has fallen to half of a maximum."""
        found = list[Bulge]()
        for n, radius in enumerate(radii):
            path.append(self._held(radius, path[-1].shape - self._base if path else start))
            if n > 1 and path[n - 2].energy < path[n - 1].energy >= path[n].energy:
                low, high = sorted(radii[n - 2 : n + 1 : 2])
                found += self._top(low, high, path[n - 1].shape - self._base)
            if any(path[n].energy < one.energy / 2 for one in found):
                break
        return found

    def _top(self, low: float, high: float, start: Array) -> list[Bulge]:
        """Return the maximum between two distances, unless the bulge jumps to another shape there."""
        options = {'xatol': (high - low) / _RADII**2}
        radius = minimize_scalar(lambda r: -self._held(r, start).energy, bounds=(low, high), options=options).x
        top = self._held(radius, start)
        work = self._line.enthalpy(top.shape, self._stress)[1] @ (top.shape - self._base)
        return [top] * bool(abs(work) < top.energy / _RADII)
