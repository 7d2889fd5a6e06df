"""Run a study in this process, and report its progress."""

from __future__ import annotations

import asyncio
import gc
import logging
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, cast

import click
from aiida import orm
from aiida.engine import ProcessBuilder
from aiida.manage import get_manager

from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.result import NAMES
from aiida_ilgf.launch.connections import without_broker
from aiida_ilgf.provenance.graph import starting_at
from aiida_ilgf.study.job import CORE, PROGRESS, STOP
from aiida_ilgf.workflows.base import orphans
from aiida_ilgf.workflows.base.aiida_internals import light_database
from aiida_ilgf.workflows.base.caller import RECORD

_SHORTEST, _LONGEST = 1.0, 10.0
"""Seconds between looks at the database. The pause grows while there is no news, as during a DFT job."""

_SILENCE = 50.0
"""After this many seconds without news, a line says that the run goes on. With the pause, that is within a minute."""

_GRACE = 30.0
"""Seconds that a job gets to store its steps after Ctrl-C."""
_STAGES = {
    'crystal': 'Relaxing the crystal',
    'upper_crystal': 'Relaxing the upper crystal',
    'interface': 'Preparing the interface',
    'lower_constants': 'Computing the force constants of the crystal',
    'upper_constants': 'Computing the force constants of the upper crystal',
    'interface_constants': 'Computing the force constants of the interface',
    'join_force_constants': "Joining the force constants, and solving for the Green's function",
    'regions': 'Choosing the regions',
    'insert_dislocation': 'Inserting the dislocation, and relaxing its core',
    'barrier': 'Finding the minimum-energy path',
    'kinks': 'Finding the kink pair',
    'solutes': 'Placing the solutes',
    'crack': 'Loading the crack',
    'core_energy': 'Computing the core energy',
    'gamma_surface': 'Computing the gamma surface',
    'slip_transfer': 'Moving the dislocation toward the interface',
    'compare_cores': 'Ranking the cores',
}
"""What is said when a process starts, by the label of its call."""

_FOLLOWED = {
    f'{name.title().replace("_", "")}WorkChain'
    for name in ('green_function', 'interface', 'regions', 'force_constants', 'pw_batch', 'starts', 'core', *NAMES)
}
"""The workflows whose steps are shown."""
_ONE_OF_SEVERAL = re.compile(r'(?:[\w ]+, request \d+: )?(.+, structure \d+ of \d+)')
"""The label of a job in a batch of several."""

_Event = tuple[datetime, str]


