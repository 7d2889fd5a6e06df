"""What jobs of the real pw.x do with errors, time limits, scratch space, spin and U."""

import os
import re
import sys
from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node
from ase.build import bulk

from aiida_ilgf.data.structures import StructuresData
from aiida_ilgf.engines.pw.files import final_moments
from aiida_ilgf.engines.pw.settings import PwSettings
from aiida_ilgf.errors import InputError
from aiida_ilgf.launch.progress import Progress
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.engines import engine_inputs, engine_of
from aiida_ilgf.workflows.engines.codes import local_code
from tests.engines.test_pw_density import first_error, rod_and_moved
from tests.workflows.test_engine_faults import DFT, breaking, engine_for, jobs_of, rattled

pytestmark = [pytest.mark.pw, pytest.mark.slow]
OLD_HUBBARD = {'parameters': {'SYSTEM': {'lda_plus_u': True, 'hubbard_u': {'Al': 1.0}}}}


@pytest.fixture
def pw7(pw_code, qe7_prefix, monkeypatch):
    monkeypatch.setenv('CONDA_PREFIX', str(qe7_prefix))
    path = str(qe7_prefix / 'bin' / 'pw.x')
    return orm.InstalledCode(pw_code.computer, path, default_calc_job_plugin='quantumespresso.pw').store()


def evaluate(engine, structures, purpose='stress', **arguments):
    return run_get_node(engine.evaluate(StructuresData(structures), stage='bulk', purpose=purpose, **arguments))


def output_of(node):
    return jobs_of(node)[-1].outputs.retrieved.base.repository.get_object_content('aiida.out')


def test_an_input_error_is_quoted_and_not_sent_again(pw_code):
    _, node = evaluate(engine_for(pw_code, DFT | {'parameters': {'ELECTRONS': {'mixing_mode': 'fancy'}}}), rattled(1))
    assert (node.exit_status, len(jobs_of(node))) == (Exit.ERROR_INVALID_INPUT, 1)
    assert 'iosys: unknown mixing fancy' in node.exit_message


@pytest.mark.qe7
def test_the_old_way_of_giving_u_is_refused_by_a_new_pw(pw7, tmp_path):
    with pytest.raises(InputError, match='no longer takes'):
        engine_for(pw7, DFT | OLD_HUBBARD)
    # Like a code on a cluster, this one cannot be asked for its version.
    _, node = evaluate(engine_for(breaking(pw7, tmp_path, '1'), DFT | OLD_HUBBARD), rattled(1))
    assert (node.exit_status, len(jobs_of(node))) == (Exit.ERROR_INVALID_INPUT, 1)
    assert 'hubbard: {Fe-3d: 4.0}' in node.exit_message


@pytest.mark.qe7
def test_the_mpirun_beside_pw_is_used_and_separate_copies_are_refused(pw7, qe7_prefix, monkeypatch, tmp_path):
    (tmp_path / 'bin').symlink_to(qe7_prefix / 'bin')  # a path for which the profile has no code yet
    # The LAMMPS wheel puts the mpirun of MPICH beside Python, and this pw.x is built with Open MPI.
    monkeypatch.setenv('PATH', f'{Path(sys.executable).parent}:{tmp_path / "bin"}:{os.environ["PATH"]}')
    for name in ('OMPI_ALLOW_RUN_AS_ROOT', 'OMPI_ALLOW_RUN_AS_ROOT_CONFIRM'):
        monkeypatch.setenv(name, '1')
    options = {'resources': {'num_machines': 1, 'num_mpiprocs_per_machine': 2}}
    _, node = evaluate(engine_for(pw7, DFT, options=options), rattled(1))
    assert node.exit_status == Exit.ERROR_INVALID_INPUT
    assert 'separate copies' in node.exit_message
    assert not any(job.base.caching.is_valid_cache for job in jobs_of(node))

    # A code that 1.0 has set up does not look for that mpirun.
    old = orm.InstalledCode(pw7.computer, str(tmp_path / 'bin' / 'pw.x'), label='ilgf-pw-of-1.0')
    old.default_calc_job_plugin = pw7.default_calc_job_plugin
    assert old.store().pk != local_code('pw').pk == local_code('pw').pk
    outputs, node = evaluate(engine_for(local_code('pw'), DFT, options=options), rattled(1))
    assert re.findall(r'Number of MPI processes: *(\d+)', output_of(node)) == ['2']
    alone, _ = evaluate(engine_for(pw7, DFT), rattled(1))
    assert outputs['results'].forces[0] == pytest.approx(alone['results'].forces[0], abs=1e-3)


