"""The diagnostics: their form, and that each warning is put into words."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk

from aiida_ilgf.errors import InputError
from aiida_ilgf.green.diagnostics import describe, diagnose, solve_green
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.harmonic.joining import edge_warning, join
from aiida_ilgf.lattice.identify.locate import perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface
from tests import harmonic
from tests.springs import central_springs, cubic_springs


@pytest.mark.parametrize('method', ['exact', 'paper'])
@pytest.mark.parametrize('name', ['al_perfect', 'al_twin'])
def test_they_are_plain_finite_json(name, method):
    joined = harmonic.joined(name)
    green = solve_green(joined, method=method, tolerance=1e-5, reach=10)
    diagnostics = diagnose(joined, green, (joined.clamped[0], None))
    assert json.loads(json.dumps(diagnostics, allow_nan=False)) == diagnostics
    assert diagnostics['method'] == green.method == method
    assert diagnostics['warnings'] == []
    lines = dict(describe(diagnostics))
    assert ('Interface zone' in lines) == (name == 'al_twin')
    assert lines['Elastic constants'].endswith('from the stress-strain values by 0.0%')


def test_the_interface_zone_of_the_titanium_twin_ends_where_the_rows_meet_the_bulk():
    region = diagnose(harmonic.joined('ti_twin'), harmonic.green('ti_twin'))['region']
    z, mismatch, (bottom, top) = np.array(region['z']), np.array(region['mismatch']), region['z_range']
    assert -20 < bottom < -8
    assert 8 < top < 20
    outside = (z < bottom - 1e-6) | (z > top + 1e-6)
    assert np.count_nonzero(~outside) == region['rows']
    assert 0 < region['edge_mismatch'] <= mismatch[outside].max() <= 1e-3


def test_elastic_constants_are_told_in_the_crystals_own_axes_however_it_is_turned():
    cubic = bulk('Cu', a=3.6)
    grains = orient(cubic, Interface(plane=(1, 1, 1)), (1, -1, 0))
    plain, turned = (
        join(perfect_bicrystal(grains), central_springs(c, 3.0, np.ones_like)) for c in (cubic, grains.lower)
    )
    assert abs(turned.elastic - plain.elastic).max() > 1
    assert turned.standard == pytest.approx(plain.elastic, abs=1e-6)
    assert (
        f'= {plain.elastic[0, 0, 0]:.1f},'
        in dict(describe(diagnose(turned, solve_green(turned, reach=5))))['Elastic constants']
    )


def test_unlike_crystals_have_a_complex_pole_and_two_sets_of_elastic_constants():
    diagnostics = diagnose(harmonic.joined('cu_ni'), harmonic.green('cu_ni'))
    lattice, elastic = (np.array(diagnostics['pole'][key]['imaginary']) for key in ('lattice', 'elastic'))
    assert abs(elastic[0, 2]) > 1e-3
    assert lattice == pytest.approx(elastic, abs=1e-4)
    assert {'Elastic constants, lower', 'Elastic constants, upper'} <= set(dict(describe(diagnostics)))


@pytest.mark.parametrize(
    ('change', 'words'),
    [
        ({'bulk_correction': 0.5}, 'sum rules changed'),
        ({'edge_mismatch': 0.2}, 'interface zone differ from the bulk: the force constants differ by 20%'),
        ({'bulk_tail': 0.1}, 'force_constants.bulk_size'),
        ({'interface_tail': 0.1}, 'force_constants.interface_size'),
        ({'elastic': -np.array([np.eye(6)] * 2)}, 'not positive definite'),
    ],
)
def test_each_poor_measure_draws_its_own_warning(change, words):
    diagnostics = diagnose(replace(harmonic.joined('al_twin'), **change), harmonic.green('al_twin'))
    (warning,) = diagnostics['warnings']
    assert words in warning
    assert describe(diagnostics)[-1] == ('Warning', warning)


def test_a_mismatch_that_comes_from_the_positions_is_given_as_a_length():
    bicrystal = harmonic.joined('al_twin').constants.bicrystal
    offsets = bicrystal.offsets.copy()
    offsets[0] = [0.03, 0, 0.04]
    assert 'the atomic positions differ by 0.05 Å' in edge_warning(0.05, replace(bicrystal, offsets=offsets))


@pytest.mark.parametrize(('factor', 'words'), [(1.1, 'elasticity theory by 10'), (-1, 'elastically unstable')])
def test_a_continuum_that_does_not_fit_the_lattice_is_reported(factor, words):
    joined = cubic_springs(1.0, 1.0)
    joined = replace(joined, constants=replace(joined.constants, stiffness=factor * joined.constants.stiffness))
    diagnostics = diagnose(joined, solve_green(joined, reach=5))
    assert words in dict(describe(diagnostics))['Warning']


def test_elastic_constants_that_disagree_name_the_remedy():
    joined = cubic_springs(1.0, 1.0)
    (warning,) = diagnose(joined, solve_green(joined, reach=5), (1.25 * joined.clamped[0],) * 2)['warnings']
    assert 'stress-strain values by 20%' in warning
    assert 'force_constants.elastic: constrain' in warning


def test_a_polar_crystal_is_warned_of_its_dipole_forces():
    salt = bulk('NaCl', 'rocksalt', a=5.6)
    joined = join(perfect_bicrystal(orient(salt, Interface(), (0, 0, 1))), central_springs(salt, 4.2, np.ones_like))
    green = solve_green(joined, reach=5)
    assert not diagnose(joined, green)['warnings']  # springs of a short range have none to leave out
    (warning,) = diagnose(replace(joined, bulk_tail=0.01), green)['warnings']
    assert 'long-range dipole forces are left out' in warning


def test_bad_arguments_are_refused():
    joined = cubic_springs(1.0, 1.0)
    with pytest.raises(InputError, match='exact or paper'):
        solve_green(joined, method='fast')
    with pytest.raises(InputError, match='Voigt'):
        diagnose(joined, solve_green(joined, reach=5), (np.full((6, 6), np.nan), None))
