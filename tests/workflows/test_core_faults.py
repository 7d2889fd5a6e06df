"""A relaxation that stops keeps its last good state, and goes on from there without repeating a force call."""

from functools import cache

import numpy as np
import pytest

from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.core import CoreWorkChain, last_step
from aiida_ilgf.workflows.study import StudyWorkChain
from tests import harmonic, systems
from tests.workflows import chain
from tests.workflows.chain import STEP, assert_as_in_process, builder, core_builder, finished, green_node, jobs_of

pytestmark = pytest.mark.slow

TIGHT = {'max_force': 0.001}


@cache
def unfinished():
    return finished(core_builder(relaxation={**TIGHT, 'max_steps': 2}), Exit.ERROR_OUT_OF_STEPS)


def assert_undisturbed(*runs):
    core = runs[-1].outputs.core
    assert_as_in_process(core, max_steps=300)
    assert chain.evaluations(*runs) == core.get_relaxed().force_calls


def test_out_of_steps_continues_by_the_port():
    step = last_step(unfinished())
    assert f'step {step.pk} ' in unfinished().exit_message
    assert_undisturbed(unfinished(), finished(core_builder(relaxation=TIGHT, restart=step)))


def test_out_of_steps_continues_by_reuse():
    def run(max_steps, status, **limits):
        relaxation = {**TIGHT, 'seed': 7, 'max_steps': max_steps, **limits}
        given = {'green_function': green_node()}
        return finished(builder(StudyWorkChain, None, **STEP, given=given, relaxation=relaxation, reuse=True), status)

    assert_undisturbed(
        run(1, Exit.ERROR_OUT_OF_STEPS), run(1, Exit.ERROR_OUT_OF_STEPS), run(300, 0, max_recenterings=5)
    )


def test_a_step_alone_tells_the_top_workflow_which_core_to_continue():
    def continued(run):
        relaxation = {'max_force': 0.1}
        return finished(
            builder(StudyWorkChain, None, given={'step': last_step(run)}, relaxation=relaxation, reuse=True)
        )

    screw = core_builder(dislocation={'burgers': '1/2 [1 -1 0]', 'center': [1.2, 1.1]}, relaxation={'max_steps': 1})
    for run in (unfinished(), finished(screw, Exit.ERROR_OUT_OF_STEPS)):
        assert continued(run).outputs.core.system == run.outputs.core.system


def test_a_converged_core_goes_on_to_a_tighter_limit():
    loose = finished(core_builder(relaxation={'max_force': 0.02}))
    assert not jobs_of(finished(core_builder(relaxation={'max_force': 0.02}, restart=last_step(loose))))
    core = finished(core_builder(relaxation=TIGHT, restart=last_step(loose))).outputs.core.get_relaxed()
    assert core.max_force < TIGHT['max_force'] < loose.outputs.core.get_relaxed().max_force


def test_a_step_is_refused_with_another_function_method_or_potential():
    step = last_step(unfinished())
    with pytest.raises(ValueError, match="was computed with the Green's function"):
        finished(builder(CoreWorkChain, GreenFunctionData(harmonic.green('al_twin')), restart=step))
    with pytest.raises(ValueError, match=r'computed with relaxation\.method set to lbfgs'):
        finished(core_builder(restart=step, relaxation={'method': 'fixed'}))
    other = {'settings': {'pair_style': 'eam/alloy', 'potential': 'Al_zhou.eam.alloy'}}
    with pytest.raises(ValueError, match='another engine, potential or DFT settings'):
        finished(core_builder(restart=step, engine=other))


@pytest.fixture(scope='module')
def after_two_jobs(tmp_path_factory):
    code = chain.scripted_code(tmp_path_factory.mktemp('sound'))
    return finished(core_builder(code=code, relaxation={**TIGHT, 'max_steps': 2}), Exit.ERROR_OUT_OF_STEPS).outputs.core


@pytest.mark.parametrize(
    ('fault', 'status'),
    [
        ('rm atoms.txt cells.txt', Exit.ERROR_JOB_FAILED),
        ("sed -i '1s/.*/nan 0 0/' atoms.txt", Exit.ERROR_NON_FINITE_FORCES),
        ("sed -i '1s/.*/900 0 0/' atoms.txt", Exit.ERROR_CORE_DIVERGED),
    ],
)
def test_bad_forces_have_their_own_exit_code_and_the_last_good_state_is_kept(fault, status, after_two_jobs, tmp_path):
    code = chain.scripted_code(tmp_path, after=f'if [ $run -gt 2 ]; then {fault}; fi')
    node = finished(core_builder(code=code, relaxation=TIGHT), status)
    core = node.outputs.core.get_relaxed()
    assert not core.converged
    assert np.array_equal(core.cluster.atoms.positions, after_two_jobs.get_atoms().positions)
    assert core.forces == pytest.approx(systems.calculator('al_twin').get_forces(core.cluster.atoms), abs=1e-8)
    assert 'analysis' in node.outputs
    if status == Exit.ERROR_JOB_FAILED:
        assert_undisturbed(node, finished(core_builder(relaxation=TIGHT, restart=last_step(node))))


def test_a_job_that_fails_before_the_core_stops_the_study_with_its_reason(tmp_path):
    code = chain.scripted_code(tmp_path, 'echo disk full >&2; exit 1')
    node = finished(chain.study_builder(code=code), Exit.ERROR_JOB_FAILED)
    assert 'disk full' in node.exit_message
    assert chain.stages_of(node) == ['crystal', 'green']
