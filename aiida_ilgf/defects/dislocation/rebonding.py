"""Reconstruct the core of a tetrahedral crystal before the first force call.

The elastic field leaves dangling bonds in mirror-symmetric places, often too far apart to attract each other, and small
random displacements do not join them. The bonds are therefore chosen first, as many and as short as possible with at
most four per atom. With an even number of periods this is also done for a line that zigzags. The starting structure is
the network with the lowest strain energy in Keating's model, with the atoms at the minimum of that energy.

Lengths here are in units of the crystal's bond.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product

import numpy as np
from ase.data import covalent_radii
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp, minimize
from scipy.spatial import KDTree

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import is_tetrahedral, nearest_distance
from aiida_ilgf.defects.dislocation.burgers import Character
from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation, polar_angles
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

_SOUND = 1.15
"""A bond up to this length needs no reconstruction."""
_APART = 1.25
"""Two atoms that are not bonded keep at least this distance."""
_LONGEST = 1.75
"""Two atoms further apart than this are not joined. Second neighbors are at 1.63."""
_CORE = 4.0
"""The radius around each line within which atoms are moved."""
_VALLEY = np.sqrt(2)
"""The distance between the valleys in which a line rests on a {111} plane."""

_BENDING = 0.285
"""Keating's β / α, at its value for silicon."""
_BOND_ENERGY = 0.16
"""The energy of a bond in the units of `_Bonds.fitted`. For silicon that is 2 eV."""
_MARGIN = 0.004
"""The energy per period by which a zigzag line must be lower to be chosen. A line then stays straight in a valley, but
not between two valleys."""


def rebonded(cluster: Cluster, constants: BicrystalForceConstants, character: Character) -> Cluster:
    """Return the starting structure with its core reconstructed, if the crystal is tetrahedral and the core is not."""
    if not is_tetrahedral(constants.bicrystal):
        return cluster
    bond, dislocation = nearest_distance(constants.bicrystal), cluster.dislocation
    lines = np.array([part.center for part in dislocation.partials] or [dislocation.center])
    distances = KDTree(lines).query(cluster.atoms.positions[:, ::2])[0] / bond
    free, positions = (distances < _CORE) & (cluster.regions == 1), cluster.atoms.positions / bond
    period, near = cluster.atoms.cell[1, 1] / bond, np.flatnonzero(distances < _CORE + 2 * _LONGEST)
    bonds = _Bonds.among(positions, period, near)
    sound = bonds.pairs[bonds.lengths(positions) < _SOUND]
    if (np.bincount(sound.ravel(), minlength=len(free))[free] == 4).all():
        return cluster
    radii = covalent_radii[cluster.atoms.numbers]
    sizes, least, best = radii / np.median(radii[sound].sum(axis=1)), np.inf, positions
    for index, moves in enumerate((0.0, *_zigzags(cluster, constants, character, lines))):
        trial = positions + free[:, None] * moves / bond
        bonds = _Bonds.among(trial, period, near)
        bonds = bonds.select((bonds.lengths(positions) < _SOUND) | free[bonds.pairs].all(axis=1))
        chosen = bonds.network(trial)
        energy, fitted = bonds.select(chosen).fitted(trial, free, sizes)
        energy += _MARGIN * cluster.periods * bool(index)
        # The model knows nothing of atoms that are not bonded, and must not be followed where it pushes them together.
        if energy < least - 1e-3 and bonds.select(~chosen).lengths(fitted).min() > _APART:
            least, best = energy, fitted
    return replace(cluster, atoms=placed(cluster.atoms, bond * best))


def _zigzags(
    cluster: Cluster, constants: BicrystalForceConstants, character: Character, lines: Array
) -> Iterator[Array]:
    """Yield the moves (N, 3) in Å by which every second period of the lines glides on to the next valley."""
    edge, bicrystal = character.burgers[::2], constants.bicrystal
    if cluster.periods % 2 or np.linalg.norm(edge) < 0.05:
        return
    glide = _VALLEY * nearest_distance(bicrystal) * edge / np.linalg.norm(edge)
    points, heights = cluster.reference[:, ::2], cluster.reference[:, 1] / bicrystal.periods[1, 1]
    elastic = ElasticBicrystal(*constants.stiffness)
    fields = [
        ContinuumDislocation(elastic, burgers, line) for burgers, line in zip(character.partials, lines, strict=True)
    ]
    for way, phase in product((1, -1), (0.0, 0.5)):
        behind = points - way * np.outer(np.sin(np.pi / 2 * (heights + phase)) ** 2, glide)
        after = [field.displacement(behind, polar_angles(points, field.center)) for field in fields]
        yield np.sum(after, axis=0) - np.sum([field.displacement(points) for field in fields], axis=0)


