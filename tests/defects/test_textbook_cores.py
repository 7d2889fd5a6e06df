"""Cores that a user gets without a center, single partials, and reconstructions, each with a real potential."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from scipy.optimize import minimize
from scipy.spatial import KDTree

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.analysis import analyze
from aiida_ilgf.defects import Dislocation, build_cluster
from aiida_ilgf.defects.cluster import recentered, repeated
from aiida_ilgf.defects.columns import column_tree
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.preflight import preview_core
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats import LammpsCalculator
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.procedure import Request
from aiida_ilgf.relaxation import RelaxationSettings, relax
from aiida_ilgf.relaxation.ranking import group_cores, straight_moves
from aiida_ilgf.study.file import Study
from tests import harmonic, systems
from tests.defects.systems import largest_force

# name: (element, interface, line, pair style, potential)
SYSTEMS = {
    'fe': ('Fe', {'plane': '(1 -1 0)'}, '[1 1 1]', 'eam/fs', 'Fe_mm.eam.fs'),
    'si': ('Si', {'plane': '(1 1 1)'}, '[1 -1 0]', 'sw', 'Si.sw'),
    'si_edip': ('Si', {'plane': '(1 1 1)'}, '[1 -1 0]', 'edip', 'Si.edip'),
    'si_twin': ('Si', {'twin': '(1 1 1)'}, '[1 -1 0]', 'sw', 'Si.sw'),
    'mg_basal': ('Mg', {'plane': '(0 0 0 1)'}, '[1 -2 1 0]', 'eam/fs', 'Mg_mm.eam.fs'),
    'mg_pyramidal': ('Mg', {'plane': '(1 1 -2 2)'}, '[1 -1 0 0]', 'eam/fs', 'Mg_mm.eam.fs'),
    'zr_twin': ('Zr', {'twin': '(1 1 -2 1)'}, '[1 -1 0 0]', 'eam/fs', 'Zr_mm.eam.fs'),
    'cu_112': ('Cu', {'twin': '(1 1 -2)'}, '[1 -1 0]', 'eam/alloy', 'Cu_mishin1.eam.alloy'),
}
SMALL = [9, 15, 21]
WIDE = [12, 24, 36]


def study(name, **keys):
    element, interface, line, style, potential = SYSTEMS[name]
    engine = {'lammps': {'pair_style': style, 'potential': potential}}
    return Study.model_validate(
        {'crystal': {'element': element}, 'interface': interface, 'line': line, 'engine': engine, **keys}
    )


@cache
def base(name):
    return solve_study(study(name))


def solved(name, dislocation, regions=SMALL, max_force=0.005, **keys):
    keys['relaxation'] = {'max_force': max_force, 'max_steps': 30}
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)  # they are in the solution
        solution = solve_study(study(name, dislocation=dislocation, regions=regions, **keys), given=base(name))
    assert solution.failure is None
    return solution


def start(name, regions=SMALL, **keys):
    return build_cluster(base(name).green, Dislocation(**keys), regions)


def outer_force(name, cluster, chosen=True):
    """Return the largest force between 14 and 24 Å, which an atom too many or too few would raise to tenths."""
    distances = cluster.distances(cluster.reference[:, ::2])
    (result,) = study(name).engine.settings.runner()(Request([cluster.atoms]))
    return np.abs(result.forces[(distances > 14) & (distances < 24) & chosen]).max()


def coordinations(cluster):
    atoms = cluster.atoms
    points = atoms.positions[cluster.regions == 1] + 2 * atoms.cell[1]
    return set(KDTree(atoms.repeat((1, 5, 1)).positions).query_ball_point(points, 2.85, return_length=True) - 1)


def is_doubled(cluster):
    atoms = cluster.atoms
    return column_tree(atoms.positions, atoms.cell[1, 1]).query(atoms.positions + atoms.cell[1] / 2)[0].max() > 0.3


@pytest.mark.parametrize('burgers', ['1/2[1 1 1]', '1/2[-1 -1 -1]'])
def test_a_bcc_screw_starts_and_stays_on_an_easy_site(burgers):
    solution = solved('fe', {'burgers': burgers})
    cluster = solution.core.cluster
    assert solution.analysis.core == pytest.approx(cluster.dislocation.center, abs=0.05)
    # The three columns around a hard core would be level.
    heights = np.sort(cluster.atoms.positions[:3, 1] / cluster.atoms.cell[1, 1] % 1)
    assert np.diff(heights) == pytest.approx([1 / 3, 1 / 3], abs=0.01)
    assert not solution.warnings


@pytest.mark.slow
def test_a_core_that_starts_on_a_saddle_ends_where_short_steps_lead():
    screw = load_study(Path(__file__).parents[2] / 'benchmarks/cores/nial_screw.yaml')
    solution = solve_study(screw)
    green, found = solution.green, solution.core.cluster
    atoms = build_cluster(green, screw.dislocation, screw.regions)
    calculator = LammpsCalculator('eam/alloy', 'NiAlH_jea.eam.alloy')
    slow = relax(green, atoms, calculator, RelaxationSettings(max_step=0.03, estimate_error=False))
    assert slow.converged
    assert list(group_cores(green, [found, slow.cluster])) == [0, 0]


@pytest.mark.slow
def test_a_step_that_glides_freely_is_not_driven_off_by_a_partly_balanced_exterior():
    solution = solved('zr_twin', {'step': '0.5d'}, [16, 28, 40])
    assert (solution.core.converged, solution.core.recenterings) == (True, 0)


@pytest.mark.slow
def test_an_unreconstructed_core_is_the_same_with_two_periods():
    one, two = (solved('fe', {'burgers': '1/2[1 1 1]'}, periods=n, max_force=5e-4) for n in (1, 2))
    gaps = two.core.cluster.atoms.positions - repeated(one.core.cluster, 2).atoms.positions
    assert np.abs(gaps - gaps.mean(axis=0)).max() < 1e-3
    assert group_cores(one.green, [one.core.cluster, two.core.cluster]) == [0, 0]


@pytest.mark.parametrize('burgers', ['1/2[1 -1 0]', '1/2[-1 1 0]', '1/2[1 0 -1]', '1/2[0 -1 1]', '1/2[1 0 1]'])
def test_an_fcc_dislocation_starts_split_around_an_intrinsic_fault(burgers):
    green = harmonic.green('al_perfect')
    cluster = build_cluster(green, Dislocation(burgers=burgers), WIDE)
    parts = character_of(cluster.dislocation, green.constants.bicrystal.grains).partials
    assert np.linalg.norm(parts, axis=1) == pytest.approx(2 * [np.linalg.norm(cluster.burgers) / np.sqrt(3)])
    # In the other order the partials would put atoms right on top of each other, 2.34 Å apart all along the fault.
    points = cluster.atoms.positions[np.linalg.norm(cluster.reference[:, ::2] - cluster.center, axis=1) < 3]
    assert column_tree(points, cluster.atoms.cell[1, 1]).query(points, k=2)[0][:, 1].min() > 2.55


@pytest.mark.slow
def test_a_pyramidal_edge_ends_as_two_halves():
    solution = solved('mg_pyramidal', {'burgers': '1/3[-1 -1 2 3]'}, [18, 28, 37])
    assert solution.analysis.partial_burgers == pytest.approx(
        np.tile(solution.core.cluster.burgers / 2, (2, 1)), abs=0.2
    )


@pytest.mark.parametrize(
    ('burgers', 'inclined', 'thickness'),
    [('1/6[1 1 -2]', False, 0), ('1/6[-1 -1 2]', False, 0), ('1/6[2 -1 -1]', False, 0),
     ('1/3[1 1 1]', False, 1), ('1/3[-1 -1 -1]', False, 1), ('1/6[1 1 2]', True, 0)],
)  # fmt: skip
def test_a_single_partial_ends_an_intrinsic_fault(burgers, inclined, thickness):
    green = harmonic.green('al_perfect')
    bicrystal, cluster = green.constants.bicrystal, build_cluster(green, Dislocation(burgers=burgers), WIDE)
    fault = character_of(cluster.dislocation, bicrystal.grains).fault
    assert fault.thickness == pytest.approx(thickness * bicrystal.grains.lower.cell[2, 2], abs=1e-6)
    # The other {111} plane through the line lies at 70.5° to z = 0.
    assert abs(fault.planes.direction[0]) == pytest.approx(1 / 3 if inclined else 1)
    # Atoms of a fault are hcp: they have two neighbors at c, which no atom of an fcc crystal has.
    atoms, offsets = cluster.atoms.repeat((1, 5, 1)), cluster.reference[:, ::2] - cluster.center
    tree, points = KDTree(atoms.positions), cluster.atoms.positions + 2 * cluster.atoms.cell[1]
    hcp = tree.query_ball_point(points, 4.78, return_length=True) > tree.query_ball_point(
        points, 4.5, return_length=True
    )
    far = offsets[hcp & (np.abs(np.linalg.norm(offsets, axis=1) - 22) < 4)]
    assert len(far) > 3
    assert (far @ fault.planes.direction > 17).all()
    assert largest_force(cluster, systems.calculator('al_perfect'), 14, 24) < 0.15
    assert analyze(cluster, bicrystal).circuit_burgers == pytest.approx(cluster.burgers, abs=0.05)


@pytest.mark.parametrize('burgers', ['1/3[1 0 -1 0]', '1/6[2 0 -2 3]', '1/6[-2 0 2 -3]'])
def test_the_basal_partials_of_hcp_end_their_faults(burgers):
    cluster = start('mg_basal', WIDE, burgers=burgers)
    direction = character_of(cluster.dislocation, base('mg_basal').bicrystal.grains).fault.planes.direction
    x, z = (cluster.reference[:, ::2] - cluster.center).T
    on_fault = (x * direction[0] > 0) & (abs(z) < 6)
    assert outer_force('mg_basal', cluster, ~on_fault) < 0.04
    assert outer_force('mg_basal', cluster, on_fault) < 0.1  # the planes of the fault have not relaxed their spacing
    assert analyze(cluster, base('mg_basal').bicrystal).circuit_burgers == pytest.approx(cluster.burgers, abs=0.05)


@pytest.mark.parametrize('center', [None, (0, -9)])
def test_a_partial_at_an_interface_trails_its_fault_away_from_it(center):
    green = harmonic.green('al_twin')
    cluster = build_cluster(green, Dislocation(burgers='1/6[-1 -1 -2]', center=center), WIDE)
    assert character_of(cluster.dislocation, green.constants.bicrystal.grains).fault.planes.direction[1] < 0
    assert largest_force(cluster, systems.calculator('al_twin'), 14, 24) < 0.15


def test_a_partial_whose_fault_would_cross_the_interface_is_refused():
    grains = harmonic.constants('al_twin').bicrystal.grains
    with pytest.raises(InputError, match='fault preserves the nearest-neighbor bonds'):
        character_of(Dislocation(burgers='1/6[1 1 2]', center=(0, -9)), grains)


def test_a_partial_on_the_shuffle_set_is_moved_to_the_glide_set():
    with pytest.warns(IlgfWarning, match='would break bonds'):
        cluster = start('si', burgers='1/6[1 1 -2]', center=(0, 1.7))
    heights = cluster.reference[:, 2] - cluster.center[1]
    assert heights[heights > 0].min() - heights[heights < 0].max() == pytest.approx(5.431 / np.sqrt(48), abs=0.01)


@pytest.mark.parametrize('name', ['si', pytest.param('si_twin', marks=pytest.mark.slow)])
def test_the_30_degree_partial_of_silicon_dimerizes(name):
    assert coordinations(start(name, burgers='1/6[2 -1 -1]')) == {3, 4}
    cluster = solved(name, {'burgers': '1/6[2 -1 -1]'}, periods=2).core.cluster
    assert coordinations(cluster) == {4}
    assert is_doubled(cluster)


@pytest.mark.slow
def test_both_cores_of_the_90_degree_partial_are_found_and_ranked():
    solution = solved('si_edip', {'burgers': '1/6[1 1 -2]'}, periods=2, starts=[[-0.7, 0.39], [1, 0.39]])
    single, double = (core.cluster for core in solution.cores.values())
    assert [(coordinations(core), is_doubled(core)) for core in (single, double)] == [({4}, False), ({4}, True)]
    assert is_doubled(start('si_edip', burgers='1/6[1 1 -2]', periods=2))

    wide = recentered(solution.green, single, single.center, np.array([9, 36, 42]))
    free, engine = wide.regions < 3, study('si_edip').engine.settings.runner()

    def energy(values):
        positions = wide.atoms.positions.copy()
        positions[free] = values.reshape(-1, 3)
        (result,) = engine(Request([placed(wide.atoms, positions)]))
        return result.energy, -result.forces[free].ravel()

    moves = straight_moves(solution.green, wide, double, np.zeros(3))
    low, high = (
        minimize(
            energy, (wide.atoms.positions + move)[free].ravel(), jac=True, method='L-BFGS-B', options={'maxfun': 150}
        ).fun
        for move in (0, moves - moves[~free].mean(axis=0))
    )
    energies = {row['name']: row['energy'] for row in solution.ranking['cores']}
    assert energies['start_1'] - energies['start_0'] == pytest.approx((high - low) / 2, abs=0.01)


def test_a_step_of_half_a_plane_has_the_twinning_shear_before_any_force():
    grains = orient(bulk('Zr', 'hcp', a=3.2, c=5.1), Interface(twin=(1, 1, -2, 1)), (1, -1, 0, 0))
    found = preview_core(grains, Dislocation(step='0.5d'), WIDE).character
    assert found.step == pytest.approx(5.1 / np.sqrt(1 + 4 * (5.1 / 3.2) ** 2) / 2)
    assert np.abs(found.burgers) == pytest.approx([found.step * 3.2 / 5.1, 0, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize('keys', [{'step': '0.5d'}, {'step': '-0.5d', 'stress': (0, 0, 0, 0.1, 0, 0.1)}])
def test_a_step_of_half_a_plane_joins_mirror_images_without_a_seam(keys):
    cluster, bicrystal = start('zr_twin', WIDE, **keys), base('zr_twin').bicrystal
    a, _, c = np.linalg.norm(bicrystal.grains.axes[0], axis=1)
    assert np.abs(cluster.burgers) == pytest.approx([abs(cluster.step) * a / c, 0, 0], abs=0.01)
    assert outer_force('zr_twin', cluster) < 0.05
    assert analyze(cluster, bicrystal).circuit_burgers == pytest.approx(cluster.burgers, abs=0.02)


@pytest.mark.slow
def test_a_circuit_through_an_interface_that_has_slid_is_reported():
    bicrystal = base('cu_112').bicrystal
    with pytest.warns(IlgfWarning, match=r'Burgers circuit .* by 2\d%'):
        analyze(start('cu_112', [12, 23, 34], burgers='1/3[1 1 1]'), bicrystal)
    wide = start('cu_112', [12, 70, 77], burgers='1/3[1 1 1]')
    assert analyze(wide, bicrystal).circuit_burgers == pytest.approx(wide.burgers, abs=0.01)


def test_a_dislocation_that_adds_to_the_misfit_is_reported():
    green = harmonic.green('cu_ni')
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        clusters = [build_cluster(green, Dislocation(burgers=b), WIDE) for b in ('1/2[1 0 -1]', '1/2[-1 0 1]')]
    # Nickel lies above, and has the shorter spacing, so that its extra half-plane belongs there.
    assert sorted(np.sign(cluster.burgers[0]) for cluster in clusters) == [-1, 1]
    assert sum('increases that strain' in str(each.message) for each in caught) == 1
    with pytest.warns(IlgfWarning, match='increases that strain'):
        build_cluster(green, max(clusters, key=lambda cluster: cluster.burgers[0]).dislocation, WIDE)
