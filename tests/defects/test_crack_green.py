"""The cracked G and the lattice's far field against the Wiener-Hopf solution, brute force and the continuum."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad
from scipy.sparse.linalg import splu

from aiida_ilgf.defects import build_cluster
from aiida_ilgf.defects.cluster import recentered, shared_atoms
from aiida_ilgf.defects.crack.continuum import ContinuumCrack
from aiida_ilgf.defects.crack.defect import anharmonic_forces
from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.defects.crack.dyson import CrackedGreenFunction
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.lattice.harmonic.couplings import site_indices
from aiida_ilgf.relaxation.minimizer.compliance import flexible
from tests import harmonic, springs

BONDS = np.array([[0, 1], [1, 0], [1, 1], [1, -1]])
"""Rows and cells to the neighbors in a braced square lattice."""
STIFFNESS = {'lower': [1, 1, 0.2, 0.2], 'across': [0, 2, 0.5, 0.7], 'upper': [3, 4, 4, 3]}


def block(bond, constant):
    """A central spring in the xz plane, and a plain one along y."""
    along = np.array([bond[1], 0, bond[0]]) / np.linalg.norm(bond)
    return constant * (np.outer(along, along) + np.diag([0, 1, 0]))


@cache
def braced():
    """The Green's function of two unlike square lattices with diagonal springs. Site = (z, x)."""

    def terms(side, row):
        roots = [np.sqrt(constant) * block(bond, 1) for bond, constant in zip(BONDS, STIFFNESS[side], strict=True)]
        return [[(row, 0, root), (row + z, x, -root)] for (z, x), root in zip(BONDS, roots, strict=True)]

    def elastic(side):
        pairs = zip(BONDS, STIFFNESS[side], strict=True)
        return sum(np.einsum('ik,j,l->ijkl', block(b, k), *2 * [[b[1], 0, b[0]]]) for b, k in pairs)

    geometry = springs.square_lattices().bicrystal
    constants = springs._from_terms(geometry, terms('lower', 0), terms('upper', 0), terms('across', -1))
    constants = replace(constants, stiffness=np.array([elastic('lower'), elastic('upper')]))
    return ExactGreenFunction.solve(constants, reach=40)


@pytest.mark.parametrize(('lower', 'upper', 'across'), [(1.0, 1.0, 1.0), (1.0, 3.0, 0.4)])
def test_square_lattice_crack_has_the_wiener_hopf_solution(lower, upper, across):
    def logarithm(phase):
        h = 2 * np.sin(phase / 2)
        return -np.log1p(across * (1 / lower + 1 / upper) * (np.hypot(h, 2) - h) / (2 * h))

    # The geometric mean of the kernel gives the response at the tip. In one lattice it is √2 − 1.
    mean = np.sqrt(2) - 1 if upper == lower else np.exp(quad(logarithm, 0, np.pi)[0] / np.pi)
    stiffness = np.multiply.outer([lower, upper], np.einsum('ik,jl->ijkl', np.eye(3), np.eye(3)))
    constants = replace(springs.square_lattices(lower, upper, across), stiffness=stiffness)
    green = CrackedGreenFunction(ExactGreenFunction.solve(constants, reach=10), -0.5, 0.5, 6.0, 2000.0)
    last_cut, first_whole, pair = np.array([[0, 0], [-1, 0]]), np.array([[0, 1], [-1, 1]]), np.array([1, -1])
    opening = np.einsum('a,aibj,b->ij', pair, green.matrix(last_cut, last_cut), pair)
    assert opening == pytest.approx((1 / mean - 1) / across * np.eye(3), abs=3e-3)

    continuum = ContinuumCrack(ElasticBicrystal(*stiffness))
    stretches = np.linalg.norm(np.tensordot(pair, green.far_field(continuum, first_whole), 1), axis=0)
    assert across * stretches**2 / 2 == pytest.approx(mean * np.diag(continuum.energy_matrix), rel=5e-3)


