"""The computations between the engine's jobs, up to the Green's function.

Each of them, except the procedures, is recorded by the calculation function of the same name, which has the same
parameters.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
from ase import Atoms, units

from aiida_ilgf.errors import ConvergenceError, IlgfWarning, InputError
from aiida_ilgf.green.diagnostics import diagnose, line_tail_warning, solve_green
from aiida_ilgf.green.follow import followed
from aiida_ilgf.green.stability import UnstableError
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.cells import candidate_cells, reference_cells
from aiida_ilgf.lattice.build.grains import is_perfect, is_strained, orient, with_relaxed
from aiida_ilgf.lattice.crystal import primitive, restored, transformed
from aiida_ilgf.lattice.harmonic.collective import fitting
from aiida_ilgf.lattice.harmonic.displacements import Displacements, bulk_supercell, interface_supercell
from aiida_ilgf.lattice.harmonic.elasticity import strained_cells, stress_strain_constants
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.harmonic.joining import join
from aiida_ilgf.lattice.identify.given import read_bicrystal, smallest_periods
from aiida_ilgf.lattice.identify.locate import perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.relax import lowest_interface
from aiida_ilgf.procedure import Procedure, Result
from aiida_ilgf.relaxation.cell.descent import relaxing_cells
from aiida_ilgf.study.chain.values import (
    Instability,
    JoinedConstants,
    LocatedInterface,
    MeasuredConstants,
    OrientedGrains,
    SolvedGreen,
)
from aiida_ilgf.study.dft.moments import keeping_moments, warn_of_changes
from aiida_ilgf.study.settings import ForceConstantSettings, GreenSettings

_LEFT_STRESS = 0.2
"""A residual stress in GPa that no protocol leaves, unless the plane-wave basis is too small."""


def batch_of(structure: Atoms) -> list[Atoms]:
    """Return a structure in the form that the engines take."""
    return [structure]


def restore_crystal(start: Atoms, relaxed: list[Atoms]) -> Atoms:
    """Return a relaxed crystal with the orientation, kinds and symmetry that it started with."""
    return restored(relaxed[0], start)


def structure_of(constants: MeasuredConstants) -> Atoms:
    """Return the structure to which force constants belong."""
    return constants.constants.crystal


def _system(interface: Interface, line: Sequence[float] | None, kind: str) -> dict[str, Any]:
    return {'interface': kind, 'plane': list(interface.indices or ()), 'line': list(line or ())}


def orient_grains(
    crystal: Atoms, interface: Interface, line: Sequence[float] | None = None, upper_crystal: Atoms | None = None
) -> dict[str, Any]:
    """Return the ``grains`` of an interface, with any ``strained`` cells to relax, or the perfect ``bicrystal``."""
    grains = orient(crystal, interface, tuple(line or ()), upper_crystal)
    if is_perfect(grains):
        system = _system(interface, line, 'none')
        return {'bicrystal': LocatedInterface(perfect_bicrystal(grains), grains.lower, 0.0, system)}
    named = next((key for key in ('twin', 'fault', 'tilt', 'twist') if getattr(interface, key)), 'grain boundary')
    outputs = {'grains': OrientedGrains(grains, _system(interface, line, 'two-phase' if upper_crystal else named))}
    strained = [cell for cell, flag in zip((grains.lower, grains.upper), is_strained(grains), strict=True) if flag]
    return {**outputs, 'strained': strained} if strained else outputs


def _candidates(grains: Grains, system: dict[str, Any], cells: list[Atoms]) -> dict[str, Any]:
    references = reference_cells(grains, cells[0].cell[2, 2])
    return {'grains': OrientedGrains(grains, system), 'cells': cells, 'references': list(references)}


def build_candidates(
    grains: OrientedGrains,
    interface: Interface,
    relaxed: list[Atoms] | None = None,
    results: list[Result] | None = None,
) -> dict[str, Any]:
    """Return the shaken ``cells`` to relax and the bulk ``references``, given any strained grains ``relaxed``."""
    if not all(result.converged for result in results or ()):
        raise ConvergenceError(
            'A crystal was strained to match the other one, and its relaxation normal to the interface did not '
            'converge. Lower interface.max_strain.'
        )
    pair, done = grains.grains, list(relaxed or ())
    cells = zip((pair.lower, pair.upper), is_strained(pair), strict=True)
    pair = with_relaxed(pair, *(done.pop(0) if flag and done else cell for cell, flag in cells))
    return _candidates(pair, grains.system, candidate_cells(pair, interface))


def follow_mode(bicrystal: LocatedInterface, mode: Instability) -> dict[str, Any]:
    """Return an unstable interface pushed along its mode, with the outputs of `build_candidates`."""
    grains, cell = followed(bicrystal.cell, bicrystal.bicrystal, mode.mode)
    # A given cell may have any orientation, but the engine needs the interface normal along z.
    return _candidates(grains, bicrystal.system, [transformed(cell, bicrystal.bicrystal.source_rotation)])


def relax_interface(
    cells: list[Atoms],
    slab: bool,
    max_force: float,
    max_stress: float,
    lower: MeasuredConstants,
    upper: MeasuredConstants | None = None,
) -> Procedure[dict[str, Any]]:
    """Relax cells one force call at a time, and return the ``structures`` with their ``results``."""
    crystals = [part.constants for part in (lower, upper) if part]
    results = yield from keeping_moments(
        relaxing_cells(cells, crystals, max_force, max_stress, is_slab=slab), 'interface'
    )
    return {'structures': [result.atoms for result in results], 'results': results}


def select_interface(
    grains: OrientedGrains, cells: list[Atoms], results: list[Result], references: list[Result]
) -> LocatedInterface:
    """Return the lowest of the relaxed cells, with its interface located."""
    pair, good = grains.grains, {index: result for index, result in enumerate(results) if result.converged}
    if failed := len(cells) - len(good):
        _warn(
            f'{failed} of {len(cells)} candidates for the interface did not relax, so a structure of lower energy may '
            'have been missed.'
        )
    crystals = zip(references, (pair.lower, pair.upper), strict=True)
    bulk = [result.energy / len(result.forces) * len(crystal) for result, crystal in crystals]
    residual = max(np.abs(result.forces).max() for result in good.values())
    energies = [result.energy for result in good.values()]
    lowest = lowest_interface([cells[index] for index in good], energies, pair, bulk, residual)
    if (stress := max(abs(result.stress[2, 2]) for result in good.values()) / units.GPa) > _LEFT_STRESS:
        _warn(f'The relaxed interface has a residual normal stress of {stress:.1f} GPa. With DFT, raise ecutwfc.')
    if lowest.energy < -0.05 and grains.system['interface'] == 'two-phase':
        _warn('The interface energy is negative, so with this engine the two phases tend to mix.')
    elif lowest.energy < -0.05:
        _warn(
            'The interface energy is negative. Either the crystal is not the stable phase, or the DFT calculation '
            'needs more k-points.'
        )
    return LocatedInterface(lowest.bicrystal, lowest.cell, lowest.energy, grains.system)


def _warn(text: str) -> None:
    warnings.warn(text, IlgfWarning, stacklevel=2)


def locate_interface(
    structure: Atoms, crystal: Atoms, interface: Interface, line: Sequence[float], upper_crystal: Atoms | None = None
) -> LocatedInterface:
    """Return the interface in a periodic cell or slab that was built elsewhere."""
    bicrystal = read_bicrystal(structure, interface, tuple(line), crystal, upper_crystal)
    return LocatedInterface(bicrystal, smallest_periods(structure, bicrystal), None, _system(interface, line, 'given'))


def cell_of(bicrystal: LocatedInterface) -> list[Atoms]:
    """Return the cell of a given interface, turned into the frame, for an engine to relax."""
    return [transformed(bicrystal.cell, bicrystal.bicrystal.source_rotation)]


def turn_back(bicrystal: LocatedInterface, relaxed: list[Atoms]) -> Atoms:
    """Return the relaxed cell of `cell_of` in the axes in which it was given."""
    return transformed(relaxed[0], bicrystal.bicrystal.source_rotation.T)


def grain_of(bicrystal: LocatedInterface, side: str) -> Atoms:
    """Return the ``lower`` or ``upper`` crystal as it is in the interface: turned, and strained to fit."""
    return getattr(bicrystal.bicrystal.grains, side)


def _displacements(
    structure: Atoms | LocatedInterface, size: float, amplitude: float, line_size: float | None
) -> Displacements:
    if isinstance(structure, LocatedInterface):
        return Displacements(structure.cell, interface_supercell(structure.cell, size, line_size), amplitude)
    crystal = primitive(structure)
    return Displacements(crystal, bulk_supercell(crystal, size), amplitude)


def displace(
    structure: Atoms | LocatedInterface, size: float, amplitude: float, line_size: float | None = None
) -> list[Atoms]:
    """Return the supercell of a crystal or an interface, followed by its symmetry-distinct displacements."""
    plan = _displacements(structure, size, amplitude, line_size)
    return [plan.undisplaced(), *plan.structures()]


def strain(structure: Atoms) -> list[Atoms]:
    """Return the uniformly strained cells whose stresses give a crystal's elastic constants."""
    return list(strained_cells(primitive(structure)))


