"""The LAMMPS script that evaluates or relaxes a batch of structures, and the reader of what it writes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from aiida_ilgf.engines.lammps.box import Box
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Result

CELLS_FILE = 'cells.txt'
ATOMS_FILE = 'atoms.txt'
PRESSURE = ('pxx', 'pyy', 'pzz', 'pyz', 'pxz', 'pxy')

_THERMO = f'thermo_style custom step pe fmax {" ".join(PRESSURE)}'
WITH_ENERGIES = ['compute atom all pe/atom', 'compute sum all reduce sum c_atom', f'{_THERMO} c_sum']
WITHOUT_ENERGIES = [_THERMO, 'uncompute sum', 'uncompute atom']
"""The commands that make a run find the energy of each atom, as ``c_atom``, and those that undo them."""

_CYCLES = 50
_TURNS = 10
"""The number of cycles in which the atoms and the box relax alternately."""
_FREE = {'cell': ('x', 'y', 'z', 'yz', 'xz', 'xy'), 'normal': ('z', 'yz', 'xz'), 'atoms': ()}
_COLUMNS = ('pe', *PRESSURE, 'lx', 'xy', 'ly', 'xz', 'yz', 'lz', 'v_converged')


@dataclass(frozen=True)
class Minimization:
    """The degrees of freedom and the tolerances of a relaxation. Forces are in eV/Å and stresses in eV/Å³."""

    mode: str
    max_force: float = 1e-6
    max_stress: float = 1e-7
    max_steps: int = 5000


def elements_of(structures: Sequence[Atoms]) -> list[str]:
    """Return the elements of a batch, in the order of their atom types."""
    return sorted({chemical_symbols[number] for atoms in structures for number in np.unique(atoms.numbers)})


def types_of(atoms: Atoms, elements: Sequence[str]) -> list[int]:
    """Return each atom's type, which counts the ``elements`` from one."""
    types = np.array([elements.index(symbol) + 1 if symbol in elements else 0 for symbol in chemical_symbols])
    return types[atoms.numbers].tolist()


def setup_commands(box: Box, type_count: int, potential: Sequence[str]) -> list[str]:
    """Return the commands that start afresh with an empty box and the potential loaded."""
    (lx, _, _), (xy, ly, _), (xz, yz, lz) = box.vectors.tolist()
    return [
        'clear',
        'units metal',
        'atom_style atomic',
        'atom_modify map array sort 0 0',
        f'boundary {box.boundary}',
        f'region box prism 0 {lx} 0 {ly} 0 {lz} {xy} {xz} {yz} units box',
        f'create_box {type_count} box',
        'mass * 1',
        *potential,
        'neighbor 0.0 bin',  # only atoms that move need a skin
        _THERMO,
    ]


def refill_commands(box: Box) -> list[str]:
    """Return the commands that empty and reshape the box. Starting afresh would read the potential again."""
    (lx, _, _), (xy, ly, _), (xz, yz, lz) = box.vectors.tolist()
    return [
        'delete_atoms group all',
        f'change_box all x final 0 {lx} y final 0 {ly} z final 0 {lz} '
        f'xy final {xy} xz final {xz} yz final {yz} units box',
    ]


def write_script(
    structures: Sequence[Atoms],
    potential: Sequence[str],
    minimization: Minimization | None,
    elements: Sequence[str] = (),
    *,
    energies: bool = False,
) -> str:
    """Return the script for a batch. ``potential`` holds the commands that load it for the types ``elements``.

    With ``energies``, it also writes the energy of each atom.
    """
    columns = 'xsu ysu zsu ' * (minimization is not None) + 'c_atom ' * energies
    elements = elements or elements_of(structures)
    lines, boundary = [], None
    for index, box in enumerate(_boxes(structures, minimization)):
        lines.append(f'\n# Structure {index}')
        fresh = minimization is not None or box.boundary != boundary
        lines += setup_commands(box, len(elements), potential) if fresh else refill_commands(box)
        lines += WITH_ENERGIES * (fresh and energies)
        boundary = box.boundary
        lines += [
            f'create_atoms {kind} single {x} {y} {z} units box'
            for kind, (x, y, z) in zip(types_of(box.atoms, elements), box.positions.tolist(), strict=True)
        ]
        if minimization is None:
            lines += ['variable converged equal 1', 'run 0 post no']
        else:
            lines += _minimize_commands(minimization, index)
        lines += [
            f'write_dump all custom {ATOMS_FILE} {columns}fx fy fz '
            'modify append yes header no sort id format float %.17g',
            f'print "{" ".join(f"$({name}:%.17g)" for name in _COLUMNS)}" append {CELLS_FILE} screen no',
        ]
    return '\n'.join(lines) + '\n'


