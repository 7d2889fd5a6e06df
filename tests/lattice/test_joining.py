"""Sum rules, elastic constants and the joining of force constants."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from phonopy import Phonopy
from scipy.spatial.transform import Rotation

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.phonopy import from_phonopy_atoms, read_force_constants, units_of
from aiida_ilgf.green.diagnostics import solve_green
from aiida_ilgf.lattice.crystal import transformed
from aiida_ilgf.lattice.harmonic.displacements import (
    bulk_supercell,
    interface_supercell,
    measure_force_constants,
    to_phonopy_atoms,
)
from aiida_ilgf.lattice.harmonic.elasticity import elastic_constants, strained_cells, stress_strain_constants
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.harmonic.sum_rules import projected
from aiida_ilgf.lattice.identify.given import read_bicrystal
from tests import harmonic, systems
from tests.springs import central_springs


def stress_strain(crystal, calculator):
    cells = strained_cells(crystal)
    for cell in cells:
        cell.calc = calculator
    return stress_strain_constants([cell.get_stress(voigt=False) for cell in cells])


def broken_rules(keys, blocks, vectors, axes):
    """Return the largest asymmetry of a pair, and the largest force under a rigid shift and a rigid rotation."""
    table = dict(zip(map(tuple, keys), blocks, strict=True))
    asymmetry = max(
        np.abs(block - table[j, i, *(-n for n in cell)].T).max()
        for (i, j, *cell), block in table.items()
        if j in keys[:, 0]
    )
    moves = np.concatenate([np.broadcast_to(np.eye(3), blocks.shape), np.cross(axes, vectors[:, None])], axis=1)
    forces = np.einsum('pij,pmj->pmi', blocks, moves)
    totals = np.abs([forces[keys[:, 0] == atom].sum(axis=0) for atom in np.unique(keys[:, 0])])
    return asymmetry, totals[:, :3].max(), totals[:, 3:].max()


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_projection_restores_the_sum_rules_with_a_change_the_size_of_the_noise(seed):
    crystal, rng = bulk('ZnO', 'wurtzite', a=3.25, c=5.2), np.random.default_rng(seed)
    crystal.rattle(0.05, rng=rng)
    exact = central_springs(crystal, 4.0, lambda length: 20 / length**3)
    assert projected(exact)[1] < 1e-12
    result, change = projected(replace(exact, blocks=rng.normal(exact.blocks, 1e-3)))
    keys = np.hstack([result.pairs, result.shifts])
    assert max(broken_rules(keys, result.blocks, result.vectors, np.eye(3))) < 1e-12
    assert 1e-3 < change < 2e-2


@pytest.mark.parametrize('noise', [0, 1e-3])
@pytest.mark.parametrize('name', ['ti_twin', 'cu_tilt', 'cu_ni'])
def test_joined_force_constants_keep_the_sum_rules(name, noise):
    bicrystal, lower, upper, interface = harmonic.parts(name)
    interface = replace(interface, blocks=np.random.default_rng(0).normal(interface.blocks, noise))
    constants = join(bicrystal, lower, upper, interface).constants
    couplings = constants.couplings(range(constants.window.start - 30, constants.window.stop + 30))
    asymmetry, shift, turn = broken_rules(
        couplings.keys, couplings.blocks, constants.vectors(couplings), np.eye(3)[1:2]
    )
    assert max(asymmetry, shift) < 1e-12
    # Rows beyond the window keep the bulk's values, but lie up to the zone's tolerance from the bulk's sites.
    assert turn < 5e-3


def test_titanium_has_its_known_elastic_constants():
    joined = harmonic.joined('ti_twin')
    indices = [0, 0, 0, 2, 3], [0, 1, 2, 2, 3]
    assert joined.elastic[0][indices] == pytest.approx([174.2, 94.7, 72.3, 187.9, 57.7], abs=0.1)
    assert joined.clamped[0, 0, :2] == pytest.approx([194, 75], abs=0.5)


@pytest.mark.parametrize('strain', [0, 0.02])
@pytest.mark.parametrize('name', ['ti_twin', 'cu_twin'])
def test_elastic_constants_match_stress_and_strain_even_under_stress(name, strain):
    crystal = transformed(systems.crystal(name), np.eye(3) + strain * np.diag([1, 1, -0.5]))
    calculator = systems.calculator(name)
    constants = projected(measure_force_constants(crystal, bulk_supercell(crystal, 21), calculator))[0]
    assert (np.abs(constants.stress).max() > 0.01) == (strain > 0)
    assert elastic_constants(constants, clamped=True) == pytest.approx(stress_strain(crystal, calculator), abs=0.5)


@pytest.mark.parametrize('name', ['al_twin', 'ti_twin'])
def test_constraining_mends_the_elastic_constants_of_a_small_supercell(name):
    crystal, calculator = systems.crystal(name), systems.calculator(name)
    small = measure_force_constants(crystal, bulk_supercell(crystal, 8), calculator)
    measured = stress_strain(crystal, calculator)
    assert np.abs(elastic_constants(projected(small)[0], clamped=True) - measured).max() > 5
    mended = projected(small, measured)[0]
    assert elastic_constants(mended, clamped=True) == pytest.approx(measured, abs=1e-3)
    keys = np.hstack([mended.pairs, mended.shifts])
    assert max(broken_rules(keys, mended.blocks, mended.vectors, np.eye(3))) < 1e-12


@pytest.mark.parametrize('name', ['ti_twin', 'al_twin'])
@pytest.mark.parametrize('hand', [1, -1])
def test_the_result_does_not_depend_on_the_bulk_cell(name, hand):
    bicrystal, lower, _, interface = harmonic.parts(name)
    turn = hand * Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    crystal = transformed(lower.crystal, turn)[::-1]
    crystal.cell = [[1, 1, 0], [0, 1, 0], [0, 1, hand]] @ crystal.cell.array
    crystal.positions += [0.4, 1.0, -2.0]
    supercell = np.rint(lower.supercell @ turn.T @ np.linalg.inv(crystal.cell.array)).astype(int)
    other = measure_force_constants(crystal, supercell, systems.calculator(name))
    sites = bicrystal.sites_within(8)
    found = solve_green(join(bicrystal, other, None, interface), reach=16).matrix(sites, sites)
    assert found == pytest.approx(harmonic.green(name).matrix(sites, sites), abs=2e-3)


@pytest.mark.filterwarnings('ignore:.*Point group symmetries')
def test_a_given_bicrystal_takes_its_force_constants_from_a_phonopy_file(tmp_path):
    name, amplitude = 'ti_twin', 1e-3
    relaxed, calculator = systems.relaxed_interface(name), systems.calculator(name)
    cell = transformed(relaxed.cell, Rotation.from_rotvec([0.5, 0.2, -0.9]).as_matrix())
    cell.positions += [1.0, 2.0, 3.0]
    job = Phonopy(to_phonopy_atoms(cell), interface_supercell(relaxed.cell, harmonic.SIZE), 'P')
    job.generate_displacements(distance=amplitude, is_diagonal=False)
    moved = [from_phonopy_atoms(atoms, units_of(None)) for atoms in job.supercells_with_displacements]
    job.forces = [calculator.get_forces(atoms) for atoms in moved]
    interface = read_force_constants(job.save(tmp_path / 'phonopy_params.yaml'), keep_cell=True)

    bicrystal = read_bicrystal(interface.crystal, systems.interface(name), systems.line(name), systems.crystal(name))
    direct = measure_force_constants(relaxed.cell, job.supercell_matrix, calculator, amplitude)
    # The two frames may differ by a symmetry of the twin, which keeps the eigenvalues.
    spectra = []
    for structure, constants in ((bicrystal, interface), (relaxed.bicrystal, direct)):
        function = solve_green(join(structure, harmonic.parts(name)[1], None, constants), reach=16)
        sites = function.constants.bicrystal.sites_within(7)
        spectra.append(np.linalg.eigvalsh(function.matrix(sites, sites).reshape(3 * len(sites), -1)))
    assert spectra[0] == pytest.approx(spectra[1], rel=2e-3)


def test_force_constants_that_do_not_belong_are_refused():
    bicrystal, lower, _, interface = harmonic.parts('al_twin')
    with pytest.raises(InputError, match='needs force constants of its own'):
        join(bicrystal, lower)
    with pytest.raises(InputError, match='do not fit the grain'):
        join(bicrystal, harmonic.parts('ti_twin')[1], None, interface)
    with pytest.raises(InputError, match='different structure'):
        join(bicrystal, lower, None, harmonic.parts('ti_twin')[3])
