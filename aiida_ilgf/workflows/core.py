"""Relax a dislocation core with flexible boundaries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_ilgf.calculations import cores
from aiida_ilgf.data.core import ClusterData, CoreAnalysisData, CoreData, StepData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.data.model import ModelData
from aiida_ilgf.errors import InputError
from aiida_ilgf.provenance.steps import cluster_of, folder_before, last_step, maker_of, previous_of
from aiida_ilgf.relaxation.driver import may_step
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.step import PHASES
from aiida_ilgf.study import job
from aiida_ilgf.study.chain import orders, to_core
from aiida_ilgf.study.chain.checks import check_core
from aiida_ilgf.study.chain.core_steps import relaxation_of
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.workflows.base.caller import Waiting, failure_of
from aiida_ilgf.workflows.base.ports import define_ports, read, values_of
from aiida_ilgf.workflows.base.reuse import LIMITS
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.engines import Engine, define_engine, engine_of
from aiida_ilgf.workflows.engines.python import runs_in_one_job

__all__ = ['CoreWorkChain', 'last_step']

CORE_EXITS = {
    Exit.ERROR_CORE_DIVERGED: 'The forces grew without bound. The last accepted state is kept.',
    Exit.ERROR_OUT_OF_STEPS: 'The core has not converged in max_steps force calls. It can continue from its last step.',
    Exit.ERROR_CORE_ESCAPED: 'The core kept moving out of region 1. The last accepted state is kept.',
    Exit.ERROR_CORE_STALLED: 'The forces have stopped decreasing. The state with the smallest forces is kept.',
}


def define_core_outputs(spec: Any, *, required: bool) -> None:
    """Add the outputs of a relaxed core."""
    spec.output(
        'core',
        valid_type=CoreData,
        required=required,
        help='The last state that the minimizer has accepted. After a stall, the state with the smallest forces.',
    )
    spec.output(
        'analysis',
        valid_type=CoreAnalysisData,
        required=required,
        help='The displacement maps, partials and Nye tensor of the core.',
    )
    spec.output(
        'model',
        valid_type=ModelData,
        required=False,
        help='The model that was learned from the force calls of this core.',
    )


def define_model(spec: Any) -> None:
    """Add the port for the learned model of an earlier core."""
    text = 'The model of an earlier core with the same material and engine, to start from.'
    spec.input('model', valid_type=ModelData, required=False, help=text)


def check_model(inputs: Mapping[str, Any], green: GreenFunctionData | None, engine: Engine | None = None) -> None:
    """Refuse a ``model`` that a core could not start from. The lattice is compared once there is a Green's function."""
    if (node := inputs.get('model')) is None:
        return
    if inputs.get('surrogate') or read(inputs, 'relaxation').method != 'lbfgs':
        raise InputError(
            'A learned model can be used only with the method lbfgs (also called trust-region), and without a '
            'surrogate. Omit the model.',
            'model',
        )
    if node.base.attributes.get('fingerprint') != (engine or engine_of(inputs['engine'])).core_fingerprint:
        raise InputError(
            'This model was learned with another engine, potential or DFT settings. '
            'Use the same ones, or leave the model out.',
            'model',
        )
    function = None if green is None else green.get_green_function()
    if function is not None and Knowledge.of(function, node.get_model()) is Knowledge.of(function):
        raise InputError(
            f'This model was learned on another material ({", ".join(node.base.attributes.get("elements"))}), with '
            'other elements or other distances between its atoms. Give a model of this material, or leave the model '
            'out.',
            'model',
        )


def define_surrogate(spec: Any) -> None:
    """Add the ports of a second engine."""
    define_engine(spec, 'surrogate', required=False)
    spec.inputs['surrogate'].help = (
        'A second, cheaper engine that relaxes the core before the main engine does. Convergence is judged by the '
        'forces of the main engine.'
    )


def _described(engine: Engine) -> dict[str, Any]:
    return {'name': engine.name, 'vacuum': engine.vacuum, 'fingerprint': engine.core_fingerprint}