def collect_force_constants(
    structure: Atoms | LocatedInterface,
    size: float,
    amplitude: float,
    results: list[Result],
    strained: list[Result] | None = None,
    line_size: float | None = None,
) -> MeasuredConstants:
    """Return the force constants from the results of `displace`, and elastic constants from those of `strain`."""
    rest, *moved = results
    plan = _displacements(structure, size, amplitude, line_size)
    warn_of_changes(zip(repeat(plan.undisplaced()), results))
    constants = plan.force_constants([result.forces - rest.forces for result in moved], rest.stress)
    if isinstance(structure, LocatedInterface):
        _check_length(structure, constants, size, line_size)
    measured = MeasuredConstants(constants, None, structure.system if isinstance(structure, LocatedInterface) else {})
    return add_stress_strain(measured, strained) if strained else measured


def _check_length(structure: LocatedInterface, constants: ForceConstants, size: float, line_size: float | None) -> None:
    """Warn if a supercell of several periods is too short for the force constants to decay along the line."""
    periods, bicrystal = interface_supercell(structure.cell, size, line_size)[1, 1], structure.bicrystal
    if periods == 1:
        return
    if text := line_tail_warning(constants.tail(bicrystal.source_rotation[1], periods * bicrystal.periods[1, 1])):
        _warn(text)


