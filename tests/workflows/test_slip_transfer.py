"""Slip transfer with provenance: from a study file to every output, and on after a stop."""

import csv
import json
import re

import ase.io
import pytest
from aiida.plugins import WorkflowFactory

from aiida_ilgf.campaign.members import Member
from aiida_ilgf.campaign.table import results_csv
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.queries import cost_of, find_transfers
from tests.commands import invoke, write_study
from tests.fixtures.answers import Page
from tests.workflows import chain

SCREW = {'dislocation': {'burgers': '1/2 [1 -1 0]'}, 'regions': [9, 13, 20]}
GLIDE = {'glide_plane': '(1 1 -1)', 'distance': 10}


def test_check_names_the_planes_that_would_do(tmp_path):
    study = write_study(tmp_path, **SCREW, slip_transfer={'glide_plane': '(1 0 0)'})
    assert '(1 1 -1)' in invoke('check', study, status=1)
    study = write_study(tmp_path, **SCREW, slip_transfer=GLIDE)
    assert 'z = -10.0 Å to the interface' in invoke('check', study, '--out', tmp_path / 'start.png')
    assert 'cannot be combined with barrier' in invoke(
        'check', write_study(tmp_path, **SCREW, slip_transfer=GLIDE, barrier={}), status=1
    )


@pytest.mark.slow
def test_the_outcome_reaches_every_output(tmp_path):
    study = write_study(tmp_path, **SCREW, slip_transfer=GLIDE)
    printed = invoke('run', study, '--out', out := tmp_path / 'out', '--no-green')
    assert re.search(r'Glide of .* GPa, step 2, starting from a largest force of .* eV/Å', printed)
    summary = json.loads((out / 'summary.json').read_text('utf-8'))
    found = summary['slip_transfer']
    assert found['outcome'] == 'absorbed'
    assert found['incoming']['indices'] == '1/2 [1 -1 0]'
    assert sorted(one['indices'] for one in found['products']) == ['1/6 [1 -2 1]', '1/6 [2 -1 -1]']
    assert all('1/6 [1 -2 1]' in text for text in (printed, (out / 'report.html').read_text('utf-8')))
    assert ('to contain the partials' in printed) == found['regions_grew']
    assert len(ase.io.read(out / 'transfer.extxyz', ':')) > len(found['distances']) == len(found['energies'])
    assert {'Critical stress', 'Product', 'm′'} <= set(Page((out / 'report.html').read_text('utf-8')).text)
    assert {'transfer.png', 'transfer_end.png'} < set(summary['files'])

    stress, uuid = found['critical_stress'], summary['nodes']['slip_transfer']
    assert uuid in [one.uuid for one in find_transfers(element='Al', outcome='absorbed', max_stress=stress + 0.01)]
    assert uuid not in [
        one.uuid for one in find_transfers(min_stress=stress + 0.01) + find_transfers(outcome='blocked')
    ]
    table = invoke('query', 'transfers', '--element', 'Al')
    assert re.search(rf'{summary["name"]} .* LAMMPS: eam/fs with Al_mm.eam.fs +absorbed', table)
    (row,) = csv.DictReader(results_csv([Member('screw', 'done', pk=summary['pk'])]).splitlines())
    assert (row['outcome'], float(row['critical_stress'])) == ('absorbed', stress)
    assert 'slip transfer' in {cost.stage for cost in cost_of(summary['pk']).stages}


@pytest.mark.slow
def test_a_run_that_was_stopped_repeats_no_force_call(tmp_path):
    code = chain.scripted_code(tmp_path, before='[ -e "$folder/mended" ] || [ $run -lt 3 ] || exit 1')
    keys = {**SCREW, 'slip_transfer': GLIDE | {'max_steps': 3}, 'code': code, 'reuse': True}
    builder = chain.builder(WorkflowFactory('ilgf.slip_transfer'), chain.green_node(), **keys)
    chain.finished(builder, Exit.ERROR_JOB_FAILED)
    before = len(chain.runs_in(tmp_path))
    (tmp_path / 'mended').touch()
    found = chain.finished(builder, Exit.ERROR_NOT_CONVERGED).outputs.slip_transfer.get_result()
    assert (found.outcome, found.force_calls, len(chain.runs_in(tmp_path)) - before) == (None, 4, 2)
    assert 'slip_transfer.max_steps' in found.failure


@pytest.mark.slow
def test_a_start_that_the_twin_absorbs_is_an_outcome_in_the_ranking(tmp_path):
    keys = {'regions': [7, 12, 19], 'starts': [[1.24, -1.17], [-4.1, -15.1]], 'relaxation': {'max_force': 0.002}}
    printed = invoke('run', write_study(tmp_path, **SCREW | keys), '--out', out := tmp_path / 'out', '--no-green')
    summary = json.loads((out / 'summary.json').read_text('utf-8'))
    cores = summary['ranking']['cores']
    assert {row['name']: row.get('outcome') for row in cores} == {'start_0': 'absorbed', 'start_1': None}
    # The products may come to rest in the lattice friction, and then have the lower energy. Otherwise they come last.
    assert cores[0]['name'] == ('start_1' if None in [row['energy'] for row in cores] else 'start_0')
    assert 'absorbed, with the products' in printed
    assert not any('left out of the ranking' in text for text in summary['warnings'])
    rows = csv.DictReader(results_csv([Member('screw', 'done', pk=summary['pk'])]).splitlines())
    assert next(rows)['outcome'] == 'absorbed'
