"""A study as the inputs of the chain."""

from __future__ import annotations

from typing import Any

from aiida_ilgf.inputs.model import under_key
from aiida_ilgf.lattice.build.grains import with_operation
from aiida_ilgf.study.chain.to_green import CONSTANTS
from aiida_ilgf.study.chain.values import MeasuredConstants
from aiida_ilgf.study.file import PROPERTIES, Study
from aiida_ilgf.study.preview import start_centers
from aiida_ilgf.study.settings import USUAL_ACCURACY

STRUCTURE_PORTS = {'crystal': 'crystal', 'upper_crystal': 'upper_crystal', 'bicrystal': 'structure'}
"""The port of each of a study's structures."""


def study_inputs(study: Study) -> dict[str, Any]:
    """Return the values of all ports of the whole chain but those of the engines."""
    inputs = {key: study.settings_of(key) for key in ('interface', 'force_constants', 'green')}
    inputs |= {'line': study.line, 'regions': study.regions, 'given': {}, 'keep': []}
    if study.regions == 'auto':
        inputs |= {'regions': None, 'accuracy': study.accuracy or USUAL_ACCURACY}
    for key, port in STRUCTURE_PORTS.items():
        if (source := getattr(study, key)) is not None:
            with under_key(key):
                if source.phonopy:
                    inputs['given'][CONSTANTS[port]] = MeasuredConstants(source.constants())
                else:
                    inputs[port] = source.atoms()
                    inputs['keep'] += [] if source.relax else [port]
    if study.bicrystal is None and study.upper_crystal is None:
        inputs['interface'] = with_operation(inputs['interface'], study.crystal.atoms(), study.line)
    if study.dislocation is not None:
        inputs |= {'dislocation': study.dislocation, 'starts': start_centers(study)}
    inputs |= {key: getattr(study, key) for key in PROPERTIES}
    if study.dislocation or study.crack or study.solutes:
        inputs['relaxation'] = study.settings_of('relaxation')
    return {port: value for port, value in inputs.items() if value is not None and (port != 'keep' or value)}
