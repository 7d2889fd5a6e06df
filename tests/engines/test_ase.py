"""Any ASE calculator as an engine: its files, its defaults, what reaches it, and its errors."""

import base64
import hashlib
import io
import re
import shutil
import sys

import ase
import numpy as np
import pytest
import yaml
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import kpts2ndarray
from ase.calculators.emt import EMT
from ase.calculators.vasp import Vasp
from ase.io.abinit import write_abinit_in
from ase.io.elk import write_elk_in

from aiida_ilgf.engines.ase.kpoints import mesh_parameters
from aiida_ilgf.engines.ase.settings import AseSettings
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.errors import IlgfError, IlgfWarning, InputError
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.file import load_study
from aiida_ilgf.study.preview import preview_study

EMT_PATH = 'ase.calculators.emt:EMT'
STUDY = {'crystal': {'element': 'Cu', 'lattice': 'fcc', 'a': 3.6}, 'line': '[1 -1 0]'}
ROD = Atoms('Cu2', [[0, 0, 0], [2.2, 1.2, 0.3]], cell=[0, 2.5, 0], pbc=(False, True, False))
SEEN = []


class Spy(EMT):
    """EMT in single precision, which notes what it is given."""

    def __init__(self, kpts=None):
        super().__init__()
        self.kpts = kpts

    def calculate(self, atoms, *arguments):
        SEEN.append((self, atoms.copy()))
        super().calculate(atoms, *arguments)
        self.results['forces'] = self.results['forces'].astype('float32')


def ready(settings, protocol='balanced'):
    return settings.restored(settings.completed(protocol, []), settings.files())


def study_in(folder, **settings):
    folder.mkdir(exist_ok=True)
    (folder / 'study.yaml').write_text(yaml.safe_dump(STUDY | {'engine': {'ase': settings}}))
    return load_study(folder / 'study.yaml')


def test_a_check_runs_no_code_and_says_that_a_run_will(tmp_path):
    (tmp_path / 'mine.py').write_text('raise SystemExit')
    for calculator in ('mine.py:make', 'this:s'):
        study = study_in(tmp_path, calculator=calculator)
        preview_study(study)
        assert 'runs the Python code' in study.engine.settings.notice
    assert 'this' not in sys.modules


def test_files_are_found_beside_the_study_and_work_wherever_they_are_staged(tmp_path):
    stored = []
    for name in ('one', 'other'):
        (folder := tmp_path / name).mkdir()
        shutil.copy(find_potential('Cu_mishin1.eam.alloy'), folder / f'{name}.eam.alloy')
        (folder / 'log.txt').touch()
        (folder / 'mine.py').write_text(
            'from aiida_ilgf.formats import LammpsCalculator\n'
            'def make(style, models, txt):\n    return LammpsCalculator(style, models[0])\n'
        )
        parameters = {'style': 'eam/alloy', 'models': [f'{name}.eam.alloy'], 'txt': 'log.txt'}
        settings = study_in(folder, calculator='mine.py:make', parameters=parameters).engine.settings
        stored.append(settings.completed('fast', []))
    assert stored[0] == stored[1]
    assert settings.files() == {'calculator': folder / 'mine.py', 'parameter_models_0': folder / 'other.eam.alloy'}
    staged = {label: shutil.move(path, tmp_path) for label, path in settings.files().items()}
    (result,) = AseSettings.restored(stored[0], staged).runner()(Request([ROD]))
    assert result.forces == pytest.approx(LammpsCalculator('eam/alloy', 'Cu_mishin1.eam.alloy').get_forces(ROD))


@pytest.mark.parametrize(
    ('parameters', 'message'),
    [({'model': 'typo.pth'}, "no file 'typo.pth'"), ({'kpts': [4, 4, 4]}, 'kpoints_distance')],
)
def test_doubtful_parameters_are_warned_of(parameters, message):
    with pytest.warns(IlgfWarning, match=message):
        AseSettings(calculator='gpaw:GPAW', parameters=parameters).check([])


