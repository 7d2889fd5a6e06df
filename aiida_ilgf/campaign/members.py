"""A campaign in an AiiDA profile: the state of each study, and the queue of those to run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from aiida import orm
from aiida.engine import submit

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.launch.builder import study_builder
from aiida_ilgf.launch.profile import daemon_problem
from aiida_ilgf.study.campaign import Campaign
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.identity import digest, study_key
from aiida_ilgf.workflows import campaign as workflow
from aiida_ilgf.workflows.base.reuse import one_at_a_time
from aiida_ilgf.workflows.base.submission import ports_of

State = Literal['done', 'running', 'queued', 'failed', 'invalid', 'new']

_MAX_RUNNING = 4


@dataclass(frozen=True)
class Member:
    """A study of a campaign file, and its state."""

    name: str
    state: State
    key: str = ''
    study: Study | None = None
    """None if the file's keys do not make a study."""
    pk: int | None = None
    """The PK of the run that succeeded, or else of the last run."""
    message: str = ''


def group_of(campaign: Campaign) -> orm.Group | None:
    """Return the group of a campaign that has been submitted."""
    filters = {'label': campaign.name, 'type_string': 'core'}
    return orm.QueryBuilder().append(orm.Group, filters=filters).first(flat=True)


def members_of(campaign: Campaign) -> list[Member]:
    """Return the state of each study, in the order of the file, followed by the cases that could not be read."""
    group, refused = group_of(campaign), {}
    runs: dict[str, tuple[State, int | None, str]] = {}
    queued = _queued(group)  # before the runs, so that a study that is launched meanwhile shows in one of them
    if group is not None:
        refused = group.base.extras.get(workflow.REFUSED, {})
        fields = [f'attributes.{name}' for name in ('process_state', 'exit_status', 'exit_message')]
        for key, pk, *ending in workflow.members(group, project=[f'extras.{workflow.STUDY_KEY}', 'id', *fields]).all():
            if key not in runs or runs[key][0] != 'done':
                runs[key] = _state(pk, *ending)
    members = []
    for study in campaign.studies():
        key = study_key(study)
        state, pk, message = runs.get(key, ('new', None, ''))
        if state in ('new', 'failed') and key in queued:
            state, message = 'queued', ''
        elif state in ('new', 'failed') and key in refused:
            state, message = 'invalid', refused[key]
        members.append(Member(study.name, state, key, study, pk, message))
    return members + [Member(name, 'invalid', message=message) for name, message in campaign.refused().items()]


def _state(pk: int, process_state: str, exit_status: int | None, message: str | None) -> tuple[State, int, str]:
    if process_state in ('created', 'waiting', 'running'):
        return 'running', pk, ''
    if process_state == 'finished':
        return ('failed', pk, f'[{exit_status}] {message}') if exit_status else ('done', pk, '')
    return 'failed', pk, f'It ended as {process_state}. See `verdi process report {pk}`.'


def _queued(group: orm.Group | None) -> dict[str, dict[str, Any]]:
    """Return, by key, the entries of the daemon's queue that it has yet to launch."""
    if group is None or (coordinator := workflow.coordinator_of(group)) is None or coordinator.is_terminated:
        return {}
    filters = {'or': [{'id': {'>': coordinator.pk}}, {'attributes.exit_status': 0}, workflow.ACTIVE]}
    gone = {*workflow.members(group, filters, f'extras.{workflow.STUDY_KEY}').all(flat=True)}
    gone.update(group.base.extras.get(workflow.REFUSED, {}))
    return {entry['key']: entry for entry in coordinator.inputs.queue['studies'] if entry['key'] not in gone}


def submit_campaign(
    campaign: Campaign, states: set[State], max_running: int | None, warn: Callable[[str], Any]
) -> tuple[orm.ProcessNode | None, int]:
    """Queue the studies in some states. Return the new coordinator, if one is needed, and the length of the queue."""
    group = group_of(campaign)
    before, members = _queued(group), members_of(campaign)
    wanted: dict[str, Member] = {}
    for member in members:
        if member.study is None:
            warn(f'Skipping {member.name}. {member.message}')
        elif member.state in {*states, 'queued'}:
            wanted.setdefault(member.key, member)
    entries, refused = _entries(list(wanted.values()), before, warn)

    coordinator = group and workflow.coordinator_of(group)
    last_cap = coordinator.inputs.max_running.value if coordinator else None
    cap = max_running or campaign.max_running or last_cap or _MAX_RUNNING
    has_changed = {entry['key']: entry for entry in entries} != before or bool(entries and cap != last_cap)
    if has_changed and (problem := daemon_problem()):
        raise IlgfError(problem)
    if group is None:
        group = orm.Group(campaign.name, description='A campaign of aiida-ilgf.').store()
    with one_at_a_time():
        earlier = group.base.extras.get(workflow.REFUSED, {})
        group.base.extras.set(workflow.REFUSED, {key: earlier[key] for key in earlier.keys() - wanted} | refused)
    if not has_changed:
        return None, len(entries)
    if dropped := before.keys() - wanted:
        warn(f'Queued studies of {campaign.name} that are no longer in the file will not run ({len(dropped)} in all).')
    inputs = {
        'group': orm.Str(group.uuid),
        'max_running': orm.Int(cap),
        'queue': orm.Dict({'format_version': workflow.FORMAT_VERSION, 'studies': entries}),
        'metadata': {'label': campaign.name},
    }
    return submit(workflow.CampaignWorkChain, inputs), len(entries)


def _entries(
    members: list[Member], queued: dict[str, dict[str, Any]], warn: Callable[[str], Any]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """Return the queue, and by key the reasons why some studies are not in it."""
    turns: dict[str, list[dict[str, Any]]] = {}
    refused: dict[str, str] = {}
    known: dict[str, str] = {}
    for member in members:
        study = member.study
        assert study is not None
        # A change of the code or of the scheduler options makes no new study, but must reach one that is queued.
        typed = digest(study.model_dump(mode='json'))
        entry: dict[str, Any] = {'name': study.name, 'key': member.key, 'typed': typed}
        try:
            if entry.items() <= queued.get(member.key, {}).items():
                entry = queued[member.key]
            else:
                entry['inputs'] = workflow.stored_inputs(ports_of(study_builder(study)), known)
        except IlgfError as error:
            refused[member.key] = error.located
            warn(f'Skipping {study.name}. {refused[member.key]}')
            continue
        interface = study.model_dump(mode='json', include={'crystal', 'bicrystal', 'interface', 'line'})
        turns.setdefault(digest(interface), []).append(entry)
    # The interfaces alternate in the queue, because all running studies would otherwise wait for the same Green's
    # function.
    ranked = [(turn, entry) for entries in turns.values() for turn, entry in enumerate(entries)]
    return [entry for _, entry in sorted(ranked, key=lambda pair: pair[0])], refused
