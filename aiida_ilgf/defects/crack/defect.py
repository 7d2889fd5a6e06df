"""The crack as an implementation of `Defect`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.columns import nearest_distance
from aiida_ilgf.defects.contract import Defect
from aiida_ilgf.defects.crack.continuum import ContinuumCrack
from aiida_ilgf.defects.crack.cut import plane_at
from aiida_ilgf.defects.crack.description import Crack, PlacedCrack, check_crack
from aiida_ilgf.defects.crack.dyson import CrackedGreenFunction, cracked
from aiida_ilgf.defects.crack.tip import Tip, analyze_tip, tip_position
from aiida_ilgf.defects.distortion import smooth_step
from aiida_ilgf.defects.regions import atom_counts, axis_distances, radii_of, regions_of, warn_of_thin_regions
from aiida_ilgf.errors import InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, placed

_MARGIN = 10.0
"""How far beyond region 3, in Å, each atom of the faces is still treated individually."""


class CrackDefect(Defect[Cluster]):
    """A crack tip, whose far field and G are those of the harmonic bicrystal cut up to the axis of the regions."""

    def insert(self, green: GreenFunction, description: Crack, regions: Sequence[float | str]) -> Cluster:
        """Return a crack whose K and height are given in its far field. Its faces are not relaxed."""
        if description.k == 'griffith' or description.height is None:
            raise InputError(
                "An engine is needed to find Griffith's K and the weakest plane. Give crack.k and crack.height, or "
                'use properties.find_crack.',
                'crack',
            )
        return started(green, description, description.k, description.height, regions)

    def far_field(self, green: GreenFunction, outline: Cluster) -> Cluster:
        """Return the unrelaxed crack within the regions of ``outline``."""
        return _cluster(green, outline.dislocation, outline.radii, outline.center, outline.elongation)

    def locate(self, cluster: Cluster, bicrystal: Bicrystal) -> Array:
        """Return x and z of the tip in Å, (1, 2)."""
        return np.array([[tip_position(cluster, bicrystal), cluster.dislocation.height]])

    def analyze(self, cluster: Cluster, bicrystal: Bicrystal) -> Tip:
        """Return where the tip is, and whether it has left its plane or emitted a dislocation."""
        return analyze_tip(cluster, bicrystal)

    def response(self, green: GreenFunction, cluster: Cluster) -> CrackedGreenFunction:
        """Return G of the cracked bicrystal."""
        return _cracked(green, cluster.dislocation)

    def carried(self, green: GreenFunction, cluster: Cluster, center: Array) -> Cluster:
        """Return the state with the cut ending at ``center``, and only the load that region 2 will hold there."""
        if center[0] == cluster.dislocation.position:
            return cluster
        crack = cluster.dislocation.model_copy(update={'position': float(center[0])})
        sources = cluster.sites[: cluster.source_count]
        stay = np.linalg.norm(cluster.reference[: len(sources), ::2] - center, axis=1) <= cluster.radii[1]
        load = anharmonic_forces(green, replace(cluster, dislocation=crack))[stay]
        moves = _displacements(green, crack, cluster.sites)
        moves += _cracked(green, crack).operator(cluster.sites, sources[stay])(load)
        atoms = placed(cluster.atoms, cluster.reference + moves - moves[cluster.regions == 1].mean(axis=0))
        return replace(cluster, atoms=atoms, dislocation=crack, load_sites=sources[stay], load=load)


def started(
    green: GreenFunction, crack: Crack, k: ArrayLike, height: float, regions: Sequence[float | str], **faces: Any
) -> Cluster:
    """Return a crack in its far field under ``k`` (3,) in MPa√m. ``faces`` tell `PlacedCrack` how they relax."""
    bicrystal, radii = green.constants.bicrystal, radii_of(regions)
    check_crack(crack, bicrystal.grains)
    atom_counts(bicrystal.grains, radii)
    warn_of_thin_regions(green.constants, radii)
    tip = PlacedCrack(
        k=np.asarray(k).tolist(),
        height=plane_at(bicrystal, height),
        position=crack.position,
        reference_length=crack.reference_length,
        resolved=radii[2] + _MARGIN,
        **faces,
    )
    check_opening(continuum_of(green, tip), np.array(tip.k), radii)
    return _cluster(green, tip, radii, np.array([tip.position, tip.height]), np.zeros(2))


def check_opening(continuum: ContinuumCrack, k: Array, radii: Array) -> None:
    """Refuse a K under which anisotropy or dissimilar crystals press the faces together at the edge of a region."""
    if (continuum.opening(radii)[:, 2] @ k <= 0).any():
        raise InputError(
            f'In this bicrystal the shear part of K = {k.round(3).tolist()} MPa√m closes the crack, and faces in '
            'contact are not treated. Raise K_I, or lower K_II and K_III.',
            'crack.k',
        )


def continuum_of(green: GreenFunction, crack: Crack | PlacedCrack) -> ContinuumCrack:
    """Return the elastic field to which that of a crack tends."""
    return ContinuumCrack(ElasticBicrystal(*green.constants.stiffness), crack.reference_length)


def unit_fields(green: GreenFunction, crack: PlacedCrack, sites: Array) -> Array:
    """Return the displacements (N, 3, 3) in Å of sites under 1 MPa√m of each mode, up to a constant."""
    return _cracked(green, crack).far_field(continuum_of(green, crack), sites)


def reloaded(green: GreenFunction, cluster: Cluster, k: Array) -> Cluster:
    """Return the cluster with the far field changed to that of another ``k`` (3,) in MPa√m."""
    crack = cluster.dislocation
    moves = unit_fields(green, crack, cluster.sites) @ (k - crack.k)
    atoms = placed(cluster.atoms, cluster.atoms.positions + moves - moves[cluster.regions == 1].mean(axis=0))
    return replace(cluster, atoms=atoms, dislocation=crack.model_copy(update={'k': tuple(k.tolist())}))


def anharmonic_forces(green: GreenFunction, cluster: Cluster) -> Array:
    """Return the forces (M, 3) in eV/Å that would hold the sources where they are in the cut harmonic lattice."""
    crack, count = cluster.dislocation, cluster.source_count
    moves = cluster.atoms.positions - cluster.reference - _displacements(green, crack, cluster.sites)
    stiffness = _cracked(green, crack).stiffness(cluster.sites[:count], cluster.sites)
    # A neighbor beyond region 3 is taken to move with the atom.
    missing = (stiffness @ np.tile(np.eye(3), (len(moves), 1))).reshape(count, 3, 3)
    return (stiffness @ moves.ravel()).reshape(count, 3) - np.einsum('nij,nj->ni', missing, moves[:count])


def _cracked(green: GreenFunction, crack: PlacedCrack) -> CrackedGreenFunction:
    return cracked(green, crack.height, crack.position, crack.resolved)


def _displacements(green: GreenFunction, crack: PlacedCrack, sites: Array) -> Array:
    """Return the field of K, and the faces' relaxation, which sets in over the first bonds behind the tip."""
    bicrystal = green.constants.bicrystal
    behind = (crack.position - bicrystal.positions(sites)[:, 0]) / nearest_distance(bicrystal)
    relaxation = smooth_step(behind, 0.5, 3)[:, None] * crack.face_moves(sites[:, 0])
    return unit_fields(green, crack, sites) @ crack.k + relaxation


def _cluster(green: GreenFunction, crack: PlacedCrack, radii: Array, center: Array, elongation: Array) -> Cluster:
    bicrystal = green.constants.bicrystal
    sites = bicrystal.sites_within(radii[2] + np.linalg.norm(elongation) + 1, center)
    regions = regions_of(axis_distances(bicrystal.positions(sites)[:, ::2], center, elongation), radii)
    order = np.argsort(regions, kind='stable')[: (regions < 4).sum()]
    sites, regions = sites[order], regions[order]
    atoms, moves = bicrystal.atoms(sites), _displacements(green, crack, sites)
    return Cluster(
        placed(atoms, atoms.positions + moves - moves[regions == 1].mean(axis=0)), regions, sites, atoms.positions,
        np.pad(sites, [(0, 0), (1, 0)]), crack, np.zeros(3), 0.0, center, radii, elongation=elongation,
    )  # fmt: skip
