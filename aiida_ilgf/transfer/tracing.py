"""Trace the branch from the start to the outcome, and locate its highest stress."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, step_note
from aiida_ilgf.relaxation.following import Whereabouts
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS, STRIDE
from aiida_ilgf.relaxation.progress import PATIENCE
from aiida_ilgf.transfer.glide import FINE, ROUGH, Glide
from aiida_ilgf.transfer.products import CLEAR, INTERFACE, Sighting
from aiida_ilgf.transfer.saddles import descending
from aiida_ilgf.transfer.settings import TransferSettings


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
    line: str = ''
    """The latest line of progress."""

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
        subject = f'Glide of {glide.slip:z.1f} Å at a shear stress of {glide.stress:z.3f} GPa'
        self.line = step_note(subject, self.calls, glide.descent.force)
        return self.line

    def tracing(self, glide: Glide, *, past_the_top: bool = False) -> Procedure[None]:
        """Add points until the outcome is known or, with ``past_the_top``, until the stress has clearly fallen."""
        glide, slip = (yield from self._arriving(glide)), STRIDE
        while self.outcome is None:
            self.points.append(glide)
            if glide.stress >= self.settings.max_stress:
                self.outcome = 'absorbed' if (yield from self._unloading(self._valleys())) else 'blocked'
                self.last = self.points[-1]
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
            if is_loose and not self._is_settled(loose := glide.released(self.record), ROUGH):
                glide = loose
            elif self._is_settled(glide, ROUGH) or waited == PATIENCE:
                return glide
            else:
                is_loose, waited = False, 0 if glide.left.stride > ROUGH else waited + 1
            glide = yield from glide.stepping(self.note(glide))

    def settling(self, glide: Glide, reach: float = ROUGH) -> Procedure[Glide]:
        """Relax a held dislocation in its regions until its equilibrium is within ``reach``, in Å, or it jumps."""
        for _ in range(PATIENCE):
            if self._is_settled(glide, reach) or glide.jumps:
                break
            glide = yield from glide.stepping(self.note(glide))
        return glide

    def _is_settled(self, glide: Glide, reach: float) -> bool:
        descent, left = glide.descent, glide.left
        is_near = left.stride < reach and (not descent.trial.cut or descent.search.has_overshot)
        is_known = abs(left.drive) < self.tolerance(glide) * reach / FINE / 2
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
        if seen.interface_has_yielded(self.impact):
            self.last = glide
            raise StoppedError(
                f'The interface itself migrates or slides at {glide.stress:.2f} GPa: disconnections glide along it '
                'before the dislocation arrives. Lower slip_transfer.max_stress, or use dislocation.stress to cancel '
                'the shear on the interface.'
            )
        # The energy is carried from one set of regions to the next at an equilibrium, unless the core cannot wait.
        if not (self._is_settled(glide, ROUGH) or glide.jumps or core.outside):
            return glide
        grows = core.too_wide and relaxation.max_atoms
        if outline := (core.grown(relaxation.max_atoms or 0) if grows else None) or self._leading(core.moved(), seen):
            has_grown = not np.array_equal(outline.elongation, seen.cluster.elongation)
            change = 'grow to contain the partials' if has_grown else 'follow the dislocation'
            return (yield from glide.redrawn(outline, f'{self.note(glide)}. The regions {change}.'))
        if core.outside:
            self.last, self.outcome = glide, seen.outcome(self.impact, self.direction, final=True) if is_free else None
            if self.outcome is None and seen.is_in_interface and (yield from self._unloading(self._valleys()[-1:])):
                self.outcome = 'absorbed'
            if self.outcome is None:
                raise StoppedError(
                    'The partials do not fit into region 1. Enlarge region 1, or raise relaxation.max_atoms.'
                )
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
                point = yield from self.settling(rough := self.points[top], FINE)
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
        """Follow the branch from where it breaks off down to zero stress, which gives the barriers."""
        points = self.points[self.top : self.unbroken + 1]
        last_call = min(self.calls + PATIENCE, self.settings.max_steps - ATTEMPTS)
        if min(point.stress for point in points) > 0:
            self.unstable = yield from descending(
                points[-1], self.tolerance(points[0]), self.note, lambda: self.calls < last_call
            )

    def going_back(self) -> Procedure[None]:
        """Add a point one step before the first."""
        first, second = self.points[:2]
        behind = first.pushed(-max(abs(second.slip - first.slip), 2 * STRIDE))
        glide = yield from behind.stepping(self.note(behind), keep=True)
        self.points.insert(0, point := (yield from self.settling(glide)))
        self.widths[point] = abs(first.slip - point.slip)

    def _valleys(self) -> list[int]:
        """Return the points in the interface at which the dislocation may stay when the stress is removed.

        A branch that only rises is retraced. So these are the points that need no stress, and the ends of each fall.
        """
        stresses = [*(point.stress for point in self.points), np.inf]

        def is_valley(index: int) -> bool:
            has_yielded = index > 0 and (stresses[index] < stresses[index - 1] or self._jumps_after(index - 1))
            return stresses[index] <= 0 or (has_yielded and stresses[index + 1] > stresses[index])

        return [index for index, point in enumerate(self.points) if point.sighting.is_in_interface and is_valley(index)]

    def _unloading(self, indices: list[int]) -> Procedure[bool]:
        """End the branch at the first of some points that stays in the interface without stress, if there is one."""
        for index in indices:
            point = self.points[index]
            for _ in range(PATIENCE + int(point.stress / point.loaded.shear.step) if point.stress > 0 else 0):
                if not point.sighting.is_in_interface or self._is_settled(point := point.released(0.0), ROUGH):
                    break
                point = yield from point.stepping(self.note(point))
            if point.sighting.is_in_interface:
                self.points = [*self.points[:index], point]
                return True
        return False
