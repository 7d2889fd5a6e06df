"""All measurements of the structure of a core, collected in one object."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from aiida_ilgf.analysis.displacements import burgers_circuit, differential_displacements
from aiida_ilgf.analysis.splitting import splitting
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.dislocation.density import density_of
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array

_CIRCUIT_ERROR = 0.08
"""The fraction of b by which the result of a Burgers circuit may differ from b."""


@dataclass(frozen=True, eq=False)
class CoreAnalysis:
    """The structure of a dislocation core. Positions are x and z in the coordinates of ``cluster.center``, in Å."""

    core: Array
    """The position of the core, (2,)."""
    partials: Array
    """The positions of its partials, (P, 2), sorted along x. A compact core has one."""
    partial_burgers: Array
    """Their Burgers vectors, (P, 3)."""
    points: Array
    """The positions of the atoms, (N, 2). With several periods, each atom is given the mean position of its column."""
    pairs: Array
    """Neighboring atoms, (B, 2)."""
    differential: Array
    """The displacement of each pair's second atom minus that of its first, (B, 3). y is the screw part."""
    nye: Array
    """The Nye tensor's column along the line, (N, 3) in 1/Å: Burgers vector per area. The other columns are zero."""
    areas: Array
    """The area of the xz plane that belongs to each atom, (N,) in Å²."""
    nye_burgers: Array
    """The integral of ``nye`` over regions 1 and 2, (3,)."""
    circuit: Array
    """The atoms of a Burgers circuit along the outer edge of region 2, (L,)."""
    circuit_burgers: Array
    """The Burgers vector that this circuit encloses, (3,), or NaN if no circuit closes. A warning is given if it
    differs from b."""
    fate: dict[str, Any] | None = None
    """The ``outcome`` and the ``products``, if a study's dislocation has been absorbed or transmitted."""

    @property
    def splitting(self) -> float | None:
        """The distance between two partials, even overlapping ones, from their opposite components normal to b. It is
        None if the core has not dissociated.
        """
        if not np.isfinite(self.circuit_burgers).all():
            return None
        inner = Delaunay(self.points[self.circuit]).find_simplex(self.points) >= 0
        return splitting(self.points[inner], self.nye[inner], self.areas[inner], has_peaks=len(self.partials) > 1)


def analyze(cluster: Cluster, bicrystal: Bicrystal) -> CoreAnalysis:
    """Return the position, partials, differential displacements, Nye tensor and Burgers circuit of a core.

    :param cluster: The core, relaxed or not.
    :param bicrystal: The bicrystal into which it was put.
    """
    density = density_of(cluster, bicrystal)
    areas = density.areas[:, None]
    circuit, enclosed = burgers_circuit(cluster, density)
    _check_circuit(cluster, bicrystal, enclosed)
    return CoreAnalysis(
        density.center,
        *density.partials(),
        density.points,
        *differential_displacements(cluster, bicrystal, density),
        np.divide(density.contents, areas, out=np.zeros_like(density.contents), where=areas > 0),
        density.areas,
        density.contents[density.inner].sum(axis=0),
        circuit,
        enclosed,
    )


def _check_circuit(cluster: Cluster, bicrystal: Bicrystal, enclosed: Array) -> None:
    miss = np.linalg.norm(enclosed - cluster.burgers) / np.linalg.norm(cluster.burgers)
    if np.isnan(miss):
        warnings.warn(
            'No closed Burgers circuit could be drawn around the core. Check the cluster for gaps.',
            IlgfWarning,
            stacklevel=3,
        )
    elif miss > _CIRCUIT_ERROR:
        host = 'crystal' if bicrystal.is_perfect else 'interface'
        found, wanted = ((vector.round(2) + 0).tolist() for vector in (enclosed, cluster.burgers))
        warnings.warn(
            f'The Burgers circuit around region 2 encloses {found} Å, which differs from b = {wanted} Å by '
            f'{miss:.0%}. The core may extend beyond the circuit, or it may have altered the structure of '
            f'the {host} as far as the edge of region 2. Enlarge region 2.',
            IlgfWarning,
            stacklevel=3,
        )
