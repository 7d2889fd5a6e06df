"""The command that converges the settings of DFT."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_ilgf.cli.common import echo_table, echo_warning, open_profile, profile_choice
from aiida_ilgf.errors import InputError
from aiida_ilgf.report.folder import check_writable, fill

if TYPE_CHECKING:
    from aiida.engine import ProcessBuilder

    from aiida_ilgf.study.file import Study

_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_INTERRUPTED = 130


@click.command()
@click.argument('study', type=Path)
@click.option('-o', '--out', metavar='DIR', type=Path, help='The folder for the results. By default, NAME_converged.')
@click.option(
    '--tolerance',
    type=_FRACTION,
    help='The relative error allowed in the elastic moduli, the interface energy and the forces.',
)
@click.option('--strain-tolerance', type=_FRACTION, help='The relative error allowed in the lattice parameter.')
@click.option('-v', '--verbose', is_flag=True, help="Show AiiDA's own log too.")
@profile_choice
def converge(study: Path, out: Path | None, verbose: bool, **tolerances: float | None) -> None:
    """Find the least expensive converged cutoff, k-points and smearing.

    The output folder receives a copy of the study with these settings, and the convergence curves. The tolerances
    default to those of the study's protocol. Jobs that have finished in this profile are not run again.
    """
    from aiida_ilgf import __version__
    from aiida_ilgf.study.dft.convergence import converged_study, plot_convergence
    from aiida_ilgf.study.file import load_study

    folder, model = out or Path(f'{study.stem}_converged'), load_study(study)
    check_writable(folder)
    builder = _builder(model, {name: value for name, value in tolerances.items() if value is not None})

    from aiida_ilgf.launch.progress import run_study

    node = run_study(builder, verbose=verbose)
    if node.is_killed:
        click.echo('Stopped. Run the same command to continue.', err=True)
        raise click.exceptions.Exit(_INTERRUPTED)
    found = node.outputs.convergence.summary if 'convergence' in node.outputs else {}

    def write(new: Path) -> None:
        plot_convergence(found).savefig(new / 'convergence.png')
        if found['settings']:
            (new / 'study.yaml').write_text(converged_study(study, model, found['settings'], folder), 'utf-8')

    if found.get('points'):
        names, aside = fill(folder, {'aiida_ilgf': __version__, 'uuid': node.uuid, **found}, write)
        click.echo(f'\nWrote {", ".join(names)} to {folder}.')
        for name in aside:
            echo_warning(f'An existing file had the name of a result, and was renamed to {name}.')
    if not node.is_finished_ok:
        details = f'verdi -p {open_profile().name} process report {node.pk}'
        raise click.ClickException(f'{node.exit_message or "The workflow has failed."}\nDetails: {details}')
    _show(found['settings'], model)


def _show(settings: dict[str, Any], study: Study) -> None:
    from aiida_ilgf.procedure import STAGES

    shared = {key: value for key, value in settings.items() if key not in STAGES}
    staged = {f'{stage}.{key}': value for stage in STAGES for key, value in settings.get(stage, {}).items()}
    echo_table((), [(key, f'{value:g}') for key, value in (shared | staged).items()])
    own = study.engine.settings.model_dump(exclude_none=True) if study.engine else {}
    for stage in STAGES:
        if kept := [key for key in shared if key in own.get(stage, ()) and f'{stage}.{key}' not in staged]:
            echo_warning(
                f'The study sets {" and ".join(kept)} separately for the {stage} stage. These values were kept, and '
                'were not tested for convergence.'
            )


def _builder(study: Study, tolerances: dict[str, float]) -> ProcessBuilder:
    from aiida_ilgf.inputs.model import under_key
    from aiida_ilgf.study.chain.inputs import STRUCTURE_PORTS
    from aiida_ilgf.study.preview import check_programs, preview_study

    if (engine := study.engine) is None or not engine.settings.is_dft:
        raise InputError(
            'Convergence tests work only with Quantum ESPRESSO. Use pw as the engine (engine.pw in a study file).',
            'engine',
        )
    inputs = {STRUCTURE_PORTS[key]: atoms for key, atoms in preview_study(study).structures.items()}
    check_programs(study)
    open_profile()

    from aiida_ilgf.launch.profile import find_code
    from aiida_ilgf.workflows.base.submission import ports_of
    from aiida_ilgf.workflows.convergence import ConvergenceWorkChain

    with under_key('engine'):
        code = find_code(engine.name, engine.code)
    overrides: dict[str, Any] = {**inputs, **tolerances, 'interface': study.interface, 'line': study.line}
    overrides['solutes'] = study.solutes
    overrides['engine'] = {'settings': engine.settings, 'max_running': engine.max_running}
    overrides |= {'reuse': True, 'metadata': {'label': study.name}}
    crystal, options = overrides.pop('crystal'), engine.options.model_dump(exclude_none=True)
    builder = ConvergenceWorkChain.get_builder_from_protocol(code, crystal, study.protocol, overrides, options)
    ConvergenceWorkChain._check(ports_of(builder))
    return builder
