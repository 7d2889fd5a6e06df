"""The slab of a gamma surface as a problem for the minimizer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aiida_ilgf.energetics.shifts import Slab
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.relaxation.cell.problem import CellProblem
from aiida_ilgf.relaxation.minimizer.compliance import stiffness_scale
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.model.fit import SMALL


@dataclass(frozen=True, eq=False, kw_only=True)
class SlabProblem(CellProblem):
    """A slab whose atoms move along z alone. In place of G, a chain of planes responds to a load."""

    crystals: Sequence[ForceConstants] = ()
    is_slab: bool = True
    compliance: Array
    """How far each atom moves along z under a force on each, (N, N) in Å²/eV."""

    @classmethod
    def of(cls, green: GreenFunction, slab: Slab) -> SlabProblem:
        """Return the unshifted slab, with the springs of the chain from the force constants."""
        couplings, springs = green.constants.couplings(slab.rows), np.zeros((len(slab.rows),) * 2)
        i, j = (couplings.keys[:, :2] - slab.rows[0]).T
        inside = (j >= 0) & (j < len(springs))
        np.add.at(springs, (i[inside], j[inside]), couplings.blocks[inside, 2, 2])
        springs = np.abs(springs + springs.T) / 2  # a negative spring could leave a free surface unstable
        compliance = np.linalg.pinv(np.diag(springs.sum(axis=1)) - springs, SMALL**2, hermitian=True)
        return cls(green=green, cell=slab.atoms, compliance=compliance)

    @cached_property
    def stiffness(self) -> float:
        """The typical stiffness of an atom against its neighbors, in eV/Å²."""
        return stiffness_scale(self.green)

    def free(self, forces: Array) -> Array:
        """Return the forces on the atoms along z."""
        return super().free(forces) * [0, 0, 1]

    def respond(self, load: Array) -> Move:
        """Return the move of the chain under a load."""
        response = np.zeros_like(load)
        response[:-1, 2] = self.compliance @ load[:-1, 2]
        return Move(response, self.free(load), response)
