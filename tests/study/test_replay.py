"""The journal of a job gives a result again only for the structure that it belongs to."""

import numpy as np
from ase.build import bulk

from aiida_ilgf.procedure import Request, Result
from aiida_ilgf.study.replay import journaled


def test_a_journal_answers_by_structure_and_forgets_what_is_not_finite(tmp_path):
    def answer(request):
        evaluated.extend(request.structures)
        return [Result(np.nan if a.symbols[0] == 'H' else len(evaluated), a.positions) for a in request.structures]

    def energies(*structures, **task):
        return [result.energy for result in journaled(answer, tmp_path)(Request(structures, **task))]

    evaluated = []
    copper, nickel, wide, bad = (bulk(name, 'fcc', a) for name, a in [('Cu', 4), ('Ni', 4), ('Cu', 5), ('H', 4)])
    assert energies(copper, wide, bad)[:2] == [1, 2]
    # A structure that is asked for twice, as to measure noise, is evaluated twice.
    assert energies(nickel, wide, copper, copper) == [4, 2, 1, 5]
    assert energies(copper, role='surrogate') == [6]
    energies(bad)
    assert len(evaluated) == 7
