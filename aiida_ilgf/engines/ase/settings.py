"""The settings of an ASE calculator. Nothing in this module imports the calculator."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, FiniteFloat, JsonValue, PositiveFloat, field_validator, model_validator

from aiida_ilgf.engines.ase.kpoints import shifts_mesh
from aiida_ilgf.engines.ase.versions import MODEL_ENDINGS, imported_versions, package_versions
from aiida_ilgf.engines.contract import Program, in_folder
from aiida_ilgf.engines.pw.settings import PwSettings
from aiida_ilgf.engines.solutes import check_solute_moments, starting_moments
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.inputs.text import find_file

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.procedure import Answer

_DOTTED = r'[A-Za-z_]\w*(\.[A-Za-z_]\w*)*'
_TAKE_KPTS = {'gpaw', 'vasp', 'espresso', 'abinit', 'aims', 'castep', 'siesta', 'elk', 'openmx'}
_DFT = _TAKE_KPTS | {'cp2k', 'onetep', 'exciting', 'octopus', 'abacus', 'sparc', 'dftk', 'jdftx'}
_KPOINT_KEYS = {'kpts', 'kspacing', 'k_grid', 'k_grid_density', 'kpoint_mp_spacing', 'kpoints_mp_spacing'}
_NOT_MODELS = {'txt', 'label', 'directory', 'log', 'logfile', 'output', 'command'}
"""These parameters name outputs and programs, which are not stored even if they exist."""


class AseSettings(Program):
    """Any ASE calculator. Running the study executes the Python code that is named here."""

    title = 'ASE'

    calculator: str
    """A class or a factory, as module:name or file.py:name, such as ase.calculators.emt:EMT."""
    parameters: dict[str, JsonValue] = Field(default_factory=dict)
    """The keyword arguments of the calculator. Any files named in these arguments are stored, and copied to each
    job."""
    dft: bool | None = None
    """Whether the calculator is a DFT code. If it is, each force call is a separate job, clusters are surrounded by
    vacuum, and the default cell sizes are smaller. The default is true if the key ``calculator`` names GPAW, VASP or
    another known DFT code."""
    kpoints_distance: PositiveFloat | None = None
    """The largest spacing of k-points in 1/Å, from which the parameter kpts is set for each cell. For a known DFT code,
    the default comes from the protocol, unless ``parameters`` already sets the k-points."""
    gamma_centered: bool | None = None
    """Whether the k-point mesh is centered on Γ, which is the default. With false, GPAW, VASP, CASTEP, FHI-aims, ABINIT
    and Elk get ASE's Monkhorst-Pack mesh, as in release 1.1."""
    solute_moments: dict[str, FiniteFloat] | None = None
    """The starting magnetic moment of each solute in μB, such as {Mn: 4}. With DFT, a magnetic element in a
    nonmagnetic host starts by default from the moment of its free atom."""
    vacuum: PositiveFloat | None = None
    """The gap in Å between a cluster and its periodic images, in a box that is periodic along all axes. For DFT, the
    default comes from the protocol. For other calculators, the cluster has no box by default."""
    interaction_cutoff: PositiveFloat | None = None
    """The range of the interatomic forces in Å. The thickness of region 3 is checked against it."""
    max_force: PositiveFloat | None = None
    """The force tolerance for relaxing a crystal or an interface: the largest remaining force component, in eV/Å."""
    max_stress: PositiveFloat | None = None
    """The stress tolerance for relaxing a cell: the largest remaining stress component, in eV/Å³."""

    @field_validator('calculator')
    @classmethod
    def _check_path(cls, path: str) -> str:
        if not re.fullmatch(rf'({_DOTTED}|[^\x00-\x1f]+\.py):{_DOTTED}', path):
            dotted = '.' in path and re.fullmatch(_DOTTED, path) and not path.endswith('.py')
            example = ':'.join(path.rsplit('.', 1)) if dotted else 'ase.calculators.emt:EMT'
            raise InputError(f'{path!r} names no calculator. Give module:name or file.py:name, such as {example}.')
        return path

    @model_validator(mode='after')
    def _check_kpoints(self) -> Self:
        if self.kpoints_distance and (keys := sorted(_KPOINT_KEYS & set(self.parameters))):
            raise InputError(
                f'The parameter {keys[0]} also sets the k-points. Remove either that parameter or kpoints_distance.',
                'kpoints_distance',
            )
        return self

    @property
    def source(self) -> str:
        """The module or the Python file that holds the calculator."""
        return self.calculator.rpartition(':')[0]

    @property
    def _words(self) -> set[str]:
        """The words of the calculator's path, without the folder of a file."""
        return set(re.findall('[a-z0-9]+', Path(self.calculator).name.lower()))

    @property
    def is_dft(self) -> bool:
        """The key ``dft``, or else a guess from the calculator's path."""
        return bool(self._words & _DFT) if self.dft is None else self.dft

    @property
    def interaction_range(self) -> float | None:
        """The cutoff in Å, if the user gives it."""
        return self.interaction_cutoff

    @property
    def cluster_vacuum(self) -> float:
        """The gap in Å that a core's cluster needs from its periodic images."""
        return self.vacuum or self.defaults('balanced')['engine'].get('vacuum', 0.0)

    @property
    def notice(self) -> str:
        """The notice that the study executes Python code."""
        return (
            f'This study runs the Python code {self.calculator} with your user permissions. Run it only if you trust '
            'it.'
        )

    def defaults(self, protocol: str) -> dict[str, dict[str, Any]]:
        """Return a protocol's defaults. Any DFT code takes the sizes and limits of pw.x."""
        return PwSettings.protocol(protocol) if self.is_dft else self.protocol(protocol)

    def describe(self, names: Mapping[str, str], read: Callable[[str], bytes]) -> str:
        """Return the calculator with its parameters, among which is the functional or the model."""
        return f'{self.calculator}({", ".join(f"{key}={value!r}" for key, value in self.parameters.items())})'

    def check(self, structures: Sequence[Atoms]) -> None:
        """Refuse a missing Python file, and warn of a missing model and of k-points that cannot suit every cell."""
        self.files()
        check_solute_moments(self.solute_moments, structures)
        missing = [name for name in self._texts().values() if name.endswith(MODEL_ENDINGS) and not os.path.isfile(name)]
        for name in missing:
            message = (
                f'There is no file {name!r} on this machine, so it is neither stored nor copied to the jobs. Check '
                'the path, unless the file is already on the computer that runs the calculator.'
            )
            warnings.warn(message, IlgfWarning, stacklevel=2)
        if isinstance(mesh := self.parameters.get('kpts'), list):
            message = (
                f'The mesh {mesh} would be used unchanged for the primitive cell, the supercells and the cluster. '
                'Give kpoints_distance instead of the parameter kpts.'
            )
            warnings.warn(message, IlgfWarning, stacklevel=2)

    def solute_spins(self, structures: Sequence[Atoms]) -> dict[str, float]:
        """Return the starting moment of each solute in μB. Only DFT has defaults."""
        return starting_moments(self.solute_moments, structures if self.is_dft else ())

    def runner(self) -> Answer:
        """Return the function that answers requests. It imports the calculator."""
        from aiida_ilgf.engines.ase.runner import AseRunner

        limits = self.model_dump(include={'max_force', 'max_stress'}, exclude_none=True)
        return AseRunner(
            self.calculator,
            self.parameters,
            limits,
            self.kpoints_distance,
            self.cluster_vacuum,
            self.is_dft,
            bool(self.gamma_centered),
            self.solute_moments,
        )

    def versions(self) -> dict[str, str]:
        """Return the versions of ASE and of the calculator's package, and the hashes of the models that it ships."""
        return package_versions('ase') | (imported_versions if self.source.endswith('.py') else package_versions)(
            self.source
        )

    def files(self) -> dict[str, Path]:
        """Return the files that the parameters name, and the calculator's own if it is in one."""
        files = {label: Path(name).absolute() for label, name in self._texts().items() if os.path.isfile(name)}
        if self.source.endswith('.py'):
            files['calculator'] = find_file(self.source, (), 'calculator')
        return files

    def relative_to(self, folder: Path) -> Self:
        """Return a copy in which the files that exist in ``folder`` have their full paths."""
        return self._renamed(lambda label, name: in_folder(name, folder))

    def completed(self, protocol: str, structures: Sequence[Atoms]) -> dict[str, Any]:
        """Return the values that are stored. Each file's path is replaced by its label, because the path does not
        affect the results.
        """
        defaults = {key: value for key, value in self.defaults(protocol)['engine'].items() if key in dict(self)}
        if _KPOINT_KEYS & set(self.parameters) or not self._words & _TAKE_KPTS:
            defaults.pop('kpoints_distance', None)
        files = self.files()
        named = self._renamed(lambda label, name: f'<{label}>{Path(name).suffix}' if label in files else name)
        values = defaults | named.model_dump(mode='json', exclude_defaults=True) | {'dft': self.is_dft}
        # Both are stored only where they change the numbers, so that other stages of earlier releases are reused.
        if values.pop('gamma_centered', True) and 'kpoints_distance' in values and shifts_mesh(self.source):
            values['gamma_centered'] = True
        values.pop('solute_moments', None)
        if moments := self.solute_spins(structures):
            values['solute_moments'] = moments
        return values

    @classmethod
    def restored(cls, values: Mapping[str, Any], names: Mapping[str, Any]) -> Self:
        """Return the settings from their `completed` values, and a path or name for each of their files."""
        return cls.model_validate(values)._renamed(lambda label, name: str(names.get(label, name)))

    def _texts(self) -> dict[str, str]:
        """Return the texts that may name files, by their labels."""
        texts: dict[str, str] = {}
        self._renamed(texts.setdefault)
        return {label: os.path.expanduser(text) for label, text in texts.items()}

    def _renamed(self, rename: Callable[[str, str], str]) -> Self:
        """Return a copy with ``rename(label, text)`` for each text that may name a file."""

        def walk(value: Any, *path: Any) -> Any:
            if isinstance(value, dict):
                return {key: item if key in _NOT_MODELS else walk(item, *path, key) for key, item in value.items()}
            if isinstance(value, list):
                return [walk(item, *path, index) for index, item in enumerate(value)]
            label = '_'.join(re.findall('[A-Za-z0-9]+', ' '.join(map(str, path))))
            return rename(label, value) if isinstance(value, str) else value

        source = rename('calculator', self.source) if self.source.endswith('.py') else self.source
        calculator = source + self.calculator.removeprefix(self.source)
        return self.model_copy(update={'calculator': calculator, 'parameters': walk(self.parameters, 'parameter')})
