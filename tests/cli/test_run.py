"""A small study through the command line with the real LAMMPS, and all that can be done with its result."""

import json
import signal
import time
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from aiida import orm
from aiida.cmdline.commands.cmd_verdi import verdi
from click.testing import CliRunner
from matplotlib.image import imread

from aiida_ilgf import IlgfWarning, solve_study
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.formats.phonopy import read_force_constants
from aiida_ilgf.launch.progress import Progress
from tests.commands import invoke, start, wait_for, write_study
from tests.workflows.chain import evaluations, jobs_of

FILES = {'summary.json', 'green.npz', 'relaxed.extxyz', 'core.png', 'report.html'}


def summary_of(folder):
    return json.loads((folder / 'summary.json').read_text('utf-8'))


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def job_count():
    return orm.QueryBuilder().append(orm.CalcJobNode).count()


@pytest.fixture(scope='module')
def twin(tmp_path_factory):
    folder = tmp_path_factory.mktemp('twin')
    study, out = write_study(folder), folder / 'new' / 'out'
    output = invoke('run', study, '--out', out, '--fresh')
    summary = summary_of(out)
    return SimpleNamespace(study=study, out=out, output=output, summary=summary, node=orm.load_node(summary['uuid']))


def test_a_run_tells_its_stages_steps_and_result(twin):
    energy = f'{twin.summary["interface_energy"]:.1f} mJ/m²'
    words = ['Relaxing the crystal', f'The interface energy is {energy}', 'force constants of the interface']
    words += ['Step   1: largest force', 'Step   2', f'  {energy}', 'Lowest eigenvalue', 'Core  ']
    words += ['Warning: Region 2 is']
    places = [twin.output.index(word) for word in words]
    assert places == sorted(places)
    assert [twin.output.count(word) for word in words] == [1] * len(words)
    assert 'REPORT' not in twin.output
    assert names_in(twin.out) == FILES
    assert imread(twin.out / 'core.png').std() > 0
    assert twin.node.uuid in (twin.out / 'report.html').read_text('utf-8')


def test_every_result_names_the_engine_with_its_potential(twin):
    words = 'LAMMPS: eam/fs with Al_mm.eam.fs'
    assert twin.summary['engine']['description'] == words
    assert twin.summary['engine']['files'] == {'potential': 'Al_mm.eam.fs'}
    assert ase.io.read(twin.out / 'relaxed.extxyz').info['engine'] == words
    page = (twin.out / 'report.html').read_text('utf-8')
    assert page.index('Expected error') < page.index(words) < page.index('Warnings') < page.index('Lattice pole')
    (row,) = (row for row in invoke('query', 'cores').splitlines() if row.split()[0] == str(twin.node.outputs.core.pk))
    assert twin.summary['name'] in row
    assert words in row


def test_progress_repeats_no_line_and_is_never_silent_for_a_minute(twin, monkeypatch, capsys):
    shown = Progress(twin.node.pk, [], reports=True)
    monkeypatch.setattr(shown, '_lines', lambda: [(twin.node.ctime, 'Step 1 of a job')])
    for _ in range(2):
        shown.update()
    later = time.time() + 55
    monkeypatch.setattr(time, 'time', lambda: later)
    for _ in range(2):
        shown.update()
    output = capsys.readouterr().out
    assert [output.count(text) for text in ('Step 1 of a job', 'Still running, 1 min after the last step')] == [1, 1]


def test_lammps_finds_the_written_atoms_relaxed(twin):
    atoms = ase.io.read(twin.out / 'relaxed.extxyz')
    assert atoms.pbc.tolist() == [False, True, False]
    assert atoms.arrays['nye'].shape == (len(atoms), 3)
    atoms.calc = LammpsCalculator('eam/fs', 'Al_mm.eam.fs')
    largest = np.abs(atoms.get_forces()[atoms.arrays['region'] < 3]).max()
    assert largest < 0.03
    assert twin.summary['max_force'] == pytest.approx(largest, abs=1e-6)
    assert twin.summary['converged'] is True
    assert np.linalg.norm(twin.summary['core']) < 3


