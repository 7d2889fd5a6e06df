"""Pictures of gamma surfaces. Each function returns a new figure."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aiida_ilgf.analysis import drawing
from aiida_ilgf.analysis.drawing import BLUE, GREEN, INK, PANEL, RED
from aiida_ilgf.energetics.gamma import GammaSurface
from aiida_ilgf.lattice.crystal import Array

_ENERGY = 'energy (mJ/m²)'


def plot_gamma(gamma: GammaSurface) -> Figure:
    """Draw a gamma surface as a map, or a line as a curve, with the stable and the unstable faults."""
    is_line = gamma.energies.ndim == 1
    figure = drawing.new_figure(PANEL + 0.9, 3.6 if is_line else PANEL)
    axes, entries = figure.subplots(), list[Artist]()
    (_draw_line if is_line else _draw_map)(axes, gamma)
    for faults, name, marker, color in ((gamma.stable, 'stable', 'o', GREEN), (gamma.unstable, 'unstable', 'X', RED)):
        if len(faults):
            points = _along(faults) if is_line else _images(gamma, faults[:, :2])
            label = f'{name}, lowest {faults[0, 2]:z.1f} mJ/m²'
            style = {'marker': marker, 'color': color, 'markeredgecolor': 'white', 'linestyle': '', 'label': label}
            entries += axes.plot(*points.T, scalex=is_line, scaley=is_line, **style)  # type: ignore[arg-type]
    if entries:
        drawing.add_legend(figure, entries)
    return figure


def _along(rows: Array) -> Array:
    return np.column_stack([np.linalg.norm(rows[:, :2], axis=1), rows[:, 2]])


def _images(gamma: GammaSurface, shifts: Array) -> Array:
    """Return all shifts near the origin that are equal to some shifts by symmetry."""
    periods = (np.indices((5, 5)).reshape(2, -1).T - 2) @ gamma.periods
    return ((shifts @ gamma.rotations.transpose(0, 2, 1)).reshape(-1, 1, 2) + periods).reshape(-1, 2)


def _draw_line(axes: Axes, gamma: GammaSurface) -> None:
    axes.axhline(0, color='0.8', linewidth=0.6)
    axes.plot(*_along(gamma.rows()).T, '.-', color=BLUE, linewidth=1)
    x, y = gamma.shifts[-1]
    axes.set(xlabel=f'shift (Å) along the direction ({x:z.2f}, {y:z.2f})', ylabel=_ENERGY)


def _draw_map(axes: Axes, gamma: GammaSurface) -> None:
    """Fill a rectangle around the origin with periodic images of the surface, and outline one cell."""
    counts, steps = np.array(gamma.energies.shape), np.array([gamma.shifts[1, 0], gamma.shifts[0, 1]])
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * counts @ steps
    corners -= corners[2] / 2
    half = np.full(2, 1.05 * np.abs(corners).max())
    reach = np.ceil(half @ np.abs(np.linalg.inv(steps))).astype(int)
    i, j = np.mgrid[-reach[0] : reach[0] + 1, -reach[1] : reach[1] + 1]
    x, y = np.moveaxis(np.stack([i, j], axis=-1) @ steps, -1, 0)
    filled = axes.contourf(x, y, gamma.energies[i % counts[0], j % counts[1]], levels=20, cmap='viridis')
    axes.figure.colorbar(filled, ax=axes, pad=0.02, aspect=25, label=_ENERGY)
    axes.plot(*corners.T, color=INK, linewidth=0.6)
    axes.set(xlim=(-half[0], half[0]), ylim=(-half[1], half[1]), aspect='equal')
    axes.set(xlabel='shift along $x$ (Å)', ylabel='shift along $y$ (Å)')
