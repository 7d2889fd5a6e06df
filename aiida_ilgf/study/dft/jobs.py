"""All the jobs that a DFT study is expected to run, with unrelaxed structures in place of the true ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from ase import Atom, Atoms

from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.defects.dislocation.description import center_of
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.regions import atom_counts
from aiida_ilgf.energetics import cluster_sums, gamma
from aiida_ilgf.energetics.settings import GammaSurfaceSettings
from aiida_ilgf.energetics.shifts import Slab, shifts_of
from aiida_ilgf.engines import counts
from aiida_ilgf.kinks import stiffness
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, kinds, transformed
from aiida_ilgf.procedure import Request, Result, drive
from aiida_ilgf.properties.crack.separation import DEPTH, separating
from aiida_ilgf.properties.settings import VACANCY, BarrierSettings, SoluteSettings
from aiida_ilgf.properties.solutes import plan as solute_plan
from aiida_ilgf.properties.solutes.sites import Site, atom_sites, holes
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.plan import plan_study
from aiida_ilgf.study.preview import Preview, start_centers
from aiida_ilgf.transfer.placement import incoming_system
from aiida_ilgf.words import number_of


@dataclass(frozen=True, eq=False)
class Jobs:
    """A request that a stage makes."""

    name: str
    """That of the stage."""
    request: Request
    calls: int = 1
    """How many similar requests the engine receives."""
    assumption: str = ''
    """Where that number comes from, as a sentence."""


def jobs_of(study: Study, preview: Preview) -> Iterator[Jobs]:
    """Yield the requests of every stage, in their order."""
    plan = plan_study(study)
    for work in plan.work:
        yield from (Jobs(work.name, request) for request in work.requests)
    bicrystal, core_calls = plan.interface.bicrystal, min(counts.CORE_CALLS, study.settings_of('relaxation').max_steps)
    if study.gamma_surface is not None:
        yield _gamma_surface(study.gamma_surface, bicrystal)
    if study.crack is not None:
        yield from _crack(study.crack, bicrystal, preview.radii, core_calls)
    if study.slip_transfer is not None and study.dislocation is not None:
        request = Request([_cluster(bicrystal, preview.radii, (0.0, 0.0), study.dislocation.periods)])
        system = incoming_system(study.slip_transfer, study.dislocation, bicrystal.grains)
        way = study.slip_transfer.distance / abs(system.planes.direction[1]) * (study.surrogate is None)
        calls = min(core_calls + ceil(counts.GLIDE_CALLS * way) + counts.TRANSFER_CALLS, study.slip_transfer.max_steps)
        yield Jobs('slip transfer', request, calls, f'The estimate for slip transfer assumes {calls} force calls.')
    elif study.dislocation is not None:
        request = Request([_cluster(bicrystal, preview.radii, center_of(study.dislocation), study.dislocation.periods)])
        starts = len(start_centers(study) or [None])
        calls = starts * (core_calls + counts.RANKING_CALLS * (starts > 1))
        yield Jobs('core', request, calls, f'The estimate for a core assumes {core_calls} force calls.')
        if study.core_energy is not None and not study.core_energy.skip:
            yield Jobs('core energy', request, cluster_sums.CALLS)
        if study.barrier is not None or study.kinks is not None:
            yield _barrier(study.barrier or BarrierSettings(), request, core_calls)
        if study.kinks is not None:
            text = (
                f'The estimate for kinks assumes {stiffness.CALLS} force calls on a cluster that is twice as long '
                'along the line as the cluster of the core.'
            )
            yield Jobs('kinks', Request([request.structures[0].repeat((1, 2, 1))]), stiffness.CALLS, text)
    if study.solutes is not None:
        yield from _solutes(study, study.solutes, bicrystal, preview)


def _cluster(bicrystal: Bicrystal, radii: Array, center: tuple[float, float], periods: int = 1) -> Atoms:
    """Return the regions without their defect, with as many atoms as the preview has counted."""
    sites = bicrystal.sites_within(1.5 * radii[2], center)[: int(atom_counts(bicrystal.grains, radii)[2])]
    return bicrystal.atoms(sites).repeat((1, periods, 1))


def _gamma_surface(settings: GammaSurfaceSettings, bicrystal: Bicrystal) -> Jobs:
    slab, shifts = Slab.of(bicrystal, settings), shifts_of(settings, bicrystal.grains).reshape(-1, 2)
    count, each = len(slab.distinct(shifts)[0]), min(gamma.USUAL_CALLS, settings.max_steps)
    request = Request([slab.shifted(shifts[len(shifts) // 2 + 1], np.zeros(len(slab.atoms)))], 'interface', 'stress')
    text = (
        f'The estimate for a gamma surface assumes {count} distinct shifts, plus two more to refine the stable and '
        f'the unstable fault. Each shift takes {each} force calls.'
    )
    return Jobs('gamma surface', request, (count + 2) * each, text)


def _barrier(settings: BarrierSettings, request: Request, core_calls: int) -> Jobs:
    each = min(counts.IMAGE_CALLS, settings.max_steps)
    calls = settings.images * each + counts.PEIERLS_CALLS * settings.peierls_stress
    text = f'The estimate for a barrier assumes {each} force calls for each image'
    text += f', and {counts.PEIERLS_CALLS} for the Peierls stress' * settings.peierls_stress
    return Jobs('barrier', request, calls + core_calls * (settings.to != 'next'), f'{text}.')


def _solutes(study: Study, settings: SoluteSettings, bicrystal: Bicrystal, preview: Preview) -> Iterator[Jobs]:
    core, center = study.dislocation, center_of(study.dislocation) if study.dislocation else (0.0, 0.0)
    own, radii = core.periods if core else 1, preview.radii if core else solute_plan._radii(settings, study.radii, None)
    host = _cluster(bicrystal, radii, center, solute_plan._periods(settings, bicrystal.grains, own))
    each = counts.HELD_SITE_CALLS if settings.hold_core else counts.SITE_CALLS
    yield Jobs('solutes', Request([host]), counts.HOST_CALLS)
    short, flat = _cluster(bicrystal, radii, center, own), _cluster(bicrystal, radii, (0.0, 0.0))
    half, radius, unit = bicrystal.periods[0, 0] / 2, settings.radius, packing_distance(bicrystal)

    def sites_of(element: str, atoms: Atoms, axis: tuple[float, float], reach: float) -> list[Site]:
        finder = holes if settings.sites == 'interstitial' and element != VACANCY else atom_sites
        found = finder(atoms, np.array(axis), reach, unit)
        return [site for site in found if site.atom is None or atoms[site.atom].symbol != element]

    for element in settings.elements:
        around = [] if bicrystal.is_perfect else sites_of(element, flat, (0.0, 0.0), np.hypot(radius, half))
        period = [site for site in around if -half < site.position[0] <= half and abs(site.position[2]) <= radius]
        if not (sites := sites_of(element, short, center, radius) if core else period):
            continue
        count, on_flat = (min(len(some), settings.best or len(some)) for some in (sites, period if core else []))
        # The crystal has one reference for each kind of atom, or for each size of hole.
        deep = len({site.host for site in sites}) * (counts.KINDS_OF_HOLES if sites[0].atom is None else 1)
        text = (
            f'The estimate for {element} assumes {number_of(count, "site")}'
            f'{" (before symmetry is used)" * (count != settings.best)}, plus reference sites: {deep} in the bulk'
            f'{f" and {on_flat} on the flat interface" * (on_flat > 0)}. Each site takes {each:g} force calls.'
        )
        request = Request([_with_solute(host, element, sites[0].position, sites[0].atom)])
        yield Jobs('solutes', request, ceil(each * (count + deep + on_flat)), text)


def _with_solute(host: Atoms, element: str, position: Array, replaced: int | None) -> Atoms:
    rest = host[[index for index in range(len(host)) if index != replaced]]
    if element != VACANCY:
        names = [*kinds(rest), element]
        rest.append(Atom(element, position))
        rest.arrays['kind'] = np.array(names, dtype='U16')
    return rest


def _crack(crack: Crack, bicrystal: Bicrystal, radii: Array, tip_calls: int) -> Iterator[Jobs]:
    requests: list[Request] = []

    def answer(request: Request) -> list[Result]:
        requests.append(request)  # an energy that rises from slab to slab makes the work positive
        return [Result(len(requests), np.zeros((len(atoms), 3)), atoms=atoms) for atoms in request.structures]

    drive(separating(bicrystal, crack.height, min(radii[1], DEPTH)), answer)
    yield from (Jobs('crack', request) for request in requests)
    strained = transformed(bicrystal.grains.lower, np.eye(3) + 0.01 * np.array([[1, 0, 1], [0, 0, 0], [1, 0, -1]]))
    yield Jobs('crack', Request([strained], 'bulk', 'stress'), counts.STRAINED_CELLS)
    text = f'The estimate for a crack assumes {tip_calls} force calls for its tip'
    text += f', and {counts.TRAPPING_CALLS} for its trapping range' * crack.trapping
    calls = tip_calls + counts.TRAPPING_CALLS * crack.trapping
    yield Jobs('crack', Request([_cluster(bicrystal, radii, (0.0, crack.height or 0.0))]), calls, f'{text}.')
