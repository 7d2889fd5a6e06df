"""Slip transfer from the start to the result."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.shake import shaken
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Procedure, Request, drive, evaluating
from aiida_ilgf.relaxation.minimizer.descent import NotFiniteError
from aiida_ilgf.relaxation.minimizer.problem import Problem, boundary_errors
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.requests import counted
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.surrogate import best_scale, give_up, scaling_structures
from aiida_ilgf.transfer.glide import NUDGE, Glide
from aiida_ilgf.transfer.loading import Shear
from aiida_ilgf.transfer.placement import incoming_system, placed_dislocation
from aiida_ilgf.transfer.products import CLEAR, INTERFACE
from aiida_ilgf.transfer.result import SlipTransfer
from aiida_ilgf.transfer.settings import TransferSettings
from aiida_ilgf.transfer.systems import GRAINS, SlipSystem, criteria, plane_name
from aiida_ilgf.transfer.tracing import StoppedError, Tracer

_RELAXATION = RelaxationSettings(max_atoms=6000)


def find_transfer(
    green: GreenFunction,
    dislocation: Dislocation,
    regions: Sequence[float | str],
    calculator: BaseCalculator,
    settings: TransferSettings,
    relaxation: RelaxationSettings = _RELAXATION,
    *,
    surrogate: BaseCalculator | None = None,
) -> SlipTransfer:
    """Lead a dislocation to the interface, and find what it does there. Check ``failure`` on the result.

    :param green: The Green's function of the bicrystal.
    :param dislocation: Its Burgers vector, and any stress besides the rising shear.
    :param regions: The three outer radii, in Å or as in ``'12b'``.
    :param calculator: An ASE calculator.
    :param settings: The glide plane, the start and the largest stress.
    :param relaxation: The tolerance of the forces, and how far the regions may grow.
    :param surrogate: A cheap calculator that traces the branch, so that ``calculator`` relaxes only its top and end.
    """
    procedure = finding_transfer(green, dislocation, regions, settings, relaxation, surrogate=surrogate is not None)
    return drive(procedure, evaluating(calculator, surrogate))


def finding_transfer(
    green: GreenFunction,
    dislocation: Dislocation,
    regions: Sequence[float | str],
    settings: TransferSettings,
    relaxation: RelaxationSettings = _RELAXATION,
    *,
    surrogate: bool = False,
) -> Procedure[SlipTransfer]:
    """Find the outcome and the critical stress. The parameters are those of `find_transfer`."""
    found, calls = yield from counted(_finding(green, dislocation, regions, settings, relaxation, surrogate))
    return replace(found, force_calls=calls)


def _finding(
    green: GreenFunction,
    dislocation: Dislocation,
    regions: Sequence[float | str],
    settings: TransferSettings,
    relaxation: RelaxationSettings,
    surrogate: bool,
) -> Procedure[SlipTransfer]:
    bicrystal = green.constants.bicrystal
    system = incoming_system(settings, dislocation, bicrystal.grains)
    shear, forward = Shear.of(green, system, dislocation.stress), system.planes.direction
    start = placed_dislocation(settings, dislocation, bicrystal.grains, regions)
    cluster = build_cluster(green, start.model_copy(update={'stress': shear.lower(0)}), regions)
    cluster = replace(cluster, atoms=placed(cluster.atoms, shaken(cluster, relaxation.shake, relaxation.seed)))
    impact = cluster.center - cluster.center[1] / forward[1] * forward

    def starting(problem: Problem, stress: float) -> Procedure[Glide]:
        return Glide.starting(problem, shear, stress, relaxation, Knowledge.of(green), 'Slip transfer, first forces')

    scout = Tracer(settings, impact, forward)
    if surrogate:
        results = yield Request(scaling_structures(bicrystal), role='surrogate')
        if scale := best_scale(bicrystal, [result.energy for result in results]):
            try:
                yield from scout.tracing((yield from starting(Problem(green, cluster, scale=scale), 0.0)))
            except (StoppedError, NotFiniteError):
                give_up('It does not reach an outcome')

    tracer, failure = Tracer(settings, impact, forward), None
    try:
        if scout.outcome and scout.points:
            # The engine takes over on the stable side of the surrogate's top, and goes on until it has passed its own.
            glide = yield from _taken_over(scout.points[max(scout.top - 1, 0)], starting)
            yield from _climbing_back(tracer, glide)
            if tracer.outcome is None:
                yield from _confirming(tracer, scout, starting)
        else:
            scout.points.clear()
            yield from tracer.tracing((yield from starting(Problem(green, cluster), 0.0)))
        if tracer.outcome != 'blocked' and tracer.points:
            yield from tracer.refining()
            yield from (scout if scout.points else tracer).descending()
    except StoppedError as error:
        failure = str(error)
    return _result(green, system, shear, tracer, scout, failure)


def _taken_over(point: Glide, starting: Any) -> Procedure[Glide]:
    """Return a state of the surrogate as the engine finds it."""
    plain = Problem(point.loaded.problem.green, point.loaded.reached(point.descent.trial.move))
    glide = yield from starting(plain, point.stress)
    return replace(glide, slip_at_state=point.slip, energy_at_state=point.energy)


def _climbing_back(tracer: Tracer, glide: Glide) -> Procedure[None]:
    """Trace the top of the branch. If the stress falls from the first point on, look for the top before it."""
    yield from tracer.tracing(glide, past_the_top=True)
    while len(tracer.points) > 1 and tracer.top == 0 and (first := tracer.points[0]).stress > 0 < first.slip:
        yield from tracer.going_back()


def _confirming(tracer: Tracer, scout: Tracer, starting: Any) -> Procedure[None]:
    """Take the surrogate's outcome if its products also part with the engine, or else let the engine go on alone."""
    assert scout.last is not None
    if scout.outcome != 'blocked':
        end = yield from tracer.settling((yield from _taken_over(scout.last, starting)))
        outcome = end.sighting.outcome(tracer.impact, tracer.direction, final=True)
        if outcome == scout.outcome and end.stress < tracer.record + tracer.tolerance(end):
            tracer.last, tracer.outcome = end, outcome
            return
    give_up('The engine does not confirm its outcome')
    yield from tracer.tracing(tracer.points.pop())


