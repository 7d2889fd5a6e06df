"""The JSON Schema, the reference page and the template all agree with the models."""

import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

from aiida_ilgf.study.file import Study
from aiida_ilgf.study.schema import json_schema, reference_page, study_template

TEMPLATE = yaml.safe_load(study_template())
OPTIONS = [yaml.safe_load(line) for line in re.findall(r'^# ([a-z_]+: .*)', study_template(), re.MULTILINE)]


@pytest.fixture(scope='module')
def accepts():
    schemas = {kind: json_schema(kind) for kind in ('study', 'campaign')}
    for schema in schemas.values():
        jsonschema.Draft202012Validator.check_schema(schema)
    return lambda kind, data: jsonschema.Draft202012Validator(schemas[kind]).is_valid(data)


@pytest.mark.parametrize(
    'changes',
    [
        *OPTIONS,
        {'line': [1, -2, 1, 0], 'regions': [10, '20 Å', '12b'], 'interface': {'twin': 111, 'thickness': '4 nm'}},
        {'dislocation': {'partials': [{'burgers': ['1/2', 0, 0], 'centre': ['1 nm', 0]}], 'step': '2d'}},
        {'relaxation': {'max_force': '1e-3'}, 'green': None},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_schema_and_model_accept_what_users_type(accepts, tmp_path, changes):
    for name in ('crystal.cif', 'phonopy_params.yaml', 'boundary.extxyz'):
        (tmp_path / name).touch()
    assert Study.model_validate(TEMPLATE | changes, context={'folder': tmp_path}).dislocation
    assert accepts('study', TEMPLATE | changes)
    assert accepts('campaign', {'defaults': TEMPLATE, 'cases': [changes], 'cross': {'dislocation.center': [[0, 1]]}})


@pytest.mark.parametrize(
    'changes',
    [{'lines': 1}, {'regions': [1, 2]}, {'protocol': 'x'}, {'green': {'tolerance': 'x'}}, {'interface': {'shake': 9}}],
)
def test_schema_rejects_mistakes(accepts, changes):
    assert not accepts('study', TEMPLATE | changes)
    assert not accepts('campaign', {'cases': [changes]})


def test_only_a_campaign_may_leave_keys_out(accepts):
    part = {'engine': {'lammps': {'potential': 'Mg_mm.eam.fs'}}}
    assert accepts('campaign', {'cases': [part]})
    assert not accepts('study', TEMPLATE | part)


def test_reference_page_describes_every_key_and_links_every_section():
    page, schema = reference_page(), json_schema('campaign')
    keys = {key for section in (schema, *schema['$defs'].values()) for key in section.get('properties', ())} - {
        'centre'
    }
    assert set(re.findall(r'^\| `(\w+)` \| \S.* \| .* \| \S.* \|$', page, re.MULTILINE)) == keys
    headings = re.findall(r'^### (.*)', re.sub('[`.,]', '', page), re.MULTILINE)
    assert set(re.findall(r'\(#([\w-]+)\)', page)) == {heading.replace(' ', '-') for heading in headings}
    assert '| `thickness` | length ≥ 4, ≤ 500 | `40.0` |' in page


def test_the_reference_page_in_the_repository_is_current():
    page = Path(__file__).parents[2] / 'docs' / 'reference' / 'study.md'
    script = 'import aiida_ilgf.study.schema as s; print(s.reference_page(), end="")'
    # An isolated process does not see the engine that the tests add as a plugin.
    current = subprocess.check_output([sys.executable, '-I', '-X', 'utf8', '-c', script], encoding='utf-8')
    assert page.read_text('utf-8') == current, 'Run `make reference`, and commit the page.'
