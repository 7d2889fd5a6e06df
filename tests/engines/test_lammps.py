"""LAMMPS in any cell, against ASE's own implementation of the embedded-atom method."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.eam import EAM
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from aiida_ilgf.engines.lammps import script as lammps
from aiida_ilgf.engines.lammps.calculator import LammpsCalculator, _start_lammps
from aiida_ilgf.engines.lammps.potential import Potential, find_potential
from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.engines.lammps.style import PairStyle
from aiida_ilgf.errors import IlgfError
from aiida_ilgf.lattice.crystal import transformed
from aiida_ilgf.lattice.relax import NORMAL_STRAINS, minimized
from aiida_ilgf.procedure import MODES, Request


@pytest.fixture(scope='module')
def calculators():
    path = find_potential('CuNi.eam.alloy')
    return LammpsCalculator('eam/alloy', path), EAM(potential=str(path))


def run_script(structures, pair_style, name, minimization):
    files = [str(find_potential(name))]
    potential = Potential.read(PairStyle(pair_style), [find_potential(name)]).commands(
        files, lammps.elements_of(structures)
    )
    with open('in', 'w') as script:
        script.write(lammps.write_script(structures, potential, minimization))
    _start_lammps().file('in')
    with open(lammps.CELLS_FILE) as cells, open(lammps.ATOMS_FILE) as atoms:
        return cells.read(), atoms.read()


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), pbc=st.tuples(*[st.booleans()] * 3), hand=st.sampled_from([1, -1]))
def test_any_cell_gives_the_forces_of_ase(calculators, seed, pbc, hand):
    random = np.random.default_rng(seed)
    atoms = bulk('Cu', cubic=True)
    atoms.symbols[0] = 'Ni'
    atoms.positions += random.normal(0, 0.05, (4, 3))
    atoms.cell = (np.eye(3) + np.tril(random.integers(-2, 3, (3, 3)), -1)) @ atoms.cell.array
    atoms.pbc = pbc
    atoms.positions += (random.integers(-2, 3, (4, 3)) * atoms.pbc) @ atoms.cell.array
    atoms = transformed(atoms, hand * Rotation.random(random_state=seed).as_matrix())
    ours, theirs = calculators
    assert ours.get_potential_energy(atoms) == pytest.approx(theirs.get_potential_energy(atoms), abs=1e-4)
    assert ours.get_forces(atoms) == pytest.approx(theirs.get_forces(atoms), abs=1e-3)


def test_stress_is_the_derivative_of_the_energy(calculators):
    atoms = transformed(bulk('Cu') * (2, 1, 1), np.array([[1.02, 0.03, 0], [0.01, 1, -0.02], [0.2, 0, 0.98]]))
    strain = 1e-5 * np.array([[1, 2, 3], [2, -4, 5], [3, 5, 6]])
    above, below = (calculators[0].get_potential_energy(transformed(atoms, np.eye(3) + s * strain)) for s in (1, -1))
    atoms.calc = calculators[0]
    assert (above - below) / 2 == pytest.approx(atoms.get_volume() * np.sum(atoms.get_stress(False) * strain), rel=1e-4)


def test_a_batch_matches_single_evaluations_and_survives_being_cut_short(calculators, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rod = Atoms('CuNi', [[0, 0, 0], [2, 1, 0]], cell=[0, 2.5, 0], pbc=(False, True, False))
    batch = [bulk('Cu', cubic=True), bulk('Ni') * (3, 1, 2), rod, bulk('Cu', 'hcp', a=2.5) * (1, 2, 1)]
    for atoms in batch:
        atoms.rattle(0.05, seed=1)
    cells, rows = run_script(batch, 'eam/alloy', 'CuNi.eam.alloy', None)
    for atoms, result in zip(batch, lammps.read_results(batch, None, cells, rows), strict=True):
        assert result.forces == pytest.approx(calculators[0].get_forces(atoms), abs=1e-11)
    assert len(lammps.read_results(batch, None, cells[:-3], rows)) == 3
    assert len(lammps.read_results(batch, None, cells, rows[:-3])) == 3


@pytest.mark.parametrize(
    ('crystal', 'pair_style', 'name'),
    [
        (bulk('Ti', a=2.95, c=4.68), 'meam/spline', 'Ti.meam.spline'),
        (bulk('Mg', a=3.3, c=5.0), 'eam/fs', 'Mg_mm.eam.fs'),
        (bulk('Cu', a=3.7), 'eam', 'Cu_u3.eam'),
        (bulk('Si', a=5.3), 'sw', 'Si.sw'),
    ],
)
@pytest.mark.parametrize('mode', MODES)
def test_relaxation_is_tight(crystal, pair_style, name, mode, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    start = crystal * (2, 2, 6)
    start.rattle(0.03, seed=2)
    start = transformed(start, start.cell.standard_form()[1])
    minimization = lammps.Minimization(mode)
    (result,) = lammps.read_results([start], minimization, *run_script([start], pair_style, name, minimization))
    result.atoms.calc = LammpsCalculator(pair_style, name)
    free = {'cell': slice(6), 'normal': slice(2, 5), 'atoms': slice(0)}[mode]
    assert result.converged
    assert abs(result.atoms.get_forces()).max() < 1e-7
    assert (abs(result.atoms.get_stress()[free]) < 1e-7).all()
    assert result.forces == pytest.approx(result.atoms.get_forces(), abs=1e-10)


def test_an_accelerated_style_gives_the_forces_of_the_plain_one():
    atoms = bulk('Cu', cubic=True)
    atoms.rattle(0.05)
    plain, fast = (LammpsCalculator(style, 'Cu_u3.eam').get_forces(atoms) for style in ('eam', 'eam/opt'))
    assert fast == pytest.approx(plain, abs=1e-10)


@pytest.mark.parametrize('turns', [10, 0])
def test_turns_and_joint_steps_find_the_twin_that_scipy_does(turns, monkeypatch):
    monkeypatch.setattr(lammps, '_TURNS', turns)
    a, stacking = 3.615 / np.sqrt(2), [0, 1, 2, 0, 1, 2, 0, 2, 1, 0, 2, 1]
    cell = [[a, 0, 0], [a / 2, a * np.sqrt(0.75), 0], [0.3, 0, 12 * a * 0.84]]
    twin = Atoms('Cu12', scaled_positions=[(s / 3, s / 3, i / 12) for i, s in enumerate(stacking)], cell=cell, pbc=True)
    twin.rattle(0.03, seed=1)
    settings = LammpsSettings(pair_style='eam/alloy', potential='Cu_mishin1.eam.alloy')
    (result,) = settings.runner()(Request([twin], 'interface', mode='normal'))
    calculator = LammpsCalculator('eam/alloy', 'Cu_mishin1.eam.alloy')
    expected = minimized(twin, calculator, NORMAL_STRAINS, 1e-7)
    assert result.converged
    assert result.energy == pytest.approx(calculator.get_potential_energy(expected), abs=1e-9)
    assert result.atoms.cell.array == pytest.approx(expected.cell.array, abs=1e-4)


def too_dense():
    """Return a crystal in which each atom has more neighbors than LAMMPS has room for."""
    return bulk('Cu', a=0.7)


@pytest.mark.parametrize('library', [True, False])
def test_a_structure_that_stops_lammps_fails_alone_if_it_may(library):
    runner = LammpsSettings(pair_style='eam', potential='Cu_u3.eam').runner()
    if not library:
        runner._library = None
    good = bulk('Cu', a=3.615)
    before, failed, after = runner(Request([good, too_dense(), good], may_fail=True))
    assert not failed.converged
    assert not failed.is_finite
    assert before.energy == after.energy == pytest.approx(-3.54, abs=1e-3)
    with pytest.raises(IlgfError, match=r'Neighbor list overflow.*no atoms overlap'):
        runner(Request([good, too_dense()]))


def test_a_relaxation_fails_only_if_every_candidate_does():
    runner = LammpsSettings(pair_style='eam', potential='Cu_u3.eam').runner()
    assert [one.converged for one in runner(Request([too_dense(), bulk('Cu')], mode='cell'))] == [False, True]
    with pytest.raises(IlgfError, match='LAMMPS stopped'):
        runner(Request([too_dense()], mode='cell'))


def test_an_unknown_style_is_named():
    with pytest.raises(IlgfError, match=r"'eam/aloy'.*Check its spelling"):
        LammpsCalculator('eam/aloy', 'CuNi.eam.alloy').get_forces(bulk('Cu'))


@pytest.mark.parametrize('mode', [None, 'atoms'])
def test_a_spline_for_two_elements_takes_either_alone_and_keeps_them_apart(mode):
    """The titanium of the Ti-O potential is that of the potential for titanium alone."""
    titanium = bulk('Ti').repeat(2)
    with_oxygen = titanium + Atoms('O', [[1.475, 0.85, 1.17]])
    alloy, pure = (
        LammpsSettings(pair_style='meam/spline', potential=f'{name}.meam.spline').runner() for name in ('TiO', 'Ti')
    )
    found = [alloy(Request([atoms], mode=mode))[0].energy for atoms in (titanium, with_oxygen)]
    assert found[0] == pytest.approx(pure(Request([titanium], mode=mode))[0].energy, abs=1e-3)
    assert 0 < found[0] - found[1] < 20
