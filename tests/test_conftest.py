"""No test goes missing without a word."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
import pytest
@pytest.mark.reference
def test_needs_files(): assert True
def test_skips(): pytest.skip()
"""


@pytest.mark.parametrize(
    ('ci', 'arguments', 'status', 'expected'),
    [
        ('', [], 0, ['1 tests were left out', 'test_needs_files', 'set ILGF_REFERENCE_DATA']),
        ('', ['-n1'], 0, ['1 tests were left out', 'test_needs_files']),
        ('true', [], 1, ['CI may leave out no test', 'CI allows no skips']),
    ],
)
def test_what_cannot_run_is_listed_or_fails(tmp_path, ci, arguments, status, expected):
    shutil.copy(Path(__file__).with_name('conftest.py'), tmp_path)
    (tmp_path / 'test_some.py').write_text(TESTS)
    environment = {**os.environ, 'CI': ci, 'ILGF_REFERENCE_DATA': '', 'PYTHONPATH': str(Path(__file__).parents[1])}
    command = [sys.executable, '-m', 'pytest', *arguments]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == status
    assert [text for text in expected if text not in done.stdout] == []
