"""Join the force constants of an interface cell to those of its two crystals."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from scipy import sparse

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array, minimum_image, placed, reduced_cell
from aiida_ilgf.lattice.harmonic import sum_rules
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants, Couplings
from aiida_ilgf.lattice.harmonic.elasticity import elastic_constants, standard_constants, stiffness
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants, summed_pairs
from aiida_ilgf.lattice.identify.transfer import aligned

_SAME_SITE = 0.35
"""Distance in Å within which an atom of the interface cell is identified with a site of the bicrystal."""

_SPAN_MARGIN = 1.0
"""How much an interface may stretch a pair along z, in Å."""

_POOR_EDGE = 0.03
"""Mismatch at the edges of the interface zone above which the user is warned."""


@dataclass(frozen=True, eq=False)
class Joined:
    """The force constants of a bicrystal, with measures of how well the bulk and interface parts match."""

    constants: BicrystalForceConstants
    bulk_correction: float
    """Largest change of a bulk force constant by the sum rules, in eV/Å²."""
    interface_correction: float
    """The same for the joined force constants near the interface."""
    mismatch: Array
    """The difference of each measured row from the bulk: the larger of the difference in force constants, relative to
    the largest bond, and the difference in position in Å."""
    edge_mismatch: float
    """The larger of the mismatches of the two layers at which the bulk force constants take over."""
    elastic: Array
    """Voigt matrices of the lower and upper crystal in GPa, in the axes of their own force constants, (2, 6, 6)."""
    clamped: Array
    """The same without sublattice shifts."""
    bulk_tail: float = 0.0
    """The largest bulk force constant near the edge of its supercell, relative to the largest bond."""
    interface_tail: float = 0.0
    """The same for the interface cell, across the line."""
    constraint_correction: float = 0.0
    """Largest change of a bulk force constant by imposed elastic constants, in eV/Å²."""
    standard: Array | None = None
    """``elastic`` in the standard axes of tabulated constants: x along each crystal's a, and y in the plane of its a
    and b."""


def join(
    bicrystal: Bicrystal,
    lower: ForceConstants,
    upper: ForceConstants | None = None,
    interface: ForceConstants | None = None,
    *,
    tolerance: float = 1e-3,
    clamped: tuple[Array | None, Array | None] = (None, None),
) -> Joined:
    """Return the force constants of the infinite bicrystal, projected onto the sum rules.

    :param bicrystal: The relaxed interface, or a perfect crystal.
    :param lower: The force constants of the lower crystal, in any cell and orientation.
    :param upper: Those of the upper crystal, unless ``lower`` serves for both.
    :param interface: Those of the structure in which the bicrystal was found. A perfect crystal needs none. If
        their supercell is several periods long, they also give the response to waves along the line.
    :param tolerance: The interface zone ends where its rows match the bulk within this fraction of the largest
        interatomic force constant, and their positions match within the same number of Å.
    :param clamped: For each crystal, clamped-ion elastic constants to impose: a Voigt matrix (6, 6) in GPa, in the
        axes of its force constants.
    """
    if interface is None and not bicrystal.is_perfect:
        raise InputError(
            'An interface needs force constants of its own. Give them in the argument interface.', 'interface'
        )
    grains = bicrystal.grains
    first = _bulk(lower, clamped[0])
    second = first if upper is None else _bulk(upper, clamped[1])
    bulks, corrections, constraints = (first[0], second[0]), (first[1], second[1]), (first[2], second[2])
    bulk_tail = max(bulk.tail() for bulk in bulks)
    turned = [aligned(*pair, grains.rotation) for pair in zip(bulks, (grains.lower, grains.upper), strict=True)]
    constants = BicrystalForceConstants(
        bicrystal,
        lower=layer_couplings(bicrystal, turned[0], bicrystal.below, -len(bicrystal.below)),
        upper=layer_couplings(bicrystal, turned[1], bicrystal.above, len(bicrystal.junction)),
        interface=Couplings(np.zeros((0, 3), dtype=int), np.zeros((0, 3, 3))),
        window=range(len(bicrystal.junction)),
        region=range(0),
        stiffness=np.array([stiffness(part) for part in turned]),
        crystals=tuple(turned),
    )
    correction, mismatch, edge, tail = 0.0, np.zeros(0), 0.0, 0.0
    if interface is None or bicrystal.is_perfect:
        window = range(constants.block_sizes[1])  # just enough to keep the two half-crystals apart
        constants = replace(constants, interface=_placed_couplings(bicrystal, turned[0], window), window=window)
    else:
        atomic = _placed_couplings(bicrystal, _in_frame(interface, bicrystal), bicrystal.measured, summed=False)
        if bulk_tail:
            atomic = _within_bulk_range(constants, atomic)
        measured = Couplings(*summed_pairs(atomic.keys[:, :3], atomic.blocks))
        mismatch = _mismatch(constants, measured)
        tail = interface.tail(bicrystal.source_rotation[0])
        region, edge = _region(bicrystal, mismatch, tolerance)
        constants, correction = _merged(replace(constants, region=region), measured)
        if _spans_periods(interface, bicrystal):
            constants = replace(constants, unsummed=_unsummed(constants, atomic))
    elastic, stiff = (np.array([elastic_constants(bulk, clamped=flag) for bulk in bulks]) for flag in (False, True))
    standard = np.array([standard_constants(*pair) for pair in zip(turned, grains.axes, strict=True)])
    measures = max(corrections), correction, mismatch, edge, elastic, stiff, bulk_tail, tail, max(constraints)
    return Joined(constants, *measures, standard)


def _bulk(raw: ForceConstants, clamped: Array | None) -> tuple[ForceConstants, float, float]:
    """Return a crystal's final force constants, and how much the sum rules and the constraint each changed them."""
    constants, correction = sum_rules.projected(raw)
    constants, constraint = (constants, 0.0) if clamped is None else sum_rules.projected(constants, clamped)
    return constants, correction, constraint


