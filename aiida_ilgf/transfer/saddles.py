"""Follow the unstable part of the branch, whose points are the saddles under the stresses below the critical one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.minimizer.branch import Branch
from aiida_ilgf.relaxation.minimizer.descent import Descent
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS, STRIDE
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.search import Trial
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.model.fit import SMALL
from aiida_ilgf.transfer.glide import FINE, ROUGH, Glide


def descending(
    start: Glide, tolerance: float, note: Callable[[Glide], str], may_go_on: Callable[[], bool]
) -> Procedure[list[Glide]]:
    """Return the saddles from a point at or after the top down to zero stress, or as far as they can be followed.

    Near the top the stress hardly changes, and the core is held across the step that has led to the last point. Farther
    down, that step no longer points along the unstable mode. Each saddle is then sought under a given stress.

    :param tolerance: The tolerance of a stress, in GPa.
    :param note: A function that counts a force call, and returns its line of progress.
    :param may_go_on: A function that tells whether there are force calls left for another point.
    """
    here, found, longest = start, list[Glide](), start.loaded.shear.step
    branch, step = Branch(tolerance, longest, lambda _: note(here)), start.tangent()
    stride, is_near_top = ROUGH, True
    while here.stress > 0 and stride > FINE and may_go_on():
        step = 1 / max(step.stride / stride, abs(step.drive) / longest, -step.drive / (here.stress + SMALL)) * step
        if is_near_top:
            descent, is_found = yield from branch.reaching(here.descent, step)
        else:
            descent, is_found = yield from _saddle(here.descent, step, lambda: note(here))
        if not is_found:
            if is_near_top:
                is_near_top, step = False, step + here.descent.problem.driven(-tolerance)
            else:
                stride = min(stride, step.stride) / 2
            continue
        step, ahead = descent.trial.move - here.descent.trial.move, here.followed_by(descent)
        if ahead.stress > here.stress + (0 if found else tolerance):
            break  # the next valley
        found.append(here := ahead)
        stride = min(2 * stride, ROUGH if is_near_top else STRIDE / 2)
    return found


def _saddle(start: Descent, step: Move, note: Callable[[], str]) -> Procedure[tuple[Descent, bool]]:
    """Look for the saddle under the stress to which a step from another saddle leads, and tell whether it is found."""
    point = replace(start, trial=start.search.moved(start.problem, start.trial, step))
    for _ in range(ATTEMPTS):
        search = replace((yield from point.learning(note(), keep=True)), radius=STRIDE)
        modes = Modes.of(search.model(point.problem), point.settings.seed)
        mode, curvature = modes.moves[0], modes.curvatures[0]
        if curvature >= 0:
            break
        # The model's saddle is a minimum across the unstable mode. The secant method finds its maximum along that mode.
        problem = replace(point.problem, hold=mode.load)
        trial = search.step(problem, 0.0, Trial(search.state.move, search.state.forces))
        for _ in range(ATTEMPTS):
            move = ((pull := mode.work(trial.forces)) / curvature * mode).within(ROUGH)
            trial = search.step(problem, 0.0, search.moved(problem, trial, move))
            if move.stride < FINE / 4:
                break
            curvature = min((pull - mode.work(trial.forces)) / move.work(mode.load), curvature / 4)
        point = Descent(problem, start.settings, search, trial)
        if (trial.move - start.trial.move - step).stride > STRIDE:
            break
        if move.stride < FINE and (trial.move - search.state.move).stride < ROUGH / 2:
            return point, True
    return point, False
