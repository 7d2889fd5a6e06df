"""The queue that all engines share: a cap on running jobs, retries, and one set of exit codes."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_ilgf.calculations.procedures import NOTES
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.base.aiida_internals import PromptWorkChain
from aiida_ilgf.workflows.base.submission import close_cut_calls, name_process, submit_once
from aiida_ilgf.workflows.engines import base
from aiida_ilgf.workflows.engines.inputs import define_engine, engine_of

ATTEMPTS = 3


def _validate_inputs(inputs: Any, _: Any) -> str | None:
    try:
        base.check_task(inputs['task'].get_dict(), inputs['structures'])
    except InputError as error:
        return str(error)
    return None


class BatchWorkChain(PromptWorkChain):
    """Evaluate or relax a batch of structures. A subclass says what a job is.

    The context holds ``queue``, the structures' indices for each job to come; ``running`` and ``finished``, pairs of
    a job's UUID and its indices; ``attempts`` for each structure; and ``failures``, as index, exit status and reason.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports, outline and exit codes."""
        super().define(spec)
        define_engine(spec)
        spec.input('structures', valid_type=StructuresData, help='The structures.')
        spec.input(
            'task',
            valid_type=orm.Dict,
            help='What to do: the key "stage", and either "purpose" (to compute forces) or "mode" (to relax).',
        )
        spec.input('parent_folder', valid_type=orm.RemoteData, required=False, help='An earlier job to start from.')
        spec.inputs.validator = _validate_inputs
        spec.outline(cls.start, while_(cls.should_wait)(cls.advance))
        spec.output('results', valid_type=ForcesData, help='Energies, raw forces and stresses.')
        spec.output('structures', valid_type=StructuresData, required=False, help='The relaxed structures.')
        spec.output(
            'remote_folder',
            valid_type=orm.RemoteData,
            required=False,
            help='A remote folder from which the next job can start.',
        )
        spec.exit_code(
            int(Exit.ERROR_INVALID_INPUT),
            'ERROR_INVALID_INPUT',
            'The engine cannot compute structure {index}: {reason}',
        )
        spec.exit_code(base.ERROR_JOB_FAILED, 'ERROR_JOB_FAILED', 'The job of structure {index} failed: {reason}')
        spec.exit_code(
            base.ERROR_NON_FINITE_FORCES,
            'ERROR_NON_FINITE_FORCES',
            'Structure {index} has forces that are not finite ({reason}). Check it for overlapping atoms.',
        )
        spec.exit_code(base.ERROR_NOT_CONVERGED, 'ERROR_NOT_CONVERGED', 'Structure {index} did not converge: {reason}')

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """Close the calls of the worker that had this workflow before."""
        super().load_instance_state(saved_state, load_context)
        close_cut_calls(self.node)

    @cached_property
    def engine(self) -> Any:
        """The engine of the inputs."""
        return engine_of(self.inputs.engine)

    @property
    def mode(self) -> str | None:
        """What to relax, or None to evaluate."""
        return self.inputs.task.get('mode')

    def start(self) -> None:
        """Launch the first jobs."""
        self.ctx.update(running=[], finished=[], failures=[], attempts=[0] * self.inputs.structures.count)
        self.ctx.queue = self.plan_jobs()
        self._launch()

    def should_wait(self) -> bool:
        """Return whether any job is still running."""
        return bool(self.ctx.running)

    def advance(self) -> ExitCode | None:
        """Inspect the jobs that have ended, launch more in their place, and after the last give the results."""
        for uuid, indices in list(self.ctx.running):
            if (job := orm.load_node(uuid)).is_terminated:
                self.ctx.running.remove([uuid, indices])
                self.inspect_job(job, indices)
        may_fail = self.mode or self.inputs.task.get('may_fail')
        if self.ctx.failures and not may_fail:
            self.ctx.queue = []
        self._launch()
        if self.ctx.running:
            return None
        if len(self.ctx.failures) >= (self.inputs.structures.count if may_fail else 1):
            index, status, reason = min(self.ctx.failures)
            code = next(code for code in self.exit_codes.values() if code.status == status)
            return code.format(index=index, reason=reason)
        self.out_many(self.collect())
        return None

    def _launch(self) -> None:
        while self.ctx.queue and len(self.ctx.running) < self.job_limit():
            indices = self.ctx.queue.pop(0)
            self.ctx.attempts[indices[0]] += 1
            label = f'structure_{indices[0]}_attempt_{self.ctx.attempts[indices[0]]}'
            job = submit_once(self, label, partial(self.build_job, indices))
            name_process(job, self._purpose_of(indices))
            self.ctx.running.append([job.uuid, indices])
        if self.ctx.running:
            oldest: Any = orm.load_node(self.ctx.running[0][0])
            self.to_context(oldest=oldest)

    def _purpose_of(self, indices: list[int]) -> str:
        """Return what the job for some structures does."""
        count, notes = self.inputs.structures.count, self.inputs.structures.base.extras.get(NOTES, [])
        if len(indices) > 1 or count == 1:
            return self.node.label
        own = notes[indices[0]] if len(set(notes)) > 1 else self.node.label
        return f'{own.rstrip(".") or "Batch"}, structure {indices[0] + 1} of {count}'

    def job_limit(self) -> int:
        """Return how many jobs may run now."""
        return self.engine.max_running

    def fail(self, index: int, status: int, job: orm.ProcessNode, *, retry: bool, reason: str | None = None) -> None:
        """Queue a failed structure alone if another attempt may help, and else record its failure."""
        ending = job.exit_message or f'it ended as {job.process_state and job.process_state.value}'
        reason = f'{job.process_label}<{job.pk}>' + ('' if reason == '' else f': {reason or ending}')
        if status == base.ERROR_NON_FINITE_FORCES:
            for run in (job, *job.called_descendants):
                run.base.caching.is_valid_cache = False
                retry |= run.base.caching.is_created_from_cache or run.ctime < self.node.ctime  # it was reused
        if retry and not job.is_killed and self.ctx.attempts[index] < ATTEMPTS:
            self.report(f'Trying structure {index} again after {reason}')
            self.ctx.queue.insert(0, [index])
        else:
            self.report(f'Giving up on structure {index} after {reason}')
            self.ctx.failures.append([index, status, reason])

    def plan_jobs(self) -> list[list[int]]:
        """Return the indices of the structures of each job."""
        raise NotImplementedError

    def build_job(self, indices: list[int]) -> ProcessBuilder:
        """Return the job for some structures."""
        raise NotImplementedError

    def inspect_job(self, job: Any, indices: list[int]) -> None:
        """Add an ended job to ``finished``, or call `fail`."""
        raise NotImplementedError

    def collect(self) -> dict[str, orm.Data]:
        """Return the outputs, from the finished jobs."""
        raise NotImplementedError
