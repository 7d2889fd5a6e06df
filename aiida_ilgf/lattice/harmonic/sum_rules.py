"""The least change that makes force constants obey pair symmetry, translation and rotation invariance.

Small kx amplifies any broken rule as 1 / kx². Resetting the on-site blocks is not enough, since they come out
unsymmetric. So the other blocks are changed until each atom's sum is symmetric, and the on-site blocks follow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.elasticity import wave_coefficients
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants, summed_pairs

_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])
_TRANSPOSED = np.arange(9).reshape(3, 3).T.ravel()


def reverse_keys(keys: Array) -> Array:
    """Return the keys (i, j, cell...) of the same pairs, seen from their other end."""
    return np.column_stack([keys[:, 1], keys[:, 0], -keys[:, 2:]])


def is_on_site(keys: Array) -> Array:
    """Tell which keys couple a site to itself."""
    return (keys[:, 0] == keys[:, 1]) & ~keys[:, 2:].any(axis=1)


def symmetric_pairs(keys: Array, blocks: Array) -> tuple[Array, Array]:
    """Return the mean of the two directions of each pair, without the on-site blocks."""
    keys, blocks = keys[~is_on_site(keys)], blocks[~is_on_site(keys)]
    return summed_pairs(np.vstack([keys, reverse_keys(keys)]), np.vstack([blocks, blocks.transpose(0, 2, 1)]) / 2)


def with_on_site(keys: Array, blocks: Array) -> tuple[Array, Array]:
    """Append the on-site blocks that translation invariance asks for."""
    own = np.column_stack([keys[:, 0], keys[:, 0], 0 * keys[:, 2:]])
    own, totals = summed_pairs(own, blocks)
    return np.vstack([keys, own]), np.vstack([blocks, -(totals + totals.transpose(0, 2, 1)) / 2])


def _sums(groups: Array, weights: Array) -> sparse.csr_array:
    """Return the matrix that sums ``weights`` (P, C, 3, 3) times the blocks over each group of pairs."""
    index = np.unique(groups, return_inverse=True)[1]
    count = weights.shape[1]
    pair, rule, i, k = np.nonzero(weights)
    place = (index[pair] * count + rule, 9 * pair + 3 * i + k)
    return sparse.csr_array((weights[pair, rule, i, k], place), shape=((index.max() + 1) * count, 9 * len(groups)))


def translation_rules(keys: Array) -> sparse.csr_array:
    """Return the rules that the blocks of each atom have a symmetric sum."""
    return _sums(keys[:, 0], np.broadcast_to(_LEVI_CIVITA, (len(keys), 3, 3, 3)))


def rotation_rules(keys: Array, vectors: Array, axes: Array) -> sparse.csr_array:
    """Return the rules that a small rotation about any of ``axes`` (A, 3) puts no force on an atom."""
    moves = np.cross(axes[None], vectors[:, None])
    weights = np.einsum('mi,pak->pamik', np.eye(3), moves)
    return _sums(keys[:, 0], weights.reshape(len(keys), -1, 3, 3))


def least_change(
    keys: Array, blocks: Array, rules: sparse.csr_array, target: Array | float = 0.0, *, evenly: bool = False
) -> Array:
    """Return the blocks nearest to the given ones for which ``rules @ blocks.ravel() == target``.

    Only pairs that are listed in both directions change, and they stay symmetric. Each takes a share in proportion to
    its own size, so that the weak far pairs, whose lever arms are long, do not spoil the elastic constants. With
    ``evenly`` all pairs take equal shares.
    """
    distinct, index = np.unique(np.vstack([keys, reverse_keys(keys)]), axis=0, return_inverse=True)
    place = np.full(len(distinct), -1)
    place[index[: len(keys)]] = np.arange(len(keys))
    partner = place[index[len(keys) :]]
    sizes = np.ones(len(blocks)) if evenly else np.linalg.norm(blocks, axis=(1, 2))
    shares = np.repeat((sizes + 1e-4 * sizes.max()) * (partner >= 0), 9)
    mirror = (9 * partner[:, None] + _TRANSPOSED).ravel() % blocks.size
    directions = sparse.csr_array((rules + rules[:, mirror]) * shares)
    normal = (rules @ directions.T).toarray()
    scale = 1 / np.sqrt(np.maximum(normal.diagonal(), 1e-10 * normal.diagonal().max()) + 1e-300)
    inverse = scale[:, None] * np.linalg.pinv(scale[:, None] * normal * scale, rcond=1e-11, hermitian=True) * scale
    values = blocks.ravel()
    for _ in range(3):  # normal equations lose digits, which repetition wins back
        values = values - directions.T @ (inverse @ (rules @ values - target))
    return values.reshape(blocks.shape)


def largest_change(before: tuple[Array, Array], after: tuple[Array, Array]) -> float:
    """Return the largest difference between two lists of keys and blocks."""
    gaps = summed_pairs(np.vstack([before[0], after[0]]), np.vstack([before[1], -after[1]]))[1]
    return float(np.abs(gaps).max())


def projected(constants: ForceConstants, clamped: Array | None = None) -> tuple[ForceConstants, float]:
    """Return a crystal's force constants with all sum rules kept, and the largest change in eV/Å².

    If a Voigt matrix ``clamped`` in GPa is given, they also take on those clamped-ion elastic constants.
    """

    def rebuilt(keys: Array, blocks: Array) -> ForceConstants:
        return replace(constants, pairs=keys[:, :2], shifts=keys[:, 2:], blocks=blocks)

    raw = np.hstack([constants.pairs, constants.shifts]), constants.blocks
    keys, blocks = symmetric_pairs(*raw)
    vectors = rebuilt(keys, blocks).vectors
    rules = sparse.vstack([translation_rules(keys), rotation_rules(keys, vectors, np.eye(3))], format='csr')
    if clamped is not None:
        weights = -np.einsum('im,kn,pj,pl->pijklmn', np.eye(3), np.eye(3), vectors, vectors).reshape(-1, 81, 3, 3)
        target = 2 * constants.crystal.get_volume() * wave_coefficients(clamped, constants.stress).ravel()
        both = sparse.vstack([rules, _sums(np.zeros(len(keys)), weights)], format='csr')
        # A supercell gives short waves exactly, and errs in the far pairs. Equal shares put the change on those.
        goal = np.concatenate([np.zeros(rules.shape[0]), target])
        blocks = least_change(keys, blocks, both, goal, evenly=True)
    # Short-ranged force constants cannot reproduce every set of elastic constants, and the invariances take precedence.
    result = with_on_site(keys, least_change(keys, blocks, rules))
    return rebuilt(*result), largest_change(raw, result)
