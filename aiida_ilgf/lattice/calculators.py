"""The two operations of an engine, from any ASE calculator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aiida_ilgf.errors import ConvergenceError
from aiida_ilgf.lattice.relax import ALL_STRAINS, MAX_FORCE, NORMAL_STRAINS, minimized
from aiida_ilgf.procedure import Answer, Request, Result, evaluating

_FREE = {'cell': ALL_STRAINS, 'normal': NORMAL_STRAINS, 'atoms': np.zeros((3, 3), dtype=bool)}


def calculator_runner(calculator: BaseCalculator, max_force: float = MAX_FORCE, max_stress: float = 1e-6) -> Answer:
    """Return the function that evaluates structures, or relaxes them to limits in eV/Å and eV/Å³."""
    evaluate = evaluating(calculator)

    def relaxed(atoms: Atoms, request: Request) -> Result:
        free = _FREE[request.mode or 'atoms']
        # The minimizer's slope along a strain is the stress times this area.
        area = np.sqrt(len(atoms)) * (atoms.cell.volume / len(atoms)) ** (2 / 3) if free.any() else np.inf
        try:
            atoms = minimized(atoms, calculator, free, min(max_force, max_stress * area))
        except ConvergenceError:
            return Result.failed(atoms)
        return replace(evaluate(replace(request, structures=[atoms]))[0], atoms=atoms)

    return lambda request: [relaxed(a, request) for a in request.structures] if request.mode else evaluate(request)
