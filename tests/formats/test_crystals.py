"""Crystals by name and from structure files."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from ase.neighborlist import neighbor_list

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.crystals import build_crystal, describe_symmetry, read_crystal, read_structure
from aiida_ilgf.lattice.crystal import conventional_axes, kinds, symmetry
from aiida_ilgf.study.sources import CrystalSource

CIF = """\
data_magnesium
_cell_length_a {a}(2)
_cell_length_b {a}(2)
_cell_length_c 5.2108(3)
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 120
_symmetry_space_group_name_H-M '{group}'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
{sites}
"""


def cif(folder, sites, group='P 63/m m c', a=3.2094):
    (folder / 'crystal.cif').write_text(CIF.format(a=a, group=group, sites=sites))
    return folder / 'crystal.cif'


@pytest.mark.parametrize(
    ('formula', 'lattice', 'c', 'group'),
    [
        ('Po', 'sc', None, 221),
        ('al', 'fcc', None, 225),
        ('FE', 'bcc', None, 229),
        ('Si', 'diamond', None, 227),
        ('CO', 'hcp', 6.5, 194),
        ('In', 'bct', 6.1, 139),
        ('NaCl', 'rocksalt', None, 225),
        ('NiAl', 'cesiumchloride', None, 221),
        ('GaAs', 'zincblende', None, 216),
        ('ZnO', 'wurtzite', 6.4, 186),
        ('CaF2', 'fluorite', None, 225),
        ('NiAl', 'B2', None, 221),
        ('Ni₃Al', 'L1₂', None, 221),
        ('TiAl', 'L1_0', 4.07, 123),
        ('Ti3Al', 'DO19', 3.2, 194),
    ],
)
def test_named_lattices_have_their_space_groups(formula, lattice, c, group):
    crystal = build_crystal(formula, lattice, 4.0, c)
    assert symmetry(crystal).number == group
    assert crystal.cell.lengths() == pytest.approx([4, 4, c or 4])


@pytest.mark.parametrize(
    ('formula', 'spellings', 'parent', 'unlike'),
    [
        ('AlNi3', ['L12', 'l1_2', 'L1-2', 'L1$_2$', 'Cu3Au'], 225, 12),
        ('AlTi', ['L10', 'L1₀', 'L1o', 'CuAu'], 225, 8),
        ('AlTi3', ['D019', 'D0₁₉', 'DO_19', 'D0_{19}', 'Ni3Sn'], 194, 12),
        ('AlNi', ['B2', 'b2', 'CsCl', 'Caesium chloride'], 229, 8),
    ],
)
def test_ordered_alloys_decorate_their_parent_lattices(formula, spellings, parent, unlike):
    for lattice in spellings:
        crystal = CrystalSource(formula=formula, lattice=lattice, a=4.0).atoms()
        distances = neighbor_list('d', crystal, 4.0)
        i, j = neighbor_list('ij', crystal, 1.01 * distances.min())
        assert crystal.symbols[0] == 'Al'
        assert (crystal.numbers[j[i == 0]] != 13).sum() == unlike
        assert symmetry(Atoms(['Cu'] * len(crystal), crystal.positions, cell=crystal.cell, pbc=True)).number == parent


def test_l10_is_indexed_in_its_face_centered_cell():
    crystal = build_crystal('TiAl', 'L10', 4.0, 4.07)
    assert np.allclose(conventional_axes(crystal), crystal.cell)


def test_element_defaults_to_its_measured_lattice():
    assert build_crystal('Ti').cell.cellpar() == pytest.approx([2.95, 2.95, 4.685, 90, 90, 120], abs=0.01)


@pytest.mark.parametrize(
    ('arguments', 'cause'),
    [
        (('Tii',), 'like Ti'),
        (('NaCl',), 'needs a lattice'),
        (('NaCl', 'fcc', 5.6), 'has 1 atoms'),
        (('Ni2Al2', 'L12', 3.6), 'is AB3'),
        (('Ni2AlTi', 'L12', 3.6), 'two elements'),
        (('TiAl', 'L10', 2.83, 4.07), 'Did you mean a = 4.002'),
        (('Ti3Al', 'D019', 2.89, 4.62), 'Did you mean a = 5.78'),
        (('Ti', 'bcc'), 'Give a'),
        (('Al', 'fcc', 4.0, 5.0), 'Remove c'),
        (('Al', 'fcc', 0.405), 'in Å'),
        (('Fe', 'bcc', 2.8, None, None, [1]), 'moments, 1, differs from the number of atoms, 2'),
        (('Fe', 'bcc', 2.8, None, None, {'Ni': 1}), 'no kind'),
    ],
)
def test_impossible_crystals_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        build_crystal(*arguments)


def test_opposite_moments_make_two_kinds():
    crystal = build_crystal('Cr', moments=[1, -1])
    assert len(set(kinds(crystal))) == 2
    assert symmetry(crystal).number == 221


@pytest.mark.parametrize('encoding', ['utf-8', 'utf-8-sig', 'utf-16'])
@pytest.mark.parametrize('form', ['cif', 'vasp', 'extxyz'])
def test_content_tells_the_format(tmp_path, form, encoding):
    original, path = bulk('ZnO', 'wurtzite', a=3.25, c=5.2, u=0.38), tmp_path / 'structure.txt'
    write(path, original, format=form)
    path.write_text(path.read_text(), encoding=encoding, newline='\r\n')
    crystal = read_crystal(path)
    assert crystal.get_chemical_symbols() == original.get_chemical_symbols()
    assert np.allclose(crystal.get_all_distances(mic=True), original.get_all_distances(mic=True), atol=1e-4)


def test_kinds_and_moments_survive_extxyz(tmp_path):
    original = bulk('Cr', cubic=True)
    original.set_initial_magnetic_moments([0.6, -0.6])
    original.arrays['kind'] = np.array(['Cr_up', 'Cr_down'])
    write(tmp_path / 'a.xyz', original)
    crystal = read_crystal(tmp_path / 'a.xyz')
    assert list(kinds(crystal)) == ['Cr_up', 'Cr_down']
    assert crystal.get_initial_magnetic_moments().tolist() == [0.6, -0.6]


@pytest.mark.parametrize(
    ('sites', 'group'),
    [
        ('Mg1 Mg 0.3333 0.6667 0.25 1', 'P 63/m m c'),
        ('Mg1 Mg 0.3333 0.6667 0.25 1\nMg2 Mg 0.6667 0.3333 0.75 1', 'P 1'),
    ],
)
def test_four_digit_coordinates_give_the_exact_crystal(tmp_path, sites, group):
    path = cif(tmp_path, sites, group)
    assert symmetry(read_crystal(path), 1e-9).number == 194
    assert describe_symmetry(read_structure(path)) == 'Space group P6_3/mmc (194) at tolerance 0.001 Å.'


def test_coarser_coordinates_get_an_offer_of_a_tolerance(tmp_path):
    path = cif(tmp_path, 'Mg1 Mg 0.333 0.667 0.25 1\nMg2 Mg 0.667 0.333 0.75 1', 'P 1')
    with pytest.warns(IlgfWarning, match=r'Cmcm.*set tolerance to 0\.01, which gives P6_3/mmc'):
        read_crystal(path)
    assert symmetry(read_crystal(path, tolerance=0.01), 1e-9).number == 194


@pytest.mark.parametrize('sites', ['Mg1 Mg 0.3333 0.6667 0.25 0.9', 'Mg1 Mg 0 0 0 1\nZn1 Zn 0 0 0 1'])
def test_partial_occupancy_is_refused(tmp_path, sites):
    with pytest.raises(InputError, match='partial occupancy'):
        read_crystal(cif(tmp_path, sites))


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        ('1\nno cell\nCu 0 0 0\n', 'no cell'),
        ('1\nLattice="3 0 0 0 3 0 0 0 3"\nCu 0 0 0\n' * 2, '2 structures'),
        ('2\nLattice="3 0 0 0 3 0 0 0 3"\nCu 0 0 0\nCu 3 0 0.1\n', 'apart'),
        ('1\nLattice="3 0 0 0 3 0 0 0 3" pbc="T T F"\nCu 0 0 0\n', 'under the key "bicrystal"'),
        ('2\nLattice="3 0 0 0 3 0 0 0 3"\nCu 0 0 0\n', 'complete'),
        ('999999999\nLattice="3 0 0 0 3 0 0 0 3"\nCu 0 0 0\n', 'limit'),
        ('Cu\n1\n3 0 0\n0 3 0\n0 0 3\nCu\n999999999\nDirect\n0 0 0\n', 'limit'),
        ('Cu\n1\n3 0 0\n0 3 0\n0 0 3\nCu\n2\nDirect\n0 0 0\n', 'complete'),
        ('a crystal\n1\n3 0 0\n0 3 0\n0 0 3\n1\nDirect\n0 0 0\n', 'without a line of elements'),
        ('\n', 'empty'),
    ],
)
def test_bad_structure_files_are_refused(tmp_path, text, cause):
    (tmp_path / 'structure').write_text(text)
    with pytest.raises(InputError, match=cause):
        read_crystal(tmp_path / 'structure')


def test_large_cell_is_a_structure_but_not_a_crystal(tmp_path):
    write(tmp_path / 'POSCAR', bulk('Cu').repeat(11))
    assert len(read_structure(tmp_path / 'POSCAR')) == 1331
    with pytest.raises(InputError, match='limit of 1000'):
        read_crystal(tmp_path / 'POSCAR')


@pytest.mark.parametrize('formula', ['CaF2', 'Li2O', 'Mg2Si'])
def test_fluorite_is_the_same_lattice_whichever_element_comes_first(formula):
    assert symmetry(build_crystal(formula, 'fluorite', 5.0)).number == 225


@pytest.mark.parametrize(('moments', 'count'), [([2.2134, 2.2137], 1), ([0.6131, -0.6128], 2)])
def test_scatter_in_computed_moments_makes_no_kinds(moments, count, tmp_path):
    iron = bulk('Fe', cubic=True)
    del iron.arrays['initial_magmoms']
    iron.calc = SinglePointCalculator(iron, magmoms=moments)
    write(tmp_path / 'iron.extxyz', iron)
    crystal = read_crystal(tmp_path / 'iron.extxyz')
    assert len(set(kinds(crystal))) == count
    assert crystal.get_initial_magnetic_moments() == pytest.approx(moments, abs=0.01)
