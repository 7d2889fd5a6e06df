"""POSCAR, extended XYZ, and the files of LAMMPS and pw.x, the last two checked against the programs themselves."""

import subprocess

import numpy as np
import pytest
from ase.build import bulk
from ase.io import write
from ase.units import Bohr

from aiida_ilgf.engines.pw.settings import DEBIAN_PSEUDOS
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.crystals import read_crystal
from aiida_ilgf.formats.structures import read_structure
from aiida_ilgf.lattice.crystal import kinds, minimum_image
from aiida_ilgf.study.sources import BicrystalSource

pytestmark = pytest.mark.filterwarnings('error::aiida_ilgf.errors.IlgfWarning')

POSCAR = '{title}\n2.88\n1 0 0\n0 1 0\n0 0 1\n{header}\nDirect\n0 0 0{first}\n.5 .5 .5{second}\n'
XYZ = '2\nLattice="2.88 0 0 0 2.88 0 0 0 2.88" Properties={}:pos:R:3{}\n{} 0 0 0 {}\n{} 1.44 1.44 1.44 {}\n'
DATA = """\
title
2 atoms
2 atom types
0 2.88 xlo xhi
0 2.88 ylo yhi
0 2.88 zlo zhi

{}

Atoms

2 2 1.44 1.44 1.44
1 1 0 0 0
"""
PW = """\
&SYSTEM ibrav=1 celldm(1)=5.4d0, nat=2, ntyp=2, ! A = 9
  {} /
ATOMIC_SPECIES
FeU 55.8 Fe.upf
FeD 55.8 Fe.upf
ATOMIC_POSITIONS {{crystal}}
FeD 0 0 0
FeU 1/2 1/2 1/2 0 0 1
"""


def poscar(title='', header='1 1', first='', second=''):
    return POSCAR.format(title=title, header=header, first=first, second=second)


def xyz(column, first, second):
    return XYZ.format('species:S:1', column and f':{column}', 'Cr', first, 'Cr', second)


@pytest.fixture
def file(tmp_path):
    def written(text):
        (tmp_path / 'structure').write_text(text)
        return tmp_path / 'structure'

    return written


def assert_same(one, other, tolerance=1e-5):
    assert list(kinds(one)) == list(kinds(other))
    assert np.allclose(one.cell, other.cell, atol=tolerance)
    assert np.abs(minimum_image(one.positions - other.positions, one.cell.array)).max() < tolerance


@pytest.mark.parametrize(
    ('text', 'names', 'moments'),
    [
        (poscar('B2', 'NI AL\n1 1'), 'Ni Al', 0),
        (poscar('2', 'Ni_pv/1a2b3c4d Al/\n1 1 ! counts\nSelective', ' T T F', ' T T F'), 'Ni Al', 0),
        (poscar('', 'Fe_up Fe_dn\n1 1'), 'Fe_up Fe_dn', 0),
        (poscar('', 'Fe Fe\n1 1'), 'Fe Fe', 0),
        (poscar('Fe', '2'), 'Fe Fe', 0),
        (poscar('BCC alloy', '1 1', ' Ni', ' ! Al'), 'Ni Al', 0),
        (xyz('magmom:R:1', 1.1, -1.1), 'Cr1 Cr2', [1.1, -1.1]),
        (xyz('MagMoms:R:3', '0 0 -1.1', '0 0 1.1'), 'Cr2 Cr1', [-1.1, 1.1]),
        (xyz('initial_magmoms:R:1:dft_magmoms:R:1', '0 2', '0 2'), 'Cr Cr', 2),
        (xyz('tags:I:1', 1, 2), 'Cr Cr', 0),
        (XYZ.format('Z:I:1', '', 28, '', 13, ''), 'Ni Al', 0),
        (XYZ.format('species:S:1', '', 'Fe1', '', 'Fe2', ''), 'Fe1 Fe2', 0),
        (DATA.format('Masses\n\n2 26.98 # fcc\n1 58.69'), 'Ni Al', 0),
        (DATA.format('Masses\n\n1 1.0 # Ni\n2 1.0 # Al'), 'Ni Al', 0),
        (DATA.format('Masses\n\n1 58.71 # Ni\n2 27'), 'Ni Al', 0),
        (DATA.format('Atom Type Labels\n\n1 Fe_up\n2 Fe_dn'), 'Fe_up Fe_dn', 0),
        (DATA.format('Masses\n\n1 55.845\n2 55.845'), 'Fe Fe', 0),
        (PW.format('starting_magnetization(1) = 0.5'), 'FeD FeU', 0),
        (PW.format('nspin=2, starting_magnetization = 0.25, -0.25'), 'FeD FeU', [-2, 2]),
        (PW.format('nspin=2, starting_magnetization(1)=2.2, starting_magnetization(2)=1'), 'FeD FeU', [1, 2.2]),
        (PW.format('noncolin=.true. starting_magnetization=.25 .25 angle1(2)=180'), 'FeD FeU', [-2, 2]),
    ],
)
def test_elements_kinds_and_moments(file, text, names, moments):
    crystal = read_crystal(file(text))
    assert ' '.join(kinds(crystal)) == names
    assert np.allclose(crystal.get_initial_magnetic_moments(), moments)
    assert np.allclose(crystal.get_scaled_positions(), [[0, 0, 0], [0.5, 0.5, 0.5]])


