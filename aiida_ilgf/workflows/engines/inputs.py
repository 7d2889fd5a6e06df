"""The ports of an engine, and what fills them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.common import NotExistent
from pydantic import BaseModel

from aiida_ilgf.engines.contract import Program
from aiida_ilgf.engines.options import JobOptions
from aiida_ilgf.engines.registry import name_of, program_class
from aiida_ilgf.errors import InputError
from aiida_ilgf.procedure import STAGES
from aiida_ilgf.study.protocols import check_protocol
from aiida_ilgf.workflows.engines.base import Engine
from aiida_ilgf.workflows.engines.codes import engine_name, half_of

if TYPE_CHECKING:
    from ase import Atoms


def define_engine(spec: Any, name: str = 'engine', required: bool = True) -> None:
    """Add the ports of an engine to a process, as the namespace ``name``. `engine_inputs` fills them."""
    spec.input_namespace(
        name,
        required=required,
        populate_defaults=False,
        validator=_validate,
        help='The program that computes the forces, and its settings.',
    )
    spec.input(
        f'{name}.code', valid_type=orm.AbstractCode, help='A code for ilgf.lammps, quantumespresso.pw or ilgf.python.'
    )
    spec.input(f'{name}.settings', valid_type=orm.Dict, help='All settings that affect the results.')
    spec.input_namespace(
        f'{name}.files',
        valid_type=orm.SinglefileData,
        required=False,
        help='The potential, or a pseudopotential per element or kind.',
    )
    spec.input(
        f'{name}.options',
        valid_type=orm.Dict,
        required=False,
        help=(
            'Scheduler options, MPI and k-point pools. Options under "bulk", "interface" or "core" apply only to the '
            'stage of that name.'
        ),
    )
    spec.input(
        f'{name}.max_running',
        valid_type=orm.Int,
        required=False,
        help='The largest number of jobs of one batch that run at once.',
    )
    spec.input(
        f'{name}.versions',
        valid_type=orm.List,
        required=False,
        help='The version of each package of an ASE calculator. Results from other versions are not reused.',
    )


def engine_of(namespace: Mapping[str, Any]) -> Engine:
    """Return the engine in a namespace that `define_engine` made, or in the result of `engine_inputs`."""
    return half_of(engine_name(namespace['code'], namespace['settings']))(namespace)


def engine_inputs(
    code: orm.AbstractCode | str,
    structures: Sequence[Atoms],
    protocol: str | None = 'balanced',
    settings: Mapping[str, Any] | Program | None = None,
    options: Mapping[str, Any] | JobOptions | None = None,
    max_running: int | None = None,
) -> dict[str, Any]:
    """Return the inputs for the port ``engine`` or ``surrogate`` of a workflow.

    :param code: The AiiDA code, or its label. It tells which engine this is.
    :param structures: Structures that contain every element and kind that the engine must support.
    :param protocol: fast, balanced or stringent.
    :param settings: What a study file has under the engine's name.
    :param options: What a study file has under ``options``.
    :param max_running: The largest number of jobs of a batch that run at once.
    """
    if isinstance(code, str):
        try:
            code = orm.load_code(code)
        except NotExistent:
            raise InputError(f'There is no code {code!r}. Choose one from `verdi code list`.', 'code') from None
    protocol, values = protocol or 'balanced', _plain(settings)
    check_protocol(protocol)
    name = name_of(settings) if isinstance(settings, Program) else engine_name(code, values)
    program = program_class(name).model_validate({key: value for key, value in values.items() if key != 'engine'})
    program.check(structures)
    complete, files = half_of(name).prepare(program, structures, protocol)
    job_options = JobOptions.model_validate(_plain(options)).model_dump(exclude_none=True)
    namespace = {'code': code, 'settings': orm.Dict(complete), 'files': files, 'options': orm.Dict(job_options)}
    if max_running is not None:
        namespace['max_running'] = orm.Int(max_running)
    _check(namespace)
    if versions := half_of(name).installed_versions(code, program, complete):
        namespace['versions'] = orm.List(sorted(map(list, versions.items())))
    return namespace


def _plain(values: Any) -> Any:
    """Return settings as plain values, with paths as text."""
    if isinstance(values, BaseModel):
        return values.model_dump(exclude_none=True)
    if isinstance(values, Mapping):
        return {key: value if value is None else _plain(value) for key, value in values.items()}
    if isinstance(values, list | tuple):
        return [str(value) if isinstance(value, Path) else value for value in values]
    return str(values) if isinstance(values, Path) else {} if values is None else values


def _check(namespace: Mapping[str, Any]) -> None:
    engine = engine_of(namespace)
    if engine.code.computer is None:
        raise InputError(f'The code {engine.code.label} has no computer. Give an installed code.', 'code')
    engine.check()
    for options in map(engine.job_options, STAGES):
        try:
            engine.code.computer.get_scheduler().validate_resources(**options['resources'])
        except (ValueError, TypeError) as error:
            raise InputError(
                f'The scheduler does not accept the resources: {str(error).rstrip(".")}. Correct them.', 'resources'
            ) from None
    if engine.max_running < 1:
        raise InputError('max_running must be at least 1. Raise it.', 'max_running')


def _validate(namespace: Mapping[str, Any], _: Any) -> str | None:
    if not all(key in namespace for key in ('code', 'settings')):
        return 'An engine needs a code and settings. Use engine_inputs.' if any(namespace.values()) else None
    try:
        _check(namespace)
    except InputError as error:
        return str(error)
    return None