def test_a_job_that_ended_well_as_separate_copies_is_not_taken_up_again(pw_code, tmp_path, monkeypatch):
    options = {'withmpi': True}
    monkeypatch.setattr(orm.Computer, 'get_mpirun_command', lambda _: ['env'])
    engine = engine_for(breaking(pw_code, tmp_path, '1', 'echo Program PWSCF'), DFT, options=options)
    builder = engine.evaluate(StructuresData(rattled(1)), stage='bulk', purpose='stress')
    nodes = [run_get_node(builder).node for _ in range(2)]
    assert [(node.exit_status, jobs_of(node)[-1].exit_status) for node in nodes] == [
        (Exit.ERROR_INVALID_INPUT, 0),
        (0, 0),
    ]
    for node, is_taken in zip(nodes, (False, True), strict=True):
        monkeypatch.setattr('aiida_ilgf.workflows.base.reuse.earlier_runs', lambda *_, node=node: [node])
        assert ('finished' in engine.resumed(builder, 'key')) == is_taken


def test_a_job_goes_on_after_more_time_outs_than_the_plugin_allows(pw_code, tmp_path):
    stop = "sed -i 's/max_seconds = .*/max_seconds = 1d-6/' aiida.in"
    engine, (start, moved) = engine_for(breaking(pw_code, tmp_path, '[2-6]', stop), DFT), rattled(2)
    parent = evaluate(engine, [start], 'core')[0]['remote_folder']
    outputs, node = evaluate(engine, [moved], 'core', parent_folder=parent)
    *stopped, last = jobs_of(node)
    assert [job.exit_status for job in stopped] == [400] * 5
    assert last.inputs.parent_folder.pk == stopped[-1].outputs.remote_folder.pk
    assert last.inputs.parameters['CONTROL']['restart_mode'] == 'restart'
    assert not [path for job in stopped for path in Path(job.get_remote_workdir()).rglob('*wfc*')]
    # A restart takes its positions from the folder, which began as a copy of another structure's.
    (plain,) = PwSettings.restored(engine.values, DFT['pseudos']).runner()(Request([moved], 'bulk'))
    assert outputs['results'].forces[0] == pytest.approx(plain.forces, abs=1e-3)


def test_a_cell_that_keeps_its_stress_names_the_cutoff(pw_code, monkeypatch):
    monkeypatch.setattr('aiida_ilgf.engines.pw.runner.RELAXATIONS', 1)
    engine = engine_for(pw_code, DFT | {'kpoints_distance': 0.4})
    _, node = run_get_node(engine.relax(StructuresData([bulk('Al', a=4.3)]), stage='bulk', mode='cell'))
    assert 'raise ecutwfc' in node.exit_message
    assert node.exit_status == Exit.ERROR_NOT_CONVERGED


def test_only_the_newest_step_of_a_core_keeps_wave_functions(pw_code):
    def kept(*nodes):
        folders = [Path(job.outputs.remote_folder.get_remote_path()) for node in nodes for job in jobs_of(node)]
        return [any(folder.rglob('*wfc*')) for folder in folders]

    engine, (start, moved) = engine_for(pw_code, DFT), rattled(2)
    assert kept(evaluate(engine, [start, moved], 'displacements')[1]) == [False, False]
    outputs, first = evaluate(engine, [start], 'core')
    assert kept(first) == [True]
    after, second = evaluate(engine, [moved], 'core', parent_folder=outputs['remote_folder'])
    assert kept(first, second) == [False, True]
    again, third = evaluate(engine, [moved], 'core', parent_folder=outputs['remote_folder'])
    assert len(jobs_of(third)) == 1
    assert again['results'].forces[0] == pytest.approx(after['results'].forces[0], abs=2e-3)