def _spans_periods(interface: ForceConstants, bicrystal: Bicrystal) -> bool:
    """Tell whether the force constants come from a supercell that does not repeat after one period along the line."""
    if interface.supercell is None:
        return False
    cells = bicrystal.periods[1] @ bicrystal.source_rotation @ np.linalg.inv(interface.supercell)
    return bool(np.linalg.norm((cells - np.rint(cells)) @ interface.supercell) > _SAME_SITE)


def _unsummed(constants: BicrystalForceConstants, measured: Couplings) -> Couplings:
    """Return the couplings between single atoms of the window, joined in the same way as their sums."""
    bicrystal, (lower, upper) = constants.bicrystal, constants.crystals
    parts = replace(
        constants,
        lower=layer_couplings(bicrystal, lower, bicrystal.below, -len(bicrystal.below), summed=False),
        upper=layer_couplings(bicrystal, upper, bicrystal.above, len(bicrystal.junction), summed=False),
        interface=measured.select(np.zeros(0, dtype=int)),
    )
    return _merged(parts, measured)[0].interface


def _within_bulk_range(constants: BicrystalForceConstants, measured: Couplings) -> Couplings:
    """Drop the pairs that span more along z than the bulk's supercell does.

    The bulk has no corresponding pairs, and the noise of such a pair enters the stiffness of the slab with the square
    of its span.
    """
    (down, up), middle = constants.block_sizes, len(constants.bicrystal.junction)
    bulk = constants.couplings([*range(-2 * down, -down), *range(middle + up, middle + 2 * up)])
    span = np.abs(constants.vectors(bulk)[:, 2]).max()
    return measured.select(np.abs(constants.vectors(measured)[:, 2]) < span + _SPAN_MARGIN)


def _in_frame(constants: ForceConstants, bicrystal: Bicrystal) -> ForceConstants:
    turn, cell = bicrystal.source_rotation, constants.crystal
    cell = placed(cell, (cell.positions - bicrystal.source_origin) @ turn.T, cell.cell.array @ turn.T)
    return replace(constants, crystal=cell, blocks=turn @ constants.blocks @ turn.T)


