"""A saved density follows its atoms, in both of pw.x's file formats."""

import ast
import inspect
import os
import re

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given
from hypothesis import strategies as st

from aiida_ilgf.engines.pw import density
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import Request
from tests.engines.test_pw import shaken, tiny


def rod_and_moved(move=0.1):
    rod = Atoms('Al6', [(2.4 * i, 1.4 * (i % 2), 0) for i in range(6)], cell=[16, 2.8, 5], pbc=(False, True, False))
    return rod, placed(rod, rod.positions * (1 + move / 6))


def first_error(output):
    return float(re.search(r'estimated scf accuracy *< *(\S+)', output)[1])


def test_the_script_keeps_to_python_36():
    tree = ast.parse(inspect.getsource(density), feature_version=(3, 6))
    assert '__future__' not in ast.dump(tree)  # `annotations` came with 3.7


@given(st.integers(0, 1000))
def test_the_structure_factor_is_the_plain_sum(seed):
    random = np.random.default_rng(seed)
    fractions, miller = random.uniform(-1, 2, (5, 3)), random.integers([-2, -9, 0], [3, 4, 7], (20, 3))
    plain = np.exp(-2j * np.pi * miller @ fractions.T).sum(axis=1)
    assert density._structure_factor(fractions, miller) == pytest.approx(plain)


@pytest.mark.parametrize(('attributes', 'exponent'), [('', 'D'), (' type="real"\n size="900"', 'e')])
def test_a_gaussian_atom_has_a_gaussian_form_factor(attributes, exponent, tmp_path):
    radii, lengths = 1e-4 * np.exp(0.015 * np.arange(900)), np.linspace(0, 6, 23)
    tables = {'RHOATOM': 3 * 4 * np.pi**-0.5 * radii**2 * np.exp(-(radii**2)), 'RAB': 0.015 * radii, 'R': radii}
    (tmp_path / 'atom.upf').write_text(
        ''.join(
            f'<PP_{tag}{attributes}>\n{" ".join(f"{x:.10e}" for x in table).replace("e", exponent)}\n</PP_{tag}>\n'
            for tag, table in tables.items()
        )
    )
    found = density._form_factor(tmp_path / 'atom.upf', lengths)
    assert found == pytest.approx(3 * np.exp(-(lengths**2) / 4), abs=1e-4)


@pytest.mark.pw
@pytest.mark.parametrize('suffix', ['dat', pytest.param('hdf5', marks=pytest.mark.qe7)])
@pytest.mark.slow
def test_a_carried_density_is_a_far_better_start_and_gives_the_same_forces(suffix, qe7_prefix, monkeypatch):
    if suffix == 'hdf5':
        monkeypatch.setenv('PATH', f'{qe7_prefix / "bin"}:{os.environ["PATH"]}')

    def solved():
        runner = tiny(ecutwfc=6, kpoints_distance=1.2).runner()
        forces = runner(Request(rod_and_moved()))[1].forces
        assert (runner.folder / 'pwscf.save' / f'charge-density.{suffix}').exists()
        return first_error(runner.output), forces

    error, forces = solved()
    monkeypatch.setattr(density, 'carry', lambda saved, text: None)
    left_behind, plain = solved()
    assert error < left_behind / 20
    assert forces == pytest.approx(plain, abs=1e-3)


@pytest.mark.pw
@pytest.mark.qe7
def test_a_run_that_saves_no_density_starts_from_free_atoms(qe7_prefix, monkeypatch):
    monkeypatch.setenv('PATH', f'{qe7_prefix / "bin"}:{os.environ["PATH"]}')
    runner = tiny(ecutwfc=6, kpoints_distance=1.2, parameters={'CONTROL': {'disk_io': 'minimal'}}).runner()
    assert all(result.is_finite for result in runner(Request([shaken(0), shaken(1)])))
    assert 'superposition of free atoms' in runner.output
