"""Settings that could become a command, or could not work, are refused."""

import shutil
import warnings

import pytest
from ase import Atoms
from ase.build import bulk

from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.engines.options import JobOptions
from aiida_ilgf.engines.pw.settings import DEBIAN_PSEUDOS, PwSettings
from aiida_ilgf.errors import IlgfWarning, InputError


@pytest.mark.parametrize(
    ('model', 'values'),
    [
        (LammpsSettings, {'pair_style': 'eam/fs\nshell touch x', 'potential': 'a'}),
        (LammpsSettings, {'pair_style': 'eam/fs\n', 'potential': 'a'}),
        (LammpsSettings, {'pair_style': 'eam/fs $(1)', 'potential': 'a'}),
        (LammpsSettings, {'pair_style': 'python 2.5', 'potential': 'a'}),
        (LammpsSettings, {'pair_style': 'meam', 'potential': ['a', 'b'], 'library_elements': ['Al\nshell x']}),
        (PwSettings, {'parameters': {'SYSTEM': {'input_dft': "pz'\n/"}}}),
        (PwSettings, {'parameters': {'SYSTEM': {'nbnd=1\nx': 1}}}),
        (PwSettings, {'parameters': {'SYSTEM': {'starting_magnetization': {'Al': "1'\n"}}}}),
        (PwSettings, {'parameters': {'CONTROL': {'restart_mode': 'restart'}}}),
        (PwSettings, {'core': {'parameters': {'ELECTRONS': {'scf_must_converge': False}}}}),
        (PwSettings, {'hubbard': {'Fe-3d 1\nU Fe-3d': 4}}),
        (PwSettings, {'parameters': {'SYSTEM': {'nbnd(1)\n': 1}}}),
        (JobOptions, {'queue_name': 'short\ntouch x'}),
        (JobOptions, {'account': 'mine\n'}),
        (JobOptions, {'core': {'resources': {'parallel_env': 'mpi; touch x'}}}),
        (JobOptions, {'prepend_text': 'touch x'}),
    ],
)
def test_unsafe_text_is_refused(model, values):
    with pytest.raises(InputError):
        model.model_validate(values)


def test_namelists_are_read_as_people_type_them():
    settings = PwSettings(parameters={'electrons': {'Mixing_Beta': '1d-1'}, 'SYSTEM': {'nosym': '.true.'}})
    assert settings.parameters == {'ELECTRONS': {'mixing_beta': 0.1}, 'SYSTEM': {'nosym': True}}


@pytest.mark.parametrize(
    ('pair_style', 'potential', 'message'),
    [
        ('eam/fs', 'Al_mm.eam', 'Did you mean Al_mm.eam.fs'),
        ('eam/fs', 'Mg_mm.eam.fs', 'has no Al: it holds Mg'),
        ('meam/spline', 'Ti.meam.spline', 'has no Al'),
        ('eam/alloy', 'Si.sw', 'not a potential of the style'),
    ],
)
def test_a_potential_must_exist_and_hold_the_elements(pair_style, potential, message):
    with pytest.raises(InputError, match=message):
        LammpsSettings(pair_style=pair_style, potential=potential).check([bulk('Al')])


@pytest.mark.pw
@pytest.mark.parametrize(
    ('pseudos', 'message'),
    [
        ({'Al': 'Al.pz-vbc'}, 'Did you mean Al.pz-vbc.UPF'),
        ({'Mg': 'Mg.pz-n-vbc.UPF'}, 'no pseudopotential for Al'),
        ({'Al': 'Mg.pz-n-vbc.UPF'}, 'is for Mg'),
        ({'Al': 'cut.UPF'}, 'not a complete UPF file'),
    ],
)
def test_a_pseudopotential_must_exist_and_fit(pseudos, message, tmp_path):
    (tmp_path / 'cut.UPF').write_bytes((DEBIAN_PSEUDOS / 'Al.pz-vbc.UPF').read_bytes()[:5000])
    with pytest.raises(InputError, match=message):
        PwSettings(pseudos=pseudos, ecutwfc=10).relative_to(tmp_path).check([bulk('Al')])


@pytest.mark.parametrize(
    ('values', 'message'),
    [
        ({'parameters': {'ELECTRONS': {'mixing_bta': 0.2}}}, r'Did you mean mixing_beta\?'),
        ({'core': {'parameters': {'SYSTEM': {'mixing_bta': 0.2}}}}, 'Did you mean mixing_beta, in ELECTRONS'),
        ({'parameters': {'SYSTEM': {'mixing_beta': 0.2}}}, 'belongs in ELECTRONS'),
        ({'parameters': {'CONTROL': {'starting_magnetization(1)': 0.2}}}, 'belongs in SYSTEM'),
        ({'parameters': {'SYSTEM': {'starting_magnetization': {'Ak': 0.2}}}}, 'no kind Ak'),
        ({'bulk': {'parameters': {'SYSTEM': {'starting_charge': {'Cu': 1}}}}}, 'no kind Cu. Give one of Al'),
        ({'hubbard': {'Fe-3d': 4}}, 'no kind Fe'),
        ({'solute_moments': {'Al': 1}}, 'crystal.moments'),
        ({'hubbard': {'Al': 4}}, 'as in Fe-3d'),
        ({'hubbard': {'Al-3p': 4}, 'parameters': {'SYSTEM': {'lda_plus_u': True}}}, 'Remove lda_plus_u'),
    ],
)
def test_what_pw_would_stop_at_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        PwSettings.model_validate(values).check([bulk('Al')])


