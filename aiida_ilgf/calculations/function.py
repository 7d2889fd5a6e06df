"""What all calculation functions of the chain have in common."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from aiida.engine import ExitCode, Process

from aiida_ilgf.data.result import ResultData
from aiida_ilgf.data.structures import ForcesData
from aiida_ilgf.data.values import arguments_of, inherit, node_of
from aiida_ilgf.errors import IlgfError, caught_warnings
from aiida_ilgf.study.chain.exits import stage_error

LABEL_LENGTH = 255
"""The most characters that AiiDA's databases take as the label of a node."""


def recorded(compute: Callable[[], Any], sources: Iterable[Any]) -> Any:
    """Return the node, or the nodes by label, that ``compute`` makes from some sources.

    This package's errors become exit codes. Its warnings are written to the calculation's log, and stored with the
    results.
    """
    try:
        with caught_warnings() as texts:
            outputs = compute()
    except IlgfError as error:
        failure = stage_error(error)
        return ExitCode(failure.status, str(failure))
    for text in inherit([outputs], sources, texts):
        current_call().logger.warning('%s', text)
    if holds_nan(outputs):
        current_call().base.caching.is_valid_cache = False
    return outputs


def current_call() -> Any:
    """Return the node of the calculation function that is running."""
    return Process.current().node  # type: ignore[union-attr]


def name_call(text: str) -> None:
    """Say what the running calculation function has done, in the name that ``verdi process status`` shows."""
    node = current_call()
    node.label = text[:LABEL_LENGTH]
    node.set_process_label(node.label)


def holds_nan(nodes: Any) -> bool:
    """Return whether a node, or any of some nodes by label, has NaN among its forces or the numbers of its summary."""
    if isinstance(nodes, Mapping):
        return any(map(holds_nan, nodes.values()))
    if isinstance(nodes, ForcesData):
        return any(np.isnan(values).any() for values in (nodes.energies, nodes.stresses, *nodes.forces))
    constants: list[str] = []
    if isinstance(nodes, ResultData) and hasattr(result := nodes.get_result(), 'summary'):
        json.loads(json.dumps(result.summary(), default=lambda value: value.tolist()), parse_constant=constants.append)
    return 'NaN' in constants


def perform(function: Callable[..., Any], inputs: Mapping[str, Any]) -> Any:
    """Return the outputs of a function of plain values, given the ``locals()`` of its calculation function."""
    nodes = {name: node for name, node in inputs.items() if node is not None and not isinstance(node, dict)}
    nodes |= next((rest for rest in inputs.values() if isinstance(rest, dict)), {})
    return recorded(lambda: nodes_of(function(**arguments_of(function, nodes))), nodes.values())


def nodes_of(found: Any) -> Any:
    """Return the node of a result, or for a mapping the node of each value. A mapping with a format version counts as a
    single result.
    """
    if isinstance(found, dict) and 'format_version' not in found:
        return {label: node_of(value) for label, value in found.items()}
    return node_of(found)