@pytest.mark.parametrize(
    'text',
    [
        *(poscar(title) for title in ('BCC Fe', 'NiAl', 'B2 Ni Al', 'Ni')),
        poscar('', '1 1\nSelective', ' F F F', ' F F F'),
        XYZ.format('species:I:1', '', 1, '', 2, ''),
        XYZ.format('species:S:1', '', 1, '', 2, ''),
        DATA.format(''),
        DATA.format('Masses\n\n1 1.0\n2 1.0'),
        DATA.format('Masses\n\n1 59\n2 27'),
    ],
)
def test_numbered_types_need_their_elements(file, text):
    with pytest.raises(InputError, match='type numbers and no elements'):
        read_crystal(file(text))
    assert BicrystalSource(file=file(text), elements='Ni, Al').atoms().get_chemical_symbols() == ['Ni', 'Al']
    with pytest.raises(InputError, match='2 atom types, but the key "elements" lists 1'):
        read_crystal(file(text), elements=['Ni'])


def test_a_data_file_may_declare_a_type_that_no_atom_has(file):
    path = file(DATA.format('').replace('2 atom types', '3 atom types'))
    for elements in ('Ni Al', 'Ni Al H'):
        assert BicrystalSource(file=path, elements=elements).atoms().get_chemical_symbols() == ['Ni', 'Al']
    with pytest.raises(InputError, match='3 atom types, but the key "elements" lists 4'):
        BicrystalSource(file=path, elements='Ni Al H C').atoms()


def test_potcar_wins_over_a_list_in_the_title(file, tmp_path):
    with pytest.warns(IlgfWarning, match='1 Al, 1 Ni'):
        read_crystal(file(poscar('Al Ni')))
    (tmp_path / 'POTCAR').write_text('   TITEL  = PAW_PBE Ni_pv 06Sep2000\n   TITEL  = PAW_PBE Al 04Jan2001\n')
    assert read_crystal(file(poscar('Al Ni'))).get_chemical_symbols() == ['Ni', 'Al']


def test_tags_make_kinds_for_moments_that_name_them(file):
    crystal = read_crystal(file(xyz('tags:I:1', 1, 2)), moments={'Cr1': 1, 'Cr2': -1})
    assert crystal.get_initial_magnetic_moments().tolist() == [1, -1]


