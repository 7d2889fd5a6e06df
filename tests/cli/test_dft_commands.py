"""The cost estimate of ``check``, and ``converge``."""

import json
import math
import shutil
import subprocess

import pytest
import yaml
from aiida import orm
from ase.build import bulk

from aiida_ilgf.engines import counts
from aiida_ilgf.engines.pricing import scf_cycles
from aiida_ilgf.engines.pw import convergence
from aiida_ilgf.engines.pw.pseudos import DEBIAN_PSEUDOS
from aiida_ilgf.study.file import load_study
from tests.commands import invoke, write_study

SMALL = {'pseudos': {'Al': 'Al.pz-vbc.UPF'}, 'ecutwfc': 6}
SCREW = {'dislocation': {'burgers': '1/2 [1 -1 0]'}}


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv('XDG_CACHE_HOME', str(tmp_path / 'cache'))


def row(text, stage):
    return next(line for line in text.partition('Core-hours')[2].splitlines() if line.startswith(stage)).split()[1:]


def test_jobs_and_atoms_are_counted_without_pseudopotentials(tmp_path):
    engine = {'code': 'pw@far', 'pw': {'pseudo_family': 'mine'}}
    later = {'barrier': {'images': 5, 'peierls_stress': True}}
    later['solutes'] = {'elements': ['Mg'], 'radius': 4, 'periods': 2, 'best': 3, 'hold_core': True}
    text = invoke('check', write_study(tmp_path, engine=engine, starts=[[0, 0], [1, 0]], **later))
    atoms = sum(map(int, text.partition('; about ')[2].partition(' atoms')[0].split(' + ')))
    calls = str(2 * (counts.CORE_CALLS + counts.RANKING_CALLS))
    assert row(text, 'Core') == [calls, calls, str(atoms), '-', '-', '-', '-']
    assert int(row(text, 'Barrier')[0]) == 5 * counts.IMAGE_CALLS + counts.PEIERLS_CALLS
    calls = str(counts.HOST_CALLS + math.ceil((3 + 1 + 3) * counts.HELD_SITE_CALLS))  # core, bulk and flat twin
    assert row(text, 'Solutes')[:3] == [calls, calls, str(2 * atoms)]
    assert 'the pseudopotentials could not be read. This pseudopotential family needs an AiiDA profile' in text
    assert 'Core-hours' not in invoke('check', write_study(tmp_path))


def test_cracks_and_solutes_at_an_interface_are_counted(tmp_path):
    study = {'engine': {'ase': {'calculator': 'gpaw:GPAW'}}, 'dislocation': None}
    text = invoke('check', write_study(tmp_path, **study, crack={'k': 'griffith', 'trapping': True}))
    assert int(row(text, 'Crack')[0]) > counts.CORE_CALLS + counts.TRAPPING_CALLS + counts.STRAINED_CELLS
    assert 'costs can be estimated only for pw.x' in text
    # The twin's own plane of atoms and one on each side lie within 3 Å, with one atom in each period.
    assert 'for Mg assumes 3 sites' in invoke(
        'check', write_study(tmp_path, **study, solutes={'elements': 'Mg', 'radius': 3})
    )


def test_a_relaxation_is_counted_by_the_coordinates_that_symmetry_leaves_free():
    wurtzite, shaken = bulk('GaN', 'wurtzite', a=3.2), bulk('Al') * (3, 1, 1)
    shaken.rattle(0.05)
    found = [scf_cycles(atoms, 'cell') - counts.RELAXATION_CYCLES for atoms in (bulk('Mg'), wurtzite, shaken)]
    assert found == [0, 1, 6]


@pytest.mark.pw
def test_jobs_that_cannot_fit_are_flagged(tmp_path):
    def check(**core):
        engine = {'code': 'pw@far', 'pw': SMALL, 'options': {'core': {'resources': {'tot_num_mpiprocs': 64}, **core}}}
        return ' '.join(
            invoke('check', write_study(tmp_path, engine=engine, interface={'plane': '(1 1 1)'}, **SCREW)).split()
        )

    fitting, failing = check(), check(npool=48, max_memory_kb=10**6, max_wallclock_seconds=1)
    assert fitting.endswith('is valid.')
    for cause in ('must divide', 'has only 10 k-points', 'of memory, but only 1 GB', 'time limit is 1 s', 'unsuitable'):
        assert cause in failing


