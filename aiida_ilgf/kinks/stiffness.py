"""The stiffness of a line against bending, for the line-tension model.

The engine gives it for the shortest wave, in two cells that are held at neighboring places on the path. A kink is a
longer wave, against which a line can be several times softer or stiffer. The learned potential therefore carries the
engine's value to a wave as long as a pair of kinks, and elasticity carries it to all longer ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from aiida_ilgf.energetics.elastic import energy_tensor
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.kinks.hop import Hop, Profile
from aiida_ilgf.kinks.line import Line
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, together
from aiida_ilgf.relaxation.minimizer.descent import evaluating
from aiida_ilgf.relaxation.minimizer.lbfgs import STRIDE
from aiida_ilgf.relaxation.minimizer.problem import Problem
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import Move, State, largest
from aiida_ilgf.relaxation.model.fit import Knowledge

CALLS = 4
"""At how many places on the path the engine evaluates two cells."""
_OFFSET = 1 / 16
"""The share by which those two cells lie ahead of an image and behind it."""
_LONGEST = 24
"""The cells of the longest wave that is relaxed on the learned potential. Elasticity holds for longer ones."""
_SHORT_ERROR = 1.0
"""The relative error of the stiffness of two cells as an estimate for a kink. It has been off by a factor of two."""
_SETTLED = 0.01
"""A wave has relaxed when its forces have fallen to this fraction. Its energy is then known to about its square."""
_TURN = 0.02
"""The step in radians of the finite difference that gives the elastic line tension."""


def elastic_tension(hop: Hop) -> float:
    """Return Γ = K + d²K/dθ² in eV/Å, where K ln R is the energy of a line that is turned by θ in its glide plane."""
    (x, z), energies = hop.chord.hop / hop.height, []
    for angle in (-_TURN, 0, _TURN):
        turn = Rotation.from_rotvec(angle * np.array([z, 0, -x])).as_matrix()
        turned = (np.einsum('ai,bj,ck,dl,ijkl', *[turn] * 4, one) for one in hop.green.constants.stiffness)
        burgers = turn @ hop.cluster.burgers
        energies.append(burgers @ energy_tensor(ElasticBicrystal(*turned)) @ burgers)
    return float(energies[1] + np.diff(energies, 2)[0] / _TURN**2)


@dataclass(frozen=True, eq=False)
class _Wavy(Problem):
    """A line whose cells are all held. The waves along it are orthogonal in the metric of G, so each is held alone."""

    waves: tuple[Problem, ...] = ()

    def free(self, forces: Array) -> Array:
        """Return the forces (M, 3) without those that hold the cells."""
        for wave in self.waves:
            forces = wave.free(forces)
        return forces


@dataclass(frozen=True, eq=False)
class _Bench:
    """Some cells of the straight line at one image, which are bent on the learned potential without a force call."""

    hop: Hop
    image: int
    cells: int

    @cached_property
    def problem(self) -> _Wavy:
        """The cells, each of which is held."""
        plain = self.hop.long(self.cells, self.hop.image(self.image))
        turns = 2 * np.pi / self.cells * np.arange(self.cells // 2)
        weights: list[Profile] = [partial(_wave, turn, 0.0) for turn in turns]
        weights += [partial(_wave, turn, np.pi / 2) for turn in turns[1:]]
        waves = (replace(plain, hold=self.hop.weighted(plain, one)) for one in (*weights, _alternating))
        return _Wavy(plain.green, plain.cluster, waves=tuple(waves))

    def relaxed(self, move: Move) -> Trial:
        """Return the learned potential's minimum with the shares of a move."""
        problem, rest = self.problem, self.problem.shift()
        knowledge = Knowledge.of(self.hop.green, self.hop.barrier.model)
        search = Search(knowledge, (State(rest, 0.0, rest.load, rest.shifts),), np.inf)
        trial, count = Trial(rest, rest.load), int(4 * move.length / STRIDE) + 1
        for _ in range(count):  # Simpson's rule, since the work along the whole move must be accurate
            half, whole = (search.moved(problem, trial, part / count * move) for part in (1 / 2, 1))
            gain = trial.gain + move.work(trial.forces + 4 * half.forces + whole.forces) / (6 * count)
            trial = replace(whole, gain=gain)
        return replace(search, blur=_SETTLED * largest(trial.forces)).step(problem, 0.0, trial)


def _wave(turn: float, phase: float, places: Array) -> Array:
    return np.cos(turn * places - phase)


