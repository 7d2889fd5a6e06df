"""The input checks of each stage, which run before it requests any forces."""

from __future__ import annotations

from typing import Any

import numpy as np

from aiida_ilgf.defects.crack.description import check_crack
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.preflight import check_bulk_size, preview_core, preview_grains
from aiida_ilgf.defects.regions import atom_counts, check_buffer, radii_of
from aiida_ilgf.energetics.core_energy import check_core_energy
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings
from aiida_ilgf.energetics.shifts import shifts_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.kinks.checks import check_hop, check_kinks, check_motion
from aiida_ilgf.kinks.hop import Hop
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.identify.given import is_slab
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.properties.barrier.ends import check_barrier, check_ends
from aiida_ilgf.properties.barrier.path import Barrier
from aiida_ilgf.properties.settings import BarrierSettings
from aiida_ilgf.properties.solutes.plan import check_solutes
from aiida_ilgf.study.chain.core_steps import relaxation_of
from aiida_ilgf.study.chain.kinks import kink_settings
from aiida_ilgf.study.chain.orders import Inputs
from aiida_ilgf.study.chain.to_green import CONSTANTS, missing_constants
from aiida_ilgf.study.settings import USUAL_RADII, ForceConstantSettings
from aiida_ilgf.transfer.placement import placed_dislocation, refuse_beside


def grains_of(inputs: Inputs) -> Grains:
    """Return the grains that the inputs of an interface describe, before any relaxation."""
    interface = inputs.get('interface') or Interface.model_validate({})
    return preview_grains(inputs['crystal'], interface, *map(inputs.get, ('line', 'upper_crystal', 'structure')))


def check_interface(inputs: Inputs) -> None:
    """Refuse what cannot lead to an interface."""
    if len(unstable := inputs.get('unstable', {})) == 1:
        raise InputError('To follow an unstable mode, give both unstable.bicrystal and unstable.mode.', 'unstable')
    if unstable and 'structure' in inputs:
        raise InputError(
            'An unstable mode can be followed only in the bicrystal in which it was found. Omit the input "structure".',
            'structure',
        )
    if unstable and is_slab(unstable['bicrystal'].cell):
        raise InputError(
            'An unstable mode cannot be followed in a slab. Displace the atoms of the slab randomly and relax it '
            'again.',
            'unstable',
        )
    if not unstable and 'crystal' not in inputs:
        raise InputError('The crystal is missing. Give it.', 'crystal')
    needs_engine = bool(unstable) or not (is_perfect(grains_of(inputs)) or 'structure' in inputs)
    if needs_engine and not inputs.get('engine'):
        raise InputError('An interface must be relaxed. Give an engine.', 'engine')


def check_green(inputs: Inputs) -> Grains:
    """Refuse what cannot lead to a Green's function, and return the grains as they are before any relaxation."""
    given = inputs.get('given', {})
    structures = {
        **inputs,
        **{name: given[port].constants.crystal for name, port in CONSTANTS.items() if port in given},
    }
    if 'crystal' not in structures and 'bicrystal' not in given:
        raise InputError('The crystal is missing. Give it, or its force constants.', 'crystal')
    grains = given['bicrystal'].bicrystal.grains if 'bicrystal' in given else grains_of(structures)
    check_bulk_size(grains, (inputs.get('force_constants') or ForceConstantSettings()).bulk_size)
    constants = {port.removesuffix('_constants'): value for port, value in given.items()}
    if not inputs.get('engine') and (parts := missing_constants(inputs, grains, constants)):
        what = 'elastic constants' if parts[0] in constants else 'force constants'
        whose = {'lower': 'crystal', 'upper': 'upper crystal'}.get(parts[0], 'interface')
        raise InputError(f'An engine is needed for the {what} of the {whose}. Give one.', 'engine')
    return grains


def check_core(inputs: Inputs, grains: Grains) -> None:
    """Refuse a dislocation that the grains do not allow from any of its starts, and regions that do not fit."""
    for name in ('dislocation', 'regions', 'engine'):
        if not inputs.get(name):
            raise InputError('The relaxation of a core needs this input. Give it.', name)
    if inputs.get('surrogate') and (method := relaxation_of(inputs).method) != 'lbfgs':
        raise InputError(
            f'The method {method} cannot use a surrogate. Set relaxation.method: lbfgs, or remove the surrogate.',
            'surrogate',
        )
    for center in inputs.get('starts') or [None]:
        moved = inputs['dislocation'] if center is None else inputs['dislocation'].moved_to(center)
        preview_core(grains, moved, inputs['regions'], inputs['engine'].interaction_range)


def check_accuracy(inputs: Inputs) -> None:
    """Refuse trials of regions that cannot be made, or that would cost more than they save."""
    if inputs.get('regions') or 'dislocation' not in inputs or not inputs.get('engine') or inputs['accuracy'] <= 0:
        raise InputError(
            'The accuracy must be a positive length. It is used to choose the regions, so it needs a dislocation and '
            'an engine, and cannot be combined with explicit radii.',
            'accuracy',
        )
    if inputs['engine'].program.is_dft and not inputs.get('surrogate'):
        raise InputError(
            'Choosing the regions by trial with DFT would cost more than it saves. Add a surrogate, or give three '
            'radii.',
            'regions',
        )


