"""What every structure must satisfy, whichever file or name it comes from."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_ATOMS
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.lattice.crystal import Array, reduced_cell

OVERLAP = 0.4
"""No two atoms are closer than this many Å."""


def check_size(count: float, name: FilePath) -> int:
    """Return a number of atoms that a file states, if it is within the limit."""
    if count > MAX_ATOMS:
        raise InputError(f'{name} has {count:.0f} atoms, more than the limit of {MAX_ATOMS}. Give a smaller cell.')
    if count < 1 or count % 1:
        raise InputError(f'{name} states that it has {count:g} atoms. Correct that number.')
    return int(count)


def check_occupancy(values: Iterable[float], path: FilePath) -> None:
    """Refuse a disordered structure."""
    if any(abs(value - 1) > 1e-3 for value in values):
        raise InputError(f'{path} has sites with partial occupancy. Give an ordered cell, with one atom on each site.')


def nearest_neighbors(atoms: Atoms) -> tuple[Array, Array]:
    """Return the distance in Å from each atom to its nearest neighbor, and that neighbor's index."""
    box = reduced_cell(atoms.cell.array) if atoms.pbc.all() else atoms.cell.complete().array
    scaled = atoms.positions @ np.linalg.inv(box)
    scaled[:, atoms.pbc] %= 1
    shifts = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * atoms.pbc
    images = (scaled + np.unique(shifts, axis=0)[:, None]).reshape(-1, 3) @ box
    gaps, index = KDTree(images).query(scaled @ box, k=2)
    return gaps[:, 1], index[:, 1] % len(atoms)


def checked(atoms: Atoms, name: str) -> Atoms:
    """Return the structure, if it has atoms, a cell, and no two atoms on one site."""
    check_size(len(atoms), name)
    cell = atoms.cell.array
    if not (np.abs(np.vstack([cell, atoms.positions])) < 1e5).all():
        raise InputError(f'{name} has coordinates that are too large or are not numbers. Give them in Å.')
    missing = ~cell.any(axis=1)
    if missing.sum() > 1 or (missing & atoms.pbc).any() or atoms.cell.complete().volume < 0.1:
        raise InputError(f'{name} has no cell, or a flat one. Give its three lattice vectors in Å.')
    if (gap := nearest_neighbors(atoms)[0].min()) < OVERLAP:
        raise InputError(
            f'{name} has atoms only {gap:.2g} Å apart. Give lengths in Å, one atom on each site, '
            'and vacuum around a slab.'
        )
    return atoms
