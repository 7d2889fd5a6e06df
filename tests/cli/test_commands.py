"""The command line up to the first job: its start, its checks and its refusals."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from matplotlib.image import imread

from aiida_ilgf import __version__
from aiida_ilgf.study.file import PROPERTIES, read_mapping
from tests import magnesium
from tests.commands import TWIN, call, invoke, write_study

STUDIES = [
    pytest.param(path, marks=[pytest.mark.pw] * ('pseudos:' in path.read_text('utf-8')))
    for path in sorted((Path(__file__).parents[2] / 'workflows').glob('*.yaml'))
    if 'campaign' not in path.name
]

REFUSALS = {
    'line: ': {'line': '[1 1 0]'},
    'dislocation.burgers: ': {'dislocation': {'burgers': '1/5 [1 -1 0]'}},
    'regions: The radii are out of order': {'regions': [11, 6, 18]},
    'regions: Region 3 is 2.0 Å thick': {'regions': [6, 11, 13]},
    'limit is 500,000': {'regions': [6, 11, 5000]},
    'Did you mean regions': {'region': [6, 11, 18]},
    'engine.lammps.potential: ': {'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'None.eam.fs'}}},
    'force_constants.bulk_size: ': {'force_constants': {'bulk_size': '20 nm'}},
    'chemical potentials': {
        'crystal': {'formula': 'CuNi', 'lattice': 'cesiumchloride', 'a': 2.88},
        'interface': {'fault': '(0 0 1)', 'shift': '1/2 [1 1 1]'},
        'line': '[1 0 0]',
        'engine': {'lammps': {'pair_style': 'eam/alloy', 'potential': 'CuNi.eam.alloy'}},
    },
    'resources.num_machines': {'engine': TWIN['engine'] | {'options': {'resources': {'num_machines': 'two'}}}},
    'Cu': {'crystal': {'element': 'Cu'}},
}
ONLY_FOR_A_RUN = {
    '--no-green': {'regions': [50, 100, 150]},
    "engine.code: There is no AiiDA code 'absent'": {'engine': TWIN['engine'] | {'code': 'absent'}},
}


def imported_by(code):
    script = f'import sys\n{code}\nprint(*sys.modules)'
    return set(
        subprocess.run([sys.executable, '-c', script], capture_output=True, check=True, text=True).stdout.split()
    )


def test_the_help_imports_nothing_heavy():
    asked = [['--help'], ['--version'], ['run', '-h'], ['campaign', '-h'], ['query', '-h']]
    modules = imported_by(f'from aiida_ilgf.cli import main\nfor a in {asked}: main(a, standalone_mode=False)')
    assert 'aiida_ilgf.cli.check' in modules
    assert not modules & {'aiida', 'numpy', 'pydantic'}
    assert invoke('--version') == f'aiida-ilgf {__version__}\n'


def test_the_entry_points_that_verdi_loads_are_light():
    modules = imported_by(
        'from importlib.metadata import distribution\n'
        'for point in distribution("aiida-ilgf").entry_points:\n'
        '    if point.group in ("aiida.data", "aiida.cmdline.data"): point.load()'
    )
    assert {'aiida_ilgf.cli.verdi', 'aiida_ilgf.data.core'} <= modules
    assert not modules & {'scipy', 'ase', 'phonopy', 'matplotlib'}


@pytest.mark.parametrize('words', [*REFUSALS, *ONLY_FOR_A_RUN])
def test_a_bad_study_is_refused_before_any_process(tmp_path, words):
    study, processes = write_study(tmp_path, **(REFUSALS | ONLY_FOR_A_RUN)[words]), orm.QueryBuilder()
    count = processes.append(orm.ProcessNode).count()
    output = invoke('run', study, '--out', tmp_path / 'out', status=1)
    assert output.startswith('Error: ')
    assert words in output
    assert processes.count() == count
    assert list(tmp_path.iterdir()) == [study]
    if words in REFUSALS:
        assert invoke('check', study, status=1) == invoke('submit', study, status=1) == output


def test_a_missing_program_stops_a_run_and_is_reported_by_check(tmp_path, monkeypatch):
    monkeypatch.setenv('PATH', str(tmp_path))
    monkeypatch.setattr(sys, 'executable', str(tmp_path / 'python'))
    study = write_study(tmp_path)
    assert 'Error: engine.code: lmp was not found' in invoke('run', study, '--out', tmp_path, status=1)
    assert 'Warning: engine.code: lmp was not found' in invoke('check', study)


def test_a_missing_study_and_a_bad_folder_are_refused(tmp_path):
    assert 'absent.yaml' in invoke('run', tmp_path / 'absent.yaml', '--out', tmp_path, status=1)
    study = write_study(tmp_path)
    assert f'--out: {study} is not a folder' in invoke('run', study, '--out', study / 'out', status=1)
    assert 'No such file' in invoke('check', study, '--out', tmp_path / 'absent' / 'picture.png', status=1)


def test_the_profile_may_be_named_before_or_after_the_command(tmp_path):
    export = ('export', 1, '--out', tmp_path)
    before, after = invoke('-p', 'absent', *export, status=1), invoke(*export, '-p', 'absent', status=1)
    assert before == after
    assert "There is no AiiDA profile 'absent'" in before


def test_a_profile_without_a_broker_cannot_submit(tmp_path, aiida_profile, monkeypatch):
    monkeypatch.setattr(type(aiida_profile), 'process_control_backend', None)
    assert 'has no broker' in invoke('submit', write_study(tmp_path), status=1)


def test_neither_a_check_nor_a_refused_run_touches_aiida(tmp_path):
    assert 'is valid' in call('check', write_study(tmp_path), home=tmp_path / 'home')
    call('run', write_study(tmp_path, line='[1 1 0]'), '--out', tmp_path, home=tmp_path / 'home', status=1)
    assert not (tmp_path / 'home').exists()


def test_the_template_is_written_once_and_passes_the_check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke('init')
    output = invoke('check', 'study.yaml', '--out', 'picture.png')
    assert 'P6_3/mmc (194)' in output
    assert 'length 2.950 Å' in output
    assert f't1 = ({np.hypot(3**0.5 * 2.95, 4.68):.3f}, ' in output
    assert imread('picture.png').std() > 0
    Path('study.yaml').write_text('mine')
    assert 'exists already' in invoke('init', status=1)
    assert Path('study.yaml').read_text() == 'mine'


@pytest.mark.parametrize('study', STUDIES, ids=lambda path: path.stem)
def test_every_shipped_study_passes_the_check(study, tmp_path):
    output = invoke('check', study, '--out', tmp_path / 'picture.svg')
    assert output.endswith(' is valid.\n')
    for key in set(PROPERTIES) & set(read_mapping(study)):
        assert f'\n{key.replace("_", " ").capitalize()}  ' in output.replace('Gamma line', 'Gamma surface')


def test_the_check_tells_the_strain_of_two_phases(tmp_path):
    study = write_study(
        tmp_path,
        crystal={'element': 'Cu', 'lattice': 'fcc', 'a': 3.57},
        upper_crystal={'element': 'Ni', 'lattice': 'fcc', 'a': 3.55},
        interface={'plane': '(0 0 1)', 'strain_share': 0},
        dislocation=None,
        engine={'lammps': {'pair_style': 'eam/alloy', 'potential': 'CuNi.eam.alloy'}},
    )
    assert f'xx, yy, xy = {3.57 / 3.55 - 1:.2%}, ' in invoke('check', study)


@pytest.mark.parametrize(('kind', 'key'), [('study', 'crystal'), ('campaign', 'cases')])
def test_the_schemas_are_json(kind, key):
    assert key in json.loads(invoke('schema', kind))['properties']


@pytest.mark.reference
@pytest.mark.slow
def test_a_first_run_sets_up_a_profile_and_matches_the_published_table_of_magnesium(tmp_path, reference_data):
    folder, home = reference_data / 'Mg-hcp', tmp_path / 'home'
    crystal = {'phonopy': str(folder / 'phonopy_params.yaml')}
    study = tmp_path / 'study.yaml'
    study.write_text(json.dumps({'crystal': crystal, 'line': '[0 0 0 1]', 'regions': [9.2, 16.1, 26.5]}))
    (elsewhere := tmp_path / 'elsewhere').mkdir()
    (elsewhere / 'FORCE_CONSTANTS').write_text('1 1\n1 1\n1 0 0\n0 1 0\n0 0 1\n')
    output = call('run', study, '--out', 'out', home=home, cwd=elsewhere)
    assert output.startswith("Created the AiiDA profile 'ilgf'")

    table = np.load(elsewhere / 'out' / 'green.npz')
    assert np.linalg.norm(table['positions'][:, ::2], axis=1).max() == pytest.approx(26.5, abs=0.5)
    perfect = magnesium.bicrystal(magnesium.force_constants(folder).crystal)
    assert table['rotation'] == pytest.approx(perfect.grains.rotation)
    targets, sources, published = magnesium.table(folder, perfect)
    sites, residuals = perfect.nearest_sites(table['positions'])
    assert np.abs(residuals).max() < 1e-3
    index = {tuple(site): number for number, site in enumerate(sites)}
    held = [number for number, site in enumerate(targets) if tuple(site) in index]
    rows, columns = ([index[tuple(site)] for site in some] for some in (targets[held], sources))
    gaps = table['green'][rows][:, :, np.searchsorted(table['sources'], columns)] - published[held]
    assert len(set(rows)) == len(sites)  # the table repeats sites along the line
    assert np.abs(gaps - gaps.mean(axis=(0, 2), keepdims=True)).max() < 5e-3

    settings = (home / '.aiida' / 'config.json').read_bytes()
    assert 'Created the AiiDA profile' not in call('-p', 'ilgf', 'run', study, '--out', 'out', home=home, cwd=elsewhere)
    assert (home / '.aiida' / 'config.json').read_bytes() == settings
