"""What the force calls of a core have taught is a node that other cores start from, and a training set."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from aiida import orm
from ase.build import bulk

from aiida_ilgf.data.model import ModelData
from aiida_ilgf.defects import Dislocation, build_cluster
from aiida_ilgf.relaxation import RelaxationSettings, relax
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.queries import provenance_of
from aiida_ilgf.workflows.study import StudyWorkChain
from tests import systems
from tests.commands import invoke, training_set, write_study
from tests.workflows import chain
from tests.workflows.chain import STEP, builder, core_builder, finished, green_node

pytestmark = pytest.mark.slow


@cache
def first():
    return finished(core_builder(relaxation={'max_force': 0.002}))


def test_another_core_starts_from_the_model_as_it_does_without_aiida(tmp_path):
    model, green = first().outputs.model, green_node().get_green_function()
    query = orm.QueryBuilder().append(ModelData, filters={'attributes.calls': {'>': 1}}, project='uuid')
    assert model.uuid in query.all(flat=True)
    assert model.base.attributes.get('elements') == ['Al']
    assert 0 < model.base.attributes.get('misfit') < 1

    inputs = {**STEP, 'dislocation': {'step': '-1d'}, 'given': {'green_function': green_node()}, 'model': model}
    node = finished(builder(StudyWorkChain, None, **inputs))
    core, cluster = node.outputs.core, build_cluster(green, Dislocation(step='-1d'), STEP['regions'])
    settings = RelaxationSettings(**core.creator.inputs.settings.get_dict())
    expected = relax(green, cluster, systems.calculator('al_twin'), settings, model=model.get_model())
    assert np.abs(core.get_atoms().positions - expected.cluster.atoms.positions).max() < 1e-5
    assert node.outputs.model.get_model().calls == expected.model.calls > model.get_model().calls
    assert model.pk in chain.ancestors(core)
    assert [job.pk for job in provenance_of(node).jobs['core']] == [job.pk for job in chain.jobs_of(node)]

    # The force calls behind the model belong to the first core.
    assert len(training_set(node.pk, tmp_path, systems.calculator('al_twin'))['core']) == expected.force_calls
    assert json.loads((tmp_path / 'summary.json').read_text('utf-8'))['noise'] == pytest.approx(expected.noise)


def test_a_model_of_another_engine_or_material_is_refused_before_any_job(tmp_path):
    model = first().outputs.model
    other = {'pair_style': 'eam/alloy', 'potential': 'Al_zhou.eam.alloy'}
    with pytest.raises(ValueError, match='learned with another engine'):
        finished(core_builder(model=model, engine={'settings': other}))
    for change in ({'unit': 3.0}, {'elements': (29,)}):
        foreign = ModelData(replace(model.get_model(), **change), model.base.attributes.get('fingerprint'))
        with pytest.raises(ValueError, match='learned on another material'):
            finished(core_builder(model=foreign))
    with pytest.raises(ValueError, match=r'learned on another material \(Cu\)'):
        finished(builder(StudyWorkChain, bulk('Al'), **chain.TWIN, **STEP, model=foreign))

    run = (
        'run',
        write_study(tmp_path, engine={'lammps': other}, regions=[6, 11, 22]),
        '--out',
        tmp_path / 'out',
        '--model',
    )
    for node in (first(), first().outputs.core, model):
        assert 'learned with another engine' in invoke(*run, node.pk, status=1)
    assert 'has no learned model' in invoke(*run, green_node().pk, status=1)


def test_a_job_for_each_force_call_gives_a_training_set(tmp_path):
    relaxation = {'subtract_surface_forces': True, 'max_steps': 2, 'max_force': 1e-4}
    made = core_builder(code=chain.scripted_code(tmp_path), relaxation=relaxation)
    node = finished(made, Exit.ERROR_OUT_OF_STEPS)
    frames = training_set(node.pk, tmp_path / 'out', systems.calculator('al_twin'))['core']
    assert [atoms.info['purpose'].partition(': ')[2] for atoms in frames] == ['the core', 'the undislocated cluster']
    assert frames[0].arrays['region'].tolist() == node.outputs.core.get_cluster().regions.tolist()
