"""The smallest study that still sends every stage through pw.x 7.5, with a file of SSSP."""

import numpy as np
import pytest
from aiida import engine, orm
from ase.build import bulk

from aiida_ilgf.provenance.steps import last_step
from aiida_ilgf.workflows.core import CoreWorkChain
from aiida_ilgf.workflows.study import StudyWorkChain
from tests.workflows.test_engine_faults import jobs_of

pytestmark = [pytest.mark.pw, pytest.mark.qe7, pytest.mark.slow]


def test_flexible_steps_lower_the_force_on_a_screw_at_the_aluminum_twin(pw_code, qe7_prefix, monkeypatch):
    monkeypatch.setenv('CONDA_PREFIX', str(qe7_prefix))
    code = orm.InstalledCode(pw_code.computer, str(qe7_prefix / 'bin' / 'pw.x'))
    code.default_calc_job_plugin = pw_code.default_calc_job_plugin
    settings = {
        'ecutwfc': 7,
        'ecutrho': 35,
        'degauss': 0.1,
        'kpoints_distance': 0.6,
        'conv_thr': 1e-5,
        'displacement_conv_thr': 1e-6,
        'max_force': 0.1,
        'max_stress': 0.2,
        'vacuum': 3,
        'parameters': {'SYSTEM': {'input_dft': 'pz'}, 'ELECTRONS': {'mixing_beta': 0.7}},  # LDA is quick in PAW
        'core': {'kpoints_distance': 0.8, 'conv_thr': 1e-4},
    }
    overrides = {
        'interface': {'twin': '(1 1 1)', 'thickness': 7, 'shake': 0},
        'line': '[1 -1 0]',
        'force_constants': {'bulk_size': 3.5, 'interface_size': 2.4, 'amplitude': 0.04, 'elastic': 'skip'},
        'dislocation': {'burgers': '1/2 [1 -1 0]', 'center': [1.2, 1.1]},
        'regions': [2.2, 3.6, 5.2],
        'relaxation': {'max_force': 1e-4, 'max_steps': 2, 'max_recenterings': 0},
        'engine': {'settings': settings, 'max_running': 1},
    }
    builder = StudyWorkChain.get_builder_from_protocol(code.store(), bulk('Al', a=3.95), 'fast', overrides)
    outputs, node = engine.run_get_node(builder)
    assert node.exit_status == StudyWorkChain.exit_codes.ERROR_OUT_OF_STEPS.status, node.exit_message

    names = [f'{name}WorkChain' for name in ('Crystal', 'ForceConstants', 'Interface', 'ForceConstants', 'Core')]
    stages = sorted((one for one in node.called_descendants if one.process_label in names), key=lambda one: one.pk)
    assert [stage.process_label for stage in stages] == names
    for jobs in map(jobs_of, stages):
        used = {(job.outputs.output_parameters['creator_version'], job.inputs.pseudos.Al.filename) for job in jobs}
        assert used == {('7.5', 'Al.pbe-n-kjpaw_psl.1.0.0.UPF')}

    # Each step after the first starts from the density of the last, in a later run too.
    builder = CoreWorkChain.get_builder()
    builder.update({name: stages[-1].inputs[name] for name in ('green_function', 'engine')})
    builder.relaxation = orm.Dict(stages[-1].inputs.relaxation.get_dict() | {'max_steps': 1})
    builder.restart = last_step(stages[-1])
    outputs, later = engine.run_get_node(builder)
    _, start, moved = core_jobs = jobs_of(stages[-1]) + jobs_of(later)
    for name in ('startingpot', 'startingwfc'):
        assert [job.inputs.parameters['ELECTRONS'].get(name) for job in core_jobs] == [None, None, 'file']
    assert not moved.get_scheduler_stderr().count('Traceback')
    calls = [call for call in stages[-1].called + later.called if call.process_type.endswith('.advance_relaxation')]
    before, after = (call.outputs.step for call in sorted(calls, key=lambda call: call.pk))
    assert after.base.attributes.get('max_force') < before.base.attributes.get('max_force')
    moves = moved.inputs.structure.get_ase().positions - start.inputs.structure.get_ase().positions
    assert np.abs(moves[outputs['core'].get_relaxed().cluster.regions == 3]).max() > 1e-3