@pytest.mark.pw
@pytest.mark.slow
def test_a_sample_job_is_written_for_each_stage_and_runs(tmp_path, pw_code):
    engine = {'pw': SMALL | {'kpoints_distance': 1.0}, 'options': {'bulk': {'npool': 1}}}
    engine['pw']['pseudos'] = SMALL['pseudos'] | {'Fe': 'Fe.pz-nd-rrkjus.UPF'}
    path = write_study(tmp_path, engine=engine, solutes={'elements': ['Fe'], 'radius': 3, 'periods': 1})
    jobs = orm.QueryBuilder().append(orm.CalcJobNode).count()
    folder = tmp_path / 'inputs'
    assert 'Fe 4' in invoke('check', path, '--inputs', folder)
    assert orm.QueryBuilder().append(orm.CalcJobNode).count() == jobs
    spins = {stage.name: 'nspin = 2' in (stage / 'aiida.in').read_text() for stage in folder.iterdir()}
    assert (len(spins), [stage for stage in spins if spins[stage]]) == (6, ['solutes'])
    assert "'-npool' '1'" in (folder / 'crystal' / '_aiidasubmit.sh').read_text()
    subprocess.run(['bash', '_aiidasubmit.sh'], cwd=folder / 'crystal', check=True)
    assert 'End final coordinates' in (folder / 'crystal' / 'aiida.out').read_text()

    invoke('check', write_study(tmp_path, engine={'ase': {'calculator': 'gpaw:GPAW'}}), '--inputs', tmp_path / 'ase')
    assert 'aiida_ilgf.study.job' in (tmp_path / 'ase' / 'core' / '_aiidasubmit.sh').read_text()


@pytest.mark.parametrize(('moments', 'is_default'), [({}, True), ({'moments': {'Fe': 2.3}}, False)])
def test_a_moment_that_the_study_does_not_give_is_called_a_default(tmp_path, moments, is_default):
    iron = {'crystal': {'element': 'Fe', **moments}, 'interface': {'plane': '(1 -1 0)'}, 'line': '[1 1 1]'}
    iron |= {'protocol': 'fast', 'engine': {'code': 'pw@far', 'pw': {'pseudo_family': 'mine'}}}
    (path := tmp_path / 'iron.yaml').write_text(yaml.safe_dump(iron))
    text = ' '.join(invoke('check', path).split())
    assert ('Fe 2.3' in text, 'gives no magnetic moment' in text) == (True, is_default)


@pytest.mark.pw
@pytest.mark.slow
@pytest.mark.parametrize('named', [False, True])
def test_core_hours_are_given_once_a_calibration_has_run(tmp_path, pw_code, named):
    path = write_study(tmp_path, engine={'pw': SMALL, 'code': pw_code.full_label if named else None})
    assert row(invoke('check', path), 'Core')[-1] == '-'
    hours = row(invoke('check', path, '--calibrate'), 'Core')[-1]
    assert float(hours) > 0
    assert row(invoke('check', path), 'Core')[-1] == hours


def test_a_potential_has_nothing_to_converge(tmp_path):
    assert 'work only with Quantum ESPRESSO' in invoke(
        'converge', write_study(tmp_path), '--out', tmp_path / 'out', status=1
    )


@pytest.mark.pw
@pytest.mark.slow
def test_converge_writes_a_study_that_runs_from_its_new_place(tmp_path, monkeypatch):
    for name, value in {'WITNESSES': 1, 'SPACINGS': (1.0, 0.7), '_CUTOFF_SPACING': 1.0, 'WIDTHS': ()}.items():
        monkeypatch.setattr(convergence, name, value)
    shutil.copy(DEBIAN_PSEUDOS / 'Si.pz-vbc.UPF', tmp_path / 'silicon.upf')
    study = {
        'crystal': {'element': 'Si', 'a': 5.4},
        'interface': {'plane': '(0 0 1)'},
        'line': '[1 -1 0]',
        'protocol': 'fast',
        'Engine': {'pw': {'pseudos': {'Si': 'silicon.upf'}, 'ECutWfc': 16, 'smearing': 'none', 'conv_thr': 1e-7}},
    }
    (path := tmp_path / 'si.yaml').write_text(yaml.safe_dump(study))
    invoke('converge', path, '--out', out := tmp_path / 'out', '--tolerance', 0.9, '--strain-tolerance', 0.1)
    summary, written = json.loads((out / 'summary.json').read_text()), load_study(out / 'study.yaml')
    assert summary['settings'] == {'ecutwfc': 8, 'ecutrho': 32, 'kpoints_distance': 1.0}
    assert summary['settings'].items() <= dict(written.engine.settings).items()
    assert (written.name, written.engine.settings.files()['Si'].resolve()) == ('si', tmp_path / 'silicon.upf')
    assert 100 < summary['points'][0]['values']['C11 (GPa)'] < 300
    assert (out / 'convergence.png').stat().st_size > 10_000
