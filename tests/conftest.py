"""Fixtures for all tests, and the rule for those that need pw.x or outside files.

A test that cannot run on this machine is left out and listed at the end. With CI=true that, or any skip, is a failure.
"""

# ruff: noqa: E402
import os
import shutil
import sys
import tempfile

# Before numpy is imported: the matrices are small, and tests run side by side.
os.environ.update(dict.fromkeys(('OMP_NUM_THREADS', 'OPENBLAS_NUM_THREADS', 'MKL_NUM_THREADS'), '1'))
# AiiDA looks on the PATH for the verdi that starts its daemon, and the environment need not be activated.
os.environ['PATH'] = os.pathsep.join([os.path.dirname(sys.executable), os.environ['PATH']])
# Before AiiDA is imported, which creates its folder: the user's own stays untouched.
# It lies in memory if there is room, because SQLite waits for the disk at every change.
_memory = '/dev/shm' if os.path.isdir('/dev/shm') and shutil.disk_usage('/dev/shm').free > 4e9 else None
_aiida_home = tempfile.TemporaryDirectory(prefix='ilgf-', dir=_memory, ignore_cleanup_errors=True)
os.environ['AIIDA_PATH'] = _aiida_home.name
os.mkdir(os.path.join(_aiida_home.name, '.aiida'))
# A package with an engine of its own, as if it were installed. Jobs and the daemon inherit the path.
sys.path.append(_plugin := os.path.join(os.path.dirname(__file__), 'toy_plugin'))
os.environ['PYTHONPATH'] = os.pathsep.join(filter(None, [os.environ.get('PYTHONPATH'), _plugin]))

import gc
from contextlib import nullcontext
from pathlib import Path

import hypothesis
import pytest
from aiida.tools.pytest_fixtures import (  # noqa: F401  (not as a plugin, which would give every test a profile)
    aiida_computer,
    aiida_computer_local,
    aiida_config_factory,
    aiida_profile_factory,
    daemon_client,
    stopped_daemon_client,
)

from aiida_ilgf.engines.pw.settings import DEBIAN_PSEUDOS
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.workflows.base.aiida_internals import light_database
from tests.commands import PATIENCE, forget_broker

gc.set_threshold(50_000)  # with AiiDA's many small objects, the collector would take a tenth of the time

hypothesis.settings.register_profile('seeded', derandomize=True, deadline=None, database=None, max_examples=50)
hypothesis.settings.load_profile('seeded')

CI = os.environ.get('CI', '').lower() == 'true'
AIIDA_FOLDERS = [Path(__file__).parent / name for name in ('data', 'calculations', 'workflows', 'cli')]
SLOW = ('test_dft_chain', 'test_daemon', 'test_campaign', 'test_properties', 'test_engine_contract', 'test_manual')
PLAIN_DATABASE = ('test_aiida_internals', 'test_daemon', 'test_one_job', 'test_queries')
"""These use AiiDA unchanged, as the daemon and users' scripts do."""
QE_PREFIX = Path(os.environ.get('ILGF_QE_PREFIX') or Path(__file__).parents[1] / '.qe')
LEFT_OUT = pytest.StashKey[dict]()


