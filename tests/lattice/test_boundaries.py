"""Twins of compounds, twist boundaries, and arguments typed as in a study file."""

import numpy as np
import pytest
import yaml
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_ilgf import solve_study
from aiida_ilgf.errors import IlgfWarning, InputError, caught_warnings
from aiida_ilgf.lattice import Displacements, Interface, bulk_supercell, orient, perfect_bicrystal
from aiida_ilgf.lattice.build.grains import with_operation
from aiida_ilgf.lattice.build.twist import coincidences
from aiida_ilgf.lattice.layers import area

IRON, COPPER = bulk('Fe', a=2.86), bulk('Cu', a=3.6)
CARBIDE, NITRIDE = bulk('SiC', 'zincblende', a=4.36), bulk('GaN', 'wurtzite', a=3.18, c=5.19)


def solved(folder, crystal, interface, line, pair_style, potential):
    engine = {'lammps': {'pair_style': pair_style, 'potential': potential}}
    study = {'crystal': crystal, 'interface': interface, 'line': line, 'engine': engine}
    (folder / 'study.yaml').write_text(yaml.safe_dump(study))
    return solve_study(folder / 'study.yaml')


def is_mirrored(grains):
    return np.linalg.det(grains.axes[0]) * np.linalg.det(grains.axes[1]) < 0


@pytest.mark.parametrize(
    ('crystal', 'keys', 'line', 'operation'),
    [
        (CARBIDE, {'twin': '(1 1 1)'}, '[1 -1 0]', 'rotation'),
        (CARBIDE, {'tilt': '(-1 -1 -1)'}, '[1 1 -2]', 'rotation'),
        # With GaN.tersoff the mirror and the half turn relax to 2.5 and 1.6 J/m² here, and to 1.1 and 3.0 below.
        (NITRIDE, {'twin': '(1 0 -1 2)'}, '[1 -2 1 0]', 'rotation'),
        (NITRIDE, {'twin': '(1 0 -1 3)'}, '[1 -2 1 0]', 'mirror'),
        (bulk('NaCl', 'rocksalt', a=5.6), {'twin': '(1 1 1)'}, '[1 -1 0]', 'mirror'),
        (COPPER, {'twin': '(1 1 1)'}, '[1 -1 0]', 'mirror'),
    ],
)
def test_a_twin_takes_the_operation_that_keeps_its_bonds(crystal, keys, line, operation):
    interface = Interface(**keys)
    with caught_warnings() as texts:
        assert is_mirrored(orient(crystal, interface, line)) == (operation == 'mirror')
    assert not texts
    stated = with_operation(interface, crystal, line).model_dump(exclude_unset=True)
    assert stated == interface.model_dump(exclude_unset=True) | (
        {} if operation == 'mirror' else {'operation': operation}
    )


def test_a_stated_mirror_stays_one_after_a_reload_and_draws_a_warning():
    interface = with_operation(Interface(twin='(1 1 1)', operation='mirror'), CARBIDE, '[1 -1 0]')
    for dump in (interface.model_dump(mode='json'), interface.model_dump(exclude_unset=True)):
        with pytest.warns(IlgfWarning, match='operation: rotation'):
            assert is_mirrored(orient(CARBIDE, dump, '[1 -1 0]'))


def test_a_choice_that_geometry_cannot_make_is_not_silent():
    with pytest.warns(IlgfWarning, match='Compare the energies'):
        orient(CARBIDE, {'twin': '(1 1 -2)'}, '[1 -1 0]')


def test_the_twin_of_silicon_carbide_costs_nothing_and_draws_no_warning(tmp_path):
    crystal, twin = {'formula': 'SiC', 'lattice': 'zincblende', 'a': 4.36}, {'twin': '(1 1 1)', 'thickness': 15}
    solution = solved(tmp_path, crystal, twin, '[1 -1 0]', 'tersoff', 'SiC_Erhart-Albe.tersoff')
    # The potential sees only first neighbors, and has no dipole forces to leave out.
    assert solution.interface_energy == pytest.approx(0, abs=0.1)
    assert not solution.warnings


def test_the_coherent_twin_of_copper_needs_no_correction(tmp_path):
    solution = solved(tmp_path, {'element': 'Cu'}, {'twin': '(1 1 1)'}, '[1 -1 0]', 'eam/alloy', 'Cu_mishin1.eam.alloy')
    assert solution.interface_energy == pytest.approx(22.2, abs=0.05)
    assert solution.diagnostics['sum_rules']['relative'] < 1e-3
    assert not solution.warnings


