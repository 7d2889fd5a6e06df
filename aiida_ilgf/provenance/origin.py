"""Which study a result belongs to, and which engine has computed it.

Both are read from the inputs of the workflows that have returned the result, so they are known for every release.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from aiida import orm

from aiida_ilgf.engines.registry import program_class, title_of
from aiida_ilgf.errors import IlgfError
from aiida_ilgf.provenance.graph import starting_at

_PORT = 'engine__'
_BY_PLUGIN = {'ilgf.lammps': 'lammps', 'quantumespresso.pw': 'pw'}
_STUDY = 'aiida.workflows:ilgf.study'


@dataclass(frozen=True)
class EngineRecord:
    """The program that has given the forces."""

    name: str
    """Its key in a study file."""
    description: str
    """The program with its potential or functional, in words."""
    settings: dict[str, Any] = field(default_factory=dict)
    """All settings that change the numbers."""
    files: dict[str, str] = field(default_factory=dict)
    """The name of each stored file, such as a potential, by its label."""


def engine_behind(node: orm.Node) -> EngineRecord | None:
    """Return the engine of a workflow, or of the workflow that has returned a result. None if there is no such."""
    if isinstance(node, orm.ProcessNode):
        return _engines([node.pk]).get(node.pk)
    return origins_of([node.pk]).get(node.pk, ('', None))[1]


def names_behind(node: orm.Node) -> tuple[str, str]:
    """Return the name of the study of any result or process, and its engine in words. What is unknown has no text."""
    if isinstance(node, orm.ProcessNode):
        runs = [node]
        while (caller := runs[-1].caller) is not None:
            runs.append(caller)
        study = next((run.label for run in runs if run.process_type == _STUDY), '')
        engine = next(filter(None, map(engine_behind, runs)), None)
    else:
        study, engine = origins_of([node.pk]).get(node.pk, ('', None))
    return study, engine.description if engine else ''


def origins_of(results: Iterable[Any]) -> dict[Any, tuple[str, EngineRecord | None]]:
    """Return, by the PK of a result, the name of the first study that has returned it, and its engine."""
    query = starting_at(results, ['id'])
    query.append(orm.WorkChainNode, with_outgoing='start', project=['id', 'process_type', 'label', 'ctime'])
    rows = sorted(query.all(), key=lambda row: (row[2] != _STUDY, row[4]), reverse=True)
    runs = {result: (run, label * (kind == _STUDY)) for result, run, kind, label, _ in rows}
    engines = _engines(run for run, _ in runs.values())
    return {result: (label, engines.get(run)) for result, (run, label) in runs.items()}


def _engines(runs: Iterable[Any]) -> dict[Any, EngineRecord]:
    """Return the engine of each workflow that has one, by its PK."""
    query = starting_at(runs, ['id']).append(
        orm.Data,
        with_outgoing='start',
        project=['uuid', 'attributes'],
        edge_filters={'label': {'like': 'engine%'}},
        edge_project='label',
    )
    ports = defaultdict[Any, dict[str, Any]](dict)
    for run, *node, label in query.all():
        ports[run][label.removeprefix(_PORT)] = node
    return {run: _record(own) for run, own in ports.items() if {'code', 'settings'} <= own.keys()}


def _record(ports: dict[str, Any]) -> EngineRecord:
    plugin, settings = ports['code'][1].get('input_plugin') or '', dict(ports['settings'][1])
    name = settings.pop('engine', None) or _BY_PLUGIN.get(plugin, plugin)  # one Python serves many engines
    stored = {port.removeprefix('files__'): node for port, node in ports.items() if port.startswith('files__')}
    files = tuple((label, node[1]['filename'], str(node[0])) for label, node in sorted(stored.items()))
    description = _described(name, json.dumps(settings), files)
    return EngineRecord(name, description, settings, {label: filename for label, filename, _ in files})


@lru_cache(maxsize=256)
def _described(name: str, settings: str, files: tuple[tuple[str, str, str], ...]) -> str:
    """Return an engine in words, given its settings as JSON, and the label, name and UUID of each of its files."""
    names, uuids = {label: filename for label, filename, _ in files}, {label: uuid for label, _, uuid in files}
    try:
        program = program_class(name).restored(json.loads(settings), names)
        text = program.describe(names, lambda label: orm.load_node(uuids[label]).get_content('rb'))
    except (IlgfError, ValueError):  # the plugin of this engine is not installed, or has changed its settings
        text = ', '.join(names.values())
    return f'{title_of(name)}: {text}' if text else title_of(name)
