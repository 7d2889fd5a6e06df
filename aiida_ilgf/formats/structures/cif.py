"""Crystals from CIF and magnetic CIF, checked against all other information in the file."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from dataclasses import dataclass

import gemmi
import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import cellpar_to_cell

from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.formats.structures.checks import check_occupancy, check_size, nearest_neighbors
from aiida_ilgf.formats.structures.cif_block import Block, structure_block
from aiida_ilgf.formats.structures.lines import Text
from aiida_ilgf.formats.structures.space_groups import Setting, groups_named, groups_numbered
from aiida_ilgf.formats.structures.species import ELEMENTS, collinear, element_of
from aiida_ilgf.inputs.limits import MAX_ATOMS
from aiida_ilgf.lattice.crystal import Array, symmetry

_OPERATIONS = ('_space_group_symop_operation_xyz', '_symmetry_equiv_pos_as_xyz')
_SYMBOL = ('_space_group_name_h-m_alt', '_symmetry_space_group_name_h-m', '_space_group_name_h-m_full')
_HALL = ('_space_group_name_hall', '_symmetry_space_group_name_hall')
_NUMBER = ('_space_group_it_number', '_symmetry_int_tables_number')
_IDENTITY = Setting.of('P 1', [gemmi.Op()])

_CROWDED = 0.9
"""A setting is rejected if it has a bond shorter than this fraction of the sum of covalent radii, provided that another
setting has only much longer bonds."""


@dataclass(frozen=True, eq=False)
class _Sites:
    """What a file lists: its cell, and each site's element, fractional position and moment."""

    block: Block
    cell: Array
    symbols: Array
    scaled: Array
    moments: Array
    """In multiples of the cell vectors, (A, 3)."""


@dataclass(frozen=True, eq=False)
class _Reading:
    """The crystal that one setting makes of the sites."""

    setting: Setting
    atoms: Atoms
    orbits: Array
    """The atom that each operation makes of each site, (A, S)."""

    @property
    def multiplicities(self) -> list[int]:
        return [len(set(orbit)) for orbit in self.orbits]

    @property
    def room(self) -> float:
        """The shortest bond, divided by the sum of its covalent radii."""
        gaps, neighbors = nearest_neighbors(self.atoms)
        radii = covalent_radii[self.atoms.numbers]
        return float((gaps / (radii + radii[neighbors])).min())


def is_cif(text: Text) -> bool:
    """Tell whether a file is a CIF."""
    return text.has(r'^[ \t]*_(cell[_.]length_a|atom_site[_.]fract_x)\s')


def read_cif(text: Text) -> Atoms:
    """Read a crystal. Its symmetry comes from the first of these that the file has: operations, Hall symbol, symbol,
    number.
    """
    text.refuse_elements()
    block = structure_block(text)
    if any('fourier' in tag or tag.startswith('_cell_wave_vector') for tag in block.columns):
        raise InputError(f'{text.path} holds a modulated structure. Give a commensurate cell with all its atoms.')
    sites = _sites(block)
    listed = _listed_setting(block)
    reading = _by_operations(sites, listed) if listed else _by_symbol(sites)
    if (sites.symbols[:, None] != np.array(reading.atoms.symbols)[reading.orbits]).any():
        check_occupancy([0.5], text.path)  # two elements share a site
    _check_formula(block, reading)
    if sites.moments.any():
        reading.atoms.set_initial_magnetic_moments(_moments(sites, reading))
    return reading.atoms


def _sites(block: Block) -> _Sites:
    lengths = [block.numbers(f'_cell_length_{axis}')[0] for axis in 'abc']
    angles = [block.numbers(f'_cell_angle_{name}', 90)[0] for name in ('alpha', 'beta', 'gamma')]
    if min(lengths) <= 0 or not 2 * max(angles) < sum(angles) < 360:
        raise InputError(f'{block.path} has no cell, or a flat one. Check its lengths and angles.')
    cell = cellpar_to_cell([*lengths, *angles])
    form = 'fract' if block.column('_atom_site_fract_x') else 'cartn'
    positions = np.column_stack([block.numbers(f'_atom_site_{form}_{axis}') for axis in 'xyz'])
    check_size(len(positions), block.path)
    check_occupancy(block.numbers('_atom_site_occupancy', 1), block.path)
    scaled = positions if form == 'fract' else positions @ np.linalg.inv(cell)
    moments = np.zeros((len(scaled), 3))
    if magnetic := block.column('_atom_site_moment_label'):
        rows = [block.column('_atom_site_label').index(label) for label in magnetic]
        moments[rows] = np.column_stack([block.numbers(f'_atom_site_moment_crystalaxis_{axis}') for axis in 'xyz'])
    return _Sites(block, cell, np.array(_symbols(block)), scaled, moments / lengths)