def test_the_coincidences_of_a_square_lattice_are_those_of_its_primitive_vectors():
    pairs = [(m, n) for m in range(1, 11) for n in range(11) if np.gcd(m, n) == 1 and (m + n) % 2]
    expected = {(round(2 * np.degrees(np.arctan2(n, m)) % 90, 2), m * m + n * n) for m, n in pairs}
    expected = {(angle, sigma) for angle, sigma in expected if sigma <= 100}
    angles, sigmas = coincidences(np.array([[2.5, 0, 0], [5.0, 2.5, 0]]))
    assert set(zip(((angles + 1e-9) % 90).round(2), sigmas, strict=True)) == expected


@pytest.mark.parametrize(
    ('crystal', 'plane', 'line', 'angle', 'sigma', 'period'),
    [
        (IRON, '(0 0 1)', '[2 1 0]', 36.87, 5, 2.86 * 5**0.5),
        (IRON, '(0 0 1)', '[2 -1 0]', 36.9, 5, 2.86 * 5**0.5),
        (IRON, '(0 0 1)', '[1 0 0]', 22.62, 13, 2.86 * 13),
        (IRON, '(1 1 0)', '[1 -1 1]', 70.53, 3, 2.86 * 3**0.5 / 2),
        (COPPER, '(1 1 1)', '[1 2 -3]', 38.21, 7, 3.6 * 14**0.5 / 2),
        (COPPER, '(1 1 1)', '[1 -1 0]', 60, 1, 3.6 / 2**0.5),
        (bulk('Mg', a=3.2), '(0 0 0 1)', '[1 -2 1 0]', -27.8, 13, 3.2 * 13),
    ],
)
def test_a_twist_by_its_angle(crystal, plane, line, angle, sigma, period):
    with caught_warnings() as texts:
        grains = orient(crystal, {'twist': plane, 'angle': angle}, line)
    turn = np.linalg.solve(*grains.axes).T
    assert turn[2] == pytest.approx([0, 0, 1])
    assert abs(np.degrees(np.arctan2(turn[1, 0], turn[0, 0]))) == pytest.approx(abs(angle), abs=0.05)
    assert area(grains.periods) / area(grains.lower.cell.array) == pytest.approx(sigma)
    assert grains.periods[1, 1] == pytest.approx(period)
    assert not grains.strains.any()
    assert not texts


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(2, 88), st.sampled_from([1, -1]))
def test_any_angle_is_met_within_the_tolerance_or_refused(angle, sign):
    try:
        with caught_warnings() as texts:
            grains = orient(IRON, {'twist': '(0 0 1)', 'angle': sign * angle}, '[1 0 0]')
    except InputError as error:
        assert 'nearest' in str(error)  # noqa: PT017
        return
    turn = np.linalg.solve(*grains.axes).T
    miss = abs(np.degrees(np.arctan2(turn[1, 0], turn[0, 0])) - sign * angle)
    assert miss <= 0.5
    assert bool(texts) == (miss > 0.05)


def test_a_twist_near_a_coincidence_says_which_it_took():
    with pytest.warns(IlgfWarning, match=r'36\.87° \(Σ5\)'):
        orient(IRON, {'twist': '(0 0 1)', 'angle': 37}, '[2 1 0]')


@pytest.mark.parametrize(
    ('keys', 'words'),
    [
        ({'twist': '(0 0 1)', 'angle': 35}, r'nearest, 36\.87° \(Σ5\), 31\.89° \(Σ53\)'),
        ({'twist': '(0 0 1)', 'angle': 90}, 'same orientation'),
        ({'twist': '(0 0 1)'}, 'both keys, twist and angle'),
        ({'tilt': '(0 0 1)', 'angle': 20}, 'both keys, twist and angle'),
        ({'twist': '(1 1 1)', 'angle': 60}, 'does not lie in the plane'),
    ],
)
def test_a_twist_that_cannot_be_built_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        orient(IRON, keys, '[2 1 0]')


def test_arguments_may_be_typed_as_in_a_study():
    titanium = bulk('Ti')
    numbers = orient(titanium, Interface(twin=(1, 0, -1, 2)), (1, -2, 1, 0))
    for line in ('[1 -2 1 0]', ['1 -2 1 0'], np.array([1, -2, 1, 0])):
        assert orient(titanium, {'twin': '(1 0 -1 2)'}, line).axes == pytest.approx(numbers.axes)
    assert (bulk_supercell(COPPER, '1.2 nm') == bulk_supercell(COPPER, 12)).all()
    assert Displacements(COPPER, np.eye(3), '2 pm').amplitude == 0.02
    bicrystal = perfect_bicrystal(orient(COPPER, {}, '[110]'))
    assert (bicrystal.sites_within('1 nm') == bicrystal.sites_within(10)).all()


@pytest.mark.parametrize('line', ['(1 1 0)', 'up', 3.5, None])
def test_what_is_no_line_is_refused_by_name(line):
    with pytest.raises(InputError, match=r'^line: .* is not a direction'):
        orient(COPPER, {}, line)
