"""The straight line on its way from one valley to the next, from which a kinked line is put together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from aiida_ilgf.defects.cluster import Cluster, repeated
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.properties.barrier.ends import Chord
from aiida_ilgf.properties.barrier.path import Barrier
from aiida_ilgf.properties.barrier.peierls import Shear
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.ranking import translation

Profile = Callable[[Array], Array]
"""A function of the place along the line, in cells."""


@dataclass(frozen=True, eq=False)
class Hop:
    """The images of a barrier as moves of its first one. A *share* is a place on the path, from 0 to 1.

    A *cell* is the length of the barrier's cluster along the line, which is one period of the core.
    """

    green: GreenFunction
    barrier: Barrier

    @cached_property
    def problem(self) -> Problem:
        """The straight line in the first valley."""
        return self.image(0)

    @property
    def cluster(self) -> Cluster:
        """Its cluster."""
        return self.problem.cluster

    @property
    def cell(self) -> float:
        """The length of a cell in Å."""
        return float(self.cluster.atoms.cell[1, 1])

    @property
    def shares(self) -> Array:
        """The share of each image."""
        return self.barrier.distances / self.barrier.distances[-1]

    @cached_property
    def chord(self) -> Chord:
        """The straight path between the two valleys."""
        (first, *_, last), positions = self.barrier.cores, self.barrier.positions
        hop = translation(self.green.constants.bicrystal, last - first)[::2]
        if not np.isclose(np.linalg.norm(hop), self.height):
            hop = last - first
        return Chord(self.cluster, positions[-1] - positions[0], first, hop, True)

    @cached_property
    def shear(self) -> Shear:
        """The stress that drives the line forward."""
        return Shear.of(self.chord)

    @property
    def height(self) -> float:
        """The distance between the two valleys in Å."""
        return float(self.barrier.distances[-1])

    @cached_property
    def moves(self) -> list[Move]:
        """The move to each image, as far as G can make it."""
        first, *others = self.barrier.positions
        return [self.problem.shift(), *(self.problem.equivalent(positions - first) for positions in others)]

    def image(self, index: int) -> Problem:
        """Return the problem of the straight line at an image."""
        saddle = self.barrier.saddle
        return Problem(self.green, replace(saddle, atoms=placed(saddle.atoms, self.barrier.positions[index])))

    def long(self, cells: int, start: Problem) -> Problem:
        """Return the problem of a straight line, repeated for some cells."""
        surface = np.repeat(start.surface, cells, axis=0) if np.ndim(start.surface) else start.surface
        return Problem(self.green, repeated(start.cluster, cells), surface, learns=False)

    def bent(self, problem: Problem, shape: Profile, base: float, *, exact: bool = True) -> Move:
        """Return the move of a long line from the share ``base`` to some shape.

        Each source gets the load of the straight line at its own share. With ``exact``, the displacements that G misses
        of that straight line are added, such as those of a step, so that a straight part is the barrier's image.
        """
        count, blend = self.problem.count, make_interp_spline(self.shares, np.eye(len(self.shares)), k=1)
        weights = blend(shape(self._places(problem))) - blend(base)
        load = weights[:count] @ np.stack([move.load for move in self.moves], axis=1)
        missed = self.barrier.positions - self.barrier.positions[0] - [move.shifts for move in self.moves]
        missed -= missed[:, :count].mean(axis=1, keepdims=True)
        shifts = exact * weights @ missed.swapaxes(0, 1)
        return problem.respond(load.reshape(-1, 3)) + problem.shift(shifts.reshape(-1, 3))

    def weighted(self, problem: Problem, weights: Profile) -> Array:
        """Return the load (M, 3) on a long line whose work is the sum of its shares times some weights."""
        whole = self.moves[-1]
        factors = weights(self._places(problem)[: self.problem.count]) / whole.work(whole.load)
        return (factors[..., None] * whole.load[:, None]).reshape(-1, 3)

    def shape(self, problem: Problem, move: Move) -> Array:
        """Return the share by which a move of a long line has advanced each of its cells."""
        whole, places = self.moves[-1], self._places(problem)[: self.problem.count]
        parts = np.einsum('njc,nc->nj', move.response.reshape(*places.shape, 3), whole.load) / whole.work(whole.load)
        cells = np.arange(places.shape[1])
        return np.sum(
            [np.interp(cells, *column, period=len(cells)) for column in zip(places, parts, strict=True)], axis=0
        )

    def _places(self, problem: Problem) -> Array:
        """Return the place of each atom along the line in cells, by columns."""
        places = problem.cluster.reference[:, 1].reshape(len(self.cluster.atoms), -1)
        return places * places.shape[1] / problem.cluster.atoms.cell[1, 1]


def profile(values: Array) -> Profile:
    """Return the periodic function that takes some values at the cells."""
    return CubicSpline(np.arange(len(values) + 1), np.r_[values, values[0]], bc_type='periodic')
