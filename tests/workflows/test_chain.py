"""The whole chain on the Al (111) twin, its stages alone, and the stored results that can stand in for them."""

from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from ase.build import bulk

from aiida_ilgf.data.structures import from_structure_data
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.crystal import CrystalWorkChain
from aiida_ilgf.workflows.force_constants import ForceConstantsWorkChain
from aiida_ilgf.workflows.green import GreenFunctionWorkChain
from aiida_ilgf.workflows.interface import InterfaceWorkChain
from aiida_ilgf.workflows.study import StudyWorkChain
from tests import systems
from tests.lattice.crystals import disguised
from tests.workflows import chain
from tests.workflows.chain import STEP, TWIN, builder, called, finished, jobs_of, response, stages_of, study


def test_the_chain_gives_what_the_library_gives_without_aiida():
    outputs = study().outputs
    energy = systems.relaxed_interface('al_twin').energy
    assert outputs.core.system['interface_energy'] == pytest.approx(energy, abs=0.01)
    assert response(outputs.green_function) == pytest.approx(response(chain.green_node()), abs=1e-3)
    assert outputs.core.get_relaxed().converged
    chain.assert_as_in_process(outputs.core)
    assert outputs.analysis.get_analysis().circuit_burgers == pytest.approx(outputs.core.system['burgers_xyz'], abs=0.1)


def test_the_core_tells_what_it_belongs_to():
    expected = {'formula': 'Al', 'interface': 'twin', 'plane': [1, 1, 1], 'line': [1, -1, 0], 'engine': 'lammps'}
    assert study().outputs.core.system.items() >= expected.items()


def test_data_links_alone_lead_from_the_core_to_the_crystal_through_every_calculation():
    node = study()
    found = chain.ancestors(node.outputs.analysis)
    assert {node.inputs.crystal.pk, node.inputs.dislocation.pk, node.inputs.interface.pk} <= found
    calculations = [child for child in node.called_descendants if isinstance(child, orm.CalculationNode)]
    assert {child.pk for child in calculations} <= found | chain.ancestors(node.outputs.model)


def test_clean_workdir_leaves_no_folder():
    assert [Path(job.get_remote_workdir()).exists() for job in jobs_of(study())] == [False] * len(jobs_of(study()))


def test_the_crystal_relaxes_alone_and_keeps_its_axes_and_its_folder():
    start = disguised(bulk('Al', a=4.2), 3)
    node = finished(builder(CrystalWorkChain, start))
    scale = (systems.crystal('al_twin').get_volume() / start.get_volume()) ** (1 / 3)
    assert from_structure_data(node.outputs.crystal).cell.array == pytest.approx(scale * start.cell.array, abs=1e-4)
    assert Path(jobs_of(node)[0].get_remote_workdir()).exists()


@pytest.mark.slow
def test_the_stages_run_alone_and_their_results_need_no_engine():
    crystal = systems.crystal('al_twin')
    bicrystal = finished(builder(InterfaceWorkChain, crystal, **TWIN)).outputs.bicrystal
    given = {'bicrystal': bicrystal}
    for port, structure in {'lower_constants': crystal, 'interface_constants': bicrystal}.items():
        alone = builder(ForceConstantsWorkChain, structure, force_constants={'elastic': 'skip'})
        given[port] = finished(alone).outputs.constants
    node = finished(GreenFunctionWorkChain.get_builder_from_protocol(None, None, 'fast', {'given': given}))
    assert not jobs_of(node)
    assert response(node.outputs.green_function) == pytest.approx(response(study().outputs.green_function), abs=1e-4)


@pytest.mark.parametrize(
    ('ports', 'stages'),
    [
        (['crystal', 'interface_constants'], ['force_constants', 'green', 'interface']),
        (['bicrystal', 'lower_constants', 'interface_constants'], ['green']),
    ],
)
@pytest.mark.slow
def test_the_top_workflow_computes_only_what_is_not_given(ports, stages):
    stored = {
        'crystal': called(study(), 'crystal').outputs.crystal,
        'bicrystal': study().outputs.bicrystal,
        **{port: called(study(), port).outputs.constants for port in ('lower_constants', 'interface_constants')},
    }
    given = {port: stored[port] for port in ports}
    crystal = given.pop('crystal', None)
    node = finished(builder(StudyWorkChain, crystal, **TWIN, given=given, keep=crystal and ['crystal']))
    assert stages_of(node) == stages
    assert {stored[port].pk for port in ports} <= chain.ancestors(node.outputs.green_function)
    assert response(node.outputs.green_function) == pytest.approx(response(study().outputs.green_function), abs=1e-4)


def test_the_top_workflow_takes_a_greens_function():
    node = finished(builder(StudyWorkChain, None, **STEP, given={'green_function': study().outputs.green_function}))
    assert stages_of(node) == ['core']
    assert np.array_equal(node.outputs.core.get_atoms().positions, study().outputs.core.get_atoms().positions)


@pytest.mark.slow
def test_what_fits_the_first_guess_but_not_the_relaxed_crystal_has_an_exit_code():
    phases = {'upper_crystal': bulk('Ni', a=3.6), 'interface': {'plane': '(1 1 1)', 'max_strain': 0.0001}}
    made = builder(StudyWorkChain, bulk('Cu', a=3.6), 'cu_ni', line=TWIN['line'], **phases)
    node = finished(made, Exit.ERROR_INVALID_INPUT)
    assert 'max_strain' in node.exit_message
    assert stages_of(node) == ['crystal', 'crystal', 'green']
