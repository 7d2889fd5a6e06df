import numpy as np
import pytest
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import GPa

from aiida_ilgf.defects.cluster import build_cluster, undislocated
from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.dislocation.lattice_field import dislocation_displacements
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from tests import systems
from tests.defects.systems import largest_force, system

SCREWS = {'ti_twin': '1/3[1-210]', 'cu_ni': '1/2[1-10]', 'al_twin': '1/2[1-10]'}
MIXED = np.array([1.0, -2.0, 0.7])


def continuum(green, center):
    return ContinuumDislocation(ElasticBicrystal(*green.constants.stiffness), MIXED, center)


@pytest.mark.parametrize(
    ('name', 'center'), [('ti_twin', (2.5, 0.7)), ('cu_ni', (0.3, -7.0)), ('al_perfect', (0.3, 1))]
)
def test_the_field_solves_the_harmonic_equations_with_a_slipped_cut(name, center):
    green = system(name)[0]
    bicrystal = green.constants.bicrystal
    sites = bicrystal.sites_within(45.0, center)
    x, z = (bicrystal.positions(sites)[:, ::2] - center).T
    field = dislocation_displacements(green, continuum(green, center), sites)

    matrix = green.constants.sparse_matrix(sites, sites).tobsr((3, 3))
    i, j = np.repeat(np.arange(len(sites)), np.diff(matrix.indptr)), matrix.indices
    angles = np.arctan2(z, x)
    stretches = field[j] - field[i] + np.outer(np.rint((angles[j] - angles[i]) / (2 * np.pi)), MIXED)
    forces = np.zeros_like(field)
    np.add.at(forces, i, np.einsum('pij,pj->pi', matrix.data, stretches))
    radii = np.hypot(x, z)
    assert np.abs(forces[(radii > 6) & (radii < 28)]).max() < 1e-5


@pytest.mark.filterwarnings('ignore:The quadrature')
@pytest.mark.parametrize('name', ['ti_twin', 'cu_ni'])
def test_the_field_tends_to_the_continuum(name):
    green, center = system(name)[0], (1.0, 3.3)
    bicrystal, dislocation = green.constants.bicrystal, continuum(green, center)
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False) + 0.02
    ring = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])
    sites = bicrystal.nearest_sites(np.vstack([radius * ring for radius in (75, 150, 300)]))[0]
    gaps = dislocation_displacements(green, dislocation, sites)
    gaps = (gaps - dislocation.displacement(bicrystal.positions(sites)[:, ::2])).reshape(3, -1, 3)
    # The two may differ by a constant, but not by a logarithm, which would be a line force.
    spreads, means = gaps.std(axis=1).max(axis=1), gaps.mean(axis=1)
    assert spreads[2] < spreads[1] / 1.4 < spreads[0] / 1.4**2
    assert np.abs(means[2] - means[1]).max() < spreads[2] < 0.015


def test_the_titanium_screw_starts_with_small_forces():
    green, calculator = system('ti_twin')
    largest = {}
    for field in ('lattice', 'continuum'):
        screw = Dislocation(burgers=SCREWS['ti_twin'], center=(2.5, 0.7), field=field)
        cluster = build_cluster(green, screw, ['4b', '9b', '13b'])
        largest[field] = largest_force(cluster, calculator, 6 * cluster.burgers[1], 9 * cluster.burgers[1])
    assert largest['lattice'] < 0.015
    assert largest['lattice'] < largest['continuum'] / 5


def stressed(name, stress, field='lattice'):
    green = system(name)[0]
    dislocation = Dislocation(burgers=SCREWS[name], stress=tuple(stress), field=field)
    return undislocated(green, build_cluster(green, dislocation, [8, 16, 28]))[0]


def bulk_stress(name, atoms, upper):
    """The stress in GPa that LAMMPS finds in a periodic crystal strained like one side of the cylinder."""
    green, calculator = system(name)
    bicrystal = green.constants.bicrystal
    ideal = stressed(name, np.zeros(6))
    side = ideal.positions[:, 2] * (1 if upper else -1) > 10
    sites = np.column_stack([ideal.positions[side], np.ones(side.sum())])
    fit = np.linalg.lstsq(sites, atoms.positions[side], rcond=None)[0]
    crystal = (bicrystal.grains.upper if upper else bicrystal.grains.lower).copy()
    before = calculator.get_stress(crystal)
    crystal.set_cell(crystal.cell.array @ fit[:3], scale_atoms=True)
    assert fit[1, 1] == pytest.approx(atoms.cell[1, 1] / ideal.cell[1, 1], abs=1e-5)
    return (calculator.get_stress(crystal) - before) / GPa


@pytest.mark.parametrize('name', ['al_twin', 'cu_ni'])
def test_an_applied_stress_is_carried_through_both_crystals(name):
    stress = full_3x3_to_voigt_6_stress(np.array([[5, 2, 3], [2, -4, -3], [3, -3, 6]]) / 100)
    atoms = stressed(name, stress)
    # Copper and nickel are under a coherency stress of some GPa, which turns and stretches with them.
    assert bulk_stress(name, atoms, upper=False) == pytest.approx(stress, abs=0.005)
    assert bulk_stress(name, atoms, upper=True)[2:5] == pytest.approx(stress[2:5], abs=0.005)
    inner = np.linalg.norm(atoms.positions[:, ::2], axis=1) < 14
    assert np.abs(system(name)[1].get_forces(atoms)[inner]).max() < 1e-3


@pytest.mark.parametrize('component', [3, 5])
def test_the_lattice_shifts_under_a_stress_cancel_the_forces_of_the_plain_strain(component):
    largest = {}
    for field in ('lattice', 'continuum'):
        atoms = stressed('ti_twin', 0.1 * np.eye(6)[component], field)
        inner = np.linalg.norm(atoms.positions[:, ::2], axis=1) < 14
        largest[field] = np.abs(system('ti_twin')[1].get_forces(atoms)[inner]).max()
    assert largest['lattice'] < largest['continuum'] / 20


def test_the_two_sides_of_a_disconnection_fit_under_stress():
    green, calculator = system('al_twin')
    cluster = build_cluster(green, Dislocation(step='1d', stress=(0.2, 0, -0.2, 0.1, 0.1, 0.1)), [12, 27, 40])
    assert largest_force(cluster, calculator, 18, 27) < 0.01


def test_a_stress_to_which_the_interface_gives_way_is_flagged():
    with pytest.warns(IlgfWarning, match='too much for the harmonic approximation'):
        atoms = stressed('ti_twin', (0, 0, 0, 0, 0.2, 0))
    inner = np.linalg.norm(atoms.positions[:, ::2], axis=1) < 14
    assert np.abs(systems.calculator('ti_twin').get_forces(atoms)[inner]).max() > 0.05


def test_a_stress_in_megapascals_is_refused():
    with pytest.raises(InputError, match='in GPa'):
        stressed('al_twin', (0, 0, 0, 200, 0, 0))