def clamped(radius, near, forces):
    """The displacements in a disk of the braced lattices, whose bonds are cut from x = −13.7 to 14.3."""
    sites = braced().constants.bicrystal.sites_within(radius, (0.3, -0.5))
    known = np.vstack([sites, braced().constants.bicrystal.sites_within(radius + 2, (0.3, -0.5))[len(sites) :]])
    matrix = sparse.csr_array((3 * len(sites), 3 * len(sites)))
    for index, bond in enumerate(BONDS):
        ends = site_indices(known + bond, known)
        starts = np.flatnonzero(ends >= 0)
        row, cell = known[starts].T
        side = np.where(row >= 0, 2, np.where(row + bond[0] >= 0, 1, 0))
        constants = np.array([values[index] for values in STIFFNESS.values()], dtype=float)[side]
        constants[(side == 1) & (np.abs(cell + bond[1] / 2 - 0.3) < 14)] = 0
        identity = sparse.eye_array(len(known), len(sites), format='csr')
        stretch = identity[ends[starts]] - identity[starts]
        matrix = matrix + sparse.kron(stretch.T @ sparse.diags_array(constants) @ stretch, block(bond, 1), 'csr')
    matrix.eliminate_zeros()
    load, where = np.zeros((len(sites), 3)), site_indices(near, sites)
    load[where] = forces
    return splu(matrix.tocsc(), 'MMD_AT_PLUS_A').solve(load.ravel()).reshape(-1, 3)[where]


@pytest.mark.slow
def test_a_sparse_solve_of_a_cracked_bicrystal_converges_to_it():
    green = CrackedGreenFunction(braced(), -0.5, 14.3, 3.0, 28.0)
    near = green.constants.bicrystal.sites_within(3.0, (13.0, -0.5))
    forces = np.zeros((len(near), 3))
    forces[site_indices(np.array([[0, 12], [-1, 13]]), near)] = [[0.4, 0.5, 1], [-0.4, -0.5, -1]]
    exact = green.operator(near, near)(forces)
    radii = np.array([45.0, 70.0, 110.0])
    gaps = np.array([clamped(radius, near, forces) - exact for radius in radii])
    gaps -= gaps.mean(axis=1, keepdims=True)
    # A clamped rim at R changes the field of a dipole by 1 / R² and 1 / R⁴, which three radii cancel.
    limit = np.polynomial.polynomial.polyfit(radii**-2, gaps.reshape(3, -1), 2)[0]
    assert np.abs(limit).max() < 5e-4 * np.abs(exact - braced().operator(near, near)(forces)).max()


def assert_tends_to_the_continuum(whole, height, radii):
    green, bicrystal = CrackedGreenFunction(whole, height, 0.3, 12.0), whole.constants.bicrystal
    continuum, angles = ContinuumCrack(ElasticBicrystal(*whole.constants.stiffness)), np.linspace(-3.1, 3.1, 24)
    errors = []
    for radius in radii:
        ring = np.column_stack([radius * np.cos(angles), 0 * angles, height + radius * np.sin(angles)])
        sites = bicrystal.nearest_sites(ring)[0]
        expected = continuum.displacement(bicrystal.positions(sites)[:, ::2] - [0.3, height])
        gaps = green.far_field(continuum, sites) - expected
        errors.append(np.linalg.norm(gaps.std(axis=0), axis=0) / np.linalg.norm(expected.std(axis=0), axis=0))
    assert (errors[1] < errors[0] / 3).all()  # they differ by 1 / r, and the radii by a factor of four

    inner, outer = (bicrystal.sites_within(radius, (0.3, height)) for radius in (4, 16))
    stiffness, matrix = green.stiffness(inner, outer), green.matrix(outer, inner).reshape(3 * len(outer), -1)
    square = matrix[: 3 * len(inner)]
    assert np.abs(stiffness @ green.far_field(continuum, outer).reshape(-1, 3)).max() < 1e-6
    assert np.abs(stiffness @ matrix - np.eye(len(square))).max() < 1e-8
    assert np.abs(square - square.T).max() < 1e-4 * np.abs(square).max()
    assert np.linalg.eigvalsh(square).min() > 0
    return continuum


