"""Core energies against large fixed cylinders that LAMMPS relaxes alone, and against regions that are larger by half.

    python -m benchmarks.core_energies [NAME ...]

The reference shares no code with aiida-ilgf. It has its own elastic constants, Stroh's eigenvectors and sharp circles.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.build import bulk

SHELL = 12.0
"""The thickness in Å of the fixed shell."""
POTENTIALS = {
    'Fe': ('eam/fs', 'Fe_mm.eam.fs'),
    'Cu': ('eam/alloy', 'Cu_mishin1.eam.alloy'),
    'Al': ('eam/fs', 'Al_mm.eam.fs'),
    'W': ('eam/alloy', 'W_zhou.eam.alloy'),
}


class Case(NamedTuple):
    """A dislocation in a cubic crystal, or in its twin."""

    element: str
    plane: tuple[int, int, int]
    line: tuple[float, float, float]
    """The shortest period along it."""
    partials: dict[tuple[float, float, float], float]
    """x in Å for each Burgers vector, in sixths of the lattice constant."""
    height: float
    """z of the core over a plane of atoms, in spacings of the planes."""
    radius: float = 150.0
    is_twin: bool = False


CASES = {
    'fe_screw': Case('Fe', (1, -1, 0), (0.5, 0.5, 0.5), {(3, 3, 3): 0}, 2 / 3),
    'fe_edge': Case('Fe', (1, -1, 0), (1, 1, -2), {(3, 3, 3): 0.3}, 0.5, 110),
    'cu_screw': Case('Cu', (1, 1, 1), (0.5, -0.5, 0), {(1, -2, 1): -6.1, (2, -1, -1): 6.1}, 0.5),
    'cu_edge': Case('Cu', (1, 1, 1), (0.5, 0.5, -1), {(1, -2, 1): -17.3, (2, -1, -1): 17.3}, 0.5),
    'al_twin_step': Case('Al', (1, 1, 1), (0.5, -0.5, 0), {(-1, -1, 2): 0.3}, -0.5, is_twin=True),
    'cu_twin_step': Case('Cu', (1, 1, 1), (0.5, -0.5, 0), {(-1, -1, 2): 0.3}, -0.5, is_twin=True),
    'w_edge_112': Case('W', (1, 1, -2), (1, -1, 0), {(3, 3, 3): 0.3}, 0.5, 130),
}


def lammps(element: str, positions: np.ndarray, box: np.ndarray, free: int | None = None) -> np.ndarray:
    """Return x, y, z and the energy of each atom. The first ``free`` atoms of a cylinder are relaxed."""
    style, name = POTENTIALS[element]
    potential = Path(find_spec('lammps').origin).parent / 'share' / 'lammps' / 'potentials' / name
    data = ['', '', f'{len(positions)} atoms', '1 atom types']
    data += [f'{-size / 2} {size / 2} {axis}lo {axis}hi' for axis, size in zip('xyz', box, strict=True)]
    data += ['', 'Atoms', '', *(f'{n} 1 {x} {y} {z}' for n, (x, y, z) in enumerate(positions, 1))]
    script = ['units metal', 'read_data data', f'pair_style {style}', f'pair_coeff * * {potential} {element}']
    script += ['neighbor 0.5 bin', 'compute e all pe/atom', 'compute sum all reduce sum c_e']
    if free is not None:
        script += [f'group shell id > {free}', 'fix shell shell setforce 0 0 0', 'min_modify norm inf']
        script += ['minimize 0 2e-5 1500 3000']
    script += ['thermo_style custom c_sum', 'run 0']
    script += ['write_dump all custom out x y z c_e modify sort id format float %.14g']
    with tempfile.TemporaryDirectory() as folder:
        for file, lines in (('data', data), ('in', script)):
            Path(folder, file).write_text('\n'.join(lines) + '\n')
        subprocess.run(['lmp', '-in', 'in'], cwd=folder, capture_output=True, check=True)
        return np.loadtxt(Path(folder, 'out'), skiprows=9)


def lattice(element: str, a: float, frame: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return the crystal's sites in a box around the origin."""
    cell = bulk(element, a=a).cell @ frame.T
    counts = np.ceil(halves @ np.abs(np.linalg.inv(cell))).astype(int)
    layers = []
    for i in range(-counts[0], counts[0] + 1):
        points = np.mgrid[i : i + 1, -counts[1] : counts[1] + 1, -counts[2] : counts[2] + 1].reshape(3, -1).T @ cell
        layers.append(points[(np.abs(points + 1e-4) < halves).all(axis=1)])
    return np.vstack(layers)


