"""The stages for the energy of a core and for a gamma surface."""

from __future__ import annotations

from collections.abc import Sequence

from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.regions import radii_of
from aiida_ilgf.energetics.core_energy import CoreEnergy, elastic_part, finding_core_energy, obstacle
from aiida_ilgf.energetics.gamma import GammaSurface, finding_gamma_surface
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings
from aiida_ilgf.energetics.splitting import may_split, split_by
from aiida_ilgf.procedure import Procedure
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.study.chain.exits import Exit, StageError
from aiida_ilgf.study.chain.orders import Call, Inputs, Iterate, Note, Orders, Publish, some, substage
from aiida_ilgf.study.chain.properties import in_one_box
from aiida_ilgf.study.chain.values import SolvedGreen
from aiida_ilgf.study.dft.moments import keeping_moments
from aiida_ilgf.study.settings import USUAL_RADII

_ON_REQUEST = 'With DFT the core energy takes three more force calls. To compute it, add core_energy: {} to the study.'


def measure_core_energy(
    green: SolvedGreen, core: Relaxed, core_energy: CoreEnergySettings, is_dft: bool, vacuum: float
) -> Procedure[CoreEnergy]:
    """Find the energy of a core. The check against stress and strain gives the error of its elastic constants."""
    checks = (green.diagnostics.get('elastic') or {}).values()
    error = max((crystal.get('difference') or 0.0 for crystal in checks), default=0.0)
    procedure = finding_core_energy(green.green, core.cluster, core_energy, is_dft=is_dft, elastic_error=error)
    return keeping_moments(in_one_box(procedure, vacuum))


def state_prefactor(green: SolvedGreen, core: Relaxed, reason: str) -> CoreEnergy:
    """Return the elastic part of a core's energy, with the reason why the rest is not computed."""
    return elastic_part(green.green, core.cluster, CoreEnergySettings(), reason)


def core_energy(inputs: Inputs) -> Orders[None]:
    """Find the elastic prefactor and the core energy of a relaxed dislocation."""
    engine, parts = inputs['engine'], {'core_energy': CoreEnergySettings(), **some(inputs, 'core', 'core_energy')}
    parts |= {'green': inputs['green_function'], 'is_dft': engine.program.is_dft, 'vacuum': engine.vacuum}
    yield Publish({'core_energy': (yield Iterate('energies', measure_core_energy, **parts))})


def energy_of_core(inputs: Inputs, green: SolvedGreen, core: Relaxed) -> Orders[None]:
    """Add the core energy to a study. Unless it was asked for, it takes no expensive call and cannot fail the study."""
    settings, is_dft = inputs.get('core_energy'), inputs['engine'].program.is_dft
    if settings is None:
        reason = obstacle(
            core.cluster.dislocation, green.green.constants.bicrystal.grains, has_atom_energies=not is_dft
        )
        if reason := reason or _ON_REQUEST * is_dft:
            yield Publish({'core_energy': (yield Call(state_prefactor, green=green, core=core, reason=reason))})
            return
    elif settings.skip:
        return
    parts = {'green_function': green, 'core': core, **some(inputs, 'engine', 'core_energy')}
    outcome = yield from substage('core_energy', 'core_energy', **parts)
    yield Publish(outcome.outputs)
    if settings is not None and (reason := outcome.checked()['core_energy'].reason):
        raise StageError(Exit.ERROR_INVALID_INPUT, f'core_energy: {reason}')
    if outcome.failure:
        yield Note(f'The core energy could not be computed. {outcome.failure}', is_warning=True)


def shift_planes(green: SolvedGreen, gamma_surface: GammaSurfaceSettings) -> Procedure[GammaSurface]:
    """Relax a slab for each shift."""
    return keeping_moments(finding_gamma_surface(green.green, gamma_surface), 'interface')


def gamma_surface(inputs: Inputs) -> Orders[None]:
    """Find the energy of the interface, or of a crystal's plane, as a function of the shift of its upper side."""
    parts = {'green': inputs['green_function'], 'gamma_surface': inputs.get('gamma_surface') or GammaSurfaceSettings()}
    yield Publish({'gamma_surface': (yield Iterate('shifts', shift_planes, **parts))})


def split_dislocation(
    green: SolvedGreen, gamma: GammaSurface, dislocation: Dislocation, regions: Sequence[float | str] = USUAL_RADII
) -> Dislocation:
    """Return the dislocation as the partials that the gamma surface favors, within half of region 1."""
    constants = green.green.constants
    radii = radii_of(regions, character_of(dislocation, constants.bicrystal.grains).burgers)
    return split_by(gamma, constants, dislocation, radii[0] / 2)


def surface_and_start(inputs: Inputs, green: SolvedGreen) -> Orders[Inputs]:
    """Add the gamma surface to a study, and return its inputs with the starting structure that the minima of the gamma
    surface suggest.
    """
    if 'gamma_surface' not in inputs:
        return inputs
    parts = {'green_function': green, **some(inputs, 'engine', 'gamma_surface')}
    outputs = (yield from substage('gamma_surface', 'gamma_surface', **parts)).checked()
    yield Publish(outputs)
    grains = green.green.constants.bicrystal.grains
    is_placed = 'starts' in inputs or 'slip_transfer' in inputs
    if 'dislocation' not in inputs or is_placed or not may_split(inputs['dislocation'], grains):
        return inputs
    parts = {'green': green, 'gamma': outputs['gamma_surface'], **some(inputs, 'dislocation', 'regions')}
    return {**inputs, 'dislocation': (yield Call(split_dislocation, **parts))}
