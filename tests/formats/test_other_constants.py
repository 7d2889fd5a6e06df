"""Forces that do not belong to their supercell, and the force constants of phono3py, old phonopy and q2r.x."""

import re
import subprocess

import numpy as np
import pytest
import yaml
from ase.build import bulk
from ase.io import write
from phonopy.file_IO import write_FORCE_CONSTANTS, write_FORCE_SETS

from aiida_ilgf.engines.pw.settings import DEBIAN_PSEUDOS
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.phonopy import from_phonopy, read_force_constants
from aiida_ilgf.formats.phonopy.supercell import atoms_at
from aiida_ilgf.lattice.crystal import symmetry
from aiida_ilgf.study.sources import CrystalSource
from tests.formats.test_phonopy import COPPER, MAGNESIUM, calculation, error_from_springs, of_constants, save

pytestmark = pytest.mark.filterwarnings(
    'ignore:primitive_matrix defaulted', 'ignore:.*Point group symmetries', 'error::aiida_ilgf.errors.IlgfWarning'
)


def reordered(folder, order=None, matrix=False):
    """Write magnesium's cell and forces, with the supercell's atoms in ASE's order or in the given one."""
    job = calculation(MAGNESIUM, (3, 3, 2))
    if order is None:
        order = np.argsort(atoms_at(MAGNESIUM.repeat((3, 3, 2)), job.supercell.positions))
    if matrix:
        job.produce_force_constants(show_drift=False)
        write_FORCE_CONSTANTS(job.force_constants[order][:, order], folder / 'FORCE_CONSTANTS')
    else:
        job.forces = job.forces[:, order]
        write_FORCE_SETS(job.dataset, folder / 'FORCE_SETS')
    write(folder / 'POSCAR', MAGNESIUM)
    return folder / 'POSCAR'


@pytest.mark.parametrize('matrix', [False, True])
def test_atoms_in_ases_order_are_matched(tmp_path, matrix):
    with pytest.warns(IlgfWarning, match="not in phonopy's order"):
        constants = read_force_constants(reordered(tmp_path, matrix=matrix), supercell=(3, 3, 2))
    assert error_from_springs(constants) < 1e-6


def test_shuffled_atoms_are_refused(tmp_path):
    order = [0, *np.random.default_rng(0).permutation(np.arange(1, 36))]
    with pytest.raises(InputError, match='do not fit this supercell: the residual'):
        read_force_constants(reordered(tmp_path, order), supercell=(3, 3, 2))


@pytest.mark.parametrize('matrix', [False, True])
def test_wrong_supercell_is_refused_and_the_right_one_named(tmp_path, matrix):
    with pytest.raises(InputError, match=r'belong to the supercell \[3, 3, 2\],'):
        read_force_constants(reordered(tmp_path, np.arange(36), matrix), supercell=(3, 1, 6))


def test_random_displacements_in_another_order_are_refused():
    job = calculation(COPPER, distance=0.02, number_of_snapshots=3, random_seed=1)
    order = np.argsort(atoms_at(COPPER.repeat(2), job.supercell.positions))
    job.dataset = {key: job.dataset[key][:, order] for key in ('displacements', 'forces')}
    with pytest.raises(InputError, match='residual'):
        from_phonopy(job)


def test_noise_and_forces_at_rest_are_not_taken_for_a_mismatch():
    job = calculation(bulk('ZnO', 'wurtzite', a=3.1, c=5.0, u=0.38), is_plusminus=True)
    at_rest = np.outer(np.where(job.supercell.numbers == 8, 0.05, -0.05), [0, 0, 1])
    job.forces = job.forces + at_rest + np.random.default_rng(0).normal(0, 3e-4, job.forces.shape)
    assert error_from_springs(from_phonopy(job)) < 0.02


def test_stated_tolerance_gives_the_symmetric_crystal(tmp_path):
    path = save(calculation(MAGNESIUM, (3, 3, 2)), tmp_path, 'yaml forces')
    data = yaml.safe_load(path.read_text())
    del data['supercell'], data['primitive_cell']
    for point in data['unit_cell']['points']:
        point['coordinates'] = np.round(point['coordinates'], 3).tolist()
    data['phonopy']['symmetry_tolerance'] = 0.01
    path.write_text(yaml.safe_dump(data))
    constants = read_force_constants(path)
    assert symmetry(constants.crystal, 1e-8).number == 194
    assert error_from_springs(constants) < 1e-6


def test_cell_from_pw_implies_its_units(tmp_path):
    save(calculation(COPPER, calculator='qe'), tmp_path, 'FORCE_SETS')
    write(tmp_path / 'pw.in', COPPER, format='espresso-in', pseudopotentials={'Cu': 'Cu.upf'})
    assert error_from_springs(read_force_constants(tmp_path / 'pw.in', supercell=(2, 2, 2))) < 1e-4


