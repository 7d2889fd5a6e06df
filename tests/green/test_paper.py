from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aiida_ilgf.errors import IlgfError, IlgfWarning, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.paper.blocks import InnerBlocks, OuterBlocks
from aiida_ilgf.green.paper.function import PaperGreenFunction
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.lattice.harmonic.couplings import Couplings
from tests import harmonic, springs

REACH = 25.0


def square_lattices(lower=1.0, upper=1.0, across=1.0):
    unit = np.einsum('ik,jl->ijkl', np.eye(3), np.eye(3))
    return replace(springs.square_lattices(lower, upper, across), stiffness=np.array([lower * unit, upper * unit]))


def perfect_titanium():
    """The lower crystal of the twin, continued upward: two atoms a layer, stacked obliquely."""
    twin = harmonic.constants('ti_twin')
    below, lower = twin.bicrystal.below, twin.lower
    bicrystal = Bicrystal(twin.bicrystal.grains, below, below[:0], placed(below, below.positions + below.cell[2]))
    window = range(-twin.block_sizes[0], twin.block_sizes[0])
    upper, interface = (lower.repeated(len(below), np.asarray(rows)) for rows in (range(len(below)), window))
    return replace(
        twin, bicrystal=bicrystal, upper=upper, interface=interface, window=window, stiffness=twin.stiffness[[0, 0]]
    )


@cache
def solved(name, height):
    constants = harmonic.constants(name)
    rows = constants.bicrystal.rows_between(-height, height) if height else None
    region = range(rows[0], rows[-1] + 1) if height else None
    return PaperGreenFunction.solve(constants, tolerance=1e-7, reach=REACH, region=region)


def difference(green, exact):
    sites = green.constants.bicrystal.sites_within(REACH / 2)
    return np.abs(green.matrix(sites, sites) - exact.matrix(sites, sites)).max()


def test_square_lattice_has_its_closed_forms():
    green = PaperGreenFunction.solve(square_lattices(), tolerance=1e-9, reach=10.0, region=range(-3, 3))
    # Sources in the interface zone, at its edge and beyond it.
    for source in ([0, 0], [2, 5], [-6, -1]):
        steps = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0]])
        values = green.matrix(steps + source, np.array([source]))[:, :, 0]
        expected = np.multiply.outer([1 / 4, 1 / 4, 1 / np.pi, 1 - 2 / np.pi], np.eye(3))
        assert_allclose(values[0] - values[1:], expected, atol=1e-9)
        # Far away, G(0) − G(r) tends to (ln r + γ + ln √8) / 2π, and G(r) to −ln(r / 1000) / 2π.
        assert_allclose(values[0], np.eye(3) * (np.log(1000 * 8**0.5) + np.euler_gamma) / (2 * np.pi), atol=1e-9)


def test_perfect_crystal_with_a_basis_matches_the_exact_method():
    constants = perfect_titanium()
    green = PaperGreenFunction.solve(constants, reach=REACH, region=range(-6, 5))
    assert difference(green, ExactGreenFunction.solve(constants)) < 2e-8
    assert green.edge_mismatch < green.error < 1e-8


def test_joined_square_lattices_converge_to_the_exact_method():
    constants = square_lattices(1.0, 3.0, 0.5)
    green = PaperGreenFunction.solve(constants, tolerance=1e-6, reach=REACH)
    assert_allclose(green.pole, np.eye(3) / (1 + 3), atol=1e-10)
    assert difference(green, ExactGreenFunction.solve(constants)) < green.error < 1e-3


@pytest.mark.filterwarnings('ignore:The interface zone')
@pytest.mark.parametrize('name', ['ti_twin', 'cu_ni'])
def test_difference_from_the_exact_method_shrinks_with_region_i(name):
    greens, exact = [solved(name, height) for height in (10, 20, 40, None)], harmonic.green(name)
    differences = np.array([difference(green, exact) for green in greens])
    errors, edges = np.array([[green.error, green.edge_mismatch] for green in greens]).T
    assert (differences[1:] < 0.65 * differences[:-1]).all()
    assert (edges[1:] < 0.4 * edges[:-1]).all()
    assert (differences < errors).all()
    assert (errors < 10 * differences).all()
    for green in greens:
        assert_allclose(green.pole, exact.pole, atol=0.005 * np.abs(exact.pole).max())


def test_unlike_crystals_have_a_complex_pole():
    pole, exact = solved('cu_ni', None).pole, harmonic.green('cu_ni').pole
    assert abs(exact[0, 2].imag) > 0.01 * exact[0, 0].real
    assert_allclose(pole[0, 2].imag, exact[0, 2].imag, rtol=0.005)


