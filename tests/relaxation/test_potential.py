"""The potential that is fitted to the forces."""

import numpy as np
import pytest
from ase.data import atomic_numbers

from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.relaxation.model.potential import Potential, layout
from tests import harmonic, systems


def rattled(name, seed, radius=6.0, outer=20.0):
    bicrystal = harmonic.constants(name).bicrystal
    atoms = bicrystal.atoms(bicrystal.sites_within(outer))
    atoms = placed(atoms, atoms.positions + np.random.default_rng(seed).normal(size=(len(atoms), 3)) * 0.08)
    return atoms, Potential(
        atoms, len(bicrystal.sites_within(radius)), np.unique(atoms.numbers), packing_distance(bicrystal)
    )


@pytest.mark.parametrize('name', ['al_twin', 'cu_ni'])
@pytest.mark.parametrize('top', [0, np.inf])
def test_forces_are_the_design_matrix_times_the_coefficients(name, top):
    atoms, potential = rattled(name, 0)
    design = potential.design(atoms.positions, atoms.cell[1, 1])
    coefficients = np.random.default_rng(1).normal(size=design.shape[1]) * (layout(len(set(atoms.numbers)))[0] <= top)
    expected = design @ coefficients
    np.testing.assert_allclose(
        potential.forces(atoms.positions, atoms.cell[1, 1], coefficients).ravel(), expected, atol=1e-8
    )
    assert (atomic_numbers['Ni'] in atoms.numbers) == (name == 'cu_ni')


def test_every_term_has_an_energy():
    """Forces are a gradient if their Jacobian is symmetric."""
    atoms, potential = rattled('al_twin', 0)
    count = len(potential.design(atoms.positions, atoms.cell[1, 1])) // 3
    first, second = np.pad(
        np.random.default_rng(2).normal(size=(2, count, 3)), ((0, 0), (0, len(atoms) - count), (0, 0))
    )

    def curvature(along, seen):
        change = np.subtract(
            *(potential.design(atoms.positions + step * along, atoms.cell[1, 1]) for step in (1e-6, -1e-6))
        )
        return seen[:count].ravel() @ change / 2e-6

    np.testing.assert_allclose(curvature(first, second), curvature(second, first), rtol=1e-4, atol=1e-3)


def test_a_fit_predicts_the_forces_of_a_metal():
    samples = []
    for seed in range(4):
        atoms, potential = rattled('al_twin', seed, radius=12.0, outer=26.0)
        design = potential.design(atoms.positions, atoms.cell[1, 1])
        samples.append((design, systems.calculator('al_twin').get_forces(atoms).ravel()[: len(design)]))
    designs, forces = zip(*samples, strict=True)
    coefficients = np.linalg.lstsq(np.vstack(designs[1:]), np.concatenate(forces[1:]), rcond=1e-5)[0]
    assert np.linalg.norm(designs[0] @ coefficients - forces[0]) < 0.05 * np.linalg.norm(forces[0])


def test_the_terms_of_the_host_are_the_first_terms_with_a_solute():
    atoms, potential = rattled('al_twin', 0)
    design, unit = (
        potential.design(atoms.positions, atoms.cell[1, 1]),
        packing_distance(harmonic.constants('al_twin').bicrystal),
    )
    atoms.symbols[0] = 'Mg'
    longer = Potential(atoms, len(design) // 3, (13, 12), unit).design(atoms.positions, atoms.cell[1, 1])
    np.testing.assert_allclose(longer[:, : design.shape[1]], design, atol=1e-10)
    assert 0 < (np.abs(longer[:, design.shape[1] :]).max(axis=1) > 0).sum() <= len(design)
