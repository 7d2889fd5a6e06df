"""From a traced branch to the result, with the errors of the critical stress."""

from __future__ import annotations

import warnings

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.relaxation.minimizer.problem import boundary_errors
from aiida_ilgf.transfer.glide import NUDGE, Glide
from aiida_ilgf.transfer.products import CLEAR
from aiida_ilgf.transfer.result import SlipTransfer
from aiida_ilgf.transfer.systems import GRAINS, SlipSystem, criteria, plane_name
from aiida_ilgf.transfer.tracing import Tracer

_CURES = {
    'steps': 'Lower slip_transfer.stress_tolerance',
    'forces': 'Converge the forces more tightly',
    'exterior': 'Enlarge regions 1 and 2',
    'surface': 'Thicken region 3',
}


def findings(system: SlipSystem, tracer: Tracer, guide: Tracer) -> SlipTransfer:
    """Return the result. The critical stress and the products are the engine's, and the curve is that of the guide.

    :param system: The incoming slip system.
    :param tracer: The part of the branch that the engine has traced.
    :param guide: The whole branch, which is either the same or the surrogate's.
    """
    assert tracer.last is not None
    outcome, last, cut = tracer.outcome, tracer.last, guide.unbroken + 1 if guide.points else 0
    points = [*guide.points[:cut], *guide.unstable, *guide.points[cut:]]
    grains, shear = last.sighting.bicrystal.grains, last.loaded.shear
    stress, errors, events = None, dict[str, float](), {'start': (points or [last])[0]}
    if arrivals := [point for point in points if not point.sighting.is_at_home]:
        events['arrival'] = arrivals[0]
    if outcome == 'blocked':
        _warn_of_friction(last)
    elif outcome:
        stress, errors = _critical(tracer)
        if stress:
            events['critical'] = tracer.points[tracer.top]
            _warn_of_friction(events['critical'])
            _warn_of_error(errors, max(stress, shear.step))
    events['end'] = last
    applied = last.stress if outcome is None else tracer.settings.max_stress if stress is None else stress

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
        'stress': list(shear.lower(applied)),
        'traced_by': 'engine' if guide is tracer else 'surrogate',
    }
    rows = criteria(grains, system, shear.stresses, shear.bias)
    for row in rows:
        row['resolved_stress'] = row.pop('stress_offset') + row['stress_ratio'] * applied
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
        guide.base,
        len(guide.points) - cut,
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


def _warn_of_error(errors: dict[str, float], stress: float) -> None:
    """Warn if the largest error exceeds a tenth of a stress, so that the second digit of that is unknown."""
    if errors[name := max(errors, key=errors.__getitem__)] > stress / 10:
        text = f'The critical stress is uncertain by {errors[name]:.2g} GPa. {_CURES[name]}.'
        warnings.warn(text, IlgfWarning, stacklevel=2)


def _warn_of_friction(point: Glide) -> None:
    """Warn if the point that decides the result lies far from the interface."""
    seen = point.sighting
    if seen.is_at_home and (distance := np.abs(seen.points[:, 1]).min()) > 2 * CLEAR * packing_distance(seen.bicrystal):
        warnings.warn(
            f'The highest stress occurs while the dislocation is still {distance:.0f} Å from the interface. This '
            'stress therefore measures the lattice friction or the image force, and not the resistance of the '
            'interface.',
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
