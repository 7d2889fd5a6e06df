"""Kinks of real lines. The references are those of benchmarks/kink_reference.py, by LAMMPS alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import yaml

from aiida_ilgf import IlgfWarning, InputError
from aiida_ilgf.kinks import KinkSettings
from aiida_ilgf.kinks.search import finding_kinks
from aiida_ilgf.procedure import drive
from aiida_ilgf.properties.barrier.path import finding_barrier
from aiida_ilgf.study.dft.jobs import jobs_of
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.preview import preview_study
from tests.properties import small

FE = 'fe_screw_barrier'
PAIR, ENTHALPY_AT_300_MPA = 0.690, 0.147


@cache
def barrier():
    core = small.core(FE, (6, 11, 22))
    return drive(finding_barrier(small.green(FE), core, relaxation=small.study(FE).relaxation), small.engine(FE))


def kinks(path=None, requests=None, **keys):
    answer = small.recording(small.engine(FE), [] if requests is None else requests)
    settings = KinkSettings(**keys)
    return drive(finding_kinks(small.green(FE), path or barrier(), settings, small.study(FE).relaxation), answer)


@pytest.mark.slow
def test_both_methods_agree_with_lammps_on_the_screw_of_iron():
    requests = []
    with (
        pytest.warns(IlgfWarning, match='intermediate minimum'),
        pytest.warns(IlgfWarning, match='without kinks at 3 GPa'),
    ):
        found = kinks(requests=requests, method='atomistic', stresses=[0.3, 3])
    assert found.converged
    assert found.pair_energy == pytest.approx(PAIR, rel=0.01)
    assert found.enthalpies == pytest.approx([ENTHALPY_AT_300_MPA, 0], rel=0.03)
    assert [atoms.info['resolved_stress'] for atoms in found.images] == [0, 0.3]
    assert found.curve[0, 1] == pytest.approx(found.pair_energy, rel=0.2)
    assert np.interp(0.3, *found.curve.T) == pytest.approx(found.enthalpies[0], rel=0.2)
    assert all(request.is_kept == (request.structures[0].cell[1, 1] < 6) for request in requests)


@pytest.mark.slow
def test_the_line_model_takes_four_calls_on_two_periods_and_ignores_the_surface():
    requests, answer = [], small.with_far_reaching_surface(small.engine(FE), barrier().saddle)
    settings = KinkSettings(method='line_model')
    with pytest.warns(IlgfWarning, match='intermediate minimum'):
        found = drive(finding_kinks(small.green(FE), barrier(), settings), small.recording(answer, requests))
    (request,) = requests
    assert [len(atoms) for atoms in request.structures] == 4 * [2 * len(barrier().saddle.atoms)]
    assert barrier().force_calls + found.force_calls <= 40
    assert found.pair_energy == pytest.approx(PAIR, abs=found.error)
    assert found.stresses == pytest.approx(found.peierls_stress * np.array([0.25, 0.5, 0.75]), rel=0.02)


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        (lambda path: {'errors': {'forces': 1.0}}, 'too low for kinks'),
        (lambda path: {'profile': path.profile + np.linspace(0, 0.005, 9)}, 'same energy'),
        (lambda path: {'profile': path.profile * [1, 1, 1, 1, -1, 1, 1, 1, 1]}, r'dislocation.center: \[1.2, 1.2\]'),
        (lambda path: {'profile': path.profile * [1, 1, 1, 1, 0, 1, 1, 1, 1]}, r'barrier.to: \[1.2, 1.2\]'),
        (lambda path: {'profile': path.profile * [1, 0, 1, 1, 1, 1, 1, 1, 1] + np.eye(9)[0] * 1e-6}, 'polarization'),
    ],
)
def test_a_path_without_kinks_is_refused_before_any_force_call(changes, message):
    requests = []
    with pytest.raises(InputError, match=message):
        kinks(replace(barrier(), **changes(barrier())), requests)
    assert not requests


def test_kinks_below_the_thermal_energy_are_refused_before_any_force_call():
    requests = []
    with pytest.raises(InputError, match='less than kT'):
        kinks(replace(barrier(), curve=barrier().curve * [1, 1e-4]), requests)
    assert not requests


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'kinks': {'periods': 100_000}}, 'GB of memory'),
        ({'kinks': {'max_memory': 0.1}}, 'kinks.max_memory is 0.1 GB'),
        ({'kinks': {'periods': 40, 'method': 'line_model'}}, 'only to the atomistic method'),
        ({'kinks': {'periods': 41}, 'periods': 2}, 'multiple'),
        ({'kinks': {'stresses': [100, 300]}}, 'not in MPa'),
        ({'engine': {'ase': {'calculator': 'ase.calculators.emt:EMT', 'dft': True}}}, 'Set kinks.method: line_model'),
        ({'dislocation': {'burgers': '1/2 [1 1 1]', 'stress': [0, 0, 0, 0.2, 0, 0]}}, 'kinks.stresses'),
        ({'dislocation': None}, 'needs a dislocation'),
    ],
)
def test_a_hopeless_study_is_refused_at_once(changes, message):
    keys = yaml.safe_load((small.STUDIES / 'fe_screw_kinks.yaml').read_text('utf-8'))
    with pytest.raises(ValueError, match=message):
        preview_study(Study.model_validate(keys | changes))


def test_the_cost_of_dft_counts_a_barrier_and_four_calls_on_two_periods():
    keys = yaml.safe_load((small.STUDIES / 'fe_screw_kinks.yaml').read_text('utf-8'))
    engine = {'ase': {'calculator': 'ase.calculators.emt:EMT', 'dft': True}}
    study = Study.model_validate(keys | {'engine': engine, 'kinks': {}})
    *_, path, bent = jobs_of(study, preview_study(study))
    assert (path.name, bent.name, bent.calls) == ('barrier', 'kinks', 4)
    assert len(bent.request.structures[0]) == 2 * len(path.request.structures[0])
