"""Put the dislocation on its glide plane, or say why it cannot glide there. None of this needs forces."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation, PartialDislocation
from aiida_ilgf.defects.dislocation.fault import planes_along
from aiida_ilgf.defects.dislocation.start import ribbon
from aiida_ilgf.defects.regions import radii_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.indices import plane_normal, spelled
from aiida_ilgf.lattice.layers import bond_length
from aiida_ilgf.transfer.products import CLEAR
from aiida_ilgf.transfer.settings import TransferSettings
from aiida_ilgf.transfer.systems import GRAINS, SQUARE, SlipSystem, crystal_of, leaving_planes, plane_name

_PLANE = 'slip_transfer.glide_plane'


def incoming_system(settings: TransferSettings, dislocation: Dislocation | None, grains: Grains) -> SlipSystem:
    """Return the slip system on which the dislocation arrives, or raise ``InputError`` if there is none."""
    if dislocation is None:
        raise InputError('Slip transfer needs a dislocation. Add one, with its Burgers vector.', 'slip_transfer')
    if is_perfect(grains):
        raise InputError(
            'A perfect crystal has no interface to cross. Add an interface, or use the key "barrier" for glide in the '
            'bulk.',
            'slip_transfer',
        )
    for key in ('center', 'partials', 'step'):
        if getattr(dislocation, key):
            raise InputError(
                'Slip transfer places and splits the dislocation itself. Give only the Burgers vector of the perfect '
                'dislocation, and choose its initial position with slip_transfer.distance and slip_transfer.impact.',
                f'dislocation.{key}',
            )
    grain = GRAINS.index(settings.grain)
    crystal, side = crystal_of(grains, grain), 2 * grain - 1
    if settings.distance < (least := (CLEAR + 1) * bond_length(crystal)):
        text = f'The dislocation would start in the interface. Give a distance of {least + 0.05:.1f} Å or more.'
        raise InputError(text, 'slip_transfer.distance')
    try:
        character = character_of(dislocation.model_copy(update={'center': (0, side * settings.distance)}), grains)
    except InputError as error:
        if dislocation.burgers and dislocation.indices_of != settings.grain:
            text = (
                f'The Burgers vector is not a lattice vector of the {settings.grain} grain. If its indices refer to '
                'the axes of that grain, set'
            )
            raise InputError(f'{text} dislocation.indices_of to {settings.grain}.', 'dislocation.burgers') from error
        raise
    if character.fault:
        raise InputError(
            'Slip transfer needs a perfect dislocation. Give a lattice vector as the Burgers vector.',
            'dislocation.burgers',
        )

    normal, slip = plane_normal(grains.axes[grain], settings.glide_plane, _PLANE), character.burgers
    slip = slip / np.linalg.norm(slip)
    faults = {
        'does not contain the line': abs(normal[1]) > SQUARE,
        'does not contain the Burgers vector': abs(normal @ slip) > SQUARE,
        'is parallel to the interface': abs(normal[0]) < SQUARE,
    }
    if fault := next((text for text, found in faults.items() if found), None):
        choices = leaving_planes(grains, grain)
        if (edge := np.linalg.norm(slip[::2])) > SQUARE:
            choices = [planes_along(crystal, slip[::2] / edge)] if abs(slip[2]) > SQUARE else []
        names = ', '.join(plane_name(grains, grain, planes) for planes in choices)
        fix = f'These planes of the {settings.grain} grain contain the line and b, and lead to the interface: {names}.'
        fix = fix if names else 'This dislocation can only glide along the interface. Give another Burgers vector.'
        raise InputError(f'The plane {spelled(settings.glide_plane, "()")} {fault}. {fix}', _PLANE)
    forward = np.array([-normal[2], normal[0]]) * -side * np.sign(normal[0])
    return SlipSystem(grain, planes_along(crystal, forward / np.linalg.norm(forward)), character.burgers)


def refuse_beside(keys: Container[str]) -> None:
    """Refuse those among the keys of a study that need a core, which slip transfer does not give."""
    for key in ('crack', 'starts', 'barrier', 'kinks', 'solutes', 'core_energy', 'accuracy'):
        if key in keys:
            fix = 'Give three radii.' if key == 'accuracy' else 'Use a separate study for each.'
            name = 'regions: auto' if key == 'accuracy' else key
            raise InputError(
                f'slip_transfer cannot be combined with {name}, because slip transfer does not produce a single '
                f'relaxed core. {fix}',
                'slip_transfer',
            )


def placed_dislocation(
    settings: TransferSettings, dislocation: Dislocation | None, grains: Grains, regions: Sequence[float | str]
) -> Dislocation:
    """Return the dislocation at its start, as two partials if it is known to split on its glide plane."""
    system = incoming_system(settings, dislocation, grains)
    assert dislocation is not None
    crystal, planes, burgers = crystal_of(grains, system.grain), system.planes, system.burgers
    fault, length = ribbon(crystal, planes, burgers), settings.distance / abs(planes.direction[1])
    impact = planes.nearest(fault.heights if fault else planes.widest(crystal), np.array([settings.impact, 0.0]))
    center = impact - (impact[1] / planes.direction[1] + length) * planes.direction
    update = {'center': tuple(center.tolist())}
    if fault is None:
        return dislocation.model_copy(update=update)
    # As for any split start, the partials are 4 b apart unless the regions or the interface leave less room.
    half = min(2 * np.linalg.norm(burgers), radii_of(regions, burgers)[0] / 2, length / 2) * planes.direction
    indices = np.array([fault.shift, burgers - fault.shift]) @ np.linalg.inv(grains.axes[system.grain])
    partials = tuple(
        PartialDislocation(burgers=tuple(part), center=tuple(center + way * half))
        for part, way in zip(indices, (-1, 1), strict=True)
    )
    whole = {'burgers': None, 'burgers_xyz': None, 'indices_of': settings.grain}
    return dislocation.model_copy(update=update | whole | {'partials': partials})
