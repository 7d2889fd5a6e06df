"""The queries, against AiiDA's own traversal of the graph and the calls of the workflows."""

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState, run_get_node
from aiida.tools.graph.graph_traversers import traverse_graph
from ase.build import bulk

from aiida_ilgf.calculations.cores import begin_relaxation
from aiida_ilgf.calculations.interfaces import batch_of
from aiida_ilgf.data.core import CoreData
from aiida_ilgf.data.record import VersionedData
from aiida_ilgf.errors import InputError
from aiida_ilgf.workflows.engines import engine_inputs, engine_of
from aiida_ilgf.workflows.queries import cores_from, cost_of, find_cores, provenance_of
from tests.fixtures.answers import archived_study, continued_core
from tests.fixtures.make_archive import GROUP

DATA_LINKS = [LinkType.CREATE, LinkType.INPUT_CALC]


@pytest.fixture(scope='module')
def study():
    return archived_study()


@pytest.fixture(scope='module')
def variety(study):
    """A group of cores that differ in their attributes, by name."""
    systems = {
        'ti': {'elements': ['Ti'], 'plane': [1, 0, -1, 2], 'burgers': [0.333333333, -0.666666667, 0.333333333, 0]},
        'cuni': {'elements': ['Cu', 'Ni'], 'interface': 'two-phase', 'plane': [0, 0, 1], 'burgers': [0.5, -0.5, 0]},
        'nb': {'elements': ['Nb'], 'interface': 'none', 'plane': [], 'burgers': [0.5, 0.5, 0.5], 'engine': 'pw'},
    }
    group = orm.Group('cores of "every" kind; 100%').store()
    for name, system in systems.items():
        core = study.outputs.core.clone()
        core.base.attributes.set_many({'system': core.system | system, 'converged': name != 'nb'})
        core.label = name
        group.add_nodes(core.store())
    return group


def jobs_called_by(*workflows):
    return [job for run in workflows for job in run.called_descendants if isinstance(job, orm.CalcJobNode)]


def job_on(request, status, **attributes):
    job = orm.CalcJobNode()
    job.base.links.add_incoming(request, LinkType.INPUT_CALC, 'structures')
    job.set_process_state(ProcessState.FINISHED)
    job.base.attributes.set_many({'exit_status': status, **attributes})
    return job.store()


@pytest.mark.parametrize(
    ('conditions', 'names'),
    [
        ({}, 'ti cuni nb'),
        ({'element': 'ni'}, 'cuni'),
        ({'element': 'N'}, ''),
        ({'interface': 'Twin'}, 'ti'),
        ({'interface': 'none', 'engine': 'pw'}, 'nb'),
        ({'engine': 'lammps', 'converged': True}, 'ti cuni'),
        ({'converged': False}, 'nb'),
        *(({'plane': plane}, 'ti') for plane in ('(10-12)', '(-1 0 1 -2)', [1, 0, 2], '{0 1 -1 2}', '{012}')),
        ({'plane': '(0 1 -1 2)'}, ''),
        ({'plane': '{201}'}, ''),
        ({'plane': '(002)'}, 'cuni'),
        ({'plane': '{100}'}, 'cuni'),
        ({'plane': '(100)'}, ''),
        *(({'burgers': b}, 'ti') for b in ('1/3 [1 -2 1 0]', 'a/3⟨11-20⟩', [0.333, -0.667, 0.333, 0], '[0 -1 0]')),
        ({'burgers': '1/3 [-1 2 -1 0]'}, ''),
        ({'burgers': '[1 -2 1 0]'}, ''),
        ({'burgers': 'a/2<110>'}, 'cuni'),
        ({'burgers': '½[111]', 'element': 'Nb'}, 'nb'),
    ],
)
def test_cores_are_found_by_what_users_type(variety, conditions, names):
    for group in (variety, variety.label):
        assert [orm.load_node(core.pk).label for core in find_cores(group=group, **conditions)] == names.split()


def test_a_core_given_by_its_step_is_found_by_its_indices(study):
    found = find_cores(burgers='1/6 <112>', plane='(111)', group=GROUP)
    assert {core.uuid for core in found} == {core.uuid for core in study.outputs.cores.values()}
    for core in found:
        node = orm.load_node(core.pk)
        axes = node.creator.inputs.green.get_bicrystal().grains.axes[0]
        assert np.allclose(core.burgers @ axes, node.get_cluster().burgers, atol=1e-4)


@pytest.mark.parametrize(
    ('key', 'value'),
    [
        ('element', "Ti' OR 1=1 --"),
        ('interface', 'twins'),
        ('engine', '%'),
        ('plane', '[111]'),
        ('burgers', '1/2 [1 1]'),
        ('converged', 'no'),
        ('group', 'cores of%'),
    ],
)
def test_a_bad_condition_is_refused(variety, key, value):
    with pytest.raises(InputError) as error:
        find_cores(**{key: value})
    assert error.value.key == key


@pytest.mark.parametrize('query', [provenance_of, cores_from, cost_of])
@pytest.mark.parametrize('node', [0, -1, 10**30, '', 'no such', '%', None, 1.5])
def test_a_missing_node_is_refused(study, query, node):
    with pytest.raises(InputError, match='Give'):
        query(node)


def test_what_is_no_core_has_no_provenance(study, variety):
    for node, reason in ((study.outputs.bicrystal, 'neither a core nor'), (variety.nodes[0], 'without its provenance')):
        with pytest.raises(InputError, match=reason):
            provenance_of(node)
    assert cost_of(variety.nodes[0]).stages == ()


