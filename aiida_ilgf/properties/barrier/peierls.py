"""The stress at which a core starts to move: the limit of the branch of its stable equilibria.

Unlike the steepest slope of the barrier, this estimate includes the change of the core with the stress.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from ase.units import GPa

from aiida_ilgf.defects.cluster import Cluster, build_cluster, shared_atoms
from aiida_ilgf.errors import IlgfWarning, caught_warnings
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.properties.barrier.band import Band
from aiida_ilgf.properties.barrier.ends import Chord
from aiida_ilgf.properties.settings import BarrierSettings
from aiida_ilgf.relaxation.minimizer.branch import Branch
from aiida_ilgf.relaxation.minimizer.descent import surface_forces
from aiida_ilgf.relaxation.minimizer.problem import Drive

_AGREEMENT = 1.5
"""The factor by which the Peierls stress may differ from the steepest slope without a warning."""


@dataclass(frozen=True, eq=False)
class PeierlsStress:
    """The resolved shear stress that moves a core along a path. All values are in GPa."""

    stress: float
    """The Peierls stress. It includes the resolved part of ``dislocation.stress``."""
    error: float
    """Estimate of its error, from the spacing of the last points on the branch, and from the errors of the profile."""
    from_slope: float
    """The estimate from the steepest slope of the energy profile. It neglects the change of the core under stress."""
    direction: Array
    """The stress for one GPa of resolved shear, as xx, yy, zz, yz, xz, xy."""
    converged: bool
    """Whether the search has met ``stress_tolerance``. The search is skipped if the barrier is too small to resolve:
    ``stress`` is then ``from_slope``, and ``stress + error`` an estimated upper bound."""


@dataclass(frozen=True, eq=False)
class Shear:
    """The pure shear that pushes a core along its path."""

    direction: Array
    """The stress for a unit of resolved shear, (6,)."""
    force: float
    """The Peach-Koehler force on the cluster's length of line, in eV/Å for each GPa."""
    applied: float
    """The resolved part of the dislocation's own stress, in GPa."""

    @classmethod
    def of(cls, chord: Chord) -> Shear:
        """Return the shear of a path. The force on a line along y is (σ b) × y."""
        cluster, size = chord.start, np.linalg.norm(chord.start.burgers)
        x, z = chord.hop / (np.linalg.norm(chord.hop) or 1)
        slip, normal = cluster.burgers / size, np.array([z, 0, -x])
        shear = (np.outer(slip, normal) + np.outer(normal, slip)) / (1 + (slip @ normal) ** 2)
        applied = slip @ voigt_6_to_full_3x3_stress(np.array(cluster.dislocation.stress or [0.0] * 6)) @ normal
        return cls(full_3x3_to_voigt_6_stress(shear), float(size * cluster.atoms.cell[1, 1] * GPa), float(applied))


def finding_stress(
    chord: Chord, band: Band, settings: BarrierSettings, tilt: float, *, search: bool
) -> Procedure[PeierlsStress]:
    """Find the stress that takes the core over the first saddle of a converged path.

    :param tilt: The error of the force on the core, in eV/Å.
    :param search: Whether the profile is resolved above its errors. If not, its slope is all that is known.
    """
    shear, saddle = Shear.of(chord), min(band.tops.values(), default=1.0)
    slope = band.profile.derivative()
    shares = np.r_[band.shares, np.nan_to_num(slope.derivative().roots(extrapolate=False))]
    added = float(max(slope(shares[shares <= saddle]).max(), 0) / np.linalg.norm(chord.hop) / shear.force)
    found = PeierlsStress(shear.applied + added, tilt / shear.force, shear.applied + added, shear.direction, False)
    if not search:
        return found

    image = band.images[0]
    green, stressed = image.problem.green, _stressed(chord.start, added * shear.direction)
    surface = (yield from surface_forces(green, stressed, image.settings)) - image.problem.surface
    shifts, stretch = _response(green, chord.start, stressed)
    problem = replace(image.problem, drive=Drive(shifts / added, stretch / added, surface / added))
    tolerance = 2 * settings.stress_tolerance * max(abs(found.stress), added)
    branch = Branch(
        tolerance,
        added / 2,
        lambda load: f'Peierls stress: constrained core at a shear stress of {shear.applied + load:.4g} GPa',
    )

    limit = yield from branch.following(replace(image, problem=problem), added / 2, np.inf, settings.max_steps)
    spread = (
        limit.excess / 2 if (converged := bool(np.isfinite(limit.excess) and limit.point.trial.move.drive)) else 0.0
    )
    stress, error = shear.applied + limit.point.trial.move.drive + spread, np.hypot(spread, found.error)
    _warn(found := replace(found, stress=float(stress), error=float(error), converged=converged))
    return found


def _warn(found: PeierlsStress) -> None:
    if not found.converged:
        text = (
            'The search for the Peierls stress has not converged. Raise barrier.max_steps or barrier.stress_tolerance.'
        )
    elif not 1 / _AGREEMENT < found.stress / found.from_slope < _AGREEMENT:
        text = (
            f'The Peierls stress is {found.stress:.3g} GPa, but the maximum slope of the energy along the path gives '
            f'{found.from_slope:.3g} GPa. Either the stress changes the core substantially, or the path has too few '
            'images.'
        )
    else:
        return
    warnings.warn(text, IlgfWarning, stacklevel=2)


def under_stress(green: GreenFunction, cluster: Cluster, stress: Array) -> tuple[Cluster, Drive]:
    """Return the cluster with a further stress (6,) in its description, and the drive whose unit applies that."""
    stressed = _stressed(cluster, stress)
    return stressed, Drive(*_response(green, cluster, stressed))


def _stressed(cluster: Cluster, stress: Array) -> Cluster:
    """Return the cluster with a further stress (6,) in its description. Its atoms stay as they are."""
    total = np.add(cluster.dislocation.stress or 0.0, stress)
    return replace(cluster, dislocation=cluster.dislocation.model_copy(update={'stress': tuple(total.tolist())}))


def _response(green: GreenFunction, cluster: Cluster, stressed: Cluster) -> tuple[Array, float]:
    """Return how far each atom moves, (N, 3), and how much the period grows, in Å, from one stress to another."""
    atoms, margin = [], np.linalg.norm(cluster.center - cluster.dislocation.center) + 1
    for one in (cluster, stressed):
        with caught_warnings():  # the core has drawn them already
            wide = build_cluster(green, one.dislocation, list(cluster.radii + margin))
        atoms.append(wide.atoms[shared_atoms(cluster, wide)])
    period, stretch = cluster.atoms.cell[1, 1], atoms[1].cell[1, 1] - atoms[0].cell[1, 1]
    moves = atoms[1].positions - atoms[0].positions
    moves[:, 1] -= np.rint(moves[:, 1] / period) * (period + stretch)
    moves[:, 1] += np.rint((cluster.atoms.positions - atoms[0].positions)[:, 1] / period) * stretch
    return moves - moves[: cluster.source_count].mean(axis=0), stretch
