"""Queries for cores, for their provenance, and for what depends on a node. No query opens an array."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import permutations, product
from typing import Any, Literal

import numpy as np
from aiida import orm
from ase.data import atomic_numbers

from aiida_ilgf.data.core import CoreData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.engines.registry import programs
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.notation import parse_indices
from aiida_ilgf.provenance.cost import JobRecord, jobs_by_stage
from aiida_ilgf.provenance.graph import ancestry_of, called_by, load, made_with, starting_at
from aiida_ilgf.provenance.origin import origins_of
from aiida_ilgf.study.dft.effects import by_effect

INTERFACES = ('twin', 'tilt', 'twist', 'fault', 'grain boundary', 'two-phase', 'given', 'none')

_PROJECTED = ['id', 'uuid', 'attributes']


@dataclass(frozen=True)
class CoreRecord:
    """The searchable values of a core, in Å, eV and GPa. Indices that are not known are empty."""

    pk: int
    uuid: str
    formula: str
    elements: tuple[str, ...]
    interface: str
    plane: tuple[float, ...]
    line: tuple[float, ...]
    burgers: tuple[float, ...]
    burgers_xyz: tuple[float, ...]
    step: float
    stress: tuple[float, ...]
    engine: str
    converged: bool
    status: str
    max_force: float | None
    force_calls: int
    position: tuple[float, ...]
    radii: tuple[float, ...]
    warnings: tuple[str, ...]
    error: dict[str, float] = field(default_factory=dict)
    """The expected error of its ``positions`` in Å, and the parts of that. Empty if it is not known."""
    periods: int = 1
    properties: dict[str, Any] = field(default_factory=dict)
    """The entries of ``summary.json`` for its newest barrier, Peierls stress and solutes, or for the crack."""
    study: str = ''
    """The name of the first study that has returned it, if there is one."""
    engine_description: str = ''
    """The engine with its potential or functional, in words."""


@dataclass(frozen=True)
class Provenance:
    """The results and jobs from which a core was computed."""

    core: orm.Node
    green_function: orm.Node
    bicrystal: orm.Node | None
    """None for a Green's function that was made outside AiiDA."""
    force_constants: dict[str, orm.Node]
    """Those that were joined, under ``lower``, ``upper`` and ``interface``."""
    jobs: dict[str, tuple[JobRecord, ...]]
    """The engine's jobs by stage, oldest first, with any failed attempts."""


def find_cores(
    *,
    element: str | None = None,
    interface: str | None = None,
    plane: Any = None,
    burgers: Any = None,
    engine: str | None = None,
    converged: bool | None = None,
    group: orm.Group | str | None = None,
) -> list[CoreRecord]:
    """Return the cores that meet all the given conditions, oldest first.

    :param interface: twin, tilt, twist, fault, grain boundary, two-phase, given, or none for a perfect crystal.
    :param plane: Such as ``(1 0 -1 2)``, or ``{111}`` for a whole cubic or hexagonal family.
    :param burgers: Such as ``1/3 [1 -2 1 0]``, or ``a/2 <110>`` for a family.
    :param group: A group or its label. Its cores count, and so do those that its workflows have returned.
    """
    filters: dict[str, Any] = {}
    for name, value, choices in (('interface', interface, INTERFACES), ('engine', engine, programs())):
        if value is not None:
            if (word := str(value).lower()) not in choices:
                raise InputError(f'There is no {name} {value!r}. Choose one of {", ".join(choices)}.', name)
            filters[f'attributes.system.{name}'] = word
    if converged is not None:
        if not isinstance(converged, bool):
            raise InputError(f'{converged!r} is not a boolean. Give True or False.', 'converged')
        filters['attributes.converged'] = converged
    element = element_named(element)
    is_plane, is_burgers = _matcher(plane, 'plane'), _matcher(burgers, 'burgers')
    if group is not None:
        filters['id'] = {'in': list(members_of(group, CoreData)) or [-1]}
    return [
        core
        for core in _records(orm.QueryBuilder().append(CoreData, filters=filters, project=_PROJECTED).all())
        if (element is None or element in core.elements) and is_plane(core.plane) and is_burgers(core.burgers)
    ]


def provenance_of(core: Any) -> Provenance:
    """Return the provenance of a core. The core may be given as a node, PK, UUID or record, or by the workflow that
    returned it.
    """
    node = load(core)
    if isinstance(node, orm.ProcessNode) and 'core' in node.outputs:
        node = node.outputs.core
    if not isinstance(node, CoreData):
        raise InputError(
            f'The node {node.pk} is neither a core nor a workflow that produced one. Give the PK of a core or of its '
            'workflow.',
            'core',
        )
    graph = ancestry_of(node)
    if (green := graph.made_from(node.pk).get('green')) is None:
        raise InputError(
            f'The core {node.pk} was stored without its provenance. Give a core that a workflow produced.', 'core'
        )
    joined = graph.made_from(graph.made_from(green).get('constants', -1))
    return Provenance(
        core=node,
        green_function=load(green),
        bicrystal=load(joined['bicrystal']) if 'bicrystal' in joined else None,
        force_constants={part: load(joined[part]) for part in ('lower', 'upper', 'interface') if part in joined},
        jobs=jobs_by_stage(graph),
    )


