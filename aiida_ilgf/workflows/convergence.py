"""Converge an engine's settings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_ilgf.data.result import ResultData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.dft.convergence import TOLERANCES, convergence
from aiida_ilgf.study.protocols import check_protocol
from aiida_ilgf.workflows.base.ports import define_ports
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.engines import define_engine, engine_of

_TOLERANCES = {
    'tolerance': 'The relative error allowed in each elastic modulus, the interface energy and the forces.',
    'strain_tolerance': 'The relative error allowed in the lattice parameter.',
}


class ConvergenceWorkChain(StageWorkChain):
    """Find the least expensive cutoff, k-points and smearing that agree with more accurate settings on small test
    cells.

    The settings are compared by the elastic constants, the interface energy, and the forces in a sheared cell, with and
    without each solute.
    """

    _subject = 'crystal'
    _stage = staticmethod(convergence)

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the ports and the outline."""
        super().define(spec)
        define_ports(spec, 'crystal', 'interface', required=True)
        define_ports(spec, 'upper_crystal', 'structure', 'line', 'solutes', required=False)
        for name, text in _TOLERANCES.items():
            spec.input(name, valid_type=orm.Float, help=text)
        define_engine(spec)
        cls._define_reuse(spec)
        spec.output(
            'convergence', valid_type=ResultData, help='The converged settings, and every measurement that led to them.'
        )

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: orm.AbstractCode | str | None,
        structure: Any,
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Return a builder with the tolerances of a protocol. The parameters are those of the other stages."""
        check_protocol(protocol := protocol or 'balanced')
        tolerances = dict(zip(_TOLERANCES, TOLERANCES[protocol], strict=True))
        return super().get_builder_from_protocol(
            code, structure, protocol, {**tolerances, **(overrides or {})}, options
        )

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        if engine_of(inputs['engine']).program.convergence() is None:
            raise InputError(
                'Convergence tests work only with Quantum ESPRESSO. Use pw as the engine (engine.pw in a study file).',
                'engine',
            )
        for name in _TOLERANCES:
            if not 0 < inputs[name].value < 1:
                raise InputError('This tolerance is relative. Give a number between 0 and 1.', name)
