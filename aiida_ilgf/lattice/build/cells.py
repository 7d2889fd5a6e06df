"""Periodic cells with two grains: the starting structures of an interface, and its energy."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms, units

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice import layers
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.build.crowding import Crowding, overlap
from aiida_ilgf.lattice.build.grains import is_perfect
from aiida_ilgf.lattice.build.joints import CLOSEST, Joint, joints, shift_grid
from aiida_ilgf.lattice.crystal import (
    SYMMETRY_TOLERANCE,
    Array,
    cartesian_rotations,
    placed,
    symmetry,
    transformed,
    with_kinds,
)
from aiida_ilgf.lattice.identify.templates import lower_share
from aiida_ilgf.lattice.interface import Interface

MILLIJOULE_PER_SQUARE_METER = 1e-3 * units.J / units.m**2

CLEANING_TOLERANCE = 2e-3
"""Distance in Å up to which a relaxed cell's departure from a symmetry counts as noise."""
_SOFT_STIFFNESS = 0.1
"""Stiffness in eV/Å² of a slab's soft shear modes."""
_NO_ENERGY = (
    'made of whole formula units of its crystals, so its energy depends on chemical potentials. Choose a '
    'stoichiometric interface, or give your own structure under the key "bicrystal".'
)


def candidate_cells(grains: Grains, interface: Interface) -> list[Atoms]:
    """Return the randomly displaced periodic cells to relax, in order of increasing atomic overlap. Their first two
    vectors are t1 and t2.

    The requested interface lies near the middle of the cell. If a symmetry of the two crystals allows it, the second
    interface is the image of the first, including its random displacements. Cells whose interface energy is not defined
    are omitted.
    """
    if is_perfect(grains):
        raise InputError('A perfect crystal has no interface to relax. Give a twin, tilt or fault.', 'interface')
    operations = _operations(grains)
    whole: list[tuple[Atoms, bool]] = []
    for joint in joints(grains, interface):
        cell = next(filter(None, (_doubled(joint, operation, interface) for operation in operations)), None)
        found = (cell or _stacked(joint, grains, interface), cell is not None)
        if _amounts(found[0], grains) is not None:
            whole.append(found)
        if len(whole) == interface.candidates:
            break
    if not whole:
        raise InputError(f'No periodic cell of this interface is {_NO_ENERGY}', 'interface')
    cells, alike = zip(*whole, strict=True)
    if not all(alike):
        warnings.warn(
            'No symmetry relates the two interfaces of the periodic cell, so the reported interface energy is the '
            'mean of their two energies.',
            IlgfWarning,
            stacklevel=2,
        )
    return list(cells)


def reference_cells(grains: Grains, height: float) -> list[Atoms]:
    """Return each perfect crystal in a cell like the candidates', so that errors of k-points and grids cancel."""
    cells = []
    for crystal in (grains.lower, grains.upper):
        count = max(round(height / crystal.cell[2, 2]), 1)
        points = np.outer(range(count), crystal.cell[2])[:, None] + layers.in_plane_points(crystal, grains.periods)
        positions = (points.reshape(-1, 1, 3) + crystal.positions).reshape(-1, 3)
        cell = np.vstack([grains.periods, layers.wrapped(count * crystal.cell.array[2:], grains.periods)])
        cells.append(placed(crystal[np.arange(len(positions)) % len(crystal)], positions, cell))
    return cells


def interface_energy(cell: Atoms, energy: float, grains: Grains, bulk_energies: Sequence[float]) -> float:
    """Return the energy in mJ/m² of each of a periodic cell's two interfaces.

    ``energy`` is that of the cell, and ``bulk_energies`` are those of ``grains.lower`` and ``grains.upper``, in eV.
    """
    amounts = _amounts(cell, grains)
    if amounts is None:
        raise InputError(f'The cell {cell.get_chemical_formula()} is not {_NO_ENERGY}', 'interface')
    scale = 1 / (2 * layers.area(cell.cell.array) * MILLIJOULE_PER_SQUARE_METER)
    if np.linalg.matrix_rank(_compositions(grains)) == 1:
        # The composition does not determine how many atoms each grain has, so they are counted in the structure.
        sizes = np.array([len(grains.lower), len(grains.upper)])
        difference = float(np.diff(np.asarray(bulk_energies) / sizes)[0])
        share = lower_share(cell, grains) if abs(difference) > 1e-9 else 0.5
        amounts = len(cell) * np.array([share, 1 - share]) / sizes
        spread = abs(difference) * layers.layer_size(grains.lower, grains.periods) * scale
        if spread > 1:
            warnings.warn(
                f'The two crystals have the same composition, but their energies differ by {abs(difference):.3g} eV '
                'per atom. The interface energy therefore depends on where the dividing surface between the crystals '
                f'is placed: moving that surface by one layer changes the interface energy by {spread:.0f} mJ/m².',
                IlgfWarning,
                stacklevel=2,
            )
    return float((energy - amounts @ bulk_energies) * scale)


def cleaned(cell: Atoms, residual: float = 0.0) -> Atoms:
    """Return a relaxed cell with its approximate symmetry made exact, and with t1 and t2 unchanged.

    A relaxation to a ``residual`` force in eV/Å leaves part of the initial random displacements in the soft modes. This
    lowers the symmetry, and would multiply the number of displacements needed for the force constants. If a symmetry is
    restored that should have stayed broken, the stability check detects it.
    """
    return layers.evened(with_kinds(cell), float(np.clip(residual / _SOFT_STIFFNESS, CLEANING_TOLERANCE, 0.1)))


