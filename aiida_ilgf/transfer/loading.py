"""The rising shear: what it does to a cluster, and how far the dislocation has glided under it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from ase.units import GPa
from numpy.polynomial import Polynomial

from aiida_ilgf.defects.cluster import Cluster, shared_atoms
from aiida_ilgf.defects.dislocation.continuum import uniform_gradients
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.minimizer.descent import evaluating, surface_forces
from aiida_ilgf.relaxation.minimizer.problem import Drive, Problem
from aiida_ilgf.relaxation.minimizer.search import Trial
from aiida_ilgf.relaxation.minimizer.state import Move, State, energy_change
from aiida_ilgf.relaxation.model.fit import SMALL
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.transfer.systems import SlipSystem

_STRAIN = 0.004
"""The most by which one step shears the crystal. Its elastic constants change by a few percent over that."""


@dataclass(frozen=True, eq=False)
class Shear:
    """A pure shear on the incoming slip system, within the grain from which the dislocation comes."""

    stresses: Array
    """The stress in both grains for one GPa of resolved shear, (2, 3, 3)."""
    bias: Array
    """The stress in both grains when the resolved shear is zero, (2, 3, 3) in GPa. It stems from the dislocation's."""
    step: float
    """The largest change of the resolved shear in one step, in GPa."""

    @classmethod
    def of(cls, green: GreenFunction, system: SlipSystem, applied: tuple[float, ...] | None) -> Shear:
        """Return the shear on a system, on top of a stress (6,) in GPa that is ``applied`` to the lower crystal."""
        stiffness = green.constants.stiffness
        elastic = ElasticBicrystal(*stiffness)
        gradients = np.array([uniform_gradients(elastic, GPa * one) for one in voigt_6_to_full_3x3_stress(np.eye(6))])
        basis = np.einsum('gijkl,vgkl->vgij', stiffness, gradients) / GPa
        wanted = full_3x3_to_voigt_6_stress(system.schmid + system.schmid.T)
        weights = np.linalg.solve(full_3x3_to_voigt_6_stress(basis[:, system.grain]).T, wanted)
        stresses, given, gradient = (
            np.tensordot(one, other, 1)
            for one, other in ((weights, basis), (np.array(applied or [0] * 6), basis), (weights, gradients))
        )
        compliance = np.vdot(gradient[system.grain], stresses[system.grain])
        bias = given - np.vdot(system.schmid, given[system.grain]) * stresses
        return cls(stresses, bias, float(_STRAIN / compliance))

    def lower(self, resolved: float) -> tuple[float, ...]:
        """Return the value of ``dislocation.stress`` for a resolved shear in GPa."""
        return tuple(full_3x3_to_voigt_6_stress(self.bias[0] + resolved * self.stresses[0]).tolist())

    def labeled(self, cluster: Cluster, resolved: float) -> Cluster:
        """Return the cluster with a resolved shear in its description. Its atoms stay as they are."""
        return replace(cluster, dislocation=cluster.dislocation.model_copy(update={'stress': self.lower(resolved)}))


@dataclass(frozen=True, eq=False)
class Loaded:
    """One set of regions, in which the resolved shear may change."""

    problem: Problem
    shear: Shear
    stress: float
    """The resolved shear in GPa under which the cluster's own positions are."""
    gauge: Array
    """How far one GPa displaces the sites of the sources in the bicrystal without the dislocation, (M, 3) in Å."""
    stretching: Polynomial = field(default_factory=lambda: Polynomial([0.0]))
    """The work in eV that stretches the cluster along the line, against the change of the stress."""

    @classmethod
    def of(cls, plain: Problem, shear: Shear, stress: float, settings: RelaxationSettings) -> Procedure[Loaded]:
        """Add the shear to a problem whose cluster is under a resolved ``stress``."""
        green, cluster, step = plain.green, plain.cluster, shear.step
        pair = [shear.labeled(cluster, stress + change) for change in (0, step)]
        fields = [cluster.defect.far_field(green, one) for one in pair]
        before, after = (field.atoms[shared_atoms(cluster, field)] for field in fields)
        period, stretch = before.cell[1, 1], after.cell[1, 1] - before.cell[1, 1]
        shifts = after.positions - before.positions
        shifts[:, 1] -= np.rint(shifts[:, 1] / period) * (period + stretch)
        shifts[:, 1] += np.rint((cluster.atoms.positions - before.positions)[:, 1] / period) * stretch
        shifts -= shifts[: plain.count].mean(axis=0)

        surfaces: list[Array | float] = [0.0, 0.0]
        for index, one in enumerate(pair if plain.scale is None else ()):
            surfaces[index] = yield from surface_forces(green, one, settings)
        drive = Drive(shifts / step, stretch / step, (surfaces[1] - surfaces[0]) / step)
        first, second = (cluster.defect.background(green, one, cluster.sites[: plain.count]).positions for one in pair)
        gauge = (second - first) / step
        gauge[:, 1] -= cluster.reference[: plain.count, 1] % (period / cluster.periods) * stretch / period / step
        return cls(replace(plain, surface=surfaces[0], drive=drive), shear, stress, gauge - gauge.mean(axis=0))

    def calibrated(self, state: State) -> Procedure[Loaded]:
        """Measure ``stretching``, which no force on an atom shows. It takes two force calls if the period changes."""
        problem, changes, works = self.problem, self.shear.step * np.array([-1, 1]), []
        if abs(problem.period(problem.driven(1.0)) / problem.period(state.move) - 1) < SMALL / 10:
            return self
        for change in changes:
            note = (
                'Computing the work done in straining the crystal parallel to the dislocation line, at a shear stress '
                f'of {self.stress + change:z.3f} GPa'
            )
            other = yield from evaluating(problem, problem.driven(change), note)
            work = np.vdot(state.forces + other.forces, other.move.shifts[: problem.count]) / 2
            works.append(energy_change(state, other) + work)
        return replace(self, stretching=Polynomial.fit([*changes, 0], [*works, 0], 2))

    @property
    def force(self) -> float:
        """The Peach-Koehler force on the cluster's length of line, in eV/Å for each GPa."""
        cluster = self.problem.cluster
        return float(np.linalg.norm(cluster.burgers) * cluster.atoms.cell[1, 1] * GPa)

    def slip(self, point: State | Trial) -> float:
        """Return the distance in Å over which the stress has done work, up to a constant.

        The defect acts on the harmonic bicrystal by its Kanzaki forces q + f. Their work along the displacements of the
        stress is τ b s, which defines s for any core, however it has split.
        """
        return float(np.vdot(point.move.load + point.forces, self.gauge)) / self.force

    def energy_change(self, start: State, end: State) -> float:
        """Return by how much the energy without the work of the stress changes between two nearby states, in eV.

        That is ∫ τ b ds − ∫ f · du. Integration by parts leaves the engine's energy, and terms that are exact for a
        load that changes linearly.
        """
        before, after = (self.stress + state.move.drive for state in (start, end))
        work = (after * self.slip(end) - before * self.slip(start)) * self.force
        work -= (after - before) * np.vdot(start.move.load + end.move.load, self.gauge) / 2
        stretching = self.stretching(end.move.drive) - self.stretching(start.move.drive)
        return float(energy_change(start, end) - stretching + work)

    def reached(self, move: Move) -> Cluster:
        """Return the cluster after a move, with its stress."""
        return self.shear.labeled(self.problem.reached(move), self.stress + move.drive)
