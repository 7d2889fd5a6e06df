import numpy as np
import pytest
from ase.build import fcc111
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.errors import IlgfWarning, InputError, caught_warnings
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import symmetry
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.relax import relax_crystal, relax_interface
from tests import systems
from tests.lattice.crystals import SUPERCELLS, disguised, nickel_aluminide


def relaxed(name, line=None, crystal=None, **keys):
    interface = Interface(**keys)
    grains = orient(crystal or systems.crystal(name), interface, line or systems.line(name))
    return relax_interface(grains, interface, systems.calculator(name))


def test_titanium_has_the_lattice_constants_of_its_potential():
    a, _, c = systems.crystal('ti_twin').cell.lengths()
    assert (a, c / a) == pytest.approx((2.9305, 1.5964), abs=1e-4)


def test_forces_converge_past_the_rounding_of_the_energy():
    grains, calculator = systems.grains('al_twin'), systems.calculator('al_twin')
    twin = relax_interface(grains, Interface(twin=(1, 1, 1), thickness=14), calculator, max_force=1e-9)
    assert abs(calculator.get_forces(twin.cell)).max() < 1e-7


def test_the_titanium_twin_slides_off_its_mirror_saddle():
    twin = systems.relaxed_interface('ti_twin')
    assert twin.energy == pytest.approx(174.0, abs=0.5)
    assert relaxed('ti_twin', twin=(1, 0, -1, 2), shake=0).energy == pytest.approx(178.3, abs=0.5)
    assert abs(systems.calculator('ti_twin').get_forces(twin.cell)).max() < 1e-4


def test_the_matrices_of_the_paper_give_the_same_twin():
    lower, upper = ({'M': [[2, 0, 0], [1, 1, 0], [sign, 0, 1]]} for sign in (1, -1))
    found = relaxed('ti_twin', (-1, 2, -1, 0), lower=lower, upper=upper, candidates=3)
    twin = relaxed('ti_twin', (-1, 2, -1, 0), twin=(-1, 0, 1, 2))
    rows = np.arange(-40, 40)
    assert found.energy == pytest.approx(174.0, abs=0.5)
    assert found.bicrystal.row_positions(rows) == pytest.approx(twin.bicrystal.row_positions(rows), abs=1e-3)


def test_the_relaxed_twin_does_not_depend_on_the_input_cell():
    found = relaxed('ti_twin', crystal=disguised(systems.crystal('ti_twin'), 3, SUPERCELLS[5]), twin=(1, 0, -1, 2))
    rows, twin = np.arange(-40, 40), systems.relaxed_interface('ti_twin')
    assert found.bicrystal.row_positions(rows) == pytest.approx(twin.bicrystal.row_positions(rows), abs=1e-3)


def test_the_copper_twin_has_its_known_energy_and_a_fault_twice_that():
    assert systems.relaxed_interface('cu_twin').energy == pytest.approx(22.2, abs=0.05)
    for shift in ('1/6 [1 1 -2]', '1/3 [1 1 1]'):
        assert relaxed('cu_twin', fault=(1, 1, 1), shift=shift).energy == pytest.approx(2 * 22.2, abs=0.15)


def test_a_few_candidates_find_the_tilt_boundary_that_the_whole_grid_finds():
    everything = relaxed('cu_tilt', tilt=(3, 1, 0), thickness=15)
    assert systems.relaxed_interface('cu_tilt').energy == pytest.approx(everything.energy, abs=2)


def test_an_asymmetric_tilt_boundary_is_the_same_from_either_side():
    keys = {'thickness': 25, 'candidates': 4}
    first = relaxed('cu_twin', tilt=(1, 1, 0), upper_plane=(1, 1, 4), **keys)
    second = relaxed('cu_twin', tilt=(1, 1, 4), upper_plane=(1, 1, 0), **keys)
    assert first.energy == pytest.approx(second.energy, abs=0.5)
    assert first.bicrystal.below.cell[2, 2] == pytest.approx(3 * first.bicrystal.above.cell[2, 2])


def test_copper_on_nickel_matches_a_superlattice_built_by_hand():
    found, calculator = systems.relaxed_interface('cu_ni'), systems.calculator('cu_ni')
    energies = []
    for symbols in (['Cu'] * 12 + ['Ni'] * 12, ['Cu'] * 24, ['Ni'] * 24):
        cell = fcc111('Cu', (1, 1, 24), a=found.bicrystal.periods[1, 1] * np.sqrt(2), periodic=True)
        cell.symbols, cell.calc = symbols, calculator
        BFGS(FrechetCellFilter(cell, mask=[0, 0, 1, 0, 0, 0]), logfile=None).run(fmax=1e-4)
        energies.append(cell.get_potential_energy())
    assert found.energy == pytest.approx(
        16021.77 * (energies @ np.array([1, -0.5, -0.5])) / (2 * cell.cell.area(2)), abs=0.1
    )
    for crystal in (found.bicrystal.grains.lower, found.bicrystal.grains.upper):
        assert calculator.get_stress(crystal)[2:5] == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_compound_twin_has_an_energy_that_does_not_depend_on_thickness():
    calculator = LammpsCalculator('eam/alloy', 'NiAlH_jea.eam.alloy')
    crystal, energies = relax_crystal(nickel_aluminide(), calculator), []
    for thickness in (30, 45):
        interface = Interface(twin=(1, 1, 2), thickness=thickness, candidates=2)
        energies.append(relax_interface(orient(crystal, interface, (1, -1, 0)), interface, calculator).energy)
    assert energies[0] > 0
    assert energies[0] == pytest.approx(energies[1], abs=0.5)


def test_thin_grains_give_a_warning_and_a_result():
    with pytest.warns(IlgfWarning, match='not bulk'):
        thin = relaxed('ti_twin', twin=(1, 0, -1, 2), thickness=14)
    assert thin.energy == pytest.approx(174, rel=0.05)


def test_twins_that_vanish_in_relaxing_are_refused():
    with pytest.raises(InputError, match='raise thickness'):
        relaxed('ti_twin', twin=(1, 0, -1, 2), thickness=10)


def test_a_twin_that_is_a_glide_and_not_a_mirror_is_found():
    keys = {'line': (1, -1, 0, 0), 'twin': (1, 1, -2, 1), 'thickness': 20, 'candidates': 1}
    found = relaxed('mg_twin', **keys)
    assert found.energy < systems.relaxed_interface('mg_twin').energy
    assert all(np.linalg.det(rotation) > 0 for rotation in symmetry(found.cell).rotations)


def test_a_fault_that_slides_names_both_shifts_and_a_stable_one_is_silent():
    with caught_warnings() as texts:
        stable = relaxed('al_twin', fault=(1, 1, 1), shift='1/6 [1 1 -2]', thickness=14)
    assert texts == []
    distance = systems.crystal('al_twin').cell.lengths()[0] * 12**0.5 / 18
    with pytest.warns(IlgfWarning, match=rf'by {distance:.2f} Å.*shift 1/9 \[1 1 -2\] to 1/6 \[1 1 -2\]'):
        slid = relaxed('al_twin', fault=(1, 1, 1), shift='1/9 [1 1 -2]', thickness=14)
    assert slid.energy == pytest.approx(stable.energy, abs=0.01)


def test_a_fault_that_vanishes_is_not_blamed_on_the_thickness():
    with pytest.raises(InputError, match=r'shift 1/24 \[1 1 -2\] relaxed to a lattice vector.*not a stable fault'):
        relaxed('al_twin', fault=(1, 1, 1), shift='1/24 [1 1 -2]', thickness=14)
