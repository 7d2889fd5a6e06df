"""Take over the jobs of a run outside the daemon that died without warning, and close the other processes that it left.

Such a run holds a lock on a file, which the system releases however the run ends. A file that is still there and
is not locked marks a dead run. A process belongs to the run that `OWNER` names, on itself or on its nearest caller.
"""

from __future__ import annotations

import fcntl
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
from aiida import orm
from aiida.common.datastructures import CalcJobState
from aiida.manage import get_config, get_manager
from plumpy import LoadSaveContext

from aiida_ilgf.provenance.graph import called_by, starting_at
from aiida_ilgf.workflows.base.reuse import one_at_a_time
from aiida_ilgf.workflows.base.submission import SENT, close

OWNER = 'ilgf_owner'
"""The extra that holds the name of a run's file."""
ACTIVE: Any = {'attributes': {'!has_key': 'sealed'}}


@dataclass
class Owner:
    """The run in this process."""

    name: str
    source: str
    """What it runs, such as the path of a study file."""
    adopted: list[orm.ProcessNode] = field(default_factory=list)


_owners: list[Owner] = []


def _folder() -> Path:
    profile: Any = get_manager().get_profile()
    return Path(get_config().dirpath) / 'aiida-ilgf-runs' / profile.uuid


@contextmanager
def owning(source: str) -> Iterator[Owner]:
    """Register a run, whose top workflow must get the extra `OWNER`. Nothing of it is left active afterwards."""
    owner = Owner(uuid.uuid4().hex, source)
    _folder().mkdir(parents=True, exist_ok=True)
    with one_at_a_time():
        file = (path := _folder() / owner.name).open('w', encoding='utf-8')
        fcntl.flock(file, fcntl.LOCK_EX)
    with file:
        print(source, end='', file=file, flush=True)
        _owners.append(owner)
        try:
            yield owner
        finally:
            _owners.pop()
            _kill(_active(owner.name), 'Killed together with the run that launched it')
            path.unlink(missing_ok=True)


def release(workflow: orm.ProcessNode) -> None:
    """Leave a dead run to the daemon, which has been given its processes by ``verdi process repair``."""
    if name := _owner_of(workflow):
        (_folder() / name).unlink(missing_ok=True)


def _dead_runs() -> dict[str, str]:
    """Return the source of each dead run, by its name."""
    found = {}
    for path in _folder().iterdir():
        with suppress(BlockingIOError, FileNotFoundError), path.open('r+', encoding='utf-8') as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            found[path.name] = file.read()
    return found


def _owner_of(node: orm.ProcessNode | None) -> str | None:
    while node is not None and OWNER not in node.base.extras:
        node = node.caller
    return None if node is None else node.base.extras.get(OWNER)


def _below(pks: Iterable[int]) -> list[Any]:
    """Return the active ones among some processes and all that they have called, callers first."""
    query = starting_at({pk for top in pks for pk in called_by(top)}, ['*']).add_filter('start', ACTIVE)
    return query.order_by({'start': 'id'}).all(flat=True)


def _active(name: str) -> list[Any]:
    tops = orm.QueryBuilder().append(orm.ProcessNode, filters={f'extras.{OWNER}': name}, project='id')
    return [node for node in _below(tops.all(flat=True)) if _owner_of(node) == name]


def _is_work(node: orm.ProcessNode) -> bool:
    """Return whether a process is a job or a batch of jobs, or a part of one, and can go on from a checkpoint."""
    if node.is_terminated or node.checkpoint is None or isinstance(node, orm.CalcFunctionNode):
        return False
    caller = node.caller
    is_batch = str(node.process_type).startswith('aiida.workflows:ilgf.engine.')
    return is_batch or isinstance(node, orm.CalcJobNode) or (caller is not None and _is_work(caller))


def close_dead_runs(superseded: str | None = None) -> dict[str, int]:
    """Close the workflows of all dead runs, and return by source how many of their jobs still wait to be adopted.

    :param superseded: A source that has been run again, so that its dead runs' jobs are not needed and are killed.
    """
    waiting: dict[str, int] = {}
    with one_at_a_time():
        for name, source in _dead_runs().items():
            active = _active(name)
            work = [] if source == superseded else [node for node in active if _is_work(node)]
            _kill([node for node in active if node not in work], 'The run that launched this process was interrupted')
            if work:
                waiting[source] = waiting.get(source, 0) + sum(isinstance(node, orm.CalcJobNode) for node in work)
            else:
                (_folder() / name).unlink()
    return waiting


def adopt(stages: Iterable[orm.ProcessNode], runner: Any) -> list[orm.ProcessNode]:
    """Let the jobs and batches that dead runs of some stages left go on in this run, and return them."""
    if not _owners:
        return []
    query = starting_at(stage.pk for stage in stages if stage.is_killed)
    left = query.append(orm.ProcessNode, with_incoming='start', filters=ACTIVE).all(flat=True)
    with one_at_a_time():
        dead = _dead_runs()
        adopted = [node for node in left if _owner_of(node) in dead and _is_work(node)]
        for node in adopted:
            node.base.extras.set(OWNER, _owners[-1].name)
    for node in _below(node.pk for node in adopted):
        if not _is_work(node):
            continue
        node.base.extras.set(SENT, True)
        if isinstance(node, orm.CalcJobNode) and node.get_state() == CalcJobState.WITHSCHEDULER and _is_gone(node):
            node.set_state(CalcJobState.STASHING)
        process = runner.persister.load_checkpoint(node.pk).unbundle(LoadSaveContext(runner=runner))
        runner.loop.create_task(process.step_until_terminated())
        _owners[-1].adopted.append(node)
    return adopted


def _is_gone(job: Any) -> bool:
    """Return whether a job without a scheduler has ended on this machine. Another process may have its ID by now."""
    if (job.computer.transport_type, job.computer.scheduler_type) != ('core.local', 'core.direct'):
        return False
    with suppress(psutil.Error, OSError):
        return not Path(psutil.Process(int(job.get_job_id())).cwd()).samefile(job.get_remote_workdir())
    return True


def _kill(nodes: Iterable[Any], reason: str) -> None:
    """End processes that nothing is running. Without a broker AiiDA cannot, and they would stay active forever."""
    for node in nodes:
        if node.is_terminated:
            node.seal()
            continue
        if isinstance(node, orm.CalcJobNode) and (job := node.get_job_id()) and node.computer and not _is_gone(node):
            with suppress(Exception), node.get_transport() as transport:  # each transport has errors of its own
                scheduler = node.computer.get_scheduler()
                scheduler.set_transport(transport)
                scheduler.kill_job(job)
        close(node, reason)
