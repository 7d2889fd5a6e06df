"""How the minimizer copes with noise and with long paths, and how much it depends on its tuned constants.

    python -m benchmarks.minimizer [noise] [images] [constants]

noise: the disconnection of the Cu twin with EMT, whose forces on clusters get Gaussian noise.
images: the barrier of the disconnection of the Zr twin, with 7, 15 and 25 images.
constants: the force calls of six cores when one constant at a time is lowered or raised.
"""

from __future__ import annotations

import argparse
import warnings
from importlib import import_module
from unittest.mock import patch

import numpy as np
from ase.calculators.emt import EMT

from aiida_ilgf import solve_study
from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.properties import BarrierSettings
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.file import Study
from benchmarks.boundary_error import error
from benchmarks.cases import CASES, NAMES
from benchmarks.force_calls import TOLERANCES, calls, header, row, run, shown, ti_starts

COPPER = {
    'crystal': {'element': 'Cu', 'lattice': 'fcc', 'a': 3.59},
    'interface': {'twin': '(1 1 1)', 'thickness': 22},
    'line': '[1 -1 0]',
    'dislocation': {'step': '1d'},
    'regions': [8, 14, 26],
    'protocol': 'fast',
    'engine': {'ase': {'calculator': 'ase.calculators.emt:EMT'}},
}
ZIRCONIUM = {
    'crystal': {'element': 'Zr', 'lattice': 'hcp'},
    'interface': {'twin': '(1 0 -1 2)'},
    'line': '[1 -2 1 0]',
    'dislocation': {'step': '2d'},
    'regions': [16, 26, 38],
    'relaxation': {'max_force': 2e-4},
    'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'CuZr_mm.eam.fs'}},
}
VARIANTS = {
    'model.fit._FADING': (0.6, 0.95),
    'model.fit._INDEPENDENT': (50.0, 450.0),
    'model.fit._NO_GAIN': (0.0, 0.06),
    'model.fit._SMOOTHNESS': (8.0, 30.0),
    'minimizer.search._SAFE_ERROR': (0.003, 0.012),
    'minimizer.search._LARGEST_ERROR': (0.05, 0.1),
}


class Noisy(EMT):
    """EMT with Gaussian noise of 1 meV/Å on each force component."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.random = np.random.default_rng(seed)

    def calculate(self, *arguments: object, **options: object) -> None:
        """Add the noise."""
        super().calculate(*arguments, **options)
        self.results['forces'] = self.results['forces'] + self.random.normal(0, 1e-3, (len(self.atoms), 3))


def noise() -> None:
    """Print the cost and the error for five seeds. The reference is a tight run without noise."""
    study = Study.model_validate(COPPER)
    green = solve_study(study.model_copy(update={'dislocation': None, 'regions': None})).green
    start, settings = build_cluster(green, study.dislocation, study.regions), RelaxationSettings(exterior='engine')
    reference = relax(green, start, EMT(), settings.model_copy(update={'max_force': 1e-5})).cluster
    header('Noise of 1 meV/Å', 'Seed', 'Force calls', 'Noise (meV/Å)', 'Glide (Å)', 'Error (Å)', 'Stated ÷ true')
    for seed in (None, *range(5)):
        core = relax(green, start, EMT() if seed is None else Noisy(seed), settings)
        true = error(core.cluster, reference)
        here, there = (core_position(one, green.constants.bicrystal)[0] for one in (core.cluster, reference))
        sizes = f'{1000 * core.noise:.1f}', f'{here - there:.1f}', f'{true:.4f}'
        row(seed, core.force_calls, *sizes, f'{core.error["positions"] / true:.2f}')


def images() -> None:
    """Print the barrier for each number of images."""
    study, solution = Study.model_validate(ZIRCONIUM), None
    header('The Zr disconnection', 'Images', 'Barrier (meV)', 'Force calls', 'Failure')
    for count in (7, 15, 25):
        solution = solve_study(study.model_copy(update={'barrier': BarrierSettings(images=count)}), given=solution)
        found = solution.barrier
        row(count, f'{1000 * found.energy:.2f} ± {1000 * found.error:.2f}', found.force_calls, solution.failure or '')


def constants() -> None:
    """Print the force calls with each variant."""
    cases = [*list(ti_starts())[:3], *(CASES[name] for name in (NAMES[1], *NAMES[4:6]))]

    def counted(*cells: object) -> None:
        counts = [calls(run(case, 'lbfgs', TOLERANCES[0])) for case in cases]
        row(*cells, shown(counts), shown([sum(counts)]))

    header('Three Ti starts, the Mg screw, the Cu tilt boundary and Cu/Ni', 'Constant', 'Value', 'Force calls', 'Sum')
    counted('Defaults', '')
    for path, values in VARIANTS.items():
        module, name = f'aiida_ilgf.relaxation.{path}'.rsplit('.', 1)
        for value in values:
            import_module('aiida_ilgf.relaxation.model.fit')._of_force_constants.cache_clear()
            with patch.object(import_module(module), name, value):
                counted(name, value)


if __name__ == '__main__':
    PARTS = {part.__name__: part for part in (noise, images, constants)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help='All by default.')
    warnings.simplefilter('ignore')
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
