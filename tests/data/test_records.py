"""Each node gives back, bit for bit, the object that it was made from."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from aiida import orm
from aiida.plugins import DataFactory
from aiida.plugins.entry_point import get_entry_point_names
from ase import Atoms

from aiida_ilgf.analysis.structure import analyze
from aiida_ilgf.data.core import StepData
from aiida_ilgf.data.record import RecordData
from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.errors import IlgfError
from aiida_ilgf.green.diagnostics import solve_green
from aiida_ilgf.green.stability import Mode
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.procedure import Result
from aiida_ilgf.relaxation import machine
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests import harmonic, systems
from tests.lattice.crystals import antiferromagnet
from tests.relaxation.tools import evaluate

NAME = 'al_twin'


@cache
def relaxation():
    """A cluster and its first steps."""
    green, settings = harmonic.green(NAME), RelaxationSettings(max_force=1e-6)
    cluster = build_cluster(green, Dislocation(step='1d', stress=(0, 0, 0, 0, 0.01, 0)), [7, 13.5, 20.5])
    steps = {0: machine.begin(green, cluster, settings)}
    for index in range(3):
        results = evaluate(steps[index].structures, systems.calculator(NAME))
        steps[index + 1] = machine.advance(green, cluster, settings, steps, *results)
    return cluster, steps


@cache
def contents():
    """For each entry point, the node's arguments by the name of the method that returns each, and its other ones."""
    relaxed, green, (cluster, steps) = systems.relaxed_interface(NAME), harmonic.green(NAME), relaxation()
    core, matrix = machine.outcome(green, cluster, steps), np.random.default_rng(0).normal(size=(6, 6))
    mode = Mode(0.3, -1 / 3, np.arange(2), matrix[:2, :3] + 1j * matrix[:2, 3:])
    return {
        'grains': ({'grains': orient(antiferromagnet(), Interface(plane=(1, 1, 0)), (0, 0, 1))}, {}),
        'bicrystal': ({'bicrystal': relaxed.bicrystal, 'atoms': relaxed.cell}, {'energy': relaxed.energy}),
        'force_constants': ({'force_constants': harmonic.parts(NAME)[3], 'stress_strain': matrix}, {}),
        'joined': ({'joined': harmonic.joined(NAME), 'stress_strain': (matrix, None)}, {}),
        'green': ({'green_function': green}, {}),
        'mode': ({'mode': mode}, {'in_bulk': False, 'message': 'It buckles.'}),
        'cluster': ({'cluster': cluster}, {}),
        'step': ({'step': dataclasses.replace(steps[0], structures=[])}, {}),
        'core': ({'relaxed': core}, {'position': (1.0, 2.0)}),
        'model': ({'model': core.model}, {'fingerprint': 'abc'}),
        'result': ({'result': Result(1 / 3, matrix[:, :3], atoms=relaxed.cell)}, {}),
        'core_analysis': ({'analysis': analyze(core.cluster, relaxed.bicrystal)}, {}),
    }


def assert_identical(found, expected):
    if hasattr(expected, 'from_state'):
        assert type(found) is type(expected)
        found, expected = ((green.constants, green.state(), green.pole) for green in (found, expected))
    elif isinstance(expected, Atoms):
        found, expected = ((atoms.arrays, atoms.cell.array, atoms.pbc) for atoms in (found, expected))
    elif dataclasses.is_dataclass(expected):
        assert type(found) is type(expected)
        names = [field.name for field in dataclasses.fields(expected)]
        found, expected = ({name: getattr(one, name) for name in names} for one in (found, expected))

    if isinstance(expected, np.ndarray):
        assert (found.dtype, found.shape, found.tobytes()) == (expected.dtype, expected.shape, expected.tobytes())
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_identical(found[key], expected[key])
    elif isinstance(expected, list | tuple):
        assert type(found) is type(expected)
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        assert found == expected


RECORDS = [
    name.removeprefix('ilgf.')
    for name in get_entry_point_names('aiida.data')
    if name.startswith('ilgf.') and issubclass(DataFactory(name), RecordData)
]


@pytest.mark.parametrize('name', RECORDS)
def test_a_stored_node_gives_its_objects_back(name):
    objects, others = contents()[name]
    node = orm.load_node(DataFactory(f'ilgf.{name}')(*objects.values(), **others).store().uuid)
    for getter, expected in objects.items():
        assert_identical(getattr(node, f'get_{getter}')(), expected)


@pytest.mark.parametrize('name', RECORDS)
def test_a_newer_format_is_refused(name):
    objects, others = contents()[name]
    node = DataFactory(f'ilgf.{name}')(*objects.values(), **others)
    node.base.attributes.set('format_version', node._version + 1)
    with pytest.raises(IlgfError, match='Upgrade aiida-ilgf'):
        getattr(node.store(), f'get_{next(iter(objects))}')()


def test_the_function_of_the_papers_method_comes_back_too():
    green = solve_green(harmonic.joined('al_perfect'), method='paper', tolerance=1e-3, reach=10.0)
    assert_identical(DataFactory('ilgf.green')(green).store().get_green_function(), green)


def test_a_step_finds_the_earlier_ones_that_it_needs():
    node, steps = None, relaxation()[1]
    for step in steps.values():
        node = StepData(step, node).store()
    assert len(step.needs) > 1
    assert_identical(node.get_steps(), {n: dataclasses.replace(steps[n], structures=[]) for n in step.needs})
