"""Neither AiiDA's cache nor reuse gives a study another's result, a result of another version, or one with NaN."""

import numpy as np
import pytest
from aiida import orm
from aiida.cmdline.utils.ascii_vis import format_call_graph
from aiida.cmdline.utils.common import get_workchain_report
from aiida.engine import run_get_node
from aiida.manage.caching import enable_caching
from ase.build import bulk

from aiida_ilgf.calculations import procedures
from aiida_ilgf.data.structures import ForcesData
from aiida_ilgf.data.values import value_of
from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.engines.registry import program_class
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.procedure import Request
from aiida_ilgf.provenance.trust import is_mixed_up
from aiida_ilgf.study.local import LocalChain, LocalEngine
from aiida_ilgf.workflows.base import caller
from aiida_ilgf.workflows.base.ports import values_of
from aiida_ilgf.workflows.base.submission import ports_of
from aiida_ilgf.workflows.core import CoreWorkChain
from aiida_ilgf.workflows.crystal import CrystalWorkChain
from aiida_ilgf.workflows.properties import CrackWorkChain, SolutesWorkChain
from aiida_ilgf.workflows.study import StudyWorkChain
from tests.commands import invoke
from tests.workflows import chain
from tests.workflows.chain import finished, green_node, jobs_of

ALLOY = {'pair_style': 'eam/alloy', 'potential': 'NiAlH_jea.eam.alloy'}
SMALL = {'regions': [4, 7, 13], 'relaxation': {'max_steps': 1, **chain.PLAIN}}


@pytest.fixture(scope='module')
def each_call(tmp_path_factory):
    """A LAMMPS that gets a job for each force call."""
    return chain.scripted_code(tmp_path_factory.mktemp('lammps'))


def solute_inputs(element):
    solutes = {'elements': [element], 'radius': 1, 'periods': 1}
    return {**SMALL, 'solutes': solutes, 'relaxation': {'max_force': 1.0, **chain.PLAIN}}


def is_cached(node):
    return node.base.caching.is_created_from_cache


def with_and_without_cache(workflow, code, name, *pair):
    """Run two stages with caching, and the second without AiiDA. Return both nodes, its outputs and its requests."""
    with enable_caching():
        builders = [
            workflow.get_builder_from_protocol(code, None, 'fast', {'green_function': green_node(), **overrides})
            for overrides in pair
        ]
        first, second = (run_get_node(builder).node for builder in builders)
    values, requests = values_of(ports_of(builders[1])), []

    class Watched(LocalEngine):
        def __call__(self, request):
            requests.append(request)
            return super().__call__(request)

    program = program_class(name).model_validate(pair[1]['engine']['settings'])
    values['engine'] = Watched(name, program.restored(program.completed('fast', [bulk('Al')]), program.files()))
    return first, second, LocalChain().run(workflow._stage.__name__, values).outputs, requests


def assert_own_core(first, second, expected):
    one, other = (node.outputs.core.get_relaxed().forces for node in (first, second))
    assert other == pytest.approx(expected['core'].forces, abs=1e-6)
    assert one.shape != other.shape or np.abs(one - other).max() > 1e-4


@pytest.mark.slow
def test_another_solute_gets_its_own_energy_and_every_process_says_what_it_did(each_call):
    pair = [{**solute_inputs(element), 'engine': {'settings': ALLOY}} for element in ('vacancy', 'Ni')]
    first, second, expected, requests = with_and_without_cache(SolutesWorkChain, each_call, 'lammps', *pair)
    one, other = (value_of(node.outputs.solutes).bindings for node in (first, second))
    assert [{row.element for row in rows} for rows in (one, other)] == [{'vacancy'}, {'Ni'}]
    energies = [row.binding_energy for row in expected['solutes'].bindings]
    assert [row.binding_energy for row in other] == pytest.approx(energies, abs=1e-6)
    assert any(map(is_cached, jobs_of(second)))  # both begin with the pure crystal
    assert not is_mixed_up(second)

    status, report = format_call_graph(second), get_workchain_report(second, 'REPORT')
    assert 'advance_procedure' not in status
    assert all(call.label.startswith('Solutes, ') for call in second.called + jobs_of(second))
    for number, request in enumerate(requests, 1):
        line = f'Solutes, request {number}: {request.note}'.rstrip(': ')
        assert line in status
        assert line in report