def _alternating(places: Array) -> Array:
    """Return ±1 for the two halves of two cells. Their border is at no simple fraction, where atoms could lie."""
    return 1 - 2 * (np.floor(places + 1 / np.pi) % 2)


def estimate(hop: Hop) -> Line:
    """Return the line-tension model with the stiffness of the learned potential. This takes no force call.

    The line keeps the stiffness of two cells if a longer wave finds a way around the barrier on that potential.
    """
    potential = hop.barrier.curve[:, 1] * hop.cluster.periods
    potential = potential - np.linspace(potential[0], potential[-1], len(potential))
    potential[-1] = 0
    shortest = float(np.mean([_shortest_wave(hop, image)[2] for image in _images(hop)]))
    line = Line(
        potential, hop.height, hop.cell, hop.shear.force, elastic_tension(hop), np.array([2]), _stable(shortest)
    )
    longest = int(np.clip(2 * np.rint(line.rough_width), 4, _LONGEST))
    waves = np.unique([max(longest // 6 * 2, 4), longest])
    stiffnesses = np.array([_long_wave(hop, cells) for cells in waves])
    return replace(line, waves=waves, stiffnesses=stiffnesses) if (stiffnesses > 0).all() else line


def calibrating(hop: Hop, line: Line) -> Procedure[tuple[Line, float]]:
    """Return the line with the stiffness scaled to the engine's in two cells, and the relative error of that."""

    def measuring(image: int) -> Procedure[tuple[float, float]]:
        wave, move, model = _shortest_wave(hop, image)
        note = f'Computing the line tension at image {image + 1} of the minimum-energy path'
        state = yield from evaluating(wave, move, note)
        return _stiffness(wave, state.forces), model

    engine, model = np.transpose((yield from together(map(measuring, _images(hop)))))
    error = np.sqrt(np.mean((engine - model) ** 2)) / model.mean()
    error = error if line.waves[-1] > 2 else np.hypot(error, _SHORT_ERROR)
    return replace(line, stiffnesses=line.stiffnesses * _stable(engine.mean()) / model.mean()), float(error)


def _images(hop: Hop) -> list[int]:
    return np.unique(np.linspace(0, len(hop.shares) - 1, CALLS, endpoint=False).astype(int)).tolist()


def _stable(stiffness: float) -> Array:
    if not stiffness > 0:
        raise ConvergenceError(
            'The straight dislocation is unstable against doubling its period along the line, so its kinks are not '
            'defined. The core may reconstruct: relax it with a larger value of the top-level key periods.'
        )
    return np.array([stiffness])


@lru_cache(maxsize=CALLS)
def _shortest_wave(hop: Hop, image: int) -> tuple[Problem, Move, float]:
    """Return two cells that are held apart, their relaxed move, and the learned potential's stiffness in eV."""
    bench = _Bench(hop, image, 2)
    wave = replace(bench.problem.waves[-1], learns=True)
    trial = bench.relaxed(2 * _OFFSET * wave.across)
    return wave, trial.move, _stiffness(wave, trial.forces)


def _stiffness(wave: Problem, forces: Array) -> float:
    """Return K from the difference between the forces on the two cells, in which those of the surface cancel.

    With the difference d of their shares, the two cells have the energy K d². The Peierls potential adds its curvature,
    which is far smaller, and vanishes in the mean over the path.
    """
    return -wave.across.work(forces) / (4 * _OFFSET)


def _long_wave(hop: Hop, cells: int) -> float:
    """Return the learned potential's stiffness in eV against a wave that reaches from one valley to the other."""
    middle = int(np.abs(hop.shares - 1 / 2).argmin())
    straight, bench = (_Bench(hop, middle, count) for count in (1, cells))
    trials = [straight.relaxed(move - hop.moves[middle]) for move in hop.moves]
    slopes = [-hop.moves[-1].work(trial.forces) for trial in trials]
    potential = CubicHermiteSpline(hop.shares, [-trial.gain for trial in trials], slopes)

    def shape(places: Array) -> Array:
        return (1 + np.cos(2 * np.pi * places / cells)) / 2

    move = hop.bent(bench.problem, shape, hop.shares[middle], exact=False)
    for order, wave in enumerate(bench.problem.waves):
        wanted = {0: cells * (1 / 2 - hop.shares[middle]), 1: cells / 4}.get(order, 0.0)
        assert wave.hold is not None
        move += (wanted - move.work(wave.hold)) * wave.across
    bending = -bench.relaxed(move).gain - cells * potential(shape(np.linspace(0, cells, 200, endpoint=False))).mean()
    return float(2 * bending / np.sum(np.diff(shape(np.arange(cells + 1))) ** 2))