@pytest.mark.parametrize('scale', ['2', '-216', '2 2 2'])
def test_scale_of_a_cartesian_poscar(file, scale):
    atoms = read_structure(file(f'x\n{scale}\n3 0 0\n0 3 0\n0 0 3\nCu\n1\ncart\n1 0.5 0\n\n0.1 0.1 0.1\n'))
    assert np.allclose([*atoms.cell.lengths(), *atoms.positions[0]], [6, 6, 6, 2, 1, 0])


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (poscar('', 'Fe\n1'), 'more atoms than the 1'),
        (poscar('', 'Fe\n2').replace('2.88', '2,88'), 'line 2.*decimal point'),
        (poscar('', 'Fe\n2').replace('Direct\n', ''), 'line 8.*Direct or Cartesian'),
        (poscar('', 'Fe Al\n2'), 'line 7.*number of atoms of each'),
        (xyz('magmoms:R:3', '0 0 1', '1 0 0'), 'non-collinear'),
        (xyz('', 1, -1), 'line 3.*4 columns'),
        (DATA.format('Masses\n\n1 58.69\n2 26.98').replace('2 atoms', '1 atoms'), 'counts 1 atoms, but lists 2'),
        (DATA.format('').replace('title', 'via write_data, units = si'), 'not in Å'),
        (PW.format('nat=1'), 'more atoms than nat'),
        (PW.format('ibrav=4'), 'gives no cell'),
        (PW.format('celldm(1)=5,4'), 'decimal point'),
        (PW.format('space_group=229'), 'space_group'),
        ('phonopy:\n  version: 2\n', 'under the key "phonopy"'),
        ('CRYSTAL\nPRIMVEC\n', 'ase convert'),
    ],
)
def test_errors_name_the_cause(file, text, cause):
    with pytest.raises(InputError, match=cause):
        read_crystal(file(text))


def test_lammps_own_files_of_a_tilted_box(tmp_path):
    original = bulk('NiAl', 'cesiumchloride', 2.88).repeat((2, 2, 3))
    original.set_cell([[5.76, 0, 0], [-1.1, 5.76, 0], [0.7, -0.9, 8.64]], scale_atoms=True)
    original.rattle(0.05)
    write(tmp_path / 'start', original, format='lammps-data', masses=True)
    dumps = {
        'named': 'custom named id type element xu yu zu modify element Al Ni',
        'weighed': 'custom weighed mass xs ys zs id',
        'default': 'custom default id type element x y z',
        'atom': 'atom atom',
    }
    script = ['units metal', 'read_data start', 'write_data data', *(f'write_dump all {d}' for d in dumps.values())]
    script += ['change_box all boundary p p f', 'write_dump all atom slab']
    subprocess.run(['lmp', '-log', 'none'], input='\n'.join(script), text=True, cwd=tmp_path, check=True, timeout=120)
    for name in ('data', 'named', 'weighed'):
        assert_same(read_structure(tmp_path / name), original, 1e-4)
    for name in ('default', 'atom'):
        assert_same(read_structure(tmp_path / name, elements=['Al', 'Ni']), original, 1e-4)
        with pytest.raises(InputError, match='LAMMPS dump whose atoms have type numbers'):
            read_structure(tmp_path / name)
    assert read_structure(tmp_path / 'slab', elements=['Al', 'Ni']).pbc.tolist() == [True, True, False]
    (tmp_path / 'two').write_text((tmp_path / 'slab').read_text() + (tmp_path / 'named').read_text())
    with pytest.warns(IlgfWarning, match='2 snapshots'):
        assert_same(read_structure(tmp_path / 'two'), original, 1e-4)


@pytest.mark.parametrize('style', ['charge', 'full'])
def test_lammps_atom_styles_with_or_without_their_name(tmp_path, style):
    original, path = bulk('NaCl', 'rocksalt', 5.64, cubic=True), tmp_path / 'data'
    original.set_initial_charges([1, -1] * 4)
    write(path, original, format='lammps-data', masses=True, atom_style=style, velocities=True)
    assert_same(read_structure(path), original)
    path.write_text(path.read_text().replace(f'# {style}', ''))
    assert_same(read_structure(path), original)


