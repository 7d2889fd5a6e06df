"""The descent of a relaxation: steps with the surrogate and the engine, the exterior, and regions that follow the
core.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, recentered, undislocated
from aiida_ilgf.defects.shake import shaken
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.accuracy import exterior as outside
from aiida_ilgf.relaxation.accuracy.fitted import anharmonic_fit
from aiida_ilgf.relaxation.following import Whereabouts
from aiida_ilgf.relaxation.holding import hold_of
from aiida_ilgf.relaxation.machine.ending import Ending
from aiida_ilgf.relaxation.machine.stage import Next
from aiida_ilgf.relaxation.minimizer import classic
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS, MEMORY
from aiida_ilgf.relaxation.minimizer.search import Search, Trial
from aiida_ilgf.relaxation.minimizer.state import Move, State, farthest, largest
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.model.forces import SOFTEST
from aiida_ilgf.relaxation.progress import Watch
from aiida_ilgf.relaxation.scales import MOVED
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Run
from aiida_ilgf.relaxation.surrogate import best_scale, give_up

_EXPLOSION = 10.0
"""A step has gone wrong if it triples the largest force, to more than this in eV/Å. No bond exerts such a force."""
_COMPLIANCE = 1.0
"""In Å²/eV. A displacement of this times the force tolerance is not worth a force call."""
_KEPT = 'trial', 'scale', 'max_force', 'noise', 'force_calls', 'surrogate_calls', 'exterior_calls', 'recenterings'
"""What a run keeps when it starts again, in other regions or with another engine."""


class Relaxation(Ending):
    """The transitions of a relaxation. Each method that returns `Next` makes the next request."""

    def shake(self) -> Relaxation:
        """Return the relaxation at its start, with the symmetry broken."""
        positions = shaken(self.cluster, self.settings.shake, self.settings.seed)
        return self.trying(self.problem.shift(positions - self.cluster.atoms.positions))

    def start(self, knowledge: Knowledge) -> Next:
        """Return the first request for a set of regions, or for the engine after the surrogate."""
        kept = {name: getattr(self.run, name) for name in _KEPT}
        watch = Watch(paused=self.run.watch.paused)
        self = replace(self, run=Run(search=Search(knowledge), watch=watch, **kept))
        if not self.settings.subtract_surface_forces:
            return self.ask('relax')
        return self.ask('relax', 'surface') if self.has_calls(2) else self.ask('surface')

    def take_scale(self, energies: Sequence[float]) -> Next:
        """Start the surrogate, or the engine if the surrogate cannot be scaled."""
        scale = best_scale(self.green.constants.bicrystal, energies)
        return self.having(scale=scale).start(self.run.search.knowledge)

    def take_surface(self, forces: Array) -> Relaxation:
        """Return the relaxation with the forces on the undislocated cluster."""
        return self.having(surface=(self.run.scale or 1) * forces[undislocated(self.green, self.cluster)[1]])

    def take_edge(self, state: State, on_core: Array, on_undislocated: Array) -> Relaxation:
        """Return the relaxation with the change that another outer edge causes in the forces of the trial's
        ``state``.
        """
        surface = on_undislocated[undislocated(self.green, self.peeled)[1]]
        return self.having(edge=on_core[: self.problem.count] - surface - state.forces)

    def drop_surrogate(self, reason: str = 'The core diverges with the surrogate') -> Next:
        """Start again with the engine alone."""
        give_up(reason)
        return self.having(scale=None).shake().start(Knowledge.of(self.green))

    def prerelax(self, state: State) -> Next:
        """Take a step with the surrogate, or hand over to the engine."""
        if self.has_exploded(state):
            return self.drop_surrogate()
        core = Whereabouts.of(self.problem.reached(state.move), self.green.constants.bicrystal)
        if core.moved() or core.outside:
            return self.drop_surrogate('The surrogate moves the core to the edge of region 1')
        search, tolerance = self.learning(state), RelaxationSettings().max_force
        watch = self.run.watch.seeing(search, tolerance)
        if largest(search.state.forces) >= tolerance and not watch.has_stalled:
            return self.having(search=search, watch=watch, trial=search.step(self.problem, tolerance)).ask('relax')
        # What the model has learned from the surrogate would only mislead it.
        return self.having(scale=None, watch=Watch()).trying(search.state.move).start(Knowledge.of(self.green))

    def learning(self, state: State) -> Search:
        """Return the search after a force call on the trial. A state that meets the tolerance is always kept."""
        search, settings = self.run.search, self.settings
        if settings.method != 'lbfgs':
            return replace(search, states=(state,))
        if not search.radius:
            return Search.at(self.problem, state, search.knowledge, settings.max_step)
        keep = largest(state.forces) < settings.max_force
        return search.after(self.problem, self.run.trial, state, settings.max_step, keep=keep)

    def has_exploded(self, state: State) -> bool:
        """Whether nothing can be learned from the forces on the trial."""
        before = largest(self.run.search.state.forces) if self.run.search.states else np.inf
        return not (state.is_finite and largest(state.forces) <= max(_EXPLOSION, 3 * before))

    def relax(self, state: State) -> Next:
        """Take a step with the engine."""
        if self.has_exploded(state):
            return self.retreat(state)
        search, settings = self.learning(state), self.settings
        watch = self.run.watch.seeing(search, settings.max_force)
        self = self.having(search=search, watch=watch, noise=search.noise, retreats=0, curvature=None).holding()
        force = largest(self.problem.free(search.state.forces))
        at_rest = force < search.tolerance(settings.max_force)
        self = self.having(max_force=force, at_rest=at_rest, rests=self.run.rests + at_rest)
        located = self.run.located
        if settings.method != 'fixed' and (
            at_rest or located is None or farthest(search.state.move.shifts - located) > MOVED
        ):
            core = Whereabouts.of(self.problem.reached(search.state.move), self.green.constants.bicrystal)
            self = self.having(located=search.state.move.shifts, wide=core.is_wide)
            if following := self.follow(core):
                return following
        if settings.method != 'lbfgs':
            if at_rest:
                return self.converge()
            step, cycle = classic.next_move(self.problem, settings, self.run.cycle, state.forces)
            return self.having(cycle=cycle).trying(state.move + step).ask('relax')
        if watch.has_stalled and not at_rest:
            return self.stall()
        return self.verify() if at_rest and self.run.rests > 2 * MEMORY else self.step()

    def holding(self) -> Relaxation:
        """Return the relaxation with its core held or released, depending on the errors of the latest forces."""
        run, is_dislocation = self.run, outside.has_planar_response(self.green, self.cluster)
        if self.settings.method != 'lbfgs' or not is_dislocation or (run.edge is None and not run.noise):
            return self.having(hold=None)
        return self.having(hold=hold_of(self.modes(), 0.0 if run.edge is None else run.edge, run.noise))

    def step(self) -> Next:
        """Propose the next trial from the lowest state, with the current load on the exterior."""
        run, exterior, state = self.run, self.exterior, self.run.search.state
        self = self.having(balance=replace(run.balance, steps=0), trial=Trial(state.move, state.forces))
        if exterior and np.any(missing := run.balance.load - state.move.exterior):
            return self.shifted(exterior.move(missing)).catch_up()
        if not run.at_rest:
            self = self.having(trial=run.search.step(self.problem, self.settings.max_force))
        elif run.wide and not run.noise:
            # The force on widely separated partials is spread over so many atoms that it falls below the tolerance.
            step = self.modes().respond(self.problem.free(state.forces)).within(run.search.radius)
            self = self.having(trial=run.search.moved(self.problem, None, step))
        return self.catch_up()

    def shifted(self, step: Move) -> Relaxation:
        """Return the relaxation after a step of the exterior, to which the trial adapts on the model."""
        search, trial = self.run.search, self.run.trial
        trial = search.moved(self.problem, trial, step)
        return self.having(trial=search.step(self.problem, self.settings.max_force, trial))

    def catch_up(self) -> Next:
        """Update the exterior's load while it lags behind the trial. Then request the forces on the trial, unless the
        core stays converged.

        The exterior is not updated while the core takes long steps, since its forces would soon change again. A core
        at rest is the exception: its long step is caused by an exterior that is only partly balanced. The exterior
        counts as lagging once region 3 has moved by a third of the core's step.
        """
        fit = None
        while True:
            run, exterior = self.run, self.exterior
            state, balance, move = run.search.state, run.balance, run.trial.move
            length, least = (move - state.move).length, _COMPLIANCE * run.search.tolerance(self.settings.max_force)
            stays = run.at_rest and length < least
            travels = length > MOVED and not run.at_rest
            waits = balance.given_up or balance.steps == MEMORY or travels or (stays and balance.steps)
            if not exterior or waits or balance.lag(move) < max(length / 3, least / 2):
                break
            if self.settings.exterior == 'engine':
                return self.ask('exterior')
            fit = fit or anharmonic_fit(
                self.green, self.problem.reached(state.move), state.forces, run.search.knowledge
            )
            if not fit.predicts:
                break
            self = self.balanced(exterior, fit.forces(exterior, exterior.around(move).positions))
        if stays:
            return self.verify()
        # The effect of another edge hardly changes as the core settles, so it is measured beside the first short step.
        if self.wants_edge and length < MOVED and self.has_calls(3):
            return self.ask('relax', 'edge', 'edge_surface')
        return self.ask('relax')

    def balanced(self, exterior: outside.Exterior, forces: Array) -> Relaxation:
        """Return the relaxation after a step against the forces (E, 3) on the exterior."""
        step, balance = exterior.step(self.run.balance, self.run.trial.move, forces)
        return self.having(balance=balance).shifted(step) if step.length else self.having(balance=balance)

    def take_exterior(self, forces: Array) -> Next:
        """Go on with the engine's forces on the large cylinder."""
        exterior = outside.exterior_of(self.green, self.cluster)
        return self.balanced(exterior, forces[exterior.outer]).catch_up()

    def retreat(self, state: State) -> Next:
        """Undo most of a step that made the forces diverge."""
        run, search = self.run, self.run.search
        if not search.states or run.retreats == ATTEMPTS:
            return self.end('diverged', '' if state.is_finite else not_finite('the core'))
        if not state.is_finite:
            warnings.warn(
                f"The engine's forces were not finite in force call {run.force_calls}, so that step was shortened.",
                IlgfWarning,
                stacklevel=2,
            )
        step = 1 / 3 * (run.trial.move - search.state.move)
        self = self.having(
            search=replace(search, radius=step.length), cycle=run.cycle.interrupted(), retreats=run.retreats + 1
        )
        if self.settings.method == 'lbfgs':
            return self.having(trial=search.moved(self.problem, None, step)).ask('relax')
        return self.trying(search.state.move + step).ask('relax')

    def follow(self, core: Whereabouts) -> Next | None:
        """Move or enlarge the regions, or end the run, if the position of the core requires it."""
        run, settings = self.run, self.settings
        if run.at_rest and not core.outside:
            return None
        max_atoms = (settings.max_atoms or 0) if settings.max_recenterings else 0
        if max_atoms and core.too_wide and not core.repel() and (outline := core.grown(max_atoms)):
            return self.redraw(outline)
        if run.recenterings < settings.max_recenterings and (outline := core.moved()):
            return self.having(recenterings=run.recenterings + 1).redraw(outline)
        return self.end('escaped', core.escape(max_atoms)) if core.outside else None

    def redraw(self, outline: Cluster) -> Next:
        """Go on within the regions of ``outline``, with what the model has learned."""
        current = self.reached(self.run.search.state.move)
        cluster = recentered(self.green, current, outline.center, outline.radii, outline.elongation)
        moved = replace(self, cluster=cluster)
        return moved.trying(moved.problem.shift()).start(self.run.search.knowledge)

    def probe(self, state: State) -> Next:
        """Leave a saddle along the mode that was probed, if the force along it has grown by more than its noise.

        A core that has already left one saddle and then finds a flat mode stays where it is, because noise could
        otherwise push it back and forth.
        """
        run, problem, rest = self.run, self.problem, self.run.search.state
        step = state.move - rest.move
        # The shifts have no rigid drift, so a force on all atoms alike does no work.
        shifts, harmonic = step.shifts[: problem.count], step.work(step.load)
        curvature = float(np.vdot(shifts, rest.forces - state.forces)) / harmonic
        uncertainty = max(3 * run.noise * float(np.linalg.norm(shifts)) / harmonic, SOFTEST * (run.probes > 1))
        search = run.search.after(problem, run.trial, state, self.settings.max_step, keep=True)
        if curvature >= -max(uncertainty, run.hold.curvature if run.hold else 0):
            search = replace(run.search, knowledge=search.knowledge, states=(*search.states[:-2], state, rest))
            return self.having(search=search, curvature=curvature).converge()
        search = replace(search, radius=max(search.radius, min(2 * step.length, self.settings.max_step)))
        trial = search.moved(problem, None, (2 * step).within(search.radius))
        self = self.having(search=search, trial=trial, hold=None, at_rest=False, max_force=largest(state.forces))
        return self.ask('relax')


def not_finite(where: str) -> str:
    """Return the reason for a run that has ended on forces that are not finite."""
    return f"The engine's forces on {where} are not finite (NaN or infinite). Check the engine and its settings."
