"""The study file: one interface, its Green's function, and optionally one dislocation in it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from ase import Atoms
from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    WithJsonSchema,
    create_model,
    field_validator,
    model_validator,
)

from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings
from aiida_ilgf.engines.contract import Program
from aiida_ilgf.engines.options import JobOptions
from aiida_ilgf.engines.registry import programs
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_STARTS, MAX_STUDY_BYTES
from aiida_ilgf.inputs.model import Model, under_key
from aiida_ilgf.inputs.notation import Direction, Length, Radius, in_angstrom
from aiida_ilgf.inputs.text import FilePath, read_text
from aiida_ilgf.inputs.yaml_file import parse_yaml
from aiida_ilgf.kinks.settings import KinkSettings
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.properties.settings import BarrierSettings, SoluteSettings
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.protocols import with_protocol
from aiida_ilgf.study.settings import USUAL_RADII, ForceConstantSettings, GreenSettings
from aiida_ilgf.study.sources import BicrystalSource, CrystalSource, folder_of
from aiida_ilgf.transfer.placement import refuse_beside
from aiida_ilgf.transfer.settings import TransferSettings

SOURCES = ('crystal', 'upper_crystal', 'bicrystal')
ENGINES = ('engine', 'surrogate')
PROPERTIES = ('crack', 'barrier', 'solutes', 'core_energy', 'gamma_surface', 'slip_transfer', 'kinks')
"""The sections that ask for a result besides the core. Each has a stage, a port and an output of its name."""


def _label(value: Any) -> str:
    text = str(value).strip() if isinstance(value, str | int) and not isinstance(value, bool) else ''
    if not text or len(text) > 200 or re.search(r'[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]', text):
        raise InputError('This is not a valid name. Give one line of at most 200 characters, in quotes.')
    return text


Label = Annotated[str, BeforeValidator(_label), WithJsonSchema({'type': ['string', 'integer'], 'format': 'name'})]
"""One line of any text. It is not safe as a file name, or in a script or page, until it is escaped."""


class _Choice(Model):
    """The keys of an engine that do not depend on the program."""

    code: Label | None = None
    """The label of an AiiDA code. By default, the program is found on this machine."""
    max_running: int | None = Field(default=None, ge=1)
    """Largest number of jobs of one stage that run at once."""
    options: JobOptions = JobOptions()
    """The scheduler options of the jobs."""

    @field_validator('*')
    @classmethod
    def _locate(cls, settings: Any, info: ValidationInfo) -> Any:
        if not isinstance(settings, Program) or not info.context:
            return settings
        located = settings.relative_to(folder_of(info))
        if located.relative_to(Path.cwd()) != located:
            raise InputError(
                'One of the files named here was found only in the working directory, but relative paths start from '
                'the folder of the study file. Give the full path of that file.'
            )
        return located

    @model_validator(mode='after')
    def _check(self) -> Self:
        if sum(getattr(self, name) is not None for name in programs()) != 1:
            raise InputError(
                f'Give exactly one of {", ".join(programs())} under engine. For the defaults of pw.x, write pw: {{}}.'
            )
        return self

    @property
    def name(self) -> str:
        """Which program is given."""
        return next(name for name in programs() if getattr(self, name) is not None)

    @property
    def settings(self) -> Program:
        """That program, with its settings."""
        return getattr(self, self.name)


if TYPE_CHECKING:
    EngineChoice = _Choice
else:
    EngineChoice = create_model(
        'EngineChoice',
        __base__=_Choice,
        __doc__=f'The program that computes the forces. Give one of {", ".join(programs())}.',
        __module__=__name__,
        **{name: (kind | None, Field(None, description=kind.__doc__ or name)) for name, kind in programs().items()},
    )


class RandomStarts(Model):
    """Starting positions drawn at random from a disk about the dislocation's center."""

    count: int = Field(ge=1, le=MAX_STARTS)
    """The number of starts."""
    radius: Length = Field(default=3.0, gt=0, le=1000)
    """The radius of the disk."""
    seed: int = Field(default=0, ge=0)
    """The random seed. With the same seed, a larger count keeps the earlier starts."""

    def centers(self, about: tuple[float, float]) -> tuple[tuple[float, float], ...]:
        """Return x and z of each start."""
        area, turn = np.random.default_rng(self.seed).random((self.count, 2)).T
        points = complex(*about) + self.radius * np.sqrt(area) * np.exp(2j * np.pi * turn)
        return tuple((round(point.real, 6), round(point.imag, 6)) for point in points.tolist())


