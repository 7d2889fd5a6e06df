"""Check the Green's function of long cells against the true forces and a sparse solve, and see how it scales.

Run ``python -m benchmarks.waves [NAME ...]`` in the checkout. It needs LAMMPS. Times are CPU times on one thread.
"""

from __future__ import annotations

import sys
from dataclasses import replace

import numpy as np

from aiida_ilgf import solve_study
from aiida_ilgf.green import waves
from aiida_ilgf.green.diagnostics import solve_green
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.harmonic.collective import fitting
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.procedure import Request, Result, drive
from aiida_ilgf.study.file import Study
from benchmarks.green_speed import megabytes, seconds
from tests import harmonic, long_cells, systems

NAMES = 'al_twin', 'ti_twin', 'zr_twin', 'cu_tilt'
ZIRCONIUM = ('eam/fs', 'CuZr_mm.eam.fs'), 'Zr', Interface(twin=(1, 0, -1, 2)), (1, -2, 1, 0)
LONG, SHORT = 80, 10
NOISE, DFT_SIZE = 1e-4, 12.0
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


def collective(name: str) -> None:
    """Print the jobs and the unbalanced force of collective displacements with noise, in one to four periods."""
    relaxed, calculator, rng = systems.relaxed_interface(name), systems.calculator(name), np.random.default_rng(0)
    bicrystal, lower, *_ = harmonic.parts(name)

    def answer(request: Request) -> list[Result]:
        forces = (rng.normal(calculator.get_forces(atoms), NOISE) for atoms in request.structures)
        return [Result(0.0, one, np.zeros((3, 3))) for one in forces]

    for periods in (1, 2, 4):
        sizes = {'size': DFT_SIZE, 'line_size': periods * bicrystal.periods[1, 1], 'amplitude': 0.01}
        fit = drive(fitting(bicrystal=bicrystal, cell=relaxed.cell, lower=lower, **sizes), answer)
        green = solve_green(join(bicrystal, lower, None, fit.constants), tolerance=1e-6)
        left = long_cells.unbalanced(green, calculator, SHORT)
        print(f'| {name} | {periods} | {fit.supercells} | {left:.1%} |', flush=True)


def vacancies() -> None:
    """Print the binding energies in meV of a vacancy to the Ti twin, with estimated and with measured waves."""
    study = {
        'crystal': {'element': 'Ti', 'lattice': 'hcp', 'a': 2.95, 'c': 4.68},
        'interface': {'twin': '(1 0 -1 2)'},
        'line': '[1 -2 1 0]',
        'protocol': 'fast',
        'regions': [5, 10, 21],
        'relaxation': {'max_force': 0.005},
        'solutes': {'elements': ['vacancy'], 'radius': 2.5, 'periods': 3},
        'engine': {'lammps': {'pair_style': 'meam/spline', 'potential': 'Ti.meam.spline'}},
    }
    for size in (0, None):
        rows = solve_study(Study.model_validate(study | {'force_constants': {'line_size': size}})).solutes.bindings
        print(f'line_size {size}:', *(f'{1e3 * row.binding_energy:.1f} ± {1e3 * row.error:.1f}' for row in rows))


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
    print('\n| Interface | Periods of a collective supercell | Jobs | Unbalanced |')
    print('|---' * 4 + '|')
    for name in names[:2]:
        collective(name)
    print('\n| Interface | Periods | Atoms | Set-up (s) | Each use (s) | Memory (MB) |')
    print('|---' * 6 + '|')
    for name in names[:2]:
        short, _, long = (costs(name, long_cells.green(name), periods) for periods in (40, 160, 400))
        goals[f'scaling of {name}'] = long <= 15 * short
    if 'ti_twin' in names:
        vacancies()
    print('\n' + ', '.join(f'{name}: {"met" if met else "missed"}' for name, met in goals.items()))
    return int(not all(goals.values()))


if __name__ == '__main__':
    sys.exit(main())
