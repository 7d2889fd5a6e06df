"""A workflow that computes, evaluates and iterates, and does none of it twice after a restart."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Mapping
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

from aiida import orm
from aiida.common import LinkType
from aiida.common.log import LOG_LEVEL_REPORT
from aiida.engine import ProcessBuilder
from plumpy.ports import PortValidationError

from aiida_ilgf.calculations.function import holds_nan
from aiida_ilgf.calculations.lean import CACHE_VERSION
from aiida_ilgf.calculations.procedures import advance_procedure, history_of
from aiida_ilgf.data.core import StepData
from aiida_ilgf.provenance.trust import other_version
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.job import CORE, PROGRESS, title_of
from aiida_ilgf.workflows.base import orphans, reuse
from aiida_ilgf.workflows.base.aiida_internals import PromptWorkChain
from aiida_ilgf.workflows.base.submission import name_process, submit_once
from aiida_ilgf.workflows.engines import Engine, engine_of
from aiida_ilgf.workflows.engines.batch import ATTEMPTS
from aiida_ilgf.workflows.engines.python import kept_results, python_job, runs_in_one_job

T = TypeVar('T')
Waiting = Generator[orm.ProcessNode, None, T]
"""A generator that yields each process that it waits for."""
RECORD = 'record'
"""The marker of a line in a workflow's report that the progress display obtains from another source."""


def failure_of(node: orm.ProcessNode) -> StageError:
    """Return the error that passes a child's failure up, with its status if that is one of ours."""
    status = node.exit_status if node.exit_status in set(Exit) else None
    if status and not isinstance(node, orm.CalcJobNode):
        return StageError(status, node.exit_message or '')
    ending = node.exit_message or f'it ended as {node.process_state and node.process_state.value}'
    return StageError(status or Exit.ERROR_JOB_FAILED, f'{node.process_label}<{node.pk}> failed: {ending}')


def outputs_of(node: orm.ProcessNode, *, checked: bool = True) -> dict[str, Any]:
    """Return the results of an ended process by label, or raise its failure."""
    if checked and not node.is_finished_ok:
        raise failure_of(node)
    return node.base.links.get_outgoing(link_type=(LinkType.CREATE, LinkType.RETURN)).nested()


