"""Calculation functions from a Green's function to the relaxed core."""

from __future__ import annotations

from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction

from aiida_ilgf.calculations.function import name_call, perform, recorded
from aiida_ilgf.data.core import ClusterData, CoreAnalysisData, CoreData, StepData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.data.model import ModelData
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.data.values import value_of
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.relaxation import machine
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import PHASES, Step
from aiida_ilgf.study.chain import core_steps, energetics, properties
from aiida_ilgf.study.dft.moments import Evaluation, with_moments


def _outputs(step: Step, cluster: Cluster, engines: orm.Dict, previous: StepData | None = None) -> dict[str, orm.Data]:
    outputs: dict[str, orm.Data] = {'step': StepData(step, previous)}
    force, following = step.scalars['max_force'], step.scalars['phase'] if step.status == 'running' else None
    found = '' if force is None else f'largest force {force:.5f} eV/Å, '
    name_call(f'Core, step {step.index}: {found}{f"next: forces on {PHASES[following]}" if following else step.status}')
    if step.structures:
        vacuum = engines[step.engine]['vacuum']
        outputs['request'] = StructuresData(core_steps.boxed(step.structures, step.cluster or cluster, vacuum))
    if step.cluster is not None:
        outputs['cluster'] = ClusterData(step.cluster)
    return outputs


@calcfunction
def insert_dislocation(green: GreenFunctionData, dislocation: orm.Dict, regions: orm.List) -> ClusterData:
    """Return the dislocation in its far field, within the three regions."""
    return perform(core_steps.insert_dislocation, locals())


@calcfunction
def begin_relaxation(
    green: GreenFunctionData,
    cluster: ClusterData,
    settings: orm.Dict,
    engines: orm.Dict,
    model: ModelData | None = None,
) -> dict[str, orm.Data]:
    """Return the first ``step`` and its ``request`` for forces.

    ``engines`` gives the ``name`` and the ``vacuum`` of the ``engine``, and of the ``surrogate`` if there is one.
    ``model`` is what an earlier core has learned.
    """

    def compute() -> dict[str, orm.Data]:
        start, chosen = cluster.get_cluster(), RelaxationSettings.model_validate(settings.get_dict())
        surrogate, learned = 'surrogate' in engines.get_dict(), None if model is None else model.get_model()
        step = machine.begin(green.get_green_function(), start, chosen, surrogate=surrogate, model=learned)
        return _outputs(step, start, engines)

    return recorded(compute, [green, cluster])


@calcfunction
def advance_relaxation(
    green: GreenFunctionData,
    cluster: ClusterData,
    settings: orm.Dict,
    engines: orm.Dict,
    step: StepData,
    results: ForcesData,
) -> dict[str, orm.Data]:
    """Return the next ``step``, its ``request`` unless it is the last, and a new ``cluster`` if the regions moved."""

    def compute() -> dict[str, orm.Data]:
        current, model = cluster.get_cluster(), RelaxationSettings.model_validate(settings.get_dict())
        following = machine.advance(
            green.get_green_function(), current, model, step.get_steps(), results.forces, list(results.energies)
        )
        return _outputs(following, current, engines, step)

    return recorded(compute, [green, cluster, step])


@calcfunction
def request_of(step: StepData) -> StructuresData:
    """Return the request of a step that was taken inside a job."""
    return StructuresData(step.get_step().structures)


def _magnetic(step: Any) -> list[Evaluation]:
    """Return the engine's evaluations that have led to a step, if it runs with spin."""
    found: list[Evaluation] = []
    while step.creator is not None and 'results' in step.creator.inputs:
        step, results = step.creator.inputs.step, step.creator.inputs.results.get_results()
        if step.base.attributes.get('engine') == 'engine':
            if all(result.moments is None for result in results):
                break
            structures = step.get_step().structures or step.creator.outputs.request.get_atoms()
            found += zip(structures, results, strict=True)
    return found


@calcfunction
def finish_relaxation(
    green: GreenFunctionData, cluster: ClusterData, settings: orm.Dict, engines: orm.Dict, step: StepData
) -> CoreData:
    """Return the last good state of a relaxation."""

    def compute() -> CoreData:
        function = green.get_green_function()
        relaxed = with_moments(machine.outcome(function, cluster.get_cluster(), step.get_steps()), _magnetic(step))
        names = {role: engines.get(role, {}).get('name') for role in ('engine', 'surrogate')}
        position = core_position(relaxed.cluster, function.constants.bicrystal)
        system = {**names, 'method': settings['method']}
        if not cluster.system['burgers']:  # it was given by its step or its components, but is searched for by indices
            u, v, w = np.linalg.solve(function.constants.bicrystal.grains.axes[0].T, relaxed.cluster.burgers)
            four = len(green.system.get('line', ())) == 4
            indices = [(2 * u - v) / 3, (2 * v - u) / 3, -(u + v) / 3, w] if four else [u, v, w]
            system['burgers'] = (np.round(indices, 6) + 0).tolist()
        return CoreData(relaxed, tuple(position), system)

    return recorded(compute, [green, cluster, step])


@calcfunction
def extract_model(core: CoreData, engines: orm.Dict) -> ModelData:
    """Return the model that a core has learned from the force calls of its engine."""

    def compute() -> ModelData:
        relaxed = core.get_relaxed()
        assert relaxed.model is not None
        return ModelData(relaxed.model, engines['engine']['fingerprint'], relaxed.noise)

    return recorded(compute, [core])


@calcfunction
def analyze_core(green: GreenFunctionData, core: CoreData) -> CoreAnalysisData:
    """Return the differential displacements, the Nye tensor, the Burgers circuit and the partials of a core."""
    return perform(core_steps.analyze_core, locals())


@calcfunction
def state_prefactor(green: GreenFunctionData, core: CoreData, reason: orm.Str) -> ResultData:
    """Return the elastic prefactor of a core whose energy is not computed."""
    return perform(energetics.state_prefactor, locals())


@calcfunction
def split_dislocation(
    green: GreenFunctionData, gamma: ResultData, dislocation: orm.Dict, regions: orm.List | None = None
) -> orm.Dict:
    """Return the dislocation as the partials that the minima of a gamma surface favor."""
    return perform(energetics.split_dislocation, locals())


@calcfunction
def finish_crack(green: GreenFunctionData, crack: ResultData, engine: orm.Str) -> CoreData:
    """Return the tip of a crack under the K that was asked for."""

    def compute() -> CoreData:
        found = crack.get_result()
        tip = properties.finish_crack(value_of(green), found, engine.value)
        return CoreData(tip, tuple(found.tip.position), {'engine': engine.value, 'defect': 'crack'})

    return recorded(compute, [green, crack])


@calcfunction
def apply_regions(sizes: ResultData, relaxation: orm.Dict | None = None) -> dict[str, orm.Data]:
    """Return the ``regions`` that trials have chosen, and the ``relaxation`` with the force limit that they need."""
    return perform(core_steps.apply_regions, locals())
