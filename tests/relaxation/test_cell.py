"""Interfaces that the minimizer of the cores relaxes, against SciPy's L-BFGS on LAMMPS's energy."""

import numpy as np
import pytest

from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER, candidate_cells
from aiida_ilgf.lattice.calculators import calculator_runner
from aiida_ilgf.lattice.layers import area
from aiida_ilgf.procedure import Request, Result, drive, evaluating
from aiida_ilgf.relaxation.cell.descent import relaxing_cells
from aiida_ilgf.relaxation.cell.potential import knowledge_of
from aiida_ilgf.relaxation.cell.problem import CellProblem
from tests import harmonic, systems


def start(name):
    cell = candidate_cells(systems.grains(name), systems.interface(name).model_copy(update={'thickness': 14}))[0]
    return cell, [harmonic.parts(name)[1]]


@pytest.mark.parametrize(('name', 'mode'), [('mg_twin', 'normal'), ('al_twin', 'normal'), ('al_twin', 'atoms')])
def test_a_twin_relaxes_in_a_few_force_calls(name, mode):
    (cell, crystals), answer, calls = start(name), calculator_runner(systems.calculator(name)), []
    if mode == 'atoms':
        cell.cell[2, 2] += 15
    procedure = relaxing_cells([cell], crystals, 0.002, 2e-4, is_slab=mode == 'atoms')
    (found,) = drive(procedure, lambda request: calls.append(request) or answer(request))
    (expected,), (again,) = answer(Request([cell], 'interface', mode=mode)), answer(Request([found.atoms], 'interface'))
    assert found.converged
    assert len(calls) <= 8
    assert abs(found.energy - expected.energy) < 0.4 * MILLIJOULE_PER_SQUARE_METER * area(cell.cell.array)
    assert found.forces == pytest.approx(again.forces, abs=1e-9)
    assert found.stress[2] == pytest.approx(again.stress[2], abs=1e-9)
    assert found.atoms.cell[: 3 if mode == 'atoms' else 2] == pytest.approx(cell.cell[: 3 if mode == 'atoms' else 2])


def test_the_force_on_the_third_vector_is_the_slope_of_the_energy_for_the_engine_and_the_model():
    cell, crystals = start('al_twin')
    problem, answer = CellProblem(cell=cell, crystals=crystals), evaluating(systems.calculator('al_twin'))
    move = problem.shift(np.vstack([np.zeros((len(cell), 3)), [1e-3, 2e-3, 3e-3]]))
    behind, ahead = (problem.state(one, *answer(problem.request(problem.atoms(one)))) for one in (-1 * move, move))
    assert behind.energy - ahead.energy == pytest.approx(np.vdot(behind.forces + ahead.forces, move.shifts), rel=1e-3)
    known = knowledge_of(crystals)
    potential = problem.potential(move, problem.count, known.elements, known.unit)
    # The potential's forces are those of an energy only if its second derivatives are symmetric.
    other = problem.shift(np.random.default_rng(0).normal(0, 1e-3, (problem.count, 3)))
    changes = [
        np.subtract(*(potential.forces(problem.positions(s * one), 0, known.coefficients) for s in (0.1, -0.1)))
        for one in (move, other)
    ]
    assert np.vdot(changes[0], other.shifts) == pytest.approx(np.vdot(changes[1], move.shifts), rel=1e-4)


def test_only_the_failure_of_every_candidate_is_an_error():
    (cell, crystals), answer = start('al_twin'), evaluating(systems.calculator('al_twin'))

    def failing(request):
        results = answer(request)
        return [Result.failed(a) if len(a) > len(cell) else r for a, r in zip(request.structures, results, strict=True)]

    wide = cell.repeat((1, 2, 1))
    assert [one.converged for one in drive(relaxing_cells([wide, cell], crystals, 0.01, 1e-3), failing)] == [
        False,
        True,
    ]
    with pytest.raises(ConvergenceError, match='failed on every candidate'):
        drive(relaxing_cells([wide], crystals, 0.01, 1e-3), failing)
