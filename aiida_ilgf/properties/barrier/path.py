"""The barrier between two cores."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from scipy.integrate import cumulative_trapezoid

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.procedure import Procedure, drive, evaluating
from aiida_ilgf.properties.barrier.band import Band
from aiida_ilgf.properties.barrier.ends import Chord, joining
from aiida_ilgf.properties.barrier.peierls import PeierlsStress, Shear, finding_stress
from aiida_ilgf.properties.settings import BarrierSettings
from aiida_ilgf.relaxation.minimizer.descent import surface_forces
from aiida_ilgf.relaxation.minimizer.problem import Problem, boundary_errors
from aiida_ilgf.relaxation.minimizer.state import energy_change
from aiida_ilgf.relaxation.model.fit import Knowledge
from aiida_ilgf.relaxation.requests import counted
from aiida_ilgf.relaxation.scales import MOVED
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed

_SETTINGS, _RELAXATION = BarrierSettings(), RelaxationSettings()
_CURVE = 20
"""The number of points of the smooth profile for each image."""
_CURES = {
    'forces': 'Lower relaxation.max_force and barrier.energy_tolerance',
    'images': 'Give more images',
    'exterior': 'Enlarge regions 1 and 2',
    'surface': 'Thicken region 3',
}


@dataclass(frozen=True, eq=False)
class Barrier:
    """A minimum-energy path of K images. Energies are in eV per shortest period of the line."""

    profile: Array
    """The energy of each image above the first, (K,). It includes the work of an applied stress."""
    errors: dict[str, float]
    """The estimated errors of the barrier by source: the residual ``forces``, the finite number of ``images``, the
    ``exterior`` and the ``surface``."""
    distances: Array
    """The reaction coordinate of each image, scaled to end at the distance between the two cores, (K,) in Å."""
    cores: Array
    """x and z of each image's core, (K, 2)."""
    curve: Array
    """Distances and energies on the spline that has the images' energies and slopes, (P, 2)."""
    saddle: Cluster
    """The highest image."""
    positions: Array
    """The positions of its atoms in each image, (K, N, 3)."""
    converged: bool
    """Whether the energy of each image and saddle is converged to the tolerance, and the highest meets the force
    tolerance."""
    max_force: float
    """The largest residual force component normal to the path, in eV/Å."""
    force_calls: int = 0
    """All evaluations by the engine, those for the Peierls stress included."""
    peierls: PeierlsStress | None = None
    """The Peierls stress, if it was requested."""
    model: Knowledge | None = None
    """The model that was learned from the force calls of the core and of the path."""

    @property
    def energy(self) -> float:
        """The height of the barrier."""
        return float(self.profile.max())

    @property
    def error(self) -> float:
        """The estimated error of the barrier."""
        return float(np.linalg.norm(list(self.errors.values())))

    @property
    def upper_bound(self) -> float | None:
        """An upper bound for a barrier that is smaller than twice its error, and otherwise None."""
        return None if self.energy > 2 * self.error else self.energy + 2 * self.error

    @property
    def images(self) -> list[Atoms]:
        """The atoms of each image, with its energy in ``info`` and their ``region``."""
        images = [placed(self.saddle.atoms, positions) for positions in self.positions]
        for atoms, energy in zip(images, self.profile, strict=True):
            atoms.info, atoms.arrays['region'] = {'relative_energy': float(energy)}, self.saddle.regions
        return images

    def summary(self) -> dict[str, Any]:
        """Return the entries of ``summary.json``."""
        names = ('energy', 'error', 'errors', 'upper_bound', 'converged', 'max_force', 'force_calls')
        barrier = {name: getattr(self, name) for name in names}
        barrier |= {name: getattr(self, name).tolist() for name in ('profile', 'distances', 'cores')}
        barrier['saddle'] = int(self.profile.argmax())
        if self.peierls is None:
            return {'barrier': barrier}
        search = {name: getattr(self.peierls, name) for name in ('error', 'from_slope', 'converged')}
        search['direction'] = self.peierls.direction.tolist()
        return {'barrier': barrier, 'peierls_stress': self.peierls.stress, 'peierls': search}


