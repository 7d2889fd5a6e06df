"""The whole chain, from a crystal to its relaxed dislocation core."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import if_

from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.green import GreenFunctionData, ModeData
from aiida_ilgf.data.lattice import BicrystalData
from aiida_ilgf.errors import InputError
from aiida_ilgf.workflows import core, green, starts
from aiida_ilgf.workflows.engines import clean_remote_folders
from aiida_ilgf.workflows.ports import define_ports
from aiida_ilgf.workflows.stage import StageWorkChain, outline_step
from aiida_ilgf.workflows.submission import submit_once


class StudyWorkChain(StageWorkChain):
    """Compute the Green's function of an interface and, if there is a dislocation, relax its core.

    The ports mirror the keys of a study file. Any stage's stored result may be given instead of computing it.
    """

    _subject = 'crystal'

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports, the outline and the exit codes."""
        super().define(spec)
        green.define_green_inputs(spec)
        spec.input('given.green_function', valid_type=GreenFunctionData, required=False, help="The Green's function.")
        spec.input('given.step', valid_type=StepData, required=False, help='A step from which to continue the core.')
        define_ports(spec, 'dislocation', 'regions', 'starts', 'relaxation', required=False)
        core.define_surrogate(spec)
        cls._define_reuse(spec)
        spec.input(
            'clean_workdir',
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help='Delete the working folders of all jobs at the end.',
        )
        spec.outline(cls.run_green, cls.inspect_green, if_(cls.has_dislocation)(cls.run_core, cls.inspect_core))
        spec.output('bicrystal', valid_type=BicrystalData, required=False, help='The relaxed interface and its energy.')
        spec.output('green_function', valid_type=GreenFunctionData, help="The Green's function, with its diagnostics.")
        spec.output('unstable_mode', valid_type=ModeData, required=False, help='The mode that stopped the workflow.')
        core.define_core_outputs(spec, required=False)
        starts.define_ranking_outputs(spec, required=False)
        cls._define_exits(spec, green.INSTABILITIES | core.CORE_EXITS)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        stored = _given_green(inputs)
        grains = green.check_green_inputs(inputs) if stored is None else stored.get_bicrystal().grains
        if (step := inputs.get('given', {}).get('step')) is not None:
            if 'starts' in inputs or not inputs.get('engine'):
                raise InputError('A step continues one core. Give an engine, and no starts.', 'given.step')
            core.CoreWorkChain._check({**inputs, 'green_function': stored, 'restart': step})
        elif 'dislocation' in inputs:
            core.check_core_inputs(inputs, grains)
        elif name := next((name for name in ('starts', 'surrogate') if inputs.get(name)), None):
            raise InputError('This input needs a dislocation. Add one, or remove the input.', name)

    @outline_step
    def run_green(self) -> None:
        """Compute the Green's function, unless it is given."""
        if _given_green(self.inputs) is None:
            inputs = self._pass_on(*(name for name in green.GreenFunctionWorkChain.spec().inputs if name != 'metadata'))
            self._await_stage('green', green.GreenFunctionWorkChain, **inputs)

    @outline_step
    def inspect_green(self) -> None:
        """Return the Green's function, or what there is of it."""
        if 'green' in self.ctx:
            self._return_outputs_of('green')
        else:
            self.out('green_function', _given_green(self.inputs))

    def has_dislocation(self) -> bool:
        """Return whether there is a core to relax."""
        return 'dislocation' in self.inputs or 'step' in self.inputs.get('given', {})

    @outline_step
    def run_core(self) -> None:
        """Relax the core from its one start, or from several."""
        inputs = self._pass_on('dislocation', 'regions', 'relaxation', 'engine', 'surrogate')
        inputs['green_function'] = _given_green(self.inputs) or self.ctx.green.outputs.green_function
        if 'starts' in self.inputs:
            self._await_stage('core', starts.StartsWorkChain, **inputs, **self._pass_on('starts', 'reuse'))
        elif (step := self.inputs.get('given', {}).get('step')) is not None:
            # The step decides which core this is, whatever the other inputs say, so no other run can stand in.
            builder: Any = core.CoreWorkChain.get_builder()
            builder.update(inputs, restart=step)
            self.to_context(core=submit_once(self, 'core', lambda: builder))
        else:
            self._await_stage('core', core.CoreWorkChain, **inputs)

    @outline_step
    def inspect_core(self) -> None:
        """Return the core, converged or not."""
        self._return_outputs_of('core')

    def _return_outputs_of(self, label: str) -> None:
        """Return all that a stage has returned, and stop if it has failed."""
        self.out_many(self.ctx[label].base.links.get_outgoing(link_type=LinkType.RETURN).nested())
        self._outputs_of(label)

    def on_terminated(self) -> None:
        """Clean the working folders if that was asked for."""
        super().on_terminated()
        if self.inputs.clean_workdir:
            self.report(f'Cleaned {clean_remote_folders(self.node)} working folders.')


def _given_green(inputs: Mapping[str, Any]) -> GreenFunctionData | None:
    given = inputs.get('given', {})
    if 'step' in given and 'green_function' not in given:
        return core.maker_of(given['step']).inputs.green
    return given.get('green_function')
