"""The ``campaign`` commands."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aiida_ilgf.cli.common import echo_table, echo_warning, open_profile, profile_choice
from aiida_ilgf.words import number_of

if TYPE_CHECKING:
    from aiida_ilgf.campaign.members import Member, State
    from aiida_ilgf.study.campaign import Campaign

_file = click.argument('file', type=click.Path(path_type=Path))
_max_running = click.option(
    '--max-running',
    type=click.IntRange(min=1),
    metavar='N',
    help=(
        'The largest number of studies that run at once. The default is max_running in the file, or else the value '
        'with which the campaign was last submitted, or else 4.'
    ),
)


@click.group()
@profile_choice
def campaign() -> None:
    """Run the many studies of a campaign file on the daemon."""


@campaign.command()
@_file
def plan(file: Path) -> None:
    """Count the stages, jobs and atoms, without running anything."""
    loaded = _load(file)
    from aiida_ilgf.campaign.plan import plan_campaign

    stages, refused = plan_campaign(loaded)
    count = len({study.name for study in loaded.studies()} - set(refused))
    click.echo(
        f'{loaded.name}: {number_of(count, "study", "studies")}' + (f', and {len(refused)} invalid' if refused else '')
    )
    rows = []
    for stage in stages:
        jobs = f'up to {stage.jobs}' if stage.name == 'cores' and stage.jobs > stage.count else stage.jobs
        low, high = min(stage.atoms, default=None), max(stage.atoms, default=None)
        rows.append([stage.name, stage.count, jobs, low if low == high else f'{low} to {high}'])
    echo_table(['Stage', 'Distinct', 'Jobs', 'Atoms in a cell'], rows)
    click.echo(
        'The numbers in the table are based on the unrelaxed structures. With DFT, a core takes one job per force call.'
    )
    for name, message in refused.items():
        echo_warning(f'{name} will be skipped. {message}')


@campaign.command()
@_file
@_max_running
@profile_choice
def submit(file: Path, max_running: int | None) -> None:
    """Submit the new and the failed studies to the daemon, without waiting for them."""
    _submit(file, {'new', 'failed', 'invalid'}, max_running)


@campaign.command()
@_file
@_max_running
@profile_choice
def retry(file: Path, max_running: int | None) -> None:
    """Run the failed studies again, from where they stopped."""
    _submit(file, {'failed', 'invalid'}, max_running)


@campaign.command()
@_file
@profile_choice
def status(file: Path) -> None:
    """Show the state of each study."""
    loaded = _load(file)
    open_profile()
    from aiida_ilgf.campaign.members import members_of

    members = members_of(loaded)
    echo_table(['Study', 'State', 'PK', 'Message'], [[m.name, m.state, m.pk, m.message] for m in members])
    _echo_counts(loaded, members)


@campaign.command()
@_file
@click.option(
    '-o',
    '--out',
    type=click.Path(dir_okay=False, path_type=Path),
    help='Write the CSV to this file instead of printing it.',
)
@click.option(
    '--figure',
    type=click.Path(dir_okay=False, path_type=Path),
    help='Also draw the ranking of disconnections and the line tension, to a png, pdf or svg file.',
)
@profile_choice
def export(file: Path, out: Path | None, figure: Path | None = None) -> None:
    """Print the results as CSV, one row for each study or start."""
    if figure is not None and figure.suffix.lower() not in ('.png', '.pdf', '.svg'):
        raise click.BadParameter('Give a name that ends in .png, .pdf or .svg.', param_hint='--figure')
    loaded = _load(file)
    open_profile()
    from aiida_ilgf.campaign.members import members_of
    from aiida_ilgf.campaign.table import as_csv, result_rows

    text = as_csv(rows := result_rows(members_of(loaded)))
    if out is None:
        click.echo(text, nl=False)
    else:
        out.write_text(text, 'utf-8')
    if figure is not None:
        from aiida_ilgf.campaign.figure import plot_campaign

        plot_campaign(rows).savefig(figure)


def _load(file: Path) -> Campaign:
    from aiida_ilgf.study.campaign import load_campaign

    return load_campaign(file, skip_bad=True)


def _submit(file: Path, states: set[State], max_running: int | None) -> None:
    loaded = _load(file)
    for notice in dict.fromkeys(text for study in loaded.studies() for text in study.notices):
        click.echo(notice)
    open_profile()
    from aiida_ilgf.campaign.members import members_of, submit_campaign

    coordinator, count = submit_campaign(loaded, states, max_running, echo_warning)
    if coordinator is None:
        click.echo('There is nothing to start.')
    else:
        cap = coordinator.inputs.max_running.value
        click.echo(
            f'CampaignWorkChain<{coordinator.pk}> will run {number_of(count, "study", "studies")}, at most '
            f'{cap} at once.'
        )
    _echo_counts(loaded, members_of(loaded))


def _echo_counts(loaded: Campaign, members: list[Member]) -> None:
    from aiida_ilgf.launch.profile import daemon_problem

    counts = Counter(member.state for member in members)
    click.echo(f'{loaded.name}: ' + ', '.join(f'{count} {state}' for state, count in sorted(counts.items())))
    if counts['running'] + counts['queued'] and (problem := daemon_problem()):
        echo_warning(problem)
