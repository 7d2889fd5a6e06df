"""The computations around the relaxation of a core. Each is recorded by the calculation function of the same name."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from ase import Atoms

from aiida_ilgf.analysis.structure import CoreAnalysis, analyze
from aiida_ilgf.defects.cluster import Cluster, build_cluster
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Answer, Procedure, Request, Result, drive
from aiida_ilgf.relaxation import ranking
from aiida_ilgf.relaxation.accuracy.sizes import ChosenRegions, choosing_regions
from aiida_ilgf.relaxation.driver import Stepper
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed, Step
from aiida_ilgf.study.chain.orders import Inputs
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.study.dft.moments import Evaluation, with_moments
from aiida_ilgf.transfer.fate import fate_of

T = TypeVar('T')


def relaxation_of(inputs: Inputs) -> RelaxationSettings:
    """Return the settings of the relaxation, with the engine-dependent defaults filled in."""
    return (inputs.get('relaxation') or RelaxationSettings())._for_engine(is_dft=inputs['engine'].has_surface_forces)


def insert_dislocation(green: SolvedGreen, dislocation: Dislocation, regions: Sequence[float | str]) -> Cluster:
    """Return the dislocation in its far field, within the three regions."""
    return build_cluster(green.green, dislocation, regions)


def try_regions(
    green: SolvedGreen,
    dislocation: Dislocation,
    accuracy: float,
    relaxation: RelaxationSettings,
    surrogate: bool,
    least_buffer: float,
) -> Procedure[ChosenRegions]:
    """Relax the core in ever larger regions, until its error is within the accuracy in Å."""
    return choosing_regions(
        green.green, dislocation, accuracy, relaxation, surrogate=surrogate, least_buffer=least_buffer
    )


def apply_regions(sizes: ChosenRegions, relaxation: RelaxationSettings | None = None) -> dict[str, Any]:
    """Return the ``regions`` that trials have chosen, and the ``relaxation`` with the force limit that they need."""
    settings = (relaxation or RelaxationSettings()).model_copy(update={'max_force': float(sizes.max_force)})
    return {'regions': [float(radius) for radius in sizes.radii], 'relaxation': settings}


def analyze_core(green: SolvedGreen, core: Relaxed) -> CoreAnalysis:
    """Return the differential displacements, the Nye tensor, the Burgers circuit and the partials of a core."""
    return analysis_of(core, green.green.constants.bicrystal)


def analysis_of(core: Relaxed, bicrystal: Bicrystal) -> CoreAnalysis:
    """Return that analysis, with the outcome if the dislocation has been absorbed or transmitted."""
    return replace(analyze(core.cluster, bicrystal), fate=fate_of(core, bicrystal))


def boxed(structures: Sequence[Atoms], cluster: Cluster, vacuum: float) -> list[Atoms]:
    """Return a request with a box that depends on the cluster alone, so that DFT can reuse its last density."""
    if vacuum <= 0:
        return list(structures)
    width, _, height = np.ptp(cluster.atoms.positions, axis=0) + vacuum
    return [placed(a, a.positions, np.diag([width, a.cell[1, 1], height])) for a in structures]


class Relaxation(Stepper):
    """A core on its way to its minimum in this process, with each request in the box that a job would give it."""

    def __init__(
        self, green: SolvedGreen, cluster: Cluster, settings: RelaxationSettings, steps: Mapping[int, Step]
    ) -> None:
        super().__init__(green.green, cluster, settings, steps)
        self._magnetic: list[Evaluation] = []

    def run(self, answer: Answer, vacuums: Mapping[str, float], last_call: int) -> Iterator[str]:
        """Take steps, with the vacuum of each role's engine, and yield the line of progress after each."""

        def in_box(request: Request) -> list[Result]:
            results = answer(
                replace(request, structures=boxed(request.structures, self.cluster, vacuums[request.role]))
            )
            if request.role == 'engine':
                self._magnetic += [
                    pair for pair in zip(request.structures, results, strict=True) if pair[1].moments is not None
                ]
            return results

        while self.may_step(last_call):
            yield drive(self.stepping(), in_box)

    def outcome(self) -> Relaxed:
        """Return the last good state."""
        return with_moments(super().outcome(), self._magnetic)


def in_order(cores: Mapping[str, T]) -> dict[str, T]:
    """Return cores in the order of their starts."""
    return {name: cores[name] for name in sorted(cores, key=lambda name: (len(name), name))}


def place_starts(dislocation: Dislocation, starts: Sequence[tuple[float, float]]) -> dict[str, Dislocation]:
    """Return the dislocation moved to each center, with its partials, as ``start_0``, ``start_1``, ..."""
    return {f'start_{index}': dislocation.moved_to(center) for index, center in enumerate(starts)}


def compare_cores(green: SolvedGreen, vacuum: float, subtract_surface_forces: bool, **cores: Relaxed) -> dict[str, Any]:
    """Return the ``request`` whose forces give the cores' relative energies. Equal cores need none."""
    clusters = [core.cluster for core in in_order(cores).values()]
    structures = ranking.comparison_structures(green.green, clusters, subtract_surface_forces=subtract_surface_forces)
    largest = max(clusters, key=lambda cluster: len(cluster.atoms))
    return {'request': boxed(structures, largest, vacuum)} if structures else {}


def rank_cores(
    green: SolvedGreen, subtract_surface_forces: bool, results: list[Result] | None = None, **cores: Relaxed
) -> dict[str, Any]:
    """Return each core's group and relative energy in eV per period, lowest first, and whether those are reliable.

    A dislocation that has been absorbed or transmitted has its ``outcome``. If it has left no core, it comes last.
    """
    bicrystal = green.green.constants.bicrystal
    rows = {
        name: {
            'name': name,
            'start': [float(value) for value in core.cluster.dislocation.center or ()],
            'core': core_position(core.cluster, bicrystal).tolist(),
            **dict.fromkeys(('group', 'energy', 'error')),
            **(fate_of(core, bicrystal) or {}),
        }
        for name, core in in_order(cores).items()
    }
    result: dict[str, Any] = {'format_version': 1, 'reliable': True, 'reason': '', 'cores': list(rows.values())}
    if not (clusters := {name: cores[name].cluster for name in rows if cores[name].converged}):
        return result
    ranked = ranking.rank_cores(
        green.green,
        list(clusters.values()),
        [result.forces for result in results or ()],
        [result.energy for result in results or ()],
        subtract_surface_forces=subtract_surface_forces,
    )

    def number(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    for name, group, energy, error in zip(clusters, ranked.groups, ranked.energies, ranked.errors, strict=True):
        rows[name] |= {'group': int(group), 'energy': number(energy), 'error': number(error)}
    order = dict.fromkeys([*np.array(list(clusters))[np.argsort(ranked.energies, kind='stable')], *rows])
    result |= {'reliable': bool(ranked.reliable), 'reason': ranked.reason, 'cores': [rows[name] for name in order]}
    for text in ranking_warnings(result):
        warnings.warn(text, IlgfWarning, stacklevel=1)
    return result


def ranking_warnings(ranking: Any) -> list[str]:
    """Return the warning for a result of `rank_cores`, if there is a result and it needs a warning."""
    if ranking is None or ranking['reliable']:
        return []
    return [f'The relative energies of the cores are not reliable. {ranking["reason"]}']
