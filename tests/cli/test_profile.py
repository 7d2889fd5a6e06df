"""Setting up a profile and finding codes."""

import os
import subprocess
import sys

import pytest

from aiida_ilgf.errors import InputError
from aiida_ilgf.launch.profile import ensure_profile, find_code

SCRIPT = """
from aiida_ilgf.launch.profile import ensure_profile, find_code
profile, code = ensure_profile(), find_code('lammps')
print(profile.storage_backend, profile.process_control_backend, code.full_label, code.uuid)
"""


def test_a_profile_is_set_up_once_and_then_left_alone(tmp_path):
    def run():
        environment = {**os.environ, 'AIIDA_PATH': str(tmp_path)}
        done = subprocess.run(
            [sys.executable, '-c', SCRIPT], env=environment, capture_output=True, text=True, check=True
        )
        assert not done.stderr
        return done.stdout.splitlines(), (tmp_path / '.aiida' / 'config.json').read_text()

    (notice, found), config = run()
    assert notice.startswith("Created the AiiDA profile 'ilgf'")
    assert found.startswith('core.sqlite_dos core.zeromq ilgf-lammps@localhost')
    assert run() == ([found], config)


def test_an_unknown_profile_is_refused_with_the_known_ones(aiida_profile):
    assert ensure_profile().name == aiida_profile.name
    with pytest.raises(InputError, match=aiida_profile.name):
        ensure_profile('absent')


def test_codes_are_found_by_label_and_must_fit_the_engine(lammps_code):
    assert find_code('lammps', lammps_code.full_label).pk == lammps_code.pk
    with pytest.raises(InputError, match='Give one whose default plugin is quantumespresso'):
        find_code('pw', lammps_code.full_label)
    with pytest.raises(InputError, match='verdi code list'):
        find_code('pw', 'absent')


def test_a_missing_program_says_how_to_get_it(monkeypatch, tmp_path):
    monkeypatch.setenv('PATH', str(tmp_path))
    monkeypatch.setattr(sys, 'executable', str(tmp_path / 'python'))
    with pytest.raises(InputError, match='apt install quantum-espresso'):
        find_code('pw')