def finding_barrier(
    green: GreenFunction,
    core: Relaxed,
    settings: BarrierSettings = _SETTINGS,
    relaxation: RelaxationSettings = _RELAXATION,
    end: Relaxed | None = None,
) -> Procedure[Barrier]:
    """Find the minimum-energy path from a core. The parameters are those of `find_barrier`."""
    if not (core.converged and (end is None or end.converged)):
        raise InputError('Both ends of a path must be converged. Relax them further.', 'barrier')
    other = None if end is None else end.cluster
    barrier, calls = yield from counted(_finding(green, core.cluster, other, settings, relaxation, core.model))
    return replace(barrier, force_calls=calls)


def find_barrier(
    green: GreenFunction,
    core: Relaxed,
    calculator: BaseCalculator,
    settings: BarrierSettings = _SETTINGS,
    relaxation: RelaxationSettings = _RELAXATION,
    *,
    end: Relaxed | None = None,
) -> Barrier:
    """Find the minimum-energy path from a core with flexible boundaries. Check ``converged`` on the result.

    :param green: The Green's function of the bicrystal.
    :param core: The first core, from `relax`. The path uses the same radii and applied stress.
    :param calculator: An ASE calculator.
    :param settings: The end, the number of images, and whether to find the Peierls stress.
    :param relaxation: The tolerance ``max_force`` in eV/Å, and whether to subtract the surface's forces.
    :param end: Another core of the same dislocation, which takes the place of ``settings.to``.
    """
    return drive(finding_barrier(green, core, settings, relaxation, end), evaluating(calculator))


def _finding(
    green: GreenFunction,
    core: Cluster,
    end: Cluster | None,
    settings: BarrierSettings,
    relaxation: RelaxationSettings,
    model: Knowledge | None,
) -> Procedure[Barrier]:
    chord = yield from joining(green, core, end, settings, relaxation)
    problem = Problem(green, chord.start, (yield from surface_forces(green, chord.start, relaxation)))
    way = replace(problem.equivalent(chord.moves), shifts=chord.moves)
    tolerance = settings.energy_tolerance and settings.energy_tolerance * chord.start.periods
    band = yield from Band.starting(
        replace(problem, hold=way.load), way, settings.images, relaxation, Knowledge.of(green, model), tolerance
    )
    straight = band
    for _ in range(settings.max_steps - 1):
        if not band.converged:
            band = yield from band.stepping()

    shear, length = Shear.of(chord), float(np.linalg.norm(chord.hop))
    # Equivalent ends differ by the work of the stress alone, so that all else is an error.
    drift = float(band.energies[-1] + shear.force * shear.applied * length) * chord.periodic
    # A distant surface pushes on the core almost uniformly, so that its work can be taken off. If that force changed by
    # its own size along the path, an eighth of the work would be left in the middle.
    errors, push = _errors(straight, band), drift * bool(relaxation.subtract_surface_forces)
    errors['surface'] = max(errors['surface'], abs(push) / 8)
    errors['exterior'] = max(errors['exterior'], abs(drift - push) / 2)
    barrier = _barrier(green, chord, band, errors, settings.images, push)
    _warn(barrier)
    for index in band.jumps[:1]:
        places = (
            core_position(one.problem.reached(one.state.move), green.constants.bicrystal)
            for one in band.images[index : index + 2]
        )
        before, after = ('[{:.1f}, {:.1f}]'.format(*place) for place in places)
        warnings.warn(
            'The path is not continuous: the core changes its structure abruptly between the positions [x, z] = '
            f'{before} and {after} Å. The barrier for this change is not included. To compute that barrier, set '
            'dislocation.center to the first position and barrier.to to the second.',
            IlgfWarning,
            stacklevel=2,
        )
    if not settings.peierls_stress:
        return barrier
    if length < MOVED:
        text = 'The two ends of the path differ in structure but not in position, so there is no Peierls stress.'
        warnings.warn(text, IlgfWarning, stacklevel=2)
        return barrier
    search = barrier.converged and barrier.upper_bound is None
    # An error that tilts the profile adds its mean slope. A hidden sinusoid has π times that of its height.
    tilt = max(2 * barrier.error * chord.start.periods, abs(push)) * (1 if search else np.pi) / length
    return replace(barrier, peierls=(yield from finding_stress(chord, band, settings, tilt, search=search)))


