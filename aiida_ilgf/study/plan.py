"""What a study will ask of its engine, found by walking the chain with unrelaxed structures and no forces."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms

from aiida_ilgf.engines import counts
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Request, Result
from aiida_ilgf.study.chain import steps
from aiida_ilgf.study.chain.inputs import study_inputs
from aiida_ilgf.study.chain.orders import Call, Inputs, Iterate, Outcome, some
from aiida_ilgf.study.chain.to_green import with_line_size
from aiida_ilgf.study.chain.values import LocatedInterface, MeasuredConstants
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.local import LocalChain, LocalEngine

_COLLECTIVE_SAVING, _FEWEST_SUPERCELLS = 4, 7
_FEWEST_LONG_SUPERCELLS = 10


@dataclass(frozen=True, eq=False)
class Work:
    """One run of a stage before the Green's function."""

    name: str
    """crystal, interface, bulk force constants or interface force constants."""
    inputs: Inputs
    requests: list[Request]


@dataclass(frozen=True, eq=False)
class Plan:
    """The work that leads to a Green's function."""

    work: list[Work]
    interface: LocatedInterface
    """The first candidate, unrelaxed."""


class _Planner(LocalChain):
    """Notes each request, and answers it with zeros."""

    def __init__(self, shake: float) -> None:
        super().__init__()
        self._shake, self._shaken = shake, list[Atoms]()
        self.work: list[Work] = []
        self._open: list[Work] = []

    def run(self, name: str, inputs: Inputs) -> Outcome:
        title = 'bulk force constants' if name == 'green' else name
        if name == 'force_constants':
            title = f'{"interface" if isinstance(inputs["structure"], LocatedInterface) else "bulk"} force constants'
        self._open.append(Work(title, inputs, []))
        outcome = super().run(name, inputs)
        if (work := self._open.pop()).requests:
            self.work.append(work)
        return outcome

    def call(self, order: Call) -> Any:
        if order.function in (steps.collect_force_constants, steps.add_stress_strain):
            return MeasuredConstants(None, np.eye(6))  # type: ignore[arg-type]
        if order.function in (steps.join_force_constants, steps.solve_green_function):
            return {}
        if order.function is steps.build_candidates:  # the engine gets them shaken, and so with less symmetry
            interface = order.inputs['interface'].model_copy(update={'shake': self._shake})
            self._shaken = order.function(**order.inputs | {'interface': interface})['cells']
        return super().call(order)

    def iterate(self, order: Iterate, inputs: Inputs) -> Any:
        if order.function is steps.relax_interface:
            cells = list(order.inputs['cells'])
            request, self._shaken = Request(self._shaken or cells, 'interface', 'stress'), []
            self._open[-1].requests.extend([request] * counts.INTERFACE_CALLS)
            return {'results': [Result(0.0, np.zeros((len(atoms), 3))) for atoms in cells], 'structures': cells}
        supercell, *single = steps.displace(**some(order.inputs, 'structure', 'size', 'amplitude', 'line_size'))
        # How many collective supercells a fit needs depends on the forces. This is what it has taken so far.
        count = max(len(single) // _COLLECTIVE_SAVING, _FEWEST_SUPERCELLS)
        count = max(count, _FEWEST_LONG_SUPERCELLS) if 'line_size' in order.inputs else count
        rng = np.random.default_rng(0)
        moved = [
            placed(supercell, supercell.positions + rng.normal(0, 0.01, (len(supercell), 3))) for _ in range(count - 1)
        ]
        self._open[-1].requests.append(Request([supercell, *moved], 'interface', 'displacements'))
        return MeasuredConstants(None)  # type: ignore[arg-type]

    def batch(self, request: Request, inputs: Inputs) -> dict[str, Any]:
        self._open[-1].requests.append(replace(request, structures=self._shaken or request.structures))
        self._shaken = []
        results = [Result(0.0, np.zeros((len(atoms), 3))) for atoms in request.structures]
        return {'results': results, 'structures': list(request.structures)}


def planned_inputs(study: Study) -> dict[str, Any]:
    """Return the inputs from which a study computes its Green's function."""
    inputs = study_inputs(study)
    if study.engine is not None:
        inputs['engine'] = LocalEngine(study.engine.name, study.engine.settings)
    return dict(with_line_size(inputs))


def plan_study(study: Study) -> Plan:
    """Return the work of a study up to its Green's function. A relaxation may lower a symmetry, and so add work."""
    inputs = planned_inputs(study)
    planner = _Planner(inputs['interface'].shake)
    inputs['interface'] = inputs['interface'].model_copy(update={'shake': 0.0})
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)  # each stage warns, about the relaxed structure
        outputs = planner.run('green', inputs).checked()
    return Plan(planner.work, outputs['bicrystal'])
