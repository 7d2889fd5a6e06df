"""The smallest in-plane cell that two crystals can share."""

from __future__ import annotations

from math import gcd

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.layers import area


def deformation(periods: Array, target: Array) -> Array:
    """Return the deformation gradient that takes in-plane periods to the target and leaves z alone."""
    gradient = np.eye(3)
    gradient[:2, :2] = np.linalg.solve(periods[:, :2], target[:, :2]).T
    return gradient


def strain_of(gradient: Array) -> Array:
    """Return the strain V − 1 of a deformation gradient F = V R."""
    axes, stretches, _ = np.linalg.svd(gradient)
    return (axes * (stretches - 1)) @ axes.T


def largest_strain(gradient: Array) -> float:
    """Return the size of the largest principal strain."""
    return float(abs(np.linalg.svd(gradient, compute_uv=False) - 1).max())


def common_cell(lower: Array, upper: Array, share: float, max_strain: float, max_area: float) -> Array | None:
    """Return the periods (3, 2, 3) of the smallest match: in the lower crystal, in the upper one, and as shared.

    ``lower`` and ``upper`` are the in-plane vectors of layered cells, and the lower crystal takes ``share`` of the
    misfit. Among matches of equal area, the least strained one is chosen. Return None if there is none up to
    ``max_area``.
    """
    (u, v), (upper_u, upper_v) = lower, upper
    # No match stretches a length by more than this, which spares most pairs the search along the line.
    slack = (1 + max_strain) / (1 - max_strain) - 1
    for size in range(1, int(max_area / area(lower)) + 1):
        matches = []
        for along in (count for count in range(1, size + 1) if size % count == 0):
            across = size // along
            exact = np.array([across * u[0] / upper_u[0], along * v[1] / upper_v[1]])
            counts = np.maximum(np.rint(exact), 1).astype(int)
            if abs(exact / counts - 1).max() > slack or gcd(along, counts[1]) > 1:
                continue
            for slant in range(along):
                first = np.array([across * u + slant * v, along * v])
                steps = np.rint((first[0, 1] * counts[1] / exact[1] - counts[0] * upper_u[1]) / upper_v[1] + 1e-6)
                second = np.array([counts[0] * upper_u + steps * upper_v, counts[1] * upper_v])
                shared = (1 - share) * first + share * second
                strain = max(largest_strain(deformation(periods, shared)) for periods in (first, second))
                if strain <= max_strain:
                    matches.append((round(strain, 8), np.array([first, second, shared])))
        if matches:
            return min(matches, key=lambda match: match[0])[1]
    return None
