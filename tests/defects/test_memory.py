"""Clusters that would not fit into memory are refused before any work."""

import pytest

from aiida_ilgf.defects import memory
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.study.file import load_study
from aiida_ilgf.study.preview import preview_study
from tests.commands import write_study


@pytest.mark.parametrize('long', [{'periods': 100}, {'solutes': {'elements': 'vacancy', 'radius': 3, 'periods': 100}}])
def test_a_long_cluster_is_refused_or_doubted_by_the_memory_of_the_machine(long, tmp_path, monkeypatch):
    study = load_study(write_study(tmp_path, regions=[10, 30, 40], **long))  # 49,000 sources
    monkeypatch.setattr(memory, 'machine_memory', lambda: 2e9)
    with pytest.raises(InputError, match=r'needs 4\.\d+ GB .* has 2 GB\. Give smaller radii, or fewer periods'):
        preview_study(study)
    monkeypatch.setattr(memory, 'machine_memory', lambda: 8e9)
    with pytest.warns(IlgfWarning, match='if it takes many force calls'):
        preview_study(study)
