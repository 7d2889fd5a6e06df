import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.build.cells import candidate_cells
from aiida_ilgf.lattice.build.grains import is_perfect, is_strained, orient, with_relaxed
from aiida_ilgf.lattice.crystal import kinds
from aiida_ilgf.lattice.indices import direction, plane_normal
from aiida_ilgf.lattice.interface import Interface
from tests.lattice.crystals import SUPERCELLS, antiferromagnet, disguised, nickel_aluminide

COPPER, NICKEL, TITANIUM = bulk('Cu', a=3.6), bulk('Ni', a=3.5), bulk('Ti', a=3.0, c=4.8)
IDENTITY = {'M': np.eye(3, dtype=int).tolist()}

CASES = [
    (TITANIUM, {'twin': '(1 0 -1 2)'}, (1, -2, 1, 0), None),
    (TITANIUM, {'twin': '(1 1 -2 1)'}, (1, -1, 0, 0), None),
    (TITANIUM, {'twin': '(1 0 -1 1)'}, (-1, -1, 2, 3), None),
    (TITANIUM, {}, (0, 0, 0, 1), None),
    (
        TITANIUM,
        {'plane': '(0 0 0 1)', 'upper_plane': '(1 1 1)', 'upper_line': '[1 -1 0]'},
        (1, -2, 1, 0),
        bulk('Ti', 'fcc', 4.2),
    ),
    (COPPER, {'twin': '(1 1 1)'}, (1, 1, -2), None),
    (COPPER, {'tilt': '(3 1 0)'}, (0, 0, 1), None),
    (COPPER, {'tilt': '(1 0 0)', 'upper_plane': '(4 3 0)'}, (0, 0, 1), None),
    (COPPER, {'fault': '(1 1 1)', 'shift': '1/6 [1 1 -2]'}, (1, -1, 0), None),
    (COPPER, {'plane': '(0 0 1)'}, (1, -1, 0), NICKEL),
    (bulk('Fe'), {}, (1, 1, 1), None),
    (bulk('Si'), {'twin': '(1 1 1)'}, (1, -1, 0), None),
    (bulk('NaCl', 'rocksalt', a=5.6), {'tilt': '(3 1 0)'}, (0, 0, 1), None),
    (nickel_aluminide(), {'twin': '(1 1 2)'}, (1, -1, 0), None),
    (bulk('GaAs', 'zincblende', a=5.65), {'twin': '(1 1 1)', 'operation': 'rotation'}, (1, -1, 0), None),
    (bulk('GaN', 'wurtzite', a=3.19, c=5.19, orthorhombic=True), {'twin': '(1 0 -1 2)'}, (1, -2, 1, 0), None),
    (antiferromagnet(), {'twin': '(1 1 2)'}, (1, 1, -1), None),
]


def built(crystal, keys, line, upper):
    interface = Interface(**keys, thickness=12, candidates=3, shifts=(3, 2))
    grains = orient(crystal, interface, line, upper)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)
        return grains, [] if is_perfect(grains) else candidate_cells(grains, interface)


@pytest.mark.parametrize('case', CASES)
@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.sampled_from(SUPERCELLS))
def test_nothing_depends_on_how_the_input_cell_is_given(case, seed, supercell):
    crystal, keys, line, upper = case
    grains, cells = built(*case)
    other, other_cells = built(disguised(crystal, seed, supercell), keys, line, upper and disguised(upper, seed + 1))
    assert other.periods == pytest.approx(grains.periods, abs=1e-8)
    assert other.axes == pytest.approx(grains.axes, abs=1e-8)
    for first, second in zip(
        [grains.lower, grains.upper, *cells], [other.lower, other.upper, *other_cells], strict=True
    ):
        assert list(kinds(second)) == list(kinds(first))
        assert second.cell.array == pytest.approx(first.cell.array, abs=1e-8)
        assert second.positions == pytest.approx(first.positions, abs=1e-8)


