"""Which stored results must not be reused, although their inputs are the same."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from aiida import orm

from aiida_ilgf.calculations.function import holds_nan
from aiida_ilgf.calculations.python_parser import NON_FINITE
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.provenance.graph import ancestry_of, called_by, starting_at

MIXED_UP = (
    "Version 1.1 reused part of this calculation from AiiDA's cache without comparing all the inputs, so the result "
    'may belong to another study'
)


def is_mixed_up(node: orm.Node) -> bool:
    """Return whether a result or a workflow depends on a step of a procedure that version 1.1 took from AiiDA's
    cache.
    """
    cached = _cached_calls('previous') - _cached_calls('history')
    return bool(cached and cached & ancestry_of(node).inputs.keys())


def _cached_calls(port: str) -> set[int]:
    """Return the steps of procedures that came from the cache and have an input with a label."""
    filters: Any = {'attributes.function_name': 'advance_procedure', 'extras': {'has_key': '_aiida_cached_from'}}
    query = orm.QueryBuilder().append(orm.CalcFunctionNode, filters=filters, project='id', tag='call')
    return set(query.append(orm.Data, with_outgoing='call', edge_filters={'label': port}).all(flat=True))


def objection_to(run: orm.ProcessNode, versions: Iterable[Mapping[str, str]]) -> str | None:
    """Return why a stage must not be reused or continued by engines with some versions, if there is a reason."""
    if is_mixed_up(run):
        return MIXED_UP
    marked: Any = {'extras': {'has_key': NON_FINITE}}
    results = run.base.links.get_outgoing(ResultData).all_nodes()
    if starting_at(called_by(run.pk)).add_filter('start', marked).count() or any(map(holds_nan, results)):
        return 'It produced numbers that are not finite'
    return other_version(run, versions)


def other_version(run: orm.ProcessNode, versions: Iterable[Mapping[str, str]]) -> str | None:
    """Return how the calculator's version behind a process differs from the versions of some engines, if it does."""
    now = defaultdict(set)
    for name, version in (pair for own in versions for pair in own.items()):
        now[name].add(version)
    if not now:
        return None
    lists = [link.node for link in run.base.links.get_incoming(orm.List, link_label_filter='%versions').all()]
    if not lists:  # before 1.2 only the jobs recorded them
        query = starting_at(ancestry_of(run).inputs)
        lists = query.append(orm.List, with_incoming='start', edge_filters={'label': 'versions'}).all(flat=True)
    for *_, name, version in (row for rows in lists for row in rows):  # type: ignore[attr-defined]
        if name in now and version not in now[name]:
            return (
                f'It was computed with {name} {version}, but the installed version is {" or ".join(sorted(now[name]))}'
            )
    return None
