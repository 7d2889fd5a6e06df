"""How a relaxation ends: the check for a saddle, and the error of a converged core."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.cluster import Cluster, recentered, undislocated
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.accuracy import estimate
from aiida_ilgf.relaxation.accuracy.exterior import has_planar_response, warn_of_anharmonic_exterior
from aiida_ilgf.relaxation.machine.stage import Next, Stage
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import largest
from aiida_ilgf.relaxation.progress import diagnosis

_PROBE = 0.04
"""How far in Å a probe moves an atom: far enough to stand out of noise, and near enough to stay harmonic."""
_PEEL = 0.4
"""How much of the cluster's surface is taken off for another outer edge, in packing distances. This changes the phase
of the Friedel oscillations from the surface of a simple metal by about half a period."""


class Ending(Stage):
    """The last transitions of a relaxation."""

    def modes(self) -> Modes:
        """Return the modes of the model around the lowest state."""
        return Modes.of(self.run.search.model(self.problem), self.settings.seed)

    def verify(self) -> Next:
        """End the run if the softest mode is stable beyond the model's error, or else probe that mode."""
        run, modes = self.run, self.modes()
        curvature, mode = modes.curvatures[0], modes.moves[0]
        if curvature > modes.model.doubt or run.curvature is not None or run.probes == ATTEMPTS:
            return self.converge(modes)
        factor = np.copysign(min(_PROBE, self.settings.max_step) / mode.length, mode.work(run.search.state.forces))
        return self.having(trial=run.search.moved(self.problem, None, factor * mode), probes=run.probes + 1).ask(
            'probe'
        )

    def converge(self, modes: Modes | None = None) -> Next:
        """End the run, after a look at another outer edge if the surface's forces reach through region 3."""
        run, settings = self.run, self.settings
        if settings.method == 'lbfgs':  # the forces of the other methods rise and fall on any way down
            run.watch.warn()
        if largest(run.search.state.forces) >= settings.max_force:
            warnings.warn(
                f"The engine's forces have a noise of about {run.noise:.1g} eV/Å, so the relaxation has stopped at a "
                f'largest force of {run.max_force:.2g} eV/Å, above relaxation.max_force. The stated error includes '
                'this. To lower it, converge the forces more tightly.',
                IlgfWarning,
                stacklevel=2,
            )
        if settings.method == 'fixed' or not settings.estimate_error:
            return self.end('converged')
        if settings.subtract_surface_forces:
            return self.ask('edge_surface', undislocated(self.green, self.peeled())[0])
        if has_planar_response(self.green, self.cluster):
            forces = run.search.state.outside.copy()
            forces[: self.problem.count] = run.search.state.forces
            warn_of_anharmonic_exterior(self.green, self.current, forces)
        return self.finish(None, modes)

    def peeled(self) -> Cluster:
        """Return the lowest state without its outermost atoms, so that it fits the same box."""
        first, second, third = self.cluster.radii
        third = max(third - _PEEL * packing_distance(self.green.constants.bicrystal), (second + third) / 2)
        return recentered(self.green, self.current, self.cluster.center, np.array([first, second, third]))

    def ask_edge(self, forces: Array) -> Next:
        """Keep the forces on the undislocated cluster with the other edge, and ask for those on the core with it."""
        peeled = self.peeled()
        return self.having(edge_surface=forces[undislocated(self.green, peeled)[1]]).ask('edge', peeled.atoms)

    def finish(self, other_edge: Array | None, modes: Modes | None = None) -> Next:
        """End the run with its error, given the forces (M, 3) that the sources have with another outer edge."""
        run, search = self.run, self.run.search
        if self.settings.method != 'lbfgs':  # the other methods have taught the model nothing
            search = Search.at(self.problem, search.state, search.knowledge, self.settings.max_step)
        modes = modes or self.having(search=search).modes()
        error = estimate.error_of(
            modes, search.knowledge, other_edge, run.balance.load, self.settings.exterior == 'fitted'
        )
        # A probe follows the softest mode only roughly, and so finds an upper bound on its curvature.
        advice = estimate.advice_on(error, min(modes.curvatures[0], np.inf if run.curvature is None else run.curvature))
        return self.having(error=error, advice=advice).end('converged')

    def stall(self) -> Next:
        """End a run that gains no more, in its state with the least forces."""
        search, least = self.run.search, self.run.watch.least
        assert least is not None
        ended = self.having(search=replace(search, states=(least,)), max_force=largest(least.forces))
        return ended.end('stalled', diagnosis(self.problem, search, largest(least.forces)))
