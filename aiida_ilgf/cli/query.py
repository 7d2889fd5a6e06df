"""The commands under ``query``."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from aiida_ilgf.cli.common import echo_table, profile_choice, profile_option
from aiida_ilgf.report.text import COST_HEADER, PROPERTY_COLUMNS, column_title, cost_rows, indices, property_columns

if TYPE_CHECKING:
    from aiida_ilgf.provenance.queries import CoreRecord

_json_option = click.option('--json', 'as_json', is_flag=True, help='Print JSON with all values instead of a table.')
_node_argument = click.argument('node', metavar='PK')


@click.group()
@profile_choice
def query() -> None:
    """Find cores, their provenance and their cost. A UUID may be given in place of any PK."""


@query.command()
@click.option('--element', metavar='SYMBOL', help='An element of either crystal.')
@click.option(
    '--interface', metavar='KIND', help='twin, tilt, twist, fault, "grain boundary", two-phase, given or none.'
)
@click.option('--plane', metavar='INDICES', help='The interface plane, such as "(1 0 -1 2)", or "{111}" for a family.')
@click.option(
    '--burgers', metavar='INDICES', help='The Burgers vector, such as "1/3 [1 -2 1 0]", or "a/2<110>" for a family.'
)
@click.option('--engine', metavar='NAME', help='lammps, pw, ase, or any other installed engine.')
@click.option('--converged/--unconverged', default=None, help='List only converged cores, or only unconverged ones.')
@click.option('--group', metavar='LABEL', help='An AiiDA group of studies or cores.')
@_json_option
@profile_option
def cores(as_json: bool, **conditions: Any) -> None:
    """List the cores that meet all the conditions."""
    from aiida_ilgf.provenance.queries import find_cores

    _echo_cores(find_cores(**conditions), as_json)


@query.command()
@click.option('--element', metavar='SYMBOL', help='An element of either crystal.')
@click.option('--outcome', metavar='WORD', help='transmitted, absorbed, reflected or blocked.')
@click.option('--min-stress', type=float, metavar='GPA', help='The smallest critical stress.')
@click.option('--max-stress', type=float, metavar='GPA', help='The largest critical stress.')
@click.option('--group', metavar='LABEL', help='An AiiDA group of studies.')
@_json_option
@profile_option
def transfers(as_json: bool, **conditions: Any) -> None:
    """List the results of slip transfer that meet all the conditions."""
    from aiida_ilgf.provenance.transfers import find_transfers

    found = find_transfers(**conditions)
    if as_json:
        _echo_json(transfers=[asdict(one) for one in found])
        return
    if not found:
        click.echo('There is no such result.')
        return
    rows = [
        (
            one.pk,
            one.study,
            one.formula,
            f'{one.interface} {indices(one.plane, "()")}',
            f'{one.incoming["glide_plane"]}, {one.incoming["grain"]}',
            ', '.join(format(value, 'z.2f') for value in one.incoming['burgers']),
            one.engine_description,
            one.outcome or 'not finished',
            None if one.critical_stress is None else f'{one.critical_stress:.3f} ± {one.error:.3f}',
            one.force_calls,
            len(one.warnings),
        )
        for one in found
    ]
    system = ('PK', 'Study', 'Crystal', 'Interface', 'Glide plane', 'Burgers x, y, z (Å)', 'Engine')
    echo_table((*system, 'Outcome', 'Critical stress (GPa)', 'Calls', 'Warnings'), rows)


@query.command()
@_node_argument
@_json_option
@profile_option
def behind(node: str, as_json: bool) -> None:
    """List the results and the jobs from which a core, or the core of a study, was computed."""
    from aiida_ilgf.provenance.queries import provenance_of

    found = provenance_of(node)
    nodes = {name: getattr(found, name) for name in ('core', 'green_function', 'bicrystal')}
    nodes |= {f'{part}_constants': constants for part, constants in found.force_constants.items()}
    named = {name: {'pk': one.pk, 'uuid': one.uuid} for name, one in nodes.items() if one is not None}
    jobs = [job for stage in found.jobs.values() for job in stage]
    if as_json:
        _echo_json(nodes=named, jobs=[asdict(job) for job in jobs], **_origin(node))
        return
    _echo_origin(node)
    echo_table(('Result', 'PK', 'UUID'), [(name, *keys.values()) for name, keys in named.items()])
    click.echo()
    rows = [
        (job.stage, job.pk, job.program, 'cached' if job.cached else job.state, job.exit_status, job.structures)
        for job in jobs
    ]
    echo_table(('Stage', 'PK', 'Job', 'State', 'Exit status', 'Structures'), rows)


@query.command()
@_node_argument
@_json_option
@profile_option
def dependents(node: str, as_json: bool) -> None:
    """List the cores that depend on force constants, a potential, a job or any other node."""
    from aiida_ilgf.provenance.queries import cores_from

    _echo_cores(cores_from(node), as_json)


@query.command()
@_node_argument
@_json_option
@profile_option
def cost(node: str, as_json: bool) -> None:
    """Show the computational cost of a core, a study or any other node, by stage."""
    from aiida_ilgf.provenance.cost import cost_of

    found = cost_of(node)
    if as_json:
        _echo_json(**asdict(found), **_origin(node))
    else:
        _echo_origin(node)
        echo_table(COST_HEADER, cost_rows(found))


def _origin(node: str) -> dict[str, str]:
    from aiida_ilgf.provenance.graph import load
    from aiida_ilgf.provenance.origin import names_behind

    study, engine = names_behind(load(node))
    return {'study': study, 'engine_description': engine}


def _echo_origin(node: str) -> None:
    if lines := [line for line in zip(('Study', 'Engine'), _origin(node).values(), strict=True) if line[1]]:
        echo_table((), lines)
        click.echo()


def _echo_json(**content: Any) -> None:
    click.echo(json.dumps({'format_version': 1, **content}, indent=2))


def _echo_cores(found: list[CoreRecord], as_json: bool) -> None:
    if as_json:
        _echo_json(cores=[asdict(core) for core in found])
        return
    if not found:
        click.echo('There is no such core.')
        return
    columns = [property_columns(core.properties) for core in found]
    extra = [name for name in PROPERTY_COLUMNS if any(own[name] is not None for own in columns)]
    rows = [
        (
            core.pk,
            core.study,
            core.formula,
            f'{core.interface} {indices(core.plane, "()")}',
            'crack' if 'crack' in core.properties else indices(core.burgers),
            ', '.join(format(value, 'z.1f') for value in core.position),
            core.engine_description or core.engine,
            'not converged' if core.status == 'running' else core.status,
            core.force_calls,
            f'{core.error["positions"]:.2g}' if core.error else None,
            len(core.warnings),
            *(f'{own[name]:.4g}' if isinstance(own[name], float) else own[name] for name in extra),
        )
        for core, own in zip(found, columns, strict=True)
    ]
    echo_table(
        (
            'PK',
            'Study',
            'Crystal',
            'Interface',
            'Burgers',
            'x, z (Å)',
            'Engine',
            'State',
            'Calls',
            'Error (Å)',
            'Warnings',
            *map(column_title, extra),
        ),
        rows,
    )
