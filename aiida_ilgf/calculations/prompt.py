"""Less overhead for each process, since with LAMMPS it costs far more than the forces do."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import Process

_SHORTEST, _LONGEST = 0.05, 2.0


class PromptProcess(Process):
    """A process that waits briefly outside the daemon, and spares the database needless queries."""

    _attached: frozenset[str] = frozenset()

    def on_create(self) -> None:
        """Keep the waits short."""
        super().on_create()
        _poll_promptly(self)

    def update_outputs(self) -> None:
        """Attach new outputs. AiiDA looks for the stored ones at every change of state, even if none is new."""
        if (labels := frozenset(self._flat_outputs())) != self._attached:
            super().update_outputs()
            self._attached = labels


def _poll_promptly(process: Process) -> None:
    """Make the runner of a process notice soon that a child has ended.

    Outside the daemon no broker brings that news, and AiiDA polls for it, by default once a minute. Here the pause
    grows with the wait, so that a short job is noticed at once and a long one costs next to nothing. Such a runner
    belongs to one call of ``run``, so that the profile's setting stays as it is.
    """
    runner: Any = process.runner

    def poll(node: orm.ProcessNode, callback: Callable[[], Any], since: float | None = None) -> None:
        if node.is_terminated:
            runner.loop.call_soon(callback)
            return
        since = since or time.monotonic()
        pause = min(max((time.monotonic() - since) / 20, _SHORTEST), _LONGEST)
        runner.loop.call_later(pause, poll, node, callback, since)

    if runner.communicator is None:
        runner._poll_process = poll
