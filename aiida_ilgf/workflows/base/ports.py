"""The ports that several workflows share. Each takes a node, or the plain value that a study file would hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_ilgf.data.structures import to_structure_data
from aiida_ilgf.data.values import value_of
from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_STARTS
from aiida_ilgf.inputs.model import Model, under_key
from aiida_ilgf.inputs.notation import Direction, Length, Radius
from aiida_ilgf.kinks.settings import KinkSettings
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.properties.settings import BarrierSettings, SoluteSettings
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.settings import ForceConstantSettings, GreenSettings
from aiida_ilgf.transfer.settings import TransferSettings
from aiida_ilgf.workflows.engines import engine_of


class _Lists(Model):
    line: Direction | None = None
    regions: tuple[Radius, Radius, Radius] | None = None
    starts: tuple[tuple[Length, Length], ...] | None = None


MODELS: dict[str, type[Model]] = {
    'interface': Interface,
    'force_constants': ForceConstantSettings,
    'green': GreenSettings,
    'dislocation': Dislocation,
    'relaxation': RelaxationSettings,
    'barrier': BarrierSettings,
    'kinks': KinkSettings,
    'solutes': SoluteSettings,
    'crack': Crack,
    'slip_transfer': TransferSettings,
    'core_energy': CoreEnergySettings,
    'gamma_surface': GammaSurfaceSettings,
}

DEFAULTED = ('interface', 'force_constants', 'green', 'relaxation')
"""The sections that a protocol fills even if they are not given."""
_HELP = {
    'crystal': 'The crystal, or the lower one of two phases.',
    'upper_crystal': 'The upper crystal of a two-phase interface.',
    'structure': 'An interface that was built elsewhere, as a periodic cell or a slab.',
    'interface': 'The interface, as in a study file. Without it the crystal is perfect.',
    'line': 'Indices of the line direction y. Required unless the interface gives the matrices M.',
    'force_constants': (
        'Supercell sizes, displacement amplitude and the use of stress-strain elastic constants, as in a study file.'
    ),
    'green': "Method and tolerance of the Green's function, as in a study file.",
    'dislocation': 'The dislocation, as in a study file.',
    'regions': 'The outer radii of regions 1, 2 and 3, in Å or in Burgers vectors as in 4b.',
    'relaxation': 'Method, tolerance and limits of the relaxation, as in a study file.',
    'barrier': 'The end of the path, its images and the Peierls stress, as in a study file.',
    'kinks': 'The method and the stresses of the kink pair, as in a study file.',
    'solutes': 'The elements and their sites, as in a study file.',
    'crack': 'The crack and its K, as in a study file.',
    'core_energy': (
        'The core radius, as in a study file. With DFT, a study computes the core energy only if this port is given.'
    ),
    'gamma_surface': 'The spacing of the grid of shifts, or one line of shifts, as in a study file.',
    'slip_transfer': 'The glide plane, the initial position and the largest stress, as in a study file.',
    'starts': 'The centers [x, z] in Å from which to relax the core.',
}


def define_ports(spec: Any, *names: str, required: bool) -> None:
    """Add some of the shared ports to a process."""
    for name in names:
        kind = orm.Dict if name in MODELS else orm.List if name in _Lists.model_fields else orm.StructureData
        spec.input(
            name,
            valid_type=kind,
            required=required,
            serializer=partial(_serialize, name),
            validator=None if kind is orm.StructureData else checking(partial(_parse, name)),
            help=_HELP[name],
        )


def read(inputs: Mapping[str, Any], name: str) -> Any:
    """Return the checked value of a port: a settings model with its defaults, or a tuple, which may be None."""
    return _parse(name, inputs.get(name))


def values_of(inputs: Mapping[str, Any], convert: Callable[[orm.Data], Any] = value_of) -> dict[str, Any]:
    """Return the plain values of a stage's ports, as the chain takes them. ``convert`` opens a node of data."""
    values: dict[str, Any] = {}
    for name, given in inputs.items():
        if name in ('engine', 'surrogate'):
            values |= {name: engine_of(given)} if given else {}
        elif name in MODELS or name in _Lists.model_fields:
            values[name] = _parse(name, given)
        elif name != 'metadata':
            values[name] = values_of(given, convert) if isinstance(given, Mapping) else convert(given)
    return values


def checking(check: Callable[[Any], Any]) -> Callable[[Any, Any], str | None]:
    """Return a port validator that gives the message of the ``InputError`` that ``check`` raises."""

    def validator(value: Any, _: Any) -> str | None:
        try:
            check(value)
        except InputError as error:
            return error.located
        return None

    return validator


def _parse(name: str, value: Any) -> Any:
    value = value.get_dict() if isinstance(value, orm.Dict) else value
    if name in MODELS:
        with under_key(name):
            return MODELS[name].model_validate({} if value is None else value)
    parsed = getattr(_Lists.model_validate({name: value.get_list() if isinstance(value, orm.List) else value}), name)
    if name == 'starts' and parsed is not None and not 0 < len(parsed) <= MAX_STARTS:
        raise InputError(f'There are {len(parsed)} starts. Give 1 to {MAX_STARTS}.', name)
    return parsed


def _serialize(name: str, value: Any) -> Any:
    if name in MODELS:
        return orm.Dict(_parse(name, value).model_dump(mode='json'))
    if name in _Lists.model_fields:
        return orm.List([list(item) if isinstance(item, tuple) else item for item in _parse(name, value)])
    return to_structure_data(value) if isinstance(value, Atoms) else value