def _barrier(
    green: GreenFunction, chord: Chord, band: Band, errors: dict[str, float], count: int, push: float
) -> Barrier:
    """Return the result, without the work ``push`` that a uniform force does along the whole path, in eV."""
    energies = band.energies - push * band.shares
    kept, periods = band.thinned(count), chord.start.periods
    clusters = [band.images[index].problem.reached(band.images[index].state.move) for index in kept]
    shares, length = np.linspace(0, 1, _CURVE * len(clusters)), np.linalg.norm(chord.hop)
    return Barrier(
        energies[kept] / periods,
        {name: float(errors[name] / periods) for name in _CURES},
        length * band.shares[kept],
        np.array([core_position(cluster, green.constants.bicrystal) for cluster in clusters]),
        np.column_stack([length * shares, (band.profile(shares) - push * shares) / periods]),
        clusters[energies[kept].argmax()],
        np.array([cluster.atoms.positions for cluster in clusters]),
        band.converged,
        band.max_force,
        model=band.knowledge,
    )


def _errors(straight: Band, band: Band) -> dict[str, float]:
    """Return the errors of the highest energy in eV, given the first and the last state of the band."""
    energies, profile, top = band.energies, band.profile, int(band.energies.argmax())
    states, gains = [image.state for image in band.images[: top + 1]], [image.trial.gain for image in band.images]
    # The start is held on the path, and may lie beside the bottom of its valley.
    rise = abs(profile(0, 1)) * band.shares[1]
    dip = rise**2 / max(4 * abs(energies[1]), rise, np.finfo(float).tiny) - energies[: top + 1].min()
    # The trapezoidal rule over every second image has four times the error.
    fine, coarse = (sum(energy_change(*pair) for pair in pairwise([*states[:-1:n], states[-1]])) for n in (1, 2))
    missed = profile(np.linspace(0, 1, _CURVE * len(energies))).max() - energies[top]
    # The forces on the straight path are anharmonic, once the share of those at its ends has been taken off.
    works = np.array([(image.state.forces * band.chord.response).sum(axis=1) for image in straight.images])
    works = cumulative_trapezoid(works - np.linspace(works[0], works[-1], len(works)), straight.shares, axis=0)
    push = (states[0].outside * (states[-1].move - states[0].move).shifts)[: works.shape[1]].sum(axis=1)
    boundary = [boundary_errors(band.images[0].problem.cluster, work, push) for work in works]
    return {
        'forces': max(gains[0], gains[top]) + dip,
        'images': np.hypot((coarse - fine) / 3, missed),
        **max(boundary, key=lambda errors: errors['exterior']),
    }


def _warn(barrier: Barrier) -> None:
    lowest = barrier.profile.argmin()
    depth = barrier.profile[[0, -1]].min() - barrier.profile[lowest]
    if barrier.converged and depth > 2 * barrier.error:
        x, z = barrier.cores[lowest]
        warnings.warn(
            f'A core on the path is {1000 * depth:.3g} meV lower in energy than both ends. The barrier to leave that '
            f'core is {1000 * (barrier.profile[lowest:].max() - barrier.profile[lowest]):.3g} meV or more. Start from '
            f'that lower core, with dislocation.center near [{x:.1f}, {z:.1f}].',
            IlgfWarning,
            stacklevel=2,
        )
    if not barrier.converged:
        text = (
            f'The path has not converged: its largest force is {barrier.max_force:.2g} eV/Å. '
            'Raise barrier.max_steps, or give more images.'
        )
    elif barrier.upper_bound is not None:
        cure = _CURES[max(barrier.errors, key=barrier.errors.__getitem__)]
        text = (
            f'The barrier is below {1000 * barrier.upper_bound:.3g} meV per period, and cannot be distinguished from '
            f'zero. {cure} to compute it more accurately.'
        )
    else:
        return
    warnings.warn(text, IlgfWarning, stacklevel=2)
