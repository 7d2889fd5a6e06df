"""The small systems that the tests of the workflows share, as builders and as nodes made in this process."""

import itertools
import shlex
from functools import cache

import numpy as np
from aiida import orm
from aiida.common import LinkType
from aiida.engine import run_get_node
from aiida.tools.graph.graph_traversers import traverse_graph
from ase.build import bulk

from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.green import GreenFunctionData
from aiida_ilgf.data.lattice import BicrystalData, ForceConstantsData
from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.workflows.core import CoreWorkChain
from aiida_ilgf.workflows.study import StudyWorkChain
from tests import harmonic, systems

TWIN = {'interface': {'twin': '(1 1 1)', 'thickness': 25}, 'line': '[1 -1 0]'}
STEP = {'dislocation': {'step': '1d'}, 'regions': [7, 13.5, 20.5]}
"""A disconnection of that twin, which converges in a few force calls."""
PLAIN = {'exterior': 'harmonic', 'estimate_error': False, 'max_atoms': 0}
"""A relaxation whose only evaluations are its force calls, on regions that do not grow."""


def potential(name='al_twin'):
    return dict(zip(('pair_style', 'potential'), systems.SYSTEMS[name][0], strict=True))


def builder(workflow, subject, name='al_twin', code=None, engine=None, **overrides):
    """A builder with the fast protocol and the potential of a system."""
    overrides['engine'] = {'settings': potential(name), **(engine or {})}
    if 'relaxation' in workflow.spec().inputs:
        overrides['relaxation'] = PLAIN | overrides.get('relaxation', {})
    if workflow is StudyWorkChain:  # it would add a job to every study
        overrides.setdefault('core_energy', {'skip': True})
    return workflow.get_builder_from_protocol(code or find_code('lammps'), subject, 'fast', overrides)


def finished(process, status=0):
    """Run a builder, and return its node if it ends with the status."""
    node = run_get_node(process).node
    assert node.exit_status == status, node.exit_message
    # AiiDA only logs a context that it cannot save, and the daemon would lose the run.
    assert not orm.QueryBuilder().append(orm.Log, filters={'message': {'like': '%save checkpoint%'}}).count()
    return node


@cache
def green_node(name='al_twin'):
    return GreenFunctionData(harmonic.green(name)).store()


@cache
def parts(name='al_twin'):
    """The results of the stages before the Green's function, by their ports under ``given``."""
    relaxed, (_, lower, _, interface) = systems.relaxed_interface(name), harmonic.parts(name)
    return {
        'bicrystal': BicrystalData(relaxed.bicrystal, relaxed.cell, relaxed.energy).store(),
        'lower_constants': ForceConstantsData(lower).store(),
        'interface_constants': ForceConstantsData(interface).store(),
    }


def study_builder(**overrides):
    return builder(StudyWorkChain, bulk('Al'), **TWIN | STEP | overrides)


@cache
def study():
    """The whole chain, undisturbed."""
    return finished(study_builder(clean_workdir=True))


def core_builder(**overrides):
    return builder(CoreWorkChain, green_node(), **STEP | overrides)


def assert_as_in_process(core, name='al_twin', surrogate=None, **changes):
    """Check a core against an undisturbed relaxation without AiiDA, with the inputs of the workflow that made it."""
    finish = core.creator.inputs
    function = finish.green.get_green_function()
    inputs = core.creator.caller.inputs
    cluster = build_cluster(function, Dislocation(**inputs.dislocation.get_dict()), inputs.regions.get_list())
    settings = RelaxationSettings(**finish.settings.get_dict() | changes)
    expected, found = (
        relax(function, cluster, systems.calculator(name), settings, surrogate=surrogate),
        core.get_relaxed(),
    )
    counts = ('status', 'force_calls', 'surrogate_calls', 'recenterings')
    assert [getattr(found, key) for key in counts] == [getattr(expected, key) for key in counts]
    assert np.abs(found.cluster.atoms.positions - expected.cluster.atoms.positions).max() < 1e-5


def jobs_of(*nodes):
    jobs = (job for node in nodes for job in node.called_descendants if isinstance(job, orm.CalcJobNode))
    return sorted(jobs, key=lambda job: job.pk)


def evaluations(*nodes):
    """How many force calls the successful jobs below some workflows have made, in steps of their own or one each."""
    jobs = [job for job in jobs_of(*nodes) if job.is_finished_ok]
    ends = [(job.inputs.step, max_step(job)) for job in jobs if 'step' in job.inputs]
    within = sum(
        last.base.attributes.get('force_calls') - first.base.attributes.get('force_calls') for first, last in ends
    )
    return within + len(jobs) - len(ends)


def max_step(job):
    return max(job.base.links.get_outgoing(StepData).all_nodes(), key=lambda step: step.base.attributes.get('index'))


def ran_one_by_one(jobs):
    return all(one.outputs.retrieved.ctime < other.ctime for one, other in itertools.pairwise(jobs))


def called(node, label):
    """The one process below a workflow that was called with a label."""
    pks = [node.pk, *(child.pk for child in node.called_descendants)]
    query = orm.QueryBuilder().append(orm.WorkflowNode, filters={'id': {'in': pks}}, tag='caller')
    return query.append(orm.ProcessNode, with_incoming='caller', edge_filters={'label': label}).one()[0]


def response(node):
    """The differences of G between some sites around the interface, which no free constant enters."""
    green = node.get_green_function()
    points = np.array([[x, 0, z] for x in (0.1, 5.1, 15.1) for z in (-7, -2.3, 0, 2.3, 7)])
    sites = green.constants.bicrystal.nearest_sites(points)[0]
    blocks = green.matrix(sites, sites)
    return blocks - blocks[:1, :, :1]


def stages_of(node):
    """The names of the workflows below a workflow, without the engines'."""
    names = (child.process_type.removeprefix('aiida.workflows:ilgf.') for child in node.called_descendants)
    return sorted(name for name in names if name.isidentifier())


def ancestors(node):
    """The pks of all that a node was calculated from."""
    return traverse_graph([node.pk], links_backward=[LinkType.CREATE, LinkType.INPUT_CALC])['nodes']


def scripted_code(folder, before='', after=''):
    """The real LAMMPS between two shell lines, in which ``$run`` counts its runs. They are logged in ``runs``."""
    code, script = find_code('lammps'), folder / 'program'
    lines = [
        '#!/bin/sh',
        f'folder={shlex.quote(str(folder))}',
        'pwd >> "$folder/runs"',
        'run=$(wc -l < "$folder/runs")',
        before,
        f'{shlex.quote(str(code.filepath_executable))} "$@"',
        after,
    ]
    script.write_text('\n'.join(lines) + '\n')
    script.chmod(0o755)
    return orm.InstalledCode(code.computer, str(script), default_calc_job_plugin='ilgf.lammps').store()


def runs_in(folder):
    """The working folder of each run of a scripted code."""
    return (folder / 'runs').read_text().splitlines() if (folder / 'runs').exists() else []
