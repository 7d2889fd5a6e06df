"""Force constants of a crystal or an interface from finite displacements."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData
from aiida_ilgf.data.structures import to_structure_data
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain import to_green
from aiida_ilgf.workflows.base.ports import define_ports, read
from aiida_ilgf.workflows.base.stage import StageWorkChain
from aiida_ilgf.workflows.engines import define_engine


class ForceConstantsWorkChain(StageWorkChain):
    """Displace the atoms of a crystal or of a relaxed interface, and collect the force constants.

    A crystal is also strained, for its elastic constants. An interface's supercell is one period thick along the line,
    unless the settings give a ``line_size``.
    """

    _subject = 'structure'
    _stage = staticmethod(to_green.force_constants)

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports and the outline."""
        super().define(spec)
        spec.input(
            'structure',
            valid_type=(orm.StructureData, BicrystalData),
            serializer=to_structure_data,
            help='A relaxed crystal, or a relaxed interface.',
        )
        define_ports(spec, 'force_constants', required=False)
        for side in ('lower', 'upper'):
            text = (
                f'The force constants of the {side} crystal. With collective displacements, the force constants of '
                'the interface are fitted as a correction to these.'
            )
            spec.input(f'{side}_constants', valid_type=ForceConstantsData, required=False, help=text)
        define_engine(spec)
        spec.output(
            'constants', valid_type=ForceConstantsData, help='The force constants, before sum rules are imposed.'
        )

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        if inputs['structure'].base.attributes.get('is_perfect', False):
            raise InputError(
                'This bicrystal is a perfect crystal, so it has no interface force constants. To compute the bulk '
                'force constants, give the crystal as a StructureData.',
                'structure',
            )
        is_interface = isinstance(inputs['structure'], BicrystalData)
        if (
            is_interface
            and read(inputs, 'force_constants').displacements == 'collective'
            and 'lower_constants' not in inputs
        ):
            raise InputError(
                "Collective displacements need the crystal's force constants. Give them.", 'lower_constants'
            )
