"""Paths between cores, against the work along them, the Peach-Koehler force, and LAMMPS on large cylinders."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase.units import GPa
from scipy.integrate import simpson

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.defects import Dislocation
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Request, drive
from aiida_ilgf.properties import BarrierSettings
from aiida_ilgf.properties.barrier.band import Band
from aiida_ilgf.properties.barrier.ends import check_barrier, check_ends
from aiida_ilgf.properties.barrier.path import _warn, finding_barrier
from aiida_ilgf.properties.plots import plot_barrier
from aiida_ilgf.relaxation import RelaxationSettings
from aiida_ilgf.relaxation.driver import relaxing
from aiida_ilgf.study.file import Study
from tests.properties import small

AL, FE, REGIONS = 'al_twin_disconnection', 'fe_screw_barrier', (9, 15.5, 27)
IRON_BARRIER, IRON_STRESS = 0.0108, 1.24
"""In eV and GPa. LAMMPS alone gives 0.0107, and 1.225 to 1.25, in benchmarks/barriers.py."""
TIGHT = RelaxationSettings(max_force=1e-3)


def path(name=AL, core=None, answer=None, relaxation=TIGHT, end=None, **settings):
    settings = BarrierSettings(**{'images': 5, **settings})
    procedure = finding_barrier(small.green(name), core or small.core(name, REGIONS), settings, relaxation, end)
    return drive(procedure, answer or small.engine(name))


@cache
def aluminum():
    requests = []
    return path(answer=small.recording(small.engine(AL), requests)), requests


@cache
def iron():
    return path(FE, small.core(FE), images=9, peierls_stress=True)


def source_forces(cluster, positions):
    results = small.engine(AL)(Request([placed(cluster.atoms, at) for at in positions]))
    return np.array([result.forces[: cluster.source_count] for result in results])


def test_a_gain_that_the_model_invents_for_an_image_at_rest_is_tested_by_the_engine(monkeypatch):
    stepping, invented = Band.stepping, []

    def misled(band):
        band = yield from stepping(band)
        if band.converged and not invented:
            image = band.images[band.energies.argmax()]
            invented.append(replace(image, trial=replace(image.trial, gain=0.02, cut=True)))
            band = replace(band, images=[invented[0] if one is image else one for one in band.images])
        return band

    expected = aluminum()[0]
    monkeypatch.setattr(Band, 'stepping', misled)
    assert path().profile == pytest.approx(expected.profile, abs=expected.error)
    assert invented[0].is_at_rest


def test_the_saddle_is_at_rest_and_its_energy_is_the_work_on_the_way_there():
    found, _ = aluminum()
    top, count = found.profile.argmax(), found.saddle.source_count
    forces = source_forces(found.saddle, np.linspace(*found.positions[[0, top]], 9))
    work = -simpson(np.tensordot(forces, (found.positions[top] - found.positions[0])[:count]), dx=1 / 8)
    assert found.converged
    assert found.upper_bound is None
    assert 0 < top < 4
    assert np.abs(forces[-1]).max() < TIGHT.max_force
    assert found.energy == pytest.approx(work, rel=0.01)
    assert found.distances[-1] == pytest.approx(small.green(AL).constants.bicrystal.periods[0, 0])


def test_the_images_run_side_by_side_and_are_counted():
    found, requests = aluminum()
    assert len(requests[0].structures) == 5
    assert found.force_calls == sum(len(request.structures) for request in requests) < 25


def test_the_summary_is_plain_data_and_the_plot_shows_the_images():
    found, _ = aluminum()
    summary = json.loads(json.dumps(found.summary(), allow_nan=False))
    assert summary['barrier']['energy'] == max(summary['barrier']['profile'])
    assert 'peierls_stress' not in summary
    assert any(np.array_equal(line.get_ydata(), 1000 * found.profile) for line in plot_barrier(found).axes[0].lines)
    assert [atoms.info['relative_energy'] for atoms in found.images] == summary['barrier']['profile']


def test_a_path_through_a_lower_core_says_where_to_start():
    with pytest.warns(
        IlgfWarning, match=r'20 meV lower in energy than both ends\. The barrier to leave that core is 30 meV'
    ):
        _warn(replace(aluminum()[0], profile=np.array([0, 0.005, -0.02, 0.01, 0])))


def test_a_path_that_runs_out_of_steps_says_so():
    with pytest.warns(IlgfWarning, match='has not converged'):
        found = path(images=3, max_steps=1)
    assert not found.converged
    assert found.force_calls == 3


@pytest.mark.parametrize(
    ('settings', 'dislocation', 'text'),
    [
        ({}, None, 'Add a dislocation'),
        ({'to': [1.1, -1]}, {'step': '1d', 'center': [1, -1]}, 'the same core'),
        ({'to': ['4 nm', 0]}, {'step': '1d'}, 'Enlarge the regions'),
    ],
)
def test_a_hopeless_path_is_refused_without_forces(settings, dislocation, text):
    grains = small.green(AL).constants.bicrystal.grains
    with pytest.raises(InputError, match=text):
        check_barrier(BarrierSettings(**settings), dislocation and Dislocation(**dislocation), grains, REGIONS)


def test_ends_that_are_the_same_or_of_two_dislocations_are_refused_before_any_request():
    core = small.core(AL, REGIONS)
    with pytest.raises(InputError, match='the same core'):
        next(finding_barrier(small.green(AL), core, end=replace(core, cluster=replace(core.cluster))))
    with pytest.raises(InputError, match='differ in Burgers vector'):
        check_ends(small.green(AL), core.cluster, replace(core.cluster, burgers=-core.cluster.burgers))
    with pytest.raises(InputError, match='not a valid end point'):
        BarrierSettings(to='further')


@pytest.mark.slow
def test_a_path_asks_for_the_same_structures_again():
    again = []
    path(answer=small.recording(small.engine(AL), again))
    for request, other in zip(aluminum()[1], again, strict=True):
        assert np.array_equal([a.positions for a in request.structures], [a.positions for a in other.structures])


@pytest.mark.slow
def test_a_stress_tilts_the_path_by_its_work():
    stress, plain = 0.01, aluminum()[0]
    found = path(core=small.core(AL, REGIONS, stress=(0, 0, 0, 0, -stress, 0)))
    cluster = found.saddle
    work = stress * GPa * cluster.burgers[0] * cluster.atoms.cell[1, 1] * found.distances[-1]
    assert plain.profile[-1] - found.profile[-1] == pytest.approx(work, rel=0.05)
    assert 0 < found.energy < 0.7 * plain.energy


@pytest.mark.slow
def test_the_forces_of_a_surface_are_taken_out_of_the_energies():
    core = small.core(FE, (8, 14, 24))
    answer = small.with_far_reaching_surface(small.engine(FE), core.cluster)
    found = path(FE, core, answer, TIGHT.model_copy(update={'subtract_surface_forces': True}))
    assert found.converged
    assert 0 < found.errors['surface'] < 0.001
    assert found.energy == pytest.approx(IRON_BARRIER, abs=found.error + 1e-4)


@pytest.mark.slow
def test_the_screw_in_iron_has_the_barrier_and_the_peierls_stress_of_a_large_cylinder():
    found = iron()
    assert found.converged
    assert found.peierls.converged
    assert found.energy == pytest.approx(IRON_BARRIER, rel=0.03)
    assert found.profile[[3, 5]] == pytest.approx(found.energy, rel=1e-3)
    assert found.profile[4] < found.energy / 2
    assert found.peierls.stress == pytest.approx(IRON_STRESS, rel=0.03)
    assert found.summary()['peierls_stress'] == found.peierls.stress
    assert found.force_calls <= 27 + 15


@pytest.mark.slow
def test_a_path_leads_to_a_core_of_another_kind():
    """Halfway to the next easy core lies the split one, which this potential holds in a valley of its own."""
    middle = replace(iron().saddle, atoms=placed(iron().saddle.atoms, iron().positions[4]))
    there = path(FE, small.core(FE), end=drive(relaxing(small.green(FE), middle, TIGHT), small.engine(FE)))
    assert there.converged
    assert there.energy == pytest.approx(IRON_BARRIER, rel=0.03)
    assert there.profile[-1] == pytest.approx(iron().profile[4], abs=5e-5)


@pytest.mark.slow
def test_the_barrier_of_a_zirconium_disconnection_does_not_depend_on_the_number_of_images():
    keys = {
        'crystal': {'element': 'Zr', 'lattice': 'hcp'},
        'interface': {'twin': '(1 0 -1 2)'},
        'line': '[1 -2 1 0]',
        'dislocation': {'step': '2d'},
        'regions': [16, 26, 38],
        'relaxation': {'max_force': 0.0002, 'estimate_error': False},
        'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'CuZr_mm.eam.fs'}},
    }
    found, answer = solve_study(study := Study.model_validate(keys)), study.engine.settings.runner()
    few, many = (
        drive(finding_barrier(found.green, found.core, BarrierSettings(images=count), study.relaxation), answer)
        for count in (7, 15)
    )
    assert (few.converged, many.converged, len(few.profile), len(many.profile)) == (True, True, 7, 15)
    assert few.energy == pytest.approx(many.energy, abs=1e-4)
    assert many.force_calls <= 3 * 15


@pytest.mark.slow
def test_three_images_do_not_take_the_split_core_of_iron_for_its_saddle():
    """By symmetry the middle image is that core, and all three slopes vanish."""
    found = path(FE, small.core(FE), images=3)
    assert (found.converged, len(found.profile)) == (True, 3)
    assert found.energy == pytest.approx(IRON_BARRIER, rel=0.03)


@pytest.mark.slow
def test_a_path_with_a_jump_is_reported_and_is_not_refined_without_end():
    study = load_study(small.STUDIES.parent / 'benchmarks' / 'cores' / 'si_screw.yaml').model_dump(exclude_unset=True)
    study |= {'regions': [4.5, 8.5, 13], 'protocol': 'fast', 'barrier': {'images': 5}}
    study['engine'] = {'lammps': {'pair_style': 'edip', 'potential': 'Si.edip'}}
    study['relaxation'] = {'max_force': 0.005, 'max_recenterings': 0, 'exterior': 'harmonic'}
    with pytest.warns(IlgfWarning) as caught:
        found = solve_study(Study(**study)).barrier
    assert sum('The path is not continuous' in str(warning.message) for warning in caught) == 1
    assert found.converged
    assert found.force_calls < 80
