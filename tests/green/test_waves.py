"""G for forces that repeat every few periods along the line, against a direct solve in real space."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.wave_constants import wave_constants
from aiida_ilgf.green.waves import line_matrix, line_operator
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.identify.locate import perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface
from tests import harmonic, springs, systems


def spring_green(crystal, plane, line, cutoff):
    bicrystal = perfect_bicrystal(orient(crystal, Interface(plane=plane), line))
    constants = join(bicrystal, springs.central_springs(crystal, cutoff, lambda length: 30 / length**3)).constants
    return ExactGreenFunction.solve(constants, tolerance=1e-6, reach=30)


def cylinder(bicrystal, radius, periods):
    """Return the atoms, and the row, cell and period of each."""
    sites = bicrystal.sites_within(radius)
    labels = np.column_stack([np.tile(sites, (periods, 1)), np.repeat(np.arange(periods), len(sites))])
    return bicrystal.atoms(sites).repeat((1, periods, 1)), labels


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
    images = np.vstack([atoms.positions + turn * atoms.cell[1] for turn in (0, 1, -1)])
    pairs = KDTree(atoms.positions).sparse_distance_matrix(KDTree(images), 3.2, output_type='ndarray')
    i, j, lengths = (pairs[name][pairs['v'] > 0] for name in 'ijv')
    j, vectors = j % len(atoms), images[j] - images[i]
    blocks = (30 / lengths**5)[:, None, None] * vectors[:, :, None] * vectors[:, None]
    rows, columns = np.broadcast_arrays(
        3 * np.r_[i, i][:, None, None] + np.c_[:3], 3 * np.r_[i, j][:, None, None] + np.r_[:3]
    )
    matrix = sparse.csc_array((np.r_[blocks, -blocks].ravel(), (rows.ravel(), columns.ravel())))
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
def test_waves_at_a_twin_nearly_balance_the_real_forces(stored, error):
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