@pytest.mark.slow
def test_another_k_gets_its_own_tip(each_call):
    shared = {**SMALL, 'regions': [6, 10, 17], 'engine': {'settings': chain.potential()}}
    pair = [{**shared, 'crack': {'k': k, 'height': 1.2}} for k in (0.2, 0.25)]
    first, second, expected, _ = with_and_without_cache(CrackWorkChain, each_call, 'lammps', *pair)
    assert_own_core(first, second, expected)
    assert any(map(is_cached, jobs_of(second)))


@pytest.mark.slow
def test_another_stress_or_potential_file_gets_its_own_core(each_call, tmp_path):
    def inputs(stress, potential):
        """The potential always has the same name."""
        (source,) = LammpsSettings(pair_style='eam/alloy', potential=potential).files().values()
        (path := tmp_path / potential / 'Al.eam.alloy').parent.mkdir(exist_ok=True)
        path.write_bytes(source.read_bytes())
        engine = {'settings': {'pair_style': 'eam/alloy', 'potential': str(path)}}
        dislocation = {'step': '1d', 'stress': [0, 0, 0, 0, stress, 0]}
        return {**SMALL, 'regions': [4, 7, 17.5], 'dislocation': dislocation, 'engine': engine}

    plain = inputs(0, ALLOY['potential'])
    for other in (inputs(0.1, ALLOY['potential']), inputs(0, 'Al_zhou.eam.alloy')):
        first, *rest, _ = with_and_without_cache(CoreWorkChain, each_call, 'lammps', plain, other)
        assert_own_core(first, *rest)
    assert all(map(is_cached, jobs_of(first)))


@pytest.mark.slow
def test_another_calculator_argument_gets_its_own_core_in_the_boxes_of_solve_study():
    def inputs(cutoff):
        settings = {'calculator': 'ase.calculators.emt:EMT', 'parameters': {'asap_cutoff': cutoff}, 'dft': True}
        relaxation = {'max_steps': 2, **chain.PLAIN}  # the undislocated reference, and the cluster
        return {**SMALL, 'dislocation': {'step': '1d'}, 'relaxation': relaxation, 'engine': {'settings': settings}}

    first, second, expected, requests = with_and_without_cache(
        CoreWorkChain, find_code('ase'), 'ase', inputs(False), inputs(True)
    )
    assert_own_core(first, second, expected)
    cluster, reference = (atoms.cell.array for request in requests for atoms in request.structures)
    assert np.linalg.det(reference) > 0
    for cell in (cluster, *(job.inputs.structures.get_atoms()[0].cell.array for job in jobs_of(second))):
        assert cell == pytest.approx(reference, abs=1e-9)


@pytest.mark.slow
def test_a_result_that_the_cache_of_1_1_mixed_up_is_named_and_not_reused(each_call, monkeypatch, tmp_path):
    def run(element, reuse):
        inputs = {**solute_inputs(element), 'given': {'green_function': green_node()}, 'reuse': reuse}
        return finished(chain.builder(StudyWorkChain, None, code=each_call, engine={'settings': ALLOY}, **inputs))

    compute = caller.CallerWorkChain._compute
    with monkeypatch.context() as patch, enable_caching():  # the calls as 1.1 made them
        patch.setattr(caller.CallerWorkChain, '_compute', lambda *own, history=None, **rest: compute(*own, **rest))
        patch.setattr(procedures, 'hash_covers', lambda inputs: True)
        right, wrong = run('vacancy', False), run('Ni', False)
    assert value_of(wrong.outputs.solutes).bindings[0].element == 'vacancy'
    assert [is_mixed_up(node) for node in (right, wrong)] == [False, True]
    assert 'Do not use this result' in invoke('export', wrong.pk, '--out', tmp_path, '--no-green')
    with enable_caching():
        assert value_of(run('Ni', True).outputs.solutes).bindings[0].element == 'Ni'


