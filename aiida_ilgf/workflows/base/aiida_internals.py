"""The one module that touches AiiDA's private parts, where no public route does the same.

Each has a test in tests/workflows/test_aiida_internals.py, and setup.cfg pins the versions on which those have run.
"""

from __future__ import annotations

import asyncio
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from typing import Any
from unittest.mock import patch

import psutil
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState, WorkChain
from aiida.engine.processes.calcjobs.manager import JobManager, JobsList
from aiida.manage import get_manager
from aiida.orm.nodes.links import NodeLinks
from aiida.orm.utils.links import validate_link
from aiida.storage.psql_dos.orm.querybuilder import joiner, main
from aiida.storage.psql_dos.orm.utils import disable_expire_on_commit

from aiida_ilgf.calculations.lean import LeanProcess

_SHORTEST, _LONGEST = 0.03, 2.0
_LOOKS = 10
"""The time waited so far, divided by the pause before the next poll. The end of a process is then noticed 5% late on
average."""
_ENDED = ProcessState.FINISHED, ProcessState.EXCEPTED, ProcessState.KILLED
_SENTINEL = """
import socket, sys, time
sys.stdin.read()
for pause in (0.5, 2, 8):
    time.sleep(pause)
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(sys.argv[1])
"""


@cache
def watch_worker() -> subprocess.Popen[bytes] | None:
    """Make sure that AiiDA's ZeroMQ broker will notice the death of this daemon worker.

    The broker looks for dead workers once after each disconnection. It can look too soon, and then the worker's
    processes wait until some other client happens to disconnect. A small helper process therefore outlives the worker,
    and causes such a disconnection.
    """
    endpoint = getattr(get_manager().get_broker(), '_router_endpoint', None)
    if endpoint is None:
        return None
    command = [sys.executable, '-I', '-S', '-c', _SENTINEL, endpoint.removeprefix('ipc://')]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


@contextmanager
def light_database() -> Iterator[None]:
    """Skip database work that does not affect the results of a run in this process. With a potential, it takes longer
    than the physics.

    * The session does not reload every node after each commit. AiiDA still reads a field that can change from the
      database whenever it is asked for it. Only `set_many` of extras or attributes writes its last reading back, so
      it must not be used on a node that another process may change.
    * A link to a node that is not yet stored is not tested for closing a cycle, since that node has no descendants.
    * Each query takes the aliases of its tables from those of earlier queries, since they are slow to make.
    """
    if main.aliased.__module__ == __name__:  # nested: a second store of aliases would hand out duplicates
        yield
        return
    storage: Any = get_manager().get_profile_storage()
    validate_incoming, build, taken = NodeLinks.validate_incoming, main.SqlaQueryBuilder._build, Counter[type]()
    aliased: Any = main.aliased
    numbered_alias = cache(lambda table, _: aliased(table))

    def validated(links: NodeLinks, source: orm.Node, link_type: LinkType, link_label: str) -> None:
        if links._node.is_stored:
            validate_incoming(links, source, link_type, link_label)
        else:
            validate_link(source, links._node, link_type, link_label, backend=links._node.backend)

    def built(builder: Any, data: Any) -> Any:
        taken.clear()
        return build(builder, data)

    def alias(table: Any) -> Any:
        if not isinstance(table, type):
            return aliased(table)
        taken[table] += 1
        return numbered_alias(table, taken[table])

    with (
        disable_expire_on_commit(storage.get_session()),
        patch.object(NodeLinks, 'validate_incoming', validated),
        patch.object(main.SqlaQueryBuilder, '_build', built),
        patch.object(main, 'aliased', alias),
        patch.object(joiner, 'aliased', alias),
    ):
        yield


def _is_alive(pid: str) -> bool:
    with suppress(psutil.Error):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False


class _WatchedJobs(JobsList):
    """The jobs on one computer. AiiDA's update of a job is slow, so those on this machine are watched directly."""

    async def _get_jobs_from_scheduler(self) -> Any:
        computer, deadline = self._authinfo.computer, time.monotonic() + _LONGEST
        if (computer.transport_type, computer.scheduler_type) == ('core.local', 'core.direct'):
            while time.monotonic() < deadline and all(
                not request.done() and _is_alive(pid) for pid, request in self._job_update_requests.items()
            ):
                await asyncio.sleep(_SHORTEST)
        return await super()._get_jobs_from_scheduler()


class _WatchingManager(JobManager):
    def get_jobs_list(self, authinfo: Any) -> JobsList:
        if authinfo.pk not in self._job_lists:
            self._job_lists[authinfo.pk] = _WatchedJobs(authinfo, self._transport_queue)
        return self._job_lists[authinfo.pk]


class PromptWorkChain(LeanProcess, WorkChain):
    """A workflow that notices soon, outside the daemon, that a child has ended.

    Outside the daemon no broker announces the end of a child, and AiiDA polls for it, by default once a minute. Here
    the pause between polls grows with the time waited, so that the end of a short job is noticed at once and a long job
    causes almost no overhead.
    """

    def on_create(self) -> None:
        """Replace the polling of a runner without a broker. The profile's setting stays as it is."""
        super().on_create()
        runner: Any = self.runner

        def poll(node: orm.ProcessNode, callback: Callable[[], Any], since: float | None = None) -> None:
            if node.process_state in _ENDED:  # `is_terminated` would ask the database three times
                runner.loop.call_soon(callback)
                return
            since = since or time.monotonic()
            pause = min(max((time.monotonic() - since) / _LOOKS, _SHORTEST), _LONGEST)
            runner.loop.call_later(pause, poll, node, callback, since)

        if runner.communicator is None and not isinstance(runner.job_manager, _WatchingManager):
            runner._poll_process, runner._job_manager = poll, _WatchingManager(runner.transport)

    def init(self) -> None:
        """Prepare a workflow that is new, or that was loaded from its checkpoint."""
        super().init()
        if self.runner.is_daemon_runner:
            watch_worker()

    def on_running(self) -> None:
        """Let ``verdi process status`` show what the workflow is for, in place of its position in the outline."""
        super().on_running()
        if text := self._activity():
            self.node.set_stepper_state_info(text)

    def _activity(self) -> str:
        return self.node.label


class EagerWorkChain(WorkChain):
    """A workflow that wakes when any of the processes that it awaits ends, where AiiDA would wait for all."""

    def init(self) -> None:
        """Prepare a workflow that is new, or that was loaded from its checkpoint."""
        super().init()
        if self.runner.is_daemon_runner:
            watch_worker()

    @cached_property
    def _watched(self) -> set[int]:
        return set()

    def _action_awaitables(self) -> None:
        for pk in {awaitable.pk for awaitable in self._awaitables} - self._watched:
            self._watched.add(pk)
            self.runner.call_on_process_finish(pk, partial(self.call_soon, self._wake, pk))

    def _wake(self, pk: int) -> None:
        self._watched.discard(pk)
        if self.state == ProcessState.WAITING:
            self.resume()


def rewind(workflow: WorkChain, checkpoint: Any) -> None:
    """Put a checkpoint back to the start of the workflow's outline, whichever outline it was saved from."""
    if checkpoint.get(workflow._STEPPER_STATE) is not None:
        checkpoint[workflow._STEPPER_STATE] = workflow.spec().get_outline().create_stepper(workflow).save()  # type: ignore[arg-type]
