"""Cracks with real potentials: Griffith's K, the tip, trapping and emission."""

import io
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import diamond111
from ase.units import J, m

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.crack.defect import continuum_of
from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.defects.crack.tip import analyze_tip
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.procedure import drive
from aiida_ilgf.properties import find_crack
from aiida_ilgf.properties.crack import trapping
from aiida_ilgf.properties.crack.exterior import nonlinearity
from aiida_ilgf.properties.crack.loading import Trial
from aiida_ilgf.properties.crack.plots import plot_tip, plot_trapping
from aiida_ilgf.properties.crack.separation import separating
from aiida_ilgf.study.file import Study

STUDIES = Path(__file__).parents[2] / 'workflows'
COPPER = {
    'crystal': {'element': 'Cu', 'lattice': 'fcc', 'a': 3.615},
    'interface': {'plane': '(1 0 0)'},
    'line': '[0 0 1]',
    'engine': {'lammps': {'pair_style': 'eam/alloy', 'potential': 'Cu_mishin1.eam.alloy'}},
}
SILICON = {
    'crystal': {'element': 'Si', 'lattice': 'diamond', 'a': 5.43},
    'interface': {'twin': '(1 1 1)', 'thickness': 25},
    'line': '[1 -1 0]',
    'engine': {'lammps': {'pair_style': 'sw', 'potential': 'Si.sw'}},
}


@cache
def silicon():
    return solve_study(Study.model_validate(SILICON))


def cracked(keys, crack, regions, given=None, max_force=0.002):
    study = Study.model_validate({**keys, 'crack': crack, 'regions': regions, 'relaxation': {'max_force': max_force}})
    return solve_study(study, given=given)


def test_the_weakest_plane_of_the_silicon_twin_costs_one_bond_a_cell():
    bicrystal, answer = silicon().bicrystal, Study.model_validate(SILICON).engine.settings.runner()
    weakest = drive(separating(bicrystal, depth=9.0), answer)
    area = bicrystal.periods[0, 0] * bicrystal.periods[1, 1]
    assert weakest.height == pytest.approx(0, abs=1e-3)
    assert weakest.work * area == pytest.approx(2.1683, rel=1e-4)  # the potential's ε
    assert drive(separating(bicrystal, 1.5, 9.0), answer).work > 1.5 * weakest.work


def test_a_tip_in_the_silicon_twin_is_at_rest_for_another_lammps():
    found = cracked(SILICON, {'k': [0.6, 0.05, 0.05]}, [7, 13, 21], silicon()).crack
    cluster, summary = found.core.cluster, found.summary()
    forces = LammpsCalculator('sw', 'Si.sw').get_forces(cluster.atoms)
    assert np.abs(forces[cluster.regions < 3]).max() < 0.002
    assert (summary['outcome'], summary['emitted']) == ('holds', [])
    assert summary['k'] == pytest.approx([0.6, 0.05, 0.05])
    assert abs(summary['tip'][0]) < 3.4
    assert 0 < summary['k_error'] < 0.05
    slab = diamond111('Si', (1, 1, 8), a=5.431, vacuum=8)[1:-1]  # it ends on atoms with one broken bond
    excess = LammpsCalculator('sw', 'Si.sw').get_potential_energy(slab) + 2 * 2.1683 * len(slab)
    assert summary['work_of_separation'] == pytest.approx(1000 * excess / slab.cell.area(2) * m**2 / J, rel=1e-3)


def test_a_trail_of_open_bonds_beside_the_plane_has_left_the_interface():
    cluster = build_cluster(silicon().green, Crack(k=0.01, height=0), [12, 20, 27])
    assert analyze_tip(cluster, silicon().bicrystal).shape == 'sharp'
    x, _, z = cluster.reference.T
    cluster.atoms.positions[:, 2] += 1.5 * (z > 3.1) * np.clip((14 - np.abs(x)) / 6, 0, 1)
    tip = analyze_tip(cluster, silicon().bicrystal)
    assert (tip.shape, tip.emitted) == ('leaves the interface', ())


@pytest.mark.slow
def test_the_cubic_part_of_j_is_the_work_of_the_anharmonic_forces():
    green, calculator = silicon().green, LammpsCalculator('sw', 'Si.sw')
    answer = Study.model_validate(SILICON).engine.settings.runner()
    direction = np.array([0.8, 0.6, 0.0])
    continuum = continuum_of(green, Crack())
    expected = drive(nonlinearity(green.constants, continuum, direction), answer)

    ks, (a0, period) = np.array([0.35, 0.55, 0.8]), np.diag(silicon().bicrystal.periods)
    clusters = [build_cluster(green, Crack(k=k * direction, height=0), [20, 50, 57]) for k in ks]
    sites, response = clusters[0].sites[: clusters[0].source_count], clusters[0].defect.response(green, clusters[0])
    slopes = np.subtract(*(response.far_field(continuum, sites - [0, cell]) @ direction for cell in (1, -1))) / (2 * a0)
    turns = np.log(np.linalg.norm(clusters[0].reference[: len(sites), ::2], axis=1) / 18) / np.log(50 / 18)
    window, steps = np.sin(np.pi * turns.clip(0, 1)) ** 2, np.linspace(0, 1, 200)
    works = [window @ (calculator.get_forces(one.atoms)[: len(sites)] * slopes).sum(axis=1) for one in clusters]
    quadratic = np.polynomial.polynomial.polyfit(ks, works / ks, 2)[1] / period
    weight = np.trapezoid(np.sin(np.pi * steps) ** 2, (18 * (50 / 18) ** steps) ** -0.5)
    assert quadratic / (2 * direction @ continuum.energy_matrix @ direction) / weight == pytest.approx(
        expected, rel=0.1
    )


