"""The site of the planar bicrystal through which G acts on each atom of a dislocated one.

No such map keeps all neighbors together: it is discontinuous along a cut from the core to the surface. G is then too
soft for the bonds through the cut, which costs force calls, so the cut is put where it does the least harm.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from aiida_ilgf.defects.columns import along_line, column_tree, nearest_distance
from aiida_ilgf.defects.dislocation.burgers import Character
from aiida_ilgf.defects.dislocation.far_field import Patch
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.couplings import site_indices

_SMALL_OFFSET = 1.5
"""Largest offset between the two sides, in bond lengths, that a cut through the crystals may take up."""


def mapped_sites(patch: Patch, character: Character, bicrystal: Bicrystal) -> Array:
    """Return a site (N, 2) for each atom. Where planes have been added, atoms share sites."""
    a0, bond = bicrystal.periods[0, 0], nearest_distance(bicrystal)
    cells = round(character.offset[0] / a0)
    opens = character.in_interface and not character.fault and abs(character.burgers[2]) > abs(character.step) + 0.05
    if opens and np.hypot(character.offset[0] - cells * a0, character.step) < _SMALL_OFFSET * bond:
        # A cut along −x would pull the interface apart. With one along z, each side keeps its own sites.
        return patch.labels[:, 1:] + np.outer(patch.labels[:, 0], [0, cells])
    return _cut_along_x(patch, bicrystal, bond)


def _cut_along_x(patch: Patch, bicrystal: Bicrystal, reach: float) -> Array:
    """Return for each atom its own site, else a free one within ``reach``, else the nearest, which is then shared.

    Atoms lack sites of their own in the band that a step has turned into the other crystal, and in added planes.
    """
    sites = patch.sites.copy()
    own = np.flatnonzero(patch.exact)
    own = own[np.unique(sites[own], axis=0, return_index=True)[1]]
    strays = np.setdiff1d(np.arange(len(sites)), own)
    if not len(strays):
        return sites
    places, period = bicrystal.positions(sites[strays]), bicrystal.periods[1, 1]
    extent = np.linalg.norm(places[:, ::2] - places[0, ::2], axis=1).max()
    around = bicrystal.sites_within(extent + reach, places[0, ::2])
    free = around[site_indices(around, sites[own]) < 0]
    # Strays and free sites both lie along the cut, so that there are about as many pairs of them as atoms.
    free = free[column_tree(places, period).query(bicrystal.positions(free))[0] < 1.1 * reach]
    gaps = (bicrystal.positions(free) - patch.images[strays, None]).reshape(-1, 3)
    costs = np.linalg.norm(along_line(gaps, period), axis=1).reshape(len(strays), len(free))
    atom, site = linear_sum_assignment(np.minimum(costs, reach) ** 2)
    near = costs[atom, site] < reach
    sites[strays[atom[near]]] = free[site[near]]
    return sites
