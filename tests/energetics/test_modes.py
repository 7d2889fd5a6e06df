"""Disconnection modes against closed forms, the campaign that relaxes them, and how its results are compared."""

import json

import numpy as np
import pytest
from ase.build import bulk

from aiida_ilgf.campaign.comparison import compare
from aiida_ilgf.campaign.figure import plot_campaign
from aiida_ilgf.campaign.plan import plan_campaign
from aiida_ilgf.defects import Dislocation
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.energetics import disconnection_modes
from aiida_ilgf.lattice import Interface, orient
from aiida_ilgf.study.campaign import load_campaign
from tests.commands import invoke, write_study

RATIO = 1.6
ZIRCONIUM = bulk('Zr', 'hcp', a=3.2, c=3.2 * RATIO)


@pytest.mark.parametrize('plane', [(3, 1, 0), (5, 1, 0), (4, 1, 0)])
def test_a_tilt_boundary_has_both_coupling_factors_of_cahn_mishin_and_suzuki(plane):
    half_angle = np.arctan2(plane[1], plane[0])
    modes = disconnection_modes(orient(bulk('Cu'), Interface(tilt=plane), (0, 0, 1)))
    couplings = np.array([mode.coupling for mode in modes if mode.glides and mode.coupling])
    expected = -np.array([2 * np.tan(half_angle), -2 * np.tan(np.pi / 4 - half_angle)])
    assert {mode.coupling for mode in modes if not mode.glides} == {None}
    assert np.abs(couplings[:, None] - expected).min(axis=0) == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ('plane', 'line', 'planes', 'shear'),
    [
        ((1, 0, -1, 2), (1, -2, 1, 0), 2, (3 - RATIO**2) / (3**0.5 * RATIO)),
        ((1, 1, -2, 1), (1, -1, 0, 0), 0.5, 1 / RATIO),
    ],
)
def test_the_first_mode_of_a_twin_is_its_twinning_disconnection_and_each_can_be_inserted(plane, line, planes, shear):
    grains = orient(ZIRCONIUM, Interface(twin=plane), line)
    modes = [mode for mode in disconnection_modes(grains, relaxed=False) if not mode.is_pure_step][:6]
    step = (
        planes * 3.2 / np.sqrt(4 / 3 * (plane[0] ** 2 + plane[0] * plane[1] + plane[1] ** 2) + (plane[3] / RATIO) ** 2)
    )
    assert (abs(modes[0].burgers[0]), modes[0].step, modes[0].glides) == pytest.approx((shear * step, step, True))
    assert not any(np.allclose(mode.burgers, 2 * modes[0].burgers) for mode in modes)
    for mode in modes:
        character = character_of(Dislocation(burgers_xyz=tuple(mode.burgers), step=mode.step), grains, relaxed=False)
        assert (*character.burgers, character.step) == pytest.approx((*mode.burgers, mode.step), abs=1e-6)


def test_the_command_writes_a_campaign_with_one_greens_function(tmp_path):
    study, campaign = write_study(tmp_path), tmp_path / 'modes.yaml'
    modes = json.loads(invoke('modes', study, '--unrelaxed', '--count', 4, '--json', '--campaign', campaign))['modes']
    relaxed = [mode for mode in modes if any(mode['burgers'])]
    assert [abs(mode['coupling']) for mode in relaxed[:2]] == pytest.approx([8**-0.5, 2**-0.5])  # Shockley partials
    loaded = load_campaign(campaign)
    stages, refused = plan_campaign(loaded)
    assert ([stage.count for stage in stages[-2:]], refused) == ([1, len(loaded.studies())], {})
    assert [one.barrier is not None for one in loaded.studies()] == [mode['glides'] for mode in relaxed]
    assert 'exists already' in invoke('modes', study, '--campaign', campaign, status=1)
    assert 'Create it first' in invoke('modes', study, '--campaign', campaign.parent / 'no' / 'such.yaml', status=1)
    assert 'perfect crystal' in invoke('modes', write_study(tmp_path, interface={'plane': '(1 1 1)'}), status=1)


def row(energy, **others):
    system = {'formula': 'Al', 'interface': 'none', 'plane': [1, 1, 1], 'line': [1, -1, 0], 'forces': 'one potential'}
    core = {'burgers': [0.5, -0.5, 0], 'burgers_xyz': [0, 2.8, 0], 'step': 0, 'stress': [0] * 6, 'green_pk': 1}
    results = {'core_energy': energy, 'core_energy_error': 0.001, 'prefactor': 0.1, 'core_radius': 2.8, 'character': 0}
    return {**system, **core, **results, 'barrier': None, 'barrier_error': None, 'state': 'done', **others}


def test_a_campaign_compares_its_cores_at_one_radius():
    # An isotropic crystal with Poisson's ratio 1/3 has the line tensions 2 and 1/2 for a screw and an edge.
    lines = [row(1 + np.sin(np.radians(angle)) ** 2 / 2, character=angle, line=[angle]) for angle in range(0, 180, 30)]
    bound = row(0.9, interface='twin', line=[0], barrier=0.3)
    short = row(0.8, interface='twin', burgers=[], burgers_xyz=[1, 0, 0], step=2, core_radius=1, barrier=0.1)
    other_potential = row(5, forces='another', line=[0])
    compare(rows := [*lines, bound, short, other_potential])
    assert [lines[index]['line_tension'] for index in (0, 3)] == pytest.approx([2, 0.5])
    assert bound['interface_binding'] == pytest.approx(-0.1)
    assert [(one['energy_rank'], one['barrier_rank']) for one in (bound, short)] == [(1, 2), (2, 1)]
    assert (short['coupling'], 'line_tension' in other_potential) == (0.5, False)
    assert len(plot_campaign(rows).axes) == 4
