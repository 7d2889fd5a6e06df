"""The stored form of the physics objects: arrays, with a JSON tree that says what they are.

Nothing is pickled. The names of the classes below and of their fields are part of the format. A new field needs a
default, and any other change a function in `MIGRATIONS`. Both raise the format version of the nodes that hold it.
"""

from __future__ import annotations

import dataclasses
import importlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

# Modules are imported on first use, because `verdi` loads this one.
_MODULES = {
    'Balance': 'relaxation.accuracy.exterior',
    'Barrier': 'properties.barrier.path',
    'BarrierSettings': 'properties.settings',
    'Bicrystal': 'lattice.bicrystal',
    'BicrystalForceConstants': 'lattice.harmonic.couplings',
    'Binding': 'properties.solutes.results',
    'ChosenRegions': 'relaxation.accuracy.sizes',
    'Cluster': 'defects.cluster',
    'Converged': 'engines.pw.convergence',
    'CoreAnalysis': 'analysis.structure',
    'CoreEnergy': 'energetics.core_energy',
    'CoreEnergySettings': 'energetics.settings',
    'Couplings': 'lattice.harmonic.couplings',
    'Crack': 'defects.crack.description',
    'Cycle': 'relaxation.minimizer.classic',
    'Dislocation': 'defects.dislocation.description',
    'Emitted': 'defects.crack.tip',
    'ForceConstants': 'lattice.harmonic.force_constants',
    'GammaSurface': 'energetics.gamma',
    'GammaSurfaceSettings': 'energetics.settings',
    'Grains': 'lattice.bicrystal',
    'Hold': 'relaxation.holding',
    'Interface': 'lattice.interface',
    'Joined': 'lattice.harmonic.joining',
    'KinkSettings': 'kinks.settings',
    'Kinks': 'kinks.result',
    'Knowledge': 'relaxation.model.fit',
    'LocatedInterface': 'study.chain.values',
    'MeasuredConstants': 'study.chain.values',
    'Mode': 'green.stability',
    'Move': 'relaxation.minimizer.state',
    'PeierlsStress': 'properties.barrier.peierls',
    'PlacedCrack': 'defects.crack.description',
    'RelaxationSettings': 'relaxation.settings',
    'Relaxed': 'relaxation.step',
    'SoluteSettings': 'properties.settings',
    'Solutes': 'properties.solutes.results',
    'Result': 'procedure',
    'Run': 'relaxation.step',
    'Search': 'relaxation.minimizer.search',
    'Separation': 'properties.crack.separation',
    'SlipTransfer': 'transfer.result',
    'SolvedGreen': 'study.chain.values',
    'State': 'relaxation.minimizer.state',
    'Step': 'relaxation.step',
    'Tip': 'defects.crack.tip',
    'Toughness': 'properties.crack.toughness',
    'TransferSettings': 'transfer.settings',
    'Trapping': 'properties.crack.trapping',
    'Trial': 'relaxation.minimizer.search',
    'Watch': 'relaxation.progress',
}
MIGRATIONS: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {}
"""By the name of a class, what turns its fields as an earlier format stored them into today's."""


def packed(objects: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return named objects as the arrays of an npz file."""
    arrays: list[np.ndarray] = []
    tree = json.dumps({name: _encode(value, arrays) for name, value in objects.items()})
    return {'tree': np.frombuffer(tree.encode(), np.uint8), **{str(n): array for n, array in enumerate(arrays)}}


def unpacked(arrays: Mapping[str, np.ndarray], *names: str) -> dict[str, Any]:
    """Return the objects with some names, or all, from the result of `packed`."""
    tree = json.loads(arrays['tree'].tobytes())
    return {name: _decode(tree[name], arrays) for name in names or tree}


def write_record(path: Path, **objects: Any) -> None:
    """Write named objects to a file, atomically."""
    with (partial := path.with_suffix('.part')).open('wb') as file:
        np.savez(file, allow_pickle=False, **packed(objects))
    partial.replace(path)


def read_record(path: Path) -> dict[str, Any]:
    """Return the objects that `write_record` wrote."""
    with np.load(path) as arrays:
        return unpacked(arrays)


def green_from(method: str, constants: Any, state: Any) -> Any:
    """Return a Green's function from its method, its force constants and its ``state``."""
    from aiida_ilgf.green.exact import ExactGreenFunction
    from aiida_ilgf.green.paper.function import PaperGreenFunction

    return (PaperGreenFunction if method == 'paper' else ExactGreenFunction).from_state(constants, state)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    from ase import Atoms

    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {'array': len(arrays) - 1}
    if isinstance(value, range):
        return {'range': [int(value.start), int(value.stop)]}
    if isinstance(value, list | tuple):
        return {'list' if isinstance(value, list) else 'tuple': [_encode(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {'dict': {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Atoms):
        return {'atoms': _encode({**value.arrays, 'cell': value.cell.array, 'pbc': value.pbc}, arrays)}
    if hasattr(value, 'from_state'):
        return {'green': _encode([value.method, value.constants, value.state()], arrays)}
    if (name := type(value).__name__) not in _MODULES:
        raise TypeError(f'A {name} cannot be stored.')
    if dataclasses.is_dataclass(value):
        return {name: _encode({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, arrays)}
    return {name: _encode(value.model_dump(mode='json'), arrays)}


def _decode(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    from ase import Atoms

    if not isinstance(tree, dict):
        return tree
    ((kind, content),) = tree.items()
    match kind:
        case 'array':
            return arrays[str(content)]
        case 'range':
            return range(*content)
        case 'list' | 'tuple':
            return (list if kind == 'list' else tuple)(_decode(item, arrays) for item in content)
        case 'dict':
            return {key: _decode(item, arrays) for key, item in content.items()}
        case 'atoms':
            return Atoms.fromdict(_decode(content, arrays))
        case 'green':
            return green_from(*_decode(content, arrays))
    fields = MIGRATIONS.get(kind, dict)(_decode(content, arrays))
    return getattr(importlib.import_module(f'aiida_ilgf.{_MODULES[kind]}'), kind)(**fields)
