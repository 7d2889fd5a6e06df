"""The gamma surface: the energy of a plane or an interface against the rigid shift of its upper side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aiida_ilgf.energetics.settings import GammaSurfaceSettings
from aiida_ilgf.energetics.shifts import Slab, shifts_of
from aiida_ilgf.energetics.slab_problem import SlabProblem
from aiida_ilgf.energetics.stationary import stationary_shifts
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure, together
from aiida_ilgf.relaxation.minimizer.descent import Descent
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.settings import RelaxationSettings

USUAL_CALLS = 4
"""The force calls for each shift that the cost estimate assumes. Low-index planes of metals take three to four."""
_SIDE_BY_SIDE = 64
"""Limit on the shifts that relax at once. Each holds a fit of some megabytes."""


@dataclass(frozen=True, eq=False)
class GammaSurface:
    """Energies in mJ/m² above the unshifted state, for shifts of the upper side in Å along x and y."""

    shifts: Array
    """(n1, n2, 2) over one cell of the plane, or (n, 2) along a line."""
    energies: Array
    """(n1, n2) or (n,)."""
    stable: Array
    """x, y and the energy of each distinct minimum but the unshifted state, lowest first, (M, 3)."""
    unstable: Array
    """The same for the saddles of a surface, or for the maxima of a line."""
    height: float
    """z of the sheared plane in Å."""
    periods: Array
    """x and y of the two shortest periods of the plane, by rows."""
    rotations: Array
    """The matrices (S, 2, 2) that take a shift to one of equal energy."""
    computed: int
    """How many shifts were relaxed. The others are equal to one of these by symmetry."""
    force_calls: int

    def rows(self) -> Array:
        """Return x, y and the energy of every shift, (N, 3)."""
        return np.column_stack([self.shifts.reshape(-1, 2), self.energies.ravel()])

    def summary(self) -> dict[str, Any]:
        """Return the entry of ``summary.json``."""
        entry: dict[str, Any] = {'is_line': self.energies.ndim == 1, 'height': self.height}
        for name, faults in (('stable', self.stable), ('unstable', self.unstable)):
            entry[name] = [dict(zip(('x', 'y', 'energy'), fault, strict=True)) for fault in faults.tolist()]
            entry[f'{name}_energy'] = float(faults[0, 2]) if len(faults) else None
        counts = {'shifts': self.energies.size, 'computed': self.computed, 'force_calls': self.force_calls}
        return {'gamma_surface': entry | counts}


def finding_gamma_surface(green: GreenFunction, settings: GammaSurfaceSettings) -> Procedure[GammaSurface]:
    """Relax each distinct shift, and then each stable and unstable fault that lies between the shifts."""
    bicrystal = green.constants.bicrystal
    slab, shifts = Slab.of(bicrystal, settings), shifts_of(settings, bicrystal.grains)
    problem, unit = SlabProblem.of(green, slab), slab.area * MILLIJOULE_PER_SQUARE_METER
    tolerance = settings.energy_tolerance * unit
    # Forces below this limit leave less than the tolerance to gain, even on the softest mode of the chain.
    max_force = float(np.sqrt(tolerance / np.abs(problem.compliance).sum()))
    limits = RelaxationSettings(max_force=max_force, max_steps=settings.max_steps)
    flat = yield from _relaxing(problem, limits, Knowledge.of(green), tolerance, np.zeros(2))
    known = [(np.zeros(2), _energy(flat), flat.calls)]

    def relaxing(shift: Array) -> Procedure[tuple[Array, float, int]]:
        """Start from the relaxed unshifted slab, and with what that has taught the model."""
        start = replace(problem, cell=slab.shifted(shift, flat.trial.move.shifts[:-1, 2]))
        descent = yield from _relaxing(start, limits, flat.search.knowledge, tolerance, shift)
        return shift, _energy(descent), descent.calls

    def energies_at(wanted: Array) -> Procedure[Array]:
        """Return the energies of some shifts, and relax those of a new kind."""
        first, kinds = slab.distinct(np.vstack([[shift for shift, _, _ in known], wanted]))
        new = first >= (count := len(known))
        known.extend((yield from together(map(relaxing, wanted[first[new] - count]), _SIDE_BY_SIDE)))
        first[new] = np.arange(count, len(known))
        return np.array([known[index][1] - known[0][1] for index in first[kinds[count:]]]) / unit

    energies = (yield from energies_at(shifts.reshape(-1, 2))).reshape(shifts.shape[:-1])
    faults = []
    for found in stationary_shifts(shifts, energies, ends_level=energies.ndim == 1 and slab.is_level(shifts[-1])):
        found = slab.apart(found, settings.spacing / 2, wrap=energies.ndim == 2)
        table = np.column_stack([found, (yield from energies_at(found))])
        faults.append(table[table[:, 2].argsort(kind='stable')])
    geometry, calls = (slab.height, slab.periods, slab.rotations), sum(calls for _, _, calls in known)
    return GammaSurface(shifts, energies, faults[0], faults[1], *geometry, len(known), calls)


def _relaxing(
    problem: SlabProblem, limits: RelaxationSettings, knowledge: Knowledge, tolerance: float, shift: Array
) -> Procedure[Descent]:
    """Relax a slab until less than a tolerance in eV is left to gain."""
    subject = f'Shift ({shift[0]:z.2f}, {shift[1]:z.2f}) Å'
    descent = yield from Descent.starting(problem, limits, knowledge, problem.shift(), f'{subject}, step 1')
    descent = yield from descent.until(lambda one: one.knows_energy(tolerance), subject)
    if not descent.knows_energy(tolerance):
        raise ConvergenceError(
            f'{subject} has not relaxed in {limits.max_steps} force calls. Raise gamma_surface.max_steps or '
            'gamma_surface.energy_tolerance.'
        )
    return descent


def _energy(descent: Descent) -> float:
    return descent.state.energy - descent.trial.gain
