"""Which studies measure their force constants along the line, what that costs, and what they still share."""

import pytest
from ase.build import bulk

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.chain import steps
from aiida_ilgf.study.chain.values import LocatedInterface
from aiida_ilgf.study.file import load_study
from aiida_ilgf.study.local import LocalEngine
from aiida_ilgf.study.plan import plan_study, planned_inputs
from aiida_ilgf.workflows.study import StudyWorkChain
from tests import systems
from tests.commands import write_study
from tests.workflows import chain

DFT = {'engine': {'ase': {'calculator': 'gpaw:GPAW'}}}
SOLUTES = {'solutes': {'elements': 'vacancy', 'radius': 3}}
BULK = {'interface': {'plane': '(1 1 1)'}, 'dislocation': {'burgers': '1/2 [1 -1 0]'}}


@pytest.mark.parametrize(
    ('changes', 'size'),
    [
        ({}, None),
        (SOLUTES, 14),
        ({'periods': 2}, 14),
        (SOLUTES | {'force_constants': {'interface_size': 11}}, 11),
        (SOLUTES | {'force_constants': {'line_size': 0}}, None),
        (SOLUTES | BULK, None),
        (SOLUTES | DFT, None),
        (DFT | {'force_constants': {'line_size': '0.5 nm'}}, 5),
    ],
)
def test_only_a_cheap_engine_at_an_interface_measures_them_unasked(tmp_path, changes, size):
    assert planned_inputs(load_study(write_study(tmp_path, **changes)))['force_constants'].line_size == size


def test_the_plan_counts_the_longer_supercell_and_a_size_within_one_period_changes_nothing(tmp_path):
    studies = (load_study(write_study(tmp_path, **DFT, force_constants={'line_size': size})) for size in (0, 2, 5))
    plain, short, long = (plan_study(study).work[-1] for study in studies)
    assert short.inputs['force_constants'] == plain.inputs['force_constants']
    few, many = (work.requests[0].structures for work in (plain, long))
    assert len(many[0]) == 2 * len(few[0])
    assert len(many) > len(few)


@pytest.mark.slow
def test_single_displacements_in_two_periods_draw_a_warning(tmp_path):
    relaxed, study = systems.relaxed_interface('al_twin'), load_study(write_study(tmp_path))
    plan = {'structure': LocatedInterface(relaxed.bicrystal, relaxed.cell, None), 'size': 5, 'amplitude': 0.01}
    engine = LocalEngine.of(study.engine, 'fast', [relaxed.cell])
    results = engine(Request(steps.displace(**plan, line_size=5), 'interface', 'displacements'))
    with pytest.warns(IlgfWarning, match='Raise force_constants.line_size'):
        steps.collect_force_constants(**plan, results=results, line_size=5)


@pytest.mark.slow
def test_a_core_of_two_periods_gets_them_through_the_workflow():
    given = {port: node for port, node in chain.parts().items() if port != 'interface_constants'}
    inputs = {'dislocation': {'step': '1d', 'periods': 2}, 'regions': chain.STEP['regions'], 'given': given}
    node = chain.finished(chain.builder(StudyWorkChain, bulk('Al'), **inputs, relaxation={'max_force': 0.05}))
    green = node.outputs.green_function
    assert green.diagnostics['waves'] == {'resolved': True, 'unstable_length': None}
    assert not any('along the line' in text for text in green.warnings)
    assert green.get_green_function().constants.unsummed.keys.shape[1] == 4
    assert chain.called(node, 'displace').inputs.line_size.pk in chain.ancestors(node.outputs.core)
