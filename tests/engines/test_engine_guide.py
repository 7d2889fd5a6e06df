"""The examples of the guide to engines, and their files on the way through a job."""

import re
from pathlib import Path

import pytest
import yaml
from aiida.engine import run
from aiida.plugins import WorkflowFactory
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones

from aiida_ilgf.data.structures import StructuresData
from aiida_ilgf.engines.ase.settings import AseSettings
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.file import EngineChoice
from aiida_ilgf.workflows.engines.inputs import engine_inputs

GUIDE = (Path(__file__).parents[2] / 'docs' / 'howto' / 'engines.md').read_text()
EAM, LABELED, MIXED, MEAM, SNAP, SUM, *CALCULATORS = (
    EngineChoice.model_validate(yaml.safe_load(text)['engine']).settings
    for text in re.findall(r'^```yaml\n(.*?)^```', GUIDE, re.S | re.M)
)
FACTORY, ENGINE = re.findall(r'^```python\n(.*?)^```', GUIDE, re.S | re.M)


def rattled(element):
    atoms = bulk(element, cubic=True)
    atoms.rattle(0.05, seed=0)
    return atoms


def forces_of_a_job(name, workflow, settings, atoms):
    engine = engine_inputs(find_code(name), [atoms], 'fast', settings)
    inputs = {'structures': StructuresData([atoms]), 'task': {'stage': 'bulk', 'purpose': 'stress'}}
    return run(WorkflowFactory(f'ilgf.engine.{workflow}'), engine=engine, **inputs)['results'].get_results()[0].forces


def test_every_engine_of_the_guide_passes_the_check():
    for settings, element in ((EAM, 'Al'), (LABELED, 'Si'), (MIXED, 'Cu'), (MEAM, 'Ni'), (SNAP, 'W'), (SUM, 'Cu')):
        settings.check([bulk(element)])
    assert [settings.is_dft for settings in CALCULATORS] == [False, False, True]


def test_the_added_engine_relaxes_a_dimer_to_its_bond():
    exec(ENGINE, names := {'__name__': __name__})
    dimer = bulk('Cu', cubic=True)[:2]
    dimer.pbc = False
    (result,) = names['Morse'](depth=0.35, bond=2.6).runner()(Request([dimer], mode='atoms'))
    assert (result.energy, result.atoms.get_distance(0, 1)) == pytest.approx((-0.35, 2.6), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(('settings', 'element'), [(MEAM, 'Ni'), (SNAP, 'W')])
def test_a_lammps_job_gives_the_forces_of_the_library(aiida_profile, settings, element):
    atoms = rattled(element)
    (expected,) = settings.runner()(Request([atoms]))
    assert forces_of_a_job('lammps', 'lammps', settings, atoms) == pytest.approx(expected.forces, abs=1e-10)


@pytest.mark.slow
def test_a_factory_beside_the_study_is_copied_to_its_job(aiida_profile, tmp_path):
    (tmp_path / 'forces.py').write_text(FACTORY)
    settings = AseSettings(calculator='forces.py:make', parameters={'epsilon': 0.01}).relative_to(tmp_path)
    atoms = rattled('Cu')
    expected = EMT().get_forces(atoms) + LennardJones(epsilon=0.01, sigma=2.3, smooth=True).get_forces(atoms)
    assert forces_of_a_job('ase', 'python', settings, atoms) == pytest.approx(expected, abs=1e-10)
