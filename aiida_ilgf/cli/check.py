"""The commands that help to write a study. Only a calibration and sample inputs need an AiiDA profile."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from aiida_ilgf.cli.common import echo_table, echo_warning, profile_choice
from aiida_ilgf.errors import InputError

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.study.file import Study


@click.command()
@click.argument('file', default='study.yaml', type=Path)
def init(file: Path) -> None:
    """Write a commented study file to use as a template.

    FILE is study.yaml by default. An existing file is never overwritten.
    """
    from aiida_ilgf.study.schema import study_template

    try:
        with file.open('x', encoding='utf-8') as stream:
            stream.write(study_template())
    except FileExistsError:
        raise InputError(f'{file} exists already. Give another name.') from None
    click.echo(f'Wrote {file}. Edit it, and then run: aiida-ilgf check {file}')


@click.command()
@click.argument('study', type=Path)
@click.option('-o', '--out', metavar='PICTURE', type=Path, help='Draw the regions in a PNG, PDF or SVG file.')
@click.option(
    '--calibrate', is_flag=True, help='Time one short DFT job, so that this and later checks can estimate core-hours.'
)
@click.option('--inputs', metavar='DIR', type=Path, help='Write a sample DFT input and job script for each stage.')
@profile_choice
def check(study: Path, out: Path | None, calibrate: bool, inputs: Path | None) -> None:
    """Validate a study, and show its geometry, what it computes, and the estimated cost of DFT.

    Nothing is relaxed, so all lengths are those of the crystals as they are given.
    """
    from aiida_ilgf.cli.cost_table import show_costs
    from aiida_ilgf.cli.tasks import task_lines
    from aiida_ilgf.study.file import load_study
    from aiida_ilgf.study.geometry import draw_geometry, geometry_lines
    from aiida_ilgf.study.preview import check_dense_size, check_programs, preview_study

    if out is not None and out.suffix.lower() not in ('.png', '.pdf', '.svg'):
        raise InputError(f'{out} is not the name of a picture. End it with .png, .pdf or .svg.', '--out')
    model = load_study(study)
    preview = preview_study(model)
    moments = _moment_lines(model, [*preview.structures.values()])
    echo_table((), [*geometry_lines(model, preview), *task_lines(model, preview), *moments])
    # These hold for one way of running the study, on one machine, so they do not make it invalid.
    for test in (lambda: check_programs(model), lambda: check_dense_size(preview.counts[2], preview.counts[1])):
        try:
            test()
        except InputError as error:
            if error.key not in ('engine.code', 'surrogate.code', 'regions'):
                raise  # the program is here, and does not take the settings
            echo_warning(error.located)
    for notice in model.notices:
        click.echo(notice)
    fits = show_costs(model, preview, calibrate=calibrate, samples=inputs)
    if out is not None:
        draw_geometry(model, preview).savefig(out)
        click.echo(f'Drew {out}.')
    caveat = ', but some jobs need more memory or time than requested, or have an unsuitable npool'
    click.echo(f'{study} is valid{"" if fits else caveat}.')


def _moment_lines(study: Study, structures: list[Atoms]) -> list[tuple[str, str]]:
    """Return the lines that state the initial magnetic moments of DFT. These may be defaults that the user has not
    seen.
    """
    from aiida_ilgf.study.file import solute_atoms

    if study.engine is None or not study.engine.settings.is_dft:
        return []
    pairs = {pair for one in structures for pair in zip(one.symbols, one.get_initial_magnetic_moments(), strict=True)}
    text = ', '.join(dict.fromkeys(f'{symbol} {moment:.2g}' for symbol, moment in sorted(pairs) if moment))
    crystal = study.crystal
    if text and crystal.moments is None and not (crystal.file or crystal.phonopy):
        text += '. The study gives no magnetic moments, so these are defaults. Set crystal.moments to change them'
    lines = [('Spin', f'polarized; initial magnetic moments in μB: {text}')] if text else []
    if spins := study.engine.settings.solute_spins([*structures, *solute_atoms(study.solutes, 'engine')]):
        text = ', '.join(f'{symbol} {moment:.2g}' for symbol, moment in spins.items())
        lines.append(('Solute spin', f'initial magnetic moments in μB: {text}. Set solute_moments to change them'))
    return lines


@click.command()
@click.argument('kind', type=click.Choice(['study', 'campaign']), default='study')
def schema(kind: Literal['study', 'campaign']) -> None:
    """Print the JSON Schema of study or campaign files."""
    from aiida_ilgf.study.schema import json_schema

    click.echo(json.dumps(json_schema(kind), indent=2))
