"""G for forces that repeat every few periods along the line, against a direct solve in real space."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree
from scipy.special import k0

from aiida_ilgf.green.diagnostics import diagnose
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.wave_constants import wave_constants
from aiida_ilgf.green.waves import interpolation, line_matrix, line_operator, mesh
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.harmonic.couplings import Couplings
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.identify.locate import perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface
from tests import harmonic, long_cells, springs, systems
from tests.long_cells import cylinder


def spring_green(crystal, plane, line, cutoff):
    bicrystal = perfect_bicrystal(orient(crystal, Interface(plane=plane), line))
    constants = join(bicrystal, springs.central_springs(crystal, cutoff, lambda length: 30 / length**3)).constants
    return ExactGreenFunction.solve(constants, tolerance=1e-6, reach=30)


def spring_matrix(atoms, cutoff):
    images = np.vstack([atoms.positions + turn * atoms.cell[1] for turn in (0, 1, -1)])
    pairs = KDTree(atoms.positions).sparse_distance_matrix(KDTree(images), cutoff, output_type='ndarray')
    i, j, lengths = (pairs[name][pairs['v'] > 0] for name in 'ijv')
    j, vectors = j % len(atoms), images[j] - images[i]
    blocks = (30 / lengths**5)[:, None, None] * vectors[:, :, None] * vectors[:, None]
    rows, columns = np.broadcast_arrays(
        3 * np.r_[i, i][:, None, None] + np.c_[:3], 3 * np.r_[i, j][:, None, None] + np.r_[:3]
    )
    return sparse.csc_array((np.r_[blocks, -blocks].ravel(), (rows.ravel(), columns.ravel())))


def wavy_forces(labels, periods, count):
    """Return random forces on the first few columns, which cancel within each."""
    forces = np.zeros((periods, len(labels) // periods, 3))
    forces[:, :count] = np.random.default_rng(0).normal(size=(periods, count, 3))
    return (forces - forces.mean(axis=0)).reshape(-1, 3)


@pytest.mark.parametrize(
    ('crystal', 'plane', 'line', 'periods'),
    [(bulk('Fe', a=2.9), (1, -1, 0), (1, 1, 1), 3), (bulk('Mg', a=3.0), (0, 0, 0, 1), (1, -2, 1, 0), 2),
     (bulk('Al', a=4.2), (1, 1, 1), (1, -1, 0), 4)],
)  # fmt: skip
def test_waves_equal_a_direct_solve_of_springs(crystal, plane, line, periods):
    green = spring_green(crystal, plane, line, 3.2)
    atoms, labels = cylinder(green.constants.bicrystal, 30, periods)
    matrix = spring_matrix(atoms, 3.2)
    distances, forces = np.linalg.norm(atoms.positions[:, ::2], axis=1), wavy_forces(labels, periods, 5)
    free, near = np.repeat(distances < 26, 3), distances < 8
    direct = np.zeros(forces.size)
    direct[free] = cg(matrix[free][:, free], forces.ravel()[free], rtol=1e-8)[0]
    moves = line_operator(green, labels[near], labels, periods)(forces)
    assert np.abs(moves).max() > 0.1
    assert moves == pytest.approx(direct.reshape(-1, 3)[near], abs=2e-5)


def test_forces_that_repeat_each_period_feel_the_usual_function():
    green = spring_green(bulk('Al', a=4.2), (1, 1, 1), (1, -1, 0), 3.2)
    labels = cylinder(green.constants.bicrystal, 8, 3)[1]
    sites = labels[: len(labels) // 3, :2]
    forces = np.random.default_rng(0).normal(size=(len(sites), 3))
    moves = line_operator(green, labels, labels, 3)(np.tile(forces, (3, 1)))
    assert moves == pytest.approx(np.tile(green.operator(sites, sites)(forces), (3, 1)), abs=1e-10)


def test_the_matrix_is_the_operator_and_is_positive():
    green = spring_green(bulk('Fe', a=2.9), (1, -1, 0), (1, 1, 1), 3.2)
    labels = cylinder(green.constants.bicrystal, 4, 3)[1]
    matrix, forces = line_matrix(green, labels, labels, 3), np.random.default_rng(0).normal(size=(len(labels), 3))
    assert np.tensordot(matrix, forces, 2) == pytest.approx(line_operator(green, labels, labels, 3)(forces), abs=1e-10)
    square = matrix.reshape(forces.size, -1)
    assert square == pytest.approx(square.T, abs=1e-10)
    assert np.linalg.eigvalsh(square).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(('stored', 'error'), [(False, 0.25), (True, 0.6)], ids=['new', 'stored by 1.0'])
def test_estimated_waves_at_a_twin_nearly_balance_the_real_forces(stored, error):
    green = harmonic.green('al_twin')
    if stored:
        green = replace(green, constants=replace(green.constants, crystals=()))
    constants = green.constants
    assert wave_constants(constants, 0.0).interface.blocks.sum(0) == pytest.approx(constants.interface.blocks.sum(0))
    atoms, labels = cylinder(constants.bicrystal, 20, 3)
    forces, calculator = 1e-3 * wavy_forces(labels, 3, 20), systems.calculator('al_twin')
    before = calculator.get_forces(atoms)
    atoms.positions += line_operator(green, labels, labels, 3)(forces)
    left = calculator.get_forces(atoms) - before + forces
    assert np.linalg.norm(left) < error * np.linalg.norm(forces)


@pytest.mark.slow
def test_measured_constants_balance_a_point_force_at_a_twin():
    green = long_cells.green('al_twin')
    assert green.constants.is_resolved
    assert not harmonic.constants('al_twin').is_resolved
    assert long_cells.unbalanced(green, systems.calculator('al_twin'), 12) < 0.01


@pytest.mark.slow
def test_a_twin_agrees_with_a_sparse_solve_and_so_do_its_interpolated_waves():
    green = long_cells.green('al_twin')
    assert long_cells.gap_from_sparse_solve(green, 5, 24) < 1e-4
    assert len(interpolation(32, 2 * np.pi / 64 / green.constants.bicrystal.periods[1, 1])[0]) < 24
    assert long_cells.harmonic_residual(green, 64) < 1e-4


def test_a_perfect_crystal_is_exact_across_its_plane_and_in_a_long_cell():
    cutoff, periods = 4.9, 61  # with neighbors in one column at different distances
    green = spring_green(bulk('Fe', a=2.9), (1, -1, 0), (1, 1, 1), cutoff)
    atoms, labels = cylinder(green.constants.bicrystal, 9, periods)
    moves = line_operator(green, labels, labels[:1], periods)(np.ones((1, 3)))
    left = (spring_matrix(atoms, cutoff) @ moves.ravel()).reshape(-1, 3)
    left[0] -= 1
    assert np.abs(left[np.hypot(*atoms.positions[:, ::2].T) < 4]).max() < 2e-4


def test_atoms_may_come_in_any_order_and_share_sites():
    green = spring_green(bulk('Fe', a=2.9), (1, -1, 0), (1, 1, 1), 3.2)
    labels, rng = cylinder(green.constants.bicrystal, 5, 6)[1], np.random.default_rng(0)
    some = rng.integers(len(labels), size=60)
    forces, total = rng.normal(size=(60, 3)), np.zeros((len(labels), 3))
    np.add.at(total, some, forces)
    expected = line_operator(green, labels, labels, 6)(total)[some]
    assert line_operator(green, labels[some], labels[some], 6)(forces) == pytest.approx(expected, abs=1e-10)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-3, 1), st.integers(1, 80))
def test_the_mesh_gives_the_response_of_a_chain_on_springs(exponent, cells):
    decay, gaps = 10**exponent, np.arange(cells + 1)
    angles, weights = mesh(decay, cells)
    found = np.cos(np.outer(gaps, angles)) @ (weights / (2 * np.cosh(decay) - 2 * np.cos(angles)))
    assert found * 2 * np.sinh(decay) == pytest.approx(np.exp(-decay * gaps), abs=1e-4)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 2000), st.floats(2.2, 12))
def test_few_solved_waves_give_the_response_of_a_continuum(periods, period):
    ky = 2 * np.pi / period * np.arange(1, periods // 2 + 1) / periods
    orders, shares = interpolation(len(ky), ky[0])
    response = k0(np.outer([1, 10, 100], ky))
    assert len(orders) < 48
    assert response[:, orders - 1] @ shares == pytest.approx(response, abs=1e-4)


@pytest.mark.slow
def test_an_interface_that_would_reconstruct_along_the_line_draws_a_warning():
    green = long_cells.green('al_twin')
    keys, blocks = green.constants.unsummed.keys, green.constants.unsummed.blocks.copy()
    # A negative spring within one column changes no sum along the line.
    for turn, factor in ((-1, -1), (0, 2), (1, -1)):
        blocks[(keys == [0, 0, 0, turn]).all(axis=1)] -= 2 * factor * np.eye(3)
    soft = replace(green, constants=replace(green.constants, unsummed=Couplings(keys, blocks)))
    stable, unstable = (diagnose(replace(harmonic.joined('al_twin'), constants=g.constants), g) for g in (green, soft))
    assert stable['waves'] == {'resolved': True, 'unstable_length': None}
    assert 'unstable against a mode with a wavelength of 5.7 Å along the line' in unstable['warnings'][-1]
    labels = cylinder(green.constants.bicrystal, 3, 2)[1]
    assert np.linalg.eigvalsh(line_matrix(soft, labels, labels, 2).reshape(3 * len(labels), -1)).min() > 0
