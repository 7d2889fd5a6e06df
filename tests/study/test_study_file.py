"""Study files: every form that means the same, and every refusal."""

import json
import subprocess
import sys

import numpy as np
import pytest
import yaml
from ase.build import bulk
from ase.io import write
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.phonopy import write_force_constants
from aiida_ilgf.inputs.limits import MAX_STUDY_BYTES
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.study.file import Study, load_study
from aiida_ilgf.study.preview import preview_study, start_centers
from aiida_ilgf.study.schema import study_template

CLEAN = yaml.safe_load(study_template())
AS_TYPED = """\
Crystal:
  ELEMENT: Ti
  Lattice: HCP
  a: 0.295 nm
  c: 4.68 Å
Interface:
  Twin: {1 0 −1 2}
Line: [1 -2 1 0]
Dislocation:
  Burgers: a/3<12̅10>
  Centre: [2.5, 70 pm]
Regions: [4 b, 8B, 12.0b]
Protocol: Balanced
Green:
Relaxation: {max-force: 1e-3}
Engine: {LAMMPS: {Pair_Style: meam/spline, potential: Ti.meam.spline}}
clean_workdir: no
"""
PW = {'pseudos': {'Ti': 'Ti.none.upf'}, 'ecutwfc': 30}


@pytest.fixture
def load(tmp_path):
    def load(base=CLEAN, **changes):
        (tmp_path / 'study.yaml').write_text(yaml.safe_dump(base | changes))
        return load_study(tmp_path / 'study.yaml')

    return load


@pytest.fixture
def phonopy_file(tmp_path):
    """Simple cubic springs."""
    shifts = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).astype(int)
    blocks = np.array([6, -1, -1, -1, -1, -1, -1])[:, None, None] * np.eye(3)
    (tmp_path / 'data').mkdir()
    constants = ForceConstants(bulk('Ti', 'sc', a=3.0), np.zeros((7, 2), int), shifts, blocks)
    write_force_constants(constants, tmp_path / 'data/phonopy.yaml')
    return 'data/phonopy.yaml'


def test_keys_keep_their_meaning(load):
    study = load()
    assert (study.name, study.line, study.interface.twin) == ('study', (1, -2, 1, 0), (1, 0, -1, 2))
    assert study.dislocation.burgers == (1 / 3, -2 / 3, 1 / 3, 0)
    assert study.regions == ('4b', '8b', '12b')
    assert (study.relaxation.max_force, study.relaxation.method) == (0.001, 'lbfgs')
    assert study.crystal.relax
    assert study.has_interface
    assert study.crystal.atoms().cell.cellpar() == pytest.approx([2.95, 2.95, 4.68, 90, 90, 120])
    assert 'P6_3/mmc' in study.crystal.describe_symmetry()


@pytest.mark.parametrize('encoding', ['utf-8', 'utf-8-sig', 'utf-16'])
def test_study_as_typed_equals_the_clean_one(tmp_path, load, encoding):
    clean = load()
    (tmp_path / 'study.yaml').write_text(AS_TYPED, encoding=encoding, newline='\r\n')
    assert load_study(tmp_path / 'study.yaml') == clean


@pytest.mark.parametrize('starts', [None, [[0, 1], ['1 nm', 2]], {'count': 3}])
@pytest.mark.filterwarnings('error')
def test_study_survives_json(load, phonopy_file, starts):
    study = load(starts=starts, crystal={'phonopy': phonopy_file})
    assert Study(**json.loads(json.dumps(study.model_dump(mode='json')))) == study


@pytest.mark.parametrize('name', ['Σ3 <b>twin</b> & co', '👩\u200d🔬', 2026])
def test_name_is_any_line_of_text(load, name):
    assert load(name=name).name == str(name)


def test_radii_in_mixed_units_are_ordered_once_b_is_known(load):
    assert preview_study(load(regions=['4b', '20 Å', '3.5 nm'])).radii == pytest.approx([4 * 2.95, 20, 35])
    with pytest.raises(InputError, match='each larger than the last'):
        preview_study(load(regions=['8b', '20 Å', '3.5 nm']))


def test_random_starts_fill_their_disk_and_extend(load):
    few, many = (load(starts={'count': count, 'radius': 2}).starts.centers((5, 1)) for count in (3, 1000))
    assert few == many[:3]
    distances = np.linalg.norm(np.array(many) - (5, 1), axis=1)
    assert distances.max() <= 2
    assert (distances < 1).mean() == pytest.approx(1 / 4, abs=0.04)


@pytest.mark.parametrize('slash', ['/', '\\'])
def test_phonopy_needs_no_engine_and_paths_follow_the_file(tmp_path, load, phonopy_file, slash):
    study = load({'crystal': {'phonopy': phonopy_file.replace('/', slash)}, 'line': [0, 0, 1]})
    assert not study.crystal.relax
    assert not study.has_interface
    assert study.crystal.files() == {'phonopy': tmp_path / phonopy_file}
    assert study.crystal.constants().blocks.max() == pytest.approx(6)


