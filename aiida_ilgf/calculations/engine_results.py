"""Calculation functions that split a batch into the inputs of single jobs, and join what those found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction
from ase import Atoms, units

from aiida_ilgf.data.structures import ForcesData, StructuresData, from_structure_data, to_structure_data
from aiida_ilgf.engines.pw.files import with_relaxed_cell
from aiida_ilgf.engines.pw.namelists import PROJECTORS, hubbard_terms, line_first, periodic_box, species_labels
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Result

_PER_STEP = ('energy', 'forces', 'atomic_magnetic_moments')


@calcfunction
def join_lammps_results(structures: StructuresData, **parts: Any) -> dict:
    """Join the outputs ``results_I`` and ``structures_I`` of jobs that each began at structure I.

    Despite its name, which is part of stored provenance, it also joins the jobs of engines that run in Python, such as
    ASE calculators.
    """
    given = structures.get_atoms()
    found: dict[int, Result] = {}
    for first in (int(label.removeprefix('results_')) for label in parts if label.startswith('results_')):
        part, relaxed = parts[f'results_{first}'], parts.get(f'structures_{first}')
        atoms = relaxed.get_atoms() if relaxed else given[first:]
        rows = zip(part.get_results(), atoms, strict=False)
        found |= {index: replace(result, atoms=one) for index, (result, one) in enumerate(rows, first)}
    return _outputs(given, found, relaxed=any(label.startswith('structures_') for label in parts))


@calcfunction
def split_for_pw(structures: StructuresData, vacuum: orm.Float, hubbard: orm.Dict | None = None) -> dict:
    """Return each structure as ``structure_I``, in a periodic box and with kind names that pw.x can read.

    ``hubbard`` holds the settings of DFT+U, which aiida-quantumespresso takes as part of a structure.
    """
    settings = {'vacuum': vacuum.value, **(hubbard.get_dict() if hubbard is not None else {})}
    return {f'structure_{index}': pw_structure(atoms, settings) for index, atoms in enumerate(structures.get_atoms())}


def pw_structure(atoms: Atoms, settings: Mapping[str, Any]) -> orm.StructureData:
    """Return the node that pw.x gets for a structure, given a stage's settings."""
    boxed = placed(atoms, atoms.positions, line_first(atoms, periodic_box(atoms, settings['vacuum'])))
    boxed.pbc, boxed.arrays['kind'] = True, species_labels(atoms)
    node, terms = to_structure_data(boxed), hubbard_terms(atoms, settings)
    return _with_hubbard(node, terms, settings.get('hubbard_projectors', PROJECTORS)) if terms else node


def _with_hubbard(structure: orm.StructureData, terms: Sequence[tuple[str, str, float]], projectors: str) -> Any:
    from aiida_quantumespresso.common.hubbard import Hubbard
    from aiida_quantumespresso.data.hubbard_structure import HubbardStructureData

    site = structure.get_site_kindnames().index
    rows = [(site(label), orbitals, site(label), orbitals, u, (0, 0, 0), 'U') for label, orbitals, u in terms]
    return HubbardStructureData.from_structure(structure, Hubbard.from_list(rows, projectors))


@calcfunction
def join_pw_results(structures: StructuresData, task: orm.Dict, **parts: Any) -> dict:
    """Join the outputs ``trajectory_I``, and after a relaxation ``structure_I``, of the jobs that converged."""
    given, found, mode = structures.get_atoms(), {}, task.get('mode')
    for index, atoms in enumerate(given):
        if (trajectory := parts.get(f'trajectory_{index}')) is None:
            continue
        if mode:
            moved = from_structure_data(parts[f'structure_{index}'])
            atoms = with_relaxed_cell(atoms, moved.positions, moved.cell.array, mode)
        # pw.x reports the pressure tensor, whose sign is opposite.
        stress = -trajectory.get_array('stress')[-1] * units.GPa if atoms.pbc.all() else np.zeros((3, 3))
        last = {name: trajectory.get_array(name)[-1] for name in _PER_STEP if name in trajectory.get_arraynames()}
        found[index] = Result(last['energy'], last['forces'], stress, True, atoms, last.get('atomic_magnetic_moments'))
    return _outputs(given, found, relaxed=bool(mode))


def _outputs(given: Sequence[Atoms], found: Mapping[int, Result], *, relaxed: bool) -> dict[str, orm.Data]:
    results = [found.get(index) or Result.failed(atoms) for index, atoms in enumerate(given)]
    outputs: dict[str, orm.Data] = {'results': ForcesData.of(results)}
    if relaxed:
        outputs['structures'] = StructuresData([result.atoms for result in results if result.atoms])
    return outputs
