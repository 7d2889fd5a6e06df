"""LGFCAR and the region-ordered xyz, read by their descriptions alone."""

import numpy as np
import pytest
from ase import Atoms
from ase.io import read

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.lgfcar import read_lgfcar, write_lgfcar, write_region_xyz


@pytest.fixture(params=[['Ti'], ['Ni', 'Al']], ids=['element', 'compound'])
def cluster(request):
    """Atoms in no order, and a Green's function with no symmetry that could hide a transposition."""
    random = np.random.default_rng(0)
    positions = random.uniform(-8, 8, (18, 3)) * [1, 0.1, 1]
    atoms = Atoms(random.choice(request.param, 18), positions, cell=[0, 2.9, 0], pbc=(False, True, False))
    regions = random.permutation(np.repeat([1, 2, 3], [4, 6, 8]))
    return atoms, regions, random.normal(size=(18, 3, 10, 3)), random.permutation(np.flatnonzero(regions < 3))


def test_lgfcar_moves_the_poscars_atoms_as_the_green_function_does(tmp_path, cluster):
    atoms, regions, green, sources = cluster
    order = write_lgfcar(tmp_path, *cluster)
    poscar = read(tmp_path / 'POSCAR')
    same = np.linalg.norm(poscar.positions[:, None] - atoms.positions, axis=2).argmin(axis=1)
    assert np.allclose(poscar.positions, atoms.positions[same])
    assert same.tolist() == order.tolist()
    assert list(zip(regions[same], poscar.symbols, strict=True)) == sorted(zip(regions, atoms.symbols, strict=True))
    assert poscar.constraints[0].index.tolist() == np.flatnonzero(regions[same] != 1).tolist()
    assert np.allclose(
        poscar.cell, np.diag([np.ptp(atoms.positions[:, 0]) + 10, 2.9, np.ptp(atoms.positions[:, 2]) + 10])
    )

    forces = np.random.default_rng(1).normal(size=(18, 3)) * (regions == 2)[:, None]
    comment, header, *rows = (tmp_path / 'LGFCAR').read_text().splitlines()
    moves, pairs = np.zeros((18, 3)), []
    for row in rows:
        j, i, *block = row.split()
        pairs.append((int(j), int(i)))
        moves[int(i) - 1] += np.array(block, float).reshape(3, 3) @ forces[same][int(j) - 1]
    assert comment.strip()
    assert pairs == sorted(pairs)
    assert [int(word) for word in header.split()] == [pairs[0][0], pairs[-1][0], 1, 18, 6 * 18] == [5, 10, 1, 18, 108]
    assert np.allclose(moves, np.einsum('iajb,jb->ia', green, forces[sources])[same], atol=1e-13)


def test_lgfcar_is_read_back(tmp_path, cluster):
    _, regions, green, sources = cluster
    order = write_lgfcar(tmp_path, *cluster)
    found = read_lgfcar(tmp_path / 'LGFCAR')
    assert set(order[found.sources]) == set(np.flatnonzero(regions == 2))
    columns = [sources.tolist().index(atom) for atom in order[found.sources]]
    assert np.array_equal(found.green, green[order[found.targets]][:, :, columns])


def test_fortran_numbers_are_read(tmp_path):
    (tmp_path / 'LGFCAR').write_bytes(b'by hand\r\n 2 2 1 1 1\r\n 2 1 1D-1 2 3 4 5 6 7 8 9\r\n')
    assert read_lgfcar(tmp_path / 'LGFCAR').green[0, :, 0].tolist() == [[0.1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_damaged_lgfcar_is_refused(tmp_path, cluster):
    write_lgfcar(tmp_path, *cluster)
    path = tmp_path / 'LGFCAR'
    whole = path.read_text()
    lines = whole.splitlines(keepends=True)
    cut = [whole[:-end] for end in (2, 5, 9, 22, 30, 500)]
    for text in [*cut, ''.join(lines[:-1]), ''.join([*lines[:-1], lines[-2]]), ''.join(lines[1:])]:
        path.write_text(text)
        with pytest.raises(InputError):
            read_lgfcar(path)


def test_arrays_that_do_not_match_write_nothing(tmp_path, cluster):
    atoms, regions, green, sources = cluster
    tilted = Atoms(atoms, cell=[[0, 0, 0], [1, 2.9, 0], [0, 0, 0]])
    for key, arguments in {
        'regions': (atoms, regions - 1, green, sources),
        'green': (atoms, regions, green[1:], sources),
        'sources': (atoms, regions, green[:, :, :4], np.flatnonzero(regions == 1)),
        'atoms': (tilted, regions, green, sources),
    }.items():
        with pytest.raises(InputError) as caught:
            write_lgfcar(tmp_path, *arguments)
        assert caught.value.key == key
    assert not list(tmp_path.iterdir())


def test_region_xyz_is_ordered_and_right_handed(tmp_path, cluster):
    atoms, regions, *_ = cluster
    write_region_xyz(tmp_path / 'atoms.xyz', atoms, regions)
    count, counts, *rows = (line.split() for line in (tmp_path / 'atoms.xyz').read_text().splitlines())
    assert (count, counts) == (['18'], ['4', '10', '18', '18'])
    ordered = atoms[[index for region in (1, 2, 3) for index in np.flatnonzero(regions == region)]]
    assert [row[0] for row in rows] == ordered.get_chemical_symbols()
    axes = np.linalg.lstsq(ordered.positions, np.array([row[1:] for row in rows], float))[0].T
    assert np.allclose(axes @ axes.T, np.eye(3))
    assert np.allclose([axes[2], np.cross(axes[0], axes[1])], [0, 1, 0])


def test_moments_follow_the_order_of_the_poscar(cluster, tmp_path):
    atoms = cluster[0]
    atoms.set_initial_magnetic_moments(np.arange(len(atoms)))
    write_lgfcar(tmp_path, *cluster)
    indices = np.array((tmp_path / 'MAGMOM').read_text().split()[2:], dtype=int)
    assert read(tmp_path / 'POSCAR').positions == pytest.approx(atoms.positions[indices])
