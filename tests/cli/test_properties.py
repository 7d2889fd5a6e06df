"""Barriers, solutes and cracks through the command line: their files, report, queries and provenance."""

import csv
import json

import ase.io
import pytest
from aiida import orm
from aiida.engine import submit
from aiida.plugins import WorkflowFactory

from aiida_ilgf import solve_study
from aiida_ilgf.campaign.members import Member
from aiida_ilgf.campaign.table import results_csv
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.workflows.queries import cost_of, find_cores
from tests.commands import invoke, kill_worker, training_set, wait_for
from tests.fixtures.answers import Page
from tests.fixtures.make_archive_2 import IRON, SILICON
from tests.workflows import chain

EAM = {'pair_style': 'eam/fs', 'potential': 'Fe_mm.eam.fs'}


def run(folder, text):
    (folder / 'study.yaml').write_text(text)
    output = invoke('run', folder / 'study.yaml', '--out', folder / 'out')
    return folder / 'out', json.loads((folder / 'out' / 'summary.json').read_text('utf-8')), output


@pytest.fixture(scope='module')
def iron(tmp_path_factory):
    return run(tmp_path_factory.mktemp('iron'), IRON)


def stage(name, core, code, **overrides):
    overrides['engine'] = {'settings': EAM}
    return WorkflowFactory(f'ilgf.{name}').get_builder_from_protocol(code, core, 'fast', overrides)


@pytest.mark.slow
def test_a_barrier_and_solutes_are_those_of_solve_study_and_reach_every_output(iron):
    out, summary, output = iron
    expected = solve_study(out.parent / 'study.yaml')
    assert summary['barrier']['profile'] == pytest.approx(expected.barrier.profile, abs=1e-6)
    assert summary['peierls_stress'] == pytest.approx(expected.barrier.peierls.stress, rel=1e-3)
    rows = list(csv.DictReader((out / 'solutes.csv').open(encoding='utf-8')))
    energies = [row.binding_energy for row in expected.solutes.bindings]
    assert [float(row['binding_energy']) for row in rows] == pytest.approx(energies, abs=1e-6)
    assert len(ase.io.read(out / 'path.extxyz', ':')) == 5
    assert {'barrier.png', 'solutes.png', 'saddle.extxyz', 'solute_vacancy.extxyz'} <= set(summary['files'])
    assert {'Barrier', 'Peierls stress', 'Solutes'} <= set(Page((out / 'report.html').read_text('utf-8')).text)
    assert 'Image 1 of 5, step 1' in output

    (record,) = [core for core in find_cores(element='Fe') if core.uuid == summary['nodes']['core']]
    assert (record.properties['barrier'], record.error) == (summary['barrier'], summary['error'])
    (row,) = csv.DictReader(results_csv([Member('iron', 'done', pk=summary['pk'])]).splitlines())
    assert (float(row['barrier']), row['solute']) == (summary['barrier']['energy'], 'vacancy')
    assert [cost.stage for cost in cost_of(summary['pk']).stages][-4:] == ['core', 'core energy', 'barrier', 'solutes']


@pytest.mark.slow
def test_the_training_set_holds_the_force_calls_of_every_stage(iron, tmp_path):
    out, summary, _ = iron
    stages = training_set(summary['pk'], tmp_path, LammpsCalculator(**EAM))
    assert len(stages['core']) == summary['force_calls'] + summary['exterior_calls']
    assert len(stages['solutes']) == summary['solutes']['force_calls']
    assert any('image' in atoms.info['purpose'] for atoms in stages['barrier'])
    regions = ase.io.read(out / 'saddle.extxyz').arrays['region']
    assert stages['barrier'][-1].arrays['region'].tolist() == regions.tolist()
    for atoms in stages['solutes']:  # these are twice as long
        assert (atoms.arrays['region'] < 3).sum() == pytest.approx(2 * (regions < 3).sum(), rel=0.15)


