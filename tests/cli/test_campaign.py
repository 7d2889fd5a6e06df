"""A tiny campaign on the real daemon, driven by the commands alone."""

import csv
import io
import re
import time

import pytest
import yaml
from aiida import orm
from aiida.common import LinkType
from aiida.engine.processes.control import kill_processes
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from aiida_ilgf.campaign.plan import plan_campaign
from aiida_ilgf.campaign.table import _cell
from aiida_ilgf.cli import main
from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.study.campaign import load_campaign
from aiida_ilgf.study.identity import study_key
from aiida_ilgf.workflows.campaign import ACTIVE, coordinator_of, members
from aiida_ilgf.workflows.core import CoreWorkChain
from aiida_ilgf.workflows.crystal import CrystalWorkChain
from aiida_ilgf.workflows.force_constants import ForceConstantsWorkChain
from aiida_ilgf.workflows.green import GreenFunctionWorkChain
from aiida_ilgf.workflows.interface import InterfaceWorkChain

pytestmark = pytest.mark.slow

SECONDS = {'bulk': 300, 'interface': 600, 'core': 900}
DEFAULTS = {
    'crystal': {'element': 'Cu', 'a': 3.6051},  # no other test has this start, so there is nothing to reuse
    'interface': {'twin': '(1 1 1)', 'thickness': 18},
    'line': '[1 -1 0]',
    'dislocation': {'step': '1d'},
    'regions': [7, 12, 18],
    'protocol': 'fast',
    'core_energy': {'skip': True},
    'force_constants': {'bulk_size': 10.5, 'interface_size': 11},
    'relaxation': {'max_force': 0.05, 'exterior': 'harmonic', 'estimate_error': False},
    'engine': {
        'lammps': {'pair_style': 'eam/alloy', 'potential': 'Cu_mishin1.eam.alloy', 'max_force': 1.1e-6},
        'options': {stage: {'max_wallclock_seconds': seconds} for stage, seconds in SECONDS.items()},
    },
}
FORMULA = '=1+1;@SUM(A1)'
GOOD = [
    {'name': FORMULA},
    {'name': 'down', 'dislocation': {'step': '-1d'}},
    {'name': 'turned', 'line': '[1 1 -2]'},
    {'name': 'short', 'dislocation': {'stress': [0, 0, 0, 0, 0.01, 0]}, 'relaxation': {'max_steps': 1}},
]
BAD = [
    {'name': 'impossible', 'dislocation': {'step': None, 'burgers': '1/5 [1 -1 0]'}},
    {'name': 'no potential', 'crystal': {'element': 'Al'}},
    {'name': 'misspelled', 'regoins': [1, 2, 3]},
]


def write(folder, cases, name='tiny', **defaults):
    path = folder / f'{name}.yaml'
    path.write_text(yaml.safe_dump({'max_running': 2, 'defaults': DEFAULTS | defaults, 'cases': cases}))
    return path


