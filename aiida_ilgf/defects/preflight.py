"""The checks that need no forces, so that an impossible request fails before any computation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from ase import Atoms

from aiida_ilgf.defects.dislocation.burgers import Character, character_of
from aiida_ilgf.defects.dislocation.defect import check_partials
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.memory import check_cluster_memory
from aiida_ilgf.defects.regions import atom_counts, check_buffer, radii_of
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.cells import candidate_cells
from aiida_ilgf.lattice.build.grains import is_perfect, orient
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.identify.given import read_bicrystal
from aiida_ilgf.lattice.interface import Interface

MAX_SUPERCELL_ATOMS = 100_000


@dataclass(frozen=True, eq=False)
class CorePreview:
    """A dislocation and its regions, as estimated from the unrelaxed crystals."""

    character: Character
    radii: Array
    """In Å."""
    counts: Array
    """About how many atoms lie within each radius."""


def preview_grains(
    crystal: Atoms,
    interface: Interface,
    line: Sequence[float] | None,
    upper_crystal: Atoms | None = None,
    structure: Atoms | None = None,
) -> Grains:
    """Return the grains of an interface that is to be built, or of the given ``structure``."""
    if line is None and (structure is not None or interface.lower is None):
        raise InputError('The line direction is missing. Add it, such as "[1 -1 0]".', 'line')
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)  # the stage itself warns, about the relaxed structure
        if structure is not None:
            return read_bicrystal(structure, interface, line or (), crystal, upper_crystal).grains
        return orient(crystal, interface, line or (), upper_crystal)


def check_bulk_size(grains: Grains, size: float | None) -> None:
    """Refuse a supercell for the bulk force constants that has too many atoms."""
    atoms = (size or 0) ** 3 * max(len(crystal) / crystal.get_volume() for crystal in (grains.lower, grains.upper))
    if atoms > MAX_SUPERCELL_ATOMS:
        raise InputError(
            f'The supercell would have about {atoms:,.0f} atoms, and the limit is {MAX_SUPERCELL_ATOMS:,}. '
            'Give a smaller size in Å.',
            'force_constants.bulk_size',
        )


def check_stoichiometry(grains: Grains, interface: Interface) -> None:
    """Refuse an interface of a compound that cannot be built from whole formula units."""
    if not is_perfect(grains) and any(len(set(crystal.numbers)) > 1 for crystal in (grains.lower, grains.upper)):
        with warnings.catch_warnings():
            warnings.simplefilter('ignore', IlgfWarning)
            candidate_cells(grains, interface.model_copy(update={'candidates': 1}))


def preview_core(
    grains: Grains, dislocation: Dislocation, regions: Sequence[float | str], interaction_range: float | None = None
) -> CorePreview:
    """Return the Burgers vector and the regions, or refuse them. ``interaction_range`` is the engine's, in Å."""
    character = character_of(dislocation, grains, relaxed=False)
    radii = radii_of(regions, character.burgers)
    counts = atom_counts(grains, radii, dislocation.periods)
    check_cluster_memory(counts[1], dislocation.periods)
    check_partials(dislocation, radii)
    check_buffer(radii, interaction_range)
    return CorePreview(character, radii, counts)