@pytest.mark.slow
def test_two_ends_that_are_one_core_are_refused_before_any_job(iron, lammps_code):
    core = orm.load_node(iron[1]['nodes']['core'])
    with pytest.raises(ValueError, match='same core'):
        chain.finished(stage('barrier', core, lammps_code, end=core))


@pytest.mark.slow
@pytest.mark.parametrize(
    ('name', 'settings'),
    [('barrier', {'images': 5}), ('solutes', {'elements': ['vacancy'], 'radius': 2, 'periods': 2})],
)
def test_with_a_job_for_each_force_call_a_killed_worker_repeats_none(iron, daemon, tmp_path, name, settings):
    core, relaxation = orm.load_node(iron[1]['nodes']['core']), {'max_force': 0.05}
    code = chain.scripted_code(tmp_path, 'while [ -e "$folder/hold_$run" ]; do sleep 0.2; done')
    (gate := tmp_path / 'hold_2').touch()
    try:
        node = submit(stage(name, core, code, relaxation=relaxation, **{name: settings}))
        wait_for(lambda: len(jobs := chain.jobs_of(node)) == 2 and jobs[-1].get_scheduler_state(), daemon)
        kill_worker(daemon)
    finally:
        gate.unlink()
    wait_for(lambda: node.is_sealed, daemon)
    assert node.is_finished_ok, node.exit_message or node.exception
    jobs = chain.jobs_of(node)
    assert len(chain.runs_in(tmp_path)) == len(jobs) > 2
    assert sum(job.inputs.structures.count for job in jobs) == node.outputs[name].get_result().force_calls
    frames = training_set(node.pk, tmp_path / 'out', LammpsCalculator(**EAM))[name]
    assert len(frames) == node.outputs[name].get_result().force_calls


@pytest.mark.slow
def test_a_crack_reaches_every_output(tmp_path):
    out, summary, _ = run(tmp_path, SILICON)
    crack = summary['crack']
    assert crack['k_minus'] < crack['k_griffith'] < crack['k_plus']
    assert (summary['converged'], summary['core']) == (True, pytest.approx(crack['tip']))
    assert {'core.png', 'trapping.png', 'relaxed.extxyz', 'green.npz'} <= set(summary['files'])
    assert {"Griffith's K", 'Lattice trapping'} <= set(Page((out / 'report.html').read_text('utf-8')).text)
    assert f'{crack["k_plus"]:.4g}' in invoke('query', 'cores', '--element', 'Si')
    invoke('export', summary['nodes']['core'], '--out', tmp_path / 'again', '--no-green')
    assert json.loads((tmp_path / 'again' / 'summary.json').read_text('utf-8'))['crack'] == crack
    assert list(training_set(summary['nodes']['core'], tmp_path / 'set', LammpsCalculator('sw', 'Si.sw'))) == ['crack']


@pytest.mark.parametrize(
    ('text', 'change', 'message'),
    [
        (IRON, ('[vacancy]', '[Xx]'), 'is not an element'),
        (IRON, ('[vacancy]', '[Cu]'), 'has no Cu'),
        (IRON, ('dislocation: {burgers: "1/2 [1 1 1]"}', ''), 'needs a dislocation'),
        (SILICON, ('trapping: true', 'plane: (1 1 0)'), 'not parallel to the interface'),
        (SILICON, ('trapping: true', 'k: [-0.5, 0, 0]'), 'closes the crack'),
        (SILICON, ('protocol: fast', 'barrier: {}'), 'cannot be combined with barrier'),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else '',
)
def test_bad_input_is_refused_before_any_job(tmp_path, text, change, message):
    (tmp_path / 'study.yaml').write_text(text.replace(*change))
    processes = orm.QueryBuilder().append(orm.ProcessNode)
    before = processes.count()
    assert message in invoke('run', tmp_path / 'study.yaml', '--out', tmp_path / 'out', status=1)
    assert processes.count() == before
