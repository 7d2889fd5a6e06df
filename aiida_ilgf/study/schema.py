"""The study and campaign models as JSON Schema and as a reference page, and the study to start from."""

from __future__ import annotations

import json
import re
from importlib.resources import files
from typing import Any, Literal

from pydantic.json_schema import GenerateJsonSchema

from aiida_ilgf.defects import preflight, regions
from aiida_ilgf.inputs import limits
from aiida_ilgf.lattice.build import grains
from aiida_ilgf.study.campaign import Campaign
from aiida_ilgf.study.file import Study

SCHEMA_VERSION = 1

_Schema = dict[str, Any]

_BOUNDS = {'gt': 'exclusiveMinimum', 'ge': 'minimum', 'lt': 'exclusiveMaximum', 'le': 'maximum'}
_SIGNS = {'exclusiveMinimum': '>', 'minimum': '≥', 'exclusiveMaximum': '<', 'maximum': '≤'}
_TYPES = {'string': 'text', 'boolean': 'true or false', 'object': 'mapping'}

_INTRODUCTION = """\
<!-- `make reference` writes this page from the docstrings of the models. Do not edit it. -->

# Study and campaign files

Studies and campaigns are YAML files, in UTF-8 or UTF-16. Keys and enumerated values may be in any letter case, and
`centre` stands for `center`. A key with no value takes its default. An unknown or repeated key is an error. Lengths
without a unit are in Å. The defect line is the y axis, and z is normal to the interface.

## Types

| Type | Forms |
|---|---|
| plane | `(1 0 -1 2)`, `(10-12)`, `{1 0 -1 2}`, `(1 1 1)`, or a list of numbers |
| direction | `[1 -2 1 0]`, `[1,-2,1,0]`, `<1-210>`, `[110]`, or a list of numbers |
| vector | A direction whose length matters: `1/3[1-210]`, `a/2[110]`, `[0.5, 0.5, 0]` |
| length | `35`, `35 Å`, `3.5 nm`; also `pm` and `bohr` |
| radius | A length, or a multiple of the Burgers vector: `12b` |
| height | A length, or a multiple of the spacing of the lattice planes: `2d` |
| path | Absolute, or relative to the study or campaign file |

Write a negative index with a minus sign or an overbar. If the indices are not separated by spaces or commas, each is
one digit. A family such as `<1-210>` stands for the member that is written. Inside a YAML mapping `{ }` or list `[ ]`,
put quotes around indices that contain square brackets.
"""


def study_template() -> str:
    """Return a commented study to start from."""
    return files(__package__).joinpath('study_template.yaml').read_text(encoding='utf-8')


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def float_schema(self, schema: Any) -> _Schema:
        # YAML 1.1 reads 1e-3 as text.
        text = {'type': ['number', 'string'], 'pattern': r'^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$'}
        return super().float_schema(schema) | text


def _schema_of(model: type[Study | Campaign]) -> _Schema:
    schema = model.model_json_schema(schema_generator=_Generator)
    # Pydantic leaves the bounds of a type with its own schema under their Python names.
    return json.loads(json.dumps(schema), object_hook=lambda node: {_BOUNDS.get(key, key): node[key] for key in node})


def json_schema(kind: Literal['study', 'campaign']) -> _Schema:
    """Return the JSON Schema of a file, for editors. It knows keys in lower case only, and checks no physics."""
    schema = _schema_of(Campaign if kind == 'campaign' else Study)
    if kind == 'campaign':
        study = _schema_of(Study)
        schema['$defs'] = study.pop('$defs') | {'Study': study}
        for section in schema['$defs'].values():
            section.pop('required', None)  # another part of the file may give the key
        part, keys = {'$ref': '#/$defs/Study'}, schema['properties']
        keys['defaults'] |= part
        keys['cases']['items'] = part
    for section in (schema, *schema['$defs'].values()):
        keys = section.get('properties', {})
        for key in set(keys) - set(section.get('required', ())):
            notes = {note: keys[key].pop(note) for note in ('description', 'default') if note in keys[key]}
            if {'type': 'null'} not in keys[key].get('anyOf', ()):
                keys[key] = {'anyOf': [keys[key], {'type': 'null'}]}
            keys[key] |= notes
        if 'center' in keys:
            keys['centre'] = keys['center']
            section['required'] = [key for key in section.get('required', ()) if key != 'center']
    return {'$schema': _Generator.schema_dialect, '$comment': f'aiida-ilgf {kind}, version {SCHEMA_VERSION}', **schema}


