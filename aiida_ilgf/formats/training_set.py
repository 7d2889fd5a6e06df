"""Force calls as an extended XYZ file, to which a potential can be fitted."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.regions import axis_distances, regions_of
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.procedure import Result

_VERSION = 1
_SAME_ORDER = 1.0
"""A distance in Å, shorter than any bond. Two clusters list the same atoms in the same order if most corresponding
atoms are closer than this."""


@dataclass(frozen=True, eq=False)
class Frame:
    """One evaluation of a cluster by the engine."""

    atoms: Atoms
    result: Result
    stage: str
    """``core``, ``ranking``, ``barrier``, ``kinks``, ``solutes``, ``crack`` or ``slip_transfer``."""
    purpose: str
    outline: Cluster | Array
    """The cluster that the stage has worked on, or else the radii of its regions."""

    def regions(self) -> tuple[Array, bool]:
        """Return the region of each atom, with 4 beyond the third, and whether they are those of the cluster itself.

        Any other structure, such as one with a vacancy, is divided by the distance from its own axis.
        """
        points, outline = self.atoms.positions[:, ::2], self.outline
        if not isinstance(outline, Cluster):
            return regions_of(np.linalg.norm(points - points.mean(axis=0), axis=1), outline), False
        own = outline.atoms.positions[:, ::2]
        if len(own) == len(points) and np.median(np.linalg.norm(points - own, axis=1)) < _SAME_ORDER:
            return outline.regions, True
        center = outline.center + points.mean(axis=0) - own.mean(axis=0)
        return regions_of(axis_distances(points, center, outline.elongation), outline.radii), False


def write_training_set(path: Path, frames: Iterable[Frame]) -> int:
    """Write the frames with their raw energies in eV and forces in eV/Å, and return how many there were."""
    count = 0
    with path.open('w', encoding='utf-8', newline='\n') as file:
        for frame in frames:
            file.write(_text(frame))
            count += 1
    return count


def _text(frame: Frame) -> str:
    atoms, (regions, exact) = frame.atoms, frame.regions()
    columns = {'pos:R:3': atoms.positions, 'forces:R:3': frame.result.forces}
    if atoms.get_initial_magnetic_moments().any():
        columns['initial_magmoms:R:1'] = atoms.get_initial_magnetic_moments()
    if frame.result.moments is not None:
        columns['magmoms:R:1'] = frame.result.moments
    table = np.column_stack(list(columns.values()))
    lattice = ' '.join(map(repr, atoms.cell.array.ravel().tolist()))
    purpose = re.sub(r'[\s"\\]+', ' ', frame.purpose)
    comment = (
        f'Lattice="{lattice}" Properties=species:S:1:{":".join(columns)}:region:I:1 '
        f'energy={float(frame.result.energy)!r} pbc="F T F" config_type={frame.stage} purpose="{purpose}" '
        f'exact_regions={"T" if exact else "F"} ilgf_version={_VERSION}'
    )
    row = '%s' + ' %.12f' * table.shape[1] + ' %d\n'
    rows = zip(atoms.get_chemical_symbols(), table.tolist(), regions.tolist(), strict=True)
    return f'{len(atoms)}\n{comment}\n' + ''.join(row % (symbol, *values, region) for symbol, values, region in rows)
