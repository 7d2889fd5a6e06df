"""Launch a child at most once, even if the daemon worker dies in the middle of a step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import WorkChain


def submit_once(parent: WorkChain, label: str, build: Callable[[], Any]) -> orm.ProcessNode:
    """Return the child with a call label, and submit the builder that ``build`` gives if there is none.

    A step that is cut short runs again from its start, and would otherwise launch its children again.
    """
    for child in parent.node.base.links.get_outgoing(orm.ProcessNode, link_label_filter=label).all_nodes():
        if child.process_state.value != 'created':  # or else its task may never have reached the broker
            return child
    builder = build()
    builder.metadata.call_link_label = label
    return parent.submit(builder)