@pytest.mark.filterwarnings('ignore:The interface zone')
@pytest.mark.parametrize('name', ['ti_twin', 'cu_ni'])
def test_reciprocity_and_balance_of_forces_in_region_i(name):
    green = solved(name, 10)
    sites, sources = (green.constants.bicrystal.sites_within(radius) for radius in (REACH, REACH / 2))
    square = green.matrix(sources, sources)
    assert_allclose(square, square.transpose(2, 3, 0, 1), atol=1e-10)
    sources = sources[np.abs(green.constants.bicrystal.positions(sources)[:, 0]) < 3]
    inner = sites[:30]
    assert np.isin(inner[:, 0], green.region).all()
    assert not np.isin(sources[:, 0], green.region).all()
    forces = green.constants.sparse_matrix(inner, sites) @ green.matrix(sites, sources).reshape(3 * len(sites), -1)
    assert_allclose(forces, np.kron((inner[:, None] == sources).all(axis=2), np.eye(3)), atol=1e-7)


@pytest.mark.filterwarnings('ignore:The interface zone')
@pytest.mark.parametrize('name', ['ti_twin', 'cu_ni'])
def test_g_across_region_i_is_the_elastic_one(name):
    green = solved(name, 6)
    bicrystal = green.constants.bicrystal
    targets = np.array([[green.region.stop + row, cell] for row in range(3) for cell in (-1, 0, 1)])
    source = np.array([[green.region.start - 1, 0]])
    points, origin = bicrystal.positions(targets)[:, ::2], bicrystal.positions(source)[0, ::2]
    expected = ElasticBicrystal(*green.constants.stiffness).green(points, origin) / bicrystal.periods[1, 1]
    assert_allclose(green.matrix(targets, source)[:, :, 0], expected, atol=1e-7)


@pytest.mark.parametrize('name', ['ti_twin', 'cu_ni'])
def test_terms_at_zero_are_the_limit_of_those_beside_it(name):
    blocks = InnerBlocks(OuterBlocks(harmonic.constants(name)), range(-8, 9))
    rows = np.arange(-12, 13)

    def remainder(kx):
        tables = [crystal.remainder(kx, 15, 1e-7)[0] for crystal in blocks.outer.crystals]
        return blocks.remainder(kx, tables, rows, rows).real

    extrapolated = 3 * remainder(3e-4) - 3 * remainder(6e-4) + remainder(9e-4)
    assert_allclose(remainder(0.0), extrapolated, atol=2e-4)


def test_state_gives_the_same_function(tmp_path):
    green = solved('cu_ni', None)
    np.savez(tmp_path / 'state.npz', **green.state())
    again = PaperGreenFunction.from_state(green.constants, dict(np.load(tmp_path / 'state.npz')))
    sites = green.constants.bicrystal.sites_within(8.0)
    assert np.array_equal(again.matrix(sites, sites), green.matrix(sites, sites))
    assert np.array_equal(again.pole, green.pole)
    assert (again.region, again.error, again.edge_mismatch) == (green.region, green.error, green.edge_mismatch)


def test_sites_beyond_the_reach_are_solved_for():
    green = PaperGreenFunction.solve(square_lattices(), reach=3.0)
    values = green.matrix(np.array([[0, 0], [20, 20]]), np.array([[0, 0]]))[:, 0, 0, 0]
    assert_allclose(values[0] - values[1], (1 / np.arange(1, 40, 2)).sum() / np.pi, atol=1e-8)


def test_a_narrow_region_draws_a_warning():
    with pytest.warns(IlgfWarning, match='does not join the bulk smoothly'):
        PaperGreenFunction.solve(square_lattices(1.0, 3.0, 0.1), reach=5.0, region=range(-4, 4))


@pytest.mark.parametrize(
    ('key', 'value'),
    [
        ('tolerance', 0),
        ('reach', np.nan),
        ('reach', -1),
        ('region', range(9)),
        ('region', range(-8, 8, 2)),
        ('region', 5),
    ],
)
def test_bad_input_is_named(key, value):
    with pytest.raises(InputError) as caught:
        PaperGreenFunction.solve(square_lattices(), **{key: value})
    assert caught.value.key == key


def test_bad_force_constants_are_refused():
    constants = square_lattices(1.0, 2.0)
    with pytest.raises(IlgfError, match='elastic constants of the lower crystal differ by 2'):
        PaperGreenFunction.solve(replace(constants, stiffness=1.02 * constants.stiffness))
    with pytest.raises(IlgfError, match='upper crystal is unstable'):
        PaperGreenFunction.solve(replace(constants, upper=Couplings(constants.upper.keys, -constants.upper.blocks)))
    # Turn the spring across the interface from +1 to −2.
    weak, stiff = constants.interface, square_lattices(1.0, 2.0, 4.0).interface
    with pytest.raises(IlgfError, match='interface is unstable'):
        PaperGreenFunction.solve(
            replace(constants, interface=Couplings(weak.keys, 2 * weak.blocks - stiff.blocks)), reach=3.0
        )
