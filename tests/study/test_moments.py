"""Final magnetic moments: the warning when they change their state, and their way into the results."""

import warnings

import numpy as np
import pytest
from ase import Atoms

from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.procedure import Result
from aiida_ilgf.study.dft.moments import warn_of_changes


def evaluations(*rows):
    return [(Atoms(formula), Result(0.0, np.zeros((len(m), 3)), moments=np.array(m, float))) for formula, m in rows]


@pytest.mark.parametrize(
    ('rows', 'message'),
    [
        ([('Mg2Mn', [0, 0, moment]) for moment in (3.5, 2.5, 1.8, 1.2)], 'Mn has collapsed: it is 3.50 μB.* 1.20 μB'),
        ([('Fe3', [2.2, 2.2, 2.3]), ('Fe3', [2.2, -1.9, 2.3])], 'Fe has flipped'),
        ([('Cr2', [1, -1]), ('Cr2', [1, -0.1])], 'Cr has collapsed'),
        ([('Al2Fe', [0, 0, 0]), ('AlMgFe', [0, 0, 2])], 'Fe has collapsed'),
    ],
)
def test_a_moment_that_collapses_or_flips_draws_one_warning(rows, message):
    with pytest.warns(IlgfWarning, match=message) as caught:
        warn_of_changes(evaluations(*rows))
    assert len(caught) == 1


@pytest.mark.parametrize(
    'rows',
    [
        [('Cr4', [1, -1, 1, -1]), ('Cr3', [-1.2, 0.9, -1])],  # other regions of an antiferromagnet
        [('Al2Mn', [0.1, -0.05, 3]), ('Al2Mn', [-0.1, 0, 2.4])],  # induced moments
        [('Ni3', [0.6, 0.6, 0.6]), ('Ni2Cr', [0.6, 0.1, -1])],  # a solute that quenches its neighbor
    ],
)
def test_moments_that_keep_their_state_draw_none(rows):
    with warnings.catch_warnings(record=True, action='always') as caught:
        warn_of_changes(evaluations(*rows))
    assert not caught
