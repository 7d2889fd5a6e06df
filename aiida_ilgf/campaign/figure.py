"""The figure of a campaign: its disconnections in the order of their energy, and its energies against the character."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aiida_ilgf.analysis import drawing
from aiida_ilgf.analysis.drawing import BLUE, INK, PANEL, RED
from aiida_ilgf.campaign.comparison import Row, barriers_of, characters, common_radius, energies_of, interfaces
from aiida_ilgf.energetics.tension import CharacterFit
from aiida_ilgf.errors import InputError
from aiida_ilgf.report.text import indices

_MOST = 12
"""Limit on the comparisons in one figure."""


def plot_campaign(rows: Sequence[Row]) -> Figure:
    """Draw two panels for each interface with several cores, and for each dislocation with several characters."""
    groups, fits = interfaces(rows), characters(rows)
    if not (count := len(groups) + len(fits)):
        raise InputError(
            'There is nothing to plot. The figure compares several cores in one interface, or one dislocation at '
            'character angles from 0 to 180°. The studies must be finished, and must have no applied stress. Add such '
            'studies, or omit --figure.',
            '--figure',
        )
    if count > _MOST:
        raise InputError(
            f'The studies give {count} separate comparisons, but the figure holds at most {_MOST}. Remove some '
            'studies, or omit --figure.',
            '--figure',
        )
    figure = drawing.new_figure(2 * PANEL + 1, 3 * count)
    panels = iter(figure.subplots(count, 2, squeeze=False))
    for group in groups:
        _draw_ranking(next(panels), group)
    for group, fit in fits:
        _draw_characters(next(panels), group, fit)
    return figure


def _draw_ranking(panels: Sequence[Axes], group: list[Row]) -> None:
    group = [group[index] for index in np.argsort(energies_of(group), kind='stable')]
    places, barriers = -np.arange(len(group)), 1000 * barriers_of(group)
    errors = np.array([[row['core_energy_error'], row['barrier_error']] for row in group], dtype=float) * [1, 1000]
    for axes, values, error, color in zip(panels, (energies_of(group), barriers), errors.T, (BLUE, RED), strict=True):
        bars = axes.barh(places, np.nan_to_num(values), xerr=np.nan_to_num(error), color=color, ecolor=INK, height=0.6)
        axes.bar_label(bars, [f'{value:.3g}' if np.isfinite(value) else '–' for value in values], padding=3, fontsize=8)
        axes.margins(x=0.15)
        axes.locator_params(axis='x', nbins=5)
    labels = [
        'b = ({:z.2f}, {:z.2f}, {:z.2f}), h = {:z.2f} Å'.format(*row['burgers_xyz'], row['step']) for row in group
    ]
    panels[0].set_yticks(places, labels, fontsize=8)
    panels[1].set_yticks(places, ['see warnings' * bool(row.get('warnings')) for row in group], fontsize=7, color=RED)
    panels[0].set_xlabel(f'core energy within {common_radius(group):.3g} Å (eV/Å)')
    panels[1].set(xlabel='barrier (meV per period)', xlim=(0, None))
    _title(panels[0], group[0], f'{group[0]["interface"]}, line {indices(group[0].get("line", ()))}')


def _draw_characters(panels: Sequence[Axes], group: list[Row], fit: CharacterFit) -> None:
    angles, known = np.linspace(0, 180, 181), np.round([row['character'] for row in group], 2) % 180
    panels[0].plot(angles, fit.energy(angles), color=BLUE, linewidth=1)
    errors = [row['core_energy_error'] for row in group]
    panels[0].errorbar(known, energies_of(group), errors, fmt='o', color=BLUE, markersize=4)
    panels[1].plot(angles, fit.tension(angles), color=RED, linewidth=1)
    for axes, name in zip(panels, ('core energy', 'line tension'), strict=True):
        axes.set(xlabel='angle from the line to b (°)', xticks=range(0, 181, 30))
        axes.set_ylabel(f'{name} within {common_radius(group):.3g} Å (eV/Å)')
    _title(panels[0], group[0], f'b = {indices(group[0]["burgers"])}')


def _title(axes: Axes, row: Row, text: str) -> None:
    axes.set_title(f'{row["formula"]} {indices(row.get("plane", ()), "()")} {text}', loc='left', fontsize=10)
