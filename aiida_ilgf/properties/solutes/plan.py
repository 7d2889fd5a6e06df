"""Which solutes go on which sites, and in which clusters. None of this needs forces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster, recentered
from aiida_ilgf.defects.columns import column_tree
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.memory import check_cluster_memory
from aiida_ilgf.defects.regions import atom_counts, radii_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.properties.settings import VACANCY, SoluteSettings
from aiida_ilgf.properties.solutes.hosts import plain_cluster
from aiida_ilgf.properties.solutes.sites import Site, atom_sites, holes, representatives

_NEIGHBORS = 12
"""The number of nearest neighbors in a close-packed crystal."""
_APART = 7.0
"""The least distance in Å between the solutes along the line, unless ``periods`` says otherwise."""
_BEYOND = np.array([3.0, 9.0, 19.0])
"""How far in Å the regions reach beyond the sites, if neither a core nor the user gives them."""


@dataclass(frozen=True, eq=False)
class Task:
    """One element on one distinct site."""

    element: str
    copies: tuple[Site, ...]
    """That site and its symmetry-equivalent sites."""
    number: int

    @property
    def site(self) -> Site:
        """The site that is computed."""
        return self.copies[0]

    @property
    def kind(self) -> tuple[str, str]:
        """The species that is added and the one that is removed. The energies of two tasks can be compared if these
        agree.
        """
        return self.element, self.site.host


@dataclass(frozen=True, eq=False)
class Flat:
    """The interface without the core."""

    cluster: Cluster
    tasks: list[Task]
    alike: dict[Task, Task]
    """For each task at the core, the task on the corresponding site of the flat interface."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that is to be relaxed. The clusters are not yet repeated to the spacing of the solutes."""

    cluster: Cluster
    core: Array | None
    """x and z of its core, if it has one."""
    periods: int
    tasks: list[Task]
    references: list[tuple[Cluster, list[Task]]]
    """Clusters deep in the crystals, and the tasks in each."""
    flat: Flat | None
    """The flat interface, which is a second reference for the sites of a core at an interface."""


def check_solutes(
    settings: SoluteSettings,
    dislocation: Dislocation | None,
    grains: Grains,
    regions: Sequence[float | str] | None,
    *,
    perfect: bool = False,
    surrogate: bool = False,
) -> None:
    """Refuse solutes that are bound to fail. The engine itself checks whether it supports ``settings.symbols``.

    :param settings: The solutes.
    :param dislocation: The dislocation, or None for segregation to the interface.
    :param grains: The two crystals in the frame.
    :param regions: The three outer radii, in Å or as in ``'12b'``. They may be None without a dislocation.
    :param perfect: Whether the two crystals are one, with no interface between them.
    :param surrogate: Whether there is a surrogate.
    """
    if dislocation is None and perfect:
        raise InputError('A perfect crystal has no defect for solutes to bind to. Add a dislocation.', 'solutes')
    if settings.rank_by and settings.best is None:
        raise InputError(
            'rank_by has no effect without solutes.best. Set solutes.best to the number of sites to compute.',
            'solutes.rank_by',
        )
    if settings.rank_by == 'surrogate' and not surrogate:
        raise InputError(
            'There is no surrogate to rank the sites. Add a surrogate, or set solutes.rank_by: misfit.',
            'solutes.rank_by',
        )
    hosts = {*grains.lower.symbols, *grains.upper.symbols}
    if settings.sites == 'substitutional' and len(hosts) == 1 and hosts <= set(settings.elements):
        raise InputError(f'{hosts.pop()} is the host element. Give another element, or vacancy.', 'solutes.elements')
    radii = _radii(settings, regions, character_of(dislocation, grains).burgers if dislocation else None)
    if settings.radius > radii[0]:
        raise InputError(
            f'The sites reach {settings.radius:g} Å, beyond region 1, whose radius is {radii[0]:.1f} Å. Enlarge the '
            'regions, or give a smaller radius.',
            'solutes.radius',
        )
    periods = _periods(settings, grains, dislocation.periods if dislocation else 1)
    check_cluster_memory(atom_counts(grains, radii, periods)[1], periods)


def planned(
    green: GreenFunction,
    settings: SoluteSettings,
    core: Cluster | None,
    regions: Sequence[float | str] | None,
    surrogate: bool,
) -> Plan:
    """Return the plan for a relaxed core, or for the interface within ``regions``."""
    bicrystal, place = green.constants.bicrystal, None
    grains, regions = bicrystal.grains, regions if core is None else list(core.radii)
    check_solutes(
        settings, core.dislocation if core else None, grains, regions, perfect=bicrystal.is_perfect, surrogate=surrogate
    )
    if core is None:
        cluster = plain_cluster(green, np.zeros(2), _radii(settings, regions, None))
        tasks = _tasks(green, cluster, settings, cluster.center, settings.radius, planar=True)
    else:
        cluster, place = core, core_position(core, bicrystal)
        if core.distances(place[None])[0] + settings.radius > (2 * core.radii[0] + core.radii[1]) / 3:
            cluster = recentered(green, core, place)
        tasks = _tasks(green, cluster, settings, place, settings.radius)
    if not tasks:
        raise InputError(f'No site lies within {settings.radius:g} Å. Give a larger radius.', 'solutes.radius')
    periods = _periods(settings, grains, cluster.periods)
    flat = None if place is None or bicrystal.is_perfect else _flat(green, settings, cluster, place, tasks)
    return Plan(cluster, place, periods, tasks, _references(green, settings, cluster, core, tasks), flat)


