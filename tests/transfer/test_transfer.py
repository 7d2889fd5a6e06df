"""Slip transfer at the twins of Cu and Al, against closed forms and benchmarks/twin_reference.py."""

import numpy as np
import pytest
from ase.units import GPa
from hypothesis import given
from hypothesis import strategies as st

from aiida_ilgf.defects import Dislocation, build_cluster
from aiida_ilgf.errors import InputError
from aiida_ilgf.relaxation import RelaxationSettings, relax
from aiida_ilgf.transfer import SlipTransfer, TransferSettings, find_transfer
from aiida_ilgf.transfer.fate import fate_of
from aiida_ilgf.transfer.loading import Shear
from aiida_ilgf.transfer.placement import incoming_system, placed_dislocation
from aiida_ilgf.transfer.products import Sighting
from aiida_ilgf.transfer.systems import criteria
from tests import harmonic, systems

SCREW, MIXED = Dislocation(burgers='1/2 [1 -1 0]'), Dislocation(burgers='1/2 [1 0 1]')
GLIDE = {'glide_plane': '(1 1 -1)', 'distance': 12}
REGIONS = [11, 17, 26]


@pytest.mark.parametrize(
    ('dislocation', 'keys', 'text'),
    [
        (SCREW, {'glide_plane': '(1 -1 1)'}, r'does not contain the line\. These planes .*: \(1 1 -1\), \(0 0 1\)'),
        (SCREW, {'glide_plane': '(1 1 1)'}, 'is parallel to the interface'),
        (MIXED, {'glide_plane': '(0 0 1)'}, r'does not contain the Burgers vector.*interface: \(1 1 -1\)\.'),
        (Dislocation(burgers='1/2 [1 0 -1]'), {}, 'can only glide along the interface'),
        (MIXED, {'grain': 'upper'}, 'indices_of to upper'),
        (SCREW, {'distance': 3}, 'would start in the interface'),
        (SCREW.moved_to((0, -9)), {}, 'places and splits the dislocation itself'),
    ],
)
def test_a_dislocation_that_cannot_glide_to_the_interface_is_refused(dislocation, keys, text):
    with pytest.raises(InputError, match=text):
        incoming_system(TransferSettings(**GLIDE | keys), dislocation, systems.grains('cu_twin'))


@pytest.mark.parametrize('grain', ['lower', 'upper'])
def test_the_start_is_split_on_its_plane_and_sheared_toward_the_twin(grain):
    green, side = harmonic.green('cu_twin'), {'lower': -1, 'upper': 1}[grain]
    bicrystal, settings = green.constants.bicrystal, TransferSettings(**GLIDE, grain=grain)
    dislocation = SCREW.model_copy(update={'indices_of': grain})
    start = placed_dislocation(settings, dislocation, bicrystal.grains, REGIONS)
    seen = Sighting.of(build_cluster(green, start, REGIONS), bicrystal)
    x, z = np.abs(np.diff(seen.points, axis=0)[0])
    assert np.degrees(np.arctan2(z, x)) == pytest.approx(70.5, abs=3)
    assert start.center[1] == pytest.approx(12 * side)
    assert seen.center == pytest.approx(start.center, abs=1.28)  # a peak is located to half a bond
    assert seen.outcome() is None

    system = incoming_system(settings, dislocation, bicrystal.grains)
    shear = Shear.of(green, system, None)
    force = np.cross(shear.stresses[system.grain] @ system.burgers, [0, 1, 0]) / np.linalg.norm(system.burgers)
    assert np.abs(force) == pytest.approx([1 / 3, 0, 8**0.5 / 3], abs=1e-3)
    assert force[2] * side < 0
    rows = criteria(bicrystal.grains, system, shear.stresses, shear.bias)
    mirrored = next(row for row in rows if row['glide_plane'] == '(1 1 -1)')
    assert (mirrored['residual'], mirrored['m_prime']) == pytest.approx((0, 7 / 9), abs=1e-3)


@pytest.mark.parametrize(
    ('parts', 'outcome', 'has_yielded'),
    [
        ({(-1, -3): 'lead', (-4, -12): 'trail'}, None, False),
        ({(30, 0): 'lead', (-4, -12): 'trail'}, 'absorbed', False),
        ({(30, 0): 'lead', (2, 0): 'opposite', (-4, -12): 'whole'}, None, True),
        ({(-8, 24): 'lead', (0, 0): 'trail'}, 'transmitted', False),
        ({(25, -18): 'whole'}, 'reflected', False),
    ],
)
def test_the_first_product_that_leaves_names_the_outcome(parts, outcome, has_yielded):
    green = harmonic.green('cu_twin')
    cluster = build_cluster(green, SCREW.moved_to((-3.7, -11.5)), [6, 12, 19])
    whole, edge = cluster.burgers, np.array([0.74, 0, 0])
    vectors = {'whole': whole, 'lead': whole / 2 + edge, 'trail': whole / 2 - edge, 'opposite': -whole / 2 - edge}
    points, found = np.array(list(parts), dtype=float), np.array([vectors[name] for name in parts.values()])
    seen, impact = Sighting(cluster, green.constants.bicrystal, points, found), np.zeros(2)
    assert seen.outcome(impact, np.array([1, 8**0.5]) / 3) == outcome
    assert seen.interface_has_yielded(impact) == has_yielded


