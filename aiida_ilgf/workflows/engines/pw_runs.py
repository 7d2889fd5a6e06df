"""The runs of pw.x in AiiDA: what is read from their files, and what is done in their folders."""

from __future__ import annotations

import inspect
import shlex
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from aiida import orm
from aiida.plugins import CalculationFactory
from ase import Atoms

from aiida_ilgf.engines.pw import density
from aiida_ilgf.engines.pw.files import own_error
from aiida_ilgf.engines.pw.namelists import is_left_behind
from aiida_ilgf.workflows.engines.remote import output_of

SAVED = 'out/aiida.save'
WAVE_FUNCTIONS = f'{SAVED}/wfc*'
HAS_FORCES = "grep -q 'Forces acting' aiida.out && ! grep -q 'Maximum CPU time' aiida.out"
_BANNER = 'Program PWSCF'


def runs_of(workflow: Any) -> list[Any]:
    """Return the runs that a workflow has called, the oldest first."""
    runs = (run for run in workflow.called_descendants if isinstance(run, orm.CalcJobNode))
    return sorted(runs, key=lambda run: run.ctime)


def retrieved(run: Any, name: str) -> str:
    """Return the text of a file that a run has brought back, or none."""
    if (
        'retrieved' not in run.outputs
        or name not in (files := run.outputs.retrieved.base.repository).list_object_names()
    ):
        return ''
    return files.get_object_content(name, 'rb').decode(errors='replace')


def error_of(run: Any) -> str | None:
    """Return pw.x's own error in a run, if it gave one."""
    return own_error(retrieved(run, 'CRASH')) or own_error(retrieved(run, 'aiida.out'))


def exit_name(run: Any) -> str:
    """Return the name of a run's exit code."""
    calculation: Any = CalculationFactory('quantumespresso.pw')
    return next((name for name, code in calculation.exit_codes.items() if code.status == run.exit_status), '')


def separate_copies(runs: list[Any]) -> str | None:
    """Return what to do if mpirun has started copies of pw.x that write over each other. Such runs are removed from the
    cache.
    """
    copied = [run for run in runs if run.get_option('withmpi') and retrieved(run, 'aiida.out').count(_BANNER) > 1]
    for run in copied:
        run.base.caching.is_valid_cache = False
    if not copied:
        return None
    return (
        'mpirun started separate copies of pw.x instead of one parallel run. Use the mpirun of the MPI library that '
        'pw.x was built with, or run on one process.'
    )


def carrying(atoms: Atoms, parent: Any, *, is_magnet: bool) -> str:
    """Return the shell's lines that move a parent's density with the atoms, unless the job goes on after a time-out.

    If no Python is available for this, a density that the atoms have moved away from is removed, and pw.x starts from
    that of free atoms. A magnetic system keeps its density anyway, to preserve its magnetic state.
    """
    python = shlex.quote(sys.executable) if parent.computer.transport_type == 'core.local' else 'python3'
    earlier = np.array([site.position for site in parent.inputs.structure.sites])
    otherwise = f'rm -f {SAVED}/charge-density.*' if is_left_behind(atoms, earlier) and not is_magnet else 'true'
    command = f"{python} - {SAVED} aiida.in <<'ILGF' || {otherwise}\n{inspect.getsource(density)}ILGF"
    return f'if grep -q startingpot aiida.in; then\n{command}\nfi'


def is_ours(folder: Any, computer: Any) -> bool:
    """Return whether a folder is that of a job of a batch. One from the cache points to the folder of its source."""
    job = folder.creator
    if job is None or folder.computer.pk != computer.pk or job.base.caching.is_created_from_cache:
        return False
    return bool(job.caller and job.caller.caller and job.caller.caller.process_label.endswith('PwBatchWorkChain'))


def beside(folder: Any) -> list[Any]:
    """Return a job's folder, followed by those of the other jobs of its batch."""
    if not is_ours(folder, folder.computer):
        return [folder]
    jobs = sorted(folder.creator.caller.caller.called, key=lambda job: job.pk)
    return [
        folder,
        *(job.outputs.remote_folder for job in jobs if job.is_finished_ok and 'remote_folder' in job.outputs),
    ]


def nearest(structure: Any, folders: Iterable[Any]) -> Any:
    """Return the folder whose job had the same atoms in the same cell at the nearest positions, if there is one.

    Each image of a barrier and each site of a solute thus continues from its own last step.
    """
    positions, distances = np.array([site.position for site in structure.sites]), []
    for folder in folders:
        earlier = getattr(folder.creator.inputs, 'structure', None)
        if earlier is None or earlier.get_site_kindnames() != structure.get_site_kindnames():
            continue
        if np.allclose(earlier.cell, structure.cell, rtol=0, atol=1e-8):
            distances.append((np.linalg.norm(positions - [site.position for site in earlier.sites]), folder))
    return min(distances, key=lambda pair: pair[0], default=(0, None))[1]


def remove_wave_functions(runs: Iterable[Any]) -> None:
    """Free the scratch space of runs that have ended. One from the cache points to the folder of its source."""
    for run in runs:
        if 'remote_folder' in run.outputs and not run.base.caching.is_created_from_cache:
            folder = shlex.quote(run.outputs.remote_folder.get_remote_path())
            output_of(run.outputs.remote_folder, f'rm -f {folder}/{WAVE_FUNCTIONS} {folder}/out/aiida.wfc*')
