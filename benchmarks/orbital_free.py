"""Orbital-free DFT for Al and Mg as an ASE calculator: real electrons, at a small fraction of the cost of pw.x.

The functional is Wang and Teter's with a fixed kernel, with LDA and local pseudopotentials. As in pw.x, a cluster's
surface sends Friedel oscillations inward, forces have no cutoff, and the grid adds a little noise. It stands in for
Kohn-Sham DFT where a converged reference is needed. Its numbers are those of a model, and are not to be published as
aluminum's.

    engine:
      ase: {calculator: "../orbital_free.py:OrbitalFree", dft: true, vacuum: 7,
            parameters: {pseudos: {Al: al.lda.recpot}, density: 0.1896}}

`density` is the host's valence density in 1/Å³: 0.1896 for Al, and 0.0930 for Mg. Inside, units are hartree and bohr.

The pseudopotentials are not part of this project. They are al.lda.recpot and mg.lda.recpot of the BLPS library of
Emily A. Carter's group (github.com/PrincetonUniversity/BLPSLibrary, LDA/reci). Give their paths, or their names if they
lie in the folder orbital_free beside that of ILGF_REFERENCE_DATA.

    aiida-ilgf run benchmarks/dft/al_screw_orbital_free.yaml --out DIR
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.neighborlist import primitive_neighbor_list
from ase.units import Bohr, Hartree
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.special import erfc

Array = np.ndarray
Pseudo = tuple[int, CubicSpline]
THOMAS_FERMI = 0.3 * (3 * math.pi**2) ** (2 / 3)
EWALD, EWALD_CUTOFF = 0.5, 9.0
SINGLE_TOLERANCE = 1e-9
"""The energy in hartree per atom down to which single precision is safe."""
VACUUM_SHARE = 1e-2
"""Below this share of the host's density, the nonlocal term is made smooth."""


def find_recpot(name: str) -> Path:
    """Return a pseudopotential's file, by its path or by its name among the outside files."""
    if Path(name).is_file():
        return Path(name)
    if (folder := os.environ.get('ILGF_REFERENCE_DATA')) and (
        path := Path(folder, '..', 'orbital_free', name)
    ).is_file():
        return path
    raise FileNotFoundError(f'There is no {name}. Give its path, or put it in orbital_free beside ILGF_REFERENCE_DATA.')


def read_recpot(path: Path) -> Pseudo:
    """Return the valence, and the potential against the wave number with its Coulomb part taken off."""
    words = path.read_text().split('END COMMENT')[1].split()
    values = np.array(words[3:-1], float) / Hartree / Bohr**3
    q = np.linspace(0, float(words[2]) * Bohr, len(values))
    valence = round((values[0] - values[1]) * q[1] ** 2 / (4 * np.pi))
    values[1:] += 4 * np.pi * valence / q[1:] ** 2
    return valence, CubicSpline(q[::20], values[::20], bc_type='clamped')


def dot(one: Array, other: Array) -> float:
    return float(np.vdot(one, other))


def cube_root(values: Array) -> Array:
    """Return the cube root of a density. NumPy's own is several times slower."""
    return np.exp(np.log(values + 1e-30) / 3)


def exchange_correlation(root: Array) -> tuple[Array, Array]:
    """Return the energy for each electron and the potential by Chachiyo's fit, given the cube root of the density."""
    a, b = (math.log(2) - 1) / (2 * math.pi**2), 20.4562557
    s, exchange = math.cbrt(4 * math.pi / 3) * root, -0.75 * math.cbrt(3 / math.pi) * root
    inner = 1 + b * s * (1 + s)
    correlation = a * np.log(inner)
    return exchange + correlation, 4 / 3 * exchange + correlation + a * b / 3 * s * (1 + 2 * s) / inner


