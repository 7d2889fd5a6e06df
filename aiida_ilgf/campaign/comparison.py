"""Results that compare several studies: the ranking of disconnections, line tensions and binding energies.

Core energies are compared at one radius, the largest core radius among them. ``core_energy.radius`` chooses it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from aiida_ilgf.energetics.elastic import NEGLIGIBLE
from aiida_ilgf.energetics.modes import coupling_factor
from aiida_ilgf.energetics.tension import CharacterFit
from aiida_ilgf.errors import InputError
from aiida_ilgf.lattice.crystal import Array

Row = dict[str, Any]
"""A row of the campaign's table, by column."""
COLUMNS = ('coupling', 'energy_rank', 'barrier_rank', 'line_tension', 'interface_binding')


def compare(rows: Sequence[Row]) -> None:
    """Fill `COLUMNS` in the rows for which the other rows allow it."""
    for row in rows:
        if row.get('burgers_xyz'):
            row['coupling'] = coupling_factor(row['burgers_xyz'], row['step'])
    for group in interfaces(rows):
        for column, values in (('energy_rank', energies_of(group)), ('barrier_rank', barriers_of(group))):
            for rank, index in enumerate(np.argsort(values, kind='stable')[: np.isfinite(values).sum()], 1):
                group[index][column] = rank
    for group, fit in characters(rows):
        for row in group:
            row['line_tension'] = float(fit.tension(row['character'])[0])
    for group in _groups(rows, lambda row: _has_energy(row) and _dislocation(row)):
        if bulk := [row for row in group if row['interface'] == 'none']:
            for row in (row for row in group if row['interface'] != 'none'):
                own, *others = energies_of([row, *bulk])
                row['interface_binding'] = float(own - min(others))


def interfaces(rows: Sequence[Row]) -> list[list[Row]]:
    """Return the groups of two or more cores, free of stress, in one interface along one line."""

    def key(row: Row) -> Hashable:
        has_result = _has_energy(row) or row.get('barrier') is not None
        return has_result and row['interface'] != 'none' and not any(row['stress']) and (row['green_pk'], row['forces'])

    return _groups(rows, key)


def characters(rows: Sequence[Row]) -> list[tuple[list[Row], CharacterFit]]:
    """Return each group of cores with one Burgers vector whose lines go around one glide plane, with its fit."""

    def key(row: Row) -> Hashable:
        glides = _has_energy(row) and abs(row['burgers_xyz'][2]) < NEGLIGIBLE and row['burgers']
        return glides and (
            row['forces'],
            row['formula'],
            row['interface'],
            *row.get('plane', ()),
            *_burgers(row),
        )

    found = []
    for group in _groups(rows, key):
        with suppress(InputError):
            found.append((group, CharacterFit.of([row['character'] for row in group], energies_of(group))))
    return found


def common_radius(group: Sequence[Row]) -> float:
    """Return the core radius in Å at which a group is compared."""
    return max(row['core_radius'] or 0.0 for row in group)


def energies_of(group: Sequence[Row]) -> Array:
    """Return the core energies in eV/Å at the common radius, with NaN for any that is unknown."""
    own = np.array([[row[name] for name in ('core_energy', 'prefactor', 'core_radius')] for row in group], dtype=float)
    return own[:, 0] + own[:, 1] * np.log(common_radius(group) / own[:, 2])


def barriers_of(group: Sequence[Row]) -> Array:
    """Return the barriers in eV for each period, with NaN for any that is unknown or whose study has failed."""
    return np.array([row['barrier'] if row['state'] == 'done' else None for row in group], dtype=float)


def _has_energy(row: Row) -> bool:
    return row.get('core_energy') is not None


def _burgers(row: Row) -> list[float]:
    return [round(index, 2) for index in row['burgers']]


def _dislocation(row: Row) -> Hashable:
    """Return what a dislocation in an interface shares with the same one in the crystal."""
    is_known = row['burgers'] and row.get('line')
    return is_known and (row['forces'], row['formula'], *row['line'], *_burgers(row))


def _groups(rows: Sequence[Row], key: Callable[[Row], Hashable]) -> list[list[Row]]:
    """Return the groups of two or more rows with equal keys. A row whose key is false belongs to none."""
    groups = defaultdict(list)
    for row in rows:
        if own := key(row):
            groups[own].append(row)
    return [group for group in groups.values() if len(group) > 1]
