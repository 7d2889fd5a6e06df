"""Campaign files: merging, crossing, names and refusals."""

import pytest
import yaml

from aiida_ilgf.errors import InputError
from aiida_ilgf.study.campaign import load_campaign
from aiida_ilgf.study.schema import study_template

DEFAULTS = yaml.safe_load(study_template())
CASES = [{'name': 'twin'}, {'Interface': {'Twin': '(10-11)'}}]
CROSS = {'Dislocation.Centre': [[0, 1], [2, '−3']], 'dislocation.stress': [None, [0, 0, 0, 0.1, 0, 0]]}


@pytest.fixture
def load(tmp_path):
    def load(**keys):
        (tmp_path / 'survey.yaml').write_text(yaml.safe_dump({'defaults': DEFAULTS} | keys, sort_keys=False))
        return load_campaign(tmp_path / 'survey.yaml')

    return load


def test_cases_are_crossed_with_every_combination(load):
    campaign = load(cases=CASES, cross=CROSS, max_running=4)
    found = [(s.interface.twin, s.dislocation.center, s.dislocation.stress) for s in campaign.studies()]
    assert found == [
        (twin, center, stress)
        for twin in [(1, 0, -1, 2), (1, 0, -1, 1)]
        for center in [(0, 1), (2, -3)]
        for stress in [None, (0, 0, 0, 0.1, 0, 0)]
    ]
    assert {study.dislocation.burgers for study in campaign.studies()} == {(1 / 3, -2 / 3, 1 / 3, 0)}
    assert (campaign.name, campaign.max_running) == ('survey', 4)


def test_names_are_readable_and_outlast_additions_and_respelling(load):
    before = {study.name: study for study in load(cases=CASES, cross=CROSS).studies()}
    assert {'twin_center=0,1_stress=none', 'twin=1,0,-1,1_center=2,-3_stress=0,0,0,0.1,0,0'} < set(before)
    cases = [{'name': 'new', 'protocol': 'fast'}, {'interface': {'twin': [1, 0, -1, 1]}}, CASES[0]]
    cross = {'dislocation.stress': CROSS['dislocation.stress'], 'dislocation.center': [[5, 5], [2, -3], [0, '0.1 nm']]}
    after = {study.name: study for study in load(cases=cases, cross=cross).studies()}
    assert len(after) == 18
    assert {name: after[name] for name in before} == before


def test_long_names_stay_short_and_distinct(load):
    starts = [[[index, 0.5] for index in range(count)] for count in (50, 51)]
    names = {study.name for study in load(cross={'starts': starts}).studies()}
    assert [len(name) for name in names] == [100, 100]


def test_crystal_is_replaced_whole_and_other_sections_merge(load):
    magnesium = {
        'crystal': {'element': 'Mg'},
        'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'Mg_mm.eam.fs'}},
    }
    cases = [magnesium, {'crystal': {'a': 2.9}, 'interface': None, 'relaxation': {'seed': 3}}]
    first, second = load(cases=cases).studies()
    assert first.crystal.a is None
    assert (second.crystal.a, second.crystal.c, second.has_interface) == (2.9, 4.68, False)
    assert (second.relaxation.max_force, second.relaxation.seed) == (0.001, 3)


def test_defaults_alone_are_one_study(load):
    assert [study.name for study in load().studies()] == ['survey']


@pytest.mark.parametrize(
    ('keys', 'key', 'text'),
    [
        ({'case': []}, 'case', 'Did you mean cases?'),
        ({'crystal': {}}, 'crystal', 'under "defaults"'),
        ({'cases': [{}, {'line': '[1111]'}]}, 'cases[1].line', 'add up to zero'),
        ({'cases': [{'green': {'metod': 'exact'}}]}, 'cases[0].green.metod', 'Did you mean method?'),
        ({'cases': CASES, 'defaults': DEFAULTS | {'protocol': 'x'}}, 'defaults.protocol', 'fast'),
        ({'cases': [{'name': 'bad', 'crystal': {'element': 'Mg'}}]}, 'engine.lammps.potential', 'study bad'),
        ({'cases': [CASES[0], CASES[0]]}, 'cases[1]', 'Two studies'),
        ({'cases': [{'protocol': 'fast'}], 'cross': {'protocol': ['fast']}}, 'cases[0].protocol', 'also under "cross"'),
        ({'cross': {'dislocation.centr': [[0, 0]]}}, 'cross.dislocation.centr', 'Did you mean center?'),
        ({'cross': {'dislocation.center': [0, 0]}}, 'cross.dislocation.center', 'Give a list'),
        ({'cross': {'protocol': []}}, 'cross.protocol', 'empty'),
        ({'cross': {'protocol': 'fast'}}, 'cross.protocol', 'Give a list'),
        ({'cross': {'line.x': [1]}}, 'cross.line', 'not a direction'),
        ({'cross': {'protocol': ['fast'], 'Protocol': ['fast']}}, 'cross.Protocol', 'repeated'),
        ({'cross': {'relaxation.seed': [*range(101)], 'interface.seed': [*range(100)]}}, None, 'limit of 10000'),
    ],
)
def test_one_bad_study_is_an_error_at_load(load, keys, key, text):
    with pytest.raises(InputError) as caught:
        load(**keys)
    assert caught.value.key == key
    assert text in str(caught.value)


def test_a_crossed_element_keeps_the_lattice_unless_that_belongs_to_another(load):
    def crystals(crystal, **cross):
        cross = {f'crystal.{key}': values for key, values in cross.items()}
        studies = load(defaults=DEFAULTS | {'crystal': crystal}, cross=cross).studies()
        return [(study.crystal.element, study.crystal.lattice, study.crystal.a) for study in studies]

    assert crystals({'lattice': 'bcc', 'a': 3.3}, element=['Ti']) == [('Ti', 'bcc', 3.3)]
    assert crystals({'element': 'Mg', 'a': 3.2}, element=['Ti']) == [('Ti', None, None)]
    assert crystals({'element': 'Mg'}, a=[2.9, 3], element=['Ti']) == [('Ti', None, 2.9), ('Ti', None, 3)]