def test_the_dense_function_is_the_stored_one_on_the_written_sites(twin):
    table, atoms = np.load(twin.out / 'green.npz'), ase.io.read(twin.out / 'relaxed.extxyz')
    assert table['format_version'] == 1
    assert table['positions'] == pytest.approx(atoms.arrays['reference'], abs=1e-9)
    assert table['sources'].tolist() == np.flatnonzero(atoms.arrays['region'] < 3).tolist()
    stored = twin.node.outputs.green_function.get_green_function()
    sites, residuals = stored.constants.bicrystal.nearest_sites(table['positions'])
    assert np.abs(residuals).max() < 1e-9
    assert np.abs(table['green'] - stored.matrix(sites, sites[table['sources']])).max() < 1e-10
    assert np.abs(table['rotation'][1:] @ [[1, 1], [-1, 1], [0, 1]]) == pytest.approx(np.diag([2**0.5, 3**0.5]))
    assert table['periods'][1] == pytest.approx(atoms.cell[1])


def test_a_second_run_reuses_everything(twin, tmp_path):
    jobs = job_count()
    output = invoke('run', twin.study, '--out', tmp_path, '--no-green')
    assert job_count() == jobs
    assert 'Taking the core from' in output
    assert names_in(tmp_path) == FILES - {'green.npz'}
    assert summary_of(tmp_path)['force_calls'] == twin.summary['force_calls']


@pytest.mark.slow
def test_force_calls_count_every_start(twin, tmp_path):
    study = write_study(tmp_path, starts=[[0.3, -1.1], [1.4, -1.1]], relaxation={'max_force': 0.1})
    output = invoke('run', study, '--out', tmp_path)
    summary = summary_of(tmp_path)
    jobs = jobs_of(run := orm.load_node(summary['uuid']))
    evaluated = evaluations(run) + sum(job.inputs.structures.count - 1 for job in jobs if 'structures' in job.inputs)
    assert summary['force_calls'] == evaluated > 2
    assert len(summary['ranking']['cores']) == 2
    assert 'start_1: Step   1' in output


@pytest.mark.slow
def test_an_interrupted_core_is_exported_and_continued(twin, tmp_path, aiida_config, aiida_profile):
    slow = {'seed': 5, 'max_force': 1e-9, 'max_step': 5e-4}  # hundreds of steps, so that the signal comes in time
    study, out = write_study(tmp_path, relaxation=slow), tmp_path / 'out'
    with start('run', study, '--out', out, '-p', aiida_profile.name, home=aiida_config.dirpath) as process:
        assert any('Step   1' in line for line in process.stdout)
        process.send_signal(signal.SIGINT)
        output = process.stdout.read()
    assert process.returncode == 130, output
    assert output.splitlines()[-1].startswith('Stopped. Run the same command to continue.'), output
    assert 'Traceback' not in output
    assert not out.exists()
    node = orm.load_node(int(output.partition('export ')[2].split()[0]))
    assert all(call.is_terminated for call in node.called_descendants)

    invoke('export', node.pk, '--out', out)
    stopped = summary_of(out)
    assert (stopped['converged'], names_in(out)) == (False, FILES)

    write_study(tmp_path, relaxation=slow | {'max_steps': 1})
    output = invoke('run', study, '--out', out, status=1)
    assert f'Continuing after {stopped["force_calls"]} force calls' in output
    assert output.count('The core has not converged yet') == 1
    summary = summary_of(out)
    assert (summary['converged'], summary['force_calls']) == (False, stopped['force_calls'] + 1)
    assert names_in(out) == FILES


def test_an_unstable_crystal_fails_with_its_reason(tmp_path):
    crystal = {'element': 'Al', 'lattice': 'sc', 'a': 2.7, 'relax': False}
    constants = {'bulk_size': 12, 'elastic': 'skip'}
    study = write_study(tmp_path, crystal=crystal, interface=None, dislocation=None, force_constants=constants)
    output = invoke('run', study, '--out', tmp_path / 'out', status=1)
    summary = summary_of(tmp_path / 'out')
    assert 'unstable' in summary['message']
    assert f'Error: {summary["message"]}' in output
    assert (summary['success'], summary['converged']) == (False, False)
    assert names_in(tmp_path / 'out') == {'summary.json', 'report.html'}


