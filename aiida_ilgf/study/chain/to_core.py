"""The stages from a Green's function to relaxed cores, and the whole study."""

from __future__ import annotations

from aiida_ilgf.procedure import Request
from aiida_ilgf.study.chain import core_steps, energetics, kinks
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import (
    Batch,
    Call,
    Inputs,
    Iterate,
    Note,
    Orders,
    Publish,
    Relax,
    Substages,
    some,
    substage,
)
from aiida_ilgf.study.chain.to_green import CONSTANTS, with_line_size
from aiida_ilgf.transfer.fate import fate_text
from aiida_ilgf.words import number_of

GREEN_PORTS = (*CONSTANTS, 'interface', 'line', 'force_constants', 'green', 'keep', 'given', 'engine')
_CORE_PORTS = ('regions', 'relaxation', 'engine', 'surrogate')
CORE_ENDINGS = {
    'diverged': (
        Exit.ERROR_CORE_DIVERGED,
        'The core diverges.',
        'Move dislocation.center, or lower relaxation.max_step.',
    ),
    'escaped': (
        Exit.ERROR_CORE_ESCAPED,
        'The core keeps moving out of region 1.',
        'Enlarge region 1, or raise relaxation.max_recenterings. If the core dissociates, list its partials under '
        'dislocation.partials.',
    ),
    'stalled': (Exit.ERROR_CORE_STALLED, 'The forces have stopped decreasing.', 'Try another center.'),
    'running': (Exit.ERROR_OUT_OF_STEPS, 'The core has not converged yet.', 'Raise relaxation.max_steps.'),
}
"""For each way in which a relaxation can end without converging, its exit status, its cause and the advice."""


def core_failure(status: str, calls: int, force: float | None, fix: str = '') -> StageError | None:
    """Return why a relaxation that ended with a status has failed, or None if it has converged."""
    if status == 'converged':
        return None
    code, cause, usual = CORE_ENDINGS[status]
    return StageError(code, f'{cause} {_state_text(calls, force)} {fix or usual}')


def _state_text(calls: int, force: float | None) -> str:
    size = 'unknown' if force is None else f'{force:.2g} eV/Å'
    return f'After {number_of(calls, "force call")} the largest force is {size}.'


def regions(inputs: Inputs) -> Orders[None]:
    """Find the smallest regions in which a core reaches an accuracy, with an inexpensive engine or with the
    surrogate.
    """
    engine, green = inputs['engine'], inputs['green_function']
    parts = {'relaxation': core_steps.relaxation_of(inputs), **some(inputs, 'dislocation', 'accuracy')}
    parts |= {'surrogate': engine.program.is_dft, 'least_buffer': engine.interaction_range or 0.0}
    sizes = yield Iterate('trials', core_steps.try_regions, green=green, **parts)
    yield Publish((yield Call(core_steps.apply_regions, sizes=sizes, relaxation=inputs.get('relaxation'))))
    yield Note('The regions reach {:.1f}, {:.1f} and {:.1f} Å.'.format(*sizes.radii))


def core(inputs: Inputs) -> Orders[None]:
    """Insert a dislocation, relax its core, and analyze the last good state."""
    green, cluster = inputs['green_function'], None
    if 'restart' not in inputs:
        cluster = yield Call(core_steps.insert_dislocation, green=green, **some(inputs, 'dislocation', 'regions'))
    ended = yield Relax(green, cluster, core_steps.relaxation_of(inputs))
    yield Publish(ended.outputs)
    found = ended.outputs['core']
    failure = ended.failure or core_failure(found.status, found.force_calls, found.max_force, found.reason)
    try:
        analysis = yield Call(core_steps.analyze_core, green=green, core=found)
        yield Publish({'analysis': analysis})
        if analysis.fate and not ended.failure:
            yield Note(f'The dislocation is {fate_text(analysis.fate)}.')
            return
    except StageError:
        if failure is None:  # or else the user needs to hear why it has not converged
            raise
    if failure is not None:
        raise failure
    yield Note(f'The core has converged. {_state_text(found.force_calls, found.max_force)}')


