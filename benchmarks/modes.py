"""The disconnection modes of tilt boundaries and twins against closed forms.

    python -m benchmarks.modes

The coupling factors of a [001] tilt boundary with the angle θ are 2 tan(θ/2) and −2 tan(π/4 − θ/2) (Cahn, Mishin and
Suzuki). A twinning disconnection has the twinning shear times its step as its edge component.
"""

from __future__ import annotations

import numpy as np
from ase.build import bulk

from aiida_ilgf.energetics import disconnection_modes
from aiida_ilgf.lattice import Interface, orient

A, G = 3.23, 1.593
"""The lattice constant a in Å, and c/a."""
HCP, BCC = bulk('Zr', 'hcp', a=A, c=A * G), bulk('Fe', a=A)
# name: crystal, plane, line, shear, and the step over a
TWINS = {
    'hcp (10-12)': (HCP, (1, 0, -1, 2), (1, -2, 1, 0), (3 - G**2) / (3**0.5 * G), 2 / np.sqrt(4 / 3 + 4 / G**2)),
    'hcp (10-11)': (HCP, (1, 0, -1, 1), (1, -2, 1, 0), (4 * G**2 - 9) / (48**0.5 * G), 4 / np.sqrt(4 / 3 + 1 / G**2)),
    'hcp (11-22)': (HCP, (1, 1, -2, 2), (1, -1, 0, 0), 2 * (G**2 - 2) / (3 * G), 3 / np.sqrt(4 + 4 / G**2)),
    'bcc (112)': (BCC, (1, 1, 2), (1, -1, 0), 0.5**0.5, 6**-0.5),
}


def main() -> None:
    """Print each closed form beside the nearest mode that glides, with that mode's place in the list."""
    for plane in ((3, 1, 0), (5, 2, 0)):
        modes = disconnection_modes(orient(bulk('Cu'), Interface(tilt=plane), (0, 0, 1)), relaxed=False)
        half = np.arctan2(plane[1], plane[0])
        for factor in (2 * np.tan(half), -2 * np.tan(np.pi / 4 - half)):
            misses = [abs(factor + mode.coupling) if mode.glides and mode.coupling else np.inf for mode in modes]
            place = int(np.argmin(np.round(misses, 6)))
            print(f'Cu {plane}: {factor:.6f} against {-modes[place].coupling:.6f}, place {place + 1}')
    for name, (crystal, plane, line, shear, height) in TWINS.items():
        step = A * height
        modes = disconnection_modes(orient(crystal, Interface(twin=plane), line), relaxed=False)
        misses = [np.hypot(abs(mode.burgers[0]) - shear * step, mode.step - step) for mode in modes]
        mode = modes[place := int(np.argmin(np.round(misses, 6)))]
        found = f'{abs(mode.burgers[0]):.6f} and {mode.step:.6f} Å'
        print(f'{name}: b = {shear * step:.6f} and h = {step:.6f} Å against {found}, place {place + 1}')


if __name__ == '__main__':
    main()
