"""The picture of kinks."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from aiida_ilgf.analysis import drawing
from aiida_ilgf.analysis.drawing import BLUE, INK, PANEL, RED
from aiida_ilgf.kinks.result import Kinks


def plot_kinks(kinks: Kinks) -> Figure:
    """Draw the shapes of the line, and the activation enthalpy against the stress."""
    figure = drawing.new_figure(2 * PANEL + 0.8, 3.6)
    shapes, curve = figure.subplots(1, 2)
    for level in (0, kinks.height):
        shapes.axhline(level, color='0.8', linewidth=0.6)
    shapes.plot(*kinks.shapes[0].T, color=INK, linewidth=1.2, label='pair without stress')
    rows = sorted(zip(kinks.stresses, kinks.enthalpies, range(1, len(kinks.shapes)), strict=True))
    saddles = [(stress, index) for stress, enthalpy, index in rows if stress and enthalpy]
    for (stress, index), color in zip(saddles, np.linspace(0.3, 0.75, len(saddles)), strict=True):
        label = (
            f'saddle point at {stress:g} GPa' if len(saddles) < 6 or index in (saddles[0][1], saddles[-1][1]) else None
        )
        shapes.plot(*kinks.shapes[index].T, color=colormaps['plasma'](color), linewidth=1.2, label=label)
    shapes.set(xlabel='$y$ along the line (Å)', ylabel='glide distance of the core (Å)')
    shapes.set_ylim(top=1.45 * kinks.height)
    shapes.legend(fontsize=8, frameon=False, ncols=2, loc='upper center')
    shapes.set_title('Kinks {:.0f} and {:.0f} Å wide'.format(*kinks.widths), loc='left', fontsize=10)

    curve.plot(*kinks.curve.T, color=BLUE, linewidth=1, label='line-tension model')
    fit, stresses = kinks.kocks, kinks.peierls_stress * np.linspace(0, 1, 100) ** 2
    label = f"Kocks's law, p = {fit['p']:.2f}, q = {fit['q']:.2f}"
    curve.plot(stresses, kinks.law(stresses, fit['p'], fit['q']), color=INK, linewidth=1, dashes=(4, 2), label=label)
    points = (
        np.r_[0, kinks.stresses],
        np.r_[kinks.pair_energy, kinks.enthalpies],
        np.r_[kinks.error, kinks.enthalpy_errors],
    )
    is_atomistic = kinks.method == 'atomistic'
    label = 'atomistic' if is_atomistic else None
    curve.errorbar(*points, fmt='o', color=RED if is_atomistic else BLUE, markersize=4, capsize=3, label=label)
    curve.set(xlabel='resolved shear stress (GPa)', ylabel='activation enthalpy (eV)', ylim=(0, None))
    curve.set_xlim(np.array([-0.04, 1.1]) * max(kinks.peierls_stress, kinks.curve[-1, 0]))
    curve.legend(fontsize=8, frameon=False)
    title = f'Kink pair {kinks.pair_energy:.3f} ± {kinks.error:.3f} eV' + ', not converged' * (not kinks.converged)
    curve.set_title(title, loc='left', fontsize=10)
    return figure
