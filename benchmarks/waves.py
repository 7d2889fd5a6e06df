"""Check the Green's function of long cells against the true forces and a sparse solve, and see how it scales.

Run ``python -m benchmarks.waves [NAME ...]`` in the checkout. It needs LAMMPS. Times are CPU times on one thread.
"""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from aiida_ilgf.green import waves
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.interface import Interface
from benchmarks.green_speed import megabytes, seconds
from tests import long_cells, systems

NAMES = 'al_twin', 'ti_twin', 'zr_twin', 'cu_tilt'
ZIRCONIUM = ('eam/fs', 'CuZr_mm.eam.fs'), 'Zr', Interface(twin=(1, 0, -1, 2)), (1, -2, 1, 0)
LONG, SHORT = 80, 10
TARGETS, SOURCES = 600, 230
"""The atoms in each period of the cluster that is timed."""


def accuracy(name: str) -> bool:
    """Print the errors for one interface, and tell whether they meet the goals."""
    green, calculator = long_cells.green(name), systems.calculator(name)
    estimated = replace(green, constants=replace(green.constants, unsummed=None))
    before, after, straight = (
        long_cells.unbalanced(one, calculator, periods)
        for one, periods in ((estimated, LONG), (green, LONG), (green, 1))
    )
    gap, residual = long_cells.gap_from_sparse_solve(green, SHORT, 40), long_cells.harmonic_residual(green, LONG)
    print(f'| {name} | {before:.0%} | {after:.2%} | {straight:.2%} | {gap:.0e} | {residual:.0e} |', flush=True)
    return after < 0.01 and max(gap, residual) < 1e-3


def costs(name: str, green: GreenFunction, periods: int) -> float:
    """Print the time to prepare G and to apply it, and the memory of both. Return the time to apply it."""
    sites = green.constants.bicrystal.sites_within(45)[:TARGETS]
    targets = np.column_stack([np.repeat(sites, periods, axis=0), np.tile(np.arange(periods), TARGETS)])
    forces = np.random.default_rng(0).normal(size=(SOURCES * periods, 3))

    def prepare() -> waves.Operator:
        waves._response.cache_clear()
        return waves.line_operator(green, targets, targets[: len(forces)], periods)

    setup, memory, apply = seconds(prepare, 1), megabytes(lambda: prepare()(forces)), prepare()
    time = seconds(lambda: apply(forces), 5)
    print(f'| {name} | {periods} | {len(targets):,} | {setup:.1f} | {time:.3f} | {memory:.0f} |', flush=True)
    return time


def main() -> int:
    """Print the tables, and return 1 if a goal is missed."""
    systems.SYSTEMS['zr_twin'], names = ZIRCONIUM, sys.argv[1:] or NAMES
    print('| Interface | Unbalanced, estimated | Measured | One period | Against a sparse solve | DG − 1 |')
    print('|---' * 6 + '|')
    goals = {name: accuracy(name) for name in names}
    print('\n| Interface | Periods | Atoms | Set-up (s) | Each use (s) | Memory (MB) |')
    print('|---' * 6 + '|')
    for name in names[:2]:
        short, _, long = (costs(name, long_cells.green(name), periods) for periods in (40, 160, 400))
        goals[f'scaling of {name}'] = long <= 15 * short
    print('\n' + ', '.join(f'{name}: {"met" if met else "missed"}' for name, met in goals.items()))
    return int(not all(goals.values()))


if __name__ == '__main__':
    sys.exit(main())
