"""The true and the stated errors of DFT cores, barriers and solutes, measured with orbital-free DFT.

    python -m benchmarks.dft_errors [--keep DIR] [cores] [exterior] [regions] [barrier] [solutes]

Each study of benchmarks/dft runs as a user would run it, in about 130 and 300 atoms. The reference is the same study in
about 850 atoms. The error of a core is the largest distance between the two positions of an atom of region 1, after the
mean shift is removed. A core that glides freely has no preferred position, and states its error at the position where
it was held. It is therefore also compared after it has been moved along its glide to the position of the reference.
Every force call is kept in DIR, so that a second run repeats only those that have changed.
"""

from __future__ import annotations

import argparse
import hashlib
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial import KDTree

from aiida_ilgf import load_study
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.errors import IlgfWarning, caught_warnings
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.procedure import Request, Result
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import State
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.study.local import LocalChain, LocalEngine
from aiida_ilgf.study.records import read_record, write_record
from aiida_ilgf.study.solve import local_inputs
from benchmarks.boundary_error import error

FOLDER = Path(__file__).parent / 'dft'
ALUMINUM, MAGNESIUM = ((5.2, 10.1, 15), (7, 14, 23), (12, 26, 38.5)), ((6, 11.5, 17), (8, 16, 26), (13.5, 29.5, 43.5))
REGIONS = {
    'al_screw': ALUMINUM,
    'al_twin_disconnection': ALUMINUM,
    'mg_twin_screw': MAGNESIUM,
    'mg_twin_disconnection': MAGNESIUM,
}
"""For each study, the radii for about 130, 300 and 850 atoms."""
BARRIERS = {'al_twin_disconnection': {'images': 5}, 'mg_twin_disconnection': {'images': 7}}
SOLUTES = {'al_screw': ('Mg', 4.5), 'mg_twin_screw': ('Al', 3.5)}


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """Return the value in a file, which is computed and written if there is none."""
    if not path.exists():
        write_record(path, value=compute())
    return read_record(path)['value']


@dataclass(frozen=True, eq=False)
class KeepingEngine(LocalEngine):
    """An engine that keeps its results in a folder."""

    folder: Path

    def __call__(self, request: Request) -> list[Result]:
        results = []
        for atoms in request.structures:
            numbers = np.r_[atoms.positions.ravel(), atoms.cell.array.ravel(), atoms.numbers].round(7) + 0.0
            key = hashlib.sha256(numbers.tobytes() + f'{request.mode} {self.vacuum}'.encode()).hexdigest()[:24]
            one = replace(request, structures=[atoms])
            results += kept(self.folder / f'{key}.npz', lambda one=one: LocalEngine.__call__(self, one))
        return results


@dataclass(frozen=True)
class Runs:
    """Runs studies, and keeps their force calls and Green's functions in a folder."""

    folder: Path
    tell: Callable[[str], Any] | None = None

    def inputs(self, name: str, **changes: Any) -> dict[str, Any]:
        """Return the inputs of a study's chain, with some of its keys changed."""
        keys = yaml.safe_load((FOLDER / f'{name}_orbital_free.yaml').read_text())
        keys['engine']['ase']['calculator'] = f'{FOLDER.parent.absolute()}/orbital_free.py:OrbitalFree'
        keys |= {key: keys.get(key, {}) | new if isinstance(new, dict) else list(new) for key, new in changes.items()}
        (folder := self.folder / name).mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile('w', suffix='.yaml') as file:
            yaml.safe_dump(keys, file)
            inputs = local_inputs(load_study(file.name))
        return inputs | {'engine': KeepingEngine('ase', inputs['engine'].program, folder)}

    @cache  # noqa: B019
    def green(self, name: str) -> Any:
        """Return the Green's function of a study."""
        inputs, chain = self.inputs(name), LocalChain(self.tell)
        return kept(self.folder / name / 'green.npz', lambda: chain.run('green', inputs).checked()['green_function'])

    def solve(self, name: str, regions: tuple[float, ...], **changes: Any) -> dict[str, Any]:
        """Return the outputs of a study in some regions, with its ``failure`` and ``warnings``."""
        inputs = self.inputs(name, regions=regions, **changes)
        inputs['given']['green_function'] = self.green(name)
        with caught_warnings() as texts:
            outcome = LocalChain(self.tell).run('study', inputs)
        return outcome.outputs | {'failure': outcome.failure, 'warnings': list(texts)}

    def reference(self, name: str, output: str = 'core', **changes: Any) -> Any:
        """Return one output of a study in its largest regions."""
        changes['relaxation'] = {'max_force': 5e-4}
        return kept(
            self.folder / name / f'{output}.npz', lambda: self.solve(name, REGIONS[name][-1], **changes)[output]
        )


def row(*cells: Any) -> None:
    """Print a row of a table."""
    print('| ' + ' | '.join(map(str, cells)) + ' |', flush=True)


def header(*titles: str) -> None:
    """Print the head of a table."""
    print()
    row(*titles)
    print('|---' * len(titles) + '|')


