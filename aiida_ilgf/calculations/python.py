"""A job that runs engines in Python: for one batch, a whole relaxation, or any other procedure."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.engine import CalcJob

from aiida_ilgf import __version__
from aiida_ilgf.calculations.lean import LeanProcess
from aiida_ilgf.data.values import arguments_of, value_of
from aiida_ilgf.study import job
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.study.records import write_record

if TYPE_CHECKING:
    from aiida.common.folders import Folder

_OWN = ('metadata', 'code', 'monitors', 'remote_folder', 'task', 'programs', 'parent_folder')


class PythonCalculation(LeanProcess, CalcJob):
    """Run `aiida_ilgf.study.job` with a Python that has this package. All other inputs are the task's arguments."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the ports and exit codes."""
        super().define(spec)
        spec.input(
            'task',
            valid_type=orm.Dict,
            help=(
                'The procedure to run. The key "engines" names the programs that serve as the engine and as the '
                'surrogate.'
            ),
        )
        spec.input_namespace(
            'programs', valid_type=orm.Data, help='The settings, files and versions of the engine and any surrogate.'
        )
        spec.input('parent_folder', valid_type=orm.RemoteData, required=False, help='A stopped job to continue from.')
        spec.input('metadata.options.parser_name', valid_type=str, default='ilgf.python')
        spec.inputs.dynamic = spec.outputs.dynamic = True
        for status in Exit:
            spec.exit_code(int(status), status.name, '{reason}', invalidates_cache=True)

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the input. Neither it nor the raw output is stored: the nodes hold all of both."""
        info, programs, procedure = CalcInfo(), {}, self.inputs.task['procedure']
        info.local_copy_list = []
        for role, name in self.inputs.task['engines'].items():
            files = self.inputs.programs[role].get('files', {})
            # Some programs tell formats apart by the name.
            paths = {label: f'{role}_{label}/{Path(node.filename).name}' for label, node in files.items()}
            info.local_copy_list += [(node.uuid, node.filename, paths[label]) for label, node in files.items()]
            values = {key: value for key, value in self.inputs.programs[role]['settings'].items() if key != 'engine'}
            programs[role] = {'name': name, 'values': values, 'files': paths}
        nodes = {name: node for name, node in self.inputs.items() if name not in _OWN}
        if procedure in (job.BATCH, job.CORE):
            arguments = {name: value_of(node) for name, node in nodes.items()}
        else:
            arguments = arguments_of(job.procedure_at(procedure), nodes)
        path = Path(folder.get_abs_path(str(job.INPUT)))
        write_record(path, version=__version__, procedure=procedure, programs=programs, arguments=arguments)
        command = CodeInfo()
        command.code_uuid, command.cmdline_params = self.inputs.code.uuid, ['-m', job.__name__]
        info.codes_info, info.provenance_exclude_list, info.retrieve_list = [command], [str(job.INPUT)], []
        info.retrieve_list += [str(job.PROGRESS), str(job.CALLS)] * (procedure != job.BATCH)
        info.retrieve_temporary_list = [str(job.OUTPUT), *[str(job.DONE)] * (procedure in (job.BATCH, job.CORE))]
        if (parent := self.inputs.get('parent_folder')) is not None:
            info.remote_copy_list = [(parent.computer.uuid, f'{parent.get_remote_path()}/{job.DONE}', str(job.DONE))]
        return info
