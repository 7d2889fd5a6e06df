"""Where a study's crystals and bicrystal come from: a lattice's name, a structure file, or phonopy's files."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from ase import Atoms
from pydantic import BeforeValidator, Field, ValidationInfo, WithJsonSchema, field_validator, model_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.formats import crystals
from aiida_ilgf.formats.phonopy import files_used, read_force_constants
from aiida_ilgf.formats.prototypes import lattice_name
from aiida_ilgf.formats.structures import read_structure
from aiida_ilgf.formats.structures.species import with_moments
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length
from aiida_ilgf.inputs.text import existing_file
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants


def folder_of(info: ValidationInfo) -> Path:
    """Return the folder of the file that is being read, or else the working directory."""
    return Path((info.context or {}).get('folder', '.')).absolute()


def _located(name: Any, info: ValidationInfo) -> Path:
    if not isinstance(name, str | os.PathLike) or not str(name).isprintable():
        raise InputError('This is not a valid path. Give the name of one file, in single quotes if it has backslashes.')
    path = folder_of(info) / os.path.expanduser(name)
    from_windows = folder_of(info) / str(name).replace('\\', '/')
    return existing_file(from_windows if not os.path.exists(path) and os.path.exists(from_windows) else path)


File = Annotated[Path, BeforeValidator(_located), WithJsonSchema({'type': 'string', 'format': 'path'})]
"""An existing file, held by its absolute path."""

Lattice = Literal[
    'sc', 'fcc', 'bcc', 'diamond', 'hcp', 'bct',
    'rocksalt', 'cesiumchloride', 'zincblende', 'wurtzite', 'fluorite', 'L12', 'L10', 'D019',
]  # fmt: skip


_PHONOPY_KEYS = ('force_sets', 'force_constants', 'calculator', 'supercell', 'elements', 'moments')


class _Source(Model):
    """What a crystal and a bicrystal have in common."""

    file: File | None = None
    """A CIF, POSCAR, extended XYZ, pw.x input or output, or LAMMPS data or dump file."""
    elements: tuple[str, ...] | None = None
    """The element of each atom type, in order, if the file only numbers its types."""
    moments: tuple[float, ...] | dict[str, float] | None = None
    """Initial magnetic moments in Bohr magnetons: one for each atom, or one for each element or kind.

    By default, bcc Fe, hcp Co and fcc Ni are ferromagnetic, and a structure from a file has the moments given in that
    file. If a bicrystal has no moments, the moments of the bulk crystals are used.
    """
    phonopy: File | None = None
    """A YAML file of phonopy or phono3py, the unit cell of a phonopy calculation, or the output of q2r.x. The force
    constants are then read from that calculation too."""
    force_sets: File | None = None
    """phonopy's FORCE_SETS. By default, if the folder of the phonopy file contains exactly one file of forces or force
    constants, that file is used."""
    force_constants: File | None = None
    """phonopy's FORCE_CONSTANTS or its HDF5 form, compact or full, or the output of q2r.x."""
    calculator: str | None = None
    """The program that computed the forces, by the name that phonopy uses for it. It sets the units of the files, and
    is needed only if the files do not name the program. The default units are Å and eV."""
    supercell: tuple[int, ...] | None = None
    """phonopy's DIM, three or nine numbers, if the phonopy file is a bare unit cell."""
    relax: bool = Field(default_factory=lambda data: data.get('phonopy') is None)
    """Whether the engine relaxes the structure first. The default is true, unless the structure comes from phonopy."""

    @field_validator('elements', mode='before', json_schema_input_type=tuple[str, ...] | str | None)
    @classmethod
    def _split(cls, value: Any) -> Any:
        return value.replace(',', ' ').split() if isinstance(value, str) else value

    @field_validator('supercell', mode='before', json_schema_input_type=tuple[int | tuple[int, ...], ...] | str | None)
    @classmethod
    def _flatten(cls, value: Any) -> Any:
        if not isinstance(value, str | list | tuple):
            return value
        rows = [value] if isinstance(value, str) else value
        rows = [
            row.split() if isinstance(row, str) else row if isinstance(row, list | tuple) else [row] for row in rows
        ]
        numbers = [number for row in rows for number in row]
        if len(numbers) not in (3, 9):
            raise InputError("The supercell needs three or nine numbers. Give phonopy's DIM, such as [2, 2, 2].")
        return numbers

    def _check_keys(self, sources: dict[str, tuple[str, ...]]) -> None:
        """Require one of the keys in ``sources``, and refuse the options of the others."""
        given = [key for key in sources if getattr(self, key) is not None]
        if len(given) != 1:
            cause = f'Both {given[0]} and {given[1]} are given' if given else 'The structure is missing'
            raise InputError(f'{cause}. Give one of {", ".join(sources)}.')
        for key in (key for options in sources.values() for key in options if key not in sources[given[0]]):
            if getattr(self, key) is not None:
                raise InputError(f'This key cannot be combined with {given[0]}. Remove it.', key)
        if self.phonopy and self.relax:
            raise InputError(
                'A structure with imported force constants cannot be relaxed, because they would no longer apply to '
                'it. Remove the key "relax".',
                'relax',
            )

    def files(self) -> dict[str, Path]:
        """Return the files that are read, by the key that names each or could name it."""
        if self.phonopy is None:
            return {'file': self.file} if self.file else {}
        used = files_used(self.phonopy, force_sets=self.force_sets, force_constants=self.force_constants)
        return {'phonopy': used.pop('path'), **used}

    def _read_constants(self, *, keep_cell: bool, tolerance: float | None = None) -> ForceConstants:
        if self.phonopy is None:
            raise InputError('The structure comes without force constants. Give them under the key "phonopy".')
        return read_force_constants(
            self.phonopy,
            force_sets=self.force_sets,
            force_constants=self.force_constants,
            supercell=self.supercell,
            calculator=self.calculator,
            keep_cell=keep_cell,
            tolerance=tolerance,
            elements=self.elements,
            moments=self.moments,
        )


