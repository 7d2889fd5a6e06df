"""Launch a child at most once, even if the daemon worker dies in the middle of a step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessState, WorkChain

from aiida_ilgf.calculations.function import LABEL_LENGTH

SENT = 'ilgf_sent'
"""The extra that marks a child that is sure to start, because the broker or a runner has its task."""

_CAUSE = 'daemon worker stopped'
"""The words by which an abandoned child is recognized. Every release has written them into its status."""
_CUT_SHORT = f'This process was abandoned when a {_CAUSE}. The workflow has launched a replacement.'


def submit_once(parent: WorkChain, label: str, build: Callable[[], Any]) -> orm.ProcessNode:
    """Return the child with a call label, and submit the builder that ``build`` gives if there is none.

    A step that is cut short runs again from its start, and would otherwise launch its children again.
    """
    calls = parent.node.base.links.get_outgoing(orm.ProcessNode, link_label_filter=label)
    child: Any
    for child in calls.all_nodes():
        if child.process_state in (None, ProcessState.CREATED) and not child.base.extras.get(SENT, False):
            close(child)  # it may never start, and once closed it never will
        elif _CAUSE not in (child.process_status or ''):
            return child
    builder = build()
    builder.metadata.call_link_label = label
    child = parent.submit(builder)
    if parent.runner.is_daemon_runner:
        child.base.extras.set(SENT, True)
    return child


def name_process(node: orm.ProcessNode, text: str) -> None:
    """Say in a process's label what it is for. A job from the cache would otherwise keep the label of its source."""
    if node.label != text[:LABEL_LENGTH]:
        node.label = text[:LABEL_LENGTH]


def ports_of(builder: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of a builder, without its empty namespaces."""
    values = {port: ports_of(value) if isinstance(value, Mapping) else value for port, value in builder.items()}
    return {port: value for port, value in values.items() if isinstance(value, orm.Node) or value != {}}


def close_cut_calls(parent: orm.ProcessNode) -> None:
    """End the calculation functions that a worker left unfinished. Nothing resumes them, so they would run forever."""
    query = orm.QueryBuilder().append(orm.ProcessNode, filters={'id': parent.pk}, tag='parent')
    query.append(orm.CalcFunctionNode, with_incoming='parent', filters={'attributes': {'!has_key': 'sealed'}})
    for call in query.all(flat=True):
        if not call.is_terminated:
            close(call)


def close(node: orm.ProcessNode, reason: str = _CUT_SHORT) -> None:
    """Mark a process that nothing is running as killed."""
    node.set_process_status(reason)
    node.set_process_state(ProcessState.KILLED)
    node.delete_checkpoint()
    node.seal()
