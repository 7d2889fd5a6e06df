"""The probes against the full calculation, and the search against an engine whose errors are known."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from aiida_ilgf.engines.pw import probes
from aiida_ilgf.engines.pw.convergence import converging
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import transformed
from aiida_ilgf.lattice.harmonic.elasticity import strained_cells, stress_strain_constants
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.relax import relax_crystal
from aiida_ilgf.procedure import Request, Result, drive, evaluating
from aiida_ilgf.properties.settings import SoluteSettings

AL, TWIN, LINE = bulk('Al', a=3.99), Interface(twin='(1 1 1)'), (1, -1, 0)


def emt(structures):
    return evaluating(EMT())(Request(structures, 'bulk', 'stress'))


@pytest.mark.parametrize(
    ('crystal', 'cells'),
    [
        (AL, 4),
        (relax_crystal(bulk('Al', 'hcp', a=2.83, c=4.6), EMT(), max_force=1e-4), 6),
        (transformed(AL, np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])), 2),
    ],
)
def test_a_few_strains_give_all_elastic_constants(crystal, cells):
    probe = probes.Elasticity(crystal, '')
    matrix, _ = probe.value(emt(probe.structures))
    weights = np.sqrt([1, 1, 1, 2, 2, 2])
    full = stress_strain_constants([result.stress for result in emt(strained_cells(crystal))])
    assert len(probe.structures) == cells
    assert matrix / np.outer(weights, weights) == pytest.approx(full, abs=0.3)


def test_the_strain_leads_back_to_the_relaxed_crystal():
    probe = probes.Elasticity(transformed(AL, 1.004 * np.eye(3)), '')
    strain = probe.value(emt(probe.structures))[1]
    (corrected,) = emt([transformed(AL, 1.004 * (1 + strain) * np.eye(3))])
    assert abs(corrected.stress).max() < 0.03 * abs(emt([transformed(AL, 1.004 * np.eye(3))])[0].stress).max()


def test_the_sheared_cell_restores_along_the_line():
    cell = probes.sheared_cell(orient(AL, TWIN, LINE))
    forces = emt([cell])[0].forces[cell.positions[:, 2].argsort(), 1]
    assert forces[0] < -0.1 < 0.1 < forces[-1]


def search(error, **changes):
    """Converge an engine that scales EMT's results by one plus a function of its settings."""
    exact = {}

    def answer(request):
        factor = 1 + error(**{'degauss': None, **request.settings['bulk']})
        if not np.isfinite(factor):
            return [Result.failed(atoms) for atoms in request.structures]
        results = [exact.get(id(atoms)) or exact.setdefault(id(atoms), *emt([atoms])) for atoms in request.structures]
        return [
            replace(r, energy=factor * r.energy, forces=factor * r.forces, stress=factor * r.stress) for r in results
        ]

    start = {'ecutwfc': 16, 'ecutrho': 128, 'smearing': 'cold'} | changes
    return drive(converging(AL, TWIN, 0.05, 0.01, line=LINE, **start), answer)


def test_the_cheapest_settings_within_the_tolerance_are_chosen():
    def error(ecutwfc, kpoints_distance, degauss, **_):
        return 0.1 * max(17 - ecutwfc, 0) + 5 * max(degauss - 0.03, 0) + 5 * max(kpoints_distance - 6 * degauss, 0)

    found = search(error)
    assert found.settings == {'ecutwfc': 17, 'ecutrho': 136, 'kpoints_distance': 0.16, 'degauss': 0.03}
    assert {point['probe'] for point in found.points} == {
        'elastic constants',
        'interface energy',
        'forces in the sheared cell',
    }


def test_a_mesh_that_only_the_elastic_constants_need_is_kept_from_the_core():
    def answer(request):
        spacing, results = request.settings['bulk']['kpoints_distance'], emt(request.structures)
        rough, fine = 1 + 5 * max(spacing - 0.25, 0), 1 + 5 * max(spacing - 0.125, 0)
        return [replace(r, forces=rough * r.forces, stress=fine * r.stress) for r in results]

    found = drive(converging(AL, TWIN, 0.05, 0.01, 16, 64, 'none', LINE), answer).settings
    assert found == {'ecutwfc': 8, 'ecutrho': 32, 'kpoints_distance': 0.125, 'core': {'kpoints_distance': 0.25}}


def test_a_solute_that_needs_a_higher_cutoff_than_its_host_gets_it():
    def answer(request):
        low = request.settings['bulk']['ecutwfc'] < 20
        pairs = zip(request.structures, emt(request.structures), strict=True)
        scale = 1 + 0.2 * low * request.settings['bulk']['ecutwfc']
        return [replace(r, forces=scale * r.forces) if 'Cu' in atoms.symbols else r for atoms, r in pairs]

    solutes = SoluteSettings(elements=['Cu', 'vacancy'])
    assert (
        drive(converging(AL, TWIN, 0.05, 0.01, 16, 64, 'none', LINE, solutes=solutes), answer).settings['ecutwfc'] == 20
    )


def test_one_agreement_by_chance_is_not_enough():
    found = search(lambda ecutwfc, **_: 0.2 * (ecutwfc < 12), smearing='none')
    assert found.settings == {'ecutwfc': 12, 'ecutrho': 96, 'kpoints_distance': 0.4}


def test_a_cutoff_at_which_the_engine_fails_is_passed_over():
    assert search(lambda ecutwfc, **_: np.inf if ecutwfc < 12 else 0).settings['ecutwfc'] == 12


@pytest.mark.parametrize(
    ('error', 'message'), [(lambda ecutwfc, **_: ecutwfc, 'over the range of ecutwfc'), (lambda **_: np.inf, 'failed')]
)
def test_no_settings_are_given_without_agreement(error, message):
    found = search(error)
    assert (found.settings, message in found.failure) == ({}, True)