class _ListedStarts(Model):
    starts: tuple[tuple[Length, Length], ...] = Field(min_length=1, max_length=MAX_STARTS)


class _Radii(Model):
    regions: tuple[Radius, Radius, Radius]


class Study(Model):
    """One interface or perfect crystal, its Green's function, and optionally one dislocation or crack."""

    name: Label = 'study'
    """A name for reports and AiiDA labels. In a file, it defaults to the file's name."""
    crystal: CrystalSource
    """The crystal, or the lower one of two phases."""
    upper_crystal: CrystalSource | None = None
    """The upper crystal of a two-phase interface."""
    bicrystal: BicrystalSource | None = None
    """An existing interface structure, to use instead of building one."""
    interface: Interface = Interface.model_validate({})
    """The interface. Without it the crystal is perfect."""
    line: Direction | None = None
    """The line direction y, in indices of the lower crystal. It is required unless interface.lower and interface.upper
    give the matrices M."""
    periods: int | None = Field(default=None, ge=1, le=100)
    """The period of the core along the line, as a multiple of the shortest period. A longer period lets the core
    reconstruct. The default is the common factor of the line's indices: 1 for [1 -1 0], and 2 for [2 -2 0]."""
    dislocation: Dislocation | None = None
    """The dislocation. A study without one still computes the Green's function, and can include ``crack``,
    ``gamma_surface`` or ``solutes``."""
    crack: Crack | None = None
    """A crack tip, in place of the dislocation."""
    starts: tuple[tuple[Length, Length], ...] | RandomStarts | None = None
    """Several starting positions from which to relax the core: either a list of [x, z], or a mapping such as {count:
    10} for random positions."""
    regions: tuple[Radius, Radius, Radius] | Literal['auto'] | None = None
    """The outer radii of regions 1, 2 and 3. They are required for a dislocation or a crack, and for a dislocation they
    may be given in units of b. With ``auto``, trial relaxations find the smallest radii that meet the target set by
    ``accuracy``. If the engine is DFT, these trials need a surrogate."""
    accuracy: Length | None = Field(default=None, gt=0, le=1)
    """With ``regions: auto``, the target for the error of the atomic positions in region 1. It covers the error due to
    the finite radius of region 2, but not the errors from the surface of the cluster or from the residual force. The
    default is 0.002 Å."""
    barrier: BarrierSettings | None = None
    """The minimum-energy path that starts at the relaxed core, and optionally the Peierls stress. Write {} for the
    defaults."""
    kinks: KinkSettings | None = None
    """The kink pair by which the dislocation crosses its Peierls barrier. The barrier is computed automatically. Write
    {} for the defaults."""
    solutes: SoluteSettings | None = None
    """The binding energies of solutes at the sites around the core. If the study has no dislocation, the sites are
    those near the interface."""
    core_energy: CoreEnergySettings | None = None
    """The core energy of the dislocation. With an interatomic potential, it is computed by default. Write {} to compute
    it with DFT too."""
    gamma_surface: GammaSurfaceSettings | None = None
    """The generalized stacking-fault energy of the interface, or of the plane z = 0. Write {} for the defaults."""
    slip_transfer: TransferSettings | None = None
    """What the dislocation does when it glides into the interface, and at what stress. This replaces the relaxation of
    a single core."""
    protocol: Literal['fast', 'balanced', 'stringent'] = 'balanced'
    """The set of defaults for sizes and tolerances."""
    force_constants: ForceConstantSettings = ForceConstantSettings()
    """How force constants are computed."""
    green: GreenSettings = GreenSettings()
    """How the Green's function is computed."""
    relaxation: RelaxationSettings = RelaxationSettings()
    """How the core is relaxed."""
    engine: EngineChoice | None = None
    """The program that computes the forces. It is required unless phonopy files provide everything that the study
    needs."""
    surrogate: EngineChoice | None = None
    """A second, cheaper engine that relaxes the core before the main engine does. Convergence is judged only by the
    forces of the main engine."""
    clean_workdir: bool = False
    """Whether to delete the jobs' remote folders at the end."""

    @field_validator('starts', mode='wrap')
    @classmethod
    def _read_starts(cls, value: Any, handler: Any) -> Any:
        # Choosing the form first keeps the other form's complaints out of the error.
        if isinstance(value, Mapping):
            return RandomStarts.model_validate(value)
        return value if value is None or isinstance(value, RandomStarts) else _ListedStarts(starts=value).starts

    @field_validator('regions', mode='wrap')
    @classmethod
    def _read_regions(cls, value: Any, handler: Any) -> Any:
        return value if value is None or value == 'auto' else _Radii(regions=value).regions

    @model_validator(mode='after')
    def _check_accuracy(self) -> Self:
        if self.regions != 'auto':
            if self.accuracy is not None:
                raise InputError(
                    'The accuracy is used only to choose the regions. Give regions: auto, or remove this key.',
                    'accuracy',
                )
        elif self.dislocation is None:
            raise InputError('Regions are chosen by trial only for a dislocation. Give three radii.', 'regions')
        elif self.engine and self.engine.settings.is_dft and not self.surrogate:
            raise InputError(
                'Choosing the regions by trial with DFT would cost more than it saves. Add a surrogate, or give three '
                'radii.',
                'regions',
            )
        return self

    @model_validator(mode='after')
    def _check_interface(self) -> Self:
        if self.line is None and self.interface.lower is None:
            raise InputError('The line direction is missing. Add it, such as "[1 -1 0]".', 'line')
        if self.upper_crystal and not (self.bicrystal or self.interface.plane or self.interface.lower):
            raise InputError(
                'A two-phase interface needs a plane. Give interface.plane, or interface.lower and upper.',
                'upper_crystal',
            )
        return self

    @model_validator(mode='after')
    def _check_dislocation(self) -> Self:
        if self.slip_transfer is not None:
            keys = {key for key, value in self if value is not None and not getattr(value, 'skip', False)}
            refuse_beside(keys | ({'accuracy'} if self.regions == 'auto' else set()))
        if self.crack is not None:
            for key in ('dislocation', 'starts', 'barrier', 'kinks', 'solutes'):
                if getattr(self, key) is not None:
                    raise InputError(f'crack cannot be combined with {key}. Remove one of them.', key)
            if (self.periods or 1) > 1:
                raise InputError('A crack is always one period long. Remove this key.', 'periods')
            if self.regions is None:
                raise InputError('A crack needs three outer radii. Add them, such as [14, 28, 40].', 'regions')
        if self.dislocation is None:
            needy = ('starts', 'barrier', 'kinks', 'slip_transfer')
            for key in (*needy, *['surrogate'] * (not self.crack and not self.solutes)):
                if getattr(self, key):
                    raise InputError('This key needs a dislocation. Add a dislocation, or remove this key.', key)
            if self.core_energy and not self.core_energy.skip:
                raise InputError('This key needs a dislocation. Add a dislocation, or remove this key.', 'core_energy')
            if any(isinstance(radius, str) for radius in self.regions or ()):
                raise InputError('Radii in units of b need a dislocation. Give the radii in Å.', 'regions')
        elif self.regions is None:
            raise InputError('A dislocation needs three outer radii. Add them, such as [4b, 8b, 12b].', 'regions')
        for unit in (str, float):
            _check_order(in_angstrom(radius, 1.0) for radius in self.radii or () if isinstance(radius, unit))
        return self

    @model_validator(mode='after')
    def _apply_periods(self) -> Self:
        if self.dislocation is not None:
            if (own := self.dislocation.periods) > 1 and self.periods not in (None, own):
                raise InputError('periods and dislocation.periods differ. Remove one of them.', 'periods')
            whole = self.line and all(float(index).is_integer() for index in self.line)
            factor = math.gcd(*map(int, self.line or ())) if whole else 1
            if (periods := self.periods or (own if own > 1 else factor)) != own:
                self.__dict__['dislocation'] = Dislocation.model_validate(
                    {**dict(self.dislocation), 'periods': periods}
                )
        return self

    @model_validator(mode='after')
    def _check_engine(self) -> Self:
        needs = {
            'the force constants of the crystal': self.crystal.phonopy is None,
            'the force constants of the upper crystal': self.upper_crystal and self.upper_crystal.phonopy is None,
            'the force constants of the interface': self.has_interface and not getattr(self.bicrystal, 'phonopy', None),
            'the elastic constants': self.force_constants.elastic in ('check', 'constrain'),
            'the forces on the dislocation': self.dislocation,
            'the forces on the crack': self.crack,
            'the forces on the solutes': self.solutes,
            'the gamma surface': self.gamma_surface,
        }
        if self.engine is None and (need := next((need for need, holds in needs.items() if holds), None)):
            raise InputError(f'An engine is needed for {need}. Add one, such as lammps or pw.', 'engine')
        return self

    @property
    def radii(self) -> tuple[float | str, ...] | None:
        """The radii of the regions or, if trials are to choose them, typical radii for the preliminary checks."""
        return USUAL_RADII if self.regions == 'auto' else self.regions

    @property
    def has_interface(self) -> bool:
        """Whether there is an interface, and not just a perfect crystal."""
        interface = self.interface
        planar = interface.twin or interface.tilt or interface.twist or interface.fault or interface.lower
        return bool(planar or interface.upper_plane or interface.upper_line or self.upper_crystal or self.bicrystal)

    @property
    def notices(self) -> list[str]:
        """What a user should know before running this study."""
        return [text for key in ENGINES if (engine := getattr(self, key)) and (text := engine.settings.notice)]

    def settings_of(self, key: str) -> Any:
        """Return a section, with the protocol's values where it gives none."""
        return with_protocol(getattr(self, key), key, self.protocol, self.engine.settings if self.engine else None)


