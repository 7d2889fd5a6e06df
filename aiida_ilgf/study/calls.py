"""The force calls on clusters that a Python job keeps, so that they can be exported as a training set."""

from __future__ import annotations

from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from aiida_ilgf.study.records import unpacked, write_record

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ase import Atoms

    from aiida_ilgf.procedure import Request, Result

_VERSION = 1


def is_training_call(request: Request, atoms: Atoms, result: Result) -> bool:
    """Return whether a result is a sound evaluation of a cluster by the engine itself."""
    on_cluster = request.stage == 'core' and request.mode is None and not atoms.pbc[::2].any()
    is_wanted = request.role == 'engine' and request.purpose != 'energies'  # those repeat the core in a huge cylinder
    return on_cluster and is_wanted and request.is_kept and result.is_finite and result.converged


def keep_calls(folder: Path, request: Request, results: Sequence[Result], step: int | None = None) -> None:
    """Add a file to a folder for each such result of a request. ``step`` is the step of a core that has made it."""
    for place, (atoms, result, note) in enumerate(zip(request.structures, results, request.labels, strict=True)):
        if is_training_call(request, atoms, result):
            folder.mkdir(exist_ok=True)
            bare = atoms.copy()
            bare.arrays.pop('kind', None)  # the names would take more room than the positions and the forces
            path = folder / f'{sum(1 for _ in folder.glob("*.npz"))}.npz'
            write_record(path, version=_VERSION, atoms=bare, result=result, note=note, step=step, place=place)


def read_call(file: IO[bytes]) -> dict[str, Any]:
    """Return the ``atoms``, ``result``, ``note``, ``step`` and ``place`` in a file of `keep_calls`."""
    with np.load(file) as arrays:
        return unpacked(arrays)
