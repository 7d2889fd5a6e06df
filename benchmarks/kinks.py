"""Kinks: the figures of docs/validation.md. kink_reference.py gives the same lines by LAMMPS alone.

    python -m benchmarks.kinks [methods] [scaling] [further] [orbital_free]

methods: the screw of iron and the disconnection of zirconium by both methods, with what each has cost.
scaling: the time of a step and the memory, for the screw in 40 and 400 periods.
further: both methods for lines that were not used while they were developed.
orbital_free: the line-tension model with orbital-free DFT.
"""

from __future__ import annotations

import argparse
import resource
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_ilgf import IlgfError, load_study, solve_study
from aiida_ilgf.energetics.settings import CoreEnergySettings
from aiida_ilgf.kinks import Kinks, KinkSettings
from aiida_ilgf.kinks.hop import Hop
from aiida_ilgf.kinks.search import finding_kinks
from aiida_ilgf.kinks.stiffness import elastic_tension
from aiida_ilgf.procedure import Request, Result, drive
from aiida_ilgf.properties import BarrierSettings
from aiida_ilgf.relaxation.minimizer.descent import Descent
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.solve import Solution
from benchmarks.cases import STUDIES

HERE = Path(__file__).parent


def _bcc_screw(element: str, a: float, style: str, potential: str) -> dict[str, object]:
    return {
        'crystal': {'element': element, 'lattice': 'bcc', 'a': a},
        'interface': {'plane': '(1 -1 0)'},
        'line': '[1 1 1]',
        'dislocation': {'burgers': '1/2 [1 1 1]'},
        'regions': [8, 14, 28],
        'relaxation': {'max_force': 0.001},
        'engine': {'lammps': {'pair_style': style, 'potential': potential}},
    }


FURTHER = {
    'W screw': _bcc_screw('W', 3.165, 'eam/alloy', 'W_zhou.eam.alloy'),
    'V screw': _bcc_screw('V', 3.03, 'eam/fs', 'VFe_mm.eam.fs'),
    'Al Lomer edge': HERE / 'cores/al_lomer.yaml',
    'Mg (10-12) disconnection': STUDIES / 'mg_twin_disconnection.yaml',
    'Al twin disconnection': STUDIES / 'al_twin_disconnection.yaml',
    'Fe edge': HERE / 'cores/fe_edge.yaml',
}


def _straight(study: Study) -> Solution:
    """Return the barrier, with the Green's function that kinks would have."""
    constants = study.force_constants.model_copy(
        update={'line_size': study.settings_of('force_constants').interface_size}
    )
    changes = {'kinks': None, 'barrier': BarrierSettings(), 'core_energy': CoreEnergySettings(skip=True)}
    return solve_study(study.model_copy(update={**changes, 'force_constants': constants}))


def _both(name: str, study: Study) -> None:
    solution, engine, requests = _straight(study), study.engine.settings.runner(), list[tuple[str, int]]()
    if solution.failure:
        print(f'{name}: {solution.failure}')
        return

    def answer(request: Request) -> list[Result]:
        requests.extend((request.note, len(atoms)) for atoms in request.structures)
        return engine(request)

    def run(method: str) -> Kinks:
        settings = (study.kinks or KinkSettings()).model_copy(update={'method': method})
        return drive(finding_kinks(solution.green, solution.barrier, settings, study.relaxation), answer)

    barrier, size = solution.barrier, len(solution.barrier.saddle.atoms)
    print(f'{name}: barrier {1000 * barrier.energy:.3g} meV in {barrier.force_calls} calls on {size} atoms')
    try:
        for method in ('line_model', 'atomistic'):
            requests.clear()
            print('  ', _line(found := run(method)), flush=True)
    except IlgfError as error:
        print('  ', error)
        return
    pair = [atoms for note, atoms in requests if not note.startswith('Saddle')]
    work = sum(pair) + size * (barrier.force_calls + solution.core.force_calls)
    length = found.periods[0] * solution.bicrystal.periods[1, 1]
    pull = 2 * np.log(2) * max(elastic_tension(Hop(solution.green, barrier)), 0) * found.height**2 / length
    print(f'   The pair: {pair.count(max(pair))} calls on {max(pair)} atoms; {work:.3g} calls × atoms in all.')
    print(f'   In {found.periods[0]} periods, elasticity lowers it by {pull:.4f} eV. Peak memory {_memory():.2f} GB.')


def _line(kinks: Kinks) -> str:
    values = zip(kinks.stresses, kinks.enthalpies, kinks.enthalpy_errors, strict=True)
    enthalpies = ', '.join(f'{enthalpy:.4f} ± {error:.4f} at {stress:g} GPa' for stress, enthalpy, error in values)
    return (
        f'{kinks.method}: {kinks.pair_energy:.4f} ± {kinks.error:.4f} eV; {enthalpies}; '
        f'widths {np.round(kinks.widths, 1)}; {kinks.force_calls} calls; periods {kinks.periods}'
        + '; not converged'
        * (not kinks.converged)
    )


def _memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def methods() -> None:
    """Print both methods for both shipped studies."""
    for name in ('fe_screw_kinks', 'zr_twin_kinks'):
        _both(name, load_study(STUDIES / f'{name}.yaml'))


def further() -> None:
    """Print both methods for other lines, or why they are refused."""
    for name, keys in FURTHER.items():
        _both(name, load_study(keys) if isinstance(keys, Path) else Study.model_validate(keys))


def scaling() -> None:
    """Print the time of a step, as the mean over the first twenty."""
    study = load_study(STUDIES / 'fe_screw_kinks.yaml')
    solution, engine, times = _straight(study), study.engine.settings.runner(), []
    hop = Hop(solution.green, solution.barrier)
    for cells in (40, 400):
        problem = hop.long(cells, hop.problem)
        move = hop.bent(problem, lambda y, n=cells: (1 + np.tanh(n / 40 * np.cos(2 * np.pi * y / n))) / 2, 0)
        held = replace(problem, hold=hop.weighted(problem, np.ones_like))
        descent = drive(Descent.starting(held, study.relaxation, solution.barrier.model, move, ''), engine)
        start = time.process_time()
        for _ in range(20):
            descent = drive(descent.stepping(''), engine)
        times.append((time.process_time() - start) / 20)
        print(f'{cells} periods, {len(problem.cluster.atoms)} atoms: {times[-1]:.3f} s a step, {_memory():.2f} GB')
    print(f'Ratio {times[1] / times[0]:.1f}')


def orbital_free() -> None:
    """Print the line-tension model of the [0001] screw in magnesium."""
    solution = solve_study(HERE / 'dft/mg_screw_kinks_orbital_free.yaml', progress=print)
    print(solution.failure or _line(solution.kinks), solution.warnings, sep='\n')
    if solution.barrier:
        print(solution.barrier.summary(), len(solution.barrier.saddle.atoms), solution.kinks and solution.kinks.errors)


if __name__ == '__main__':
    PARTS = {part.__name__: part for part in (methods, scaling, further, orbital_free)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help='All by default.')
    warnings.simplefilter('ignore')
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
