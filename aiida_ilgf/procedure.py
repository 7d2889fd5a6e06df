"""Procedures: generators that yield requests for forces, receive the results, and return what they computed.

A procedure never calls an engine, so the same code runs in a notebook, inside one job, or with one job for each force
call. It must be deterministic: after an interruption it receives the stored results again, and must request the same
structures.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import BaseCalculator

Stage = Literal['bulk', 'interface', 'core']
Purpose = Literal['displacements', 'stress', 'core', 'energies']
Mode = Literal['cell', 'normal', 'atoms']
Role = Literal['engine', 'surrogate']
STAGES: tuple[Stage, ...] = ('bulk', 'interface', 'core')
MODES: tuple[Mode, ...] = ('cell', 'normal', 'atoms')
T = TypeVar('T')


@dataclass(frozen=True, eq=False)
class Request:
    """A batch of structures for an engine to evaluate or, given a ``mode``, to relax."""

    structures: Sequence[Atoms]
    stage: Stage = 'core'
    """The stage whose settings and scheduler options apply."""
    purpose: Purpose = 'core'
    """In a batch of ``displacements``, the first structure is the undisplaced one. ``energies`` requests the energy of
    each atom."""
    mode: Mode | None = None
    """What is relaxed besides the atoms: the whole cell (``cell``), its third vector (``normal``), or nothing
    (``atoms``)."""
    role: Role = 'engine'
    may_fail: bool = False
    """Whether a structure whose evaluation fails comes back as `Result.failed`, instead of ending the run."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Changes to the engine's settings, for this request alone."""
    note: str = ''
    """What the request is for, such as the image or site and the step. It is shown as progress, and labels the jobs."""
    batch: Sequence[Atoms] = ()
    """The whole batch, if ``structures`` is only a part of it. DFT uses one k-point mesh for similar cells of a
    batch.
    """
    notes: Sequence[str] = ()
    """The purpose of each structure, if they belong to different images or sites. It is filled by `together`."""
    is_kept: bool = True
    """Whether a job that runs the whole procedure stores the results. Those of a very large cluster are not worth their
    room, and are computed again after a stop."""

    @property
    def labels(self) -> list[str]:
        """What each structure is for."""
        return list(self.notes) if len(self.notes) == len(self.structures) else [self.note] * len(self.structures)

    @property
    def task(self) -> dict[str, Any]:
        """The stage with the purpose or the mode, as the engines' workflows take them."""
        task: dict[str, Any] = {'mode': self.mode} if self.mode else {'purpose': self.purpose}
        return {'stage': self.stage, **task, **({'may_fail': True} if self.may_fail else {})}


@dataclass(frozen=True, eq=False)
class Result:
    """What an engine found for one structure, in the axes and the order of atoms in which it was given."""

    energy: float
    """In eV."""
    forces: np.ndarray
    """(N, 3) in eV/Å."""
    stress: np.ndarray = field(default_factory=lambda: np.zeros((3, 3)))
    """(3, 3) in eV/Å³, tension positive. Zero unless all three axes are periodic."""
    converged: bool = True
    atoms: Atoms | None = None
    """The structure, after a relaxation."""
    moments: np.ndarray | None = None
    """(N,) in μB: the magnetic moments at the end of the SCF cycle, or None without collinear spin."""
    energies: np.ndarray | None = None
    """(N,) in eV: the energy of each atom, if that was the purpose and the engine has such energies."""

    @classmethod
    def failed(cls, atoms: Atoms) -> Result:
        """Return the placeholder result for a structure on which the engine failed."""
        return cls(np.inf, np.full((len(atoms), 3), np.nan), np.full((3, 3), np.nan), False, atoms)

    @property
    def is_finite(self) -> bool:
        """Whether every number is finite."""
        return all(np.isfinite(values).all() for values in (self.energy, self.forces, self.stress))


Procedure = Generator[Request, list[Result], T]
Answer = Callable[[Request], list[Result]]


def step_note(subject: str, step: int, force: float) -> str:
    """Return the line of progress for a force call, given the largest force in eV/Å that is left before it."""
    return f'{subject}, step {step}, starting from a largest force of {force:.2g} eV/Å'


def drive(procedure: Procedure[T], answer: Answer) -> T:
    """Run a procedure to its end, and return its result."""
    try:
        request = next(procedure)
        while True:
            request = procedure.send(answer(request))
    except StopIteration as end:
        return end.value


def evaluating(calculator: BaseCalculator, surrogate: BaseCalculator | None = None) -> Answer:
    """Return the function that evaluates requests with ASE calculators."""

    def result(atoms: Atoms, chosen: BaseCalculator, request: Request) -> Result:
        if request.purpose == 'energies' and 'energies' in chosen.implemented_properties:
            energies = np.array(chosen.get_property('energies', atoms), dtype=float)
            return replace(result(atoms, chosen, replace(request, purpose='core')), energies=energies)
        forces = chosen.get_forces(atoms)
        # The forces of a smeared DFT calculation are the slope of the free energy.
        energy = chosen.results.get('free_energy') or chosen.get_potential_energy(atoms)
        if request.stage == 'core' or not atoms.pbc.all():
            return Result(energy, forces)
        return Result(energy, forces, chosen.get_stress(atoms)[[[0, 5, 4], [5, 1, 3], [4, 3, 2]],])

    def answer(request: Request) -> list[Result]:
        chosen = surrogate if request.role == 'surrogate' and surrogate is not None else calculator
        return [result(atoms, chosen, request) for atoms in request.structures]

    return answer


def together(procedures: Iterable[Procedure[T]], limit: int | None = None) -> Procedure[list[T]]:
    """Run procedures concurrently, at most ``limit`` at once, and join their requests of the same kind into one
    batch.
    """
    queue, found = enumerate(procedures), dict[int, T]()
    waiting: dict[int, tuple[Procedure[T], Request]] = {}

    def advance(index: int, procedure: Procedure[T], results: Any) -> None:
        try:
            waiting[index] = procedure, procedure.send(results)
        except StopIteration as end:
            found[index] = end.value

    while True:
        while new := list(islice(queue, limit and limit - len(waiting))):
            for index, procedure in new:
                advance(index, procedure, None)
        if not waiting:
            return [found[index] for index in sorted(found)]
        first = next(iter(waiting.values()))[1]
        batch = {index: waiting.pop(index) for index in list(waiting) if _alike(first, waiting[index][1])}
        structures = [atoms for _, request in batch.values() for atoms in request.structures]
        notes = [note for _, request in batch.values() for note in request.labels]
        results = iter((yield replace(first, structures=structures, note=_joined(notes), notes=notes)))
        for index, (procedure, request) in batch.items():
            advance(index, procedure, list(islice(results, len(request.structures))))


def _joined(notes: Sequence[str]) -> str:
    first, *others = dict.fromkeys(filter(None, notes)) or ['']
    return f'{first} (and {len(others)} more)' if others else first


def _alike(one: Request, other: Request) -> bool:
    same = (one.task, one.role, one.settings) == (other.task, other.role, other.settings)
    return one is other or (same and one.purpose != 'displacements')
