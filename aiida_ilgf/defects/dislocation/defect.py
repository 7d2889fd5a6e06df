"""The dislocation as an implementation of `Defect`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster, repeated
from aiida_ilgf.defects.columns import along_line, nearest_distance
from aiida_ilgf.defects.contract import Defect
from aiida_ilgf.defects.dislocation.burgers import Character, character_of
from aiida_ilgf.defects.dislocation.density import Density, density_of, partial_positions
from aiida_ilgf.defects.dislocation.description import Dislocation, center_of
from aiida_ilgf.defects.dislocation.far_field import FarField
from aiida_ilgf.defects.dislocation.mapping import mapped_sites
from aiida_ilgf.defects.dislocation.rebonding import rebonded
from aiida_ilgf.defects.dislocation.seam import check_crowding
from aiida_ilgf.defects.dislocation.start import settled
from aiida_ilgf.defects.regions import atom_counts, axis_distances, radii_of, regions_of, warn_of_thin_regions
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.crystal import Array


class DislocationDefect(Defect[Cluster]):
    """A dislocation, whose G is that of the bicrystal without it."""

    def insert(self, green: GreenFunction, description: Dislocation, regions: Sequence[float | str]) -> Cluster:
        """Check the dislocation and the regions, choose a center if there is none, and return the starting
        structure.
        """
        bicrystal = green.constants.bicrystal
        character = character_of(description, bicrystal.grains)
        radii = radii_of(regions, character.burgers)
        atom_counts(bicrystal.grains, radii, description.periods)
        check_partials(description, radii)
        warn_of_thin_regions(green.constants, radii)
        _check_misfit(character, bicrystal.grains)
        far_field = _far_field(green, settled(green.constants, description, character, radii[0] / 2), radii[2])
        far_field.check_stress()
        cluster = _cluster(far_field, radii, far_field.center, np.zeros(2))
        inside = radii[2] - 2 * nearest_distance(bicrystal)
        check_crowding(cluster.atoms, bicrystal, cluster.center, max(min(radii[0], inside, 25.0), 1.0))
        return rebonded(repeated(cluster, description.periods), green.constants, character)

    def far_field(self, green: GreenFunction, outline: Cluster) -> Cluster:
        """Return the unrelaxed dislocation within the regions of ``outline``, with the same length along the line."""
        far_field = _far_field(green, outline.dislocation, outline.reach)
        return repeated(_cluster(far_field, outline.radii, outline.center, outline.elongation), outline.periods)

    def locate(self, cluster: Cluster, bicrystal: Bicrystal) -> Array:
        """Return x and z in Å of each partial, (P, 2)."""
        return partial_positions(cluster, bicrystal)

    def analyze(self, cluster: Cluster, bicrystal: Bicrystal) -> Density:
        """Return the density of Burgers vector."""
        return density_of(cluster, bicrystal)

    def background(self, green: GreenFunction, cluster: Cluster, sites: Array) -> Atoms:
        """Return the atoms on ``sites`` (N, 2) under the applied stress alone."""
        return _far_field(green, cluster.dislocation, cluster.reach).stressed(sites)


def check_partials(dislocation: Dislocation, radii: Array) -> None:
    """Refuse partials outside region 1."""
    centers = np.array([part.center for part in dislocation.partials]).reshape(-1, 2)
    if len(centers) and np.linalg.norm(centers - center_of(dislocation), axis=1).max() > radii[0]:
        raise InputError(
            f'A partial lies outside region 1, whose radius is {radii[0]:.1f} Å. Enlarge region 1, or move the '
            'partial.',
            'dislocation.partials',
        )


def _check_misfit(character: Character, grains: Grains) -> None:
    """Warn of an edge dislocation in the interface whose extra half-plane lies in the compressed crystal."""
    along, _, normal = character.burgers
    misfit = grains.strains[0, 0, 0] - grains.strains[1, 0, 0]
    if character.in_interface and abs(normal) < 0.05 and abs(character.step) < 0.05 and along * misfit < -0.005:
        warnings.warn(
            f'The misfit strain along x is {abs(misfit):.1%}. This dislocation increases that strain instead of '
            'relieving it, because its extra half-plane lies in the compressed crystal. For a misfit dislocation, '
            'reverse the Burgers vector.',
            IlgfWarning,
            stacklevel=4,
        )


def _far_field(green: GreenFunction, dislocation: Dislocation, reach: float) -> FarField:
    if not isinstance(green, ExactGreenFunction):  # the sum over the cut needs G at each kx
        green = ExactGreenFunction.solve(green.constants, tolerance=1e-6, reach=reach + 30)
    character = character_of(dislocation, green.constants.bicrystal.grains)
    return FarField(green, dislocation, character, np.array(dislocation.center))


def _cluster(far_field: FarField, radii: Array, center: Array, elongation: Array) -> Cluster:
    """Return the starting structure, one period long."""
    bicrystal, character = far_field.green.constants.bicrystal, far_field.character
    patch = far_field.patch(radii[2] + float(np.linalg.norm(center - far_field.center) + np.linalg.norm(elongation)))
    sites = mapped_sites(patch, character, bicrystal)
    distances = axis_distances(patch.places, center, elongation)
    regions = regions_of(distances, radii)
    order = np.lexsort([distances.round(4), regions])[: (regions < 4).sum()]
    atoms, reference = patch.atoms[order], bicrystal.positions(sites[order])
    atoms.positions = reference + along_line(atoms.positions - reference, atoms.cell[1, 1])
    return Cluster(
        atoms, regions[order], sites[order], reference, patch.labels[order],
        far_field.dislocation, character.burgers, character.step, center, radii, elongation=elongation,
    )  # fmt: skip
