"""The two ends of a path: which ones are refused, and how they are put on the same atoms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, build_cluster, recentered
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.density import core_position, partial_positions
from aiida_ilgf.defects.dislocation.description import Dislocation, center_of
from aiida_ilgf.defects.regions import radii_of
from aiida_ilgf.errors import ConvergenceError, InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.properties.settings import BarrierSettings
from aiida_ilgf.relaxation.driver import relaxing
from aiida_ilgf.relaxation.ranking import group_cores, straight_moves, translation
from aiida_ilgf.relaxation.scales import RESOLUTION
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.transfer.fate import fate_of, fate_text

_SAME = 'The two ends of the path are the same core.'


@dataclass(frozen=True, eq=False)
class Chord:
    """The straight path between two cores."""

    start: Cluster
    """The first core, in regions around the middle of the path."""
    moves: Array
    """The displacements that take its atoms to the second core, (N, 3)."""
    origin: Array
    """x and z of the first core."""
    hop: Array
    """x and z of the second core, minus those of the first."""
    periodic: bool
    """Whether the second core is a translate of the first."""


def check_barrier(
    settings: BarrierSettings, dislocation: Dislocation | None, grains: Grains, regions: Sequence[float | str]
) -> None:
    """Refuse a path that is bound to fail. This needs no forces.

    :param settings: The path.
    :param dislocation: The dislocation that is to move.
    :param grains: The two crystals in the frame.
    :param regions: The three outer radii, in Å or as in ``'12b'``.
    """
    if dislocation is None:
        raise InputError('A barrier needs a dislocation. Add a dislocation to the study.', 'barrier')
    burgers = character_of(dislocation, grains).burgers
    if settings.to == 'next':
        length = grains.periods[0, 0]
    else:
        length = np.linalg.norm(np.subtract(settings.to, center_of(dislocation)))
        if length < RESOLUTION and (dislocation.center or dislocation.partials):
            raise InputError(
                f'{_SAME} Set "barrier.to: next", or give an end point that differs from dislocation.center.',
                'barrier.to',
            )
    _check_reach(length / 2, radii_of(regions, burgers))


def check_ends(green: GreenFunction, core: Cluster, end: Cluster) -> None:
    """Refuse two relaxed cores that no path joins, or that are the same. This needs no forces."""
    _chord(green, core, end)


def joining(
    green: GreenFunction, core: Cluster, end: Cluster | None, settings: BarrierSettings, relaxation: RelaxationSettings
) -> Procedure[Chord]:
    """Return the straight path to ``end``, or else to ``settings.to``. Only an end of a new kind takes force calls."""
    bicrystal = green.constants.bicrystal
    if end is not None:
        return _chord(green, core, end)
    if settings.to == 'next':
        return _chord(green, core, core, bicrystal.periods[0])
    gap = settings.to - core_position(core, bicrystal)
    _check_reach(np.linalg.norm(gap) / 2, core.radii)
    if np.linalg.norm((shift := translation(bicrystal, gap))[::2] - gap) < RESOLUTION:
        return _chord(green, core, core, shift)
    start = build_cluster(green, core.dislocation.moved_to(settings.to), list(core.radii))
    relaxed = yield from relaxing(green, start, relaxation.model_copy(update={'estimate_error': False}))
    if not relaxed.converged:
        if fate := fate_of(relaxed, bicrystal):
            raise ConvergenceError(
                f'When the dislocation is placed at {list(settings.to)}, it is {fate_text(fate)}. There is therefore '
                'no stable core at the end of the path. To compute the barrier for this reaction, use slip_transfer.'
            )
        raise ConvergenceError(
            f'The core at {list(settings.to)} has not converged. Give another end point in barrier.to.'
        )
    return _chord(green, core, relaxed.cluster)


def _check_reach(reach: float, radii: Array) -> None:
    if reach > radii[0]:
        raise InputError(
            f'Region 1 is centered between the two ends of the path, and has a radius of {radii[0]:.1f} Å. This is too '
            f'small, because the core lies up to {reach:.1f} Å from that center. Enlarge the regions, or give '
            'a nearer end point in barrier.to.',
            'barrier.to',
        )


def _chord(green: GreenFunction, core: Cluster, end: Cluster, shift: Array | None = None) -> Chord:
    """Return the straight path from a core to another one that is translated by ``shift``."""
    kind, other = ([*one.burgers, one.step, *(one.dislocation.stress or [0] * 6), one.periods] for one in (core, end))
    if not np.allclose(kind, other, atol=1e-3):
        raise InputError(
            'The two ends differ in Burgers vector, step, stress or period. Give two cores of one dislocation.',
            'barrier.to',
        )
    bicrystal, shift = green.constants.bicrystal, np.zeros(3) if shift is None else shift
    origin = core_position(core, bicrystal)
    hop = core_position(end, bicrystal) + shift[::2] - origin
    if periodic := end is core or group_cores(green, [core, end]) == [0, 0]:
        hop = translation(bicrystal, hop)[::2]
        if not hop.any():
            raise InputError(
                f'{_SAME} Give an end point from which the core does not relax back to the start.', 'barrier.to'
            )
    center = origin + hop / 2
    partials = np.vstack([partial_positions(core, bicrystal), partial_positions(end, bicrystal) + shift[::2]])
    _check_reach(np.linalg.norm(partials - center, axis=1).max(), core.radii)
    start = recentered(green, core, center)
    if (moves := straight_moves(green, start, end, shift)) is None:
        raise InputError(
            'The core would have to climb, which adds or removes atoms. Give an end point in its glide plane.',
            'barrier.to',
        )
    return Chord(start, moves, origin, hop, periodic)
