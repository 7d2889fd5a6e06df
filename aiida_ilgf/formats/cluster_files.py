"""A cluster as extended xyz, for OVITO and ASE, and as a LAMMPS data file."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from aiida_ilgf.analysis.structure import CoreAnalysis
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.engines.lammps.script import elements_of
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.lattice.crystal import Array, kinds

_VERSION = 1
_MARGIN = 10.0
"""Room in Å between the atoms and the walls along x and z."""


def write_extxyz(
    path: FilePath, cluster: Cluster, analysis: CoreAnalysis | None = None, forces: Array | None = None
) -> None:
    """Write the atoms, periodic along y alone, with ``region``, ``reference`` and ``kind``, and ``nye`` if analyzed.

    Coordinates stay those of the bicrystal's frame. The cell starts at ``Origin``, which OVITO reads, so that it
    contains the atoms.
    """
    atoms = cluster.atoms
    names = kinds(atoms)
    if not all(name.isascii() and name.isprintable() and len(name.split()) == 1 for name in names):
        raise InputError(
            'The name of an atom kind cannot be written to an XYZ file. Use letters, digits and underscores.', 'crystal'
        )
    columns = {
        'species': np.array(atoms.get_chemical_symbols()),
        'pos': atoms.positions,
        'region': cluster.regions,
        'reference': cluster.reference,
        'kind': names,
    }
    notes: dict[str, Array | float] = {
        'burgers': cluster.burgers,
        'step': cluster.step,
        'center': cluster.center,
        'radii': cluster.radii,
        **({'elongation': cluster.elongation} if cluster.elongation.any() else {}),
    }
    if atoms.get_initial_magnetic_moments().any():
        columns['initial_magmoms'] = atoms.get_initial_magnetic_moments()
    if 'magmoms' in atoms.arrays:  # those that DFT has ended with
        columns['magmoms'] = atoms.arrays['magmoms']
    if forces is not None:
        if np.shape(forces) != (len(atoms), 3):
            raise InputError(f'forces needs three values for each of the {len(atoms)} atoms.', 'forces')
        columns['forces'] = np.asarray(forces, dtype=float)
    if analysis is not None:
        if len(analysis.nye) != len(atoms):
            raise InputError(
                'The analysis belongs to another cluster. Pass the analysis of the cluster that is being written.',
                'analysis',
            )
        columns |= {'nye': analysis.nye, 'area': analysis.areas}
        notes['core'] = analysis.core

    # ASE's writer keeps eight decimals, which leaves errors of nearly 1e-6 eV/Å in the forces.
    tables = {name: column.reshape(len(atoms), -1) for name, column in columns.items()}
    types = {'U': ('S', '%s'), 'i': ('I', '%d'), 'f': ('R', '%18.12f')}
    properties = ':'.join(f'{name}:{types[table.dtype.kind][0]}:{table.shape[1]}' for name, table in tables.items())
    origin, lengths = _box(cluster)
    header: dict[str, Array | float] = {'Lattice': np.diag(lengths), 'Origin': origin, **notes}
    comment = ' '.join(f'{key}="{" ".join(str(float(x)) for x in np.ravel(value))}"' for key, value in header.items())
    words = np.hstack([np.char.mod(types[table.dtype.kind][1], table) for table in tables.values()])
    lines = [str(len(atoms)), f'{comment} Properties={properties} pbc="F T F" ilgf_version={_VERSION}']
    _write(path, lines + [' '.join(row) for row in words])


def write_lammps_data(path: FilePath, cluster: Cluster) -> None:
    """Write a data file for ``units metal``, ``atom_style atomic`` and ``boundary f p f``.

    Types are the elements in alphabetical order. Atoms are numbered region by region, as the first line says.
    """
    atoms, elements = cluster.atoms, elements_of([cluster.atoms])
    origin, lengths = _box(cluster)
    turns, heights = np.divmod(atoms.positions[:, 1], lengths[1])
    ends = ' '.join(str((cluster.regions <= region).sum()) for region in (1, 2, 3))
    lines = [f'aiida-ilgf cluster version {_VERSION}: boundary f p f, regions end at atoms {ends}', '']
    lines += [f'{len(atoms)} atoms', f'{len(elements)} atom types', '']
    lines += [f'{low} {low + size} {axis}lo {axis}hi' for axis, low, size in zip('xyz', origin, lengths, strict=True)]
    lines += ['', 'Masses', '']
    lines += [f'{index} {atomic_masses[atomic_numbers[name]]} # {name}' for index, name in enumerate(elements, 1)]
    lines += ['', 'Atoms # atomic', '']
    for index, (symbol, (x, _, z)) in enumerate(zip(atoms.symbols, atoms.positions, strict=True)):
        lines.append(f'{index + 1} {elements.index(symbol) + 1} {x} {heights[index]} {z} 0 {int(turns[index])} 0')
    _write(path, lines)


def name_engine(path: Path, description: str) -> None:
    """Add an engine's description to each frame of an extended xyz file, or to the title of a LAMMPS data file."""
    plain = description.replace('"', "'").replace('\\', '/').encode('ascii', 'replace').decode()
    note, lines = ' engine="{}"'.format(' '.join(plain.split())), path.read_text('utf-8').splitlines()
    if path.suffix == '.extxyz':
        start = 0
        while start < len(lines):
            lines[start + 1] += note
            start += int(lines[start]) + 2
    else:
        lines[0] += f',{note}'
    path.write_text('\n'.join(lines) + '\n', encoding='utf-8', newline='\n')


def _box(cluster: Cluster) -> tuple[Array, Array]:
    """Return the lowest corner and the edges of a box around the atoms that is one period long."""
    positions = cluster.atoms.positions
    origin = np.floor(positions.min(axis=0) - _MARGIN)
    lengths = np.ceil(positions.max(axis=0) + _MARGIN) - origin
    origin[1], lengths[1] = 0, cluster.atoms.cell[1, 1]
    return origin, lengths


def _write(path: FilePath, lines: list[str]) -> None:
    Path(path).write_text('\n'.join(lines) + '\n', encoding='ascii', newline='\n')
