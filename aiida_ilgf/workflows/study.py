"""The whole chain, from a crystal to its relaxed dislocation core."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.green import GreenFunctionData, ModeData
from aiida_ilgf.data.lattice import BicrystalData
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain import checks, to_core
from aiida_ilgf.workflows import core, green, properties, starts
from aiida_ilgf.workflows.base.builders import structures_in
from aiida_ilgf.workflows.base.caller import Waiting
from aiida_ilgf.workflows.base.ports import define_ports, read
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.engines import Engine, clean_remote_folders, engine_of


class StudyWorkChain(StageWorkChain):
    """Compute the Green's function of an interface and relax its dislocation or crack, with any barrier or solutes.

    The ports mirror the keys of a study file. Any stage's stored result may be given instead of computing it.
    """

    _subject = 'crystal'
    _stage = staticmethod(to_core.study)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports, the outline and the exit codes."""
        super().define(spec)
        green.define_green_inputs(spec)
        spec.input('given.green_function', valid_type=GreenFunctionData, required=False, help="The Green's function.")
        spec.input(
            'given.step',
            valid_type=StepData,
            required=False,
            help='A stored step from which to continue the relaxation of the core.',
        )
        define_ports(spec, 'dislocation', 'regions', 'starts', 'relaxation', *properties.OUTPUTS, required=False)
        starts.define_accuracy(spec, required=False)
        core.define_surrogate(spec)
        core.define_model(spec)
        cls._define_reuse(spec)
        spec.input(
            'clean_workdir',
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help='Delete the working folders of all jobs at the end.',
        )
        spec.output('bicrystal', valid_type=BicrystalData, required=False, help='The relaxed interface and its energy.')
        spec.output('green_function', valid_type=GreenFunctionData, help="The Green's function, with its diagnostics.")
        spec.output(
            'unstable_mode', valid_type=ModeData, required=False, help='The unstable mode that stopped the workflow.'
        )
        core.define_core_outputs(spec, required=False)
        starts.define_ranking_outputs(spec, required=False)
        for name, text in properties.OUTPUTS.items():
            spec.output(name, valid_type=ResultData, required=False, help=text)
        cls._define_exits(spec, green.INSTABILITIES | core.CORE_EXITS)

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        stored = _given_green(inputs)
        values = green.green_values(inputs)
        grains = checks.check_green(values) if stored is None else stored.get_bicrystal().grains
        if (step := inputs.get('given', {}).get('step')) is not None:
            if 'starts' in inputs or not inputs.get('engine'):
                raise InputError(
                    'To continue from a stored step, give the input "engine" and omit the input "starts".', 'given.step'
                )
            core.CoreWorkChain._check({**inputs, 'green_function': stored, 'restart': step})
        else:
            checks.check_defect(values, grains)
            if 'model' in inputs:
                _check_model(inputs, stored)

    def _values(self) -> dict[str, Any]:
        values = super()._values()
        if (stored := _given_green(self.inputs)) is not None:
            values['given']['green_function'] = self._opened(stored)
        return values

    def _launch(self, label: str, stage: Any, values: Mapping[str, Any]) -> Waiting[orm.ProcessNode]:
        """Withhold the solutes' own files from the other stages, so that those stages are reused for any choice of
        solutes.
        """
        if 'solutes' in self.inputs and 'solutes' not in values:
            guests = _guests(self.inputs)
            values = {port: one.without(guests) if isinstance(one, Engine) else one for port, one in values.items()}
        return super()._launch(label, stage, values)

    def on_terminated(self) -> None:
        """Clean the working folders if that was asked for."""
        super().on_terminated()
        if self.inputs.clean_workdir:
            self.report(f'Cleaned {clean_remote_folders(self.node)} working folders.')


def _hosts(inputs: Mapping[str, Any]) -> set[str]:
    return {symbol for atoms in structures_in(inputs) for symbol in atoms.symbols}


def _guests(inputs: Mapping[str, Any]) -> set[str]:
    return set(read(inputs, 'solutes').symbols) - _hosts(inputs)


def _check_model(inputs: Mapping[str, Any], green: GreenFunctionData | None) -> None:
    if 'dislocation' not in inputs:
        raise InputError('A learned model can be used only to relax a dislocation core. Leave the model out.', 'model')
    engine, elements = engine_of(inputs['engine']), inputs['model'].base.attributes.get('elements')
    core.check_model(inputs, green, engine.without(_guests(inputs)) if 'solutes' in inputs else engine)
    if green is None and set(elements) != _hosts(inputs):
        raise InputError(
            f'This model was learned on another material ({", ".join(elements)}). Give a model of this material, or '
            'leave the model out.',
            'model',
        )


def _given_green(inputs: Mapping[str, Any]) -> GreenFunctionData | None:
    given = inputs.get('given', {})
    if 'step' in given and 'green_function' not in given:
        return core.maker_of(given['step']).inputs.green
    return given.get('green_function')
