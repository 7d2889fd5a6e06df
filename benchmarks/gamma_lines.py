"""Gamma lines against those of matscipy, which has its own cells, EAM calculator and relaxation.

pip install '.[lammps,benchmarks]'
python -m benchmarks.gamma_lines [NAME ...]
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers
from ase.units import J, m

from aiida_ilgf import solve_study
from aiida_ilgf.study.file import Study

# name: element, lattice, pair style, potential, plane, line, and the shift as a direction with its factor
CASES = {
    'cu_111': ('Cu', 'fcc', 'eam/alloy', 'Cu_mishin1.eam.alloy', (1, 1, 1), (1, -1, 0), (1, 1, -2), 1 / 2),
    'fe_110': ('Fe', 'bcc', 'eam/fs', 'Fe_mm.eam.fs', (1, -1, 0), (1, 1, 1), (1, 1, 1), 1 / 2),
    'w_112': ('W', 'bcc', 'eam/alloy', 'W_zhou.eam.alloy', (1, 1, -2), (1, -1, 0), (1, 1, 1), 1 / 2),
}


def main() -> None:
    """Print for each line both maxima in mJ/m², and the largest difference between the curves."""
    from matscipy.calculators.eam import EAM
    from matscipy.gamma_surface import StackingFault

    for name in sys.argv[1:] or CASES:
        element, lattice, style, potential, plane, line, direction, factor = CASES[name]
        study = {
            'crystal': {'element': element},
            'interface': {'plane': plane},
            'line': line,
            'gamma_surface': {'along': [factor * index for index in direction]},
            'engine': {'lammps': {'pair_style': style, 'potential': potential}},
        }
        solution = solve_study(study := Study.model_validate(study))
        found, a = solution.gamma_surface, np.linalg.norm(solution.bicrystal.grains.axes[0, 0])
        fault = StackingFault(a, np.array(plane), np.array(direction), crystalstructure=lattice, symbol=element)
        share = np.linalg.norm(found.shifts[-1]) / fault.cut_at.cell[1, 1]
        fault.generate_images(
            len(found.energies), z_reps=int(np.ceil(30 / fault.cut_at.cell[2, 2])), path_ylims=[0, share]
        )
        lines = Path(*study.engine.lammps.files().values()).read_text('latin-1').splitlines()
        lines[5] = ' '.join([str(atomic_numbers[element]), *lines[5].split()[1:]])  # LAMMPS ignores a wrong number here
        with tempfile.NamedTemporaryFile('w') as file:
            print(*lines, sep='\n', file=file, flush=True)
            calculator = EAM(file.name, kind=style)
        other = fault.get_energy_densities(calculator, relax=True, ftol=1e-3, steps=500).ravel() / (J / m**2) * 1000
        other -= other[0]
        gaps = np.abs(found.energies - other)
        print(
            f'{name}: {len(other)} shifts, highest {found.energies.max():.2f} against {other.max():.2f}; largest '
            f'difference {gaps.max():.2f}, and {(gaps / other.clip(1))[1:-1].max():.2%} of the energy at one shift'
        )


if __name__ == '__main__':
    main()