def _placed_couplings(bicrystal: Bicrystal, constants: ForceConstants, rows: range, summed: bool = True) -> Couplings:
    """Return the couplings of rows, ``summed`` along the line or not, from a periodic structure that holds them."""
    crystal, origins = constants.crystal, bicrystal.row_positions(np.asarray(rows))
    gaps = minimum_image(origins[:, None] - crystal.positions, reduced_cell(crystal.cell.array))
    distances = np.linalg.norm(gaps, axis=2)
    if distances.min(axis=1).max() > _SAME_SITE:
        raise InputError(
            'The force constants belong to a different structure. Give the force constants of this bicrystal.'
        )
    row, pair = np.nonzero(distances.argmin(axis=1)[:, None] == constants.pairs[:, 0])
    sites, residuals = bicrystal.nearest_sites(ends := origins[row] + constants.vectors[pair])
    found = np.linalg.norm(residuals, axis=1) < _SAME_SITE  # the others lie beyond the cell's second interface
    keys = np.column_stack([row + rows.start, sites])
    if not summed:
        along = ends[:, 1] - bicrystal.row_positions(sites[:, 0])[:, 1] - sites[:, 1] * bicrystal.periods[0, 1]
        keys = np.column_stack([keys, np.rint(along / bicrystal.periods[1, 1]).astype(int)])
    return Couplings(*summed_pairs(keys[found], constants.blocks[pair[found]]))


def layer_couplings(
    bicrystal: Bicrystal, constants: ForceConstants, layer: Atoms, start: int, summed: bool = True
) -> Couplings:
    """Return the couplings of a layer, whose first row is ``start``, in its own infinite crystal."""
    crystal = Bicrystal(bicrystal.grains, placed(layer, layer.positions - layer.cell[2]), layer[:0], layer)
    couplings = _placed_couplings(crystal, constants, range(len(layer)), summed)
    couplings.keys[:, :2] += start
    return couplings


def _bulk_couplings(constants: BicrystalForceConstants, rows: range) -> Couplings:
    """Return the bulk's values for all pairs that start in ``rows`` and stay within one half-crystal."""
    couplings = replace(constants, window=range(len(constants.bicrystal.junction))).couplings(rows)
    return couplings.select(_in_one_crystal(constants.bicrystal, couplings.keys))


def _in_one_crystal(bicrystal: Bicrystal, keys: Array) -> Array:
    return bicrystal.sides(keys[:, 0]) * bicrystal.sides(keys[:, 1]) == 1


def _mismatch(constants: BicrystalForceConstants, measured: Couplings) -> Array:
    """Return, for each measured row, the error made by giving it the bulk's values. It is 1 in the junction."""
    bicrystal, rows = constants.bicrystal, constants.bicrystal.measured
    bulk = _bulk_couplings(constants, rows)
    keys, gaps = summed_pairs(np.vstack([measured.keys, bulk.keys]), np.vstack([measured.blocks, -bulk.blocks]))
    inward = (keys[:, 1] - keys[:, 0]) * bicrystal.sides(keys[:, 0]) <= 0
    counted = inward & _in_one_crystal(bicrystal, keys) & ~sum_rules.is_on_site(keys)
    bond = np.abs(bulk.blocks[~sum_rules.is_on_site(bulk.keys)]).max(initial=1e-12)
    mismatch = np.maximum(bicrystal.sides(np.asarray(rows)) == 0, np.linalg.norm(bicrystal.offsets, axis=1))
    np.maximum.at(mismatch, keys[counted, 0] - rows.start, np.abs(gaps[counted]).max(axis=(1, 2)) / bond)
    return mismatch


def _region(bicrystal: Bicrystal, mismatch: Array, tolerance: float) -> tuple[range, float]:
    """Return the interface zone, and the mismatch of the layers at which the bulk takes over."""
    rows = np.asarray(bicrystal.measured)
    unlike = rows[mismatch > tolerance]
    region = range(int(unlike.min(initial=0)), int(unlike.max(initial=len(bicrystal.junction) - 1)) + 1)
    low, high = len(bicrystal.below), len(bicrystal.above)
    start, stop = max(region.start - low - rows[0], 0), min(region.stop + high - rows[0], len(rows))
    edge = float(max(mismatch[start : start + low].max(), mismatch[-high + stop : stop].max(initial=0)))
    if text := edge_warning(edge, bicrystal):
        warnings.warn(text, IlgfWarning, stacklevel=3)
    return region, edge


