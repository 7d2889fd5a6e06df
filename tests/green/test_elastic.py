import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.function import OUTER_RADIUS
from tests.elasticity import circle, differences, isotropic, stroh, triclinic

POINTS = np.random.default_rng(0).uniform(-10, 10, (40, 2))
quick = settings(derandomize=True, deadline=None, max_examples=20)
heights = st.sampled_from([0.0, 2.0, -3.0])


@st.composite
def bicrystals(draw):
    seed, sizes = draw(st.integers(0, 1000)), st.sampled_from([0, 1e-7, 1e-3, 1])
    return ElasticBicrystal(triclinic(seed, draw(sizes)), 2.5 * triclinic(seed + 1, draw(sizes)))


def stress(elastic, points, source):
    gradient = differences(lambda shifted: elastic.green(shifted, source), points)
    tensors = np.array([elastic.lower, elastic.upper])[(points[:, 1] > 0).astype(int)]
    return np.einsum('nijkl,nkfl->nijf', tensors[:, :, ::2, :, ::2], gradient)


@quick
@given(bicrystals(), heights, st.sampled_from([1.0, 7.0]))
def test_tractions_balance_the_unit_force(elastic, height, radius):
    source = np.array([0.5, height])
    points, normals, lengths = circle(source, radius)
    assert_allclose(
        np.einsum('nijf,nj,n->if', stress(elastic, points, source), normals, lengths), -np.eye(3), atol=1e-5
    )


@quick
@given(bicrystals(), heights)
def test_continuity_and_reciprocity(elastic, height):
    source = np.array([0.5, height])
    line = POINTS * [1, 0]
    assert_allclose(elastic.green(line - [0, 1e-13], source), elastic.green(line, source), atol=1e-10)
    reverse = [elastic.green([source], point)[0].T for point in POINTS[:8]]
    assert_allclose(elastic.green(POINTS[:8], source), reverse, atol=1e-10)


@quick
@given(bicrystals(), heights)
def test_constant_follows_the_outer_radius(elastic, height):
    far = elastic.green([[1e10, 1], [-1e10, 1]], (0, height)).mean(axis=0)
    assert_allclose(far, -elastic.pole.real * np.log(1e10 / OUTER_RADIUS) / np.pi, atol=1e-8)


@quick
@given(bicrystals(), heights, st.sampled_from([-5.0, -1.0, 1.0, 4.0]))
def test_green_is_the_transform_of_green_k(elastic, height, z):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    k, weights = (np.arange(-60, 60)[:, None] + (nodes + 1) / 2).ravel(), np.tile(weights / 2, 120)
    phases = np.exp(1.5j * k) - np.exp(-0.7j * k)
    integral = np.tensordot(weights * phases, elastic.green_k(k, z, height), 1) / (2 * np.pi)
    assert_allclose(integral, -np.diff(elastic.green([[1.5, z], [-0.7, z]], (0, height)), axis=0)[0], atol=1e-9)
    assert_allclose(1e-12 * elastic.green_k(1e-12, z, height), elastic.pole, atol=1e-9)


def test_equal_crystals_give_strohs_eigenvector_solution():
    stiffness = triclinic(3)
    roots, a, _ = stroh(stiffness)
    x, z = (POINTS - [1, -2]).T
    logs = np.log((x[:, None] + np.outer(z, roots)) / OUTER_RADIUS)
    expected = np.einsum('ia,na,ja->nij', a, logs, a).imag / np.pi
    assert_allclose(ElasticBicrystal(stiffness, stiffness).green(POINTS, (1, -2)), expected, atol=1e-11)


@pytest.mark.parametrize('anisotropy', [0, 1e-14, 1e-11, 1e-8, 1e-6, 1e-4])
def test_isotropy_gives_kelvins_solution(anisotropy):
    stiffness, shear, nu = triclinic(5, anisotropy), 0.3, 0.3
    vectors = np.insert(POINTS - [0, 1], 1, 0, axis=1)
    r = np.linalg.norm(vectors, axis=1)[:, None, None]
    plane = 1 / (8 * np.pi * shear * (1 - nu))
    slopes = np.diag([(3 - 4 * nu) * plane, 1 / (2 * np.pi * shear), (3 - 4 * nu) * plane])
    angular = np.einsum('ni,nj->nij', vectors, vectors) / r**2 - np.diag([1, 0, 0])
    found = ElasticBicrystal(stiffness, stiffness).green(POINTS, (0, 1))
    assert_allclose(found, plane * angular - slopes * np.log(r / OUTER_RADIUS), atol=1e-10 + 10 * anisotropy)


def test_unlike_isotropic_crystals_have_dundurs_constant():
    (mu1, nu1), (mu2, nu2) = (0.2, 0.35), (0.9, 0.1)
    pole = ElasticBicrystal(isotropic(mu1, nu1), isotropic(mu2, nu2)).pole
    # The two in-plane eigenvalues of the joint impedance, one for each sense of circular polarization.
    values = [2 * mu1 + 2 * mu2 / (3 - 4 * nu2), 2 * mu2 + 2 * mu1 / (3 - 4 * nu1), mu1 + mu2]
    assert_allclose(np.linalg.eigvalsh(pole), np.sort(1 / np.array(values)), rtol=1e-12)


def test_instability_is_an_error():
    buckling = isotropic() - 0.4 * np.einsum('ik,jl->ijkl', np.eye(3), np.diag([1, 0, 0]))
    for unstable in (buckling, -isotropic(), 0 * isotropic()):
        with pytest.raises(IlgfError, match='upper crystal is elastically unstable'):
            ElasticBicrystal(isotropic(), unstable)
    with pytest.raises(IlgfError, match='interface is elastically unstable'):
        ElasticBicrystal(0.01 * isotropic(), isotropic(0.3, 1.5))


def test_bad_input_is_named():
    with pytest.raises(InputError, match=r'shape is \(6, 6\)'):
        ElasticBicrystal(np.eye(6), isotropic())
    with pytest.raises(InputError, match='lacks the major symmetry'):
        ElasticBicrystal(isotropic(), np.arange(81).reshape(3, 3, 3, 3))
    with pytest.raises(InputError, match='pole'):
        ElasticBicrystal(isotropic(), isotropic()).green_k([0, 1], 0, 0)
