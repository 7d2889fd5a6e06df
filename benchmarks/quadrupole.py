"""The core energy of the aluminum screw with orbital-free DFT, against a periodic quadrupole of the same screws.

    python -m benchmarks.quadrupole [--layers 18] [--reference-only]

The reference shares no code with aiida-ilgf. Screws of both signs form a checkerboard, which ASE relaxes in a cell
without vacuum. Opposite screws lie on different glide planes, or else their partials would spread until they meet.
Their elastic energy is that of line charges on a torus, once the anisotropy is scaled away.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixSymmetry
from ase.optimize.precon import Exp, PreconLBFGS

from benchmarks.orbital_free import OrbitalFree

STUDY = Path(__file__).parent / 'dft' / 'al_screw_orbital_free.yaml'
FRAME = np.array([[-1, -1, 2], [1, -1, 0], [1, 1, 1]]) / np.sqrt([[6], [2], [3]])
HALF_WIDTH = 3.0
"""Half the distance in Å between the partials at the start."""


def calculator() -> OrbitalFree:
    """Return the calculator of the study."""
    return OrbitalFree({'Al': 'al.lda.recpot'}, 0.1896)


def energy(atoms: Atoms) -> float:
    """Return the energy in eV."""
    return calculator().get_potential_energy(atoms)


def crystal() -> tuple[float, np.ndarray]:
    """Return the lattice constant, and the matrix C of the energy density ∇u·C∇u / 2 for a displacement u along y."""
    sizes = np.linspace(3.93, 3.99, 5)
    fit = np.polynomial.Polynomial.fit(sizes, [energy(bulk('Al', a=size, cubic=True)) for size in sizes], 3)
    a = float(min(fit.deriv().roots().real, key=lambda root: abs(root - 3.96)))
    cube, moduli = bulk('Al', a=a, cubic=True), []
    normals = np.array([[1, 1, 0], [0, 0, 1]]) / np.sqrt([[2], [1]])
    for normal in normals:
        sheared = cube.copy()
        sheared.set_cell(cube.cell @ (np.eye(3) + 0.005 * np.outer(normal, FRAME[1])), scale_atoms=True)
        moduli.append(FRAME[1] @ calculator().get_stress(sheared)[[[0, 5, 4], [5, 1, 3], [4, 3, 2]],] @ normal / 0.005)
    axes = normals @ FRAME[::2].T
    return a, axes.T @ np.diag(moduli) @ axes


def theta(z: np.ndarray, tau: complex) -> np.ndarray:
    """Return Jacobi's first theta function."""
    n = np.arange(12)
    return 2 * np.sin(np.multiply.outer(z, 2 * n + 1)) @ ((-1) ** n * np.exp(1j * np.pi * tau * (n + 0.5) ** 2))


def reference(layers: int) -> tuple[float, float]:
    """Return the prefactor, and the core energy at the radius b, in eV/Å. The cell is ``layers`` high."""
    a, moduli = crystal()
    b, dx, dz = a / np.sqrt(2), layers * a * np.sqrt(6) / 4, layers * a / np.sqrt(3)
    cell = np.diag([dx, b, dz])
    points = np.mgrid[-40:40, -40:40, -40:40].reshape(3, -1).T @ bulk('Al', a=a).cell @ FRAME.T
    scaled = points @ np.linalg.inv(cell) + 1e-6
    perfect = Atoms(f'Al{layers**2}', points[((scaled >= 0) & (scaled < 1)).all(axis=1)], cell=cell, pbc=True)

    values, vectors = np.linalg.eigh(moduli)
    stretches, prefactor = (values.prod() ** 0.25 / values**0.5), np.sqrt(values.prod()) * b**2 / (4 * np.pi)
    isotropic = vectors @ np.diag(stretches) @ vectors.T @ [1, 1j]
    period, tau = dx * isotropic[0], dz * isotropic[1] / (dx * isotropic[0])
    slope = theta(np.array(1e-6), tau) / 1e-6 * np.pi / period
    distance = abs(theta(np.array(np.pi * (1 + tau) / 2), tau) / slope) * np.exp(-np.pi * tau.imag / 4)
    # The circle of radius b has become an ellipse, whose mean logarithmic radius is the harmonic mean of its axes.
    elastic = prefactor * np.log(distance / (b * 2 / (1 / stretches).sum()))

    centers = a / np.sqrt([6, 12]) + np.outer([0, 1 / 2], [dx, dz])
    plus, minus = (theta(np.pi * (perfect.positions[:, ::2] - one) @ isotropic / period, tau) for one in centers)
    starts = []
    for side in (1, -1):  # one of them leaves a stacking fault between the partials, and the other puts atom on atom
        atoms = perfect.copy()
        atoms.cell[::2, 1] = b / 2
        atoms.positions[:, 1] += b * np.angle(plus / minus) / (2 * np.pi)
        atoms.positions[:, 1] += b / 2 * (perfect.positions[:, ::2] @ isotropic / period).real  # no mean strain
        for center, sign in zip(centers, (1, -1), strict=True):
            offsets = (perfect.positions[:, ::2] - center) @ np.linalg.inv(cell[::2, ::2])
            w = (offsets - np.rint(offsets)) @ cell[::2, ::2] @ [1, 1j]
            left, right = (np.angle((w + way * HALF_WIDTH) / w) / (2 * np.pi) for way in (1, -1))
            atoms.positions[:, 1] += sign * b / 2 * (left + right)
            atoms.positions[:, 0] += side * b / np.sqrt(12) * (left - right) * np.exp(-((abs(w) / (dx / 3)) ** 2))
        starts.append(atoms)
    atoms = min(starts, key=energy)
    # A glide plane takes each screw to the other, and keeps them from sliding together.
    atoms.set_constraint(FixSymmetry(atoms, symprec=0.02))
    atoms.calc = calculator()
    PreconLBFGS(atoms, precon=Exp(mu=1.0), use_armijo=True).run(fmax=0.002, steps=80)
    print(f'{len(atoms)} atoms, a = {a:.4f} Å, largest force {np.abs(atoms.get_forces()).max():.4f} eV/Å')
    return prefactor, (atoms.get_potential_energy() - energy(perfect)) / (2 * b) - elastic


def main() -> None:
    """Print both core energies."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--layers', type=int, default=18, help='A multiple of six.')
    parser.add_argument('--reference-only', action='store_true')
    options = parser.parse_args()
    print('Quadrupole: prefactor {:.4f}, core energy {:.4f} eV/Å'.format(*reference(options.layers)), flush=True)
    if not options.reference_only:
        from aiida_ilgf import load_study, solve_study
        from aiida_ilgf.energetics import CoreEnergySettings

        print(solve_study(load_study(STUDY).model_copy(update={'core_energy': CoreEnergySettings()})).core_energy)


if __name__ == '__main__':
    main()
