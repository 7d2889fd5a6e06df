"""phonopy's files, written by phonopy for crystals of springs whose force constants are known in closed form."""

import bz2
import gzip
import lzma
import shutil

import numpy as np
import phonopy
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import write
from ase.neighborlist import neighbor_list
from ase.units import Bohr, Hartree, Rydberg
from phonopy.file_IO import write_FORCE_CONSTANTS, write_force_constants_to_hdf5, write_FORCE_SETS
from phonopy.structure.atoms import PhonopyAtoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.phonopy import files_used, from_phonopy, read_force_constants, write_force_constants
from aiida_ilgf.lattice.crystal import conventional_axes, kinds
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.solve import solve_study

pytestmark = pytest.mark.filterwarnings('ignore:primitive_matrix defaulted', 'ignore:.*Point group symmetries')

REACH = 3.3
COPPER = bulk('Cu', cubic=True)
MAGNESIUM = bulk('Mg', a=3.1, c=5.0)
SALT = bulk('NaCl', 'rocksalt', a=4.4, cubic=True)
UNITS = {
    None: (1, 1),
    'qe': (Bohr, Rydberg / Bohr),
    'abinit': (Bohr, 1),
    'elk': (Bohr, Hartree / Bohr),
    'cp2k': (1, Hartree / Bohr),
    'wien2k': (Bohr, Rydberg / Bohr / 1000),
}


def springs(atoms):
    """Return each bond's two atoms, vector and block, for central springs of stiffness 10/r."""
    i, j, vectors = neighbor_list('ijD', atoms, REACH)
    return i, j, vectors, -10 * vectors[:, :, None] * vectors[:, None] / (vectors**2).sum(1)[:, None, None] ** 1.5


def calculation(unit, supercell=(2, 2, 2), calculator=None, primitive='auto', **displacements):
    """Return a Phonopy object that has the springs' forces, in a calculator's units."""
    length, force = UNITS[calculator]
    moments = unit.get_initial_magnetic_moments()
    cell = PhonopyAtoms(
        unit.get_chemical_symbols(),
        positions=unit.positions / length,
        cell=unit.cell.array / length,
        magnetic_moments=moments if moments.any() else None,
    )
    job = phonopy.Phonopy(cell, supercell, primitive, calculator=calculator)
    job.generate_displacements(**displacements)
    big = job.supercell
    i, j, _, blocks = springs(Atoms(big.numbers, big.positions * length, cell=big.cell * length, pbc=True))
    forces = np.zeros((len(job.supercells_with_displacements), len(big), 3))
    for total, moved in zip(forces, job.supercells_with_displacements, strict=True):
        u = (moved.positions - big.positions) * length
        np.add.at(total, i, np.einsum('pab,pb->pa', blocks, u[i] - u[j]) / force)
    job.forces = forces
    return job


def dynamical(count, first, second, vectors, blocks, k):
    matrix = np.zeros((count, count, 3, 3), complex)
    np.add.at(matrix, (first, second), blocks * np.exp(1j * vectors @ k)[:, None, None])
    return matrix


def of_constants(constants, k):
    return dynamical(len(constants.crystal), *constants.pairs.T, constants.vectors, constants.blocks, k)


def error_from_springs(constants, k=(0.31, -0.47, 0.23)):
    count, (i, j, vectors, blocks) = len(constants.crystal), springs(constants.crystal)
    exact = dynamical(count, i, j, vectors, blocks, k) - dynamical(count, i, i, 0 * vectors, blocks, k)
    return np.abs(of_constants(constants, k) - exact).max() / np.abs(exact).max()


def save(job, folder, form):
    """Write a calculation in one of phonopy's forms, and return the file to name."""
    folder.mkdir(exist_ok=True)
    path = folder / 'phonopy.yaml'
    job.produce_force_constants(calculate_full_force_constants='full' in form, show_drift=False)
    job.save(path, {'force_sets': form == 'yaml forces', 'force_constants': form in ('yaml compact', 'yaml full')})
    if form == 'FORCE_SETS':
        write_FORCE_SETS(job.dataset, folder / form)
    elif form.startswith('text'):
        write_FORCE_CONSTANTS(job.force_constants, folder / 'FORCE_CONSTANTS', job.primitive.p2s_map)
    elif form.startswith('hdf5'):
        write_force_constants_to_hdf5(job.force_constants, str(folder / 'force_constants.hdf5'), job.primitive.p2s_map)
    return path


FORMS = [
    'yaml forces',
    'FORCE_SETS',
    *(f'{f} {size}' for f in ('yaml', 'text', 'hdf5') for size in ('compact', 'full')),
]