def _result(
    green: GreenFunction, system: SlipSystem, shear: Shear, tracer: Tracer, scout: Tracer, failure: str | None
) -> SlipTransfer:
    """Return the result. The curve is the surrogate's if there is one, and the critical stress always the engine's."""
    assert tracer.last is not None
    grains, points, outcome = green.constants.bicrystal.grains, scout.points or tracer.points, tracer.outcome
    last, decisive = tracer.last, tracer.points
    if outcome == 'blocked' and (bound := tracer.held_in_interface()) is not None:
        outcome, last, decisive = 'absorbed', tracer.points[bound], tracer.points[: bound + 1]
    stress, errors, events = None, dict[str, float](), {'start': (points or [last])[0]}
    if arrivals := [point for point in points if (point.sighting.places == INTERFACE).any()]:
        events['arrival'] = arrivals[0]
    if outcome not in (None, 'blocked'):
        stress, errors = _critical(replace(tracer, points=decisive))
        if stress:
            events['critical'] = top = decisive[replace(tracer, points=decisive).top]
            _warn_of_friction(top)
    elif outcome:
        _warn_of_friction(last)
    events['end'] = last

    first, periods = events['start'], last.sighting.cluster.periods
    order = np.argsort(-first.sighting.points @ system.planes.direction)
    incoming = {
        'grain': GRAINS[system.grain],
        'glide_plane': plane_name(grains, system.grain, system.planes),
        'burgers': system.burgers.tolist(),
        'direction': system.planes.direction.tolist(),
        'impact': float(tracer.impact[0]),
        'partials': first.sighting.vectors[order].tolist(),
        'period': float(grains.periods[1, 1]),
        'stress': list(shear.lower(tracer.settings.max_stress if stress is None else stress)),
        'traced_by': 'surrogate' if scout.points else 'engine',
    }
    rows = criteria(grains, system, shear.stresses, shear.bias)
    for row in rows:
        offset = row.pop('stress_offset')
        row['resolved_stress'] = offset + row['stress_ratio'] * (
            tracer.settings.max_stress if stress is None else stress
        )
    return SlipTransfer(
        outcome,
        stress,
        errors,
        last.sighting.products(tracer.impact),
        rows,
        incoming,
        np.array([(2 * system.grain - 1) * point.sighting.center[1] for point in points]),
        np.array([point.slip - first.slip for point in points]),
        np.array([point.stress for point in points]),
        np.array([point.energy - first.energy for point in points]) / periods,
        [_image(point, first) for point in dict.fromkeys([*points, tracer.last])],
        {name: point.sighting.cluster for name, point in events.items()},
        (scout if scout.points else tracer).base,
        failure=failure,
    )


def _critical(tracer: Tracer) -> tuple[float, dict[str, float]]:
    """Return the highest stress on the branch and its errors, in GPa."""
    if not tracer.points or (top := tracer.points[tracer.top]).stress <= 0:
        return 0.0, {'steps': 0.0}
    # The load on a source cancels its anharmonic force, whose work along a step of glide is a force on the core.
    loaded, move = top.loaded, top.descent.trial.move
    step = top.tangent()
    work = (move.load * (step.response - step.response.mean(axis=0))).sum(axis=1)
    push = (top.descent.state.outside * step.shifts)[: len(work)].sum(axis=1)
    boundary = boundary_errors(loaded.problem.cluster, work, push)
    errors = {name: value / (NUDGE * loaded.force) for name, value in boundary.items()}
    half = tracer.excess()[0] / 2
    return top.stress + half, {'steps': half, 'forces': abs(top.left.drive), **errors}


def _warn_of_friction(point: Glide) -> None:
    """Warn if the point that decides the result lies far from the interface."""
    seen = point.sighting
    if seen.is_at_home and (distance := np.abs(seen.points[:, 1]).min()) > 2 * CLEAR * packing_distance(seen.bicrystal):
        warnings.warn(
            f'The stress is highest while the dislocation is still {distance:.0f} Å from the interface. So it acts '
            'against the friction of the lattice or the image force, and tells nothing of the interface itself.',
            IlgfWarning,
            stacklevel=2,
        )


def _image(point: Glide, first: Glide) -> Atoms:
    cluster = point.sighting.cluster
    atoms = placed(cluster.atoms, cluster.atoms.positions)
    energy = (point.energy - first.energy) / cluster.periods
    atoms.info = {'resolved_stress': point.stress, 'slip': point.slip - first.slip, 'relative_energy': energy}
    atoms.arrays['region'] = cluster.regions
    return atoms
