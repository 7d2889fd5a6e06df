"""A potential that is linear in its coefficients, so that least squares can fit it to forces.

Its energy is a sum of pair terms, and of terms R_a(r_ij) R_b(r_ik) cos^l θ_jik for each atom i. Those with l = 0 give
the embedding energy of a metal to second order, and the others give directional bonds.

All atoms share one set of terms. Each element after the first adds a difference from these: pair terms with itself and
with each earlier element, and angular terms of low order around its own atoms. So a solute starts out like the host,
and the terms of a list of elements are the first terms of any longer list.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from typing import Self

import numpy as np
from ase import Atoms
from numpy.polynomial import Chebyshev, Polynomial, polynomial
from scipy import sparse
from scipy.spatial import KDTree

from aiida_ilgf.lattice.crystal import Array

REACH = 2.5
"""The range of the pair terms in packing distances. Potentials for metals reach to about the sixth neighbors."""
_CLOSEST = 0.55
"""The shortest bond that they resolve, in the same unit. It is that of an atom in the octahedral hole of bcc."""
_ANGLE_RANGE = 1.5
"""In packing distances. It includes the second neighbors."""
_TERMS = 72, 5, 10, 4
"""The numbers of pair terms, of radial functions, of powers of the cosine, and of those powers for one element."""
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
"""The four cubic B-splines on an interval between two knots, by powers of the position in it."""


@cache
def layout(elements: int) -> tuple[Array, Array]:
    """Return for each term its power of the cosine, or −1 for a pair term, and how fast it oscillates, from 0 to 1."""
    pairs, radial, angles, own = _TERMS
    a, b = np.triu_indices(radial)
    pair = np.array([np.full(pairs, -1), np.arange(pairs) / pairs])
    powers = np.repeat(np.arange(angles), len(a))
    angle = np.array([powers, np.hypot(powers / angles, np.tile(np.hypot(a, b), angles) / radial) / np.sqrt(3)])
    further = [part for count in range(2, elements + 1) for part in (np.tile(pair, count), angle[:, powers < own])]
    powers, orders = np.hstack([pair, angle, *further])
    return powers, orders


class Potential:
    """The forces on the first ``count`` atoms, for positions near those of ``atoms``.

    :param elements: The atomic numbers that the terms are for, in their order.
    :param unit: The packing distance in Å.
    """

    def __init__(self, atoms: Atoms, count: int, elements: Sequence[int], unit: float) -> None:
        self._unit, self._count, self._elements = unit, count, len(elements)
        positions, period, size = atoms.positions, atoms.cell[1, 1], len(atoms)
        reach, home = REACH * unit, -np.floor(positions[:, 1] / period)
        turns = (home + np.c_[-int(reach / period) - 1 : int(reach / period) + 2]).ravel()
        images = KDTree(np.resize(positions, (len(turns), 3)) + np.outer(turns, [0, period, 0]))
        points = positions + np.outer(home, [0, period, 0])
        kinds = (atoms.numbers[:, None] == elements).argmax(axis=1)

        found = KDTree(points[:count]).sparse_distance_matrix(images, reach, output_type='ndarray')
        found = found[found['j'] % size > found['i']]
        first, second = found['i'], found['j'] % size
        self._pairs = _Bonds(first, second, turns[found['j']] - home[first], count)
        low, high = np.sort(kinds[[first, second]], axis=0)
        self._pair_kinds = high * (high + 1) // 2 + low

        centers = np.union1d(np.arange(count), second[found['v'] < _ANGLE_RANGE * unit])
        arms = images.query_ball_point(points[centers], _ANGLE_RANGE * unit, return_length=True).max()
        nearest = images.query(points[centers], k=range(2, max(arms, 2) + 1))[1]
        first = np.broadcast_to(centers[:, None], nearest.shape)
        self._arms = _Bonds(first, nearest % size, turns[nearest] - home[first], count)
        self._center_kinds = kinds[centers]

    def unstrained(
        self, positions: Array, period: float, strains: Callable[[Array, Array], Array], shares: Sequence[float]
    ) -> list[Self]:
        """Return potentials that see, at these positions, only some ``shares`` of the strain of each bond.

        ``strains`` takes the first atoms (P,) and the vectors (P, 3) of bonds, and returns by how much those differ
        from the perfect crystal's.
        """
        potentials = [copy(self) for _ in shares]
        pairs, arms = (bonds.unstrained(positions, period, strains, shares) for bonds in (self._pairs, self._arms))
        for potential, *bonds in zip(potentials, pairs, arms, strict=True):
            potential._pairs, potential._arms = bonds
        return potentials

    def forces(self, positions: Array, period: float, coefficients: Array) -> Array:
        """Return the forces (M, 3). This equals ``design(...) @ coefficients``, at a fraction of the cost."""
        pairs, radial, angles, own = _TERMS
        is_pair = layout(self._elements)[0] < 0
        series = coefficients[is_pair].reshape(-1, pairs)
        series[1:] += series[0]
        vectors, knots, weights = self._pair_terms(positions, period)
        pulls = np.einsum('pk,pk->p', weights, (series @ _cosine_series()).take(knots))
        forces = self._pairs.gather(pulls[:, None] * vectors)

        parts = coefficients[~is_pair].reshape(-1, radial * (radial + 1) // 2)
        shared, *differences = np.split(parts, angles + own * np.arange(self._elements - 1))
        used = angles if shared[1:].any() else 1
        lengths, directions, values, slopes = self._arm_terms(positions, period)
        mixed = (values.reshape(-1, radial) @ _weights(shared[:used])).reshape(used, *values.shape)
        for kind, difference in enumerate(differences, 1):
            chosen = self._center_kinds == kind
            mixed[:own, chosen] += values[chosen] @ _weights(difference[:used])[:, None]
        sums, turning = mixed[0].sum(axis=1, keepdims=True), np.zeros_like(directions)
        if used > 1:
            cosines, across = _cosines(directions), np.ascontiguousarray(values.swapaxes(1, 2))
            powers, bending = np.ones_like(cosines), np.zeros_like(cosines)
            for power in range(1, used):
                product = (power * mixed[power]) @ across
                bending += np.multiply(product, powers, out=product)
                powers *= cosines
                sums = sums + powers @ mixed[power]
            turning = bending @ directions / lengths[..., None]
        stretching = np.einsum('nka,nka->nk', sums, slopes) - np.einsum('nkc,nkc->nk', turning, directions)
        return forces + self._arms.gather(turning + stretching[..., None] * directions)

    def design(self, positions: Array, period: float) -> Array:
        """Return the forces of each term with a coefficient of one, (3 M, terms)."""
        pairs, radial, angles, own = _TERMS
        kinds = self._elements * (self._elements + 1) // 2
        vectors, knots, weights = self._pair_terms(positions, period)
        starts = np.arange(0, knots.size + 1, knots.shape[1])
        splines = (((weights * part[:, None]).ravel(), knots.ravel(), starts) for part in vectors.T)
        shape = len(knots), kinds * pairs
        pair_columns = np.stack(
            [(self._pairs.ends @ sparse.csr_array(one, shape)).toarray() for one in splines], axis=1
        )
        pair_columns = (pair_columns.reshape(-1, pairs) @ _cosine_series().T).reshape(3 * self._count, kinds, pairs)
        pair_columns[:, 0] = pair_columns.sum(axis=1)

        lengths, directions, values, slopes = self._arm_terms(positions, period)
        factors = np.stack([slopes, values / lengths[..., None]], axis=3)
        vectors = np.zeros((*lengths.shape, 2, 3, radial))
        terms = np.concatenate([values, *(directions[..., axis, None] * values for axis in range(3))], axis=2)
        cosines, (a, b) = _cosines(directions), np.triu_indices(radial)
        powers, by_element = np.ones_like(cosines), [list[Array]() for _ in range(self._elements)]
        for power in range(angles):
            sums = (powers @ terms).reshape(*lengths.shape, 4, -1)  # over k, of cos^l θ_jk (1, n_k) R_b(r_k)
            powers *= cosines
            vectors[:, :, 0] = directions[..., None] * sums[:, :, :1]
            vectors[:, :, 1] -= power * vectors[:, :, 0]
            pulls = factors @ vectors.reshape(*lengths.shape, 2, -1)
            vectors[:, :, 1] = (power + 1) * sums[:, :, 1:]
            for kind, columns in enumerate(by_element if power < own else by_element[:1]):
                total = self._arms.gather(pulls * (self._center_kinds == kind)[:, None, None, None] if kind else pulls)
                total = total.reshape(self._count, radial, 3, -1).transpose(0, 2, 1, 3)
                columns.append((total[..., a, b] + total[..., b, a]).reshape(3 * self._count, -1))
        angle_columns = [part for one in by_element for part in np.tensordot(_chebyshev(len(one)).T, one, 1)]
        is_pair = layout(self._elements)[0] < 0
        design = np.empty((3 * self._count, len(is_pair)))
        design[:, is_pair], design[:, ~is_pair] = pair_columns.reshape(len(design), -1), np.hstack(angle_columns)
        return design

    def _pair_terms(self, positions: Array, period: float) -> tuple[Array, Array, Array]:
        """Return for each pair a vector (P, 3), and the indices (P, 4) and values of the splines that multiply it."""
        lengths, directions = self._pairs.measure(positions, period)
        share, count = np.clip((lengths / self._unit - _CLOSEST) / (REACH - _CLOSEST), 0, 1), _TERMS[0]
        place = share * (count - len(_SPLINE))
        first, nearness = place.astype(int), self._unit / lengths
        knots = (first + count * self._pair_kinds)[:, None] + np.arange(len(_SPLINE))
        envelope = (1 - share) ** 2 * nearness * nearness * nearness
        return directions * envelope[:, None], knots, polynomial.polyvander(place - first, 3) @ _SPLINE

    def _arm_terms(self, positions: Array, period: float) -> tuple[Array, Array, Array, Array]:
        """Return the lengths (N, K) and directions of each atom's bonds, and R and its slope on them."""
        lengths, directions = self._arms.measure(positions, period)
        width, radial = _ANGLE_RANGE * self._unit / 2, _TERMS[1]
        powers = polynomial.polyvander(np.clip(_ANGLE_RANGE * self._unit - lengths, 0, None) / width, radial + 1)
        powers, mixing = powers.reshape(-1, radial + 2), _chebyshev(radial, 0, 1)
        values, slopes = powers[:, 2:] @ mixing, powers[:, 1:-1] @ (-np.c_[2 : radial + 2] / width * mixing)
        return lengths, directions, values.reshape(*lengths.shape, -1), slopes.reshape(*lengths.shape, -1)


