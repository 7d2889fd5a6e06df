"""The critical load, at which a branch of equilibria ceases to be stable.

Near that load a free relaxation cannot tell whether a defect stays or moves, since its forces fall below any tolerance.
The defect is therefore held at a position, and the method solves for the load at which the holding force vanishes.
Moving the position traces the branch, also past the point where it turns back. The position is measured along the
latest step of the branch, so the method needs no knowledge of the mode that becomes unstable.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.minimizer.descent import Descent
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS, STRIDE
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.search import Trial
from aiida_ilgf.relaxation.minimizer.state import Move


@dataclass(frozen=True, eq=False)
class Limit:
    """The end of a search along a branch."""

    point: Descent
    """The last stable equilibrium. Its trial has the best positions, and its load as ``drive``."""
    excess: float
    """By how much the critical load may exceed the load of ``point``. It is infinite if the search has not found the
    critical load."""


@dataclass(frozen=True, eq=False)
class Branch:
    """A search for the critical load. All loads are in the unit of the problem's drive."""

    tolerance: float
    """The width of the interval in which the critical load is to be found."""
    longest: float
    """The largest change of the load in one step. Its sign tells whether the load rises or falls."""
    describe: Callable[[float], str]
    """A function that returns the line of progress for a load."""
    is_intact: Callable[[Descent], bool] = lambda _: True
    """A function that tests whether the defect is still the same. The branch also ends where this test fails."""

    def following(self, start: Descent, first: float, farthest: float, max_calls: int) -> Procedure[Limit]:
        """Follow the branch from a stable equilibrium to its limit, or until the load has changed by ``farthest``.

        A step that finds no stable equilibrium under a further load is halved. A branch is concave near its limit, so
        the load that such a step has aimed at bounds the critical one.

        :param first: The change of the load in the first step, which leaves the defect free.
        """
        here, step, growth, calls = start, start.problem.driven(first), 2.0, 0
        while abs(here.trial.move.drive) < farthest and calls < max_calls:
            step = 1 / max(1, step.stride / (STRIDE / 2), abs(step.drive / self.longest)) * step
            point, found = yield from self.reaching(here, step)
            calls, made = calls + point.calls - here.calls, point.trial.move - here.trial.move
            if found and made.drive * self.longest > 0 and self.is_intact(point) and _is_stable(point):
                here, step, growth = point, growth * made, 2.0
            elif abs(step.drive) <= self.tolerance:
                return Limit(here, abs(step.drive))
            else:
                step, growth = 1 / 2 * step, 1.0
        return Limit(here, np.inf)

    def reaching(self, start: Descent, step: Move) -> Procedure[tuple[Descent, bool]]:
        """Look for the equilibrium in the plane across a step from another, and return whether it has been found."""
        problem = replace(start.problem, hold=step.load if step.load.any() else None)
        point = replace(start, problem=problem, search=replace(start.search, radius=STRIDE))
        point = self._balanced(replace(point, trial=point.search.moved(problem, start.trial, step)))
        for _ in range(ATTEMPTS):
            search = yield from point.learning(self.describe(point.trial.move.drive), keep=True)
            search, trial = replace(search, radius=STRIDE), Trial(search.state.move, search.state.forces)
            point = self._balanced(Descent(problem, start.settings, search, trial, point.calls + 1))
            made, left = point.trial.move - start.trial.move, point.trial.move - point.state.move
            if (made - step).stride > STRIDE or abs(left.drive) > abs(self.longest):
                break
            if abs(left.drive) < self.tolerance and (point.is_at_rest or left.stride < made.stride / 4):
                return point, True
        return point, False

    def _balanced(self, point: Descent) -> Descent:
        """Return the point with its trial under the load at which the model needs no holding force."""
        problem, search = point.problem, point.search
        trial, change = search.step(problem, 0.0, point.trial), self.tolerance / 2
        for _ in range(ATTEMPTS * (problem.hold is not None)):
            ahead = search.step(problem, 0.0, search.moved(problem, trial, problem.driven(change)))
            before, after = (problem.across.work(one.forces) for one in (trial, ahead))
            trial, change = (
                ahead,
                float(np.clip(change * after / (before - after), -abs(self.longest), abs(self.longest))),
            )
            if abs(change) < self.tolerance / 2:
                trial = search.moved(problem, trial, problem.driven(change))
                break
        return replace(point, trial=trial)


def _is_stable(point: Descent) -> bool:
    """Whether an equilibrium would stay if it were not held."""
    return bool(Modes.of(point.search.model(point.problem), point.settings.seed).curvatures[0] > 0)