@pytest.mark.slow
def test_the_lattice_field_tends_to_the_oscillating_one():
    assert assert_tends_to_the_continuum(braced(), -0.5, (10, 40)).oscillation_index > 0.02


@pytest.mark.slow
def test_faces_are_free_although_the_forces_are_not_pairwise():
    # With the bonds alone cut, this field is over a quarter too large at any distance.
    assert_tends_to_the_continuum(harmonic.green('cu_twin'), 1.04, (20, 80))


@pytest.mark.slow
def test_faces_that_would_buckle_are_stiffened_and_keep_their_far_field():
    stiffness = np.multiply.outer([1, 1], np.einsum('ik,jl->ijkl', np.eye(3), np.eye(3)))
    constants = replace(springs.square_lattices(across=3, along=1.3), stiffness=stiffness)
    assert_tends_to_the_continuum(ExactGreenFunction.solve(constants, reach=40), -0.5, (10, 40))


@pytest.mark.slow
def test_a_rough_cut_has_a_positive_g_up_to_its_tip():
    whole = harmonic.green('mg_twin')
    sites = whole.constants.bicrystal.sites_within(12, (0, 1))
    matrix = CrackedGreenFunction(whole, 1.0, 0.0, 15.0, 300.0).matrix(sites, sites).reshape(3 * len(sites), -1)
    assert np.linalg.eigvalsh(matrix).min() > 0
    assert (matrix.diagonal() < 3 * np.median(matrix.diagonal())).all()


@pytest.mark.slow
def test_regions_that_follow_the_tip_keep_its_state():
    green = braced()
    start = build_cluster(green, Crack(k=(0.3, 0.1, 0.05), height=-0.4, position=0.3), [4, 8, 11])
    load = np.zeros((start.source_count, 3))
    load[:4] = np.random.default_rng(0).normal(0, 0.05, (4, 3))
    old = start.moved(start.atoms.positions + flexible(green, start)(load), load)
    assert anharmonic_forces(green, old) == pytest.approx(load, abs=1e-6)

    new = recentered(green, old, np.array([3.3, -0.5]))
    same = shared_atoms(new, old)
    assert new.dislocation.position == 3.3
    assert np.ptp(new.atoms.positions[same >= 0] - old.atoms.positions[same[same >= 0]], axis=0).max() < 2e-3
    # The bonds that are newly cut have become a load, and nothing else has.
    loaded = np.abs(anharmonic_forces(green, new)).max(axis=1) > 1e-4
    assert np.linalg.norm(new.reference[: len(loaded)][loaded, ::2] - [1.8, -0.5], axis=1).max() < 3


@pytest.mark.parametrize(
    ('keys', 'cause'),
    [
        ({'k': [-0.5, 0, 0]}, 'closes the crack'),
        ({'k': [0, 0.5, 0]}, 'closes the crack'),
        ({'k': [1, 0]}, 'K_I, K_II and K_III'),
        ({'k': [True, 0, 0]}, 'K_I, K_II and K_III'),
        ({'k': 'large'}, 'K_I, K_II and K_III'),
        ({'k': 1e6}, 'in MPa√m'),
        ({'k': 1, 'height': -0.5, 'plane': '(1 0 1)'}, r'not parallel to the interface: they meet at 45\.0°'),
        ({'k': 1, 'height': 0}, r'passes through atoms.*-0\.50 or 0\.50'),
        ({'k': 'Griffith', 'height': -0.5}, 'An engine is needed'),
    ],
)
def test_a_crack_that_cannot_be_is_refused_with_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        build_cluster(braced(), Crack(**keys), [4, 8, 11])
