"""Plots of a core, of the interface, and of the convergence of a study. Each function returns a new figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aiida_ilgf.analysis import drawing
from aiida_ilgf.analysis.drawing import BLUE, PANEL, RED
from aiida_ilgf.analysis.structure import CoreAnalysis
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.defects.regions import regions_of
from aiida_ilgf.lattice.bicrystal import Bicrystal
from aiida_ilgf.lattice.crystal import Array

__all__ = ['plot_core', 'plot_nye']

_MINOR = 0.15
"""Fraction of the Burgers vector below which a component gets no panel."""
_WIDE = 7.0
"""Width in inches of the picture of a widely split core."""
_FAINT = 0.08
"""Fraction of the longest arrow below which no arrow is drawn."""
_FAINTEST = 0.05
"""The same in Å, which keeps the map of a short Burgers vector clear."""


def plot_core(cluster: Cluster, bicrystal: Bicrystal, analysis: CoreAnalysis) -> Figure:
    """Draw the differential displacement map: its screw part, its edge part, or both for a mixed or split core."""
    present = _components(cluster, analysis)
    parts = ['screw'] * bool(present[1]) + ['edge'] * bool(present[0] or present[2])
    unit = packing_distance(bicrystal)
    figure, panels = _panels(cluster, analysis, unit, len(parts))
    shades = drawing.height_shades(cluster.reference[:, 1], bicrystal.periods[1, 1])
    first, second = analysis.points[analysis.pairs.T]
    lengths = np.linalg.norm(second - first, axis=1)
    apart = lengths > 0.1 * unit  # a pair in one column has no direction
    middles, directions = (first + second)[apart] / 2, (second - first)[apart] / lengths[apart, None]
    differential = analysis.differential[apart]
    for axes, part in zip(panels, parts, strict=True):
        entries = _draw_core(axes, cluster, bicrystal, analysis, shades, filled=True)
        # An edge arrow shows the upper atom's move against the lower one's, or the right one's against the left.
        upward = np.sign(directions @ [0.3, 1.0])[:, None]
        arrows = differential[:, 1:2] * directions if part == 'screw' else differential[:, ::2] * upward
        _draw_arrows(axes, middles, arrows, (0.7 if part == 'screw' else 0.5) * unit, unit)
        axes.set_title(f'{part.capitalize()} part', loc='left', fontsize=10)
    drawing.add_legend(figure, entries)
    return figure


def plot_nye(cluster: Cluster, bicrystal: Bicrystal, analysis: CoreAnalysis) -> Figure:
    """Draw the density of each component of the Burgers vector that the core or its partials have."""
    components = np.flatnonzero(_components(cluster, analysis))
    figure, panels = _panels(cluster, analysis, packing_distance(bicrystal), len(components), margin=0.9)
    scale = ScalarMappable(CenteredNorm(halfrange=np.abs(analysis.nye[:, components]).max()), colormaps['RdBu_r'])
    for axes, component in zip(panels, components, strict=True):
        colors = scale.to_rgba(analysis.nye[:, component])
        entries = _draw_core(axes, cluster, bicrystal, analysis, colors, filled=False)
        name, total = 'xyz'[component], analysis.nye_burgers[component]
        title = rf'$\alpha_{{{name}y}}$ ({"screw" if name == "y" else "edge"}), integral ${total:z.2f}$ Å'
        axes.set_title(title, loc='left', fontsize=10)
    figure.colorbar(scale, ax=panels, pad=0.02, aspect=25, label='Nye tensor (1/Å)')
    drawing.add_legend(figure, entries)
    return figure


def plot_interface(bicrystal: Bicrystal, region: range | None = None, mismatch: Array | None = None) -> Figure:
    """Draw the relaxed interface, with any rows of the interface zone, ``region``, and their ``mismatch``."""
    profile = mismatch is not None and len(mismatch) > 0
    heights = bicrystal.row_positions(np.array([*bicrystal.measured, *(region or ())], dtype=int))[:, 2]
    half = float(np.clip(np.abs(heights).max(initial=0) + 2, 10, 40))
    figure = drawing.new_figure(PANEL + (2.4 if profile else 0.2), PANEL + 0.3)
    panels = figure.subplots(1, 1 + profile, squeeze=False, sharey=True, width_ratios=[2, 1][: 1 + profile])[0]
    drawing.frame(panels[0], np.zeros(2), half)
    atoms = bicrystal.atoms(bicrystal.sites_within(1.5 * half))
    shades = drawing.height_shades(atoms.positions[:, 1], bicrystal.periods[1, 1])
    size = drawing.in_points(0.4 * packing_distance(bicrystal), half)
    entries = drawing.draw_atoms(panels[0], atoms, atoms.positions[:, ::2], shades, size)
    bands = [
        (region, 'interface zone', drawing.REGION_TINTS[1]),
        (range(len(bicrystal.junction)), 'junction', '#ffe9b8'),
    ]
    for rows, label, color in bands:
        if rows:
            edges = bicrystal.row_positions(np.array([rows[0] - 1, rows[0], rows[-1], rows[-1] + 1]))[:, 2]
            for axes in panels:
                axes.axhspan(edges[:2].mean(), edges[2:].mean(), color=color, linewidth=0, zorder=0)
            entries.append(Patch(color=color, label=label))
    if not bicrystal.is_perfect:
        entries.append(drawing.draw_interface(panels[0]))
    if mismatch is not None and profile:
        shown = np.where(np.isfinite(mismatch) & (mismatch > 0), mismatch, np.nan)
        panels[1].plot(shown, heights[: len(shown)], 'o-', color=BLUE, markersize=2.5, linewidth=0.8, scaley=False)
        panels[1].set(xscale='log', xlabel='mismatch with the bulk')
        panels[1].set_box_aspect(2)
    if entries:
        drawing.add_legend(figure, entries)
    return figure


def plot_regions(bicrystal: Bicrystal, radii: Array, center: Array | tuple[float, float] = (0.0, 0.0)) -> Figure:
    """Draw the undislocated sites within three outer radii in Å, and count those of each region."""
    radii, center = np.asarray(radii, dtype=float), np.asarray(center, dtype=float)
    figure = drawing.new_figure(PANEL + 0.2, PANEL + 0.5)
    axes, half = figure.subplots(), 1.05 * radii[2]
    drawing.frame(axes, center, half)
    atoms = bicrystal.atoms(bicrystal.sites_within(radii[2], center))
    points = atoms.positions[:, ::2]
    regions = regions_of(np.linalg.norm(points - center, axis=1), radii).clip(max=3) - 1
    colors = to_rgba_array(['#f0a81c', '#5b9bd5', '#c4c4c4'])[regions]
    size = drawing.in_points(0.45 * packing_distance(bicrystal), half)
    entries = drawing.draw_atoms(axes, atoms, points, colors, size) + drawing.draw_regions(
        axes, center, radii, np.zeros(2)
    )
    entries += [] if bicrystal.is_perfect else [drawing.draw_interface(axes)]
    counts = ' + '.join(f'{count:,}' for count in np.bincount(regions, minlength=3))
    axes.set_title(f'{counts} atoms', loc='left', fontsize=10)
    drawing.add_legend(figure, [*entries, drawing.draw_marks(axes, center[None], 'center')])
    return figure


def plot_convergence(max_forces: Sequence[float] | Array, target: float) -> Figure:
    """Draw the largest force after each force call, and the target, in eV/Å."""
    figure = drawing.new_figure(PANEL + 0.2, 3.2)
    axes = figure.subplots()
    axes.plot(np.arange(len(max_forces)) + 1, max_forces, 'o-', color=BLUE, markersize=3, linewidth=1)
    axes.axhline(target, color=RED, dashes=(5, 2), linewidth=1, label=f'target, {1000 * target:g} meV/Å')
    axes.set(yscale='log', xlabel='force call', ylabel='largest force (eV/Å)', xlim=(0, 1.02 * len(max_forces) + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.grid(color='0.92')
    axes.legend(**drawing.LEGEND, loc='lower right', bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def plot_spectrum(kx: Array, eigenvalues: Array) -> Figure:
    """Draw the lowest eigenvalue of the interface's stiffness against kx. A negative one marks an unstable wave."""
    figure = drawing.new_figure(PANEL + 0.2, 3.2)
    axes = figure.subplots()
    axes.axhline(0, color='0.55', linewidth=0.6)
    axes.plot(kx, eigenvalues, 'o-', color=BLUE, markersize=3, linewidth=1)
    axes.set(xlabel='$k_x$ (1/Å)', ylabel='lowest eigenvalue (eV/Å²)', xlim=(0, None))
    axes.grid(color='0.92')
    return figure


