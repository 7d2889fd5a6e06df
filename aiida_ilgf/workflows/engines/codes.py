"""Which engine an AiiDA code belongs to, and codes for the programs on this machine."""

from __future__ import annotations

import pkgutil
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent
from aiida.manage.configuration import get_config, get_profile

from aiida_ilgf.engines.registry import find_executable, program_class, programs
from aiida_ilgf.errors import InputError

if TYPE_CHECKING:
    from aiida_ilgf.workflows.engines.base import Engine

PYTHON = 'ilgf.python'
"""The plugin of a code that is a Python with this package. Any engine without a plugin of its own runs in one."""
_ENGINE = 'ilgf_engine'
"""The extra that tells for which engine such a code was made."""
_ONE_THREAD = 'export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1'


def half_of(name: str) -> type[Engine]:
    """Return the class that builds the jobs of the engine with a name."""
    return pkgutil.resolve_name(program_class(name).workflow_half)


def engine_name(code: orm.AbstractCode, settings: Any) -> str:
    """Return the engine that a code runs. One Python serves many, so the settings may name it, as ``engine``."""
    if (plugin := code.default_calc_job_plugin) == PYTHON:
        return settings.get('engine') or code.base.extras.get(_ENGINE, 'ase')
    plugins = {half_of(name).plugin: name for name in programs()}
    if plugin not in plugins:
        message = f'The code {code.label} is for {plugin}. Give one whose default plugin is {" or ".join(plugins)}.'
        raise InputError(message, 'code')
    return plugins[plugin]


def labeled_code(engine: str, label: str) -> orm.AbstractCode:
    """Return the code with a label, if it can run an engine."""
    try:
        code = orm.load_code(label)
    except (NotExistent, ValueError):
        raise InputError(f'There is no AiiDA code {label!r}. Choose one from `verdi code list`.', 'code') from None
    except MultipleObjectsError:
        raise InputError(f'Several codes are called {label!r}. Give LABEL@COMPUTER, or the PK.', 'code') from None
    if code.default_calc_job_plugin != (plugin := half_of(engine).plugin):
        message = f'The code {label} is for {code.default_calc_job_plugin}. Give one whose default plugin is {plugin}.'
        raise InputError(message, 'code')
    return code


def local_code(engine: str) -> orm.AbstractCode:
    """Return the code for an engine's program on this machine."""
    half = half_of(engine)
    code = _installed(local_computer(is_slow=half.is_slow), find_executable(program_class(engine)), half.plugin, engine)
    if half.plugin == PYTHON:
        code.base.extras.set(_ENGINE, engine)
    return code


def this_python(computer: orm.Computer) -> orm.AbstractCode:
    """Return the code for the Python that is running, on a computer that is this machine."""
    return _installed(computer, sys.executable, PYTHON, 'python')


def _installed(computer: orm.Computer, path: str, plugin: str, name: str) -> orm.AbstractCode:
    codes = orm.QueryBuilder().append(orm.InstalledCode, filters={'dbcomputer_id': computer.pk}, tag='code')
    existing = codes.order_by({'code': 'id'}).all(flat=True)
    lines, folder = [_ONE_THREAD], Path(path).parent
    if plugin != PYTHON and (folder / 'mpirun').exists():  # that of another MPI would start separate copies
        lines.append(f'export PATH={shlex.quote(str(folder))}:"$PATH"')
    for code in existing:
        same = (str(code.filepath_executable), code.default_calc_job_plugin) == (path, plugin)
        same &= not code.label.startswith(f'ilgf-{name}') or code.prepend_text == '\n'.join(lines)
        if same and not code.is_hidden and (plugin != PYTHON or code.base.extras.get(_ENGINE, 'python') == name):
            return code
    taken = {code.label for code in existing}
    labels = (f'ilgf-{name}' + (f'-{number}' if number > 1 else '') for number in range(1, len(taken) + 2))
    return orm.InstalledCode(
        computer=computer,
        filepath_executable=path,
        label=next(label for label in labels if label not in taken),
        default_calc_job_plugin=plugin,
        prepend_text='\n'.join(lines),
    ).store()


def local_computer(*, is_slow: bool = False) -> orm.Computer:
    """Return a computer that runs an engine's jobs here.

    A profile's own ``localhost`` may poll slowly or use a queue, so it is left unchanged and a separate computer is
    created. Quick jobs are polled so often that polling slow ones at the same rate would take a large part of a
    processor core.
    """
    profile = get_profile()
    assert profile is not None
    computers = {computer.label: computer for computer in orm.Computer.collection.all()}
    name, interval, engine = ('localhost-dft', 1.5, 'pw') if is_slow else ('localhost', 0.1, 'lammps')
    description = f'This machine, as set up by aiida-ilgf for {engine}'
    for computer in computers.values():
        if computer.description == description and computer.is_configured:
            return computer
    labels = (name, f'{name}-ilgf', *(f'{name}-ilgf-{number + 2}' for number in range(len(computers))))
    computer = orm.Computer(
        label=next(label for label in labels if label not in computers),
        hostname='localhost',
        description=description,
        transport_type='core.local',
        scheduler_type='core.direct',
        workdir=str(Path(get_config().dirpath) / 'scratch' / profile.name),
    ).store()
    computer.configure(safe_interval=0, use_login_shell=False)
    computer.set_minimum_job_poll_interval(interval)
    computer.set_default_mpiprocs_per_machine(1)
    return computer
