"""Relax a crystal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_ilgf.calculations.interfaces import batch_of, restore_crystal
from aiida_ilgf.data.structures import from_structure_data
from aiida_ilgf.lattice.crystal import symmetry
from aiida_ilgf.workflows.engines import define_engine
from aiida_ilgf.workflows.ports import define_ports
from aiida_ilgf.workflows.stage import StageWorkChain, outline_step


class CrystalWorkChain(StageWorkChain):
    """Relax a crystal to zero stress, and keep its orientation, kinds and symmetry."""

    _subject = 'crystal'

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the ports and the outline."""
        super().define(spec)
        define_ports(spec, 'crystal', required=True)
        define_engine(spec)
        spec.outline(cls.run_relaxation, cls.results)
        spec.output('crystal', valid_type=orm.StructureData, help='The relaxed crystal.')

    @classmethod
    def _check(cls, inputs: Mapping[str, Any]) -> None:
        symmetry(from_structure_data(inputs['crystal']))

    @outline_step
    def run_relaxation(self) -> None:
        """Relax the atoms and the cell."""
        batch = self._compute(batch_of, structure=self.inputs.crystal)
        self._await('relax', lambda: self._engine.relax(batch, stage='bulk', mode='cell'))

    @outline_step
    def results(self) -> None:
        """Turn the crystal back, and make its symmetry exact."""
        relaxed = self._outputs_of('relax').structures
        self.out('crystal', self._compute(restore_crystal, start=self.inputs.crystal, relaxed=relaxed))