def test_versions_and_the_hashes_of_shipped_models_come_from_metadata(tmp_path, monkeypatch):
    digest = hashlib.sha256(b'weights')
    (info := tmp_path / 'toy_models-1.2.dist-info').mkdir()
    (tmp_path / 'toynet').mkdir()
    (tmp_path / 'toynet' / 'small.pth').write_bytes(b'weights')
    (info / 'METADATA').write_text('Name: toy-models\nVersion: 1.2\n')
    (info / 'top_level.txt').write_text('toynet\n')
    (info / 'RECORD').write_text(
        f'toynet/small.pth,sha256={base64.urlsafe_b64encode(digest.digest()).decode()[:-1]},7\n'
    )
    monkeypatch.syspath_prepend(tmp_path)
    expected = {'ase': ase.__version__, 'toy-models': '1.2', 'toynet/small.pth': f'sha256:{digest.hexdigest()}'}
    assert AseSettings(calculator='toynet.calculator:Toy').versions() == expected


@pytest.mark.parametrize(
    ('settings', 'is_dft', 'distance'),
    [
        ({'calculator': EMT_PATH}, False, None),
        ({'calculator': 'gpaw:GPAW'}, True, 0.08),
        ({'calculator': 'ase.calculators.vasp:Vasp', 'parameters': {'kspacing': 0.2}}, True, None),
        ({'calculator': 'ase.calculators.cp2k:CP2K'}, True, None),
        ({'calculator': 'models:fitted_to_vasp', 'dft': False}, False, None),
        ({'calculator': 'mine:make', 'dft': True, 'kpoints_distance': 0.3}, True, 0.3),
    ],
)
def test_dft_gets_a_vacuum_k_points_and_small_cells(settings, is_dft, distance, tmp_path):
    study = study_in(tmp_path, **settings)
    program = ready(study.engine.settings)
    assert (program.is_dft, program.kpoints_distance, program.cluster_vacuum) == (is_dft, distance, 10 * is_dft)
    assert study.settings_of('force_constants').bulk_size == (12 if is_dft else 18)


def test_dft_sees_a_periodic_box_with_kinds_moments_and_k_points_along_the_line():
    rod = ROD.copy()
    rod.set_initial_magnetic_moments([1, -1])
    rod.arrays['kind'] = np.array(['Cu_up', 'Cu_down'])
    settings = AseSettings(calculator=f'{__name__}:Spy', dft=True, kpoints_distance=0.5, vacuum=8)
    SEEN.clear()
    result, _ = ready(settings).runner()(Request([rod, rod], 'interface', 'displacements'))
    (first, seen), (second, _) = SEEN[0], SEEN[-1]
    assert first is not second
    assert first.kpts == (1, 6, 1)
    assert seen.pbc.all()
    assert seen.cell.lengths() == pytest.approx([11, 2.5, 9])
    assert seen.arrays['kind'].tolist() == ['Cu_up', 'Cu_down']
    assert seen.get_initial_magnetic_moments().tolist() == [1, -1]
    assert result.forces.dtype == float
    assert result.forces == pytest.approx(EMT().get_forces(rod), abs=1e-6)
    assert not result.stress.any()


def test_a_magnetic_solute_reaches_dft_with_its_moment():
    settings, alloy = AseSettings(calculator=f'{__name__}:Spy', dft=True), ROD.copy()
    alloy.symbols[1] = 'Ni'
    settings.restored(settings.completed('fast', [bulk('Cu'), Atoms('Ni')]), {}).runner()(Request([ROD, alloy]))
    assert [atoms.get_initial_magnetic_moments().tolist() for _, atoms in SEEN[-2:]] == [[0, 0], [0, 2]]