class Progress:
    """Prints a line for each stage and step of a study, as they appear in the database."""

    def __init__(self, study: int, adopted: list[orm.ProcessNode], *, reports: bool) -> None:
        self._adopted = adopted
        """The processes that the run has taken over from a dead one, and that are not yet followed."""
        self._prefixes = {study: ''}
        """What starts the lines of each workflow that is followed."""
        self._last = {'call': 0, 'step': 0, 'report': 0}
        self._jobs: dict[int, tuple[str, int]] = {}
        """The prefix of each job that takes many steps, and how many of its lines have been shown."""
        self._queries: dict[str, orm.QueryBuilder] = {}
        """The latest query of each kind. Building one takes longer than running it, so it is kept until it changes."""
        self._force_calls: dict[str, int] = {}
        self._reports = reports
        self._shown: set[str] = set()
        """The lines so far. A job that continues goes through the finished steps again, which are not repeated."""
        self._start = self._news = self._printed = time.time()

    def update(self) -> float:
        """Print what has happened since the last call, and return the seconds to wait until the next."""
        events = [*self._calls(), *self._steps(), *self._lines(), *self._notes()]
        for moment, text in sorted(events, key=lambda event: event[0]):
            if text not in self._shown:
                self._shown.add(text)
                self._print(moment.timestamp(), text)
                self._news = time.time()
        if time.time() - self._printed > _SILENCE:
            minutes = round((time.time() - self._news) / 60)
            self._print(time.time(), f'Still running, {minutes} min after the last step')
        return min(max((time.time() - self._news) / 4, _SHORTEST), _LONGEST)

    def _print(self, moment: float, text: str) -> None:
        minutes, seconds = divmod(max(round(moment - self._start), 0), 60)
        click.echo(f'{minutes:4d}:{seconds:02d}  {text}')
        self._printed = time.time()

    def _newer(self, kind: str, query: orm.QueryBuilder) -> Iterator[list]:
        """Yield the unseen rows of a query that start with a workflow and an ID. The prefix replaces the workflow."""
        query.add_filter(kind, {'id': {'>': self._last[kind]}})
        if self._queries.setdefault(kind, query).as_dict() != query.as_dict():
            self._queries[kind] = query
        for workflow, pk, *rest in self._queries[kind].all():
            self._last[kind] = max(self._last[kind], pk)
            yield [self._prefixes[workflow], pk, *rest]

    def _calls(self) -> Iterator[_Event]:
        query = starting_at(self._prefixes, ['id'])
        fields = ['id', 'ctime', 'attributes.process_label', 'label']
        query.append(orm.ProcessNode, with_incoming='start', project=fields, edge_project='label', tag='call')
        known, last = set(self._prefixes), self._last['call']
        events = set()
        for prefix, pk, moment, name, purpose, label in self._newer('call', query):
            if name in _FOLLOWED:
                self._prefixes[pk] = f'{label}: ' if label.startswith('start_') else prefix
            elif name == 'PythonCalculation':
                self._jobs.setdefault(pk, (prefix, 0))
            elif label.startswith('structure_') and (job := _ONE_OF_SEVERAL.fullmatch(purpose)):
                events.add((moment, prefix + job[1]))
            if text := _STAGES.get(label.rstrip('_0123456789')):
                events.add((moment, prefix + text))
        if known == set(self._prefixes):
            yield from events
        else:  # a workflow that is new to us may have made calls already
            self._last['call'] = last
            yield from self._calls()

    def _steps(self) -> Iterator[_Event]:
        query = starting_at(self._prefixes, ['id']).append(orm.CalcFunctionNode, with_incoming='start', tag='call')
        fields = ['id', 'ctime', 'attributes.force_calls', 'attributes.max_force']
        query.append(StepData, with_incoming='call', project=fields, tag='step').order_by({'step': 'id'})
        for prefix, _, moment, calls, force in self._newer('step', query):
            if force is not None and self._force_calls.get(prefix) != calls:  # a surrogate's steps are not shown
                self._force_calls[prefix] = calls
                yield moment, f'{prefix}Step {calls:3d}: largest force {force:.5f} eV/Å'

    def _lines(self) -> Iterator[_Event]:
        """Yield the lines of progress that jobs on this machine write as they go."""
        while self._adopted:
            node = self._adopted.pop()
            if node.process_label == 'PythonCalculation':
                self._jobs[cast(int, node.pk)] = '', 0
        for pk, (prefix, shown) in list(self._jobs.items()):
            job = orm.load_node(pk)
            has_ended, folder = job.is_terminated, _local_folder(job)
            if folder and (path := folder / PROGRESS).is_file():
                *lines, _ = path.read_text('utf-8').split('\n')
                self._jobs[pk] = prefix, len(lines)
                for seconds, _, text in (line.partition(' ') for line in lines[shown:]):
                    yield datetime.fromtimestamp(float(seconds), UTC), prefix + text
            if has_ended:
                del self._jobs[pk]

    def stop_jobs(self) -> list[orm.Node]:
        """Ask the relaxations that run on this machine to end their jobs, so that their steps are stored."""
        jobs = [job for job in map(orm.load_node, self._jobs) if job.inputs.task['procedure'] == CORE]
        folders = {job: folder for job in jobs if not job.is_terminated and (folder := _local_folder(job))}
        for folder in folders.values():
            (folder / STOP).touch()
        return list(folders)

    def _notes(self) -> Iterator[_Event]:
        """Yield what the stages report, such as a result that they reuse. A failure is reported once, at the end."""
        if not self._reports:
            return
        query = starting_at(self._prefixes, ['id'])
        query.append(orm.Log, with_node='start', project=['id', 'time', 'message', 'dbnode_id'], tag='report')
        for prefix, _, moment, message, pk in self._newer(
            'report', query.add_filter('report', {'levelname': 'REPORT'})
        ):
            origin, _, text = message.partition(']: ')
            if origin.endswith(f'|{RECORD}'):  # of these, only the requests of a procedure are not shown otherwise
                text = request[1] if (request := re.fullmatch(r'[\w ]+, request \d+: (.+)', text)) else ''
            if text and text != orm.load_node(pk).exit_message and 'Traceback' not in text:
                yield moment, prefix + text


