"""What can be known of a study without an engine and without AiiDA."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.crack.description import check_crack
from aiida_ilgf.defects.dislocation.burgers import Character
from aiida_ilgf.defects.dislocation.description import center_of
from aiida_ilgf.defects.preflight import check_bulk_size, check_stoichiometry, preview_core, preview_grains
from aiida_ilgf.defects.regions import atom_counts, check_buffer, radii_of
from aiida_ilgf.energetics.core_energy import check_core_energy
from aiida_ilgf.energetics.shifts import shifts_of
from aiida_ilgf.engines.registry import find_executable
from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.green_table import DEFAULT_RADII
from aiida_ilgf.inputs.limits import MAX_DATA_BYTES, MEGABYTE
from aiida_ilgf.inputs.model import under_key
from aiida_ilgf.kinks.checks import check_motion
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.properties.solutes.plan import check_solutes
from aiida_ilgf.study.file import ENGINES, SOURCES, RandomStarts, Study, solute_atoms
from aiida_ilgf.transfer.placement import placed_dislocation


@dataclass(frozen=True, eq=False)
class Preview:
    """A study's geometry, from its crystals as they are given."""

    structures: dict[str, Atoms]
    grains: Grains
    character: Character | None
    radii: Array
    counts: Array
    """About how many atoms lie within each radius."""


def preview_study(study: Study) -> Preview:
    """Return the geometry, or refuse an interface, a dislocation or regions that cannot be built."""
    structures = {}
    for key in SOURCES:
        if source := getattr(study, key):
            with under_key(key):
                structures[key] = source.atoms()
    upper, given = structures.get('upper_crystal'), structures.get('bicrystal')
    grains = preview_grains(structures['crystal'], study.interface, study.line, upper, given)
    check_bulk_size(grains, study.force_constants.bulk_size)
    if given is None:
        check_stoichiometry(grains, study.settings_of('interface'))
    if study.solutes is not None:
        perfect, surrogate = is_perfect(grains) and given is None, study.surrogate is not None
        check_solutes(study.solutes, study.dislocation, grains, study.radii, perfect=perfect, surrogate=surrogate)
    if study.gamma_surface is not None:
        shifts_of(study.gamma_surface, grains)
    reach = study.engine.settings.interaction_range if study.engine else None
    if study.dislocation is None:
        radii = radii_of(study.radii or DEFAULT_RADII)
        if study.crack is not None:
            check_crack(study.crack, grains)
            check_buffer(radii, reach)
        return Preview(structures, grains, None, radii, atom_counts(grains, radii))
    starts = [study.dislocation.moved_to(center) for center in start_centers(study) or ()] or [study.dislocation]
    if study.slip_transfer is not None:
        starts = [placed_dislocation(study.slip_transfer, study.dislocation, grains, study.radii or ())]
    first, *_ = (preview_core(grains, start, study.radii or (), reach) for start in starts)
    is_dft = study.engine is not None and study.engine.settings.is_dft
    check_motion(study.barrier, study.kinks, starts[0], grains, study.radii or (), is_dft=is_dft)
    if study.core_energy is not None:
        check_core_energy(study.core_energy, starts[0], grains, is_dft=is_dft)
    return Preview(structures, grains, first.character, first.radii, first.counts)


def start_centers(study: Study) -> tuple[tuple[float, float], ...] | None:
    """Return x and z of each start, if there are several."""
    if isinstance(study.starts, RandomStarts):
        assert study.dislocation is not None  # a study refuses starts without one
        return study.starts.centers(center_of(study.dislocation))
    return study.starts


def check_programs(study: Study) -> None:
    """Refuse an engine that names no AiiDA code, and whose program is not on this machine or fails in a trial."""
    for role in ENGINES:
        if (engine := getattr(study, role)) and engine.code is None:
            with under_key(role):
                path = find_executable(type(engine.settings))
                with under_key(engine.name):
                    engine.settings.check_executable(path)
                    crystals = [source.atoms() for source in (study.crystal, study.upper_crystal) if source]
                    known = {symbol for crystal in crystals for symbol in crystal.symbols}
                    others = set(study.bicrystal.atoms().symbols if study.bicrystal else ()) - known
                    engine.settings.try_out(
                        [*crystals, *map(Atoms, sorted(others)), *solute_atoms(study.solutes, role)]
                    )


def check_dense_size(sites: int, sources: int) -> None:
    """Refuse a dense Green's function past the limit on memory."""
    if (size := 9 * np.dtype(float).itemsize * int(sites) * int(sources)) > MAX_DATA_BYTES:
        raise InputError(
            f"The full matrix of the Green's function would take about {size / MEGABYTE:,.0f} MB of memory, and the "
            f'limit is {MAX_DATA_BYTES // MEGABYTE:,} MB. Give smaller radii, or leave green.npz out with --no-green.',
            'regions',
        )
