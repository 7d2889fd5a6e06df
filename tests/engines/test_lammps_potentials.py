"""Sums of styles, MEAM labels and cutoffs, against scripts written for LAMMPS itself."""

import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from aiida_ilgf.engines.lammps.calculator import LammpsCalculator, _start_lammps
from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.errors import InputError
from aiida_ilgf.procedure import Request

SHIPPED = find_potential('library.meam').parent
ON_ZBL = {
    'W_2940_2017_2': ('4 4.8', ['W'], bulk('W', a=3.18, cubic=True)),
    'Ta06A': ('4 4.8', ['Ta'], bulk('Ta', a=3.32, cubic=True)),
    'WBe_Wood_PRB2019': ('4 4.8', ['W', 'Be'], bulk('WBe', 'cesiumchloride', a=3.0)),
    'InP_JCPA2020': ('4 4.2', ['In', 'P'], bulk('InP', 'zincblende', a=5.83, cubic=True)),
}
B2, IRON = bulk('CuNi', 'cesiumchloride', a=2.85), bulk('Fe', cubic=True)


def snap_files(name):
    return [f'{name}.snapcoeff', f'{name}.snapparam']


def assert_as_in_lammps(settings, crystal, types, commands):
    """Compare the calculator, and the script of a job, with LAMMPS's result for commands that load the potential."""
    atoms = crystal * (2, 1, 1)
    atoms.rattle(0.1, seed=0)
    atoms.wrap()
    lammps, (x, y, z) = _start_lammps(), atoms.cell.lengths()
    lammps.commands_string(
        f'units metal\natom_modify map yes\nregion box block 0 {x} 0 {y} 0 {z}\ncreate_box {len(types)} box\nmass * 1'
    )
    kinds = [types.index(symbol) + 1 for symbol in atoms.symbols]
    lammps.create_atoms(len(atoms), list(range(1, len(atoms) + 1)), kinds, atoms.positions.ravel().tolist())
    lammps.commands_string(f'{commands}\nrun 0')
    forces = np.reshape(lammps.gather_atoms('f', 1, 3), (-1, 3))
    assert abs(forces).max() > 0.1
    with_library, with_script = (LammpsSettings(**settings).runner() for _ in range(2))
    with_script._library = None
    for runner in (with_library, with_script):
        (result,) = runner(Request([atoms]))
        assert result.energy == pytest.approx(lammps.get_thermo('pe'), abs=1e-9)
        assert result.forces == pytest.approx(forces, abs=1e-9)


@pytest.mark.parametrize('name', ON_ZBL)
def test_snap_with_zbl_is_the_potential_of_its_shipped_script(name, monkeypatch):
    monkeypatch.chdir(SHIPPED)
    cutoffs, types, crystal = ON_ZBL[name]
    settings = {'pair_style': f'hybrid/overlay zbl {cutoffs} snap', 'potential': snap_files(name)}
    assert_as_in_lammps(settings, crystal, types, f'include {name}.snap')


@pytest.mark.parametrize('name', ON_ZBL)
def test_snap_without_its_zbl_is_refused_under_any_name(name, tmp_path):
    files = [shutil.copy(SHIPPED / file, tmp_path / f'mine{i}') for i, file in enumerate(snap_files(name))]
    message = rf'ZBL.*: hybrid/overlay zbl {ON_ZBL[name][0]} snap'
    with pytest.raises(InputError, match=message):
        LammpsSettings(pair_style='snap', potential=list(map(str, files))).check([ON_ZBL[name][2]])
    with pytest.raises(InputError, match=message):
        LammpsCalculator('snap', files)


def test_every_other_shipped_snap_is_accepted_and_needs_no_zbl():
    names = {path.stem for path in SHIPPED.glob('*.snapcoeff')} - set(ON_ZBL)
    assert len(names) > 10
    for name in names:
        LammpsSettings(pair_style='snap', potential=snap_files(name)).check([])
        assert not any('zbl' in path.read_text('latin-1') for path in SHIPPED.glob(f'{name}.snap'))


@pytest.mark.parametrize(
    ('ending', 'line', 'cutoffs'),
    [
        ('snapparam', '# pair_style hybrid/overlay zero 10.0 zbl 4.1 4.7', '4.1 4.7'),
        ('mod', 'pair_style hybrid/overlay &\nzbl ${inner} ${outer} &\nsnap', 'INNER OUTER'),
    ],
)
def test_zbl_is_seen_in_the_files_that_come_with_a_fit(ending, line, cutoffs, tmp_path):
    files = [shutil.copy(SHIPPED / file, tmp_path) for file in snap_files('Mo_Chen_PRM2017')]
    with (tmp_path / f'Mo_Chen_PRM2017.{ending}').open('a') as file:
        file.write(f'\n{line}\n')
    with pytest.raises(InputError, match=f'zbl {cutoffs} snap'):
        LammpsSettings(pair_style='snap', potential=files).check([bulk('Mo')])