@pytest.mark.parametrize('form', FORMS)
def test_every_form_of_a_compound_in_rydberg_units(tmp_path, form):
    constants = read_force_constants(save(calculation(SALT, calculator='qe'), tmp_path, form))
    assert list(kinds(constants.crystal)) == ['Na', 'Cl']
    assert np.allclose(conventional_axes(constants.crystal), SALT.cell, atol=1e-4)
    assert error_from_springs(constants) < 1e-4


@pytest.mark.parametrize('form', ['FORCE_SETS', 'text compact'])
@pytest.mark.parametrize('calculator', UNITS)
def test_units_of_calculators(tmp_path, calculator, form):
    constants = read_force_constants(save(calculation(COPPER, calculator=calculator), tmp_path, form))
    assert constants.crystal.get_volume() == pytest.approx(3.61**3 / 4, rel=1e-4)
    assert error_from_springs(constants) < 1e-4


@pytest.mark.parametrize(
    ('unit', 'matrix'),
    [(bulk('Cu'), [[-2, 2, 2], [2, -2, 2], [2, 2, -2]]), (MAGNESIUM, [[3, 2, 0], [0, 4, 0], [0, 0, 2]])],
)
def test_non_diagonal_supercell(tmp_path, unit, matrix):
    path = save(calculation(unit, matrix, primitive='P'), tmp_path, 'FORCE_SETS')
    write(tmp_path / 'POSCAR', unit)
    assert error_from_springs(read_force_constants(path)) < 1e-6
    assert error_from_springs(read_force_constants(tmp_path / 'POSCAR', supercell=matrix)) < 1e-6


@pytest.mark.parametrize('form', ['FORCE_SETS', 'text full'])
@pytest.mark.parametrize('supercell', [(3, 3, 2), None])
def test_a_cell_in_other_axes_is_named_as_a_cause(tmp_path, form, supercell):
    save(calculation(MAGNESIUM, (3, 3, 2)), tmp_path, form)
    turned = MAGNESIUM.copy()
    turned.rotate(30, 'z', rotate_cell=True)
    write(tmp_path / 'POSCAR', turned)
    with pytest.raises(InputError, match='Cartesian axes in which the forces were computed'):
        read_force_constants(tmp_path / 'POSCAR', supercell=supercell)


@pytest.mark.filterwarnings('ignore::aiida_ilgf.errors.IlgfWarning')
def test_too_small_a_supercell_in_a_file_is_not_blamed_on_a_setting(tmp_path):
    crystal = {'phonopy': save(calculation(COPPER, (1, 1, 1)), tmp_path, 'FORCE_SETS')}
    text = ' '.join(solve_study(Study(crystal=crystal, line='[1 -1 0]', green={'reach': 5})).warnings)
    assert 'Recompute the force constants that you supplied, with a larger supercell' in text
    assert 'bulk_size' not in text


def test_supercell_of_a_bare_cell_is_inferred(tmp_path):
    save(calculation(MAGNESIUM, (3, 3, 2)), tmp_path, 'text full')
    write(tmp_path / 'POSCAR', MAGNESIUM)
    assert error_from_springs(read_force_constants(tmp_path / 'POSCAR')) < 1e-6
    with pytest.raises(InputError, match='one calculation'):
        read_force_constants(tmp_path / 'POSCAR', supercell=(2, 3, 3))


def test_cell_that_is_only_nearly_symmetric():
    unit = COPPER.copy()
    unit.rattle(1e-4, seed=1)
    constants = from_phonopy(calculation(unit, primitive='P'))
    assert len(constants.crystal) == 1
    assert error_from_springs(constants) < 1e-3


def test_bare_cell_with_rounded_coordinates(tmp_path):
    save(calculation(MAGNESIUM, (3, 3, 2)), tmp_path, 'FORCE_SETS')
    rounded = MAGNESIUM.copy()
    rounded.positions = rounded.positions.round(4)
    rounded.cell = rounded.cell.array.round(4)
    write(tmp_path / 'POSCAR', rounded)
    assert error_from_springs(read_force_constants(tmp_path / 'POSCAR', supercell=(3, 3, 2))) < 1e-3


def test_random_displacements(tmp_path):
    job = calculation(COPPER, distance=0.02, number_of_snapshots=3, random_seed=1)
    job.save(tmp_path / 'phonopy.yaml', {'force_sets': False})
    write_FORCE_SETS(job.dataset, tmp_path / 'FORCE_SETS')
    assert error_from_springs(read_force_constants(tmp_path / 'phonopy.yaml')) < 1e-4


