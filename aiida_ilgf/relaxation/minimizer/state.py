"""Where the atoms of a cluster are, and what the engine has found there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from aiida_ilgf.lattice.crystal import Array

_WHITE = 6.0
"""No component of Gaussian noise exceeds this many standard deviations, even among millions."""


@dataclass(frozen=True, eq=False)
class Move:
    """A displacement of a cluster, together with its causes. Moves can be added, subtracted and scaled."""

    shifts: Array
    """The displacement of each atom, (N, 3) in Å."""
    load: Array
    """The forces q on the sources to which G has responded, (M, 3) in eV/Å."""
    response: Array
    """G q on the sources, (M, 3) in Å. Unlike ``shifts``, it includes the rigid drift, on which a net force works."""
    exterior: Array | float = 0.0
    """The load on the atoms beyond region 2, (E, 3) in eV/Å."""
    drive: float = 0.0
    """The change of the applied load, such as a stress or K."""

    def __add__(self, other: Move) -> Move:
        return Move(*(one + two for one, two in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __rmul__(self, factor: float) -> Move:
        return Move(*(factor * part for part in vars(self).values()))

    def __sub__(self, other: Move) -> Move:
        return self + -1 * other

    __array_ufunc__ = None  # so that a NumPy number times a move is a move

    @property
    def length(self) -> float:
        """The longest displacement of an atom, in Å."""
        return farthest(self.shifts)

    @property
    def stride(self) -> float:
        """The longest displacement that the load on the sources has caused, in Å. Smooth fields do not count."""
        return farthest(self.response - self.response.mean(axis=0))

    def work(self, forces: Array) -> float:
        """Return the work in eV that forces (M, 3) on the sources do along the response to the load."""
        return float(np.vdot(self.response, forces))

    def within(self, limit: float) -> Move:
        """Return the move, shortened so that no atom moves farther than ``limit``."""
        return limit / max(self.length, limit) * self


@dataclass(frozen=True, eq=False)
class State:
    """A cluster as the engine has evaluated it."""

    move: Move
    """From the cluster's own positions."""
    energy: float
    """The energy of the cluster with its surface, in eV."""
    forces: Array
    """The forces on the sources, without those of the surface, (M, 3) in eV/Å."""
    outside: Array
    """The remainder of the engine's forces, which do not exist in the infinite bicrystal, (N, 3)."""
    moments: Array | None = None
    """The magnetic moments (N,) in μB, if the engine runs with spin."""

    @property
    def all_forces(self) -> Array:
        """The forces (N, 3) on all atoms. The surface's are subtracted from those on the sources."""
        return np.vstack([self.forces, self.outside[len(self.forces) :]])

    @property
    def is_finite(self) -> bool:
        """Whether all the values from the engine are finite."""
        return bool(np.isfinite(self.energy + self.forces.sum() + self.outside.sum()))


def energy_change(start: State, end: State) -> float:
    """Return the change in the energy of the infinite bicrystal between two nearby states, in eV.

    The exterior stays in balance, so the change is the work against the forces on the sources. That equals the change
    in the cluster's energy, minus the work against the ``outside`` forces. The latter vary slowly, so the trapezoidal
    rule is sufficient.
    """
    work = np.vdot(start.outside + end.outside, end.move.shifts - start.move.shifts) / 2
    return float(end.energy - start.energy + work)


def farthest(shifts: Array) -> float:
    """Return the length of the longest of some vectors (N, 3)."""
    return float(np.sqrt(np.einsum('nc,nc->n', shifts, shifts).max()))


def largest(forces: Array) -> float:
    """Return the largest component of some forces."""
    return float(np.abs(forces).max())


def spread(forces: Array) -> float:
    """Return the standard deviation of force components, estimated from their median so that a few large ones do not
    affect it.
    """
    return float(np.median(np.abs(forces)) / ndtri(3 / 4))


def is_white(forces: Array) -> bool:
    """Whether forces are similar on all atoms, as noise is. Those of a defect fall steeply with the distance from
    it.
    """
    return largest(forces) < _WHITE * spread(forces)
