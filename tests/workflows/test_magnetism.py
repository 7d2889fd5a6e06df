"""Magnetic moments on their way from DFT to the output files."""

import json
from itertools import groupby

import ase.io
import numpy as np
import pytest
from aiida.engine import run_get_node
from ase import Atoms

from aiida_ilgf.engines.ase.settings import AseSettings
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.report.outputs import write_results
from aiida_ilgf.report.results import results_of
from aiida_ilgf.study.local import LocalChain, LocalEngine
from aiida_ilgf.workflows.base.ports import values_of
from aiida_ilgf.workflows.core import CoreWorkChain
from aiida_ilgf.workflows.engines import engine_inputs, engine_of
from aiida_ilgf.workflows.properties import SolutesWorkChain
from tests.workflows.chain import green_node
from tests.workflows.test_engine_faults import breaking, jobs_of

MAGNET = """
import numpy as np
from ase.calculators.emt import EMT


class Magnet(EMT):
    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.results['magmoms'] = 2 + np.sin(atoms.positions[:, 0]) / 2
        if abs(self.results['forces'][:, 1]).max() > 1e-3:  # only with the screw
            self.results['magmoms'][0] *= -1
"""
IRON = {'pseudos': {'Al': 'Al.pz-vbc.UPF', 'Fe': 'Fe.pz-nd-rrkjus.UPF'}, 'ecutwfc': 11, 'ecutrho': 44, 'vacuum': 3}
IRON |= {'kpoints_distance': 2.5, 'degauss': 0.03, 'conv_thr': 1e-3}


@pytest.mark.pw
@pytest.mark.slow
def test_a_magnetic_solute_gives_its_moment_and_a_collapsed_one_draws_a_warning(pw_code, tmp_path):
    # The two jobs for the solute deep in the crystal lose their starting moment.
    code = breaking(pw_code, tmp_path, '2|3', r"sed -i 's/\(starting_magnetization.*=\).*/\1 0/' aiida.in")
    overrides = {
        'green_function': green_node(),
        'solutes': {'elements': ['Fe'], 'radius': 0.5, 'periods': 1, 'energy_tolerance': 1000},
        'regions': [1.5, 3.0, 4.9],
        'relaxation': {'max_force': 20},
        'engine': {'settings': IRON},
    }
    outputs, node = run_get_node(SolutesWorkChain.get_builder_from_protocol(code, None, 'fast', overrides))
    spins = [job.inputs.parameters['SYSTEM'].get('nspin') for job in jobs_of(node)]
    assert [spin for spin, _ in groupby(spins)] == [None, 2, None, 2]
    assert [text[:38] for text in outputs['solutes'].warnings if 'magnetic' in text] == [
        'A magnetic moment of Fe has collapsed:'
    ]

    write_results(results_of(node), tmp_path / 'out', green=False)
    atoms = ase.io.read(tmp_path / 'out' / 'solute_Fe.extxyz')
    (moment,) = atoms.get_magnetic_moments()[atoms.symbols == 'Fe']
    assert 0.5 < moment < 4
    assert json.loads((tmp_path / 'out' / 'summary.json').read_text())['moments']['solutes']['Fe'] == [moment] * 2


@pytest.mark.slow
def test_a_core_has_the_moments_of_its_own_positions_and_warns_of_a_flip(tmp_path):
    (tmp_path / 'magnet.py').write_text(MAGNET)
    settings = AseSettings(calculator=f'{tmp_path / "magnet.py"}:Magnet', dft=True)
    overrides = {'dislocation': {'burgers': '1/2 [1 -1 0]', 'center': [1.2, 1.1]}, 'regions': [3, 6, 11]}
    overrides |= {'relaxation': {'max_steps': 3}, 'engine': {'settings': settings}}
    builder = CoreWorkChain.get_builder_from_protocol(find_code('ase'), green_node(), 'fast', overrides)
    core = run_get_node(builder).node.outputs.core
    assert sum('Al has flipped' in text for text in core.warnings) == 1
    core.export(str(tmp_path / 'core.extxyz'), 'extxyz')
    atoms = ase.io.read(tmp_path / 'core.extxyz')
    assert abs(atoms.get_magnetic_moments()) == pytest.approx(2 + np.sin(atoms.positions[:, 0]) / 2)

    inputs = values_of({port: builder[port] for port in ('green_function', 'dislocation', 'regions', 'relaxation')})
    with pytest.warns(IlgfWarning, match='Al has flipped'):
        local = LocalChain().run('core', inputs | {'engine': LocalEngine('ase', settings)}).outputs['core']
    assert local.cluster.atoms.arrays['magmoms'] == pytest.approx(atoms.get_magnetic_moments(), abs=1e-4)


@pytest.mark.pw
def test_other_stages_are_reused_whichever_moments_the_solutes_have(pw_code):
    host = Atoms('Al', cell=[3, 3, 3], pbc=True)
    plain, alloy = (engine_of(engine_inputs(pw_code, some, 'fast', IRON)) for some in ([host], [host, Atoms('Fe')]))
    assert plain.fingerprint == alloy.without({'Fe'}).fingerprint != alloy.fingerprint
