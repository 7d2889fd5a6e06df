"""Fields of the harmonic lattice: a dislocation, and a uniform stress.

Unlike the continuum fields, these include the sublattice shifts and the compliance of the interface.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation
from aiida_ilgf.green.exact import LONG_WAVES, ExactGreenFunction, extrapolated
from aiida_ilgf.green.half_crystal import Response
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

_STACK = 2000.0
"""Half the height in Å of the clamped stack in which a uniform stress is relaxed. The error falls as its inverse."""


def dislocation_displacements(green: ExactGreenFunction, dislocation: ContinuumDislocation, sites: Array) -> Array:
    """Return the displacements (N, 3) of the harmonic lattice dislocation, with the cut along −x from its center.

    G acts on the forces that hold the cut slipped. These repeat with the lattice, so that their sum along x is a
    geometric series in kx.
    """
    constants, burgers = green.constants, dislocation.burgers
    bicrystal, a0 = constants.bicrystal, constants.bicrystal.periods[0, 0]
    sources, forces = _cut_forces(constants, burgers, np.asarray(dislocation.center))
    green = green.reaching(sites, sources)

    # The bonds determine the traction on the cut only up to a curl, which leaves a line force at the end of the cut.
    # That force causes a logarithmic term that the continuum does not have, and an opposite force on the core removes
    # it.
    rows, index = np.unique(sources[:, 0], return_inverse=True)
    waves = np.exp(-1j * np.outer(LONG_WAVES, sources[:, 1]))
    load = np.eye(len(rows))[:, index] @ (waves[..., None] * forces)
    values = Response.at(constants, LONG_WAVES).solve(rows[:1], rows, load[..., None])[:, 0, :, 0]
    residue = -extrapolated(values)[0].imag
    line_force = np.linalg.solve(a0 * green.pole.real, -np.pi * dislocation.log_coefficient - residue)
    core = bicrystal.sites_within(10.0, dislocation.center)[:6]

    rows, spectrum = green.analyze(sources, forces)
    field = green.synthesize(sites, rows, spectrum / (1 - np.exp(1j * green.phases))[:, None, None])
    field += green.operator(sites, core)(np.tile(line_force / len(core), (len(core), 1)))
    # The series also has a term at kx = 0: half the slip of an endless cut.
    below = bicrystal.row_positions(sites[:, 0])[:, 2] < dislocation.center[1]
    return field + residue * green.logarithm / a0 + np.outer(below, burgers / 2)


def _cut_forces(constants: BicrystalForceConstants, burgers: Array, center: Array) -> tuple[Array, Array]:
    """Return the sites and forces that hold the last period of the cut slipped: one for each bond through it."""
    bicrystal = constants.bicrystal
    reach = max(np.abs(constants.vectors(constants.interface)[:, 2]).max(), 1.0) + 2.0
    couplings = constants.couplings(bicrystal.rows_between(center[1] - reach, center[1] + reach))
    first, second = (bicrystal.row_positions(rows)[:, 2] >= center[1] for rows in couplings.keys[:, :2].T)
    couplings, rising = couplings.select(first != second), np.where(second, 1, -1)[first != second]
    start, bond = bicrystal.row_positions(couplings.keys[:, 0]), constants.vectors(couplings)
    crossing = start[:, 0] + bond[:, 0] * (center[1] - start[:, 2]) / bond[:, 2]
    cells = np.floor(((center[0] - crossing) / bicrystal.periods[0, 0]).round(9) - 1e-7).astype(int)
    return np.column_stack([couplings.keys[:, 0], cells]), -rising[:, None] * (couplings.blocks @ burgers)


def affine_displacements(gradients: Array, positions: Array) -> Array:
    """Return the continuum's displacements under the gradients (2, 3, 3) of the lower and upper crystal."""
    return np.einsum('nij,nj->ni', gradients[(positions[:, 2] >= 0).astype(int)], positions)


def stress_shifts(constants: BicrystalForceConstants, gradients: Array, rows: Array) -> Array:
    """Return the additional displacements (N, 3) of rows when the lattice relaxes under those gradients."""
    bicrystal = constants.bicrystal
    stack = bicrystal.rows_between(-_STACK, _STACK)
    stack = np.arange(stack.min(), stack.max() + 1)
    couplings = constants.couplings(stack)
    i, j = (couplings.keys[:, :2] - stack[0]).T
    # Sums along the line have lost the y of each bond, so a stretch of the line enters by its traction alone.
    start = bicrystal.row_positions(couplings.keys[:, 0]) * [1, 0, 1]
    end = start + constants.vectors(couplings) * [1, 0, 1]
    moves = affine_displacements(gradients, end) - affine_displacements(gradients, start)
    forces = np.zeros((len(stack), 3))
    np.add.at(forces, i, -np.einsum('pij,pj->pi', couplings.blocks, moves))
    area = bicrystal.periods[0, 0] * bicrystal.periods[1, 1]
    forces[-stack[0]] += area * np.diff(constants.stiffness[:, :, 2, 1, 1], axis=0)[0] * gradients[0, 1, 1]

    inside = np.flatnonzero((j >= 0) & (j < len(stack)))
    inside = inside[np.argsort(i[inside], kind='stable')]
    pointers = np.searchsorted(i[inside], np.arange(len(stack) + 1))
    matrix = sparse.bsr_array((couplings.blocks[inside], j[inside], pointers)).tocsc()
    shifts = spsolve(matrix, forces.ravel(), 'NATURAL').reshape(-1, 3)
    return shifts[rows - stack[0]] - shifts[-stack[0]]
