"""The gamma surface: the energy of a plane or an interface against the rigid shift of its upper side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_ilgf.energetics.settings import GammaSurfaceSettings
from aiida_ilgf.energetics.shifts import Slab, shifts_of
from aiida_ilgf.energetics.stationary import stationary_shifts
from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER
from aiida_ilgf.lattice.crystal import Array, minimum_image
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants
from aiida_ilgf.procedure import Procedure, Request, together
from aiida_ilgf.relaxation.minimizer.lbfgs import ITERATIONS, STRIDE, Secant, newton_move
from aiida_ilgf.relaxation.minimizer.state import Move

USUAL_CALLS = 4
"""The force calls for each shift that the cost estimate assumes. Low-index planes of metals take three to five."""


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


@dataclass(frozen=True, eq=False)
class _Fault:
    """A shifted slab after its relaxation."""

    shift: Array
    lifts: Array
    """How far each atom has moved along z, in Å."""
    energy: float
    calls: int


def finding_gamma_surface(
    constants: BicrystalForceConstants, settings: GammaSurfaceSettings
) -> Procedure[GammaSurface]:
    """Relax each distinct shift, and then each stable and unstable fault that lies between the shifts."""
    slab, shifts = Slab.of(constants.bicrystal, settings), shifts_of(settings, constants.bicrystal.grains)
    compliance, points = _compliance(constants, slab), shifts.reshape(-1, 2)
    known = [(yield from _relaxing(slab, compliance, settings, np.zeros(2), np.zeros(len(slab.atoms))))]

    def energies_at(wanted: Array) -> Procedure[Array]:
        """Return the energies of some shifts, and relax those of a new kind, from the relaxed unshifted slab."""
        first, kinds = slab.distinct(np.vstack([[fault.shift for fault in known], wanted]))
        new = first >= (count := len(known))
        runs = (_relaxing(slab, compliance, settings, wanted[index - count], known[0].lifts) for index in first[new])
        known.extend((yield from together(runs)))
        first[new] = np.arange(count, len(known))
        totals = np.array([fault.energy for fault in known])
        return (totals[first[kinds[count:]]] - totals[0]) / slab.area / MILLIJOULE_PER_SQUARE_METER

    energies = (yield from energies_at(points)).reshape(shifts.shape[:-1])
    faults = []
    for found in stationary_shifts(shifts, energies):
        found = _apart(slab, found, settings.spacing / 2, is_line=energies.ndim == 1)
        table = np.column_stack([found, (yield from energies_at(found))])
        faults.append(table[table[:, 2].argsort(kind='stable')])
    calls = sum(fault.calls for fault in known)
    return GammaSurface(
        shifts, energies, faults[0], faults[1], slab.height, slab.periods, slab.rotations, len(known), calls
    )


def _apart(slab: Slab, shifts: Array, distance: float, *, is_line: bool) -> Array:
    """Return those of some shifts that lie a distance from the unshifted state, and from all images of each other."""
    cell, kept = slab.atoms.cell.array, [np.zeros(3)]
    shifts = np.pad(shifts, [(0, 0), (0, 1)])
    for shift in sorted(shifts if is_line else minimum_image(shifts, cell), key=lambda one: round(one @ one, 3)):
        images = np.pad(slab.rotations @ shift[:2], [(0, 0), (0, 1)])
        if np.linalg.norm(minimum_image(images[:, None] - kept, cell), axis=-1).min() > distance:
            kept.append(shift)
    return np.array(kept)[1:, :2]


def _compliance(constants: BicrystalForceConstants, slab: Slab) -> Array:
    """Return how the planes of the slab move along z under forces on them, with springs from the force constants."""
    couplings, springs = constants.couplings(slab.rows), np.zeros((len(slab.rows),) * 2)
    i, j = (couplings.keys[:, :2] - slab.rows[0]).T
    inside = (j >= 0) & (j < len(springs))
    np.add.at(springs, (i[inside], j[inside]), couplings.blocks[inside, 2, 2])
    springs = np.abs(springs + springs.T) / 2  # a negative spring could leave a free surface unstable
    return np.linalg.pinv(np.diag(springs.sum(axis=1)) - springs, rcond=1e-9, hermitian=True)


def _relaxing(
    slab: Slab, compliance: Array, settings: GammaSurfaceSettings, shift: Array, lifts: Array
) -> Procedure[_Fault]:
    """Relax a shifted slab along z with the minimizer's quasi-Newton step. A step that leads uphill is taken back."""

    def respond(forces: Array) -> Move:
        return Move(moves := compliance @ forces, forces, moves)

    def evaluating(lifts: Array, call: int) -> Procedure[tuple[float, Array]]:
        note = f'Shift ({shift[0]:z.2f}, {shift[1]:z.2f}) Å, step {call}'
        (result,) = yield Request([slab.shifted(shift, lifts)], 'interface', 'stress', note=note)
        if not result.is_finite:
            raise ConvergenceError(f"The engine's forces are not finite (NaN or infinite) in this force call: {note}.")
        return result.energy, result.forces[:, 2:]

    secants, radius = list[Secant](), STRIDE
    energy, forces = yield from evaluating(lifts, 1)
    for calls in range(1, settings.max_steps + 1):
        newton = newton_move(secants[-ITERATIONS:], forces, respond)
        step = newton.within(radius)
        gain = step.work(forces) * (1 - step.length / (2 * newton.length)) if newton.length else 0.0
        if gain < settings.energy_tolerance * MILLIJOULE_PER_SQUARE_METER * slab.area:
            return _Fault(shift, lifts, energy - gain, calls)
        if calls < settings.max_steps:
            new_energy, new_forces = yield from evaluating(lifts + step.shifts[:, 0], calls + 1)
            secants.append((step, forces - new_forces))
            radius = min(2 * radius, STRIDE) if new_energy < energy else step.length / 2
            if new_energy < energy:
                lifts, energy, forces = lifts + step.shifts[:, 0], new_energy, new_forces
    raise ConvergenceError(
        f'The shift ({shift[0]:z.2f}, {shift[1]:z.2f}) Å has not relaxed in {settings.max_steps} force calls. Raise '
        'gamma_surface.max_steps or gamma_surface.energy_tolerance.'
    )