def reference_page() -> str:
    """Return the reference page of both files, in Markdown that reads the same in the repository and in the manual."""
    study = _schema_of(Study)
    places: dict[str, list[str]] = {}
    _find_sections(study, '', study['$defs'], places)
    titles = {name: ', '.join(f'`{key}`' for key in keys) for name, keys in places.items()}
    parts = [_INTRODUCTION, _table('## Study', study, titles)]
    parts += [_table(f'### {title}', study['$defs'][name], titles) for name, title in titles.items()]
    return '\n'.join([*parts, _table('## Campaign', _schema_of(Campaign), titles), _limits()])


def _find_sections(section: _Schema, prefix: str, definitions: _Schema, places: dict[str, list[str]]) -> None:
    """List under each model's name the keys that hold it, in the order of the file."""
    for key, field in section['properties'].items():
        for option in field.get('anyOf', [field]):
            if 'properties' in definitions.get(
                name := option.get('items', option).get('$ref', '').rpartition('/')[2], {}
            ):
                places.setdefault(name, []).append(prefix + key)
                if len(places[name]) == 1:
                    _find_sections(definitions[name], f'{prefix}{key}.', definitions, places)


def _anchor(title: str) -> str:
    """Return the anchor that both GitHub and MyST give a heading."""
    return re.sub(r'[^\w ]', '', title).replace(' ', '-')


def _table(heading: str, section: _Schema, titles: dict[str, str]) -> str:
    lines = [heading, '', _prose(section['description']), '', '| Key | Type | Default | Meaning |', '|---|---|---|---|']
    for key, field in section['properties'].items():
        value = field.get('default')
        default = '' if value in (None, []) or isinstance(value, dict) else f'`{json.dumps(value).strip(chr(34))}`'
        default = 'required' if key in section.get('required', ()) else default
        lines.append(f'| `{key}` | {_type(field, titles)} | {default} | {_prose(field["description"])} |')
    return '\n'.join(lines) + '\n'


def _prose(text: str) -> str:
    return ' '.join(text.split()).replace('|', r'\|').replace('``', '`')


def _type(field: _Schema, titles: dict[str, str]) -> str:
    """Describe a type in words. A nested model becomes a link to its heading, which ``titles`` gives."""
    if 'anyOf' in field:
        options = (option for option in field['anyOf'] if option != {'type': 'null'})
        return ' or '.join(dict.fromkeys(_type(option, titles) for option in options))
    if '$ref' in field:
        return f'[mapping](#{_anchor(titles[field["$ref"].rpartition("/")[2]])})'
    if 'enum' in field:
        return ', '.join(f'`{word}`' for word in field['enum'])
    if 'prefixItems' in field:
        return f'{len(field["prefixItems"])} × {_type(field["prefixItems"][0], titles)}'
    if field.get('type') == 'array':
        return f'list of ({item})' if ' ' in (item := _type(field['items'], titles)) else f'list of {item}'
    name = field.get('format') or (field['type'] if isinstance(field['type'], str) else field['type'][0])
    bounds = ', '.join(f'{sign} {field[key]:.10g}' for key, sign in _SIGNS.items() if key in field)
    return f'{_TYPES.get(name, name)} {bounds}'.strip()


def _limits() -> str:
    rows = {
        'Study or campaign file': f'{limits.MAX_STUDY_BYTES // limits.MEGABYTE:,} MB',
        'Structure file': f'{limits.MAX_STRUCTURE_BYTES // limits.MEGABYTE:,} MB',
        'A phonopy file or an LGFCAR, after decompression': f'{limits.MAX_DATA_BYTES // limits.MEGABYTE:,} MB',
        'The full matrix of G': f'{limits.MAX_DATA_BYTES // limits.MEGABYTE:,} MB',
        'YAML nesting': f'{limits.MAX_DEPTH} levels',
        'Values added by YAML aliases': f'{limits.MAX_ALIASED:,}',
        'Studies in a campaign': f'{limits.MAX_STUDIES:,}',
        'Starts in a study': f'{limits.MAX_STARTS:,}',
        "Atoms in a crystal's cell": f'{limits.MAX_CRYSTAL_ATOMS:,}',
        'Atoms in a structure file or phonopy supercell': f'{limits.MAX_ATOMS:,}',
        'Atoms in a bulk supercell': f'{preflight.MAX_SUPERCELL_ATOMS:,}',
        'Atoms in the periodic cell of an interface': f'{grains.MAX_ATOMS:,}',
        'Atoms in the three regions': f'{regions.MAX_ATOMS:,}',
    }
    return '## Limits\n\n| Quantity | Limit |\n|---|---|\n' + ''.join(f'| {key} | {rows[key]} |\n' for key in rows)
