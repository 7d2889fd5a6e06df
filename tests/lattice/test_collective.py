"""Collective displacements, against single ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from scipy.spatial.transform import Rotation

from aiida_ilgf.errors import InputError
from aiida_ilgf.green import solve_green
from aiida_ilgf.lattice import (
    Displacements,
    bulk_supercell,
    interface_supercell,
    join,
    measure_force_constants,
    orient,
    read_bicrystal,
    relax_crystal,
    relax_interface,
)
from aiida_ilgf.lattice.crystal import transformed
from aiida_ilgf.lattice.harmonic.collective import GOOD_FIT, fitting
from aiida_ilgf.lattice.harmonic.force_constants import summed_pairs
from aiida_ilgf.lattice.identify.given import smallest_periods
from aiida_ilgf.procedure import drive, evaluating
from tests import harmonic, systems


@cache
def twin():
    """The inputs for a small twin of copper."""
    crystal, keys = relax_crystal(bulk('Cu'), EMT()), {'twin': '(1 1 1)', 'thickness': 12}
    relaxed = relax_interface(orient(crystal, keys, '[1 -1 0]'), keys, EMT())
    lower = measure_force_constants(crystal, bulk_supercell(crystal, 10), EMT())
    return {'bicrystal': relaxed.bicrystal, 'cell': relaxed.cell, 'size': 12, 'amplitude': 0.01, 'lower': lower}


def run(inputs, calculator, noise=0.0, offset=0.0):
    """Return the fit and its requests. ``offset`` is the size of residual forces, the same for all supercells."""
    requests, rng = [], np.random.default_rng(1)

    def answer(request):
        requests.append(request)
        residual = np.random.default_rng(2).normal(0, offset, (len(request.structures[0]), 3))
        results = evaluating(calculator)(request)
        return [replace(result, forces=rng.normal(result.forces + residual, noise)) for result in results]

    return drive(fitting(**inputs), answer), requests


def gap(fit, cell, calculator):
    """Return the largest difference from single displacements in a sum along the line, over the largest of these."""
    both = fit.constants, measure_force_constants(cell, interface_supercell(cell, 12), calculator)
    keys = np.vstack([np.hstack([part.pairs, part.shifts[:, ::2]]) for part in both])
    return abs(summed_pairs(keys, np.vstack([both[0].blocks, -both[1].blocks]))[1]).max() / abs(both[1].blocks).max()


def test_the_far_pairs_of_a_narrow_supercell_stay_on_their_own_side():
    # In this supercell of one period, giving each sum to the nearest image would be wrong by 80%.
    assert gap(run(twin() | {'size': 2}, EMT())[0], twin()['cell'], EMT()) < 0.1


def test_they_give_the_constants_of_single_ones_whatever_the_residual_forces():
    fit, (request,) = run(twin(), EMT(), offset=0.02)
    assert gap(fit, twin()['cell'], EMT()) < 0.005
    assert fit.error < 0.01
    assert fit.warning is None
    assert (request.stage, request.purpose, len(request.structures)) == ('interface', 'displacements', fit.supercells)
    rest, *moved = (atoms.positions for atoms in request.structures)
    assert rest[: len(twin()['cell'])] == pytest.approx(twin()['cell'].positions)
    assert np.linalg.norm(moved - rest, axis=2) == pytest.approx(0.01)


def test_the_forces_overrule_a_bulk_that_is_off():
    lower = twin()['lower']
    fit, _ = run(twin() | {'lower': replace(lower, blocks=1.3 * lower.blocks)}, EMT())
    assert gap(fit, twin()['cell'], EMT()) < 0.005


def test_a_given_cell_may_lie_any_way():
    structure = transformed(twin()['cell'], Rotation.from_rotvec([0.4, -1.9, 0.7]).as_matrix())
    bicrystal = read_bicrystal(structure, {}, '[1 -1 0]', twin()['lower'].crystal)
    cell = smallest_periods(structure, bicrystal)
    assert gap(run(twin() | {'bicrystal': bicrystal, 'cell': cell}, EMT())[0], cell, EMT()) < 0.005


def test_a_poor_fit_gets_more_supercells_up_to_a_cap_and_then_a_warning():
    fit, requests = run(twin(), EMT(), noise=5e-3)
    positions = np.array([atoms.positions for request in requests for atoms in request.structures])
    assert len(requests) == 5
    assert len(np.unique(positions, axis=0)) == len(positions) == fit.supercells
    assert fit.error > GOOD_FIT
    assert f'{fit.error:.1%}' in fit.warning
    # A replay must ask for the same structures.
    again = next(fitting(**twin())).structures
    assert np.array_equal([atoms.positions for atoms in again], positions[: len(again)])


def test_a_supercell_too_large_for_symfc_is_refused_before_any_job():
    with pytest.raises(InputError, match='displacements: single, or reduce'):
        next(fitting(**twin() | {'size': 200}))


@pytest.mark.slow
@pytest.mark.parametrize('name', ['mg_twin', 'cu_ni'])
def test_with_noise_their_green_function_is_no_worse_than_that_of_single_ones(name):
    (bicrystal, lower, upper, exact), calculator = harmonic.parts(name), systems.calculator(name)
    cell, sites = exact.crystal, bicrystal.sites_within(10)

    def green(interface):
        matrix = solve_green(join(bicrystal, lower, upper, interface), tolerance=1e-5, reach=20).matrix(sites, sites)
        return matrix - matrix.mean(axis=(0, 2), keepdims=True)

    inputs = {'bicrystal': bicrystal, 'cell': cell, 'size': 12, 'amplitude': 0.01, 'lower': lower, 'upper': upper}
    fit, matrix = run(inputs, calculator, noise=1e-4)[0], interface_supercell(cell, 12)
    single = harmonic.noisy(cell, matrix, calculator, 1e-4)
    assert 4 * fit.supercells <= len(Displacements(cell, matrix).structures()) + 1
    assert np.std(green(fit.constants) - green(exact)) < np.std(green(single) - green(exact))