@pytest.mark.parametrize('module', [gzip, lzma, bz2])
def test_compressed_yaml(tmp_path, module):
    path = save(calculation(COPPER), tmp_path, 'yaml forces')
    (packed := tmp_path / 'packed').write_bytes(module.compress(path.read_bytes()))
    assert error_from_springs(read_force_constants(packed)) < 1e-6
    packed.write_bytes(packed.read_bytes()[:-30])
    with pytest.raises(InputError, match='complete'):
        read_force_constants(packed)


@pytest.mark.parametrize('edges', [(3.6, 3.6, 3.6), (3.9, 3.5, 3.7), (3.5, 3.9, 3.7), (3.8, 3.6, 3.6)])
def test_miller_indices_keep_their_meaning_in_a_rotated_centered_cell(edges):
    unit = COPPER.copy()
    unit.set_cell(edges, scale_atoms=True)
    unit.rotate(37, (1, 2, 3), rotate_cell=True)
    constants = from_phonopy(calculation(unit))
    assert np.allclose(conventional_axes(constants.crystal), conventional_axes(unit))
    assert error_from_springs(constants) < 1e-6


def test_antiferromagnet_keeps_both_spins(tmp_path):
    unit = bulk('Cr', cubic=True)
    unit.set_initial_magnetic_moments([1, -1])
    constants = read_force_constants(save(calculation(unit, (3, 3, 3), primitive='P'), tmp_path, 'yaml forces'))
    assert constants.crystal.get_initial_magnetic_moments().tolist() == [1, -1]
    assert error_from_springs(constants) < 1e-6


@pytest.mark.parametrize('form', ['FORCE_SETS', 'text compact'])
def test_interface_cell_one_period_thick_is_kept(tmp_path, form):
    heights = 'ABCABCBACB'
    offsets = [np.array([1, 1]) * 'ABC'.index(layer) / 3 for layer in heights]
    scaled = [(*offset, index / 10) for index, offset in enumerate(offsets)]
    twin = Atoms('Cu10', scaled_positions=scaled, cell=[2.55, 2.55, 20.8, 90, 90, 60], pbc=True).repeat((2, 1, 1))
    constants = read_force_constants(save(calculation(twin, (2, 1, 1)), tmp_path, form), keep_cell=True)
    assert np.allclose(constants.crystal.positions, twin.positions)
    across = twin.cell.reciprocal()[0] * 0.9 + twin.cell.reciprocal()[2]
    assert error_from_springs(constants, across) < 1e-6


def test_phonopy_object_is_left_unchanged():
    job = calculation(SALT, calculator='qe')
    assert error_from_springs(from_phonopy(job)) < 1e-4
    assert job.force_constants is None
    with pytest.raises(InputError, match='neither'):
        from_phonopy(phonopy.Phonopy(job.unitcell, np.eye(3, dtype=int), 'P'))


def test_working_directory_is_ignored(tmp_path, monkeypatch):
    path = save(calculation(COPPER), tmp_path / 'own', 'FORCE_SETS')
    stray = calculation(COPPER)
    stray.forces = 2 * stray.forces
    for form in ('FORCE_SETS', 'text full', 'hdf5 full'):
        save(stray, tmp_path / 'stray', form)
    monkeypatch.chdir(tmp_path / 'stray')
    assert error_from_springs(read_force_constants(path)) < 1e-6
    assert files_used(path) == {'path': path, 'force_sets': path.with_name('FORCE_SETS')}
    with pytest.raises(InputError, match=r'FORCE_CONSTANTS and FORCE_SETS.*Give the file to use'):
        read_force_constants('phonopy.yaml')
    (tmp_path / 'own/FORCE_SETS').unlink()
    with pytest.raises(InputError, match='no file of forces'):
        read_force_constants(path)


