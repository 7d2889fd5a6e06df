"""Move the density that pw.x has saved along with the atoms: ``python density.py SAVED INPUT``.

pw.x does so between the steps of its own relaxations, but not for a new run. The electrons that stay behind leave a
dipole on each atom, whose field takes most of an SCF cycle to screen. Only the start of that cycle changes here.

A job runs the text of this file on its computer, so it imports nothing but NumPy, and h5py if pw.x writes HDF5.
It must run on Python 3.6 with NumPy 1.12, which many clusters still have.
"""

import re
import sys
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

_BOHR = 0.529177210903
_REACH = 10.0
"""The radius in bohr at which pw.x cuts off the density of a free atom."""
_HEADER = 104
"""The bytes of Fortran's first two records, with the sizes and the reciprocal cell, and of the third one's length."""


def carry(saved: Path, input_text: str) -> None:
    """Take the free atoms out of the density in the folder ``saved``, and put them where an input has them."""
    output: Any = ElementTree.parse(saved / 'data-file-schema.xml').find('output')
    atoms = output.findall('atomic_structure/atomic_positions/atom')
    cell = np.array([row.text.split() for row in output.find('atomic_structure/cell')], dtype=float)
    old = np.array([atom.text.split() for atom in atoms], dtype=float)
    rows = input_text.split('ATOMIC_POSITIONS angstrom\n')[1].splitlines()[: len(atoms)]
    new = np.array([row.split()[1:4] for row in rows], dtype=float) / _BOHR
    inverse, labels = np.linalg.inv(cell), np.array([atom.get('name') for atom in atoms])

    def change(miller: np.ndarray) -> np.ndarray:
        lengths, total = 2 * np.pi * np.linalg.norm(miller @ inverse.T, axis=1), np.zeros(len(miller), dtype=complex)
        for species in output.findall('atomic_species/species'):
            own = labels == species.get('name')
            phases = _structure_factor(new[own] @ inverse, miller) - _structure_factor(old[own] @ inverse, miller)
            total += phases * _form_factor(saved / species.findtext('pseudo_file'), lengths)
        return total / abs(np.linalg.det(cell))

    if (saved / 'charge-density.hdf5').exists():
        import h5py

        with h5py.File(str(saved / 'charge-density.hdf5'), 'r+') as file:
            file['rhotot_g'][:] += change(file['MillerIndices'][:]).view(float)
    else:
        path = str(saved / 'charge-density.dat')
        count = int(np.fromfile(path, np.int32, 3)[2])
        miller = np.array(np.memmap(path, np.int32, 'r', _HEADER, (count, 3)))
        density = np.memmap(path, complex, 'r+', _HEADER + miller.nbytes + 8, (count,))
        density += change(miller)
        density.flush()


def _structure_factor(fractions: np.ndarray, miller: np.ndarray) -> np.ndarray:
    """Return the sum of exp(-i G r) over atoms (N, 3) for each G (M, 3), as a product along the three axes."""
    lowest, highest = miller.min(axis=0), miller.max(axis=0)
    first, second, third = (
        np.exp(-2j * np.pi * np.outer(np.arange(lowest[axis], highest[axis] + 1), fractions[:, axis]))
        for axis in range(3)
    )
    return np.array([(row * second) @ third.T for row in first])[tuple((miller - lowest).T)]


def _form_factor(pseudo: Path, lengths: np.ndarray) -> np.ndarray:
    """Return the Fourier transform of the free atom's density in a UPF file, at wave numbers in 1/bohr."""
    text = pseudo.read_text('latin-1')
    radii, steps, shells = (
        np.array(re.findall(rf'<PP_{tag}\b[^>]*>([^<]*)', text)[0].upper().replace('D', 'E').split(), dtype=float)
        for tag in ('R', 'RAB', 'RHOATOM')
    )
    table = np.arange(0, lengths.max() + 0.02, 0.01)
    return np.interp(lengths, table, np.sinc(np.outer(table, radii) / np.pi) @ (shells * steps * (radii < _REACH)))


if __name__ == '__main__':
    carry(Path(sys.argv[1]), Path(sys.argv[2]).read_text('latin-1'))
