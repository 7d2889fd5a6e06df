"""Compare our CPU time with that of LAMMPS for an Al disconnection of 20,000 atoms, solved by ``solve_study``.

    OMP_NUM_THREADS=1 python -m benchmarks.own_work

Both times come from one run, so their ratio depends little on the machine or its load.
"""

from __future__ import annotations

import os
import time
from typing import Any
from unittest.mock import patch

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.formats import LammpsCalculator
from benchmarks.cases import STUDIES

REGIONS = 62.0, 125.0, 192.0
"""In Å. They are in the proportions of the study's own regions."""


def main() -> None:
    """Print both times and their ratio."""
    study = load_study(STUDIES / 'al_twin_disconnection.yaml').model_copy(update={'regions': REGIONS})
    calculate, calls = LammpsCalculator.calculate, list[float]()

    def timed(*args: Any, **kwargs: Any) -> None:
        start = time.process_time()
        calculate(*args, **kwargs)
        calls.append(time.process_time() - start)

    with patch.object(LammpsCalculator, 'calculate', timed):
        core = solve_study(study).core
    assert core is not None
    times = os.times()
    theirs = sum(calls) + times.children_user + times.children_system  # periodic cells relax in a program of their own
    ours = times.user + times.system - sum(calls)
    print(f'{len(core.cluster.atoms):,} atoms, {core.status} after {core.force_calls} force calls')
    print(f'LAMMPS: {theirs:.1f} s of CPU time')
    print(f'All the rest, with the imports: {ours:.1f} s, or {ours / theirs:.1f} times as much')


if __name__ == '__main__':
    main()