def _components(cluster: Cluster, analysis: CoreAnalysis) -> Array:
    """Return which of x, y and z the Burgers vector or a partial has."""
    sizes = np.abs(np.vstack([cluster.burgers, analysis.partial_burgers])).max(axis=0)
    return sizes >= _MINOR * np.linalg.norm(cluster.burgers)


def _panels(
    cluster: Cluster, analysis: CoreAnalysis, unit: float, count: int, margin: float = 0.0
) -> tuple[Figure, Array]:
    """Return a figure with ``count`` panels that frame the core, and a ``margin`` in inches at their side."""
    low, high = analysis.partials.min(axis=0), analysis.partials.max(axis=0)
    center, halves = (low + high) / 2, (high - low) / 2 + 3.5 * unit
    if halves[0] > 1.6 * halves[1]:  # widely split along x: long panels, one over the other
        halves[1] = max(halves[1], 0.35 * halves[0])
        figure = drawing.new_figure(_WIDE + margin, count * ((_WIDE - 0.7) * halves[1] / halves[0] + 0.4) + 0.75)
        panels = figure.subplots(count, 1, squeeze=False).ravel()
    else:
        halves = np.full(2, max(halves.max(), 7 * unit))
        if cluster.radii[0] < 7 * unit:  # region 1 is shown whole as long as its atoms stay legible
            center = cluster.center
            halves[:] = max(cluster.radii[0] + unit, np.abs(analysis.partials - center).max() + 2.5 * unit)
        figure = drawing.new_figure(count * (PANEL - 0.4) + 0.55 + margin, PANEL + 0.5)
        panels = figure.subplots(1, count, squeeze=False).ravel()
    for axes in panels:
        drawing.frame(axes, center, halves)
        axes.label_outer()
    return figure, panels


