"""The engine's jobs behind a node, and what they cost."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_ilgf.calculations.lammps_parser import WALL_SECONDS
from aiida_ilgf.calculations.python_parser import EVALUATIONS
from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.lattice import BicrystalData
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.provenance.graph import Ancestry, ancestry_of, load, starting_at

_SHARED = ('crystal', 'interface', 'bulk force constants', 'interface force constants', 'other')
_OWN = (
    'regions',
    'surrogate',
    'core',
    'ranking',
    'core energy',
    'gamma surface',
    'barrier',
    'kinks',
    'solutes',
    'slip transfer',
)

_STAGE_OF = {
    'batch_of': 'crystal',
    **dict.fromkeys(('orient_grains', 'build_candidates', 'follow_mode', 'cell_of'), 'interface'),
    **dict.fromkeys(('displace', 'strain'), 'bulk force constants'),
    **dict.fromkeys(('begin_relaxation', 'advance_relaxation', 'request_of'), 'core'),
    'fit_collective': 'interface force constants',
    **dict.fromkeys(('core', 'load_crack'), 'core'),
    'try_regions': 'regions',
    'follow_path': 'barrier',
    'bend_line': 'kinks',
    'place_solutes': 'solutes',
    'measure_core_energy': 'core energy',
    'shift_planes': 'gamma surface',
    'push_dislocation': 'slip transfer',
    'compare_cores': 'ranking',
}
"""A job's stage, by the calculation function or the procedure that asked for it."""

_JOB_FIELDS = {
    'pk': 'id',
    'uuid': 'uuid',
    'program': 'attributes.process_label',
    'state': 'attributes.process_state',
    'exit_status': 'attributes.exit_status',
    'resources': 'attributes.resources',
    'extras': 'extras',
}


@dataclass(frozen=True)
class JobRecord:
    """One run of an engine."""

    pk: int
    uuid: str
    stage: str
    program: str
    state: str
    exit_status: int | None
    cached: bool
    """Whether the job was taken from AiiDA's cache."""
    structures: int
    """How many structures it gave results for."""
    wall_seconds: float | None
    """The time that the program ran, without the wait in a queue. None if the job did not record it."""
    core_seconds: float | None
    """That time multiplied by the processor cores that the job asked for."""


@dataclass(frozen=True)
class StageCost:
    """The sums over some jobs. Times are None if no job recorded them."""

    stage: str
    jobs: int
    failed: int
    structures: int
    timed: int
    """How many of the jobs recorded their times."""
    wall_seconds: float | None
    core_seconds: float | None


@dataclass(frozen=True)
class Cost:
    """The computational cost of a result. It includes failed attempts, but not jobs taken from AiiDA's cache."""

    stages: tuple[StageCost, ...]
    shared: StageCost
    """The stages up to the Green's function, which are computed once for all the cores of an interface."""
    own: StageCost
    """The stages after it."""


def cost_of(node: Any) -> Cost:
    """Return the cost by stage of a core, any other result, or a workflow so far, with the stages that it reused."""
    return cost_in(ancestry_of(load(node)))


def cost_in(graph: Ancestry) -> Cost:
    """Return the cost of the jobs in an ancestry."""
    by_stage = jobs_by_stage(graph)

    def total(name: str, stages: Iterable[str]) -> StageCost:
        jobs = [job for stage in stages for job in by_stage.get(stage, ()) if not job.cached]
        timed = [job for job in jobs if job.wall_seconds is not None]
        return StageCost(
            stage=name,
            jobs=len(jobs),
            failed=sum(job.state in ('killed', 'excepted') or bool(job.exit_status) for job in jobs),
            structures=sum(job.structures for job in jobs),
            timed=len(timed),
            wall_seconds=sum(job.wall_seconds or 0 for job in timed) if timed else None,
            core_seconds=sum(job.core_seconds or 0 for job in timed) if timed else None,
        )

    return Cost(tuple(total(stage, [stage]) for stage in by_stage), total('shared', _SHARED), total('own', _OWN))