def test_lammps_spins(file):
    text = (
        DATA.format('Masses\n\n1 52\n2 52')
        .replace('1.44\n', '1.44 0 -1 0 0.6\n')
        .replace('0 0 0\n', '0 0 0 0 2 0 0.6\n')
    )
    assert read_crystal(file(text)).get_initial_magnetic_moments().tolist() == [0.6, -0.6]


def run_pw(folder, system, cards, control="calculation='scf', nstep=0"):
    """Return the structures in an input for two kinds of aluminum, and in the output that pw.x makes of it."""
    (folder / 'pw.in').write_text(
        f"&control {control}, pseudo_dir='{DEBIAN_PSEUDOS}' /\n"
        f"&system nat=2, ntyp=2, ecutwfc=5, occupations='smearing', degauss=0.1, {system} /\n"
        '&electrons conv_thr=1e-3 /\n&ions /\n&cell /\nATOMIC_SPECIES\nAl1 27 Al.pz-vbc.UPF\nAl2 27 Al.pz-vbc.UPF\n'
        f'{cards}\nK_POINTS gamma\n'
    )
    with (folder / 'pw.out').open('w') as output:
        subprocess.run(['pw.x', '-in', 'pw.in'], cwd=folder, stdout=output, stderr=subprocess.DEVNULL, timeout=300)
    return read_structure(folder / 'pw.in'), read_structure(folder / 'pw.out')


SITES = 'ATOMIC_POSITIONS {}\nAl1 0 0 0.03\nAl2 {}'
CELL = '\nCELL_PARAMETERS {}\n{a} 0 0\n0.1 {a} 0\n0 0.2 {a}'


@pytest.mark.pw
@pytest.mark.slow
@pytest.mark.parametrize(
    ('system', 'cards'),
    [
        *(
            (f'ibrav={ibrav}, A=5, B=5.5, C=6, cosAB=0.1, cosAC=0.2, cosBC=0.3', SITES.format('crystal', '.4 .5 .6'))
            for ibrav in (*range(1, 15), -3, -5, -9, -12, -13, 91)
        ),
        ('ibrav=14, celldm=9, 1.1, 1.2, 0.1, 0.2, 0.3', SITES.format('(alat)', '.4 .5 .6')),
        ('ibrav=0, A=4', SITES.format('bohr', '3 4 5') + CELL.format('alat', a=1.1)),
        ('ibrav=0', SITES.format('', '.4 .5 .6') + CELL.format('bohr', a=8)),
        ('ibrav=0', SITES.format('angstrom', '2 2 1') + CELL.format('{angstrom}', a=4)),
    ],
)
def test_input_has_the_structure_that_pw_makes_of_it(tmp_path, system, cards):
    assert_same(*run_pw(tmp_path, system, cards))


@pytest.mark.pw
@pytest.mark.slow
def test_output_gives_its_last_geometry_and_moments(tmp_path):
    system = f'ibrav=1, A=4, nspin=2, tot_magnetization=2, starting_magnetization={1 / 3}'
    start, end = run_pw(tmp_path, system, SITES.format('crystal', '.4 .5 .5'), "calculation='vc-relax', nstep=2")
    printed = (tmp_path / 'pw.out').read_text()
    volume = float(printed.rsplit('new unit-cell volume =', 1)[1].split()[0]) * Bohr**3
    assert end.get_volume() == pytest.approx(volume, rel=1e-5) != start.get_volume()
    assert end.get_scaled_positions()[1] == pytest.approx(np.array(printed.rsplit('\nAl2', 1)[1].split()[:3], float))
    assert start.get_initial_magnetic_moments() == pytest.approx([1, 0])
    last = float(printed.replace('magn=', 'magn:').rsplit('magn:', 1)[1].split()[0])
    assert end.get_initial_magnetic_moments() == pytest.approx([last, last], abs=0.01) != [0, 0]
