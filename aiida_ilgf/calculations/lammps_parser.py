"""The parser of a LAMMPS job."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from aiida.common import LinkType
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_ilgf.calculations.lammps import SCREEN_FILE, read_task
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.engines.lammps import script as lammps

WALL_SECONDS = 'ilgf_wall_seconds'
"""The extra that holds how long a job ran. In an output, it would make equal results differ in their hashes."""


class LammpsParser(Parser):
    """Store the results up to the first structure that failed, so that only the rest need run again."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        """Read the temporary files."""
        folder = Path(kwargs['retrieved_temporary_folder'])
        cells, atoms, screen = (
            (folder / name).read_text('latin-1') if (folder / name).is_file() else ''
            for name in (lammps.CELLS_FILE, lammps.ATOMS_FILE, SCREEN_FILE)
        )
        if clock := re.search(r'^Clock (\d+\.\d+) (\d+\.\d+)$', screen, re.MULTILINE):
            self.node.base.extras.set(WALL_SECONDS, round(float(clock[2]) - float(clock[1]), 3))
        inputs = self.node.base.links.get_incoming(link_type=LinkType.INPUT_CALC).nested()
        structures, minimization = read_task(inputs)
        found = lammps.read_results(structures, minimization, cells, atoms, energies=bool(inputs.get('energies')))
        results = found[: next((index for index, result in enumerate(found) if not result.is_finite), None)]
        if results:
            self.out('results', ForcesData.of(results))
            if minimization:
                self.out('structures', StructuresData([result.atoms for result in results if result.atoms]))
        if len(results) == len(structures):
            return ExitCode(0)
        index = inputs['indices'][len(results)] if 'indices' in inputs else len(results)
        if len(results) < len(found) or 'Non-numeric' in screen:
            self.node.base.caching.is_valid_cache = False
            return self.exit_codes.ERROR_NON_FINITE_FORCES.format(index=index)
        return self.exit_codes.ERROR_JOB_FAILED.format(index=index, reason=self._reason(screen))

    def _reason(self, screen: str) -> str:
        if error := re.search(r'^ERROR.*', screen, re.MULTILINE):
            return error[0]
        lines = (self.node.get_scheduler_stderr() or '').strip().splitlines()
        return self.node.exit_message or (lines[-1][:300] if lines else 'it was killed, or never started')
