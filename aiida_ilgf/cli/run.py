"""The commands that run a study, send it to the daemon, and write its files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_ilgf.cli.common import open_profile, profile_choice, profile_option, shown_warnings
from aiida_ilgf.cli.showing import save_results, show_results
from aiida_ilgf.errors import InputError
from aiida_ilgf.report.folder import check_writable

if TYPE_CHECKING:
    from aiida.engine import ProcessBuilder

    from aiida_ilgf.data.model import ModelData

_study = click.argument('study', type=click.Path(path_type=Path))
_out = click.option('-o', '--out', required=True, metavar='DIR', type=Path, help='The folder for the results.')
_fresh = click.option('--fresh', is_flag=True, help='Compute every stage again, instead of reusing earlier runs.')
_no_green = click.option('--no-green', is_flag=True, help='Leave out green.npz, which is large for large regions.')

_model = click.option(
    '--model', metavar='PK', help='Start the relaxation from the learned model of an earlier study or core.'
)

_INTERRUPTED = 130


@click.command()
@_study
@_out
@_fresh
@_model
@_no_green
@click.option('-v', '--verbose', is_flag=True, help="Show AiiDA's own log too.")
@profile_choice
def run(study: Path, out: Path, fresh: bool, model: str | None, no_green: bool, verbose: bool) -> None:
    """Run a study in this process, and write its results.

    Stages that have finished in this profile are reused, and an unfinished core continues from its last step.
    """
    check_writable(out)
    builder = _checked_builder(study, reuse=not fresh, dense=not no_green, model=model)

    from aiida_ilgf.launch.progress import run_study
    from aiida_ilgf.report.results import INPUT_WARNINGS, results_of
    from aiida_ilgf.study.chain.exits import Exit

    if not fresh:
        click.echo('Finished stages are reused, and an unfinished core continues; --fresh recomputes everything.')
    texts = shown_warnings()
    node = run_study(builder, verbose=verbose, source=study)
    node.base.extras.set(INPUT_WARNINGS, texts)
    again = 'Run the same command' + ' without --fresh' * fresh + ' to continue.'
    if node.is_killed:
        click.echo(f'Stopped. {again} For the state so far: aiida-ilgf export {node.pk} --out DIR', err=True)
        raise click.exceptions.Exit(_INTERRUPTED)
    results = results_of(node)
    click.echo()
    show_results(results)
    save_results(results, out, green=not no_green)
    if results.failure is not None:
        failure = results.failure
        if node.exit_status == Exit.ERROR_OUT_OF_STEPS:  # its own advice is for users of the ports
            failure = f'{failure.partition(" Run the workflow again")[0]} {again}'
        raise click.ClickException(f'{failure}\nDetails: verdi -p {open_profile().name} process report {node.pk}')


def _checked_builder(path: Path, *, reuse: bool, dense: bool, model: str | None = None) -> ProcessBuilder:
    """Check a study as far as possible before a profile is loaded or made, and then against the profile."""
    from aiida_ilgf.study.file import load_study
    from aiida_ilgf.study.preview import check_dense_size, check_programs, preview_study

    study = load_study(path)
    counts = preview_study(study).counts // (study.dislocation.periods if study.dislocation else 1)
    if dense:
        check_dense_size(counts[2], counts[1])
    check_programs(study)
    for notice in study.notices:
        click.echo(notice)
    open_profile()

    from aiida_ilgf.launch.builder import study_builder

    return study_builder(study, reuse=reuse, model=None if model is None else _stored_model(model))


def _stored_model(pk: str) -> ModelData:
    """Return the model that a PK names, or that of the study or core that it names."""
    from aiida_ilgf.data.model import ModelData
    from aiida_ilgf.provenance.graph import load, made_with

    node: Any = load(pk)
    if isinstance(node, ModelData):
        return node
    found = [*node.base.links.get_outgoing(ModelData).all_nodes(), *made_with([node.pk], ['*']).all(flat=True)]
    if len(models := [one for one in found if isinstance(one, ModelData)]) != 1:
        raise InputError(
            f'The node {node.pk} has no learned model. Give a study or a core that was relaxed with version 1.2 or '
            'later.',
            '--model',
        )
    return models[0]


@click.command()
@_study
@_fresh
@_model
@profile_choice
def submit(study: Path, fresh: bool, model: str | None) -> None:
    """Send a study to the AiiDA daemon."""
    builder = _checked_builder(study, reuse=not fresh, dense=False, model=model)

    from aiida import engine

    from aiida_ilgf.launch.profile import daemon_problem
    from aiida_ilgf.report.results import INPUT_WARNINGS

    if problem := daemon_problem():
        raise InputError(problem)
    profile = open_profile()
    pk = (node := engine.submit(builder)).pk
    node.base.extras.set(INPUT_WARNINGS, shown_warnings())
    click.echo(f'Submitted the workflow {pk}.')
    click.echo(f'Follow it with: verdi -p {profile.name} process status {pk}')
    click.echo(f'When it has ended: aiida-ilgf -p {profile.name} export {pk} --out DIR')


@click.command()
@click.argument('pk')
@_out
@_no_green
@click.option('--lgfcar', is_flag=True, help='Add LGFCAR, its POSCAR and regions.xyz, for VASP.')
@click.option('--lammps', is_flag=True, help='Add the core as a LAMMPS data file.')
@click.option('--phonopy', is_flag=True, help='Add the force constants as phonopy files.')
@click.option('--training-set', is_flag=True, help="Add the engine's force calls as training.extxyz.")
@profile_option
def export(pk: str, out: Path, no_green: bool, **extras: bool) -> None:
    """Write the files of a stored result.

    PK is the PK or UUID of a study or core, finished or failed, or of a Green's function.
    """
    from aiida_ilgf.provenance.graph import load
    from aiida_ilgf.provenance.trust import MIXED_UP, is_mixed_up
    from aiida_ilgf.report.results import results_of

    check_writable(out)
    results = results_of(node := load(pk))
    show_results(results)
    if is_mixed_up(node):
        click.echo(f'Warning: Do not use this result. {MIXED_UP}. Run the study again.', err=True)
    if results.failure is not None:
        click.echo(f'The workflow has not succeeded. {results.failure}', err=True)
    save_results(results, out, green=not no_green, **extras)
