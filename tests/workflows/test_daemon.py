"""The real daemon is restarted, loses its workers, and is told to kill a run."""

import numpy as np
import pytest
from aiida import orm
from aiida.common.datastructures import CalcJobState
from aiida.engine import submit
from aiida.engine.processes import control

from aiida_ilgf.workflows.core import last_step
from aiida_ilgf.workflows.study import StudyWorkChain
from tests.commands import PATIENCE, forget_broker, kill_worker, wait_for
from tests.workflows import chain
from tests.workflows.chain import STEP, assert_as_in_process, builder, core_builder, finished, jobs_of, runs_in
from tests.workflows.mortal import MOMENTS, MortalWorkChain

pytestmark = pytest.mark.slow

TIGHT = {'max_force': 1e-4}
"""A relaxation with enough jobs to be disturbed between two of them."""


@pytest.fixture
def gated(tmp_path):
    """A code whose run N waits for as long as the file hold_N is there."""
    yield chain.scripted_code(tmp_path, 'while [ -e "$folder/hold_$run" ]; do sleep 0.2; done')
    for gate in tmp_path.glob('hold_*'):
        gate.unlink()


def held_job(node, folder, run, daemon):
    """Wait until a run has started and AiiDA is watching it, and return its job."""

    def watched():
        assert not node.is_terminated, node.exit_message or node.exception
        if len(runs := runs_in(folder)) >= run:
            (job,) = (job for job in jobs_of(node) if job.get_remote_workdir() == runs[run - 1])
            return job if job.get_state() == CalcJobState.WITHSCHEDULER and job.get_scheduler_state() else None

    return wait_for(watched, daemon)


def assert_ended_well(node, daemon):
    wait_for(lambda: node.is_sealed, daemon)
    assert node.is_finished_ok, node.exit_message or node.exception
    assert all(child.is_terminated for child in node.called_descendants)


def test_restarts_and_killed_workers_change_nothing_and_repeat_no_job(daemon, gated, tmp_path):
    def restart():
        forget_broker()
        daemon.stop_daemon(wait=True, timeout=PATIENCE)
        wait_for(lambda: not daemon.is_daemon_running, daemon)
        daemon.start_daemon(timeout=PATIENCE)

    def kill():
        kill_worker(daemon)

    plan = {
        4: ('ForceConstantsWorkChain', restart),
        6: ('ForceConstantsWorkChain', kill),
        8: ('CoreWorkChain', restart),
        9: ('CoreWorkChain', kill),
    }
    for run in plan:
        (tmp_path / f'hold_{run}').touch()
    node = submit(chain.study_builder(code=gated, relaxation=TIGHT))
    for run, (stage, disturb) in plan.items():
        job = held_job(node, tmp_path, run, daemon)
        assert stage in (job.caller.process_label, job.caller.caller.process_label)
        disturb()
        (tmp_path / f'hold_{run}').unlink()
    assert_ended_well(node, daemon)

    runs, undisturbed = len(runs_in(tmp_path)), finished(chain.study_builder(code=gated, relaxation=TIGHT))
    assert runs == len(jobs_of(node)) == len(jobs_of(undisturbed))
    assert np.array_equal(*(chain.response(run.outputs.green_function) for run in (node, undisturbed)))
    assert np.array_equal(*(run.outputs.core.get_atoms().positions for run in (node, undisturbed)))


def test_a_worker_may_die_in_the_middle_of_a_step(daemon, gated, tmp_path):
    inputs = builder(MortalWorkChain, chain.green_node(), code=gated, **STEP, metadata={'description': str(tmp_path)})
    node = submit(inputs)
    assert_ended_well(node, daemon)
    assert all((tmp_path / moment).exists() for moment in MOMENTS)
    assert_as_in_process(node.outputs.core)
    assert len(runs_in(tmp_path)) == node.outputs.core.get_relaxed().force_calls
    closed = [type(child) for child in node.called if child.is_killed]
    assert sorted(closed, key=str) == [orm.CalcFunctionNode, orm.CalcJobNode]


def test_a_killed_relaxation_continues_by_reuse_and_by_the_port(daemon, gated, tmp_path):
    relaxation = TIGHT | {'seed': 11}
    inputs = {**STEP, 'given': {'green_function': chain.green_node()}, 'relaxation': relaxation, 'reuse': True}
    (tmp_path / 'hold_3').touch()
    node = submit(builder(StudyWorkChain, None, code=gated, **inputs))
    killed = held_job(node, tmp_path, 3, daemon).caller
    control.kill_processes([node], timeout=PATIENCE)
    wait_for(lambda: all(process.is_terminated for process in [node, *node.called_descendants]), daemon)
    assert killed.is_killed

    by_reuse = finished(builder(StudyWorkChain, None, code=gated, **inputs))
    assert_as_in_process(by_reuse.outputs.core)
    calls = by_reuse.outputs.core.get_relaxed().force_calls
    assert len(jobs_of(by_reuse)) == calls - 2

    # The step's request has been answered by now, so that this run takes the answer.
    by_port = finished(core_builder(code=gated, relaxation=relaxation, restart=last_step(killed)))
    assert_as_in_process(by_port.outputs.core)
    assert len(jobs_of(by_port)) == calls - 3