def test_random_displacements_start_from_the_wave_functions_at_rest_which_are_then_removed(pw_code):
    engine, structures = engine_for(pw_code, DFT), [bulk('Al') * (3, 1, 1) for _ in range(2)]
    structures[1].rattle(0.02)
    outputs, node = evaluate(engine, structures, 'displacements')
    jobs = sorted(jobs_of(node), key=lambda job: job.pk)
    logs = [job.outputs.retrieved.get_object_content('aiida.out') for job in jobs]
    assert ['Starting wfcs from file' in log for log in logs] == [False, True]
    assert not [path for job in jobs for path in Path(job.get_remote_workdir()).rglob('*wfc*')]
    cold = evaluate(engine, structures[1:], 'displacements')[0]
    assert outputs['results'].forces[1] == pytest.approx(cold['results'].forces[0], abs=5e-4)


def test_each_job_of_a_batch_starts_from_the_nearest_job_of_the_last_batch(pw_code, capsys):
    engine, structures = engine_for(pw_code, DFT), rattled(2)
    outputs, first = evaluate(engine, structures, 'core')
    after, second = evaluate(engine, structures[::-1], 'core', parent_folder=outputs['remote_folder'])
    earlier, later = (sorted(jobs_of(node), key=lambda job: job.caller.label) for node in (first, second))
    assert [job.inputs.parent_folder.creator.pk for job in later] == [job.pk for job in earlier[::-1]]
    assert [job.inputs.parameters['ELECTRONS']['startingpot'] for job in later] == ['file'] * 2
    assert after['results'].forces[0] == pytest.approx(outputs['results'].forces[1], abs=2e-3)
    Progress(second.pk, [], reports=False).update()
    assert re.findall(r'structure (\d) of 2', capsys.readouterr().out) == ['1', '2']


def test_a_job_carries_its_density_along_or_without_python_takes_the_better_start(pw_code, monkeypatch):
    def start_of(move):
        rod, moved = rod_and_moved(move)
        parent = evaluate(engine, [rod], 'core')[0]['remote_folder']
        output = output_of(evaluate(engine, [moved], 'core', parent_folder=parent)[1])
        return first_error(output), 'density is read from file' in output

    engine = engine_for(pw_code, DFT | {'conv_thr': 1e-7})
    carried, is_read = start_of(0.1)
    monkeypatch.setattr(sys, 'executable', 'false')
    (of_free_atoms, far_is_read), (_, near_is_read) = start_of(0.1), start_of(0.002)
    assert (is_read, far_is_read, near_is_read) == (True, False, True)
    monkeypatch.setattr('aiida_ilgf.engines.pw.namelists._SMALL_MOVE', 1.0)
    assert 10 * carried < of_free_atoms < start_of(0.1)[0]


def moments_of(node):
    text = output_of(node)
    return [float(value) for value in re.findall(r'magn= *(\S+)', text.rpartition('Magnetic moment per site')[2])]


@pytest.mark.qe7
def test_a_ferromagnet_keeps_its_moment_and_u_raises_it(pw7):
    nickel = bulk('Ni', a=3.52) * (2, 1, 1)
    nickel.positions[0, 0] += 0.05
    settings = {'ecutwfc': 32, 'ecutrho': 200, 'kpoints_distance': 1.0, 'degauss': 0.02, 'conv_thr': 1e-6}
    found = []
    for more in ({}, {'hubbard': {'Ni-3d': 5.0}}):
        outputs, node = evaluate(engine_of(engine_inputs(pw7, [nickel], 'fast', settings | more)), [nickel], 'core')
        assert outputs['results'].forces[0][0, 0] < -0.05
        found.append(moments_of(node))
        assert outputs['results'].moments[0].tolist() == found[-1] == final_moments(output_of(node), 2).tolist()
    assert 0.3 < min(found[0]) < min(found[1]) < 1.2
    assert 'Hubbard energy' in output_of(node)