@pytest.mark.parametrize(
    ('labels', 'parameters', 'crystal', 'types', 'mapped'),
    [
        (['Ni4'], 'Ni.meam', bulk('Ni', cubic=True), ['Ni'], 'Ni4'),
        (['WL'], 'WL.meam', bulk('W', cubic=True), ['W'], 'WL'),
        (
            ['AlS', 'SiS', 'MgS', 'CuS', 'FeS'],
            'AlSiMgCuFe.meam',
            bulk('FeAl', 'cesiumchloride', a=2.9),
            ['Fe', 'Al'],
            'FeS AlS',
        ),
    ],
)
def test_meam_takes_the_labels_of_its_library(labels, parameters, crystal, types, mapped):
    settings = {'pair_style': 'meam', 'potential': ['library.meam', parameters], 'library_elements': labels}
    files = f'"{SHIPPED}/library.meam" {" ".join(labels)} "{SHIPPED / parameters}"'
    assert_as_in_lammps(settings, crystal, types, f'pair_style meam\npair_coeff * * {files} {mapped}')


@pytest.mark.parametrize(
    ('pair_style', 'potential', 'labels', 'crystal', 'types', 'coefficients'),
    [
        ('tersoff', 'SiCGe.tersoff', {'Si': 'Si(D)'}, bulk('Si', cubic=True), ['Si'], ['* * SiCGe.tersoff Si(D)']),
        ('eam', ['Ni_u3.eam', 'Cu_u3.eam'], {}, B2, ['Cu', 'Ni'], ['1 1 Cu_u3.eam', '2 2 Ni_u3.eam']),
        ('eam', ['Ni_u3.eam', 'Ag_u3.eam'], {'Cu': 'Ag'}, B2, ['Cu', 'Ni'], ['1 1 Ag_u3.eam', '2 2 Ni_u3.eam']),
        ('polymorphic', 'FeCH_BOP_I.poly', {}, IRON, ['H', 'C', 'Fe'], ['* * FeCH_BOP_I.poly H C Fe']),
        ('eam/cd', 'FeCr.cdeam', {}, IRON, ['Fe', 'Cr'], ['* * FeCr.cdeam Fe Cr']),
        ('eam/alloy', 'CuNi.eam.alloy', {'Fe': 'Ni'}, IRON, ['Fe'], ['* * CuNi.eam.alloy Ni']),
        ('meam/spline', 'TiO.meam.spline', {'Fe': 'Ti'}, IRON, ['Fe', 'O'], ['* * TiO.meam.spline Ti O']),
        (
            'meam',
            ['library_2nn.meam', 'MoCoNiVFeAlCr_2nn.meam'],
            {},
            IRON,
            ['Fe'],
            ['* * library_2nn.meam Mo Co Ni V Fe Al Cr MoCoNiVFeAlCr_2nn.meam Fe'],
        ),
    ],
)
def test_each_element_reaches_its_label_or_file(
    pair_style, potential, labels, crystal, types, coefficients, monkeypatch
):
    monkeypatch.chdir(SHIPPED)
    commands = '\n'.join([f'pair_style {pair_style}', *(f'pair_coeff {line}' for line in coefficients)])
    assert_as_in_lammps({'pair_style': pair_style, 'potential': potential, 'labels': labels}, crystal, types, commands)


def test_a_pair_potential_adds_to_eam_between_the_elements_that_it_names():
    settings = {
        'pair_style': 'hybrid/overlay eam/alloy lj/cut 6.5',
        'potential': 'CuNi.eam.alloy',
        'pair_coeff': ['Ni Cu lj/cut 0.02 2.4'],
    }
    commands = (
        f'pair_style {settings["pair_style"]}\npair_coeff * * eam/alloy "{SHIPPED}/CuNi.eam.alloy" Ni Cu\n'
        'pair_coeff 1 2 lj/cut 0.02 2.4'
    )
    assert_as_in_lammps(settings, bulk('CuNi', 'cesiumchloride', a=2.85), ['Ni', 'Cu'], commands)
    alone = LammpsCalculator('eam/alloy', 'CuNi.eam.alloy').get_potential_energy(bulk('Cu'))
    assert LammpsCalculator(**settings).get_potential_energy(bulk('Cu')) == pytest.approx(alone, abs=1e-12)
    assert LammpsSettings(**settings).interaction_range == 6.5


