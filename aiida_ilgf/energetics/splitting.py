"""How a dislocation splits, from the stable faults of its glide plane's gamma surface."""

from __future__ import annotations

import numpy as np

from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation, PartialDislocation
from aiida_ilgf.energetics.elastic import energy_tensor
from aiida_ilgf.energetics.gamma import GammaSurface
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.crystal import lattice_points
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants


def may_split(dislocation: Dislocation, grains: Grains) -> bool:
    """Whether a dislocation glides on z = 0 in a perfect crystal, and its start is left open."""
    if dislocation.center or dislocation.partials or not is_perfect(grains):
        return False
    character = character_of(dislocation, grains)
    return not character.fault and abs(character.burgers[2]) < 0.01 * np.linalg.norm(character.burgers)


def split_by(
    gamma: GammaSurface, constants: BicrystalForceConstants, dislocation: Dislocation, room: float
) -> Dislocation:
    """Return the dislocation as the two partials that gain most energy, or as it is if no pair gains any.

    Partials b₁ and b₂ repel each other with the force A / d, where A = 2 b₁·K b₂. A fault of energy γ holds them at
    d = A / γ, where they have gained about A ln(d / b) over a whole core. They start at that distance, but
    within ``room`` Å of their middle.
    """
    grains, tensor = constants.bicrystal.grains, energy_tensor(ElasticBicrystal(*constants.stiffness))
    burgers = character_of(dislocation, grains).burgers
    # Between the partials the upper side has slipped by b₁, which is any image of a stable fault.
    cell = np.vstack([np.pad(gamma.periods, [(0, 0), (0, 1)]), [0, 0, 100 * np.linalg.norm(burgers)]])
    periods = lattice_points(cell, np.linalg.norm(burgers) + np.linalg.norm(gamma.periods, axis=1).sum()) @ cell
    best = 0.0, np.zeros(3), 0.0
    for *shift, energy in gamma.stable:
        firsts = (np.pad(gamma.rotations @ shift, [(0, 0), (0, 1)])[:, None] + periods).reshape(-1, 3)
        repulsions = 2 * np.einsum('ni,ij,nj->n', firsts, tensor, burgers - firsts)
        if (repulsion := repulsions.max()) > 0:
            width = repulsion / max(energy * MILLIJOULE_PER_SQUARE_METER, np.finfo(float).eps)
            if (gain := repulsion * np.log(width / np.linalg.norm(burgers))) > best[0]:
                best = gain, firsts[repulsions.round(6).argmax()], width
    gain, first, width = best
    if not gain:
        return dislocation
    indices, half = np.array([first, burgers - first]) @ np.linalg.inv(grains.axes[0]), float(min(width / 2, room))
    partials = tuple(
        PartialDislocation(burgers=tuple(part), center=(way * half, gamma.height))
        for part, way in zip(indices, (-1, 1), strict=True)
    )
    return dislocation.model_copy(
        update={'burgers': None, 'burgers_xyz': None, 'indices_of': 'lower', 'partials': partials}
    )
