"""A stage of the chain as a WorkChain: it carries out the stage's orders, and records each.

The stages themselves are in `aiida_ilgf.study.chain`. A generator cannot be saved in a checkpoint, so after a restart
it starts again, and its orders are answered by the calls that the workflow has made already.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_
from aiida.plugins import CalculationFactory, WorkflowFactory

from aiida_ilgf.data.values import node_of, value_of
from aiida_ilgf.errors import IlgfError
from aiida_ilgf.provenance.trust import objection_to
from aiida_ilgf.study.chain import orders
from aiida_ilgf.study.chain.exits import Exit, StageError, stage_error
from aiida_ilgf.study.job import path_of
from aiida_ilgf.words import number_of
from aiida_ilgf.workflows.base import orphans, ports, reuse
from aiida_ilgf.workflows.base.aiida_internals import rewind
from aiida_ilgf.workflows.base.builders import filled_builder
from aiida_ilgf.workflows.base.caller import CallerWorkChain, Waiting, failure_of, outputs_of, without_files
from aiida_ilgf.workflows.base.submission import close_cut_calls, name_process, ports_of, submit_once
from aiida_ilgf.workflows.engines import Engine

_COMMON_EXITS = {
    Exit.ERROR_INVALID_INPUT: (
        'An input turned out to be invalid during the run, for example once the structure had been relaxed. See the '
        'report of the workflow.'
    ),
    Exit.ERROR_JOB_FAILED: 'A job kept failing, or a child process was killed.',
    Exit.ERROR_NON_FINITE_FORCES: 'The engine gave forces that are not finite.',
    Exit.ERROR_CALCULATION_FAILED: 'A numerical method failed.',
    Exit.ERROR_NOT_CONVERGED: 'An SCF cycle or the relaxation of a periodic cell did not converge.',
}


class StageWorkChain(CallerWorkChain):
    """A stage that runs alone or as part of the chain."""

    _subject: ClassVar[str]
    """The port that takes the second argument of `get_builder_from_protocol`."""
    _stage: Callable[[orders.Inputs], orders.Orders[None]]

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the outline and the exit codes that every stage has, and run `_check` as the validator."""
        super().define(spec)
        spec.inputs.validator = ports.checking(cls._check)
        spec.outline(while_(cls.is_running)(cls.advance))
        cls._define_exits(spec, _COMMON_EXITS)

    @staticmethod
    def _define_exits(spec: Any, messages: Mapping[Exit, str]) -> None:
        for status, message in messages.items():
            spec.exit_code(int(status), status.name, message)

    @staticmethod
    def _define_reuse(spec: Any) -> None:
        spec.input(
            'reuse',
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help=(
                'Reuse any stage that an earlier run has computed from the same physical inputs, and continue an '
                'unfinished core.'
            ),
        )

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise ``InputError`` for whatever can be known to fail before any job has run."""

    @classmethod
    def _continue_from(cls, runs: Iterable[orm.WorkChainNode], builder: ProcessBuilder) -> None:
        """Let a builder continue from the earlier runs of its lineage, which are given newest first."""

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str | None,
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Return a builder with the settings of the protocol ``fast``, ``balanced`` (the default) or ``stringent``.

        :param code: The engine's code, or its label. It may be None if no forces are needed.
        :param structure: What the stage starts from: the crystal or, for a core, the Green's function.
        :param overrides: Values by port, as nodes or as a study file would give them. ``engine`` takes ``settings``
            (LAMMPS needs ``pair_style`` and ``potential`` there) and ``max_running``; ``surrogate`` a ``code`` too.
        :param options: Scheduler options, MPI and k-point pools, with any for one stage under its name.
        """
        values = {cls._subject: structure, **(overrides or {})}
        if code is not None:
            values['engine'] = {'code': code, 'options': options, **(values.get('engine') or {})}
        return filled_builder(cls, values, protocol or 'balanced')

    def load_instance_state(self, saved_state: Any, load_context: Any) -> None:
        """Close the calls of the worker that ran this workflow before. That worker may have run an earlier release."""
        rewind(self, saved_state)
        super().load_instance_state(saved_state, load_context)
        close_cut_calls(self.node)
        if self.runner.is_daemon_runner:
            orphans.release(self.node)

    def is_running(self) -> bool:
        """Return whether the stage has orders left."""
        return not self.ctx.get('is_done')

    def advance(self) -> ExitCode | None:
        """Carry out the stage's orders, up to the next one that has to be waited for."""
        try:
            self.to_context(awaited=next(self._waits))
        except StopIteration:
            self.ctx.is_done = True
        except IlgfError as error:
            failure = stage_error(error)
            self.report('%s', failure)
            return ExitCode(failure.status, str(failure))
        return None

    @cached_property
    def _waits(self) -> Waiting[None]:
        return self._carry_out()

    def _carry_out(self) -> Waiting[None]:
        if self.node.caller is None and self.inputs.get('reuse') and orphans.OWNER in self.node.base.extras:
            lineage = reuse.lineage_of(type(self), ports_of(self.inputs))
            self.node.base.extras.set(reuse.LINEAGE, lineage)
            yield from self._adopt(reuse.earlier_runs(type(self), lineage, reuse.LINEAGE))
        stage, answer, failure = self._stage(self._values()), None, None
        while True:
            try:
                order = stage.send(answer) if failure is None else stage.throw(failure)
            except StopIteration:
                return
            try:
                answer, failure = (yield from self._answer(order)), None
            except StageError as error:
                failure = error

    def _answer(self, order: Any) -> Waiting[Any]:
        match order:
            case orders.Call():
                function = CalculationFactory(f'ilgf.{order.function.__name__}')
                return self._opened(self._compute(function, **self._stored(order.inputs)))
            case orders.Batch(label, request):
                engine = self._engines[request.role].changed(request.settings)
                count, name = len(request.structures), label.replace('_', ' ')
                purpose = f'{"Relaxing" if request.mode else "Evaluating"} {number_of(count, "structure")} ({name})'
                batch = yield from self._batch(label, purpose, engine, self._stored(request.structures), request.task)
                return self._opened(without_files(outputs_of(batch)))
            case orders.Iterate():
                outputs = yield from self._iterate(order.label, path_of(order.function), self._stored(order.inputs))
                return self._opened(outputs.get('result', outputs))
            case orders.Substages():
                runs = yield from self._substages(order)
                return {label: self._outcome(run) for label, run in runs.items()}
            case orders.Publish(outputs):
                self.out_many({label: nodes for label, nodes in self._stored(outputs).items() if nodes != {}})
            case orders.Note(text, is_warning) if not any(self._earlier_calls.values()):
                (self.logger.warning if is_warning else self.report)('%s', text)

    @cached_property
    def _nodes(self) -> dict[int, tuple[Any, orm.Data]]:
        """Each value that the stage was given, with its node, keyed by the value's identity. This preserves the data
        links.
        """
        return {}

    def _values(self) -> dict[str, Any]:
        """Return the inputs as the stage takes them."""
        values = ports.values_of(self.inputs, self._opened)
        for name, value in values.items():
            if isinstance(self.inputs[name], orm.Dict | orm.List):
                self._nodes[id(value)] = value, self.inputs[name]
        return values

    def _opened(self, nodes: Any) -> Any:
        """Return the value of a node, or of each of some nodes by label."""
        if not isinstance(nodes, orm.Data):
            return {label: self._opened(node) for label, node in nodes.items()}
        if not isinstance(value := value_of(nodes), bool | int | float | str):
            self._nodes[id(value)] = value, nodes
        return value

    def _stored(self, value: Any) -> Any:
        """Undo `_opened`. A value that the stage has made itself gets a new node."""
        if id(value) in self._nodes:
            return self._nodes[id(value)][1]
        if isinstance(value, Mapping):
            return {label: self._stored(part) for label, part in value.items()}
        return value.namespace if isinstance(value, Engine) else node_of(value)

    def _outcome(self, run: orm.ProcessNode) -> orders.Outcome:
        outputs = self._opened(outputs_of(run, checked=False))
        return orders.Outcome(outputs, None if run.is_finished_ok else failure_of(run))

    def _substages(self, order: orders.Substages) -> Waiting[dict[str, orm.ProcessNode]]:
        """Run stages up to the engine's cap on running jobs, and return them when all have ended."""
        queue, runs = deque(order.runs), dict[str, orm.ProcessNode]()
        cap = self._engines['engine'].max_running if 'engine' in self._engines else 1
        while True:
            # Take over a shared stage that was killed only because the study that launched it was killed.
            queue.extendleft(label for label, run in runs.items() if self._is_orphan(run) and label not in queue)
            running = [run for run in runs.values() if not run.is_terminated]
            if queue and len(running) < cap:
                label = queue.popleft()
                runs[label] = yield from self._launch(label, WorkflowFactory(f'ilgf.{order.name}'), order.runs[label])
            elif running:
                yield running[0]
            elif not any(map(self._is_orphan, runs.values())):
                return runs

    def _is_orphan(self, run: orm.ProcessNode) -> bool:
        return run.is_killed and (caller := run.caller) is not None and caller.pk != self.node.pk and caller.is_killed

    def _launch(self, label: str, stage: Any, values: Mapping[str, Any]) -> Waiting[orm.ProcessNode]:
        """Launch another stage or, if ``reuse`` is on, return a run of it with the same physical inputs."""
        taken, may_reuse = self.ctx.setdefault('taken', {}), bool(self.inputs.get('reuse', False))
        if label in taken and not self._is_orphan(run := orm.load_node(taken[label])):  # type: ignore[arg-type]
            return run  # type: ignore[return-value]
        builder, on_daemon = stage.get_builder(), self.runner.is_daemon_runner
        builder.update(self._stored(values), **({'reuse': may_reuse} if 'reuse' in stage.spec().inputs else {}))
        key, lineage = (hashed(stage, ports_of(builder)) for hashed in (reuse.key_of, reuse.lineage_of))
        may_reuse &= 'restart' not in values  # a step decides which core this is, whatever the other inputs say
        name = "Green's function" if label == 'green' else label.replace('_', ' ')
        if may_reuse:
            yield from self._adopt(reuse.earlier_runs(stage, lineage, reuse.LINEAGE))
        with reuse.one_at_a_time():
            runs = reuse.earlier_runs(stage, key) if may_reuse else []
            while (found := reuse.shared_run(runs, may_wait=on_daemon)) is not None:
                if (objection := objection_to(found, self._versions)) is None:
                    self.report(f'Taking the {name} from {found.process_label}<{found.pk}>.')
                    taken[label] = found.uuid
                    return found
                self.report(f'Not taking the {name} from {found.process_label}<{found.pk}>. {objection}.')
                runs.remove(found)
            if may_reuse:
                related = reuse.earlier_runs(stage, lineage, reuse.LINEAGE)
                stage._continue_from((run for run in related if not objection_to(run, self._versions)), builder)

            def announced() -> ProcessBuilder:
                self._record(f'Starting the {name}')
                return builder

            name_process(node := submit_once(self, label, announced), name[0].upper() + name[1:])
            node.base.extras.set_many({reuse.KEY: key, reuse.LINEAGE: lineage, reuse.ON_DAEMON: on_daemon})
        return node
