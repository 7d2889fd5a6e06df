"""The command ``report``."""

from __future__ import annotations

from pathlib import Path

import click

from aiida_ilgf.cli.common import profile_option


@click.command()
@click.argument('node', metavar='PK')
@click.option(
    '--out',
    metavar='FILE',
    type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
    help='Where to write the page, or - to print it.  [default: report-PK.html]',
)
@profile_option
def report(node: str, out: Path | None) -> None:
    """Write one HTML page about a study or a core.

    PK is a PK or a UUID. It may also name any other workflow of this plugin, or any of its results. The study may have
    failed, or may still be running.
    """
    from aiida_ilgf.provenance.graph import load
    from aiida_ilgf.report.page import render_report

    found = load(node)
    page = render_report(found).encode()
    if out == Path('-'):
        click.echo(page, nl=False)
    else:
        (path := out or Path(f'report-{found.pk}.html')).write_bytes(page)
        click.echo(f'Wrote {path}.')
