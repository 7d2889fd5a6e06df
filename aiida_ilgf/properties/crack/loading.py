"""Relax a tip under one K, and classify the outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import nearest_distance
from aiida_ilgf.defects.crack.defect import reloaded, unit_fields
from aiida_ilgf.defects.crack.tip import Tip, analyze_tip
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.driver import Stepper
from aiida_ilgf.relaxation.machine import begin
from aiida_ilgf.relaxation.minimizer.branch import Branch
from aiida_ilgf.relaxation.minimizer.descent import Descent, surface_forces
from aiida_ilgf.relaxation.minimizer.lbfgs import STRIDE
from aiida_ilgf.relaxation.minimizer.problem import Drive, Problem
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.requests import counted, quietly
from aiida_ilgf.relaxation.scales import OUTER
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed

Fate = Literal['holds', 'blunts', 'heals', 'cleaves', 'leaves the interface', 'emits a dislocation', 'unsettled']

LARGEST_EXCESS = 0.2
"""The relative correction to K beyond which the leading term of the exterior's anharmonicity is unreliable."""

_SETTLING = 2.0
"""How many bonds farther a tip may move if it starts from the far field, and not from a relaxed state."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A tip under one K."""

    k: float
    """The size of K in MPa√m."""
    fate: Fate
    """The tip is at rest if it ``holds`` or ``blunts``. It is ``unsettled`` if the relaxation has failed."""
    core: Relaxed
    tip: Tip

    @property
    def is_held(self) -> bool:
        """Whether the lattice traps the tip."""
        return self.fate in ('holds', 'blunts')


@dataclass(frozen=True, eq=False)
class Loading:
    """A crack whose K changes in size, and keeps its mixture of modes."""

    green: GreenFunction
    start: Cluster
    """The unrelaxed crack, under any K."""
    direction: Array
    """The unit vector of (K_I, K_II, K_III)."""
    nonlinearity: float
    """In √Å/(MPa√m), from `exterior.nonlinearity`."""
    settings: RelaxationSettings

    def applied(self, k: float) -> Array:
        """Return the far field's K (3,) that loads the tip as ``k`` would in the infinite bicrystal."""
        excess = self.nonlinearity * k / np.sqrt(self.start.radii[1])
        return self.direction * k / (1 + np.clip(excess, -LARGEST_EXCESS, LARGEST_EXCESS))

    def felt(self, applied: float) -> float:
        """Return the magnitude of the effective K at the tip under a far field of a given magnitude. This inverts
        `applied`.
        """
        excess = self.nonlinearity * applied / np.sqrt(self.start.radii[1])
        low, high = (share / (1 + share) for share in (-LARGEST_EXCESS, LARGEST_EXCESS))
        return float(applied) / (1 - min(max(excess, low), high))

    def following(self, held: Trial, longest: float, farthest: float, tolerance: float) -> Procedure[Trial]:
        """Return the last state of a trapped tip before it gives way, while K changes by at most ``farthest``.

        :param longest: The largest change of K in one step, with its sign.
        :param tolerance: How near to the critical K that state must be.
        """
        green, cluster, bicrystal = self.green, held.core.cluster, self.green.constants.bicrystal
        size, settings = float(np.linalg.norm(cluster.dislocation.k)), self._searching(relaxed=True)
        field = unit_fields(green, cluster.dislocation, cluster.sites) @ self.direction
        drive = Drive(field - field[cluster.regions == 1].mean(axis=0))

        def reached(point: Descent) -> Cluster:
            k = tuple(((size + point.trial.move.drive) * self.direction).tolist())
            return replace(
                point.problem.reached(point.trial.move), dislocation=cluster.dislocation.model_copy(update={'k': k})
            )

        def searching() -> Procedure[Descent]:
            problem = Problem(green, cluster, (yield from surface_forces(green, cluster, settings)), drive=drive)
            start = yield from Descent.starting(
                problem, settings, Knowledge.of(green, held.core.model), problem.shift(), note(0)
            )
            branch = Branch(
                tolerance, longest, note, lambda point: analyze_tip(reached(point), bicrystal).shape == held.tip.shape
            )
            return (
                yield from branch.following(start, np.copysign(tolerance, longest), farthest, settings.max_steps)
            ).point

        def note(change: float) -> str:
            return f'Lattice trapping: constrained tip at K = {self.felt(size + change):.4f} MPa√m'

        point, calls = yield from counted(searching())
        core = replace(held.core, cluster=reached(point), force_calls=calls, model=point.search.knowledge)
        return Trial(self.felt(size + point.trial.move.drive), held.fate, core, analyze_tip(core.cluster, bicrystal))

    def trying(
        self, k: float, before: Trial | None = None, *, final: bool = False, surrogate: bool = False
    ) -> Procedure[Trial]:
        """Relax the tip under K of size ``k``, from the state ``before`` or the far field, until the outcome is clear.

        A tip that has passed a whole period meets the same lattice again, and so will never stop. If the result is
        ``final``, a tip that has left its plane is still relaxed to the end.
        """
        green, bicrystal = self.green, self.green.constants.bicrystal
        cluster = reloaded(green, before.core.cluster if before else self.start, self.applied(k))
        origin = before.tip.position[0] if before else cluster.center[0]
        run = bicrystal.periods[0, 0] + nearest_distance(bicrystal) * (1 if before else 1 + _SETTLING)
        settings = self.settings if final else self._searching(relaxed=before is not None)
        model, note = before.core.model if before else None, f'Loading the tip to K = {k:.4f} MPa√m'
        stepper = Stepper(
            green, cluster, settings, {0: begin(green, cluster, settings, surrogate=surrogate, model=model)}
        )
        while True:
            # A search looks for the very instabilities that a relaxation warns of.
            line = yield from (stepper.stepping(note) if final else quietly(stepper.stepping(note)))
            core = stepper.outcome()
            tip = analyze_tip(core.cluster, bicrystal)
            note = line and f'K = {k:.4f} MPa√m. {line}, tip at x = {tip.position[0]:.1f} Å'
            gone = tip.trail > OUTER * core.cluster.radii[1] and not final
            if not stepper.may_step(settings.max_steps) or gone or abs(tip.position[0] - origin) > run:
                return Trial(k, _fate(core, tip, (tip.position[0] - origin) / run), core, tip)

    def _searching(self, *, relaxed: bool) -> RelaxationSettings:
        """Return the settings of a search. A long step could carry a bond over the barrier that traps the tip."""
        changes = {'estimate_error': False, 'max_step': min(self.settings.max_step, STRIDE)}
        return self.settings.model_copy(update={**changes, **({'shake': 0.0} if relaxed else {})})


def _fate(core: Relaxed, tip: Tip, advance: float) -> Fate:
    """Return the outcome for a tip that has moved ``advance`` times as far as a trapped tip can."""
    if core.status == 'diverged':
        return 'unsettled'
    if tip.shape == 'emits a dislocation' or tip.shape == 'leaves the interface':
        return tip.shape
    if abs(advance) > 1 or core.status == 'escaped':
        return 'cleaves' if advance > 0 else 'heals'
    if not core.converged:
        return 'unsettled'
    return 'blunts' if tip.shape == 'blunts' else 'holds'
