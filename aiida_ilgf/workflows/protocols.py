"""The protocols: fast, balanced and stringent."""

from __future__ import annotations

from importlib import resources
from typing import Any

import yaml

from aiida_ilgf.errors import InputError
from aiida_ilgf.workflows.engines.base import merged

_ENGINES = ('lammps', 'pw')


def protocol_settings(protocol: str, engine: str | None) -> dict[str, dict[str, Any]]:
    """Return what a protocol changes in each group of settings, for the engine of that name."""
    protocols = yaml.safe_load(resources.files(__package__).joinpath('protocols.yaml').read_text('utf-8'))
    if protocol not in protocols:
        raise InputError(f'{protocol!r} is not a protocol. Give fast, balanced or stringent.', 'protocol')
    common = {key: value for key, value in protocols[protocol].items() if key not in _ENGINES}
    return merged(common, protocols[protocol].get(engine, {}))
