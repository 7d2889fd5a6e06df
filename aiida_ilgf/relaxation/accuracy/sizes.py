"""The smallest regions that reach an accuracy, found by trial with an inexpensive engine or with the surrogate."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, build_cluster, recentered
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation, center_of
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.regions import atom_counts, strong_reach
from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError, caught_warnings
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, Request
from aiida_ilgf.relaxation.accuracy.exterior import harmonic_reach
from aiida_ilgf.relaxation.driver import relaxing
from aiida_ilgf.relaxation.requests import quietly, watched
from aiida_ilgf.relaxation.settings import MAX_ATOMS, RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.relaxation.surrogate import best_scale, scaled, scaling_structures

_DEFAULTS = RelaxationSettings()
_DFT_BUFFER = 10.0
"""The thickness of region 3 in Å for DFT. A surrogate cannot reproduce the surface effects of DFT, so trials cannot
choose it."""
_COMPLIANCE = 15.0
"""A residual force of 1 eV/Å leaves an error of up to about this many Å."""
_SHARE = 0.8
"""The fraction of the allowed error that is assigned to the boundary. Added in quadrature, this leaves 0.6 for the
residual force."""


@dataclass(frozen=True, eq=False)
class ChosenRegions:
    """Regions that were found by trial."""

    radii: tuple[float, float, float]
    """In Å."""
    max_force: float
    """The force tolerance in eV/Å that the accuracy also requires. After trials with a surrogate, it is the value in
    the settings."""
    error: float
    """The boundary's error with these radii in Å, as the last trial has estimated it."""
    trials: list[dict[str, float]]
    """The ``radius`` of region 2, the ``atoms``, the ``force_calls`` and the ``error`` of each trial."""


def choosing_regions(
    green: GreenFunction,
    dislocation: Dislocation,
    accuracy: float,
    settings: RelaxationSettings = _DEFAULTS,
    *,
    surrogate: bool = False,
    least_buffer: float = 0.0,
) -> Procedure[ChosenRegions]:
    """Relax a core in the smallest regions that hold it, and widen region 2 until its error is small enough.

    :param green: The Green's function of the bicrystal.
    :param dislocation: The dislocation.
    :param accuracy: The largest error of an atom of region 1 that is wanted, in Å.
    :param settings: The settings of the relaxation for which the regions are chosen.
    :param surrogate: Whether the surrogate answers all requests, because the engine is too expensive for trials.
    :param least_buffer: How thick region 3 must be in any case, in Å, such as the cutoff of the engine.
    """
    if not accuracy >= 1e-5:
        raise InputError(f'The accuracy is {accuracy:g} Å. Give a value of at least 1e-5 Å, such as 0.002.', 'accuracy')
    if settings.method != 'lbfgs':
        raise InputError(f'The method {settings.method} cannot choose regions. Give radii, or use lbfgs.', 'regions')
    bicrystal, limit = green.constants.bicrystal, settings.max_atoms or MAX_ATOMS
    scale = (yield from _scale(green)) if surrogate else None
    buffer = max(_DFT_BUFFER if surrogate else harmonic_reach(green.constants), least_buffer) + 0.1
    shell, tight = strong_reach(green.constants) + 0.1, min(settings.max_force, 0.6 * accuracy / _COMPLIANCE)
    trial = settings.model_copy(update={'max_force': tight, 'max_atoms': limit, 'estimate_error': True})

    radii = _core_radius(green, dislocation) + np.array([0, shell, shell + buffer])
    core = yield from _trial(green, build_cluster(green, dislocation, list(radii)), trial, scale)
    trials = [_summary(core, surrogate)]
    trial = trial.model_copy(update={'shake': 0.0})
    if not settings.max_atoms and core.cluster.elongation.any():  # these regions cannot grow
        parts = core.cluster.defect.locate(core.cluster, bicrystal)
        reach = np.linalg.norm(parts - core.cluster.center, axis=1).max() + 2 * packing_distance(bicrystal)
        round_one = recentered(green, core.cluster, core.cluster.center, radii + max(reach - radii[0], 0), np.zeros(2))
        core = yield from _trial(green, round_one, trial, scale)
        trials.append(_summary(core, surrogate))
    while (excess := trials[-1]['error'] / (_SHARE * accuracy)) > 1:
        cluster = core.cluster
        first, second = cluster.radii[0], cluster.radii[1] * np.clip(np.sqrt(excess), 1.1, 1.4)
        radii, stretch = np.array([first, second, second + buffer]), float(np.linalg.norm(cluster.elongation))
        if atom_counts(bicrystal.grains, radii, cluster.periods, stretch)[-1] > limit:
            warnings.warn(
                f'With the limit of {limit:,} atoms, the estimated error is {trials[-1]["error"]:.2g} Å, above the '
                f'requested accuracy of {accuracy:g} Å. Raise relaxation.max_atoms, or accept that error.',
                IlgfWarning,
                stacklevel=2,
            )
            break
        core = yield from _trial(green, recentered(green, cluster, cluster.center, radii), trial, scale)
        trials.append(_summary(core, surrogate))
    first, second, third = (np.ceil(100 * core.cluster.radii) / 100).tolist()
    return ChosenRegions(
        (first, second, third), settings.max_force if surrogate else tight, trials[-1]['error'], trials
    )


def _core_radius(green: GreenFunction, dislocation: Dislocation) -> float:
    """Return a radius that holds a compact core with its step, and any partials that are given."""
    bicrystal = green.constants.bicrystal
    character, unit = character_of(dislocation, bicrystal.grains), packing_distance(bicrystal)
    offsets: Array = np.reshape([part.center for part in dislocation.partials], (-1, 2)) - center_of(dislocation)
    spread = np.linalg.norm(offsets, axis=1).max(initial=0) + 2.5 * unit
    return float(max(4 * unit, 3 * np.linalg.norm(character.burgers), 3 * unit + 2 * abs(character.step), spread))


def _scale(green: GreenFunction) -> Procedure[float]:
    results = yield Request(scaling_structures(green.constants.bicrystal), role='surrogate')
    with caught_warnings():
        scale = best_scale(green.constants.bicrystal, [result.energy for result in results])
    if scale is None:
        raise InputError(
            "The surrogate's lattice constant is not within 10% of the engine's, so the surrogate cannot be used to "
            'choose the regions. Give the radii, or another surrogate.',
            'regions',
        )
    return scale


def _trial(
    green: GreenFunction, cluster: Cluster, settings: RelaxationSettings, scale: float | None
) -> Procedure[Relaxed]:
    """Relax a core without warnings or progress lines, with the engine or, given its ``scale``, with the surrogate."""

    def redirected(request: Request) -> Request:
        if scale is None:
            return replace(request, note='')
        return Request([scaled(atoms, scale) for atoms in request.structures], role='surrogate')

    # The run with the chosen regions gives the warnings that apply to it.
    core = yield from watched(quietly(relaxing(green, cluster, settings)), redirected)
    if not core.converged:
        ending = 'run out of steps' if core.status == 'running' else core.status
        raise ConvergenceError(
            f'A trial relaxation for choosing the regions has {ending}. {core.reason or "Give three radii instead."}'
        )
    return core


def _summary(core: Relaxed, surrogate: bool) -> dict[str, float]:
    """Return the entry of a trial. A difference between a surrogate and the force constants is no measure of their
    error.
    """
    error = np.hypot(core.error['exterior'], 0 if surrogate else core.error['force_constants'])
    sizes = {'radius': float(core.cluster.radii[1]), 'atoms': len(core.cluster.atoms)}
    return {**sizes, 'force_calls': core.force_calls, 'error': float(error)}
