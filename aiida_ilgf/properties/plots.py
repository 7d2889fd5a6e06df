"""Pictures of barriers and of solutes. Each function returns a new figure."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from aiida_ilgf.analysis import drawing
from aiida_ilgf.analysis.drawing import BLUE, GREEN, INK, PANEL, RED
from aiida_ilgf.properties.barrier.path import Barrier
from aiida_ilgf.properties.solutes.results import Binding, Solutes
from aiida_ilgf.words import number_of

__all__ = ['plot_barrier', 'plot_solutes']


def plot_barrier(barrier: Barrier) -> Figure:
    """Draw the energy of each image against the core's position along the path."""
    figure = drawing.new_figure(PANEL + 0.4, 3.6)
    axes, top = figure.subplots(), barrier.profile.argmax()
    axes.axhline(0, color='0.8', linewidth=0.6)
    axes.plot(barrier.curve[:, 0], 1000 * barrier.curve[:, 1], color=BLUE, linewidth=1)
    axes.plot(barrier.distances, 1000 * barrier.profile, 'o', color=BLUE, markersize=4)
    axes.errorbar(barrier.distances[top], 1000 * barrier.energy, 1000 * barrier.error, fmt='o', color=RED, capsize=3)
    axes.set(xlabel='position of the core along the path (Å)', ylabel='energy (meV per period)')
    if barrier.upper_bound is None:
        title = f'Barrier {1000 * barrier.energy:.3g} ± {1000 * barrier.error:.2g} meV'
    else:
        title = f'Barrier below {1000 * barrier.upper_bound:.3g} meV'
    if barrier.peierls and barrier.peierls.converged:
        title += f', Peierls stress {barrier.peierls.stress:.3g} GPa'
    axes.set_title(title + ', not converged' * (not barrier.converged), loc='left', fontsize=10)
    return figure


def plot_solutes(solutes: Solutes) -> Figure:
    """Draw each element's binding energies as a map around the core or, without one, against z."""
    elements = list(dict.fromkeys(row.element for row in solutes.bindings))
    columns = min(len(elements), 2)
    rows = -(-len(elements) // columns)
    figure = drawing.new_figure(columns * (PANEL + 0.9), rows * (3.4 if solutes.core is None else PANEL) + 0.3)
    entries: dict[object, Artist] = {}
    for number, element in enumerate(elements, 1):
        axes, own = figure.add_subplot(rows, columns, number), [r for r in solutes.bindings if r.element == element]
        drawn = _draw_segregation(axes, own) if solutes.core is None else _draw_map(axes, solutes, own)
        entries |= {entry.get_label(): entry for entry in drawn}
        spacing = number_of(solutes.periods, 'period')
        axes.set_title(f'{element[0].upper()}{element[1:]}, {spacing} apart', loc='left', fontsize=10)
    if entries:
        drawing.add_legend(figure, list(entries.values()))
    return figure


def _draw_segregation(axes: Axes, rows: list[Binding]) -> list[Artist]:
    z, energies, errors = np.array([[row.z, row.binding_energy, row.error] for row in rows], dtype=float).T
    axes.axhline(0, color='0.8', linewidth=0.6)
    axes.errorbar(z, 1000 * energies, 1000 * errors, fmt='o', color=BLUE, markersize=4, linewidth=0.8)
    axes.set(xlabel='$z$ (Å)', ylabel='segregation energy (meV)')
    return [] if np.isnan(energies).all() else [axes.axvline(0, color=GREEN, dashes=(5, 2), label='interface')]


def _draw_map(axes: Axes, solutes: Solutes, rows: list[Binding]) -> list[Artist]:
    core, values = np.asarray(solutes.core), np.array([[r.x, r.z, r.binding_energy] for r in rows], dtype=float)
    (x, z, energies), half = values.T * [[1], [1], [1000]], np.abs(values[:, :2] - core).max() + 1.5
    known, held = np.isfinite(energies), np.array([row.core_held for row in rows])
    drawing.frame(axes, core, half)
    axes.plot(*solutes.columns.T, '+', color='0.6', markersize=4, scalex=False, scaley=False)
    size = drawing.in_points(1.1 if rows[0].host else 0.55, half)
    norm = CenteredNorm(halfrange=np.abs(energies[known]).max(initial=1))
    style: dict[str, Any] = {'s': size**2, 'edgecolors': INK, 'linewidths': 0.5, 'zorder': 3}
    dots = axes.scatter(x[known], z[known], c=energies[known], cmap=colormaps['RdBu_r'], norm=norm, **style)
    axes.figure.colorbar(dots, ax=axes, pad=0.02, aspect=25, label='binding energy (meV)')
    entries = [drawing.draw_marks(axes, core[None], 'core', color=GREEN)]
    if solutes.step is not None:
        entries.append(drawing.draw_interface(axes, solutes.step, core[0]))
    if held.any():
        entries.append(axes.scatter(x[held], z[held], s=4, color=INK, zorder=4, label='core held'))
    if not known.all():
        entries.append(axes.scatter(x[~known], z[~known], s=20, color='0.5', marker='x', zorder=4, label='no energy'))
    return entries
