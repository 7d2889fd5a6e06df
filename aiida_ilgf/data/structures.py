"""Nodes for a batch of structures and for what an engine found for them.

ASE is imported where it is used, because ``verdi`` loads this module.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from aiida import orm

from aiida_ilgf.data.record import VersionedData
from aiida_ilgf.errors import InputError
from aiida_ilgf.procedure import Result

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.lattice.crystal import Array


class _BatchData(VersionedData):
    """Arrays for a batch of structures."""

    def _write(self, counts: Sequence[int], **arrays: Any) -> None:
        self._write_arrays(counts=np.array(counts, dtype=np.int64), **arrays)
        self.base.attributes.set_many({'structure_count': len(counts), 'atom_count': sum(counts)})

    @property
    def count(self) -> int:
        """The number of structures."""
        return self.base.attributes.get('structure_count')


def _split(rows: Array, counts: Array) -> list[Array]:
    return np.split(rows, np.cumsum(counts)[:-1])


class StructuresData(_BatchData):
    """Structures with their exact coordinates, cells, periodicity, kinds and initial magnetic moments."""

    def __init__(self, structures: Sequence[Atoms], **kwargs: Any) -> None:
        from aiida_ilgf.lattice.crystal import kinds

        super().__init__(**kwargs)
        if not (len(structures) and all(len(atoms) for atoms in structures)):
            raise InputError('A batch is empty or holds an empty structure. Give a list of ase.Atoms.', 'structures')
        # Displaced copies share most bits with the first structure, and their XOR with it compresses to nothing.
        bits = [np.ascontiguousarray(atoms.positions, dtype=float).view(np.uint64) for atoms in structures]
        changes = [bits[0], *(own ^ bits[0] if own.shape == bits[0].shape else own for own in bits[1:])]
        names, codes = np.unique(np.concatenate([kinds(atoms) for atoms in structures]), return_inverse=True)
        self._write(
            [len(atoms) for atoms in structures],
            position_bits=np.concatenate(changes),
            numbers=np.concatenate([atoms.numbers for atoms in structures]).astype(np.uint8),
            kind_names=names,
            kind_codes=codes.astype(np.int32),
            moments=np.concatenate([atoms.get_initial_magnetic_moments() for atoms in structures]),
            cells=[atoms.cell.array for atoms in structures],
            pbc=[atoms.pbc for atoms in structures],
        )
        self.base.attributes.set('elements', sorted({name for atoms in structures for name in atoms.symbols.species()}))

    def get_atoms(self) -> list[Atoms]:
        """Return the structures, each with its kind names in ``arrays['kind']``."""
        from ase import Atoms

        arrays = dict(self._read_arrays())
        columns = [
            _split(arrays[name], arrays['counts']) for name in ('position_bits', 'numbers', 'kind_codes', 'moments')
        ]
        first = columns[0][0]
        structures = []
        for bits, numbers, codes, moments, cell, pbc in zip(*columns, arrays['cells'], arrays['pbc'], strict=True):
            if bits is not first and bits.shape == first.shape:
                bits = bits ^ first
            atoms = Atoms(numbers, bits.view(float), cell=cell, pbc=pbc, magmoms=moments if moments.any() else None)
            atoms.arrays['kind'] = arrays['kind_names'][codes]
            structures.append(atoms)
        return structures


class ForcesData(_BatchData):
    """What an engine found for each of S structures, in their own axes and order of atoms."""

    def __init__(
        self,
        energies: Any,
        forces: Sequence[Array],
        stresses: Any = None,
        converged: Any = None,
        moments: Sequence[Array | None] = (),
        atom_energies: Sequence[Array | None] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        count = len(forces)
        energies = np.asarray(energies, dtype=float)
        stresses = np.zeros((count, 3, 3)) if stresses is None else np.asarray(stresses, dtype=float)
        converged = np.ones(count, dtype=bool) if converged is None else np.asarray(converged, dtype=bool)
        shapes = (energies.shape, stresses.shape, converged.shape, {np.shape(block)[1:] for block in forces})
        if shapes != ((count,), (count, 3, 3), (count,), {(3,)}):
            raise InputError('The results differ in shape. Give an energy, (N, 3) forces and a (3, 3) stress for each.')
        optional = {}  # left out if there are none, so that a node keeps the layout and the hash of earlier releases
        for name, blocks in (('moments', moments), ('atom_energies', atom_energies)):
            if any(block is not None for block in blocks):
                pairs = zip(forces, blocks, strict=True)
                optional[name] = np.concatenate([np.full(len(f), np.nan if v is None else v, float) for f, v in pairs])
        self._write(
            [len(block) for block in forces],
            energies=energies,
            forces=np.concatenate(forces, dtype=float),
            stresses=stresses,
            converged=converged,
            **optional,
        )

    @classmethod
    def of(cls, results: Sequence[Result]) -> ForcesData:
        """Return the node of some results."""
        rows = ((one.energy, one.forces, one.stress, one.converged, one.moments, one.energies) for one in results)
        return cls(*zip(*rows, strict=True))

    def get_results(self) -> list[Result]:
        """Return the result of each structure."""
        rows = zip(self.energies.tolist(), self.forces, self.stresses, self.converged.tolist(), strict=True)
        atomic = zip(rows, self.moments, self._of_each_atom('atom_energies'), strict=True)
        return [Result(*row, moments=moments, energies=energies) for row, moments, energies in atomic]

    @property
    def energies(self) -> Array:
        """(S,): the energies in eV. A candidate whose relaxation crashed has infinite energy."""
        return self._read_arrays()['energies']

    @property
    def forces(self) -> list[Array]:
        """An (N, 3) array for each structure: the raw forces in eV/Å."""
        arrays = self._read_arrays()
        return _split(arrays['forces'], arrays['counts'])

    @property
    def stresses(self) -> Array:
        """(S, 3, 3): the stresses in eV/Å³, tension positive. Zero unless all three axes are periodic."""
        return self._read_arrays()['stresses']

    @property
    def moments(self) -> list[Array | None]:
        """An (N,) array for each structure: the final magnetic moments in μB, or None if it had no spin."""
        return self._of_each_atom('moments')

    def _of_each_atom(self, name: str) -> list[Array | None]:
        if name not in (arrays := self._read_arrays()):
            return [None] * self.count
        return [None if np.isnan(block).all() else block for block in _split(arrays[name], arrays['counts'])]

    @property
    def converged(self) -> Array:
        """(S,): whether each result can be used."""
        return self._read_arrays()['converged']


def to_structure_data(atoms: Atoms) -> orm.StructureData:
    """Return AiiDA's node for one structure, with any initial moments in the attribute ``magnetic_moments``."""
    from aiida_ilgf.lattice.crystal import kinds

    node = orm.StructureData(cell=atoms.cell.array.tolist(), pbc=atoms.pbc.tolist())
    names = kinds(atoms).tolist()
    for name, symbol in dict(zip(names, atoms.symbols, strict=True)).items():
        node.append_kind(orm.Kind(name=name, symbols=symbol))
    for name, position in zip(names, atoms.positions.tolist(), strict=True):
        node.append_site(orm.Site(kind_name=name, position=position))
    if (moments := atoms.get_initial_magnetic_moments()).any():
        node.base.attributes.set('magnetic_moments', moments.tolist())
    return node


def from_structure_data(node: orm.StructureData) -> Atoms:
    """Return the structure of a node with its kind names, and the moments in its attribute ``magnetic_moments``."""
    from ase import Atoms

    if node.is_alloy or node.has_vacancies:
        raise InputError(
            'The structure has partial occupancy. Give an ordered one, with one element on each site.', 'crystal'
        )
    symbols, sites = {kind.name: kind.symbol for kind in node.kinds}, node.sites
    if long := [name for name in symbols if len(name) > 16]:
        raise InputError(f'The kind name {long[0]!r} is too long. Use at most 16 characters.', 'crystal')
    moments = node.base.attributes.get('magnetic_moments', None)
    if moments is not None and np.shape(moments) != (len(sites),):
        raise InputError(
            'The attribute magnetic_moments does not match the sites of the structure. Give one number for each site.',
            'crystal',
        )
    atoms = Atoms(
        [symbols[site.kind_name] for site in sites],
        [site.position for site in sites],
        cell=node.cell,
        pbc=node.pbc,
        magmoms=moments,
    )
    atoms.arrays['kind'] = np.array([site.kind_name for site in sites], dtype='U16')
    return atoms
