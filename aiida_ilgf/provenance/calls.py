"""Find the engine's force calls on clusters behind a result, whether they ran in one job or in a job each."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from aiida import orm

from aiida_ilgf.calculations.procedures import NOTES
from aiida_ilgf.data.result import ResultData, by_name
from aiida_ilgf.defects.regions import radii_of
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.formats.training_set import Frame
from aiida_ilgf.procedure import Request
from aiida_ilgf.provenance.graph import called_by, starting_at
from aiida_ilgf.provenance.steps import cluster_of, maker_of
from aiida_ilgf.relaxation.step import PHASES
from aiida_ilgf.study import job
from aiida_ilgf.study.calls import is_training_call, read_call

_FOLLOWED = ('step', 'core', 'end', 'path', 'crack', 'previous', 'start_')
"""The inputs that belong to the same result. A ``model`` or the ``regions`` may come from any other."""
_STAGES = {
    job.CORE: 'core',
    'follow_path': 'barrier',
    'bend_line': 'kinks',
    'place_solutes': 'solutes',
    'load_crack': 'crack',
    'push_dislocation': 'slip_transfer',
}


def force_calls(nodes: Sequence[Any]) -> Iterator[Frame]:
    """Yield each evaluation that has led to some results, or that some workflows have made, once and oldest first."""
    seen, outlines = set(), dict[int, Any]()
    # A barrier and a crack draw regions of their own.
    found = {name: node.get_result() for name, node in by_name(n for n in nodes if isinstance(n, ResultData)).items()}
    own = {'barrier': found['barrier'].saddle} if 'barrier' in found else {}
    own |= {'crack': found['crack'].core.cluster} if 'crack' in found else {}
    own |= {'slip_transfer': found['slip_transfer'].events['end']} if 'slip_transfer' in found else {}
    for call in _calculations(nodes):
        for frame in _frames(call, outlines):
            if (key := hash((frame.atoms.positions.tobytes(), frame.result.forces.tobytes()))) not in seen:
                seen.add(key)
                yield replace(frame, outline=own.get(frame.stage, frame.outline))


def _calculations(nodes: Iterable[Any]) -> list[Any]:
    waiting, found = list[Any](), {}
    for node in nodes:
        if isinstance(node, orm.ProcessNode):
            waiting += starting_at(called_by(node.pk), ['*'], orm.CalculationNode).all(flat=True)
        elif getattr(node, 'is_stored', False):
            waiting.append(node.creator)
    while waiting:
        if (call := waiting.pop()) is not None and call.pk not in found:
            found[call.pk], links = call, call.base.links.get_incoming(orm.Data).all()
            waiting += [link.node.creator for link in links if link.link_label.startswith(_FOLLOWED)]
    return sorted(found.values(), key=lambda call: call.ctime)


def _frames(call: Any, outlines: dict[int, Any]) -> Iterator[Frame]:
    if call.process_type == 'aiida.calculations:ilgf.python':
        yield from _of_job(call)
    elif 'results' in call.inputs:
        match call.base.attributes.get('function_name', None):
            case 'advance_relaxation':
                step, made = call.inputs.step, maker_of(call.inputs.step).outputs
                structures = step.get_step().structures or made.request.get_atoms()
                request = Request(structures, role=step.base.attributes.get('engine'), notes=_purposes(step))
                yield from _answered(request, call, 'core', call.inputs.cluster.get_cluster())
            case 'advance_procedure':
                yield from _of_procedure(call, outlines)
            case 'rank_cores':
                (asked,) = (one.outputs.request for one in call.caller.called if 'request' in one.outputs)
                core = next(call.inputs[label] for label in sorted(call.inputs) if label.startswith('start_'))
                request = Request(
                    asked.get_atoms(), note='Intermediate structure for the energy difference between two cores'
                )
                yield from _answered(request, call, 'ranking', core.get_cluster())


def _answered(request: Request, call: Any, stage: str, outline: Any) -> Iterator[Frame]:
    for atoms, result, note in zip(request.structures, call.inputs.results.get_results(), request.labels, strict=True):
        if is_training_call(request, atoms, result):
            yield Frame(atoms, result, stage, note or stage.capitalize(), outline)


def _purposes(step: Any) -> list[str]:
    """Return what each structure of a step's request is for."""
    phases = step.base.attributes.get('phase'), *step.get_step().scalars.get('beside', ())
    return [f'Step {step.base.attributes.get("index") + 1}: {PHASES.get(phase, phase)}' for phase in phases]


def _stage_of(procedure: str) -> str | None:
    """Return None for a procedure that gives no training data. The trials of regions may use the surrogate alone."""
    return _STAGES.get(procedure.rpartition(':')[2])


def _outline(call: Any) -> Any:
    """Return the core or the path that a procedure has started from, or else the radii that it was given."""
    if 'path' in call.inputs:
        return call.inputs.path.get_result().saddle
    return call.inputs.core.get_cluster() if 'core' in call.inputs else radii_of(call.inputs.regions.get_list())


def _of_procedure(call: Any, outlines: dict[int, Any]) -> Iterator[Frame]:
    """Yield the results that a step of a procedure was given. ``outlines`` holds what is known of earlier steps."""
    asked = call.inputs.previous
    first = asked.creator
    while first.pk not in outlines and 'previous' in first.inputs:
        first = first.inputs.previous.creator
    if first.pk not in outlines:
        stage = _stage_of(first.inputs.procedure.value)
        outlines[first.pk] = stage, stage and _outline(first)
    stage, outline = outlines[call.pk] = outlines[first.pk]
    if stage:
        task, role = asked.base.attributes.get_many(['task', 'role'])
        notes = {'note': asked.description, 'notes': asked.base.extras.get(NOTES, ())}
        yield from _answered(Request(asked.get_atoms(), role=role, **notes, **task), call, stage, outline)


def _of_job(call: Any) -> Iterator[Frame]:
    if not (stage := _stage_of(call.inputs.task['procedure'])) or 'retrieved' not in call.outputs:
        return
    files, folder = call.outputs.retrieved.base.repository, job.CALLS.name
    if folder not in files.list_object_names():
        if call.is_finished_ok:
            text = f'The job {call.pk} ({stage}) has stored no force calls, so they are missing from the training set.'
            warnings.warn(
                f'{text} Before version 1.2, a job that ran a whole stage did not store its force calls.',
                IlgfWarning,
                stacklevel=1,
            )
        return
    outline: Any = None if stage == 'core' else _outline(call)
    names = [name for name in files.list_object_names(folder) if name.endswith('.npz')]
    for name in sorted(names, key=lambda name: (len(name), name)):
        kept = read_call(io.BytesIO(files.get_object_content(f'{folder}/{name}', 'rb')))
        if stage == 'core':
            step = getattr(call.outputs, f'step_{kept["step"]}', None) or call.inputs.step
            kept['note'], outline = _purposes(step)[kept.get('place', 0)], cluster_of(step).get_cluster()
        yield Frame(kept['atoms'], kept['result'], stage, kept['note'] or stage.capitalize(), outline)
