"""The manual's examples, run as a reader would run them. The tutorial is also the test of the whole Ti study."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
import yaml

from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.study.file import load_study
from aiida_ilgf.study.preview import preview_study
from tests.commands import invoke

ROOT = Path(__file__).parents[1]
DEMO = 'aiida-ilgf run workflows/ti_twin_screw.yaml --out out/ti_twin_screw'
POTENTIALS = {
    'Al': {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'},
    'Mg': {'pair_style': 'eam/fs', 'potential': 'Mg_mm.eam.fs'},
    'Cu': {'pair_style': 'eam/alloy', 'potential': 'CuNi.eam.alloy'},
    'Fe': {'pair_style': 'eam/fs', 'potential': 'Fe_mm.eam.fs'},
    'Ni': {'pair_style': 'eam/alloy', 'potential': 'NiAlH_jea.eam.alloy'},
    'Si': {'pair_style': 'sw', 'potential': 'Si.sw'},
    'SiC': {'pair_style': 'tersoff', 'potential': 'SiC_Erhart-Albe.tersoff'},
    'Ti': {'pair_style': 'meam/spline', 'potential': 'Ti.meam.spline'},
}


def blocks(page, *languages):
    found = re.findall(r'^```(\w+)\n(.*?)^```', (ROOT / 'docs' / page).read_text(), re.S | re.M)
    return [(language, text) for language, text in found if re.fullmatch('|'.join(languages), language)]


def commands(page):
    """The lines of a page's shell blocks, and the commands in its text."""
    lines = [line for _, text in blocks(page, 'bash', 'console') for line in text.splitlines()]
    lines += re.findall(r'`((?:make|pip|conda|python3?|verdi|aiida-ilgf) [^`]*)`', (ROOT / 'docs' / page).read_text())
    return {line.removeprefix('$ ').partition('#')[0].strip() for line in lines}


def execute(language, text, folder):
    (folder / '.aiida').mkdir(exist_ok=True)
    command = ['bash', '-ec', text] if language == 'bash' else [sys.executable, '-c', text]
    environment = {**os.environ, 'AIIDA_PATH': str(folder)}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stderr + done.stdout


@pytest.fixture(scope='module')
def tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp('tutorial')
    return folder, ''.join(execute(*block, folder) for block in blocks('tutorial.md', 'bash', 'python'))


@pytest.mark.slow
def test_the_tutorial_shows_the_study_that_it_runs(tutorial):
    folder, output = tutorial
    ((_, shown),) = blocks('tutorial.md', 'yaml')
    demo = yaml.safe_load((ROOT / 'workflows' / 'ti_twin_screw.yaml').read_text())
    assert yaml.safe_load(shown) == yaml.safe_load((folder / 'titanium.yaml').read_text()) == demo
    assert 'Created the AiiDA profile' in output
    assert '174.0 mJ/m²' in output
    assert all((folder / name).stat().st_size for name in ('geometry.png', 'titanium/report.html', 'titanium/core.png'))


@pytest.mark.slow
def test_make_demo_gives_the_core_of_the_tutorial(tutorial):
    """In the tutorial's profile, the demo reuses every stage. The tests' own environment stands in for .venv."""
    folder = tutorial[0]
    (folder / '.venv').mkdir()
    (folder / '.venv' / 'bin').symlink_to(Path(sys.executable).parent)
    for name in ('Makefile', 'setup.cfg', 'workflows'):
        (folder / name).symlink_to(ROOT / name)
    (folder / '.venv' / '.installed').touch()
    assert DEMO in execute('bash', 'unset MAKEFLAGS VENV; make demo', folder)
    first, demo = (json.loads((folder / out / 'summary.json').read_text()) for out in ('titanium', 'out/ti_twin_screw'))
    assert (demo['converged'], demo['core']) == (True, first['core'])
    assert (folder / 'out' / 'ti_twin_screw' / 'report.html').stat().st_size


def test_the_readme_shows_the_study_of_the_demo():
    ((language, shown),) = [block for block in blocks('../README.md', r'\w+') if block[0] != 'bash']
    assert language == 'yaml'
    assert yaml.safe_load(shown) == yaml.safe_load((ROOT / 'workflows' / 'ti_twin_screw.yaml').read_text())


