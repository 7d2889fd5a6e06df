"""What the workflows know of an engine."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, get_args

from aiida import orm
from aiida.common.hashing import make_hash
from aiida.orm.implementation.utils import clean_value
from aiida.orm.utils.remote import clean_remote
from aiida.plugins import WorkflowFactory
from aiida.schedulers.datastructures import NodeNumberJobResource

from aiida_ilgf.engines.contract import Program, for_stage
from aiida_ilgf.engines.options import DEFAULT_WALLCLOCK, JobOptions
from aiida_ilgf.engines.registry import program_class
from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import merged
from aiida_ilgf.procedure import MODES, STAGES, Mode, Purpose, Stage
from aiida_ilgf.study.chain.exits import Exit

if TYPE_CHECKING:
    from aiida.engine import ProcessBuilder
    from ase import Atoms

    from aiida_ilgf.data.structures import StructuresData

# The exit statuses of the processes that `Engine.evaluate` and `Engine.relax` build, be they workflows or jobs.
ERROR_JOB_FAILED = int(Exit.ERROR_JOB_FAILED)
ERROR_NON_FINITE_FORCES = int(Exit.ERROR_NON_FINITE_FORCES)
ERROR_NOT_CONVERGED = int(Exit.ERROR_NOT_CONVERGED)

_OPTIONAL = ('options', 'max_running', 'versions')
_CHOICES = {'stage': STAGES, 'purpose': get_args(Purpose), 'mode': MODES, 'may_fail': (True,)}


class Engine:
    """The AiiDA half of an engine: a view of the ports that `define_engine` makes, which builds the jobs."""

    name: str
    """That of its `Program` in the registry."""
    plugin: ClassVar[str]
    """The ``default_calc_job_plugin`` of this engine's codes."""
    batch: ClassVar[str] = ''
    """The entry point of the workflow for a batch, after ``ilgf.engine.``. By default, the engine's name."""
    is_slow: ClassVar[bool] = False
    """Whether its jobs always take so long that polling them every second or two is sufficient."""

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        self.code: orm.AbstractCode = namespace['code']
        self.settings: orm.Dict = namespace['settings']
        self.files: dict[str, orm.SinglefileData] = dict(namespace.get('files', {}))
        self._optional = {key: namespace[key] for key in _OPTIONAL if namespace.get(key) is not None}

    @classmethod
    def prepare(
        cls, program: Program, structures: Sequence[Atoms], protocol: str
    ) -> tuple[dict[str, Any], dict[str, orm.SinglefileData]]:
        """Return the complete settings and the stored files of a program."""
        files = {label: _stored_file(path) for label, path in program.files().items()}
        return program.completed(protocol, structures), files

    @classmethod
    def installed_versions(cls, code: orm.AbstractCode, program: Program, values: Mapping[str, Any]) -> dict[str, str]:
        """Return the `Program.versions` that a code has at present, given the program's stored settings."""
        return {}

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the packages that compute the forces, as they were when the inputs were made."""
        return dict(self._optional['versions'].get_list()) if 'versions' in self._optional else {}

    @property
    def namespace(self) -> dict[str, Any]:
        """The values of the ports."""
        return {'code': self.code, 'settings': self.settings, 'files': self.files, **self._optional}

    @property
    def values(self) -> dict[str, Any]:
        """The settings of the program."""
        return self.settings.get_dict()

    @cached_property
    def program(self) -> Program:
        """The program with its settings. Its files are known by their names alone."""
        names = {label: node.filename for label, node in self.files.items()}
        return program_class(self.name).restored(self.values, names)

    def check(self) -> None:
        """Raise ValueError unless the settings are complete and safe."""
        _ = self.program

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Return the engine with some of its settings changed."""
        if not changes:
            return self
        return type(self)({**self.namespace, 'settings': orm.Dict(merged(self.settings.get_dict(), changes))})

    def without(self, solutes: Collection[str]) -> Self:
        """Return the engine without the files and the starting moments of some solutes."""
        ports = {**self.namespace, 'files': {key: self.files[key] for key in self.files.keys() - solutes}}
        settings = self.settings.get_dict()
        if moments := settings.pop('solute_moments', None):
            kept = {symbol: moments[symbol] for symbol in moments.keys() - solutes}
            ports['settings'] = orm.Dict(settings | ({'solute_moments': kept} if kept else {}))
        return type(self)(ports)

    @property
    def has_surface_forces(self) -> bool:
        """Whether a cluster's surface causes forces on atoms beyond any cutoff, as it does in DFT."""
        return self.program.is_dft

    @cached_property
    def interaction_range(self) -> float | None:
        """The potential's cutoff in Å, if known. In EAM and MEAM, a surface changes the forces down to a depth of twice
        the cutoff.
        """
        if self.program.is_dft:
            return None
        with ExitStack() as stack:
            paths = {label: stack.enter_context(node.as_path()) for label, node in self.files.items()}
            return self.program.restored(self.values, paths).interaction_range

    @property
    def vacuum(self) -> float:
        """The gap in Å that a core cluster needs from its periodic images."""
        return self.program.cluster_vacuum

    @property
    def python(self) -> orm.AbstractCode | None:
        """The Python in which this engine can answer many force calls within one job, if there is one."""
        return None

    def resumed(self, builder: ProcessBuilder, key: str) -> ProcessBuilder:
        """Return the builder of a batch, including the results that failed or killed runs with the same key have
        finished.
        """
        return builder

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that affects the results: the engine's name, its settings and the content of its
        files.
        """
        return self._hash(self.settings.get_dict())

    @cached_property
    def core_fingerprint(self) -> str:
        """Like `fingerprint`, but only for the forces on a core, and without the settings that only control or stop an
        iteration.
        """
        settings = for_stage(self.settings.get_dict(), 'core')
        return self._hash({key: value for key, value in settings.items() if key not in self.program.steering})

    def stage_fingerprint(self, stages: Sequence[str]) -> str:
        """Like `fingerprint`, for the jobs of some stages alone."""
        return self.fingerprint

    def _hash(self, settings: Mapping[str, Any]) -> str:
        files = {label: hashlib.sha256(node.get_content('rb')).hexdigest() for label, node in self.files.items()}
        return make_hash([self.name, clean_value(settings), files])

    @cached_property
    def max_running(self) -> int:
        """The largest number of jobs that a batch runs at once. Without a scheduler, it is as many as the processor
        cores allow.
        """
        if 'max_running' in self._optional:
            return self._optional['max_running'].value
        if self._computer.scheduler_type != 'core.direct':
            return 20
        processes = max(self._process_count(self.job_options(stage)['resources']) for stage in STAGES)
        return max((os.cpu_count() or 1) // processes, 1)

    def evaluate(
        self, structures: StructuresData, *, stage: Stage, purpose: Purpose, parent_folder: orm.RemoteData | None = None
    ) -> ProcessBuilder:
        """Return the process that finds each structure's energy, raw forces and stress, as its output ``results``.

        The first of a batch of ``displacements`` is the undisplaced structure. ``parent_folder`` is the output
        ``remote_folder`` of an earlier evaluation, from which the job starts if that folder still exists and matches
        the structures.
        """
        return self.process(structures, {'stage': stage, 'purpose': purpose}, parent_folder)

    def relax(self, structures: StructuresData, *, stage: Stage, mode: Mode) -> ProcessBuilder:
        """Return the process that relaxes candidates, with the outputs ``structures`` and ``results``.

        ``mode`` says what is relaxed besides the atoms: the whole cell (``cell``), its third vector (``normal``), or
        nothing (``atoms``). A candidate that fails is marked in ``results.converged``, and the process fails only if
        all candidates fail.
        """
        return self.process(structures, {'stage': stage, 'mode': mode})

    def process(
        self, structures: StructuresData, task: Mapping[str, Any], parent_folder: orm.RemoteData | None = None
    ) -> ProcessBuilder:
        """Return the process for the `Request.task` of some structures."""
        check_task(task, structures)
        builder = WorkflowFactory(f'ilgf.engine.{self.batch or self.name}').get_builder()  # type: ignore[union-attr]
        builder.update(engine=self.namespace, structures=structures, task=orm.Dict(dict(task)))
        if parent_folder is not None:
            builder.parent_folder = parent_folder
        return builder

    def job_options(self, stage: str) -> dict[str, Any]:
        """Return the ``metadata.options`` of a stage's jobs, with ``npool`` among them if it is set."""
        given = self._optional['options'].get_dict() if 'options' in self._optional else {}
        options = for_stage(JobOptions.model_validate(given).model_dump(exclude_none=True), stage)
        resources = options.setdefault('resources', {})
        default = self._computer.get_default_mpiprocs_per_machine() or 1
        if issubclass(self._computer.get_scheduler().job_resource_class, NodeNumberJobResource):
            resources.setdefault('num_machines', 1)
            if 'tot_num_mpiprocs' not in resources:
                resources.setdefault('num_mpiprocs_per_machine', self._default_processes(default))
        else:
            resources.setdefault('tot_num_mpiprocs', self._default_processes(default))
        with_mpi = self.code.with_mpi
        options.setdefault('withmpi', self._process_count(resources) > 1 if with_mpi is None else with_mpi)
        options.setdefault('max_wallclock_seconds', DEFAULT_WALLCLOCK)
        return options

    def _default_processes(self, per_machine: int) -> int:
        return per_machine

    @cached_property
    def _computer(self) -> orm.Computer:
        assert self.code.computer is not None
        return self.code.computer

    @staticmethod
    def _process_count(resources: Mapping[str, Any]) -> int:
        return int(
            resources.get('tot_num_mpiprocs') or resources['num_machines'] * resources['num_mpiprocs_per_machine']
        )


