"""LGFCAR, its POSCAR and the region-ordered xyz file, as the Trinkle group's flexible-boundary VASP reads them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.text import FilePath, read_numbers, reading
from aiida_ilgf.lattice.crystal import Array

_COMMENT = 'aiida-ilgf LGFCAR version 1: j i Gxx Gxy ... Gzz, with u_i = G f_j in Angstrom^2/eV'


@dataclass(frozen=True, eq=False)
class Lgfcar:
    """The content of an LGFCAR. Its indices are those of the POSCAR's atoms, counted from 0."""

    comment: str
    targets: Array
    """The atoms that move, (I,)."""
    sources: Array
    """The atoms that carry the forces, (J,)."""
    green: Array
    """(I, 3, J, 3) in Å²/eV, with u = +G f."""


def write_lgfcar(
    folder: FilePath, atoms: Atoms, regions: Array, green: Array, sources: Array, *, vacuum: float = 10.0
) -> Array:
    """Write LGFCAR and its POSCAR into a folder, and return the index in ``atoms`` of each atom of the POSCAR.

    The POSCAR keeps the atoms' Cartesian coordinates, lists them by region and then by element, and lets only region 1
    move. The patched VASP includes all atoms between the first and the last of region 2 in its convergence test. Any
    magnetic moments go into a file MAGMOM, as a line for the INCAR.

    :param atoms: N atoms, periodic along y.
    :param regions: 1, 2 or 3 for each atom.
    :param green: (N, 3, M, 3) in Å²/eV.
    :param sources: the atoms of the M columns of ``green``, which must include all of region 2.
    :param vacuum: the gap in Å between the cluster and its images along x and z.
    """
    from ase.io.vasp import write_vasp

    regions, green, sources = _checked_regions(atoms, regions), np.asarray(green), np.asarray(sources)
    if green.shape != (len(atoms), 3, len(sources), 3) or not np.isfinite(green).all():
        raise InputError(f'green needs finite values of shape ({len(atoms)}, 3, {len(sources)}, 3).', 'green')
    column = {atom: index for index, atom in enumerate(sources.tolist())}
    order = np.lexsort((atoms.get_chemical_symbols(), regions))
    loaded = np.flatnonzero(regions[order] == 2)
    if not len(loaded) or not set(order[loaded]) <= set(column):
        raise InputError(
            'To write an LGFCAR, region 2 must contain atoms, and G must include the response to a force on each of '
            'them. Include all atoms of region 2 in the argument sources.',
            'sources',
        )
    width, _, height = np.ptp(atoms.positions, axis=0) + vacuum
    poscar = Atoms(atoms.numbers[order], atoms.positions[order], cell=[width, _period(atoms), height], pbc=True)
    poscar.set_constraint(FixAtoms(mask=regions[order] != 1))

    Path(folder).mkdir(parents=True, exist_ok=True)
    write_vasp(Path(folder) / 'POSCAR', poscar)
    if (moments := atoms.get_initial_magnetic_moments()[order]).any():
        (Path(folder) / 'MAGMOM').write_text(f'MAGMOM = {" ".join(f"{moment:g}" for moment in moments)}\n')
    count = len(atoms)
    with (Path(folder) / 'LGFCAR').open('w', encoding='ascii', newline='\n') as file:
        file.write(f'{_COMMENT}\n{loaded[0] + 1} {loaded[-1] + 1} 1 {count} {len(loaded) * count}\n')
        for j in loaded:
            blocks = green[order, :, column[order[j]], :].reshape(count, 9)
            rows = np.column_stack([np.full(count, j + 1), np.arange(1, count + 1), blocks])
            np.savetxt(file, rows, fmt='%d %d' + 9 * ' %.16e')
    return order


def read_lgfcar(path: FilePath) -> Lgfcar:
    """Read an LGFCAR, which may be compressed."""
    with reading(path, 'LGFCAR'):
        comment, header, body = read_numbers(path).split('\n', 2)
        *bounds, count = (int(word) for word in header.split())
        lines = [line for line in body.lower().replace('d', 'e').split('\n') if line.strip()]
        if len(lines) != count or not count:
            raise InputError(f'{path} has {len(lines)} rows, but its second line states {count}. Copy the file again.')
        rows = np.loadtxt(lines, ndmin=2)
        if rows.shape[1] != 11 or not np.isfinite(rows).all() or (rows[:, :2] % 1).any() or rows[:, :2].min() < 1:
            raise InputError(
                f'{path} needs two indices, counted from 1, and nine finite values in each row. Check the file.'
            )
        (sources, j), (targets, i) = (np.unique(index.astype(int), return_inverse=True) for index in rows[:, :2].T)
        complete = len(np.unique(j * len(targets) + i)) == len(sources) * len(targets) == count
        if not complete or bounds != [sources[0], sources[-1], targets[0], targets[-1]]:
            raise InputError(
                f'{path} needs exactly one row for each pair of atoms in the two index ranges on its second line. '
                'Check the file.'
            )
    green = np.empty((len(targets), 3, len(sources), 3))
    green[i, :, j, :] = rows[:, 2:].reshape(-1, 3, 3)
    return Lgfcar(comment.strip(), targets - 1, sources - 1, green)


def write_region_xyz(path: FilePath, atoms: Atoms, regions: Array) -> None:
    """Write atoms in the order of their regions, with an empty buffer.

    The file's axes m, n, t are x, −z, y: right-handed with t along the line, so that a screw keeps its handedness.
    """
    regions = _checked_regions(atoms, regions)
    counts = [np.count_nonzero(regions <= region) for region in (1, 2, 3, 3)]
    lines = [str(len(atoms)), ' '.join(map(str, counts))]
    for index in np.argsort(regions, kind='stable'):
        x, y, z = atoms.positions[index]
        lines.append(f'{atoms.symbols[index]} {x:.12f} {-z:z.12f} {y:.12f}')
    Path(path).write_text('\n'.join(lines) + '\n', encoding='ascii', newline='\n')


def _checked_regions(atoms: Atoms, regions: Array) -> Array:
    if np.shape(regions) != (len(atoms),) or not np.isin(regions, (1, 2, 3)).all():
        raise InputError(f'regions needs 1, 2 or 3 for each of the {len(atoms)} atoms.', 'regions')
    return np.asarray(regions)


def _period(atoms: Atoms) -> float:
    x, y, z = np.abs(atoms.cell[1])
    if not max(x, z) < 1e-6 * y:
        raise InputError('The second cell vector must be the period along y. Rotate the atoms to that frame.', 'atoms')
    return float(y)
