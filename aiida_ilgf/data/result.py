"""The node for the result of a procedure."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

from aiida_ilgf.data.record import RecordData

NAMES = ('core_energy', 'gamma_surface', 'barrier', 'kinks', 'solutes', 'crack', 'slip_transfer')
"""The results that a study can have besides its core."""


class ResultData(RecordData):
    """A result such as a barrier or a map of solutes. The attributes hold its ``kind`` and its ``summary``."""

    _version = 2

    def __init__(self, result: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        summary = result.summary() if hasattr(result, 'summary') else {}
        summary = {'crack': summary} if type(result).__name__ == 'Toughness' else summary
        # A database holds no infinities.
        summary = json.loads(json.dumps(summary, default=lambda value: value.tolist()), parse_constant=lambda _: None)
        self._write({'result': result}, kind=type(result).__name__, summary=summary)
        self._note_moments(result)

    @property
    def summary(self) -> dict[str, Any]:
        """Its entries of ``summary.json``."""
        return self.base.attributes.get('summary')

    def get_result(self) -> Any:
        """Return the result."""
        return self._read('result')


def by_name(nodes: Iterable[ResultData]) -> dict[str, ResultData]:
    """Return results keyed by those of `NAMES` that their summaries contain. If a name occurs twice, the last result is
    used.
    """
    return {name: node for node in nodes for name in NAMES if name in node.summary}
