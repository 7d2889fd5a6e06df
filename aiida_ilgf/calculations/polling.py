"""Short waits for workflows that run outside the daemon."""

from __future__ import annotations

from aiida.engine import Process

_INTERVAL = 0.1


def poll_promptly(process: Process) -> None:
    """Make the runner of a process notice within 0.1 s that a child has ended. Call it from ``on_create``.

    Outside the daemon no broker brings that news, and AiiDA polls for it, by default once a minute. Such a runner
    belongs to one call of ``run``, so that the profile's setting stays as it is.
    """
    if process.runner.communicator is None:
        process.runner._poll_interval = _INTERVAL
