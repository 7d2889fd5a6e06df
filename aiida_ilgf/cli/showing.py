"""The output that ``run`` and ``export`` print about a result and its files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from aiida_ilgf.cli.common import echo_table, echo_warning

if TYPE_CHECKING:
    from aiida_ilgf.report.results import Results


def show_results(results: Results) -> None:
    """Print the interface energy, the diagnostics, the core and the warnings."""
    if lines := results.lines():
        echo_table((), lines)
    for text in results.warnings:
        echo_warning(text)


def save_results(results: Results, folder: Path, **wanted: bool) -> None:
    """Write the files of a result, and say what was written."""
    from aiida_ilgf.report.outputs import write_results

    names, aside = write_results(results, folder, **wanted)
    for name in aside:
        echo_warning(f'An existing file had the name of a result, and was renamed to {folder / name}.')
    click.echo(f'Wrote {", ".join(sorted(names))} to {folder}.')
