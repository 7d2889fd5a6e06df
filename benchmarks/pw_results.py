"""Check the results of pw.x that are stored in benchmarks/dft/results.

    python -m benchmarks.pw_results                 compares the screw at the Mg twin in 129 and in 253 atoms
    python -m benchmarks.pw_results STUDY           lists the stored force calls of a study
    python -m benchmarks.pw_results STUDY FRAME     repeats one of them with pw.x, which takes some minutes

Each folder holds files that `aiida-ilgf export --training-set` wrote for the study of that name.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import ase.io
import numpy as np
from scipy.spatial import KDTree

from aiida_ilgf import load_study
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.solve import local_inputs

RESULTS = Path(__file__).parent / 'dft' / 'results'
STUDIES = RESULTS.parent, Path(__file__).parents[1] / 'workflows'


def compare(name: str, reference: str) -> None:
    """Print the largest distance between two cores in region 1 of the first, after the mean shift is removed."""
    small, large = (ase.io.read(RESULTS / one / 'relaxed.extxyz') for one in (name, reference))
    core = small[small.arrays['region'] == 1]
    gaps, same = KDTree(large.arrays['reference'][:, ::2]).query(core.arrays['reference'][:, ::2])
    assert gaps.max() < 1e-3  # in Å: each study relaxes the twin itself, to a finite force tolerance
    moves = along_line(large.positions[same] - core.positions, small.cell[1, 1])
    error = np.linalg.norm(moves - moves.mean(axis=0), axis=1).max()
    print(f'The core in {len(small)} atoms is {error:.4f} Å from that in {len(large)} atoms.')


def repeat(name: str, index: int) -> None:
    """Evaluate a stored structure again, with the engine of its study, and print the differences."""
    (study,) = (path for folder in STUDIES for path in folder.glob(f'{name}.yaml'))
    atoms = ase.io.read(RESULTS / name / 'training.extxyz', index)
    (result,) = local_inputs(load_study(study))['engine'](Request([atoms.copy()]))
    print(f'{atoms.info["purpose"]}, with {len(atoms)} atoms')
    print(f'The energy differs by {result.energy - atoms.get_potential_energy():.1e} eV.')
    print(f'The forces differ by up to {np.abs(result.forces - atoms.get_forces()).max():.1e} eV/Å.')


def main() -> None:
    """Run the check that the arguments ask for."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('study', nargs='?', choices=sorted(path.name for path in RESULTS.iterdir()))
    parser.add_argument('frame', nargs='?', type=int)
    arguments = parser.parse_args()
    if arguments.study is None:
        compare('mg_twin_screw_dft', 'mg_twin_screw_large')
    elif arguments.frame is None:
        for index, atoms in enumerate(ase.io.iread(RESULTS / arguments.study / 'training.extxyz')):
            print(f'{index:3d}  {len(atoms)} atoms  {atoms.info["purpose"]}')
    else:
        repeat(arguments.study, arguments.frame)


if __name__ == '__main__':
    main()
