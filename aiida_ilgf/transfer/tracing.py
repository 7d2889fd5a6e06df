"""Trace the branch from the start to the outcome, and locate its highest stress."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.following import Whereabouts
from aiida_ilgf.relaxation.minimizer.branch import Branch
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS, STRIDE
from aiida_ilgf.relaxation.progress import PATIENCE
from aiida_ilgf.transfer.glide import Glide
from aiida_ilgf.transfer.products import CLEAR, INTERFACE, Sighting
from aiida_ilgf.transfer.settings import TransferSettings

_ROUGH = STRIDE / 4
"""A point of the branch is taken from the model if no atom is farther than this from an evaluated state, in Å."""
_FINE = STRIDE / 20
"""The same for the points that decide the critical stress."""


class StoppedError(Exception):
    """The branch cannot be followed any farther. The message says why, and what to do."""


@dataclass(eq=False)
class Tracer:
    """The points of a branch in their order, and how it has ended."""

    settings: TransferSettings
    impact: Array
    """x and z at which the glide plane meets the interface."""
    direction: Array
    """The direction of the incoming glide, (2,)."""
    points: list[Glide] = field(default_factory=list)
    widths: dict[Glide, float] = field(default_factory=dict)
    """For each point, the slip in Å of the shortest step that has been taken from it."""
    unstable: list[Glide] = field(default_factory=list)
    """How the branch goes on after the point `unbroken`, where a core that is held at its slip jumps."""
    last: Glide | None = None
    """The latest state on the way to the outcome. It need not be an equilibrium."""
    outcome: str | None = None
    calls: int = 0

    @property
    def base(self) -> int:
        """The index of the last point within the first grain that needs no stress.

        The dislocation can rest there, so what it has met before is the friction of the lattice, and not the interface.
        """
        rests = (index for index, point in enumerate(self.points) if point.stress <= 0 and point.sighting.is_at_home)
        return max(rests, default=0)

    @property
    def top(self) -> int:
        """The index of the point with the highest stress from there on."""
        return self.base + int(np.argmax([point.stress for point in self.points[self.base :]]))

    @property
    def unbroken(self) -> int:
        """The index of the last point that follows the highest one without a jump."""
        ends = (index for index in range(self.top, len(self.points) - 1) if self._jumps_after(index))
        return next(ends, len(self.points) - 1)

    def _jumps_after(self, index: int) -> bool:
        """Whether energy is lost on the way to the next point, or the stress falls by more than a step can aim at."""
        one, two = self.points[index : index + 2]
        least = min(one.stress, two.stress) - ATTEMPTS * self.tolerance(self.points[self.top])
        is_lossy = two.energy - one.energy < least * one.loaded.force * (two.slip - one.slip)
        return is_lossy or one.stress - two.stress > 2 * one.loaded.shear.step

    @property
    def record(self) -> float:
        """The highest stress that the dislocation has needed so far, in GPa."""
        return max([0.0, *(point.stress for point in self.points[self.base :])])

    def tolerance(self, glide: Glide) -> float:
        """Return the tolerance of a stress in GPa. A small stress is measured against one step of the loading."""
        return self.settings.stress_tolerance * max(abs(glide.stress), glide.loaded.shear.step)

    def note(self, glide: Glide) -> str:
        """Count a force call, and return its line of progress."""
        if self.calls >= self.settings.max_steps:
            raise StoppedError(f'Slip transfer has used its {self.calls} force calls. Raise slip_transfer.max_steps.')
        self.calls += 1
        return f'Slip transfer, step {self.calls}: {glide.slip:z.1f} Å of glide under {glide.stress:z.3f} GPa'

    def tracing(self, glide: Glide, *, past_the_top: bool = False) -> Procedure[None]:
        """Add points until the outcome is known or, with ``past_the_top``, until the stress has clearly fallen."""
        glide, slip = (yield from self._arriving(glide)), STRIDE
        while self.outcome is None:
            self.points.append(glide)
            if glide.stress >= self.settings.max_stress:
                yield from self._unloading()
                return
            may_stop = past_the_top and self.record > 0 and not glide.sighting.is_at_home
            if may_stop and glide.stress < self.record - ATTEMPTS * self.tolerance(glide):
                return
            unit = packing_distance(glide.sighting.bicrystal)
            if np.abs(glide.sighting.points[:, 1]).min() < 2 * CLEAR * unit:
                slip = min(slip, unit / 3)  # from here on each valley of the lattice may hold the critical stress
            before, ahead = self.calls, glide.pushed(slip)
            self.widths[glide] = made = min(abs(ahead.slip - glide.slip), slip)
            stride = (ahead.descent.trial.move - glide.descent.trial.move).stride
            ahead = yield from ahead.stepping(self.note(ahead), keep=True)
            if may_stop and ahead.jumps:
                return
            glide = yield from self._arriving(ahead)
            # The next step aims at the longest one that is safe, unless this one has needed many corrections.
            aim = 3 / 4 * glide.descent.settings.max_step if self.calls - before < ATTEMPTS else STRIDE
            slip = float(np.clip(aim / stride * made, slip / 4, 2 * slip))

    def _arriving(self, glide: Glide) -> Procedure[Glide]:
        """Relax a held dislocation, with regions that follow it, until it rests or the outcome is known.

        A core that jumps at the interface is let go under the highest stress so far, as in an experiment that does not
        unload. It is held again if it comes to rest.
        """
        is_loose, waited = False, 0
        while True:
            self.last = glide = yield from self._following(glide)
            if self.outcome:
                return glide
            is_loose |= bool(self.points) and glide.jumps and (glide.sighting.places == INTERFACE).any()
            if is_loose and not self._is_settled(loose := glide.released(self.record), _ROUGH):
                glide = loose
            elif self._is_settled(glide, _ROUGH) or waited == PATIENCE:
                return glide
            else:
                is_loose, waited = False, 0 if glide.left.stride > _ROUGH else waited + 1
            glide = yield from glide.stepping(self.note(glide))

    def settling(self, glide: Glide, reach: float = _ROUGH) -> Procedure[Glide]:
        """Relax a held dislocation in its regions until its equilibrium is within ``reach``, in Å, or it jumps."""
        for _ in range(PATIENCE):
            if self._is_settled(glide, reach) or glide.jumps:
                break
            glide = yield from glide.stepping(self.note(glide))
        return glide

    def _is_settled(self, glide: Glide, reach: float) -> bool:
        descent, left = glide.descent, glide.left
        is_near = left.stride < reach and (not descent.trial.cut or descent.search.has_overshot)
        is_known = abs(left.drive) < self.tolerance(glide) * reach / _FINE / 2
        return (is_near or (descent.is_at_rest and not glide.jumps)) and is_known

    def _following(self, glide: Glide) -> Procedure[Glide]:
        """Take the outcome if it is known by now, and else keep the parts of the dislocation within region 1."""
        seen, relaxation = glide.sighting, glide.descent.settings
        core = Whereabouts(seen.cluster, seen.bicrystal, seen.points)
        # Products that only a rising stress can draw apart are still bound.
        is_free = not self.points or glide.stress < self.record + self.tolerance(glide)
        if is_free and (outcome := self._outcome_of(glide)):
            self.outcome = outcome
            return glide
        # The energy is carried from one set of regions to the next at an equilibrium, unless the core cannot wait.
        if not (self._is_settled(glide, _ROUGH) or glide.jumps or core.outside):
            return glide
        grows = core.too_wide and relaxation.max_atoms
        if outline := (core.grown(relaxation.max_atoms or 0) if grows else None) or self._leading(core.moved(), seen):
            return (yield from glide.redrawn(outline, self.note(glide)))
        if core.outside:
            self.last, self.outcome = glide, seen.outcome(self.impact, self.direction, final=True) if is_free else None
            if self.outcome is None:
                raise StoppedError('The partials do not fit into region 1. Enlarge it, or raise relaxation.max_atoms.')
        return glide

    def _leading(self, outline: Cluster | None, seen: Sighting) -> Cluster | None:
        """Move the outline of new regions ahead of a dislocation that is still on its way to the interface.

        A harmonic exterior raises the energy of a core that is off center. That error cancels if the core enters the
        regions about as far behind the center as it leaves them ahead of it.
        """
        if outline is None or not seen.is_at_home:
            return outline
        moved, left = np.array([outline.center - seen.cluster.center, self.impact - outline.center]) @ self.direction
        lead = min(2 / 3 * moved, left - CLEAR * packing_distance(seen.bicrystal))
        return replace(outline, center=outline.center + max(lead, 0) * self.direction)

    def _outcome_of(self, glide: Glide) -> str | None:
        """Return the outcome if the products are known to separate: they are far apart, or they repel and need room."""
        core = Whereabouts((seen := glide.sighting).cluster, seen.bicrystal, seen.points)
        return seen.outcome(self.impact, self.direction, final=core.too_wide and core.repel())

    def excess(self) -> tuple[float, int]:
        """Return by how much the branch may rise above its highest point, in GPa, and after which point it may.

        A branch is concave at its top, so on either side of that point it stays below the line through the two
        points before.
        """
        top, bounds = self.top, []
        slips, stresses = np.transpose([(point.slip, point.stress) for point in self.points])
        for index in range(max(top - 1, 1), top + 1):
            last = slips[index] - slips[index - 1]
            width = self.widths.get(self.points[index], 0.0)
            rise = max(stresses[index] - stresses[index - 1], 0) * min(width / abs(last), ATTEMPTS)
            bounds.append((float(stresses[index] + rise - stresses[top]), index))
        return max(bounds, default=(0.0, 0))

    def refining(self) -> Procedure[None]:
        """Halve the steps beside the highest point until the critical stress is known to the tolerance."""
        fine = set[Glide]()
        for _ in range(PATIENCE):
            top, (excess, index) = self.top, self.excess()
            if self.points[top].stress <= 0:
                return
            if self.points[top] not in fine:
                point = yield from self.settling(rough := self.points[top], _FINE)
                if point.jumps and top:  # it was no equilibrium after all
                    del self.points[top]
                else:
                    self.points[top], self.widths[point] = point, self.widths.get(rough, 0.0)
                    fine.add(point)
                continue
            if excess < self.tolerance(self.points[top]):
                return
            here = self.points[index]
            ahead = here.pushed(self.widths[here] / 2)
            rest = self.widths[here] = self.widths[here] / 2
            point = yield from self.settling((yield from ahead.stepping(self.note(ahead), keep=True)))
            if not (point.jumps or self._outcome_of(point)):
                self.points.insert(index + 1, point)
                self.widths[point] = rest

    def descending(self) -> Procedure[None]:
        """Follow the unstable branch from where it breaks off down to zero stress, which gives the barriers.

        A core that jumps at a fixed slip does so where the branch turns back in the slip. So each point is now held
        across the step that has led to the last one.
        """
        here = self.points[self.unbroken]
        if min(point.stress for point in self.points[self.top : self.unbroken + 1]) <= 0:
            return
        step, last_call = here.tangent(), min(self.calls + PATIENCE, self.settings.max_steps - ATTEMPTS)
        longest, stride = here.loaded.shear.step, _ROUGH
        while here.stress > 0 and self.calls < last_call and stride > _FINE:
            branch = Branch(self.tolerance(self.points[self.top]), longest, lambda _: self.note(here))
            step = 1 / max(step.stride / stride, abs(step.drive) / longest) * step
            descent, found = yield from branch.reaching(here.descent, step)
            if not found:
                stride /= 2
                continue
            step, ahead = descent.trial.move - here.descent.trial.move, here.followed_by(descent)
            if ahead.stress > here.stress and here is not self.points[self.top]:
                return  # the next valley
            self.unstable.append(here := ahead)

    def going_back(self) -> Procedure[None]:
        """Add a point one step before the first."""
        first, second = self.points[:2]
        behind = first.pushed(-max(abs(second.slip - first.slip), 2 * STRIDE))
        glide = yield from behind.stepping(self.note(behind), keep=True)
        self.points.insert(0, point := (yield from self.settling(glide)))
        self.widths[point] = abs(first.slip - point.slip)

    def _unloading(self) -> Procedure[None]:
        """End at the largest stress: the dislocation is absorbed if it stays in the interface without stress.

        A branch that only rises is retraced when the stress is removed. So only the valleys are tried, in their order.
        """
        stresses = [point.stress for point in self.points]
        for index, point in enumerate(self.points[:-1]):
            has_yielded = index and (stresses[index] < stresses[index - 1] or self._jumps_after(index - 1))
            if point.stress > 0 and not (has_yielded and stresses[index + 1] > stresses[index]):
                continue
            for _ in range(PATIENCE + int(point.stress / point.loaded.shear.step) if point.stress > 0 else 0):
                if not point.sighting.is_in_interface or self._is_settled(point := point.released(0.0), _ROUGH):
                    break
                point = yield from point.stepping(self.note(point))
            if point.sighting.is_in_interface:
                self.outcome, self.last, self.points = 'absorbed', point, self.points[: index + 1]
                return
        self.outcome = 'blocked'
