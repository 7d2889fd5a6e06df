"""The whole calculation for a crack, starting from the Green's function of the bicrystal."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from ase.calculators.calculator import BaseCalculator
from ase.units import J, m

from aiida_ilgf.defects.columns import nearest_distance
from aiida_ilgf.defects.crack.defect import check_opening, continuum_of, started, unit_fields
from aiida_ilgf.defects.crack.description import Crack, check_crack
from aiida_ilgf.defects.crack.tip import Tip
from aiida_ilgf.defects.regions import radii_of
from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.calculators import calculator_runner
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, drive, evaluating
from aiida_ilgf.properties.crack.exterior import nonlinearity, remainder
from aiida_ilgf.properties.crack.loading import LARGEST_EXCESS, Fate, Loading, Trial
from aiida_ilgf.properties.crack.separation import DEPTH, Separation, separating
from aiida_ilgf.properties.crack.trapping import Trapping, find_trapping
from aiida_ilgf.relaxation.accuracy import estimate
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed

_DEFAULTS = RelaxationSettings()
_MILLIJOULES = 1000 * m**2 / J
"""1 eV/Å² in mJ/m²."""


@dataclass(frozen=True, eq=False)
class Toughness:
    """The results for a crack. Every K is in MPa√m, and a single number is the magnitude of K at the given mixture of
    modes.
    """

    k: Array
    """The K_I, K_II and K_III that were asked for."""
    k_griffith: float
    """The K whose energy release rate is the work of separation."""
    k_error: float
    """The expected error of the ends of the trapping range or, if no range was computed, of the effective K at the
    tip.
    """
    correction: float
    """The fraction of ``k`` that was added to the far field, for the anharmonicity beyond region 2."""
    oscillation_index: float
    separation: Separation
    core: Relaxed
    """The tip under ``k``. If it propagates, this is its last state."""
    tip: Tip
    """The structure of the tip in ``core``."""
    fate: Fate
    """What the tip does under ``k``."""
    trapping: Trapping | None = None
    failure: str = ''
    """The reason why part of the result is missing. A tip that propagates or emits a dislocation is a result, not a
    failure."""

    @property
    def force_calls(self) -> int:
        """The engine's evaluations of clusters, without those of the slabs and the strained crystals."""
        return self.core.force_calls + (self.trapping.force_calls if self.trapping else 0)

    def summary(self) -> dict[str, Any]:
        """Return ``crack`` of ``summary.json``. Lengths are in Å, and the work and the stress in mJ/m²."""
        return {
            'k': self.k.tolist(),
            'k_griffith': self.k_griffith,
            'k_error': self.k_error,
            'far_field_correction': self.correction,
            'work_of_separation': self.separation.work * _MILLIJOULES,
            'surface_stress': self.separation.stress * _MILLIJOULES,
            'oscillation_index': round(self.oscillation_index, 8),
            'reference_length': self.core.cluster.dislocation.reference_length,
            'tip': self.tip.position.tolist(),
            'fate': self.fate,
            'outcome': self.fate,
            'emitted': [dislocation.summary() for dislocation in self.tip.emitted],
            **(self.trapping.summary() if self.trapping else {}),
        }


@overload
def find_crack(
    green: GreenFunction,
    crack: Crack,
    regions: Sequence[float | str],
    calculator: BaseCalculator,
    settings: RelaxationSettings = ...,
    *,
    surrogate: BaseCalculator | None = ...,
) -> Toughness: ...


@overload
def find_crack(
    green: GreenFunction,
    crack: Crack,
    regions: Sequence[float | str],
    *,
    settings: RelaxationSettings = ...,
    surrogate: bool = ...,
) -> Procedure[Toughness]: ...


def find_crack(
    green: GreenFunction,
    crack: Crack,
    regions: Sequence[float | str],
    calculator: BaseCalculator | None = None,
    settings: RelaxationSettings = _DEFAULTS,
    *,
    surrogate: BaseCalculator | bool | None = False,
) -> Toughness | Procedure[Toughness]:
    """Find Griffith's K, relax the tip under the requested K and, if requested, find the trapping range.

    :param green: The Green's function of the bicrystal without a crack.
    :param crack: The K in MPa√m, and the plane.
    :param regions: The three outer radii, in Å or as texts such as ``'2.8 nm'``.
    :param calculator: An ASE calculator with forces and stress. Without one, the result is a generator of requests
        for forces, which is what the workflows run.
    :param settings: The settings of each relaxation.
    :param surrogate: An inexpensive calculator that first relaxes the initial tip. For a generator, it says
        whether there is one.
    """
    procedure = _finding(green, crack, regions, settings, surrogate is not None and surrogate is not False)
    if calculator is None:
        return procedure
    if surrogate is True:
        raise InputError(
            'If the engine is given as a calculator, the surrogate must be a calculator too. Give one, or omit the '
            'surrogate.',
            'surrogate',
        )
    engine, cheap = calculator_runner(calculator), evaluating(surrogate or calculator)
    return drive(procedure, lambda request: (engine if request.role == 'engine' else cheap)(request))


