"""Find a stage that has been computed already, or is being computed, from the same physical inputs.

AiiDA's cache works on single jobs and by their exact inputs. Here whole stages are shared, whatever code, computer or
scheduler options they ran with.
"""

from __future__ import annotations

import fcntl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common.hashing import make_hash
from aiida.manage import get_config

from aiida_ilgf.workflows.engines import engine_of

KEY = 'ilgf_key'
"""The extra that holds the hash of a stage's physical inputs."""

ON_DAEMON = 'ilgf_on_daemon'
"""The extra that tells whether a stage will go on after a restart, so that others may wait for it."""

_REVISION = 1
"""Raise this when a correction makes stored results unfit for reuse."""

_UNPHYSICAL = frozenset({'metadata', 'reuse', 'restart', 'clean_workdir', 'max_steps'})


def key_of(process: type, inputs: Mapping[str, Any]) -> str:
    """Return the hash of a process and of those inputs that decide its result."""
    return make_hash([_REVISION, process.__name__, _content(inputs)])


def _content(value: Any) -> Any:
    if isinstance(value, orm.Dict):
        return _content(value.get_dict())
    if isinstance(value, orm.Node):
        return (value if value.is_stored else value.store()).base.caching.compute_hash()
    if isinstance(value, Mapping):
        if 'code' in value:
            return engine_of(value).fingerprint
        return {key: _content(part) for key, part in value.items() if key not in _UNPHYSICAL and part != {}}
    return value


def earlier_runs(key: str) -> list[orm.WorkChainNode]:
    """Return the workflows with a key, the newest first."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={f'extras.{KEY}': key}, tag='run')
    return query.order_by({'run': {'id': 'desc'}}).all(flat=True)


def shared_run(runs: list[orm.WorkChainNode], *, may_wait: bool) -> orm.WorkChainNode | None:
    """Return a run that has succeeded or, if one ``may_wait``, a run that the daemon is working on."""
    finished = [run for run in runs if run.is_finished_ok]
    active = [run for run in runs if may_wait and not run.is_terminated and run.base.extras.get(ON_DAEMON, False)]
    return (finished or active or [None])[-1]


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Keep the daemon's other workers from launching a stage between our search for it and our launch."""
    with open(Path(get_config().dirpath) / 'aiida-ilgf.lock', 'w') as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        yield