def crystal(element: str) -> tuple[float, float, np.ndarray]:
    """Return the lattice constant, the energy of an atom, and the stiffness (3, 3, 3, 3) in eV/Å³."""
    frame = np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5

    def energy(a: float, strain: tuple[float, ...] | np.ndarray = (0, 0, 0)) -> float:
        box, stretch = a * np.array([2**0.5, 2**0.5, 1]), np.add(1, strain)
        return lammps(element, lattice(element, a, frame, box / 2) * stretch, box * stretch)[:, 3].mean()

    a = bulk(element, cubic=True).cell[0, 0]
    for step in (5e-3, 1e-4):
        low, least, high = (energy(a + way * step) for way in (-1, 0, 1))
        a -= step * (high - low) / (high - 2 * least + low) / 2
    least, size = energy(a), 1e-3
    volume = bulk(element, a=a).get_volume()
    whole, c11, shear = (
        (energy(a, size * np.array(way)) + energy(a, -size * np.array(way)) - 2 * least) / size**2 / volume
        for way in ((1, 1, 1), (0, 0, 1), (1, -1, 0))
    )
    c12, c44, one = (whole / 3 - c11) / 2, shear / 4, np.eye(3)
    crossed = np.einsum('ik,jl->ijkl', one, one)
    stiffness = c12 * np.einsum('ij,kl->ijkl', one, one) + c44 * (crossed + crossed.swapaxes(2, 3))
    stiffness[range(3), range(3), range(3), range(3)] = c11
    return a, least, stiffness


