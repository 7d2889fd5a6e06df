"""Cores that were not used to develop the minimizer, each run once with default settings.

python -m benchmarks.further_cores [NAME ...]
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

from aiida_ilgf import solve_study
from aiida_ilgf.study.file import Study

BCC_SCREW = {'interface': {'plane': '(1 -1 0)'}, 'line': '[1 1 1]', 'dislocation': {'burgers': '1/2 [1 1 1]'}}
FCC_TWIN = {'interface': {'twin': '(1 1 1)'}, 'line': '[1 -1 0]'}
HCP_LINE = {'line': '[1 -2 1 0]', 'dislocation': {'burgers': '1/3 [1 -2 1 0]'}}

# name: (element, pair style, potential, the other keys of the study)
CORES: dict[str, tuple[str, str, str, dict[str, Any]]] = {
    'W screw': ('W', 'eam/alloy', 'W_zhou.eam.alloy', BCC_SCREW),
    'V screw': ('V', 'eam/fs', 'VFe_mm.eam.fs', BCC_SCREW),
    'Fe 71° mixed': ('Fe', 'eam/fs', 'Fe_mm.eam.fs', BCC_SCREW | {'dislocation': {'burgers': '1/2 [1 1 -1]'}}),
    'Au twin, disconnection': ('Au', 'eam', 'Au_u3.eam', FCC_TWIN | {'dislocation': {'step': '1d'}}),
    'Al twin, Frank disconnection': (
        'Al', 'adp', 'AlCu.adp', FCC_TWIN | {'dislocation': {'step': '1d', 'burgers': '1/3 [1 1 1]'}}
    ),
    'Pd screw': (
        'Pd', 'eam', 'Pd_u3.eam',
        FCC_TWIN | {'interface': {'plane': '(1 1 1)'}, 'dislocation': {'burgers': '1/2 [1 -1 0]'}}
    ),
    'Zr prismatic screw': ('Zr', 'eam/fs', 'Zr_mm.eam.fs', HCP_LINE | {'interface': {'plane': '(1 0 -1 0)'}}),
    'Ti (10-11) twin, screw': ('Ti', 'meam/spline', 'Ti.meam.spline', HCP_LINE | {'interface': {'twin': '(1 0 -1 1)'}}),
    'Ni Σ5 (210), edge': (
        'Ni', 'eam/alloy', 'NiAlH_jea.eam.alloy',
        {'interface': {'tilt': '(2 1 0)'}, 'line': '[0 0 1]', 'dislocation': {'burgers': '[1 0 0]'}},
    ),
    'Ge 60°': (
        'Ge', 'tersoff', 'SiCGe.tersoff',
        FCC_TWIN | {'interface': {'plane': '(1 1 1)'}, 'dislocation': {'burgers': '1/2 [1 0 -1]'}},
    ),
}  # fmt: skip
REGIONS = [12, 20, 31]


def main() -> None:
    """Print the table."""
    warnings.simplefilter('ignore')
    print('| Core | Force calls | Status | Error (Å) | Warnings or reason |\n' + 5 * '|---' + '|')
    for name in sys.argv[1:] or CORES:
        element, style, potential, keys = CORES[name]
        engine = {'lammps': {'pair_style': style, 'potential': potential}}
        study = {'crystal': {'element': element}, 'regions': REGIONS, 'engine': engine, **keys}
        try:
            solution = solve_study(Study.model_validate(study))
        except ValueError as error:
            print(f'| {name} | | refused | | {error} |', flush=True)
            continue
        core, said = solution.core, ' '.join([solution.failure or '', *solution.warnings]).strip()
        cells = (core.force_calls, core.status, f'{core.error.get("positions", 0):.3f}') if core else ('', 'failed', '')
        print(f'| {name} | {" | ".join(map(str, cells))} | {said} |', flush=True)


if __name__ == '__main__':
    main()