def _boxes(structures: Sequence[Atoms], minimization: Minimization | None) -> list[Box]:
    mode = minimization.mode if minimization else 'atoms'
    if mode != 'atoms' and not all(atoms.pbc.all() for atoms in structures):
        raise InputError(
            f"The mode {mode!r} needs fully periodic structures. For a slab or a cluster, use 'atoms'.", 'mode'
        )
    return [Box.around(atoms, keep_plane=mode == 'normal') for atoms in structures]


def _minimize_commands(minimization: Minimization, index: int) -> list[str]:
    """Relax the atoms and the box alternately, and then the atoms to a hundredth of the tolerance, so that they leave
    any saddle point.

    LAMMPS treats a strain as a coordinate that is hundreds of times stiffer than an atomic one, so conjugate gradients
    on both at once take several times as many steps. The joint relaxation is used only for cells on which alternating
    converges slowly.
    """
    free, tight = _FREE[minimization.mode], minimization.max_force / 100
    bar = minimization.max_stress * 1.6e6
    tests = [f'(fmax<={minimization.max_force})']
    tests += [f'(abs(p{axes if len(axes) == 2 else 2 * axes})<={bar})' for axes in free]

    def minimize(tolerance: float | str) -> str:
        return f'minimize 0 {tolerance} {minimization.max_steps} {10 * minimization.max_steps}'

    # box/relax measures strain from the box that it starts with, and so is set up anew in each cycle.
    release = f'fix cell all box/relax {" ".join(f"{axes} 0" for axes in free)} vmax 0.001'
    by_turns = f'${{cycle{index}}} <= {_TURNS}'
    turns = [
        minimize(f'$({tight}+fmax/1000)'),
        release,
        f'if "{by_turns}" then "fix hold all setforce 0 0 0" else "fix hold all setforce NULL NULL NULL"',
        minimize(tight),
        'unfix hold',
        'unfix cell',
        'run 0 post no',
        f'if "!${{converged}} && {by_turns}" then "jump SELF next{index}"',
    ]
    return [
        f'variable converged equal {"&&".join(tests)}',
        'neighbor 1.0 bin',
        'min_modify line quadratic norm inf',
        'variable finite equal fnorm<1e100',  # with forces that are not numbers the minimizer would use all its steps
        f'variable cycle{index} loop {_CYCLES}',
        'run 0 post no',
        f'label again{index}',
        f'if "!${{finite}}" then "jump SELF done{index}"',
        *(turns if free else ()),
        minimize(tight),
        'run 0 post no',
        f'if "${{converged}}" then "jump SELF done{index}"',
        f'label next{index}',
        f'next cycle{index}',
        f'jump SELF again{index}',
        f'label done{index}',
    ]


def read_results(
    structures: Sequence[Atoms],
    minimization: Minimization | None,
    cells_text: str,
    atoms_text: str,
    *,
    energies: bool = False,
) -> list[Result]:
    """Return what the script of `write_script` found, for as many structures as it finished."""
    cells = _rows(cells_text, len(_COLUMNS))
    table = _rows(atoms_text, (6 if minimization else 3) + energies)
    blocks = np.split(table, np.cumsum([len(atoms) for atoms in structures]))
    results = []
    for box, row, block in zip(_boxes(structures, minimization), cells, blocks, strict=False):
        if len(block) < len(box.atoms):
            break
        atoms = box.atoms
        if minimization:
            vectors = np.zeros((3, 3))
            vectors[np.tril_indices(3)] = row[7:13]
            atoms = box.moved(block[:, :3], vectors)
            fixed = {'cell': 0, 'normal': 2, 'atoms': 3}[minimization.mode]
            atoms.cell[:fixed] = box.atoms.cell[:fixed]
        result = Result(row[0], box.forces(block[:, -3:]), box.stress(row[1:7]), bool(row[13]), atoms)
        results.append(replace(result, energies=block[:, -4]) if energies else result)
    return results


def explained(screen: str) -> str:
    """Return the error that LAMMPS printed, or else its last output, with advice on how to correct it."""
    error = re.search(r'^ERROR.*', screen, re.MULTILINE)
    cause = re.sub(r' \([^()]*:\d+\)$', '', error[0]) if error else screen.strip()[-300:] or 'it was killed'
    if 'Unrecognized pair style' in cause:
        return f'{cause.rstrip(".")}. Check its spelling, or use a LAMMPS that was built with it.'
    if re.search(
        r'(?i)\b(requires?|needs?|must)\b.*(atom.(attribute|style)|ghost|communication|units|charge|molecule|fix|hybrid)',
        cause,
    ):
        return (
            f'{cause.rstrip(".")}. LAMMPS is run with metal units, atom_style atomic and only the commands pair_style '
            'and pair_coeff. Use an ASE calculator for a potential that needs more.'
        )
    return f'{cause.rstrip(".")}. Check that the files suit the pair style, and that no atoms overlap.'


def _rows(text: str, width: int) -> Array:
    """Return the complete lines of a table. A job that was killed may leave the last one cut short."""
    return np.array(text[: text.rfind('\n') + 1].split(), dtype=float).reshape(-1, width)
