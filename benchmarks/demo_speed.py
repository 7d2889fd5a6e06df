"""Time the Ti study through ``aiida-ilgf run``, from a new profile, against LAMMPS alone on a cylinder of 50b.

    python -m benchmarks.demo_speed

LAMMPS gets the relaxed interface and the far field for nothing, and minimizes to the study's own tolerance. The
times are CPU times with those of all jobs, which the benchmark can collect only on Linux.
"""

from __future__ import annotations

import ctypes
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from aiida_ilgf import load_study
from aiida_ilgf.defects import build_cluster
from aiida_ilgf.engines.registry import find_executable
from aiida_ilgf.formats import write_lammps_data
from benchmarks.cases import STUDIES, case_of

STUDY = STUDIES / 'ti_twin_screw.yaml'
SCRIPT = """
units metal
boundary f p f
read_data cylinder.lammps
pair_style {style}
pair_coeff * * "{potential}" Ti
group held id > {free}
fix hold held setforce 0 0 0
min_modify norm inf
minimize 0 {tolerance} 100000 1000000
"""
ADOPT_ORPHANS = 36
"""Linux's PR_SET_CHILD_SUBREAPER. AiiDA's jobs outlive the shell that starts them, and would otherwise not count."""


def timed(command: list[str], folder: Path) -> tuple[float, str]:
    """Return the CPU seconds that a command and its jobs take on one thread, and what it prints."""
    environment = os.environ | {'AIIDA_PATH': str(folder), 'OMP_NUM_THREADS': '1', 'OPENBLAS_NUM_THREADS': '1'}
    ctypes.CDLL(None).prctl(ADOPT_ORPHANS, 1, 0, 0, 0)
    start = os.times()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    with suppress(ChildProcessError):
        while True:
            os.wait()
    end = os.times()
    return end.children_user + end.children_system - start.children_user - start.children_system, done.stdout


def main() -> None:
    """Print both times and their ratio."""
    study = load_study(STUDY)
    case, program = case_of(study), study.engine.lammps
    cylinder = build_cluster(case.green, case.dislocation, ['4b', '50b', '54b'])
    core = cylinder.regions == 1  # shaken as ours is
    cylinder.atoms.positions[core] += np.random.default_rng(0).uniform(-0.01, 0.01, (core.sum(), 3))
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath('.aiida').mkdir()
        ours, _ = timed([sys.executable, '-m', 'aiida_ilgf', 'run', str(STUDY), '--out', 'out'], folder)
        write_lammps_data(folder / 'cylinder.lammps', cylinder)
        values = {'style': program.pair_style, 'potential': program.files()['potential'], 'free': cylinder.source_count}
        (folder / 'in.lammps').write_text(SCRIPT.format(**values, tolerance=study.relaxation.max_force))
        theirs, log = timed([find_executable(type(program)), '-in', 'in.lammps', '-log', 'none'], folder)
    print(
        *(line.strip() for line in log.splitlines() if 'Stopping crit' in line or 'force evaluations' in line), sep='\n'
    )
    print(f'LAMMPS alone, {cylinder.source_count:,} free atoms: {theirs:.1f} s')
    print(f'aiida-ilgf run, with all stages and files: {ours:.1f} s, or 1/{theirs / ours:.1f} of that')


if __name__ == '__main__':
    main()
