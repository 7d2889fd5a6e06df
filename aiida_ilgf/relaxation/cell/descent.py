"""Relax the periodic cells of an interface with few force calls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ase import Atoms, units

from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.layers import area
from aiida_ilgf.procedure import Procedure, Result, together
from aiida_ilgf.relaxation.cell.potential import knowledge_of
from aiida_ilgf.relaxation.cell.problem import CellProblem
from aiida_ilgf.relaxation.minimizer.descent import Descent, NotFiniteError
from aiida_ilgf.relaxation.minimizer.state import largest
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.settings import RelaxationSettings

_MAX_CALLS = 100
_ENERGY_TOLERANCE = 0.1
"""How much of the interface energy may be left to gain, in mJ/m². Small forces can hide a long slide of the grains."""


def relaxing_cells(
    cells: Sequence[Atoms],
    crystals: Sequence[ForceConstants],
    max_force: float,
    max_stress: float,
    *,
    is_slab: bool = False,
) -> Procedure[list[Result]]:
    """Relax the atoms and the third vectors of cells side by side. It is an error only if none of them converges.

    :param cells: Periodic cells whose first two vectors span the interface.
    :param crystals: The force constants of its crystals, in any orientation. They only guide the steps.
    :param max_force: The largest force component to leave, in eV/Å.
    :param max_stress: The largest stress component to leave on the plane of the interface, in eV/Å³.
    :param is_slab: Whether the third vector spans a vacuum, and so stays as it is.
    """
    knowledge, several = knowledge_of(crystals), len(cells) > 1
    settings = RelaxationSettings(max_force=max_force, max_steps=_MAX_CALLS)
    problems = [CellProblem(cell=cell, crystals=crystals, is_slab=is_slab, may_fail=several) for cell in cells]
    results = yield from together(
        _relaxing(problem, settings, knowledge, max_stress, f'Candidate {number}' if several else 'Interface')
        for number, problem in enumerate(problems, 1)
    )
    if not any(result.converged for result in results):
        left = min((largest(result.forces) for result in results if result.is_finite), default=None)
        raise ConvergenceError(
            'The engine has failed on every candidate structure of the interface. See the output of the jobs.'
            if left is None
            else (
                f'The interface has not relaxed in {_MAX_CALLS} force calls: the largest force is still {left:.2g} '
                'eV/Å. Either reduce the noise in the forces (with DFT, tighten the SCF threshold), or accept a less '
                "relaxed structure by raising the engine's max_force and max_stress."
            )
        )
    return results


def _relaxing(
    problem: CellProblem, settings: RelaxationSettings, knowledge: Knowledge, max_stress: float, subject: str
) -> Procedure[Result]:
    tolerance = _ENERGY_TOLERANCE * MILLIJOULE_PER_SQUARE_METER * area(problem.cell.cell.array)
    try:
        descent = yield from Descent.starting(problem, settings, knowledge, problem.shift(), f'{subject}, step 1')
        while True:
            result = problem.result(descent.state)
            force, stress = largest(result.forces), largest(result.stress) * (not problem.is_slab)
            is_done = force < settings.max_force and stress < max_stress and descent.knows_energy(tolerance)
            if is_done or descent.calls == settings.max_steps:
                return replace(result, converged=is_done)
            descent = yield from descent.stepping(
                f'{subject}, step {descent.calls + 1}, starting from a largest force of {force:.2g} eV/Å'
                + f' and a stress of {stress / units.GPa:.2g} GPa' * (not problem.is_slab)
            )
    except NotFiniteError:
        return Result.failed(problem.cell)
