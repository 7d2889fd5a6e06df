"""The cylinder of atoms that is relaxed: a dislocation or a crack with its three regions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.contract import Defect, defect_of
from aiida_ilgf.defects.regions import atom_counts, axis_distances, radii_of, regions_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.waves import line_operator
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.couplings import site_indices


@dataclass(frozen=True, eq=False)
class Cluster:
    """A cylinder of atoms around a dislocation or a crack. The atoms are sorted by region. Those of regions 1 and 2 are
    the *sources*, on whose forces the Green's function acts.
    """

    atoms: Atoms
    """The atoms, which are periodic only along y."""
    regions: Array
    """1, 2 or 3 for each atom."""
    sites: Array
    """The site of the planar bicrystal through which G acts on each atom, (N, 2). Added planes share sites."""
    reference: Array
    """The positions of those sites, (N, 3)."""
    labels: Array
    """Labels that identify each column of atoms when the regions move, (N, 3)."""
    dislocation: Any
    """The description of the defect as it was inserted: a `Dislocation` with its center or, despite the name, a
    crack.
    """
    burgers: Array
    """The Burgers vector in Å, along x, y and z."""
    step: float
    """Rise of the interface along +x in Å. On the right of the dislocation, the interface is at z = 0."""
    center: Array
    """x and z of the regions' axis."""
    radii: Array
    load_sites: Array = field(default_factory=lambda: np.zeros((0, 2), dtype=int))
    load: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """The forces on ``load_sites`` whose response has been added to the far field so far."""
    elongation: Array = field(default_factory=lambda: np.zeros(2))
    """x and z in Å. The radii are measured from the segment between ``center − elongation`` and ``center +
    elongation``."""
    periods: int = 1
    """The length of the cluster along the line, in periods of the bicrystal."""
    turns: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    """The index of the period in which each atom's site lies, (N,), counted from 0."""

    def __post_init__(self) -> None:
        if self.periods == 1:
            object.__setattr__(self, 'turns', np.zeros(len(self.sites), dtype=int))

    @property
    def defect(self) -> Defect[Cluster]:
        """The kind of defect that the cluster holds."""
        return defect_of(self.dislocation)

    @property
    def reach(self) -> float:
        """The largest distance of region 3 from ``center``, in Å."""
        return float(self.radii[2] + np.linalg.norm(self.elongation))

    @property
    def line_sites(self) -> Array:
        """The sites, in the form of ``load_sites``: with ``turns`` as a third column if there are several periods."""
        return self.sites if self.periods == 1 else np.column_stack([self.sites, self.turns])

    @property
    def source_count(self) -> int:
        """The number of atoms in regions 1 and 2."""
        return int((self.regions < 3).sum())

    def moved(self, positions: Array, load: Array) -> Cluster:
        """Return the cluster at new positions, which result from the forces ``load`` (M, 3) on the sources."""
        sites, index = np.unique(
            np.vstack([self.load_sites, self.line_sites[: len(load)]]), axis=0, return_inverse=True
        )
        total = np.zeros((len(sites), 3))
        np.add.at(total, index, np.vstack([self.load, load]))
        return replace(self, atoms=placed(self.atoms, positions), load_sites=sites, load=total)

    def distances(self, points: Array) -> Array:
        """Return how far points (P, 2) lie from the axis of the regions, in Å."""
        return axis_distances(points, self.center, self.elongation)

    def select(self, indices: Array) -> Cluster:
        """Return the cluster of the atoms with these indices, which must keep the order of the regions."""
        names = 'atoms', 'regions', 'sites', 'reference', 'labels', 'turns'
        return replace(self, **{name: getattr(self, name)[indices] for name in names})


def build_cluster(green: GreenFunction, dislocation: Any, regions: Sequence[float | str]) -> Cluster:
    """Return a cluster of three regions around a defect, with the atoms displaced by its far field.

    :param green: The Green's function of the bicrystal.
    :param dislocation: A `Dislocation`, or a crack.
    :param regions: The three outer radii, in Å or as texts such as ``['4b', '8b', '12b']``.
    """
    return defect_of(dislocation).insert(green, dislocation, regions)


