"""How the engine takes over a branch that a surrogate has traced: it relaxes only the top and the end."""

from __future__ import annotations

from dataclasses import replace

from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.surrogate import give_up
from aiida_ilgf.transfer.glide import Glide
from aiida_ilgf.transfer.tracing import Tracer


def taking_over(tracer: Tracer, scout: Tracer) -> Procedure[None]:
    """Let the engine's ``tracer`` find its own top near that of the surrogate's ``scout``, and confirm the outcome."""
    assert scout.last is not None
    # Where the surrogate meets no obstacle, the engine may still find one anywhere on the last part of the way.
    first = scout.points[max(scout.top - 1, 0) if scout.record else scout.base]
    yield from tracer.tracing((yield from _evaluating(first)), past_the_top=True)
    while len(tracer.points) > 1 and tracer.top == 0 and tracer.points[0].stress > 0 and tracer.points[0].slip > 0:
        yield from tracer.going_back()
    if tracer.outcome:
        return
    if scout.outcome != 'blocked':
        end = yield from tracer.settling((yield from _evaluating(scout.last)))
        outcome = end.sighting.outcome(tracer.impact, tracer.direction, final=True)
        if outcome == scout.outcome and end.stress < tracer.record + tracer.tolerance(end):
            tracer.last, tracer.outcome = end, outcome
            return
    give_up('The main engine does not confirm the outcome found with the surrogate')
    yield from tracer.tracing(tracer.points.pop())


def _evaluating(point: Glide) -> Procedure[Glide]:
    """Return a state of the surrogate as the engine finds it. What the surrogate has taught the model is dropped."""
    green, descent = point.loaded.problem.green, point.descent
    plain = Problem(green, point.loaded.reached(descent.trial.move))
    glide = yield from Glide.starting(plain, point.loaded.shear, point.stress, descent.settings, Knowledge.of(green))
    return replace(glide, slip_at_state=point.slip, energy_at_state=point.energy)
