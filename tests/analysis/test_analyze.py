"""The Nye tensor, the Burgers circuit and differential displacements, against closed forms and the Burgers vector."""

from dataclasses import fields, replace

import numpy as np
import pytest

from aiida_ilgf.analysis.splitting import splitting
from aiida_ilgf.analysis.structure import analyze
from aiida_ilgf.defects.dislocation.bonds import burgers_content
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.solve import solve_study
from tests import cores


@pytest.mark.parametrize('state', [cores.start, cores.relaxed], ids=['start', 'relaxed'])
@pytest.mark.parametrize('name', cores.CASES)
def test_the_nye_tensor_and_the_circuit_give_the_burgers_vector(name, state):
    cluster = state(name)
    analysis, size = analyze(cluster, cores.bicrystal(name)), np.linalg.norm(cluster.burgers)
    inner = cluster.regions < 3
    assert analysis.areas[inner] @ analysis.nye[inner] == pytest.approx(analysis.nye_burgers)
    assert analysis.partial_burgers.sum(axis=0) == pytest.approx(analysis.nye_burgers)
    errors = np.linalg.norm([analysis.nye_burgers, analysis.circuit_burgers] - cluster.burgers, axis=1) / size
    assert errors[0] < 0.05
    assert errors[1] < 0.01


@pytest.mark.parametrize('name', cores.TEXTBOOK)
def test_a_textbook_field_has_its_burgers_vector_in_the_core_alone(name):
    cluster, perfect, center = cores.textbook(name)
    analysis, size = analyze(cluster, perfect), np.linalg.norm(cluster.burgers)
    near = np.linalg.norm(analysis.points - center, axis=1) < 9
    assert analysis.areas[near] @ analysis.nye[near] == pytest.approx(cluster.burgers, abs=0.03 * size)
    assert np.abs(analysis.nye[~near & (cluster.regions < 3)]).max() < 0.05 * np.abs(analysis.nye).max()
    assert analysis.circuit_burgers == pytest.approx(cluster.burgers, abs=1e-6)
    density = len(perfect.grains.lower) / perfect.grains.lower.get_volume()
    assert analysis.areas[cluster.regions < 3].mean() == pytest.approx(1 / (density * perfect.periods[1, 1]), rel=0.03)


@pytest.mark.parametrize('name', ['ti_screw', 'tilt_edge', 'cu_ni_mixed'])
@pytest.mark.filterwarnings('ignore:The Burgers circuit')
def test_an_interface_without_a_dislocation_reads_zero(name):
    bicrystal, dislocated = cores.bicrystal(name), cores.start(name)
    cluster = cores.plain(bicrystal, dislocated.dislocation, dislocated.burgers)
    analysis = analyze(cluster, bicrystal)
    assert np.abs(analysis.nye).max() < 1e-10
    assert np.abs(analysis.differential).max() < 1e-10
    assert np.abs(analysis.circuit_burgers).max() < 1e-10
    assert np.isfinite(analysis.partials).all()


@pytest.mark.filterwarnings('ignore:The Burgers circuit')
def test_a_uniform_strain_is_no_dislocation():
    twin, dislocated = cores.bicrystal('ti_screw'), cores.start('ti_screw')
    cluster = cores.plain(twin, dislocated.dislocation, dislocated.burgers)
    strained, gradient = cluster.atoms.copy(), np.array([[1.02, 0.01, -0.02], [0, 0.99, 0], [0.03, 0.02, 0.98]])
    strained.positions, strained.cell = strained.positions @ gradient, strained.cell.array @ gradient
    assert np.abs(analyze(replace(cluster, atoms=strained), twin).nye).max() < 1e-4


@pytest.mark.parametrize('name', ['mg_step', 'al_step'])
def test_both_sides_of_a_step_read_zero(name):
    cluster = cores.start(name)
    analysis = analyze(cluster, cores.bicrystal(name))
    far = (np.abs(analysis.points[:, 0]) > 16) & (cluster.regions < 3)
    assert np.abs(analysis.nye[far]).max() < 0.1 * np.abs(analysis.nye).max()


def test_the_curl_of_a_linear_distortion_is_exact_even_in_shared_columns():
    rng = np.random.default_rng(0)
    points = np.mgrid[:8, :8].reshape(2, -1).T + rng.uniform(-0.2, 0.2, (64, 2))
    points, slopes = np.vstack([points, points[::3]]), rng.normal(size=(3, 2, 2))
    contents, areas = burgers_content(points, np.einsum('ijk,nk->nij', slopes, points), 1.0)
    assert areas.min() > 0
    assert contents == pytest.approx(np.outer(areas, slopes[:, 0, 1] - slopes[:, 1, 0]))


