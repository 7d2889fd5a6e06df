"""Send a small study to the daemon and wait for it: the disconnection of the coherent twin in Al.

verdi daemon start
verdi run calculations/submit_study.py
"""

import sys

from aiida.engine import submit
from aiida.plugins import WorkflowFactory
from ase.build import bulk

from aiida_ilgf.cli.profile import find_code

overrides = {
    'interface': {'twin': '(1 1 1)', 'thickness': 25},
    'line': '[1 -1 0]',
    'dislocation': {'step': '1d'},
    'regions': [7, 13.5, 20.5],
    'relaxation': {'max_force': 0.03},
    'engine': {'settings': {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'}},
    'metadata': {'label': 'Al twin disconnection'},
}
builder = WorkflowFactory('ilgf.study').get_builder_from_protocol(find_code('lammps'), bulk('Al'), 'fast', overrides)
study = submit(builder, wait=True, wait_interval=5)
if not study.is_finished_ok:
    sys.exit(f'The study has failed. See: verdi process report {study.pk}')

calls = study.outputs.core.base.attributes.get('force_calls')
print(f'CoreData<{study.outputs.core.pk}> has converged in {calls} force calls. See: aiida-ilgf report {study.pk}')
