"""The commands under ``query``."""

import json

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from aiida_ilgf.cli import main
from aiida_ilgf.inputs.notation import parse_indices
from aiida_ilgf.report.text import indices
from tests.fixtures.answers import archived_study
from tests.fixtures.make_archive import ANSWERS, GROUP


@pytest.fixture(scope='module')
def study():
    return archived_study()


def query(*words, status=0):
    result = CliRunner().invoke(main, ['query', *map(str, words)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_cores_are_listed(study):
    rows = query('cores', '--group', GROUP, '--burgers', 'a/6<112>', '--converged').splitlines()[2:]
    assert sorted(int(row.split()[0]) for row in rows) == sorted(core.pk for core in study.outputs.cores.values())
    assert all('twin (1 1 1)  1/6 [-1 -1 2]' in row for row in rows)
    assert query('cores', '--group', GROUP, '--unconverged') == 'There is no such core.\n'
    assert json.loads(query('cores', '--element', 'Xe', '--json')) == {'format_version': 1, 'cores': []}


def test_json_gives_the_recorded_answers(study):
    recorded = json.loads(ANSWERS.read_text('utf-8'))
    behind = json.loads(query('behind', study.pk, '--json'))
    assert behind['nodes']['green_function']['uuid'] == recorded['green_function']
    assert [job['uuid'] for job in behind['jobs']] == [uuid for jobs in recorded['jobs'].values() for uuid in jobs]
    dependents = json.loads(query('dependents', recorded['jobs']['core'][0], '--json'))['cores']
    assert [core['uuid'] for core in dependents] == [recorded['lowest']]
    assert json.loads(query('cost', study.uuid, '--json'))['own'] == pytest.approx(recorded['cost']['own'])


def test_tables_name_the_nodes_and_the_stages(study):
    assert study.outputs.green_function.uuid in query('behind', study.outputs.core.pk)
    calls = str(study.outputs.core.base.attributes.get('force_calls'))
    assert query('cost', study.outputs.core.pk).splitlines()[-1].split()[:5] == ['Sum,', 'own', calls, '0', calls]
    job = study.outputs.core.creator
    for words in (('behind', study.outputs.core.pk), ('cost', study.pk), ('cost', job.pk)):
        first, second, *_ = (line.split(maxsplit=1) for line in query(*words).splitlines())
        assert (first, second) == (['Study', study.label], ['Engine', 'LAMMPS: eam/alloy with Al.eam.alloy'])


@pytest.mark.parametrize(
    ('words', 'message'), [(('cost', '987654321'), 'There is no node'), (('cores', '--plane', '11'), 'is not a plane')]
)
def test_bad_input_gives_one_message(words, message):
    (line,) = query(*words, status=1).splitlines()
    assert message in line


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3).filter(any), st.integers(1, 60))
def test_printed_indices_read_back(numbers, divisor):
    vector = [round(number / divisor, 6) for number in numbers]
    assert parse_indices(indices(vector)) == pytest.approx(vector, abs=5.01e-4)
