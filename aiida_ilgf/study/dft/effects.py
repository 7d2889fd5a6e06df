"""Base the warnings about a DFT core on the measured effect of its cell and region sizes.

Small supercells and thin regions give precautionary warnings, which hardly any DFT study can afford to avoid. However,
the error of a DFT core is measured separately for each cause, so that measurement replaces these warnings.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from aiida_ilgf.relaxation.accuracy.estimate import ADVICE

NOTABLE = 0.03
"""A part of a core's error in Å that gives a warning. It is 1% of a bond, about the error of a density functional."""

_CAUSES = {
    'surface': ("The cluster's surface", r'Region 3 is \S+ Å thick, but strong'),
    'exterior': ('The anharmonic exterior', r'Region 2 is \S+ Å thick, but strong'),
    'force_constants': (
        'The error of the force constants',
        r'The (sum rules changed|\w+ force constants have not decayed|edges of the interface zone|'
        r'elastic constants derived from the force constants)',
    ),
    'residual_force': ('The residual force', r'(?!)'),
}
"""For each part of the error, its name in a sentence, and a pattern for the start of the precautionary warnings that it
replaces."""


def by_effect(texts: Iterable[str], error: Mapping[str, float] | None) -> list[str]:
    """Return the warnings without duplicates. Given the measured ``error`` of a DFT core, each notable cause has one
    warning.
    """
    texts = list(dict.fromkeys(texts))
    if not (error and error.get('surface')):
        return texts
    for part, (name, pattern) in _CAUSES.items():
        precautions = [text for text in texts if re.match(pattern, text)]
        texts = [text for text in texts if text not in precautions]
        if error[part] > NOTABLE:
            details = precautions if part == 'force_constants' and precautions else [ADVICE[part]]
            texts.append(f'{name} may have moved the atoms of the core by {error[part]:.2f} Å. {" ".join(details)}')
    return texts
