"""Crystals as ``ase.Atoms``: their kinds, symmetry, primitive and conventional cells.

A *kind* distinguishes atoms of one element, such as the two spins of an antiferromagnet. Its name is kept in
``atoms.arrays['kind']``, and all atoms of a kind share one element and one initial magnetic moment.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import spglib
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import cell_to_cellpar, minkowski_reduce
from numpy.typing import NDArray
from scipy.spatial import KDTree

from aiida_ilgf.errors import InputError

Array = NDArray[Any]

SYMMETRY_TOLERANCE = 1e-3
"""Distance in Å within which two positions count as related by symmetry."""


def kinds(atoms: Atoms) -> Array:
    """Return each atom's kind name. Unnamed atoms are told apart by element, tag and magnetic moment."""
    if 'kind' in atoms.arrays:
        return np.asarray(atoms.arrays['kind'], dtype='U16')
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim > 1:
        raise InputError('The crystal has non-collinear magnetic moments. Give one number for each atom.', 'crystal')
    keys = list(zip(atoms.get_chemical_symbols(), atoms.get_tags(), -moments.round(3), strict=True))
    names = {}
    for key in set(keys):
        siblings = sorted(other for other in set(keys) if other[0] == key[0])
        names[key] = key[0] if len(siblings) == 1 else f'{key[0]}{siblings.index(key) + 1}'
    return np.array([names[key] for key in keys], dtype='U16')


def with_kinds(atoms: Atoms) -> Atoms:
    """Return a copy that holds only geometry, elements, kind names and any magnetic moments."""
    clean = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    clean.arrays['kind'] = kinds(atoms).copy()
    if atoms.get_initial_magnetic_moments().any():
        clean.set_initial_magnetic_moments(atoms.get_initial_magnetic_moments())
    return clean


def placed(atoms: Atoms, positions: Array, cell: Array | None = None) -> Atoms:
    """Return a copy with other positions, and optionally another cell."""
    moved = atoms.copy()
    moved.positions = positions
    if cell is not None:
        moved.cell = cell
    return moved


def transformed(atoms: Atoms, matrix: Array) -> Atoms:
    """Return a copy with every vector v replaced by ``matrix @ v``."""
    return placed(atoms, atoms.positions @ matrix.T, atoms.cell.array @ matrix.T)


def minimum_image(vectors: Array, cell: Array) -> Array:
    """Return short vectors modulo the rows of ``cell``. Exact for those that end near a lattice point."""
    return vectors - np.rint(vectors @ np.linalg.pinv(cell)) @ cell


def reduced_cell(cell: Array) -> Array:
    """Return the three shortest vectors that span the same lattice."""
    return np.asarray(minkowski_reduce(np.asarray(cell))[0])


def lattice_points(cell: Array, radius: float) -> Array:
    """Return the integer coordinates of all lattice vectors no longer than ``radius``, shortest first."""
    short, change = minkowski_reduce(np.asarray(cell))
    limits = np.floor(radius * np.linalg.norm(np.linalg.inv(short), axis=0) + 1e-9).astype(int)
    points = np.indices(2 * limits + 1).reshape(3, -1).T - limits
    lengths = np.linalg.norm(points @ short, axis=1)
    order = np.argsort(lengths, kind='stable')
    return points[order[lengths[order] <= radius]] @ change


def symmetry(atoms: Atoms, tolerance: float = SYMMETRY_TOLERANCE, *, by_element: bool = False) -> Any:
    """Return spglib's dataset of a periodic structure, with different kinds distinguished unless ``by_element``."""
    types = atoms.numbers if by_element else np.unique(kinds(atoms), return_inverse=True)[1]
    cell: Any = (atoms.cell.array, atoms.get_scaled_positions(), types)
    with warnings.catch_warnings():
        warnings.simplefilter('ignore', DeprecationWarning)  # spglib announces a change of its error handling
        try:
            dataset = spglib.get_symmetry_dataset(cell, tolerance)
        except spglib.SpglibError:
            dataset = None
    if dataset is None:
        raise InputError('The crystal has overlapping atoms or a flat cell. Check its cell and positions.', 'crystal')
    return dataset


def cartesian_rotations(crystal: Atoms, dataset: Any) -> Array:
    """Return the rotations of a symmetry dataset in Cartesian axes, (S, 3, 3)."""
    return crystal.cell.array.T @ dataset.rotations @ np.linalg.inv(crystal.cell.array.T)


def nearest_points(points: Array, among: Array) -> Array:
    """Return the index in ``among`` of the match of each point, both in fractional coordinates and modulo the cell."""
    # The second modulo maps the 1.0 that rounding makes of a tiny negative number to 0.
    return KDTree(among % 1 % 1, boxsize=1).query(points % 1 % 1)[1]


def symmetrized(atoms: Atoms, tolerance: float = SYMMETRY_TOLERANCE, *, like: Atoms | None = None) -> Atoms:
    """Average the cell and positions over the space group, which is that of ``like`` if given.

    The orientation, the origin and the order of the atoms stay as they are.
    """
    model = atoms if like is None else like
    dataset = symmetry(model, tolerance)
    cell, scaled = atoms.cell.array, atoms.get_scaled_positions(wrap=False)
    guide = model.get_scaled_positions(wrap=False)
    lengths = model.cell.lengths()
    tree = KDTree(guide * lengths % lengths % lengths, boxsize=lengths)  # twice, as −1e-17 % 1 is 1
    correction = np.zeros_like(scaled)
    for rotation, translation in zip(dataset.rotations, dataset.translations, strict=True):
        image = tree.query((guide @ rotation.T + translation) * lengths)[1]
        gaps = scaled @ rotation.T + translation - scaled[image]
        gaps -= np.rint(gaps)
        correction[image] += gaps - gaps.mean(axis=0)
    metric = np.mean([rotation.T @ cell @ cell.T @ rotation for rotation in dataset.rotations], axis=0)
    cell = _cell_with_metric(cell, metric)
    return placed(atoms, (scaled + correction / len(dataset.rotations)) @ cell, cell)


