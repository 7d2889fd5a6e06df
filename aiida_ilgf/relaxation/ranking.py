"""Several cores of one dislocation: which are equal, and how their energies differ.

The difference is the work against the forces on regions 1 and 2 along a path on which the exterior stays in balance. It
equals the change in the cluster's energy, minus the work against the forces on region 3, which stem from the surface.
The latter vary slowly, so it is sufficient to evaluate the two ends and the middle of a straight path.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import lcm

import numpy as np
from ase import Atoms
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from aiida_ilgf.defects.cluster import Cluster, recentered, repeated, undislocated
from aiida_ilgf.defects.columns import along_line, column_tree
from aiida_ilgf.defects.dislocation.density import core_position, partial_positions
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.relaxation.minimizer.problem import boundary_errors
from aiida_ilgf.relaxation.scales import MOVED, OFF_SITE, RESOLUTION

TOLERANCE = 0.005
"""An energy whose error is below this value, in eV per period, always counts as reliable."""


@dataclass(frozen=True, eq=False)
class Ranking:
    """The relative energies of cores, in the order in which the cores were given."""

    groups: Array
    """Equal cores share a number."""
    energies: Array
    """In eV per shortest period of the line, above the lowest. NaN for a core that no path reaches."""
    errors: Array
    """Estimated error of each energy. The core from which all paths start has none."""
    reliable: bool
    """Whether every error is below 5 meV, or a third of the distance to the nearest other energy."""
    reason: str
    """Why the energies are not reliable. It is empty if they are."""


@dataclass(frozen=True, eq=False)
class _Paths:
    """Straight paths from one core to the other distinct ones, all on the same atoms."""

    groups: Array
    origin: int
    start: Cluster
    moves: dict[int, Array]
    reasons: list[str]


def group_cores(green: GreenFunction, cores: Sequence[Cluster]) -> list[int]:
    """Return a number for each core, from 0 up. Cores that differ by a lattice translation alone share one."""
    bicrystal, cores = green.constants.bicrystal, _equally_long(cores)
    places = [core_position(core, bicrystal) for core in cores]
    leaders: list[int] = []
    groups = []
    for index, core in enumerate(cores):
        equal = (_equal(bicrystal, cores[leader], places[leader], core, places[index]) for leader in leaders)
        groups.append(next((group for group, same in enumerate(equal) if same), len(leaders)))
        if groups[-1] == len(leaders):
            leaders.append(index)
    return groups


def comparison_structures(
    green: GreenFunction, cores: Sequence[Cluster], *, subtract_surface_forces: bool = True
) -> list[Atoms]:
    """Return what the engine must evaluate for ``rank_cores``: two structures per group, or none for a single group.

    Without ``subtract_surface_forces`` the last of them, the undislocated cluster, is left out.
    """
    paths = _paths(green, cores)
    if not paths.moves:
        return []
    atoms = paths.start.atoms
    along = [placed(atoms, atoms.positions + share * move) for move in paths.moves.values() for share in (0.5, 1)]
    return [atoms, *along, *([undislocated(green, paths.start)[0]] if subtract_surface_forces else [])]


def rank_cores(
    green: GreenFunction,
    cores: Sequence[Cluster],
    forces: Sequence[Array],
    energies: Sequence[float],
    *,
    subtract_surface_forces: bool,
) -> Ranking:
    """Rank the cores, given the forces and energies of their ``comparison_structures``."""
    paths = _paths(green, cores)
    start, count, reasons = paths.start, paths.start.source_count, list(paths.reasons)
    needed = (1 + 2 * len(paths.moves) + subtract_surface_forces) * bool(paths.moves)
    if min(len(forces), len(energies)) < needed:
        raise InputError(
            f'Ranking these cores needs {needed} results. Pass the forces and the energy of each comparison structure.',
            'forces',
        )
    surface = np.zeros((count, 3))
    if subtract_surface_forces and paths.moves:
        surface = forces[needed - 1][undislocated(green, start)[1]]

    values, parts = np.full(paths.groups.max() + 1, np.nan), np.full((paths.groups.max() + 1, 3), np.nan)
    values[paths.origin] = parts[paths.origin] = 0
    for number, (group, move) in enumerate(paths.moves.items()):
        works = np.array([(forces[index] * move).sum(axis=1) for index in (0, 2 * number + 1, 2 * number + 2)])
        simpson, push = np.array([1, 4, 1]) / 6 @ works, (surface * move[:count]).sum(axis=1)
        values[group] = energies[2 * number + 2] - energies[0] + simpson[count:].sum() + push.sum()
        # Simpson's rule is far closer than the trapezoidal rule.
        quadrature = abs((simpson - works[::2].mean(axis=0))[count:].sum()) / 10
        parts[group] = quadrature, *boundary_errors(start, simpson[:count] - push, push).values()
        if not np.isfinite(values[group]):
            reasons.append(f'The engine gave no finite energy for the core structure of group {group}.')

    values, errors = values / start.periods, np.linalg.norm(parts, axis=1) / start.periods
    causes = (
        'the numerical integration of the energy difference between distant cores. Enlarge the regions',
        'the anharmonic exterior. Enlarge region 2',
        "the forces from the cluster's surface. Thicken region 3",
    )
    for index in np.flatnonzero(errors > TOLERANCE):
        if errors[index] > np.nanmin(np.abs(np.delete(values, index) - values[index])) / 3:
            cause = causes[parts[index].argmax()]
            reasons.append(
                f'The energy of the core structure of group {index} is uncertain by {1000 * errors[index]:.0f} meV, '
                f'mostly from {cause}.'
            )
    values -= np.nanmin(values)
    return Ranking(paths.groups, values[paths.groups], errors[paths.groups], not reasons, ' '.join(reasons))


def _equally_long(cores: Sequence[Cluster]) -> list[Cluster]:
    periods = lcm(*(core.periods for core in cores))
    return [repeated(core, periods // core.periods) for core in cores]


def translation(bicrystal: Bicrystal, gap: Array) -> Array:
    """Return the translation of the bicrystal whose x and z are nearest to ``gap``."""
    along, rise = bicrystal.periods[0], bicrystal.above.cell[2] * bicrystal.is_perfect
    shift = rise * np.rint(gap[1] / bicrystal.above.cell[2, 2])
    return shift + along * np.rint((gap[0] - shift[0]) / along[0])


def _aligned(points: Array, others: Array, period: float) -> Array:
    """Return ``others`` without their rigid offset from the points. Each point has a counterpart among ``others``."""
    for _ in range(3):
        twins = column_tree(others, period).query(points)[1]
        others = others - np.median(along_line(others[twins] - points, period), axis=0)
    return others


def _equal(bicrystal: Bicrystal, core: Cluster, place: Array, other: Cluster, other_place: Array) -> bool:
    shift, period = translation(bicrystal, place - other_place), core.atoms.cell[1, 1]
    if np.linalg.norm(other_place + shift[::2] - place) > 2 * RESOLUTION:
        return False
    near = np.linalg.norm(core.reference[:, ::2] - place, axis=1) < min(core.radii[0], other.radii[0])
    points = core.atoms.positions[near]
    for along in np.outer(np.arange(core.periods) / core.periods, [0, period, 0]):
        gaps, twins = column_tree(_aligned(points, other.atoms.positions + shift + along, period), period).query(points)
        if gaps.max() < MOVED and (core.atoms.numbers[near] == other.atoms.numbers[twins]).all():
            return True
    return False


def _paths(green: GreenFunction, cores: Sequence[Cluster]) -> _Paths:
    if not cores:
        raise InputError('There is no core to rank. Give at least one.', 'cores')
    for core in cores:
        if not np.allclose([*core.burgers, core.step], [*cores[0].burgers, cores[0].step], atol=1e-3) or (
            core.dislocation.stress != cores[0].dislocation.stress
        ):
            raise InputError(
                'These cores differ in Burgers vector, step or stress. Rank only cores of the same dislocation under '
                'the same stress.',
                'cores',
            )
    bicrystal, groups = green.constants.bicrystal, np.array(group_cores(green, cores))
    leaders = _equally_long([cores[index] for index in np.unique(groups, return_index=True)[1]])
    if len(leaders) == 1:
        return _Paths(groups, 0, cores[0], {}, [])

    places = np.array([core_position(core, bicrystal) for core in leaders])
    origin = int(np.abs(places[:, 1] - np.median(places[:, 1])).round(6).argmin())
    shifts = np.array([translation(bicrystal, places[origin] - place) for place in places])
    places += shifts[:, ::2]
    radii = leaders[origin].radii
    near = places[np.linalg.norm(places - places[origin], axis=1) < 2 * radii[0]]
    center = (near.min(axis=0) + near.max(axis=0)) / 2
    start = recentered(green, leaders[origin], center)
    moves, reasons = {}, []
    if any(cores[0].dislocation.stress or ()) and shifts.any():
        reasons.append(
            'The cores were translated to a common position, so their energies omit the work done by the applied '
            'stress.'
        )
    for group, (core, shift) in enumerate(zip(leaders, shifts, strict=True)):
        reach = start.distances(partial_positions(core, bicrystal) + shift[::2]).max()
        if reach > (radii[0] + radii[1]) / 2:
            reasons.append(
                f'Region 1 is too small to contain all the cores. The core of group {group} lies {reach:.0f} Å from '
                'the center of the region. Enlarge region 1.'
            )
        elif group != origin:
            move = straight_moves(green, start, core, shift)
            if move is None:
                reasons.append(f'The core structures of groups {group} and {origin} have different numbers of atoms.')
            else:
                moves[group] = move
    return _Paths(groups, origin, start, moves, reasons)


def straight_moves(green: GreenFunction, start: Cluster, core: Cluster, shift: Array) -> Array | None:
    """Return the moves (N, 3) from ``start`` to a core moved by ``shift`` (3,), or None if atoms would have to be added
    or removed.
    """
    margin = 2 * packing_distance(green.constants.bicrystal)
    radii = start.radii + np.array([0, 0, margin])
    end = recentered(green, core, start.center - shift[::2], radii, start.elongation).atoms
    return _matched(start, placed(end, end.positions + shift), margin / 2)


def _matched(start: Cluster, end: Atoms, unit: float) -> Array | None:
    """Return the moves that take the cluster's atoms to those of a larger one, or None if atoms would have to be added
    or removed.
    """
    points, period, outer = start.atoms.positions, start.atoms.cell[1, 1], start.regions == 3
    others = _aligned(points[outer], end.positions, period)
    gaps, found = column_tree(others, period).query(points, k=min(8, len(others)))
    costs = 1 + gaps**2 + 1e6 * (end.numbers[found] != start.atoms.numbers[:, None])
    graph = sparse.csr_array((costs.ravel(), found.ravel(), found.shape[1] * np.arange(len(points) + 1)))
    try:
        twins = min_weight_full_bipartite_matching(graph)[1]
    except ValueError:
        return None
    moves = along_line(others[twins] - points, period)
    # If one atom is missing, the matching pulls a chain of others in from the surface. An extra atom stays unmatched.
    spare = start.distances(np.delete(others, twins, axis=0)[:, ::2]) < start.radii[1]
    swapped = end.numbers[twins] != start.atoms.numbers
    if spare.any() or swapped.any() or np.linalg.norm(moves[outer], axis=1).max() > OFF_SITE * unit:
        return None
    return moves - moves[: start.source_count].mean(axis=0)
