"""Where the two sides of a dislocation meet: atoms that overlap, and holes that could take an atom."""

from __future__ import annotations

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.columns import along_line, column_tree, nearest_distance
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, kinds

# Distances in units of the shortest bond of the two crystals.
_OVERLAP = 0.5
_MERGE = 0.6
_ROOM = 0.85
_VACANCY = 0.95

_FIX = (
    'Move dislocation.center by a fraction of the interatomic distance, and check that each partial lies in the plane '
    'of its fault.'
)


def repaired(atoms: Atoms, kept: Array, sides: Array, seam: Array, spacing: float) -> tuple[Atoms, Array]:
    """Return the atoms and which of them to keep, after repairing the place where two ``sides`` meet at the core.

    Among the atoms ``seam``, two overlapping atoms of the same kind from different sides are merged, and a spare atom
    fills a hole.
    """
    atoms, kept, period, names = atoms.copy(), kept.copy(), atoms.cell[1, 1], kinds(atoms)
    present = seam[kept[seam]]
    close = present[column_tree(atoms.positions[present], period).query_pairs(_MERGE * spacing, output_type='ndarray')]
    gaps = along_line(atoms.positions[close[:, 1]] - atoms.positions[close[:, 0]], period)
    for index in np.argsort(np.linalg.norm(gaps, axis=1)):
        first, second = close[index]
        if kept[first] and kept[second] and sides[first] != sides[second] and names[first] == names[second]:
            atoms.positions[first] += gaps[index] / 2
            kept[second] = False
    for _ in seam:
        room = column_tree(atoms.positions[kept], period).query(atoms.positions[seam])[0]
        if room.max() < _ROOM * spacing:
            break
        kept[seam[room.argmax()]] = True
    return atoms, kept


def check_crowding(atoms: Atoms, bicrystal: Bicrystal, center: Array, radius: float) -> None:
    """Refuse overlapping atoms anywhere, and a hole as large as a vacancy within ``radius`` of the center."""
    spacing, tree = nearest_distance(bicrystal), column_tree(atoms.positions, atoms.cell[1, 1])
    distances = tree.query(tree.data, k=2)[0][:, 1]
    if distances.min() < _OVERLAP * spacing:
        x, _, z = atoms.positions[distances.argmin()]
        raise InputError(
            f'Two atoms of the starting structure overlap, {distances.min():.2f} Å apart at x = {x:.1f}, z = {z:.1f} '
            f'Å. {_FIX}',
            'dislocation.center',
        )
    x, y, z = np.mgrid[-radius:radius:0.3, 0 : atoms.cell[1, 1] : 0.3, -radius:radius:0.3].reshape(3, -1)
    grid = np.column_stack([x + center[0], y, z + center[1]])[np.hypot(x, z) < radius]
    holes = tree.query(grid)[0]
    perfect = bicrystal.positions(bicrystal.sites_within(radius + 3 * spacing, center))
    usual = column_tree(perfect, bicrystal.periods[1, 1]).query(grid)[0].max()
    if holes.max() > max(_VACANCY * spacing, usual + 0.15 * spacing):
        x, _, z = grid[holes.argmax()]
        raise InputError(
            f'The starting structure has an unintended hole, {holes.max():.2f} Å in radius at x = {x:.1f}, '
            f'z = {z:.1f} Å. {_FIX}',
            'dislocation.center',
        )
