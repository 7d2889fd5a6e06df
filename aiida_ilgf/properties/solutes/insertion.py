"""One solute on one site, and its effect on the core.

A solute attracts or repels a core, and a mobile core moves until the position of the site relative to it is no longer
defined. The core is therefore first held in place, and then released. If it stays, the released state is reported.
Otherwise the held state is reported.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.properties.solutes.hosts import Host, is_done
from aiida_ilgf.properties.solutes.sites import Site
from aiida_ilgf.relaxation.minimizer.descent import Descent, NotFiniteError
from aiida_ilgf.relaxation.minimizer.lbfgs import ATTEMPTS
from aiida_ilgf.relaxation.minimizer.problem import boundary_errors
from aiida_ilgf.relaxation.minimizer.search import Search
from aiida_ilgf.relaxation.minimizer.state import State, energy_change
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.model.potential import REACH
from aiida_ilgf.relaxation.scales import RESOLUTION


@dataclass(frozen=True, eq=False)
class Insertion:
    """A point defect in a host. Energies are the changes that it causes in the energy of the infinite bicrystal, in
    eV.
    """

    status: str
    """``converged``, ``unconverged``, or ``failed`` if the engine has failed."""
    energy: float = np.nan
    error: float = np.nan
    atoms: Atoms | None = None
    """The last state that the engine has evaluated on the way to ``energy``."""
    solute_shift: float = 0.0
    """How far the solute has moved from its site, in Å."""
    dipole: float = np.nan
    """A third of the trace of its elastic dipole, in eV. It is positive for a solute that is too large."""
    knowledge: Knowledge | None = None
    """What the model has learned by the end."""
    moment: float | None = None
    """The solute's magnetic moment in μB, if the engine runs with spin."""
    held: bool = False
    """Whether ``energy`` is that with the core held."""
    core_shift: float = 0.0
    """How far the solute has moved the core, in Å. It is a lower bound if the core was held in the end."""
    released_energy: float = np.nan
    """The energy after the core has relaxed without the constraint."""


@dataclass(frozen=True, eq=False)
class Inserter:
    """Puts solutes into one host."""

    host: Host
    stride: int
    """The factor by which the host is longer than the cluster in which the sites were found."""
    tolerance: float
    """The tolerance of the energy, in eV."""
    core: Array | None = None
    """x and z of the host's core, if it has one."""
    leash: float = np.inf
    """How far in Å a released core is followed. With zero it is not released."""
    blur: float = 0.0
    """The error in Å of the positions of the host's atoms, over which the forces that hold the core do work."""
    strain: float = 0.0
    """The error of the host's strain, which changes the energy of the solute's elastic dipole."""

    def inserting(self, element: str, site: Site, known: Knowledge | None, subject: str) -> Procedure[Insertion]:
        """Relax an element or a vacancy on a site, with what the model knows of it from other sites."""
        try:
            return (yield from self._inserting(element, site, known, subject))
        except NotFiniteError:
            return Insertion('failed')

    def _inserting(self, element: str, site: Site, known: Knowledge | None, subject: str) -> Procedure[Insertion]:
        settings, knowledge = self.host.descent.settings, known or self.host.descent.search.knowledge
        problem, before, index = self.host.with_defect(element, site, self.stride, knowledge)
        move = before.move
        if known:  # the first force call is spent where the model expects the minimum
            move = Search(known, (before,), settings.max_step).step(problem, settings.max_force).move
        descent = yield from Descent.starting(problem, settings, knowledge, move, f'{subject}, step 1')
        start = energy_change(before, descent.state) + self.host.descent.trial.gain
        descent = yield from descent.until(lambda one: is_done(one, self.tolerance), subject)
        for _ in range(ATTEMPTS):  # a core that is about to rebuild can rest on a saddle first
            pushed = descent.pushed()
            if pushed.trial.gain < descent.trial.gain + self.tolerance or descent.calls >= settings.max_steps:
                break
            descent = yield from pushed.stepping(f'{subject}, step {descent.calls + 1}')
            descent = yield from descent.until(lambda one: is_done(one, self.tolerance), subject)
        found = self._insertion(descent, before, start, site, index)
        if self.core is None:
            return found
        found = replace(found, held=problem.hold is not None, core_shift=self._shift(descent))
        if not found.held:
            return replace(found, released_energy=found.energy)
        if found.status != 'converged' or not self.leash:
            return found

        free = Descent.of(replace(problem, hold=None), settings, descent.search, descent.calls)
        try:
            free = yield from free.until(
                lambda one: is_done(one, self.tolerance) or self._shift(one, seen=True) > self.leash,
                f'{subject}, core released',
            )
        except NotFiniteError as error:
            warnings.warn(f'{error} The energy of that site is reported with the core held.', IlgfWarning, stacklevel=2)
            return found
        released, shift = self._insertion(free, before, start, site, index), self._shift(free)
        if released.status != 'converged' or shift > self.leash:
            return replace(found, core_shift=shift, knowledge=released.knowledge)
        chosen = released if shift < RESOLUTION else replace(found, knowledge=released.knowledge)
        return replace(chosen, core_shift=shift, released_energy=released.energy)

    def _shift(self, descent: Descent, *, seen: bool = False) -> float:
        """Return how far the core has moved, in the trial or in the lowest state that the engine has ``seen``."""
        cluster = descent.problem.reached(descent.state.move if seen else descent.trial.move)
        return float(np.linalg.norm(core_position(cluster, descent.problem.green.constants.bicrystal) - self.core))

    def _insertion(self, descent: Descent, before: State, start: float, site: Site, index: int | None) -> Insertion:
        problem, trial, knowledge = descent.problem, descent.trial, descent.search.knowledge
        move, atoms = trial.move - before.move, problem.atoms(descent.state.move)
        kanzaki, shifts = move.load + trial.forces, move.shifts[: problem.count]
        arms = along_line(problem.cluster.atoms.positions[: problem.count] - site.position, atoms.cell[1, 1])
        near = np.linalg.norm(arms, axis=1) < REACH * knowledge.unit
        in_plane = kanzaki[near].T @ arms[near, ::2]  # the part of the elastic dipole that a plane strain acts on
        near &= ~np.isclose(abs(arms[:, 1]), atoms.cell[1, 1] / 2, atol=RESOLUTION / 2)  # midway between two solutes
        works = (
            np.einsum('nc,nc->n', forces, shifts) for forces in (kanzaki / 2, problem.surface * (not problem.scale))
        )
        errors = (
            self.strain * np.linalg.norm(in_plane) / np.sqrt(2),
            trial.gain,
            self.blur * np.linalg.norm(trial.forces),
            *boundary_errors(problem.cluster, *works).values(),
        )
        return Insertion(
            'converged' if is_done(descent, self.tolerance) else 'unconverged',
            start + descent.search.energy - trial.gain,
            float(np.linalg.norm(errors)),
            atoms,
            0.0 if index is None else float(np.linalg.norm(move.shifts[index])),
            float(np.vdot(kanzaki[near], arms[near]) / 3),
            knowledge,
            None if index is None or descent.state.moments is None else float(descent.state.moments[index]),
        )
