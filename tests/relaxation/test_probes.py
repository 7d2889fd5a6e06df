"""The check for a saddle, on a disconnection that glides all but freely, with probes whose answer is given."""

import numpy as np
import pytest

from aiida_ilgf.relaxation.accuracy.estimate import FREE_MODE
from aiida_ilgf.relaxation.machine import advance, begin
from aiida_ilgf.relaxation.machine.storage import run_of
from aiida_ilgf.relaxation.model.forces import Model
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests.relaxation.tools import case, evaluate


@pytest.fixture(autouse=True)
def _unsure_model(monkeypatch):
    """The model fits this potential so well that it would vouch for the minimum."""
    build = Model.__init__
    monkeypatch.setattr(Model, '__init__', lambda model, *more: build(model, *more) or setattr(model, 'doubt', 1.0))


def run_with(curvature, net_force=0.0, **more):
    """Return the steps of a run in which every probe finds this curvature, and this force on all atoms."""
    green, cluster, calculator = case('mg_twin', (9, 17, 30), step='2d')
    settings = RelaxationSettings(max_steps=20, max_recenterings=0, exterior='harmonic', **more)
    steps = [begin(green, cluster, settings)]
    while steps[-1].status == 'running' and len(steps) <= settings.max_steps:
        known = dict(enumerate(steps))
        (forces,), energies = evaluate(steps[-1].structures, calculator)
        if steps[-1].scalars['phase'] == 'probe':
            run = run_of(green, cluster, known)
            rest = run.search.state
            forces[: cluster.source_count] = (
                np.add(rest.forces, [net_force, 0, 0]) - curvature * (run.trial.move - rest.move).load
            )
        steps.append(advance(green, cluster, settings, known, [forces], energies))
    assert steps[-1].status == 'converged'
    return steps


def pushes(steps):
    return ' '.join(step.scalars['phase'] for step in steps).count('probe relax')


def test_a_flat_mode_is_left_once_and_not_again_and_again():
    steps = run_with(-0.002, max_step=0.04)  # a longer push would take it out of region 1
    assert pushes(steps) == 1
    assert FREE_MODE in steps[-1].scalars['advice']


@pytest.mark.parametrize('net_force', [-1e-4, 1e-4])
def test_a_force_on_all_atoms_alike_makes_no_saddle(net_force):
    """It does no work, since the atoms are not moved as a whole."""
    assert pushes(run_with(1e-4, net_force)) == 0


def test_a_mode_that_has_proved_stable_is_not_probed_again():
    assert [step.scalars['phase'] for step in run_with(1e-4)].count('probe') == 1
