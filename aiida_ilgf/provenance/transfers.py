"""Find results of slip transfer by their outcome and their critical stress."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

from aiida import orm

from aiida_ilgf.data.result import ResultData
from aiida_ilgf.errors import InputError
from aiida_ilgf.provenance.origin import origins_of
from aiida_ilgf.provenance.queries import element_named, members_of

OUTCOMES = ('transmitted', 'absorbed', 'reflected', 'blocked')


@dataclass(frozen=True)
class TransferRecord:
    """The searchable values of a result of slip transfer, in Å and GPa."""

    pk: int
    uuid: str
    formula: str
    interface: str
    plane: tuple[float, ...]
    outcome: str | None
    critical_stress: float | None
    error: float | None
    incoming: dict[str, Any]
    products: list[dict[str, Any]]
    force_calls: int
    warnings: tuple[str, ...]
    study: str
    """The name of the first study that has returned it, if there is one."""
    engine_description: str
    """The engine with its potential or functional, in words."""


def find_transfers(
    *,
    element: str | None = None,
    outcome: str | None = None,
    min_stress: float | None = None,
    max_stress: float | None = None,
    group: orm.Group | str | None = None,
) -> list[TransferRecord]:
    """Return the results of slip transfer that meet all the given conditions, oldest first.

    :param outcome: transmitted, absorbed, reflected or blocked.
    :param min_stress: The least critical stress in GPa. A blocked dislocation has none, and so meets neither limit.
    :param max_stress: The largest critical stress in GPa.
    :param group: A group or its label. Its results count, and so do those that its workflows have returned.
    """
    filters: dict[str, Any] = {'attributes.kind': 'SlipTransfer'}
    if outcome is not None:
        if (word := str(outcome).lower()) not in OUTCOMES:
            raise InputError(f'There is no outcome {outcome!r}. Choose one of {", ".join(OUTCOMES)}.', 'outcome')
        filters['attributes.summary.slip_transfer.outcome'] = word
    for key, value in (('min_stress', min_stress), ('max_stress', max_stress)):
        if value is not None and (not isinstance(value, Real) or value != value):
            raise InputError(f'{value!r} is not a stress. Give a number in GPa.', key)
    if group is not None:
        filters['id'] = {'in': list(members_of(group, ResultData)) or [-1]}
    element, records = element_named(element), []
    query = orm.QueryBuilder().append(ResultData, filters=filters, project=['id', 'uuid', 'attributes'])
    rows = sorted(query.all(), key=lambda row: row[0])
    origins = origins_of(row[0] for row in rows)
    for pk, uuid, attributes in rows:
        system, found = attributes['system'], attributes['summary']['slip_transfer']
        stress = float('nan') if found['critical_stress'] is None else found['critical_stress']
        fits = (min_stress is None or stress >= min_stress) and (max_stress is None or stress <= max_stress)
        if fits and (element is None or element in system.get('elements', ())):
            names = ('outcome', 'critical_stress', 'error', 'incoming', 'products', 'force_calls')
            where = system.get('formula', ''), system.get('interface', ''), tuple(system.get('plane', ()))
            study, engine = origins.get(pk, ('', None))
            own = {name: found[name] for name in names}
            own |= {'study': study, 'engine_description': engine.description if engine else ''}
            records.append(TransferRecord(pk, str(uuid), *where, **own, warnings=tuple(attributes['warnings'])))
    return records
