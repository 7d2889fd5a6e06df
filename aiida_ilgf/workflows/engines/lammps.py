"""LAMMPS as an engine."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida import orm

from aiida_ilgf.calculations.lammps import LammpsCalculation
from aiida_ilgf.workflows.engines.base import Engine, check_task
from aiida_ilgf.workflows.engines.codes import this_python

if TYPE_CHECKING:
    from aiida.engine import ProcessBuilder

    from aiida_ilgf.data.structures import StructuresData


class LammpsEngine(Engine):
    """An interatomic potential."""

    name = 'lammps'
    plugin = 'ilgf.lammps'

    @cached_property
    def python(self) -> orm.AbstractCode | None:
        """This Python, if the code is the LAMMPS that is installed in it. Any other may give different results."""
        beside_python = Path(self.code.get_executable()) == Path(sys.executable).with_name('lmp')
        is_serial = self._process_count(self.job_options('core')['resources']) == 1
        is_ours = beside_python and self._computer.transport_type == 'core.local' and importlib.util.find_spec('lammps')
        return this_python(self._computer) if is_ours and is_serial else None

    def process(
        self, structures: StructuresData, task: Mapping[str, Any], parent_folder: orm.RemoteData | None = None
    ) -> ProcessBuilder:
        """Return the process for a task. For a core's step it is the bare job: a workflow would double the cost."""
        energies = task.get('purpose') == 'energies'
        if not energies and (task.get('purpose') != 'core' or structures.count > 1):
            return super().process(structures, task)
        check_task(task, structures)
        builder = self.job(structures, task['stage'])
        builder.update({'energies': orm.Bool(True)} if energies else {})
        return builder

    def job(self, structures: StructuresData, stage: str, mode: str | None = None) -> ProcessBuilder:
        """Return the job that evaluates or relaxes all the structures."""
        options = self.job_options(stage)
        options.pop('npool', None)
        builder = LammpsCalculation.get_builder()
        builder.update(code=self.code, settings=self.settings, files=self.files, structures=structures)
        builder.update(metadata={'options': options}, **({'mode': orm.Str(mode)} if mode else {}))
        return builder

    def _default_processes(self, per_machine: int) -> int:
        return 1  # these structures are too small to gain from a whole machine