def test_the_inputs_that_ase_writes_have_meshes_through_gamma(tmp_path):
    def given(module):
        assert ready(AseSettings(calculator=f'{module}:Any')).gamma_centered
        return mesh_parameters(module, [4, 4, 2], gamma_centered=True)

    crystal = bulk('Mg')
    assert abs(kpts2ndarray(given('gpaw')['kpts'], crystal)).sum(axis=1).min() == pytest.approx(0)
    Vasp(**given('ase.calculators.vasp')).write_kpoints(crystal, directory=tmp_path)
    assert (tmp_path / 'KPOINTS').read_text().split('\n')[2:4] == ['Gamma', '4 4 2']
    write_abinit_in(text := io.StringIO(), crystal, given('ase.calculators.abinit'), pseudos=['Mg.psp8'])
    assert re.search(r'ngkpt\s+4 4 2\s.*\sshiftk\s+0 0 0\s', text.getvalue(), re.S)
    write_elk_in(text := io.StringIO(), crystal, given('ase.calculators.elk'))
    assert ('ngridk' in text.getvalue(), 'vkloff' in text.getvalue()) == (True, False)
    assert mesh_parameters('vasp.py', [4, 4, 2], gamma_centered=True) == {'kpts': (4, 4, 2)}


class Smeared(EMT):
    """Like DFT with smearing, whose forces are the slope of the free energy alone."""

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.results['energy'] = self.results['free_energy'] - 20 * atoms.get_distance(0, 1)


def test_a_relaxation_minimizes_the_free_energy():
    (result,) = ready(AseSettings(calculator=f'{__name__}:Smeared')).runner()(Request([ROD], mode='atoms'))
    assert abs(EMT().get_forces(result.atoms)).max() < 1e-5


def test_strained_cells_share_a_mesh_even_if_they_come_one_by_one():
    cells = [bulk('Cu', a=a, cubic=True) for a in (3.59, 3.61)]
    runner = AseSettings(calculator=f'{__name__}:Spy', dft=True, kpoints_distance=2 * np.pi / 7.2).runner()
    for batch, mesh in (((), 2), (cells, 3)):
        runner(Request(cells[1:], 'bulk', 'stress', batch=batch))
        assert SEEN[-1][0].kpts == (mesh,) * 3


def test_a_relaxation_in_a_box_gives_back_the_cell_that_it_got():
    (result,) = ready(AseSettings(calculator=EMT_PATH, vacuum=8)).runner()(Request([ROD], mode='atoms'))
    assert (result.atoms.cell.array == ROD.cell.array).all()
    assert (result.atoms.pbc == ROD.pbc).all()
    assert abs(EMT().get_forces(result.atoms)).max() < 1e-5


@pytest.mark.parametrize(
    ('settings', 'message'),
    [
        ({'calculator': 'ase.calculators.emt.EMT'}, 'such as ase.calculators.emt:EMT'),
        ({'calculator': 'os:system("x")'}, 'names no calculator'),
        ({'calculator': 'missing.py:make'}, "no file 'missing.py'"),
        ({'calculator': 'not_installed:Net'}, 'No module named.*install it there'),
        ({'calculator': 'ase.calculators.emt:Emt'}, 'has no Emt'),
        ({'calculator': 'builtins:dict'}, 'gave a dict'),
        ({'calculator': f'{__name__}:Spy', 'parameters': {'modle': 1}}, "'modle'.*Check the parameters"),
        ({'calculator': 'gpaw:GPAW', 'parameters': {'kpts': [1, 1, 1]}, 'kpoints_distance': 1}, 'Remove either'),
    ],
)
def test_bad_settings_name_the_cause_and_the_fix(settings, message):
    with pytest.raises(InputError, match=message):
        ready(AseSettings(**settings)).runner()(Request([ROD]))


def test_a_failure_names_its_cause_or_fails_alone():
    runner = AseSettings(calculator=EMT_PATH).runner()
    with pytest.raises(IlgfError, match=r'failed on W .*No EMT-potential for W.*covers these elements'):
        runner(Request([bulk('W')]))
    failed, good = runner(Request([bulk('W'), ROD], may_fail=True))
    assert not failed.is_finite
    assert good.energy == pytest.approx(EMT().get_potential_energy(ROD))
