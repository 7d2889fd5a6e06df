"""What "the same physical inputs" means: for the reuse of a stage, and for the studies of a campaign."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.lattice.build.grains import with_operation
from aiida_ilgf.procedure import STAGES
from aiida_ilgf.study.file import PROPERTIES, SOURCES, EngineChoice, Study

_UNPHYSICAL = frozenset({'metadata', 'reuse', 'clean_workdir', 'parent_folder', 'max_steps', 'preconditioner'})
"""The ports and keys that affect how a result is reached, but not the result itself."""
_FIRST_KEYS = {
    'interface': 'twin operation tilt fault shift plane upper_plane upper_line lower upper max_strain strain_share '
    'thickness shifts candidates shake seed height',
    'force_constants': 'bulk_size interface_size amplitude elastic region_tolerance',
    'green': 'method tolerance reach follow_unstable',
    'dislocation': 'burgers burgers_xyz partials indices_of center step stress field',
    'relaxation': 'method max_force max_step max_recenterings subtract_surface_forces shake seed',
}
"""The keys of version 1.0. A later key counts only if it is set, so that what was stored without it is still found."""


def physical(section: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the subset of the ports, or of the values under a study's key, that affects a result."""
    kept = {key: value for key, value in values.items() if key not in _UNPHYSICAL}
    if (model := Study.section(section) if section in _FIRST_KEYS else None) is None:
        return kept
    later = model.model_fields.keys() - _FIRST_KEYS[section].split()
    return {key: value for key, value in kept.items() if key not in later or not _is_default(model, key, value)}


def _is_default(model: type[Model], key: str, value: Any) -> bool:
    default = model.model_fields[key].get_default(call_default_factory=True)
    return value == (list(default) if isinstance(default, tuple) else default)


def digest(*values: Any) -> str:
    """Return a hash of plain values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def physical_inputs(study: Study) -> dict[str, Any]:
    """Return, by study key, everything that affects the result. Defaults are left out, so a new setting changes no
    key.
    """
    keys = {'line', 'dislocation', 'starts', 'regions', *['accuracy'] * (study.accuracy is not None)}
    values: dict[str, Any] = dict.fromkeys((*keys, *SOURCES)) | study.model_dump(
        mode='json', include=keys, exclude_defaults=True
    )
    for key in ('interface', 'force_constants', 'green', 'relaxation'):
        values[key] = physical(key, study.settings_of(key).model_dump(mode='json', exclude_defaults=True))
    if study.bicrystal is None and study.upper_crystal is None and (study.interface.twin or study.interface.tilt):
        operation = with_operation(study.interface, study.crystal.atoms(), study.line).operation
        values['interface'] |= {'operation': operation} if operation != 'mirror' else {}
    for key in SOURCES:
        if source := getattr(study, key):
            files = {name: _file_hash(path) for name, path in source.files().items()}
            values[key] = source.model_dump(mode='json', exclude_defaults=True) | files
    for key in PROPERTIES:
        if (section := getattr(study, key)) is not None:
            values[key] = physical(key, section.model_dump(mode='json', exclude_defaults=True))
    for stage in STAGES:
        values[f'engine.{stage}'] = _engine(study.engine, study.protocol, stage)
    return values | {'surrogate': _engine(study.surrogate, study.protocol, 'core')}


def study_key(study: Study) -> str:
    """Return a hash that is the same for studies with the same result, whatever their names, codes and options."""
    return digest(physical_inputs(study))


def _engine(engine: EngineChoice | None, protocol: str, stage: str) -> dict[str, Any] | None:
    if engine is None:
        return None
    program = engine.settings
    values = program.physical(program.model_dump(mode='json', exclude_defaults=True), stage)
    return values | program.hashed(_file_hash) | {'protocol': protocol}


def _file_hash(path: Path) -> str:
    status = path.stat()
    return _content_hash(path, status.st_mtime_ns, status.st_size)


@lru_cache
def _content_hash(path: Path, *_version: int) -> str:
    with path.open('rb') as file:
        return hashlib.file_digest(file, 'sha256').hexdigest()