class Problem:
    """The energy of one structure as a function of the square root of its density."""

    def __init__(
        self,
        cell: Array,
        scaled: Array,
        symbols: Sequence[str],
        pseudos: Mapping[str, Pseudo],
        rho0: float,
        shape: tuple[int, ...],
    ) -> None:
        self.cell, self.scaled, self.shape, self.rho0 = cell, scaled, shape, rho0
        self.volume = float(abs(np.linalg.det(cell)))
        self.dv = self.volume / math.prod(shape)
        indices = [fft.fftfreq(n, 1 / n) for n in shape[:2]] + [fft.rfftfreq(shape[2], 1 / shape[2])]
        self.g = np.stack(np.meshgrid(*indices, indexing='ij'), -1) @ (2 * np.pi * np.linalg.inv(cell).T)
        self.gg = (self.g**2).sum(-1)
        self.weight = np.where(indices[2] == 0, 1.0, 2.0)
        self.coulomb = np.divide(4 * np.pi, self.gg, out=np.zeros_like(self.gg), where=self.gg > 0)
        eta = np.clip(np.sqrt(self.gg) / (2 * np.cbrt(3 * np.pi**2 * rho0)), 1e-4, None)
        lindhard = 0.5 + (1 - eta**2) / (4 * eta) * np.log((1 + eta) / (abs(1 - eta) + 1e-300))
        self.kernel = 0.8 * THOMAS_FERMI * (1 / lindhard - 3 * eta**2 - 1)
        self.phases = [np.exp(-2j * np.pi * np.outer(scaled[:, axis], indices[axis])) for axis in range(3)]
        highest = (np.pi * np.array(shape) / np.linalg.norm(cell, axis=1)).min()
        taper = np.sin(np.pi / 2 * np.clip((1 - np.sqrt(self.gg) / highest) / 0.2, 0, 1)) ** 2
        self.charges = np.array([pseudos[symbol][0] for symbol in symbols], float)
        self.kinds = []
        for symbol in sorted(set(symbols)):
            valence, smooth = pseudos[symbol]
            chosen = np.array(symbols) == symbol
            form = taper * smooth(np.minimum(np.sqrt(self.gg), smooth.x[-1])) - taper * valence * self.coulomb
            self.kinds.append((chosen, form, self.structure_factor(chosen)))
        self.local = self.real(sum(form * factor for _, form, factor in self.kinds)) / self.dv
        self.ions = sum(self.charges[chosen][0] * factor for chosen, _, factor in self.kinds)
        self.double = self.gg, self.coulomb, self.kernel, self.local
        self.single = [part.astype(np.float32) for part in self.double]

    def real(self, transform: Array) -> Array:
        return fft.irfftn(transform, self.shape)

    def structure_factor(self, chosen: Array) -> Array:
        x, y, z = (phase[chosen] for phase in self.phases)
        return np.stack([(x * column[:, None]).T @ z for column in y.T], axis=1)

    def gradient_at_ions(self, field: Array) -> Array:
        """Return the gradient, with respect to each ion's position, of the sum over G of field × its phase."""
        x, y, z = self.phases
        parts = [field * self.weight * self.g[..., axis] for axis in range(3)]
        return np.stack(
            [sum(((x @ part[:, j]) * z).sum(1) * y[:, j] for j in range(y.shape[1])).imag for part in parts], 1
        )

    def electrons(self, root: Array) -> tuple[float, Array]:
        """Return the electrons' energy, and its gradient with respect to ``root``, which need not be normalized.

        Both have the precision of ``root``.
        """
        gg, coulomb, kernel, local = self.single if root.dtype == np.float32 else self.double
        scale = math.sqrt(self.charges.sum() / (dot(root, root) * self.dv))
        phi = scale * root
        rho, curvature = phi * phi, self.real(gg * fft.rfftn(phi))
        hartree, third = self.real(coulomb * fft.rfftn(rho)), cube_root(rho)
        padded, gas = rho + VACUUM_SHARE * self.rho0, THOMAS_FERMI * third * third
        damping = 1 / np.sqrt(cube_root(padded))
        field = self.real(kernel * fft.rfftn(rho * damping)) * damping
        exc, vxc = exchange_correlation(third)
        energy = dot(phi, curvature) / 2 + dot(rho, gas + field + hartree / 2 + exc + local)
        gradient = curvature + 2 * phi * (5 / 3 * gas + field * (2 - rho / (3 * padded)) + hartree + vxc + local)
        return energy * self.dv, scale * self.dv * (gradient - dot(gradient, phi) / dot(phi, phi) * phi)

    def ewald(self) -> tuple[float, Array]:
        """Return the ions' energy and forces."""
        screened = self.coulomb * np.exp(-self.gg / (4 * EWALD**2)) / self.volume
        q, size = self.charges, len(self.charges)
        i, j, r, d = primitive_neighbor_list('ijdD', [True] * 3, self.cell, self.scaled @ self.cell, EWALD_CUTOFF)
        pairs = q[i] * q[j] * erfc(EWALD * r) / r
        pulls = (pairs + q[i] * q[j] * 2 * EWALD / np.sqrt(np.pi) * np.exp(-((EWALD * r) ** 2))) / r**2
        energy = (self.weight * screened * abs(self.ions) ** 2).sum() / 2 + pairs.sum() / 2
        energy -= EWALD / np.sqrt(np.pi) * q @ q + np.pi * q.sum() ** 2 / (2 * self.volume * EWALD**2)
        forces = -np.stack([np.bincount(i, pulls * column, size) for column in d.T], 1)
        return energy, forces - q[:, None] * self.gradient_at_ions(screened * self.ions.conj())

    def local_forces(self, root: Array) -> Array:
        rho = fft.rfftn(root**2) * (self.charges.sum() / np.vdot(root, root) / self.volume)
        return -sum(chosen[:, None] * self.gradient_at_ions(form * rho.conj()) for chosen, form, _ in self.kinds)

    def minimize(self, root: Array, tolerance: float) -> tuple[Array, float]:
        """Return the ground state's root and energy, by L-BFGS.

        The preconditioner is the response of the electron gas, and in the vacuum also that of free electrons, which
        nothing screens. Single precision is faster, and serves until the last steps. Its energies are too rough to
        judge a step, so the work of the gradient does that.
        """
        gas = (1 / (self.dv * (self.gg + 0.8 + 16 * np.pi * self.rho0 / (self.gg + 0.002)))).astype(np.float32)
        free = (1 / (self.dv * (self.gg + 0.4))).astype(np.float32)
        root, history = root * math.sqrt(self.charges.sum() / (dot(root, root) * self.dv)), []
        vacuum = np.exp(-np.minimum(10 * self.blurred() / self.rho0, 20)).astype(np.float32)
        for precision, goal in ((np.float32, SINGLE_TOLERANCE), (np.float64, tolerance)):
            energy, gradient = self.electrons(root := root.astype(precision))
            for _ in range(200):
                step, weights = -gradient.astype(np.float32), []
                for s, y, sy in reversed(history):
                    weights.append(dot(s, step) / sy)
                    step -= weights[-1] * y
                step = self.real(gas * fft.rfftn(step)) + vacuum * self.real(free * fft.rfftn(vacuum * step))
                for (s, y, sy), weight in zip(history, reversed(weights), strict=True):
                    step += (weight - dot(y, step) / sy) * s
                if abs(dot(step, gradient)) < goal * len(self.charges):
                    break
                while dot(step, (trial := self.electrons(root + step))[1] + gradient) > 0:
                    step /= 3
                if (sy := dot(step, change := (trial[1] - gradient).astype(np.float32))) > 0:
                    history = [*history[-6:], (step, change, sy)]
                root, (energy, gradient) = root + step, trial
            else:
                raise RuntimeError('The density did not converge.')
        return root, energy

    def blurred(self) -> Array:
        """Return a rough density, with a Gaussian on each ion."""
        return abs(self.real(self.ions * np.exp(-2.5 * self.gg))) / self.dv


