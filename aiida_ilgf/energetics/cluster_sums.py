"""The energy of a screw dislocation from the total energies of clusters, which is all that DFT provides.

A screw has the same atoms and the same surface as the perfect cluster, so the surface's energy cancels. The work that
the surface's forces do on the displacements remains, and is subtracted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, recentered
from aiida_ilgf.defects.columns import along_line, column_tree
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation, polar_angles
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.energetics.elastic import Circle, Limit
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.couplings import site_indices
from aiida_ilgf.procedure import Procedure, Request
from aiida_ilgf.relaxation.ranking import translation

CALLS = 3
"""The force calls that this takes."""
_CUT_BONDS = 5 / 32
"""The bonds that a surface cuts would have stored the energy of a layer this many bond lengths deep. It is half of the
mean of |n_r| over the directions n of bonds, weighted by their share (n_θ n_y)² of a screw's energy."""
_SKIN = 0.5
"""The depth in bond lengths over which the surface's stiffness is unknown: half of the outermost layer."""
_FAR = 8.0
"""The elastic energy is summed out to this many radii of the cluster. What partials add beyond falls as its square."""


def summing_clusters(green: GreenFunction, core: Cluster, prefactor: float) -> Procedure[Limit]:
    """Return the limit of the energy.

    The path leads from the perfect cluster to the far field, and from there to the relaxed core:

        E = E_core − E_perfect + s · (u − b θ / 2π) + ½ (f_far + f_core) · w + E_outside.

    Here s are the forces on the perfect cluster, u is the far field, and w is the relaxation from it. The forces f are
    those that the infinite bicrystal would not have: s on the sources, and all forces on region 3. E_outside is the
    elastic energy of the far field beyond the cluster, with that of the bonds which the surface has cut.
    """
    bicrystal = green.constants.bicrystal
    # Around a column of atoms, the cluster has the inversion center of the crystal if that has one there.
    core = recentered(green, core, bicrystal.positions(bicrystal.sites_within(core.radii[1], core.center)[:1])[0, ::2])
    start, length, count = _far_field(green, core), core.atoms.cell[1, 1], core.source_count
    structures = [placed(core.atoms, positions) for positions in (core.reference, start.atoms.positions)]
    note = 'Evaluating the energies of the perfect cluster, the elastic far field and the relaxed core'
    perfect, far, relaxed = yield Request([*structures, core.atoms], note=note)

    angles = polar_angles(core.reference[:, ::2], start.dislocation.center)
    field = start.atoms.positions - core.reference - np.outer(angles / (2 * np.pi), core.burgers)
    outside = (far.forces + relaxed.forces) / 2
    outside[:count] = perfect.forces[:count]
    works = np.vdot(perfect.forces, _smooth(field, core))
    works += np.vdot(outside, _smooth(core.atoms.positions - start.atoms.positions, core))
    energy = (relaxed.energy - perfect.energy + works) / length + _outside(green, start, prefactor)
    layer = prefactor * packing_distance(bicrystal) / core.radii[2]

    # A shear stress in the surface that goes all the way around the cluster exerts no force, but it does work on the
    # slip. A mirror or an inversion rules it out. Without one, its other even harmonics in θ tell its size.
    orders = np.arange(2, 2 * np.pi * core.radii[2] / packing_distance(bicrystal), 2)
    waves = np.exp(1j * np.outer(orders, polar_angles(core.reference[:, ::2], core.center)))
    ring = np.linalg.norm(waves @ perfect.forces[:, 1] / (2 * np.pi * orders)) * abs(core.burgers[1]) / length
    return Limit(float(energy + _CUT_BONDS * layer), float(np.hypot(ring, _SKIN * layer)), float(core.radii[2]))


def _far_field(green: GreenFunction, core: Cluster) -> Cluster:
    """Return the unrelaxed dislocation on the core's atoms, at the equivalent place nearest to the cluster's axis."""
    center = np.array(core.dislocation.center)
    x, z = center + translation(green.constants.bicrystal, core.center - center)[::2]
    start = core.defect.far_field(green, replace(core, dislocation=core.dislocation.moved_to((x, z))))
    return start.select(column_tree(start.reference, core.atoms.cell[1, 1]).query(core.reference)[1])


def _smooth(moves: Array, core: Cluster) -> Array:
    """Return displacements (N, 3) without whole periods along the line, and without the mean of those of region 3."""
    period, outer = core.atoms.cell[1, 1] / core.periods, core.regions == 3
    phase = np.angle(np.exp(2j * np.pi * moves[outer, 1] / period).sum())
    moves = along_line(moves - [0, phase * period / (2 * np.pi), 0], period)
    return moves - moves[outer].mean(axis=0)


def _outside(green: GreenFunction, start: Cluster, prefactor: float) -> float:
    """Return the elastic energy of the sites beyond the cluster within a large R, less prefactor × ln R, in eV/Å."""
    bicrystal, elastic = green.constants.bicrystal, ElasticBicrystal(*green.constants.stiffness)
    dislocation, circle = start.dislocation, Circle(_FAR * start.reach, Circle.rim_for(bicrystal))
    sites = bicrystal.sites_within(circle.radius + circle.rim / 2, dislocation.center)
    points = bicrystal.positions(sites[site_indices(sites, start.sites) < 0])[:, ::2]
    centers = [part.center for part in dislocation.partials] or [dislocation.center]
    vectors = character_of(dislocation, bicrystal.grains).partials
    lines = [ContinuumDislocation(elastic, *line) for line in zip(vectors, centers, strict=True)]
    stress, gradient = np.sum([x.stress(points) for x in lines], 0), np.sum([x.gradient(points) for x in lines], 0)
    densities = np.einsum('nij,nij->n', stress[:, :, ::2], gradient) / 2
    area = bicrystal.grains.lower.get_volume() / len(bicrystal.grains.lower) / bicrystal.periods[1, 1]
    weights = circle.weights(np.linalg.norm(points - dislocation.center, axis=1))
    return float(area * weights @ densities - prefactor * circle.mean(0))