def test_a_trailing_partial_that_is_still_near_the_twin_belongs_to_the_transmitted_screw():
    green = harmonic.green('cu_twin')
    cluster = build_cluster(green, SCREW.moved_to((-3.7, -11.5)), [6, 12, 19])
    vectors = cluster.burgers / 2 + np.outer([1, -1], [-0.246, 0, 0.696])
    seen = Sighting(cluster, green.constants.bicrystal, np.array([[-0.9, 2.6], [-8, 23]]), vectors)
    (product,) = seen.products(np.zeros(2))
    assert (product['place'], product['glide_plane'], len(product['partials'])) == ('upper', '(1 1 -1)', 2)
    assert product['burgers'] == pytest.approx(cluster.burgers, abs=1e-5)


@given(compliance=st.floats(0, 5), share=st.floats(0.01, 0.95), end=st.floats(0.6, 1))
def test_the_barrier_of_a_sinusoidal_obstacle_holds_where_the_branch_turns_back(compliance, share, end):
    """A spring in series adds to the slip and to the energy, but changes no barrier."""
    x, force = np.linspace(0, end * np.pi, 400), 6 * GPa
    stresses, incoming = np.sin(x), {'burgers': [0, 2, 0], 'period': 3}
    curve = x + compliance * stresses, stresses, force * (1 - np.cos(x) + compliance * stresses**2 / 2)
    found = SlipTransfer('absorbed', 1.0, {}, [], [], incoming, -x, *curve, [], {})

    def exact(stress):
        return 2 * force * (np.sqrt(1 - stress**2) - stress * np.arccos(stress))

    assert found.barrier(share) == pytest.approx(exact(max(share, stresses[-1])), rel=1e-2)
    assert found.barrier(1.1) == 0
    for row in found.barriers():
        assert row['is_lower_bound'] == (row['stress'] < stresses[-1])
        assert row['energy'] <= exact(row['stress']) + 1e-5


@pytest.mark.slow
def test_the_copper_twin_absorbs_a_screw_at_the_stress_of_a_large_cylinder():
    green, calculator = harmonic.green('cu_twin'), systems.calculator('cu_twin')
    found = find_transfer(green, SCREW, REGIONS, calculator, TransferSettings(**GLIDE), RelaxationSettings())
    assert (found.outcome, found.failure) == ('absorbed', None)
    assert found.critical_stress == pytest.approx(0.2825, rel=0.1)  # LAMMPS alone, with free atoms out to 200 Å
    assert found.force_calls < 80
    a = np.linalg.norm(green.constants.bicrystal.grains.axes[0, 0])
    assert [np.linalg.norm(one['burgers']) for one in found.products] == pytest.approx(2 * [a / 6**0.5], abs=0.01)
    assert sorted(one['step'] for one in found.products) == pytest.approx([-a / 3**0.5, a / 3**0.5], abs=0.02)
    measured = np.sum([one['measured_burgers'] for one in found.products], axis=0)
    assert measured == pytest.approx(found.incoming['burgers'], abs=0.1)
    barriers = [row['energy'] for row in found.barriers()]
    assert (np.diff(barriers) < 0).all()
    assert not found.barriers()[1]['is_lower_bound']
    assert barriers[-1] < 0.05 * barriers[0]


@pytest.mark.slow
def test_a_surrogate_leads_the_way_and_a_low_stress_is_blocked():
    green, calculator = harmonic.green('cu_twin'), systems.calculator('cu_twin')
    settings, regions = TransferSettings(**GLIDE, max_stress=0.1), [10, 14, 21]
    found = find_transfer(green, SCREW, regions, calculator, settings, RelaxationSettings(), surrogate=calculator)
    assert (found.outcome, found.critical_stress, found.incoming['traced_by']) == ('blocked', None, 'surrogate')
    assert found.force_calls < len(found.stresses)


def test_a_plain_screw_that_the_aluminum_twin_absorbs_has_that_outcome():
    green = harmonic.green('al_twin')
    cluster = build_cluster(green, SCREW.moved_to((1.24, -1.17)), [7, 12, 19])
    core = relax(green, cluster, systems.calculator('al_twin'), RelaxationSettings(max_force=0.001))
    fate = fate_of(core, green.constants.bicrystal)
    assert fate['outcome'] == 'absorbed'
    assert [one['glide_plane'] for one in fate['products']] == ['interface', 'interface']