def _compositions(grains: Grains) -> Array:
    return np.array([np.bincount(crystal.numbers, minlength=119) for crystal in (grains.lower, grains.upper)]).T


def _amounts(cell: Atoms, grains: Grains) -> Array | None:
    """Return numbers of lower and upper cells that hold the same elements as a cell, or None if there are none."""
    compositions, counts = _compositions(grains), np.bincount(cell.numbers, minlength=119)
    amounts = np.linalg.lstsq(compositions, counts, rcond=1e-9)[0]
    return amounts if np.allclose(compositions @ amounts, counts, rtol=0, atol=1e-6) else None


def _operations(grains: Grains) -> list[Array]:
    """Return the operations of order two that keep the periods and may relate the two interfaces, best first.

    The 180° rotation about z comes first, because it keeps t3 along z however the grains slide.
    """
    own = cartesian_rotations(grains.lower, symmetry(grains.lower)).round(12)
    flips = [matrix for matrix in own if matrix[2, 2] < -1 + 1e-6 and np.allclose(matrix @ matrix, np.eye(3))]
    flips.sort(key=lambda matrix: (-round(np.trace(matrix)), *matrix.ravel().round(4)))
    operations = [layers.HALF_TURN, *flips, np.eye(3), np.diag([-1.0, 1, 1]), np.diag([1.0, -1, 1])]
    return [matrix for matrix in operations if layers.same_lattice(grains.periods @ matrix.T, grains.periods)]


def _doubled(joint: Joint, operation: Array, interface: Interface) -> Atoms | None:
    """Return the cell made of the slab from mid-grain to mid-grain and its image, or None if the operation fails."""
    lower, upper, half = joint.lower, joint.upper, interface.thickness / 2
    if operation[2, 2] > 0:  # it must exchange the grains
        shift = layers.shift_between(transformed(lower, operation), upper)
        if shift is None:
            return None
        shift = _raised(shift, upper, 2 * half, 2 * max(-joint.bottom, joint.top))
        low = -shift[2] / 2 - SYMMETRY_TOLERANCE
        slab = _shaken(joint.slab(low, low + shift[2]), interface)
        image, t3 = slab, operation @ shift + shift
    else:  # it must turn each grain over in place
        under, over = (layers.shift_between(transformed(crystal, operation), crystal) for crystal in (lower, upper))
        if under is None or over is None:
            return None
        under, shift = (
            -_raised(-under, lower, 2 * half, -2 * joint.bottom),
            _raised(over, upper, 2 * half, 2 * joint.top),
        )
        slab = joint.slab(under[2] / 2 - SYMMETRY_TOLERANCE, shift[2] / 2 + SYMMETRY_TOLERANCE)
        inner = abs(slab.positions[:, 2, None] - [under[2] / 2, shift[2] / 2]).min(axis=1) > SYMMETRY_TOLERANCE
        image = _shaken(slab[inner], interface)
        slab, t3 = slab[~inner] + image, operation @ under + shift
    return _periodic(slab + placed(image, image.positions @ operation.T + shift), joint.periods, t3)


def _raised(shift: Array, crystal: Atoms, height: float, least: float) -> Array:
    """Add stacking vectors to a shift, to bring its z nearest to ``height`` while it stays above ``least``."""
    spacing = crystal.cell[2, 2]
    steps = max(np.floor((height - shift[2]) / spacing + 0.5001), np.floor((least - shift[2]) / spacing + 1.0001))
    return shift + steps * crystal.cell[2]


def _stacked(joint: Joint, grains: Grains, interface: Interface) -> Atoms:
    """Return the cell of two grains of whole layers, with the second interface at its least crowded shift."""
    depths = [max(round(interface.thickness / c.cell[2, 2]), 1) * c.cell[2, 2] for c in (joint.lower, joint.upper)]
    slab = joint.slab(joint.bottom - depths[0], joint.top + depths[1])
    crowding, heights = Crowding(grains), slab.positions[:, 2]
    first, last = slab[heights < heights[0] + crowding.reach], slab[heights > heights[-1] - crowding.reach]
    rise = slab.positions[-1] - slab.positions[0]
    rise[2] += (_gap(joint.lower, joint.bottom) + _gap(joint.upper, joint.top)) / 2
    trials = rise + shift_grid(grains, interface.shifts)
    t3 = min(trials, key=lambda t3: round(overlap(crowding.ratios(last + layers.moved(first, t3))), 5))
    while crowding.ratios(last + layers.moved(first, t3))[0] < min(CLOSEST, crowding.ratios(last)[0]):
        t3 = t3 + np.array([0, 0, 0.1])
    return _periodic(_shaken(slab, interface), joint.periods, t3)


def _gap(crystal: Atoms, cut: float) -> float:
    """Return the distance between the atomic planes on either side of a cut."""
    spacing = crystal.cell[2, 2]
    return float(spacing - np.ptp((crystal.positions[:, 2] - cut) % spacing))


def _shaken(atoms: Atoms, interface: Interface) -> Atoms:
    moves = np.random.default_rng(interface.seed).uniform(-1, 1, (len(atoms), 3))
    return placed(atoms, atoms.positions + interface.shake * moves)


def _periodic(atoms: Atoms, periods: Array, t3: Array) -> Atoms:
    """Return the cell with z = 0 moved to its middle, and its atoms inside it and sorted by z."""
    cell = placed(
        atoms, atoms.positions + np.array([0, 0, t3[2] / 2]), np.vstack([periods, layers.wrapped(t3, periods)])
    )
    cell.pbc = True
    cell.wrap(eps=1e-5)
    return cell[layers.rising(cell.positions)]
