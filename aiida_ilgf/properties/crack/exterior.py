"""The correction to K for the anharmonicity that a harmonic exterior neglects.

Beyond region 2 the anharmonic force falls as 1/r², and a force there changes K in proportion to 1/√r. The anharmonic
forces beyond a radius R therefore change K in proportion to 1/√R, which decays too slowly for larger regions to remove
it. Their total effect is the cubic part of the J integral on that circle, which needs only the stress of each crystal
under uniform strains.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.special import roots_legendre

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.crack.continuum import ContinuumCrack
from aiida_ilgf.defects.crack.defect import anharmonic_forces, continuum_of, unit_fields
from aiida_ilgf.defects.distortion import smooth_step
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants
from aiida_ilgf.procedure import Procedure, Request
from aiida_ilgf.relaxation.scales import OUTER

_ANGLES = 10
"""Points of the contour in each crystal."""
_STRAIN = 0.02
"""The largest strain at which the stresses are taken."""


def nonlinearity(constants: BicrystalForceConstants, continuum: ContinuumCrack, direction: Array) -> Procedure[float]:
    """Return c in √Å/(MPa√m): with a harmonic exterior beyond R, the tip feels K (1 + c K / √R) in place of K.

    With the cubic part W of the energy density and the quadratic part P of Piola's stress in the harmonic field, c K /
    √R is half of ∮ (W n_x − n · P · ∂u/∂x) ds divided by the energy release rate.

    :param direction: The unit vector of (K_I, K_II, K_III).
    """
    nodes, weights = roots_legendre(_ANGLES)
    cubic = 0.0
    for side in (-1, 1):
        angles = side * np.pi * (nodes + 1) / 2
        normals = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])
        gradients = continuum.gradient(normals[:, ::2]) @ direction
        scale = 2 * _STRAIN / np.abs(np.linalg.eigvalsh(gradients + gradients.transpose(0, 2, 1))).max()
        energies, stresses = yield from _anharmonic_terms(constants, side, scale * gradients)
        works = np.einsum('nij,nj,ni->n', stresses, normals, scale * gradients[:, :, 0])
        cubic += np.pi / 2 * weights @ (energies * normals[:, 0] - works) / scale**3
    return float(cubic / (2 * direction @ continuum.energy_matrix @ direction))


def _anharmonic_terms(
    constants: BicrystalForceConstants, side: int, gradients: Array
) -> Procedure[tuple[Array, Array]]:
    """Return W (N,) and P (N, 3, 3) in eV/Å³ of the lower (−1) or upper (1) crystal under gradients (N, 3, 3)."""
    layer = (constants.bicrystal.above if side > 0 else constants.bicrystal.below).copy()
    layer.pbc = True
    signed = np.vstack([np.zeros((1, 3, 3)), gradients, -gradients])
    shifts = _sublattice_shifts(constants, side, signed)
    # The cells are rotated back for the engine, so that they all have the same orientation.
    turns, stretches = np.array([linalg.polar(np.eye(3) + gradient) for gradient in signed]).swapaxes(0, 1)
    cells = [
        placed(layer, layer.positions @ stretch + shift @ turn, layer.cell @ stretch)
        for stretch, shift, turn in zip(stretches, shifts, turns, strict=True)
    ]
    results = yield Request(cells, 'bulk', 'stress', note='Computing strained bulk cells for the anharmonic correction')

    def even(values: Array) -> Array:
        return (values[1 : len(gradients) + 1] + values[len(gradients) + 1 :]) / 2 - values[0]

    cauchy = np.array([result.stress for result in results])
    stresses = even(np.linalg.det(stretches)[:, None, None] * turns @ cauchy @ np.linalg.inv(stretches))
    forces = even(np.array([result.forces for result in results]) @ turns.transpose(0, 2, 1)) / layer.get_volume()
    energies = (stresses * gradients).sum(axis=(1, 2)) - (forces * shifts[1 : len(gradients) + 1]).sum(axis=(1, 2))
    return energies / 3, stresses


def _sublattice_shifts(constants: BicrystalForceConstants, side: int, gradients: Array) -> Array:
    """Return the additional displacements of the atoms of a crystal's layer under gradients (N, 3, 3), as (N, atoms,
    3).
    """
    size = len(constants.bicrystal.above if side > 0 else constants.bicrystal.below)
    window = constants.window
    first = (window.stop if side > 0 else window.start) + side * len(window) * size  # beyond the reach of the interface
    couplings = constants.couplings(range(first, first + size))
    i, j = ((couplings.keys[:, :2] - first) % size).T
    stiffness = np.zeros((size, size, 3, 3))
    np.add.at(stiffness, (i, j), couplings.blocks)
    pulls = np.einsum('pa,pij,njk,pk->ain', np.eye(size)[i], couplings.blocks, gradients, constants.vectors(couplings))
    matrix = stiffness.transpose(0, 2, 1, 3).reshape(3 * size, -1) + np.kron(np.ones((size, size)), np.eye(3))
    return -np.linalg.solve(matrix, pulls.reshape(3 * size, -1)).T.reshape(-1, size, 3)


def shares_of_k(green: GreenFunction, cluster: Cluster) -> Array:
    """Return the contribution of the anharmonic force on each source to K, (M,), as fractions of K.

    By Rice's weight function, a force f adds f · ∂u/∂a to the energy release rate, where u is the far field and a is
    the tip's position. The lattice's own u has the sublattice shifts, on which the anharmonic forces work too.
    """
    crack, sources = cluster.dislocation, cluster.sites[: cluster.source_count]
    area = np.prod(np.diag(green.constants.bicrystal.periods))
    behind, ahead = np.split(unit_fields(green, crack, np.vstack([sources - [0, 1], sources - [0, -1]])) @ crack.k, 2)
    works = np.einsum('ni,ni->n', anharmonic_forces(green, cluster), behind - ahead) / (2 * area)
    return works / (2 * np.array(crack.k) @ continuum_of(green, crack).energy_matrix @ crack.k)


def remainder(green: GreenFunction, cluster: Cluster, coefficient: float) -> float:
    """Return the likely relative error of K from the exterior that remains after the correction by `nonlinearity`.

    The remaining error falls as 1/R, and includes the effect of the changed force constants of the faces. Its size is
    estimated from two shells of region 2.
    """
    shares, radius = shares_of_k(green, cluster), cluster.radii[1]
    distances = cluster.distances(cluster.reference[: len(shares), ::2]) / radius
    outer, inner = (shares @ (1 - smooth_step(distances, OUTER * end, end)) for end in (1, OUTER))
    known = coefficient * np.linalg.norm(cluster.dislocation.k) / np.sqrt(radius)
    # A smooth edge omits as much as a sharp edge at its midpoint.
    beyond_outer, beyond_inner = -known / np.sqrt((1 + OUTER) / 2 * np.array([1, OUTER]))
    rest = (outer - inner - (beyond_inner - beyond_outer)) / (1 / OUTER - 1)
    return float(abs(outer + beyond_outer + rest - shares.sum() + known))
