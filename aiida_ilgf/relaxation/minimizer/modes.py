"""The soft modes of the learned model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.minimizer.lbfgs import ITERATIONS
from aiida_ilgf.relaxation.minimizer.state import Move
from aiida_ilgf.relaxation.model.fit import SMALL
from aiida_ilgf.relaxation.model.forces import SOFTEST, Model


@dataclass(frozen=True, eq=False)
class Modes:
    """Modes of a model in the metric of G: each is normalized so that the product of its load and its response is
    one.
    """

    model: Model
    curvatures: Array
    """The curvatures in increasing order, relative to those of the harmonic crystal."""
    moves: list[Move]

    @classmethod
    def of(cls, model: Model, seed: int, free: Callable[[Array], Array] = np.asarray) -> Modes:
        """Find the modes by Lanczos's method, which starts from a random load on region 1.

        :param free: A function that projects a constraint out of a load. By default nothing is held.
        """
        load = np.random.default_rng(seed).normal(size=model.state.forces.shape)
        load[model.problem.cluster.regions[: len(load)] > 1] = 0
        basis, slopes = list[Move](), list[Array]()
        for _ in range(ITERATIONS // 2):
            size = np.linalg.norm(load := free(load))
            for old in 2 * basis:
                load = load - old.work(load) * old.load
            if np.linalg.norm(load) <= SMALL * size:  # a harmonic model has no further direction to offer
                break
            move = model.problem.respond(load)
            basis.append(1 / np.sqrt(move.work(load)) * move)
            slopes.append(load := model.slope(basis[-1]))
        hessian = -np.array([[move.work(slope) for slope in slopes] for move in basis])
        curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        moves = [sum(map(Move.__rmul__, basis, vector), model.problem.shift()) for vector in vectors.T]
        return cls(model, curvatures, moves)

    @property
    def compliances(self) -> Array:
        """The inverse of each curvature. A curvature that the model cannot distinguish from zero is replaced by the
        smallest one that it can.
        """
        return 1 / np.maximum(np.abs(self.curvatures), min(self.model.doubt, SOFTEST))

    def respond(self, push: Array) -> Move:
        """Return the move under small forces (M, 3): that of the harmonic crystal, corrected along each mode."""
        excesses = self.compliances - 1
        further = (excess * move.work(push) * move for excess, move in zip(excesses, self.moves, strict=True))
        return sum(further, self.model.problem.respond(push))

    def scatter(self, edge: Array | float, noise: float) -> tuple[float, float]:
        """Return the standard errors of the force along the softest mode, from the surface and from the noise.

        :param edge: By how much the forces (M, 3) change with another outer edge of the cluster. Their work on the
            atoms could cancel by chance, so the terms are added as random numbers.
        :param noise: The standard deviation of the engine's forces, in eV/Å.
        """
        response = self.moves[0].response
        return float(np.linalg.norm((response * edge).sum(axis=1))), noise * float(np.linalg.norm(response))
