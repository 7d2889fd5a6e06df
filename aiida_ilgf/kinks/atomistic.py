"""A long line with two kinks, relaxed with flexible boundaries. It starts from the shape of the line-tension model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms

from aiida_ilgf.kinks.hop import Hop, profile
from aiida_ilgf.kinks.line import Bulge, Line
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, step_note
from aiida_ilgf.properties.barrier.peierls import under_stress
from aiida_ilgf.relaxation.minimizer.descent import Descent, surface_forces
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS, MEMORY
from aiida_ilgf.relaxation.minimizer.problem import Problem, boundary_errors
from aiida_ilgf.relaxation.minimizer.state import State, energy_change
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.settings import RelaxationSettings

_REACH = 0.2
"""The largest change of a cell's share in one move toward a saddle."""
_LATEST = 3
"""Over how many steps the energy must have been steady."""


@dataclass(frozen=True, eq=False)
class Kinked:
    """A relaxed line."""

    bulge: Bulge
    errors: dict[str, float]
    """In eV."""
    atoms: Atoms | None
    """Those of regions 1 and 2."""
    converged: bool


@dataclass(frozen=True, eq=False)
class Straight:
    """A long straight line at rest under a stress, from which the enthalpy of kinks is measured."""

    hop: Hop
    settings: RelaxationSettings
    tolerance: float
    """Of an enthalpy, in eV."""
    problem: Problem
    state: State
    knowledge: Knowledge
    share: float
    gain: float
    """By how much its energy is still expected to fall, in eV."""

    @classmethod
    def relaxing(
        cls, hop: Hop, line: Line, stress: float, cells: int, settings: RelaxationSettings, tolerance: float
    ) -> Procedure[Straight | None]:
        """Relax one cell and repeat it. Return None if the stress takes the line out of its valley."""
        stressed, drive = under_stress(hop.green, hop.cluster, stress * hop.shear.direction)
        problem = Problem(hop.green, stressed, (yield from surface_forces(hop.green, stressed, settings)), drive=drive)
        whole, note = hop.moves[-1], f'Relaxing the straight dislocation at a shear stress of {stress:.4g} GPa'
        knowledge, top = Knowledge.of(hop.green, hop.barrier.model), hop.shares[hop.barrier.profile.argmax()]

        def share(descent: Descent) -> float:
            return descent.state.move.work(whole.load) / whole.work(whole.load)

        def is_done(descent: Descent) -> bool:
            return share(descent) > top or (descent.is_at_rest and descent.knows_energy(tolerance / cells / 10))

        start = line.valley(min(stress, line.critical_stress / 2)) * whole + problem.driven(1.0)
        descent = yield from Descent.starting(problem, settings, knowledge, start, f'{note}, step 1')
        descent = yield from descent.until(is_done, note)
        if share(descent) > top:
            return None
        state = descent.state
        long = hop.long(cells, Problem(hop.green, problem.reached(state.move), problem.surface))
        forces, outside = (np.repeat(one, cells, axis=0) for one in (state.forces, state.outside))
        repeat = State(long.shift(), cells * state.energy, forces, outside)
        return cls(hop, settings, tolerance, long, repeat, knowledge, share(descent), cells * descent.trial.gain)

    def pair(self, guess: Bulge, note: str) -> Procedure[Kinked]:
        """Relax two kinks that are half of the line apart. No force acts on them there, so nothing is held."""
        descent = yield from self._starting(self.problem, guess, note)
        descent, left = yield from self._settling(descent, note)
        found = self._result(descent, left)
        tilt = self.hop.barrier.profile[-1] * self.hop.cluster.periods * found.bulge.shape.sum()
        errors = {**found.errors, 'forces': found.errors['forces'] + abs(tilt)}
        return replace(found, bulge=replace(found.bulge, energy=found.bulge.energy - tilt), errors=errors)

    def saddle(self, guess: Bulge, mode: Array, curvature: float, note: str) -> Procedure[Kinked]:
        """Hold a bulge along its unstable mode, and move it until the holding force vanishes.

        :param mode: The change of the shares along that mode, with unit length.
        :param curvature: The line-tension model's estimate of the enthalpy's curvature along it, in eV.
        """
        problem = replace(self.problem, hold=self.hop.weighted(self.problem, profile(mode)))
        assert problem.hold is not None
        descent = yield from self._starting(problem, guess, note)
        longest, low, high, last = _REACH / np.abs(mode).max(), -np.inf, np.inf, None
        ahead, behind = (self.hop.bent(problem, profile(guess.shape + way * mode), 0) for way in (longest, -longest))
        way = ahead - behind
        for attempt in range(2 * ATTEMPTS):
            descent, left = yield from self._settling(descent, note)
            move, slope = descent.trial.move, -problem.across.work(descent.trial.forces)
            place = move.work(problem.hold)
            low, high = (place, high) if slope > 0 else (low, place)
            if last is not None:
                way = move - last[0]
                curvature = (slope - last[1]) / way.work(problem.hold)
            step = -slope / curvature if curvature < 0 else np.sign(slope) * np.inf
            step = step if low < place + step < high or np.isinf(high - low) else (low + high) / 2 - place
            rise = slope * float(np.clip(step, -longest, longest)) / 2
            if (
                (is_top := rise < self.tolerance / 2 and abs(step) < longest)
                or attempt == 2 * ATTEMPTS - 1
                or descent.calls >= self.settings.max_steps
            ):
                break
            last, step = (move, slope), float(np.clip(step, -longest, longest))
            trial = descent.search.moved(problem, descent.trial, step / way.work(problem.hold) * way)
            text = f'{note}, step {descent.calls + 1}, changing the distance between the kinks'
            search = yield from replace(descent, trial=trial).learning(text, keep=True)
            descent = Descent.of(problem, self.settings, search, descent.calls + 1)
        found = self._result(descent, left)
        errors = {**found.errors, 'forces': found.errors['forces'] + rise}
        bulge = replace(found.bulge, energy=found.bulge.energy + rise)
        return Kinked(bulge, errors, found.atoms, found.converged and is_top)

    def _starting(self, problem: Problem, guess: Bulge, note: str) -> Procedure[Descent]:
        shape = guess.shape + (self.share - guess.shape[0]) * (1 - guess.shape) * bool(problem.hold is not None)
        move = self.hop.bent(problem, profile(shape), self.share)
        return Descent.starting(problem, self.settings, self.knowledge, move, f'{note}, step 1')

    def _settling(self, descent: Descent, note: str) -> Procedure[tuple[Descent, float]]:
        """Relax until the energy has all but stopped falling, and return its fall over the latest steps.

        The harmonic model knows no soft mode that it has not stepped along, so its own prediction is too small.
        """
        energies = [descent.search.energy]
        while True:
            left = float(np.ptp(energies[-1 - _LATEST :])) + MEMORY * abs(descent.trial.gain)
            is_done = len(energies) > _LATEST and self._has_converged(descent, left)
            if is_done or descent.calls >= self.settings.max_steps:
                return descent, left
            descent = yield from descent.stepping(step_note(note, descent.calls + 1, descent.force))
            energies.append(descent.search.energy)

    def _has_converged(self, descent: Descent, left: float) -> bool:
        return descent.is_at_rest and left <= self.tolerance

    def _result(self, descent: Descent, left: float) -> Kinked:
        move, count = descent.state.move, self.problem.count
        energy = energy_change(self.state, descent.state) - descent.trial.gain + self.gain
        shape = self.share + self.hop.shape(self.problem, move)
        # At rest, the load is the anharmonic force. It has grown from zero along the move.
        works, pushes = ((one * move.shifts[:count]).sum(axis=1) for one in (move.load / 2, self.problem.surface))
        errors = boundary_errors(self.problem.cluster, works, pushes)
        barrier = self.hop.barrier  # it has the same boundary, and a kink's energy goes as its square root
        errors['exterior'] += abs(energy) * barrier.errors['exterior'] / barrier.energy / 2
        errors['forces'] = left + self.gain
        atoms = self.problem.atoms(move)[:count]
        atoms.arrays['region'] = self.problem.cluster.regions[:count]
        return Kinked(Bulge(shape, energy), errors, atoms, self._has_converged(descent, left))
