"""Turn a study into the inputs of the top workflow."""

from __future__ import annotations

from typing import Any

from aiida.engine import ProcessBuilder

from aiida_ilgf.data.lattice import ForceConstantsData
from aiida_ilgf.data.model import ModelData
from aiida_ilgf.inputs.model import under_key
from aiida_ilgf.launch.connections import without_broker
from aiida_ilgf.launch.profile import find_code
from aiida_ilgf.study.chain.inputs import STRUCTURE_PORTS, study_inputs
from aiida_ilgf.study.chain.to_green import CONSTANTS
from aiida_ilgf.study.file import ENGINES, EngineChoice, Study
from aiida_ilgf.workflows.base.submission import ports_of
from aiida_ilgf.workflows.study import StudyWorkChain


@without_broker()
def study_builder(study: Study, *, reuse: bool = True, model: ModelData | None = None) -> ProcessBuilder:
    """Return the checked builder of a study, or raise ``InputError``. A profile must be loaded."""
    overrides: dict[str, Any] = study_inputs(study) | {'reuse': reuse, 'clean_workdir': study.clean_workdir}
    for key, port in STRUCTURE_PORTS.items():
        if (constants := overrides['given'].get(CONSTANTS[port])) is not None:
            overrides['given'][CONSTANTS[port]] = node = ForceConstantsData(constants.constants)
            node.description = 'Read from ' + ', '.join(path.name for path in getattr(study, key).files().values())
    overrides |= {role: _engine(role, getattr(study, role)) for role in ENGINES} | {'metadata': {'label': study.name}}
    overrides['model'] = model
    crystal = overrides.pop('crystal', None)
    builder = StudyWorkChain.get_builder_from_protocol(None, crystal, study.protocol, overrides)
    StudyWorkChain._check(ports_of(builder))
    return builder


def _engine(role: str, engine: EngineChoice | None) -> dict[str, Any] | None:
    if engine is None:
        return None
    with under_key(role):
        code = find_code(engine.name, engine.code)
    return {'code': code, 'settings': engine.settings, 'options': engine.options, 'max_running': engine.max_running}
