"""A batch of structures through pw.x: one job of aiida-quantumespresso for each."""

from __future__ import annotations

import re
import shlex
from functools import cached_property
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import ProcessBuilder
from aiida.plugins import WorkflowFactory
from ase import Atoms, units

from aiida_ilgf.calculations.engine_results import join_pw_results, split_for_pw
from aiida_ilgf.engines.pw import namelists as pw
from aiida_ilgf.engines.pw.files import version_in
from aiida_ilgf.engines.pw.runner import PULAY, should_relax_again, stress_left
from aiida_ilgf.engines.pw.variables import check_version
from aiida_ilgf.errors import InputError
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.workflows.engines import pw_runs
from aiida_ilgf.workflows.engines.base import ERROR_JOB_FAILED, ERROR_NON_FINITE_FORCES, ERROR_NOT_CONVERGED
from aiida_ilgf.workflows.engines.batch import BatchWorkChain
from aiida_ilgf.workflows.engines.pw import pseudos_for
from aiida_ilgf.workflows.engines.remote import listing

_READING = re.compile(r'read_namelists|read_cards|iosys|card_|\w+_checkin')
"""The routines in which pw.x reads its input."""
_EARLY_STOP = 0.7
"""The fraction of its time limit at which a job stops, after the scheduler has killed one that stopped too late."""


def _validate_pseudos(inputs: Any) -> str | None:
    for atoms in inputs['structures'].get_atoms():
        if missing := [label for label, node in pseudos_for(atoms, inputs['engine']['files']).items() if node is None]:
            return f'There is no pseudopotential for {missing[0]}. Pass every crystal to engine_inputs.'
    return None


