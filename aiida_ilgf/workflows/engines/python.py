"""Engines that run in Python: ASE calculators, those of other packages, and any inexpensive engine that takes many
steps.
"""

from __future__ import annotations

import json
import shlex
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from aiida import orm

from aiida_ilgf.calculations.python import PythonCalculation
from aiida_ilgf.engines.contract import Program
from aiida_ilgf.engines.registry import name_of
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.study import job
from aiida_ilgf.workflows.engines.base import Engine
from aiida_ilgf.workflows.engines.codes import PYTHON
from aiida_ilgf.workflows.engines.grouped_batch import GroupedBatchWorkChain
from aiida_ilgf.workflows.engines.remote import listing

if TYPE_CHECKING:
    from aiida.engine import ProcessBuilder
    from ase import Atoms

    from aiida_ilgf.data.structures import StructuresData


class PythonEngine(Engine):
    """Any `Program`, in a Python that has this package. Its stored settings name it, as ``engine``."""

    plugin = PYTHON
    batch = 'python'

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        super().__init__(namespace)
        self.name = self.settings['engine']

    @classmethod
    def prepare(
        cls, program: Program, structures: Sequence[Atoms], protocol: str
    ) -> tuple[dict[str, Any], dict[str, orm.SinglefileData]]:
        """Return the settings with the engine's name, and the files."""
        values, files = super().prepare(program, structures, protocol)
        return {**values, 'engine': name_of(program)}, files

    @classmethod
    def installed_versions(cls, code: orm.AbstractCode, program: Program, values: Mapping[str, Any]) -> dict[str, str]:
        """Return the versions in the code's Python. A Python other than the current one is queried at most once a
        minute.
        """
        is_here = code.computer is not None and code.computer.transport_type == 'core.local'
        if is_here and str(code.get_executable()) == sys.executable:
            return program.versions()
        question = json.dumps([values['engine'], {key: values[key] for key in values if key != 'engine'}])
        if (versions := _asked(code.uuid, question, time.time() // 60)) is None:
            message = (
                f'The code {code.label} did not report the version of its calculator, so stored results of any '
                'version may be reused. Check that this code can be run, or use --fresh after upgrading the '
                'calculator.'
            )
            warnings.warn(message, IlgfWarning, stacklevel=2)
        return versions or {}

    @property
    def values(self) -> dict[str, Any]:
        """The settings of the program."""
        return {key: value for key, value in self.settings.items() if key != 'engine'}

    @property
    def python(self) -> orm.AbstractCode | None:
        """The engine's own code, unless its force calls are expensive."""
        return None if self.program.is_dft else self.code

    def job(self, structures: StructuresData, stage: str, mode: str | None = None) -> ProcessBuilder:
        """Return the job that evaluates or relaxes all the structures."""
        inputs: dict[str, Any] = {'structures': structures, **({'mode': orm.Str(mode)} if mode else {})}
        return python_job({'engine': self}, stage, job.BATCH, **inputs)

    def _default_processes(self, per_machine: int) -> int:
        return 1


@lru_cache
def _asked(uuid: str, question: str, _minute: float) -> dict[str, str] | None:
    """Return the versions that a code reports in the environment of its jobs, or None if it cannot."""
    code: Any = orm.load_node(uuid)
    command = shlex.join([str(code.get_executable()), '-m', job.__name__, 'versions'])
    script = '\n'.join([code.computer.get_prepend_text(), code.prepend_text, command])
    with suppress(Exception), code.computer.get_transport() as transport:  # each transport has its own errors
        return json.loads(transport.exec_command_wait(script, stdin=question)[1].splitlines()[-1])
    return None


class PythonBatchWorkChain(GroupedBatchWorkChain):
    """Evaluate or relax structures with an engine that runs in Python."""


def runs_in_one_job(engines: Mapping[str, Engine]) -> bool:
    """Return whether the engine, and the surrogate if there is one, are inexpensive and run in the same Python."""
    codes = [engine.python for engine in engines.values()]
    places = {code and (code.computer and code.computer.pk, str(code.get_executable())) for code in codes}
    return len(places) == 1 and None not in places


def python_job(engines: Mapping[str, Engine], stage: str, procedure: str, /, **arguments: Any) -> ProcessBuilder:
    """Return the job that runs a procedure with some engines, by their roles."""
    main = engines['engine']
    builder: Any = PythonCalculation.get_builder()
    options = {key: value for key, value in main.job_options(stage).items() if key != 'npool'}
    programs: dict[str, dict[str, Any]] = {
        role: {port: value for port, value in engine.namespace.items() if port in ('settings', 'files', 'versions')}
        for role, engine in engines.items()
    }
    builder.update(
        code=main.python or main.code,
        task=orm.Dict({'procedure': procedure, 'engines': {role: engine.name for role, engine in engines.items()}}),
        programs=programs,
        metadata={'options': options | {'withmpi': False}},  # a calculator starts its own parallel program
        **arguments,
    )
    return builder


def kept_results(run: Any) -> int:
    """Return how many results or steps an ended job has left in its folder, for another job to go on from."""
    folder = getattr(run.outputs, 'remote_folder', None)
    if not folder or not run.is_terminated or folder.is_cleaned:
        return 0
    return sum(name != job.CALLS.name for name in listing(folder, str(job.DONE)) or ())
