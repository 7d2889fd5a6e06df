"""The work of separating a bicrystal along a plane, and how the two faces relax."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from aiida_ilgf.defects.columns import nearest_distance
from aiida_ilgf.defects.crack.cut import gaps_between, plane_at
from aiida_ilgf.defects.distortion import smooth_step
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.procedure import Procedure, Request
from aiida_ilgf.relaxation.settings import RelaxationSettings

DEPTH = 20.0
"""The largest depth of a slab, in Å. At this depth, the two surfaces of each side are farther apart than any cutoff."""
_VACUUM = 10.0
"""Gap in Å between the two faces, and between the slab and its periodic image."""
_CLOSE = 1.25
"""A plane is relaxed only if its unrelaxed work is within this factor of the least."""
_EQUAL = 1e-3
"""Planes whose works differ by less than this fraction count as equal, and the one nearest to the interface is
taken.
"""


@dataclass(frozen=True, eq=False)
class Separation:
    """A bicrystal that is separated along one plane."""

    height: float
    """z of the plane in Å."""
    work: float
    """The energy of the two relaxed faces minus that of the joined bicrystal, in eV/Å²."""
    stress: float
    """The surface stress along x of both faces together, minus that of the joined bicrystal, in eV/Å²."""
    first_row: int
    relaxation: Array
    """The displacements of the rows from ``first_row`` on, relative to the interior of their own side, (R, 3) in Å."""


def separating(bicrystal: Bicrystal, height: float | None = None, depth: float = DEPTH) -> Procedure[Separation]:
    """Separate a slab of the bicrystal and relax its faces. The faces keep the periods of the interface.

    :param height: z of the plane in Å. The default is the weakest plane within a bond's length of z = 0.
    :param depth: How far the slab reaches to each side, in Å. Its outer surfaces cancel.
    """
    heights = _planes(bicrystal) if height is None else np.array([plane_at(bicrystal, height)])
    rows, slab = slab_between(bicrystal, heights.min() - depth, heights.max() + depth)
    levels = bicrystal.row_positions(rows)[:, 2]
    (joined,) = yield Request([slab], 'interface', mode='atoms', note='Relaxing a slab of the bicrystal')
    assert joined.atoms is not None
    starts = [placed(slab, joined.atoms.positions + np.outer(levels > z, [0, 0, _VACUUM])) for z in heights]
    chosen = [0]
    if len(heights) > 1:
        rigid = yield Request(starts, 'interface', 'stress', note=f'Separating the slab along {len(heights)} planes')
        chosen = _rivals(np.array([result.energy - joined.energy for result in rigid]))
    shaken = [_shaken(starts[index], np.abs(levels - heights[index]) < depth / 3) for index in chosen]
    parted = yield Request(shaken, 'interface', mode='atoms', note='Relaxing the faces')

    area = bicrystal.periods[0, 0] * bicrystal.periods[1, 1]
    works = np.array([(one.energy - joined.energy) / area if one.converged else np.inf for one in parted])
    if not (joined.converged and 0 < works.min() < np.inf):
        raise ConvergenceError(
            'The work of separation is not positive, or the slabs used to compute it have not relaxed. Check that the '
            'engine can treat a free surface.'
        )
    best = min(np.flatnonzero(works <= (1 + _EQUAL) * works.min()), key=chosen.__getitem__)
    result, start, plane = parted[best], starts[chosen[best]], float(heights[chosen[best]])
    assert result.atoms is not None
    moves = find_mic(result.atoms.positions - start.positions, slab.cell)[0]
    stress = float((result.stress - joined.stress)[0, 0] * slab.cell[2, 2])
    return Separation(plane, float(works[best]), stress, int(rows[0]), _near_the_faces(moves, levels - plane))


def _planes(bicrystal: Bicrystal) -> Array:
    """Return the planes at the interface, nearest first. In one crystal they span a layer."""
    reach = max(nearest_distance(bicrystal), bicrystal.above.cell[2, 2] / 2)
    middles = gaps_between(bicrystal, -reach, reach)[0]
    middles = middles[np.abs(middles) <= max(reach, np.abs(middles).min())]
    return middles[np.lexsort([-middles, np.abs(middles).round(2)])]


def slab_between(bicrystal: Bicrystal, bottom: float, top: float) -> tuple[Array, Atoms]:
    """Return the rows and the periodic cell of a slab, with room to separate it. It ends in wide gaps."""
    ends = []
    for z, layer in ((bottom, bicrystal.below), (top, bicrystal.above)):
        middles, widths = gaps_between(bicrystal, z - layer.cell[2, 2] / 2, z + layer.cell[2, 2] / 2)
        ends.append(middles[np.lexsort([np.abs(middles - z), -widths.round(1)])[0]])
    rows = bicrystal.rows_between(*ends)
    rows = np.arange(rows.min(), rows.max() + 1)
    cells = -np.floor(bicrystal.row_positions(rows)[:, 0] / bicrystal.periods[0, 0]).astype(int)
    atoms = bicrystal.atoms(np.column_stack([rows, cells]))
    atoms.pbc = True
    cell = np.vstack([bicrystal.periods, [0, 0, np.ptp(atoms.positions[:, 2]) + 2 * _VACUUM]])
    return rows, placed(atoms, atoms.positions - [0, 0, atoms.positions[:, 2].min() - _VACUUM / 2], cell)


def _rivals(works: Array) -> list[int]:
    """Return the planes that are worth relaxing, given their unrelaxed works. Of equal ones, the first is kept."""
    distinct = [i for i, work in enumerate(works) if not np.isclose(works[:i], work, _EQUAL, 0).any()]
    close = [i for i in distinct if works[i] - works.min() <= (_CLOSE - 1) * abs(works.min())]
    return sorted(close, key=works.__getitem__)


def _shaken(atoms: Atoms, chosen: Array) -> Atoms:
    """Return the atoms with some of them displaced at random, so that a face can leave a symmetric saddle."""
    moves = np.random.default_rng(0).uniform(-2, 2, (len(atoms), 3)) * RelaxationSettings().shake
    return placed(atoms, atoms.positions + chosen[:, None] * moves)


def _near_the_faces(moves: Array, levels: Array) -> Array:
    """Return the displacements of rows at given heights above the plane, relative to the middle of their side. They are
    zero beyond that middle.
    """
    result = np.zeros_like(moves)
    for side in (levels < 0, levels > 0):
        depths = np.abs(levels[side]) / np.abs(levels[side]).max()
        middle = np.average(moves[side], axis=0, weights=np.exp(-(((depths - 0.55) / 0.12) ** 2)) + 1e-12)
        result[side] = (moves[side] - middle) * (1 - smooth_step(depths, 0.4, 0.7))[:, None]
    return result