@pytest.mark.parametrize('case', CASES)
def test_the_frame_follows_the_indices_and_both_lattices_hold_the_periods(case):
    crystal, keys, line, upper = case
    interface = Interface(**keys)
    grains = orient(crystal, interface, line, upper)
    along = direction(grains.axes[0], line)
    assert along / np.linalg.norm(along) == pytest.approx([0, 1, 0], abs=1e-9)
    if interface.indices:
        assert plane_normal(grains.axes[0], interface.indices) == pytest.approx([0, 0, 1], abs=1e-9)
    assert np.linalg.det(grains.rotation) == pytest.approx(1)
    assert grains.periods[0, 0] > 0
    assert abs(grains.periods[0, 1]) <= grains.periods[1, 1] / 2 + 1e-9
    for side in (grains.lower, grains.upper):
        steps = side.cell.scaled_positions(grains.periods)
        assert steps == pytest.approx(np.rint(steps), abs=1e-9)


def test_the_titanium_twin_has_the_periods_of_the_paper():
    grains = orient(TITANIUM, Interface(twin=(1, 0, -1, 2)), (1, -2, 1, 0))
    assert grains.periods == pytest.approx(np.array([[np.sqrt(3 * 3.0**2 + 4.8**2), 0, 0], [0, 3.0, 0]]))
    assert TITANIUM.cell.array @ grains.rotation.T == pytest.approx(grains.axes[0])
    assert is_strained(grains) == (False, False)


@pytest.mark.parametrize(
    ('crystal', 'line', 'spacing'),
    [
        (COPPER, (1, -1, 0), 3.6 / np.sqrt(3)),
        (COPPER, (0, 0, 1), 1.8),
        (bulk('Fe', a=2.8), (1, 1, 1), 2.8 / np.sqrt(2)),
    ],
)
def test_a_perfect_crystal_takes_the_densest_plane_through_the_line(crystal, line, spacing):
    assert orient(crystal, Interface(), line).lower.cell[2, 2] == pytest.approx(spacing)


@pytest.mark.parametrize('share', [0, 0.25, 1])
def test_two_phases_share_the_misfit(share):
    grains = orient(COPPER, Interface(plane=(0, 0, 1), strain_share=share, max_strain=0.03), (1, 1, 0), NICKEL)
    common = 3.6 - share * 0.1
    assert grains.periods[1, 1] == pytest.approx(common / np.sqrt(2))
    assert grains.strains[0] == pytest.approx(np.diag([1, 1, 0]) * (common / 3.6 - 1))
    assert grains.strains[1] == pytest.approx(np.diag([1, 1, 0]) * (common / 3.5 - 1))
    assert is_strained(grains) == (share > 0, share < 1)


def test_a_large_misfit_takes_the_smallest_ratio_within_the_limit():
    grains = orient(COPPER, Interface(plane=(0, 0, 1), strain_share=0, max_strain=0.01), (1, 1, 0), bulk('Ag', a=4.1))
    count = next(n for n in range(1, 50) if abs(n * 3.6 / (round(n * 3.6 / 4.1) * 4.1) - 1) <= 0.01)
    assert np.diag(grains.periods) == pytest.approx([count * 3.6 / np.sqrt(2)] * 2)


def test_an_asymmetric_tilt_boundary_is_matched_without_strain():
    grains = orient(COPPER, Interface(tilt=(1, 1, 1), upper_plane=(1, 1, 5), max_strain=0.2), (1, -1, 0))
    assert grains.periods[0, 0] == pytest.approx(3 * 3.6 * np.sqrt(6) / 4)
    assert is_strained(grains) == (False, False)


def test_a_deformation_gradient_is_applied_as_given():
    stretch = np.diag([3.6 / 3.5, 3.6 / 3.5, 0.97])
    interface = Interface(lower=IDENTITY, upper={**IDENTITY, 'F': stretch.tolist()})
    grains = orient(bulk('Cu', a=3.6, cubic=True), interface, (0, 1, 0), bulk('Ni', a=3.5, cubic=True))
    assert grains.strains == pytest.approx(np.array([np.zeros((3, 3)), stretch - np.eye(3)]))
    assert grains.axes[1] == pytest.approx(3.5 * stretch)


def test_relaxing_along_the_normal_updates_axes_and_strains():
    grains = orient(COPPER, Interface(plane=(0, 0, 1)), (1, 0, 0), NICKEL)
    taller = grains.lower.copy()
    taller.set_cell(taller.cell.array * [1, 1, 1.02], scale_atoms=True)
    relaxed = with_relaxed(grains, taller, grains.upper)
    assert relaxed.axes[0, 2] == pytest.approx([0, 0, 3.6 * 1.02])
    assert np.diag(relaxed.strains[0]) == pytest.approx([3.55 / 3.6 - 1, 3.55 / 3.6 - 1, 0.02])
    taller.set_cell(taller.cell.array * 1.01)
    with pytest.raises(InputError, match='or its in-plane cell vectors'):
        with_relaxed(grains, taller, grains.upper)


