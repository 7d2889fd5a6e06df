"""``verdi data`` commands for our nodes. ``verdi`` loads this module for its help, so it imports no physics."""

from __future__ import annotations

import json
from typing import Any

import click
from aiida.cmdline.commands.cmd_data.cmd_export import data_export
from aiida.cmdline.commands.cmd_data.cmd_list import list_options, query
from aiida.cmdline.groups import VerdiCommandGroup
from aiida.cmdline.params import arguments, options, types
from aiida.cmdline.utils.decorators import with_dbenv
from aiida.plugins import DataFactory

from aiida_ilgf.cli.common import echo_table, plain_messages


def _commands(name: str, plural: str, columns: dict[str, str], formats: dict[str, str]) -> click.Group:
    """Return list, show and export for the nodes with an entry point.

    ``columns`` gives the attribute under each heading of the list, and ``formats`` describes each, the default first.
    """
    group = VerdiCommandGroup(name, help=f'List, show and export {plural}.')
    datum = arguments.DATUM(type=types.DataParamType(sub_classes=(f'aiida.data:{name}',)))

    @group.command('list', help=f'List the {plural}.')
    @list_options
    @with_dbenv()
    def list_nodes(groups: Any, past_days: int | None, all_users: bool, raw: bool) -> None:
        project = ['id', 'attributes.system.formula', *(f'attributes.{key}' for key in columns.values())]
        rows = query(
            DataFactory(name), project, past_days, [group.pk for group in groups] if groups else None, all_users
        )
        echo_table(() if raw else ('PK', 'Formula', *columns), [list(map(_text, row)) for row in rows])

    @group.command()
    @datum
    @with_dbenv()
    def show(datum: Any) -> None:
        """Show what a node holds."""
        values = {'pk': datum.pk, 'uuid': datum.uuid, **datum.system, **datum.base.attributes.all}
        diagnostics, _, warnings = (values.pop(key, None) for key in ('diagnostics', 'system', 'warnings'))
        rows = [(key, _text(value)) for key, value in values.items()]
        if diagnostics:
            from aiida_ilgf.green.diagnostics import describe

            rows += describe({**diagnostics, 'warnings': []})
        echo_table((), rows + [('Warning', text) for text in warnings])

    @group.command()
    @datum
    @options.EXPORT_FORMAT(
        type=click.Choice(list(formats)),
        default=next(iter(formats)),
        help=' '.join(f'{key}: {text}.' for key, text in formats.items()),
    )
    @click.option('-o', '--output', metavar='FILE', required='npz' in formats, help='The file to write.')
    @options.FORCE(help='Overwrite an existing file.')
    @with_dbenv()
    def export(datum: Any, fmt: str, output: str | None, force: bool) -> None:
        """Write a node in a format that other programs read."""
        with plain_messages():
            data_export(datum, output, fmt, overwrite=force)

    return group


def _text(value: Any) -> str | None:
    if isinstance(value, list):
        return f'[{", ".join(str(_text(item)) for item in value)}]'
    if isinstance(value, float):
        return f'{value:z.6g}'
    return value if value is None or isinstance(value, str) else json.dumps(value)


_INTERFACE = {'Interface': 'system.interface', 'Plane': 'system.plane', 'Line': 'system.line'}

bicrystal = _commands(
    'ilgf.bicrystal',
    'relaxed interfaces',
    {**_INTERFACE, 'Energy (mJ/m²)': 'system.interface_energy'},
    {'extxyz': 'the periodic cell or slab'},
)
force_constants = _commands(
    'ilgf.force_constants',
    'force constants',
    {'Interface': 'system.interface', 'Atoms': 'atom_count', 'Pairs': 'pair_count'},
    {'yaml': "phonopy's parameter file"},
)
green = _commands(
    'ilgf.green',
    "Green's functions",
    {**_INTERFACE, 'Method': 'method', 'Error (Å²/eV)': 'error'},
    {'npz': "the Green's function as a full matrix, for the default regions"},
)
core = _commands(
    'ilgf.core',
    'dislocation cores',
    {
        **_INTERFACE,
        'Burgers vector': 'system.burgers',
        'Status': 'status',
        'Force calls': 'force_calls',
        'Core': 'core',
    },
    {'extxyz': 'with regions and forces', 'lammps': 'a data file', 'xyz': 'in the order of the regions'},
)
