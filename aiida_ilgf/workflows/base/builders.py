"""Fill the ports of a stage from a protocol."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping
from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder
from ase import Atoms

from aiida_ilgf.calculations.green import constants_of
from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.structures import from_structure_data
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model, under_key
from aiida_ilgf.lattice.build.grains import with_operation
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.study.file import solute_atoms
from aiida_ilgf.study.protocols import check_protocol, with_protocol
from aiida_ilgf.study.settings import USUAL_ACCURACY
from aiida_ilgf.workflows.base import ports
from aiida_ilgf.workflows.base.submission import ports_of
from aiida_ilgf.workflows.engines import engine_inputs, engine_of

_ENGINE_KEYS = ('code', 'settings', 'options', 'max_running')


def filled_builder(stage: Any, values: dict[str, Any], protocol: str) -> ProcessBuilder:
    """Return the builder of a stage, from values by port and a protocol for all the values that are not given."""
    check_protocol(protocol)
    names, builder = stage.spec().inputs, stage.get_builder()
    _refuse_unknown(values, names, '')
    if isinstance(values.get('regions'), str) and values['regions'] == 'auto' and 'accuracy' in names:
        values |= {'regions': None, 'accuracy': values.get('accuracy') or USUAL_ACCURACY}
    engines = {role: values.pop(role, None) for role in ('engine', 'surrogate')}
    builder.update({key: value for key, value in values.items() if key not in ports.MODELS and value is not None})
    structures = list(structures_in(ports_of(builder)))
    solutes = ports.read(values, 'solutes') if values.get('solutes') is not None else None
    for role, keys in engines.items():
        if keys is not None:
            _refuse_unknown(keys, dict.fromkeys(_ENGINE_KEYS), f'{role}.')
            with under_key(role):
                if 'code' not in keys:
                    raise InputError('An engine needs a code. Give one.', 'code')
                builder[role] = engine_inputs(
                    structures=[*structures, *solute_atoms(solutes, role)], protocol=protocol, **keys
                )
    engine = engines['engine'] and engine_of(builder.engine).program
    for key, model in ports.MODELS.items():
        if key in names and isinstance(value := values.get(key), orm.Data):
            builder[key] = value
        elif key in names and (value is not None or key in ports.DEFAULTED):
            with under_key(key):
                chosen = value if isinstance(value, Model) else model.model_validate(value or {})
                if isinstance(chosen, Interface) and (crystal := _lone_crystal(builder)):
                    chosen = with_operation(chosen, crystal, ports.read(builder, 'line'))
                builder[key] = with_protocol(chosen, key, protocol, engine)
    return builder


def _lone_crystal(builder: ProcessBuilder) -> Atoms | None:
    """Return the crystal of an interface that is to be built from one alone."""
    given = ports_of(builder)
    source = given.get('crystal') or given.get('given', {}).get('lower_constants')
    return None if {'structure', 'upper_crystal'} & set(given) else next(structures_in(source), None)


def _refuse_unknown(values: Mapping[str, Any], names: Mapping[str, Any], prefix: str) -> None:
    for key, value in values.items():
        if key not in names:
            near = difflib.get_close_matches(str(key), list(names), 1)
            hint = f'Did you mean {near[0]}?' if near else f'The keys here are {", ".join(names)}.'
            raise InputError(f'{prefix}{key}: This key is unknown. {hint}', f'{prefix}{key}')
        if key in ('given', 'unstable') and value is not None:
            _refuse_unknown(value, names[key], f'{key}.')


def structures_in(value: Any) -> Iterator[Atoms]:
    """Yield the structures among nested inputs, from which an engine learns the elements and kinds that it must
    support.
    """
    if isinstance(value, Mapping):
        for part in value.values():
            yield from structures_in(part)
    elif isinstance(value, StepData) and value.creator is not None:
        yield from structures_in(value.creator.inputs.green)
    elif hasattr(value, 'get_phonopy_instance'):
        yield constants_of(value, keep_cell=True).crystal
    elif isinstance(value, orm.StructureData):
        yield from_structure_data(value)
    elif hasattr(value, 'get_atoms'):
        yield value.get_atoms()