def glided(green: GreenFunction, core: Relaxed, reference: Cluster) -> Cluster:
    """Return a core after it has been moved along its softest mode to the x of the reference."""
    problem, bicrystal = Problem(green, core.cluster), green.constants.bicrystal
    rest = State(problem.shift(), 0.0, np.zeros((problem.count, 3)), np.zeros_like(core.cluster.reference))
    mode = Modes.of(Search(core.model, (rest,)).model(problem), 0).moves[0]
    mode = 0.01 / mode.length * mode
    wanted, start, moved = (
        core_position(one, bicrystal)[0] for one in (reference, core.cluster, problem.reached(mode))
    )
    return problem.reached(float((wanted - start) / (moved - start)) * mode)


def core_cells(runs: Runs, name: str, regions: tuple[float, ...], **relaxation: Any) -> tuple[Any, ...]:
    """Return the atoms, the force calls, the true and the stated error of a core, and the parts of the stated one."""
    core, reference = runs.solve(name, regions, relaxation=relaxation)['core'], runs.reference(name).cluster
    stated = [f'{size:.4f}' for size in core.error.values()] or [core.status, '']
    true = f'{error(core.cluster, reference):.4f}'
    if core.holding_force is not None:
        true += f' ({error(glided(runs.green(name).green, core, reference), reference):.4f} at the same position)'
    return len(core.cluster.atoms), core.force_calls, true, stated[0], ', '.join(stated[1:])


CORE_TITLES = 'Atoms', 'Force calls', 'True (Å)', 'Stated (Å)', 'Surface, exterior, force constants, residual force'


def cores(runs: Runs) -> None:
    """Compare the cores with their references."""
    header('Core', *CORE_TITLES, 'Reference: atoms, stated error (Å)')
    for name, sizes in REGIONS.items():
        reference = runs.reference(name)
        own = f'{len(reference.cluster.atoms)}, {reference.error["positions"]:.4f}'
        for regions in sizes[:-1]:
            row(name, *core_cells(runs, name, regions), own)


def exterior(runs: Runs) -> None:
    """Do the same with a harmonic exterior."""
    header('Core with a harmonic exterior', *CORE_TITLES)
    for name, sizes in REGIONS.items():
        for regions in sizes[:-1]:
            row(name, *core_cells(runs, name, regions, exterior='harmonic'))


def regions(runs: Runs) -> None:
    """Share the atoms of each cluster differently between regions 2 and 3."""
    header('Core', 'Regions (Å)', *CORE_TITLES)
    for name, sizes in REGIONS.items():
        for first, second, third in sizes[:-1]:
            for other in (round(second - third / 8, 1), round(second + third / 8, 1)):
                row(name, f'{first}, {other}, {third}', *core_cells(runs, name, (first, other, third)))


def barrier(runs: Runs) -> None:
    """Compare the barriers of the two disconnections with their references."""
    header('Core', 'Atoms', 'Force calls', 'Barrier (meV)', 'True error', 'Stated error', 'Profile')
    for name, settings in BARRIERS.items():
        reference = runs.reference(name, 'barrier', barrier=settings)
        for found in (*(runs.solve(name, one, barrier=settings)['barrier'] for one in REGIONS[name][:-1]), reference):
            # A barrier that is not resolved has no definite maximum, so its whole profile is compared.
            gaps = (
                found.energy - reference.energy if reference.upper_bound is None else found.profile - reference.profile
            )
            sizes = (f'{1000 * size:.2f}' for size in (found.energy, np.abs(gaps).max(), found.error))
            row(name, len(found.saddle.atoms), found.force_calls, *sizes, (1000 * found.profile).round(2))


def solutes(runs: Runs) -> None:
    """Compare the maps of solutes at the two screws with their references, site by site."""
    header('Core', 'Atoms', 'Force calls', 'Binding energies (meV)', 'True errors', 'Stated errors', 'RMS true, stated')
    for name, (element, radius) in SOLUTES.items():
        settings = {'elements': [element], 'radius': radius, 'periods': 1, 'hold_core': True}
        reference = runs.reference(name, 'solutes', solutes=settings)
        known = np.array([(one.x, one.z, one.binding_energy) for one in reference.bindings])
        for found in (*(runs.solve(name, one, solutes=settings)['solutes'] for one in REGIONS[name][:-1]), reference):
            sites = np.array([(one.x, one.z, one.binding_energy, one.error) for one in found.bindings])
            distances, alike = KDTree(known[:, :2]).query(sites[:, :2])
            order = np.flatnonzero(distances < 1)[np.argsort(alike[distances < 1])]
            columns = sites[order, 2], sites[order, 2] - known[alike[order], 2], sites[order, 3]
            columns += (np.sqrt(np.mean(np.square(columns[1:]), axis=1)),)
            texts = (' '.join(f'{1000 * size:.1f}' for size in column) for column in columns)
            row(name, len(found.strongest[element]), found.force_calls, *texts)


def main() -> None:
    """Print the tables."""
    tables = {table.__name__: table for table in (cores, exterior, regions, barrier, solutes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('tables', nargs='*', default=list(tables), metavar='TABLE', help=', '.join(tables))
    parser.add_argument('--keep', type=Path, default=Path('out/dft_errors'), metavar='DIR')
    parser.add_argument('--verbose', action='store_true', help='Show the progress of each run.')
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f'unknown table {unknown.pop()}')
    warnings.simplefilter('ignore', IlgfWarning)
    runs = Runs(arguments.keep, print if arguments.verbose else None)
    for name in arguments.tables:
        tables[name](runs)


if __name__ == '__main__':
    main()
