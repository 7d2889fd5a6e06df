"""The report page, for studies in every state."""

import base64
from xml.etree import ElementTree

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from click.testing import CliRunner

from aiida_ilgf.analysis import plots
from aiida_ilgf.cli import main
from aiida_ilgf.data.green import ModeData
from aiida_ilgf.errors import InputError
from aiida_ilgf.report.page import render_report
from aiida_ilgf.workflows.core import last_step
from tests.fixtures.answers import Page, archived_study, continued_core
from tests.fixtures.make_archive import GROUP


@pytest.fixture(scope='module')
def study():
    return archived_study()


def study_in_state(state, label='', **inputs):
    node = orm.WorkChainNode(process_type='aiida.workflows:ilgf.study', label=label)
    for name, source in inputs.items():
        node.base.links.add_incoming(source, LinkType.INPUT_WORK, name)
    node.set_process_state(state)
    node.set_process_label('StudyWorkChain')
    return node.store()


def images_in(page):
    return [attributes['src'] for tag, attributes in page.tags if tag == 'img']


def test_the_command_writes_one_self_contained_page(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ['report', str(study.pk)], catch_exceptions=False)
    assert result.output == f'Wrote report-{study.pk}.html.\n'
    html = (tmp_path / f'report-{study.pk}.html').read_text('utf-8')
    page = Page(html)
    assert not any(word in html for word in ('<script', '<link', 'href=', 'url(', '@import', '://'))
    assert len(images_in(page)) == 5
    for image in images_in(page):
        svg = base64.b64decode(image.removeprefix('data:image/svg+xml;base64,'), validate=True)
        assert ElementTree.fromstring(svg).tag.endswith('svg')
    results = [study.outputs[name] for name in ('bicrystal', 'green_function', 'analysis', 'ranking')]
    assert {node.uuid for node in (study, *results, *study.outputs.cores.values())} <= set(page.text)
    assert {'Finished', 'Starts', 'Cost', 'Al (1 1 1) twin, b = 1/6 [-1 -1 2]', *study.outputs.core.warnings} <= set(
        page.text
    )


@pytest.mark.slow
def test_a_failed_core_is_shown_with_the_force_calls_of_all_its_runs(monkeypatch):
    runs, drawn, draw = continued_core(), [], plots.plot_convergence
    monkeypatch.setattr(plots, 'plot_convergence', lambda *values: drawn.append(values) or draw(*values))
    text = Page(render_report(runs[1])).text
    assert {'Failed with status 410', runs[1].exit_message, 'Core, not converged', '2 by LAMMPS'} <= set(text)
    cores = [run.outputs.core.get_relaxed() for run in runs]
    assert drawn[0][0] == pytest.approx([np.abs(core.forces[: core.cluster.source_count]).max() for core in cores])


def test_a_running_study_is_shown_at_its_newest_step():
    step = last_step(continued_core()[0])
    page = Page(render_report(study_in_state(ProcessState.WAITING, step=step)))
    assert {'Running', 'Newest step', step.uuid, '1 by LAMMPS'} <= set(page.text)
    assert len(images_in(page)) == 5


def test_a_core_node_is_shown_without_the_other_starts(study):
    other = next(core for core in study.outputs.cores.values() if core.pk != study.outputs.core.pk)
    text = Page(render_report(other.pk)).text
    assert {'Converged', other.uuid, other.creator.caller.outputs.analysis.uuid} <= set(text)
    assert study.outputs.core.uuid not in text


def test_a_greens_function_is_shown_without_a_core(study):
    (run,) = (run for run in study.called if run.process_label == 'GreenFunctionWorkChain')
    text = Page(render_report(run)).text
    assert f'{study.outputs.bicrystal.system["interface_energy"]:.1f} mJ/m²' in text
    assert 'Lattice pole' in text
    assert 'Convergence' not in text


def test_an_unstable_interface_is_shown_with_its_mode(study):
    (mode,) = (node for node in orm.load_group(GROUP).nodes if isinstance(node, ModeData))
    node = study_in_state(ProcessState.KILLED, mode=mode, bicrystal=study.outputs.bicrystal)
    assert {'Killed', 'A made-up mode.', mode.uuid, 'Interface'} <= set(Page(render_report(node)).text)


def test_users_text_stays_text():
    words = '</title><script>alert("x")</script> {{ 7 * 7 }} & <b>'
    node = study_in_state(ProcessState.EXCEPTED, label=words)
    node.description = words
    node.set_exception(f'Traceback\n{words}')
    page = Page(render_report(node))
    assert page.text.count(words) == 4
    assert not {'script', 'b'} & {tag for tag, _ in page.tags}
    assert {'Crashed', 'No stage has given a result.'} <= set(page.text)


def test_a_foreign_node_is_refused():
    with pytest.raises(InputError, match='not part of a study'):
        render_report(orm.Int(1).store())
