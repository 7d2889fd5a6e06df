"""Pseudopotential files: where they are found, and what is known of them."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import sys
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from aiida_ilgf.errors import InputError

DEBIAN_PSEUDOS = Path('/usr/share/espresso/pseudo')
SSSP_FAMILY = 'SSSP/1.1.2/PBE/efficiency'
"""The label of the family that the conda package ``sssp`` holds."""
_FUNCTIONALS = {
    **dict.fromkeys(('SLA PZ NOGX NOGC', 'PZ'), 'LDA (Perdew-Zunger)'),
    **dict.fromkeys(('SLA PW NOGX NOGC', 'PW'), 'LDA (Perdew-Wang)'),
    **dict.fromkeys(('SLA PW PBX PBC', 'SLA PW PBE PBE'), 'PBE'),
    **dict.fromkeys(('SLA PW PSX PSC', 'PBESOL'), 'PBEsol'),
}


@dataclass(frozen=True)
class Header:
    """What is known of a UPF file."""

    element: str
    valence: float
    projectors: int
    """The number of nonlocal projectors of one atom."""
    density_ratio: float
    """The usual ecutrho over ecutwfc. It is above 4 for ultrasoft and PAW files."""
    is_paw: bool
    cutoffs: tuple[float, float] | None
    """The ecutwfc and ecutrho in Ry that SSSP recommends for this very file."""


def _sssp_folders() -> list[Path]:
    """Return where a conda environment has SSSP: that of pw.x first, then the active one, then Python's."""
    executable = shutil.which('pw.x')
    prefixes = [executable and Path(executable).resolve().parents[1], os.environ.get('CONDA_PREFIX'), sys.prefix]
    return [Path(prefix) / 'share' / 'sssp' for prefix in prefixes if prefix]


def search_folders() -> list[Path]:
    """Return the folders in which a pseudopotential is found by its name."""
    own = [Path(folder) for folder in (os.environ.get('ESPRESSO_PSEUDO'), DEBIAN_PSEUDOS) if folder]
    return own + [folder / name for folder in _sssp_folders() for name in ('efficiency', 'precision')]


def sssp_files() -> dict[str, Path]:
    """Return the files of `SSSP_FAMILY` by element, or none if no conda environment has them."""
    for folder in _sssp_folders():
        if paths := sorted(folder.glob('efficiency/*.[uU][pP][fF]')):
            return {re.split('[^A-Za-z]', path.name)[0].capitalize(): path for path in paths}
    return {}


@cache
def _sssp_table() -> dict[str, list[Any]]:
    return yaml.safe_load(resources.files(__package__).joinpath('sssp.yaml').read_text('utf-8'))


def sssp_cutoffs() -> dict[str, tuple[float, float]]:
    """Return the ecutwfc and ecutrho in Ry that `SSSP_FAMILY` recommends for each element."""
    return {element: (float(wave), float(density)) for element, (wave, density, _) in _sssp_table().items()}


def _recommended(content: bytes) -> tuple[float, float] | None:
    digest = hashlib.md5(content, usedforsecurity=False).hexdigest()[:10]
    return next((sssp_cutoffs()[element] for element, row in _sssp_table().items() if row[2] == digest), None)


def density_ratio(content: bytes) -> float:
    """Return ecutrho over ecutwfc for a file: augmentation charges need a finer grid than wave functions do."""
    return 8.0 if re.search(rb'<PP_(QIJ|AUGMENTATION)', content) else 4.0


def functional_in(content: bytes) -> str:
    """Return the exchange-correlation functional of a UPF file, by its usual name if it is a common one."""
    text = content.decode('latin-1')
    match = re.search(r'\bfunctional\s*=\s*["\']([^"\']*)|^(.{1,20}).*Exchange-Correlation functional', text, re.M)
    words = ' '.join(re.split('[ -]+', (match[1] or match[2] or '').strip().upper())) if match else ''
    return _FUNCTIONALS.get(words, words) or 'an unnamed functional'


def read_header(path: Path) -> Header:
    """Return what is known of a UPF file of version 1 or 2."""
    content = path.read_bytes()
    text = content.decode('latin-1')

    def value(attribute: str, words: str, pattern: str) -> str | None:
        match = re.search(rf'\b{attribute}\s*=\s*["\']\s*({pattern})\s*["\']|^ *({pattern}) +{words}', text, re.M)
        return match and (match[1] or match[2])

    element = value('element', 'Element', '[A-Za-z]{1,2}')
    valence = value('z_valence', 'Z valence', r'\d+\.?\d*(?:[eE][+-]?\d+)?')
    if element is None or valence is None or '</PP_RHOATOM>' not in text:
        raise InputError(f'{path.name} is not a complete UPF file. Give a pseudopotential in that format.', 'pseudos')
    momenta = re.findall(r'<PP_BETA(?:\.[^>]*?angular_momentum\s*=\s*["\']\s*|>\s*\d+\s+)(\d)', text)
    return Header(
        element.capitalize(),
        float(valence),
        sum(2 * int(momentum) + 1 for momentum in momenta),
        density_ratio(content),
        '<PP_PAW' in text,
        _recommended(content),
    )
