"""What every transition of the state machine works with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.relaxation.accuracy.exterior import Exterior, can_balance, exterior_of
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Trial
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Phase, Run, Status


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
        return Problem(self.green, self.cluster, self.run.surface, scale=self.run.scale)

    @property
    def exterior(self) -> Exterior | None:
        """The large cylinder, if its forces are wanted."""
        wanted = self.settings.exterior in ('engine', 'fitted') and self.settings.method == 'lbfgs'
        wanted = wanted and self.run.scale is None and can_balance(self.green, self.cluster)
        return exterior_of(self.green, self.cluster) if wanted else None

    @property
    def current(self) -> Cluster:
        """The lowest state, with the loads on its sources and on its exterior."""
        move = self.run.search.state.move
        cluster = self.problem.reached(move)
        return (
            exterior_of(self.green, self.cluster).loaded(cluster, move.exterior) if np.any(move.exterior) else cluster
        )

    def trying(self, move: Move) -> Self:
        """Return the relaxation with a trial of which the model predicts nothing."""
        return self.having(trial=Trial(move, 0 * move.load))

    def ask(self, phase: Phase, atoms: Atoms | None = None) -> Next:
        """Request the forces on some atoms, or on the trial."""
        request = self.problem.request(self.problem.atoms(self.run.trial.move) if atoms is None else atoms)
        return Next(replace(self.run, phase=phase), self.cluster, list(request.structures))

    def end(self, status: Status, reason: str = '') -> Next:
        """End the run, with the ``reason`` for a status other than converged."""
        return Next(replace(self.run, status=status, reason=reason), self.cluster, [])