@pytest.mark.parametrize('name', ['bcc_screw', 'fcc_edge'])
def test_differential_displacements_are_those_of_the_field_and_show_no_cut(name):
    cluster, perfect, center = cores.textbook(name)
    analysis = analyze(cluster, perfect)
    first, second = (cluster.reference[:, ::2] - center)[analysis.pairs.T]
    turns = np.rint((np.arctan2(*second.T[::-1]) - np.arctan2(*first.T[::-1])) / (2 * np.pi))
    expected = cores.isotropic_field(second, cluster.burgers) - cores.isotropic_field(first, cluster.burgers)
    outside = np.linalg.norm(first + second, axis=1) > 4  # in the core itself, a slip of b/2 has either sign
    assert turns[outside].any()
    assert analysis.differential[outside] == pytest.approx(
        (expected + np.outer(turns, cluster.burgers))[outside], abs=1e-9
    )


@pytest.mark.parametrize('name', ['tilt_edge', 'al_edge', 'mg_step', 'cu_ni_mixed'])
def test_neither_the_seam_nor_the_step_shows_in_the_map(name):
    cluster = cores.start(name)
    analysis = analyze(cluster, cores.bicrystal(name))
    far = np.linalg.norm(analysis.points[analysis.pairs].mean(axis=1) - cluster.center, axis=1) > 20
    assert np.abs(analysis.differential[far]).max() < 0.2


def test_the_circuit_is_right_handed_and_the_result_is_plain_arrays():
    analysis = analyze(cores.start('ti_screw'), cores.bicrystal('ti_screw'))
    x, z = (analysis.points[analysis.circuit] - analysis.core).T
    angles = np.unwrap(np.arctan2(np.append(x, x[0]), np.append(z, z[0])))
    assert angles[-1] - angles[0] == pytest.approx(2 * np.pi)
    assert analysis.fate is None
    assert all(getattr(analysis, field.name).dtype.kind in 'if' for field in fields(analysis) if field.name != 'fate')


def test_a_cluster_in_two_pieces_has_no_circuit():
    cluster, perfect, _ = cores.textbook('bcc_screw')
    positions = cluster.atoms.positions + np.outer(cluster.reference[:, 2] > 1, [0, 0, 4])
    with pytest.warns(IlgfWarning, match='No closed Burgers circuit'):
        assert np.isnan(analyze(cores.at(cluster, positions), perfect).circuit_burgers).all()


def test_a_single_column_is_refused():
    cluster, perfect, _ = cores.textbook('bcc_screw')
    with pytest.raises(InputError, match='too few columns'):
        analyze(cores.plain(perfect, cluster.dislocation, cluster.burgers, (0.5, 1, 1.5)), perfect)


@pytest.mark.parametrize('distance', [6, 7.5, 10, 14])
def test_the_splitting_is_the_distance_between_two_textbook_partials(distance):
    cluster, perfect, center = cores.textbook('fcc_edge')
    points, screw = cluster.reference[:, ::2] - center, np.array([0, 4.05 / 24**0.5, 0])
    fields = [
        cores.isotropic_field(points - [sign * distance / 2, 0], cluster.burgers / 2 + sign * screw) for sign in (1, -1)
    ]
    analysis = analyze(cores.at(cluster, cluster.reference + sum(fields)), perfect)
    assert analysis.splitting == pytest.approx(distance, abs=2.86 / 3)


@pytest.mark.parametrize('name', cores.TEXTBOOK)
def test_a_compact_core_has_no_splitting(name):
    assert analyze(*cores.textbook(name)[:2]).splitting is None


@pytest.mark.slow
@pytest.mark.filterwarnings('ignore::aiida_ilgf.errors.IlgfWarning')
@pytest.mark.parametrize(
    ('element', 'plane', 'line', 'burgers', 'potential'),
    [
        ('Si', '(1 1 1)', '[2 -2 0]', '1/6 [2 -1 -1]', {'pair_style': 'sw', 'potential': 'Si.sw'}),
        ('Fe', '(0 1 0)', '[0 0 1]', '[1 0 0]', {'pair_style': 'eam/fs', 'potential': 'Fe_mm.eam.fs'}),
    ],
    ids=['single_partial', 'compact_edge'],
)
def test_two_lobes_out_of_the_glide_plane_are_no_splitting(element, plane, line, burgers, potential):
    keys = {'crystal': {'element': element}, 'interface': {'plane': plane}, 'line': line, 'regions': [9, 15, 26]}
    analysis = solve_study(Study(**keys, dislocation={'burgers': burgers}, engine={'lammps': potential})).analysis
    inner = np.linalg.norm(analysis.points - analysis.core, axis=1) < 12
    assert splitting(analysis.points[inner], analysis.nye[inner], analysis.areas[inner], has_peaks=True)  # the lobes
    assert (len(analysis.partials), analysis.splitting) == (1, None)
