"""A study's geometry in words and as a picture, before anything is relaxed."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from aiida_ilgf.defects.dislocation.description import center_of
from aiida_ilgf.errors import IlgfWarning
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.build.cells import candidate_cells
from aiida_ilgf.lattice.build.grains import is_perfect, is_strained
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.identify.given import read_bicrystal
from aiida_ilgf.lattice.identify.locate import find_bicrystal, perfect_bicrystal
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.preview import Preview, start_centers
from aiida_ilgf.transfer.placement import incoming_system, placed_dislocation
from aiida_ilgf.words import number_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def geometry_lines(study: Study, preview: Preview) -> list[tuple[str, str]]:
    """Return the crystals, the interface, the dislocation and the regions, as labels with their texts."""
    grains, lines = preview.grains, []
    for key, label in (('crystal', 'Crystal'), ('upper_crystal', 'Upper crystal')):
        if source := getattr(study, key):
            formula = preview.structures[key].get_chemical_formula('metal', empirical=True)
            lines.append((label, f'{formula}. {source.describe_symmetry()}'))
    lines.append(('Periods', f't1 = {_vector(grains.periods[0])} Å, t2 = {_vector(grains.periods[1])} Å'))
    if any(is_strained(grains)):
        for side, strain in zip(('lower', 'upper'), grains.strains, strict=True):
            values = ', '.join(f'{value:z.2%}' for value in strain[[0, 1, 0], [0, 1, 1]])
            lines.append((f'Strain, {side}', f'xx, yy, xy = {values}'))
    lines.append(('Interface', _interface_text(study, preview)))
    if (character := preview.character) is not None:
        burgers = character.burgers
        lines.append(('Burgers vector', f'{_vector(burgers)} Å along x, y, z; length {np.linalg.norm(burgers):.3f} Å'))
        if character.fault is not None:
            lines.append(('Stacking fault', 'This partial bounds a stacking fault.'))
        lines.append(('Step', f'{character.step:z.3f} Å'))
    if study.dislocation is not None and study.dislocation.periods > 1:
        lines.append(('Periods along the line', str(study.dislocation.periods)))
    if starts := start_centers(study):
        lines.append(('Starts', str(len(starts))))
    if way := _way_to_interface(study, preview):
        start, end = (f'x = {x:z.1f}, z = {z:z.1f} Å' for x, z in way)
        assert study.slip_transfer is not None
        limit = f'under a shear stress of up to {study.slip_transfer.max_stress:g} GPa'
        lines.append(('Slip transfer', f'glides from {start} to the interface at {end}, {limit}'))
    counts = ' + '.join(f'{count:,}' for count in np.diff(preview.counts, prepend=0))
    if study.regions == 'auto':
        return [*lines, ('Regions', 'chosen by trial')]
    lines.append(
        ('Regions', f'out to {", ".join(f"{radius:.1f}" for radius in preview.radii)} Å; about {counts} atoms')
    )
    return lines


def _way_to_interface(study: Study, preview: Preview) -> list[Array]:
    """Return x and z at which slip transfer starts and meets the interface, or nothing for another study."""
    if study.slip_transfer is None:
        return []
    parts = study.slip_transfer, study.dislocation, preview.grains
    start = np.array(placed_dislocation(*parts, study.radii or ()).center)
    forward = incoming_system(*parts).planes.direction
    return [start, start - start[1] / forward[1] * forward]


def _vector(values: Array) -> str:
    return f'({", ".join(f"{value:z.3f}" for value in values)})'


def _interface_text(study: Study, preview: Preview) -> str:
    if 'bicrystal' in preview.structures:
        return f'given, with {len(preview.structures["bicrystal"]):,} atoms'
    if is_perfect(preview.grains):
        return 'none: the crystal is perfect'
    cells = candidate_cells(preview.grains, study.settings_of('interface'))
    return f'{number_of(len(cells), "candidate")} to relax, with up to {max(map(len, cells)):,} atoms'


def draw_geometry(study: Study, preview: Preview) -> Figure:
    """Draw the regions on the first candidate of the interface."""
    from aiida_ilgf.analysis.plots import plot_regions

    center = np.array([study.crack.position, study.crack.height or 0] if study.crack else [0.0, 0.0])
    if study.dislocation is not None and preview.character is not None:
        center = np.array(center_of(study.dislocation, (0.0, -preview.character.step / 2)))
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', IlgfWarning)  # they would be about a structure that is never used
        way = _way_to_interface(study, preview)
        figure = plot_regions(_unrelaxed(study, preview), preview.radii, way[0] if way else center)
    if way:
        figure.axes[0].annotate(
            '', tuple(way[1]), tuple(way[0]), arrowprops={'arrowstyle': '->'}, annotation_clip=False
        )
    return figure


def _unrelaxed(study: Study, preview: Preview) -> Bicrystal:
    grains, given = preview.grains, preview.structures
    if 'bicrystal' in given:
        crystals = given['crystal'], given.get('upper_crystal')
        return read_bicrystal(given['bicrystal'], study.interface, study.line or (), *crystals)
    if is_perfect(grains):
        return perfect_bicrystal(grains)
    unshaken = study.settings_of('interface').model_copy(update={'shake': 0.0, 'candidates': 1})
    return find_bicrystal(candidate_cells(grains, unshaken)[0], grains)
