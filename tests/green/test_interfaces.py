"""The Green's functions of real interfaces, against LAMMPS and elasticity."""

import warnings

import numpy as np
import pytest
from scipy.linalg import solve_banded

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.green.diagnostics import diagnose, solve_green
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.lattice import orient, perfect_bicrystal
from aiida_ilgf.lattice.crystal import placed, transformed
from aiida_ilgf.lattice.harmonic.displacements import bulk_supercell, interface_supercell, measure_force_constants
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.relax import relax_interface
from tests import harmonic, systems

TI_POLE = np.diag([0.0463, 0.0827, 0.0461])


def test_the_titanium_twin_has_its_known_pole():
    constants, pole = harmonic.constants('ti_twin'), harmonic.green('ti_twin').pole
    assert pole == pytest.approx(TI_POLE, abs=1e-4)
    area = np.prod(constants.bicrystal.periods.diagonal())
    assert pole[1, 1] == pytest.approx(1 / (2 * 47.9 / 160.2177 * area), rel=2e-3)


def _slab_pole(constants, kx, half):
    """Return kx G(kx) in the middle of a clamped slab, whose band is built up in strips."""
    margin, columns = 16, np.arange(300)
    band = np.zeros((6 * margin + 1, 6 * half), dtype=complex)
    for start in range(-half, half, 100):
        rows = range(start - margin, start + 100 + margin)
        strip = constants.dynamical_matrix(np.array([kx]), rows, range(start, start + 100))[0]
        band[:, 3 * (start + half) + columns] = strip[np.arange(len(band))[:, None] + columns, columns]
    unit = np.eye(6 * half, 3, -3 * half)
    return kx * unit.T @ solve_banded((3 * margin, 3 * margin), band, unit)


def test_the_inverse_of_the_dynamical_matrix_tends_to_the_pole():
    fine, middle, coarse = (_slab_pole(harmonic.constants('ti_twin'), 8 / half, half) for half in (8000, 4000, 2000))
    assert (8 * fine - 6 * middle + coarse).diagonal() / 3 == pytest.approx(TI_POLE.diagonal(), rel=0.01)