def test_engine_is_required_by_whatever_phonopy_does_not_give(load, phonopy_file):
    source = {'phonopy': phonopy_file}
    base = {'crystal': source, 'line': [0, 0, 1]}
    assert load(base, bicrystal=source).has_interface
    for need, changes in {
        'interface': {'interface': {'twin': '(210)'}},
        'upper crystal': {'upper_crystal': {'element': 'Ti'}, 'bicrystal': source},
        'elastic': {'force_constants': {'elastic': 'constrain'}},
        'dislocation': {'dislocation': {'burgers': '[001]'}, 'regions': [5, 10, 15]},
    }.items():
        with pytest.raises(InputError, match=f'engine: .*{need}'):
            load(base, **changes)
    with pytest.raises(InputError, match=r'crystal\.relax'):
        load(crystal=source | {'relax': True})


def test_structure_files_and_matrices(tmp_path, load):
    write(tmp_path / 'POSCAR', bulk('Ti').repeat((1, 1, 4)))
    study = load(bicrystal={'file': 'POSCAR', 'relax': False}, crystal={'file': 'POSCAR', 'moments': {'Ti': 1}})
    assert len(study.bicrystal.atoms()) == 8
    assert set(study.crystal.atoms().get_initial_magnetic_moments()) == {1}
    side = {'M': [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}
    assert load(line=None, interface={'lower': side, 'upper': side}).line is None


@pytest.mark.parametrize('typed', [[2, 2, 1], '2 2 1', ['2 2 1']])
def test_forms_of_a_supercell(tmp_path, phonopy_file, typed):
    crystal = {'phonopy': tmp_path / phonopy_file, 'supercell': typed}
    assert Study(crystal=crystal, line='[001]').crystal.supercell == (2, 2, 1)


def test_potential_beside_the_study_is_found_and_one_in_the_working_directory_is_not(tmp_path, load, monkeypatch):
    shipped = load().engine.settings.files()['potential']
    (tmp_path / 'elsewhere').mkdir()
    (tmp_path / 'elsewhere' / shipped.name).write_bytes(shipped.read_bytes())
    monkeypatch.chdir(tmp_path / 'elsewhere')
    with pytest.raises(InputError, match='working directory'):
        load()
    (tmp_path / shipped.name).write_bytes(shipped.read_bytes())
    assert load().engine.settings.files() == {'potential': tmp_path / shipped.name}


@pytest.mark.parametrize(
    ('changes', 'key', 'text'),
    [
        ({'regoins': 1}, 'regoins', 'Did you mean regions?'),
        ({'burgers': '[100]'}, 'burgers', 'belongs under dislocation'),
        ({'relaxation': {'maxforce': 1}}, 'relaxation.maxforce', 'Did you mean max_force?'),
        ({'Line': '[100]'}, 'line', 'repeated'),
        ({'crystal': None}, 'crystal', 'required'),
        ({'crystal': 'Ti'}, 'crystal', 'mapping'),
        ({'crystal': {'a': 3}}, 'crystal', 'Give one of element'),
        ({'crystal': {'element': 'Tx'}}, 'crystal', 'not an element'),
        ({'crystal': {'element': 'Ti', 'lattice': 'bcc'}}, 'crystal.a', 'Give a'),
        ({'crystal': {'element': 'Ti', 'file': 'study.yaml'}}, 'crystal', 'Both element and file'),
        ({'crystal': {'file': 'study.yaml', 'a': 3}}, 'crystal.a', 'cannot be combined with file'),
        ({'crystal': {'file': 'none.cif'}}, 'crystal.file', 'does not exist'),
        ({'crystal': {'file': '.'}}, 'crystal.file', 'not an ordinary file'),
        ({'crystal': {'element': 'Ti', 'moments': [1, 'up']}}, 'crystal.moments[1]', 'number'),
        ({'crystal': {'element': 'Ti', 'moments': {'Ti': 'up'}}}, 'crystal.moments.Ti', 'number'),
        ({'upper_crystal': {'element': 'Ti'}}, 'upper_crystal', 'interface.plane'),
        ({'interface': {'twin': '(1012)'}}, 'interface.twin', 'add up to zero'),
        ({'line': None}, 'line', 'missing'),
        ({'regions': None}, 'regions', 'three outer radii'),
        ({'regions': ['8b', '4b', '12b']}, 'regions', 'out of order'),
        ({'regions': [30, '8b', '2 nm']}, 'regions', 'out of order'),
        ({'regions': [-1, 2, 3]}, 'regions[0]', 'positive'),
        ({'regions': [1, 2]}, 'regions', 'too short'),
        ({'dislocation': None}, 'regions', 'units of b need a dislocation'),
        ({'dislocation': None, 'starts': [[0, 0]]}, 'starts', 'needs a dislocation'),
        ({'starts': []}, 'starts', 'at least 1'),
        ({'starts': [[0, 0], [1, 'x']]}, 'starts[1][1]', 'not a length'),
        ({'starts': {'count': 10**6}}, 'starts.count', 'at most 1000.'),
        ({'starts': {'count': 1, 'radius': '200 nm'}}, 'starts.radius', 'at most 1000 Å.'),
        ({'slip_transfer': {'glide_plane': '(111)', 'max_stress': 500}}, 'slip_transfer.max_stress', 'most 50 GPa.'),
        ({'kinks': {'stresses': [1, -1]}}, 'kinks.stresses[1]', 'at least 0 GPa.'),
        ({'engine': {'pw': {'ecutwfc': -1}}}, 'engine.pw.ecutwfc', 'more than 0 Ry.'),
        ({'relaxation': {'max_force': '0,001'}}, 'relaxation.max_force', 'decimal point'),
        ({'protocol': 'precise'}, 'protocol', "'stringent'"),
        ({'name': 'two\nlines'}, 'name', 'one line'),
        ({'engine': None}, 'engine', 'An engine is needed'),
        ({'engine': {'code': 'pw'}}, 'engine', 'exactly one of'),
        (
            {'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'no.eam.fs'}}},
            'engine.lammps.potential',
            'no file',
        ),
        ({'engine': {'pw': PW}}, 'engine.pw.pseudos', 'no file'),
        ({'crystal': {'element': 'Mg'}}, 'engine.lammps.potential', 'Mg'),
        ({'cases': []}, None, 'is a campaign'),
    ],
)
def test_refusals_name_the_key_and_the_cause(load, changes, key, text):
    with pytest.raises(InputError) as caught:
        load(**changes)
    assert caught.value.key == key
    assert text in str(caught.value)
    assert key is None or str(caught.value).count(f'{key}: ') == 1


@pytest.mark.parametrize(
    ('text', 'cause'), [('- a list', 'holds no keys'), ('#' * (MAX_STUDY_BYTES + 1), 'limit')], ids=len
)
def test_what_is_no_study_is_refused(tmp_path, text, cause):
    (tmp_path / 'study.yaml').write_text(text)
    with pytest.raises(InputError, match=cause):
        load_study(tmp_path / 'study.yaml')


def test_loading_does_not_import_aiida(tmp_path, load):
    load()
    script = (
        'import sys, aiida_ilgf.study.schema; from aiida_ilgf.study.file import load_study; '
        'load_study(sys.argv[1]); print("aiida" in sys.modules)'
    )
    assert subprocess.check_output([sys.executable, '-c', script, tmp_path / 'study.yaml'], text=True) == 'False\n'


def key_paths(model):
    for key in model.model_fields:
        yield (key,)
        if section := model.section(key):
            yield from ((key, *path) for path in key_paths(section))


WORDS = st.sampled_from(['', 'Ti', 'hcp', '4b', '2d', '[110]', '(111)', '.', '~x', '\0', '1e999', 'x' * 300])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-3, 3) | st.integers() | st.floats() | st.text(max_size=4) | WORDS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=6,
)