@dataclass(frozen=True, eq=False)
class _Bonds:
    """B bonds. Each is an *arm* of both its atoms: arm b leads from the first to the second, and arm B + b back."""

    pairs: Array
    """The two atoms, (B, 2)."""
    turns: Array
    """To which image of the second the bond leads, (B,)."""
    period: float

    @classmethod
    def among(cls, positions: Array, period: float, atoms: Array) -> _Bonds:
        """Return all bonds that could form between some atoms."""
        reach = int((np.ptp(positions[atoms, 1]) + _LONGEST) / period)
        images = positions[atoms] + np.arange(-reach, reach + 1)[:, None, None] * [0, period, 0]
        tree = KDTree(images.reshape(-1, 3))
        found = np.sort(KDTree(positions[atoms]).sparse_distance_matrix(tree, _LONGEST, output_type='ndarray'))
        image, second = np.divmod(found['j'], len(atoms))
        return cls(atoms[np.column_stack([found['i'], second])], image - reach, period).select(found['i'] < second)

    def select(self, mask: Array) -> _Bonds:
        return _Bonds(self.pairs[mask], self.turns[mask], self.period)

    @cached_property
    def arms(self) -> Array:
        """The atom, its neighbor and that one's image, (2 B, 3)."""
        return np.column_stack([np.vstack([self.pairs, self.pairs[:, ::-1]]), np.r_[self.turns, -self.turns]])

    @cached_property
    def angles(self) -> Array:
        """All pairs of arms of one atom, (A, 2)."""
        atoms = self.arms[:, 0]
        return np.array([two for atom in np.unique(atoms) for two in combinations(np.flatnonzero(atoms == atom), 2)])

    def vectors(self, positions: Array) -> Array:
        start, end, turns = self.arms.T
        return positions[end] - positions[start] + np.outer(turns, [0, self.period, 0])

    def lengths(self, positions: Array) -> Array:
        return np.linalg.norm(self.vectors(positions)[: len(self.pairs)], axis=1)

    def network(self, positions: Array) -> Array:
        """Select the largest set of shortest bonds that has at most four bonds per atom and no three-membered ring."""
        count, index = len(self.pairs), {tuple(arm): number for number, arm in enumerate(self.arms.tolist())}
        (_, one, turn), (_, other, other_turn) = self.arms[self.angles].transpose(1, 2, 0)
        third = np.array([index.get(arm, -1) for arm in zip(one, other, other_turn - turn, strict=True)])
        rings = np.unique(np.sort(np.column_stack([self.angles, third])[third >= 0] % count, axis=1), axis=0)
        valences = sparse.csr_array((np.ones(2 * count), (self.arms[:, 0], np.arange(2 * count) % count)))
        sides = sparse.csr_array(
            (np.ones(rings.size), rings.ravel(), 3 * np.arange(len(rings) + 1)), (len(rings), count)
        )
        rules = [LinearConstraint(valences, ub=4), LinearConstraint(sides, ub=2)]
        # The noise decides between mirror images, in the same way on every machine.
        worth = np.random.default_rng(0).normal(1 - (self.lengths(positions) - 1).clip(0) ** 2, 0.001)
        options = {'mip_rel_gap': 1e-9}
        return milp(-worth, integrality=1, bounds=Bounds(0, 1), constraints=rules, options=options).x > 0.5

    def fitted(self, positions: Array, free: Array, sizes: Array) -> tuple[float, Array]:
        """Return the minimum energy with respect to the ``free`` atoms, and the positions at that minimum.

        The rest length of a bond is the sum of its atoms' ``sizes``, which distinguishes bonds between like atoms of a
        compound.
        """
        first, second = np.vstack([self.angles, np.c_[: len(self.pairs), : len(self.pairs)]]).T
        ideal, weights = np.where(first == second, 1.0, -1 / 3), np.where(first == second, 1, _BENDING)
        moved, (start, end, _) = positions.copy(), self.arms.T
        ideal *= (sizes[start] + sizes[end])[first] * (sizes[start] + sizes[end])[second]

        def energy(values: Array) -> tuple[float, Array]:
            moved[free] = values.reshape(-1, 3)
            vectors, gradient = self.vectors(moved), np.zeros_like(moved)
            errors, pulls = (vectors[first] * vectors[second]).sum(axis=1) - ideal, np.zeros_like(vectors)
            np.add.at(
                pulls, np.r_[first, second], np.tile(weights * errors, 2)[:, None] * vectors[np.r_[second, first]]
            )
            np.add.at(gradient, np.r_[end, start], np.vstack([pulls, -pulls]))
            return weights @ errors**2 / 2, gradient[free].ravel()

        found = minimize(energy, positions[free].ravel(), jac=True, method='L-BFGS-B')
        moved[free] = found.x.reshape(-1, 3)
        return found.fun - _BOND_ENERGY * len(self.pairs), moved
