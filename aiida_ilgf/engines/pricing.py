"""The estimated cost of an engine's jobs, before any of them has run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from aiida_ilgf.engines import counts
from aiida_ilgf.lattice.crystal import symmetry

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.procedure import Request


@dataclass(frozen=True)
class Price:
    """The cost estimate for a set of jobs."""

    jobs: int
    atoms: int
    """The number of atoms in the largest job."""
    kpoints: int
    """The number of k-points of the largest job, after reduction by symmetry."""
    memory: float
    """Bytes of the largest job, over all its processes."""
    scratch: float
    """Bytes on disk when the last job runs."""
    work: float
    """A measure proportional to the processor time. A calibration converts it to seconds."""
    cycles: int = 0
    """The SCF cycles of all jobs."""
    longest: float = 0.0
    """The work of the longest job."""
    pool_memory: float = 0.0
    """The bytes that each further pool of k-points adds to the largest job."""
    most_pools: int = 0
    """How many pools every job can keep busy, or zero if that is not known."""


def total(prices: Iterable[Price]) -> Price:
    """Return the cost of jobs that run one after the other. The largest is the one that needs the most memory."""
    prices = list(prices)
    sums = {name: sum(getattr(price, name) for price in prices) for name in ('jobs', 'scratch', 'work', 'cycles')}
    return replace(
        max(prices, key=lambda price: (price.memory, price.atoms)),
        **sums,
        longest=max(price.longest for price in prices),
        most_pools=min(price.most_pools for price in prices),
    )


def scf_cycles(atoms: Atoms, mode: str | None) -> int:
    """Return the SCF cycles of one job, which evaluates a structure or, given a ``mode``, relaxes it."""
    if mode is None:
        return 1
    found, scaled = symmetry(atoms, 1e-5), atoms.get_scaled_positions()
    gaps = np.einsum('sij,nj->sni', found.rotations, scaled) + found.translations[:, None] - scaled
    unmoved = (abs(gaps - np.rint(gaps)).max(axis=2) < 1e-4).sum(axis=1)
    # The mean character counts the symmetric displacements. Subtracting one atom removes the rigid translations.
    free = round(np.mean((unmoved - 1) * np.trace(found.rotations, axis1=1, axis2=2)))
    return min(counts.RELAXATION_CYCLES + free, counts.MOST_RELAXATION_CYCLES)


class Pricing(Protocol):
    """An engine's model of its own cost."""

    def price(self, request: Request, calls: int = 1) -> Price:
        """Return the cost of a request or, for a core, of ``calls`` similar requests that each start from the previous
        one.
        """

    def calibration(self, crystal: Atoms) -> Request:
        """Return a short job whose run time measures the speed of a machine for this crystal."""