def without_files(outputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the outputs of a job or a batch that are results."""
    return {label: node for label, node in outputs.items() if label not in ('remote_folder', 'retrieved', 'versions')}


class CallerWorkChain(PromptWorkChain):
    """Calls calculation functions and the engines' jobs. It finds its earlier calls by their labels."""

    def submit(self, process: Any, inputs: dict[str, Any] | None = None, **kwargs: Any) -> orm.ProcessNode:
        """Launch a child, or stop if the child refuses its inputs. Inputs that suit the initial crystal may not suit
        the relaxed one.
        """
        try:
            return super().submit(process, inputs, **kwargs)
        except ValueError as error:
            if error.args and isinstance(refusal := error.args[0], PortValidationError):
                raise StageError(Exit.ERROR_INVALID_INPUT, refusal.message) from error
            raise

    @cached_property
    def _engines(self) -> dict[str, Engine]:
        return {role: engine_of(self.inputs[role]) for role in ('engine', 'surrogate') if self.inputs.get(role)}

    @cached_property
    def _earlier_calls(self) -> dict[str, deque[orm.ProcessNode]]:
        """The calculation functions that this workflow ran before a restart, by label and oldest first."""
        calls = defaultdict(deque)  # type: ignore[var-annotated]
        for link in sorted(
            self.node.base.links.get_outgoing(orm.CalcFunctionNode).all(), key=lambda one: one.node.ctime
        ):
            if link.node.is_finished:
                calls[link.link_label].append(link.node)
        return calls

    def _compute(self, function: Any, **inputs: Any) -> Any:
        """Return the output or the outputs of a calculation function, or raise its failure."""
        if earlier := self._earlier_calls[function.__name__]:
            node = earlier.popleft()
        else:
            node = function.run_get_node(**inputs, metadata={'call_link_label': function.__name__})[1]
        return (outputs := outputs_of(node)).get('result', outputs)

    def _ended(self, node: orm.ProcessNode) -> Waiting[orm.ProcessNode]:
        while not node.is_terminated:
            yield node
        return node

    @property
    def _may_reuse(self) -> bool:
        return any(node is not None and getattr(node.inputs, 'reuse', False) for node in (self, self.node.caller))

    @property
    def _versions(self) -> list[dict[str, str]]:
        return [engine.versions for engine in self._engines.values()]

    def _record(self, text: str) -> None:
        """Add a line to ``verdi process report``."""
        self.logger.log(LOG_LEVEL_REPORT, '[%s|%s|%s]: %s', self.node.pk, type(self).__name__, RECORD, text)

    def _submit(self, label: str, purpose: str, build: Callable[[], ProcessBuilder], key: str) -> orm.ProcessNode:
        """Launch a job or a batch once, with its purpose as its label and in the report, and its key for reuse."""

        def announced() -> ProcessBuilder:
            self._record(purpose)
            return build()

        name_process(node := submit_once(self, label, announced), purpose)
        node.base.extras.set(reuse.KEY, key)
        return node

    def _taken(self, purpose: str, run: orm.ProcessNode) -> orm.ProcessNode:
        """Report a job or a batch that is reused, unless the workflow is only catching up after a restart."""
        if not any(self._earlier_calls.values()):
            self._record(f'{purpose} (taken from {run.process_label}<{run.pk}>)')
        return run

    def _adopt(self, stages: Iterable[orm.ProcessNode]) -> Waiting[None]:
        """Finish the jobs that dead runs of some stages have left, so that their results can be reused."""
        for node in (adopted := orphans.adopt(stages, self.runner)):
            self.report(f'Taking over {node.process_label}<{node.pk}> from an interrupted run.')
        for node in adopted:
            yield from self._ended(node)

    def _batch(
        self,
        label: str,
        purpose: str,
        engine: Engine,
        structures: Any,
        task: Mapping[str, Any],
        parent_folder: Any = None,
    ) -> Waiting[orm.ProcessNode]:
        """Return the ended process that has evaluated or relaxed some structures. No finished one runs again."""
        builder = engine.process(structures, task, parent_folder)
        ports = {'engine': engine.namespace, 'structures': structures, 'task': orm.Dict(dict(task))}
        key = reuse.key_of(builder.process_class, ports)
        for run in reuse.earlier_runs(builder.process_class, key) if self._may_reuse else ():
            is_whole = run.is_finished_ok and run.outputs.results.converged.all()
            if is_whole and not holds_nan(run.outputs.results) and not other_version(run, [engine.versions]):
                return self._taken(purpose, run)
        batch = self._submit(label, purpose, lambda: engine.resumed(builder, key) if self._may_reuse else builder, key)
        return (yield from self._ended(batch))

    def _job(self, label: str, procedure: str, inputs: Mapping[str, Any]) -> Waiting[orm.ProcessNode]:
        """Return the ended Python job for a procedure or a core.

        After a crash or a time-out another job continues, until `ATTEMPTS` in a row have finished nothing new. A job
        that has stored steps of a core is returned at once, since the next one starts from the last of them.
        """
        failures = most = 0
        for attempt in count(1):
            job = yield from self._attempt(f'{label}_attempt_{attempt}', procedure, inputs)
            if job.exit_status != Exit.ERROR_JOB_FAILED or job.base.links.get_outgoing(StepData).first():
                break
            kept = kept_results(job)
            failures, most = (0, kept) if kept > most else (failures + 1, most)
            if failures == ATTEMPTS:
                break
        return job

    def _attempt(self, label: str, procedure: str, inputs: Mapping[str, Any]) -> Waiting[orm.ProcessNode]:
        """Return one ended Python job. It goes on from the folder of an earlier one with the same physical inputs."""
        builder = python_job(self._engines, 'interface' if 'structure' in inputs else 'core', procedure, **inputs)
        programs = {role: [engine.fingerprint, engine.versions] for role, engine in self._engines.items()}
        parts = {port: value for port, value in inputs.items() if port != 'last_call'}
        key = reuse.key_of(builder.process_class, {**parts, 'programs': programs, 'procedure': procedure})
        runs = reuse.earlier_runs(builder.process_class, key)
        runs = [run for run in runs if self._may_reuse or (run.caller and run.caller.pk == self.node.pk)]
        if procedure != CORE and (same := next((run for run in runs if _answers(run, inputs)), None)):
            return self._taken(title_of(procedure), same)

        def build() -> ProcessBuilder:
            here = (run for run in runs if run.computer and run.computer.pk == builder['code'].computer.pk)
            if earlier := next(filter(kept_results, here), None):
                builder['parent_folder'] = earlier.outputs.remote_folder
            return builder

        job = self._submit(label, f'{title_of(procedure)}, all force calls in one job', build, key)
        is_news = not job.is_terminated
        yield from self._ended(job)
        files = job.outputs.retrieved.base.repository if is_news and 'retrieved' in job.outputs else None
        if files and str(PROGRESS) in files.list_object_names():
            lines = files.get_object_content(str(PROGRESS), 'rb').decode().splitlines()
            self._record('\n    '.join([f'{job.process_label}<{job.pk}> did:', *(x.partition(' ')[2] for x in lines)]))
        return job

    def _iterate(self, label: str, procedure: str, inputs: dict[str, Any]) -> Waiting[dict[str, Any]]:
        """Return the outputs of a procedure, from one job if its engines are inexpensive, and otherwise from one job
        for each force call.
        """
        if runs_in_one_job(self._engines):
            return without_files(outputs_of((yield from self._job(label, procedure, inputs))))
        outputs, folders = self._compute(advance_procedure, procedure=orm.Str(procedure), **inputs), dict[str, Any]()
        for number in count():
            if not isinstance(outputs, dict) or (request := outputs.get('request')) is None:
                break
            task, role, settings = request.base.attributes.get_many(['task', 'role', 'settings'])
            purpose = f'{title_of(procedure)}, request {number + 1}'
            purpose += f': {request.description}' if request.description else ''
            folder = folders.get(role) if task.get('purpose') == 'core' else None
            engine = self._engines[role].changed(settings)
            batch = yield from self._batch(f'{label}_{number}', purpose, engine, request, task, folder)
            answer = outputs_of(batch, checked=batch.is_killed or not task.get('may_fail'))
            folders[role], history = answer.get('remote_folder'), history_of(request)
            outputs = self._compute(advance_procedure, previous=request, history=history, **without_files(answer))
        return outputs if isinstance(outputs, dict) else {'result': outputs}


def _answers(job: Any, inputs: Mapping[str, Any]) -> bool:
    """Return whether a job's result is what a new job would give. The key of a job omits the limits on steps and the
    release.
    """
    if not job.is_finished_ok or job.base.attributes.get('cache_version', {}).get('calc_job') != CACHE_VERSION:
        return False
    settings = {port: node for port, node in inputs.items() if isinstance(node, orm.Dict)}
    return job.base.caching.is_valid_cache and all(job.inputs[port] == node for port, node in settings.items())
