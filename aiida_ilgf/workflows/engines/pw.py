"""pw.x of Quantum ESPRESSO as an engine: its pseudopotentials and cutoffs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.plugins import DataFactory, GroupFactory, WorkflowFactory

from aiida_ilgf.calculations.engine_results import pw_structure
from aiida_ilgf.engines.contract import for_stage
from aiida_ilgf.engines.pw import namelists as pw
from aiida_ilgf.engines.pw.pseudos import SSSP_FAMILY, density_ratio, sssp_files
from aiida_ilgf.engines.pw.settings import PwSettings, PwStageSettings, check_density
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import kinds
from aiida_ilgf.workflows.engines.base import Engine

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.procedure import Request


class PwEngine(Engine):
    """Plane-wave density functional theory."""

    name = 'pw'
    plugin = 'quantumespresso.pw'
    is_slow = True

    @classmethod
    def prepare(
        cls, model: Any, structures: Sequence[Atoms], protocol: str
    ) -> tuple[dict[str, Any], dict[str, orm.SinglefileData]]:
        """Return the settings with both cutoffs, and the pseudopotentials of the elements or kinds that occur."""
        if model.pseudos is None:
            base: Any = WorkflowFactory('quantumespresso.pw.base')
            label = model.pseudo_family or base.get_protocol_inputs(protocol)['pseudo_family']
            family = orm.QueryBuilder().append(GroupFactory('pseudo.family'), filters={'label': label}).first(flat=True)
            if family is not None:
                return _from_family(model, family, structures, protocol)
            if model.pseudo_family not in (None, SSSP_FAMILY) or not sssp_files():
                raise InputError(
                    f'The pseudopotential family {label} is not installed. {_advice(label)}', 'pseudo_family'
                )
        return model.completed(protocol, structures), _from_files(model, structures)

    def check(self) -> None:
        """Raise ValueError unless every setting is there and every file is a UPF node."""
        model = PwSettings.model_validate(self.settings.get_dict())
        if missing := [name for name in PwStageSettings.model_fields if getattr(model, name) is None]:
            raise InputError(f'The settings of pw.x lack {", ".join(missing)}. Use engine_inputs.', missing[0])
        if not all(isinstance(node, DataFactory('pseudo.upf')) for node in self.files.values()):
            raise InputError('pw.x reads only UPF pseudopotentials. Give a family or files of that format.', 'pseudos')
        check_density(self.values)
        _check_handlers(model.restarts.handler_overrides or () if model.restarts else ())
        if isinstance(self.code, orm.InstalledCode) and self._computer.transport_type == 'core.local':
            model.check_executable(str(self.code.filepath_executable))

    def stage_settings(self, stage: str) -> dict[str, Any]:
        """Return the settings that hold for a stage."""
        return for_stage(PwSettings.model_validate(self.settings.get_dict()).model_dump(exclude_none=True), stage)

    @cached_property
    def core_fingerprint(self) -> str:
        """Like `fingerprint`, but only for the forces on a core, and without the settings that only control or stop an
        iteration.
        """
        settings = for_stage(self.settings.get_dict(), 'core')
        namelists = {name: values for name, values in settings.pop('parameters', {}).items() if name == 'SYSTEM'}
        return self._hash({key: settings[key] for key in settings.keys() - self.program.steering} | namelists)

    def stage_fingerprint(self, stages: Sequence[str]) -> str:
        """Like `fingerprint`, for the jobs of some stages alone."""
        return self._hash({stage: self.program.physical(self.stage_settings(stage), stage) for stage in stages})

    def job_inputs(self, atoms: Atoms, task: Mapping[str, Any]) -> dict[str, Any]:
        """Return the inputs of ``PwCalculation`` for a `batch_task`, except the structure and the k-points.

        The ``parameters`` are not yet a node.
        """
        pseudos, options = pseudos_for(atoms, self.files), self.job_options(task['stage'])
        valences = {label: node.z_valence for label, node in pseudos.items()}
        job: dict[str, Any] = {'code': self.code, 'pseudos': pseudos, 'metadata': {'options': options}}
        if 'npool' in options:
            job['parallelization'] = orm.Dict({'npool': options.pop('npool')})
        return job | {'parameters': pw.namelists(atoms, self.stage_settings(task['stage']), task, valences)}

    def sample(self, request: Request, index: int) -> Any:
        """Return the job for one structure of a request, as it would start from free atoms."""
        atoms, settings, kpoints = request.structures[index], self.stage_settings(request.stage), orm.KpointsData()
        mesh = pw.batch_meshes(request.structures, settings['kpoints_distance'])[index]
        kpoints.set_kpoints_mesh(pw.line_first(atoms, mesh).tolist())
        job = self.job_inputs(atoms, pw.batch_task(request.structures, request.task))
        builder = self.code.get_builder()
        builder.update(
            job, parameters=orm.Dict(job['parameters']), structure=pw_structure(atoms, settings), kpoints=kpoints
        )
        return builder

    def resumed(self, builder: Any, key: str) -> Any:
        """Return the builder of a batch, with the jobs that failed or killed runs with its key have finished."""
        from aiida_ilgf.workflows.resumed_batch import resumed  # that module needs this one

        return resumed(builder, key)


def pseudos_for(atoms: Atoms, files: Mapping[str, Any]) -> dict[str, Any]:
    """Return the pseudopotential of each of pw.x's labels, or None where there is none."""
    rows = zip(pw.species_labels(atoms).tolist(), kinds(atoms).tolist(), atoms.symbols, strict=True)
    return {label: files.get(kind) or files.get(symbol) for label, kind, symbol in rows}


