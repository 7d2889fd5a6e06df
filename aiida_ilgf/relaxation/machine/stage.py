"""What every transition of the state machine works with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster, recentered, undislocated
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.relaxation.accuracy.exterior import Exterior, can_balance, exterior_of
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Trial
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Phase, Run, Status

_PEEL = 0.4
"""The thickness of the surface layer that is removed to give another outer edge, in packing distances. This changes the
phase of the Friedel oscillations from the surface of a simple metal by about half a period."""


class Next(NamedTuple):
    """The state after a transition, in its cluster, with the structures that are to be evaluated."""

    run: Run
    cluster: Cluster
    structures: list[Atoms]


@dataclass(frozen=True, eq=False)
class Stage:
    """A relaxation in one state. Nothing is changed in place."""

    green: GreenFunction
    cluster: Cluster
    settings: RelaxationSettings
    run: Run

    def having(self, **changes: Any) -> Self:
        """Return the relaxation with some fields of its state changed."""
        return replace(self, run=replace(self.run, **changes))

    @cached_property
    def problem(self) -> Problem:
        """The cluster with its surface."""
        run = self.run
        return Problem(self.green, self.cluster, run.surface, run.hold.normal if run.hold else None, scale=run.scale)

    @property
    def exterior(self) -> Exterior | None:
        """The large cylinder, if its forces are wanted."""
        wanted = self.settings.exterior in ('engine', 'fitted') and self.settings.method == 'lbfgs'
        wanted = wanted and self.run.scale is None and can_balance(self.green, self.cluster)
        return exterior_of(self.green, self.cluster) if wanted else None

    def reached(self, move: Move) -> Cluster:
        """Return the cluster after a move, with the loads on its sources and on its exterior."""
        cluster = self.problem.reached(move)
        if not np.any(move.exterior):
            return cluster
        return exterior_of(self.green, self.cluster).loaded(cluster, move.exterior)

    @cached_property
    def peeled(self) -> Cluster:
        """The trial without its outermost atoms, so that it fits the same box."""
        first, second, third = self.cluster.radii
        third = max(third - _PEEL * packing_distance(self.green.constants.bicrystal), (second + third) / 2)
        trial = self.reached(self.run.trial.move)
        return recentered(self.green, trial, trial.center, np.array([first, second, third]))

    @property
    def wants_edge(self) -> bool:
        """Whether the forces with another outer edge are still to be measured."""
        settings = self.settings
        is_needed = settings.subtract_surface_forces and settings.estimate_error and settings.method != 'fixed'
        return bool(is_needed) and self.run.edge is None and self.run.scale is None

    def trying(self, move: Move) -> Self:
        """Return the relaxation with a trial of which the model predicts nothing."""
        return self.having(trial=Trial(move, 0 * move.load))

    def ask(self, phase: Phase, *beside: Phase) -> Next:
        """Request the structures of some phases, which the engine may evaluate concurrently."""
        structures = [self.problem.request(self._structure(one)).structures[0] for one in (phase, *beside)]
        return Next(replace(self.run, phase=phase, beside=beside), self.cluster, structures)

    def has_calls(self, count: int) -> bool:
        """Whether ``max_steps`` leaves room for a request with so many force calls."""
        return self.run.force_calls + count <= self.settings.max_steps

    def _structure(self, phase: Phase) -> Atoms:
        match phase:
            case 'surface' | 'edge_surface':
                return undislocated(self.green, self.cluster if phase == 'surface' else self.peeled)[0]
            case 'edge':
                return self.peeled.atoms
            case 'exterior':
                return exterior_of(self.green, self.cluster).around(self.run.trial.move)
        return self.problem.atoms(self.run.trial.move)

    def end(self, status: Status, reason: str = '') -> Next:
        """End the run, with the ``reason`` for a status other than converged."""
        return Next(replace(self.run, status=status, reason=reason), self.cluster, [])
