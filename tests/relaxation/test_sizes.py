"""Regions that are chosen by trial reach the accuracy that was asked for."""

import pytest

from aiida_ilgf.defects.cluster import build_cluster, recentered
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.procedure import drive, evaluating
from aiida_ilgf.relaxation.accuracy.sizes import choosing_regions
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests import harmonic, systems
from tests.relaxation.tools import Altered, core_distance

STEP = Dislocation(step='1d')


@pytest.mark.slow
def test_the_chosen_regions_reach_the_accuracy():
    green, calculator, settings = harmonic.green('al_twin'), systems.calculator('al_twin'), RelaxationSettings()
    chosen = drive(choosing_regions(green, STEP, 0.004, settings), evaluating(calculator))
    assert chosen.error < 0.004 < chosen.trials[0]['error']
    settings = RelaxationSettings(max_force=chosen.max_force)
    core = relax(green, build_cluster(green, STEP, chosen.radii), calculator, settings).cluster
    settings = RelaxationSettings(max_force=5e-5, exterior='engine', shake=0, estimate_error=False)
    reference = relax(green, recentered(green, core, core.center, core.radii), calculator, settings).cluster
    assert 0.004 / 3 < core_distance(core, reference) < 0.004


def test_a_surrogate_stands_in_for_the_engine_up_to_the_limit_on_atoms():
    engine, surrogate = Altered(None), LammpsCalculator('eam/alloy', 'Al_zhou.eam.alloy')
    settings = RelaxationSettings(max_atoms=500, subtract_surface_forces=True)
    procedure = choosing_regions(harmonic.green('al_twin'), STEP, 0.002, settings, surrogate=True)
    with pytest.warns(IlgfWarning, match='limit of 500 atoms'):
        chosen = drive(procedure, evaluating(engine, surrogate))
    assert not engine.seen
    assert chosen.radii[2] - chosen.radii[1] == pytest.approx(10.1, abs=0.02)
    assert chosen.max_force == settings.max_force


@pytest.mark.parametrize(('accuracy', 'method'), [(0, 'lbfgs'), (float('nan'), 'lbfgs'), (0.002, 'fixed')])
def test_what_cannot_be_chosen_is_refused(accuracy, method):
    with pytest.raises(InputError, match='Give'):
        next(choosing_regions(None, STEP, accuracy, RelaxationSettings(method=method)))