def _flat(
    green: GreenFunction, settings: SoluteSettings, core: Cluster, place: Array, tasks: list[Task]
) -> Flat | None:
    """Return the flat interface, unless the core is so far from it that the regions do not reach it.

    Corresponding sites agree best in their height over the interface, and in the distances to their nearest neighbors.
    """
    if abs(place[1] + core.step / 2) > core.radii[1]:
        return None
    cluster = plain_cluster(green, np.zeros(2), core.radii, core)
    heights = {task: task.site.position[2] + core.step * (task.site.position[0] < place[0]) for task in tasks}
    reach = min(max(map(abs, heights.values())) + packing_distance(green.constants.bicrystal) / 2, core.radii[0])
    own = _tasks(green, cluster, settings, cluster.center, reach, planar=True, symmetry=True)

    def marks(atoms: Atoms, site: Site, height: float) -> Array:
        tree = column_tree(atoms.repeat((1, 3, 1)).positions, 3 * atoms.cell[1, 1])
        return np.append(tree.query(site.position, k=_NEIGHBORS + 1)[0], height)

    choices = [(task, marks(cluster.atoms, site, site.position[2])) for task in own for site in task.copies]
    alike = {}
    for task in tasks:
        wanted = marks(core.atoms, task.site, heights[task])
        if gaps := [(np.linalg.norm(found - wanted), other) for other, found in choices if other.kind == task.kind]:
            alike[task] = min(gaps, key=lambda pair: pair[0])[1]
    return Flat(cluster, [task for task in own if task.kind in {one.kind for one in tasks}], alike)


def _radii(settings: SoluteSettings, regions: Sequence[float | str] | None, burgers: Array | None) -> Array:
    return settings.radius + _BEYOND if regions is None else radii_of(regions, burgers)


def _periods(settings: SoluteSettings, grains: Grains, own: int) -> int:
    """Return the spacing of the solutes in shortest periods, for a core that is ``own`` periods long."""
    periods = settings.periods or own * ceil(_APART / grains.periods[1, 1] / own)
    if periods % own:
        raise InputError(f'The core repeats every {own} periods. Give a multiple of {own}.', 'solutes.periods')
    return periods


def _references(
    green: GreenFunction, settings: SoluteSettings, cluster: Cluster, core: Cluster | None, tasks: list[Task]
) -> list[tuple[Cluster, list[Task]]]:
    """Return the corresponding sites deep in the lower crystal, and in the upper one for kinds of atoms that the lower
    lacks.
    """
    bicrystal, references, wanted = green.constants.bicrystal, [], {task.kind for task in tasks}
    edges = bicrystal.row_positions(np.array([bicrystal.measured.start - 1, bicrystal.measured.stop]))[:, 2]
    for edge, sign, layer in zip(edges, (-1, 1), (bicrystal.below, bicrystal.above), strict=True):
        center = np.array([0, edge + sign * 2 * cluster.radii[2]])
        deep = plain_cluster(green, center, cluster.radii, core)
        # One layer holds every site of a crystal, and all of them are equivalent by a symmetry of the crystal.
        found = _tasks(green, deep, settings, center, layer.cell[2, 2] / 2 + 0.01, planar=True, symmetry=True)
        if found := [task for task in found if task.kind in wanted]:
            references.append((deep, found))
        if not (wanted := wanted - {task.kind for task in found}):
            return references
    raise InputError(
        'The bulk crystals have no site of this type to use as a reference. Change solutes.sites (substitutional or '
        'interstitial).',
        'solutes.sites',
    )


def _tasks(
    green: GreenFunction,
    cluster: Cluster,
    settings: SoluteSettings,
    center: Array,
    radius: float,
    *,
    planar: bool = False,
    symmetry: bool = False,
) -> list[Task]:
    """Return the tasks within a radius of a line or, if ``planar``, of one period of the plane through it."""
    bicrystal, atoms = green.constants.bicrystal, cluster.atoms
    unit, half = packing_distance(bicrystal), bicrystal.periods[0, 0] / 2
    extent = np.hypot(radius, half + 0.1) if planar else radius
    if extent > cluster.radii[1] or extent + unit > cluster.radii[2]:
        raise InputError(
            f'The sites reach {extent:.1f} Å from the center of the regions, and so come too close to the edge of the '
            'cluster. Enlarge the regions.',
            'regions',
        )
    tasks, groups, count = [], {}, 0
    for element in settings.elements:
        finder = holes if settings.sites == 'interstitial' and element != VACANCY else atom_sites
        if finder not in groups:
            sites = finder(atoms, center, extent, unit)
            if planar:
                gaps = [(site.position[::2] - center, site) for site in sites]
                inside = [(abs(z), site) for (x, z), site in gaps if abs(z) <= radius and -half < x - 0.037 <= half]
                sites = [site for _, site in sorted(inside, key=lambda pair: round(pair[0], 3))]
            reach = max(min(cluster.radii[0], cluster.radii[2] - extent - unit), 1.1 * unit)
            leaders = representatives(atoms, sites, reach) if symmetry or settings.symmetry else range(len(sites))
            alike = [
                tuple(s for s, own in zip(sites, leaders, strict=True) if own == one) for one in sorted(set(leaders))
            ]
            groups[finder], count = list(enumerate(alike, count)), count + len(alike)
        for number, copies in groups[finder]:
            if copies[0].atom is None or atoms[copies[0].atom].symbol != element:
                tasks.append(Task(element, copies, number))
    return tasks
