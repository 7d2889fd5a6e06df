"""Gamma surfaces against ASE's constrained relaxation, their symmetry, and the splitting that follows from them."""

from functools import cache

import numpy as np
import pytest
from ase.build import fcc111
from ase.constraints import FixedLine
from ase.optimize import BFGS

from aiida_ilgf import ConvergenceError, InputError
from aiida_ilgf.defects import Dislocation
from aiida_ilgf.energetics import GammaSurfaceSettings
from aiida_ilgf.energetics.gamma import finding_gamma_surface
from aiida_ilgf.energetics.shifts import Slab
from aiida_ilgf.energetics.splitting import split_by
from aiida_ilgf.energetics.stationary import stationary_shifts
from aiida_ilgf.procedure import drive, evaluating
from tests import harmonic, systems


@cache
def gamma(name, **keys):
    settings = GammaSurfaceSettings(**keys)
    return drive(finding_gamma_surface(harmonic.green(name), settings), evaluating(systems.calculator(name)))


def by_ase(share):
    """The energy in mJ/m² of aluminum's (111) plane, shifted by a share of a Shockley partial."""
    a, energies = np.cbrt(4 * systems.crystal('al_perfect').get_volume()), []
    for shift in (0, share):
        slab = fcc111('Al', (1, 1, 12), a=a, vacuum=10, periodic=True)
        slab.positions[6:, :2] += shift * (slab.positions[6] - slab.positions[5])[:2]
        slab.calc = systems.calculator('al_perfect')
        slab.set_constraint(FixedLine(range(12), [0, 0, 1]))
        BFGS(slab, logfile=None).run(fmax=1e-4)
        energies.append(slab.get_potential_energy() / slab.cell.area(2) * 16021.77)
    return energies[1] - energies[0]


def test_a_line_and_the_surface_have_the_faults_of_a_constrained_relaxation():
    surface, line = gamma('al_perfect', spacing=0.35), gamma('al_perfect', along='1/6 [1 1 -2]')
    assert line.energies[[3, -1]] == pytest.approx([by_ase(3 / 9), by_ase(1)], abs=0.2)
    top = by_ase(np.linalg.norm(line.unstable[0, :2]) / np.linalg.norm(line.shifts[-1]))
    for found in (surface, line):
        assert (found.stable[0, 2], found.unstable[0, 2]) == pytest.approx((by_ase(1), top), abs=0.3)
    assert surface.computed < surface.energies.size / 3


@pytest.mark.slow
def test_the_shifts_that_a_twin_skips_are_equal_to_those_that_it_computes(monkeypatch):
    found = gamma('al_twin', spacing=0.5)
    monkeypatch.setattr(Slab, 'rotations', np.eye(2)[None])
    every = gamma.__wrapped__('al_twin', spacing=0.5)
    assert (len(found.rotations), every.computed >= 36) == (6, True)
    assert found.energies == pytest.approx(every.energies, abs=0.1)
    assert found.stable[0, 2] == pytest.approx(0, abs=0.1)  # a Shockley partial moves the twin by one plane


def test_minima_and_saddles_are_found_between_the_points_of_the_grid():
    shifts = np.moveaxis(np.indices((9, 7)), 0, -1) / [9, 7]
    minima, saddles = stationary_shifts(shifts, -np.cos(2 * np.pi * (shifts - [0.3, 0.2])) @ [1, 2])
    assert minima == pytest.approx(np.array([[0.3, 0.2]]))
    assert saddles[saddles[:, 0].argsort()] == pytest.approx(np.array([[0.3, 0.7], [0.8, 0.2]]))


def test_the_minima_split_a_screw_into_shockley_partials_around_an_intrinsic_fault():
    constants, surface = harmonic.constants('al_perfect'), gamma('al_perfect', spacing=0.35)
    first, second = split_by(surface, constants, Dislocation(burgers='1/2 [1 -1 0]'), 50).partials
    assert 6 * np.array([first.burgers, second.burgers]) == pytest.approx(np.array([[1, -2, 1], [2, -1, -1]]), abs=0.03)
    assert first.center[0] < 0 < second.center[0] < 10


@pytest.mark.parametrize(
    ('keys', 'error', 'text'),
    [
        ({'along': '[1 0 0]'}, InputError, 'does not lie in the plane'),
        ({'spacing': 0.01}, InputError, 'the limit is'),
        ({'height': 0}, InputError, 'passes through atoms'),
        ({'max_steps': 1}, ConvergenceError, 'Raise gamma_surface.max_steps'),
    ],
)
def test_a_surface_that_cannot_be_computed_names_the_fix(keys, error, text):
    with pytest.raises(error, match=text):
        gamma('al_perfect', **keys)
