"""The table of estimated DFT costs, which ``check`` shows, and the sample jobs that it writes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_ilgf.cli.common import echo_table, echo_warning, open_profile
from aiida_ilgf.engines.contract import Program, for_stage
from aiida_ilgf.engines.pricing import Price, Pricing, total
from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.inputs.model import under_key
from aiida_ilgf.procedure import STAGES, Request
from aiida_ilgf.study.dft import costs
from aiida_ilgf.study.dft.jobs import Jobs, jobs_of
from aiida_ilgf.study.file import EngineChoice, Study, solute_atoms
from aiida_ilgf.study.local import LocalEngine
from aiida_ilgf.study.preview import Preview

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.workflows.engines import Engine

_HEADER = ('Stage', 'Jobs', 'SCF cycles', 'Atoms', 'k-points', 'Memory', 'Scratch', 'Core-hours')


def show_costs(study: Study, preview: Preview, *, calibrate: bool, samples: Path | None = None) -> bool:
    """Print the jobs of each stage if the engine is DFT, and return whether they fit their options."""
    if (choice := study.engine) is None or not choice.settings.is_dft:
        if calibrate or samples:
            raise InputError('This option applies only to DFT. Omit it.', '--calibrate' if calibrate else '--inputs')
        return True
    if calibrate and choice.settings.pricing() is None:
        raise InputError('Costs can be estimated only for pw.x. Omit this option.', '--calibrate')
    structures = [*preview.structures.values(), *solute_atoms(study.solutes, 'engine')]
    program, obstacle = _local_program(study, choice, structures)
    needs_profile = samples or (calibrate and (program is None or choice.code is not None))
    engine = _stored_engine(study, choice, structures) if needs_profile else None
    options, jobs = {stage: _options(choice, engine, stage) for stage in STAGES}, list(jobs_of(study, preview))
    with _with_files(engine, program) as program:
        pricing = program.pricing() if program else None
        speed = (
            _calibrate(study, preview, program, engine) if calibrate and program else costs.kept_speed(study, preview)
        )
        prices = [(one, costs.price_of(one, pricing, options[one.request.stage])) for one in jobs]
    if not prices:
        return True
    _show_table(prices, speed)
    click.echo('\n'.join(_notes(choice, jobs, program, pricing, obstacle, speed)))
    if engine is not None and samples is not None:
        _write_samples(engine, prices, samples)
    fits = True
    for stage in STAGES:
        if own := [price for one, price in prices if one.request.stage == stage]:
            for text in costs.misfits(stage, total(own), options[stage], speed):
                echo_warning(text)
                fits = False
    return fits


def _local_program(study: Study, choice: EngineChoice, structures: Sequence[Atoms]) -> tuple[Program | None, str]:
    """Return the completed program, or else the reason why it cannot be completed without the profile."""
    try:
        return LocalEngine.of(choice, study.protocol, structures).program, ''
    except InputError as error:
        if choice.settings.files():
            with under_key(f'engine.{choice.name}'):
                raise error
        return None, str(error)


def _stored_engine(study: Study, choice: EngineChoice, structures: Sequence[Atoms]) -> Engine:
    open_profile()

    from aiida_ilgf.launch.profile import find_code
    from aiida_ilgf.workflows.engines import engine_inputs, engine_of

    with under_key('engine'):
        code = find_code(choice.name, choice.code)
        return engine_of(engine_inputs(code, structures, study.protocol, choice.settings, choice.options))


@contextmanager
def _with_files(engine: Engine | None, otherwise: Program | None) -> Iterator[Program | None]:
    """Give the program of a stored engine, with its files on the disk."""
    with ExitStack() as stack:
        paths = {label: stack.enter_context(node.as_path()) for label, node in (engine.files if engine else {}).items()}
        yield engine.program.restored(engine.values, paths) if engine else otherwise


def _options(choice: EngineChoice, engine: Engine | None, stage: str) -> dict[str, Any]:
    """Return a stage's options, with the computer's defaults where those are known."""
    if engine is not None:
        return engine.job_options(stage)
    options = for_stage(choice.options.model_dump(exclude_none=True), stage)
    if choice.code is None:
        options.setdefault('resources', {}).setdefault('num_mpiprocs_per_machine', 1)
    return options


def _show_table(prices: Sequence[tuple[Jobs, Price]], speed: float | None) -> None:
    by_name = defaultdict(list)
    for jobs, price in prices:
        by_name[jobs.name].append(price)
    by_name['all'] = [price for _, price in prices]
    click.echo()
    echo_table(_HEADER, [_row(name, total(own), speed) for name, own in by_name.items()])


def _notes(
    choice: EngineChoice,
    jobs: Sequence[Jobs],
    program: Program | None,
    pricing: Pricing | None,
    obstacle: str,
    speed: float | None,
) -> Iterator[str]:
    """Yield what the table assumes, and why any column is empty."""
    yield 'Atoms, k-points and memory are those of the largest job.'
    yield from dict.fromkeys(one.assumption for one in jobs if one.assumption)
    if choice.settings.pricing() is None:
        yield 'The last four columns are empty because costs can be estimated only for pw.x.'
    elif pricing is None:
        yield f'The last four columns are empty because the pseudopotentials could not be read. {obstacle}'
        yield (
            'To fill these columns, add --calibrate or --inputs. These options read the pseudopotentials from the '
            'AiiDA profile.'
        )
    else:
        if (values := dict(program or ())).get('ecutwfc'):
            text = 'ecutwfc is {ecutwfc:g} Ry and ecutrho {ecutrho:g} Ry'.format(**values)
            yield f'{text}, in every stage that does not set its own cutoffs.'
        if speed:
            yield 'Core-hours assume a serial run; parallel overhead is not included.'
        else:
            yield 'Core-hours need the speed of the computer. To measure it, add --calibrate.'


def _write_samples(engine: Engine, prices: Sequence[tuple[Jobs, Price]], folder: Path) -> None:
    """Write the largest job of each stage."""
    from aiida_ilgf.workflows.engines.samples import write_sample

    by_size = sorted(prices, key=lambda pair: (pair[1].longest, pair[1].atoms))
    for name, request in {jobs.name: jobs.request for jobs, _ in by_size}.items():
        write_sample(engine, request, folder / name.replace(' ', '_'))
    click.echo(f'Wrote a sample job for each stage to {folder}. Nothing was submitted.')


def _calibrate(study: Study, preview: Preview, program: Program, engine: Engine | None) -> float:
    """Return the speed from one short job on one core, and keep it for later checks."""
    pricing = program.pricing()
    assert pricing is not None
    request = pricing.calibration(preview.structures['crystal'])
    click.echo(f'Timing one job of {len(request.structures[0])} atoms on one processor core.')
    seconds = costs.seconds_here(program, request) if engine is None else _seconds_in_job(engine, request)
    costs.keep_speed(study, preview, speed := seconds / pricing.price(request).work)
    return speed


def _seconds_in_job(engine: Engine, request: Request) -> float:
    from aiida import orm
    from aiida.engine import run_get_node

    from aiida_ilgf.data.structures import StructuresData
    from aiida_ilgf.launch.connections import without_broker
    from aiida_ilgf.provenance.cost import cost_of

    options = engine.namespace['options'].get_dict()
    options['bulk'] = options.get('bulk', {}) | {'resources': _one_core(options), 'npool': 1}
    engine = type(engine)({**engine.namespace, 'options': orm.Dict(options)}).changed(request.settings)
    with without_broker():
        node = run_get_node(engine.process(StructuresData(request.structures), request.task))[1]
    if not node.is_finished_ok:
        raise IlgfError(f'The calibration has failed. {node.exit_message}')
    return sum(stage.core_seconds or 0 for stage in cost_of(node).stages)


def _one_core(options: dict) -> dict[str, int]:
    """Return the changes to a study's resources that leave one process."""
    given = {*options.get('resources', ()), *options.get('bulk', {}).get('resources', ())}
    return dict.fromkeys({'tot_num_mpiprocs'} | given & {'num_machines', 'num_mpiprocs_per_machine'}, 1)


def _row(stage: str, price: Price, speed: float | None) -> list[str | None]:
    sizes = [f'{price.kpoints:,}', *map(costs.in_bytes, (price.memory, price.scratch))] if price.work else [None] * 3
    hours = costs.rounded(speed * price.work / 3600) if speed and price.work else None
    return [stage.capitalize(), *(f'{count:,}' for count in (price.jobs, price.cycles, price.atoms)), *sizes, hours]