def test_the_exported_lgfcar_moves_the_poscar_as_the_green_function_does(twin, tmp_path):
    invoke('export', twin.node.outputs.core.uuid, '--out', tmp_path, '--lgfcar', '--lammps', '--phonopy')
    extra = {'LGFCAR', 'POSCAR', 'regions.xyz', 'relaxed.lammps', 'phonopy_bulk.yaml', 'phonopy_interface.yaml'}
    assert names_in(tmp_path) == FILES | extra
    assert (tmp_path / 'relaxed.extxyz').read_bytes() == (twin.out / 'relaxed.extxyz').read_bytes()
    assert summary_of(tmp_path)['interface_energy'] == twin.summary['interface_energy']

    atoms, poscar = ase.io.read(twin.out / 'relaxed.extxyz'), ase.io.read(tmp_path / 'POSCAR')
    order = np.linalg.norm(poscar.positions[:, None] - atoms.positions, axis=2).argmin(axis=1)
    forces = np.random.default_rng(0).normal(size=(len(atoms), 3)) * (atoms.arrays['region'] == 2)[:, None]
    moves = np.zeros_like(forces)
    for j, i, *block in np.loadtxt(tmp_path / 'LGFCAR', skiprows=2):
        moves[order[int(i) - 1]] += np.reshape(block, (3, 3)) @ forces[order[int(j) - 1]]
    table = np.load(twin.out / 'green.npz')
    assert moves == pytest.approx(np.tensordot(table['green'], forces[table['sources']], 2), abs=1e-9)
    assert len(ase.io.read(tmp_path / 'relaxed.lammps', format='lammps-data')) == len(atoms)
    assert read_force_constants(tmp_path / 'phonopy_bulk.yaml').crystal.get_chemical_formula() == 'Al'


def test_only_results_are_exported(twin, tmp_path):
    out = tmp_path / 'out'
    assert 'is not a study' in invoke('export', twin.node.inputs.crystal.pk, '--out', out, status=1)
    assert 'There is no node' in invoke('export', 10**9, '--out', out, status=1)
    assert 'no core' in invoke('export', twin.node.outputs.green_function.pk, '--out', out, '--lammps', status=1)
    assert not out.exists()


def test_a_stopped_daemon_is_named(twin, stopped_daemon_client):
    assert 'daemon start' in invoke('submit', twin.study, status=1)


@pytest.mark.slow
def test_a_study_goes_to_the_daemon(twin, tmp_path, daemon):
    pk = int(invoke('submit', twin.study).partition('workflow ')[2].partition('.')[0])
    wait_for(lambda: orm.load_node(pk).is_sealed, daemon)
    invoke('export', pk, '--out', tmp_path, '--no-green')
    assert summary_of(tmp_path)['core'] == twin.summary['core']


@pytest.mark.parametrize(
    ('name', 'shown', 'count_atoms'),
    [
        ('bicrystal', 'interface_energy', lambda path: len(ase.io.read(path, format='extxyz'))),
        ('force_constants', 'pair_count', lambda path: len(read_force_constants(path).crystal)),
        ('green', 'Lattice pole', lambda path: len(np.load(path)['positions'])),
        ('core', 'force_calls', lambda path: len(ase.io.read(path, format='extxyz'))),
    ],
)
def test_verdi_lists_shows_and_exports_our_nodes(twin, tmp_path, name, shown, count_atoms):
    def data(*arguments, status=0):
        result = CliRunner().invoke(verdi, ['data', f'ilgf.{name}', *map(str, arguments)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    outputs, path = twin.node.outputs, tmp_path / 'exported.yaml'
    constants = outputs.green_function.creator.inputs.constants.creator.inputs.lower
    node = {'green': outputs.green_function, 'force_constants': constants}.get(name) or outputs[name]
    assert [str(node.pk), 'Al'] in [line.split()[:2] for line in data('list').splitlines()]
    assert shown in data('show', node.pk)
    data('export', node.pk, '-o', path)
    assert count_atoms(path) > 0
    assert 'already found' in data('export', node.pk, '-o', path, status=1)


@pytest.mark.slow
def test_regions_are_chosen_for_an_accuracy(twin, tmp_path):
    study = write_study(tmp_path, regions='auto', accuracy=0.02)
    assert 'chosen by trial' in invoke('check', study)
    assert 'Choosing the regions' in invoke('run', study, '--out', tmp_path / 'out', '--no-green')
    summary = summary_of(tmp_path / 'out')
    assert summary['error']['positions'] <= 0.02
    assert summary['radii'] == pytest.approx(solve_study(study).core.cluster.radii)


def test_solve_study_gives_the_same_core_in_as_many_force_calls(twin):
    with pytest.warns(IlgfWarning, match='Region 2 is'):
        core = solve_study(twin.study).core
    assert core.force_calls == twin.summary['force_calls']
    assert core.cluster.atoms.positions == pytest.approx(twin.node.outputs.core.get_atoms().positions, abs=1e-8)
    assert core.error == pytest.approx(twin.summary['error'])
