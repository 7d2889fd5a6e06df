"""Insert a dislocation into the bicrystal: which atoms the cluster contains, and their starting positions.

Each side of the dislocation is its own copy of the bicrystal, displaced by the field whose cut runs off to the other
side. So no cut passes through any atoms, the interface keeps its structure on both sides of a step, and planes are
added or removed as the Burgers vector needs. Above and below the core the two copies describe the same atoms, and
their positions, which differ in second order, are blended.

A single partial is the exception: its two copies are the same, and its cut is the fault.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import GPa

from aiida_ilgf.defects.columns import along_line, nearest_distance
from aiida_ilgf.defects.dislocation.burgers import Character
from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation, polar_angles, uniform_gradients
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.dislocation.lattice_field import affine_displacements, dislocation_displacements, stress_shifts
from aiida_ilgf.defects.dislocation.seam import repaired
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.green.elastic import ElasticBicrystal
from aiida_ilgf.green.exact import ExactGreenFunction
from aiida_ilgf.lattice.crystal import Array, kinds, placed
from aiida_ilgf.lattice.harmonic.couplings import site_indices

_BLEND = np.radians(65)
"""Angle from the vertical at which one copy has taken over."""

_SAME_SITE = 0.3
"""Distance in Å within which an atom counts as lying on a site."""

_MAX_STRAIN = 0.1
_LARGE_SHIFT = 0.05
"""A shift in Å between neighboring rows beyond which the lattice is not harmonic."""

_TIE = 1e-3
"""An offset in Å that keeps the seam off a plane of atoms through the center. Round-off would otherwise split that
plane."""


@dataclass(frozen=True, eq=False)
class Patch:
    """The atoms around a dislocation."""

    atoms: Atoms
    labels: Array
    """A unique label of each atom, (N, 3): 0 on the right or 1 on the left, and its site in that copy."""
    places: Array
    """x and z of that site, (N, 2). Regions are drawn on these."""
    images: Array
    """Where that site falls in the right side's copy, (N, 3)."""
    sites: Array
    """The site nearest to that point, (N, 2). It need not be distinct."""
    exact: Array
    """Whether that site is the atom's own, and not merely the nearest."""


