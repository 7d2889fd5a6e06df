"""The orbital-free DFT of the benchmarks, as the engine of its study."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.file import load_study


@pytest.mark.reference
def test_the_forces_on_an_alloy_are_the_slope_of_its_energy():
    settings = load_study(Path(__file__).parents[2] / 'benchmarks/dft/al_screw_orbital_free.yaml').engine.settings
    settings.parameters['pseudos']['Mg'] = 'mg.lda.recpot'
    atoms = bulk('Al', a=3.96, cubic=True)
    atoms.symbols[0] = 'Mg'
    atoms.rattle(0.1, seed=0)
    move = np.random.default_rng(0).normal(0, 1e-3, (4, 3))
    rest, ahead, behind = settings.runner()(Request([placed(atoms, atoms.positions + s * move) for s in (0, 1, -1)]))
    assert (behind.energy - ahead.energy) / 2 == pytest.approx(np.vdot(rest.forces, move), rel=1e-3)
