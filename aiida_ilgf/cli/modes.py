"""The ``modes`` command."""

from __future__ import annotations

import json
from pathlib import Path

import click

from aiida_ilgf.cli.common import echo_table
from aiida_ilgf.errors import InputError


@click.command()
@click.argument('file', type=click.Path(path_type=Path))
@click.option('--count', type=click.IntRange(1, 1000), default=8, show_default=True, help='How many modes to list.')
@click.option(
    '--max-step', type=click.FloatRange(0, 30), default=15.0, show_default=True, help='The largest step height in Å.'
)
@click.option('--gliding', is_flag=True, help='List only the glissile modes.')
@click.option(
    '--unrelaxed',
    is_flag=True,
    help='Use the crystals as given, without relaxing them. This is always the case with DFT.',
)
@click.option(
    '--campaign',
    type=click.Path(dir_okay=False, path_type=Path),
    help='Create this campaign file, with studies that relax the listed modes.',
)
@click.option('--json', 'as_json', is_flag=True, help='Print JSON instead of a table.')
def modes(
    file: Path, count: int, max_step: float, gliding: bool, unrelaxed: bool, campaign: Path | None, as_json: bool
) -> None:
    """List the disconnection modes of a study's interface along its line, in order of their estimated energy."""
    import yaml

    from aiida_ilgf.campaign.modes import mode_campaign, modes_of
    from aiida_ilgf.study.file import load_study

    study = load_study(file)
    if campaign is not None and campaign.exists():
        raise InputError(f'{campaign} exists already. Choose another name.', '--campaign')
    if campaign is not None and not campaign.parent.is_dir():
        raise InputError(f'The folder {campaign.parent} does not exist. Create it first.', '--campaign')
    for notice in () if unrelaxed else study.notices:
        click.echo(notice, err=True)
    found, has_unit = modes_of(study, max_step, relax=not unrelaxed)
    found = [mode for mode in found if mode.glides or not gliding][:count]
    rows = [
        {
            'burgers': mode.burgers.tolist(),
            'step': mode.step,
            'coupling': mode.coupling,
            'glides': bool(mode.glides),
            'estimate': mode.estimate if has_unit else None,
        }
        for mode in found
    ]
    if campaign is not None:
        content = mode_campaign(file, found, campaign.parent)
        text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
        campaign.write_text(text, 'utf-8')
    if as_json:
        click.echo(json.dumps({'format_version': 1, 'modes': rows}, indent=2))
        return
    names = (f'mode_{number}' for number in range(1, count + 1))
    echo_table(
        ('Mode', 'Burgers x, y, z (Å)', 'Step (Å)', 'Coupling', 'Glides', 'Estimate (eV/Å)'),
        [
            (
                'pure step' if mode.is_pure_step else next(names),
                ', '.join(f'{part:z.3f}' for part in mode.burgers),
                f'{mode.step:z.3f}',
                None if mode.coupling is None else f'{mode.coupling:z.4f}',
                'yes' if mode.glides else 'no',
                f'{mode.estimate:.3f}' if has_unit else None,
            )
            for mode in found
        ],
    )
    if not has_unit:
        click.echo('The modes were ranked using the elastic constants and the boundary energy of a typical metal.')
    if campaign is not None:
        click.echo(f'Wrote {campaign}. Start it with: aiida-ilgf campaign submit {campaign}')
