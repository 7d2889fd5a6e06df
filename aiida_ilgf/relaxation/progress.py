"""Monitor a relaxation: whether it has stopped making progress and why, and whether it nearly converged before moving
on.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import State, farthest, largest
from aiida_ilgf.relaxation.model.forces import Model
from aiida_ilgf.relaxation.scales import MOVED

PATIENCE = 25
"""A run has stalled if it has made no progress in this many force calls: see `Watch.seeing`."""
_STIFFNESS = 10.0
"""The stiffness of a strong bond in eV/Å², which turns a step into the change of a smooth force."""


@dataclass(frozen=True, eq=False)
class Watch:
    """The progress of a relaxation."""

    least: State | None = None
    """The state with the smallest forces since the core last moved."""
    force: float = 0.0
    """The largest force when progress was last made, in eV/Å."""
    calls: int = 0
    """The force calls since then."""
    paused: float | None = None
    """The largest force with which the core has nearly come to rest, before it moved on under rising forces."""
    energy: float = 0.0
    """The energy when progress was last made, in eV."""

    def seeing(self, search: Search, max_force: float) -> Watch:
        """Return the progress after a force call.

        A force call counts as progress if the core has moved, if the largest force has halved, or if the energy has
        fallen by more than the work of ``max_force`` over such a move, as it does along a steep wall while the force
        stays large. The force does not count once the steps are too short to change a smooth force by ``max_force``.
        The core has paused if it came within twice ``max_force``, where a slightly different run could have ended.
        """
        state, least = search.state, self.least
        force = largest(state.forces)
        if least is None:
            return Watch(state, force, 0, self.paused, search.energy)
        if (state.move - least.move).length > MOVED:
            pause = largest(least.forces)
            paused = self.paused or (pause if pause < 2 * max_force < force else None)
            return Watch(state, force, 0, paused, search.energy)
        watch = replace(self, least=min(least, state, key=lambda one: largest(one.forces)), calls=self.calls + 1)
        has_halved = force < self.force / 2 and _STIFFNESS * search.radius > max_force
        if has_halved or search.energy < self.energy - max_force * MOVED:
            return replace(watch, force=min(force, self.force), calls=0, energy=search.energy)
        return watch

    @property
    def has_stalled(self) -> bool:
        """Whether further force calls would be wasted."""
        return self.calls >= PATIENCE

    def warn(self) -> None:
        """Warn if the core has paused on its way."""
        if self.paused:
            warnings.warn(
                f'The core nearly converged to another structure first: the largest force fell to {self.paused:.1g} '
                'eV/Å, and then rose again. Two energy minima lie close together, so a small change, such as another '
                'seed, may lead to a different core. To compare the possible cores, add the key "starts" to the study.',
                IlgfWarning,
                stacklevel=2,
            )


def diagnosis(problem: Problem, search: Search, least: float) -> str:
    """Explain why a run has stalled. ``least`` is the smallest value that its largest force has reached.

    The steps of such a run are short, so the fitted potential predicts the change of smooth forces along them. If the
    error of this prediction exceeds the prediction itself, the forces are discontinuous.
    """
    state, model = search.state, Model(problem, search.knowledge, search.state)
    predictions = [(other, model.forces(other.move)) for other in search.states[:-1]]
    jumps = [
        (other, miss)
        for other, guess in predictions
        if largest(miss := other.forces - guess) > max(largest(guess - state.forces), least / 2)
    ]
    if not jumps:
        return (
            "The engine's forces are smooth, but no step lowers the energy, as happens when the core is pulled "
            'against the boundary of the regions. Lower relaxation.max_step, try another center, or accept a residual '
            f'force of {least:.2g} eV/Å.'
        )
    other, miss = min(jumps, key=lambda jump: (jump[0].move - state.move).length)
    x, _, z = problem.atoms(state.move).positions[np.abs(miss).max(axis=1).argmax()]
    return (
        f"The engine's forces are not continuous: the force on the atom at x = {x:.1f}, z = {z:.1f} Å jumps by "
        f'{farthest(miss):.2g} eV/Å over a displacement of {(other.move - state.move).length:.1g} Å. This can happen '
        "when a bond crosses a cutoff at which the potential's slope is not zero. Use a smooth potential, or raise "
        f'relaxation.max_force above {max(least, largest(miss) / 2):.2g} eV/Å.'
    )
