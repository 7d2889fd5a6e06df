"""The batch nodes give back exactly what went in."""

import subprocess
import sys

import numpy as np
import pytest
from aiida import orm
from ase import Atoms
from ase.build import bulk

from aiida_ilgf.data.structures import ForcesData, StructuresData, from_structure_data, to_structure_data
from aiida_ilgf.errors import IlgfError, InputError


def antiferromagnet():
    atoms = bulk('Fe', cubic=True)
    atoms.set_initial_magnetic_moments([2.2, -2.2])
    atoms.arrays['kind'] = np.array(['Fe_up', 'Fe_down'])
    return atoms


def rod():
    atoms = Atoms('AlO', [[np.pi, -1e-300, 40], [-0.0, 1 / 3, 2]], cell=[0, 2.8, 0], pbc=(False, True, False))
    atoms.arrays['kind'] = np.array(['Al', 'O'])
    return atoms


def test_structures_come_back_bit_for_bit():
    given = [antiferromagnet(), rod(), antiferromagnet() * (2, 1, 1), antiferromagnet()]
    for before, after in zip(given, orm.load_node(StructuresData(given).store().pk).get_atoms(), strict=True):
        assert after == before
        assert after.positions.tobytes() == before.positions.tobytes()
        assert after.arrays['kind'].tolist() == before.arrays['kind'].tolist()
        assert np.array_equal(after.get_initial_magnetic_moments(), before.get_initial_magnetic_moments())


def test_equal_batches_share_a_hash_and_displacements_take_little_room():
    crystal = bulk('Al') * (6, 6, 6)
    crystal.rattle(seed=1)
    batch = [crystal.copy() for _ in range(100)]
    for index, atoms in enumerate(batch[1:]):
        atoms.positions[index, 0] += 0.01
    one, other = StructuresData(batch).store(), StructuresData(batch).store()
    assert one.base.caching.get_hash() == other.base.caching.get_hash()
    assert len(one.base.repository.get_object_content('arrays.npz', 'rb')) < 3 * crystal.positions.nbytes


def test_forces_of_unequal_structures_come_back():
    forces = [np.arange(6.0).reshape(2, 3) / 7, np.ones((1, 3))]
    node = orm.load_node(ForcesData([1.5, np.inf], forces, [np.eye(3), -np.eye(3)], [True, False]).store().pk)
    assert [block.tolist() for block in node.forces] == [block.tolist() for block in forces]
    assert (node.energies.tolist(), node.converged.tolist(), node.stresses[1, 2, 2]) == (
        [1.5, np.inf],
        [True, False],
        -1,
    )
    with pytest.raises(InputError, match='shape'):
        ForcesData([1.0], forces)


def test_a_newer_format_is_refused():
    node = StructuresData([rod()])
    node.base.attributes.set('format_version', 2)
    with pytest.raises(IlgfError, match='Upgrade aiida-ilgf'):
        node.get_atoms()


@pytest.mark.parametrize('atoms', [antiferromagnet(), rod()])
def test_structure_data_keeps_kinds_and_moments(atoms):
    back = from_structure_data(orm.load_node(to_structure_data(atoms).store().pk))
    assert back.arrays['kind'].tolist() == atoms.arrays['kind'].tolist()
    assert back.get_initial_magnetic_moments() == pytest.approx(atoms.get_initial_magnetic_moments())
    assert back.positions == pytest.approx(atoms.positions)
    assert back.pbc.tolist() == atoms.pbc.tolist()


def test_partial_occupancy_is_refused():
    node = orm.StructureData(cell=3 * np.eye(3))
    node.append_atom(position=(0, 0, 0), symbols=('Cu', 'Ni'), weights=(0.5, 0.5))
    with pytest.raises(InputError, match='partial occupancy'):
        from_structure_data(node)


def test_loading_the_nodes_imports_nothing_heavy():
    script = 'import sys, aiida_ilgf.data.structures; print(*sys.modules)'
    modules = subprocess.run([sys.executable, '-c', script], capture_output=True, text=True, check=True).stdout.split()
    assert not {'ase', 'scipy', 'phonopy', 'matplotlib', 'aiida_quantumespresso'} & set(modules)
