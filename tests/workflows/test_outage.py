"""A study with the real pw.x, on a computer whose SSH server goes away for a while."""

import asyncssh
import pytest
from aiida import orm

from aiida_ilgf.launch.builder import study_builder
from aiida_ilgf.launch.connections import without_broker
from aiida_ilgf.launch.progress import run_study
from aiida_ilgf.study.file import Study
from aiida_ilgf.workflows.engines.pw_batch import PwBatchWorkChain
from aiida_ilgf.workflows.engines.remote import listing
from tests.ssh_server import serving
from tests.workflows.test_engine_faults import DFT, jobs_of

pytestmark = [pytest.mark.pw, pytest.mark.slow]


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv('HOME', str(tmp_path))
    monkeypatch.delenv('SSH_AUTH_SOCK', raising=False)
    with serving(tmp_path) as running:
        assert asyncssh.SSHClientConnectionOptions(host='127.0.0.1', config=()).port != 22
        yield running


def test_a_study_outlives_a_lost_connection_and_repeats_no_job(server, pw_code, aiida_profile, tmp_path, monkeypatch):
    computer = orm.Computer('far', '127.0.0.1', '', 'core.ssh_async', 'core.direct', str(tmp_path / 'scratch')).store()
    computer.configure(safe_interval=0, use_login_shell=False)
    computer.set_minimum_job_poll_interval(0.3)
    computer.set_default_mpiprocs_per_machine(1)
    plugin = pw_code.default_calc_job_plugin
    code = orm.InstalledCode(computer, str(pw_code.filepath_executable), label='pw', default_calc_job_plugin=plugin)
    for name, value in {'task_retry_initial_interval': 1, 'task_maximum_attempts': 1}.items():
        monkeypatch.setitem(aiida_profile.options, f'transport.{name}', value)
    inspect = PwBatchWorkChain.inspect_job

    def cut_and_inspect(self, job, indices):
        if server.refusals is None:  # the undisplaced cell has ended
            server.cut(refusals=2)  # the look for its density fails, and so does the upload of the next job
        inspect(self, job, indices)

    monkeypatch.setattr(PwBatchWorkChain, 'inspect_job', cut_and_inspect)
    restarts = {'max_iterations': 2, 'handler_overrides': {'sanity_check_insufficient_bands': {'enabled': False}}}
    study = {
        'crystal': {'element': 'Al', 'a': 4.0, 'relax': False},
        'interface': {'plane': '(0 0 1)'},
        'line': '[1 0 0]',
        'protocol': 'fast',
        'force_constants': {'bulk_size': 3.9, 'amplitude': 0.04, 'elastic': 'skip'},
        'engine': {'code': code.store().full_label, 'pw': DFT | {'kpoints_distance': 0.5, 'restarts': restarts}},
    }
    node = run_study(study_builder(Study.model_validate(study)), verbose=False)
    assert node.is_finished_ok, node.exit_message
    assert server.refusals == 0
    rest, displaced = jobs_of(node)
    assert 'density is read from file' in displaced.outputs.retrieved.base.repository.get_object_content('aiida.out')
    assert {port: rest.caller.inputs[port] for port in restarts} == restarts
    with without_broker():
        assert listing(rest.outputs.remote_folder, 'purged') == []
