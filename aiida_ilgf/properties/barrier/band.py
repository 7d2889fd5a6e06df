"""The images of a path between two cores.

Each image is constrained to a plane normal to the chord between the two ends, and is relaxed by the common minimizer.
The constraint force is the slope of the energy. A further image is added at each maximum of the spline through these
energies and slopes, until every maximum is converged. The constraint force vanishes there, so that image is a saddle
point. All images share one learned model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from aiida_ilgf.defects.shake import shaken
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, step_note, together
from aiida_ilgf.relaxation.minimizer.descent import Descent, evaluating
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import Move, energy_change
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.model.forces import SOFTEST
from aiida_ilgf.relaxation.scales import MOVED
from aiida_ilgf.relaxation.settings import RelaxationSettings

_TOLERANCE = 0.002
"""The default tolerance of the energies, as a fraction of their range."""
_FLAT = 1e-6
"""The smallest default tolerance in eV. The energy differences are not more accurate than this."""


@dataclass(frozen=True, eq=False)
class Band:
    """The images, the two ends among them. An image's *share* is how far it lies along the chord, from 0 to 1."""

    chord: Move
    images: list[Descent]
    knowledge: Knowledge
    energy_tolerance: float | None
    """In eV for the whole cluster."""

    @classmethod
    def starting(
        cls,
        problem: Problem,
        chord: Move,
        count: int,
        settings: RelaxationSettings,
        model: Knowledge,
        tolerance: float | None,
    ) -> Procedure[Band]:
        """Evaluate the straight path. The inner images are displaced randomly, because a mirror plane could otherwise
        keep them on a ridge.
        """
        shake = problem.shift(shaken(problem.cluster, settings.shake, settings.seed) - problem.cluster.atoms.positions)
        shake = problem.equivalent(shake.shifts)
        shake -= shake.work(chord.load) / chord.work(chord.load) * chord
        moves = [share * chord + float(0 < share < 1) * shake for share in np.linspace(0, 1, count)]
        states = yield from together(
            evaluating(problem, move, f'{_name(n, count)}, step 1') for n, move in enumerate(moves)
        )
        searches = [Search.at(problem, state, model, settings.max_step) for state in states]
        # Each image also learns from the step to its neighbor, along which the core changes most.
        pairs = [
            search.learning(problem, other) for search, other in zip(searches, [*states[1:], states[-2]], strict=True)
        ]
        knowledge = model.pooled([search.knowledge for search in pairs])
        images = [Descent.of(problem, settings, replace(search, knowledge=knowledge)) for search in searches]
        return cls(chord, images, knowledge, tolerance)

    @cached_property
    def shares(self) -> Array:
        """The share of each image."""
        return np.array([image.state.move.work(self.chord.load) for image in self.images]) / self.chord.work(
            self.chord.load
        )

    @cached_property
    def profile(self) -> CubicHermiteSpline:
        """The energy in eV above the first image, as a function of the share. It includes the expected remaining
        decrease of each image's energy.
        """
        seen = np.cumsum([0, *(energy_change(one.state, other.state) for one, other in pairwise(self.images))])
        energies = seen - [image.trial.gain for image in self.images]
        slopes = [-self.chord.work(image.trial.forces) for image in self.images]
        return CubicHermiteSpline(self.shares, energies - energies[0], slopes)

    @property
    def energies(self) -> Array:
        """The energy of each image."""
        return self.profile(self.shares)

    @property
    def tolerance(self) -> float:
        """The energy change in eV that is too small to justify a force call."""
        return self.energy_tolerance or max(_TOLERANCE * float(np.ptp(self.energies)), _FLAT)

    @cached_property
    def tops(self) -> dict[int, float]:
        """The highest image of each maximum, with the share at which the profile peaks beside it.

        A maximum is ignored if it is lower than the expected remaining decrease of its images' energies. The highest
        maximum may lie between images.
        """
        from scipy.signal import find_peaks  # here, since it would slow the start of every command

        shares, level = self.shares, self.profile.derivative().roots(extrapolate=False)
        peaks = find_peaks(self.energies, prominence=max(self.tolerance, *(one.trial.gain for one in self.images)))[0]
        tops = {
            int(n): max([shares[n], *level[(shares[n - 1] < level) & (level < shares[n + 1])]], key=self.profile)
            for n in peaks
        }
        highest = max(level[np.isfinite(level)], key=self.profile, default=0.0)
        if highest not in tops.values() and self.profile(highest) > self.energies.max() + self.tolerance:
            tops[int(np.abs(shares - highest).argmin())] = highest
        return tops

    def restless(self) -> list[int]:
        """Return the images whose energies are not converged yet. The highest saddle must also meet the force
        tolerance.

        An image at rest is not known if the model leads away from it. Its gain would enter the profile untested.
        """
        top = None if self.missing else self.energies.argmax()
        known = (
            (one.is_at_rest or n != top) if one.knows_energy(self.tolerance) else one.is_at_rest and not one.trial.cut
            for n, one in enumerate(self.images)
        )
        return [index for index, is_known in enumerate(known) if not is_known]

    @cached_property
    def missing(self) -> list[tuple[int, float]]:
        """Where further images are needed, as pairs of a neighboring image and a share.

        An image is needed where the profile peaks clearly above the nearest image. A highest image that is stable
        without its constraint is a minimum between two saddles that the images have missed, and needs a new image on
        each side. No image is added within a jump that has outlasted a halving of the spacing. The profile has a cusp
        there, which further images would approach without end.
        """
        found = []
        for index, share in self.tops.items():
            image = self.images[index]
            if self.profile(share) - self.energies[index] > max(self.tolerance, image.trial.gain):
                found.append((index, share))
            elif 0 < index < len(self.images) - 1 and image.knows_energy(self.tolerance):
                model = image.search.model(image.problem)
                if Modes.of(model, image.settings.seed).curvatures[0] > max(model.doubt, SOFTEST):
                    found += [(index, self.shares[[index, index + side]].mean()) for side in (-1, 1)]
        gaps = np.diff(self.shares)
        cusps = [index for index in self.jumps if gaps[index] < gaps.max() / 2]
        return [(index, share) for index, share in found if np.searchsorted(self.shares, share) - 1 not in cusps]

    @property
    def converged(self) -> bool:
        """Whether the energies of all images and saddles are known."""
        return not (self.restless() or self.missing)

    def stepping(self) -> Procedure[Band]:
        """Evaluate the next trial of each unconverged image and each missing saddle, concurrently."""
        images, restless, count = self.images, self.restless(), len(self.images)
        moving = [images[index] for index in restless]
        runs = [
            one.learning(step_note(_name(n, count), one.calls + 1, one.force))
            for n, one in zip(restless, moving, strict=True)
        ]
        for index, share in self.missing:
            other = index + int(np.sign(share - self.shares[index]))
            way = (share - self.shares[index]) / (self.shares[other] - self.shares[index])
            moving.append(images[index].shifted(way * (images[other].trial.move - images[index].trial.move)))
            runs.append(
                moving[-1].learning(f'Search for the saddle point near image {index + 1} of {count}', keep=True)
            )
        searches = yield from together(runs)
        knowledge = self.knowledge.pooled([search.knowledge for search in searches])
        images = [
            replace(one, search=replace(one.search, knowledge=knowledge))
            for n, one in enumerate(images)
            if n not in restless
        ]
        for image, search in zip(moving, searches, strict=True):
            images.append(
                Descent.of(image.problem, image.settings, replace(search, knowledge=knowledge), image.calls + 1)
            )
        images.sort(key=lambda image: image.state.move.work(self.chord.load))
        return replace(self, images=images, knowledge=knowledge)

    @cached_property
    def jumps(self) -> list[int]:
        """The images after which the path is not continuous.

        At such a jump, an atom moves much farther to the next image than any atom does on that part of the chord.
        """
        strides = np.array([(other.state.move - one.state.move).stride for one, other in pairwise(self.images)])
        return np.flatnonzero(strides > 3 * np.diff(self.shares) * self.chord.stride + MOVED).tolist()

    def thinned(self, count: int) -> list[int]:
        """Return ``count`` of the images. Each saddle that was added takes the place of its nearest neighbor."""
        kept, needed = list(range(len(self.images))), {0, len(self.images) - 1, int(self.energies.argmax())}
        while len(kept) > count:
            gaps = {
                n: min(abs(self.shares[n] - self.shares[m]) for m in kept if m != n) for n in kept if n not in needed
            }
            kept.remove(min(gaps, key=lambda n: (n in self.tops, gaps[n])))
        return kept

    @property
    def max_force(self) -> float:
        """The largest force component across the path, in eV/Å."""
        return max(image.force for image in self.images)


def _name(index: int, count: int) -> str:
    return f'Image {index + 1} of {count}'
