"""A cheap engine takes all steps of a relaxation, or of any procedure, in one job; a dear one takes a job for each."""

from functools import cache

import numpy as np
import pytest
from aiida import orm
from aiida.engine import submit
from ase.build import bulk

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.calculations import procedures
from aiida_ilgf.cli.profile import find_code
from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.values import node_of
from aiida_ilgf.provenance.steps import previous_of
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.workflows.core import CoreWorkChain, last_step
from aiida_ilgf.workflows.force_constants import ForceConstantsWorkChain
from aiida_ilgf.workflows.queries import cost_of
from aiida_ilgf.workflows.study import StudyWorkChain
from tests.commands import kill_worker, wait_for, write_study
from tests.workflows import chain
from tests.workflows.chain import builder, core_builder, finished, jobs_of, parts

SCREW = {'dislocation': {'burgers': '1/2 [1 -1 0]', 'center': [0, 1.1]}, 'regions': [7, 11, 16]}
QUICK = {'max_force': 0.02, 'max_recenterings': 0, **chain.PLAIN}
TOY = {'crystal': {'element': 'Al', 'a': 4.05}, 'interface': {'plane': '(1 1 1)'}, 'relaxation': QUICK, **SCREW}


@pytest.mark.slow
def test_the_steps_of_a_job_are_stored_and_any_of_them_continues(tmp_path):
    node = finished(core_builder(relaxation={'max_force': 0.002}))
    (job,), core = jobs_of(node), node.outputs.core.get_relaxed()
    steps = job.base.links.get_outgoing(StepData).all_nodes()
    assert {step.base.attributes.get('force_calls') for step in steps} == set(range(1, core.force_calls + 1))
    chain.assert_as_in_process(node.outputs.core)
    assert cost_of(node).own.jobs == 1

    # Another LAMMPS than this Python's gets a job for each force call.
    again = core_builder(code=chain.scripted_code(tmp_path), relaxation={'max_force': 0.002})
    again.restart = previous_of(last_step(node))
    continued = finished(again)
    assert [job.process_label for job in jobs_of(continued)] == ['LammpsCalculation']
    assert continued.outputs.core.get_atoms().positions == pytest.approx(core.cluster.atoms.positions, abs=1e-6)


@cache
def toy_solution(folder):
    """The toy's screw dislocation, from a study file that names the engine of another package."""
    changes = {'engine': {'toy': {}}, 'force_constants': {'bulk_size': 11, 'elastic': 'skip'}}
    return solve_study(load_study(write_study(folder, **TOY, **changes)))


@pytest.fixture
def toy(tmp_path_factory):
    return toy_solution(tmp_path_factory.getbasetemp())


def toy_builder(workflow, subject, folder, **overrides):
    overrides |= {'engine': {'settings': {'folder': str(folder)}}, 'relaxation': QUICK, **SCREW}
    return workflow.get_builder_from_protocol(find_code('toy'), subject, 'fast', overrides)


def calls_in(folder):
    return (folder / 'calls').read_text().splitlines() if (folder / 'calls').exists() else []


@pytest.mark.slow
def test_a_crashed_job_goes_on_from_its_last_step(toy, tmp_path):
    (tmp_path / 'crash_3').touch()
    node = finished(toy_builder(CoreWorkChain, node_of(SolvedGreen(toy.green, toy.diagnostics)), tmp_path))
    assert [job.exit_status for job in jobs_of(node)] == [301, 0]
    assert len(calls_in(tmp_path)) == toy.core.force_calls + 1
    assert node.outputs.core.get_atoms().positions == pytest.approx(toy.core.cluster.atoms.positions, abs=1e-6)


@pytest.mark.slow
def test_forces_that_were_not_finite_are_asked_for_again(toy, tmp_path):
    green = node_of(SolvedGreen(toy.green, toy.diagnostics))
    (tmp_path / 'nan').touch()
    failed = finished(toy_builder(CoreWorkChain, green, tmp_path), Exit.ERROR_CORE_DIVERGED)
    assert 'not finite' in failed.exit_message
    (tmp_path / 'nan').unlink()
    before = len(calls_in(tmp_path))
    core = finished(toy_builder(CoreWorkChain, green, tmp_path, restart=last_step(failed))).outputs.core
    assert len(calls_in(tmp_path)) - before == toy.core.force_calls - 1
    assert core.get_atoms().positions == pytest.approx(toy.core.cluster.atoms.positions, abs=1e-6)


@pytest.mark.slow
def test_a_worker_that_is_killed_during_the_job_loses_nothing(toy, daemon, tmp_path):
    overrides = {'interface': TOY['interface'], 'line': '[1 -1 0]', 'core_energy': {'skip': True}}
    overrides['force_constants'] = {'bulk_size': 11, 'elastic': 'skip'}
    (gate := tmp_path / 'hold_core').touch()
    try:
        node = submit(toy_builder(StudyWorkChain, bulk('Al', a=4.05), tmp_path, **overrides))
        wait_for(lambda: len(jobs := jobs_of(node)) == 3 and jobs[-1].get_scheduler_state(), daemon)
        kill_worker(daemon)
    finally:
        gate.unlink()
    wait_for(lambda: node.is_sealed, daemon)
    assert [job.exit_status for job in jobs_of(node)] == [0, 0, 0]
    assert calls_in(tmp_path).count(jobs_of(node)[-1].get_remote_workdir()) == toy.core.force_calls
    assert node.outputs.core.get_relaxed().force_calls == toy.core.force_calls


@pytest.mark.slow
def test_a_procedure_gives_the_same_in_one_job_and_with_a_job_for_each_request(tmp_path, monkeypatch):
    def fitted(**code):
        inputs = {'lower_constants': parts()['lower_constants'], 'force_constants': {'displacements': 'collective'}}
        return finished(builder(ForceConstantsWorkChain, parts()['bicrystal'], **inputs, **code))

    one = fitted()
    monkeypatch.setattr(procedures, '_KEPT', 0)  # as after a restart, every call replays the procedure
    each = fitted(code=chain.scripted_code(tmp_path))
    assert [job.process_label for job in jobs_of(one)] == ['PythonCalculation']
    assert {job.process_label for job in jobs_of(each)} == {'LammpsCalculation'}
    blocks = [node.outputs.constants.get_force_constants().blocks for node in (one, each)]
    assert np.abs(blocks[0] - blocks[1]).max() < 1e-8
    for node in (one, each):
        assert [stage.stage for stage in cost_of(node).stages] == ['interface force constants']
        made_from = chain.ancestors(node.outputs.constants)
        assert {call.pk for call in node.called_descendants if isinstance(call, orm.CalculationNode)} <= made_from
