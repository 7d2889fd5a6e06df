"""How a relaxation ends: the check for a saddle, and the error of a converged core."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.relaxation.accuracy import estimate
from aiida_ilgf.relaxation.accuracy.exterior import has_planar_response, warn_of_anharmonic_exterior
from aiida_ilgf.relaxation.machine.stage import Next, Stage
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS
from aiida_ilgf.relaxation.minimizer.modes import Modes
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import largest
from aiida_ilgf.relaxation.progress import diagnosis

_PROBE = 0.04
"""The largest displacement of an atom in a probe, in Å: large enough to exceed the noise, and small enough to stay
harmonic."""


class Ending(Stage):
    """The last transitions of a relaxation."""

    def modes(self) -> Modes:
        """Return the modes of the model around the lowest state."""
        return Modes.of(self.run.search.model(self.problem), self.settings.seed)

    def verify(self) -> Next:
        """End the run if the softest mode is stable beyond the model's error, or else probe that mode."""
        run, modes = self.run, self.modes()
        curvature, mode = modes.curvatures[0] + (run.hold.curvature if run.hold else 0), modes.moves[0]
        if curvature > modes.model.doubt or run.curvature is not None or run.probes == ATTEMPTS:
            return self.converge(modes)
        factor = np.copysign(min(_PROBE, self.settings.max_step) / mode.length, mode.work(run.search.state.forces))
        trial = run.search.moved(self.problem, None, factor * mode)
        return self.having(trial=trial, probes=run.probes + 1).ask('probe')

    def converge(self, modes: Modes | None = None) -> Next:
        """End the run with its error estimate, after evaluating the cluster with another outer edge if that has not
        been done yet.
        """
        run, settings, search = self.run, self.settings, self.run.search
        if self.wants_edge:
            return self.trying(search.state.move).ask('edge', 'edge_surface')
        if settings.method == 'lbfgs':  # the forces of the other methods rise and fall on any way down
            run.watch.warn()
        if (run.max_force or 0) >= settings.max_force:
            warnings.warn(
                f"The engine's forces have a noise of about {run.noise:.1g} eV/Å, so the relaxation has stopped at a "
                f'largest force of {run.max_force:.2g} eV/Å, above relaxation.max_force. The stated error includes '
                "this residual force. To lower it, converge the engine's forces more tightly.",
                IlgfWarning,
                stacklevel=2,
            )
        if settings.method == 'fixed' or not settings.estimate_error:
            return self.end('converged')
        if run.edge is None and has_planar_response(self.green, self.cluster):
            warn_of_anharmonic_exterior(self.green, self.reached(search.state.move), search.state.all_forces)
        if settings.method != 'lbfgs':  # the other methods have taught the model nothing
            search = Search.at(self.problem, search.state, search.knowledge, settings.max_step)
        modes, is_held = modes or self.having(search=search).modes(), run.hold is not None
        error = estimate.error_of(modes, search, is_held, run.edge, run.balance.load, settings.exterior == 'fitted')
        # A probe follows the softest mode only roughly, and so finds an upper bound on its curvature.
        least = min(modes.curvatures[0], np.inf if run.curvature is None else run.curvature)
        return self.having(error=error, advice=estimate.advice_on(error, least, run.hold)).end('converged')

    def stall(self) -> Next:
        """End a run that makes no more progress, in the state with the smallest forces."""
        search, least = self.run.search, self.run.watch.least
        assert least is not None
        ended = self.having(search=replace(search, states=(least,)), max_force=largest(least.forces))
        return ended.end('stalled', diagnosis(self.problem, search, largest(least.forces)))