def test_provenance_holds_the_jobs_of_each_stage(study):
    behind = provenance_of(study.outputs.core.uuid)
    assert behind.green_function.pk == study.outputs.green_function.pk
    assert behind.bicrystal.pk == study.outputs.bicrystal.pk
    runs = [run for run in study.called_descendants if isinstance(run, orm.WorkChainNode)]
    labeled = {run.base.links.get_incoming(link_type=LinkType.CALL_WORK).one().link_label: run for run in runs}
    expected = {
        'crystal': labeled['crystal'],
        'interface': labeled['interface'],
        'bulk force constants': labeled['lower_constants'],
        'interface force constants': labeled['interface_constants'],
        'core': behind.core.creator.caller,
    }
    assert list(behind.jobs) == list(expected)
    for stage, run in expected.items():
        assert {job.pk for job in behind.jobs[stage]} == {job.pk for job in jobs_called_by(run)}
    assert {part: node.pk for part, node in behind.force_constants.items()} == {
        part: labeled[f'{part}_constants'].outputs.constants.pk for part in ('lower', 'interface')
    }


def test_dependents_are_those_of_a_full_traversal(study):
    behind = provenance_of(study)
    first, last = (orm.load_node(job.pk) for job in (behind.jobs['crystal'][0], behind.jobs['core'][-1]))
    sources = [*behind.force_constants.values(), behind.green_function, behind.core, study.outputs.ranking]
    for node in (*sources, first, first.inputs.files.potential, last, last.inputs.structures):
        reached = traverse_graph([node.pk], links_forward=DATA_LINKS)['nodes'] - {node.pk}
        cores = orm.QueryBuilder().append(CoreData, project='id').all(flat=True)
        assert [core.pk for core in cores_from(node)] == sorted(reached.intersection(cores))
    assert [core.pk for core in cores_from(last)] == [behind.core.pk]


def test_the_cost_of_a_study_is_that_of_its_jobs(study):
    cost, jobs = cost_of(study), jobs_called_by(study)
    assert cost.shared.jobs + cost.own.jobs == sum(stage.jobs for stage in cost.stages) == len(jobs)
    assert cost.shared.structures + cost.own.structures == sum(job.inputs.structures.count for job in jobs)
    lives = sum((job.outputs.retrieved.ctime - job.ctime).total_seconds() for job in jobs)
    assert 0 < cost.shared.wall_seconds + cost.own.wall_seconds < lives
    assert cost_of(study.outputs.green_function).shared == cost.shared
    for core in find_cores(group=GROUP):
        assert (cost_of(core).shared, cost_of(core).own.jobs) == (cost.shared, core.force_calls)


@pytest.mark.slow
def test_a_continued_core_costs_both_of_its_runs_and_the_stages_that_it_reused(study):
    first, second = continued_core()
    assert (cost_of(first).own.jobs, len(jobs_called_by(second))) == (1, 1)
    assert {job.pk for job in provenance_of(second).jobs['core']} == {job.pk for job in jobs_called_by(first, second)}
    assert cost_of(second).shared == cost_of(study).shared
    assert second.outputs.core.pk in [core.pk for core in cores_from(jobs_called_by(first)[0])]


def test_failed_attempts_count_and_cached_jobs_do_not(study):
    request = batch_of(orm.StructureData(ase=bulk('Al')))
    failed = job_on(request, 301, resources={'num_machines': 2, 'num_mpiprocs_per_machine': 8})
    failed.base.extras.set('ilgf_wall_seconds', 10.0)
    good = job_on(request, 0)
    job_on(request, 0).base.extras.set('_aiida_cached_from', good.uuid)
    (stage,) = cost_of(good).stages
    assert (stage.stage, stage.jobs, stage.failed, stage.structures) == ('crystal', 2, 1, 1)
    assert (stage.timed, stage.wall_seconds, stage.core_seconds) == (1, 10, 160)


def test_a_surrogate_is_a_stage_of_its_own(study):
    inputs = study.outputs.core.creator.inputs
    engines = orm.Dict({role: {'name': 'lammps', 'vacuum': 0} for role in ('engine', 'surrogate')})
    request = begin_relaxation(inputs.green, inputs.cluster, orm.Dict(), engines)['request']
    assert cost_of(job_on(request, 0)).stages[-1].stage == 'surrogate'


@pytest.mark.pw
def test_a_job_of_pw_tells_its_time(pw_code):
    settings = {'pseudos': {'Al': 'Al.pz-vbc.UPF'}, 'ecutwfc': 15, 'kpoints_distance': 0.8, 'degauss': 0.1}
    engine = engine_of(engine_inputs(pw_code, [bulk('Al')], 'fast', settings))
    outputs, run = run_get_node(
        engine.evaluate(batch_of(orm.StructureData(ase=bulk('Al'))), stage='bulk', purpose='stress')
    )
    (stage,), jobs = cost_of(outputs['results']).stages, jobs_called_by(run)
    assert (stage.stage, stage.jobs, stage.structures) == ('crystal', len(jobs), 1)
    assert stage.wall_seconds == pytest.approx(sum(job.res.wall_time_seconds for job in jobs))


def test_no_query_opens_an_array(study, monkeypatch):
    monkeypatch.setattr(VersionedData, '_read_arrays', lambda _: pytest.fail('An array was opened.'))
    core = find_cores(element='Al', group=GROUP)[0]
    assert core in cores_from(provenance_of(core).force_constants['lower'])
    assert cost_of(core).own.jobs == core.force_calls
