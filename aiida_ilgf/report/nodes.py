"""Find the nodes that a report shows, however far a study has come."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_ilgf.data.core import CoreAnalysisData, CoreData, StepData
from aiida_ilgf.data.green import GreenFunctionData, ModeData
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData
from aiida_ilgf.data.record import RecordData
from aiida_ilgf.data.result import ResultData, by_name
from aiida_ilgf.errors import InputError
from aiida_ilgf.provenance.graph import Ancestry, ancestry_of, starting_at


@dataclass(frozen=True)
class Findings:
    """The newest result of each stage, or None where a stage has none."""

    node: Any
    graph: Ancestry
    bicrystal: Any
    force_constants: list[Any]
    green: Any
    mode: Any
    """The unstable mode, if it has kept the interface from having a Green's function."""
    state: Any
    """The core or, while it has none, the relaxation's newest step."""
    analysis: Any
    steps: list[dict[str, Any]]
    """The attributes of the steps that led to the state, over all the runs that took them."""
    ranking: Any
    starts: dict[str, Any]
    """The core of each start."""
    properties: dict[str, Any]
    """The barrier, the solutes and the crack, as far as there are any, by those names."""


def gather(node: orm.Node) -> Findings:
    """Return what a workflow of the chain has made or reused, or what stands behind one of its results."""
    is_ours = (node.process_type or '').startswith(('aiida.workflows:ilgf.', 'aiida.calculations:ilgf.'))
    if not (is_ours or isinstance(node, RecordData)):
        raise InputError(
            f'The node {node.pk} is of the type {type(node).__name__}, and is not part of a study. Give a study or a '
            'core.',
            'node',
        )
    graph = ancestry_of(node)
    given = (source.pk for source in node.base.links.get_incoming(orm.Data).all_nodes())
    pks = {node.pk, *given, *graph.types, *graph.creator}

    def among(kind: Any, limit: int | None = None) -> list[Any]:
        # PKs lose their order in an archive.
        return starting_at(pks, '*', kind).order_by({'start': {'ctime': 'desc'}}).limit(limit).all(flat=True)

    def newest(kind: Any) -> Any:
        return next(iter(among(kind, 1)), None)

    outputs = node.base.links.get_outgoing(orm.Data).nested() if isinstance(node, orm.ProcessNode) else {}
    states = filter(None, (newest(CoreData), newest(StepData)))
    state = outputs.get('core') or max(states, key=lambda found: found.ctime, default=None)
    green = newest(GreenFunctionData)
    return Findings(
        node=node,
        graph=graph,
        bicrystal=newest(BicrystalData),
        force_constants=among(ForceConstantsData)[::-1],
        green=green,
        mode=None if green else newest(ModeData),
        state=state,
        analysis=state and _analysis_of(state),
        steps=_steps_to(state, graph) if state else [],
        ranking=outputs.get('ranking'),
        starts=outputs.get('cores', {}),
        properties=by_name(among(ResultData)[::-1]),
    )


def _analysis_of(core: orm.Node) -> Any:
    query = starting_at([core.pk]).append(orm.CalcFunctionNode, with_incoming='start', tag='call')
    return query.append(CoreAnalysisData, with_incoming='call').first(flat=True)


def _steps_to(state: Any, graph: Ancestry) -> list[dict[str, Any]]:
    chain, makers = [state.pk], set()
    while (earlier := graph.made_from(chain[-1]).get('step')) is not None:
        makers.add(graph.creator[chain[-1]])
        chain.append(earlier)
    # A job makes many steps, and a later run may have gone on from any of them.
    made = starting_at(makers, ['id']).append(StepData, with_incoming='start', project='attributes').all()
    own = dict(starting_at(chain, ['id', 'attributes'], StepData).all())
    ends = {graph.creator.get(pk): step['index'] for pk, step in own.items()}
    steps = [*own.values(), *(step for maker, step in made if step['index'] < ends.get(maker, 0))]
    return sorted(steps, key=lambda step: step['index'])
