"""The settings of pw.x."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, FiniteFloat, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from aiida_ilgf.engines.contract import Program, for_stage
from aiida_ilgf.engines.pw import variables
from aiida_ilgf.engines.pw.cost import PwPricing
from aiida_ilgf.engines.pw.namelists import SPIN_STARTS, names_of, species_labels
from aiida_ilgf.engines.pw.pseudos import DEBIAN_PSEUDOS as DEBIAN_PSEUDOS
from aiida_ilgf.engines.pw.pseudos import (
    SSSP_FAMILY,
    Header,
    functional_in,
    read_header,
    search_folders,
    sssp_cutoffs,
    sssp_files,
)
from aiida_ilgf.engines.pw.runner import PwRunner, version_of
from aiida_ilgf.engines.registry import find_executable
from aiida_ilgf.engines.solutes import MAGNETIC, check_solute_moments, crystals_in, solutes_in, starting_moments
from aiida_ilgf.errors import IlgfWarning, InputError
from aiida_ilgf.inputs.model import Model, merged
from aiida_ilgf.inputs.text import find_file
from aiida_ilgf.lattice.crystal import kinds
from aiida_ilgf.procedure import STAGES, Answer, Procedure, Request

if TYPE_CHECKING:
    from ase import Atoms

_MAGNET_DEGAUSS = 0.015
"""The default smearing of a run with spin, in Ry. The protocols' smearing would raise nickel's moment by up to 40%."""
_LOW_CUTOFF = 0.7
"""Below this fraction of the recommended ecutwfc, a cutoff gives a warning."""
_SMEARINGS = frozenset(
    {'cold', 'marzari-vanderbilt', 'm-v', 'mv', 'methfessel-paxton', 'm-p', 'mp'}
    | {'gaussian', 'gauss', 'fermi-dirac', 'f-d', 'fd', 'none'}
)


class PwStageSettings(Model):
    """Settings of pw.x that may differ between stages. Settings that are omitted come from the protocol."""

    ecutwfc: PositiveFloat | None = None
    """The wave-function cutoff in Ry. The default is the highest cutoff that the pseudopotential family or SSSP
    recommends for any element of the crystals and the solutes."""
    ecutrho: PositiveFloat | None = None
    """The charge-density cutoff in Ry. If neither cutoff is given, the default is the highest value recommended for any
    element. If only ``ecutwfc`` is given, the default is ``ecutwfc`` times the highest ratio ecutrho / ecutwfc that any
    element needs. That ratio comes from the recommendations of the pseudopotential family. If there are none, or if you
    give ``pseudos``, it is 4 for norm-conserving pseudopotentials and 8 for others."""
    kpoints_distance: PositiveFloat | None = None
    """The largest spacing Δk of k-points in 1/Å. A cell vector of length L gets 2π / (L Δk) k-points."""
    smearing: str | None = None
    """The type of smearing: ``cold``, ``methfessel-paxton``, ``gaussian`` or ``fermi-dirac``. For the fixed occupations
    of an insulator, give ``none``."""
    degauss: PositiveFloat | None = None
    """The smearing width in Ry. The default comes from the protocol, or is 0.015 for spin-polarized calculations."""
    conv_thr: PositiveFloat | None = None
    """The SCF threshold in Ry per atom, for relaxations and cores."""
    displacement_conv_thr: PositiveFloat | None = None
    """The SCF threshold in Ry per atom for force constants. If ``conv_thr`` is smaller, ``conv_thr`` is used
    instead."""
    max_force: PositiveFloat | None = None
    """The force tolerance for relaxing a crystal or an interface: the largest remaining force component, in eV/Å."""
    max_stress: PositiveFloat | None = None
    """The stress tolerance for relaxing a cell: the largest remaining stress component, in eV/Å³."""
    vacuum: PositiveFloat | None = None
    """The gap in Å between a core cluster and its periodic images."""
    parameters: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Further variables of pw.x by namelist, such as {ELECTRONS: {mixing_beta: 0.2}}. For a variable with one value per
    species, give the values by kind or element, as in {starting_charge: {Fe: 1}}."""

    @field_validator('smearing')
    @classmethod
    def _check_smearing(cls, name: str | None) -> str | None:
        if name is not None and name.lower() not in _SMEARINGS:
            raise InputError(
                f'{name!r} is not a smearing. Give cold, methfessel-paxton, gaussian, fermi-dirac or none.', 'smearing'
            )
        return name and name.lower()

    @field_validator('parameters')
    @classmethod
    def _check_parameters(cls, namelists: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        return variables.checked(namelists)


class PwRestarts(Model):
    """How aiida-quantumespresso's PwBaseWorkChain treats a job that has failed."""

    max_iterations: PositiveInt | None = None
    """The largest number of jobs that PwBaseWorkChain may run each time it is launched for a structure. The default is
    5."""
    handler_overrides: dict[str, dict[Literal['enabled', 'priority'], bool | int]] | None = None
    """Settings that enable, disable or change the priority of the error handlers of PwBaseWorkChain, such as
    {sanity_check_insufficient_bands: {enabled: false}}."""


class PwSettings(PwStageSettings, Program):
    """Pseudopotentials and numerical settings for pw.x of Quantum ESPRESSO."""

    title = 'Quantum ESPRESSO (pw.x)'
    file_key = 'pseudos'
    steering = ('conv_thr', 'displacement_conv_thr', 'max_force', 'max_stress', 'restarts')
    protocol_package = __package__
    workflow_half = 'aiida_ilgf.workflows.engines.pw:PwEngine'
    executables = ('pw.x',)
    remedy = 'Install Quantum ESPRESSO (conda install -c conda-forge qe sssp, or apt install quantum-espresso)'

    pseudo_family: str | None = None
    """The label of an installed aiida-pseudo family. The default is the family of aiida-quantumespresso's protocol or,
    if that is not installed, SSSP/1.1.2/PBE/efficiency from the conda package sssp."""
    pseudos: dict[str, str] | None = None
    """A UPF file for each element or kind, to use instead of ``pseudo_family``. Give a path or a file name. A file name
    is looked up in the folder ``$ESPRESSO_PSEUDO``, and among the pseudopotentials installed by Debian or conda."""
    bulk: PwStageSettings | None = None
    """Settings that apply only to the perfect crystals."""
    interface: PwStageSettings | None = None
    """Settings that apply only to the interface cells."""
    core: PwStageSettings | None = None
    """Settings that apply only to clusters: those of a core, a barrier, solutes or a crack."""
    hubbard: dict[str, NonNegativeFloat] | None = None
    """The Hubbard U in eV for each manifold, such as {Fe-3d: 4.0}. A manifold is written as the element or kind,
    followed by the orbital. This key needs pw.x 7.1 or later."""
    hubbard_projectors: Literal['ortho-atomic', 'atomic', 'norm-atomic'] | None = None
    """The orbitals on which U acts. By default, ortho-atomic."""
    solute_moments: dict[str, FiniteFloat] | None = None
    """The starting magnetic moment of each solute in μB, such as {Mn: 4}. Spin polarization is added only to the cells
    that contain the solute. By default a magnetic element in a nonmagnetic host starts from the moment of its free
    atom, and any other solute from zero."""
    restarts: PwRestarts | None = None
    """How AiiDA handles failed jobs. Finished stages can still be reused after these settings change."""

    @field_validator('hubbard')
    @classmethod
    def _check_hubbard(cls, values: dict[str, float] | None) -> dict[str, float] | None:
        for key in values or ():
            if not re.fullmatch(r'\w+-[1-6][spdf]', key, re.ASCII):
                raise InputError(
                    f'{key!r} is not a Hubbard manifold. Give the element or kind and the orbital, as in Fe-3d.',
                    'hubbard',
                )
        return values

    @model_validator(mode='after')
    def _check_choices(self) -> Self:
        if self.pseudos is not None and self.pseudo_family is not None:
            raise InputError('Both pseudos and pseudo_family are given. Keep one of them.', 'pseudos')
        if self.hubbard and (old := variables.old_hubbard(map(self.for_stage, STAGES))):
            raise InputError(
                'The Hubbard U is given both under the key "hubbard" and in the old syntax of pw.x. Remove '
                f'{" and ".join(old)} from parameters.',
                'hubbard',
            )
        return self

    def files(self) -> dict[str, Path]:
        """Return the file of each element or kind in ``pseudos``."""
        return {key: find_file(name, search_folders(), 'pseudos') for key, name in (self.pseudos or {}).items()}

    @property
    def is_dft(self) -> bool:
        """True."""
        return True

    @property
    def cluster_vacuum(self) -> float:
        """The gap in Å that a core's cluster needs from its periodic images."""
        return self.for_stage('core')['vacuum']

    def describe(self, names: Mapping[str, str], read: Callable[[str], bytes]) -> str:
        """Return the functional, with U and the cutoff of the core, and the pseudopotentials."""
        core = self.for_stage('core')
        given = core.get('parameters', {}).get('SYSTEM', {}).get('input_dft')
        functional = given or ' and '.join(dict.fromkeys(functional_in(read(label)) for label in names))
        hubbard = ''.join(f', U({orbital}) = {u:g} eV' for orbital, u in (self.hubbard or {}).items())
        cutoff = f', {core["ecutwfc"]:g} Ry' if 'ecutwfc' in core else ''
        return f'{functional}{hubbard}{cutoff}, with {", ".join(dict.fromkeys(names.values()))}'

    def for_stage(self, stage: str) -> dict[str, Any]:
        """Return the settings that hold for a stage."""
        return for_stage(self.model_dump(exclude_none=True, exclude={'pseudos'}), stage)

    def for_request(self, request: Request) -> dict[str, Any]:
        """Return the settings that hold for a request, with the changes that it asks for."""
        changed = self.model_validate(merged(self.model_dump(exclude_none=True), request.settings))
        return changed.for_stage(request.stage)

    def pseudos_of(self, atoms: Atoms) -> dict[str, Path]:
        """Return the file for each of a structure's labels in pw.x, from ``pseudos`` or else from conda's SSSP."""
        if self.pseudos is not None:
            files = self.files()
        elif self.pseudo_family not in (None, SSSP_FAMILY):
            raise InputError(
                'This pseudopotential family needs an AiiDA profile. Without a profile, list the UPF files under the '
                'key pseudos.',
                'pseudo_family',
            )
        elif not (files := sssp_files()):
            raise InputError(
                'No pseudopotentials were found. Install the conda package sssp, or list the files in pseudos.',
                'pseudos',
            )
        found = {}
        for label, kind, symbol in sorted(set(zip(species_labels(atoms), kinds(atoms), atoms.symbols, strict=True))):
            if kind not in files and symbol not in files:
                raise InputError(f'There is no pseudopotential for {symbol}. Add its file to pseudos.', 'pseudos')
            path = found[str(label)] = files.get(kind) or files[symbol]
            if (element := read_header(path).element) != symbol:
                raise InputError(f'{path.name} is for {element}. Give a pseudopotential for {symbol}.', 'pseudos')
        return found

    def check(self, structures: Sequence[Atoms]) -> None:
        """Refuse missing files and unknown kinds, and warn of likely mistakes. A family can be checked only with a
        profile.
        """
        stages = [self.for_stage(stage) for stage in STAGES]
        if self.pseudos is not None:
            headers = self._headers(structures)
            self.check_cutoffs({one.element: one.cutoffs for one in headers if one.cutoffs}, structures, 'SSSP')
        elif self.pseudo_family in (None, SSSP_FAMILY):
            self.check_cutoffs(sssp_cutoffs(), structures, 'SSSP')
        _check_kinds(stages, structures)
        check_solute_moments(self.solute_moments, structures)
        moments = self.solute_spins(structures)
        for stage in STAGES:
            _check_spin(self._system(stage), crystals_in(structures), has_solute_spin=bool(moments))
        is_fixed = self.for_stage('core').get('smearing') == 'none' and 'tot_magnetization' not in self._system('core')
        if is_fixed and (defaults := sorted(moments.keys() - (self.solute_moments or {}).keys())):
            _warn(
                f'Without smearing, pw.x fixes the magnetic moment of {" and ".join(defaults)} at the free-atom '
                'value, which may not be the ground state. Give the ground-state moment in solute_moments, or use a '
                'smearing.'
            )

    def check_cutoffs(
        self, recommended: Mapping[str, tuple[float, float]], structures: Sequence[Atoms], source: str
    ) -> None:
        """Warn of each element whose ``recommended`` ecutwfc lies far above that of a stage in which it occurs."""
        solutes = solutes_in(structures)
        for element in sorted({symbol for atoms in structures for symbol in atoms.symbols} & set(recommended)):
            stages = ('core',) if element in solutes else STAGES
            lowest = min(self.for_stage(stage).get('ecutwfc', float('inf')) for stage in stages)
            if lowest < _LOW_CUTOFF * recommended[element][0]:
                _warn(
                    f'ecutwfc is {lowest:g} Ry, and {source} recommends {recommended[element][0]:g} Ry for {element}. '
                    'A cutoff that is too low gives wrong forces and stresses. Raise ecutwfc, or find a value with '
                    'aiida-ilgf converge.'
                )

    def check_executable(self, path: str) -> None:
        """Refuse a way of giving U that this pw.x does not take."""
        stages = [self.for_stage(stage) for stage in STAGES]
        if (self.hubbard or variables.old_hubbard(stages)) and (version := version_of(path)):
            for settings in stages:
                variables.check_version(settings, version)

    def _headers(self, structures: Sequence[Atoms]) -> list[Header]:
        """Return what is known of the files for some structures, which must recommend a cutoff if none is given."""
        headers = [read_header(path) for path in {p for atoms in structures for p in self.pseudos_of(atoms).values()}]
        if self.ecutwfc is None and not (headers and all(header.cutoffs for header in headers)):
            raise InputError('No cutoff is known for these pseudopotentials. Give ecutwfc in Ry.', 'ecutwfc')
        return headers

    def _system(self, stage: str) -> dict[str, Any]:
        return self.for_stage(stage)['parameters'].get('SYSTEM', {})

    def solute_spins(self, structures: Sequence[Atoms]) -> dict[str, float]:
        """Return the starting moment of each solute in μB. With ``nspin: 1`` none has any."""
        return {} if self._system('core').get('nspin') == 1 else starting_moments(self.solute_moments, structures)

    def completed(self, protocol: str, structures: Sequence[Atoms]) -> dict[str, Any]:
        """Return the protocol's defaults overridden by the user's settings, with the cutoffs for the files of
        `pseudos_of`.
        """
        headers, as_recommended = self._headers(structures), self.ecutwfc is None or self.pseudos is None
        ratios = [
            one.cutoffs[1] / one.cutoffs[0] if one.cutoffs and as_recommended else one.density_ratio for one in headers
        ]
        recommended = [header.cutoffs for header in headers if header.cutoffs]
        return self.with_cutoffs(protocol, structures, recommended, max(ratios, default=4.0))

    def with_cutoffs(
        self, protocol: str, structures: Sequence[Atoms], recommended: Sequence[tuple[float, float]], ratio: float
    ) -> dict[str, Any]:
        """Return the `completed` values. All stages share them unless the user says otherwise.

        :param recommended: The ecutwfc and ecutrho of each element. The highest of each is the default.
        :param ratio: The highest ecutrho over ecutwfc that any element needs, for an ecutwfc that the user gives.
        """
        values = super().completed(protocol, ())
        for key in ('pseudo_family', 'solute_moments'):
            values.pop(key, None)
        if moments := self.solute_spins(structures):
            values['solute_moments'] = moments
        has_spin = any(system.get('nspin') == 2 or system.get('noncolin') for system in map(self._system, STAGES))
        has_spin = has_spin or bool(moments) or any(one.get_initial_magnetic_moments().any() for one in structures)
        if self.degauss is None and has_spin:
            values['degauss'] = _MAGNET_DEGAUSS
        if self.ecutwfc is None:
            values['ecutwfc'] = max(waves for waves, _ in recommended)
            values.setdefault('ecutrho', max(density for _, density in recommended))
        values.setdefault('ecutrho', ratio * values['ecutwfc'])
        for own in (values.get(stage, {}) for stage in STAGES):
            if 'ecutwfc' in own:
                scaled = self.ecutrho and own['ecutwfc'] * self.ecutrho / values['ecutwfc']
                own.setdefault('ecutrho', scaled or ratio * own['ecutwfc'])
        check_density(values)
        return values

    @classmethod
    def physical(cls, values: Mapping[str, Any], stage: str) -> dict[str, Any]:
        """Return the subset of the settings that can change the results of a stage."""
        return {key: value for key, value in super().physical(values, stage).items() if key != 'restarts'}

    @classmethod
    def naming(cls, names: Mapping[str, str]) -> dict[str, Any]:
        """Return the key ``pseudos``, unless the files are those of conda's SSSP."""
        return super().naming(names) if names else {}

    def runner(self) -> Answer:
        """Return the function that evaluates and relaxes as a job would, with pw.x on one core."""
        executable = find_executable(type(self))
        self.check_executable(executable)
        return PwRunner(executable, self.for_request, self.pseudos_of)

    def pricing(self) -> PwPricing:
        """Return the cost model of this engine."""
        return PwPricing(self.for_request, self.pseudos_of)

    def convergence(self) -> partial[Procedure[Any]]:
        """Return the procedure that converges the cutoff, the k-points and the smearing, from these settings on."""
        from aiida_ilgf.engines.pw.convergence import converging

        return partial(converging, **{key: self.for_stage('bulk')[key] for key in ('ecutwfc', 'ecutrho', 'smearing')})


def check_density(values: Mapping[str, Any]) -> None:
    """Refuse completed settings in which a stage's ecutrho cannot hold the density."""
    for settings in (for_stage(values, stage) for stage in STAGES):
        if settings['ecutrho'] < 4 * settings['ecutwfc'] * (1 - 1e-9):
            raise InputError('ecutrho is too low for the density. Give at least 4 times ecutwfc.', 'ecutrho')


def _warn(text: str) -> None:
    warnings.warn(text, IlgfWarning, stacklevel=3)


def _check_kinds(stages: Iterable[Mapping[str, Any]], structures: Sequence[Atoms]) -> None:
    known = {name for atoms in structures for names in names_of(atoms).values() for name in names}
    for settings in stages:
        named = [(key.rpartition('-')[0], 'hubbard') for key in settings.get('hubbard', ())]
        for namelist in settings['parameters'].values():
            named += [(kind, 'parameters') for value in namelist.values() if isinstance(value, dict) for kind in value]
        for kind, key in named:
            if kind not in known:
                own = sorted({str(name) for atoms in structures for name in kinds(atoms)})
                near = difflib.get_close_matches(str(kind), own, 1, 0.5)
                hint = f'Did you mean {near[0]}?' if near else f'Give one of {", ".join(own)}.'
                raise InputError(f'The crystal has no kind {kind}. {hint}', key)


def _check_spin(system: Mapping[str, Any], crystals: Sequence[Atoms], *, has_solute_spin: bool) -> None:
    """Warn of a crystal that would be run without spin, unless the user has chosen that."""
    magnets = [atoms for atoms in crystals if atoms.get_initial_magnetic_moments().any()]
    has_start = any(name.startswith(SPIN_STARTS) for name in system)
    if system.get('nspin') == 2 and not (magnets or has_start or has_solute_spin):
        _warn('nspin: 2 has no effect without a starting moment. Give crystal.moments or solute_moments.')
    if {'nspin', 'noncolin'} & set(system):
        return
    # A given bicrystal takes the moments of its crystals.
    unpolarized = {s for atoms in crystals for s in atoms.symbols} - {s for atoms in magnets for s in atoms.symbols}
    if any(name.startswith('starting_magnetization') for name in system) and not (magnets or has_solute_spin):
        _warn('starting_magnetization has no effect without spin. Add nspin: 2 to the SYSTEM namelist.')
    elif elements := sorted(MAGNETIC & unpolarized):
        _warn(
            f'The crystal has {" and ".join(elements)} but no magnetic moments, so pw.x will run without spin. Give '
            'the moments in crystal.moments or in the structure file. If the crystal is not magnetic, set parameters: '
            '{SYSTEM: {nspin: 1}}.'
        )
