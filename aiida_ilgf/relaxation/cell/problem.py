"""The energy of a periodic cell, as a function of a load on its atoms and on its third vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from scipy import sparse
from scipy.sparse.linalg import splu

from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.harmonic.sum_rules import is_on_site
from aiida_ilgf.lattice.layers import bond_length
from aiida_ilgf.procedure import Request, Result
from aiida_ilgf.relaxation.cell.potential import CellPotential
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.state import Move, State
from aiida_ilgf.relaxation.model.fit import SMALL

_DECAY = 6.0
"""A spring weakens by e to this power over one bond length, which is typical of the bonds of metals."""
_ACROSS = 0.05
"""The stiffness of a spring across its bond, as a share of that along it. It keeps open structures from folding."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CellProblem(Problem):
    """A cell whose first two vectors stay as they are. Its sources are its N atoms, and last its third vector.

    In place of G, a net of springs responds to a load. It is as stiff as the force constants of the crystals.
    """

    green: Any = None
    cluster: Any = None
    cell: Atoms
    crystals: Sequence[ForceConstants]
    is_slab: bool = False
    """Whether the third vector spans a vacuum, and so stays as it is."""

    @property
    def count(self) -> int:
        """The number of sources."""
        return len(self.cell) + 1

    @cached_property
    def stiffness(self) -> float:
        """The stiffness of one atom of the crystals against its neighbors, in eV/Å²."""
        on_site = [one.blocks[is_on_site(np.c_[one.pairs, one.shifts])] for one in self.crystals]
        return float(np.abs(np.einsum('pii->p', np.concatenate(on_site))).mean() / 3)

    @cached_property
    def _heights(self) -> Array:
        """How far each atom follows the third vector in a uniform strain, (N,)."""
        return self.cell.get_scaled_positions(wrap=False)[:, 2]

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        bond = min(bond_length(one.crystal) for one in self.crystals)
        own = np.mean([_springs(one.crystal, bond)[1].diagonal().sum() / len(one.crystal) for one in self.crystals]) / 3
        stretches, springs = _springs(self.cell, bond)
        held = np.r_[np.full(3 * len(self.cell), SMALL**2), np.full(3, SMALL**-4 if self.is_slab else SMALL**2)]
        return splu(
            ((stretches.T @ springs @ stretches / (2 * own) + sparse.diags_array(held)) * self.stiffness).tocsc()
        ).solve

    def shift(self, shifts: Array | float = 0.0) -> Move:
        """Return a displacement that no load has caused."""
        none = np.zeros((self.count, 3))
        return Move(shifts + none, none, none)

    def respond(self, load: Array) -> Move:
        """Return the move of the springs under a load. It keeps the mean of the atoms' fractional coordinates."""
        load = np.vstack([load[:-1] - load[:-1].mean(axis=0), load[-1]])
        response = self._solve(load.ravel()).reshape(-1, 3)
        response[:-1] -= response[:-1].mean(axis=0)
        response[-1] *= not self.is_slab
        shifts = np.vstack([response[:-1] + self._heights.mean() * response[-1], response[-1]])
        return Move(shifts, load, response)

    def free(self, forces: Array) -> Array:
        """Return the forces without that on the third vector of a slab."""
        return np.vstack([forces[:-1], forces[-1] * (not self.is_slab)])

    def period(self, move: Move) -> float:
        """Return the length of the second vector."""
        return float(self.cell.cell.lengths()[1])

    def positions(self, move: Move) -> Array:
        """Return the positions of the atoms after a move, and last the third vector."""
        return np.vstack([self.cell.positions, self.cell.cell[2]]) + move.shifts

    def atoms(self, move: Move) -> Atoms:
        """Return the cell after a move."""
        positions = self.positions(move)
        return placed(self.cell, positions[:-1], np.vstack([self.cell.cell[:2], positions[-1]]))

    def potential(self, move: Move, count: int, elements: Sequence[int], unit: float) -> CellPotential:
        """Return the terms of the learned potential on the first ``count`` sources, near a move."""
        return CellPotential(self.atoms(move), count, elements, unit)

    def request(self, atoms: Atoms, note: str = '') -> Request:
        """Return the request for the forces and the stress of a cell."""
        return Request([atoms], 'interface', 'stress', note=note, may_fail=self.may_fail)

    def state(self, move: Move, result: Result) -> State:
        """Return the state after a move. The stress pulls on the third vector and on the atoms that follow it."""
        atoms, forces = self.atoms(move), result.forces - result.forces.mean(axis=0)
        pull = -result.stress @ atoms.cell.reciprocal()[2] * atoms.cell.volume
        forces = np.vstack([forces, pull - atoms.get_scaled_positions(wrap=False)[:, 2] @ forces])
        return State(move, float(result.energy), forces, 0 * forces, result.moments)

    def result(self, state: State) -> Result:
        """Return a state's energy and forces, with those components of the stress that act on the third vector."""
        atoms, forces = self.atoms(state.move), state.forces[:-1]
        across = atoms.cell.reciprocal()[2]
        pull = state.forces[-1] + atoms.get_scaled_positions(wrap=False)[:, 2] @ forces
        normal, traction = across / np.linalg.norm(across), -pull / np.linalg.norm(across) / atoms.cell.volume
        stress = np.outer(traction, normal) + np.outer(normal, traction - normal * (normal @ traction))
        return Result(state.energy, forces, stress, atoms=atoms, moments=state.moments)


def _springs(atoms: Atoms, bond: float) -> tuple[sparse.csr_array, sparse.bsr_array]:
    """Return the matrix from the displacements of the sources to the changes of the bonds, and the bonds' springs."""
    first, second, vectors, cells = neighbor_list('ijDS', atoms, 2 * bond)
    lengths, count = np.linalg.norm(vectors, axis=1), len(first)
    along = np.einsum('pa,pb,p->pab', vectors, vectors, lengths**-2.0)
    blocks = np.exp(-_DECAY * np.maximum(lengths / bond - 1, 0))[:, None, None] * (along + _ACROSS * np.eye(3))
    ends = np.tile(np.arange(count), 3), np.r_[second, first, np.full(count, len(atoms))]
    signs = sparse.csr_array((np.r_[np.ones(count), -np.ones(count), cells[:, 2]], ends), shape=(count, len(atoms) + 1))
    springs = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
    return sparse.kron(signs, np.eye(3), format='csr'), springs