def fit_collective(
    structure: LocatedInterface,
    size: float,
    amplitude: float,
    lower: MeasuredConstants,
    upper: MeasuredConstants | None = None,
    line_size: float | None = None,
) -> Procedure[MeasuredConstants]:
    """Displace all atoms of an interface at once, and fit how its force constants differ from its crystals'."""
    procedure = fitting(
        bicrystal=structure.bicrystal,
        cell=structure.cell,
        size=size,
        amplitude=amplitude,
        lower=lower.constants,
        upper=(upper or lower).constants,
        line_size=line_size,
    )
    fit = yield from keeping_moments(procedure, 'interface')
    if fit.warning:
        _warn(fit.warning)
    _check_length(structure, fit.constants, size, line_size)
    return MeasuredConstants(fit.constants, None, {**structure.system, 'fit_error': float(fit.error)})


def add_stress_strain(constants: MeasuredConstants, strained: list[Result]) -> MeasuredConstants:
    """Return force constants with the elastic constants from the results of `strain` beside them."""
    return replace(constants, stress_strain=stress_strain_constants([result.stress for result in strained]))


def join_force_constants(
    bicrystal: LocatedInterface,
    lower: MeasuredConstants,
    upper: MeasuredConstants | None = None,
    interface: MeasuredConstants | None = None,
    settings: ForceConstantSettings | None = None,
) -> JoinedConstants:
    """Return the force constants of the infinite bicrystal, projected onto the sum rules."""
    settings, measured = settings or ForceConstantSettings(), (lower.stress_strain, (upper or lower).stress_strain)
    if settings.elastic == 'constrain' and any(matrix is None for matrix in measured):
        raise InputError(
            'The setting "force_constants.elastic: constrain" needs elastic constants from stress-strain '
            'calculations, and none were computed. Give an engine to compute them, or set force_constants.elastic: '
            'skip.',
            'elastic',
        )
    joined = join(
        bicrystal.bicrystal,
        lower.constants,
        upper.constants if upper else None,
        interface.constants if interface else None,
        tolerance=settings.region_tolerance,
        clamped=measured if settings.elastic == 'constrain' else (None, None),
    )
    return JoinedConstants(joined, measured)


def solve_green_function(
    constants: JoinedConstants, settings: GreenSettings | None = None, given: Sequence[str] | None = None
) -> dict[str, Any]:
    """Return the ``green_function`` with its diagnostics or, if there is none, the ``unstable_mode``.

    ``given`` names the parts whose force constants the study did not compute, so that the advice fits them.
    """
    settings, joined = settings or GreenSettings(), constants.joined
    try:
        green = solve_green(joined, method=settings.method, tolerance=settings.tolerance, reach=settings.reach)
    except UnstableError as error:
        return {'unstable_mode': Instability(error.mode, error.in_bulk, str(error))}
    return {'green_function': SolvedGreen(green, diagnose(joined, green, constants.stress_strain, given=given or ()))}
