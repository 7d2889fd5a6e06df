"""Point defects in a cluster. The regions cannot be recentered afterward, because recentering would lose the point
defects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.lattice.crystal import Array, kinds


def substituted(cluster: Cluster, index: int, symbol: str) -> Cluster:
    """Return the cluster with the element ``symbol``, without a magnetic moment, in place of one atom."""
    atoms = cluster.atoms.copy()
    atoms.arrays['kind'] = kinds(atoms).copy()
    atoms.arrays['kind'][index], atoms.numbers[index] = symbol, atomic_numbers[symbol]
    if 'initial_magmoms' in atoms.arrays:
        atoms.arrays['initial_magmoms'][index] = 0
    return replace(cluster, atoms=atoms)


def without_atom(cluster: Cluster, index: int) -> Cluster:
    """Return the cluster with a vacancy in place of one atom."""
    return cluster.select(np.delete(np.arange(len(cluster.atoms)), index))


def with_atom(cluster: Cluster, symbol: str, position: Array) -> tuple[Cluster, int]:
    """Return the cluster with an interstitial at a position (3,) in Å, and the index of that atom.

    It comes right after its nearest neighbor, whose region and site it shares.
    """
    gaps = along_line(position - cluster.atoms.positions, cluster.atoms.cell[1, 1])
    index = int(np.linalg.norm(gaps, axis=1).argmin()) + 1
    larger = cluster.select(np.insert(np.arange(len(cluster.atoms)), index, index - 1))
    larger.atoms.positions[index] += gaps[index - 1]
    return substituted(larger, index, symbol), index
