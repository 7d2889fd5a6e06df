"""The expected error of a relaxed core: each cause is a force, which the learned model turns into a length."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.accuracy.exterior import exterior_of, has_planar_response
from aiida_ilgf.relaxation.accuracy.fitted import anharmonic_fit
from aiida_ilgf.relaxation.holding import Hold
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import Move, farthest
from aiida_ilgf.relaxation.model.forces import SOFTEST
from aiida_ilgf.relaxation.scales import OUTER

ADVICE = {
    'surface': 'Enlarge the third radius under "regions".',
    'exterior': 'Enlarge the second radius under "regions", and the third radius with it.',
    'force_constants': (
        'Compute the bulk force constants in a larger supercell (force_constants.bulk_size, unless they come from a '
        'file), and set force_constants.elastic to constrain if you have not done so.'
    ),
    'residual_force': 'Lower relaxation.max_force.',
}
"""The parts of the error, and what lowers each."""
FREE_MODE = (
    'This core can move at almost no cost in energy, for example by glide. Its position is therefore poorly '
    'determined, and the error can be several times the stated error.'
)


def error_of(
    modes: Modes, search: Search, held: bool, edge: Array | None, exterior_load: Array | float, fitted: bool
) -> dict[str, float]:
    """Return the expected largest error in region 1 of the state that ``modes`` belong to, and its parts, in Å.

    :param held: Whether the core is held along its softest mode. Its place there has then been chosen, and only the
        noise, which may have moved it before it was held, adds an error along that mode.
    :param edge: By how much the forces (M, 3) change with another outer edge, if the surface's are subtracted.
    :param exterior_load: The load (E, 3) that would balance the exterior, or zero if that is left harmonic.
    :param fitted: Whether that load stems from the fitted potential.
    """
    problem, forces, move = modes.model.problem, modes.model.state.forces, modes.model.state.move
    green, cluster, state = problem.green, problem.cluster, problem.reached(move)
    surface, balanced = 0 * forces if edge is None else edge, np.any(exterior_load)
    glide, fit = in_core(cluster, modes.moves[0].shifts) * modes.compliances[0], None
    if held:
        modes = replace(modes, curvatures=np.r_[np.inf, modes.curvatures[1:]])
    if has_planar_response(green, cluster):
        fit = anharmonic_fit(green, state, forces, search.knowledge, refit=fitted or not balanced)

    def from_afar(field: Move) -> float:
        """The core is not as stiff as G has it, and so gives way further than the field of a distant load."""
        push = modes.model.slope(field) * ~field.load.any(axis=1, keepdims=True) if field.shifts.any() else 0 * forces
        return in_core(cluster, field.shifts + modes.respond(push).shifts)

    def from_beyond(load: Array) -> float:
        return from_afar(problem.respond(beyond(state, load)))

    # What the surface leaves in region 2 is unexplained too, but is no fault of the force constants.
    constants = np.sqrt(max(from_beyond(fit.unexplained) ** 2 - from_beyond(surface) ** 2, 0)) if fit else 0.0
    if not balanced:
        exterior = from_beyond(fit.explained if fit else load_on(state) + forces)
    else:
        cylinder = exterior_of(green, cluster)
        wide = cylinder.wide.moved(cylinder.wide.atoms.positions, cylinder.padded(move.exterior))
        whole = load_on(wide)
        exterior = from_afar(cylinder.move(beyond(wide, whole)[cylinder.outer] + exterior_load - move.exterior))
        if fit and fitted:
            exterior = np.hypot(exterior, fit.error * from_afar(cylinder.move(whole[cylinder.outer])))
        else:
            constants /= (wide.radii[1] / cluster.radii[1]) ** 2
    # The true forces differ from the residual ones by the noise of one force call.
    of_surface, of_noise = modes.scatter(surface, search.noise)
    seen = [in_core(cluster, modes.respond(push).shifts) for push in (surface, problem.free(forces))]
    from_surface, from_residual = np.hypot(seen, [0.0 if held else glide * of_surface, glide * of_noise])
    return combined(dict(zip(ADVICE, (from_surface, exterior, constants, from_residual), strict=True)))


def combined(parts: dict[str, float]) -> dict[str, float]:
    """Return the parts of an error, with their sum in quadrature as ``positions``."""
    parts = {name: float(parts[name]) for name in ADVICE}
    return {'positions': float(np.linalg.norm([*parts.values()])), **parts}


def advice_on(error: dict[str, float], curvature: float = 1.0, hold: Hold | None = None) -> str:
    """Return the setting that would lower the largest part of an error, given the core's least ``curvature``."""
    advice = ADVICE[max(ADVICE, key=error.__getitem__)]
    if hold is not None:
        return (
            f'{advice} This core has a very low Peierls barrier, and was held in place against a force of '
            f'{1000 * hold.force:.2g} meV/Å per Å of line. That force is uncertain by {1000 * hold.error:.2g} meV/Å '
            'per Å, so it may be zero. The stated error applies to the core at this position.'
        )
    return advice if curvature > SOFTEST else f'{advice} {FREE_MODE}'


def in_core(cluster: Cluster, moves: Array) -> float:
    """Return the longest of the moves (N, 3) in region 1, in Å, after their mean there is removed."""
    core = moves[cluster.regions == 1]
    return farthest(core - core.mean(axis=0))


def load_on(cluster: Cluster) -> Array:
    """Return each source's part (M, 3) of the load so far. Atoms that share a site share its load."""
    if not len(cluster.load):
        return np.zeros((cluster.source_count, 3))
    sources = cluster.line_sites[: cluster.source_count]
    index = np.unique(np.vstack([sources, cluster.load_sites]), axis=0, return_inverse=True)[1]
    own, totals = index[: len(sources)], np.zeros((len(index), 3))
    totals[index[len(sources) :]] = cluster.load
    return totals[own] / np.bincount(own)[own, None]


def beyond(cluster: Cluster, load: Array) -> Array:
    """Return forces (M, 3) on the sources that strain the core about as much as the rest of a load (M, 3) would.

    The load on sources that are at rest is their anharmonic force. It falls as 1/r³, so all of it beyond a radius R
    leaves a strain in proportion to 1/R², and the outer shell of the sources tells the factor.
    """
    first, second, _ = cluster.radii
    start = max(OUTER * second, first)
    distances = cluster.distances(cluster.reference[: cluster.source_count, ::2])
    # The outermost atoms tell most of what lies beyond, and least of the core itself.
    weights = np.sin(np.pi / 2 * np.clip((distances - start) / (second - start), 0, 1)) ** 2
    return 2 * weights[:, None] * load / ((second / start) ** 2 - 1)
