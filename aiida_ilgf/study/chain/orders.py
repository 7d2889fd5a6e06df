"""The orders that a stage may give. A stage is a generator that yields these orders, and receives the answer to each.

The same stages are carried out in this process by `solve_study`, with provenance by the WorkChains, and only counted
by the plan. A label names an order within its stage, so that a stage that was stopped can find its answers again.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from aiida_ilgf.procedure import Procedure, Request
from aiida_ilgf.study.chain.exits import StageError

if TYPE_CHECKING:
    from aiida_ilgf.defects.cluster import Cluster
    from aiida_ilgf.relaxation.settings import RelaxationSettings
    from aiida_ilgf.study.chain.values import SolvedGreen

Inputs = Mapping[str, Any]
"""Plain values, by the ports of a stage's WorkChain."""


class Call:
    """Compute a function. The answer is what it returns."""

    def __init__(self, function: Callable[..., Any], /, **inputs: Any) -> None:
        self.function, self.inputs = function, {name: value for name, value in inputs.items() if value is not None}


@dataclass(frozen=True)
class Batch:
    """Have the engine answer a request. The answer has the ``results`` and, after a relaxation, the ``structures``."""

    label: str
    request: Request


class Iterate:
    """Run a procedure with the stage's engines. The answer is what it returns."""

    def __init__(self, label: str, function: Callable[..., Procedure[Any]], /, **inputs: Any) -> None:
        self.label, self.function = label, function
        self.inputs = {name: value for name, value in inputs.items() if value is not None}


@dataclass(frozen=True)
class Relax:
    """Relax a core step by step, from a new cluster or else from the stage's input ``restart``.

    The answer is an `Outcome` with the last good state as ``core``, and with the failure of any job that stopped it.
    """

    green: SolvedGreen
    cluster: Cluster | None
    settings: RelaxationSettings


@dataclass(frozen=True)
class Substages:
    """Run other stages of one name concurrently, with their inputs by label. The answer has the `Outcome` of each."""

    name: str
    runs: Mapping[str, Inputs]


@dataclass(frozen=True)
class Publish:
    """Publish results, which remain valid even if the stage fails later."""

    outputs: Mapping[str, Any]


@dataclass(frozen=True)
class Note:
    """Tell the user something."""

    text: str
    is_warning: bool = False


@dataclass
class Outcome:
    """What a stage has published, and why it has failed if it has."""

    outputs: dict[str, Any] = field(default_factory=dict)
    failure: StageError | None = None

    def checked(self) -> dict[str, Any]:
        """Return the outputs, or raise the failure."""
        if self.failure is not None:
            raise self.failure
        return self.outputs


T = TypeVar('T')
Orders = Generator[Call | Batch | Iterate | Relax | Substages | Publish | Note, Any, T]


def substage(label: str, name: str, /, **inputs: Any) -> Orders[Outcome]:
    """Run one other stage."""
    return (yield Substages(name, {label: {port: value for port, value in inputs.items() if value is not None}}))[label]


def some(inputs: Inputs, *ports: str) -> dict[str, Any]:
    """Return those of the named inputs that are given."""
    return {port: inputs[port] for port in ports if inputs.get(port) is not None}
