"""The lattice Green's function of a cracked bicrystal, and the crack's far field in the harmonic lattice.

Cutting the bonds V turns G into G + G T G, where T = V + V G T is Dyson's equation on the rows beside the crack.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from aiida_ilgf.defects.crack.continuum import ContinuumCrack
from aiida_ilgf.defects.crack.cut import Cut, first_columns
from aiida_ilgf.defects.crack.faces import Faces, graded_basis
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.function import GreenFunction, as_sites
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants, site_indices

LENGTH = 4000.0
"""Length in Å of the crack that approximates a semi-infinite one."""


@dataclass(frozen=True, eq=False)
class CrackedGreenFunction(GreenFunction):
    """G of a bicrystal whose bonds through a plane are cut from x = ``position − length`` to ``position``."""

    method: ClassVar[str] = 'cracked'
    whole: ExactGreenFunction
    """G without the crack."""
    height: float
    """z of the plane in Å."""
    position: float
    resolved: float
    """The distance behind the tip, in Å, within which each atom of the faces is treated individually. Beyond it, the
    faces move smoothly."""
    length: float = LENGTH

    def __post_init__(self) -> None:
        for name in ('constants', 'pole', 'error'):
            object.__setattr__(self, name, getattr(self.whole, name))

    def state(self) -> dict[str, Array]:
        """Return the state of the whole bicrystal's G, and where it is cut."""
        return {**self.whole.state(), 'crack': np.array([self.height, self.position, self.resolved, self.length])}

    @classmethod
    def from_state(cls, constants: BicrystalForceConstants, state: dict[str, Array]) -> CrackedGreenFunction:
        """Return the function whose ``state`` is given."""
        return cls(ExactGreenFunction.from_state(constants, state), *state['crack'].tolist())

    def matrix(self, targets: Array, sources: Array) -> Array:
        """Return G between the sites ``targets`` (N, 2) and ``sources`` (M, 2), as (N, 3, M, 3)."""
        whole = self.whole.matrix(targets, sources)
        if not whole.size:
            return whole
        return whole + (self._reached(targets) @ self._scattered(self._reached(sources).T)).reshape(whole.shape)

    def operator(self, targets: Array, sources: Array) -> Callable[[Array], Array]:
        """Return a function from forces (M, 3) on the sources to displacements (N, 3) of the targets."""
        whole = self.whole.operator(targets, sources)
        if not (len(targets) and len(sources)):
            return whole
        here, there = self._reached(targets), self._reached(sources)
        return lambda forces: whole(forces) + (here @ self._scattered(forces.ravel() @ there)).reshape(-1, 3)

    def stiffness(self, targets: Array, sources: Array) -> sparse.csr_array:
        """Return the cracked bicrystal's force constants between two lists of sites, (3 N, 3 M) in eV/Å²."""
        cut, size = self._cut, self._cut.blocks[..., 0, 0, 0].size
        drift = first_columns(self.constants.bicrystal, cut.rows)
        cells = cut.first_column + np.arange(len(cut.blocks))[:, None] - drift
        last = np.column_stack([np.tile(cut.rows, len(cells)), cells.ravel()])
        behind = self.position - self.constants.bicrystal.positions(targets)[:, 0].min()
        count = np.clip(int(behind / self._period) + len(cells) + 2, 1, self._count)
        sites = np.vstack([last - [0, copy] for copy in range(count)])
        removed = sparse.kron(sparse.eye_array(count), cut.blocks.reshape(size, size))
        here, there = (_selection(sites, among) for among in (targets, sources))
        return self.constants.sparse_matrix(targets, sources) - (here.T @ removed @ there).tocsr()

    def far_field(self, continuum: ContinuumCrack, sites: Array) -> Array:
        """Return the displacements (N, 3, 3) in Å, under 1 MPa√m of each mode, that tend to the continuum's.

        They are the response to loads on the faces, far behind the tip. So they are in equilibrium in the lattice,
        with the sublattice shifts and the interface's own compliance, and have no T-stress. A constant is left free.
        """
        basis, length = self._faces.basis, self._count * self._period
        distances = self.position - (self._faces.first_column + np.arange(len(basis))) * self._period
        loaded = (distances > 0.1 * length) & (distances < 0.9 * length)
        bump = loaded * np.sin(np.pi * (distances / length - 0.1) / 0.8) ** 2
        shapes = basis.T @ np.column_stack([bump, bump * distances / length])
        inside = (distances > 0) & (distances < length)
        pressures = continuum.pressures(length, distances[inside], self._period * (basis @ shapes)[inside])
        sides = self._cut.sides
        shares = sides / np.array([(sides == side).sum() for side in sides])
        area = self._period * self.constants.bicrystal.periods[1, 1]
        load = area * np.einsum('al,r,lik->arik', shapes, shares, pressures).reshape(-1, 3)
        return (self._reached(sites) @ linalg.lu_solve(self._dyson, load)).reshape(-1, 3, 3)

    @property
    def _period(self) -> float:
        return self.constants.bicrystal.periods[0, 0]

    @property
    def _count(self) -> int:
        """The number of periods that are cut."""
        return max(round(self.length / self._period), 1)

    @cached_property
    def _cut(self) -> Cut:
        return Cut.of(self.constants, self.height, self.position)

    @cached_property
    def _faces(self) -> Faces:
        width = len(self._cut.blocks)
        basis = graded_basis(self._count + width - 1, width, int(self.resolved / self._period) + width)
        return Faces(self.whole, self._cut.rows, self._cut.first_column - self._count + 1, basis)

    @cached_property
    def _removed(self) -> Array:
        """V between the patterns of the faces."""
        return self._cut.between_shapes(self._faces.basis)

    @cached_property
    def _dyson(self) -> tuple[Array, Array]:
        """The LU factors of 1 − V G between the patterns of the faces."""
        faces, size = self._faces, 3 * len(self._cut.rows)
        phases, green = faces.spectrum(faces.rows)
        endless = self._cut.transform(phases) @ green[:-1].reshape(-1, size, size)
        # V G nearly cancels the 1 for a smooth opening, so on the splines the product is taken before projecting.
        product = faces.between_patterns(np.vstack([endless, 0 * endless[:1]]).reshape(green.shape))
        single = np.repeat(np.count_nonzero(faces.basis, axis=0) == 1, size)
        product[single] = self._removed[single] @ faces.between_patterns(green)
        return linalg.lu_factor(np.eye(len(product)) - product)

    def _scattered(self, moves: Array) -> Array:
        """Return T times displacements of the faces: the forces that represent the missing bonds."""
        return linalg.lu_solve(self._dyson, self._removed @ moves, check_finite=False)

    def _reached(self, sites: Array) -> Array:
        return _response_at(self._faces, as_sites(sites, 'sites').astype(np.int64).tobytes())


@lru_cache(maxsize=3)
def _response_at(faces: Faces, sites: bytes) -> Array:
    return faces.response_at(np.frombuffer(sites, dtype=np.int64).reshape(-1, 2))


def _selection(sites: Array, among: Array) -> sparse.csr_array:
    """Return the matrix (3 N, 3 M) that picks the displacements of ``sites`` from those of ``among``, or zero."""
    index = site_indices(sites, among)
    found = np.flatnonzero(index >= 0)
    picks = sparse.coo_array((np.ones(len(found)), (found, index[found])), shape=(len(sites), len(among)))
    return sparse.kron(picks, np.eye(3), 'csr')


@lru_cache(maxsize=2)
def cracked(green: GreenFunction, height: float, position: float, resolved: float) -> CrackedGreenFunction:
    """Return G with a crack in it. The faces need G at each kx, so a G from another method is recomputed with the exact
    one.
    """
    if not isinstance(green, ExactGreenFunction):
        green = ExactGreenFunction.solve(green.constants, reach=2 * resolved)
    return CrackedGreenFunction(green, height, position, resolved)
