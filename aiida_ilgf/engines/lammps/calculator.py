"""An ASE calculator that runs LAMMPS in this process, for work without AiiDA."""

from __future__ import annotations

import ctypes
import importlib.metadata
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress

from aiida_ilgf.engines.lammps.box import Box
from aiida_ilgf.engines.lammps.potential import Potential, find_potential
from aiida_ilgf.engines.lammps.script import (
    PRESSURE,
    WITH_ENERGIES,
    WITHOUT_ENERGIES,
    elements_of,
    explained,
    refill_commands,
    setup_commands,
    types_of,
)
from aiida_ilgf.engines.lammps.style import PairStyle
from aiida_ilgf.errors import IlgfError, InputError
from aiida_ilgf.inputs.text import FilePath


def _start_lammps() -> Any:
    try:
        from lammps import lammps
    except ImportError:
        raise InputError('LAMMPS is not installed. Run: pip install "lammps[mpi]"') from None
    # The wheel links to the library of the mpich wheel, which is not on the loader's path.
    for distribution in importlib.metadata.distributions(name='mpich'):
        for file in distribution.files or ():
            if file.name in ('libmpi.so.12', 'libmpi.12.dylib'):
                ctypes.CDLL(str(file.locate()), mode=ctypes.RTLD_GLOBAL)
    return lammps(cmdargs=['-log', 'none', '-screen', 'none', '-nocite'])


class LammpsCalculator(Calculator):
    """Energy (eV), forces (eV/Å) and stress (eV/Å³) of any structure. The stress is zero unless it is fully periodic.

    :param pair_style: A style such as ``eam/alloy``, or a sum such as ``hybrid/overlay zbl 4 4.8 snap``.
    :param potential: A path, or the name of a file that LAMMPS ships; or several, in the order of ``pair_coeff``.
    :param library_elements: For MEAM, the entries of the library in the order of the parameter file, such as ``Ni4``.
    :param pair_coeff: For the styles of a sum that read no file, lines such as ``Cu Ni lj/cut 0.01 2.5``.
    :param labels: The potential's name for each element that it does not call by its symbol, as in ``{'Si': 'Si(D)'}``.
    """

    implemented_properties = ['energy', 'free_energy', 'forces', 'stress', 'energies']  # noqa: RUF012

    def __init__(
        self,
        pair_style: str,
        potential: FilePath | Sequence[FilePath],
        *,
        library_elements: Sequence[str] = (),
        pair_coeff: Sequence[str] = (),
        labels: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        style = PairStyle(pair_style, library_elements, pair_coeff, dict(labels or {}))
        names: Any = potential if isinstance(potential, list | tuple) else [potential]
        self._potential = Potential.read(style, [find_potential(name) for name in names])
        self._potential.check()
        self._types = cache(self._checked_types)
        self._lammps = _start_lammps()
        self._loaded: tuple[list[str], str] | None = None

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ('energy',),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        """Compute all properties at once, but the energies of the atoms only if they are asked for."""
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        box = Box.around(self.atoms)
        try:
            self._run(box, energies='energies' in properties)
        except IlgfError:
            raise
        except Exception as error:  # LAMMPS raises this very class
            self._loaded = None
            raise IlgfError(f'LAMMPS stopped: {explained(str(error))}') from error
        lammps = self._lammps
        forces = np.ctypeslib.as_array(lammps.gather_atoms('f', 1, 3)).reshape(-1, 3)
        stress = box.stress(np.array([lammps.get_thermo(name) for name in PRESSURE]))
        energy = lammps.get_thermo('pe')
        self.results = {
            'energy': energy,
            'free_energy': energy,
            'forces': box.forces(forces),
            'stress': full_3x3_to_voigt_6_stress(stress),
        }
        if 'energies' in properties:
            self.results['energies'] = np.array(lammps.gather('c_atom', 1, 1))
            lammps.commands_list(WITHOUT_ENERGIES)

    def _checked_types(self, symbols: tuple[str, ...]) -> list[str]:
        self._potential.check(symbols)
        self._potential.warn(symbols)
        return self._potential.types(symbols)

    def _run(self, box: Box, *, energies: bool) -> None:
        elements, count = self._types(tuple(elements_of([box.atoms]))), len(box.atoms)
        if self._loaded == (elements, box.boundary):
            self._lammps.commands_list(refill_commands(box))
        else:
            self._load(box, elements)
        types = types_of(box.atoms, elements)
        self._lammps.create_atoms(count, list(range(1, count + 1)), types, box.positions.ravel().tolist())
        self._lammps.commands_list([*WITH_ENERGIES * energies, 'run 0 post no'])

    def _load(self, box: Box, elements: list[str]) -> None:
        self._loaded = None
        with tempfile.TemporaryDirectory() as folder:
            files = [f'"{path}"' for path in self._potential.stage(Path(folder))]
            potential = self._potential.commands(files, elements)
            self._lammps.commands_list(setup_commands(box, len(elements), potential))
        self._loaded = (elements, box.boundary)
