"""A whole DFT study through the command line, with orbital-free DFT so that the core can converge."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from aiida import orm

from aiida_ilgf import load_study
from aiida_ilgf.campaign.members import Member
from aiida_ilgf.campaign.table import result_rows
from aiida_ilgf.defects.cluster import undislocated
from aiida_ilgf.procedure import Request
from aiida_ilgf.provenance.queries import find_cores
from aiida_ilgf.study.chain.core_steps import boxed
from tests.commands import invoke

STUDY = Path(__file__).parents[2] / 'benchmarks' / 'dft' / 'mg_twin_disconnection_orbital_free.yaml'


@pytest.mark.reference
@pytest.mark.slow
def test_a_disconnection_converges_in_few_force_calls_and_states_its_error(tmp_path):
    output = invoke('run', STUDY, '--out', tmp_path)
    summary = json.loads((tmp_path / 'summary.json').read_text('utf-8'))
    assert 'Interface, step 2' in output
    assert (summary['status'], summary['warnings']) == ('converged', [])
    assert summary['force_calls'] <= 10
    assert 0 < summary['error']['surface'] <= summary['error']['positions'] < 0.03

    # The stored core keeps its warnings about sizes. Like the summary, the campaign's table and the queries omit them.
    core = orm.load_node(summary['uuid']).outputs.core
    (row,) = result_rows([Member('step', 'done', pk=summary['pk'])])
    (record,) = (one for one in find_cores(element='Mg') if one.pk == core.pk)
    assert core.warnings
    assert (row['warnings'], record.warnings) == ('', ())

    # Two new force calls find the written atoms at rest, although the surface alone exerts much larger forces.
    outputs, engine = orm.load_node(summary['uuid']).outputs, load_study(STUDY).engine.settings
    cluster = outputs.core.get_relaxed().cluster
    perfect, sources = undislocated(outputs.green_function.get_green_function(), cluster)
    structures = boxed([ase.io.read(tmp_path / 'relaxed.extxyz'), perfect], cluster, engine.vacuum)
    on_core, on_perfect = (result.forces for result in engine.runner()(Request(structures)))
    assert np.abs(on_core[: len(sources)] - on_perfect[sources]).max() < 0.002 < np.abs(on_perfect[sources]).max() / 5
