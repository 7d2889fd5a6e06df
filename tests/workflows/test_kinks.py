"""Kinks with provenance: from a study file to every output."""

import csv
import json

import ase.io
import pytest
from aiida import orm

from aiida_ilgf.campaign.members import Member
from aiida_ilgf.campaign.table import results_csv
from aiida_ilgf.workflows.queries import cost_of, find_cores
from tests.commands import invoke, write_study
from tests.fixtures.answers import Page

IRON = {
    'crystal': {'element': 'Fe', 'lattice': 'bcc', 'a': 2.855},
    'interface': {'plane': '(1 -1 0)'},
    'line': '[1 1 1]',
    'dislocation': {'burgers': '1/2 [1 1 1]'},
    'regions': [5, 9, 19.7],
    'relaxation': {'max_force': 0.003, 'estimate_error': False, 'exterior': 'harmonic'},
    'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'Fe_mm.eam.fs'}},
}


@pytest.mark.slow
def test_the_kinks_reach_every_output(tmp_path):
    kinks = {'stresses': [0.6], 'periods': 56, 'energy_tolerance': 0.005}
    study = write_study(tmp_path, **IRON, barrier={}, kinks=kinks)
    printed = invoke('run', study, '--out', out := tmp_path / 'out', '--no-green')
    summary = json.loads((out / 'summary.json').read_text('utf-8'))
    found = summary['kinks']
    assert (found['method'], found['periods']) == ('atomistic', [56, 56])
    assert 0 < found['enthalpies'][0] < found['pair_energy']
    assert f'{found["pair_energy"]:.3f}' in printed
    assert 'kink pair at a shear stress of 0.6 GPa, step 2, starting from a largest force of' in printed
    assert [atoms.info['resolved_stress'] for atoms in ase.io.read(out / 'kinks.extxyz', ':')] == [0, 0.6]
    assert {'Kink pair', 'Enthalpy at 0.6 GPa'} <= set(Page((out / 'report.html').read_text('utf-8')).text)
    assert 'kinks.png' in summary['files']

    outputs = orm.load_node(summary['pk']).outputs
    (record,) = (one for one in find_cores(element='Fe') if one.pk == outputs.core.pk)
    assert record.properties['kinks']['pair_energy'] == found['pair_energy']
    (row,) = csv.DictReader(results_csv([Member('screw', 'done', pk=summary['pk'])]).splitlines())
    assert float(row['kink_pair']) == found['pair_energy']
    assert 'kinks' in {cost.stage for cost in cost_of(summary['pk']).stages}
    invoke('export', str(summary['pk']), '--training-set', '--no-green', '--out', tmp_path / 'set')
    frames = [
        atoms for atoms in ase.io.read(tmp_path / 'set/training.extxyz', ':') if atoms.info['config_type'] == 'kinks'
    ]
    assert {round(atoms.cell[1, 1] / 2.473) for atoms in frames} == {1, 2}