def cores_from(node: Any) -> list[CoreRecord]:
    """Return the cores that depend on force constants, a potential, a job or any other node, oldest first."""
    start = load(node)
    frontier: set[Any] = {start.pk}
    if isinstance(start, orm.ProcessNode):
        query = starting_at(called_by(start.pk), kind=orm.CalculationNode)
        frontier = set(query.append(orm.Data, with_incoming='start', project='id').all(flat=True))
    seen, cores = set(frontier), set(starting_at(frontier, ['id'], CoreData).all(flat=True)) - {start.pk}
    while frontier:
        # A core is made directly from its Green's function, which spares the walk along all of its steps.
        greens = set(starting_at(frontier, ['id'], GreenFunctionData).all(flat=True))
        direct = made_with(greens, ['id']).add_filter('made', {'node_type': CoreData.class_node_type})
        made = {pk: kind for pk, kind in made_with(frontier - greens, ['id', 'node_type']).all()}  # noqa: C416
        made.update(dict.fromkeys(direct.all(flat=True), CoreData.class_node_type))
        cores.update(pk for pk, kind in made.items() if kind == CoreData.class_node_type)
        frontier = set(made) - seen
        seen |= frontier
    return _records(starting_at(cores, _PROJECTED).all())


def _records(rows: Iterable[Sequence[Any]]) -> list[CoreRecord]:
    records = [_record(*row) for row in sorted(rows, key=lambda row: row[0])]
    summaries = summaries_of(record.pk for record in records)
    origins = origins_of(record.pk for record in records)

    def completed(record: CoreRecord) -> CoreRecord:
        study, engine = origins.get(record.pk, ('', None))
        words = engine.description if engine else ''
        return replace(record, properties=summaries.get(record.pk, {}), study=study, engine_description=words)

    return [*map(completed, records)]


def summaries_of(cores: Iterable[int]) -> dict[int, dict[str, Any]]:
    """Return, by the PK of a core, the summaries of the results that it has gone into or has come from."""
    wanted, found = set(cores), dict[int, dict[str, Any]]()
    for link in ('with_outgoing', 'with_incoming'):
        query = orm.QueryBuilder().append(ResultData, project='attributes.summary', tag='result')
        query.append(orm.WorkChainNode, with_outgoing='result', edge_filters={'type': 'return'}, tag='run')
        query.append(CoreData, edge_filters={'label': 'core'}, project='id', **{link: 'run'})  # type: ignore[arg-type]
        for summary, pk in query.order_by({'result': 'ctime'}).all():
            if pk in wanted:
                found[pk] = found.get(pk, {}) | summary
    return found


def _record(pk: int, uuid: str, attributes: Mapping[str, Any]) -> CoreRecord:
    values = {**attributes, **attributes['system'], 'position': attributes['core']}
    values['warnings'] = by_effect(values.get('warnings', ()), values.get('error'))
    lists = ('elements', 'plane', 'line', 'burgers', 'burgers_xyz', 'stress', 'position', 'radii', 'warnings')
    fields: dict[str, Any] = {name: tuple(values.get(name, ())) for name in lists}
    fields |= {name: values.get(name) or '' for name in ('formula', 'interface', 'engine', 'status')}
    fields |= {name: values[name] for name in ('step', 'converged', 'max_force', 'force_calls')}
    return CoreRecord(
        pk, str(uuid), **fields, **{name: values[name] for name in ('error', 'periods') if name in values}
    )


def element_named(element: str | None) -> str | None:
    """Return the symbol of an element that a query asks for, or refuse what is none."""
    if element is not None and (element := str(element).capitalize()) not in atomic_numbers:
        raise InputError(f'{element!r} is not an element. Give one symbol, such as Ti.', 'element')
    return element


def members_of(group: orm.Group | str, kind: type[orm.Data]) -> set[int]:
    """Return the nodes in a group, and those of a kind that they have returned."""
    filters = {'id': group.pk} if isinstance(group, orm.Group) else {'label': str(group)}
    query = orm.QueryBuilder().append(orm.Group, filters=filters, tag='group')
    if not query.count():
        raise InputError(f'There is no group {group!r}. Choose one from `verdi group list --all`.', 'group')
    members = set(query.append(orm.Node, with_group='group', project='id').all(flat=True))
    return members | set(starting_at(members).append(kind, with_incoming='start', project='id').all(flat=True))


def _matcher(wanted: Any, key: Literal['plane', 'burgers']) -> Callable[[tuple[float, ...]], bool]:
    """Return a test of stored indices against typed ones. Three indices are compared with four."""
    if wanted is None:
        return lambda stored: True
    try:
        typed = parse_indices(wanted, 'plane' if key == 'plane' else 'vector')
    except InputError as error:
        raise InputError(str(error), key) from None
    is_family = isinstance(wanted, str) and any(bracket in wanted for bracket in '}>⟩〉›')

    def three(indices: Sequence[float]) -> np.ndarray:
        first, second, *third, last = indices
        if key == 'plane':
            return np.array([first, second, last]) / np.linalg.norm([first, second, last])
        return np.array([first - sum(third), second - sum(third), last])

    @cache
    def matches(stored: tuple[float, ...]) -> bool:
        if not any(stored):
            return False
        # The family is that of whichever has four indices, since those alone show that the crystal is hexagonal.
        one, other = (stored, typed) if len(stored) > len(typed) else (typed, stored)
        forms = _family(one) if is_family else [one, *([tuple(-np.array(one))] if key == 'plane' else [])]
        return any(np.allclose(three(form), three(other), rtol=0, atol=2e-3) for form in forms)

    return matches


def _family(indices: tuple[float, ...]) -> list[tuple[float, ...]]:
    """Return the equivalents of three indices in a cubic crystal, or of four in a hexagonal one."""
    if len(indices) == 3:
        return [tuple(np.multiply(signs, order)) for order in permutations(indices) for signs in _signs(3)]
    return [(*np.multiply(a, order), c * indices[3]) for order in permutations(indices[:3]) for a, c in _signs(2)]


def _signs(count: int) -> Iterable[tuple[int, ...]]:
    return product((1, -1), repeat=count)
