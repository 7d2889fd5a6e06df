"""Core energies and gamma surfaces with provenance, in one job and with a LAMMPS that needs a job for each request."""

import csv
import json

import pytest
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_ilgf import solve_study
from aiida_ilgf.campaign.members import Member
from aiida_ilgf.campaign.table import results_csv
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.workflows.queries import cost_of, find_cores
from aiida_ilgf.workflows.study import StudyWorkChain
from tests.commands import invoke, write_study
from tests.fixtures.answers import Page
from tests.workflows import chain

SCREW = {
    'interface': {'plane': '(1 1 1)'},
    'dislocation': {'burgers': '1/2 [1 -1 0]'},
    'regions': [9, 14, 21],
    'core_energy': None,
    'gamma_surface': {'spacing': 0.5},
}


@pytest.mark.slow
def test_both_are_those_of_solve_study_and_reach_every_output(tmp_path):
    invoke('run', study := write_study(tmp_path, **SCREW), '--out', out := tmp_path / 'out', '--no-green')
    summary, expected = json.loads((out / 'summary.json').read_text('utf-8')), solve_study(study)
    energy = summary['core_energy']['energy']
    assert energy == pytest.approx(expected.core_energy.energy, abs=1e-6)
    assert expected.core.cluster.dislocation.partials[0].center[1] == expected.gamma_surface.height
    rows = list(csv.DictReader((out / 'gamma.csv').open(encoding='utf-8')))
    assert list(rows[0]) == ['x', 'y', 'energy']
    assert [float(row['energy']) for row in rows] == pytest.approx(expected.gamma_surface.energies.ravel(), abs=1e-3)
    assert {'Core energy', 'Stable faults'} <= set(Page((out / 'report.html').read_text('utf-8')).text)
    assert 'gamma.png' in summary['files']

    (record,) = [core for core in find_cores(element='Al') if core.uuid == summary['nodes']['core']]
    assert record.properties['core_energy']['energy'] == energy
    (row,) = csv.DictReader(results_csv([Member('screw', 'done', pk=summary['pk'])]).splitlines())
    assert float(row['core_energy']) == energy
    assert float(row['stable_fault']) == summary['gamma_surface']['stable_energy']
    assert {'core energy', 'gamma surface'} < {cost.stage for cost in cost_of(summary['pk']).stages}

    code, core = chain.scripted_code(tmp_path), orm.load_node(summary['nodes']['core'])
    again = chain.finished(chain.builder(WorkflowFactory('ilgf.core_energy'), core, code=code))
    assert again.outputs.core_energy.get_result().energy == pytest.approx(energy, abs=1e-6)
    assert len(chain.runs_in(tmp_path)) == 1


@pytest.mark.slow
def test_dft_gives_the_prefactor_for_nothing_and_a_screws_energy_for_three_force_calls():
    def study(**ports):
        settings = {'calculator': 'ase.calculators.emt:EMT', 'dft': True}
        ports |= {
            'dislocation': {'burgers': '1/2 [1 -1 0]', 'center': [1.2, 1.1]},
            'regions': [4, 7, 13],
            'reuse': True,
        }
        ports |= {'given': {'green_function': chain.green_node()}, 'engine': {'settings': settings}}
        ports['relaxation'] = {'max_force': 5.0, 'subtract_surface_forces': False, **chain.PLAIN}
        return chain.finished(StudyWorkChain.get_builder_from_protocol(find_code('ase'), None, 'fast', ports))

    unasked, asked = study(), study(core_energy={})
    first, second = (run.outputs.core_energy.get_result() for run in (unasked, asked))
    assert (first.energy, first.prefactor, 'core_energy: {}' in first.reason) == (None, second.prefactor, True)
    assert 'core_energy' not in chain.stages_of(unasked)
    assert sum(job.outputs.results.count for job in chain.jobs_of(asked)) == second.force_calls == 3
    assert second.energy is not None
