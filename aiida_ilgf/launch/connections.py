"""Reach other computers from a run in this process, which has no broker."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from aiida import orm
from aiida.manage import get_manager

_ATTEMPTS = 'transport.task_maximum_attempts'
_PATIENT = 30
"""AiiDA doubles its waiting time after each attempt, so this many attempts outlast any outage."""


@contextmanager
def without_broker() -> Iterator[None]:
    """Let SSH work without a broker, and keep trying after an outage: nothing could resume a job that has paused."""
    manager = get_manager()
    if all(computer.transport_type == 'core.local' for computer in orm.Computer.collection.all()):
        yield
        return
    profile = manager.get_profile()
    assert profile is not None
    before = profile.options.get(_ATTEMPTS)
    profile.set_option(_ATTEMPTS, _PATIENT)  # in memory alone
    # The transport core.ssh_async takes its event loop from the global runner, which by default waits for a broker.
    runner = manager.get_runner(communicator=None)
    try:
        yield
    finally:
        profile.unset_option(_ATTEMPTS)
        if before is not None:
            profile.set_option(_ATTEMPTS, before)
        if runner.communicator is None and not runner.loop.is_running():
            manager.reset_runner()
