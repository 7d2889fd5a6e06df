"""The clusters into which solutes are put."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from aiida_ilgf.defects import edits
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.regions import regions_of
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.properties.settings import VACANCY
from aiida_ilgf.properties.solutes.sites import Site
from aiida_ilgf.relaxation.minimizer.descent import Descent, evaluating
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import State
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.ranking import straight_moves
from aiida_ilgf.relaxation.scales import MOVED
from aiida_ilgf.relaxation.settings import RelaxationSettings

_SHELL = 1.3
"""The neighbors of a point lie within this multiple of the distance to the nearest atom. It is below √2, the
ratio for the second shell of a close-packed crystal, and leaves room for a first shell that is distorted."""


@dataclass(frozen=True, eq=False)
class Host:
    """A relaxed cluster whose length along the line is the spacing of the solutes."""

    descent: Descent
    """Its relaxation. The problem holds the core, if there is one that can glide."""

    def with_defect(
        self, element: str, site: Site, stride: int, knowledge: Knowledge
    ) -> tuple[Problem, State, int | None]:
        """Put an element or a vacancy on a site. The site refers to the cluster before it was repeated ``stride``
        times.

        :return: The new problem, its unrelaxed state, and the index of the solute. That state has the host's energy,
            and the forces that the learned potential predicts.
        """
        problem, state, settings = self.descent.problem, self.descent.state, self.descent.settings
        host, rows = problem.reached(state.move), np.arange(len(problem.cluster.atoms))
        if site.atom is None:
            cluster, index = edits.with_atom(host, element, site.position)
            rows = np.insert(rows, index, -1)
        elif element == VACANCY:
            cluster, index = edits.without_atom(host, site.atom * stride), None
            rows = np.delete(rows, site.atom * stride)
        else:
            cluster, index = edits.substituted(host, site.atom * stride, element), site.atom * stride
        # A symmetric start could stay on a saddle. A vacancy has no atom to displace, so its neighbors are displaced.
        shaken = _neighbors(cluster, site.position) if index is None else np.array([index])
        moves = np.random.default_rng(settings.seed).uniform(-1, 1, (len(shaken), 3))
        cluster.atoms.positions[shaken] += moves * settings.shake

        def carried(values: Array, count: int = cluster.source_count) -> Array:
            return values[rows[:count]] * (rows[:count, None] >= 0)

        knowledge = knowledge.including(cluster.atoms.numbers)
        old, new = (knowledge.forces(one.atoms, one.source_count) for one in (host, cluster))
        outside, hold = carried(state.outside, len(rows)), None if problem.hold is None else carried(problem.hold)
        problem = replace(problem, cluster=cluster, surface=outside[: cluster.source_count], hold=hold, may_fail=True)
        return problem, State(problem.shift(), state.energy, carried(state.forces - old) + new, outside), index


def _neighbors(cluster: Cluster, point: Array) -> Array:
    """Return the indices of the atoms of regions 1 and 2 that surround a point."""
    arms = along_line(cluster.atoms.positions[: cluster.source_count] - point, cluster.atoms.cell[1, 1])
    distances = np.linalg.norm(arms, axis=1)
    return np.flatnonzero(distances < _SHELL * distances.min())


def is_done(descent: Descent, tolerance: float) -> bool:
    """Whether the energy of a point defect is known to a tolerance in eV.

    On a site where the core is about to reconstruct, the energy at first falls only slightly, along a soft mode. The
    remaining step must therefore also be short, unless the forces meet their tolerance.
    """
    short = (descent.trial.move - descent.state.move).stride < MOVED / 2
    return bool(descent.search.noise and descent.is_at_rest) or (
        descent.knows_energy(tolerance) and (short or descent.is_at_rest)
    )


def plain_cluster(green: GreenFunction, center: Array, radii: Array, like: Cluster | None = None) -> Cluster:
    """Return the regions around an axis without a dislocation, under the applied stress of the core ``like``."""
    bicrystal = green.constants.bicrystal
    sites = bicrystal.sites_within(radii[2] + 1, center)
    regions = regions_of(np.linalg.norm(bicrystal.positions(sites)[:, ::2] - center, axis=1), radii)
    sites, regions = sites[regions < 4], regions[regions < 4]
    atoms = bicrystal.atoms(sites) if like is None else like.defect.background(green, like, sites)
    labels, reference = np.pad(sites, [(0, 0), (1, 0)]), bicrystal.positions(sites)
    none = Dislocation(burgers_xyz=(0, 0, 0))
    return Cluster(atoms, regions, sites, reference, labels, none, np.zeros(3), 0.0, center, radii)


def glide_load(green: GreenFunction, core: Cluster) -> Array | None:
    """Return the forces (M, 3) under which G shifts a core along x, or None if it cannot glide that way."""
    ahead, behind = (straight_moves(green, core, core, sign * green.constants.bicrystal.periods[0]) for sign in (1, -1))
    return None if ahead is None or behind is None else Problem(green, core).equivalent(ahead - behind).load


def hosting(
    problem: Problem, settings: RelaxationSettings, knowledge: Knowledge, tolerance: float | None, note: str
) -> Procedure[Host]:
    """Relax a cluster until its energy is known to a ``tolerance`` in eV.

    Without a tolerance, all its forces are subtracted, so that it is in equilibrium without relaxing.
    """
    state = yield from evaluating(problem, problem.shift(), note)
    if tolerance is None:
        outside = np.vstack([state.forces, state.outside[problem.count :]])
        state = replace(state, forces=0 * state.forces, outside=outside)
        return Host(Descent(problem, settings, Search(knowledge, (state,)), Trial(state.move, state.forces)))
    descent = Descent.of(problem, settings, Search.at(problem, state, knowledge, settings.max_step))
    descent = yield from descent.until(lambda one: is_done(one, tolerance), note)
    if not is_done(descent, tolerance):
        raise ConvergenceError('The core does not converge even without a solute. Raise relaxation.max_steps.')
    return Host(descent)