def test_a_magnetic_element_without_spin_draws_a_warning():
    magnet, plain = bulk('Fe'), bulk('Fe')
    plain.set_initial_magnetic_moments(None)
    with pytest.warns(IlgfWarning, match='Fe but no magnetic moments'):
        PwSettings().check([plain])
    with pytest.warns(IlgfWarning, match='no effect without spin'):
        PwSettings(parameters={'SYSTEM': {'starting_magnetization': {'Fe': 0.3}}}).check([plain])
    with warnings.catch_warnings(action='error'):
        PwSettings().check([magnet, bulk('Al')])
        PwSettings(parameters={'SYSTEM': {'nspin': 1}}).check([plain])
        PwSettings().check([magnet, plain * (1, 1, 6)])  # a given bicrystal takes the moments of its crystal
        PwSettings().check([magnet, Atoms('Mn')])
        PwSettings().check([bulk('Al'), Atoms('Mn')])
    with pytest.warns(IlgfWarning, match='nspin: 2 has no effect'):
        PwSettings(parameters={'SYSTEM': {'nspin': 2}}).check([bulk('Al')])
    with pytest.warns(IlgfWarning, match='fixes the magnetic moment of Mn'):
        PwSettings(smearing='none').check([bulk('Si'), Atoms('Mn')])


@pytest.mark.qe7
def test_a_magnetic_solute_starts_with_spin_only_in_a_nonmagnetic_host(qe7_prefix, monkeypatch):
    def moments(host, **given):
        return PwSettings(**given).completed('fast', [bulk(host), Atoms('Mn'), Atoms('Cu')]).get('solute_moments')

    monkeypatch.setenv('CONDA_PREFIX', str(qe7_prefix))
    assert (moments('Al'), moments('Fe')) == ({'Mn': 5}, None)
    assert moments('Fe', solute_moments={'Mn': -2}) == {'Mn': -2}
    assert moments('Al', solute_moments={'Mn': 0}) is moments('Al', parameters={'SYSTEM': {'nspin': 1}}) is None


def test_a_solute_counts_for_the_cutoff_of_the_core_alone():
    with pytest.warns(IlgfWarning, match='ecutwfc is 30 Ry, and SSSP recommends 55 Ry for Cu'):
        PwSettings(ecutwfc=30).check([bulk('Al'), Atoms('Cu')])
    with warnings.catch_warnings(action='error'):
        PwSettings(ecutwfc=30, core={'ecutwfc': 55}).check([bulk('Al'), Atoms('Cu')])


@pytest.mark.qe7
@pytest.mark.parametrize('given', [{}, {'ecutwfc': 30}, {'core': {'ecutwfc': 30}}])
def test_adding_an_element_never_lowers_the_cutoff_of_the_density(qe7_prefix, monkeypatch, given):
    monkeypatch.setenv('CONDA_PREFIX', str(qe7_prefix))
    values = PwSettings(**given).completed('fast', [bulk('Al'), Atoms('Ag')])
    assert values['ecutrho'] == values.get('core', values)['ecutrho'] == 240  # SSSP's for Al, and Ag needs 200


@pytest.mark.pw
@pytest.mark.qe7
def test_each_version_takes_u_in_its_own_way(qe7_prefix):
    old = PwSettings(parameters={'SYSTEM': {'lda_plus_u': True, 'hubbard_u': {'Al': 1.0}}})
    new, debian, conda = PwSettings(hubbard={'Al-3p': 1.0}), shutil.which('pw.x'), str(qe7_prefix / 'bin' / 'pw.x')
    old.check_executable(debian)
    new.check_executable(conda)
    with pytest.raises(InputError, match=r'pw.x 7.5 no longer takes hubbard_u.*hubbard: \{Fe-3d'):
        old.check_executable(conda)
    with pytest.raises(InputError, match=r'pw.x 6.7 would ignore the key "hubbard"'):
        new.check_executable(debian)


@pytest.mark.qe7
def test_sssp_is_found_in_a_conda_environment_with_its_cutoffs(qe7_prefix, monkeypatch):
    monkeypatch.setenv('CONDA_PREFIX', str(qe7_prefix))
    values = PwSettings(core={'ecutwfc': 45}).completed('fast', [bulk('Al'), bulk('Fe')])
    assert (values['ecutwfc'], values['ecutrho'], values['core']['ecutrho']) == (90, 1080, 540)
    titanium = {'Ti': 'ti_pbe_v1.4.uspp.F.UPF'}
    assert PwSettings().pseudos_of(bulk('Ti')) == PwSettings(pseudos=titanium).files()
    assert PwSettings(pseudos=titanium).completed('fast', [bulk('Ti')])['ecutwfc'] == 35
    with pytest.warns(IlgfWarning, match='ecutwfc is 20 Ry, and SSSP recommends 35'):
        PwSettings(pseudos=titanium, ecutwfc=20).check([bulk('Ti')])
    with pytest.raises(InputError, match='Give ecutwfc'):
        PwSettings().completed('fast', [bulk('La', 'fcc', a=5.3)])


@pytest.mark.pw
@pytest.mark.parametrize('protocol', ['fast', 'balanced', 'stringent'])
def test_a_magnet_gets_a_narrow_smearing_unless_one_is_given(protocol):
    plain, magnet = bulk('Al'), bulk('Al')
    magnet.set_initial_magnetic_moments([1])
    given = {'pseudos': {'Al': 'Al.pz-vbc.UPF'}, 'ecutwfc': 10}
    assert PwSettings(**given).completed(protocol, [plain])['degauss'] > 0.015
    assert PwSettings(**given).completed(protocol, [plain, magnet])['degauss'] == 0.015
    spin = {'SYSTEM': {'nspin': 2, 'starting_magnetization': {'Al': 0.3}}}
    assert PwSettings(**given, parameters=spin).completed(protocol, [plain])['degauss'] == 0.015
    assert PwSettings(**given, degauss=0.04).completed(protocol, [magnet])['degauss'] == 0.04
