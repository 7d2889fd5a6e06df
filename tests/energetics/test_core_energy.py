"""Core energies against closed forms, against a large fixed cylinder, and against each other."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase.calculators.emt import EMT

from aiida_ilgf import InputError
from aiida_ilgf.defects import Dislocation, build_cluster
from aiida_ilgf.energetics import CoreEnergySettings
from aiida_ilgf.energetics.core_energy import check_core_energy, finding_core_energy
from aiida_ilgf.energetics.elastic import energy_tensor
from aiida_ilgf.engines.lammps.runner import LammpsRunner
from aiida_ilgf.green import ElasticBicrystal
from aiida_ilgf.procedure import Request, drive, evaluating
from aiida_ilgf.relaxation import RelaxationSettings, relax
from tests import harmonic, systems
from tests.properties import small

IRON = 'fe_screw_barrier'


def isotropic(shear, poisson):
    lame, one = 2 * shear * poisson / (1 - 2 * poisson), np.eye(3)
    crossed = np.einsum('ik,jl->ijkl', one, one)
    return lame * np.einsum('ij,kl->ijkl', one, one) + shear * (crossed + crossed.swapaxes(2, 3))


def iron(answer=None, **options):
    settings = CoreEnergySettings(**options)
    procedure = finding_core_energy(small.green(IRON), small.core(IRON).cluster, settings, is_dft=False)
    return drive(procedure, answer or small.engine(IRON))


@cache
def step(regions):
    green, calculator = harmonic.green('al_twin'), systems.calculator('al_twin')
    start = build_cluster(green, Dislocation(step='1d'), regions)
    core = relax(green, start, calculator, RelaxationSettings(estimate_error=False)).cluster
    return drive(finding_core_energy(green, core, CoreEnergySettings(), is_dft=False), evaluating(calculator))


def test_the_prefactors_between_isotropic_media_are_those_of_dundurs():
    (mu, nu), (other_mu, other_nu) = media = (0.3, 0.35), (0.7, 0.2)
    tensor = energy_tensor(ElasticBicrystal(*(isotropic(*medium) for medium in media)))
    edge = mu * other_mu * (1 / (mu + other_mu * (3 - 4 * nu)) + 1 / (other_mu + mu * (3 - 4 * other_nu))) / (2 * np.pi)
    assert tensor == pytest.approx(np.diag([edge, mu * other_mu / (mu + other_mu) / (2 * np.pi), edge]), abs=1e-9)


def test_the_iron_screw_has_the_energy_of_a_large_cylinder_at_any_core_radius():
    found = iron()  # the figures are those of LAMMPS alone, from benchmarks/core_energies.py
    assert (found.prefactor, found.energy) == pytest.approx((0.1957, 0.2068), abs=5e-4)
    assert (found.radius, found.character) == pytest.approx((2.4728, 0), abs=1e-3)
    assert found.error < 0.002
    assert iron(radius=5).energy == pytest.approx(found.within(5))


def test_an_engine_without_energies_of_atoms_finds_a_screw_from_clusters():
    found = iron(lambda request: [replace(result, energies=None) for result in small.engine(IRON)(request)])
    assert found.force_calls == 5
    assert abs(found.energy - 0.2068) < found.error < 0.015


@pytest.mark.slow
def test_a_disconnection_changes_by_less_than_its_error_when_the_regions_grow():
    near, far = step((8, 15, 28)), step((12, 22.5, 36))
    assert abs(near.energy - far.energy) < near.error < 0.05 * near.prefactor


@pytest.mark.parametrize(
    ('name', 'keys', 'is_dft', 'reason'),
    [
        ('al_twin', {'step': '1d'}, True, 'only for a pure screw'),
        ('al_twin', {'step': '1d', 'stress': (0, 0, 0, 0, 0.1, 0)}, False, 'applied stress'),
        ('cu_ni', {'burgers': '1/2 [1 -1 0]'}, False, 'two phases'),
    ],
)
def test_an_energy_that_cannot_be_found_is_refused_with_the_reason(name, keys, is_dft, reason):
    with pytest.raises(InputError, match=reason):
        check_core_energy(CoreEnergySettings(), Dislocation(**keys), systems.grains(name), is_dft=is_dft)


def test_the_script_and_the_library_of_lammps_and_ase_give_the_energies_of_atoms(monkeypatch):
    atoms = small.core(IRON).cluster.atoms
    request = Request([atoms[:40], atoms[:70]], purpose='energies')
    library = small.engine(IRON)(request)
    monkeypatch.setattr(LammpsRunner, '_library', None)
    for one, other in zip(library, small.study(IRON).engine.settings.runner()(request), strict=True):
        assert one.energies == pytest.approx(other.energies, abs=1e-9)
        assert one.energies.sum() == pytest.approx(one.energy)
    (result,) = evaluating(EMT())(Request([systems.crystal('al_twin').repeat(2)], purpose='energies'))
    assert result.energies == pytest.approx(np.full(8, result.energy / 8))
