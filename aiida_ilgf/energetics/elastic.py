"""The elastic energy of a straight dislocation, and the smooth circle within which energies are summed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array

NEGLIGIBLE = 0.05
"""A component of a Burgers vector, or a step, in Å that counts as none, as it does where a dislocation is inserted."""
_RIM = 4.0
"""The least width of a circle's rim in packing distances. Sums over a lattice then equal integrals within 1e-5."""


def energy_tensor(elastic: ElasticBicrystal) -> Array:
    """Return the matrix K (3, 3) in eV/Å³ for which a dislocation has the energy b·K b ln R for each Å of line.

    A slip between the two half-spaces meets their impedances M in series, so K = Re (M₊⁻¹ + M̄₋⁻¹)⁻¹ / 2π. In one
    crystal this is Stroh's L / 4π, and for an isotropic screw it is μ / 4π.
    """
    compliance = sum(np.linalg.inv(elastic.leaving(upper).impedance) for upper in (False, True))
    return np.linalg.inv(compliance).real / (2 * np.pi)


class Limit(NamedTuple):
    """What E(R) − prefactor × ln(R / 1 Å) tends to for large R."""

    energy: float
    """In eV/Å."""
    error: float
    radius: float
    """Out to where the engine has given the energy, in Å. Elasticity gives the rest."""


@dataclass(frozen=True)
class Circle:
    """A circle whose weight falls smoothly from one to zero across its rim, so that no atom enters all at once.

    It is the mean of sharp circles, whose radii are distributed over the rim as a raised cosine.
    """

    radius: float
    rim: float

    @staticmethod
    def rim_for(bicrystal: Bicrystal) -> float:
        """Return a width in Å. Two or more whole periods of an interface average out its structure exactly."""
        least, period = _RIM * packing_distance(bicrystal), bicrystal.periods[0, 0]
        return float(least if bicrystal.is_perfect else period * max(2, np.ceil(least / period)))

    def weights(self, distances: Array) -> Array:
        """Return the weight of atoms at some distances from the center."""
        across = np.clip((distances - self.radius) / self.rim + 1 / 2, 0, 1)
        return 1 - across + np.sin(2 * np.pi * across) / (2 * np.pi)

    def mean(self, power: int) -> float:
        """Return the mean of R to a power over the sharp circles. The power zero stands for ln R."""
        nodes, weights = np.polynomial.legendre.leggauss(16)
        radii = self.radius + self.rim * nodes / 2
        values = radii**power if power else np.log(radii)
        return float(np.average(values, weights=weights * (1 + np.cos(np.pi * nodes))))