def test_a_procedure_that_asks_for_other_structures_after_an_upgrade_reuses_those_that_match(monkeypatch):
    def asking(*batches):
        def procedure():
            found = []
            for batch in batches:
                found += [result.energy for result in (yield Request([bulk(name, 'fcc', a) for name, a in batch]))]
            return found

        monkeypatch.setattr(procedures, 'procedure_at', lambda path: procedure)
        procedures._waiting.clear()

    def answered(request):
        evaluated.append([(atoms.symbols[0], round(2 * atoms.cell[0, 1])) for atoms in request.get_atoms()])
        energies = [atoms.numbers[0] * atoms.cell[0, 1] for atoms in request.get_atoms()]
        results = ForcesData(energies, [np.zeros((1, 3))] * len(energies))
        return procedures.advance_procedure(previous=request, history=procedures.history_of(request), results=results)

    evaluated = []
    asking([('Cu', 4), ('Cu', 6)], [('Al', 4)], [('Al', 8)])
    outputs = answered(procedures.advance_procedure(procedure=orm.Str('old'))['request'])
    asking([('Al', 4)], [('Ni', 4), ('Cu', 6)], [('Cu', 4)])
    while isinstance(outputs, dict):
        outputs = answered(outputs['request'])
    assert evaluated == [[('Cu', 4), ('Cu', 6)], [('Al', 4)], [('Ni', 4)]]
    assert outputs.get_list() == [13 * 2, 28 * 2, 29 * 3, 29 * 2]


CALCULATOR = """
import os
import numpy as np
from ase.calculators.emt import EMT

class Calculator(EMT):
    def calculate(self, atoms, *args):
        super().calculate(atoms, *args)
        if os.path.exists(os.path.join(os.path.dirname(__file__), 'spoil')) and not atoms.pbc.all():
            self.results['forces'] *= np.nan
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """The folder of an installed calculator, for this process and for jobs."""
    (tmp_path / 'own_emt.py').write_text(CALCULATOR)
    (tmp_path / 'own_emt-1.dist-info').mkdir()
    install(tmp_path, tmp_path.name)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv('PYTHONPATH', str(tmp_path), prepend=':')
    return tmp_path


def install(folder, version):
    (folder / 'own_emt-1.dist-info' / 'METADATA').write_text(f'Name: own_emt\nVersion: {version}\n')


OWN = {'engine': {'settings': {'calculator': 'own_emt:Calculator'}}}


def own_core():
    inputs = {**SMALL, **OWN, 'dislocation': {'step': '1d'}, 'given': {'green_function': green_node()}, 'reuse': True}
    inputs |= {'relaxation': {'max_force': 5.0, **chain.PLAIN}, 'core_energy': {'skip': True}}
    with enable_caching():
        return run_get_node(StudyWorkChain.get_builder_from_protocol(find_code('ase'), None, 'fast', inputs)).node


@pytest.mark.slow
def test_a_result_with_nan_or_from_another_version_is_neither_cached_nor_reused(package):
    (package / 'spoil').touch()
    assert not own_core().is_finished_ok
    (package / 'spoil').unlink()
    sound = own_core()
    assert sound.is_finished_ok, sound.exit_message
    assert not jobs_of(own_core())

    install(package, 'next')
    (job,) = jobs_of(upgraded := own_core())
    assert not is_cached(job)
    assert 'parent_folder' not in job.inputs
    assert 'the installed version is next' in get_workchain_report(upgraded, 'REPORT')


@pytest.mark.slow
def test_another_python_is_asked_for_its_versions(package):
    here = find_code('ase')
    (script := package / 'python').write_text(f'#!/bin/sh\nexec "{here.filepath_executable}" "$@"\n')
    script.chmod(0o755)
    other = orm.InstalledCode(here.computer, str(script), default_calc_job_plugin='ilgf.python').store()
    builder = CrystalWorkChain.get_builder_from_protocol(other, bulk('Al'), 'fast', OWN)
    assert dict(builder.engine.versions.get_list())['own_emt'] == package.name
