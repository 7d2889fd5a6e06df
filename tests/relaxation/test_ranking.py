"""Groups and relative energies of several cores."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from aiida_ilgf.defects.cluster import recentered
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.lattice.harmonic.couplings import site_indices
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.ranking import comparison_structures, group_cores, rank_cores
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests import harmonic, systems
from tests.relaxation.tools import case, evaluate, screw


def ranked(name, cores, subtract=False):
    green = harmonic.green(name)
    structures = comparison_structures(green, cores, subtract_surface_forces=subtract)
    return rank_cores(green, cores, *evaluate(structures, systems.calculator(name)), subtract_surface_forces=subtract)


@cache
def titanium_cores():
    centers = [(0.96, -0.69), (2.5, 0.7)]
    starts = [case('ti_twin', ('4b', '8b', '12b'), burgers='1/3[1-210]', center=center) for center in centers]
    return [relax(*start, RelaxationSettings(max_force=0.001)).cluster for start in starts]


def fixed_energies(name, cores, radius):
    """Return the total energies of screw cores inside one large boundary, held midway between their far fields."""
    green, calculator = harmonic.green(name), systems.calculator(name)
    center = np.mean([core_position(core, green.constants.bicrystal) for core in cores], axis=0)
    first, second = (recentered(green, core, center, np.array([12, radius, radius + 12])) for core in cores)
    held = first.regions == 3
    gap = second.atoms.positions[site_indices(first.sites, second.sites)] - first.atoms.positions
    gap = along_line(gap - gap[-1], first.atoms.cell[1, 1])
    gap -= gap[held].mean(axis=0)
    energies = []
    for share, core in enumerate(cores):
        atoms = placed(first.atoms, first.atoms.positions + np.where(held, 0.5, share)[:, None] * gap)
        settings = RelaxationSettings(method='fixed', max_force=5e-4, shake=0)
        result = relax(green, replace(first, atoms=atoms), calculator, settings)
        assert result.converged
        places = [core_position(cluster, green.constants.bicrystal) for cluster in (core, result.cluster)]
        assert places[0] == pytest.approx(places[1], abs=0.2)  # a shallow minimum may not outlast the boundary's stress
        energies.append(calculator.get_potential_energy(result.cluster.atoms))
    return np.array(energies) - min(energies)


@pytest.mark.slow
def test_two_titanium_cores_match_a_large_fixed_boundary():
    ranking, expected = ranked('ti_twin', titanium_cores()), fixed_energies('ti_twin', titanium_cores(), 70.0)
    assert ranking.groups.tolist() == [0, 1]
    assert ranking.reliable
    tolerance = 0.002
    assert expected.max() > 5 * tolerance
    np.testing.assert_allclose(ranking.energies, expected, atol=tolerance)


def test_the_order_of_the_cores_does_not_matter():
    first, second = titanium_cores()
    ranking = ranked('ti_twin', [second, first, second])
    assert ranking.groups.tolist() == [0, 1, 0]
    np.testing.assert_allclose(ranking.energies[[1, 0]], ranked('ti_twin', [first, second]).energies, atol=0.002)


def test_surface_forces_make_a_close_ranking_unreliable():
    green, cores = harmonic.green('ti_twin'), titanium_cores()
    structures = comparison_structures(green, cores)
    forces, energies = evaluate(structures, systems.calculator('ti_twin'))
    push = np.array([0, 0, 2.0])  # the subtraction removes it exactly, but cannot know that
    energies = [energy - atoms.positions.sum(axis=0) @ push for atoms, energy in zip(structures, energies, strict=True)]
    ranking = rank_cores(green, cores, [part + push for part in forces], energies, subtract_surface_forces=True)
    assert ranking.energies == pytest.approx(ranked('ti_twin', cores).energies, abs=0.002)
    assert not ranking.reliable
    assert 'surface' in ranking.reason


def test_translated_cores_are_equal_and_cost_nothing():
    green = harmonic.green('al_perfect')
    bicrystal = green.constants.bicrystal
    shifts = [np.zeros(3), 3 * bicrystal.periods[0], bicrystal.above.cell[2]]
    cores = [relax(*screw(tuple((shift[::2] + np.array([0.8, -1.2])).tolist()))).cluster for shift in shifts]
    assert group_cores(green, [*cores, screw()[1]]) == [0, 0, 0, 1]
    assert comparison_structures(green, cores) == []
    ranking = rank_cores(green, cores, [], [], subtract_surface_forces=True)
    assert ranking.reliable
    assert ranking.energies.tolist() == [0, 0, 0]


def test_the_energy_of_an_unrelaxed_core_is_the_work_of_its_relaxation():
    green, start, calculator = case()
    end = relax(green, start, calculator).cluster
    move, count = end.atoms.positions - start.atoms.positions, start.source_count
    nodes, weights = np.polynomial.legendre.leggauss(8)
    forces = evaluate(
        [placed(start.atoms, start.atoms.positions + (1 + node) / 2 * move) for node in nodes], calculator
    )[0]
    work = sum(weight / 2 * np.vdot(force[:count], move[:count]) for weight, force in zip(weights, forces, strict=True))
    assert work > 0.01
    np.testing.assert_allclose(ranked('al_twin', [start, end]).energies, [work, 0], atol=0.001)


def test_cores_that_no_path_joins_say_so():
    ranking = ranked('al_twin', [case('al_twin', burgers='1/2[1-10]', center=(0.8, z))[1] for z in (-1.2, -24.5)])
    assert not ranking.reliable
    assert 'Enlarge region 1' in ranking.reason
    assert np.isnan(ranking.energies).sum() == 1


def test_cores_with_different_numbers_of_atoms_say_so():
    """An edge dislocation climbs by taking in atoms."""
    cores = [case('al_twin', burgers='1/2[110]', center=(0.4, z))[1] for z in (-3.5, -5.9)]
    ranking = ranked('al_twin', cores)
    assert not ranking.reliable
    assert 'different numbers of atoms' in ranking.reason


def test_unlike_dislocations_and_missing_results_are_refused():
    with pytest.raises(InputError, match='differ in Burgers vector'):
        ranked('al_twin', [case()[1], case('al_twin', burgers='1/2[1-10]', center=(0.8, -1.2))[1]])
    with pytest.raises(InputError, match='needs 3 results'):
        rank_cores(harmonic.green('ti_twin'), titanium_cores(), [], [], subtract_surface_forces=False)