@dataclass(frozen=True, eq=False)
class FarField:
    """The displacements of a dislocation and of an applied stress."""

    green: ExactGreenFunction
    dislocation: Dislocation
    character: Character
    center: Array
    """x and z of the line."""

    @cached_property
    def _gradients(self) -> Array:
        if not any(self.dislocation.stress or ()):
            return np.zeros((2, 3, 3))
        stress = voigt_6_to_full_3x3_stress(np.array(self.dislocation.stress)) * GPa
        return uniform_gradients(ElasticBicrystal(*self.green.constants.stiffness), stress)

    def check_stress(self) -> None:
        """Refuse a stress that no crystal can sustain, and warn of a stress under which the interface yields."""
        if not any(self.dislocation.stress or ()):
            return
        if (strain := np.abs(self._gradients).max()) > _MAX_STRAIN:
            raise InputError(
                f'This stress strains the crystal by {strain:.0%}. Give a smaller stress, in GPa.', 'dislocation.stress'
            )
        constants = self.green.constants
        shifts = stress_shifts(constants, self._gradients, np.asarray(constants.window))
        if (shift := np.linalg.norm(np.diff(shifts, axis=0), axis=1).max(initial=0)) > _LARGE_SHIFT:
            warnings.warn(
                f'The applied stress shifts neighboring atomic planes against each other by {shift:.2f} Å. This is '
                'too much for the harmonic approximation, so the far field is not in equilibrium. Repeat the '
                'calculation with a smaller stress to check the result.',
                IlgfWarning,
                stacklevel=3,
            )

    def stressed(self, sites: Array, mirror: Array | float = 1.0) -> Atoms:
        """Return the atoms on sites under the applied stress alone, with the bicrystal's axes times ``mirror``."""
        atoms = self.green.constants.bicrystal.atoms(sites)
        if not any(self.dislocation.stress or ()):
            return placed(atoms, mirror * atoms.positions)
        gradients = self._gradients * np.outer(mirror, mirror)
        moves = affine_displacements(gradients, atoms.positions)
        if self.dislocation.field == 'lattice':
            moves += stress_shifts(self.green.constants, gradients, sites[:, 0])
        return placed(atoms, mirror * (atoms.positions + moves), atoms.cell.array * (1 + gradients[0, 1, 1]))

    def _displacements(self, sites: Array, *, left: bool) -> Array:
        """Return the dislocation's displacements in one side's copy of the bicrystal."""
        shift, mirror = self.character.offset[::2] * left, self.character.mirror if left else np.ones(3)
        points = self.green.constants.bicrystal.positions(sites)[:, ::2]
        centers = np.array([np.array(part.center) for part in self.dislocation.partials] or [self.center]) - shift
        main = polar_angles(points, self.center - shift)
        main -= 2 * np.pi * (left & (points[:, 1] < (self.center - shift)[1]))
        elastic = ElasticBicrystal(*self.green.constants.stiffness)
        field = np.tile((self.character.above - self.character.below) * (0.25 if left else -0.25), (len(sites), 1))
        if fault := self.character.fault:
            branches = [fault.angles(points - self.center)]
        else:
            branches = _branches(points, centers, self.center - shift, main)
        for burgers, center, branch in zip(self.character.partials, centers, branches, strict=True):
            partial = ContinuumDislocation(elastic, mirror * burgers, center)
            if self.dislocation.field == 'lattice':
                field += mirror * dislocation_displacements(self.green, partial, sites)
            else:
                field += mirror * partial.displacement(points)
            field += np.outer(np.rint((branch - polar_angles(points, center)) / (2 * np.pi)), burgers)
        return field

    def patch(self, radius: float) -> Patch:
        """Return all atoms within ``radius`` of the center, and some more in a margin beyond it."""
        bicrystal, character, center = self.green.constants.bicrystal, self.character, self.center
        radius = max(radius, 10.0) + float(np.linalg.norm(character.burgers[::2])) + 1.0
        sites = [bicrystal.sites_within(radius, center - shift) for shift in (np.zeros(2), character.offset[::2])]
        right, left = (bicrystal.positions(part) for part in sites)
        left, copies = left * character.mirror, [self.stressed(sites[0]), self.stressed(sites[1], character.mirror)]
        for side, copy in enumerate(copies):
            copy.positions += self._displacements(sites[side], left=bool(side))
        lower, upper = self._gradients
        copies[1].positions += character.offset + (upper @ character.above + lower @ character.below) / 2

        over = left[:, 2] + character.offset[2] >= center[1]
        images = left + np.where(over[:, None], character.above, character.below)
        image_sites, residuals = bicrystal.nearest_sites(images)
        exact = np.linalg.norm(residuals, axis=1) < _SAME_SITE
        exact &= kinds(bicrystal.atoms(image_sites)) == kinds(copies[1])
        exact &= ((images - residuals)[:, 2] >= center[1]) == over
        # The seam is drawn on the right side's sites, so that each atom of both copies falls on one side of it.
        across = np.where(exact, bicrystal.positions(image_sites)[:, 0], images[:, 0])
        kept = np.concatenate([right[:, 0] >= center[0] - _TIE, across < center[0] - _TIE])

        atoms = copies[0] + copies[1]
        partners = site_indices(image_sites, sites[0])
        pairs = np.flatnonzero(exact & (partners >= 0))
        first, second = partners[pairs], pairs + len(right)
        gaps = along_line(atoms.positions[second] - atoms.positions[first], atoms.cell[1, 1])
        atoms.positions[first] += _left_share(right[first, ::2] - center)[:, None] * gaps
        atoms.positions[second] = atoms.positions[first]

        sides = np.repeat([0, 1], [len(right), len(left)])
        whole = Patch(
            atoms,
            np.column_stack([sides, np.vstack(sites)]),
            np.vstack([right, left + character.offset])[:, ::2],
            np.vstack([right, images]),
            np.vstack([sites[0], image_sites]),
            np.concatenate([np.ones(len(right), dtype=bool), exact]),
        )
        if character.fault:
            kept &= ~character.fault.lacks(whole.places - center)
        return self._finished(whole, kept)

    def _finished(self, whole: Patch, kept: Array) -> Patch:
        """Repair the seam at the core, and remove the rigid shift of the core that the logarithmic term causes."""
        atoms, distances = whole.atoms, np.linalg.norm(whole.places - self.center, axis=1)
        spacing = nearest_distance(self.green.constants.bicrystal)
        if np.linalg.norm(self.character.burgers[::2]) + abs(self.character.step) > 0.05:
            seam = np.flatnonzero(distances < abs(self.character.step) / 2 + 2 * spacing)
            atoms, kept = repaired(atoms, kept, whole.labels[:, 0], seam, spacing)
        inner = kept & (distances < 3 * spacing)
        atoms.positions[:, ::2] -= (atoms.positions[inner, ::2] - whole.places[inner]).mean(axis=0)
        parts = {name: getattr(whole, name)[kept] for name in ('labels', 'places', 'images', 'sites', 'exact')}
        return replace(whole, atoms=atoms[kept], **parts)


def _branches(points: Array, centers: Array, center: Array, main: Array) -> list[Array]:
    """Return each partial's angles, with cuts that run from one partial to the next and leave by the ``main`` cut."""

    def following(angles: Array, origin: Array) -> Array:
        return angles + (polar_angles(points, origin) - angles + np.pi) % (2 * np.pi) - np.pi

    nearest = int(np.linalg.norm(centers - center, axis=1).argmin())
    branches = [following(main, centers[nearest])]
    for origin in centers[nearest + 1 :]:
        branches.append(following(branches[-1], origin))
    for origin in centers[:nearest][::-1]:
        branches.insert(0, following(branches[0], origin))
    return branches


def _left_share(offsets: Array) -> Array:
    """Return the weight of the left copy, which rises smoothly from 0 to 1 around the vertical."""
    tilt = np.arctan2(-offsets[:, 0], np.abs(offsets[:, 1]))
    return (1 + np.sin(np.pi / 2 * np.clip(tilt / _BLEND, -1, 1))) / 2