class Scripted:
    """A tip that the lattice holds between two K. Each branch of its equilibria ends after some ``span`` of K."""

    green = nonlinearity = None

    def __init__(self, low, high, above='cleaves', span=np.inf):
        self.low, self.high, self.above, self.span = low, high, above, span

    def at(self, k):
        fate = 'heals' if k < self.low else self.above if k > self.high else 'holds'
        return Trial(k, fate, SimpleNamespace(cluster=None, force_calls=1), SimpleNamespace(position=np.zeros(2)))

    def following(self, held, longest, farthest, tolerance):
        k = held.k + np.copysign(min(farthest, self.span), longest)
        if held.fate == 'holds' and self.at(k).fate != 'holds':
            k = np.clip(k, min(self.low + tolerance / 3, held.k), max(self.high - tolerance / 3, held.k))
        return self.at(k)
        yield

    def trying(self, k, before):
        return self.at(k)
        yield


@pytest.mark.parametrize(
    ('tip', 'first', 'expected'),
    [
        (Scripted(0.61, 1.37), 1.0, (0.61, 1.37)),
        (Scripted(0.99, 1.003), 1.5, (0.99, 1.003)),
        (Scripted(1.031, 1.036), 1.0, (1.031, 1.036)),
        (Scripted(0.7, 1.33, span=0.1), 1.0, (0.7, 1.33)),
        (Scripted(0.6, 1.4, 'blunts'), 1.0, (0.6, 1.4)),
        (Scripted(0.6, 0.9, 'blunts'), 1.0, (0.6, 0.9)),
        (Scripted(0.9, 0.8, 'emits a dislocation'), 1.0, (0.9, 0.9)),
        (Scripted(0.0, 9.0, 'holds'), 1.0, (None, None)),
    ],
)
def test_the_search_brackets_both_ends(tip, first, expected, monkeypatch):
    monkeypatch.setattr(trapping, 'remainder', lambda *_: 0.0)
    found = drive(trapping.find_trapping(tip, 1.0, 0.005, tip.at(first)), None)
    assert (found.k_minus, found.k_plus) == pytest.approx(expected, abs=0.0025)
    assert found.outcome == tip.above
    assert len(found.ks) < 35


@pytest.mark.slow
def test_a_calculator_gives_the_crack_that_the_generator_gives():
    arguments = {'green': silicon().green, 'crack': Crack(k=0.6, height=0), 'regions': [6, 11, 18]}
    found = find_crack(**arguments, calculator=LammpsCalculator('sw', 'Si.sw'))
    driven = drive(find_crack(**arguments), Study.model_validate(SILICON).engine.settings.runner())
    assert (found.fate, found.core.converged) == ('holds', True)
    assert found.k_griffith == pytest.approx(driven.k_griffith, rel=1e-4)
    assert found.tip.position == pytest.approx(driven.tip.position, abs=0.01)


@pytest.mark.slow
def test_a_brittle_crack_is_trapped_around_griffiths_k():
    solution = cracked(COPPER, {'trapping': True, 'k_tolerance': 0.01}, [9, 18, 29], max_force=0.001)
    found, summary = solution.crack, solution.crack.summary()
    assert summary['outcome'] == 'cleaves'
    # The range is so narrow that it would miss Griffith's K without the correction of the far field.
    assert 0.97 < summary['k_minus'] / summary['k_griffith'] <= 1 <= summary['k_plus'] / summary['k_griffith'] < 1.02
    assert summary['far_field_correction'] < -0.03
    plot_trapping(found.trapping, found.k_griffith).savefig(io.BytesIO(), dpi=30)
    with pytest.warns(IlgfWarning, match='the crack cleaves, so its structure is a snapshot'):
        running = cracked(COPPER, {'k': 0.65}, [6, 18, 29], solution)
    assert running.failure is None
    assert min(running.crack.tip.position[0], running.core.cluster.center[0]) > 6  # the regions have followed it


@pytest.mark.slow
def test_the_copper_twin_emits_shockley_partials():
    solution = solve_study(load_study(STUDIES / 'cu_twin_crack.yaml'))
    found = solution.crack
    assert solution.failure is None
    assert found.summary()['outcome'] == 'emits a dislocation'
    assert found.tip.emitted
    for dislocation in found.tip.emitted:
        assert dislocation.indices.replace('-', '') == '1/6 [1 1 2]'
        assert abs(dislocation.angle) == pytest.approx(70.5, abs=3)
        assert np.linalg.norm(dislocation.measured) == pytest.approx(3.615 / np.sqrt(6), rel=0.1)
        assert dislocation.burgers[2] < 0  # it opens the crack
    plot_tip(found.core.cluster, solution.bicrystal, found.tip).savefig(io.BytesIO(), dpi=30)