def repeated(cluster: Cluster, count: int) -> Cluster:
    """Return the same state, repeated ``count`` times along the line. The images of each atom follow it directly."""
    if count == 1:
        return cluster
    periods, images = count * cluster.periods, np.tile(np.arange(count), len(cluster.atoms))
    longer = cluster.select(np.repeat(np.arange(len(cluster.atoms)), count))
    length = cluster.atoms.cell.array[1]
    atoms = placed(longer.atoms, longer.atoms.positions + np.outer(images, length), longer.atoms.cell * [1, count, 1])
    loaded = np.pad(cluster.load_sites, [(0, 0), (0, 3 - cluster.load_sites.shape[1])])
    return replace(
        longer,
        atoms=atoms,
        reference=longer.reference + np.outer(images, length),
        dislocation=cluster.dislocation.model_copy(update={'periods': periods}),
        load_sites=np.vstack([loaded + np.array([0, 0, image * cluster.periods]) for image in range(count)]),
        load=np.tile(cluster.load, (count, 1)),
        periods=periods,
        turns=longer.turns + images * cluster.periods,
    )


def recentered(
    green: GreenFunction, cluster: Cluster, center: Array, radii: Array | None = None, elongation: Array | None = None
) -> Cluster:
    """Return the same state with the regions around another axis, and optionally with other radii or elongation.

    Atoms that stay keep their positions. New ones come from the far field and the response to the load so far.
    """
    center, radii = np.asarray(center, dtype=float), cluster.radii if radii is None else radii_of(list(radii))
    elongation = cluster.elongation if elongation is None else np.asarray(elongation, dtype=float)
    atom_counts(green.constants.bicrystal.grains, radii, cluster.periods, float(np.linalg.norm(elongation)))
    if cluster.distances(center[None])[0] > cluster.radii[2]:
        raise InputError('The new center lies outside the old regions. Move the center a shorter distance.', 'center')
    cluster = cluster.defect.carried(green, cluster, center)
    fresh = cluster.defect.far_field(green, replace(cluster, center=center, radii=radii, elongation=elongation))
    positions = fresh.atoms.positions.copy()
    if len(cluster.load):
        response = cluster.defect.response(green, cluster)
        positions += line_operator(response, fresh.line_sites, cluster.load_sites, cluster.periods)(cluster.load)
    old = shared_atoms(fresh, cluster)
    stay = old >= 0
    # Only the outer atoms have followed G alone, so they measure the rigid drift of the cluster.
    outer = stay & (cluster.regions[old] == cluster.regions[old[stay]].max())
    drifts = cluster.atoms.positions[old[outer]] - positions[outer]
    positions += drifts[0] + along_line(drifts - drifts[0], fresh.atoms.cell[1, 1] / fresh.periods).mean(axis=0)
    positions[stay] = cluster.atoms.positions[old[stay]]
    return replace(fresh, atoms=placed(fresh.atoms, positions), load_sites=cluster.load_sites, load=cluster.load)


def undislocated(green: GreenFunction, cluster: Cluster) -> tuple[Atoms, Array]:
    """Return the cylinder of the same shape without the dislocation, and the index of each source's site in that
    cylinder.

    In DFT, the forces on this cylinder are caused by its surface, and they are subtracted from the forces on the
    cluster.
    """
    bicrystal = green.constants.bicrystal
    sites, count = bicrystal.sites_within(cluster.reach + 1, cluster.center), cluster.source_count
    distances, sources = cluster.distances(bicrystal.positions(sites)[:, ::2]), cluster.sites[:count]
    sites = sites[(regions_of(distances, cluster.radii) < 4) | (site_indices(sites, sources) >= 0)]
    atoms = cluster.defect.background(green, cluster, sites).repeat((1, cluster.periods, 1))
    return atoms, site_indices(sources, sites) + len(sites) * cluster.turns[:count]


def shared_atoms(cluster: Cluster, other: Cluster) -> Array:
    """Return the index of each atom in another cluster of the same dislocation, or −1 where that one lacks it."""
    columns, known = (part.labels @ [[1, 0], [2, 0], [0, other.periods]] for part in (cluster, other))
    # An atom of an added plane can have another site in each cluster, whose periods are then counted differently.
    some = site_indices(columns, known)
    gaps = (cluster.reference - other.reference[some])[:, 1] * other.periods / other.atoms.cell[1, 1]
    turns = (other.turns[some] + np.rint(gaps).astype(int)) % other.periods
    return site_indices(columns + np.outer(turns, [0, 1]), known + np.outer(other.turns, [0, 1]))
