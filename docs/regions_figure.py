"""Draw the sketch of the three regions. Run it as ``python docs/regions_figure.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

RADII = 3.2, 6.2, 8.7
COLORS = '#d55e00', '#0072b2', '#009e73', '#c4c4c4'
LABELS = (
    ('Region 1: the core', 'Relaxed with the forces\nfrom the engine.'),
    ('Region 2: the shell', 'Its forces, also from the engine, are\ncanceled with the Green’s function.'),
    ('Region 3: the buffer', 'Shields region 2 from the surface,\nand follows the Green’s function.'),
    ('The rest of the infinite bicrystal', 'Not passed to the engine. With\nregion 3, it forms the exterior.'),
)

# A triangular lattice that is tilted to form a symmetric boundary, and its mirror image.
indices = np.mgrid[-25:26, -25:26].reshape(2, -1)
upper = (indices[0] + indices[1] * np.exp(1j * np.pi / 3)) * np.exp(-1j * np.arctan(np.sqrt(3) / 5))
atoms = np.concatenate([upper[upper.imag > 0.4], upper[upper.imag > 0.4].conj(), upper[abs(upper.imag) < 0.01]])
atoms = np.concatenate([atoms, upper[(upper.imag > 0.01) & (upper.imag < 0.4)].real]) + np.sqrt(7) / 2
atoms = atoms[(abs(atoms.real) < 11.6) & (abs(atoms.imag) < 10)]

figure = Figure(figsize=(8.6, 4.6))
axes = figure.add_axes((0, 0, 1, 1), xlim=(-15, 26), ylim=(-11.4, 10.6), aspect='equal')
axes.set_axis_off()
axes.plot([-12.2, 12.2], [0, 0], 'k--', lw=1)
axes.scatter(atoms.real, atoms.imag, 42, np.array(COLORS)[np.searchsorted(RADII, abs(atoms))], linewidths=0, zorder=2)
box = {'facecolor': 'white', 'edgecolor': 'none', 'pad': 1.5}
for number, radius in enumerate(RADII, 1):
    axes.add_patch(Circle((0, 0), radius, fill=False, lw=1, zorder=3))
    axes.text(0, radius, f'$R_{number}$', ha='center', va='center', bbox=box, size=11)
axes.plot([-0.6, 0.6, 0, 0], [0, 0, 0, 1.1], 'k', lw=2.6, zorder=4)
for height, name in ((9.3, 'Upper crystal'), (0.8, 'Interface'), (-9.3, 'Lower crystal')):
    axes.text(-14.2, height, name, va='center', bbox=box, size=11)
for name, (x, z) in (('x', (2, 0)), ('z', (0, 2))):
    axes.annotate(name, (-14.2, -6.5), (-14.2 + x, -6.5 + z), arrowprops={'arrowstyle': '<-'}, ha='center', va='center')
axes.text(0, -10.9, 'The defect line runs along y, into the page.', ha='center', va='center', size=10)
for height, color, (title, text) in zip((8, 3.4, -1.2, -5.8), COLORS, LABELS, strict=True):
    axes.scatter(13.3, height, 70, color, linewidths=0)
    axes.text(14, height, title, va='center', weight='bold', size=9.5)
    axes.text(14, height - 0.8, text, va='top', size=9.5)
figure.savefig(Path(__file__).parent / 'images' / 'regions.png', dpi=130)
