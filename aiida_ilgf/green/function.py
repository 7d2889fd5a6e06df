"""The interface that all lattice Green's functions share, whichever method computed them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants

OUTER_RADIUS = 1000.0
"""The distance in Å that fixes the free constant of a two-dimensional Green's function.

Far along the interface, the mean of G(x) and G(−x) tends to −(a0 / π) Re P ln(|x| / OUTER_RADIUS), where P is the
pole. G is then positive definite on any region much smaller than this, whatever the mesh.
"""


def as_sites(values: ArrayLike, key: str) -> Array:
    """Return sites as an integer array (N, 2), or raise an error if they do not have this form."""
    sites = np.asarray(values)
    if sites.size and (sites.shape[1:] != (2,) or sites.dtype.kind not in 'iu'):
        raise InputError("Sites are pairs of integers. Take them from the bicrystal's sites_within.", key)
    return sites.reshape(-1, 2).astype(int)


class GreenFunction(ABC):
    """The displacement u = +G f of each site under a force f on another, in Å²/eV.

    Sites are pairs (row, cell) of the bicrystal. Each force acts on every atom of its site, along the whole line.
    """

    method: ClassVar[str]
    constants: BicrystalForceConstants
    pole: Array
    """The Hermitian limit P of kx G(kx) as kx falls to zero, (3, 3) in Å/eV."""
    error: float
    """Estimate of the largest error of an element of G, in Å²/eV."""

    @abstractmethod
    def matrix(self, targets: Array, sources: Array) -> Array:
        """Return G in Å²/eV, (N, 3, M, 3), with the displacement's site and component first.

        :param targets: The sites (N, 2) that move, as from the bicrystal's ``sites_within``.
        :param sources: The sites (M, 2) that carry the forces.
        """

    @abstractmethod
    def state(self) -> dict[str, Array]:
        """Return the arrays from which ``from_state`` makes this function again without solving anything."""

    @classmethod
    @abstractmethod
    def from_state(cls, constants: BicrystalForceConstants, state: dict[str, Array]) -> GreenFunction:
        """Return the function whose ``state`` is given."""

    def operator(self, targets: Array, sources: Array) -> Callable[[Array], Array]:
        """Return a function from forces (M, 3) in eV/Å to displacements (N, 3) in Å.

        :param targets: The sites (N, 2) that move.
        :param sources: The sites (M, 2) that carry the forces.
        """
        matrix = self.matrix(targets, sources)
        return lambda forces: np.tensordot(matrix, forces, 2)
