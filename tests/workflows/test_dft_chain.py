"""The smallest study that still sends every stage through the real pw.x."""

import numpy as np
import pytest
from aiida import engine, orm
from ase.build import bulk

from aiida_ilgf.workflows.study import StudyWorkChain


@pytest.mark.pw
def test_flexible_steps_lower_the_force_on_a_screw_at_the_aluminum_twin(pw_code):
    settings = {
        'pseudos': {'Al': 'Al.pz-vbc.UPF'},
        'ecutwfc': 7,
        'degauss': 0.08,
        'kpoints_distance': 0.4,
        'conv_thr': 1e-8,
        'displacement_conv_thr': 1e-9,
        'max_stress': 0.01,
        'vacuum': 4,
        'core': {'kpoints_distance': 0.6, 'conv_thr': 1e-7},
    }
    overrides = {
        'interface': {'twin': '(1 1 1)', 'thickness': 7, 'shake': 0},
        'line': '[1 -1 0]',
        'force_constants': {'bulk_size': 7.5, 'interface_size': 4.5, 'amplitude': 0.04, 'elastic': 'skip'},
        'dislocation': {'burgers': '1/2 [1 -1 0]', 'center': [1.2, 1.1]},
        'regions': [2.2, 3.6, 6.2],
        'relaxation': {'max_force': 1e-4, 'max_steps': 4, 'max_recenterings': 0},
        'engine': {'settings': settings, 'max_running': 1},
    }
    builder = StudyWorkChain.get_builder_from_protocol(pw_code, bulk('Al', a=4.0), 'fast', overrides)
    outputs, node = engine.run_get_node(builder)
    assert node.exit_status == StudyWorkChain.exit_codes.ERROR_OUT_OF_STEPS.status, node.exit_message

    def jobs_of(label):
        stages = [child for child in node.called_descendants if child.process_label == label]
        return [
            sorted(
                (job for job in stage.called_descendants if isinstance(job, orm.CalcJobNode)), key=lambda job: job.pk
            )
            for stage in stages
        ]

    counts = {name: len(jobs_of(f'{name}WorkChain')) for name in ('Crystal', 'Interface', 'ForceConstants', 'Core')}
    assert counts == {'Crystal': 1, 'Interface': 1, 'ForceConstants': 2, 'Core': 1}
    for name in counts:
        assert all(
            jobs and {job.process_label for job in jobs} == {'PwCalculation'} for jobs in jobs_of(f'{name}WorkChain')
        )

    # The undislocated cluster comes first, and each step after the first starts from the last density.
    (core_jobs,) = jobs_of('CoreWorkChain')
    assert [job.inputs.parameters['ELECTRONS'].get('startingpot') for job in core_jobs] == [None, None, 'file', 'file']
    calls = [call for call in node.called_descendants if call.process_label == 'advance_relaxation']
    steps = [call.outputs.step for call in sorted(calls, key=lambda call: call.pk)]
    start, first, second = (step.base.attributes.get('max_force') for step in steps[1:])
    assert second < first < start

    relaxed, moved = outputs['core'].get_relaxed(), calls[0].inputs.cluster.get_cluster()
    buffer = relaxed.cluster.regions == 3
    assert np.abs(relaxed.cluster.atoms.positions - moved.atoms.positions)[buffer].max() > 1e-3
