"""Sphinx settings. The JSON Schemas are generated from the models."""

import json
from pathlib import Path

import aiida_ilgf
from aiida_ilgf.study.schema import json_schema

project = 'aiida-ilgf'
author = copyright = 'The aiida-ilgf developers'
release = aiida_ilgf.__version__

extensions = ['myst_parser', 'sphinx.ext.autodoc']
myst_enable_extensions = ['dollarmath', 'colon_fence']
myst_heading_anchors = 3
exclude_patterns = ['_build', '_schemas']
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
# The members that only the package itself calls are private, and so stay off the page of the API.
_PRIVATE = (
    'block_sizes, calculate, couplings, from_state, from_supercell, implemented_properties, labels, leaving, '
    'line_field, load, load_sites, log_coefficient, model_config, moved, offsets, rising, state, window'
)
autodoc_default_options = {'undoc-members': True, 'exclude-members': _PRIVATE}
default_role = 'literal'

html_theme = 'furo'
html_title = 'aiida-ilgf'
html_extra_path = ['_schemas']

_HERE = Path(__file__).parent
(_HERE / '_schemas').mkdir(exist_ok=True)
for _kind in ('study', 'campaign'):
    (_HERE / '_schemas' / f'{_kind}.schema.json').write_text(json.dumps(json_schema(_kind), indent=1), 'utf-8')
