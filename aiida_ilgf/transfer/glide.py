"""Move a dislocation along its branch of equilibria, as a stiff testing machine would.

A change of the stress τ puts the forces n = ∂f/∂τ on the core. The minimizer holds n · u, which is the slip on which
the stress works. The force that holds it is then a multiple of n, and so equal to a change of the stress. Making that
change leaves a true equilibrium, stable or not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, recentered
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.minimizer.descent import Descent, evaluating
from aiida_ilgf.relaxation.minimizer.lbfgs import STRIDE
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.model.fit import SMALL, Knowledge
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.transfer.loading import Loaded, Shear
from aiida_ilgf.transfer.products import Sighting

ROUGH = STRIDE / 4
"""A point of the branch is taken from the model if no atom is farther than this from an evaluated state, in Å."""
FINE = STRIDE / 20
"""The same for the points that decide the critical stress."""
NUDGE = 0.1
"""A slip in Å that is short against the width of any core, so that the branch is straight over it."""


@dataclass(frozen=True, eq=False)
class Glide:
    """A held dislocation: the last state that the engine has evaluated, and the model's equilibrium near it."""

    loaded: Loaded
    descent: Descent
    slip_at_state: float = 0.0
    """How far the dislocation has glided from its start, in Å."""
    energy_at_state: float = 0.0
    """In eV, without the work of the resolved stress."""

    @classmethod
    def starting(
        cls,
        plain: Problem,
        shear: Shear,
        stress: float,
        settings: RelaxationSettings,
        knowledge: Knowledge,
        note: str = 'Evaluating the forces on the dislocation before it glides',
    ) -> Procedure[Glide]:
        """Evaluate a cluster that is under a resolved ``stress``, in GPa."""
        loaded = yield from Loaded.of(plain, shear, stress, settings)
        state = yield from evaluating(loaded.problem, loaded.problem.shift(), note)
        loaded = yield from loaded.calibrated(state)
        return cls(loaded, _held(loaded, settings, Search.at(loaded.problem, state, knowledge, settings.max_step)))

    @property
    def stress(self) -> float:
        """The resolved shear stress of the equilibrium, in GPa."""
        return self.loaded.stress + self.descent.trial.move.drive

    @property
    def slip(self) -> float:
        """Its slip in Å."""
        return self.slip_at_state + self.loaded.slip(self.descent.trial) - self.loaded.slip(self.descent.state)

    @property
    def energy(self) -> float:
        """Its energy in eV."""
        mean = self.stress - self.left.drive / 2
        return (
            self.energy_at_state + mean * self.loaded.force * (self.slip - self.slip_at_state) - self.descent.trial.gain
        )

    @property
    def left(self) -> Move:
        """The way from the evaluated state to the equilibrium, for which there is only the model's word."""
        return self.descent.trial.move - self.descent.state.move

    @property
    def jumps(self) -> bool:
        """Whether the core gives way although it is held, so that the model finds no equilibrium within its reach."""
        return self.descent.trial.cut and self.left.stride > STRIDE / 2

    @cached_property
    def sighting(self) -> Sighting:
        """The parts of the dislocation in the evaluated state."""
        bicrystal = self.loaded.problem.green.constants.bicrystal
        return Sighting.of(self.loaded.reached(self.descent.state.move), bicrystal)

    def pushed(self, slip: float) -> Glide:
        """Return the glide with its trial some Å farther, or less far if the atoms or the stress would change much."""
        descent, limit = self.descent, self.loaded.shear.step
        search = replace(descent.search, radius=descent.settings.max_step + self.left.stride)
        for _ in range(3):
            start = search.moved(descent.problem, descent.trial, slip * self.loaded.force * descent.problem.across)
            ahead = _held(self.loaded, descent.settings, search, start, 2 * limit)
            if not ahead.trial.cut:  # the forces n have moved along with the core
                ahead = _held(self.loaded, descent.settings, search, ahead.trial, 2 * limit)
            if (change := abs(ahead.trial.move.drive - descent.trial.move.drive)) < 1.5 * limit and not ahead.trial.cut:
                break
            slip *= min(limit / change, 1 / 2)
        return replace(self, descent=ahead)

    def released(self, stress: float) -> Glide:
        """Return the glide with a trial that nothing holds, on the way to a resolved ``stress`` in GPa."""
        problem, search, limit = self.loaded.problem, self.descent.search, self.loaded.shear.step
        change = float(np.clip(stress - self.loaded.stress - search.state.move.drive, -limit, limit))
        trial = search.step(
            problem, self.descent.settings.max_force, search.moved(problem, None, problem.driven(change))
        )
        return replace(self, descent=Descent(problem, self.descent.settings, search, trial))

    def tangent(self) -> Move:
        """Return a short step along the branch, according to the model."""
        return self.pushed(NUDGE).descent.trial.move - self.pushed(0.0).descent.trial.move

    def followed_by(self, descent: Descent) -> Glide:
        """Return a nearby equilibrium on the same branch, whose energy is higher by the work of the stress."""
        ahead, force = Glide(self.loaded, descent), self.loaded.force
        slip = self.loaded.slip(descent.trial) - self.loaded.slip(self.descent.trial)
        energy = self.energy + (self.stress + ahead.stress) / 2 * force * slip
        return Glide(self.loaded, descent, self.slip + slip - ahead.slip, energy - ahead.energy)

    def stepping(self, note: str, *, keep: bool = False) -> Procedure[Glide]:
        """Evaluate the trial, and find the next. With ``keep``, the new state counts even if it is higher."""
        loaded, before = self.loaded, self.descent.state
        search = yield from self.descent.learning(note, keep=keep)
        slip = self.slip_at_state + loaded.slip(search.state) - loaded.slip(before)
        energy = self.energy_at_state + loaded.energy_change(before, search.state)
        return Glide(loaded, _held(loaded, self.descent.settings, search), slip, energy)

    def redrawn(self, outline: Cluster, note: str) -> Procedure[Glide]:
        """Go on within the regions of ``outline``. The load that they leave behind carries the far field along."""
        problem, descent = self.loaded.problem, self.descent
        reached = self.loaded.reached(descent.trial.move)
        cluster = recentered(problem.green, reached, outline.center, outline.radii, outline.elongation)
        plain = Problem(problem.green, cluster, scale=problem.scale)
        knowledge = descent.search.knowledge
        moved = yield from self.starting(plain, self.loaded.shear, self.stress, descent.settings, knowledge, note)
        return replace(moved, slip_at_state=self.slip, energy_at_state=self.energy + moved.descent.trial.gain)


def _held(
    loaded: Loaded, settings: RelaxationSettings, search: Search, start: Trial | None = None, limit: float = 0.0
) -> Descent:
    """Return the model's minimum at the slip of ``start`` or of the lowest state, under the stress that holds it."""
    model, limit = search.model(loaded.problem), limit or loaded.shear.step
    start = start or Trial(search.state.move, search.state.forces)
    pull = (model.forces(start.move + loaded.problem.driven(SMALL)) - start.forces) / SMALL
    problem = replace(loaded.problem, hold=pull - pull.mean(axis=0))
    trial = search.step(problem, settings.max_force, start)
    change = float(np.clip(-problem.across.work(trial.forces), -limit, limit))
    return Descent(problem, settings, search, search.moved(problem, trial, problem.driven(change)))
