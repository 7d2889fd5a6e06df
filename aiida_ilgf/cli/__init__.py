"""The ``aiida-ilgf`` command. Commands import AiiDA and numpy only when they run."""

from __future__ import annotations

import gc
from importlib import import_module
from typing import Any

import click

from aiida_ilgf import __version__
from aiida_ilgf.cli.common import plain_messages, profile_choice

_COMMANDS = {
    'init': 'check',
    'check': 'check',
    'converge': 'converge',
    'run': 'run',
    'submit': 'run',
    'export': 'run',
    'schema': 'check',
    'modes': 'modes',
    'campaign': 'campaign',
    'query': 'query',
    'report': 'report',
}
"""The module of each command, in the order of the help."""
_ALLOCATIONS = 50_000
"""New objects between two garbage collections. Python's own few hundred slow down imports and database queries."""


class _Main(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f'{__name__}.{_COMMANDS[cmd_name]}'), cmd_name) if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        gc.set_threshold(_ALLOCATIONS)
        with plain_messages():
            return super().invoke(ctx)


@click.group('aiida-ilgf', cls=_Main, context_settings={'help_option_names': ['-h', '--help']})
@click.version_option(__version__, prog_name='aiida-ilgf', message='%(prog)s %(version)s')
@profile_choice
def main() -> None:
    """Lattice Green's functions of interfaces, and dislocation cores with flexible boundaries."""
