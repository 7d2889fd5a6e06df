"""The objective of the minimization: the energy of an infinite bicrystal, as a function of the load on a cluster's
sources.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from scipy.sparse.linalg import LinearOperator, cg

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.procedure import Request, Result
from aiida_ilgf.relaxation.minimizer import compliance
from aiida_ilgf.relaxation.minimizer.state import Move, State
from aiida_ilgf.relaxation.model.potential import Potential
from aiida_ilgf.relaxation.surrogate import scaled

SURFACE_ERROR = 0.2
"""The fraction of the surface forces that is assumed to remain after they are subtracted."""


@dataclass(frozen=True, eq=False)
class Drive:
    """The response of the harmonic bicrystal to one unit of an applied load, such as a stress or K."""

    shifts: Array
    """The displacement of each atom, (N, 3) in Å."""
    stretch: float = 0.0
    """The growth of the period along the line, in Å."""
    surface: Array | float = 0.0
    """The change of the surface's forces, (M, 3) in eV/Å."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A cluster with flexible boundaries. Every move starts from its own positions."""

    green: GreenFunction
    cluster: Cluster
    surface: Array | float = 0.0
    """The forces (M, 3) on the sources that come from the cluster's surface, and are subtracted."""
    hold: Array | None = None
    """The normal n (M, 3) of the plane n · u = const in which the sources stay. None leaves them free."""
    drive: Drive | None = None
    """An applied load that may change."""
    scale: float | None = None
    """The factor by which all lengths are scaled when the surrogate computes the forces. It is None for the engine."""
    may_fail: bool = False
    """Whether the study goes on if the engine fails on this cluster."""
    learns: bool = True
    """Whether steps are taken on the learned potential. If not, they are taken on the harmonic crystal, which suits a
    cluster so large that the potential would cost more than the engine."""

    @property
    def count(self) -> int:
        """The number of sources."""
        return self.cluster.source_count

    @property
    def stiffness(self) -> float:
        """The typical stiffness of a source against its neighbors, in eV/Å²."""
        return compliance.stiffness_scale(self.green)

    def shift(self, shifts: Array | float = 0.0) -> Move:
        """Return a displacement that no load on the sources has caused."""
        none = np.zeros((self.count, 3))
        return Move(shifts + np.zeros((len(self.cluster.atoms), 3)), none, none)

    def driven(self, change: float) -> Move:
        """Return the move of the harmonic bicrystal under a change of the applied load."""
        assert self.drive is not None
        return replace(self.shift(change * self.drive.shifts), drive=change)

    def respond(self, load: Array) -> Move:
        """Return the move u = G q under a load (M, 3)."""
        shifts = self._compliance(load)
        return Move(shifts - shifts[: len(load)].mean(axis=0), load, shifts[: len(load)])

    def equivalent(self, shifts: Array) -> Move:
        """Return the move under the balanced load that gives the sources some displacements (N, 3), minus their
        mean.
        """
        size, wanted = 3 * self.count, shifts[: self.count] - shifts[: self.count].mean(axis=0)
        operator = LinearOperator(
            (size, size), lambda load: self.respond(load.reshape(-1, 3)).shifts.ravel()[:size], dtype=float
        )
        return self.respond(cg(operator, wanted.ravel())[0].reshape(-1, 3))

    @cached_property
    def _compliance(self) -> compliance.Compliance:
        return compliance.flexible(self.green, self.cluster)

    @cached_property
    def across(self) -> Move:
        """The move of least harmonic energy that raises n · u by one."""
        assert self.hold is not None
        move = self.respond(self.hold)
        return 1 / move.work(self.hold) * move

    def free(self, forces: Array) -> Array:
        """Return the forces (M, 3) with the constraint force projected out."""
        return forces if self.hold is None else forces - self.across.work(forces) * self.hold

    def period(self, move: Move) -> float:
        """Return the length of the cluster along the line after a move."""
        return float(self.cluster.atoms.cell[1, 1]) + (move.drive * self.drive.stretch if self.drive else 0.0)

    def positions(self, move: Move) -> Array:
        """Return the positions (N, 3) after a move."""
        return self.cluster.atoms.positions + move.shifts

    def potential(self, move: Move, count: int, elements: Sequence[int], unit: float) -> Potential:
        """Return the terms of the learned potential on the first ``count`` sources, near a move."""
        return Potential(self.atoms(move), count, elements, unit)

    def atoms(self, move: Move) -> Atoms:
        """Return the atoms after a move."""
        atoms = placed(self.cluster.atoms, self.positions(move))
        atoms.cell[1, 1] = self.period(move)
        return atoms

    def reached(self, move: Move) -> Cluster:
        """Return the cluster after a move, with the load on its sources."""
        cluster = replace(self.cluster, atoms=self.atoms(move))
        return cluster.moved(cluster.atoms.positions, move.load)

    def request(self, atoms: Atoms, note: str = '') -> Request:
        """Return the request for the forces on some atoms."""
        if self.scale is None:
            return Request([atoms], note=note, may_fail=self.may_fail, is_kept=self.learns)
        return Request([scaled(atoms, self.scale)], role='surrogate', may_fail=self.may_fail)

    def state(self, move: Move, result: Result) -> State:
        """Return the state after a move, given the result of its request."""
        forces = (self.scale or 1) * np.array(result.forces, dtype=float)
        outside = forces.copy()
        outside[: self.count] = self.surface + (move.drive * self.drive.surface if self.drive else 0.0)
        return State(move, float(result.energy), (forces - outside)[: self.count], outside, result.moments)


def boundary_errors(cluster: Cluster, anharmonic: Array, surface: Array) -> dict[str, float]:
    """Return the errors in eV that the ``exterior`` and the ``surface`` leave in a difference of energies.

    :param anharmonic: The work (M,) of the anharmonic force on each source. That in the outer third of region 2 stands
        for the work beyond it, which is neglected.
    :param surface: The work (M,) of the subtracted force on each source.
    """
    distances = cluster.distances(cluster.reference[: cluster.source_count, ::2])
    rim = distances > (cluster.radii[0] + 2 * cluster.radii[1]) / 3
    return {'exterior': abs(float(anharmonic[rim].sum())), 'surface': SURFACE_ERROR * float(np.linalg.norm(surface))}
