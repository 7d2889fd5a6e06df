"""The files of a job, written without running or storing it."""

from __future__ import annotations

import shutil
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from aiida.engine import run_get_node

from aiida_ilgf.data.structures import StructuresData
from aiida_ilgf.procedure import Request


def write_sample(engine: Any, request: Request, folder: Path) -> None:
    """Write the input and the job script for the largest structure of a request. Of equal ones it is the last."""
    index = len(request.structures) - 1 - int(np.argmax([len(atoms) for atoms in request.structures[::-1]]))
    atoms = request.structures[index]
    if hasattr(engine, 'sample'):
        builder = engine.sample(request, index)
    else:
        builder = engine.job(StructuresData([atoms]), request.stage, request.mode)
    builder.metadata.update(dry_run=True, store_provenance=False)
    folder = folder.absolute()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):  # AiiDA writes into the working directory
        written = run_get_node(builder)[1].dry_run_info['folder']
        shutil.copytree(written, folder, ignore=shutil.ignore_patterns('.aiida'), dirs_exist_ok=True)
    ase.io.write(folder / 'structure.extxyz', atoms)
