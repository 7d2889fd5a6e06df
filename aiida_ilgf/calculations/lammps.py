"""One LAMMPS job for a whole batch of structures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.engine import CalcJob

from aiida_ilgf.calculations.lean import LeanProcess
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.engines.lammps import script as lammps
from aiida_ilgf.engines.lammps.potential import Potential
from aiida_ilgf.engines.lammps.settings import LammpsSettings
from aiida_ilgf.procedure import MODES

if TYPE_CHECKING:
    from aiida.common.folders import Folder
    from ase import Atoms

SCRIPT_FILE = 'in.lammps'
SCREEN_FILE = 'screen.txt'


def potential_files(files: Mapping[str, orm.SinglefileData]) -> list[orm.SinglefileData]:
    """Return the files of a potential in the order of ``pair_coeff``, which is that of their labels."""
    return [files[label] for label in sorted(files)]


def read_settings(settings: orm.Dict, files: Mapping[str, orm.SinglefileData]) -> LammpsSettings:
    """Return the checked settings. The node leaves out the potential's name, which does not change the numbers."""
    names = [node.filename for node in potential_files(files)]
    return LammpsSettings.model_validate({**settings.get_dict(), 'potential': names})


def read_potential(settings: orm.Dict, files: Mapping[str, orm.SinglefileData]) -> Potential:
    """Return the potential that some nodes hold."""
    nodes, style = potential_files(files), read_settings(settings, files).style
    return Potential(style, [node.filename for node in nodes], [node.get_content('rb') for node in nodes])


def read_task(inputs: Any) -> tuple[list[Atoms], lammps.Minimization | None]:
    """Return the structures of a job, and how it relaxes them."""
    structures = inputs['structures'].get_atoms()
    if 'indices' in inputs:
        structures = [structures[index] for index in inputs['indices'].get_list()]
    if 'mode' not in inputs:
        return structures, None
    limits = {key: float(value) for key, value in inputs['settings'].items() if key.startswith('max_') and value}
    return structures, lammps.Minimization(inputs['mode'].value, **limits)  # type: ignore[arg-type]


def _validate_inputs(inputs: Any, _: Any) -> str | None:
    try:
        read_potential(inputs['settings'], inputs['files']).check(inputs['structures'].base.attributes.get('elements'))
    except ValueError as error:
        return str(error)
    if 'mode' in inputs and inputs['mode'].value not in MODES:
        return f'The mode must be one of {", ".join(MODES)}.'
    everything = range(inputs['structures'].count)
    if 'indices' in inputs and not (len(inputs['indices']) and all(i in everything for i in inputs['indices'])):
        return f'Give at least one index. Each index must be from 0 to {everything[-1]}.'
    return None


class LammpsCalculation(LeanProcess, CalcJob):
    """Evaluate or relax a batch of structures. The script is written from checked values alone."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Define the ports and exit codes."""
        super().define(spec)
        spec.input('structures', valid_type=StructuresData, help='The structures to evaluate. Their cells may differ.')
        spec.input(
            'indices',
            valid_type=orm.List,
            required=False,
            help='The indices of the structures to evaluate. The default is all of them.',
        )
        spec.input(
            'settings',
            valid_type=orm.Dict,
            help='The pair_style, and the tolerances max_force and max_stress of a relaxation.',
        )
        spec.input_namespace(
            'files', valid_type=orm.SinglefileData, help="The potential's files, in the order of their labels."
        )
        spec.input(
            'mode',
            valid_type=orm.Str,
            required=False,
            help=(
                'What to relax: only the atoms ("atoms"), the atoms and the third cell vector ("normal"), or the '
                'atoms and the whole cell ("cell"). Without this input, nothing is relaxed.'
            ),
        )
        spec.input('energies', valid_type=orm.Bool, required=False, help='Also find the energy of each atom.')
        spec.input('metadata.options.parser_name', valid_type=str, default='ilgf.lammps')
        spec.inputs['metadata']['options']['resources'].default = lambda: {
            'num_machines': 1,
            'num_mpiprocs_per_machine': 1,
        }
        validate_job = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: validate_job(inputs, ports) or _validate_inputs(inputs, ports)
        spec.output(
            'results',
            valid_type=ForcesData,
            help='The results. If LAMMPS crashed, they cover only the structures that it had finished.',
        )
        spec.output('structures', valid_type=StructuresData, required=False, help='The relaxed structures.')
        spec.exit_code(301, 'ERROR_JOB_FAILED', 'LAMMPS stopped at structure {index}: {reason}', invalidates_cache=True)
        spec.exit_code(302, 'ERROR_NON_FINITE_FORCES', 'Structure {index} has forces that are not finite.')

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        """Write the script. Neither it nor the raw output is stored: the input and output nodes hold all of both."""
        structures, minimization = read_task(self.inputs)
        potential, files = read_potential(self.inputs.settings, self.inputs.files), potential_files(self.inputs.files)
        names, elements = potential.staged_names, potential.types(lammps.elements_of(structures))
        commands = potential.commands(names, elements)
        with folder.open(SCRIPT_FILE, 'w') as handle:
            energies = bool(self.inputs.get('energies'))
            handle.write(lammps.write_script(structures, commands, minimization, elements, energies=energies))

        command = CodeInfo()
        command.code_uuid = self.inputs.code.uuid
        command.cmdline_params = ['-in', SCRIPT_FILE, '-log', 'none', '-nocite']
        command.stdout_name = SCREEN_FILE
        job = CalcInfo()
        job.codes_info = [command]
        job.local_copy_list = [(node.uuid, node.filename, name) for node, name in zip(files, names, strict=True)]
        job.provenance_exclude_list = [SCRIPT_FILE]
        job.retrieve_list = []
        job.retrieve_temporary_list = [SCREEN_FILE, lammps.CELLS_FILE, lammps.ATOMS_FILE]
        if self.inputs.structures.count == 1 and minimization is None:
            # A core's step runs with no workflow around it, so that the job itself tries again after a crash.
            job.prepend_text = f'for attempt in 1 2 3; do\nrm -f {lammps.CELLS_FILE} {lammps.ATOMS_FILE}'
            job.append_text = f'if [ -s {lammps.CELLS_FILE} ]; then break; fi\ndone'
        # LAMMPS's own clock counts whole seconds, and most jobs take less than one.
        job.prepend_text = f'started=$(date +%s.%N)\n{job.prepend_text or ""}'
        job.append_text = f'{job.append_text or ""}\necho "Clock $started $(date +%s.%N)" >> {SCREEN_FILE}'
        return job