class CrystalSource(_Source):
    """A bulk crystal. Give one of the keys ``element``, ``formula``, ``file`` or ``phonopy``."""

    element: str | None = None
    """The symbol of an element. Its lattice and lattice constants default to the experimental ones."""
    formula: str | None = None
    """The formula of a compound, such as NaCl. It also needs the keys ``lattice`` and ``a``."""
    lattice: Lattice | None = None
    """The lattice of the element or formula. Strukturbericht symbols, such as B2 or L1₂, are accepted too.

    L10 is built with its face-centered cell of 4 atoms, and D019 with its cell of 8 atoms. Miller indices refer to
    these cells.
    """
    a: Length | None = Field(default=None, gt=0, le=100)
    """The lattice constant of the conventional cell."""
    c: Length | None = Field(default=None, gt=0, le=100)
    """The second lattice constant of hcp, bct, wurtzite, L10 and D019."""
    u: float | None = Field(default=None, gt=0, lt=1)
    """The internal coordinate of wurtzite."""
    tolerance: Length | None = Field(default=None, gt=0, le=0.5)
    """How far the file's atoms may be from their symmetric positions. The default is 0.001 Å, or the symmetry tolerance
    in the phonopy file."""

    @field_validator('lattice', mode='before')
    @classmethod
    def _respell(cls, value: Any) -> Any:
        return lattice_name(value) if isinstance(value, str) else value

    @model_validator(mode='after')
    def _check(self) -> Self:
        named = ('lattice', 'a', 'c', 'u', 'moments')
        read = {'file': ('tolerance', 'moments', 'elements'), 'phonopy': ('tolerance', *_PHONOPY_KEYS)}
        self._check_keys({'element': named, 'formula': named, **read})
        return self

    def atoms(self) -> Atoms:
        """Return the crystal, with its kinds and magnetic moments."""
        if self.phonopy:
            return self.constants().crystal
        if self.file:
            return crystals.read_crystal(
                self.file, tolerance=self.tolerance, moments=self.moments, elements=self.elements
            )
        formula = self.element or self.formula or ''
        return crystals.build_crystal(formula, self.lattice, self.a, self.c, self.u, self.moments)

    def constants(self) -> ForceConstants:
        """Return the force constants of a crystal from phonopy."""
        return self._read_constants(keep_cell=False, tolerance=self.tolerance)

    def describe_symmetry(self) -> str:
        """Name the space group, and for a file the tolerance that would find a higher one."""
        atoms = crystals.crystal_as_read(self.file, self.moments, self.elements) if self.file else self.atoms()
        return crystals.describe_symmetry(atoms, self.tolerance)


class BicrystalSource(_Source):
    """An existing interface structure, as a periodic cell or a slab. Give the key ``file`` or the key ``phonopy``."""

    @model_validator(mode='after')
    def _check(self) -> Self:
        self._check_keys({'file': ('moments', 'elements'), 'phonopy': _PHONOPY_KEYS})
        return self

    def atoms(self) -> Atoms:
        """Return the cell as it is in the file."""
        if self.file:
            return with_moments(read_structure(self.file, elements=self.elements), self.moments)
        return self.constants().crystal

    def constants(self) -> ForceConstants:
        """Return the force constants of a bicrystal from phonopy."""
        return self._read_constants(keep_cell=True)