def _cell_with_metric(cell: Array, metric: Array) -> Array:
    """Return the cell with the given metric that a pure stretch makes of ``cell``."""
    inverse = np.linalg.inv(cell)
    values, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    return cell @ (axes * np.sqrt(values)) @ axes.T


def restored(relaxed: Atoms, start: Atoms) -> Atoms:
    """Return a relaxed crystal with the orientation, origin, kinds and symmetry that it started with."""
    cell = _cell_with_metric(start.cell.array, relaxed.cell.array @ relaxed.cell.array.T)
    scaled = start.get_scaled_positions(wrap=False)
    moves = relaxed.get_scaled_positions(wrap=False) - scaled
    moves -= np.rint(moves - moves[0])
    return symmetrized(placed(with_kinds(start), (scaled + moves - moves.mean(axis=0)) @ cell, cell), like=start)


def primitive(atoms: Atoms, tolerance: float = SYMMETRY_TOLERANCE) -> Atoms:
    """Return the smallest cell that keeps the kinds, in the same Cartesian axes and with the same origin."""
    dataset = symmetry(atoms, tolerance)
    first = np.unique(dataset.mapping_to_primitive, return_index=True)[1]
    small = with_kinds(atoms)[first]
    small.cell = reduced_cell(dataset.primitive_lattice)
    small.pbc = True
    return small


def conventional_axes(atoms: Atoms) -> Array:
    """Return the cell, as rows, to which Miller indices refer.

    This is the structure's own cell if that is a conventional one, and otherwise the standard conventional cell in the
    structure's Cartesian axes. Magnetic order does not enlarge it. If the standard cell has inequivalent settings, as
    in zincblende, the largest atom is put at the origin and the others get the lowest possible coordinates.
    """
    dataset = symmetry(atoms, by_element=True)
    own = atoms.cell.array
    standard = np.linalg.inv(dataset.transformation_matrix).T @ own
    if dataset.number <= 15:  # triclinic and monoclinic crystals have many settings in common use
        same = np.isclose(abs(np.linalg.det(own)), abs(np.linalg.det(standard)), rtol=1e-3)
    else:
        mine, theirs = cell_to_cellpar(own), cell_to_cellpar(standard)
        same = np.allclose(np.sort(mine[:3]), np.sort(theirs[:3]), rtol=1e-3) and np.allclose(
            mine[3:], theirs[3:], atol=0.1
        )
    axes = own.copy() if same or is_ordered_fcc(atoms) else _settled(standard, atoms)
    # An inversion center makes the two hands equivalent, so that the choice need not show in the frame.
    centrosymmetric = (np.trace(dataset.rotations, axis1=1, axis2=2) == -3).any()
    return -axes if centrosymmetric and np.linalg.det(axes) < 0 else axes


def is_ordered_fcc(atoms: Atoms) -> bool:
    """Return whether this is the face-centered cell of an alloy. L1₀ is indexed in that cell, although it has a smaller
    one.
    """
    if len(atoms) != 4 or len(set(atoms.numbers)) == 1 or not np.allclose(atoms.cell.angles(), 90, atol=0.1):
        return False
    halves = 2 * (atoms.get_scaled_positions() - atoms.get_scaled_positions()[0])
    return bool(np.allclose(halves, np.rint(halves), atol=1e-2) and not (np.rint(halves).sum(axis=1) % 2).any())


def _settled(axes: Array, atoms: Atoms) -> Array:
    """Return the setting of a standard cell that follows from the crystal alone, and not from how it was given."""
    small = primitive(atoms)
    turns = [turn for turn in symmetry(Atoms('H', cell=axes, pbc=True)).rotations if np.linalg.det(turn) > 0]
    if np.sum(np.linalg.det(symmetry(small).rotations) > 0) >= len(turns):
        return axes
    reach = 1.0731 * small.cell.lengths().max()  # an odd factor, so as not to cut through a shell of neighbors
    cell, spread = small.cell.array, np.linalg.norm(np.ptp(small.positions, axis=0))
    points = lattice_points(cell, reach + spread) @ cell
    order = np.lexsort([kinds(small), -covalent_radii[small.numbers]])
    names = list(dict.fromkeys(kinds(small)[order]))
    labels = np.tile([names.index(name) for name in kinds(small)], len(points))
    best, lowest = axes, np.empty(0)
    for origin in small.positions[kinds(small) == names[0]]:
        vectors = (points[:, None] + small.positions - origin).reshape(-1, 3)
        distances = np.linalg.norm(vectors, axis=1)
        near = distances < reach
        for turn in turns:
            scaled = vectors[near] @ np.linalg.inv(turn.T @ axes)
            # Positive coordinates sort first. The offset keeps simple fractions off the edges of rounding.
            table = np.column_stack([labels[near], distances[near], scaled < -1e-3, abs(scaled)])
            table = table[np.lexsort((table + 1.3e-3).round(2).T[::-1])].ravel()
            gaps = table - lowest if len(table) == len(lowest) else np.array([len(lowest) - len(table)])
            if next(iter(gaps[abs(gaps) > 5e-3]), 0) < 0:
                best, lowest = turn.T @ axes, table
    return best
