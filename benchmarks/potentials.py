"""Try every potential file that the LAMMPS wheel ships, as a study would name it.

Each potential gets a study of a crystal of its first element, with its other elements as solutes. The study goes
through the checks of ``aiida-ilgf check``. If it passes, a job's script evaluates each element alone and all together
in a shaken cell, and the forces are compared with the slope of the energy. Files that are only a part of another
potential, or are no potential, are listed at the end. The exit status is 1 if a potential passes the checks and then
fails. Run: python -m benchmarks.potentials
"""

from __future__ import annotations

import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from ase.build import bulk
from ase.data import atomic_numbers, covalent_radii

from aiida_ilgf.engines.lammps.contents import zbl_cutoffs
from aiida_ilgf.engines.lammps.potential import find_potential
from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.errors import IlgfError, caught_warnings
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.file import load_study
from aiida_ilgf.study.preview import check_programs

FOLDER = find_potential('library.meam').parent
STYLES = {
    '*.eam': 'eam', '*.eam.alloy': 'eam/alloy', '*.eam.fs': 'eam/fs', '*.eam.he': 'eam/he', '*.cdeam': 'eam/cd',
    '*.adp': 'adp', '*.meam': 'meam', '*.msmeam': 'meam/ms', '*.meam.spline': 'meam/spline',
    '*.meam.sw.spline': 'meam/sw/spline', '*.sw': 'sw', '*.sw.mod': 'sw/mod', '*.tersoff': 'tersoff',
    '*.tersoff.mod': 'tersoff/mod', '*.tersoff.modc': 'tersoff/mod/c', '*.tersoff.zbl': 'tersoff/zbl',
    '*.vashishta': 'vashishta', 'Si.edip': 'edip', '*.edip': 'edip/multi', '*.gw': 'gw', '*.gw.zbl': 'gw/zbl',
    '*.extep': 'extep', '*.poly': 'polymorphic', '*.bop.table': 'bop', '*.snapcoeff': 'snap', '*_param.pod': 'pod',
    '*.uf3': 'uf3 3', '*.rann': 'rann', '*.agni': 'agni', '*.ace': 'pace', '*.airebo': 'airebo 3.0',
    '*.airebo-m': 'airebo/morse 3.0', '*.rebo': 'rebo', '*.rebomos': 'rebomos', '*.lcbop': 'lcbop', '*.eim': 'eim',
    '*.nb3b.harmonic': 'nb3b/harmonic', '*.nb3b.screened': 'nb3b/screened', 'He_He*.table': 'table spline 10000',
    '*.comb': 'comb', '*.comb3': 'comb3 polar_off', 'ffield.*reax*': 'reaxff NULL', '*.smtbq.*': 'smtbq',
    '*.streitz': 'coul/streitz 12.0 wolf 0.31', '*.ctip': 'coul/ctip 0.3 12.0', '*.mgpt.parmin': 'mgpt',
    '*.quip': 'quip', '*.mliap.model': 'mliap', '*.drip': 'drip', '*.ILP': 'ilp/graphene/hbn 16.0',
    '*.KC-full': 'kolmogorov/crespi/full 16.0', '*.KC': 'kolmogorov/crespi/z 16.0', '*.Lebedeva': 'lebedeva/z 16.0',
    '*.2dm': 'aip/water/2dm 16.0', '*.mesocnt': 'mesocnt 30.0',
}  # fmt: skip
"""The style of each kind of file, from the README of the folder. The first pattern that matches holds."""
ELEMENTS = {
    'tmd.sw.mod': 'Mo S W Se Te', 'ffield.eim': 'Na Cl', 'ffield.comb': 'Si O', 'ffield.comb3': 'Cu O',
    'MOH.nb3b.harmonic': 'O H', 'CdTeZnSeHgS0.sw': 'Cd Te Zn Se Hg S', 'TMD.ILP': 'Mo S',
    'SiCGe.tersoff': 'Si Ge',
}  # fmt: skip
"""The elements of the files whose names do not list them. SiCGe.tersoff has no entries for C with Ge."""
EXTRA: dict[str, dict[str, Any]] = {
    'SiCGe.tersoff': {'labels': {'Si': 'Si(D)'}},
    'He_He_JW2013.table': {'labels': {'He': 'HeHe'}},
    'Ni.meam': {'library_elements': ['Ni4']},
    'Cu.meam': {'library_elements': ['Cu']},
    'Bi.meam': {'library_elements': ['Bi']},
    'WL.meam': {'library_elements': ['WL']},
    'SiC.meam': {'library_elements': ['Si', 'C']},
    'HGa.msmeam': {'library_elements': ['H', 'Ga4']},
}
STEP = 1e-4
"""The length in Å of the displacement over which the slope of the energy is taken."""
LIMIT = 0.01
"""The largest share by which the forces may differ from that slope. Tables and sharp cutoffs explain less."""


