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

from aiida_ilgf.data.lattice import BicrystalData
from aiida_ilgf.procedure import STAGES
from aiida_ilgf.study.identity import physical
from aiida_ilgf.workflows.engines import engine_of

KEY = 'ilgf_key'
"""The extra that holds the hash of a stage's physical inputs."""

LINEAGE = 'ilgf_lineage'
"""Like `KEY`, without the limits that end a relaxation: a core can continue from one with other limits."""

ON_DAEMON = 'ilgf_on_daemon'
"""The extra that tells whether a stage will go on after a restart, so that others may wait for it."""

LIMITS = ('max_force', 'max_recenterings', 'max_atoms', 'estimate_error')

_REVISION, _CORE_REVISION = 1, 2
"""Raise these when a correction makes stored results, or stored cores alone, unfit for reuse."""


def key_of(process: type, inputs: Mapping[str, Any], revision: int | None = None) -> str:
    """Return the hash of a process and of those inputs that decide its result."""
    revision = revision or (_CORE_REVISION if 'dislocation' in inputs else _REVISION)
    return make_hash([revision, process.__name__, _content(inputs, _job_stages(process, inputs))])


def lineage_of(process: type, inputs: Mapping[str, Any]) -> str:
    """Return the hash that `LINEAGE` holds."""
    settings, dislocation = physical('relaxation', dict(inputs.get('relaxation', {}))), inputs.get('dislocation', {})
    # A core of the first revision has no exterior and no error, but is a good start if the user has placed it.
    revision = _REVISION if dislocation.get('center') or dislocation.get('partials') else None
    return key_of(process, {**inputs, 'relaxation': {key: settings[key] for key in settings.keys() - LIMITS}}, revision)


def _job_stages(process: type, inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """Return which of the engine's settings for the bulk, the interface and the core a process can use."""
    if 'task' in inputs:
        return (inputs['task'].get('stage', 'core'),)
    if 'crack' in inputs:
        return STAGES
    if process.__name__ == 'GammaSurfaceWorkChain':
        return ('interface',)
    if 'green_function' in inputs or 'core' in inputs:
        return ('core',)
    if process.__name__ == 'ForceConstantsWorkChain':
        return ('interface',) if isinstance(inputs['structure'], BicrystalData) else ('bulk',)
    return ('bulk',) if process.__name__ == 'CrystalWorkChain' else ('bulk', 'interface')


def _content(value: Any, stages: tuple[str, ...], port: str = '') -> Any:
    if isinstance(value, orm.Dict):
        return _content(physical(port, value.get_dict()), stages)
    if isinstance(value, orm.Node):
        return (value if value.is_stored else value.store()).base.caching.compute_hash()
    if isinstance(value, Mapping):
        if 'code' in value:
            return engine_of(value).stage_fingerprint(stages)
        parts = {key: _content(part, stages, key) for key, part in physical(port, value).items()}
        return {key: part for key, part in parts.items() if part != {}}
    return value


def earlier_runs(process: type, key: str, extra: str = KEY) -> list[orm.WorkChainNode]:
    """Return the runs of a workflow with a key, the newest first."""
    query = orm.QueryBuilder().append(process, filters={f'extras.{extra}': key}, tag='run')
    return query.order_by({'run': {'ctime': 'desc'}}).all(flat=True)


def shared_run(runs: list[orm.WorkChainNode], *, may_wait: bool) -> orm.WorkChainNode | None:
    """Return the newest run that has succeeded or, if one ``may_wait``, a run that the daemon is working on."""
    # Looking at the active ones first means that a run which succeeds meanwhile is seen in one list or the other.
    active = [run for run in runs if may_wait and not run.is_terminated and run.base.extras.get(ON_DAEMON, False)]
    finished = [run for run in runs if run.is_finished_ok]
    return next(iter(finished or active[::-1]), None)


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Keep the daemon's other workers from launching a stage between our search for it and our launch."""
    with open(Path(get_config().dirpath) / 'aiida-ilgf.lock', 'w') as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        yield