class PwBatchWorkChain(BatchWorkChain):
    """Evaluate structures with ``PwBaseWorkChain``, or relax them with ``PwRelaxWorkChain``."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Also demand a pseudopotential for every kind."""
        super().define(spec)
        validate_task = spec.inputs.validator
        spec.inputs.validator = lambda inputs, ports: validate_task(inputs, ports) or _validate_pseudos(inputs)

    @cached_property
    def _structures(self) -> list[Atoms]:
        return self.inputs.structures.get_atoms()

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return self.engine.stage_settings(self.inputs.task['stage'])

    @cached_property
    def _pw_task(self) -> dict[str, Any]:
        return pw.batch_task(self._structures, self.inputs.task.get_dict())

    @property
    def _displacements(self) -> bool:
        return self.inputs.task.get('purpose') == 'displacements'

    @property
    def _cleans_up(self) -> bool:
        """Whether unneeded wave functions are removed. A user who sets ``disk_io`` decides what is kept."""
        return 'disk_io' not in self._settings['parameters'].get('CONTROL', {})

    def plan_jobs(self) -> list[list[int]]:
        """Return one job for each structure."""
        hubbard = {key: value for key, value in self._settings.items() if key.startswith('hubbard')}
        card = {'hubbard': orm.Dict(hubbard)} if hubbard else {}
        nodes = split_for_pw(self.inputs.structures, orm.Float(self._settings['vacuum']), **card)
        self.ctx.structures = [nodes[f'structure_{index}'].uuid for index in range(len(nodes))]
        meshes = pw.batch_meshes(self._structures, self._settings['kpoints_distance'])
        self.ctx.meshes = [pw.line_first(*pair).tolist() for pair in zip(self._structures, meshes, strict=True)]
        return [[index] for index in range(len(nodes))]

    def job_limit(self) -> int:
        """Delay the displaced structures until the density of the undisplaced one is available."""
        return 1 if self._displacements and not self.ctx.finished else super().job_limit()

    def build_job(self, indices: list[int]) -> ProcessBuilder:
        """Return the workflow for one structure. A second attempt continues after a time-out, and otherwise starts from
        scratch.
        """
        (index,) = indices
        atoms, structure = self._structures[index], orm.load_node(self.ctx.structures[index])
        job = self.engine.job_inputs(atoms, self._pw_task)
        parameters, options = job['parameters'], job['metadata']['options']
        if self.ctx.attempts[index] > 1 + len(self.ctx.get('stresses', {}).get(str(index), ())):
            job['metadata']['disable_cache'] = True
            if stopped := self.ctx.get('stopped', {}).pop(str(index), None):
                job['parent_folder'] = (run := orm.load_node(stopped)).outputs.remote_folder
                parameters = _continued(run.inputs.parameters.get_dict())
            if self.ctx.get('was_cut'):
                parameters['CONTROL']['max_seconds'] = _EARLY_STOP * options['max_wallclock_seconds']
        elif not self.mode and (parent := self._parent(structure)):
            job['parent_folder'] = parent
            has_waves = self.ctx.has_waves and parent.uuid == self.ctx.looked_at
            _restart(parameters, parent.creator, self.ctx.meshes[index], has_waves=has_waves)
            is_magnet = parameters['SYSTEM'].get('nspin') == 2
            options['prepend_text'] = pw_runs.carrying(atoms, parent.creator, is_magnet=is_magnet)
        if self._cleans_up and (files := self._unneeded(index)):
            options['append_text'] = f'if {pw_runs.HAS_FORCES}; then rm -f {" ".join(files)}; fi'
        job['parameters'] = orm.Dict(parameters)
        kpoints = orm.KpointsData()
        kpoints.set_kpoints_mesh(self.ctx.meshes[index])

        workflow: Any = WorkflowFactory(f'quantumespresso.pw.{"relax" if self.mode else "base"}')
        builder = workflow.get_builder()
        restarts = {port: orm.to_aiida_type(value) for port, value in self._settings.get('restarts', {}).items()}
        if self.mode:
            builder.update(structure=structure, base_relax={'pw': job, 'kpoints': kpoints, **restarts})
            builder.meta_convergence = orm.Bool(False)  # the plugin would repeat only if the whole cell is free
        else:
            builder.update(pw={**job, 'structure': structure}, kpoints=kpoints, **restarts)
        return builder

    def _unneeded(self, index: int) -> list[str]:
        """Return the shell's patterns for the wave functions that nothing will read once a job has its forces.

        Wave functions can be reused only on the same k-points, that is, without symmetry. Those of a batch's first
        structure are the start for the next step of a core, or for the displaced supercells of the same batch.
        """
        files = [] if index == 0 and self._pw_task['nosym'] else [pw_runs.WAVE_FUNCTIONS]
        parent, is_last = self.inputs.get('parent_folder'), index == len(self._structures) - 1
        if is_last and parent is not None and pw_runs.is_ours(parent, self.engine.code.computer):
            files.append(f'{shlex.quote(parent.get_remote_path())}/{pw_runs.WAVE_FUNCTIONS}')
        return files

    def _parent(self, structure: Any) -> Any:
        """Return the folder to start from, if it still exists and holds the same atoms in the same cell."""
        folder = self.inputs.get('parent_folder')
        if self._displacements and self.ctx.finished:
            folder = orm.load_node(self.ctx.finished[0][0]).outputs.remote_folder
        if folder is None or folder.creator is None or folder.computer.pk != self.engine.code.computer.pk:
            return None
        if (nearest := pw_runs.nearest(structure, [folder] if self._displacements else pw_runs.beside(folder))) is None:
            return None
        if self.ctx.get('looked_at') != folder.uuid:  # looking opens a connection, so look once
            if (names := listing(folder, pw_runs.SAVED)) == []:
                self.report(f'The folder of PwCalculation<{folder.creator.pk}> is gone: starting a fresh SCF.')
                return None
            # In an outage the job waits for the connection, and pw.x runs without any file that it does not find.
            self.ctx.has_waves = names is None or any(name.startswith('wfc') for name in names)
            self.ctx.looked_at = folder.uuid
        return None if nearest.is_cleaned else nearest

    def inspect_job(self, job: Any, indices: list[int]) -> None:
        """Accept only a job that converged to finite forces."""
        (index,) = indices
        runs = pw_runs.runs_of(job)
        if not runs or job.is_killed:
            self.fail(index, ERROR_JOB_FAILED, job, retry=True)
        elif refusal := pw_runs.separate_copies(runs) or self._refusal(runs[-1]):
            self.fail(index, int(Exit.ERROR_INVALID_INPUT), runs[-1], retry=False, reason=refusal)
        elif not job.is_finished_ok:
            self._inspect_failure(index, job, runs)
        elif not all(np.isfinite(job.outputs.output_trajectory.get_array(n)[-1]).all() for n in ('energy', 'forces')):
            self.fail(index, ERROR_NON_FINITE_FORCES, job, retry=False, reason='')
        elif self.mode not in ('cell', 'normal') or self._inspect_stress(index, job):
            self.ctx.finished.append([job.uuid, indices])
            self._clear_stopped(index)

    def _clear_stopped(self, index: int) -> None:
        """Remove the wave functions of those runs of a finished structure that did not get to its forces."""
        if self._cleans_up:
            for link in self.node.base.links.get_outgoing(orm.WorkChainNode).all():
                if link.link_label.startswith(f'structure_{index}_'):
                    pw_runs.remove_wave_functions(run for run in pw_runs.runs_of(link.node) if not run.is_finished_ok)

    def _refusal(self, run: Any) -> str | None:
        """Return why pw.x cannot take a run's input, if that is so. Another attempt would fail in the same way."""
        output = pw_runs.retrieved(run, 'aiida.out')
        if version := version_in(output):
            try:
                check_version(self._settings, version)
            except InputError as error:
                return str(error)
        if run.is_finished_ok or 'Self-consistent Calculation' in output or not (text := pw_runs.error_of(run)):
            return None
        # Before the first iteration nothing else can be at fault, except for the files of another job.
        is_input = 'parent_folder' not in run.inputs or _READING.match(text)
        return f'pw.x stopped in {text.rstrip(".")}. Correct the settings.' if is_input else None

    def _inspect_failure(self, index: int, job: Any, runs: list[Any]) -> None:
        """Tell why a job has failed, and keep its progress for another attempt."""
        names = [pw_runs.exit_name(run) for run in runs]
        last, ending = runs[-1], names[-1]
        if 'WALLTIME' in ending or 'INTERRUPTED' in ending:
            self.ctx.was_cut = self.ctx.get('was_cut') or ending != 'ERROR_OUT_OF_WALLTIME'
            if moved := [run.outputs.output_structure for run in runs if 'output_structure' in run.outputs]:
                self.ctx.structures[index] = moved[-1].uuid
            clean = [run for run, name in zip(runs, names, strict=True) if name == 'ERROR_OUT_OF_WALLTIME']
            if clean and not self.mode:
                self.ctx.setdefault('stopped', {})[str(index)] = clean[-1].uuid
            reason = 'The job ran out of time. Raise max_wallclock_seconds, or give more resources.'
            self.fail(index, ERROR_JOB_FAILED, last, retry=True, reason=reason)
        elif re.search('CONVERGENCE_NOT_REACHED|IONIC_CONVERGENCE|IONIC_CYCLE', ending):
            # The plugin has tried its remedies. Only a bad starting density leaves something else to try.
            self.fail(index, ERROR_NOT_CONVERGED, last, retry='parent_folder' in runs[0].inputs)
        else:
            quoted = (text := pw_runs.error_of(last)) and f'pw.x stopped in {text}'
            self.fail(index, ERROR_JOB_FAILED, job if last.is_finished_ok else last, retry=True, reason=quoted)

    def _inspect_stress(self, index: int, job: Any) -> bool:
        """Return whether a relaxed cell is acceptable, judged by the Pulay stress in its final SCF cycle. If not, queue
        it again or fail it.
        """
        stress = job.outputs.output_trajectory.get_array('stress')[-1] * units.GPa
        stresses = self.ctx.setdefault('stresses', {}).setdefault(str(index), [])
        stresses.append(stress_left(stress, self.mode, self._settings))
        if stresses[-1] <= 1:
            return True
        if should_relax_again(stresses):
            self.ctx.structures[index] = job.outputs.output_structure.uuid
            self.ctx.queue.append([index])
            return False
        if self.mode == 'cell':
            self.fail(index, ERROR_NOT_CONVERGED, job, retry=False, reason=PULAY)
            return False
        self.logger.warning(
            f'Structure {index} has a residual normal stress of {abs(stress[2, 2]):.1e} eV/Å³. Raise ecutwfc to lower '
            'it.'
        )
        return True

    def collect(self) -> dict[str, orm.Data]:
        """Return the joined results, and the folder of the first structure that converged."""
        jobs = {index: orm.load_node(uuid).outputs for uuid, (index,) in self.ctx.finished}
        parts = {f'trajectory_{index}': outputs.output_trajectory for index, outputs in jobs.items()}
        if self.mode:
            parts |= {f'structure_{index}': outputs.output_structure for index, outputs in jobs.items()}
        joined = join_pw_results(self.inputs.structures, self.inputs.task, **parts)
        if self._displacements and self._pw_task['nosym'] and self._cleans_up:
            pw_runs.remove_wave_functions([jobs[min(jobs)].remote_folder.creator])
        return {**joined, 'remote_folder': jobs[min(jobs)].remote_folder}


def _restart(parameters: dict[str, Any], parent: Any, mesh: list[int], *, has_waves: bool) -> None:
    """Start from the files of a parent job. pw.x's ``restart_mode`` is unsuitable, because it also restores the old
    positions.
    """
    system, earlier = parameters['SYSTEM'], parent.inputs.parameters['SYSTEM']
    if 'nbnd' in earlier:  # the plugin adds bands when it finds too few
        system['nbnd'] = max(earlier['nbnd'], system.get('nbnd', 0))
    same_basis = all(earlier.get(name) == system.get(name) for name in ('ecutwfc', 'nspin', 'nosym'))
    same_kpoints = system.get('nosym') and list(parent.inputs.kpoints.get_kpoints_mesh()[0]) == mesh
    pw.warm_start(parameters, has_waves=bool(has_waves and same_basis and same_kpoints))


def _continued(parameters: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return the namelists that go on from where a run with these has stopped for lack of time."""
    electrons = {key: value for key, value in parameters['ELECTRONS'].items() if not key.startswith('starting')}
    return parameters | {'CONTROL': parameters['CONTROL'] | {'restart_mode': 'restart'}, 'ELECTRONS': electrons}