def check_task(task: Mapping[str, Any], structures: StructuresData) -> None:
    """Refuse a task that is not a stage with either a purpose or a mode, and a mode that the cells do not allow."""
    if set(task) - {'may_fail'} not in ({'stage', 'purpose'}, {'stage', 'mode'}):
        raise InputError(
            'The input "task" needs the key "stage". It also needs either the key "purpose", to compute forces, or the '
            'key "mode", to relax. Use Engine.evaluate or Engine.relax, which set these keys.',
            'task',
        )
    for key, value in task.items():
        if value not in _CHOICES[key]:
            raise InputError(f'{value!r} is not a {key}. Give one of {", ".join(map(str, _CHOICES[key]))}.', key)
    if task.get('mode', 'atoms') != 'atoms':
        for atoms in structures.get_atoms():
            if not atoms.pbc.all():
                raise InputError(
                    'The cell vectors can be relaxed only if the structure is periodic along all three axes. To relax '
                    "only the atomic positions, use the mode 'atoms'.",
                    'mode',
                )
            if task['mode'] == 'normal' and abs(atoms.cell.array[:2, 2]).max() > 1e-6:
                raise InputError('The first two cell vectors must lie in the xy plane. Rotate the structure.', 'mode')


def _stored_file(path: Path) -> orm.SinglefileData:
    """Return the node with this file's name and content, storing one if there is none."""
    content = path.read_bytes()
    query = orm.QueryBuilder().append(orm.SinglefileData, filters={'attributes.filename': path.name}, subclassing=False)
    same = (node for node in query.all(flat=True) if node.get_content('rb') == content)
    return next(same, None) or orm.SinglefileData.from_bytes(content, path.name).store()


def clean_remote_folders(node: orm.ProcessNode) -> int:
    """Delete the working folders of all jobs that a workflow called, and return how many were deleted."""
    by_computer: dict[int, list[orm.RemoteData]] = {}
    for job in node.called_descendants:
        # A job taken from the cache points to the folder of its source, which is not ours to delete.
        if (
            isinstance(job, orm.CalcJobNode)
            and 'remote_folder' in job.outputs
            and not job.base.caching.is_created_from_cache
        ):
            folder = job.outputs.remote_folder
            if not folder.is_cleaned:
                by_computer.setdefault(folder.computer.pk, []).append(folder)
    count = 0
    for folders in by_computer.values():
        try:
            with folders[0].get_authinfo().get_transport() as transport:
                for folder in folders:
                    clean_remote(transport, folder.get_remote_path())
                    folder.base.extras.set(folder.KEY_EXTRA_CLEANED, True)
                    count += 1
        except Exception as error:  # each transport has errors of its own
            node.logger.warning(f'Some working folders could not be cleaned: {error}')
    return count
