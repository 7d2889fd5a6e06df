"""The calculation function that takes a procedure from one request to the next."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import calcfunction

from aiida_ilgf.calculations.function import current_call, name_call, nodes_of, recorded
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.data.values import arguments_of, inherit
from aiida_ilgf.errors import IlgfWarning, caught_warnings
from aiida_ilgf.procedure import Procedure, Request, Result
from aiida_ilgf.study.job import procedure_at, title_of
from aiida_ilgf.study.replay import Known, parts_of

NOTES = 'ilgf_notes'
"""The extra of a request that says what each of its structures is for. An attribute would enter the jobs' hashes."""
_KEPT = 16


@dataclass
class _Running:
    """A procedure, with the results that it has been offered and has not used."""

    title: str
    generator: Procedure[Any]
    sources: list[orm.Data]
    known: Known = field(default_factory=Known)
    warnings: list[str] = field(default_factory=list)
    calls: int = 0
    _parts: list[Request] = field(default_factory=list)
    _results: list[list[Result] | None] = field(default_factory=list)
    _request: Request | None = None

    def advance(self) -> Any:
        """Return the next request for results that are not known, or else what the procedure has found."""
        while True:
            answer = None
            if self._request is not None:
                pairs = zip(self._parts, self._results, strict=True)
                self._results = [results or self.known.take(part) for part, results in pairs]
                if missing := [index for index, results in enumerate(self._results) if results is None]:
                    return self._rest(self._request, missing)
                answer = [result for results in self._results for result in results or ()]
            with caught_warnings() as texts:
                try:
                    found = self.generator.send(answer)  # type: ignore[arg-type]
                except StopIteration as end:
                    found = end.value
            self.warnings += texts
            if not isinstance(found, Request):
                return found
            self._request, self._parts = found, parts_of(found)
            self._results = [None] * len(self._parts)

    def _rest(self, request: Request, missing: list[int]) -> Request:
        if len(missing) == len(self._parts):
            return request
        labels = request.labels
        return replace(request, structures=[request.structures[i] for i in missing], notes=[labels[i] for i in missing])


_waiting: dict[str, _Running] = {}
"""The procedures of this process, by the UUID of the request that each waits on. Any other is replayed."""


@calcfunction
def advance_procedure(**inputs: Any) -> dict[str, orm.Data]:
    """Return a procedure's next ``request``, or else its outputs.

    The first call takes the ``procedure`` by name, with its arguments. Each later one takes the ``previous`` request,
    the ``history`` behind it from `history_of`, and its ``results``, with the relaxed ``structures`` if there are any.
    """

    def compute() -> dict[str, orm.Data]:
        running = _waiting.pop(inputs['previous'].uuid, None) if 'previous' in inputs else None
        running = running or _replayed(inputs)
        _offer(running, inputs)
        found = running.advance()
        if not isinstance(found, Request):
            name_call(f'{running.title}, result')
            for text in running.warnings:
                warnings.warn(text, IlgfWarning, stacklevel=1)
            nodes = nodes_of(found)
            inherit([nodes], running.sources)
            return nodes if isinstance(nodes, dict) else {'result': nodes}
        name_call(f'{running.title}, request {running.calls}' + (f': {found.note}' if found.note else ''))
        request = StructuresData(found.structures)
        request.base.attributes.set_many({'task': found.task, 'role': found.role, 'settings': dict(found.settings)})
        request.description = found.note
        request.base.extras.set(NOTES, found.labels)
        _waiting[request.uuid] = running
        if len(_waiting) > _KEPT:
            del _waiting[next(iter(_waiting))]
        return {'request': request}

    if not hash_covers(inputs):
        current_call().base.caching.is_valid_cache = False
    return recorded(compute, [])


def hash_covers(inputs: Any) -> bool:
    """Return whether the inputs of a call determine its result. In version 1.1, this was true only for the first
    call.
    """
    return 'previous' not in inputs or 'history' in inputs


def history_of(request: orm.Data) -> orm.Str:
    """Return a hash of a procedure's arguments and of all results that it was given before it made a request.

    The request alone does not determine these: studies of two solutes begin with the same request for the pure crystal.
    """
    call: Any = request.creator
    return orm.Str((hash_covers(call.inputs) and call.base.caching.get_hash()) or call.uuid)


def _offer(running: _Running, inputs: dict[str, Any]) -> None:
    """Give a procedure the results among the inputs of a call."""
    running.calls += 1
    if 'previous' not in inputs:
        return
    structures = inputs['previous'].get_atoms()
    task, role, settings = inputs['previous'].base.attributes.get_many(['task', 'role', 'settings'])
    stored: ForcesData | None = inputs.get('results')
    # There are no results if all of a batch that may fail has failed.
    results = stored.get_results() if stored else [Result.failed(atoms) for atoms in structures]
    if 'structures' in inputs:
        pairs = zip(results, inputs['structures'].get_atoms(), strict=True)
        results = [replace(result, atoms=atoms) for result, atoms in pairs]
    running.known.add(Request(structures, role=role, settings=settings, **task), results)


def _replayed(inputs: dict[str, Any]) -> _Running:
    """Return a new start of the procedure, which knows the results of all calls before the one with these inputs."""
    calls = [inputs]
    while 'previous' in calls[-1]:
        calls.append(calls[-1]['previous'].creator.base.links.get_incoming(link_type=LinkType.INPUT_CALC).nested())
    arguments = dict(calls[-1])
    function = procedure_at(path := arguments.pop('procedure').value)
    running = _Running(title_of(path), function(**arguments_of(function, arguments)), list(arguments.values()))
    for call in calls[:0:-1]:
        _offer(running, call)
    return running
