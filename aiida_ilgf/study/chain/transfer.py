"""The stage of slip transfer, which takes the place of a core."""

from __future__ import annotations

from collections.abc import Sequence

from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.chain.core_steps import relaxation_of
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import Inputs, Iterate, Orders, Publish, some
from aiida_ilgf.study.chain.properties import in_one_box
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.study.dft.moments import keeping_moments
from aiida_ilgf.transfer.result import SlipTransfer
from aiida_ilgf.transfer.search import finding_transfer
from aiida_ilgf.transfer.settings import TransferSettings


def push_dislocation(
    green: SolvedGreen,
    relaxation: RelaxationSettings,
    vacuum: float,
    dislocation: Dislocation,
    regions: Sequence[float | str],
    slip_transfer: TransferSettings,
    surrogate: bool,
) -> Procedure[SlipTransfer]:
    """Lead the dislocation to the interface, and raise the stress until the outcome is known."""
    procedure = finding_transfer(green.green, dislocation, regions, slip_transfer, relaxation, surrogate=surrogate)
    return keeping_moments(in_one_box(procedure, vacuum))


def slip_transfer(inputs: Inputs) -> Orders[None]:
    """Find what a dislocation does at the interface, and at what stress."""
    parts = {'green': inputs['green_function'], 'relaxation': relaxation_of(inputs), 'vacuum': inputs['engine'].vacuum}
    parts |= {**some(inputs, 'dislocation', 'regions', 'slip_transfer'), 'surrogate': 'surrogate' in inputs}
    found = yield Iterate('glide', push_dislocation, **parts)
    yield Publish({'slip_transfer': found})
    if found.failure:
        raise StageError(Exit.ERROR_NOT_CONVERGED, found.failure)
