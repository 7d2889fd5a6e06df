"""Build or read an interface, and relax it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida_ilgf.data.green import ModeData
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain import checks, to_green
from aiida_ilgf.workflows.base.ports import define_ports, values_of
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.engines import define_engine


class InterfaceWorkChain(StageWorkChain):
    """Find the lowest-energy structure of an interface between relaxed crystals, and its energy.

    The atoms of each candidate are displaced randomly before relaxation, since a symmetric structure can be a saddle
    point. A given ``structure`` is relaxed only if there is an engine.
    """

    _subject = 'crystal'
    _stage = staticmethod(to_green.interface)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports and the outline."""
        super().define(spec)
        define_ports(spec, 'crystal', 'upper_crystal', 'interface', 'line', 'structure', required=False)
        spec.input(
            'unstable.bicrystal',
            valid_type=BicrystalData,
            required=False,
            help='An interface at a saddle point of the energy.',
        )
        spec.input(
            'unstable.mode',
            valid_type=ModeData,
            required=False,
            help='The unstable mode along which to displace the interface.',
        )
        spec.inputs['unstable'].help = 'Move the given interface off its saddle point, instead of building a new one.'
        for side in ('lower', 'upper'):
            text = f'The force constants of the {side} crystal.'
            spec.input(f'preconditioner.{side}', valid_type=ForceConstantsData, required=False, help=text)
        spec.inputs['preconditioner'].help = (
            "If these force constants are given, aiida-ilgf's own minimizer relaxes the interface, in far fewer force "
            "calls than the engine's minimizer."
        )
        define_engine(spec, required=False)
        spec.output('bicrystal', valid_type=BicrystalData, help='The relaxed interface, with its energy in mJ/m².')

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        if list(inputs.get('preconditioner', ())) == ['upper']:
            raise InputError("The lower crystal's force constants are missing. Give them too.", 'preconditioner')
        checks.check_interface(values_of(inputs))
