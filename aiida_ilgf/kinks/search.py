"""The search for a kink pair and its saddles, by either method."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.kinks import checks, stiffness
from aiida_ilgf.kinks.atomistic import Kinked, Straight
from aiida_ilgf.kinks.hop import Hop
from aiida_ilgf.kinks.line import Bulge, Line
from aiida_ilgf.kinks.result import Kinks
from aiida_ilgf.kinks.settings import KinkSettings
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, drive, evaluating
from aiida_ilgf.properties.barrier.path import Barrier
from aiida_ilgf.relaxation.requests import counted
from aiida_ilgf.relaxation.settings import RelaxationSettings

_SETTINGS, _RELAXATION = KinkSettings(), RelaxationSettings()
_CURVE = np.linspace(0, 1, 13) ** 1.5
"""The stresses of the line-tension model's curve, as fractions of its Peierls stress. It is steepest near zero."""
_MODEL = 0.15
"""The relative error of the line-tension model itself, as it has been measured against the atomistic method."""
_LIMIT = 0.12
"""The same for its Peierls stress, which ignores that the stress changes the core."""
_IMAGES = 0.05
"""A line is long enough if its periodic images change the enthalpy by less than this fraction. The line-tension
model corrects for that change, with its own relative error."""
_POOR_FIT = 0.05
"""A misfit of this fraction of the pair's energy changes a rate by a factor of e where H₀ is 20 kT."""
_NEAR_LIMIT = 0.9
"""Above this fraction of its Peierls stress, the line-tension model's saddle is too shallow to start from."""


def finding_kinks(
    green: GreenFunction,
    barrier: Barrier,
    settings: KinkSettings = _SETTINGS,
    relaxation: RelaxationSettings = _RELAXATION,
) -> Procedure[Kinks]:
    """Find the kink pair and its saddles. The parameters are those of `find_kinks`."""
    checks.check_hop(hop := Hop(green, barrier))
    found, calls = yield from counted(_finding(hop, settings, relaxation))
    if beyond := [f'{stress:g}' for stress in found.stresses[found.enthalpies == 0]]:
        warnings.warn(
            f'The straight dislocation moves without kinks at {", ".join(beyond)} GPa, so the activation enthalpy is '
            f'zero there. Give stresses below the Peierls stress, which is about {found.peierls_stress:.3g} GPa.',
            IlgfWarning,
            stacklevel=2,
        )
    if (misfit := found.kocks['misfit']) > _POOR_FIT * found.pair_energy:
        warnings.warn(
            f"Kocks's law deviates from the computed activation enthalpies by up to {misfit:.3f} eV. This is typical "
            'of a Peierls potential with an intermediate minimum. Do not rely on the exponents p and q. Instead, list '
            'the stresses that you need in kinks.stresses.',
            IlgfWarning,
            stacklevel=2,
        )
    return replace(found, force_calls=calls)


def find_kinks(
    green: GreenFunction,
    barrier: Barrier,
    calculator: BaseCalculator,
    settings: KinkSettings = _SETTINGS,
    relaxation: RelaxationSettings = _RELAXATION,
) -> Kinks:
    """Find the kink pair that takes a line over a barrier, and its saddles. Check ``converged`` on the result.

    :param green: The Green's function of the bicrystal.
    :param barrier: The path of the straight line, from `find_barrier`. The kinked line has the same regions.
    :param calculator: An ASE calculator.
    :param settings: The method, which is atomistic unless it is given, and the stresses.
    :param relaxation: The tolerance ``max_force`` in eV/Å, and ``max_steps`` for each stress.
    """
    return drive(finding_kinks(green, barrier, settings, relaxation), evaluating(calculator))


def _finding(hop: Hop, settings: KinkSettings, relaxation: RelaxationSettings) -> Procedure[Kinks]:
    checks.check_line(line := stiffness.estimate(hop))
    line, spread = yield from stiffness.calibrating(hop, line)
    peierls, is_model = hop.barrier.peierls, settings.method == 'line_model'
    if is_model and line.waves[-1] == 2:
        warnings.warn(
            'The learned interatomic potential gives no positive line tension at the length scale of a kink. The line '
            'tension of a cell two periods long is used instead, so the energies are uncertain by about 50%. The core '
            'structure within a kink may differ from the structures on the minimum-energy path of the straight '
            'dislocation. To check this, use kinks.method: atomistic with an interatomic potential.',
            IlgfWarning,
            stacklevel=2,
        )
    limit = peierls.stress if peierls and peierls.converged and not is_model else line.critical_stress
    chosen = (
        [float(f'{limit * part / 4:.2g}') for part in (1, 2, 3)] if settings.stresses is None else settings.stresses
    )
    stresses, pair = np.array(chosen, dtype=float), line.far_pair
    saddles = [line.saddle(stress) for stress in stresses]
    # The energy of a kink is proportional to the square root of both the stiffness and the barrier.
    errors = {'model': _MODEL, 'stiffness': spread / 2, 'barrier': hop.barrier.error / hop.barrier.energy / 2}
    enthalpies = np.array([saddle.energy for saddle in saddles])
    # Near the Peierls stress, the error of that stress matters most. A lower barrier lowers it too.
    shift = 1 + np.hypot(_LIMIT, 2 * errors['barrier'])
    nearer = np.array([line.saddle(stress * shift).energy for stress in stresses])
    curve = [(stress, line.saddle(stress).energy) for stress in line.critical_stress * _CURVE]
    found = Kinks(
        'line_model',
        float(pair.energy),
        {name: float(part * pair.energy) for name, part in errors.items()},
        stresses,
        enthalpies,
        np.hypot(np.linalg.norm(list(errors.values())) * enthalpies, nearer - enthalpies),
        limit,
        hop.height,
        [_drawn(hop, bulge) for bulge in (pair, *saddles)],
        np.array(curve),
    )
    return found if is_model else (yield from _atomistic(hop, line, found, settings, relaxation))


