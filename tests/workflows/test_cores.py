"""The methods of relaxation, the surrogate, moving regions and several starts, through the workflows."""

import numpy as np
import pytest

from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.procedure import Request, evaluating
from aiida_ilgf.relaxation.ranking import comparison_structures, rank_cores
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.core import CoreWorkChain, last_step
from aiida_ilgf.workflows.starts import StartsWorkChain
from aiida_ilgf.workflows.study import StudyWorkChain
from tests import harmonic, systems
from tests.commands import training_set
from tests.workflows import chain
from tests.workflows.chain import STEP, assert_as_in_process, builder, core_builder, finished, green_node, jobs_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize('method', ['sinclair', 'sinclair-cg', 'fixed'])
def test_the_classic_methods_step_as_they_do_without_aiida(method):
    node = finished(core_builder(relaxation={'method': method, 'max_steps': 2}), Exit.ERROR_OUT_OF_STEPS)
    assert node.outputs.core.system['method'] == method
    assert_as_in_process(node.outputs.core)


def test_surface_forces_are_subtracted_on_request():
    node = finished(core_builder(relaxation={'subtract_surface_forces': True, 'max_steps': 2}), Exit.ERROR_OUT_OF_STEPS)
    assert jobs_of(node)[0].inputs.step.get_step().scalars['beside'] == ['surface']
    assert_as_in_process(node.outputs.core)


def test_a_surrogate_guides_and_the_engine_decides(lammps_code, tmp_path):
    cheap = {'pair_style': 'eam/alloy', 'potential': 'Al_zhou.eam.alloy'}
    node = finished(core_builder(surrogate={'code': lammps_code, 'settings': cheap}, relaxation={'max_force': 0.05}))
    core = node.outputs.core.get_relaxed()
    assert_as_in_process(node.outputs.core, surrogate=LammpsCalculator(**cheap))
    ((surrogate, engine),) = [(job.inputs.programs.surrogate, job.inputs.programs.engine) for job in jobs_of(node)]
    assert [role.files.potential.filename for role in (surrogate, engine)] == [cheap['potential'], 'Al_mm.eam.fs']
    assert np.abs(systems.calculator('al_twin').get_forces(core.cluster.atoms)[core.cluster.regions < 3]).max() < 0.05
    assert len(training_set(node.pk, tmp_path, systems.calculator('al_twin'))['core']) == core.force_calls
    with pytest.raises(ValueError, match='made with a surrogate'):
        finished(builder(CoreWorkChain, green_node(), restart=last_step(node)))


def test_a_gliding_core_is_followed_up_to_the_limit_and_its_last_state_is_kept(tmp_path):
    gliding = {'dislocation': {'step': '1d', 'stress': [0, 0, 0, 0, 0.9, 0]}, 'regions': [4, 8, 15]}
    gliding['code'] = chain.scripted_code(tmp_path)  # a job for each force call, as with DFT
    first = finished(core_builder(**gliding, relaxation={'max_recenterings': 0}), Exit.ERROR_CORE_ESCAPED)
    assert_as_in_process(first.outputs.core)

    made = core_builder(**gliding, relaxation={'max_recenterings': 1}, restart=last_step(first))
    second = finished(made, Exit.ERROR_CORE_ESCAPED)
    core = second.outputs.core.get_relaxed()
    # A run with this limit from the start would have moved its regions sooner, so it cannot serve as the reference.
    assert core.forces == pytest.approx(systems.calculator('al_twin').get_forces(core.cluster.atoms), abs=1e-6)
    assert (core.recenterings, core.force_calls) == (1, chain.evaluations(first, second))
    assert abs(core.cluster.center[0] - first.outputs.core.get_cluster().center[0]) > 2
    assert any('Region 2 is 4.0 Å thick' in text for text in second.outputs.core.warnings)


def test_several_starts_share_a_function_keep_to_the_cap_and_are_ranked(tmp_path):
    starts = [[1.2, -5.8], [1.2, 1.1]]
    inputs = {'dislocation': {'burgers': '1/2 [1 -1 0]'}, 'regions': STEP['regions'], 'relaxation': {'max_force': 0.05}}
    given = {'green_function': green_node()}
    node = finished(builder(StudyWorkChain, None, given=given, starts=starts, engine={'max_running': 1}, **inputs))
    assert chain.stages_of(node) == ['core', 'core', 'starts']
    assert chain.ran_one_by_one(jobs_of(node))

    green, cores = harmonic.green('al_twin'), [node.outputs.cores[f'start_{n}'].get_cluster() for n in range(2)]
    found = evaluating(systems.calculator('al_twin'))(Request(comparison_structures(green, cores)))
    results = [one.forces for one in found], [one.energy for one in found]
    expected = rank_cores(green, cores, *results, subtract_surface_forces=False)
    rows = node.outputs.ranking['cores']
    assert [row['start'] for row in rows] == [starts[index] for index in np.argsort(expected.energies)]
    assert [row['energy'] for row in rows] == pytest.approx(sorted(expected.energies), abs=1e-6)
    assert rows[1]['energy'] > 1e-3
    assert node.outputs.core.pk == node.outputs.cores[rows[0]['name']].pk
    assert {job.pk for job in jobs_of(node)} <= chain.ancestors(node.outputs.ranking)
    assert list(training_set(node.pk, tmp_path, systems.calculator('al_twin'))) == ['core', 'ranking']


def test_a_start_that_fails_is_left_out_of_the_ranking_until_a_second_try(tmp_path):
    code = chain.scripted_code(tmp_path, 'if [ $run -le 3 ]; then exit 1; fi')
    inputs = {**STEP, 'starts': [[1.2, 0], [1.3, 0]], 'engine': {'max_running': 1}, 'reuse': True}
    inputs |= {'given': {'green_function': green_node()}, 'relaxation': {'max_force': 0.05}, 'code': code}
    outputs = finished(builder(StudyWorkChain, None, **inputs), Exit.ERROR_JOB_FAILED).outputs
    assert [outputs.cores[f'start_{n}'].get_relaxed().converged for n in range(2)] == [False, True]
    assert [(row['name'], row['energy']) for row in outputs.ranking['cores']] == [('start_1', 0)]

    again = finished(builder(StudyWorkChain, None, **inputs)).outputs
    assert len(again.ranking['cores']) == 2
    assert again.cores['start_1'].pk == outputs.cores['start_1'].pk


def test_if_no_start_converges_the_reason_is_passed_on():
    made = builder(StartsWorkChain, green_node(), **STEP, starts=[[1.2, 0]], relaxation={'max_steps': 1})
    assert list(finished(made, Exit.ERROR_OUT_OF_STEPS).outputs.cores) == ['start_0']
