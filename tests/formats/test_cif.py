"""CIF in the settings and spellings that databases and people write."""

import itertools

import gemmi
import numpy as np
import pytest
import spglib
from ase import Atoms
from ase.build import bulk
from ase.io import write

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.crystals import read_crystal
from aiida_ilgf.formats.structures import read_structure
from aiida_ilgf.lattice.crystal import symmetry

pytestmark = pytest.mark.filterwarnings('error::aiida_ilgf.errors.IlgfWarning')

CEMENTITE = (4.525, 5.089, 6.744), 'Fe1 0.837 0.036 0.25\nFe2 0.337 0.182 0.067\nC1 0.444 0.877 0.25'
SALT = 5.64, 'Na 0 0 0\nCl .5 .5 .5'
IDENTITY = "loop_\n_symmetry_equiv_pos_as_xyz\n'x, y, z'"


@pytest.fixture
def cif(tmp_path):
    def written(cell, sites, symbol=None, more=''):
        cell = [*np.broadcast_to(cell, 3), 90, 90, 90] if np.size(cell) < 6 else cell
        tags = ['length_a', 'length_b', 'length_c', 'angle_alpha', 'angle_beta', 'angle_gamma']
        lines = ['data_test', *(f'_cell_{tag} {value}' for tag, value in zip(tags, cell, strict=True)), more]
        lines += [f"_symmetry_space_group_name_H-M '{symbol}'"] if symbol else []
        lines += ['loop_', '_atom_site_label', *(f'_atom_site_fract_{axis}' for axis in 'xyz'), sites, '']
        (tmp_path / 'crystal.cif').write_text('\n'.join(lines))
        return tmp_path / 'crystal.cif'

    return written


def summary(path):
    crystal = read_crystal(path)
    return crystal.get_chemical_formula(), symmetry(crystal).number


@pytest.mark.parametrize(
    ('cell', 'sites', 'symbol', 'more', 'formula', 'group'),
    [
        (3.52, 'NI1 0 0 0', 'FM-3M', '', 'Ni4', 225),
        (3.52, 'Ni 0 0 0', 'F 4/m -3 2/m', '', 'Ni4', 225),
        (3.52, 'Ni 0 0 0', 'Fm3m (225)', '', 'Ni4', 225),
        (3.52, 'Ni 0 0 0', None, '_symmetry_space_group_name_H-M F m -3 m', 'Ni4', 225),
        (3.52, 'Ni 0 0 0', None, "_space_group_name_Hall '-F 4 2 3'", 'Ni4', 225),
        (3.57, 'CA1 0 0 0', 'F d 3 m', "_chemical_formula_sum 'C8'", 'C8', 227),
        (5.43, 'Si 0 0 0', 'F d -3 m', '', 'Si8', 227),
        (5.43, 'Si .125 .125 .125', 'F d -3 m', '', 'Si8', 227),
        (5.43, 'Si .125 .125 .125', 'F d -3 m Z', '', 'Si8', 227),
        (5.43, 'Si 0 0 0', 'F d -3 m :2', '', 'Si16', 227),
        (5.43, 'Si 0 0 0', 'Fd-3m', '_space_group_IT_coordinate_system_code 2', 'Si16', 227),
        (8.08, 'Mg .125 .125 .125\nAl .5 .5 .5\nO .263 .263 .263', 'Fd-3m', '', 'Al16Mg8O32', 227),
        ((5.83, 5.83, 3.18), 'Sn 0 .75 .125', 'I 41/a m d', '', 'Sn4', 141),
        (*CEMENTITE, 'P b n m', '_space_group_IT_number 62', 'C4Fe12', 62),
        (*CEMENTITE, 'P 21/b 21/n 21/m', '', 'C4Fe12', 62),
        (*CEMENTITE, None, "_space_group_IT_number 62\n_chemical_formula_sum 'C Fe3'", 'C4Fe12', 62),
        ((4.546, 4.546, 11.862, 90, 90, 120), 'Bi 0 0 0.2339', 'R -3 m :H', '', 'Bi6', 166),
        ((4.746, 4.746, 4.746, 57.23, 57.23, 57.23), 'Bi .2339 .2339 .2339', 'R-3m', '', 'Bi2', 166),
        ((3.21, 3.21, 5.21, 90, 90, 120), 'MG 0.33 0.67 1/4', 'P6(3)/mmc', '', 'Mg2', 194),
        ((4, 5, 6, 90, 90, 100), 'Cu .1 .2 .25\nO .5 .3 .25', 'P 21/m', '', 'Cu2O2', 11),
        (2.87, 'Fe1 0 0 0\nFe2 .5 .5 .5', 'Im-3m', IDENTITY, 'Fe2', 229),
        (2.87, 'Fe1 0 0 0', None, 'loop_\n_symmetry_equiv_pos_as_xyz\nx, y, z\nX+0.5, Y+0.5, Z+0.5', 'Fe2', 229),
        (*SALT, 'Fm-3m', '_publ_author_name Müller\n_cell_formula_units_Z 4', 'Cl4Na4', 225),
    ],
)
def test_symbols_origins_and_labels(cif, cell, sites, symbol, more, formula, group):
    assert summary(cif(cell, sites, symbol, more)) == (formula, group)