def starts(inputs: Inputs) -> Orders[None]:
    """Relax a core from several centers, group the equal cores, and rank them by energy."""
    placed = yield Call(core_steps.place_starts, **some(inputs, 'dislocation', 'starts'))
    shared = some(inputs, 'green_function', 'model', *_CORE_PORTS)
    names = [f'start_{index}' for index in range(len(placed))]
    runs = yield Substages('core', {name: {**shared, 'dislocation': placed[name]} for name in names})
    yield Publish({'cores': {name: run.outputs['core'] for name, run in runs.items() if 'core' in run.outputs}})
    for name, run in runs.items():
        if run.failure:
            yield Note(f'{name} is left out of the ranking. {run.failure}', is_warning=True)
    if not (cores := {name: run.outputs['core'] for name, run in runs.items() if not run.failure}):
        raise runs['start_0'].failure
    subtract = core_steps.relaxation_of(inputs).subtract_surface_forces
    comparison = {'green': inputs['green_function'], 'subtract_surface_forces': subtract}
    paths = None
    if bound := {name: core for name, core in cores.items() if core.converged}:
        paths = yield Call(core_steps.compare_cores, vacuum=inputs['engine'].vacuum, **comparison, **bound)
    results = (yield Batch('comparison', Request(paths['request'])))['results'] if paths else None
    ranking = yield Call(core_steps.rank_cores, results=results, **comparison, **cores)
    yield Publish({'ranking': ranking, **runs[ranking['cores'][0]['name']].outputs})
    for run in runs.values():
        if run.failure and run.failure.status not in (
            Exit.ERROR_CORE_DIVERGED,
            Exit.ERROR_CORE_ESCAPED,
            Exit.ERROR_CORE_STALLED,
        ):
            raise run.failure  # a second try could do better


def study(inputs: Inputs) -> Orders[None]:
    """Compute the Green's function of an interface, relax its dislocation or crack, and go on from that core."""
    given = inputs.get('given', {})
    if (green := given.get('green_function')) is None:
        green = (yield from _published('green', 'green', **some(with_line_size(inputs), *GREEN_PORTS)))[
            'green_function'
        ]
    else:
        yield Publish({'green_function': green})
    inputs = yield from energetics.surface_and_start(inputs, green)
    shared, core = {'green_function': green, **some(inputs, *_CORE_PORTS)}, None
    if 'accuracy' in inputs:
        chosen = yield from substage('regions', 'regions', **shared, **some(inputs, 'dislocation', 'accuracy'))
        shared |= chosen.checked()
    if 'crack' in inputs:
        yield from _published('crack', 'crack', **shared, crack=inputs['crack'])
    elif 'slip_transfer' in inputs:
        yield from _published(
            'slip_transfer', 'slip_transfer', **shared, **some(inputs, 'dislocation', 'slip_transfer')
        )
    elif 'dislocation' in inputs or 'step' in given:
        parts = {'restart': given.get('step'), **some(inputs, 'dislocation', 'starts', 'model')}
        outputs = yield from _published('core', 'starts' if 'starts' in inputs else 'core', **shared, **parts)
        if not (core := outputs['core']).converged:
            if later := next((name for name in ('barrier', 'kinks', 'solutes') if name in inputs), None):
                text = (
                    f'The dislocation is {fate_text(outputs["analysis"].fate)}. There is therefore no stable core for '
                    f'which to compute the {later}.'
                )
                raise StageError(
                    Exit.ERROR_CORE_ESCAPED, f'{text} Choose another dislocation.center, or use slip_transfer.'
                )
            return
        yield from energetics.energy_of_core(inputs, green, core)
    if 'barrier' in inputs or 'kinks' in inputs:
        parts = some(shared, 'green_function', 'relaxation', 'engine')
        settings = inputs.get('barrier') or kinks.barrier_for(kinks.kink_settings(inputs))
        path = (yield from _published('barrier', 'barrier', **parts, core=core, barrier=settings))['barrier']
    if 'solutes' in inputs:
        yield from _published('solutes', 'solutes', **shared, core=core, solutes=inputs['solutes'])
    if 'kinks' in inputs:  # last, since they are refused if the barrier proves too low
        yield from _published('kinks', 'kinks', **parts, core=core, path=path, kinks=inputs['kinks'])


def _published(label: str, name: str, /, **inputs: object) -> Orders[Inputs]:
    """Run a stage, and give out all that it has made, even if it fails."""
    outcome = yield from substage(label, name, **inputs)
    yield Publish(outcome.outputs)
    return outcome.checked()
