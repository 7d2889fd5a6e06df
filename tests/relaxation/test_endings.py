"""Cores that split, and runs that cannot converge: each ends in the right place, and says why."""

import re
from functools import cache

import numpy as np
import pytest
from ase.build import bulk

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.defects.cluster import build_cluster
from aiida_ilgf.defects.dislocation.density import partial_positions
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.formats import LammpsCalculator
from aiida_ilgf.procedure import drive
from aiida_ilgf.relaxation.driver import relax, relaxing
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests.relaxation.tools import Altered, case, core_distance, largest_force

pytestmark = pytest.mark.filterwarnings('ignore::aiida_ilgf.errors.IlgfWarning')

CU_EDGE = """
crystal: {element: Cu}
interface: {plane: (1 1 1)}
line: "[1 1 -2]"
dislocation: {burgers: "1/2 [1 -1 0]"}
regions: [10, 17, 27]
engine: {lammps: {pair_style: eam/alloy, potential: Cu_mishin1.eam.alloy}}
"""
FE_TWIN = """
crystal: {element: Fe, lattice: bcc, a: 2.855}
interface: {twin: (1 1 -2)}
line: "[1 1 1]"
dislocation: {burgers: "1/2 [1 1 1]", center: [1, 0.6]}
regions: [4b, 8b, 12b]
engine: {lammps: {pair_style: eam/fs, potential: Fe_mm.eam.fs}}
"""
NI_TWIN = """
crystal: {element: Ni}
interface: {twin: (1 1 1)}
line: "[1 -1 0]"
dislocation: {step: 1d}
regions: [12, 19, 29]
engine: {lammps: {pair_style: eam/alloy, potential: CuNi.eam.alloy}}
"""
GAN_EDGE = """
crystal: {formula: GaN, lattice: wurtzite, a: 3.19, c: 5.19}
interface: {plane: (1 0 -1 0)}
line: "[0 0 0 1]"
dislocation: {burgers: "1/3 [1 -2 1 0]"}
regions: [4b, 7b, 10b]
engine: {lammps: {pair_style: tersoff, potential: GaN.tersoff}}
"""


@pytest.fixture(scope='module')
def relaxed(tmp_path_factory):
    """A function that relaxes the core of a study's text, and returns it with its bicrystal."""

    @cache
    def prepared(text):
        (path := tmp_path_factory.mktemp('study') / 'study.yaml').write_text(text)
        study = load_study(path)
        return study, solve_study(study.model_copy(update={'dislocation': None, 'regions': None})).green

    def run(text, **settings):
        study, green = prepared(text)
        procedure = relaxing(
            green, build_cluster(green, study.dislocation, study.regions), RelaxationSettings(**settings)
        )
        return drive(procedure, study.engine.settings.runner()), green.constants.bicrystal

    return run


@pytest.mark.slow
def test_the_regions_stretch_with_the_partials_of_a_copper_edge(relaxed):
    core, bicrystal = relaxed(CU_EDGE, max_atoms=2500, exterior='engine')
    assert core.converged
    assert len(core.cluster.atoms) <= 2500
    assert core.cluster.elongation[0] > 10 > 0.5 > abs(core.cluster.elongation[1])
    # Anisotropic elasticity gives this spacing for the potential's fault energy, in benchmarks/literature_cores.py.
    assert np.ptp(partial_positions(core.cluster, bicrystal)[:, 0]) == pytest.approx(35.1, abs=2)
    assert core.error['residual_force'] < 0.005  # the forces are below the tolerance long before the partials stop


@pytest.mark.parametrize(('max_atoms', 'fix'), [(None, 'Set'), (900, 'Raise')])
def test_regions_that_may_not_grow_say_what_they_need(relaxed, max_atoms, fix):
    core, _ = relaxed(CU_EDGE, max_atoms=max_atoms)
    assert core.status == 'escaped'
    assert len(core.cluster.atoms) <= 900
    assert f'{fix} relaxation.max_atoms' in core.reason


@pytest.mark.slow
def test_twinning_dislocations_that_repel_are_named(relaxed):
    core, _ = relaxed(FE_TWIN, max_atoms=6000)
    assert (core.status, core.cluster.elongation.any()) == ('escaped', False)
    assert core.reason.count('[0.0, 0.82, 0.0]') == 3  # a/6 [1 1 1]
    assert 'repel' in core.reason


@pytest.mark.slow
def test_a_potential_that_jumps_at_its_cutoff_stalls_and_is_named(relaxed):
    crystal, calculator = bulk('Ni', cubic=True).repeat(5), LammpsCalculator('eam/alloy', 'CuNi.eam.alloy')
    cutoff, sides = 6.394332378, []
    neighbor = np.abs(crystal.get_distances(0, range(len(crystal)), mic=True) - cutoff).argmin()
    for length in (cutoff - 1e-6, cutoff + 1e-6):
        crystal.set_distance(0, neighbor, length, fix=0, mic=True)
        sides.append(calculator.get_forces(crystal)[0].copy())
    core, _ = relaxed(NI_TWIN, max_force=0.002)
    assert core.status == 'stalled'
    assert core.force_calls < 60
    assert core.max_force == min(core.history)
    jump = float(re.search(r'jumps by (\S+) eV', core.reason)[1])
    bonds = jump / np.linalg.norm(sides[1] - sides[0])  # bonds that are mirror images cross the cutoff together
    assert 0.9 < bonds < 2.2


@pytest.mark.parametrize('seed', range(3))
def test_a_run_stops_at_the_noise_and_states_its_size_and_its_effect(seed):
    green, cluster, calculator = case('al_perfect', (6, 10, 17), burgers='1/2[110]')  # a Lomer edge, which cannot glide
    rng, settings = np.random.default_rng(seed), RelaxationSettings(max_force=1e-3)
    noisy = Altered(calculator, lambda forces, atoms, call: forces + rng.normal(size=forces.shape) * 3e-3)
    with pytest.warns(IlgfWarning, match=r'noise of about 0\.00[234] eV/Å'):
        core = relax(green, cluster, noisy, settings)
    exact = relax(green, cluster, calculator, settings)
    assert core.converged
    assert core.force_calls <= 2 * exact.force_calls
    assert (core.noise, exact.noise) == (pytest.approx(3e-3, rel=0.3), 0)
    assert 1 / 3 < core.error['residual_force'] / core_distance(core.cluster, exact.cluster) < 3
    assert largest_force(core.cluster, calculator) < 0.02


@pytest.mark.slow
def test_the_steep_walls_of_a_tersoff_potential_are_passed(relaxed):
    """The path depends on round-off, and takes 45 to 80 force calls."""
    core, _ = relaxed(GAN_EDGE, max_steps=80)
    assert core.converged
