import numpy as np
import pytest
from ase.build import bulk, make_supercell
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_ilgf.lattice.crystal import (
    conventional_axes,
    kinds,
    lattice_points,
    minimum_image,
    primitive,
    restored,
    symmetrized,
    symmetry,
)
from tests.lattice.crystals import SUPERCELLS, antiferromagnet, disguised

seeded = settings(max_examples=12, derandomize=True, deadline=None)


def test_magnetic_order_enlarges_the_primitive_cell_but_not_the_axes():
    crystal = antiferromagnet().repeat((2, 1, 3))
    assert sorted(kinds(primitive(crystal))) == ['Cr1', 'Cr2']
    assert abs(np.linalg.det(conventional_axes(crystal))) == pytest.approx(antiferromagnet().get_volume())


@seeded
@given(st.integers(0, 10_000), st.sampled_from(SUPERCELLS[:4]))
def test_in_zincblende_the_bond_from_gallium_to_arsenic_is_along_111(seed, supercell):
    crystal = disguised(bulk('GaAs', 'zincblende', a=5.65), seed, supercell)
    small = primitive(crystal)
    gallium, arsenic = small.positions[np.argsort(small.numbers)]
    gap = gallium + conventional_axes(crystal).sum(axis=0) / 4 - arsenic
    assert minimum_image(gap, small.cell.array) == pytest.approx([0, 0, 0], abs=1e-9)


@seeded
@given(st.integers(0, 10_000))
def test_layered_magnetic_order_always_takes_the_same_axis(seed):
    crystal = make_supercell(bulk('Mn', 'fcc', a=3.7), [[0, 0, 1], [1, -1, 0], [1, 1, -1]])
    crystal.set_initial_magnetic_moments([2, -2])
    kept = []
    for each in (crystal, disguised(crystal, seed, SUPERCELLS[1])):
        halves = (conventional_axes(each).sum(axis=0) - conventional_axes(each)) / 2
        kept.append(list(np.linalg.norm(minimum_image(halves, primitive(each).cell.array), axis=1) < 1e-6))
    assert sum(kept[0]) == 1
    assert kept[0] == kept[1]


def test_lattice_points_are_those_of_brute_force():
    cell = np.array([[3.0, 0, 0], [7.1, 2, 0], [-4, 5, 2.5]])
    box = np.indices((41, 41, 41)).reshape(3, -1).T - 20
    expected = {tuple(point) for point in box[np.linalg.norm(box @ cell, axis=1) <= 6.5]}
    assert {tuple(point) for point in lattice_points(cell, 6.5)} == expected


def test_noise_is_averaged_away():
    start = disguised(bulk('Ti'), 1, SUPERCELLS[3])
    noisy = start.copy()
    noisy.rattle(1e-4)
    noisy.set_cell(noisy.cell.array + np.random.default_rng(0).normal(0, 5e-5, (3, 3)), scale_atoms=True)
    turned = noisy.copy()
    turned.rotate(40, (1, 2, 3), rotate_cell=True)
    for clean in (symmetrized(noisy), restored(turned, start)):
        assert clean.positions == pytest.approx(start.positions, abs=1e-3)
        assert len(symmetry(clean, 1e-8).rotations) == len(symmetry(start).rotations)