def _symbols(block: Block) -> list[str]:
    """Return each site's element. If only a label such as CA1 gives the element, the formula decides how the label is
    read.
    """
    labels, types = block.column('_atom_site_label'), block.column('_atom_site_type_symbol')
    if not labels and not types:
        raise InputError(f'{block.path} does not name its atoms. Add _atom_site_type_symbol.')
    symbols = []
    for index, name in enumerate(types or labels):
        label = name or (labels or types)[index]
        in_formula = None if types and name else element_of(label, _formula(block))
        if not (symbol := in_formula or element_of(label)):
            raise InputError(
                f'{block.path} has a site {label[:20]!r} whose element is unknown. Give its _atom_site_type_symbol.'
            )
        symbols.append(symbol)
    return symbols


def _formula(block: Block) -> Counter[str]:
    """Return the atoms of ``_chemical_formula_sum``, or none if it is missing or not a plain sum."""
    text, counts = block.word('_chemical_formula_sum'), Counter[str]()
    spaced = [re.fullmatch(r'([A-Za-z]{1,2})([\d.]*)', word) for word in text.split()]
    capitals = text.isupper() and re.search('[A-Z]{2}', text)
    if all(spaced) and (len(spaced) > 1 or not capitals):
        terms = [(match[1].capitalize(), match[2]) for match in spaced if match]
    elif re.fullmatch(r'([A-Z][a-z]?[\d.]* *)+', text) and not capitals:
        terms = re.findall(r'([A-Z][a-z]?)([\d.]*)', text)
    else:  # CO may be cobalt
        return counts
    for symbol, count in terms:
        counts['H' if symbol == 'D' else symbol] += float(count or 1)  # type: ignore[assignment]
    return +counts if set(counts) <= ELEMENTS else Counter()


def _listed_setting(block: Block) -> Setting | None:
    """Return the operations that a file lists. Those of a magnetic CIF end in ±1, and list their centering
    separately.
    """
    magnetic = block.column('_space_group_symop_magn_operation_xyz', '_space_group_symop_magn_xyz')
    centering = block.column('_space_group_symop_magn_centering_xyz') if magnetic else []
    pairs = [
        (shift * operation, sign * other)
        for shift, other in [_operation(word, block) for word in centering or ['x,y,z']]
        for operation, sign in [_operation(word, block) for word in magnetic or block.column(*_OPERATIONS)]
    ]
    if not pairs:
        return None
    return Setting.of('its listed operations', [pair[0] for pair in pairs], np.array([pair[1] for pair in pairs]))


def _operation(word: str, block: Block) -> tuple[gemmi.Op, int]:
    parts = word.split(',')
    try:
        return gemmi.Op(','.join(parts[:3])), int([*parts, '1'][3])
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f'{block.path} lists {word[:40]!r} as an operation. Write it like -x,y+1/2,z.') from error


def _expanded(sites: _Sites, setting: Setting) -> _Reading:
    if len(sites.scaled) * len(setting.rotations) > 2 * MAX_ATOMS:
        raise InputError(
            f'{sites.block.path} lists too many sites to expand with its symmetry operations. Give the structure as '
            'POSCAR or extended XYZ.'
        )
    scaled, orbits = setting.orbits(sites.scaled, sites.cell)
    symbols = np.empty(len(scaled), dtype=sites.symbols.dtype)
    symbols[orbits] = sites.symbols[:, None]
    return _Reading(setting, Atoms(symbols.tolist(), scaled_positions=scaled, cell=sites.cell, pbc=True), orbits)


def _by_operations(sites: _Sites, listed: Setting) -> _Reading:
    """Return the crystal of the listed operations, unless they are only a part of the group that the file names."""
    path = sites.block.path
    if not listed.fits(sites.cell):
        raise InputError(f'{path} lists operations that do not fit its cell. Check its lengths and angles.')
    reading = _expanded(sites, listed)
    groups = _groups(sites.block)
    larger = [group for group in groups if len(group.operations()) > len(listed.rotations)]
    fitting = [group for group in larger if Setting.of('', group.operations()).fits(sites.cell)]
    if len(larger) < len(groups) or not fitting or sites.moments.any():
        if len(listed.orbits(reading.atoms.get_scaled_positions()[:50], sites.cell)[0]) > len(reading.atoms):
            raise InputError(
                f'{path} lists operations that do not form a group. List all the symmetry operations, or give only '
                'the space-group symbol.'
            )
        return reading
    if reading.room > 0.5 and symmetry(reading.atoms, 0.01).number == groups[0].number:
        return reading
    named = _by_symbol(sites)
    if sum(named.multiplicities) > len(named.atoms):  # the sites repeat each other, so they are the whole cell
        return reading
    warnings.warn(
        f'{path} lists only {len(listed.rotations)} of the {len(named.setting.rotations)} operations of '
        f'{named.setting.name}. The missing operations were added, and the cell then contains '
        f'{named.atoms.get_chemical_formula()}.',
        IlgfWarning,
        stacklevel=2,
    )
    return named