def potentials() -> Iterator[tuple[str, list[str], dict[str, Any]]]:
    """Yield the name, the elements and the settings of each potential."""
    for path in sorted(FOLDER.iterdir()):
        name = path.name
        style = next((style for pattern, style in STYLES.items() if fnmatchcase(name, pattern)), None)
        if style is None or name.startswith('lib'):
            continue
        files = [name]
        if style in ('meam', 'meam/ms'):
            files.insert(0, f'library{"_2nn" * ("2nn" in name)}{path.suffix}')
        elif style == 'pod':
            files.append(name.replace('param', 'coeff'))
        elif style == 'snap':
            files.append(name.replace('snapcoeff', 'snapparam'))
            if cutoffs := zbl_cutoffs(path.read_text('latin-1'), []):
                style = f'hybrid/overlay zbl {cutoffs} snap'
        found = re.findall('[A-Z][a-z]?', ELEMENTS.get(name) or re.split('[._-]', name)[0])
        elements = [symbol for symbol in dict.fromkeys(found) if symbol in atomic_numbers] or ['C']
        yield name, elements, {'pair_style': style, 'potential': files, **EXTRA.get(name, {})}


def lattice_constant(elements: list[str]) -> float:
    """Return that of an fcc crystal in which these elements touch."""
    return float(np.sqrt(8) * max(covalent_radii[atomic_numbers[symbol]] for symbol in elements).clip(0.8))


def checked(elements: list[str], settings: dict[str, Any]) -> LammpsSettings:
    """Return the settings of a study that has passed the checks of its potential."""
    study = {
        'crystal': {'element': elements[0], 'lattice': 'fcc', 'a': lattice_constant(elements)},
        'interface': {'twin': '(1 1 1)'},
        'line': '[1 -1 0]',
        'engine': {'lammps': settings},
    } | ({'solutes': {'elements': elements[1:]}} if elements[1:] else {})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / 'study.yaml').write_text(yaml.safe_dump(study))
        check_programs(model := load_study(path))
    return model.engine.settings


def slope_error(elements: list[str], settings: LammpsSettings) -> float:
    """Return how far the forces differ from the slope of the energy, as a share of their size."""
    runner = settings.runner()
    runner._library = None  # a crash must not end this process
    alone = [bulk(symbol, 'fcc', a=lattice_constant(elements)) for symbol in elements]
    if not all(runner(Request([atoms]))[0].is_finite for atoms in alone):
        return np.nan
    mixed = alone[0].repeat(2)
    mixed.symbols = np.resize(elements, len(mixed))
    mixed.rattle(0.05, seed=0)
    forces = runner(Request([mixed]))[0].forces
    size, ends = np.linalg.norm(forces), [mixed.copy(), mixed.copy()]
    for atoms, sign in zip(ends, (1, -1), strict=True):
        atoms.positions += sign * STEP * forces / (size or 1)
    ahead, behind = runner(Request(ends))
    return abs((behind.energy - ahead.energy) / (2 * STEP) - size) / (size or 1)


def outcome(elements: list[str], settings: dict[str, Any]) -> tuple[str, str]:
    """Return whether a potential runs, runs with a warning, is refused or fails, and the details."""
    with caught_warnings() as texts:
        try:
            program = checked(elements, settings)
        except IlgfError as error:
            return 'refused', str(error).partition(': ')[2]
        try:
            mismatch = slope_error(elements, program)
        except IlgfError as error:
            return 'FAILS', str(error)
    verdict = 'FAILS' if not mismatch < LIMIT else 'warned' if texts else 'runs'
    return verdict, ' '.join([f'{mismatch:.0e}', *texts[:1]])


def main() -> None:
    """Print a line for each potential, and the totals."""
    totals, used = Counter[str](), set()
    for name, elements, settings in potentials():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        verdict, details = outcome(elements, settings)
        totals[verdict] += 1
        used |= set(settings['potential'])
        print(f'{name:44} {settings["pair_style"]:30} {" ".join(elements):20} {verdict:8} {details}', flush=True)
    if not sys.argv[1:]:
        rest = sorted({path.name for path in FOLDER.iterdir()} - used)
        print(f'\n{len(rest)} files are scripts, notes, or parts of a potential that is not supported:', *rest)
    print(f'\n{totals.total()} potentials in {len(used)} files:', ', '.join(f'{n} {key}' for key, n in totals.items()))
    sys.exit(int('FAILS' in totals))


if __name__ == '__main__':
    main()
