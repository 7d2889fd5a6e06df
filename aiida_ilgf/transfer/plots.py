"""The picture of a branch."""

from __future__ import annotations

from matplotlib.figure import Figure

from aiida_ilgf.analysis import drawing
from aiida_ilgf.analysis.drawing import BLUE, PANEL, RED
from aiida_ilgf.transfer.result import SlipTransfer


def plot_transfer(transfer: SlipTransfer) -> Figure:
    """Draw the energy and the stress against the distance from the interface, and the barrier against the stress."""
    figure, critical = drawing.new_figure(2.2 * PANEL, 3.4), transfer.critical_stress
    rows = transfer.barriers()
    panels = figure.subplots(1, 3 if rows else 2)
    curves = {'energy (meV per period)': 1000 * transfer.energies, 'resolved shear stress (GPa)': transfer.stresses}
    for axes, (label, values) in zip(panels, curves.items(), strict=False):
        axes.axhline(0, color='0.8', linewidth=0.6)
        axes.plot(transfer.distances, values, 'o-', color=BLUE, markersize=3, linewidth=1)
        axes.set(xlabel='distance to the interface (Å; negative beyond it)', ylabel=label)
        axes.invert_xaxis()
    title = (transfer.outcome or 'not finished').capitalize()
    if critical:
        title += f' at {critical:.3g} ± {transfer.error:.1g} GPa'
        panels[1].axhline(critical, color=RED, dashes=(5, 2), linewidth=1)
    if rows:
        panels[2].plot(*zip(*((row['stress'], 1000 * row['energy']) for row in rows), strict=True), color=BLUE)
        for row in rows:
            marker = '^' if row['is_lower_bound'] else 'o'
            panels[2].plot(row['stress'], 1000 * row['energy'], marker, color=BLUE, markersize=4)
        panels[2].set(xlabel='resolved shear stress (GPa)', ylabel='barrier (meV per period)')
    panels[0].set_title(title, loc='left', fontsize=10)
    return figure
