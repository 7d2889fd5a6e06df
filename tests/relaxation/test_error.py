"""The error that a core states, against the one that is measured."""

from pathlib import Path

import numpy as np
import pytest

from aiida_ilgf import solve_study
from aiida_ilgf.defects.cluster import recentered
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.density import core_position
from aiida_ilgf.relaxation.accuracy.estimate import FREE_MODE
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.machine import run
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests.relaxation.tools import Altered, all_steps, case, core_distance, screw

SOURCES = 80
"""The tail acts on so many of the innermost atoms, which is more than regions 1 and 2 hold."""
SUBTRACTING = RelaxationSettings(max_force=2e-5, subtract_surface_forces=True, shake=0)


def with_friedel_tail(forces, atoms, call):
    """Add a pair force that oscillates out to 14 Å, so that a surface reaches as far inward as it does in DFT."""
    for turn in range(-5, 6):
        vectors = along_line((atoms.positions - atoms.positions[:SOURCES, None]).reshape(-1, 3), atoms.cell[1, 1])
        vectors = (vectors + turn * atoms.cell[1]).reshape(-1, len(atoms), 3)
        lengths = np.linalg.norm(vectors, axis=2).clip(4, 14)
        pulls = np.cos(3.5 * lengths) / lengths**4 * np.sin(np.pi * (lengths - 4) / 10)
        forces[:SOURCES] += np.einsum('ij,ijc->ic', pulls, vectors)
    return forces


@pytest.mark.slow
def test_the_surface_error_is_that_of_a_thin_buffer():
    green, cluster, calculator = screw(radii=(7, 11, 26))
    thick, ratios = relax(green, cluster, Altered(calculator, with_friedel_tail), SUBTRACTING), []
    for outer in range(15, 20):
        engine = Altered(calculator, with_friedel_tail)
        thin = relax(green, recentered(green, thick.cluster, cluster.center, [7, 11, outer]), engine, SUBTRACTING)
        ratios.append(thin.error['surface'] / core_distance(thin.cluster, thick.cluster))
        assert thick.error['surface'] < thin.error['surface'] / 10
        assert thin.force_calls == len(engine.seen) == len(thin.history) + 3
        peeled = min(engine.seen, key=len)
        assert (np.ptp(peeled.positions, axis=0) <= np.ptp(thin.cluster.atoms.positions, axis=0))[::2].all()
    assert 0.5 < np.median(ratios) < 2
    assert 0.2 < min(ratios) < max(ratios) < 5


def test_a_free_core_is_held_against_the_surface_but_not_against_a_stress(monkeypatch):
    def glide(stress):
        green, cluster, calculator = case(radii=(7, 11, 17), step='1d', stress=(0, 0, 0, 0, stress, 0))
        settings = RelaxationSettings(max_force=5e-4, subtract_surface_forces=True, max_recenterings=0, max_steps=30)
        core = relax(green, cluster, Altered(calculator, with_friedel_tail), settings)
        return core, abs(core_position(core.cluster, green.constants.bicrystal)[0] - cluster.center[0])

    (held, stays), (driven, leaves) = glide(0), glide(1.5)
    assert held.converged
    assert stays < 0.5
    assert f'held in place against a force of {1000 * held.holding_force:.2g} meV/Å' in held.advice
    assert driven.status == 'escaped'
    assert leaves > 7
    monkeypatch.setattr(run, 'hold_of', lambda *_: None)
    assert glide(0)[1] > 3


def test_the_surface_and_the_other_edge_are_evaluated_beside_the_steps():
    steps = all_steps(*screw(), RelaxationSettings(subtract_surface_forces=True))
    assert {step.scalars['phase'] for step in steps[:-1]} <= {'relax', 'probe'}
    assert [step.scalars['beside'] for step in steps[:-1] if step.scalars['beside']] == [
        ['surface'],
        ['edge', 'edge_surface'],
    ]
    assert steps[-1].scalars['force_calls'] == sum(len(step.structures) for step in steps)


def test_the_residual_force_leaves_the_stated_error():
    loose, tight = (relax(*screw(), RelaxationSettings(max_force=force)) for force in (0.02, 1e-5))
    measured = core_distance(loose.cluster, tight.cluster)
    assert measured / 2 < loose.error['residual_force'] < 2 * measured
    assert loose.error['positions'] ** 2 == pytest.approx(sum(np.square([*loose.error.values()])) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(('name', 'is_free'), [('mg_twin_disconnection', True), ('al_twin_disconnection', False)])
def test_the_advice_tells_of_a_core_that_glides_freely(name, is_free):
    """Their barriers are below 0.004 meV, and 0.5 meV."""
    core = solve_study(Path(__file__).parents[2] / 'workflows' / f'{name}.yaml').core
    assert (FREE_MODE in core.advice) == is_free