@pytest.mark.filterwarnings('ignore::DeprecationWarning')
def test_every_setting_of_the_tables_gives_spglibs_atoms(cif):
    site = np.array([0.061, 0.153, 0.391])
    for hall, group in list(enumerate(gemmi.spacegroup_table_itb(), 1))[::3]:
        table = spglib.get_symmetry_from_database(hall)
        metric = sum(turn.T @ [[900, 70, 90], [70, 1100, 50], [90, 50, 1300]] @ turn for turn in table['rotations'])
        cell = Atoms(cell=np.linalg.cholesky(metric / len(table['rotations']))).cell.cellpar()
        found = read_structure(cif(cell, 'Cu {} {} {}'.format(*site), group.xhm())).get_scaled_positions()
        expected = (table['rotations'] @ site + table['translations']) % 1
        assert sorted(found.round(6).tolist()) == sorted(expected.round(6).tolist()), group.xhm()


def test_listed_operations_win_over_the_symbols_origin(cif):
    shifted = [f'{a}x,{b}y,{c}' for a, b, c in itertools.product('+-', '+-', ['z', '1/2-z'])]
    path = cif((3, 4, 5), 'Cu 0 0 0.25', 'P m m m', '\n'.join(['loop_', '_symmetry_equiv_pos_as_xyz', *shifted]))
    assert summary(path) == ('Cu', 47)


def test_lone_identity_yields_to_the_symbol_with_a_warning(cif):
    with pytest.warns(IlgfWarning, match='only 1 of the 192 operations'):
        assert summary(cif(*SALT, 'F m -3 m', IDENTITY)) == ('Cl4Na4', 225)


def test_stale_symbol_does_not_fill_a_vacancy(cif):
    assert summary(cif(3.6, 'Cu 0 .5 .5\nCu .5 0 .5\nCu .5 .5 0', 'F m -3 m', IDENTITY)) == ('Cu3', 221)


def test_other_count_of_formula_units_draws_a_warning(cif):
    with pytest.warns(IlgfWarning, match='states 8 units'):
        read_crystal(cif(*SALT, 'Fm-3m', "_chemical_formula_sum 'Cl Na'\n_cell_formula_units_Z 8"))


@pytest.mark.parametrize(
    ('arguments', 'cause'),
    [
        ((*CEMENTITE, 'P n m a', "_chemical_formula_sum 'C Fe3'"), 'but its formula is C Fe3'),
        ((*SALT, 'F m -3 m', '_space_group_IT_number 221'), 'number 221, but F m -3 m is number 225'),
        ((*SALT, 'F m -7 m'), 'unknown space group'),
        ((*SALT, 'P 63/m m c'), 'does not fit'),
        ((12, 'Si 0 0 0', 'Fd-3m'), 'could be Si8 in F d -3 m:1 or Si16 in F d -3 m:2'),
        ((*SALT, None, f'{IDENTITY}\ny,z,x+1/4'), 'do not form a group'),
        ((*SALT, None, f'{IDENTITY}\nx,y'), 'as an operation'),
        (('5,64', SALT[1]), "_cell_length_a as '5,64'"),
        ((5.64, 'Na 0 0 0\nCl .5 .5'), r'not valid CIF from line \d+'),
        ((5.64, 'Wat1 0 0 0'), 'element is unknown'),
    ],
)
def test_contradictions_are_refused(cif, arguments, cause):
    with pytest.raises(InputError, match=cause):
        read_crystal(cif(*arguments))


def test_large_cell_keeps_the_order_of_its_atoms(tmp_path):
    original = bulk('NaCl', 'rocksalt', 5.64).repeat(6)
    original.translate(0.1)
    write(tmp_path / 'a.cif', original)
    assert np.allclose(read_structure(tmp_path / 'a.cif').get_scaled_positions(), original.get_scaled_positions())


MAGNETIC = """\
_parent_propagation_vector.kxkykz [1 0 0]
loop_
_space_group_symop_magn_operation.xyz
x,y,z,+1
-x,-y,-z,+1
{operation}
loop_
_space_group_symop_magn_centering.xyz
x,y,z,+1
x+1/2,y+1/2,z+1/2,-1
loop_
_atom_site_moment.label
_atom_site_moment.crystalaxis_x
_atom_site_moment.crystalaxis_y
_atom_site_moment.crystalaxis_z
Cr1 0 0 0.6(1)
"""


def test_magnetic_operations_give_an_antiferromagnet(cif):
    crystal = read_crystal(cif(2.88, 'Cr1 0 0 0', more=MAGNETIC.format(operation='x,y,-z,+1\n-x,-y,z,+1')))
    assert crystal.get_initial_magnetic_moments() == pytest.approx([0.6, -0.6])
    with pytest.raises(InputError, match='moments that break'):
        read_crystal(cif(2.88, 'Cr1 0 0 0', more=MAGNETIC.format(operation='-x,y,z,+1\nx,-y,-z,+1')))
