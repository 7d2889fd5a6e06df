"""The results of a campaign as CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType

from aiida_ilgf.campaign import comparison
from aiida_ilgf.campaign.members import Member
from aiida_ilgf.data.result import NAMES
from aiida_ilgf.report.text import PROPERTY_COLUMNS, property_columns
from aiida_ilgf.study.chain.core_steps import in_order, ranking_warnings
from aiida_ilgf.study.dft.effects import by_effect
from aiida_ilgf.workflows.engines import engine_of

_SYSTEM = ('formula', 'interface', 'plane', 'line', 'engine', 'interface_energy', 'burgers', 'burgers_xyz', 'step')
_CORE = ('converged', 'force_calls', 'max_force', 'core_x', 'core_z', 'relative_energy', 'energy_error')
_LATER = (
    'periods',
    *(f'error_{part}' for part in ('positions', 'exterior', 'surface', 'force_constants', 'residual_force')),
)
_COLUMNS = (
    'study',
    'state',
    *_SYSTEM,
    'stress',
    'start',
    *_CORE,
    'pk',
    'green_pk',
    'core_pk',
    'warnings',
    'message',
    *_LATER,
    *PROPERTY_COLUMNS,
    *comparison.COLUMNS,
)


def results_csv(members: Iterable[Member]) -> str:
    """Return a row for each core, and for each study that has none."""
    return as_csv(result_rows(members))


def result_rows(members: Iterable[Member]) -> list[comparison.Row]:
    """Return those rows by column, with what follows from comparing them."""
    rows = [
        {**results, 'study': member.name, 'state': member.state, 'pk': member.pk, 'message': member.message}
        for member in members
        for results in _results(member.pk)
    ]
    comparison.compare(rows)
    return rows


def as_csv(rows: Iterable[comparison.Row]) -> str:
    """Return the text of the table."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator='\n')
    writer.writerow(_COLUMNS)
    writer.writerows([_cell(row.get(column)) for column in _COLUMNS] for row in rows)
    return text.getvalue()


def _results(pk: int | None) -> Iterator[Mapping[str, Any]]:
    outputs = orm.load_node(pk).base.links.get_outgoing(link_type=LinkType.RETURN).nested() if pk else {}
    shared = dict(outputs['bicrystal'].system) if 'bicrystal' in outputs else {}
    if (green := outputs.get('green_function')) is not None:
        shared |= {**green.system, 'green_pk': green.pk, 'warnings': ' '.join(green.warnings)}
    if 'core' in outputs:  # only cores with the same forces are compared
        shared['forces'] = engine_of(orm.load_node(pk).inputs.engine).core_fingerprint
    cores = outputs.get('cores') or ({'': outputs['core']} if 'core' in outputs else {})
    ranked = {core['name']: core for core in outputs['ranking']['cores']} if 'ranking' in outputs else {}
    alone = outputs['analysis'].base.attributes.all if 'analysis' in outputs and not ranked else {}
    results = [outputs[name] for name in NAMES if name in outputs]
    properties = property_columns({key: value for result in results for key, value in result.summary.items()})
    later = [text for result in results for text in result.warnings]
    if not cores:
        yield shared | properties | ({'warnings': ' '.join(later)} if later else {})
    for name, core in in_order(cores).items():
        row, cautions = ranked.get(name, {}), [*core.warnings, *ranking_warnings(outputs.get('ranking'))]
        if 'core' in outputs and core.pk == outputs['core'].pk:  # they start from the lowest core
            row, cautions = row | properties, [*cautions, *later]
        values = {
            **shared,
            **{column: row.get(column) for column in properties},
            **core.base.attributes.all,
            **core.system,
            'warnings': ' '.join(by_effect(cautions, core.base.attributes.get('error', None))),
        }
        values |= {f'error_{part}': size for part, size in values.get('error', {}).items()}
        values['outcome'] = row.get('outcome') or ranked.get(name, alone).get('outcome')
        values['core_x'], values['core_z'] = values['core']
        yield values | {'core_pk': core.pk, 'relative_energy': row.get('energy'), 'energy_error': row.get('error')}


def _cell(value: Any) -> Any:
    """Return a number as it is, and text in a form that no spreadsheet interprets as a formula."""
    if isinstance(value, list):
        return '[' + ' '.join(f'{number + 0:g}' for number in value) + ']' if value else ''
    if not isinstance(value, str):
        return value
    # Where the list separator is a semicolon, what follows one starts a cell.
    pieces = ' '.join(value.split()).split(';')
    return ';'.join(f"'{piece}" if piece.lstrip(' "').startswith(tuple('=+-@＝＋－＠')) else piece for piece in pieces)
