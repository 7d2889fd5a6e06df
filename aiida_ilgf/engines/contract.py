"""The interface of an engine: everything that the chain knows about a program that computes forces."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import yaml

from aiida_ilgf.inputs.model import Model, merged
from aiida_ilgf.procedure import STAGES

if TYPE_CHECKING:
    from ase import Atoms
    from ase.calculators.calculator import BaseCalculator

    from aiida_ilgf.engines.pricing import Pricing
    from aiida_ilgf.procedure import Answer, Procedure

_LIMITS = {'max_force': 0.002, 'max_stress': 0.0002}
"""For an engine that has no such settings."""


class Program(Model):
    """A program that computes forces. Its settings are the fields of the class.

    To add an engine, subclass this, implement `ase_calculator`, and name the class in the entry point group
    ``aiida_ilgf.engines``. The entry point's name becomes a key under ``engine`` in study files, and the fields become
    the keys under that. Its jobs run Python, on any computer where both packages are installed.
    """

    title: ClassVar[str] = ''
    """The name in reports. By default, that of the entry point."""
    file_key: ClassVar[str | None] = None
    """The field that names the files, as a mapping from labels to paths."""
    steering: ClassVar[tuple[str, ...]] = ('max_force', 'max_stress')
    """The settings that only control or stop an iteration, and so may change while a core relaxes."""
    protocol_package: ClassVar[str] = __package__
    """The package with the ``protocols.yaml`` that holds the defaults."""
    workflow_half: ClassVar[str] = 'aiida_ilgf.workflows.engines.python:PythonEngine'
    """The class that builds this program's AiiDA jobs."""
    executables: ClassVar[tuple[str, ...]] = ()
    """The names under which the program may be installed. If there are none, the current Python interpreter is used."""
    remedy: ClassVar[str] = ''
    """Instructions for installing the program."""

    def ase_calculator(self) -> BaseCalculator:
        """Return an ASE calculator for energy, forces and stress."""
        raise NotImplementedError

    def runner(self) -> Answer:
        """Return the function that answers requests in this process. The settings must be `completed`."""
        from aiida_ilgf.lattice.calculators import calculator_runner

        limits = {key: getattr(self, key, None) for key in ('max_force', 'max_stress')}
        return calculator_runner(self.ase_calculator(), **{key: limit for key, limit in limits.items() if limit})

    @property
    def is_dft(self) -> bool:
        """Whether the engine is DFT: each force call is expensive enough to get its own job, and the effect of a
        cluster's surface reaches far inward.
        """
        return False

    @property
    def interaction_range(self) -> float | None:
        """The cutoff in Å, if it is known. In EAM and MEAM, a surface changes the forces down to a depth of twice the
        cutoff.
        """
        return None

    @property
    def cluster_vacuum(self) -> float:
        """The gap in Å that a core's cluster needs from its periodic images."""
        return 0.0

    def limits(self) -> dict[str, float]:
        """Return the tolerances of a relaxed interface: ``max_force`` in eV/Å and ``max_stress`` in eV/Å³."""
        own = for_stage(self.model_dump(exclude_none=True), 'interface')
        return {key: own.get(key, default) for key, default in _LIMITS.items()}

    @property
    def notice(self) -> str:
        """What a user should know before running a study with these settings, such as that it runs code."""
        return ''

    def describe(self, names: Mapping[str, str], read: Callable[[str], bytes]) -> str:
        """Return the potential or the functional in words, for reports.

        :param names: The name of each stored file, by its label.
        :param read: The function that returns the content of a file, given its label.
        """
        return ', '.join(names.values())

    def check(self, structures: Sequence[Atoms]) -> None:
        """Raise an error or a warning for known problems with these crystals. This method must not run any user
        code.
        """

    def solute_spins(self, structures: Sequence[Atoms]) -> dict[str, float]:
        """Return the magnetic moment in μB from which each solute among some structures starts, unless it is zero."""
        return {}

    def check_executable(self, path: str) -> None:
        """Refuse settings that the program at a path on this machine does not take."""

    def try_out(self, structures: Sequence[Atoms]) -> None:
        """Run a brief trial of the program on this machine, and raise an error if it fails. This method must not run
        any user code.
        """

    def pricing(self) -> Pricing | None:
        """Return the cost model of this engine, if it has one."""
        return None

    def convergence(self) -> partial[Procedure[Any]] | None:
        """Return the procedure that converges these settings, with the keywords that it takes from them, if any."""
        return None

    def versions(self) -> dict[str, str]:
        """Return the versions of the packages that compute the forces, for the record of a job."""
        return {}

    def files(self) -> dict[str, Path]:
        """Return the files that affect the results, keyed by labels that are valid Python names. They are stored with
        each job.
        """
        names = getattr(self, self.file_key) if self.file_key else None
        return {label: Path(name) for label, name in (names or {}).items()}

    @classmethod
    def naming(cls, names: Mapping[str, str]) -> dict[str, Any]:
        """Return the settings that name files, given a name for each label of `files`."""
        return {cls.file_key: dict(names)} if cls.file_key else {}

    def hashed(self, digest: Callable[[Path], str]) -> dict[str, Any]:
        """Return the settings that name files, with the hash of each file's content in place of its name."""
        names = {label: digest(path) for label, path in self.files().items()}
        if self.file_key or not names:
            return self.naming(names)
        return self.restored(self.completed('balanced', []), names).model_dump(mode='json', exclude_defaults=True)

    def relative_to(self, folder: Path) -> Self:
        """Return a copy in which the files that exist in ``folder`` have their full paths."""
        if not (self.file_key and (names := getattr(self, self.file_key))):
            return self
        return self.model_copy(update={self.file_key: {key: in_folder(name, folder) for key, name in names.items()}})

    @classmethod
    def protocol(cls, name: str) -> dict[str, dict[str, Any]]:
        """Return a protocol's defaults for this engine: its own under ``engine``, and those of a study's sections."""
        return _protocols(cls.protocol_package)[name]

    def defaults(self, protocol: str) -> dict[str, dict[str, Any]]:
        """Like `protocol`, where the defaults depend on the settings."""
        return self.protocol(protocol)

    def completed(self, protocol: str, structures: Sequence[Atoms]) -> dict[str, Any]:
        """Return the values that are stored: the protocol's defaults overridden by the user's settings, without file
        names.
        """
        defaults = {key: value for key, value in self.defaults(protocol)['engine'].items() if key in dict(self)}
        return defaults | self.model_dump(mode='json', exclude={self.file_key or ''}, exclude_defaults=True)

    @classmethod
    def restored(cls, values: Mapping[str, Any], names: Mapping[str, Any]) -> Self:
        """Return the program from its `completed` values, and a path or name for each of its files."""
        return cls.model_validate({**values, **cls.naming({label: str(name) for label, name in names.items()})})

    @classmethod
    def physical(cls, values: Mapping[str, Any], stage: str) -> dict[str, Any]:
        """Return the subset of the settings that can change the results of a stage."""
        own = for_stage(values, stage)
        return own if stage == 'core' else {key: own[key] for key in own if key != 'vacuum'}  # only a cluster has any


def for_stage(values: Mapping[str, Any], stage: str) -> dict[str, Any]:
    """Return settings or options in which those of one stage override the common ones."""
    return merged({key: value for key, value in values.items() if key not in STAGES}, values.get(stage) or {})


def in_folder(name: str, folder: Path) -> str:
    """Return the full path of a file if it is in a folder, and else its name as it is."""
    return str((folder / name).absolute()) if os.path.isfile(folder / name) else name


@cache
def _protocols(package: str) -> dict[str, Any]:
    return yaml.safe_load(resources.files(package).joinpath('protocols.yaml').read_text('utf-8'))