@pytest.mark.parametrize(
    ('form', 'name'),
    [
        ('yaml forces', 'phonopy.yaml'),
        ('yaml compact', 'phonopy.yaml'),
        ('FORCE_SETS', 'FORCE_SETS'),
        ('text compact', 'FORCE_CONSTANTS'),
        ('hdf5 compact', 'force_constants.hdf5'),
    ],
)
def test_truncated_file_is_refused(tmp_path, form, name):
    path = save(calculation(MAGNESIUM, (3, 3, 2), is_diagonal=False, is_plusminus=False), tmp_path, form)
    whole = (tmp_path / name).read_bytes().rstrip()
    last_displacement = [whole.rindex(b'- atom:')] if form == 'yaml forces' else []
    for end in [*range(0, len(whole), len(whole) // 12), len(whole) - 3, whole.rindex(b'\n') + 1, *last_displacement]:
        (tmp_path / name).write_bytes(whole[: min(end, len(whole) - 3)])
        with pytest.raises(InputError):
            read_force_constants(path)


@pytest.mark.parametrize('form', ['FORCE_SETS', 'text compact', 'hdf5 full'])
@pytest.mark.parametrize('other', [(COPPER, (3, 2, 2)), (bulk('Fe', cubic=True), (4, 2, 2))], ids=['size', 'crystal'])
def test_files_of_two_calculations_are_refused(tmp_path, form, other):
    path = save(calculation(COPPER), tmp_path / 'one', form)
    shutil.copy(path, save(calculation(*other), tmp_path / 'other', form))
    with pytest.raises(InputError, match='one calculation'):
        read_force_constants(tmp_path / 'other/phonopy.yaml')


def test_options_that_contradict_the_file_are_refused(tmp_path):
    path = save(calculation(COPPER, calculator='qe'), tmp_path, 'yaml forces')
    for options in ({'calculator': 'vasp'}, {'calculator': 'espresso'}, {'supercell': (3, 3, 3)}):
        with pytest.raises(InputError) as caught:
            read_force_constants(path, **options)
        assert caught.value.key in options


def test_python_tags_are_refused(tmp_path):
    path = save(calculation(COPPER), tmp_path, 'yaml forces')
    path.write_text(path.read_text() + 'extra: !!python/tuple [1, 2]\n')
    with pytest.raises(InputError, match='not plain data'):
        read_force_constants(path)


def spectra(constants, job, length):
    """Return the squared frequencies at a general wave vector, in eV/Å²/amu, from us and from phonopy."""
    k, count = np.array([0.31, -0.47, 0.23]), len(constants.crystal)
    masses = dict(zip(job.unitcell.numbers, job.unitcell.masses, strict=True))
    weights = np.repeat([masses[number] ** -0.5 for number in constants.crystal.numbers], 3)
    ours = of_constants(constants, k).transpose(0, 2, 1, 3).reshape(3 * count, -1) * np.outer(weights, weights)
    job.run_qpoints([job.primitive.cell * length @ k / (2 * np.pi)])
    return np.linalg.eigvalsh((ours + ours.conj().T) / 2), (job.qpoints.frequencies[0] / 15.633302) ** 2


def test_written_constants_give_phonopy_the_same_phonons(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    constants = from_phonopy(calculation(SALT))
    write_force_constants(constants, 'out.yaml')
    assert np.allclose(*spectra(constants, phonopy.load('out.yaml', symmetrize_fc=False), 1), rtol=1e-5)
    assert error_from_springs(read_force_constants('out.yaml')) < 1e-6


@pytest.mark.reference
@pytest.mark.parametrize(
    ('name', 'length', 'a', 'options'),
    [
        ('Mg-hcp/phonopy_params.yaml', 1, 3.19, {}),
        ('Al-abacus/phonopy_disp.yaml', Bohr, 4.04, {}),
        ('Si-qe/phonopy_disp.yaml', Bohr, 5.47, {}),
        ('Si-vasp/phonopy_params_Si.yaml', 1, 5.47, {}),
        ('NaCl-qe/phonopy_params_NaCl-QE.yaml.xz', Bohr, 5.69, {}),
        ('NaCl-vasp-fullfc/POSCAR-unitcell', 1, 5.69, {'supercell_matrix': [2, 2, 2], 'primitive_matrix': 'F'}),
        ('MgO-vasp/phonopy_disp.yaml', 1, 4.26, {}),
        ('Cr-vasp-afm/phonopy_disp.yaml', 1, 2.81, {'primitive_matrix': 'P'}),
        ('Ti-hcp-mlp/phonopy_disp.yaml', 1, 2.92, {}),
        ('Ge-hdf5/Ge-phonopy.yml', 1, 5.77, {'force_constants_filename': 'Ge-force_constants.hdf5'}),
    ],
)
def test_published_files_give_phonopys_own_phonons(reference_data, monkeypatch, name, length, a, options):
    path = reference_data / name
    constants = read_force_constants(path)
    assert np.linalg.norm(conventional_axes(constants.crystal)[0]) == pytest.approx(a, abs=0.01)
    monkeypatch.chdir(path.parent)
    source = {'unitcell_filename' if 'POSCAR' in name else 'phonopy_yaml': path}
    job = phonopy.load(**source, **options, is_nac=False, symmetrize_fc=False, fc_calculator='traditional')
    assert np.allclose(*spectra(constants, job, length), rtol=1e-4)
