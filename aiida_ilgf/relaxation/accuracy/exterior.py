"""The anharmonic exterior: a large cylinder around the cluster, whose unbalanced forces are applied to G as a further
load.

G balances the harmonic forces beyond region 2. The remaining anharmonic forces fall as b²/r³, and strain the core in
proportion to 1/R² if they are neglected beyond a radius R. A load on the exterior leaves no harmonic force on the
sources, so it does not disturb their relaxation.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from ase import Atoms
from scipy.sparse.linalg import LinearOperator, gmres

from aiida_ilgf.defects.cluster import Cluster, recentered, shared_atoms
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.regions import strong_reach
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants
from aiida_ilgf.relaxation.accuracy.bonds import HarmonicBonds
from aiida_ilgf.relaxation.minimizer import compliance
from aiida_ilgf.relaxation.minimizer.lbfgs import MEMORY, STRIDE, newton_move
from aiida_ilgf.relaxation.minimizer.state import Move, farthest, is_white, largest
from aiida_ilgf.relaxation.model.fit import SMALL

REACH = 3.0
"""The outer radius of the exterior's load, divided by that of region 2. This leaves a ninth of the error."""
_ANHARMONIC = 0.12
"""A force in eV/Å beyond region 2 that is too large to be a small correction to the harmonic crystal."""
_UNBALANCED = 0.03
"""The fraction of the exterior's harmonic forces that one step may leave."""


@dataclass(frozen=True, eq=False)
class Balance:
    """The state of the iteration that balances the forces on the exterior."""

    load: Array | float = 0.0
    """On the exterior, (E, 3) in eV/Å."""
    buffer: Array | None = None
    """The displacements of region 3 with which the exterior's forces were last evaluated."""
    secants: tuple[Array, ...] = ()
    """For each of the latest steps, its load, the response to that load, and the decrease of the forces, (3, E, 3)."""
    last: Array | None = None
    """The same for the latest step, with the forces before it in place of their decrease."""
    steps: int = 0
    """How many steps have been made since the latest force call."""
    given_up: bool = False
    """Whether the forces were so large that the exterior is left harmonic."""

    def lag(self, move: Move) -> float:
        """Return how far in Å a move has taken region 3 from where the exterior was last balanced."""
        if self.buffer is None:
            return np.inf
        shifts = move.shifts[len(move.load) :] - self.buffer
        return farthest(shifts - shifts.mean(axis=0))


@dataclass(frozen=True, eq=False)
class Exterior:
    """The cylinder around a cluster. ``wide`` is a larger cluster with more sources, whose first atoms are those of the
    original.
    """

    green: GreenFunction
    cluster: Cluster
    wide: Cluster

    @property
    def outer(self) -> slice:
        """The atoms of ``wide`` that carry the exterior's load."""
        return slice(self.cluster.source_count, self.wide.source_count)

    @cached_property
    def bonds(self) -> HarmonicBonds:
        """The harmonic crystal on the bonds of ``wide``."""
        return HarmonicBonds(self.green.constants, self.wide)

    def padded(self, load: Array | float) -> Array:
        """Return a load on the exterior as one on all sources of ``wide``."""
        whole = np.zeros((self.wide.source_count, 3))
        whole[self.outer] = load
        return whole

    def respond(self, load: Array) -> Array:
        """Return the displacements of all atoms of ``wide`` under a load on all of its sources."""
        return compliance.flexible(self.green, self.wide, dense=False)(load)

    def move(self, load: Array | float) -> Move:
        """Return the move of the cluster under a load (E, 3) on the exterior."""
        shifts, none = self.respond(self.padded(load)), np.zeros((self.cluster.source_count, 3))
        return Move(shifts[: len(self.cluster.atoms)] - shifts[: len(none)].mean(axis=0), none, none, load)

    def around(self, move: Move) -> Atoms:
        """Return the whole cylinder around the cluster after a move."""
        load, count, size = self.padded(move.exterior), len(move.load), len(move.shifts)
        load[:count] = move.load
        shifts = self.respond(load)
        shifts += (move.shifts - shifts[:size])[count:].mean(axis=0)
        shifts[:size] = move.shifts
        return placed(self.wide.atoms, self.wide.atoms.positions + shifts)

    def loaded(self, cluster: Cluster, load: Array | float) -> Cluster:
        """Return a state of the cluster with a load on the exterior added to its own."""
        wide = replace(self.wide, load_sites=cluster.load_sites, load=cluster.load)
        both = wide.moved(wide.atoms.positions, self.padded(load))
        return replace(cluster, load_sites=both.load_sites, load=both.load)

    def balancing_load(self, forces: Array) -> Array:
        """Return the load (E, 3) on the exterior that would cancel the forces (E, 3) there, if they were harmonic.

        The load equals those forces except along the cut, where the actual bonds differ from those that G assumes.
        """

        def canceled(values: Array) -> Array:
            load = self.padded(values.reshape(-1, 3))
            return (load - self.bonds.mean(load) - self.bonds.change(self.respond(load)))[self.outer].ravel()

        operator = LinearOperator((forces.size, forces.size), canceled, dtype=float)
        return gmres(operator, forces.ravel(), forces.ravel(), rtol=_UNBALANCED, maxiter=1)[0].reshape(-1, 3)

    def step(self, balance: Balance, move: Move, forces: Array) -> tuple[Move, Balance]:
        """Return a step of the exterior's load, given the forces (E, 3) on the exterior after a move.

        The step is that of L-BFGS, since a strained interface can be far softer than the harmonic one. If the forces
        are large, the step removes the whole load, and the stated error is that of a harmonic exterior. Forces below
        the noise cause no step.
        """
        if largest(forces) > _ANHARMONIC:
            return self.move(-balance.load), Balance(given_up=True)
        if is_white(forces):
            return self.move(0.0), replace(
                balance, buffer=move.shifts[len(move.load) :], steps=balance.steps + 1, last=None
            )
        wanted, secants = self.balancing_load(forces), balance.secants
        if balance.steps and balance.last is not None:
            secants = (*secants, balance.last - [0 * wanted, 0 * wanted, wanted])[-MEMORY:]

        def respond(load: Array) -> Move:
            response = self.respond(self.padded(load))[self.outer]
            return Move(response, load, response)

        found = newton_move([(Move(shifts, load, shifts), fall) for load, shifts, fall in secants], wanted, respond)
        step = self.move(found.load)
        factor = min(STRIDE / 2 / (step.length + SMALL**2), 1)
        buffer = move.shifts[len(move.load) :]
        last = np.array([factor * found.load, factor * found.response, wanted])
        return factor * step, Balance(balance.load + last[0], buffer, secants, last, balance.steps + 1)