def _atomistic(
    hop: Hop, line: Line, model: Kinks, settings: KinkSettings, relaxation: RelaxationSettings
) -> Procedure[Kinks]:
    """Return the result of the line-tension model with each of its lines relaxed by the engine."""
    # The same fraction of the Peierls stress gives about the same shape.
    loads = {tau: min(tau / model.peierls_stress, _NEAR_LIMIT) * line.critical_stress for tau in (0.0, *model.stresses)}
    near = [
        tau for tau, load in loads.items() if not tau or (not line.is_far(load) and line.saddles(load, line.endless))
    ]
    lengths, periods = {tau: _cells(line, loads[tau], settings, hop) for tau in near}, hop.cluster.periods
    checks.check_memory(settings, len(hop.cluster.atoms) / periods, max(lengths.values()) * periods)
    lines: dict[float, Kinked | None] = {}
    for stress, cells in lengths.items():
        straight = yield from Straight.relaxing(hop, line, stress, cells, relaxation, settings.energy_tolerance)
        lines[stress] = (yield from _relaxing(straight, line, stress, loads[stress], cells)) if straight else None
    if (pair := lines[0.0]) is None:
        raise ConvergenceError(
            'The straight dislocation moves out of its Peierls valley even at zero stress. Lower relaxation.max_force.'
        )
    for stress in loads.keys() - lengths.keys():  # the kinks of these saddles are too far apart to be relaxed
        saddle = line.saddle(loads[stress])
        energy = saddle.energy * pair.bulge.energy / line.far_pair.energy
        errors = {**pair.errors, 'model': _MODEL * (pair.bulge.energy - energy)}
        lines[stress] = Kinked(replace(saddle, energy=energy), errors, None, True)
    saddles = [lines[stress] for stress in model.stresses]
    return replace(
        model,
        method='atomistic',
        pair_energy=float(pair.bulge.energy),
        errors=pair.errors,
        enthalpies=np.array([one.bulge.energy if one else 0.0 for one in saddles]),
        enthalpy_errors=np.array([np.linalg.norm(list(one.errors.values())) if one else 0.0 for one in saddles]),
        shapes=[_drawn(hop, one.bulge if one else Bulge(np.zeros(2), 0.0)) for one in (pair, *saddles)],
        periods=[lengths.get(tau, 0) * periods * bool(lines[tau]) for tau in (0.0, *model.stresses)],
        structures=[one.atoms if one else None for one in (pair, *saddles)],
        converged=all(one.converged for one in lines.values() if one),
    )


def _relaxing(straight: Straight, line: Line, stress: float, load: float, cells: int) -> Procedure[Kinked]:
    """Relax the pair, or find the highest saddle, and correct the enthalpy for the line's length."""
    if stress:
        guesses, found = line.saddles(load, cells), list[Kinked]()
        for guess in guesses:  # a line with a shallow valley halfway has two saddles
            if guess.energy > (1 - 2 * _MODEL) * guesses[0].energy:
                note = f'Finding the critical kink pair at a shear stress of {stress:.4g} GPa'
                note += f' (candidate {len(found) + 1})' * bool(found)
                found.append((yield from straight.saddle(guess, *line.unstable_mode(guess), note)))
        best = max(found, key=lambda one: one.bulge.energy)
    else:
        note = f'Relaxing a kink pair on {cells * straight.hop.cluster.periods} periods of the line, without stress'
        best = yield from straight.pair(line.pair(cells), note)
    change = line.saddle(load).energy - _periodic(line, load, cells)
    errors = {name: float(size) for name, size in {**best.errors, 'length': _MODEL * abs(change)}.items()}
    return replace(best, bulge=replace(best.bulge, energy=best.bulge.energy + change), errors=errors)


def _periodic(line: Line, stress: float, cells: int) -> float:
    """Return the line-tension model's enthalpy in a line of some length, or zero if its kinks do not fit."""
    if not stress:
        pair = line.pair(cells)
        return pair.energy * (np.ptp(pair.shape) > 3 / 4)
    return max((saddle.energy for saddle in line.saddles(stress, cells)), default=0.0)


def _cells(line: Line, stress: float, settings: KinkSettings, hop: Hop) -> int:
    """Return the shortest line that is long enough, or the one that was asked for if the kinks fit into it."""
    endless, cells = line.saddle(stress).energy, checks.SHORTEST
    while cells < 3 * line.rough_width or abs(_periodic(line, stress, cells) - endless) > _IMAGES * endless:
        if (cells := min(8 * int(cells / 7 + 1), line.endless)) == line.endless:
            break
    if settings.periods is None:
        return cells
    if not _periodic(line, stress, given := max(settings.periods // hop.cluster.periods, 2)):
        raise InputError(
            f'Two kinks do not fit into {settings.periods} periods. Set kinks.periods to about '
            f'{cells * hop.cluster.periods}, or remove it.',
            'kinks.periods',
        )
    return given


def _drawn(hop: Hop, bulge: Bulge) -> Array:
    """Return the place along the line from its middle, and the advance, in Å."""
    places = np.arange(len(bulge.shape)) - len(bulge.shape) // 2
    return np.column_stack([hop.cell * places, hop.height * bulge.shape])