def _check_order(radii: Iterable[float]) -> None:
    if any(inner >= outer for inner, outer in pairwise(radii)):
        raise InputError('The radii are out of order. Give them from the smallest to the largest.', 'regions')


def solute_atoms(solutes: SoluteSettings | None, role: str) -> list[Atoms]:
    """Return an atom of each solute that the ``engine`` or the ``surrogate`` must know."""
    is_used = solutes is not None and (role == 'engine' or (solutes.best and solutes.rank_by != 'misfit'))
    return [Atoms(symbol) for symbol in solutes.symbols] if solutes and is_used else []


class FileCheck:
    """Reads the structures and potentials that studies name, each only once."""

    def __init__(self) -> None:
        self._structures: dict[str, Atoms] = {}
        self._checked: set[tuple[str, ...]] = set()

    def check(self, study: Study) -> None:
        """Refuse a structure that cannot be read, and an engine whose files lack one of its elements."""
        sources = []
        for key in SOURCES:
            if source := getattr(study, key):
                sources.append(repr(source))
                if sources[-1] not in self._structures:
                    with under_key(key):
                        self._structures[sources[-1]] = source.atoms()
        for key in ENGINES:
            if (engine := getattr(study, key)) and (
                pair := (repr(engine.settings), repr(study.solutes), *sources)
            ) not in self._checked:
                with under_key(f'{key}.{engine.name}'):
                    structures = [self._structures[source] for source in sources]
                    engine.settings.check([*structures, *solute_atoms(study.solutes, key)])
                self._checked.add(pair)


def read_mapping(path: FilePath) -> dict[str, Any]:
    """Return the keys and values of a study or campaign file."""
    data = parse_yaml(read_text(path, MAX_STUDY_BYTES), path)
    if not isinstance(data, dict):
        raise InputError(f'{path} holds no keys. Write each as "key: value"; aiida-ilgf init gives an example.')
    return data


def load_study(path: FilePath) -> Study:
    """Read a study, and check its keys and the files that it names. Paths in it are relative to the file."""
    data = read_mapping(path)
    if {'defaults', 'cases', 'cross'} & {key.lower() for key in data}:
        raise InputError(f'{path} is a campaign, not a study. Use aiida-ilgf campaign.')
    data = Study.respelled(data)
    if data.get('name') is None:
        data['name'] = Path(path).stem[:200]
    study = Study.model_validate(data, context={'folder': Path(path).parent})
    FileCheck().check(study)
    return study
