"""pw.x without AiiDA. The results are the same as those of a job."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida_ilgf.engines.pw import density, files
from aiida_ilgf.engines.pw.namelists import (
    batch_meshes,
    batch_task,
    namelists,
    periodic_box,
    species_labels,
    warm_start,
)
from aiida_ilgf.engines.pw.pseudos import read_header
from aiida_ilgf.errors import ConvergenceError, IlgfError
from aiida_ilgf.procedure import Request, Result

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.lattice.crystal import Array


RELAXATIONS = 5
"""The largest number of relaxations of a cell, each with the plane waves of its new shape."""
_HOPELESS = 5
"""A relaxation is given up early if its stress is bound to end this many times above the limit."""
PULAY = (
    'The cell has a residual stress after each relaxation, because the plane-wave basis changes with the cell shape. '
    'The cutoff is too low: raise ecutwfc, or find a value with aiida-ilgf converge.'
)


def stress_left(stress: Array, mode: str | None, settings: Mapping[str, Any]) -> float:
    """Return the residual stress of a relaxed cell, in units of its tolerance including pw.x's margin of 10%."""
    free = stress if mode == 'cell' else stress[2, 2] * (mode == 'normal')
    return float(abs(free).max() / (1.1 * settings['max_stress']))


def should_relax_again(stresses: Sequence[float]) -> bool:
    """Return whether another relaxation is needed and can help, given the `stress_left` by each so far.

    Each relaxation lowers the stress by about the same factor. The lower the cutoff, the closer this factor is to one.
    """
    factor = min(stresses[-1] / stresses[-2], 1) if len(stresses) > 1 else 0
    remaining = RELAXATIONS - len(stresses)
    return stresses[-1] > 1 and remaining > 0 and stresses[-1] * factor**remaining < _HOPELESS


def _output(path: str, folder: str | Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [path, *arguments],
        cwd=folder,
        env={'OMP_NUM_THREADS': '1', **os.environ},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors='replace',
        check=False,
        timeout=None if arguments else 60,
    )


@cache
def version_of(path: str) -> tuple[int, ...] | None:
    """Return the version of a pw.x on this machine, if it starts."""
    with tempfile.TemporaryDirectory() as folder, suppress(OSError, subprocess.TimeoutExpired):
        return files.version_in(_output(path, folder).stdout)
    return None


class PwRunner:
    """Runs pw.x on one core, in a folder from which each run can take the density of the last."""

    def __init__(
        self,
        executable: str,
        settings_for: Callable[[Request], Mapping[str, Any]],
        pseudos_of: Callable[[Atoms], Mapping[str, Path]],
    ) -> None:
        self._settings_for, self._pseudos_of = settings_for, pseudos_of
        self._executable = executable
        self.folder = Path(tempfile.mkdtemp(prefix='ilgf-pw-'))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self._saved: Any = None
        """All that must be equal for the density and wave functions in the folder to fit."""
        self.output = ''
        """What pw.x wrote in its last run."""

    def __call__(self, request: Request) -> list[Result]:
        """Return the results of a request. As in a job, a relaxation fails only if all of its candidates do."""
        settings, results, errors = self._settings_for(request), [], []
        meshes = batch_meshes(request.structures, settings['kpoints_distance'])
        task = batch_task(request.structures, request.task)
        for atoms, mesh in zip(request.structures, meshes, strict=True):
            try:
                results.append(self._settled(atoms, mesh, settings, task))
            except IlgfError as error:
                errors.append(error)
                if not request.may_fail and (request.mode is None or len(errors) == len(meshes)):
                    raise errors[0] from None
                results.append(Result.failed(atoms))
        return results

    def _settled(
        self, atoms: Atoms, mesh: Sequence[int], settings: Mapping[str, Any], task: Mapping[str, Any]
    ) -> Result:
        """Return the result of one run, or of as many relaxations as it takes to leave no stress."""
        mode, stresses = task.get('mode'), list[float]()
        while not stresses or should_relax_again(stresses):
            result = self._result(atoms, mesh, settings, task)
            stresses.append(stress_left(result.stress, mode, settings))
            atoms = result.atoms or atoms
        if mode == 'cell' and stresses[-1] > 1:
            raise ConvergenceError(PULAY)
        return result  # the stage warns of a normal stress that matters

    def _result(
        self, atoms: Atoms, mesh: Sequence[int], settings: Mapping[str, Any], task: Mapping[str, Any]
    ) -> Result:
        paths, mode = self._pseudos_of(atoms), task.get('mode')
        names = {label: f'{label}.upf' for label in paths}
        for label, path in paths.items():
            shutil.copyfile(path, self.folder / names[label])
        valences = {label: read_header(path).valence for label, path in paths.items()}
        parameters = namelists(atoms, settings, task, valences)
        parameters['CONTROL'] |= {'pseudo_dir': '.', 'outdir': '.', 'prefix': 'pwscf'}
        box = periodic_box(atoms, settings['vacuum']).round(8).tolist()
        state = species_labels(atoms).tolist(), box, mesh, parameters['SYSTEM']
        is_warm, self._saved = state == self._saved and not mode, None
        if is_warm:
            warm_start(parameters, has_waves=bool(parameters['SYSTEM'].get('nosym')))
        text, saved = files.input_text(atoms, parameters, names, mesh, settings), self.folder / 'pwscf.save'
        if is_warm and any(saved.glob('charge-density.*')):  # disk_io may have kept it from the disk
            density.carry(saved, text)
        self._run(text)
        self._saved = None if mode else state
        result = files.read_result((saved / 'data-file-schema.xml').read_text(), atoms, mode)
        return replace(result, moments=files.final_moments(self.output, len(atoms)))

    def _run(self, text: str) -> None:
        (self.folder / 'pw.in').write_text(text)
        done = _output(self._executable, self.folder, '-in', 'pw.in')
        self.output = done.stdout
        if 'convergence NOT achieved' in done.stdout:
            raise ConvergenceError('The SCF cycle did not converge. Try a lower mixing_beta, or a wider smearing.')
        if 'maximum number of steps has been reached' in done.stdout:
            raise ConvergenceError(
                'pw.x ran out of steps in a relaxation. Raise engine.pw.max_force, or nstep in the CONTROL namelist.'
            )
        if done.returncode or 'JOB DONE' not in done.stdout:
            error = files.own_error(done.stdout)
            raise IlgfError(f'pw.x stopped in {error}' if error else f'pw.x stopped: {done.stderr[-300:].strip()}')
