"""The steps of a relaxation in the provenance graph. A calculation function makes one, and a job makes many."""

from __future__ import annotations

from typing import Any

from aiida import orm

from aiida_ilgf.data.core import ClusterData, StepData
from aiida_ilgf.errors import InputError
from aiida_ilgf.provenance.graph import starting_at
from aiida_ilgf.relaxation.driver import ON_THE_CORE


def maker_of(step: StepData) -> Any:
    """Return the calculation that made a step."""
    if step.creator is None:
        raise InputError(
            'This step was stored without its provenance. Give a step that a relaxation produced.', 'restart'
        )
    return step.creator


def previous_of(step: StepData) -> StepData:
    """Return the step before one."""
    maker, label = maker_of(step), f'step_{step.base.attributes.get("index") - 1}'
    return getattr(maker.outputs, label, None) or maker.inputs.step


def cluster_of(step: StepData) -> ClusterData:
    """Return the regions that a step's positions belong to."""
    maker, index = maker_of(step), step.base.attributes.get('index')
    links = maker.base.links.get_outgoing(ClusterData).all()
    made = {int(link.link_label.partition('_')[2] or index): link.node for link in links}
    return made[max(earlier)] if (earlier := [at for at in made if at <= index]) else maker.inputs.cluster


def folder_before(step: StepData) -> orm.RemoteData | None:
    """Return the folder of the engine's last force call on a step's core. The folder of another cluster would be a poor
    starting point.
    """
    while 'results' in (maker := maker_of(step)).inputs and 'cluster' not in maker.outputs:
        step = previous_of(step)
        if step.base.attributes.get('engine') == 'engine' and step.base.attributes.get('phase') in ON_THE_CORE:
            batches: list[Any] = maker.inputs.results.base.links.get_incoming(orm.WorkflowNode).all_nodes()
            return next((run.outputs.remote_folder for run in batches if 'remote_folder' in run.outputs), None)
    return None


def last_step(run: orm.WorkChainNode) -> Any:
    """Return the newest step of a relaxation, to give to the port ``restart`` of another run.

    :param run: The node of an ``ilgf.core`` workflow, however it ended.
    """
    whole = {'attributes.process_state': 'finished'}  # a call that was cut short may have stored some outputs only
    query = starting_at([run.pk]).append(orm.CalculationNode, with_incoming='start', filters=whole, tag='call')
    query.append(StepData, with_incoming='call', project=['attributes.index', 'id'])
    newest = max(query.all(), default=None)
    return orm.load_node(newest[1]) if newest else getattr(run.inputs, 'restart', None)