def missing_requirements():
    """Return the markers whose tests cannot run here, each with its remedy."""
    missing = {}
    if not (shutil.which('pw.x') and (DEBIAN_PSEUDOS / 'Al.pz-vbc.UPF').is_file()):
        missing['pw'] = 'pw.x and its pseudopotentials: sudo apt install quantum-espresso quantum-espresso-data'
    if not (QE_PREFIX / 'bin' / 'pw.x').is_file():
        missing['qe7'] = 'pw.x 7.5 and SSSP from conda-forge: make qe, or set ILGF_QE_PREFIX to their environment'
    if not os.path.isdir(os.environ.get('ILGF_REFERENCE_DATA', '')):
        missing['reference'] = 'the published reference files: set ILGF_REFERENCE_DATA to their folder'
    return missing


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    # The slow files go first, so that the workers end together.
    items.sort(key=lambda item: (item.path.stem not in SLOW, item.path.parent not in AIIDA_FOLDERS))
    left_out = config.stash.setdefault(LEFT_OUT, {})
    if CI:
        return
    for marker, remedy in missing_requirements().items():
        if dropped := [item for item in items if item.get_closest_marker(marker)]:
            left_out[remedy] = [item.nodeid for item in dropped]
            items[:] = [item for item in items if not item.get_closest_marker(marker)]
            config.hook.pytest_deselected(items=dropped)
    if hasattr(config, 'workeroutput'):  # under pytest-xdist only the workers collect
        config.workeroutput['left_out'] = left_out


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    node.config.stash.setdefault(LEFT_OUT, {}).update(getattr(node, 'workeroutput', {}).get('left_out', {}))


def pytest_terminal_summary(terminalreporter, config):
    for remedy, tests in config.stash.get(LEFT_OUT, {}).items():
        terminalreporter.section(f'{len(tests)} tests were left out', yellow=True)
        terminalreporter.write_line('\n'.join([*tests, f'They need {remedy}']))


def pytest_runtest_setup(item):
    for marker, remedy in missing_requirements().items():
        if item.get_closest_marker(marker):
            pytest.fail(f'CI may leave out no test, and this one needs {remedy}', pytrace=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skip((yield))


def _without_skip(report):
    if CI and report.skipped:
        report.outcome, report.longrepr = 'failed', f'CI allows no skips: {report.longrepr}'
        vars(report).pop('wasxfail', None)
    return report


@pytest.fixture(scope='session')
def aiida_config(aiida_config_factory):  # noqa: F811
    folder = Path(tempfile.mkdtemp(dir=_aiida_home.name))
    (folder / '.aiida').mkdir()
    with aiida_config_factory(folder) as config:
        yield config


@pytest.fixture(scope='session')
def aiida_profile(aiida_config, aiida_profile_factory):  # noqa: F811
    """A temporary profile like the one that users get: SQLite, and a ZeroMQ broker that starts with the daemon."""
    with aiida_profile_factory(aiida_config, broker_backend='core.zeromq') as profile:
        profile.is_test_profile = False  # or every waiting workflow would poll without pause
        aiida_config.set_option('runner.poll.interval', 1, scope=profile.name)
        aiida_config.store()
        yield profile


@pytest.fixture(scope='module', autouse=True)
def _profile_where_needed(request):
    if any(request.path.is_relative_to(folder) for folder in AIIDA_FOLDERS):
        request.getfixturevalue('aiida_profile')


@pytest.fixture(scope='module', autouse=True)
def _light_database(request, _profile_where_needed):
    """Run workflows as ``aiida-ilgf run`` does, which takes much less time."""
    is_light = request.path.parent.name == 'workflows' and request.path.stem not in PLAIN_DATABASE
    with light_database() if is_light else nullcontext():
        yield


@pytest.fixture(scope='module')
def daemon(daemon_client):  # noqa: F811
    """The running daemon."""
    forget_broker()
    if not daemon_client.is_daemon_running:
        daemon_client.start_daemon(timeout=PATIENCE)
    yield daemon_client
    forget_broker()
    daemon_client.stop_daemon(wait=True, timeout=PATIENCE)


@pytest.fixture(scope='session')
def lammps_code(aiida_profile):
    return find_code('lammps')


@pytest.fixture(scope='session')
def pw_code(aiida_profile):
    """The real pw.x, for tests marked ``pw``."""
    return find_code('pw')


@pytest.fixture(scope='session')
def qe7_prefix():
    """The conda environment with pw.x 7.5 and SSSP, for tests marked ``qe7``."""
    return QE_PREFIX


@pytest.fixture(scope='session')
def reference_data():
    """The folder of outside files, for tests marked ``reference``."""
    return Path(os.environ['ILGF_REFERENCE_DATA'])