def stroh(stiffness: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the three roots above the real axis, and their vectors A and B."""
    c = np.einsum('ia,jb,kc,ld,abcd->ijkl', frame, frame, frame, frame, stiffness, optimize=True)
    q, r, inverse = c[:, 0, :, 0], c[:, 0, :, 2], np.linalg.inv(c[:, 2, :, 2])
    roots, vectors = np.linalg.eig(np.block([[-inverse @ r.T, inverse], [r @ inverse @ r.T - q, -r @ inverse]]))
    return roots[roots.imag > 0], vectors[:3, roots.imag > 0], vectors[3:, roots.imag > 0]


def volterra(halves: list[tuple], burgers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the displacements Re A ln(x + p z) q between a lower and an upper medium, and the prefactor."""
    lower, upper = (np.vstack([a, b]) for _, a, b in halves)
    # Displacement and traction are continuous for x > 0. For x < 0 the displacement jumps by b.
    level, jump = np.hstack([-lower, upper]), -1j * np.pi * np.hstack([lower, upper])
    system = np.block([[level.real, -level.imag], [jump.real, -jump.imag]])
    amplitudes = (np.array([1, 1j]) @ np.linalg.solve(system, np.r_[[0] * 6, burgers, [0] * 3]).reshape(2, 6)).reshape(
        2, 3
    )
    fields = [
        ((np.log(points[:, :1] + roots * points[:, 1:]) * q) @ a.T).real
        for (roots, a, _), q in zip(halves, amplitudes, strict=True)
    ]
    return np.where(points[:, 1:] < 0, *fields), abs(burgers @ (halves[1][2] @ amplitudes[1]).real) / 2


def reference(case: Case) -> tuple[float, float, float]:
    """Return Stroh's prefactor, the slope of the cylinder's energy against ln R, and the core energy at b, in eV/Å."""
    a, cohesive, stiffness = crystal(case.element)
    y, z = (np.array(axis) / np.linalg.norm(axis) for axis in (case.line, case.plane))
    frame, outer = np.array([np.cross(y, z), y, z]), case.radius + SHELL
    box = np.array([2 * outer + 30, a * np.linalg.norm(case.line), 2 * outer + 30])
    sites = lattice(case.element, a, frame, box / 2)
    if case.is_twin:
        sites = np.vstack([sites[sites[:, 2] < 0.1], sites[sites[:, 2] < -0.1] * [1, 1, -1]])
    center = np.array([0, case.height * sites[sites[:, 2] > 0.1, 2].min()])
    distances = np.linalg.norm(sites[:, ::2] - center, axis=1)
    sites, free = sites[np.argsort(distances)][: (distances < outer).sum()], (distances < case.radius).sum()
    halves = [stroh(stiffness, frame), stroh(stiffness, frame * [[1], [1], [-1 if case.is_twin else 1]])]
    vectors = a / 6 * np.array(list(case.partials)) @ frame.T
    prefactor, moved = volterra(halves, vectors.sum(axis=0), np.ones((1, 2)))[1], sites.copy()
    for vector, x in zip(vectors, case.partials.values(), strict=True):
        moved += volterra(halves, vector, sites[:, ::2] - center - [x, 0])[0]
    moved -= (moved - sites)[:30].mean(axis=0)
    radii = np.linspace(0.3 * case.radius, 0.65 * case.radius, 2000)

    def within(positions: np.ndarray, height: float) -> np.ndarray:
        atoms = lammps(case.element, positions, box, free)
        order = np.argsort(lengths := np.hypot(atoms[:, 0], atoms[:, 2] - height))
        return np.cumsum(atoms[order, 3] - cohesive)[np.searchsorted(lengths[order], radii) - 1] / box[1]

    energies = within(moved, center[1]) - (within(sites, 0) if case.is_twin else 0)
    logarithms, weights = np.log(radii / np.linalg.norm(vectors.sum(axis=0))), np.hanning(len(radii)) ** 0.5
    terms = np.column_stack([radii**0, radii**-2.0, logarithms]) * weights[:, None]
    slope = np.linalg.lstsq(terms, energies * weights)[0][2]
    return prefactor, slope, np.linalg.lstsq(terms[:, :2], (energies - prefactor * logarithms) * weights)[0][0]


def ours(case: Case) -> str:
    """Return the core energies of aiida-ilgf, in its usual regions and in larger ones."""
    from aiida_ilgf import solve_study
    from aiida_ilgf.study.file import Study

    style, potential = POTENTIALS[case.element]
    burgers, given, texts = np.sum(list(case.partials), axis=0) / 6, None, []
    for factor in (1, 1.5):
        study = {
            'crystal': {'element': case.element},
            'interface': {'twin' if case.is_twin else 'plane': case.plane},
            'line': [int(index) for index in np.divide(case.line, min(filter(None, np.abs(case.line))))],
            'dislocation': {'step': '1d'} if case.is_twin else {'burgers': burgers.tolist()},
            'regions': [10 * factor, 20 * factor, 32 * factor],
            'engine': {'lammps': {'pair_style': style, 'potential': potential}},
        }
        given = solve_study(Study.model_validate(study), given=given)
        texts.append(f'{given.core_energy.energy:.4f} ± {given.core_energy.error:.4f}')
    return ' | '.join([f'{given.core_energy.prefactor:.4f}', *texts])


def main() -> None:
    """Print a row for each case."""
    print('| Case | Stroh | Slope | Cylinder | Prefactor | Core energy | Larger regions | CPU (s) |')
    for name in sys.argv[1:] or CASES:
        started = time.process_time()
        print(f'| {name} |', '{:.4f} | {:.4f} | {:.4f} |'.format(*reference(CASES[name])), end=' ', flush=True)
        print(f'{ours(CASES[name])} | {time.process_time() - started:.0f} |', flush=True)


if __name__ == '__main__':
    main()