def test_phases_that_differ_in_magnetic_moment_get_their_own_kinds():
    ferrite, austenite = bulk('Fe', a=2.85), bulk('Fe', 'fcc', a=4.0)
    ferrite.set_initial_magnetic_moments([2.2])
    austenite.set_initial_magnetic_moments([0.0])
    grains = orient(ferrite, Interface(plane=(0, 0, 1), upper_line=(1, 1, 0)), (1, 0, 0), austenite)
    assert kinds(grains.lower)[0] != kinds(grains.upper)[0]


@pytest.mark.parametrize(
    ('crystal', 'keys', 'line', 'upper', 'message'),
    [
        (COPPER, {'twin': (1, 1, 1)}, (1, 1, 0), None, 'does not lie in the plane'),
        (COPPER, {'tilt': (1, 1, 1), 'upper_plane': (1, 0, 0)}, (1, -1, 0), None, 'upper_line'),
        (COPPER, {'twin': (1, 1, 1)}, (0, 0, 0), None, 'all be zero'),
        (COPPER, {'twin': (1, 0, -1, 2)}, (0, 1, 0), None, 'not hexagonal'),
        (COPPER, {'twin': (1, 1, 0)}, (0, 0, 1), None, 'same orientation'),
        (COPPER, {'tilt': (1, 0, 0), 'upper_plane': (0, 1, 0)}, (0, 0, 1), None, 'same orientation'),
        (COPPER, {'fault': (1, 1, 1), 'shift': '1/2 [1 -1 0]'}, (1, -1, 0), None, 'lattice vector'),
        (COPPER, {'tilt': (997, 13, 0)}, (0, 0, 1), None, 'atoms'),
        (COPPER, {}, (997, 13, 411), None, 'repeats only'),
        (COPPER, {'plane': (1, 1, 1), 'max_strain': 1e-5}, (1, -1, 0), NICKEL, 'no common periodic cell'),
        (COPPER, {'twin': (1, 1, 1)}, (1, -1, 0), NICKEL, 'second crystal'),
        (COPPER, {'lower': IDENTITY, 'upper': IDENTITY}, (1, 0, 1), bulk('Ag'), 'Correct the matrices'),
        (COPPER, {'lower': IDENTITY, 'upper': IDENTITY}, (1, 1, 0), NICKEL, 'second column'),
        (COPPER, {'lower': IDENTITY, 'upper': {'M': [[1, 1, 0]] * 3}}, (1, 0, 1), NICKEL, 'singular'),
        (COPPER, {'lower': IDENTITY, 'upper': {**IDENTITY, 'F': [[0, 0, 0]] * 3}}, (1, 0, 1), NICKEL, 'flattens'),
        (Atoms('Cu'), {}, (0, 0, 1), None, 'three cell vectors'),
        (COPPER + COPPER, {}, (0, 0, 1), None, 'overlapping'),
    ],
)
def test_impossible_interfaces_are_refused(crystal, keys, line, upper, message):
    with pytest.raises(InputError, match=message):
        orient(crystal, Interface(**keys), line, upper)


@pytest.mark.parametrize(
    ('keys', 'message'),
    [
        ({'twin': (1, 1, 1), 'tilt': (3, 1, 0)}, 'both twin and tilt'),
        ({'lower': IDENTITY}, 'only one of the two crystals'),
        ({'fault': (1, 1, 1)}, 'both keys, fault and shift'),
        ({'twin': (1, 1, 1), 'shift': '1/6 [1 1 -2]'}, 'found by relaxing it.*under the key "tilt"'),
        ({'twin': (1, 1, 1), 'upper_plane': (1, 1, 5)}, 'the key "tilt" or the key "plane"'),
        ({'tilt': (3, 1, 0), 'shifts': (0, 2)}, 'numbers of shifts'),
    ],
)
def test_contradictory_descriptions_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Interface(**keys)
