"""Slip transfer: the figures of docs/validation.md. twin_reference.py gives the same twins by LAMMPS alone.

    python benchmarks/slip_transfer.py [CASE ...] [--keep FOLDER]

The campaign over four metals is workflows/campaign_slip_transfer.yaml.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.solve import Solution

ROOT = Path(__file__).resolve().parents[1]
COPPER = yaml.safe_load((ROOT / 'workflows/cu_twin_transfer.yaml').read_text())
GLIDE = COPPER['slip_transfer']
ALUMINUM = {'crystal': {'element': 'Al'}, 'engine': {'lammps': {'pair_style': 'eam/fs', 'potential': 'Al_mm.eam.fs'}}}
MIXED = {'dislocation': {'burgers': '1/2 [-1 0 -1]'}, 'slip_transfer': GLIDE | {'max_stress': 3}}
CASES: dict[str, dict[str, Any] | str] = {
    'cu': {},
    'cu_larger': {'regions': [27, 42, 60]},
    'al': ALUMINUM,
    'cu_60': MIXED,
    'cu_60_larger': MIXED | {'regions': [27, 42, 60]},
    'ni': {
        'crystal': {'element': 'Ni'},
        'relaxation': {},
        'engine': {'lammps': {'pair_style': 'eam', 'potential': 'Ni_u3.eam'}},
    },
    'image_force': {
        'upper_crystal': {'element': 'Ni'},
        'interface': {'plane': '(1 1 1)', 'candidates': 2},
        'regions': [18, 36, 48],
        'slip_transfer': GLIDE | {'distance': 80, 'max_stress': 0.06},
        'engine': {'lammps': {'pair_style': 'eam/alloy', 'potential': 'CuNi.eam.alloy'}},
    },
    'ti': 'workflows/ti_twin_transfer.yaml',
    'orbital_free': 'benchmarks/dft/al_twin_transfer_orbital_free.yaml',
    'al_tilt': ALUMINUM
    | {
        'interface': {'tilt': '(1 1 3)', 'candidates': 2},
        'dislocation': {'burgers': '1/2 [1 0 1]', 'indices_of': 'upper'},
        'slip_transfer': GLIDE | {'grain': 'upper', 'distance': 18, 'max_stress': 1.5},
    },
    'cu_tilt_edge': {
        'interface': {'tilt': '(3 1 0)', 'thickness': 30, 'candidates': 4},
        'line': '[0 0 1]',
        'dislocation': {'burgers': '1/2 [1 1 0]'},
        'regions': [13, 21, 33],
        'slip_transfer': {'glide_plane': '(1 -1 0)', 'distance': 14, 'max_stress': 3},
    },
}
"""Each is a study file, or the changes to the study of the copper twin."""


def image_force(solution: Solution) -> dict[str, float]:
    """Return dE / d ln(distance) in eV/Å, as fitted and by the elasticity of a screw normal to a mirror plane.

    With K = √(C₄₄ C₆₆ − C₄₆²) in each crystal, it is K₁ (K₁ − K₂) / (K₁ + K₂) b² / 4π.
    """
    found = solution.slip_transfer
    one, two = np.sqrt(np.linalg.det(solution.green.constants.stiffness[:, 1, ::2, 1, ::2]))
    far, length = found.distances > 35, np.linalg.norm(found.incoming['burgers'])
    slope = np.polyfit(np.log(found.distances[far]), found.energies[far] / found.incoming['period'], 1)[0]
    elastic = one * (one - two) / (one + two) * length**2 / (4 * np.pi)
    return {'fitted': slope, 'elastic': elastic, 'nearest': found.distances[far].min()}


def main() -> None:
    """Print a line of JSON for each case."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('cases', nargs='*', metavar='CASE', help=', '.join(CASES))
    parser.add_argument('--keep', type=Path, metavar='FOLDER', help='write the progress and the summary of each here')
    options = parser.parse_args()
    for name in options.cases or CASES:
        case, lines, start = CASES[name], [], time.process_time()
        study = load_study(ROOT / case) if isinstance(case, str) else Study.model_validate(COPPER | case)

        def tell(line: str, name: str = name, lines: list[str] = lines) -> None:
            lines.append(line)
            if options.keep:
                (options.keep / f'{name}.log').write_text('\n'.join(lines) + '\n')

        solution = solve_study(study, progress=tell)
        if (found := solution.slip_transfer) is None:
            raise SystemExit(solution.failure)
        summary = found.summary()['slip_transfer']
        if options.keep:
            (options.keep / f'{name}.json').write_text(json.dumps(summary))
        measured = np.sum([product['measured_burgers'] for product in found.products], axis=0)
        row = {key: summary[key] for key in ('outcome', 'critical_stress', 'error', 'force_calls', 'failure')}
        row |= {'barrier': summary['barriers'][:1], 'atoms': max(map(len, found.images))}
        row |= {'burgers_miss': np.linalg.norm(measured - found.incoming['burgers'])}
        row |= {
            'products': [[one[key] for key in ('place', 'burgers', 'step', 'glide_plane')] for one in found.products]
        }
        row |= image_force(solution) if name == 'image_force' else {}
        print(name, json.dumps(row | {'seconds': round(time.process_time() - start)}), flush=True)


if __name__ == '__main__':
    main()
