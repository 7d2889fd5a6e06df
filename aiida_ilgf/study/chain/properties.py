"""The stages that follow a core or take its place: barriers, solutes and cracks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Procedure, T
from aiida_ilgf.properties.barrier.path import Barrier, finding_barrier
from aiida_ilgf.properties.crack.toughness import Toughness, find_crack
from aiida_ilgf.properties.settings import BarrierSettings, SoluteSettings
from aiida_ilgf.properties.solutes.binding import binding_solutes
from aiida_ilgf.properties.solutes.results import Solutes
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.study.chain.core_steps import relaxation_of
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import Call, Inputs, Iterate, Orders, Publish, some
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.study.dft.moments import keeping_moments

_LEAST_GAP = 0.8
"""The fraction of the vacuum that must remain around a cluster. Below it, the box is enlarged."""
_OTHER_CLUSTER = 0.1
"""A request whose width differs from the last one's by this fraction of the vacuum starts with the full gap. Otherwise
a host could just fit its box, and its energy be subtracted from that of a solute which needs a larger one."""


def in_one_box(procedure: Procedure[T], vacuum: float) -> Procedure[T]:
    """Give the clusters of a procedure one box for as long as they fit, so that DFT keeps its basis and its density."""
    if vacuum <= 0:
        return (yield from procedure)
    box = extent = np.zeros(3)
    try:
        request = next(procedure)
        while True:
            if not request.structures[0].pbc[::2].any():
                last, extent = extent, np.max([np.ptp(atoms.positions, axis=0) for atoms in request.structures], axis=0)
                stays = (abs(extent - last) < _OTHER_CLUSTER * vacuum) & (extent + _LEAST_GAP * vacuum < box)
                box = box if stays[::2].all() else np.maximum(box, extent + vacuum)
                boxed = [placed(a, a.positions, np.diag([box[0], a.cell[1, 1], box[2]])) for a in request.structures]
                request = replace(request, structures=boxed)
            request = procedure.send((yield request))
    except StopIteration as end:
        return end.value


def _shared(inputs: Inputs) -> dict[str, object]:
    """Return the arguments that each of the procedures below takes."""
    return {'green': inputs['green_function'], 'relaxation': relaxation_of(inputs), 'vacuum': inputs['engine'].vacuum}


def follow_path(
    green: SolvedGreen,
    relaxation: RelaxationSettings,
    vacuum: float,
    core: Relaxed,
    barrier: BarrierSettings,
    end: Relaxed | None = None,
) -> Procedure[Barrier]:
    """Find the minimum-energy path from a core."""
    return keeping_moments(in_one_box(finding_barrier(green.green, core, barrier, relaxation, end), vacuum))


def barrier(inputs: Inputs) -> Orders[None]:
    """Find the barrier between a core and another, and the Peierls stress if that is asked for."""
    parts = {'barrier': BarrierSettings(), **some(inputs, 'core', 'barrier', 'end')}
    found = yield Iterate('path', follow_path, **_shared(inputs), **parts)
    yield Publish({'barrier': found})
    if not found.converged:
        text = (
            f'The path has a residual force of {found.max_force:.2g} eV/Å. Raise barrier.max_steps or barrier.images.'
        )
        raise StageError(Exit.ERROR_NOT_CONVERGED, text)
    if found.peierls and not found.peierls.converged and found.upper_bound is None:
        text = (
            'The search for the Peierls stress has not converged. Raise barrier.max_steps or barrier.stress_tolerance.'
        )
        raise StageError(Exit.ERROR_NOT_CONVERGED, text)


def place_solutes(
    green: SolvedGreen,
    relaxation: RelaxationSettings,
    vacuum: float,
    solutes: SoluteSettings,
    surrogate: bool,
    core: Relaxed | None = None,
    regions: Sequence[float | str] | None = None,
) -> Procedure[Solutes]:
    """Relax each solute on each site."""
    procedure = binding_solutes(
        green=green.green, settings=solutes, core=core, relaxation=relaxation, regions=regions, surrogate=surrogate
    )
    return keeping_moments(in_one_box(procedure, vacuum))


def solutes(inputs: Inputs) -> Orders[None]:
    """Find the binding energies of solutes around a core or, without one, their segregation energies."""
    parts = {**some(inputs, 'solutes', 'core' if 'core' in inputs else 'regions'), 'surrogate': 'surrogate' in inputs}
    found = yield Iterate('sites', place_solutes, **_shared(inputs), **parts)
    yield Publish({'solutes': found})
    if not found.converged:
        text = (
            'Some solute sites have not converged. The results for the other sites are kept. Run the workflow again, '
            'or raise relaxation.max_steps.'
        )
        raise StageError(Exit.ERROR_NOT_CONVERGED, text)


def load_crack(
    green: SolvedGreen,
    relaxation: RelaxationSettings,
    vacuum: float,
    crack: Crack,
    regions: Sequence[float | str],
    surrogate: bool,
) -> Procedure[Toughness]:
    """Find Griffith's K, the tip, and the range in which the lattice traps it."""
    procedure = find_crack(green=green.green, crack=crack, regions=regions, settings=relaxation, surrogate=surrogate)
    return keeping_moments(in_one_box(procedure, vacuum))


def finish_crack(green: SolvedGreen, crack: Toughness, engine: str) -> Relaxed:
    """Return the tip under the K that was asked for, with all the force calls that the crack has taken."""
    return replace(crack.core, force_calls=crack.force_calls)


def crack(inputs: Inputs) -> Orders[None]:
    """Load a crack tip."""
    parts = {**some(inputs, 'crack', 'regions'), 'surrogate': 'surrogate' in inputs}
    found = yield Iterate('loading', load_crack, **_shared(inputs), **parts)
    tip = yield Call(finish_crack, green=inputs['green_function'], crack=found, engine=inputs['engine'].name)
    yield Publish({'crack': found, 'core': tip})
    if found.failure:
        raise StageError(Exit.ERROR_NOT_CONVERGED, found.failure)
