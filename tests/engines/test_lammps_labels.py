"""What the checks of a study tell of a potential's labels, order and layout before any job."""

import pytest
from ase import Atoms
from ase.build import bulk

from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.errors import IlgfWarning, InputError, caught_warnings
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.preview import check_programs


def check(pair_style, potential, formula, **keys):
    """Return the warnings of the check."""
    with caught_warnings() as texts:
        LammpsSettings(pair_style=pair_style, potential=potential, **keys).check([Atoms(formula)])
    return texts


def carbide(folder, header):
    """Return the files of the MEAM for SiC, whose element 1 is Si, with more lines in the parameter file."""
    (path := folder / 'mine.meam').write_text(f'{header}\n{find_potential("SiC.meam").read_text()}')
    return ['library.meam', str(path)]


@pytest.mark.parametrize(
    'header',
    [
        '# use with Si C from library.meam',
        '# pair_coeff * * library.meam Si C mine.meam C Si',
        '# elements: Si, C.',
        '# 1 = Si, 2 = C',
        '# 2: C\n# 1: Si',
        '# Si(1) C(2)',
        '# Si=1 C=2',
        'Ec(1,1) = 4.63',
        'Ec( 2, 2 )=7.37 # diamond',
    ],
)
def test_the_order_of_meam_entries_is_checked_against_the_file(header, tmp_path):
    files = carbide(tmp_path, header)
    assert check('meam', files, 'SiC', library_elements=['Si', 'C']) == []
    with pytest.raises(InputError, match='order'):
        check('meam', files, 'SiC', library_elements=['C', 'Si'])


@pytest.mark.parametrize('header', ['', '# A potential for C, Si and their compounds', '# Use for C only'])
def test_an_order_that_cannot_be_checked_draws_a_warning(header, tmp_path):
    (text,) = check('meam', carbide(tmp_path, header), 'Si', library_elements=['Si', 'C'])
    assert 'the order Si C of library_elements cannot be checked' in text


def test_the_order_is_no_matter_without_numbered_parameters():
    assert check('meam', ['library.meam', 'Ni.meam'], 'NiCu', library_elements=['Ni4', 'Cu']) == []


@pytest.mark.parametrize(
    ('files', 'labels', 'message'),
    [
        (['library.meam', 'AlSiMgCuFe.meam'], 'AlS CuS FeS MgS SiS', r'Give library_elements: \[AlS, SiS, MgS, CuS'),
        (['library.meam', 'AlSiMgCuFe.meam'], 'Al Si Mg Cu Fe', 'are for AlS SiS MgS CuS FeS'),
        (
            ['library_2nn.meam', 'MoCoNiVFeAlCr_2nn.meam'],
            'Fe Cr',
            r'refers to 7 elements.*\[Mo, Co, Ni, V, Fe, Al, Cr\]',
        ),
        (['library.meam', 'SiC.meam'], 'Si', 'refers to 2 elements, but library_elements has 1'),
    ],
)
def test_entries_that_contradict_a_shipped_meam_file_are_refused(files, labels, message):
    with pytest.raises(InputError, match=message):
        check('meam', files, '', library_elements=labels.split())


def test_a_missing_label_is_answered_with_those_of_the_file(tmp_path):
    with pytest.raises(InputError, match=r'3 labels for Si: Si\(B\), Si\(C\), Si\(D\)\. Choose one, as in labels'):
        check('tersoff', 'SiCGe.tersoff', 'Si')
    lines = find_potential('Cu_mishin1.eam.alloy').read_text().splitlines()
    (path := tmp_path / 'average.eam.alloy').write_text('\n'.join([*lines[:3], '1 X', *lines[4:]]))
    with pytest.raises(InputError, match=r'labels: \{Ni: X\}'):
        check('eam/alloy', str(path), 'Ni')
    assert check('eam/alloy', str(path), 'Ni', labels={'Ni': 'X'}) == []


@pytest.mark.parametrize(
    ('wrong', 'name', 'right'),
    [
        ('eam/alloy', 'NiAlH_jea.eam.fs', 'eam/fs'),
        ('eam/fs', 'NiAlH_jea.eam.alloy', 'eam/alloy'),
        ('eam/alloy', 'Ni.adp', 'adp'),
        ('eam/alloy', 'FeCr.cdeam', 'eam/cd'),
        ('eam/fs', 'PdHHe.eam.he', 'eam/he'),
        ('tersoff', 'SiC.tersoff.zbl', 'tersoff/zbl'),
        ('sw', 'Si.tersoff', 'tersoff'),
    ],
)
def test_a_file_that_is_laid_out_for_another_style_is_refused(wrong, name, right):
    with pytest.raises(InputError, match=rf'Give pair_style: {right}\.'):
        check(wrong, name, '')
    assert check(right, name, '') == []


def test_half_of_a_potential_with_charges_draws_a_warning_for_a_compound():
    assert check('eam/fs', 'NiO.eam.fs', 'Ni') == []
    with pytest.warns(IlgfWarning, match='variable charges'):
        LammpsSettings(pair_style='eam/fs', potential='NiO.eam.fs').check([bulk('NiO', 'rocksalt', a=4.2)])


@pytest.mark.parametrize(
    ('settings', 'solute', 'message'),
    [
        ({'pair_style': 'tersoff', 'potential': 'SiCGe.tersoff', 'labels': {'Si': 'Si(B)'}}, 'C', 'missing an entry'),
        ({'pair_style': 'comb', 'potential': 'ffield.comb'}, 'O', 'attribute q.*ASE calculator'),
    ],
)
def test_lammps_itself_is_asked_whether_it_takes_the_potential_with_the_solutes(settings, solute, message):
    keys = {'crystal': {'element': 'Si'}, 'interface': {'twin': '(1 1 1)'}, 'line': '[1 -1 0]'}
    study = Study.model_validate(keys | {'solutes': {'elements': [solute]}, 'engine': {'lammps': settings}})
    with pytest.raises(InputError, match=f'engine.lammps.potential: .*{message}'):
        check_programs(study)
