"""Import a user's calculator, and answer requests with it."""

from __future__ import annotations

import copy
import importlib
import runpy
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

from aiida_ilgf.engines.ase.kpoints import mesh_parameters
from aiida_ilgf.engines.pw.namelists import batch_meshes, periodic_box
from aiida_ilgf.engines.solutes import initial_moments
from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.lattice.calculators import calculator_runner
from aiida_ilgf.lattice.crystal import placed, with_kinds
from aiida_ilgf.procedure import Request, Result


@dataclass
class AseRunner:
    """Evaluates and relaxes structures, which reach the calculator with their moments and ``arrays['kind']``.

    The fields are those of a study's ``engine.ase``. ``limits`` holds ``max_force`` and ``max_stress``.
    """

    calculator: str
    parameters: dict[str, Any]
    limits: dict[str, float]
    kpoints_distance: float | None
    vacuum: float
    is_dft: bool
    gamma_centered: bool = False
    solute_moments: dict[str, float] | None = None

    def __post_init__(self) -> None:
        self._factory = _imported(self.calculator)
        self._last: tuple[Any, BaseCalculator] | None = None

    def __call__(self, request: Request) -> list[Result]:
        """Return the results of a request."""
        structures, distance = request.structures, self.kpoints_distance
        meshes: Sequence[list[int] | None] = [None] * len(structures)
        if distance:
            meshes = batch_meshes([*request.batch, *structures], distance)[len(request.batch) :]
        return [self._result(atoms, mesh, request) for atoms, mesh in zip(structures, meshes, strict=True)]

    def _result(self, atoms: Atoms, mesh: list[int] | None, request: Request) -> Result:
        calculator = self._calculator(mesh)
        answer = calculator_runner(calculator, **self.limits)
        given = with_kinds(atoms)
        if (moments := initial_moments(atoms, self.solute_moments)).any():
            given.set_initial_magnetic_moments(moments)
        if self.vacuum and not atoms.pbc.all():
            given.cell, given.pbc = periodic_box(atoms, self.vacuum), True
        stage = request.stage if atoms.pbc.all() else 'core'  # so that no stress is computed
        try:
            (result,) = answer(replace(request, structures=[given], stage=stage))
        except Exception as error:  # a calculator can fail in any way
            self._last = None
            if request.may_fail:
                return Result.failed(atoms)
            raise _failure(self.calculator, self.vacuum, atoms, error) from error
        # Many models work in single precision, which must not spread to the sums of their results.
        forces, stress = (np.array(values, dtype=float) for values in (result.forces, result.stress))
        result = replace(result, energy=float(result.energy), forces=forces, stress=stress)
        final = np.array(calculator.results.get('magmoms', ()) if self.is_dft else (), dtype=float)
        if final.shape == (len(atoms),) and (final.any() or moments.any()):
            result = replace(result, moments=final)
        if atoms.pbc.all():
            return result
        relaxed = result.atoms and placed(atoms, result.atoms.positions)
        return replace(result, stress=np.zeros((3, 3)), atoms=relaxed)

    def _calculator(self, mesh: list[int] | None) -> BaseCalculator:
        """Return a calculator. A model is loaded only once. A DFT calculator is created anew, because it would keep the
        symmetry of the last structure.
        """
        if self._last is None or self._last[0] != mesh or self.is_dft:
            source = self.calculator.rpartition(':')[0]
            sampling = mesh_parameters(source, mesh, gamma_centered=self.gamma_centered) if mesh else {}
            parameters = sampling | copy.deepcopy(self.parameters)
            self._last = mesh, _built(self._factory, self.calculator, parameters)
        return self._last[1]


def _imported(calculator: str) -> Callable[..., Any]:
    source, _, name = calculator.rpartition(':')
    try:
        module = (
            SimpleNamespace(**runpy.run_path(source)) if source.endswith('.py') else importlib.import_module(source)
        )
    except Exception as error:
        raise InputError(
            f'{source} cannot be imported by {sys.executable} ({_cause(error)}). Check the spelling of the module. If '
            'the module is missing from that Python environment, install it there. Alternatively, choose a Python '
            'interpreter that has the module, register it as an AiiDA code, and give its label as engine.code.',
            'calculator',
        ) from error
    try:
        return reduce(getattr, name.split('.'), module)  # type: ignore[return-value]
    except AttributeError:
        raise InputError(f'{source} has no {name}. Check its spelling.', 'calculator') from None


def _built(factory: Callable[..., Any], path: str, parameters: dict[str, Any]) -> BaseCalculator:
    try:
        calculator = factory(**parameters)
    except Exception as error:
        message = f'{path} could not be set up ({_cause(error)}). Check the parameters against its manual.'
        raise InputError(message, 'parameters') from error
    if not hasattr(calculator, 'get_forces'):
        message = f'{path} gave a {type(calculator).__name__}. Name a class or function that gives an ASE calculator.'
        raise InputError(message, 'calculator')
    return calculator


def _failure(calculator: str, vacuum: float, atoms: Atoms, error: Exception) -> IlgfError:
    if isinstance(error, PropertyNotImplementedError):
        fix = 'Choose a calculator, or calculator settings, that give energy, forces and stress'
    elif not (atoms.pbc.all() or vacuum):
        fix = (
            'Check its parameters. If the calculator needs a box that is periodic along all axes, set the key "vacuum"'
        )
    else:
        fix = 'Check its parameters, and that it covers these elements'
    return IlgfError(f'{calculator} failed on {atoms.get_chemical_formula()} ({_cause(error)}). {fix}.')


def _cause(error: Exception) -> str:
    return f'{type(error).__name__}: {" ".join(str(error).split())[:300]}'.rstrip('.: ')