def command(*arguments, status=0):
    result = CliRunner().invoke(main, ['campaign', *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def table(path):
    return {row['study']: row for row in csv.DictReader(io.StringIO(command('export', path).stdout))}


def states(path):
    return {name: row['state'] for name, row in table(path).items()}


def wait_until(condition):
    for _ in range(1800):
        if condition():
            return
        time.sleep(0.5)
    pytest.fail('The daemon did not get there.')


def settle(name='tiny'):
    group = orm.load_group(name)
    wait_until(lambda: coordinator_of(group).is_terminated and not members(group, ACTIVE).count())
    assert coordinator_of(group).is_finished_ok
    return members(group).all(flat=True)


def processes(kind=orm.ProcessNode, after=0):
    return orm.QueryBuilder().append(kind, filters={'id': {'>': after}}).all(flat=True)


def mark():
    return orm.Int(0).store().pk


@pytest.fixture(scope='module')
def first(daemon, tmp_path_factory):
    """The file, a pk from before its submission, what a second submission printed meanwhile, and the members."""
    path, start = write(tmp_path_factory.mktemp('campaign'), [BAD[0], *GOOD, *BAD[1:]]), mark()
    assert 'will run 4 studies, at most 2 at once' in command('submit', path).stdout
    again = command('submit', path)
    return path, start, again, settle()


def below(runs, kind):
    return [node for run in runs for node in run.called_descendants if node.process_label == kind.__name__]


def test_submit_says_how_to_start_the_daemon(stopped_daemon_client, tmp_path):
    start = mark()
    assert 'daemon start' in command('submit', write(tmp_path, GOOD[:1], 'idle'), status=1).stderr
    assert not processes(after=start)


def test_bad_cases_are_reported_and_stop_no_other(first):
    path, _, again, _ = first
    found = states(path)
    assert [found[name] for name in ('down', 'turned', 'short')] == ['done', 'done', 'failed']
    assert [found[name] for name in ('impossible', 'no potential', 'cases[6]')] == ['invalid'] * 3
    for text in (again.stderr, command('status', path).stdout, command('plan', path).stderr):
        assert re.search('impossible.*Burgers vector', text)
        assert re.search(r'cases\[6\].*Did you mean regions', text)


def test_submitting_what_is_under_way_starts_nothing(first):
    _, start, again, runs = first
    assert 'nothing to start' in again.stdout
    assert coordinator_of(orm.load_group('tiny')).pk < runs[0].pk
    assert sorted(run.label for run in runs) == sorted(case['name'] for case in GOOD)
    assert all(run.caller is None and run.pk > start for run in runs)


def test_the_cap_holds(first):
    spans = [(run.ctime, max(node.ctime for node in run.called_descendants)) for run in first[-1]]
    assert max(sum(begin <= moment <= end for begin, end in spans) for moment, _ in spans) == 2


def test_each_stage_runs_once_and_as_planned(first):
    path, _, _, runs = first
    plan = {stage.name: stage for stage in plan_campaign(load_campaign(path, skip_bad=True))[0]}
    constants = below(runs, ForceConstantsWorkChain)
    in_bulk = [run for run in constants if isinstance(run.inputs.structure, orm.StructureData)]
    ran = {
        'bulks': below(runs, CrystalWorkChain),
        'bulk force constants': in_bulk,
        'interfaces': below(runs, InterfaceWorkChain),
        'interface force constants': [run for run in constants if run not in in_bulk],
        "Green's functions": below(runs, GreenFunctionWorkChain),
        'cores': below(runs, CoreWorkChain),
    }
    assert [len(nodes) for nodes in ran.values()] == [plan[name].count for name in ran] == [1, 1, 2, 2, 2, 4]
    for name in list(ran)[:4]:
        jobs = [[job for job in run.called_descendants if isinstance(job, orm.CalcJobNode)] for run in ran[name]]
        assert sum(map(len, jobs)) == plan[name].jobs
        sizes = [max(len(job.inputs.structures.get_atoms()[0]) for job in each) for each in jobs]
        assert sorted(sizes) == sorted(plan[name].atoms)
    sizes = sorted(len(run.outputs.core.get_atoms()) for run in ran['cores'])
    assert sizes == pytest.approx(sorted(plan['cores'].atoms), rel=0.1)


def test_each_stage_has_its_own_job_options(first):
    for kind, stage in ((CrystalWorkChain, 'bulk'), (InterfaceWorkChain, 'interface'), (CoreWorkChain, 'core')):
        jobs = [node for run in below(first[-1], kind) for node in run.called_descendants]
        limits = {job.get_option('max_wallclock_seconds') for job in jobs if isinstance(job, orm.CalcJobNode)}
        assert limits == {SECONDS[stage]}


def test_export_has_the_results_and_no_formula(first, tmp_path):
    path = first[0]
    rows = table(path)
    assert rows["'=1+1;'@SUM(A1)"]['green_pk'] == rows['down']['green_pk'] != rows['turned']['green_pk']
    core = orm.load_node(int(rows['down']['pk'])).outputs.core
    assert float(rows['down']['step']) == pytest.approx(-3.615 / 3**0.5, abs=0.01)
    assert float(rows['down']['max_force']) == core.base.attributes.get('max_force') < 0.05
    assert float(rows['down']['interface_energy']) == pytest.approx(22.2, abs=0.5)  # Mishin et al. (2001)
    command('export', path, '--out', tmp_path / 'table.csv')
    assert (tmp_path / 'table.csv').read_text() == command('export', path).stdout


def test_retry_continues_the_failed_alone_and_then_nothing_starts(first, tmp_path):
    start, new = mark(), {'name': 'new', 'relaxation': {'seed': 1}}
    cases = [*GOOD[:3], GOOD[3] | {'relaxation': {'max_steps': 20}}, BAD[0]]
    path = write(tmp_path, [*cases, new])
    command('retry', path)
    (run,) = [run for run in settle() if run.pk > start]
    assert (run.label, run.exit_status, states(path)['new']) == ('short', 0, 'new')
    (job,) = processes(orm.CalcJobNode, start)
    assert job.inputs.step.base.attributes.get('force_calls') == 1

    start = mark()
    renamed = [case | {'name': f'{case["name"]}-2', 'engine': {'max_running': 3}} for case in cases]
    for name in ('submit', 'retry'):
        assert 'nothing to start' in command(name, write(tmp_path, renamed)).stdout
    assert not processes(after=start)


def test_a_stalled_study_holds_one_place_and_its_death_harms_no_other(first, daemon, lammps_code, tmp_path):
    gate = tmp_path / 'gate'
    (tmp_path / 'lmp').symlink_to(lammps_code.filepath_executable)  # another LAMMPS, so each force call is its job
    stalled = orm.InstalledCode(
        lammps_code.computer,
        str(tmp_path / 'lmp'),
        default_calc_job_plugin='ilgf.lammps',
        prepend_text=f"for _ in $(seq 900); do [ -e '{gate}' ] || sleep 1; done",
    ).store()
    own = {'relaxation': {'seed': 2}}
    cases = [
        {'name': 'owner', 'engine': {'code': stalled.pk}, **own},
        *({'name': f'quick{size}', 'dislocation': None, 'regions': [7, 12, size]} for size in (18, 19)),
    ]
    try:
        command('submit', path := write(tmp_path, cases, 'stalled'))
        group = orm.load_group('stalled')
        wait_until(lambda: members(group, {'attributes.exit_status': 0}).count() == 2)
        owner = members(group, {'label': 'owner'}).one()[0]
        wait_until(lambda: any(node.process_state.value == 'waiting' for node in below([owner], CoreWorkChain)))

        # Another campaign needs the same core, and so waits for it.
        command('submit', write(tmp_path, [{'name': 'borrower', **own}], 'other'))
        other = orm.load_group('other')
        waiting = {'attributes.process_status': {'like': f'%: {below([owner], CoreWorkChain)[0].pk}'}}
        wait_until(members(other, waiting).count)
        kill_processes([owner])
        (borrower,) = settle('other')
    finally:
        gate.touch()
    settle('stalled')
    assert borrower.is_finished_ok
    assert states(path) == {'owner': 'failed', 'quick18': 'done', 'quick19': 'done'}
    assert not coordinator_of(group).base.links.get_outgoing(link_type=LinkType.CALL_WORK).all()


def test_a_study_is_known_by_its_physics_and_the_content_of_its_files(tmp_path):
    def key(**defaults):
        return study_key(load_campaign(write(tmp_path, [], **defaults)).studies()[0])

    text = find_potential('Cu_mishin1.eam.alloy').read_text()
    (tmp_path / 'copy').write_text(text)
    copied = {'lammps': DEFAULTS['engine']['lammps'] | {'potential': 'copy'}, 'code': 'elsewhere'}
    assert key() == key(engine=copied) == key(line=[1, -1, 0]) == key(green={'tolerance': 1e-5})
    assert len({key(), key(regions=[7, 12, 19]), key(green={'tolerance': 1e-7}), key(starts=[[0, 1]])}) == 4
    (tmp_path / 'copy').write_text('Refitted. ' + text)
    assert key() != key(engine=copied)


def test_a_campaign_without_any_good_study_is_an_error(tmp_path):
    assert 'Did you mean regions' in command('plan', write(tmp_path, BAD[2:]), status=1).stderr


@given(st.text('=+-@;,"\t\r\n a1', max_size=8))
def test_no_text_starts_a_formula_whatever_the_separator(text):
    csv.writer(line := io.StringIO()).writerow(['first', _cell(text)])
    for separator in ',;\t':
        (row,) = csv.reader(io.StringIO(line.getvalue()), delimiter=separator)
        assert not any(cell.lstrip().startswith(tuple('=+-@')) for cell in row)