class _Bonds:
    """An array of bonds of any shape, each from a first atom to an image of a second, some ``turns`` along the line."""

    def __init__(self, first: Array, second: Array, turns: Array, count: int) -> None:
        self._first, self._second, self._turns = first, second, turns
        self._relief: Array | None = None
        ends, bonds = np.concatenate([first.ravel(), second.ravel()]), np.tile(np.arange(first.size), 2)
        signs, inside = np.repeat([1.0, -1.0], first.size), ends < count
        self.ends = sparse.csr_array((signs[inside], (ends[inside], bonds[inside])), shape=(count, first.size))

    def _vectors(self, positions: Array, period: float) -> Array:
        vectors = positions.take(self._second, axis=0) - positions.take(self._first, axis=0)
        vectors[..., 1] += period * self._turns
        return vectors if self._relief is None else vectors - self._relief

    def measure(self, positions: Array, period: float) -> tuple[Array, Array]:
        """Return the lengths and the directions."""
        vectors = self._vectors(positions, period)
        lengths = np.sqrt(np.einsum('...c,...c->...', vectors, vectors))
        return lengths, vectors / lengths[..., None]

    def unstrained(
        self, positions: Array, period: float, strains: Callable[[Array, Array], Array], shares: Sequence[float]
    ) -> list[Self]:
        """Return the bonds with only some ``shares`` of their strain left."""
        vectors = self._vectors(positions, period)
        whole = strains(self._first.ravel(), vectors.reshape(-1, 3)).reshape(vectors.shape)
        copies = [copy(self) for _ in shares]
        for bonds, share in zip(copies, shares, strict=True):
            bonds._relief = (1 - share) * whole
        return copies

    def gather(self, pulls: Array) -> Array:
        """Return the forces on the atoms, given the gradient of the energy with respect to each bond."""
        return self.ends @ pulls.reshape(self._first.size, -1)


@cache
def _cosine_series() -> Array:
    """Return for each pair term the coefficients of its spline: a cosine with as many half waves as its index."""
    return np.cos(np.pi * np.outer(np.arange(_TERMS[0]), np.arange(_TERMS[0]) + 1 / 2) / _TERMS[0])


def _weights(coefficients: Array) -> Array:
    """Return the symmetric matrix between the radial functions for each power of the cosine, (L, R, R)."""
    weights = np.zeros((len(coefficients), _TERMS[1], _TERMS[1]))
    weights[:, *np.triu_indices(_TERMS[1])] = coefficients
    return np.tensordot(_chebyshev(len(weights)), weights + weights.transpose(0, 2, 1), 1)


@cache
def _chebyshev(count: int, low: float = -1, high: float = 1) -> Array:
    """Return the coefficients of Chebyshev's polynomials on an interval, by columns. Plain powers are too close to
    linearly dependent.
    """
    series = [Chebyshev.basis(degree, (low, high)).convert(kind=Polynomial).coef for degree in range(count)]
    return np.column_stack([np.pad(terms, (0, count - len(terms))) for terms in series])


def _cosines(directions: Array) -> Array:
    return directions @ np.ascontiguousarray(directions.transpose(0, 2, 1))