@pytest.mark.parametrize(('moments', 'expected'), [({'Cr': 0.6}, [0.6]), ([0.6, -0.6], [0.6, -0.6])])
def test_moments_for_files_that_have_none(tmp_path, moments, expected):
    unit = bulk('Cr', cubic=True)
    unit.set_initial_magnetic_moments([1, -1])
    save(calculation(unit, (3, 3, 3), primitive='P'), tmp_path, 'FORCE_SETS')
    write(tmp_path / 'POSCAR', unit)
    constants = CrystalSource(phonopy=tmp_path / 'POSCAR', supercell='3 3 3', moments=moments).constants()
    assert constants.crystal.get_initial_magnetic_moments().tolist() == expected
    assert error_from_springs(constants) < 1e-6


def test_old_disp_yaml_gives_the_unit_cell_back(tmp_path):
    new = yaml.safe_load(save(calculation(MAGNESIUM, (3, 3, 2)), tmp_path, 'FORCE_SETS').read_text())
    atoms = [{'symbol': point['symbol'], 'position': point['coordinates']} for point in new['supercell']['points']]
    old = {'natom': 36, 'displacements': new['displacements'], 'lattice': new['supercell']['lattice'], 'atoms': atoms}
    (tmp_path / 'disp.yaml').write_text(yaml.safe_dump(old))
    constants = read_force_constants(tmp_path / 'disp.yaml', keep_cell=True)
    assert np.allclose(constants.crystal.cell, MAGNESIUM.cell)
    assert error_from_springs(constants) < 1e-6


@pytest.mark.parametrize('apart', [False, True], ids=['inside', 'beside'])
@pytest.mark.parametrize('own', [False, True], ids=['one supercell', 'phonon supercell'])
def test_harmonic_part_of_phono3py(tmp_path, own, apart):
    job = calculation(COPPER)
    data = yaml.safe_load(save(job, tmp_path, 'no forces' if apart else 'yaml forces').read_text())
    data['phono3py'], singles = data.pop('phonopy'), data.pop('displacements')
    if own:
        data |= {'phonon_supercell_matrix': data['supercell_matrix'], 'phonon_supercell': data['supercell']}
        data |= {'supercell_matrix': np.eye(3, dtype=int).tolist(), 'supercell': data['unit_cell']}
        data['phonon_displacements'] = singles
    data['displacement_pairs'] = [{**entry, 'paired_with': []} for entry in singles]
    (tmp_path / 'phono3py.yaml').write_text(yaml.safe_dump(data))
    if apart:
        forces = np.vstack([*job.forces, *[np.ones((32, 3))] * (not own)])
        np.savetxt(tmp_path / ('FORCES_FC2' if own else 'FORCES_FC3'), forces, header='File: 1')
    assert error_from_springs(read_force_constants(tmp_path / 'phono3py.yaml')) < 1e-6


@pytest.mark.pw
@pytest.mark.slow
def test_q2r_constants_of_a_polar_crystal_give_back_the_dynamical_matrices_of_ph(tmp_path):
    inputs = {
        'pw.x': f"&control pseudo_dir='{DEBIAN_PSEUDOS}' /\n"
        '&system ibrav=2, celldm(1)=10.5, nat=2, ntyp=2, ecutwfc=6 /\n'
        '&electrons /\nATOMIC_SPECIES\nAl 27 Al.pz-vbc.UPF\nAs 75 As.pz-bhs.UPF\n'
        'ATOMIC_POSITIONS alat\nAl 0 0 0\nAs .25 .25 .25\nK_POINTS automatic\n2 2 2 1 1 1\n',
        'ph.x': "title\n&inputph ldisp=.true., nq1=3, nq2=3, nq3=3, fildyn='dyn', tr2_ph=1e-10 /\n",
        'q2r.x': "&input fildyn='dyn', flfrc='constants', zasr='simple' /\n",
    }
    for program, text in inputs.items():
        (tmp_path / f'{program}.in').write_text(text)
        subprocess.run([program, '-in', f'{program}.in'], cwd=tmp_path, check=True, capture_output=True, timeout=900)
    constants = read_force_constants(tmp_path / 'constants')
    for name in ('dyn2', 'dyn3', 'dyn4'):
        block = (tmp_path / name).read_text().split('q = (')[1]
        numbers = np.array(re.findall(r'-?\d+\.\d+', block), dtype=float)
        expected = numbers[3:75].view(complex).reshape(2, 2, 3, 3) * 48.5868  # Ry/bohr² in eV/Å²
        k = numbers[:3] * 2 * np.pi / (10.5 * 0.529177)
        phases = np.exp(1j * constants.crystal.positions @ k)
        found = of_constants(constants, k) * np.outer(phases, phases.conj())[:, :, None, None]
        assert np.abs(found - expected).max() < 1e-3
    named = read_force_constants(tmp_path / 'pw.x.in', force_constants=tmp_path / 'constants')
    assert np.allclose(of_constants(named, k), of_constants(constants, k))
    write(tmp_path / 'POSCAR', COPPER)
    with pytest.raises(InputError, match='differs from the given cell'):
        read_force_constants(tmp_path / 'POSCAR', force_constants=tmp_path / 'constants')
