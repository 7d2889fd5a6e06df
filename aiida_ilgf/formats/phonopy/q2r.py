"""The force constants that Quantum ESPRESSO's q2r.x writes."""

from __future__ import annotations

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr, Rydberg

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats.phonopy.files import Calculation
from aiida_ilgf.formats.structures.checks import check_size, checked
from aiida_ilgf.formats.structures.espresso import Q2R_HEADER, bravais_cell
from aiida_ilgf.formats.structures.lines import Text, table
from aiida_ilgf.formats.structures.species import labeled_atoms
from aiida_ilgf.lattice.crystal import Array, lattice_points, placed, with_kinds

_DAMPED = 14.0
"""q2r.x omits the waves whose Gaussian has a larger exponent than this."""


def is_q2r(text: Text) -> bool:
    """Tell whether a file is q2r.x's, and refuse its XML form."""
    if '<GEOMETRY_INFO>' in text.content[:2000]:
        raise InputError(f"{text.path} is in q2r.x's XML form. Run ph.x and q2r.x with a fildyn that has no .xml.")
    return bool(re.match(Q2R_HEADER, text.content))


def read_q2r(text: Text) -> Calculation:
    """Return the crystal and the compact matrix of the supercell that corresponds to the grid of wave vectors."""
    unit, alat, place = _crystal(text)
    flag, count = text.rows(place, 1, 'flags')[0], len(unit)
    polar = flag.words[0] == 'T'
    grid_place = place + 1 + (3 + 4 * count) * polar
    grid = table(text.rows(grid_place, 1, 'grids'), range(3), 'the grid of q2r.x')[0].astype(int)
    check_size(grid.prod() * count, text.path)

    cells = np.indices(grid[::-1]).reshape(3, -1)[::-1].T
    rows = text.rows(grid_place + 1, 9 * count**2 * (len(cells) + 1), 'lines of force constants')
    if not re.search(r'E[-+]\d\d', rows[-1].text, re.IGNORECASE) and 'E' in rows[1].text:
        raise rows[-1].error('a complete force constant')
    values = np.array([row.words[3] for row in rows], dtype=float).reshape(3, 3, count, count, -1)[..., 1:]
    # Entry (i, j, a, b, R) couples component i of atom a in the cell R to component j of atom b in the home cell.
    matrix = values.transpose(3, 2, 4, 1, 0).reshape(count, -1, 3, 3) * Rydberg / Bohr**2
    positions = (unit.positions[:, None] + cells @ unit.cell.array).reshape(-1, 3)
    supercell = placed(unit[np.repeat(np.arange(count), len(cells))], positions, grid[:, None] * unit.cell.array)
    if polar:
        tensors = [row for row in text.lines[place + 1 : grid_place] if len(row.words) > 1]
        dielectric, *charges = table(tensors, range(3), 'a row of a tensor').reshape(-1, 3, 3)
        width = (2 * np.pi / alat) ** 2 * (flag.numbers([1], 'a flag and a width')[0] if flag.words[1:] else 1)
        matrix = matrix + _dipole_matrix(unit, supercell, grid, dielectric, np.array(charges), width)
    return Calculation(unit, supercell, matrix=matrix)


def _crystal(text: Text) -> tuple[Atoms, float, int]:
    """Return the crystal, its lattice parameter in Å, and the place of the line after its atoms."""
    kinds, count, ibrav = (int(word) for word in re.findall(r'-?\d+', text.lines[0].text)[:3])
    celldm = [float(word) for word in re.findall(r'-?\d+\.\d{1,7}', text.lines[0].text)]
    alat, place = celldm[0] * Bohr, 1 if ibrav else 4
    cell = bravais_cell(ibrav, celldm) if ibrav else table(text.rows(1, 3, 'vectors'), range(3), 'a lattice vector')
    if cell is None:
        raise text.lines[0].error("the first line of q2r.x's force constants")
    names = [row.text.split("'")[1].strip() for row in text.rows(place, kinds, 'species')]
    sites = table(text.rows(place + kinds, count, 'atoms'), range(1, 5), 'an atom with its species and position')
    unit = labeled_atoms([names[int(kind) - 1] for kind in sites[:, 0]], alat * sites[:, 1:], alat * cell, text.path)
    return with_kinds(checked(unit, str(text.path))), alat, place + kinds + count


def _dipole_matrix(
    unit: Atoms, supercell: Atoms, grid: Array, dielectric: Array, charges: Array, width: float
) -> Array:
    """Return the dipole forces that q2r.x has subtracted, in eV/Å², as a compact matrix (R, N, 3, 3).

    They are the reciprocal part of an Ewald sum, (4πe²/V) Σ_K (K·Z_a)(K·Z_b) exp(−KεK / 4 width) cos(K·r) / KεK,
    over the supercell's reciprocal lattice, with the on-site blocks set by the sum rule.
    """
    reciprocal = 2 * np.pi * supercell.cell.reciprocal()[:]
    points = lattice_points(reciprocal, np.sqrt(4 * width * _DAMPED / np.linalg.eigvalsh(dielectric).min()))[1:]
    waves = points[~points[:, grid == 1].any(axis=1)] @ reciprocal  # q2r.x takes such a direction for vacuum
    screened = np.einsum('ki,ij,kj->k', waves, dielectric, waves)
    weights = np.exp(-screened / (4 * width)) / screened * (screened < 4 * width * _DAMPED)
    copies = len(supercell) // len(unit)
    dipoles = np.repeat(waves @ charges, copies, axis=0) * np.exp(1j * supercell.positions @ waves.T)[:, :, None]
    matrix = np.einsum('k,aki,nkj->anij', weights, dipoles[::copies].conj(), dipoles, optimize=True).real
    matrix[np.arange(len(unit)), copies * np.arange(len(unit))] -= matrix.sum(axis=1)
    return matrix * 8 * np.pi * Rydberg * Bohr / supercell.get_volume()
