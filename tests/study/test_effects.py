"""The warnings of a DFT core."""

from dataclasses import replace

import numpy as np

from aiida_ilgf.defects.regions import warn_of_thin_regions
from aiida_ilgf.errors import caught_warnings
from aiida_ilgf.green.diagnostics import diagnose
from aiida_ilgf.relaxation.accuracy.estimate import ADVICE
from aiida_ilgf.study.dft.effects import by_effect
from tests import harmonic


def test_a_measured_error_replaces_the_precautions_by_one_warning_for_each_notable_cause():
    changes = {'bulk_correction': 0.5, 'edge_mismatch': 0.2, 'bulk_tail': 0.1, 'interface_tail': 0.1}
    joined = replace(harmonic.joined('al_twin'), **changes)
    with caught_warnings() as thin:
        warn_of_thin_regions(joined.constants, np.array([5, 6, 7]))
    constants = diagnose(joined, harmonic.green('al_twin'), (2 * joined.clamped[0], None))['warnings']
    texts, small = [*constants, *thin, 'Another.'], dict.fromkeys(ADVICE, 0.01)
    assert len(texts) == 8
    assert by_effect(texts, None) == by_effect(texts, small | {'surface': 0}) == texts
    assert by_effect(texts, small) == ['Another.']
    _, surface, stiffness = by_effect(texts, small | {'surface': 0.05, 'force_constants': 0.04})
    assert surface.endswith(f'by 0.05 Å. {ADVICE["surface"]}')
    assert all(text in stiffness for text in constants)
