"""Short waits for workflows that run outside the daemon."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from aiida import orm
from aiida.engine import Process

_SHORTEST, _LONGEST = 0.05, 2.0


def poll_promptly(process: Process) -> None:
    """Make the runner of a process notice soon that a child has ended. Call it from ``on_create``.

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
