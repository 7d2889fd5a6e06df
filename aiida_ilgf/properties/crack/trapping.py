"""The range of K in which the lattice traps a tip."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.crack.tip import Tip
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.properties.crack.exterior import remainder
from aiida_ilgf.properties.crack.loading import Fate, Loading, Trial

_LIMITS = 0.1, 3.0
"""The range of K that is searched, as fractions of Griffith's K."""
_STEP = 0.2
"""The largest step of K, as a fraction of Griffith's K. A tip that has blunted is also loaded this much further, to see
whether it then cleaves or emits."""


@dataclass(frozen=True, eq=False)
class Trapping:
    """The ends of the trapping range, and the relaxations that have found them. K is given as a magnitude, in MPa√m."""

    k_minus: float | None
    """The K below which the crack heals, or None if it does not heal at a tenth of Griffith's K."""
    k_plus: float | None
    """The K above which the tip is no longer trapped, or None if it is still trapped at three times Griffith's K."""
    error: float
    """Their expected error, from the exterior and from the width of their brackets."""
    outcome: Fate
    """How the tip responds above the range."""
    beyond: Cluster
    """The state of the tip just above the range."""
    tip: Tip
    """The structure of the tip in ``beyond``."""
    ks: Array
    """The K of each free relaxation and of each last stable state, in their order."""
    positions: Array
    """x of the tip in Å after each."""
    fates: tuple[Fate, ...]
    force_calls: int
    """The number of force calls, without those of the first trial."""

    def summary(self) -> dict[str, Any]:
        """Return the entries that trapping adds to ``crack`` in ``summary.json``."""
        trials = zip(self.ks.tolist(), self.positions.tolist(), self.fates, strict=True)
        return {
            'k_minus': self.k_minus,
            'k_plus': self.k_plus,
            'outcome': self.outcome,
            'emitted': [dislocation.summary() for dislocation in self.tip.emitted],
            'trials': [{'k': k, 'position': x, 'fate': fate} for k, x, fate in trials],
        }


def find_trapping(loading: Loading, k_griffith: float, tolerance: float, first: Trial) -> Procedure[Trapping]:
    """Raise and lower the K of a trapped tip, and bracket each end of the range to ``tolerance`` times Griffith's K."""
    search = _Search(loading, k_griffith, tolerance, [first])
    low, high = yield from search.trapped()
    plus = (yield from search.end(low, 1)) if low and low.is_held else (low, high)
    minus = (yield from search.end(high, -1)) if high and high.is_held else (high, low)
    trials, beyond = search.trials, plus[1] or plus[0]
    assert beyond is not None
    ends = [(inner.k + outer.k) / 2 if inner and outer else None for inner, outer in (minus, plus)]
    widths = [abs(inner.k - outer.k) / 2 for inner, outer in (minus, plus) if inner and outer]
    last = plus[0] or beyond
    exterior = last.k * remainder(loading.green, last.core.cluster, loading.nonlinearity)
    return Trapping(
        k_minus=ends[0],
        k_plus=ends[1],
        error=float(np.hypot(exterior, max(widths, default=0.0))),
        outcome=beyond.fate,
        beyond=beyond.core.cluster,
        tip=beyond.tip,
        ks=np.array([trial.k for trial in trials]),
        positions=np.array([trial.tip.position[0] for trial in trials]),
        fates=tuple(trial.fate for trial in trials),
        force_calls=sum(trial.core.force_calls for trial in trials[1:]),
    )


@dataclass(frozen=True, eq=False)
class _Search:
    """The trials so far. A ``sign`` is 1 for the upper end of the range, and −1 for the lower."""

    loading: Loading
    k_griffith: float
    tolerance: float
    trials: list[Trial]

    @property
    def width(self) -> float:
        """The tolerance of K, in MPa√m."""
        return self.tolerance * self.k_griffith

    def trapped(self) -> Procedure[tuple[Trial | None, Trial | None]]:
        """Return a trapped tip twice, or else the last trial that heals and the first that gives way, if there are any.

        Griffith's K lies in the trapping range, unless the tip gives way in another manner than by cleaving.
        """
        if self.trials[0].fate != 'holds' and self.trials[0].k != self.k_griffith:
            yield from self.trying(self.k_griffith)
        step = self.width
        while (trial := self.trials[-1]).fate != 'holds':
            ordered = sorted(self.trials, key=lambda trial: trial.k)
            high = next((trial for trial in ordered if trial.fate != 'heals'), None)
            low = next((trial for trial in ordered[::-1] if not high or trial.k < high.k), None)
            step = min(2 * step, _STEP * self.k_griffith)
            k = (low.k + high.k) / 2 if low and high else ordered[-1].k + step if low else ordered[0].k - step
            if (low and high and high.k - low.k <= self.width) or not _LIMITS[0] <= k / self.k_griffith <= _LIMITS[1]:
                return (high, high) if high and high.is_held else (low, high)
            yield from self.trying(k)
        return trial, trial

    def end(self, held: Trial, sign: int) -> Procedure[tuple[Trial, Trial | None]]:
        """Return the last trapped tip and the trial just beyond it, which is None if the end is out of reach.

        A tip whose branch ends may settle into another trapped state, from which the search goes on.
        """
        last, blunted = _LIMITS[sign > 0] * self.k_griffith, None
        while sign * (last - held.k) > 0:
            inner = yield from self.loading.following(
                held, sign * _STEP * self.k_griffith, abs(last - held.k), self.width
            )
            self.trials.append(inner)
            if sign * (inner.k - last) >= 0:
                return blunted or (inner, None)
            held = yield from self.trying(inner.k + sign * self.width, inner)
            if not held.is_held:
                return inner, held
            if sign > 0 and held.fate == 'blunts' and not blunted:
                blunted, last = (inner, held), held.k + _STEP * self.k_griffith
        return blunted or (held, None)

    def trying(self, k: float, before: Trial | None = None) -> Procedure[Trial]:
        """Add a free relaxation, which starts from a trapped tip or from the far field."""
        trial = yield from self.loading.trying(k, before)
        if trial.fate == 'unsettled':
            raise ConvergenceError(
                f'Under K = {k:.4f} MPa√m the tip neither came to rest nor propagated in {trial.core.force_calls} '
                'force calls. Raise relaxation.max_steps, relaxation.max_force or crack.k_tolerance.'
            )
        self.trials.append(trial)
        return trial
