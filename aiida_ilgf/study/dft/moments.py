"""The final magnetic moments of DFT: they are added to the results, with a warning if the magnetic state changes.

Each SCF cycle finds one magnetic state of possibly several. Forces and energies of different states belong to different
energy surfaces, so a relaxation, a barrier or a binding energy that mixes them is not meaningful.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.crystal import kinds
from aiida_ilgf.procedure import Procedure, Result, Stage, T

MOMENTS = 'magmoms'
"""The name of the final moments among a structure's arrays, and so of their column in extended xyz."""
_SMALLEST = 0.3
"""In μB: half the moment of nickel, the weakest elemental ferromagnet. Smaller ones are induced, and appear and
disappear."""
_COLLAPSED = 0.5
"""A moment has collapsed if less than this fraction of it is left."""

Evaluation = tuple[Atoms, Result]


def warn_of_changes(evaluations: Iterable[Evaluation]) -> None:
    """Warn of each kind of atom whose lowest or highest moment has collapsed or flipped between evaluations.

    These two extremes need no matching of atoms, and so can be compared between steps, images and sites.
    """
    extremes = defaultdict(list)
    for atoms, result in evaluations:
        if result.moments is None:
            continue
        names = kinds(atoms)
        present = frozenset(names.tolist())
        for name in present:
            own = result.moments[names == name]
            # A solute may quench its neighbors, so a host is compared only among cells with the same kinds.
            extremes[name, present if len(own) > 1 else None].append((own.min(), own.max()))
    changes = {}
    for (name, _), rows in extremes.items():
        for series in np.transpose(rows):
            other, largest = sorted((series.min(), series.max()), key=abs)
            if abs(largest) >= _SMALLEST and other / largest < _COLLAPSED:
                changes[name] = largest, other
    for name, (largest, other) in sorted(changes.items()):
        warnings.warn(
            f'A magnetic moment of {name} has {"flipped" if other / largest < -_COLLAPSED else "collapsed"}: it is '
            f'{largest:.2f} μB in one force call, and {other:z.2f} μB in another. The result may mix different '
            'magnetic states. Try other starting moments, a narrower smearing or a smaller mixing parameter.',
            IlgfWarning,
            stacklevel=2,
        )


def with_moments(found: T, evaluations: Sequence[Evaluation]) -> T:
    """Return a result in which each structure has the moments of its evaluation, and warn of any that have changed."""
    if not (evaluations := [pair for pair in evaluations if pair[1].moments is not None]):
        return found
    warn_of_changes(evaluations)

    def marked(atoms: Atoms) -> Atoms:
        atoms = atoms.copy()
        atoms.set_array(MOMENTS, None)  # it may have those of the structure that it was made from
        for evaluated, result in evaluations:
            is_alike = np.array_equal(evaluated.numbers, atoms.numbers)
            if is_alike and np.allclose(evaluated.positions, atoms.positions, rtol=0, atol=1e-6):
                atoms.set_array(MOMENTS, result.moments)
        return atoms

    return _mapped(found, marked)


def keeping_moments(procedure: Procedure[T], stage: Stage = 'core') -> Procedure[T]:
    """Run a procedure, and return its result `with_moments` from the engine's evaluations in one stage."""
    evaluations: list[Evaluation] = []
    try:
        request = next(procedure)
        while True:
            results = yield request
            if request.role == 'engine' and request.stage == stage:
                pairs = zip(request.structures, results, strict=True)
                evaluations += [pair for pair in pairs if pair[1].moments is not None]
            request = procedure.send(results)
    except StopIteration as end:
        return with_moments(end.value, evaluations)


def moment_ranges(found: Any) -> dict[str, list[float]]:
    """Return the lowest and highest final moment in μB of each kind of atom, over all structures of a result."""
    values = defaultdict(list)

    def note(atoms: Atoms) -> Atoms:
        for name, moment in zip(kinds(atoms).tolist(), atoms.arrays.get(MOMENTS, ()), strict=False):
            values[name].append(float(moment))
        return atoms

    _mapped(found, note)
    return {name: [min(own), max(own)] for name, own in sorted(values.items())}


def _mapped(value: Any, change: Callable[[Atoms], Atoms]) -> Any:
    """Return a value with each structure in it changed. A part in which nothing changes is not copied."""
    if isinstance(value, Atoms):
        return change(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return value if (new := _mapped(fields, change)) is fields else dataclasses.replace(value, **new)
    if type(value) not in (dict, list, tuple):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [_mapped(item, change) for item in old]
    if all(one is other for one, other in zip(old, new, strict=True)):
        return value
    return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