def check_converged(inputs: Inputs, *ports: str) -> None:
    """Refuse stored cores from which nothing can be computed."""
    for port in ports:
        if port in inputs and not (
            inputs[port].converged and isinstance(inputs[port].cluster.dislocation, Dislocation)
        ):
            raise InputError(
                'This input is not a converged dislocation core. Give a core whose relaxation has converged.', port
            )


def check_path(inputs: Inputs) -> None:
    """Refuse stored cores between which there is no path."""
    green, core, end = inputs['green_function'].green, inputs['core'], inputs.get('end')
    check_converged(inputs, 'core', 'end')
    if end is not None:
        check_ends(green, core.cluster, end.cluster)
    else:
        placed = core.cluster.dislocation.moved_to(tuple(core.cluster.center))
        settings = inputs.get('barrier') or BarrierSettings()
        check_barrier(settings, placed, green.constants.bicrystal.grains, core.cluster.radii.tolist())


def check_bending(inputs: Inputs) -> None:
    """Refuse a stored barrier that has no kinks, and a line that is too long."""
    green, path = inputs['green_function'].green, inputs['path']
    check_converged(inputs, 'core')
    if not isinstance(path, Barrier) or not np.allclose(path.saddle.burgers, inputs['core'].cluster.burgers):
        raise InputError(
            'This input is not a minimum-energy path of this dislocation. Give the output of ilgf.barrier for the '
            'same core.',
            'path',
        )
    cluster, grains, is_dft = path.saddle, green.constants.bicrystal.grains, inputs['engine'].program.is_dft
    check_kinks(kink_settings(inputs), cluster.dislocation, grains, cluster.radii.tolist(), is_dft=is_dft)
    check_hop(Hop(green, path))


def check_tip(inputs: Inputs, grains: Grains) -> None:
    """Refuse a crack that the grains do not allow, and regions that do not fit."""
    for name in ('regions', 'engine'):
        if not inputs.get(name):
            raise InputError('A crack needs this input. Give it.', name)
    check_crack(inputs['crack'], grains)
    atom_counts(grains, radii := radii_of(inputs['regions']))
    check_buffer(radii, inputs['engine'].interaction_range)


def check_glide(inputs: Inputs, grains: Grains) -> None:
    """Refuse a dislocation that cannot glide to the interface, and regions that do not fit."""
    for name in ('regions', 'engine'):
        if not inputs.get(name):
            raise InputError('Slip transfer needs this input. Give it.', name)
    start = placed_dislocation(inputs['slip_transfer'], inputs.get('dislocation'), grains, inputs['regions'])
    preview_core(grains, start, inputs['regions'], inputs['engine'].interaction_range)


def check_defect(inputs: Inputs, grains: Grains) -> None:
    """Refuse what a study asks for after its Green's function."""
    if 'slip_transfer' in inputs:
        refuse_beside({port for port, value in inputs.items() if not getattr(value, 'skip', False)})
    if 'accuracy' in inputs:
        check_accuracy(inputs)
        inputs = {**inputs, 'regions': USUAL_RADII}
    if 'crack' in inputs:
        if other := next(
            (name for name in ('dislocation', 'starts', 'barrier', 'kinks', 'solutes') if name in inputs), None
        ):
            raise InputError(f'crack cannot be combined with {other}. Remove one of them.', other)
        check_tip(inputs, grains)
    elif 'slip_transfer' in inputs:
        check_glide(inputs, grains)
    elif 'dislocation' in inputs:
        check_core(inputs, grains)
    elif name := next(
        (name for name in ('starts', *['surrogate'] * ('solutes' not in inputs)) if inputs.get(name)), None
    ):
        raise InputError('This input needs a dislocation. Add one, or remove the input.', name)
    is_dft = 'dislocation' in inputs and inputs['engine'].program.is_dft
    barrier, kinks, dislocation = map(inputs.get, ('barrier', 'kinks', 'dislocation'))
    check_motion(barrier, kinks, dislocation, grains, inputs.get('regions', ()), is_dft=is_dft)
    if 'solutes' in inputs:
        check_sites(inputs, grains, inputs.get('dislocation'), inputs.get('regions'))
    if 'core_energy' in inputs:
        check_energy(inputs, grains, inputs.get('dislocation'))
    if 'gamma_surface' in inputs:
        check_shifts(inputs, grains)


def check_energy(inputs: Inputs, grains: Grains, dislocation: Dislocation | None) -> None:
    """Refuse a core energy that the dislocation or the engine does not allow."""
    settings = inputs.get('core_energy') or CoreEnergySettings()
    if dislocation is not None:
        check_core_energy(settings, dislocation, grains, is_dft=inputs['engine'].program.is_dft)
    elif not settings.skip:
        raise InputError('This input needs a dislocation. Add one, or remove the input.', 'core_energy')


def check_shifts(inputs: Inputs, grains: Grains) -> None:
    """Refuse a gamma surface without an engine, a line out of the plane, and too many shifts."""
    if not inputs.get('engine'):
        raise InputError('A gamma surface needs this input. Give it.', 'engine')
    shifts_of(inputs.get('gamma_surface') or GammaSurfaceSettings(), grains)


def check_sites(inputs: Inputs, grains: Grains, dislocation: Any, regions: Any) -> None:
    """Refuse solutes that have no defect to bind to, or whose sites do not fit the regions."""
    if not inputs.get('engine'):
        raise InputError('Solutes need this input. Give it.', 'engine')
    perfect = is_perfect(grains) and 'structure' not in inputs
    check_solutes(inputs['solutes'], dislocation, grains, regions, perfect=perfect, surrogate='surrogate' in inputs)
