"""The program of a Python job: ``python -m aiida_ilgf.study.job``, in a folder that holds `INPUT`.

It needs no AiiDA profile. Each finished result is written at once to the folder `DONE`, and a second start continues
from there. With the argument ``versions`` it reads an engine's name and settings as JSON, and prints its installed
versions.
"""

from __future__ import annotations

import json
import pkgutil
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida_ilgf import __version__
from aiida_ilgf.engines.registry import program_class
from aiida_ilgf.errors import IlgfError, InputError, caught_warnings
from aiida_ilgf.procedure import Answer, Request, Result, drive
from aiida_ilgf.study.calls import keep_calls
from aiida_ilgf.study.chain.exits import Exit, stage_error
from aiida_ilgf.study.records import read_record, write_record
from aiida_ilgf.study.replay import journaled

if TYPE_CHECKING:
    from ase import Atoms

INPUT, OUTPUT, PROGRESS, DONE = Path('input.npz'), Path('output.npz'), Path('progress.txt'), Path('done')
CALLS = DONE / 'calls'
"""The folder of the engine's force calls on clusters, which is stored with the job."""
STOP = Path('stop')
"""A file that makes a relaxation end its job after the present step."""
BATCH, CORE = 'batch', 'core'
"""The two tasks besides a procedure, which is named by its path."""
_TITLES = {
    CORE: 'Core',
    'relax_interface': 'Interface',
    'fit_collective': 'Force constants',
    'try_regions': 'Regions',
    'follow_path': 'Barrier',
    'bend_line': 'Kinks',
    'place_solutes': 'Solutes',
    'load_crack': 'Crack',
    'measure_core_energy': 'Core energy',
    'push_dislocation': 'Slip transfer',
    'shift_planes': 'Gamma surface',
}


def path_of(function: Callable[..., Any]) -> str:
    """Return the name by which a job or a calculation finds a procedure."""
    return f'{function.__module__}:{function.__name__}'


def procedure_at(path: str) -> Callable[..., Any]:
    """Return the procedure with a name. Only our own can be named."""
    if not path.startswith('aiida_ilgf.'):
        raise InputError(
            f'{path!r} is not a procedure of aiida-ilgf. Name a procedure in the package aiida_ilgf.', 'procedure'
        )
    return pkgutil.resolve_name(path)


def title_of(path: str) -> str:
    """Return what users call the procedure with a name."""
    name = path.rpartition(':')[2]
    return _TITLES.get(name, name.replace('_', ' ').capitalize())


def finished(folder: Path) -> list[Path]:
    """Return the files of all that a job has finished, in their order."""
    return sorted((folder / DONE).glob('*.npz'), key=lambda path: int(path.stem))


def _tell(text: str) -> None:
    if text:
        with PROGRESS.open('a', encoding='utf-8') as file:
            file.write(f'{time.time():.3f} {" ".join(text.splitlines())}\n')


def _batch(answer: Answer, structures: Sequence[Atoms], mode: Any = None, indices: Sequence[int] = ()) -> None:
    """Evaluate or relax structures one by one."""
    chosen = [structures[index] for index in indices] or structures
    for index in range(len(finished(Path())), len(chosen)):
        (result,) = answer(Request([chosen[index]], 'bulk', 'stress', mode, batch=structures))
        write_record(DONE / f'{index}.npz', result=result)


def _core(answer: Answer, output: dict[str, Any], last_call: int, request: Sequence[Atoms] = (), **start: Any) -> None:
    """Take the steps of a relaxation, and keep each."""
    from aiida_ilgf.relaxation.settings import RelaxationSettings
    from aiida_ilgf.study.chain.core_steps import Relaxation

    steps = {step.index: step for step in start['step'].values()}
    if request:
        steps[max(steps)] = replace(steps[max(steps)], structures=list(request))
    settings = RelaxationSettings.model_validate(start['settings'])
    relaxation = Relaxation(start['green'], start['cluster'], settings, steps)
    for path in finished(Path()):
        if (record := read_record(path)).get('is_finite', True):
            relaxation.add(record['step'])
        else:
            path.unlink()

    def keeping(request: Request) -> list[Result]:
        keep_calls(CALLS, request, results := answer(request), relaxation.step.index)
        return results

    lines = relaxation.run(keeping, {role: own['vacuum'] for role, own in start['engines'].items()}, last_call)
    while not STOP.exists():
        with caught_warnings() as texts:
            line = next(lines, None)
        if line is None:
            return
        step = relaxation.step
        write_record(DONE / f'{step.index}.npz', step=step, warnings=texts, is_finite=not output['non_finite'])
        _tell(line)


def _run(job: Mapping[str, Any], output: dict[str, Any]) -> None:
    if job['version'] != __version__:
        raise InputError(
            f'The Python environment that runs the job has aiida-ilgf {__version__}, but the workflow uses '
            f'{job["version"]}. Install version {job["version"]} in that environment.',
            'code',
        )
    runners = {}
    for role, given in job['programs'].items():
        paths = {label: Path(name).absolute() for label, name in given['files'].items()}
        program = program_class(given['name']).restored(given['values'], paths)
        runners[role], output['versions'][role] = program.runner(), program.versions()

    def answer(request: Request) -> list[Result]:
        output['evaluations'] += len(request.structures)
        results = runners[request.role](request)
        if not all(result.is_finite for result in results):
            output['tolerated' if request.mode or request.may_fail else 'non_finite'] += 1
        return results

    def telling(request: Request) -> list[Result]:
        _tell(request.note)
        return remembering(request)

    def keeping(request: Request) -> list[Result]:
        keep_calls(CALLS, request, results := answer(request))
        return results

    if job['procedure'] == BATCH:
        _batch(answer, **job['arguments'])
    elif job['procedure'] == CORE:
        _core(answer, output, **job['arguments'])
    else:
        remembering = journaled(keeping, DONE)
        with caught_warnings() as output['warnings']:
            output['result'] = drive(procedure_at(job['procedure'])(**job['arguments']), telling)


def main() -> None:
    """Run the job of the working directory."""
    started = time.time()
    output: dict[str, Any] = {'versions': {}, 'evaluations': 0, 'non_finite': 0, 'tolerated': 0}
    DONE.mkdir(exist_ok=True)
    try:
        _run(read_record(INPUT), output)
    except IlgfError as error:
        output['failure'] = [stage_error(error).status, error.located]
    except Exception as error:  # a calculator may fail in any way
        output['failure'] = [int(Exit.ERROR_JOB_FAILED), f'{type(error).__name__}: {error}']
        raise
    finally:
        write_record(OUTPUT, **output, seconds=time.time() - started)


if __name__ == '__main__':
    if sys.argv[1:] == ['versions']:
        name, values = json.load(sys.stdin)
        print(json.dumps(program_class(name).restored(values, {}).versions()))
    else:
        main()