def _check_handlers(names: Iterable[str]) -> None:
    base: Any = WorkflowFactory('quantumespresso.pw.base')
    known = sorted(handler.__name__ for handler in base.get_process_handlers())
    if unknown := sorted(set(names) - set(known)):
        message = f'PwBaseWorkChain has no handler {unknown[0][:80]!r}. Give one of {", ".join(known)}.'
        raise InputError(message, 'restarts.handler_overrides')


def _from_files(model: PwSettings, structures: Sequence[Atoms]) -> dict[str, Any]:
    upf: Any = DataFactory('pseudo.upf')
    files = sssp_files() if model.pseudos is None else model.files()
    pairs = {pair for atoms in structures for pair in zip(kinds(atoms).tolist(), atoms.symbols, strict=True)}
    pseudos = {}
    for key in sorted({kind if kind in files else symbol for kind, symbol in pairs}):
        if not re.fullmatch(r'[A-Za-z](\w*[A-Za-z0-9])?', key, re.ASCII):
            raise InputError(f'The kind {key!r} cannot label a file. Name it with letters, digits and _.', 'pseudos')
        try:
            # The name goes into pw.x's input, where a space or a line break would end it.
            node = upf.get_or_create(files[key], re.sub(r'[^A-Za-z0-9_.+-]', '_', files[key].name)[-70:])
        except ValueError as error:
            raise InputError(
                f'Cannot read {files[key].name}: {str(error)[:100]}. Give a UPF file.', 'pseudos'
            ) from None
        pseudos[key] = node if node.is_stored else node.store()
    return pseudos


def _advice(label: str) -> str:
    sssp = re.fullmatch(r'SSSP/([\w.]+)/(\w+)/(\w+)', label)
    arguments = f' sssp -v {sssp[1]} -x {sssp[2]} -p {sssp[3]}' if sssp else ''
    return f'Run `aiida-pseudo install{arguments}`, install the conda package sssp, or give pseudos and ecutwfc.'


def _from_family(
    model: PwSettings, family: Any, structures: Sequence[Atoms], protocol: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings with a family's cutoffs, and its pseudopotentials."""
    elements = sorted({symbol for atoms in structures for symbol in atoms.symbols})
    if missing := [element for element in elements if element not in family.elements]:
        raise InputError(
            f'The family {family.label} has no pseudopotential for {", ".join(missing)}. Choose another family.',
            'pseudo_family',
        )
    pseudos = family.get_pseudos(elements=elements)
    try:
        cutoffs = {element: family.get_recommended_cutoffs(elements=(element,), unit='Ry') for element in elements}
    except (AttributeError, ValueError):
        if model.ecutwfc is None:
            raise InputError(
                f'The family {family.label} recommends no cutoff. Give ecutwfc in Ry.', 'ecutwfc'
            ) from None
        ratio = max(density_ratio(node.get_content('rb')) for node in pseudos.values())
        return model.with_cutoffs(protocol, structures, [], ratio), pseudos
    if model.pseudo_family not in (None, SSSP_FAMILY):  # for those, the settings have warned already
        model.check_cutoffs(cutoffs, structures, family.label)
    pairs = [(float(waves), float(density)) for waves, density in cutoffs.values()]
    return model.with_cutoffs(protocol, structures, pairs, max(density / waves for waves, density in pairs)), pseudos
