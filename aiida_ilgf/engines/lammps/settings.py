"""The settings of LAMMPS."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, PositiveFloat, model_validator

from aiida_ilgf.engines.contract import Program, in_folder
from aiida_ilgf.engines.lammps.potential import Potential, find_potential
from aiida_ilgf.engines.lammps.style import MAX_FILES, PairStyle
from aiida_ilgf.engines.registry import find_executable

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.engines.lammps.runner import LammpsRunner

_LABELS = ('potential', 'potential_parameters', *(f'potential_parameters_{i}' for i in range(2, MAX_FILES)))


class LammpsSettings(Program):
    """An interatomic potential for LAMMPS."""

    title = 'LAMMPS'
    file_key = 'potential'
    protocol_package = __package__
    workflow_half = 'aiida_ilgf.workflows.engines.lammps:LammpsEngine'
    executables = ('lmp', 'lmp_serial', 'lmp_mpi')
    remedy = 'Run: pip install "lammps[mpi]"'

    pair_style: str
    """The pair style, such as eam/alloy or meam/spline, or a sum such as hybrid/overlay zbl 4 4.8 snap."""
    potential: str | tuple[str, ...]
    """The potential file: a path, or the name of a file that comes with LAMMPS. For meam, snap and hybrid/overlay, give
    a list of files, in the order in which LAMMPS's pair_coeff commands take them. For eam, give a list with one file
    for each element."""
    library_elements: tuple[str, ...] = ()
    """For meam: the entries to take from the library file, such as Ni or Ni4, in the order in which the parameter file
    numbers the elements. By default, the entries are read from a comment in the parameter file."""
    max_force: PositiveFloat | None = None
    """The force tolerance for relaxing a crystal or an interface: the largest remaining force component, in eV/Å."""
    max_stress: PositiveFloat | None = None
    """The stress tolerance for relaxing a cell: the largest remaining stress component, in eV/Å³."""
    pair_coeff: tuple[str, ...] = ()
    """For the styles of hybrid/overlay that read no file: lines such as Cu Ni lj/cut 0.01 2.5. zbl needs none."""
    labels: dict[str, str] = Field(default_factory=dict)
    """The name that the potential file uses for an element, where that differs from the chemical symbol, such as {Si:
    Si(D)}."""

    @model_validator(mode='after')
    def _check_style(self) -> Self:
        self.style.with_files(self._names())
        return self

    def _names(self) -> tuple[str, ...]:
        return (self.potential,) if isinstance(self.potential, str) else self.potential

    @property
    def style(self) -> PairStyle:
        """The pair style with its labels and coefficients."""
        return PairStyle(self.pair_style, self.library_elements, self.pair_coeff, self.labels)

    def files(self) -> dict[str, Path]:
        """Return the potential's files. Their labels sort in the order of ``pair_coeff``."""
        return dict(zip(_LABELS, map(find_potential, self._names()), strict=False))

    def read(self) -> Potential:
        """Return the potential, from its files."""
        return Potential.read(self.style, list(self.files().values()))

    @classmethod
    def naming(cls, names: Mapping[str, str]) -> dict[str, Any]:
        """Return the key ``potential``."""
        return {'potential': [names[label] for label in sorted(names)]}

    @property
    def interaction_range(self) -> float | None:
        """The cutoff in Å, if the potential's files state it."""
        return self.read().cutoff

    def describe(self, names: Mapping[str, str], read: Callable[[str], bytes]) -> str:
        """Return the pair style with its files."""
        return f'{self.pair_style} with {", ".join(names.values())}'

    def check(self, structures: Sequence[Atoms]) -> None:
        """Refuse a missing file, an element that the potential lacks, and SNAP without its ZBL term."""
        potential, symbols = self.read(), sorted({symbol for atoms in structures for symbol in atoms.symbols.species()})
        potential.check(symbols)
        potential.warn(symbols)

    def try_out(self, structures: Sequence[Atoms]) -> None:
        """Have LAMMPS load the potential for all elements, and evaluate the structures once."""
        self.runner().try_out(structures)

    def runner(self) -> LammpsRunner:
        """Return the function that evaluates and relaxes as a job would."""
        from aiida_ilgf.engines.lammps.runner import LammpsRunner

        limits = self.model_dump(include={'max_force', 'max_stress'}, exclude_none=True)
        return LammpsRunner(self.style, list(self.files().values()), limits, lambda: find_executable(type(self)))

    def relative_to(self, folder: Path) -> Self:
        """Return a copy in which files that exist in ``folder`` have their full paths."""
        names = tuple(in_folder(name, folder) for name in self._names())
        return self.model_copy(update={'potential': names[0] if len(names) == 1 else names})
