"""Feed the studies of a campaign to the daemon, a few at a time."""

from __future__ import annotations

import contextvars
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.common import NotExistent
from aiida.common.hashing import make_hash
from aiida.engine import append_, while_

from aiida_ilgf.workflows.base import reuse
from aiida_ilgf.workflows.base.aiida_internals import EagerWorkChain
from aiida_ilgf.workflows.study import StudyWorkChain

STUDY_KEY = 'ilgf_study_key'
"""The extra that tells which study of its campaign a member has run."""

REFUSED = 'ilgf_refused'
"""The group's extra that holds, by key, why studies could not be launched."""

FORMAT_VERSION = 1

ACTIVE = {'attributes.process_state': {'in': ['created', 'waiting', 'running']}}
"""The filter for processes that have not ended."""


def members(group: orm.Group, filters: Mapping[str, Any] | None = None, project: Any = '*') -> orm.QueryBuilder:
    """Return the query for a campaign's runs, oldest first."""
    query = orm.QueryBuilder().append(orm.Group, filters={'id': group.pk}, tag='group')
    query.append(StudyWorkChain, with_group='group', filters=dict(filters or {}), project=project, tag='run')
    return query.order_by({'run': 'ctime'})


def coordinator_of(group: orm.Group) -> orm.WorkChainNode | None:
    """Return the newest `CampaignWorkChain` of a group. It alone launches studies."""
    query = orm.QueryBuilder().append(CampaignWorkChain, project='*', tag='run')
    query.append(orm.Str, with_outgoing='run', filters={'attributes.value': group.uuid})
    return query.order_by({'run': {'ctime': 'desc'}}).first(flat=True)


def stored_inputs(inputs: Mapping[str, Any], known: dict[str, str]) -> dict[str, Any]:
    """Store a builder's inputs, and return their UUIDs. ``known`` lets studies share equal nodes."""
    result: dict[str, Any] = {}
    for port, value in inputs.items():
        if isinstance(value, orm.Node):
            if value.is_stored:
                result[port] = value.uuid
            else:
                content = f'{make_hash(value.base.caching.get_objects_to_hash())}{value.description}'
                result[port] = known[content] = known.get(content) or value.store().uuid
        elif port != 'metadata':
            result[port] = stored_inputs(value, known)
    return result


def _loaded(uuids: Mapping[str, Any]) -> dict[str, Any]:
    return {port: orm.load_node(value) if isinstance(value, str) else _loaded(value) for port, value in uuids.items()}


def _validate(inputs: Mapping[str, Any], _: Any) -> str | None:
    if inputs['queue'].get('format_version') != FORMAT_VERSION:
        return 'The queue is from another release of aiida-ilgf. Restart the daemon, and submit the campaign again.'
    return 'max_running must be at least 1. Raise it.' if inputs['max_running'].value < 1 else None


class CampaignWorkChain(EagerWorkChain):
    """Launch studies into a group, and keep a cap on how many of the group's members run at once.

    The members are not its children, so that exporting or deleting one study does not include the whole campaign. A
    newer run for the same group takes over from this one.
    """

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        """Define the ports and the outline."""
        super().define(spec)
        spec.input('group', valid_type=orm.Str, help="The UUID of the campaign's group.")
        spec.input('max_running', valid_type=orm.Int, help='The largest number of studies that run at once.')
        # One node, not a port for each input of each study: those would all go into every checkpoint.
        spec.input(
            'queue',
            valid_type=orm.Dict,
            help=(
                'The queue of studies, with its format_version. Each entry has the name of a study, its identifier '
                '(key), and the UUID of each input.'
            ),
        )
        spec.inputs.validator = _validate
        spec.outline(cls.setup, while_(cls.has_work)(cls.launch))

    @cached_property
    def _group(self) -> orm.Group:
        return orm.load_group(uuid=self.inputs.group.value)

    @cached_property
    def _studies(self) -> list[dict[str, Any]]:
        return self.inputs.queue['studies']

    def setup(self) -> None:
        """Start at the head of the queue."""
        self.ctx.position = 0

    def has_work(self) -> bool:
        """Return whether this run is still in charge, and any study is queued or running."""
        if (newest := coordinator_of(self._group)) is not None and newest.pk != self.node.pk:
            self.report(f'CampaignWorkChain<{newest.pk}> has taken over.')
            return False
        return self.ctx.position < len(self._studies) or bool(members(self._group, ACTIVE).count())

    def launch(self) -> None:
        """Fill the free places, and wait until any member ends."""
        self.ctx.running = []
        while True:
            with reuse.one_at_a_time():
                running = members(self._group, ACTIVE).all(flat=True)
                if self.ctx.position == len(self._studies) or len(running) >= self.inputs.max_running.value:
                    break
                self._launch(self._studies[self.ctx.position])
            self.ctx.position += 1
        for member in running:
            self.to_context(running=append_(member))

    def _launch(self, study: Mapping[str, Any]) -> None:
        for run in members(self._group, {f'extras.{STUDY_KEY}': study['key']}).all(flat=True):
            # A step that is cut short runs again, and the run before this one may have got here first.
            if run.pk > self.node.pk or not run.is_terminated or run.is_finished_ok:
                return
        try:
            inputs = {**_loaded(study['inputs']), 'metadata': {'label': study['name']}}
            # In an empty context AiiDA sees no caller.
            member = contextvars.Context().run(self.runner.submit, StudyWorkChain, inputs)
        except (ValueError, NotExistent) as error:
            self.report('Skipping %s: %s', study['name'], error)
            self._group.base.extras.set(REFUSED, {**self._group.base.extras.get(REFUSED, {}), study['key']: str(error)})
            return
        member.base.extras.set(STUDY_KEY, study['key'])
        self._group.add_nodes(member)
        self.report('Launched %s as StudyWorkChain<%d>.', study['name'], member.pk)
