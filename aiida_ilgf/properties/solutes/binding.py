"""The binding energies of solutes on all sites near a core or an interface."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.defects.cluster import Cluster, repeated
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.procedure import Procedure, Request, drive, evaluating, together
from aiida_ilgf.properties.settings import SoluteSettings
from aiida_ilgf.properties.solutes.hosts import glide_load, hosting
from aiida_ilgf.properties.solutes.insertion import Inserter, Insertion
from aiida_ilgf.properties.solutes.plan import Plan, Task, planned
from aiida_ilgf.properties.solutes.results import Binding, Solutes
from aiida_ilgf.relaxation.minimizer.descent import surface_forces
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.requests import counted
from aiida_ilgf.relaxation.scales import OFF_SITE, RESOLUTION
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.relaxation.surrogate import best_scale, scaling_structures

_RELAXATION = RelaxationSettings()
Found = dict[Task, Insertion]


def binding_solutes(
    green: GreenFunction,
    settings: SoluteSettings,
    core: Relaxed | None = None,
    relaxation: RelaxationSettings = _RELAXATION,
    regions: Sequence[float | str] | None = None,
    surrogate: bool = False,
) -> Procedure[Solutes]:
    """Compute binding energies. The parameters are those of `bind_solutes`, and whether there is a ``surrogate``."""
    if core is not None and not core.converged:
        raise InputError('Solutes need a core that has converged. Relax it further.', 'solutes')
    plan = planned(green, settings, core.cluster if core else None, regions, surrogate)
    blur = core.error.get('positions', 0.0) if core else 0.0
    # These two parts of a core's error come from far away, so they strain region 1 almost uniformly.
    distant = [core.error.get(part, 0.0) for part in ('exterior', 'force_constants')] if core else []
    strain = float(np.linalg.norm(distant) / plan.cluster.radii[0])
    survey = _Survey(green, plan, settings, relaxation, Knowledge.of(green, core.model if core else None), blur, strain)
    solutes, calls = yield from counted(_binding(survey, surrogate))
    _warn(solutes)
    return replace(solutes, force_calls=calls)


def bind_solutes(
    green: GreenFunction,
    core: Relaxed | None,
    calculator: BaseCalculator,
    settings: SoluteSettings,
    relaxation: RelaxationSettings = _RELAXATION,
    *,
    regions: Sequence[float | str] | None = None,
    surrogate: BaseCalculator | None = None,
) -> Solutes:
    """Relax each solute on each site with flexible boundaries, and return the binding energies in eV.

    :param green: The Green's function of the bicrystal.
    :param core: A core from `relax`, or None for the segregation energies of the interface.
    :param calculator: An ASE calculator that knows the solutes.
    :param settings: The elements, the sites, how far the solutes are apart, and the tolerance of the energies.
    :param relaxation: The limit ``max_steps`` on force calls for each site, and whether to subtract surface forces.
    :param regions: Three outer radii in Å, for use without a core. The default lies 3, 9 and 19 Å beyond the sites.
    :param surrogate: An inexpensive calculator, which ranks the sites if only the ``best`` are wanted.
    """
    procedure = binding_solutes(green, settings, core, relaxation, regions, surrogate is not None)
    return drive(procedure, evaluating(calculator, surrogate))


@dataclass(frozen=True, eq=False)
class _Survey:
    """The relaxations of a plan by the engine or, with a ``scale`` for all lengths, by the surrogate."""

    green: GreenFunction
    plan: Plan
    settings: SoluteSettings
    relaxation: RelaxationSettings
    knowledge: Knowledge
    """What the model has learned without solutes."""
    blur: float
    """The error of the atomic positions in the core, in Å."""
    strain: float
    """The error of the strain around the core."""
    scale: float | None = None

    def plain(self, cluster: Cluster, tasks: Sequence[Task], known: Found, where: str) -> Procedure[Found]:
        """Relax solutes in a cluster without a core."""
        if not tasks:
            return {}
        problem = Problem(self.green, repeated(cluster, self.plan.periods), scale=self.scale)
        host = yield from hosting(
            problem, self.relaxation, self.knowledge, None, f'Reference calculation {where}, without a solute'
        )
        inserter = Inserter(host, self.plan.periods, self.settings.energy_tolerance)
        return (yield from self._inserting(inserter, tasks, known, where))

    def references(self) -> Procedure[Found]:
        """Relax solutes deep in the crystals."""
        found: Found = {}
        for cluster, tasks in self.plan.references:
            found |= yield from self.plain(cluster, tasks, {}, 'in the crystal')
        return found

    def sites(self, tasks: Sequence[Task], known: Found) -> Procedure[Found]:
        """Relax solutes at the core or at the interface, with what the model has learned from those ``known``."""
        plan, hold, tolerance = self.plan, self.settings.hold_core, self.settings.energy_tolerance
        cluster, stride = plan.cluster, plan.periods // plan.cluster.periods
        if plan.core is None:
            return (yield from self.plain(cluster, tasks, known, 'on the interface'))
        problem = Problem(self.green, repeated(cluster, stride), scale=self.scale)
        if self.scale is None:
            surface = yield from surface_forces(self.green, cluster, self.relaxation)
            problem = replace(problem, surface=np.repeat(surface, stride, axis=0))
        if hold is not False and (glide := glide_load(self.green, cluster)) is not None:
            problem = replace(problem, hold=np.repeat(glide, stride, axis=0))
        note = 'Reference calculation at the core, without a solute'
        host = yield from hosting(problem, self.relaxation, self.knowledge, None if self.scale else tolerance, note)
        # Where force calls are expensive, it is enough to know that the core leaves.
        leash = RESOLUTION if self.relaxation.subtract_surface_forces else max(cluster.radii[0] / 2, RESOLUTION)
        inserter = Inserter(
            host, stride, tolerance, plan.core, leash * (not hold and not self.scale), self.blur, self.strain
        )
        return (yield from self._inserting(inserter, tasks, known, 'at the core'))

    def models(self, found: Found) -> dict[str, Knowledge]:
        """Return for each element what the model has learned on some sites."""
        models = {}
        for name in self.settings.elements:
            if own := [one.knowledge for task, one in found.items() if task.element == name and one.knowledge]:
                models[name] = self.knowledge.pooled(own)
        return models

    def _inserting(self, inserter: Inserter, tasks: Sequence[Task], known: Found, where: str) -> Procedure[Found]:
        """Run tasks concurrently."""
        models = self.models(known)
        runs = (
            inserter.inserting(
                task.element, task.site, models.get(task.element), f'{task.element} {where}, site {n} of {len(tasks)}'
            )
            for n, task in enumerate(tasks, 1)
        )
        return dict(zip(tasks, (yield from together(runs, self.settings.max_running)), strict=True))


def _binding(survey: _Survey, surrogate: bool) -> Procedure[Solutes]:
    plan, best, estimates = survey.plan, survey.settings.best, dict[Task, float]()
    deep = yield from survey.references()
    references = {task: _reference(task, deep) for task in plan.tasks}
    tasks = [task for task in plan.tasks if references[task].status == 'converged']
    if best is not None:
        if surrogate and survey.settings.rank_by != 'misfit':
            estimates = yield from _by_surrogate(survey)
        estimates = estimates or {task: _by_misfit(task, deep) for task in tasks}
        ranked = sorted(tasks, key=lambda task: np.nan_to_num(estimates[task], nan=np.inf))
        tasks = [task for name in survey.settings.elements for task in [t for t in ranked if t.element == name][:best]]
    flat: Found = {}
    if plan.flat:
        wanted = [plan.flat.alike[task] for task in tasks if task in plan.flat.alike] if best else plan.flat.tasks
        flat = yield from survey.plain(plan.flat.cluster, list(dict.fromkeys(wanted)), deep, 'on the flat interface')
    found = yield from survey.sites(tasks, deep)

    def segregation(task: Task | None) -> float:
        good = task in flat and flat[task].status == 'converged'
        return flat[task].energy - _reference(task, deep).energy if task and good else np.nan

    bicrystal, rows, strongest = survey.green.constants.bicrystal, [], {}
    for task in plan.tasks:
        entries = _entries(found.get(task), references[task], packing_distance(bicrystal))
        entries |= {'host': task.site.host, 'site': task.number, 'estimate': _number(estimates.get(task, np.nan))}
        if plan.flat and entries['binding_energy'] is not None:
            entries['relative_to_interface'] = _number(
                entries['binding_energy'] - segregation(plan.flat.alike.get(task))
            )
        rows += [Binding(task.element, *site.position.tolist(), **entries) for site in task.copies]
    good = [task for task in tasks if found[task].status == 'converged']
    for task in sorted(good, key=lambda task: references[task].energy - found[task].energy):
        strongest[task.element] = cast(Atoms, found[task].atoms)
    known = sorted((task for task in flat if np.isfinite(segregation(task))), key=segregation, reverse=True)
    step = None if bicrystal.is_perfect else float(plan.cluster.step)
    columns = plan.cluster.atoms.positions[: plan.cluster.source_count, ::2]
    interface = {task.element: float(segregation(task)) for task in known}
    return Solutes(tuple(rows), plan.periods, plan.core, step, columns, strongest, 0, interface, survey.models(found))


def _by_surrogate(survey: _Survey) -> Procedure[dict[Task, float]]:
    """Return the surrogate's binding energies on the engine's core, or none if its lattice constant is far off."""
    bicrystal = survey.green.constants.bicrystal
    results = yield Request(scaling_structures(bicrystal), role='surrogate', note='Solutes: ranking with the surrogate')
    if (scale := best_scale(bicrystal, [result.energy for result in results])) is None:
        return {}
    survey = replace(survey, scale=scale, knowledge=Knowledge.of(survey.green))
    deep = yield from survey.references()
    found = yield from survey.sites(survey.plan.tasks, deep)
    return {task: found[task].energy - _reference(task, deep).energy for task in found}


def _reference(task: Task, deep: Found) -> Insertion:
    """Return the lowest state of a task's solute in the crystal. Any site that has failed there might have been the
    lowest.
    """
    alike = [found for far, found in deep.items() if far.kind == task.kind]
    return min(alike, key=lambda found: (found.status == 'converged', np.nan_to_num(found.energy)))


def _by_misfit(task: Task, deep: Found) -> float:
    """Return the energy of the crystal's site with the most similar volume, minus the solute's dipole times the
    dilatation.
    """
    strains = {far: np.log(task.site.volume / far.site.volume) for far in deep if far.kind == task.kind}
    far = min(strains, key=lambda far: abs(strains[far]))
    return deep[far].energy - deep[far].dipole * strains[far] - _reference(task, deep).energy


def _entries(found: Insertion | None, reference: Insertion, unit: float) -> dict[str, Any]:
    """Return the entries of a row for one relaxation. An unconverged relaxation gives no energy."""
    entries: dict[str, Any] = {'binding_energy': None, 'error': None}
    if reference.status != 'converged':
        return entries | {
            'status': reference.status,
            'note': 'The reference energy of the solute in the bulk crystal could not be computed.',
        }
    if found is None or found.status != 'converged':
        return entries | {'status': 'skipped' if found is None else found.status}
    bound = ' or more' * bool(np.isnan(found.released_energy))
    notes = [f'The solute moves the core by {found.core_shift:.1f} Å{bound}.'] * (found.core_shift > RESOLUTION)
    notes += ['The solute leaves its site.'] * (found.solute_shift > OFF_SITE * unit)
    return {
        'binding_energy': float(found.energy - reference.energy),
        'error': float(np.hypot(found.error, reference.error)),
        'status': found.status,
        'core_held': found.held,
        'core_shift': found.core_shift,
        'released_energy': _number(found.released_energy - reference.energy),
        'solute_shift': found.solute_shift,
        'moment': found.moment,
        'note': ' '.join(notes),
    }


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _warn(solutes: Solutes) -> None:
    rows = [row for row in solutes.bindings if row.status != 'skipped']
    moved = [row for row in rows if (row.core_shift or 0) > RESOLUTION]
    failed, unconverged = (sum(row.status == status for row in rows) for status in ('failed', 'unconverged'))
    held = sum(row.core_held for row in moved)
    texts = {
        'the engine has failed, or its forces were not finite. These sites have no binding energy.': failed,
        'the relaxation has not converged. Raise relaxation.max_steps.': unconverged,
        'the solute would move the core, so the binding energies were computed with the core held in place.': held,
        'the solute has moved the core. The binding energies are those of the displaced core.': len(moved) - held,
    }
    for text, count in texts.items():
        if count:
            warnings.warn(f'On {count} of {len(rows)} sites {text}', IlgfWarning, stacklevel=2)