def _groups(block: Block) -> list[gemmi.SpaceGroup]:
    """Return the settings that a file's symbol allows, or without one its number."""
    symbol, number = block.word(*_SYMBOL), block.word(*_NUMBER)
    origin = block.word('_space_group_it_coordinate_system_code')[:1]
    if symbol:
        return groups_named(symbol, origin)
    return groups_numbered(int(number), origin) if number.isdecimal() else []


def _settings(block: Block) -> list[Setting]:
    symbol, hall, number = (block.word(*tags) for tags in (_SYMBOL, _HALL, _NUMBER))
    if hall:
        try:
            return [Setting.of(f'the Hall symbol {hall}', gemmi.symops_from_hall(hall))]
        except (RuntimeError, ValueError):
            pass
    groups = _groups(block)
    if not groups and (stated := symbol or hall or number):
        raise InputError(
            f'{block.path} names the unknown space group {stated[:40]!r}. Correct it, or list its operations.'
        )
    if groups and number.isdecimal() and int(number) != groups[0].number:
        raise InputError(
            f'{block.path} gives the space-group symbol {symbol} and the number {number}, but {symbol} is number '
            f'{groups[0].number}. Correct the symbol or the number.'
        )
    return [Setting.of(group.xhm(), group.operations()) for group in groups] or [_IDENTITY]


def _by_symbol(sites: _Sites) -> _Reading:
    """Return the crystal of the only setting that agrees with the cell, the formula, the counts and chemistry."""
    block, settings = sites.block, _settings(sites.block)
    readings = [_expanded(sites, setting) for setting in settings if setting.fits(sites.cell)]
    if not readings:
        raise InputError(f'{block.path} has a cell that does not fit {settings[0].name}. Check its lengths and angles.')
    stated = block.column('_atom_site_symmetry_multiplicity', '_atom_site_site_symmetry_multiplicity')
    for agrees in (
        lambda reading: _formula_units(block, reading) is not None,
        lambda reading: _formula_units(block, reading) == _stated_units(block),
        lambda reading: list(map(str, reading.multiplicities)) == stated,
    ):
        readings = list(filter(agrees, readings)) or readings
    most = max(reading.room for reading in readings)
    readings = [reading for reading in readings if reading.room > min(_CROWDED, most / 1.15)]
    standard = settings[0].name.partition(':')[0]
    readings = [reading for reading in readings if reading.setting.name.partition(':')[0] == standard] or readings
    if not all(_same(readings[0].atoms, reading.atoms) for reading in readings[1:]):
        choices = ' or '.join(f'{each.atoms.get_chemical_formula()} in {each.setting.name}' for each in readings)
        raise InputError(
            f'The space-group setting is ambiguous: {block.path} could be {choices}. Write the correct symbol in the '
            'file.'
        )
    return readings[0]


def _same(one: Atoms, other: Atoms) -> bool:
    both = np.vstack([one.get_scaled_positions(), other.get_scaled_positions()])
    return len(one) == len(other) == len(_IDENTITY.orbits(both, one.cell.array)[0])


def _formula_units(block: Block, reading: _Reading) -> float | None:
    """Return how many times the cell holds the formula, or None if its elements are in other proportions."""
    formula, found = _formula(block), Counter(reading.atoms.symbols)
    if formula.keys() != found.keys():
        return None
    units = len(reading.atoms) / formula.total()
    return round(units, 1) if all(np.isclose(found[name], units * formula[name], rtol=0.02) for name in found) else None


def _stated_units(block: Block) -> float:
    return float(block.numbers('_cell_formula_units_z', 0)[0])


def _check_formula(block: Block, reading: _Reading) -> None:
    if not _formula(block):
        return
    found = f'{block.path} gives {reading.atoms.get_chemical_formula()} with {reading.setting.name}'
    formula, units = block.word('_chemical_formula_sum'), _formula_units(block, reading)
    if units is None:
        raise InputError(f'{found}, but its formula is {formula}. Check its sites, and list its symmetry operations.')
    # Some programs give the whole cell as the formula, whatever their Z.
    if _stated_units(block) and units not in (1, _stated_units(block)):
        message = f'{found}, but states {_stated_units(block):g} units of {formula}. Check its space group.'
        warnings.warn(message, IlgfWarning, stacklevel=2)


def _moments(sites: _Sites, reading: _Reading) -> Array:
    """Return each atom's moment, which transforms as an axial vector."""
    setting, vectors = reading.setting, np.zeros((len(reading.atoms), 3))
    signs = setting.reversals * np.linalg.det(setting.rotations)
    images = np.einsum('s,sij,aj->asi', signs, setting.rotations, sites.moments) @ sites.cell
    vectors[reading.orbits] = images
    if np.abs(vectors[reading.orbits] - images).max() > 0.05:
        raise InputError(f'{sites.block.path} has moments that break its symmetry. List its magnetic operations.')
    return collinear(vectors, sites.block.path)
