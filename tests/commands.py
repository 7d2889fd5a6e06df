"""Call ``aiida-ilgf`` as a user does, in this process or in a new one."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import pytest
import yaml
from aiida.manage import get_manager
from click.testing import CliRunner

from aiida_ilgf.cli import main

TWIN = {
    'crystal': {'element': 'Al', 'lattice': 'fcc', 'a': 4.05},
    'interface': {'twin': '(1 1 1)', 'thickness': 20},
    'line': '[1 -1 0]',
    'dislocation': {'step': '1d'},
    'regions': [6, 11, 18],
    'protocol': 'fast',
    'relaxation': {'max_force': 0.03},
    'core_energy': {'skip': True},
    'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'}},
}
"""A twinning dislocation in aluminum, about as small as a study can be."""


PATIENCE = 300
"""Seconds after which a wait for the daemon counts as a hang."""


def forget_broker():
    """Drop the connection to a broker that goes with its daemon, or later submissions would be lost in silence."""
    get_manager().reset_runner()
    get_manager().reset_broker()


def wait_for(condition, daemon):
    """Return the first true result of a condition that the daemon is to bring about."""
    start = time.monotonic()
    while not (result := condition()):
        assert time.monotonic() < start + PATIENCE, Path(daemon.daemon_log_file).read_text()[-5000:]
        time.sleep(0.3)
    return result


def kill_worker(daemon):
    """Kill the daemon's only worker. The daemon sometimes answers without its workers, and is then asked again."""
    (pid,) = wait_for(lambda: daemon.get_worker_info(timeout=PATIENCE).get('info'), daemon)
    os.kill(int(pid), signal.SIGKILL)


def write_study(folder, **changes):
    path = folder / 'study.yaml'
    path.write_text(yaml.safe_dump(TWIN | changes))
    return path


def invoke(*arguments, status=0):
    """Return all that the command prints. An exception that would give a traceback is raised."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def training_set(pk, folder, calculator):
    """Export the force calls of a result, and check the first and the last of each stage with a calculator."""
    invoke('export', pk, '--out', folder, '--no-green', '--training-set')
    stages = {}
    for atoms in ase.io.read(folder / 'training.extxyz', ':'):
        assert (atoms.info['ilgf_version'], set(atoms.arrays['region']) >= {1, 2, 3}) == (1, True)
        stages.setdefault(atoms.info['config_type'], []).append(atoms)
    for atoms in (frames[index] for frames in stages.values() for index in (0, -1)):
        assert atoms.get_forces() == pytest.approx(calculator.get_forces(atoms), abs=1e-6)
        assert atoms.get_potential_energy() == pytest.approx(calculator.get_potential_energy(atoms), abs=1e-6)
    return stages


def start(*arguments, home, cwd=None):
    """Start the command in a new process, with AiiDA's folder ``home``."""
    return subprocess.Popen(
        [sys.executable, '-m', 'aiida_ilgf', *map(str, arguments)],
        env=os.environ | {'AIIDA_PATH': str(Path(home))},
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding='utf-8',
    )


def call(*arguments, home, cwd=None, status=0):
    """Like `invoke`, in a new process."""
    with start(*arguments, home=home, cwd=cwd) as process:
        output = process.stdout.read()
    assert process.returncode == status, output
    assert 'Traceback' not in output
    return output
