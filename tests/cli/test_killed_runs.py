"""After kill -9 of ``aiida-ilgf run``, the same command repeats no force call and leaves no process active."""

import json
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
import yaml
from aiida import orm

from aiida_ilgf import solve_study
from aiida_ilgf.calculations.python_parser import EVALUATIONS
from aiida_ilgf.study.job import DONE
from tests.commands import PATIENCE, invoke, start
from tests.fixtures.make_archive_2 import IRON
from tests.workflows import chain

pytestmark = pytest.mark.slow


def until(condition, pause=0.25):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(pause)
    return result


class Study:
    """A core, a barrier and a solute map that no other test computes."""

    def __init__(self, folder, profile, home, seed, **changes):
        values = yaml.safe_load(IRON) | {'barrier': {'images': 3}, 'relaxation': {'max_force': 0.05, 'seed': seed}}
        values['relaxation'] |= chain.PLAIN
        values['core_energy'] = {'skip': True}
        values['regions'] = [6 + seed / 2, 11.5, 17.5]
        values['engine'] |= changes.pop('engine', {})
        values |= changes
        self.path, self.out, self.profile, self.home = folder / 'study.yaml', folder / 'out', profile, home
        self.path.write_text(yaml.safe_dump(values))
        self.first = orm.Int(0).store().pk

    def processes(self, kind=orm.ProcessNode, **filters):
        query = orm.QueryBuilder().append(kind, filters={'id': {'>': self.first}, **filters}, tag='process')
        return query.order_by({'process': 'id'}).all(flat=True)

    def jobs(self, stage):
        return self.processes(orm.CalcJobNode, label={'like': f'{stage}%'})

    def kill_when(self, condition):
        with start('run', self.path, '--out', self.out, '-p', self.profile, home=self.home) as process:
            try:
                return until(lambda: condition() or (process.poll() is not None and pytest.fail(process.stdout.read())))
            finally:
                process.kill()

    def finish(self):
        """Run it to its end, and check it against an undisturbed run."""
        invoke('run', self.path, '--out', self.out, '--no-green')
        assert [node for node in self.processes() if not node.is_sealed] == []
        summary, expected = json.loads((self.out / 'summary.json').read_text('utf-8')), solve_study(self.path)
        error = summary['barrier']['error'] + expected.barrier.error
        assert summary['barrier']['energy'] == pytest.approx(expected.barrier.energy, abs=error)
        return orm.load_node(summary['pk']), expected


@pytest.fixture
def new_study(tmp_path, aiida_config, aiida_profile):
    return partial(Study, tmp_path, aiida_profile.name, aiida_config.dirpath)


def test_a_job_of_many_force_calls_is_adopted_and_one_that_died_too_is_continued(new_study):
    study = new_study(1)

    def running(stage):
        return lambda: next((job for job in study.jobs(stage) if job.get_job_id()), None)

    study.kill_when(running('Core'))
    study.kill_when(running('Barrier'))
    job = study.kill_when(running('Solutes'))
    shell, done = psutil.Process(int(job.get_job_id())), Path(job.get_remote_workdir()) / DONE
    until(lambda: list(done.glob('*.npz')), 0.005)
    for process in [*shell.children(recursive=True), shell]:  # as when the machine goes down
        process.kill()
    kept = len(list(done.glob('*.npz')))
    node, expected = study.finish()

    found, energies = node.outputs.solutes.get_result(), [row.binding_energy for row in expected.solutes.bindings]
    assert [row.binding_energy for row in found.bindings] == pytest.approx(energies, abs=1e-4)
    assert [[job.exit_status for job in study.jobs(stage)] for stage in ('Core', 'Barrier')] == [[0], [0]]
    dead, continued = study.jobs('Solutes')
    total = len(list((Path(continued.get_remote_workdir()) / DONE).glob('*.npz')))
    assert (dead.exit_status, continued.base.extras.get(EVALUATIONS)) == (301, total - kept)


def test_with_a_job_for_each_force_call_none_runs_twice(new_study, tmp_path):
    lines = ['cksum < in.lammps >> "$folder/inputs"', 'while [ -e "$folder/hold_$run" ]; do sleep 0.1; done']
    code = chain.scripted_code(tmp_path, '\n'.join(lines))
    study = new_study(2, engine={'code': str(code.pk)}, solutes=None)
    for run in range(1, 100):
        (tmp_path / f'hold_{run}').touch()

    def is_within_the_barrier():
        """Let the jobs pass one by one, up to the second of the barrier."""
        runs = chain.runs_in(tmp_path)
        if not (gate := tmp_path / f'hold_{len(runs)}').exists():
            return False
        if held := [job for job in study.jobs('Barrier')[1:] if job.get_remote_workdir() == runs[-1]]:
            return held[0].get_job_id()
        return gate.unlink()

    try:
        study.kill_when(is_within_the_barrier)
    finally:
        for gate in tmp_path.glob('hold_*'):
            gate.unlink()
    study.finish()
    jobs, inputs = study.processes(orm.CalcJobNode), (tmp_path / 'inputs').read_text().splitlines()
    assert all(job.is_finished_ok for job in jobs)
    assert len(jobs) == len(inputs) == len(set(inputs))