def _point_force_error(green, calculator, size):
    """Displace a cluster by columns of G, and return the largest force besides the unit point force."""
    bicrystal, errors = green.constants.bicrystal, []
    sites, inner = bicrystal.sites_within(32), len(bicrystal.sites_within(18))
    atoms = bicrystal.atoms(sites)
    atoms.cell, atoms.pbc = [100, bicrystal.periods[1, 1], 100], True
    for source, force in ((0, [1, 0, 0]), (3, [0, 1, 0]), (inner // 2, [0.6, 0, 0.8])):
        moves = size * green.matrix(sites, sites[[source]])[:, :, 0] @ force
        forward, backward = (calculator.get_forces(placed(atoms, atoms.positions + sign * moves)) for sign in (1, -1))
        held = (backward - forward) / (2 * size)
        held[source] -= force
        errors.append(np.abs(held[:inner]).max())
    return max(errors)


@pytest.mark.parametrize('name', ['ti_twin', 'cu_tilt', 'cu_ni', 'al_perfect'])
def test_a_column_displaces_the_real_bicrystal_into_a_point_force(name):
    assert _point_force_error(harmonic.green(name), systems.calculator(name), 0.01) < 0.01


def test_the_point_force_becomes_exact_with_small_displacements_and_a_wide_region_one():
    relaxed, calculator = systems.relaxed_interface('ti_twin'), systems.calculator('ti_twin')
    bulk, interface = (
        measure_force_constants(atoms, supercell(atoms, harmonic.SIZE), calculator, 1e-3)
        for atoms, supercell in ((systems.crystal('ti_twin'), bulk_supercell), (relaxed.cell, interface_supercell))
    )
    green = solve_green(join(relaxed.bicrystal, bulk, None, interface, tolerance=1e-4))
    assert _point_force_error(green, calculator, 1e-3) < 1e-4


@pytest.mark.parametrize('name', ['ti_twin', 'cu_tilt', 'cu_ni'])
def test_converged_interfaces_match_the_elastic_pole_and_draw_no_warning(name):
    diagnostics = diagnose(harmonic.joined(name), harmonic.green(name))
    assert diagnostics['pole']['difference'] < 1e-3
    assert diagnostics['warnings'] == []


def _noisy(name, relaxed, size, noise, clamped=None):
    crystal, calculator = systems.crystal(name), systems.calculator(name)
    bulk = harmonic.noisy(crystal, bulk_supercell(crystal, size), calculator, noise, seed=1)
    interface = harmonic.noisy(relaxed.cell, interface_supercell(relaxed.cell, size), calculator, noise, seed=2)
    return join(relaxed.bicrystal, bulk, None, interface, clamped=(clamped, None))


def test_noisy_forces_leave_a_finite_pole_and_a_converging_quadrature():
    joined = _noisy('ti_twin', systems.relaxed_interface('ti_twin'), 14.0, 1e-5)
    green = solve_green(joined, tolerance=1e-8, reach=20)
    assert green.error < 1e-8
    assert green.pole == pytest.approx(TI_POLE, abs=0.05 * TI_POLE.max())


@pytest.mark.parametrize('planes', [3, 4, 5, 6])
@pytest.mark.parametrize(('noise', 'constrain'), [(1e-4, False), (2e-4, True)])
def test_thin_slabs_with_small_noisy_supercells_go_through_with_warnings(planes, noise, constrain):
    thin = Interface(twin=(1, 1, 1), thickness=2.335 * planes)
    clamped = harmonic.joined('al_perfect').clamped[0]
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)
        relaxed = relax_interface(systems.grains('al_twin'), thin, systems.calculator('al_twin'))
        joined = _noisy('al_twin', relaxed, 8.0, noise, clamped if constrain else None)
    green = solve_green(joined, tolerance=1e-7)
    warned = ' '.join(diagnose(joined, green, (clamped, clamped))['warnings'])
    assert len(relaxed.cell) == 2 * planes
    assert green.error < 1e-7
    assert 'edges of the interface zone' in warned
    assert 'have not decayed' in warned
    assert ('elastic: constrain' in warned) != constrain
    assert (np.abs(green.pole - harmonic.green('al_twin').pole).max() < 1e-3) == constrain


def test_the_stated_error_holds_far_from_the_interface():
    constants = harmonic.constants('al_twin')
    sites = constants.bicrystal.sites_within(4.0, (0.0, 120.0))
    near, wide = (ExactGreenFunction.solve(constants, tolerance=1e-7, reach=reach) for reach in (20.0, 260.0))
    assert near.matrix(sites, sites) == pytest.approx(wide.matrix(sites, sites), abs=2e-7)


def test_sites_may_be_lists_but_not_positions():
    green = harmonic.green('al_twin')
    assert np.array_equal(green.matrix([[0, 1]], [[0, 0]]), green.matrix(np.array([[0, 1]]), np.array([[0, 0]])))
    with pytest.raises(InputError, match='pairs of integers'):
        green.matrix(np.zeros((2, 3)), [[0, 0]])


def test_the_supercell_of_an_interface_does_not_depend_on_its_orientation():
    cell = systems.relaxed_interface('al_twin').cell
    turned = transformed(cell, np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]))
    assert np.array_equal(interface_supercell(turned, 18), interface_supercell(cell, 18))


def test_force_constants_of_an_unstrained_crystal_in_a_strained_grain_draw_a_warning():
    larger = transformed(systems.crystal('al_twin'), 1.02 * np.eye(3))
    bicrystal = perfect_bicrystal(orient(larger, Interface(), (1, -1, 0)))
    with pytest.warns(IlgfWarning, match='differs from that of the grain by 2.0%'):
        join(bicrystal, harmonic.parts('al_twin')[1])
