"""Take up a batch of pw.x jobs where failed or killed runs of it left off."""

from __future__ import annotations

from typing import Any

from aiida import orm
from aiida.engine import ProcessBuilder

from aiida_ilgf.workflows.base import reuse
from aiida_ilgf.workflows.base.submission import ports_of
from aiida_ilgf.workflows.engines.pw_batch import PwBatchWorkChain
from aiida_ilgf.workflows.engines.pw_runs import runs_of, separate_copies


class ResumedPwBatchWorkChain(PwBatchWorkChain):
    """Evaluate or relax structures with pw.x, and run no job again that an earlier run has finished."""

    @classmethod
    def define(cls, spec: Any) -> None:
        """Add the port of the finished jobs."""
        super().define(spec)
        spec.input(
            'finished', valid_type=orm.Dict, help='The UUID of each finished job, keyed by the index of its structure.'
        )

    def plan_jobs(self) -> list[list[int]]:
        """Return the jobs that are missing. The finished ones are inspected as if they had just ended."""
        finished = self.inputs.finished.get_dict()
        self.ctx.running += [[finished[index], [int(index)]] for index in sorted(finished, key=int)]
        self.report(f'Taking the finished jobs from an earlier run ({len(finished)} in all).')
        return [indices for indices in super().plan_jobs() if str(indices[0]) not in finished]


def resumed(builder: ProcessBuilder, key: str) -> ProcessBuilder:
    """Return the builder of a batch of pw.x with the jobs that earlier runs with its key have finished, if any."""
    runs = [run for kind in (PwBatchWorkChain, ResumedPwBatchWorkChain) for run in reuse.earlier_runs(kind, key)]
    links = [link for run in runs for link in run.base.links.get_outgoing(orm.WorkChainNode).all()]
    finished = {
        link.link_label.split('_')[1]: link.node.uuid  # the label is structure_I_attempt_N
        for link in sorted(links, key=lambda link: link.node.ctime)
        if isinstance(link.node, orm.WorkChainNode)
        and link.node.is_finished_ok
        and not separate_copies(runs_of(link.node))
    }
    if not finished:
        return builder
    result = ResumedPwBatchWorkChain.get_builder()
    result.update(ports_of(builder), finished=orm.Dict(finished))
    return result
