"""Results that were stored in format version 1 stay readable, and an archive loses nothing."""

import json
import re
import zipfile
from collections import Counter

import pytest
from aiida import orm
from aiida.plugins.entry_point import get_entry_point_names, load_entry_point
from aiida.tools.archive import create_archive, import_archive
from aiida.tools.graph.graph_traversers import get_nodes_export

from aiida_ilgf.data.model import ModelData
from aiida_ilgf.data.record import VersionedData
from aiida_ilgf.data.result import ResultData
from aiida_ilgf.data.structures import ForcesData
from tests.fixtures import make_archive_2, make_archive_3
from tests.fixtures.answers import answers, answers_in_fresh_profile, archived_study
from tests.fixtures.make_archive import ANSWERS, ARCHIVE, GROUP

REWORDED = {
    '"Region I"': '"Interface zone"',
    'Moves of the regions': 'Recenterings of the regions',
    'gives its height along': 'gives its position along',
    'how far the force constants of each row differ from those of the bulk.': (
        'how much each atom differs from the bulk. Two numbers are computed: the change of its force constants, as a '
        'fraction of the largest one, and its distance from the bulk site, in Å. Both have the same tolerance, so the '
        'plot shows whichever is larger.'
    ),
    '0.1892 Å/eV"': '0.1892 Å/eV (the long-wavelength limit of kx G)"',
    ', 0.00% from the lattice pole': '; differs from the lattice pole by 0.00%',
    '1 rows from': '1 row from',
    ', edges 0.00% from the bulk': '; its edges differ from the bulk by 0.00%',
    '0.0% from stress-strain': 'they differ from the stress-strain values by 0.0%',
    'Equal cores share a group.': 'Starts that relaxed to the same core structure have the same group number.',
    'The stiffness of the softest wave along the interface. A stable one stays above zero.': (
        'The lowest eigenvalue of the force constants against the wave vector kx. It is positive if the interface is '
        'stable.'
    ),
}
"""Phrases in the report of version 1, and today's words for them."""
REWORDED_LATER = {
    'The flat interface and the fault of a single partial are subtracted, ': (
        'The energy of the flat interface is subtracted, and so is the stacking-fault energy if the dislocation is a '
        'single partial. '
    ),
    'a step is included, and there is no separate traction term.': (
        'The energy of an interface step is part of the core energy. No term is added for the work of the tractions '
        'on the surface of the core.'
    ),
}
"""Phrases in the results of later versions, and today's words for them."""


def recorded_answers(path, reworded):
    text = path.read_text('utf-8')
    for old, new in reworded.items():
        text = text.replace(old, new)
    return json.loads(text)


def test_the_fixture_gives_the_recorded_answers_in_a_fresh_profile(tmp_path):
    recorded = recorded_answers(ANSWERS, REWORDED)
    for core in recorded['cores'].values():
        core |= {'error': {}, 'periods': 1, 'properties': {}}  # what version 1 did not know
        core |= {'study': archived_study().label, 'engine_description': 'LAMMPS: eam/alloy with Al.eam.alloy'}
    found = answers_in_fresh_profile(ARCHIVE, tmp_path)
    assert not Counter(recorded.pop('report')) - Counter(found.pop('report'))  # the page now opens with a summary
    assert found == recorded


def test_a_new_archive_gives_the_answers_of_its_source(tmp_path):
    source = answers()
    archive = create_archive([orm.load_group(GROUP)], tmp_path / 'new.aiida')
    assert answers_in_fresh_profile(archive, tmp_path) == source


def test_the_fixture_holds_every_kind_of_node_and_each_opens_whole():
    archived_study()
    pks = get_nodes_export([node.pk for node in orm.load_group(GROUP).nodes])['nodes']
    nodes = [node for node in map(orm.load_node, pks) if isinstance(node, VersionedData)]
    names = [name for name in get_entry_point_names('aiida.data') if name.startswith('ilgf.')]
    assert {type(node) for node in nodes} == {load_entry_point('aiida.data', name) for name in names} - {
        ResultData,
        ModelData,
    }
    for node in nodes:
        assert node.base.attributes.get('format_version') == 1
        if isinstance(node, ForcesData):
            assert len(node.forces) == len(node.energies) == len(node.stresses) == node.converged.sum() == node.count
        else:
            getters = {name for name in vars(type(node)) if name.startswith('get_')}
            assert any([getattr(node, name)() is not None for name in getters])  # noqa: C419  (call them all)


def test_the_fixture_is_small_and_names_no_folder_but_its_temporary_one():
    assert ARCHIVE.stat().st_size < 600_000
    with zipfile.ZipFile(ARCHIVE) as archive:
        content = b'\n'.join(map(archive.read, archive.namelist()))
    assert not re.findall(rb'/(?:home|root|usr|opt|work|Users)/\w+', content)


@pytest.mark.parametrize('fixture', [make_archive_2, make_archive_3], ids=lambda fixture: fixture.GROUP)
def test_a_later_fixture_gives_its_recorded_values(fixture):
    import_archive(fixture.ARCHIVE, create_group=False)
    found = {node.uuid: fixture.values_in(node) for node in orm.load_group(fixture.GROUP).nodes}
    recorded = recorded_answers(fixture.ANSWERS, REWORDED_LATER)
    for values in recorded.values():
        if isinstance(values, dict) and 'kinks' in values:  # not stored but fitted, to about √ε on any processor
            values['kinks']['kocks'] = pytest.approx(values['kinks']['kocks'], rel=1e-6)
    assert found == recorded
