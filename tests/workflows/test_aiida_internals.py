"""Each use of AiiDA's private parts still does its job, and there are no others."""

import asyncio
import re
import subprocess
import tempfile
from pathlib import Path

import plumpy
import pytest
from aiida import orm
from aiida.brokers.zeromq.server import ZeromqBrokerServer
from aiida.common import LinkType
from aiida.engine import WorkChain, append_, if_
from aiida.manage import get_manager
from aiida.schedulers import JobState
from ase.build import bulk

import aiida_ilgf
from aiida_ilgf.workflows.base import aiida_internals
from aiida_ilgf.workflows.base.aiida_internals import EagerWorkChain, PromptWorkChain, watch_worker
from aiida_ilgf.workflows.crystal import CrystalWorkChain
from tests.workflows.chain import builder, jobs_of


class Child(WorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.begin)

    def begin(self):
        self.node.base.extras.set('has_run', True)


class Parent(PromptWorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.launch, cls.look)

    def launch(self):
        self.to_context(children=append_(self.submit(Child)))

    def look(self):
        self.node.base.extras.set('has_woken', True)


class Impatient(EagerWorkChain, Parent):
    def launch(self):
        self.to_context(children=append_(orm.WorkChainNode().store()))  # it never ends
        super().launch()


def run(process, **inputs):
    """Run with a poll interval of a day, which a test would not outlast."""
    runner = get_manager().create_runner(communicator=None, poll_interval=86400)
    return runner.run_get_node(process, **inputs)[1]


def test_a_child_is_noticed_without_a_broker_whatever_the_poll_interval():
    assert run(Parent).base.extras.get('has_woken')


def test_an_eager_workflow_wakes_when_one_of_two_processes_ends():
    assert run(Impatient).base.extras.get('has_woken')


def test_the_scheduler_is_not_asked_about_a_job_on_this_machine_until_that_ends(lammps_code, monkeypatch):
    runner = get_manager().create_runner(communicator=None)
    runner.instantiate_process(Parent)
    authinfo = lammps_code.computer.get_authinfo(orm.User.collection.get_default())
    monkeypatch.setattr(aiida_internals, '_LONGEST', 86400)

    async def update(pid):
        with runner.job_manager.request_job_info_update(authinfo, pid) as request:
            return await asyncio.wait_for(request, 60)

    with subprocess.Popen(['sleep', '0.4']) as job:
        found = runner.loop.run_until_complete(update(job.pid))
        assert job.poll() == 0
    assert found is None or found.job_state == JobState.DONE


def test_a_change_by_another_process_is_seen_with_a_light_database():
    with aiida_internals.light_database():
        node = orm.Int(1).store()
        node.label = 'ours'
        with get_manager().get_profile_storage().get_session().get_bind().begin() as other:
            other.exec_driver_sql(f"UPDATE db_dbnode SET label = 'theirs' WHERE id = {node.pk}")
        assert node.label == 'theirs'


def test_a_light_database_answers_queries_alike_and_still_refuses_bad_links():
    first, call, last = orm.Int(1).store(), orm.CalculationNode(), orm.Int(2)

    def chains():
        query = orm.QueryBuilder().append(orm.Int, filters={'id': first.pk}, tag='first', project='id')
        query.append(orm.Node, with_incoming='first', tag='call', project='id', edge_project='label')
        query.append(orm.Node, with_incoming='call', project='id', edge_project='label')
        return query.append(orm.Int, with_ancestors='first', project='id').all()

    with aiida_internals.light_database(), aiida_internals.light_database():
        call.base.links.add_incoming(first, LinkType.INPUT_CALC, 'given')
        with pytest.raises(ValueError, match='already has an incoming'):
            call.base.links.add_incoming(last, LinkType.INPUT_CALC, 'given')
        last.base.links.add_incoming(call.store(), LinkType.CREATE, 'made')
        last.store()
        with pytest.raises(ValueError, match='cycle'):
            first.base.links.add_incoming(call, LinkType.CREATE, 'loop')
        found = [chains(), chains()]
    assert found == [chains()] * 2 == [[[first.pk, call.pk, last.pk, last.pk, 'given', 'made']]] * 2


def test_a_checkpoint_from_another_outline_goes_on():
    class Earlier(Child):
        @classmethod
        def define(cls, spec):
            super().define(spec)
            spec.outline(cls.begin, if_(cls.begin)(cls.begin))

    runner = get_manager().create_runner(communicator=None)
    process = runner.instantiate_process(builder(CrystalWorkChain, bulk('Al')))
    checkpoint = plumpy.Bundle(process)
    checkpoint['stepper_state'] = Earlier.spec().get_outline().create_stepper(process).save()
    loaded = checkpoint.unbundle(plumpy.LoadSaveContext(runner=runner))
    assert type(loaded._stepper) is type(CrystalWorkChain.spec().get_outline().create_stepper(loaded))
    loaded.execute()
    assert (loaded.node.exit_status, len(jobs_of(loaded.node))) == (0, 1)


@pytest.mark.slow
def test_the_broker_is_made_to_look_again_after_a_worker_has_died(tmp_path, monkeypatch):
    """The first look comes too soon only now and then, so the test watches a broker of its own for the second."""
    with tempfile.TemporaryDirectory() as sockets:
        server, broker, looks = ZeromqBrokerServer(tmp_path, sockets), get_manager().get_broker(), []
        assert hasattr(broker, '_router_endpoint')
        monkeypatch.setattr(broker, '_get_sockets_path', lambda: sockets)
        monkeypatch.setattr(server, '_probe_workers', lambda: looks.append(True))
        server.start()
        with watch_worker.__wrapped__() as sentinel:
            try:
                server.run_once(1)
                assert not looks
                sentinel.stdin.close()  # as the death of the worker does
                while not looks and sentinel.poll() is None:
                    server.run_once(0.1)
            finally:
                sentinel.kill()
                server.stop()
    assert looks


def test_no_other_module_touches_a_private_part():
    private = r'_poll_process|_awaitable|_compute_hash|__code__|\._inputs\(|\._clean\(|_flat_outputs|_killing|_STEPPER'
    private += '|_router_endpoint|_job_manager|disable_expire|SqlaQueryBuilder|NodeLinks'
    sources = Path(aiida_ilgf.__file__).parent.rglob('*.py')
    assert [path.name for path in sources if re.search(private, path.read_text('utf-8'))] == ['aiida_internals.py']