def test_ci_runs_every_command_of_the_readme_and_the_tutorial():
    script = [line.strip() for line in (ROOT / '.ci' / 'run').read_text().splitlines()]
    targets = {f'make {word}' for line in script if line.startswith('make ') for word in line.split()[1:]}
    tested = {'make demo', DEMO, *(line for _, text in blocks('tutorial.md', 'bash') for line in text.splitlines())}
    shown = commands('../README.md') | commands('tutorial.md')
    assert {'make test', 'python3 -m venv .venv'} < shown
    assert shown - {*script, *targets, *tested} == set()


@pytest.mark.slow
def test_the_titanium_core_is_at_rest_for_a_separate_lammps(tutorial):
    results = tutorial[0] / 'titanium'
    summary, atoms = json.loads((results / 'summary.json').read_text()), ase.io.read(results / 'relaxed.extxyz')
    assert summary['converged']
    assert summary['warnings'] == []
    assert summary['interface_energy'] == pytest.approx(174.0, abs=0.5)
    assert len(atoms) == pytest.approx(652, rel=0.02)
    forces = LammpsCalculator('meam/spline', 'Ti.meam.spline').get_forces(atoms)
    assert np.abs(forces[atoms.arrays['region'] < 3]).max() < 1e-3


@pytest.mark.slow
def test_the_python_guide_runs_and_the_theory_continues_from_it(tmp_path):
    theory = [f'theory/{name}.md' for name in ('green', 'paper', 'elasticity', 'dislocations', 'relaxation')]
    script = ''.join(text for page in ('howto/python.md', *theory) for _, text in blocks(page, 'python'))
    output = execute('python', script, tmp_path)
    assert 'force calls' in output
    assert output.splitlines()[-1].startswith('converged')
    assert len(ase.io.read(tmp_path / 'relaxed.extxyz')) > 500


@pytest.mark.parametrize('text', [text for _, text in blocks('howto/interfaces.md', 'yaml')], ids=lambda _: 'example')
def test_each_geometry_of_the_guide_passes_the_check(text, tmp_path):
    crystal = yaml.safe_load(text)['crystal']
    engine = {'engine': {'lammps': POTENTIALS[crystal.get('element') or crystal['formula']]}}
    (tmp_path / 'study.yaml').write_text(text + yaml.safe_dump(engine))
    assert preview_study(load_study(tmp_path / 'study.yaml')).counts[2] > 100


def test_the_builder_of_the_reference_is_valid(tmp_path):
    ((_, example),) = blocks('reference/workflows.md', 'python')
    setup = 'from aiida_ilgf.launch.profile import ensure_profile; ensure_profile()\n'
    check = 'print(builder.process_class.spec().inputs.validate(builder._inputs(prune=True)))'
    assert execute('python', setup + example + check, tmp_path).splitlines()[-1] == 'None'


def test_the_campaign_of_the_guide_can_be_planned(tmp_path):
    ((_, text),) = blocks('howto/campaigns.md', 'yaml')
    (tmp_path / 'twins.yaml').write_text(text)
    assert re.search(r'\b8 studies', execute('bash', 'aiida-ilgf campaign plan twins.yaml', tmp_path))


def test_the_worked_example_lists_the_modes_that_it_shows(tmp_path, monkeypatch):
    (_, study), (_, session), *_ = blocks('examples/boundary.md', 'yaml', 'console')
    command, shown = session.split('\n', 1)
    monkeypatch.chdir(tmp_path)
    Path('twin.yaml').write_text(study)
    assert shown in invoke(*command.split()[2:])


def test_the_inclined_plane_passes_the_check_and_a_wrong_one_gets_the_quoted_error(tmp_path):
    (_, study), (_, error) = blocks('examples/inclined_plane.md', 'yaml', 'text')
    (path := tmp_path / 'inclined.yaml').write_text(study)
    assert 'is valid' in invoke('check', path)
    path.write_text(study.replace('(1 1 -1)', '(1 -1 1)'))
    assert error in invoke('check', path, status=1)