@pytest.mark.parametrize(
    ('element', 'pair_style', 'potential', 'labels'),
    [
        ('Ti', 'meam/spline', 'Ti.meam.spline', []),
        ('Al', 'eam/fs', 'Al_mm.eam.fs', []),
        ('Cu', 'eam', 'Cu_u3.eam', []),
        ('Si', 'sw', 'Si.sw', []),
        ('Si', 'tersoff', 'SiC.tersoff', []),
        ('Si', 'tersoff/zbl', 'SiC.tersoff.zbl', []),
        ('Si', 'tersoff/mod', 'Si.tersoff.mod', []),
        ('Si', 'tersoff/mod/c', 'Si.tersoff.modc', []),
        ('Si', 'vashishta', 'SiC.vashishta', []),
        ('W', 'meam', ['library.meam', 'WL.meam'], ['WL']),
        ('Mo', 'snap', snap_files('Mo_Chen_PRM2017'), []),
        ('W', 'hybrid/overlay zbl 4 4.8 snap', snap_files('W_2940_2017_2'), []),
        ('W', 'hybrid/overlay zbl 3 4 snap', snap_files('WBe_Wood_PRB2019'), []),
    ],
)
def test_the_cutoff_is_where_a_dimer_stops_feeling_forces(element, pair_style, potential, labels):
    settings = {'pair_style': pair_style, 'potential': potential, 'library_elements': labels}
    cutoff, calculator = LammpsSettings(**settings).interaction_range, LammpsCalculator(**settings)
    inside, outside = (Atoms([element] * 2, [[0, 0, 0], [cutoff + gap, 0, 0]]) for gap in (-0.05, 0.001))
    assert calculator.get_forces(inside).any()
    assert not calculator.get_forces(outside).any()


MEAM = {'pair_style': 'meam', 'potential': ['library.meam', 'Ni.meam']}
SUM = {'pair_style': 'hybrid/overlay eam/alloy lj/cut 5', 'potential': 'CuNi.eam.alloy'}


@pytest.mark.parametrize(
    ('settings', 'message'),
    [
        (MEAM | {'library_elements': ['Ni9']}, 'no entry Ni9'),
        (MEAM | {'library_elements': ['Ni1', 'Ni4']}, '2 labels for Ni'),
        (MEAM | {'library_elements': ['Cu']}, 'has no Ni'),
        (MEAM | {'library_elements': ['Ni4 $(1)']}, 'not a label'),
        (MEAM, 'needs library_elements'),
        (MEAM | {'library_elements': ['Ni4'], 'labels': {'Ni': 'Ni1'}}, 'has no label Ni1: it holds Ni4'),
        (MEAM | {'labels': {'Ni': 'Ni\nshell touch x'}}, 'not a label'),
        (MEAM | {'labels': {'Ni': '${x}'}}, 'not a label'),
        (MEAM | {'labels': {'Ni4': 'Ni'}}, 'not an element'),
        ({'pair_style': 'eam', 'potential': 'Cu_u3.eam'}, 'one file for each element'),
        ({'pair_style': 'eam', 'potential': ['Ni_u3.eam', 'Ni_smf7.eam']}, 'Two of the files are for Ni'),
        ({'pair_style': 'agni', 'potential': 'Al_jpc.agni'}, 'no energy'),
        (SUM, 'give pair_coeff for the styles that read no file'),
        (SUM | {'pair_coeff': ['Ni Ni lj/cut 1 2\nshell touch x']}, 'not two elements'),
        (SUM | {'pair_coeff': ['Ni Ni lj/cut 1 ${x}']}, 'not two elements'),
        (SUM | {'pair_coeff': ['Ni Xy lj/cut 1 2']}, 'not two elements'),
        (SUM | {'pair_coeff': ['Ni Ni morse 1 2 3']}, 'morse is not a part of pair_style'),
        (SUM | {'pair_style': 'hybrid/overlay eam/alloy python 2.5'}, 'python is not supported'),
        (SUM | {'pair_style': 'hybrid/overlay eam/alloy table spline 100'}, 'table is not supported'),
        (SUM | {'pair_style': 'hybrid eam/alloy zbl 1 2'}, 'hybrid is not supported'),
        (SUM | {'pair_style': 'hybrid/overlay eam/alloy zbl'}, 'inner and an outer cutoff'),
        (SUM | {'pair_style': 'hybrid/overlay eam/alloy eam/alloy'}, 'each style may appear only once'),
        (SUM | {'pair_style': 'hybrid/overlay'}, 'each style may appear only once'),
    ],
)
def test_what_cannot_work_or_could_become_a_command_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        LammpsSettings(**settings).check([bulk('Ni')])


def test_the_stored_settings_and_labels_are_those_of_the_first_release():
    settings = LammpsSettings(**MEAM, library_elements=['Ni'])
    expected = {'max_force': 1e-6, 'max_stress': 1e-7, 'pair_style': 'meam', 'library_elements': ['Ni']}
    assert settings.completed('balanced', []) == expected
    assert list(settings.files()) == ['potential', 'potential_parameters']
