"""Cylinders of many periods, and two checks of their Green's function that use no Fourier transform."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.waves import line_operator
from aiida_ilgf.lattice.harmonic.couplings import site_indices
from aiida_ilgf.lattice.harmonic.displacements import interface_supercell, measure_force_constants
from aiida_ilgf.lattice.harmonic.joining import join, layer_couplings
from tests import harmonic, systems


@cache
def green(name):
    """G from a supercell that is as long as it is wide."""
    cell = systems.relaxed_interface(name).cell
    supercell = interface_supercell(cell, harmonic.SIZE, harmonic.SIZE)
    measured = measure_force_constants(cell, supercell, systems.calculator(name))
    return ExactGreenFunction.solve(join(*harmonic.parts(name)[:3], measured).constants, tolerance=1e-7, reach=60.0)


def cylinder(bicrystal, radius, periods):
    """Return the atoms, and the row, cell and period of each."""
    sites = bicrystal.sites_within(radius)
    labels = np.column_stack([np.tile(sites, (periods, 1)), np.repeat(np.arange(periods), len(sites))])
    return bicrystal.atoms(sites).repeat((1, periods, 1)), labels


def unbalanced(green, calculator, periods, amplitude=0.01):
    """Return the largest part of a point force, along x, y or z, that the true forces within 10 Å leave unbalanced.

    The force moves its atom by ``amplitude`` against the nearest column. Both signs are taken, to cancel cubic terms.
    """
    atoms, labels = cylinder(green.constants.bicrystal, 22, periods)
    respond, near = line_operator(green, labels, labels[:1], periods), np.hypot(*atoms.positions[:, ::2].T) < 10
    errors = []
    for force in np.eye(3):
        moves = respond(force[None])
        scale, left = amplitude / np.linalg.norm(moves[0] - moves[1]), np.zeros_like(moves)
        for sign in (1, -1):
            moved = atoms.copy()
            moved.positions += sign * scale * moves
            left += sign * calculator.get_forces(moved) / (2 * scale)
        left[0] += force
        errors.append(np.linalg.norm(left[near]))
    return max(errors)


def stiffness_matrix(constants, labels, periods):
    """Return the sparse force constants between the atoms of a `cylinder`, with everything outside it held."""
    bicrystal, sites = constants.bicrystal, labels[: len(labels) // periods, :2]
    rows, window = np.unique(sites[:, 0]), constants.window
    layers = (bicrystal.below, -len(bicrystal.below)), (bicrystal.above, len(bicrystal.junction))
    parts = [constants.unsummed] + [
        layer_couplings(bicrystal, crystal, layer, start, summed=False).repeated(len(layer), rows[outside])
        for crystal, (layer, start), outside in zip(
            constants.crystals, layers, (rows < window.start, rows >= window.stop), strict=True
        )
    ]
    keys, blocks = np.vstack([part.keys for part in parts]), np.vstack([part.blocks for part in parts])
    first, pair = np.nonzero(sites[:, :1] == keys[:, 0])
    second = site_indices(keys[pair, 1:3] + np.outer(sites[first, 1], [0, 1]), sites)
    first, pair, second = first[second >= 0], pair[second >= 0], second[second >= 0]
    unwrapped = bicrystal.row_positions(sites[:, 0])[:, 1] + sites[:, 1] * bicrystal.periods[0, 1]
    wraps = np.rint((unwrapped - bicrystal.positions(sites)[:, 1]) / bicrystal.periods[1, 1]).astype(int)
    turns = np.arange(periods)[:, None]
    here = turns * len(sites) + first
    there = (turns + keys[pair, 3] + wraps[second] - wraps[first]) % periods * len(sites) + second
    pointers = np.searchsorted(here.ravel(), np.arange(len(labels) + 1))
    return sparse.bsr_array(
        (np.tile(blocks[pair], (periods, 1, 1)), there.ravel(), pointers), shape=(3 * len(labels),) * 2
    )


def gap_from_sparse_solve(green, periods, radius):
    """Return the largest difference from conjugate gradients within 10 Å, relative to the largest displacement.

    The load is a point force less its mean along the line, so that the response dies out before the fixed boundary.
    """
    atoms, labels = cylinder(green.constants.bicrystal, radius, periods)
    forces, near = np.zeros((periods, len(labels) // periods, 3)), np.hypot(*atoms.positions[:, ::2].T) < 10
    forces[0, 0] = 1
    forces = (forces - forces.mean(axis=0)).reshape(-1, 3)
    direct = cg(stiffness_matrix(green.constants, labels, periods), forces.ravel(), rtol=1e-8)[0].reshape(-1, 3)[near]
    moves = line_operator(green, labels[near], labels[near], periods)(forces[near])
    return np.abs(moves - direct).max() / np.abs(direct).max()


def harmonic_residual(green, periods):
    """Return |D G f − f| / |f| within 4 Å of the axis, for a point force f and the sparse matrix D."""
    atoms, labels = cylinder(green.constants.bicrystal, 15, periods)
    moves = line_operator(green, labels, labels[:1], periods)(np.ones((1, 3)))
    left = (stiffness_matrix(green.constants, labels, periods) @ moves.ravel()).reshape(-1, 3)
    left[0] -= 1
    return np.linalg.norm(left[np.hypot(*atoms.positions[:, ::2].T) < 4]) / 3**0.5
