"""The stage of kinks, which follows a barrier."""

from __future__ import annotations

from aiida_ilgf.kinks.result import Kinks
from aiida_ilgf.kinks.search import finding_kinks
from aiida_ilgf.kinks.settings import KinkSettings
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.properties.barrier.path import Barrier
from aiida_ilgf.properties.settings import BarrierSettings
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.chain.core_steps import relaxation_of
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import Inputs, Iterate, Orders, Publish
from aiida_ilgf.study.chain.properties import in_one_box
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.study.dft.moments import keeping_moments


def kink_settings(inputs: Inputs) -> KinkSettings:
    """Return the settings of a stage's kinks, with the method that suits its engine."""
    return (inputs.get('kinks') or KinkSettings())._for_engine(is_dft=inputs['engine'].program.is_dft)


def barrier_for(settings: KinkSettings) -> BarrierSettings:
    """Return the default barrier of a study with kinks. The line-tension model finds its own Peierls stress."""
    return BarrierSettings(peierls_stress=settings.method == 'atomistic')


def bend_line(
    green: SolvedGreen, relaxation: RelaxationSettings, vacuum: float, path: Barrier, kinks: KinkSettings
) -> Procedure[Kinks]:
    """Find the kink pair of a barrier, and its saddle under each stress."""
    return keeping_moments(in_one_box(finding_kinks(green.green, path, kinks, relaxation), vacuum))


def kinks(inputs: Inputs) -> Orders[None]:
    """Find the energy of a kink pair, and its activation enthalpy against the stress."""
    parts = {'green': inputs['green_function'], 'relaxation': relaxation_of(inputs), 'vacuum': inputs['engine'].vacuum}
    found = yield Iterate('lines', bend_line, **parts, path=inputs['path'], kinks=kink_settings(inputs))
    yield Publish({'kinks': found})
    if not found.converged:
        text = 'A kink pair has not converged. Raise relaxation.max_steps or kinks.energy_tolerance.'
        raise StageError(Exit.ERROR_NOT_CONVERGED, text)
