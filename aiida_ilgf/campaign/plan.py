"""Count what a campaign will compute, from its unrelaxed structures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.study.campaign import Campaign
from aiida_ilgf.study.file import PROPERTIES, SOURCES, Study
from aiida_ilgf.study.identity import digest, physical_inputs
from aiida_ilgf.study.plan import plan_study, planned_inputs
from aiida_ilgf.study.preview import preview_study, start_centers

_STAGES = {
    'crystal': 'bulks',
    'bulk force constants': 'bulk force constants',
    'interface': 'interfaces',
    'interface force constants': 'interface force constants',
    'green': "Green's functions",
    'core': 'cores',
}

_Work = tuple[str, str, int, int | None]
"""A stage, the key by which studies share it, its jobs, and the atoms of its largest cell."""


@dataclass(frozen=True)
class StagePlan:
    """All the distinct runs of one stage."""

    name: str
    count: int
    jobs: int
    atoms: tuple[int, ...]
    """The size of each run's largest cell."""


def plan_campaign(campaign: Campaign) -> tuple[list[StagePlan], dict[str, str]]:
    """Return the work of each stage, and by name the reasons why some studies cannot run."""
    found: dict[str, dict[str, tuple[int, int | None]]] = {stage: {} for stage in _STAGES}
    interfaces: dict[str, list[_Work]] = {}
    refused = campaign.refused()
    for study in campaign.studies():
        inputs = physical_inputs(study)
        shared = (*SOURCES, 'interface', 'line', 'force_constants', 'green', 'engine.bulk', 'engine.interface')
        try:
            preview = preview_study(study)
            inputs['force_constants'] |= {'line_size': planned_inputs(study)['force_constants'].line_size}
            green = digest(*(inputs[key] for key in shared))
            if green not in interfaces:
                interfaces[green] = list(_shared_work(study, inputs))
            work = [*interfaces[green], ('green', green, 0, None), *_core_work(study, inputs, preview.counts[-1])]
        except IlgfError as error:
            refused[study.name] = error.located
            continue
        for stage, key, jobs, atoms in work:
            found[stage][key] = jobs, atoms
    plans = [
        StagePlan(
            _STAGES[stage], len(runs), sum(jobs for jobs, _ in runs.values()), tuple(n for _, n in runs.values() if n)
        )
        for stage, runs in found.items()
    ]
    return plans, refused


def _shared_work(study: Study, inputs: dict) -> Iterator[_Work]:
    """Yield the runs before the Green's function. Runs with the same structures and engine count once."""
    for work in plan_study(study).work:
        structures = [atoms for request in work.requests for atoms in request.structures]
        content = [(a.numbers.tolist(), a.positions.round(8).tolist(), a.cell.round(8).tolist()) for a in structures]
        settings = inputs['interface'] if work.name.startswith('interface') else None
        key = digest(content, settings, [inputs[f'engine.{request.stage}'] for request in work.requests])
        is_dft = study.engine is not None and study.engine.settings.is_dft  # any other takes a whole batch in one job
        yield work.name, key, len(structures) if is_dft else len(work.requests), max(map(len, structures))


def _core_work(study: Study, inputs: dict, atoms: float) -> Iterator[_Work]:
    if study.engine is None:
        return
    jobs = study.relaxation.max_steps if study.engine.settings.is_dft else 1
    if study.crack is not None:
        yield 'core', digest(inputs), jobs, round(atoms)
    if study.dislocation is None:
        return
    starts = [study.dislocation.moved_to(center) for center in start_centers(study) or ()]
    for dislocation in starts or [study.dislocation]:
        key = digest(
            inputs | dict.fromkeys(('starts', *PROPERTIES)) | {'dislocation': dislocation.model_dump(mode='json')}
        )
        yield 'core', key, jobs, round(atoms)