def edge_warning(mismatch: float, bicrystal: Bicrystal) -> str | None:
    """Return the warning for a mismatch at the edges of the interface zone, if it is large enough."""
    if mismatch <= _POOR_EDGE:
        return None
    if np.isclose(np.linalg.norm(bicrystal.offsets, axis=1), mismatch, rtol=1e-9).any():  # it is the offset of a row
        difference = f'the atomic positions differ by {mismatch:.2f} Å'
    else:
        difference = f'the force constants differ by {mismatch:.0%} of the largest one'
    return (
        f'The edges of the interface zone differ from the bulk: {difference}. The slab is too thin, or the supercells '
        'are too small or inconsistent with each other. If the study computes the force constants, raise '
        'interface.thickness, or force_constants.bulk_size and interface_size. If the structure or the force constants '
        'come from a file, compute them again in a larger cell.'
    )


def _window(constants: BicrystalForceConstants, rows: Array) -> range:
    """Return the whole layers that hold ``rows`` and all rows whose bulk couplings reach out of their half-crystal."""
    bicrystal, middle = constants.bicrystal, len(constants.bicrystal.junction)
    down, up = constants.block_sizes
    low, high = len(bicrystal.below), len(bicrystal.above)
    start = min(int(rows.min()) // low * low, -down)
    return range(start, middle + max(-((middle - 1 - int(rows.max())) // high) * high, up))


def _merged(constants: BicrystalForceConstants, measured: Couplings) -> tuple[BicrystalForceConstants, float]:
    """Combine the measured values in the interface zone and across the junction with the bulk values elsewhere, and
    impose the sum rules.
    """
    bicrystal, region = constants.bicrystal, constants.region

    def is_bulk(keys: Array) -> Array:
        return _in_one_crystal(bicrystal, keys) & ~np.isin(keys[:, :2], region).all(axis=1)

    own = measured.select(~is_bulk(measured.keys))
    window = _window(constants, np.append(own.keys[:, :2], 0))
    bulk = _bulk_couplings(constants, window)
    bulk = bulk.select(is_bulk(bulk.keys))
    # A pair that leaves the measured rows is known from one end only, and must not be halved by the mean of both.
    weights = np.where(np.isin(own.keys[:, 1], bicrystal.measured), 1, 2)[:, None, None]
    keys, blocks = sum_rules.symmetric_pairs(own.keys, own.blocks * weights)
    apart = bulk.select(~sum_rules.is_on_site(bulk.keys))
    keys, blocks = np.vstack([keys, apart.keys]), np.vstack([blocks, apart.blocks])
    before = np.vstack([own.keys, apart.keys]), np.vstack([own.blocks, apart.blocks])

    translation = sum_rules.translation_rules(keys)
    axes = np.eye(3) if keys.shape[1] == 4 else np.eye(3)[1:2]  # a column can only turn about the line
    rotation = sum_rules.rotation_rules(keys, constants.vectors(Couplings(keys, blocks)), axes)
    blocks = sum_rules.least_change(keys, blocks, sparse.vstack([translation, rotation], format='csr'))
    # The rules can conflict by the offsets of rows outside the window. Translation invariance then takes precedence.
    after = Couplings(*sum_rules.with_on_site(keys, sum_rules.least_change(keys, blocks, translation)))
    # A bulk row with neighbors across the interface has an on-site block that differs from the bulk. That difference
    # does not count as a correction.
    compared = after.select(~(sum_rules.is_on_site(after.keys) & is_bulk(after.keys)))
    correction = sum_rules.largest_change(before, (compared.keys, compared.blocks))
    return replace(constants, interface=after, window=window), correction
