"""Walk the provenance graph by sets of PKs, one generation to a query.

AiiDA's ``with_ancestors`` lists every path, and the number of paths doubles with each step of a relaxation.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from aiida import orm
from aiida.common import LinkType, NotExistent
from aiida.common.exceptions import MultipleObjectsError

from aiida_ilgf.errors import InputError


def load(source: Any) -> orm.Node:
    """Return the stored node that a node, a PK, a UUID or a record of a query stands for."""
    if isinstance(source, orm.Node):
        if not source.is_stored:
            raise InputError('This node is not stored, so it has no provenance. Give a stored node.', 'node')
        return source
    key = getattr(source, 'uuid', source)
    key = int(key) if isinstance(key, str) and key.isdecimal() and len(key) < 32 else key
    try:
        if isinstance(key, int) and abs(key) >= 2**31:  # the database would fail, and detach every loaded node
            raise NotExistent
        return orm.load_node(key)
    except MultipleObjectsError:
        raise InputError(f'Several nodes match {key!r}. Give the PK or the whole UUID.', 'node') from None
    except (NotExistent, TypeError, ValueError):
        raise InputError(f'There is no node {key!r} in this profile. Give a PK or a UUID.', 'node') from None


def starting_at(pks: Iterable[int | None], project: Any = (), kind: type[orm.Node] = orm.Node) -> orm.QueryBuilder:
    """Return a query that begins with some nodes, under the tag ``start``."""
    filters = {'id': {'in': list(pks) or [-1]}}  # AiiDA refuses an empty list
    return orm.QueryBuilder().append(kind, filters=filters, project=list(project), tag='start')


def called_by(pk: Any) -> set[int]:
    """Return a process and all that it has called, at any depth."""
    found, frontier = {pk}, {pk}
    while frontier:
        query = starting_at(frontier).append(orm.ProcessNode, with_incoming='start', project='id')
        frontier = set(query.all(flat=True))
        found |= frontier
    return found


@dataclass
class Ancestry:
    """Some nodes with all the data and calculations that they were made from, whichever workflows ran those."""

    creator: dict[int, int] = field(default_factory=dict)
    """For each data node, the calculation that made it."""
    inputs: dict[int, dict[str, int]] = field(default_factory=dict)
    """For each calculation, its inputs by label."""
    types: dict[int, str] = field(default_factory=dict)
    """The type of each of those calculations and inputs."""

    def made_from(self, pk: Any) -> dict[str, int]:
        """Return the inputs of the calculation that made a node."""
        return self.inputs.get(self.creator.get(pk, -1), {})


def ancestry_of(node: orm.Node) -> Ancestry:
    """Return the ancestry of a data node, or of a process with all that it has called or returned so far.

    It ends at a learned model that a core has started from. Such a model only guides the steps, and belongs to another
    study.
    """
    graph, frontier = Ancestry(), {node.pk}
    own: Any = {'label': {'!==': 'model'}}

    def add_inputs(query: orm.QueryBuilder, tag: str) -> list[Any]:
        query.append(orm.Data, with_outgoing=tag, project=['id', 'node_type'], edge_project='label', edge_filters=own)
        rows = query.all()
        for *_, call, call_type, source, source_type, label in rows:
            graph.inputs.setdefault(call, {})[label] = source
            graph.types.update({call: call_type, source: source_type})
        return rows

    if isinstance(node, orm.ProcessNode):
        processes = called_by(node.pk)
        add_inputs(starting_at(processes, ['id', 'node_type'], orm.CalculationNode), 'start')
        frontier = set(starting_at(processes).append(orm.Data, with_incoming='start', project='id').all(flat=True))
        given = starting_at(processes).append(orm.Data, with_outgoing='start', edge_filters=own, project='id')
        frontier.update(given.all(flat=True))
    seen = set(frontier)
    while frontier:
        query = starting_at(frontier, ['id'])
        query.append(
            orm.Node,
            with_outgoing='start',
            edge_filters={'type': LinkType.CREATE.value},
            project=['id', 'node_type'],
            tag='call',
        )
        rows = add_inputs(query, 'call')
        graph.creator.update((made, call) for made, call, *_ in rows)
        frontier = {row[3] for row in rows} - seen
        seen |= frontier
    return graph


def made_with(pks: Iterable[int], project: Any) -> orm.QueryBuilder:
    """Return a query for the data that calculations have made from some nodes, under the tag ``made``."""
    query = starting_at(pks)
    query.append(orm.Node, with_incoming='start', edge_filters={'type': LinkType.INPUT_CALC.value}, tag='call')
    return query.append(orm.Node, with_incoming='call', project=list(project), tag='made').distinct()
