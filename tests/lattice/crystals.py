"""Model crystals, and the same crystals as another user might have typed them."""

import numpy as np
from ase.build import bulk, make_supercell
from scipy.spatial.transform import Rotation

from aiida_ilgf.lattice.crystal import transformed

SUPERCELLS = [
    np.eye(3),
    [[1, 1, 0], [0, 1, 0], [2, 1, 1]],
    [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    np.diag([2, 1, 1]),
    [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    [[1, 0, 0], [1, 2, 0], [0, 1, 3]],
]


def antiferromagnet():
    chromium = bulk('Cr', cubic=True)
    chromium.set_initial_magnetic_moments([1, -1])
    return chromium


def nickel_aluminide():
    return bulk('NiAl', 'cesiumchloride', a=2.88)


def disguised(atoms, seed, supercell=None):
    """Return the structure in another cell, turned, shifted and reordered."""
    random = np.random.default_rng(seed)
    if supercell is not None:
        atoms = make_supercell(atoms, supercell, wrap=False)
    atoms = transformed(atoms, Rotation.random(random_state=seed).as_matrix())
    atoms.translate(random.uniform(-5, 5, 3))
    return atoms[random.permutation(len(atoms))]
