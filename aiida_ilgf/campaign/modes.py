"""From the study of an interface to its disconnection modes, and to a campaign that relaxes them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.energetics.core_energy import obstacle
from aiida_ilgf.energetics.elastic import energy_tensor
from aiida_ilgf.energetics.modes import DisconnectionMode, disconnection_modes
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.lattice.build.cells import MILLIJOULE_PER_SQUARE_METER
from aiida_ilgf.lattice.layers import bond_length
from aiida_ilgf.study.campaign import Campaign
from aiida_ilgf.study.file import PROPERTIES, Study, load_study, read_mapping
from aiida_ilgf.study.preview import preview_study
from aiida_ilgf.study.solve import solve_study

_DEFECT_KEYS = ('dislocation', 'starts', 'regions', 'accuracy', 'surrogate', *PROPERTIES)
_COMMON_RADIUS = 10.0
"""The core radius in Å at which a campaign compares modes. It encloses the cores and steps of all usual ones."""
_THICKNESS = 5
"""The thickness of each region in bond lengths, unless the study gives regions. Region 1 also holds the step."""


def modes_of(study: Study, max_step: float, *, relax: bool) -> tuple[list[DisconnectionMode], bool]:
    """Return the modes of a study's interface, and whether their estimates are in eV/Å.

    With ``relax``, an inexpensive engine gives the lattice constants, the elastic constants and the interface's energy.
    """
    flat = study.model_copy(update=dict.fromkeys(_DEFECT_KEYS))
    modes = disconnection_modes(preview_study(flat).grains, max_step=max_step, relaxed=False)
    if not relax or study.engine is None or study.engine.settings.is_dft:
        return modes, False
    solution = solve_study(flat)
    energy = None if solution.interface_energy is None else solution.interface_energy * MILLIJOULE_PER_SQUARE_METER
    tensor = energy_tensor(ElasticBicrystal(*solution.green.constants.stiffness))
    return disconnection_modes(solution.bicrystal.grains, tensor, energy, max_step), energy is not None


def mode_campaign(path: Path, modes: Sequence[DisconnectionMode], folder: Path) -> dict[str, Any]:
    """Return the content of a campaign file in ``folder`` that relaxes some modes of the study at ``path``.

    Its studies differ in the dislocation alone, so they share one Green's function. A mode that glides gets a barrier.
    A pure step is left out, because a dislocation needs a Burgers vector.
    """
    study, typed = load_study(path), Study.respelled(read_mapping(path))
    if study.engine is None:
        raise InputError('An engine is needed to relax the modes. Add one, such as lammps or pw.', 'engine')
    if not (modes := [mode for mode in modes if not mode.is_pure_step]):
        raise InputError('All the listed modes are pure steps, without a Burgers vector. List more modes.', '--count')
    defaults = {key: value for key, value in typed.items() if key not in ('name', *_DEFECT_KEYS)}
    grains = preview_study(study.model_copy(update=dict.fromkeys(_DEFECT_KEYS))).grains
    defaults |= {key: typed[key] for key in ('surrogate', 'accuracy') if key in typed}
    if study.regions == 'auto' or (study.regions and not any(isinstance(radius, str) for radius in study.regions)):
        defaults['regions'] = typed['regions']
    else:  # a disconnection's Burgers vector is too short to serve as a unit
        thickness = max(_THICKNESS * bond_length(grains.lower), study.engine.settings.interaction_range or 0)
        defaults['regions'] = np.ceil(max(mode.step for mode in modes) / 2 + thickness * np.r_[1:4]).tolist()
    cases = []
    for number, mode in enumerate(modes, 1):
        dislocation = {'burgers_xyz': (mode.burgers.round(3) + 0).tolist(), 'step': round(mode.step, 3)}
        barrier = {'barrier': typed.get('barrier') or {}} if mode.glides else {}
        cases.append({'name': f'mode_{number}', 'dislocation': dislocation, **barrier})
    first = Dislocation.model_validate(cases[0]['dislocation'])
    if not study.engine.settings.is_dft and not obstacle(first, grains, has_atom_energies=True):
        defaults['core_energy'] = typed.get('core_energy') or {'radius': _COMMON_RADIUS}
    content = {'name': f'{study.name[:190]}-modes', 'defaults': defaults, 'cases': cases}
    _check_paths(content, path.parent, folder)
    return content


def _check_paths(content: dict[str, Any], home: Path, folder: Path) -> None:
    """Refuse a folder from which the relative paths of a study would name other files than from its own."""
    wanted = Campaign.model_validate(content, context={'folder': home.resolve()}).studies()
    try:
        found = Campaign.model_validate(content, context={'folder': folder.resolve()}).studies()
    except InputError:
        found = []
    if found != wanted:
        raise InputError(
            'The study file contains relative paths, which would be wrong in another folder. Write the campaign file '
            'into the same folder as the study file.',
            '--campaign',
        )