def jobs_by_stage(graph: Ancestry) -> dict[str, tuple[JobRecord, ...]]:
    """Return the jobs in an ancestry and their failed attempts, by stage and oldest first."""
    stages = {pk: 'other' for pk, kind in graph.types.items() if _is_job(kind)} | _jobs_for(_requests(graph))
    stages |= _procedure_jobs(stages)
    counts = starting_at(stages, ['id']).append(ForcesData, with_incoming='start', project='attributes.structure_count')
    structures = dict(counts.all())
    parameters = starting_at(stages, ['id']).append(
        orm.Dict,
        with_incoming='start',
        edge_filters={'label': 'output_parameters'},
        project='attributes.wall_time_seconds',
    )
    seconds = dict(parameters.all())

    records = []
    for row in starting_at(stages, _JOB_FIELDS.values()).order_by({'start': ['ctime', 'id']}).all():
        job = dict(zip(_JOB_FIELDS, row, strict=True))
        pk, extras, resources = job['pk'], job.pop('extras') or {}, job.pop('resources') or {}
        wall = seconds.get(pk, extras.get(WALL_SECONDS))
        records.append(
            JobRecord(
                **job,
                stage=stages[pk],
                cached='_aiida_cached_from' in extras,
                structures=structures.get(pk, extras.get(EVALUATIONS, int(job['exit_status'] == 0))),
                wall_seconds=wall,
                core_seconds=wall and wall * _processor_cores(resources),
            )
        )
    grouped = {stage: tuple(job for job in records if job.stage == stage) for stage in (*_SHARED, *_OWN)}
    return {stage: jobs for stage, jobs in grouped.items() if jobs}


def _is_job(node_type: str) -> bool:
    return node_type == orm.CalcJobNode.class_node_type


def _requests(graph: Ancestry) -> dict[int, str]:
    """Return the stage of each batch of structures that the chain has asked an engine about."""
    batches = [pk for pk in graph.creator if graph.types.get(pk) == StructuresData.class_node_type]
    makers = {graph.creator[pk] for pk in batches}
    names = dict(starting_at(makers, ['id', 'attributes.function_name']).all())
    stages = {call: _STAGE_OF[name] for call, name in names.items() if name in _STAGE_OF}
    stages |= _procedure_calls(graph, [call for call, name in names.items() if name == 'advance_procedure'])
    for call in stages:
        if graph.types.get(graph.inputs[call].get('structure', -1)) == BicrystalData.class_node_type:
            stages[call] = 'interface force constants'
    cheap = starting_at(stages, ['id']).append(
        StepData, with_incoming='start', filters={'attributes.engine': 'surrogate'}
    )
    stages.update(dict.fromkeys(cheap.all(flat=True), 'surrogate'))
    return {pk: stages[graph.creator[pk]] for pk in batches if graph.creator[pk] in stages}


def _procedure_jobs(jobs: Iterable[int]) -> dict[int, str]:
    """Return the stage of each job that has run a whole procedure."""
    tasks = starting_at(jobs, ['id']).append(
        orm.Dict, with_outgoing='start', edge_filters={'label': 'task'}, project='attributes.procedure'
    )
    names = {pk: (path or '').rpartition(':')[2] for pk, path in tasks.all()}
    return {pk: _STAGE_OF[name] for pk, name in names.items() if name in _STAGE_OF}


def _procedure_calls(graph: Ancestry, calls: list[int]) -> dict[int, str]:
    """Return the stage of each call that has taken a procedure to its next request. The first call names it."""
    stages = {}
    for first in (call for call in calls if 'procedure' in graph.inputs[call]):
        stages[first] = _STAGE_OF.get(load(graph.inputs[first]['procedure']).value.rpartition(':')[2], 'other')
    following = {graph.creator.get(graph.inputs[call].get('previous', -1)): call for call in calls}
    for call, stage in list(stages.items()):
        while (call := following.get(call, 0)) > 0:
            stages[call] = stage
    return stages


def _jobs_for(requests: dict[int, str]) -> dict[int, str]:
    """Return the stage of every job on the requests. One for pw.x takes a part of a request, or another's structure."""
    jobs, frontier = {}, requests
    while frontier:
        query = starting_at(frontier, ['id']).append(
            orm.CalculationNode,
            with_incoming='start',
            edge_filters={'label': {'in': ['structure', 'structures']}},
            project=['id', 'node_type', 'attributes.process_label'],
        )
        rows = query.all()
        found = {call: frontier[source] for source, call, kind, _ in rows if _is_job(kind)}
        jobs.update(found)
        found.update({call: frontier[source] for source, call, _, name in rows if name == 'split_for_pw'})
        query = starting_at(found, ['id']).append(orm.StructureData, with_incoming='start', project='id')
        frontier = {made: found[call] for call, made in query.all()}
    return jobs


def _processor_cores(resources: dict[str, Any]) -> int:
    machines = resources.get('num_machines') or 1
    if resources.get('num_cores_per_machine'):
        return machines * resources['num_cores_per_machine']
    ranks = resources.get('tot_num_mpiprocs') or machines * (resources.get('num_mpiprocs_per_machine') or 1)
    return ranks * (resources.get('num_cores_per_mpiproc') or 1)
