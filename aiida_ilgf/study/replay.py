"""Answer the requests of a procedure that was stopped with the results that it had already been given.

A result is reused only for the structure and the task that it was computed for, never by its place in a sequence.
So a procedure that asks for other structures than before, as after an upgrade, gets new results for those.
"""

from __future__ import annotations

import hashlib
import json
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from aiida_ilgf.lattice.crystal import kinds
from aiida_ilgf.procedure import Answer, Request, Result
from aiida_ilgf.study.records import read_record, write_record

if TYPE_CHECKING:
    from collections.abc import Sequence

_SAME = 1e-5
"""The distance in Å within which stored atoms count as unmoved. It allows for round-off on another machine, and with
a stiffness of 10 eV/Å² it changes a force by 0.1 meV/Å, which is less than the noise of DFT."""


def parts_of(request: Request) -> list[Request]:
    """Return the smallest parts of a request whose results do not depend on each other.

    Displacements share their first structure, and a relaxation of candidates fails only if all of them do.
    """
    if request.mode or request.purpose == 'displacements':
        return [request]
    pairs, batch = zip(request.structures, request.labels, strict=True), request.batch or request.structures
    return [replace(request, structures=[atoms], notes=[note], batch=batch) for atoms, note in pairs]


def _rounded(number: str) -> str:
    return f'{float(number):.12g}'


def _identity(request: Request) -> tuple[str, np.ndarray]:
    """Return a hash of the task and the species of a request, and all its coordinates in Å."""
    # A database keeps 14 digits, and stores a whole number as an integer.
    settings = json.loads(json.dumps(dict(request.settings)), parse_int=_rounded, parse_float=_rounded)
    digest = hashlib.sha256(json.dumps([request.role, request.task, settings], sort_keys=True).encode())
    for atoms in request.structures:
        for values in (atoms.numbers.astype(int), kinds(atoms), atoms.get_initial_magnetic_moments() + 0.0, atoms.pbc):
            digest.update(values.tobytes())
    return digest.hexdigest(), np.concatenate([rows for a in request.structures for rows in (a.positions, a.cell)])


class Known:
    """Results that a procedure may ask for. Each is given out once, and the oldest first."""

    def __init__(self) -> None:
        self._results: dict[str, list[tuple[np.ndarray, list[Result]]]] = defaultdict(list)

    def add(self, request: Request, results: Sequence[Result]) -> None:
        """Keep the results of a request."""
        rest = iter(results)
        for part in parts_of(request):
            key, coordinates = _identity(part)
            self._results[key].append((coordinates, [next(rest) for _ in part.structures]))

    def take(self, part: Request) -> list[Result] | None:
        """Return the results of one of `parts_of` a request, if they are known."""
        key, coordinates = _identity(part)
        for index, (stored, _) in enumerate(self._results[key]):
            if np.allclose(stored, coordinates, rtol=0, atol=_SAME, equal_nan=True):
                return self._results[key].pop(index)[1]
        return None


def journaled(answer: Answer, folder: Path) -> Answer:
    """Return a function that keeps each finite result in a folder, and gives it again for the very same structure."""
    asked = Counter[str]()  # a procedure may repeat a request in order to measure the noise

    def answer_part(part: Request) -> list[Result]:
        key, coordinates = _identity(part)
        name = hashlib.sha256(key.encode() + coordinates.tobytes()).hexdigest()[:32]
        asked[name] += 1
        if (path := folder / f'{name}_{asked[name]}.npz').exists():
            return read_record(path)['results']
        results = answer(part)
        if part.is_kept and all(result.is_finite for result in results):
            write_record(path, results=results)
        return results

    return lambda request: [result for part in parts_of(request) for result in answer_part(part)]
