"""What each workflow promises before it runs: help, exit codes, protocols, and the refusal of bad input."""

from pathlib import Path

import pytest
from aiida import orm
from aiida.engine import run_get_node
from aiida.plugins import WorkflowFactory
from aiida.plugins.entry_point import get_entry_point_names
from ase.build import bulk

from aiida_ilgf.data.lattice import BicrystalData
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.study.protocols import PROTOCOLS
from tests import systems
from tests.workflows.chain import STEP, TWIN, builder, green_node, parts, potential

STAGES = {
    'crystal': {},
    'interface': TWIN,
    'force_constants': {},
    'green': TWIN,
    'core': STEP,
    'starts': {**STEP, 'starts': [[1, 0], [2, 0]]},
    'study': TWIN | STEP,
}
REFERENCE = Path(__file__).parents[2] / 'docs' / 'reference' / 'workflows.md'


def workflow(name):
    return WorkflowFactory(f'ilgf.{name}')


def subject(name):
    return green_node() if name in ('core', 'starts') else bulk('Al')


def ports_of(namespace):
    for name, port in namespace.items():
        if name != 'metadata':
            yield port
            yield from ports_of(port) if hasattr(port, 'ports') else ()


@pytest.mark.parametrize('name', [*STAGES, 'engine.lammps', 'engine.pw'])
def test_every_port_has_help_and_every_exit_code_a_message(name):
    spec = workflow(name).spec()
    assert [port.name for port in [*ports_of(spec.inputs), *ports_of(spec.outputs)] if not port.help] == []
    ours = {label: code for label, code in spec.exit_codes.items() if code.status >= 200}
    assert 'ERROR_JOB_FAILED' in ours
    assert all(code.status == Exit[label] and code.message for label, code in ours.items())


def test_the_top_workflow_declares_every_exit_code():
    assert {code.status for code in workflow('study').exit_codes.values()} >= set(Exit)


def test_the_reference_names_every_entry_point_port_and_exit_code():
    groups = ('aiida.workflows', 'aiida.calculations', 'aiida.data')
    names = {name for group in groups for name in get_entry_point_names(group) if name.startswith('ilgf.')}
    for spec in (workflow(name).spec() for name in STAGES):
        names |= {port.name for port in [*ports_of(spec.inputs), *ports_of(spec.outputs)]}
    text = REFERENCE.read_text('utf-8')
    assert sorted(name for name in names if f'{name}`' not in text) == []
    assert [status for status in Exit if f'| {status.value} | `{status.name}`' not in text] == []


@pytest.mark.parametrize('name', STAGES)
def test_each_protocol_gives_valid_inputs_and_a_tighter_one_asks_for_more(name, lammps_code):
    overrides, limits = {**STAGES[name], 'engine': {'settings': potential()}}, []
    for protocol in PROTOCOLS:
        made = workflow(name).get_builder_from_protocol(lammps_code, subject(name), protocol, overrides)
        inputs, ports = made._inputs(prune=True), workflow(name).spec().inputs
        assert ports.validate(ports.pre_process(inputs)) is None
        limits.append(inputs.get('relaxation', inputs['engine']['settings'])['max_force'])
    assert limits[0] >= limits[1] > limits[2]


def test_an_override_wins_over_the_protocol_and_leaves_the_rest_of_it():
    made = builder(workflow('study'), bulk('Al'), **TWIN, **STEP, force_constants={'bulk_size': '1 nm'})
    assert (made.force_constants['bulk_size'], made.force_constants['interface_size']) == (10, 14)


@pytest.mark.parametrize('name', STAGES)
def test_an_unknown_override_or_protocol_is_an_error(name, lammps_code):
    with pytest.raises(InputError, match='Did you mean metadata'):
        builder(workflow(name), subject(name), **STAGES[name], metdata={})
    with pytest.raises(InputError, match=r'engine\.setings'):
        builder(workflow(name), subject(name), **STAGES[name], engine={'setings': {}})
    with pytest.raises(InputError, match='not a protocol'):
        workflow(name).get_builder_from_protocol(lammps_code, subject(name), 'quick', STAGES[name])


@pytest.mark.parametrize(
    ('name', 'overrides', 'key'),
    [
        ('study', {'relaxation': {'max_forse': 1}}, 'max_forse'),
        ('study', {'given': {'gren_function': None}}, 'given.gren_function'),
        ('study', {'regions': [1, 2]}, 'regions'),
        ('study', {'starts': []}, 'starts'),
        ('interface', {'unstable': {'wave': None}}, 'unstable.wave'),
        ('green', {'upper_crystal': bulk('Ni')}, 'Ni'),
    ],
)
def test_a_bad_value_is_named(name, overrides, key):
    with pytest.raises(InputError) as caught:
        builder(workflow(name), subject(name), **STAGES[name] | overrides)
    assert key in caught.value.located


def perfect():
    relaxed = systems.relaxed_interface('al_perfect')
    return BicrystalData(relaxed.bicrystal, relaxed.cell)


@pytest.mark.parametrize(
    ('name', 'overrides', 'without', 'message'),
    [
        ('interface', dict, 'engine', 'Give an engine'),
        ('interface', dict, 'line', 'line direction is missing'),
        ('interface', lambda: {'line': '[1 1 0]'}, None, 'line'),
        ('interface', lambda: {'unstable': {'bicrystal': parts()['bicrystal']}}, None, 'give both unstable'),
        ('force_constants', lambda: {'structure': perfect()}, None, 'no interface force constants'),
        ('green', dict, 'crystal', 'crystal is missing'),
        ('green', dict, 'engine', 'force constants of the crystal'),
        ('green', lambda: {'given': {'lower_constants': parts()['lower_constants']}}, 'engine', 'of the interface'),
        ('green', lambda: {'given': parts(), 'force_constants': {'elastic': 'check'}}, 'engine', 'elastic constants'),
        ('green', lambda: {'given': {'lower_constants': orm.Int(1)}}, None, 'holds no force constants'),
        ('green', lambda: {'keep': ['crystl']}, None, 'not the name of an input structure'),
        ('core', dict, 'regions', 'needs this input'),
        ('core', lambda: {'dislocation': {'burgers': '1/5 [1 -1 0]'}}, None, 'Burgers'),
        ('starts', lambda: {'regions': [7, 13, 14]}, None, 'Region 3 is 1.0 Å thick'),
        ('study', lambda: {'regions': [7, 6, 20]}, None, 'each larger than the last'),
        ('study', lambda: {'starts': [[0, 0]]}, 'dislocation', 'needs a dislocation'),
        (
            'study',
            lambda: {
                'relaxation': {'method': 'fixed'},
                'surrogate': {'code': 'ilgf-lammps', 'settings': potential()},
            },
            None,
            'cannot use a surrogate',
        ),
    ],
)
def test_bad_input_is_refused_before_anything_runs(name, overrides, without, message):
    def launch():
        inputs = builder(workflow(name), subject(name), **STAGES[name] | overrides())._inputs(prune=True)
        run_get_node(workflow(name), {key: value for key, value in inputs.items() if key != without})

    processes = orm.QueryBuilder().append(orm.ProcessNode)
    before = processes.count()
    with pytest.raises(ValueError, match=message):
        launch()
    assert processes.count() == before
