"""Unstable crystals and interfaces: finding the mode, and following it."""

import pickle
from functools import cache

import numpy as np
import pytest

from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.green.diagnostics import solve_green
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.follow import followed
from aiida_ilgf.green.stability import Mode, UnstableError, check_stability
from aiida_ilgf.lattice.build.cells import cleaned, interface_energy
from aiida_ilgf.lattice.harmonic.displacements import interface_supercell, measure_force_constants
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.identify.locate import find_bicrystal
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.relax import NORMAL_STRAINS, minimized, relax_interface
from tests import harmonic, systems
from tests.springs import cubic_springs, square_lattices


def _joined(name, bicrystal, cell):
    interface = measure_force_constants(cell, interface_supercell(cell, harmonic.SIZE), systems.calculator(name))
    return join(bicrystal, harmonic.parts(name)[1], None, interface)


def _settled(name, grains, cell, max_force=1e-5):
    """Relax a cell, and return it with its interface energy."""
    calculator = systems.calculator(name)
    cell = minimized(cell, calculator, NORMAL_STRAINS, max_force)
    bulk = [calculator.get_potential_energy(crystal) for crystal in (grains.lower, grains.upper)]
    return cleaned(cell), interface_energy(cell, calculator.get_potential_energy(cell), grains, bulk)


@cache
def mirror_twin():
    unshaken = Interface(twin=(1, 0, -1, 2), shake=0)
    relaxed = relax_interface(systems.grains('ti_twin'), unshaken, systems.calculator('ti_twin'))
    return relaxed, _joined('ti_twin', relaxed.bicrystal, relaxed.cell)


@pytest.mark.parametrize('method', ['exact', 'paper'])
def test_the_mirror_twin_of_titanium_is_reported_unstable(method):
    relaxed, joined = mirror_twin()
    assert relaxed.energy == pytest.approx(178.3, abs=0.1)
    with pytest.raises(UnstableError, match=r'interface is unstable: at kx = \S+ 1/Å .* moves Ti at x = ') as caught:
        solve_green(joined, method=method)
    mode = caught.value.mode
    heights = relaxed.bicrystal.row_positions(mode.rows)[:, 2]
    assert not caught.value.in_bulk
    assert -0.25 < mode.eigenvalue < -0.1
    assert abs(heights[np.linalg.norm(mode.amplitudes, axis=1).argmax()]) < 0.1


@pytest.mark.parametrize('max_force', [1e-5, 5e-3])
def test_following_its_mode_takes_both_interfaces_to_the_stable_twin(max_force):
    relaxed, joined = mirror_twin()
    with pytest.raises(UnstableError) as caught:
        check_stability(joined.constants)
    grains, pushed = followed(relaxed.cell, relaxed.bicrystal, caught.value.mode, seed=0)
    cell, energy = _settled('ti_twin', grains, pushed, max_force)
    assert len(cell) == len(relaxed.cell)
    assert energy == pytest.approx(174.0, abs=0.5)
    if max_force < 1e-3:
        assert check_stability(_joined('ti_twin', find_bicrystal(cell, grains), cell).constants).eigenvalues.min() > 0


@pytest.mark.parametrize('count', [2, 3])
def test_a_short_wave_is_followed_in_a_longer_cell(count):
    relaxed = systems.relaxed_interface('al_twin')
    bicrystal = relaxed.bicrystal
    mode = Mode(2 * np.pi / (count * bicrystal.periods[0, 0]), -1.0, np.array([0]), np.array([[0, 0, 1.0]]))
    grains, pushed = followed(relaxed.cell, bicrystal, mode, seed=0)
    assert grains.periods == pytest.approx(bicrystal.periods * [[count], [1]])
    rises = (pushed.positions - relaxed.cell.repeat((count, 1, 1)).positions)[:, 2]
    wave = np.cos(2 * np.pi * np.arange(count) / count)
    assert np.sort(abs(rises))[-2 * count :] == pytest.approx(np.sort(0.15 * abs(np.tile(wave, 2))), abs=0.021)
    # This twin is stable, so it comes back, with the longer period.
    cell, energy = _settled('al_twin', grains, pushed)
    assert energy == pytest.approx(relaxed.energy, abs=0.01)
    longer = find_bicrystal(cell, grains)
    assert len(longer.junction) == count * len(bicrystal.junction)
    assert count * solve_green(_joined('al_twin', longer, cell), reach=10).pole == pytest.approx(
        harmonic.green('al_twin').pole, abs=1e-3
    )


def test_a_mode_is_not_followed_in_another_structure():
    mode = Mode(0.0, -1.0, np.arange(-3, 3), np.ones((6, 3)))
    twin, perfect = (systems.relaxed_interface(name) for name in ('al_twin', 'al_perfect'))
    with pytest.raises(InputError, match='another structure'):
        followed(systems.relaxed_interface('ti_twin').cell, twin.bicrystal, mode)
    with pytest.raises(InputError, match='perfect crystal'):
        followed(perfect.cell, perfect.bicrystal, mode)


def test_a_weakened_row_buckles_at_the_known_threshold():
    # At the zone boundary a row is held by √32, and loses four times what its springs lose.
    assert check_stability(square_lattices(along=2**0.5 - 1e-3)).eigenvalues.min() > 0
    with pytest.raises(UnstableError) as caught:
        check_stability(square_lattices(along=2**0.5 + 1e-3))
    assert pickle.loads(pickle.dumps(caught.value)).mode.kx == pytest.approx(np.pi)  # as from a pool of processes
    with pytest.raises(UnstableError, match='interface is unstable'):
        ExactGreenFunction.solve(square_lattices(along=1.5), reach=5)


@pytest.mark.parametrize('springs', [(1.0, -0.05), (-1.5, 1.0)])
def test_an_unstable_crystal_is_told_from_an_unstable_interface(springs):
    joined = cubic_springs(*springs)
    for solve in (lambda: solve_green(joined), lambda: ExactGreenFunction.solve(joined.constants)):
        with pytest.raises(UnstableError, match=r'crystal is unstable: at kx = .* moves Al') as caught:
            solve()
        assert caught.value.in_bulk
        assert caught.value.mode.eigenvalue < 0


def test_a_crystal_without_shear_stiffness_is_refused():
    with pytest.raises(IlgfError, match=r'unstable|zero.frequency'):
        solve_green(cubic_springs(1.0, 0.0))
