"""The trust-region method: step to the minimum of the learned model, and judge the step by its work."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import ITERATIONS, MEMORY, STRIDE, Secant, newton_move
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.state import Move, State, energy_change, is_white, largest, spread
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.model.forces import Keyed, Model, taught
from aiida_ilgf.relaxation.model.harmonic import HarmonicModel

_SAFE_ERROR = 0.006
"""A step is safe if the misfit of the model makes it wrong by less than this many Å. Only a series of good steps allows
longer ones, since an inaccurate model could jump into a valley to which the forces do not lead."""
_LARGEST_ERROR = 0.067
"""The largest expected error of a step, in Å. It lies below the 0.1 Å by which two minima can differ, so that a step
does not pass over a minimum. The value is tuned, and ``benchmarks/minimizer.py`` measures its effect."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A move whose forces are to be evaluated, with what the model predicts of it."""

    move: Move
    forces: Array
    """(M, 3) in eV/Å."""
    gain: float = 0.0
    """The predicted decrease of the energy, in eV."""
    cut: bool = False
    """Whether the trust radius has kept the move from reaching the model's minimum."""


@dataclass(frozen=True, eq=False)
class Search:
    """The whole state of a minimization."""

    knowledge: Knowledge
    states: tuple[State, ...] = ()
    """The latest states that the engine has evaluated. The last is the lowest, and the others are in their order."""
    radius: float = 0.0
    """How far in Å an atom may move in the next step."""
    energy: float = 0.0
    """The energy of the infinite bicrystal in the lowest state, in eV above that in the first."""
    noise: float = 0.0
    """The standard deviation of the engine's forces in eV/Å, if noise was detected in the latest step."""
    blur: float | None = None
    """The smallest scatter in eV/Å of the model's prediction errors after a step. It is an upper bound on the noise."""
    has_overshot: bool = False
    """Whether the latest step lowered the energy much less than the model predicted."""

    @classmethod
    def at(cls, problem: Problem, state: State, knowledge: Knowledge, max_step: float) -> Search:
        """Start from an evaluated state. The worse the model fits, the shorter is the first step.

        A model that has seen no step yet cannot know its own error, and goes at most four times as far as G does.
        """
        if not knowledge.calls:
            max_step = min(max_step, 4 * problem.respond(problem.free(state.forces)).stride)
        knowledge = taught(problem, knowledge.including(problem.atoms(state.move).numbers), state, None)
        return cls(knowledge, (state,), min(max_step, _SAFE_ERROR / knowledge.agreement[1]))

    @property
    def state(self) -> State:
        """The lowest state so far."""
        return self.states[-1]

    def model(self, problem: Problem) -> Model:
        """Return the model around the lowest state."""
        return _model(Keyed(problem, self.state), self.knowledge, self.states)

    def _predictor(self, problem: Problem) -> Model | HarmonicModel:
        return self.model(problem) if problem.learns else _harmonic(problem, self.states)

    def tolerance(self, max_force: float) -> float:
        """Return ``max_force``, or the largest force that the noise alone is expected to leave, if that is larger.

        A step responds to the noise of one force call, and the next force call adds its own noise.
        """
        return max(max_force, self.noise * 2 * float(np.sqrt(np.log(2 * self.state.forces.size))))

    def step(self, problem: Problem, max_force: float, start: Trial | None = None) -> Trial:
        """Return the model's minimum within the trust radius, found by L-BFGS from ``start`` or the lowest state."""
        model, origin = self._predictor(problem), self.state.move
        trial = start or Trial(origin, self.state.forces)
        # The start of a core is often a saddle. Short strides follow its forces into the valley to which they lead.
        stride = STRIDE if self.knowledge.calls > 1 else STRIDE / 4
        secants = list[Secant](model.secants if isinstance(model, HarmonicModel) else ())
        scale = largest(problem.free(self.state.forces))
        # Forces below the model's own error, or below the noise, would only lead soft modes astray.
        goal = max(min(3 * model.misfit, 1 / 10) * scale, min(max_force, scale) / 3, self.blur or 0.0)
        for _ in range(ITERATIONS):
            forces = problem.free(trial.forces)
            if largest(forces) <= goal and secants:
                break
            step = newton_move(secants, forces, problem.respond).within(stride)
            before, after = ((move - origin).stride for move in (trial.move, trial.move + step))
            if cut := after > max(self.radius, before):
                step = max(self.radius - before, 0) / (after - before) * step
            ahead = self.moved(problem, trial, step)
            secants.append((step, forces - problem.free(ahead.forces)))
            if ahead.gain < trial.gain:
                stride = step.length / 2
                continue
            trial = replace(ahead, cut=cut)
            if cut:
                break
        return trial

    def moved(self, problem: Problem, trial: Trial | None, step: Move) -> Trial:
        """Return the model's prediction for a further move from a trial, or from the lowest state."""
        trial = trial or Trial(self.state.move, self.state.forces)
        forces = self._predictor(problem).forces(move := trial.move + step)
        return Trial(move, forces, trial.gain + step.work(trial.forces + forces) / 2, trial.cut)

    def learning(self, problem: Problem, other: State) -> Search:
        """Return the search with the potential refitted to the change of the forces from the lowest state to another
        state.
        """
        return replace(self, knowledge=taught(problem, self.knowledge, other, self.state))

    def after(self, problem: Problem, trial: Trial, state: State, max_step: float, *, keep: bool = False) -> Search:
        """Update the search with the state that the engine has found for a trial.

        The actual decrease of the energy is the predicted one plus the work of the model's error, which grows from zero
        along the step. A step that achieves less than a quarter of the predicted decrease is followed by a shorter one.
        A step that raises the energy is rejected, unless ``keep`` is set.
        """
        step, miss = state.move - self.state.move, state.forces - trial.forces
        error = step.work(miss) / 2
        blur = min(spread(miss), self.blur or np.inf)
        noise = float(blur / np.sqrt(2)) * _is_noise(miss, trial.forces - self.state.forces)  # both ends have some
        overshot = error < -abs(trial.gain) * 3 / 4
        knowledge = taught(problem, self.knowledge, state, self.state, blur)
        misfit = knowledge.agreement[1]
        longest = min(max(4 * step.stride, _SAFE_ERROR / misfit), _LARGEST_ERROR / misfit, max_step)
        radius = step.stride / 2 if overshot else min(max(self.radius, 2 * step.stride), longest)
        search = replace(self, knowledge=knowledge, radius=radius, noise=noise, blur=blur, has_overshot=overshot)
        memory = MEMORY if problem.learns else ITERATIONS // 2  # the harmonic model knows nothing else
        if trial.gain + error < 0 and not (keep or noise):
            return replace(search, states=(*self.states[:-1], state, self.state)[-memory:])
        energy = self.energy + energy_change(self.state, state)
        return replace(search, states=(*self.states, state)[-memory:], energy=energy)


@lru_cache(maxsize=32)
def _model(key: Keyed, knowledge: Knowledge, states: tuple[State, ...]) -> Model:
    return Model(key.problem, knowledge, states[-1], states[:-1])


_harmonic = lru_cache(maxsize=1)(HarmonicModel)


def _is_noise(miss: Array, predicted: Array) -> bool:
    """Whether noise explains why the forces after a step ``miss`` their ``predicted`` change.

    An error of the model is concentrated on the few atoms of a core, and is a small fraction of the change on most
    atoms. Noise is similar on all atoms, and does not decrease with the length of the step.
    """
    return is_white(miss) and spread(predicted) < 2 * spread(miss)
