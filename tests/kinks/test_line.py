"""The line-tension model against the closed forms of the sine-Gordon chain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq

from aiida_ilgf.kinks.line import Line
from aiida_ilgf.kinks.result import Kinks

SHARES = np.linspace(0, 1, 201)
HEIGHT, CELL, FORCE = 2.5, 2.5, 0.04


def line_of(potential, stiffness, prefactor=0.0):
    potential[-1] = potential[0]
    return Line(potential, HEIGHT, CELL, FORCE, prefactor, np.array([4]), np.array([stiffness]))


def sine(barrier, stiffness, prefactor=0.0):
    return line_of(barrier * np.sin(np.pi * SHARES) ** 2, stiffness, prefactor)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(0.005, 0.05), st.floats(100, 400), st.floats(0.1, 0.9))
def test_a_sine_potential_has_the_enthalpy_of_the_continuous_string(barrier, ratio, fraction):
    line = sine(barrier, stiffness := ratio * barrier)
    assert line.critical_stress == pytest.approx(np.pi * barrier / (FORCE * HEIGHT), rel=1e-3)
    assert line.far_pair.energy == pytest.approx(4 / np.pi * np.sqrt(2 * stiffness * barrier), rel=0.01)

    push, start = fraction * np.pi * barrier, np.arcsin(fraction) / (2 * np.pi)

    def above(share):
        return barrier * (np.sin(np.pi * share) ** 2 - np.sin(np.pi * start) ** 2) - push * (share - start)

    end = brentq(above, 1 / 2 - start, 1 + start)
    exact = 2 * quad(lambda share: np.sqrt(2 * stiffness * abs(above(share))), start, end)[0]
    assert line.saddle(push / (FORCE * HEIGHT)).energy == pytest.approx(exact, rel=0.02)


def test_two_kinks_attract_as_elasticity_says():
    """Each pair of kinks at a distance d has the energy ∓Γ h² / 2 d, which a periodic line sums to 2 ln 2 times."""
    line = sine(0.02, 1.0, prefactor=0.5)
    short, long = (line.pair(cells).energy for cells in (300, 600))
    assert long - short == pytest.approx(np.log(2) * 0.5 * HEIGHT**2 * (1 / 150 - 1 / 300) / CELL, rel=0.03)


def test_the_enthalpy_falls_with_the_stress_also_past_a_halfway_valley():
    line = line_of(0.004 * np.sin(np.pi * SHARES) ** 2 + 0.009 * np.sin(2 * np.pi * SHARES) ** 2, 2.0, prefactor=0.5)
    energies = [line.saddle(stress).energy for stress in (0, 1e-4, 0.02, 0.07, 0.08, 0.09, 0.2, 0.5, 5)]
    assert (np.diff(energies) < 0).all()
    assert (energies[0], energies[-1]) == (line.far_pair.energy, 0)


def test_the_fit_recovers_the_exponents_and_the_widths():
    stresses, places = np.array([0.1, 0.4, 0.7, 1.5]), np.linspace(-100, 100, 401)
    loads = np.linspace(0, 1, 400)
    enthalpies, law = (0.6 * (1 - np.minimum(share, 1) ** 0.7) ** 1.4 for share in (stresses / 1.2, loads))
    shape = np.column_stack([places, HEIGHT * (np.tanh((places + 50) / 4) - np.tanh((places - 50) / 8)) / 2])
    kinks = Kinks(
        'atomistic', 0.6, {}, stresses, enthalpies, 0 * stresses, 1.2, HEIGHT, [shape], np.c_[loads, 0.9 * law]
    )
    assert kinks.kocks == pytest.approx({'p': 0.7, 'q': 1.4, 'misfit': 0}, abs=1e-3)
    assert kinks.widths == pytest.approx(2 * np.arctanh(0.8) * np.array([4, 8]), rel=0.01)