class OrbitalFree(Calculator):
    """The calculator. ``spacing`` is the grid's in Å, and ``tolerance`` the energy's in hartree per atom."""

    implemented_properties = ('energy', 'free_energy', 'forces', 'stress')

    def __init__(
        self, pseudos: Mapping[str, str], density: float, spacing: float = 0.26, tolerance: float = 1e-12
    ) -> None:
        super().__init__()
        self.pseudos = {symbol: read_recpot(find_recpot(path)) for symbol, path in pseudos.items()}
        self.rho0, self.spacing, self.tolerance = float(density * Bohr**3), spacing, tolerance

    def problem(self, strain: Array | float, shape: tuple[int, ...]) -> Problem:
        cell = self.atoms.cell.array @ (np.eye(3) + strain) / Bohr
        return Problem(
            cell, self.atoms.get_scaled_positions(), self.atoms.get_chemical_symbols(), self.pseudos, self.rho0, shape
        )

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ('energy',),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if system_changes or not self.results:
            shape = tuple(
                fft.next_fast_len(int(np.ceil(length / self.spacing)), True) for length in self.atoms.cell.lengths()
            )
            problem = self.problem(0, shape)
            self.root, energy = problem.minimize(np.sqrt(problem.blurred() + 1e-14), self.tolerance)
            ions, forces = problem.ewald()
            self.results = dict.fromkeys(('energy', 'free_energy'), (energy + ions) * Hartree)
            self.results['forces'] = (forces + problem.local_forces(self.root)) * Hartree / Bohr
        if 'stress' in properties:
            self.results['stress'] = np.array(
                [self.slope(*pair) for pair in ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))]
            )

    def slope(self, a: int, b: int, size: float = 1e-5) -> float:
        """Return one component of the stress. The density is at its minimum, so it need not follow the strain."""
        strain = np.zeros((3, 3))
        strain[a, b] = size / 2
        problems = [self.problem(sign * (strain + strain.T), self.root.shape) for sign in (1, -1)]
        plus, minus = (problem.electrons(self.root)[0] + problem.ewald()[0] for problem in problems)
        return (plus - minus) * Hartree / (2 * size * self.atoms.get_volume())
