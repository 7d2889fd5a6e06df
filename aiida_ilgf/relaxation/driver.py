"""Relaxation in this process, with ASE calculators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.relaxation.machine import advance, begin, outcome
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed

_DEFAULTS = RelaxationSettings()


def evaluate(structures: Sequence[Atoms], calculator: BaseCalculator) -> tuple[list[Array], list[float]]:
    """Return the forces and the energies of structures."""
    results = [(calculator.get_forces(atoms), calculator.get_potential_energy(atoms)) for atoms in structures]
    return [forces for forces, _ in results], [energy for _, energy in results]


def relax(
    green: GreenFunction,
    cluster: Cluster,
    calculator: BaseCalculator,
    settings: RelaxationSettings = _DEFAULTS,
    *,
    surrogate: BaseCalculator | None = None,
) -> Relaxed:
    """Relax a core, in at most ``settings.max_steps`` force calls. Check ``converged`` on the result."""
    step = begin(green, cluster, settings, surrogate=surrogate is not None)
    steps, history = {step.index: step}, []
    while step.status == 'running' and step.scalars['force_calls'] < settings.max_steps:
        asked = step
        engine = surrogate if asked.engine == 'surrogate' and surrogate is not None else calculator
        step = advance(green, cluster, settings, steps, *evaluate(asked.structures, engine))
        cluster = step.cluster or cluster
        steps = {index: steps.get(index, step) for index in step.needs}
        if asked.engine == 'engine' and asked.scalars['phase'] != 'surface' and step.status != 'diverged':
            history.append(step.scalars['max_force'])
    return replace(outcome(green, cluster, steps), history=tuple(history))
