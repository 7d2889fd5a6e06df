"""Slip transfer from the start to the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.shake import shaken
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Procedure, Request, drive, evaluating
from aiida_ilgf.relaxation.minimizer.descent import NotFiniteError
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.requests import counted, watched
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.surrogate import best_scale, give_up, scaling_structures
from aiida_ilgf.transfer.findings import findings
from aiida_ilgf.transfer.glide import Glide
from aiida_ilgf.transfer.handover import taking_over
from aiida_ilgf.transfer.loading import Shear
from aiida_ilgf.transfer.placement import incoming_system, placed_dislocation
from aiida_ilgf.transfer.result import SlipTransfer
from aiida_ilgf.transfer.settings import TransferSettings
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

    def tracing(tracer: Tracer, scale: float | None) -> Procedure[None]:
        first = Glide.starting(Problem(green, cluster, scale=scale), shear, 0.0, relaxation, Knowledge.of(green))
        yield from tracer.tracing((yield from first))

    tracer = guide = Tracer(settings, impact, forward)
    if surrogate:
        results = yield Request(scaling_structures(bicrystal), role='surrogate')
        if scale := best_scale(bicrystal, [result.energy for result in results]):
            scout = Tracer(settings, impact, forward)
            try:
                yield from watched(tracing(scout, scale), lambda request: _of_surrogate(request, scout))
                guide = scout if scout.points else tracer
            except (StoppedError, NotFiniteError) as error:
                give_up(f'The calculation with the surrogate reached no outcome ({str(error).partition(".")[0]})')
    try:
        yield from tracing(tracer, None) if guide is tracer else taking_over(tracer, guide)
        if tracer.outcome != 'blocked' and tracer.points:
            yield from tracer.refining()
            yield from guide.descending()
    except StoppedError as error:
        return replace(findings(system, tracer, guide), failure=str(error))
    return findings(system, tracer, guide)


def _of_surrogate(request: Request, scout: Tracer) -> Request:
    """Return a request with a line of progress. The minimizer gives none to those for a surrogate."""
    line, scout.line = scout.line, ''
    return replace(request, note=line and f'Surrogate: {line}')