@pytest.fixture(scope='module')
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp('study') / 'study.yaml'


def loads_or_is_refused(path, text):
    path.write_text(text, encoding='utf-8')
    try:
        study = load_study(path)
    except InputError as error:
        return 'pydantic' not in str(error)
    return Study(**study.model_dump(mode='json')) == study


@settings(max_examples=600)
@given(path=st.sampled_from(list(key_paths(Study))), value=VALUES)
def test_any_value_of_any_key_gives_a_study_or_an_input_error(scratch, path, value):
    data = section = json.loads(json.dumps(CLEAN))
    for key in path[:-1]:
        section = section.setdefault(key, {})
    section[path[-1]] = value
    assert loads_or_is_refused(scratch, yaml.safe_dump(data))


@settings(max_examples=400)
@given(st.integers(0, len(AS_TYPED)), st.integers(0, 4), st.text(' \n\t:,-[]{}"\'#&*!|>?%0a.', max_size=3))
def test_any_typo_gives_a_study_or_an_input_error(scratch, start, length, typo):
    assert loads_or_is_refused(scratch, AS_TYPED[:start] + typo + AS_TYPED[start + length :])


def test_random_starts_surround_the_partials(load):
    partials = [{'burgers': '1/6 [1 -2 1 0]', 'center': [x, -20]} for x in (-4, 4)]
    study = load(dislocation={'partials': partials}, starts={'count': 5, 'radius': 1})
    assert np.linalg.norm(np.subtract(start_centers(study), [0, -20]), axis=1).max() < 1