def _local_folder(job: Any) -> Path | None:
    folder = job.get_remote_workdir()
    return Path(folder) if folder and job.computer.transport_type == 'core.local' and Path(folder).is_dir() else None


@without_broker()
def run_study(builder: ProcessBuilder, *, verbose: bool, source: Path | None = None) -> orm.WorkChainNode:
    """Run a study to its end, or until Ctrl-C kills it, and return its node.

    It takes over the jobs of dead runs that it needs, and kills any others that were started for its ``source`` file.
    """
    name = str(source.resolve()) if source else f'{builder.process_class.__name__} {builder["metadata"].get("label")}'
    with light_database(), orphans.owning(name) as owner:
        orphans.close_dead_runs(None if builder.get('reuse') else name)
        node = _run(builder, owner, verbose=verbose)
    # A run that has stopped early may not have reached the stage whose jobs are waiting.
    for other, count in orphans.close_dead_runs(name if node.is_finished_ok else None).items():
        click.echo(
            f'A run of {other} was interrupted, and its jobs ({count} in all) have not been collected. Run that study '
            'again to reuse them.'
        )
    return node


def _run(builder: ProcessBuilder, owner: orphans.Owner, *, verbose: bool) -> orm.WorkChainNode:
    gc.freeze()  # the collector would go through all imported modules again and again
    runner = get_manager().create_runner(communicator=None)
    with _quiet(not verbose):
        process = runner.instantiate_process(builder)
        node = cast(orm.WorkChainNode, process.node)
        pk = cast(int, node.pk)
        node.base.extras.set(orphans.OWNER, owner.name)
        click.echo(f'Running {node.label} as the workflow {pk}.')
        progress, loop = Progress(pk, owner.adopted, reports=not verbose), runner.loop

        timer: asyncio.TimerHandle

        def look() -> None:
            nonlocal timer
            pause = _LONGEST
            try:
                pause = progress.update()
            finally:  # one failed look, as at a locked database, must not end the display
                timer = loop.call_later(pause, look)

        def stop(jobs: list[Any], deadline: float) -> None:
            if time.time() < deadline and not all(job.is_terminated for job in jobs):
                loop.call_later(0.02, stop, jobs, deadline)
            else:
                process.kill('Stopped from the command line')

        timer = loop.call_later(_SHORTEST, look)
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, lambda: stop(progress.stop_jobs(), time.time() + _GRACE))
        try:
            process.execute()
        except Exception:
            if not node.is_terminated:  # otherwise the node says what happened
                raise
        finally:
            timer.cancel()
            for number in (signal.SIGINT, signal.SIGTERM):
                loop.remove_signal_handler(number)
        progress.update()
    return node


@contextmanager
def _quiet(wanted: bool) -> Iterator[None]:
    """Keep AiiDA's log off the terminal. It still reaches the database, for ``verdi process report``."""
    handlers = [h for h in logging.getLogger('aiida').handlers if wanted and isinstance(h, logging.StreamHandler)]
    levels = [handler.level for handler in handlers]
    for handler in handlers:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in zip(handlers, levels, strict=True):
            handler.setLevel(level)