def _draw_core(
    axes: Axes, cluster: Cluster, bicrystal: Bicrystal, analysis: CoreAnalysis, colors: Array, *, filled: bool
) -> list[Artist]:
    """Draw the atoms around the core with the regions, the interface and the partials, and return legend entries."""
    unit, partials = packing_distance(bicrystal), analysis.partials
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    shown = ((analysis.points > low - unit) & (analysis.points < high + unit)).all(axis=1)
    width, height = high - low
    size = drawing.in_points((0.27 if filled else 0.55) * unit, width / 2, _WIDE if width > 1.1 * height else PANEL)
    entries = drawing.draw_atoms(axes, cluster.atoms[shown], analysis.points[shown], colors[shown], size)
    entries += drawing.draw_regions(axes, cluster.center, cluster.radii, cluster.elongation, filled=filled)
    if not bicrystal.is_perfect:
        entries.append(drawing.draw_interface(axes, cluster.step, analysis.core[0]))
    label = 'partials' if len(partials) > 1 else 'core'
    return [*entries, drawing.draw_marks(axes, partials, label, color=RED if filled else drawing.INK)]


def _draw_arrows(axes: Axes, middles: Array, arrows: Array, longest: float, unit: float) -> None:
    """Draw arrows (B, 2), scaled so that the largest few are about ``longest`` Å long, with a key of a round size."""
    sizes = np.linalg.norm(arrows, axis=1)
    largest = max(np.sort(sizes)[-4:].sum() / 4, _FAINTEST)
    shown = sizes >= max(_FAINT * largest, _FAINTEST)
    style: dict[str, Any] = {
        'units': 'xy',
        'angles': 'xy',
        'scale_units': 'xy',
        'pivot': 'middle',
        'color': BLUE,
        'zorder': 4,
    }
    heads: dict[str, Any] = {
        'width': 0.05 * unit,
        'headwidth': 4,
        'headlength': 4.5,
        'headaxislength': 4,
        'minshaft': 1.4,
    }
    quiver = axes.quiver(*middles[shown].T, *arrows[shown].T, scale=largest / longest, minlength=0, **style, **heads)
    key = float(f'{largest:.1g}')
    width, height = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    place = 0.99 - key * longest / largest / width, 1 + 0.028 * max(1, 0.62 * width / height)
    axes.quiverkey(quiver, *place, key, f'{key:g} Å', labelpos='W', labelsep=0.06, fontproperties={'size': 8})