@lru_cache(maxsize=8)
def exterior_of(green: GreenFunction, cluster: Cluster) -> Exterior:
    """Return the exterior of a cluster in its state before any move."""
    _, second, third = cluster.radii
    buffer = max(third - second, harmonic_reach(green.constants) + 1)
    radius = max(REACH * second, third + buffer)
    # One mesh serves all that follows. The dense matrix of the paper's method would not fit into memory.
    reach = 2 * (cluster.reach + radius + buffer - third + np.abs(cluster.center).sum()) + 20
    exact = ExactGreenFunction.solve(green.constants, tolerance=SMALL / 10, reach=float(reach))
    wide = recentered(exact, cluster, cluster.center, np.array([second, radius, radius + buffer]))
    # The cluster's own atoms come as they are, since they may hold solutes, and keep their sites of G.
    added = wide.select(np.flatnonzero((shared_atoms(wide, cluster) < 0) & (wide.regions > 1)))
    sites, reference, labels, turns = (
        np.concatenate([getattr(cluster, name), getattr(added, name)])
        for name in ('sites', 'reference', 'labels', 'turns')
    )
    regions = np.concatenate([np.minimum(cluster.regions, 2), added.regions])
    wide = replace(
        wide,
        atoms=cluster.atoms + added.atoms,
        regions=regions,
        sites=sites,
        reference=reference,
        labels=labels,
        turns=turns,
    )
    return Exterior(exact, cluster, replace(wide, radii=np.array([cluster.radii[0], radius, radius + buffer])))


def harmonic_reach(constants: BicrystalForceConstants) -> float:
    """Return how far in Å any force constant reaches across the line, which is the depth to which a surface affects the
    forces of a potential.
    """
    return float(np.linalg.norm(constants.vectors(constants.interface)[:, ::2], axis=1).max())


@lru_cache(maxsize=8)
def can_balance(green: GreenFunction, cluster: Cluster) -> bool:
    """Whether the exterior is the plain bicrystal. Along a fault, the atoms have bonds that G does not include."""
    grains = green.constants.bicrystal.grains
    return has_planar_response(green, cluster) and not character_of(cluster.dislocation, grains).fault


def has_planar_response(green: GreenFunction, cluster: Cluster) -> bool:
    """Whether G is that of the plain bicrystal. This is false for a crack, which has its own correction for the
    exterior.
    """
    return cluster.defect.response(green, cluster) is green


def warn_of_anharmonic_exterior(green: GreenFunction, state: Cluster, forces: Array) -> None:
    """Warn of large anharmonic forces just beyond region 2, if region 3 is so thick that the surface cannot be their
    cause.
    """
    (_, second, third), depth = state.radii, packing_distance(green.constants.bicrystal)
    shell = (state.regions == 3) & (state.distances(state.reference[:, ::2]) < second + depth)
    sizes = np.abs(forces).max(axis=1) * shell
    if third - second < depth + strong_reach(green.constants) or sizes.max() < _ANHARMONIC:
        return
    # Harmonic forces are left along the cut, where G does not know the bonds. A fault has no force constants.
    bonds = HarmonicBonds(green.constants, replace(state, regions=np.minimum(state.regions, 2)))
    sizes = np.minimum(sizes, np.abs(forces - bonds.forces(state.atoms.positions)).max(axis=1)) * bonds.complete
    if sizes.max() > _ANHARMONIC:
        x, _, z = state.reference[sizes.argmax()]
        warnings.warn(
            f'An atom just beyond region 2, at x = {x:.1f}, z = {z:.1f} Å, has a force of {sizes.max():.2f} eV/Å, so '
            'the exterior is not harmonic there. The core may have altered the structure of the interface as far as '
            'this atom. Enlarge region 2.',
            IlgfWarning,
            stacklevel=2,
        )