def _finding(
    green: GreenFunction, crack: Crack, regions: Sequence[float | str], settings: RelaxationSettings, surrogate: bool
) -> Procedure[Toughness]:
    bicrystal, radii, continuum = green.constants.bicrystal, radii_of(regions), continuum_of(green, crack)
    asked = np.array([1.0, 0.0, 0.0] if crack.k == 'griffith' else crack.k)
    direction = asked / np.linalg.norm(asked)
    check_crack(crack, bicrystal.grains)
    check_opening(continuum, asked, radii)

    separation = yield from separating(bicrystal, crack.height, min(radii[1], DEPTH))
    k_griffith = float(np.sqrt(separation.work / (direction @ continuum.energy_matrix @ direction)))
    k = k_griffith if crack.k == 'griffith' else float(np.linalg.norm(asked))
    faces = {'first_row': separation.first_row, 'relaxation': separation.relaxation.tolist()}
    start = started(green, crack, k * direction, separation.height, regions, **faces)
    coefficient = yield from nonlinearity(green.constants, continuum, direction)
    loading = Loading(green, start, direction, coefficient, settings)
    first = yield from loading.trying(k, final=True, surrogate=surrogate)

    trapping, failure = None, _failure(first)
    if crack.trapping and not failure:
        try:
            trapping = yield from find_trapping(loading, k_griffith, crack.k_tolerance, first)
        except ConvergenceError as error:
            failure = str(error)
    for text in _warnings(loading, first, trapping):
        warnings.warn(text, IlgfWarning, stacklevel=1)
    share = remainder(green, first.core.cluster, coefficient)
    k_error = trapping.error if trapping else share * k
    correction = float(np.linalg.norm(loading.applied(k)) / k - 1)
    return Toughness(
        k * direction, k_griffith, k_error, correction, continuum.oscillation_index, separation,
        _final_core(green, first, share), first.tip, first.fate, trapping, failure,
    )  # fmt: skip


def _failure(trial: Trial) -> str:
    """Return why the relaxation of the tip under the requested K is inconclusive, if it is."""
    if trial.fate != 'unsettled':
        return ''
    core = trial.core
    fix = 'Lower crack.k or relaxation.max_step.' if core.status == 'diverged' else 'Raise relaxation.max_steps.'
    return f'The tip has neither come to rest nor propagated in {core.force_calls} force calls. {core.reason or fix}'


def _warnings(loading: Loading, trial: Trial, trapping: Trapping | None) -> Iterator[str]:
    """Yield the reasons to doubt a result."""
    cluster, under = trial.core.cluster, f'Under K = {trial.k:.4f} MPa√m'
    if trial.fate in ('cleaves', 'heals') or not (trial.core.converged or trial.fate == 'unsettled'):
        yield f'{under} the crack {trial.fate}, so its structure is a snapshot and not an equilibrium state.'
    opening = continuum_of(loading.green, cluster.dislocation).opening(cluster.radii[1:2])[0, 2] @ cluster.dislocation.k
    if opening < nearest_distance(loading.green.constants.bicrystal):
        yield (
            f'{under} the faces have separated by only {opening:.1f} Å at the edge of region 2, so they may still '
            'attract each other beyond it. Enlarge region 2.'
        )
    if abs(loading.nonlinearity) * trial.k / np.sqrt(cluster.radii[1]) > LARGEST_EXCESS:
        yield (
            f'{under} the crystal beyond region 2 is strained too much for the anharmonic correction. Enlarge region 2.'
        )
    if loading.settings.method == 'fixed':
        yield (
            'Fixed boundaries resist the motion of the tip, and the stated error of K (k_error) does not include this '
            'effect. Use relaxation.method: lbfgs.'
        )
    if trapping is None:
        return
    if not {'holds', 'blunts'} & set(trapping.fates):
        yield 'No lattice trapping was found. K₋ and K₊ are both set to the K below which the crack heals.'
    elif None in (trapping.k_minus, trapping.k_plus):
        yield (
            "The trapping range extends beyond the interval that was searched, which is 0.1 to 3 times Griffith's K. "
            'An end of the range that lies outside this interval is not reported.'
        )


def _final_core(green: GreenFunction, trial: Trial, share: float) -> Relaxed:
    """Return the tip with the exterior's part of its error set to the effect on region 1 of raising K by the fraction
    ``share``.
    """
    core = trial.core
    if trial.fate in ('cleaves', 'heals'):
        return replace(core, status='escaped', reason=f'The crack {trial.fate} under this K.', error={}, advice='')
    if not core.error:
        return core
    moves = share * unit_fields(green, core.cluster.dislocation, core.cluster.sites) @ core.cluster.dislocation.k
    error = estimate.combined({**core.error, 'exterior': estimate.in_core(core.cluster, moves)})
    return replace(core, error=error, advice=estimate.advice_on(error))