class CoreWorkChain(StageWorkChain):
    """Put a dislocation into the bicrystal of a Green's function, and relax its core.

    With DFT each step is one plain evaluation and one calculation function. An inexpensive engine takes all steps in
    one job. A step's node, with the nodes that it was made from, holds the whole state, so a run can continue from any
    step.
    """

    _subject = 'green_function'
    _stage = staticmethod(to_core.core)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports, the outline and the exit codes."""
        super().define(spec)
        spec.input('green_function', valid_type=GreenFunctionData, help="The Green's function of the bicrystal.")
        define_ports(spec, 'dislocation', 'regions', 'relaxation', required=False)
        spec.input(
            'restart',
            valid_type=StepData,
            required=False,
            help='A step of an earlier run to continue from. It replaces the inputs "dislocation" and "regions".',
        )
        define_engine(spec)
        define_surrogate(spec)
        define_model(spec)
        define_core_outputs(spec, required=True)
        cls._define_exits(spec, CORE_EXITS)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        values = values_of(inputs, lambda node: node)
        check_model(inputs, inputs['green_function'])
        if (step := inputs.get('restart')) is None:
            check_core(values, inputs['green_function'].get_bicrystal().grains)
            return
        earlier = maker_of(step).inputs
        if earlier.green.uuid != inputs['green_function'].uuid:
            raise InputError(
                f"This step was computed with the Green's function that has the PK {earlier.green.pk}. Give that "
                "Green's function.",
                'restart',
            )
        for key in ('method', 'subtract_surface_forces'):
            if earlier.settings[key] != getattr(relaxation_of(values), key):
                raise InputError(
                    f'This step was computed with relaxation.{key} set to {earlier.settings[key]}. Keep that setting.',
                    'restart',
                )
        if earlier.engines['engine'] != _described(values['engine']):
            raise InputError(
                'This step holds forces from another engine, potential or DFT settings. Continue with the same ones. '
                'Only the code, its options, and the mixing and threshold of the SCF cycle may change.',
                'restart',
            )
        if 'surrogate' in earlier.engines.get_dict() and not inputs.get('surrogate'):
            raise InputError('This step was made with a surrogate. Give the same surrogate.', 'surrogate')

    @classmethod
    def _continue_from(cls, runs: Iterable[orm.WorkChainNode], builder: ProcessBuilder) -> None:
        for step in filter(None, map(last_step, runs)):
            if step.creator.inputs.green.uuid == builder['green_function'].uuid:
                builder['restart'] = step
                return

    def _answer(self, order: Any) -> Waiting[Any]:
        if not isinstance(order, orders.Relax):
            return (yield from super()._answer(order))
        settings = order.settings
        self._constant = {
            'green': self.inputs.green_function,
            'settings': orm.Dict(settings.model_dump(mode='json')).store(),
            'engines': orm.Dict({role: _described(engine) for role, engine in self._engines.items()}).store(),
        }
        self._step = self._first_step(order)
        last_call = self._count('force_calls') + settings.max_steps
        if (newest := last_step(self.node)).pk != getattr(self.inputs.get('restart'), 'pk', None):
            self._step = newest  # the steps before a restart need not be gone through again
        self._earlier_calls['advance_relaxation'].clear()
        self._earlier_calls['request_of'].clear()
        take_steps = self._step_in_jobs if runs_in_one_job(self._engines) else self._step_by_step
        failure = yield from take_steps(last_call)
        if failure is None and self._count('status') == 'running':
            again = (
                'Run the workflow again to continue. Either set the input "reuse" to True, or pass the step '
                f'{self._step.pk} as the input "restart".'
            )
            failure = to_core.core_failure('running', self._count('force_calls'), self._count('max_force'), again)
        core = self._compute(cores.finish_relaxation, **self._memory())
        model = self._compute(cores.extract_model, core=core, engines=self._constant['engines'])
        return orders.Outcome(self._opened({'core': core, 'model': model}), failure)

    def _first_step(self, order: orders.Relax) -> StepData:
        """Ask for the first forces on a new cluster, or take up an earlier run."""
        if (step := self.inputs.get('restart')) is None:
            start = {'cluster': self._stored(order.cluster), **orders.some(self.inputs, 'model')}
            return self._compute(cores.begin_relaxation, **start, **self._constant)['step']
        step = _before_non_finite(step)
        old, new = maker_of(step).inputs.settings.get_dict(), self._constant['settings'].get_dict()
        if old.keys() != new.keys() or any(old[limit] != new[limit] for limit in LIMITS):
            # A state that ended the run under the old limits may not end it under the new ones, so its last forces are
            # tested again.
            while step.base.attributes.get('phase') not in ('scale', 'surface', 'relax'):
                step = previous_of(step)
        self.report(f'Continuing after {step.base.attributes.get("force_calls")} force calls.')
        return step

    def _count(self, name: str) -> Any:
        return self._step.base.attributes.get(name)

    def _may_step(self, last_call: int) -> bool:
        return may_step(self._step.base.attributes.all, last_call)

    def _memory(self) -> dict[str, orm.Data]:
        """Return the inputs of the call after the newest step."""
        return {**self._constant, 'cluster': cluster_of(self._step), 'step': self._step}

    def _step_in_jobs(self, last_call: int) -> Waiting[StageError | None]:
        """Take all steps in one job. After a crash or a time-out, another goes on from the last step."""
        while self._may_step(last_call):
            inputs = {**self._memory(), 'last_call': orm.Int(last_call)}
            if 'request' in (made := maker_of(self._step).outputs):
                inputs['request'] = made.request
            ended = yield from self._job(f'steps_{self._count("index")}', job.CORE, inputs)
            steps: list[Any] = ended.base.links.get_outgoing(StepData).all_nodes()
            self._step = max(steps, key=lambda step: step.base.attributes.get('index'), default=self._step)
            if not (ended.is_finished_ok or (steps and ended.exit_status == Exit.ERROR_JOB_FAILED)):
                return failure_of(ended)
            if not steps:  # it was asked to stop before its first, and the same label would give the same job again
                break
        return None

    def _step_by_step(self, last_call: int) -> Waiting[StageError | None]:
        """Take each step from a job of its own. A failed one ends the loop, and the last good state is kept."""
        taken_up = self._step.pk if 'restart' in self.inputs else None
        while self._may_step(last_call):
            made, role = maker_of(self._step).outputs, self._count('engine')
            request = made.request if 'request' in made else self._compute(cores.request_of, step=self._step)
            ended = _answer_to(request) if self._step.pk == taken_up else None
            if ended is None:
                parent = folder_before(self._step) if role == 'engine' else None
                task, label = {'stage': 'core', 'purpose': 'core'}, f'forces_{self._count("index")}'
                subject = PHASES.get(self._count('phase'), 'the core')
                purpose = f'Core, step {self._count("index") + 1}: forces of the {role} on {subject}'
                ended = yield from self._batch(label, purpose, self._engines[role], request, task, parent)
            if not ended.is_finished_ok:
                return failure_of(ended)
            outputs = self._compute(cores.advance_relaxation, results=ended.outputs.results, **self._memory())
            self._step = outputs['step']
            if isinstance(moved := outputs.get('cluster'), ClusterData):
                x, z = moved.base.attributes.get('center')
                self.report(f'The regions follow the core to x = {x:.2f}, z = {z:.2f} Å.')
        return None


def _before_non_finite(step: StepData) -> StepData:
    """Return the step that first asked for the forces that were not finite, if a run has ended on such forces."""
    if step.base.attributes.get('status') != 'diverged' or 'not finite' not in step.get_step().scalars.get(
        'reason', ''
    ):
        return step
    step = previous_of(step)
    while (run := step.get_step().run) is not None and run.retreats:
        step = previous_of(step)
    return step


def _answer_to(request: Any) -> Any:
    """Return the process that has evaluated a request for an interrupted run, if there is one."""
    for run in request.base.links.get_outgoing(orm.ProcessNode).all_nodes():
        results = run.outputs.results.get_results() if run.is_finished_ok and 'results' in run.outputs else []
        if len(results) == request.count and all(result.is_finite for result in results):
            return run
    return None
