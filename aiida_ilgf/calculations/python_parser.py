"""The parser of a Python job."""

from __future__ import annotations

from itertools import takewhile
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_ilgf.calculations.function import holds_nan, nodes_of
from aiida_ilgf.calculations.lammps_parser import WALL_SECONDS
from aiida_ilgf.data.core import ClusterData, StepData
from aiida_ilgf.data.structures import ForcesData, StructuresData
from aiida_ilgf.data.values import inherit
from aiida_ilgf.study import job
from aiida_ilgf.study.chain.exits import Exit
from aiida_ilgf.study.records import read_record

EVALUATIONS = 'ilgf_evaluations'
"""The extra that holds how many structures a job has evaluated."""
NON_FINITE = 'ilgf_non_finite'
"""The extra that marks a job whose engine gave numbers that are not finite. What it has found is never reused."""


def _differs(inputs: dict[str, Any], output: dict[str, Any]) -> bool:
    """Return whether a job has run with other versions than those that its hash covers."""
    stated = {role: dict(own['versions'].get_list()) for role, own in inputs['programs'].items() if 'versions' in own}
    return any(own != stated.get(role, {}) for role, own in output.get('versions', {}).items())


class PythonParser(Parser):
    """Store all that the job has finished, however it ended."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        """Read the temporary files."""
        folder = Path(kwargs['retrieved_temporary_folder'])
        inputs = self.node.base.links.get_incoming(link_type=LinkType.INPUT_CALC).nested()
        output = read_record(folder / job.OUTPUT) if (folder / job.OUTPUT).is_file() else {}
        if output:
            # One by one, since `set_many` would overwrite an extra that someone else has set while the job ran.
            self.node.base.extras.set(WALL_SECONDS, round(output['seconds'], 3))
            self.node.base.extras.set(EVALUATIONS, output['evaluations'])
        if versions := [[role, *pair] for role, own in output.get('versions', {}).items() for pair in own.items()]:
            self.out('versions', orm.List(versions))
        records = map(read_record, job.finished(folder))
        if inputs['task']['procedure'] == job.CORE:
            self._steps(records, inputs)
        elif inputs['task']['procedure'] == job.BATCH:
            if (index := self._batch([record['result'] for record in records], 'mode' in inputs)) is not None:
                return self._failure(Exit.ERROR_NON_FINITE_FORCES, f'Structure {index} has forces that are not finite.')
        elif 'result' in output:
            nodes = nodes_of(output['result'])
            self._warn(inherit([nodes], inputs.values(), output['warnings']))
            for label, node in (nodes if isinstance(nodes, dict) else {'result': nodes}).items():
                self.out(label, node)
        if output.get('non_finite'):
            self.node.base.extras.set(NON_FINITE, True)
        if output.get('non_finite') or output.get('tolerated') or holds_nan(self.outputs) or _differs(inputs, output):
            self.node.base.caching.is_valid_cache = False
        if 'failure' in output:
            return self._failure(*output['failure'])
        if not output:
            lines = (self.node.get_scheduler_stderr() or '').strip().splitlines()
            reason = self.node.exit_message or (lines[-1][:300] if lines else 'The job was killed, or never started.')
            return self._failure(Exit.ERROR_JOB_FAILED, reason)
        return ExitCode(0)

    def _failure(self, status: int, reason: str) -> ExitCode:
        return ExitCode(int(status), reason, invalidates_cache=True)

    def _warn(self, texts: list[str]) -> None:
        for text in texts:
            self.logger.warning('%s', text)

    def _batch(self, results: list[Any], is_relaxed: bool) -> int | None:
        """Store the results up to the first that is not finite, and return its index if there is one."""
        good = list(takewhile(lambda result: result.is_finite or is_relaxed, results))
        if good:
            self.out('results', ForcesData.of(good))
        if good and is_relaxed:
            self.out('structures', StructuresData([result.atoms for result in good]))
        return len(good) if len(good) < len(results) else None

    def _steps(self, records: Any, inputs: dict[str, Any]) -> None:
        """Store the trajectory: each step as ``step_I``, and as ``cluster_I`` any new regions that it has."""
        previous, cluster = inputs['step'], inputs['cluster']
        for record in records:
            step = record['step']
            nodes: dict[str, Any] = {'step': StepData(step, previous, with_request=True)}
            if step.cluster is not None:
                nodes['cluster'] = ClusterData(step.cluster)
            self._warn(inherit([nodes], [inputs['green'], cluster, previous], record['warnings']))
            for name, node in nodes.items():
                self.out(f'{name}_{step.index}', node)
            previous, cluster = nodes['step'], nodes.get('cluster', cluster)
