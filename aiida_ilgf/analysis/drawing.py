"""The parts that all pictures of atoms share. Nothing here touches matplotlib's global state."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.patheffects import withStroke

from aiida_ilgf.defects.regions import axis_distances
from aiida_ilgf.lattice.crystal import Array, kinds

BLUE, RED, GREEN, INK = '#0b5cad', '#d0401b', '#00875f', '#222222'
REGION_TINTS = '#fff7e0', '#e6f0f9', '#efefef'
PANEL = 4.6
"""Width of one panel in inches."""
LEGEND: dict[str, Any] = {
    'frameon': False,
    'fontsize': 8,
    'handlelength': 1.6,
    'handletextpad': 0.5,
    'columnspacing': 1,
}

_MARKERS = 'os^Dvph'


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of a size in inches."""
    return Figure(
        figsize=(width, height), dpi=200, layout=ConstrainedLayoutEngine(compress=True, h_pad=0.08, w_pad=0.08)
    )


def frame(axes: Axes, center: Array, halves: Array | float) -> None:
    """Show the xz plane within half a width and half a height of a center."""
    xlim, ylim = np.transpose([center - halves, center + halves])
    axes.set(xlim=xlim, ylim=ylim)
    axes.set(aspect='equal', xlabel='$x$ (Å)', ylabel='$z$ (Å)')
    axes.spines[:].set_zorder(7)
    axes.locator_params(nbins=9, steps=[1, 2, 5, 10])


def in_points(length: float, half_width: float, inches: float = PANEL) -> float:
    """Return about how many typographic points a length in Å takes in a panel."""
    return length / (2 * half_width) * (inches - 0.65) * 72


def height_shades(heights: Array, period: float) -> Array:
    """Return a gray for each atom, (N, 3): white at the y coordinate of the first atom, and dark half a period away."""
    turns = (heights - heights[0]) / period
    return np.repeat(1 - 0.9 * np.abs(turns - np.rint(turns))[:, None], 3, axis=1)


def draw_atoms(axes: Axes, atoms: Atoms, points: Array, colors: Any, size: float) -> list[Artist]:
    """Draw atoms at points (N, 2), ``size`` points wide, and return a legend entry for each kind of a compound."""
    names, entries = kinds(atoms), []
    for name, marker in zip(np.unique(names), cycle(_MARKERS)):
        chosen = names == name
        style: dict[str, Any] = {'marker': marker, 'edgecolors': INK, 'linewidths': min(0.5, size / 14), 'zorder': 3}
        x, z = points[chosen].T
        axes.scatter(x, z, s=size**2 * (0.8 if marker in 'sD' else 1), c=colors[chosen], **style)
        label = str(name).replace('$', r'\$')
        entries.append(Line2D([], [], marker=marker, linestyle='', color=INK, mfc='white', mew=0.6, label=label))
    return list(entries) if len(entries) > 1 else []


def draw_regions(axes: Axes, center: Array, radii: Array, elongation: Array, *, filled: bool = True) -> list[Artist]:
    """Draw the regions, and return legend entries for those that the frame shows."""
    corners = np.array(np.meshgrid(axes.get_xlim(), axes.get_ylim())).reshape(2, -1).T
    farthest = axis_distances(corners, center, elongation).max()
    angles = np.arctan2(elongation[1], elongation[0]) + np.radians(np.r_[-90:91, 90:271])
    axis = center + np.outer(np.repeat([1, -1], len(angles) // 2), elongation)
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    entries: list[Artist] = []
    for index, (inner, outer, tint) in enumerate(zip([0, *radii], radii, REGION_TINTS, strict=False)):
        style: dict[str, Any] = {'facecolor': tint if filled else 'none', 'edgecolor': '0.55', 'linewidth': 0.6}
        axes.add_patch(Polygon(axis + outer * outward, zorder=0.5 - 0.1 * index, **style))
        if filled and inner < farthest:
            entries.append(Patch(label=f'region {index + 1}', **style))
    return entries


def draw_interface(axes: Axes, step: float = 0.0, at: float = 0.0) -> Artist:
    """Draw the interface across the frame, with a step up to z = 0 at x = ``at``."""
    left, right = axes.get_xlim()
    style: dict[str, Any] = {
        'color': GREEN,
        'linewidth': 1.1,
        'dashes': (5, 2),
        'zorder': 2,
        'label': 'interface',
    }
    return axes.plot([left, at, at, right], [-step, -step, 0, 0], scalex=False, scaley=False, **style)[0]


def draw_marks(axes: Axes, points: Array, label: str, marker: str = 'X', color: str = RED) -> Artist:
    """Mark points (P, 2) so that they stand out on any background."""
    halo = [withStroke(linewidth=1.6, foreground='white')]
    style: dict[str, Any] = {
        'marker': marker,
        'markersize': 7,
        'mew': 0,
        'color': color,
        'zorder': 6,
        'path_effects': halo,
    }
    return axes.plot(*np.transpose(points), linestyle='', label=label, scalex=False, scaley=False, **style)[0]


def add_legend(figure: Figure, entries: list[Artist]) -> None:
    """Put a legend under the panels, in as few rows as fit."""
    rows = -(-len(entries) // int(figure.get_figwidth() / 0.9))
    figure.legend(handles=entries, loc='outside lower center', ncols=-(-len(entries) // rows), **LEGEND)
