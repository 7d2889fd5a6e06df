"""Kink pairs by LAMMPS alone, in cylinders with a fixed shell. This imports nothing from aiida_ilgf.

    python benchmarks/kink_reference.py Fe --radii 45 85 --periods 80
    python benchmarks/kink_reference.py Fe --radii 45 85 --periods 160
    python benchmarks/kink_reference.py Fe --radii 30 --periods 40 --stress 0.3 --widths 6 24
    python benchmarks/kink_reference.py Zr --radii 55 100 --periods 24
    python benchmarks/kink_reference.py Zr --radii 30 --periods 20 --stress 0.2 --widths 2.5 9

Fe is the screw of Fe_mm.eam.fs on (1 -1 0), and Zr the (10-12) twinning disconnection of CuZr_mm.eam.fs. The shell is
fixed at the field of isotropic elasticity. Without a stress, that field is centered where both valleys have the same
energy, and conjugate gradients relax two kinks that are half a cell apart. With a stress, it is centered on the first
valley, and LAMMPS's nudged elastic band with a climbing image finds the saddle. That starts five MPI processes.
Each result is printed as a line of JSON, and two radii are extrapolated as 1/R². That holds only if both radii exceed
about a tenth of the length: a narrower shell also screens the attraction of the kinks, which falls as 1/L.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

Array = np.ndarray
GPA = 1 / 160.21766
POTENTIALS = Path(importlib.util.find_spec('lammps').origin).parent / 'share/lammps/potentials'
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
REPLICAS = 5
_YIELD = {'MPIR_CVAR_CH4_PROGRESS_THROTTLE': '1', 'MPIR_CVAR_ENABLE_HEAVY_YIELD': '1'}
_DUMP = 'write_dump all custom atoms xu yu zu modify sort id format float %.9f'


class Line:
    """A dislocation along y that glides along x. A subclass gives its atoms."""

    element: str
    potential: str
    shell: float
    """The thickness of the fixed shell in Å."""
    shear: int
    """The component of the stress that drives the line, in Voigt's order."""
    period: float
    hop: float
    """The distance between two valleys, in Å."""
    valley: float
    """x of the first valley."""

    def atoms(self, radius: float, center: float, core: float, stress: float) -> Array:
        """Return one period of atoms in the field of a line at x = ``center``, with the core at x = ``core``."""
        raise NotImplementedError

    def run(
        self, positions: Array, cell: Array, boundary: str, commands: list[str], replicas: int = 0, **files: str
    ) -> dict[str, str]:
        """Run commands on atoms in a box, and return the texts of all files. The cell has LAMMPS's triangular form."""
        low = [-cell[n, n] / 2 * (word == 'f') for n, word in enumerate(boundary.split())]
        box = [f'{low[n]} {low[n] + cell[n, n]} {axis}lo {axis}hi' for n, axis in enumerate('xyz')]
        box += [f'{cell[1, 0]} {cell[2, 0]} {cell[2, 1]} xy xz yz'] * (boundary == 'p p p')
        rows = [f'{n} 1 {x} {y} {z}' for n, (x, y, z) in enumerate(positions, 1)]
        data = ['atoms', '', f'{len(rows)} atoms', '1 atom types', *box, '', 'Atoms', '', *rows]
        setup = ['units metal', f'boundary {boundary}', 'atom_modify map array sort 0 0', 'read_data data']
        setup += ['pair_style eam/fs/opt', f'pair_coeff * * "{POTENTIALS / self.potential}" {self.element}']
        setup += ['neighbor 0.4 bin', 'min_modify norm inf', 'thermo_modify format float %.8f']
        launcher = ['mpiexec', '-n', str(replicas), 'lmp', '-partition', f'{replicas}x1'] if replicas else ['lmp']
        with tempfile.TemporaryDirectory() as name:
            for file, text in {'data': '\n'.join(data), 'in': '\n'.join(setup + commands), **files}.items():
                Path(name, file).write_text(text + '\n')
            done = subprocess.run(
                [*launcher, '-in', 'in'], cwd=name, env=os.environ | _YIELD, capture_output=True, text=True, check=False
            )
            if done.returncode:
                raise SystemExit(f'LAMMPS has failed: {done.stdout[-500:]}{done.stderr[-500:]}')
            return {path.name: path.read_text() for path in Path(name).iterdir()}

    def cylinder(
        self, positions: Array, free: int, periods: int, commands: list[str], *more: int, **files: str
    ) -> dict[str, str]:
        """Run commands on a cylinder whose first atoms are free."""
        width = 2 * np.abs(positions[:, ::2]).max() + 10
        fixed = [f'group free id <= {free}', 'group shell subtract all free', 'fix shell shell setforce 0 0 0']
        cell = np.diag([width, periods * self.period, width])
        return self.run(positions, cell, 'f p f', fixed + commands, *more, **files)

    def minimized(self, positions: Array, free: int, periods: int, force: float) -> tuple[Array, Array, int]:
        """Return the positions, the energy after each iteration of conjugate gradients, and the force calls."""
        commands = ['thermo_style custom step pe', 'thermo_modify format float %.8f', 'thermo 1']
        files = self.cylinder(positions, free, periods, [*commands, f'minimize 0 {force} 4000 8000', _DUMP])
        energies = np.array(re.findall(r'(?m)^ +\d+ +(-\d+\.\d+) *$', files['log.lammps']), dtype=float)
        calls = int(re.search(r'force evaluations = \d+ (\d+)', files['log.lammps'])[1])
        return positions + self.shortest(dumped(files) - positions, periods), energies, calls

    def shortest(self, vectors: Array, periods: int = 1) -> Array:
        """Return the shortest images of vectors along the line."""
        length = np.array([0, periods * self.period, 0])
        return vectors - np.rint(vectors[..., 1:2] / length[1]) * length

    def crystal(self, positions: Array, cell: Array, commands: list[str]) -> Array:
        """Return the three lengths of a periodic cell and its stress in GPa, after some commands."""
        names = 'lx ly lz pxx pyy pzz pyz pxz pxy'
        report = ' '.join(f'$({name}:%.9f)' for name in names.split())
        commands = [f'thermo_style custom step pe {names}', *commands, f'print "{report}" file state']
        return np.array(self.run(positions, cell, 'p p p', commands)['state'].split(), dtype=float) * (
            [1] * 3 + [-1e-4] * 6
        )

    def relaxed_cell(self, shares: Array, lengths: list[float]) -> Array:
        """Return the lengths of an orthogonal cell without stress."""
        commands = ['fix box all box/relax aniso 0', *['minimize 0 1e-10 500 1000'] * 3]
        return self.crystal(shares * lengths, np.diag(lengths), commands)[:3]

    def stiffness(self, shares: Array, lengths: Array, axes: Array) -> Array:
        """Return the elastic constants (6, 6) in GPa along the rows of ``axes``."""
        columns = []
        for index in range(6):
            stresses = []
            for size in (1e-4, -1e-4):  # a triangular gradient differs from the strain by a rotation alone
                cell = np.diag(lengths) @ (np.eye(3) + size * np.tril(index == VOIGT))
                stresses.append(self.crystal(shares @ cell, cell, ['minimize 0 1e-9 500 1000'])[3:])
            columns.append((stresses[0] - stresses[1]) / 2e-4)
        tensor = np.einsum('ai,bj,ck,dl,ijkl->abcd', *[axes] * 4, np.array(columns)[VOIGT][..., VOIGT])
        i, j = np.array([[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])
        return tensor[i, j][:, i, j]

    def valleys(self, radius: float, center: float, stress: float) -> tuple[Array, Array, int, float, float]:
        """Return the same atoms with the core relaxed in both valleys, the number of free ones, and both energies."""
        first = self.atoms(radius + self.shell, center, self.valley, stress)
        distances = np.hypot(first[:, 0] - center, first[:, 2])
        first, free = first[np.argsort(distances)], int((distances < radius).sum())
        other = self.atoms(radius + self.shell + 3, center, self.valley + self.hop, stress)
        images = np.vstack([other + np.array([0, turn * self.period, 0]) for turn in range(-2, 3)])
        nearest = KDTree(images).query(first[:free])[1]
        if len(set(nearest % len(other))) < free:
            raise SystemExit('The atoms of the two valleys do not match.')
        second = np.vstack([images[nearest], first[free:]])
        (first, low, _), (second, high, _) = (self.minimized(one, free, 1, 1e-6) for one in (first, second))
        return first, second, free, low[-1], high[-1]

    def kinked(self, first: Array, second: Array, periods: int, apart: float, width: float) -> Array:
        """Return a line with two kinks. Their distance and their width are in periods."""
        straight = (first[:, None] + np.outer(np.arange(periods), [0, self.period, 0])).reshape(-1, 3)
        places = straight[:, 1] / self.period % periods - periods / 2
        shares = (np.tanh((places + apart / 2) * 2 / width) - np.tanh((places - apart / 2) * 2 / width)) / 2
        return straight + shares[:, None] * np.repeat(second - first, periods, axis=0)

    def pair(self, radius: float, periods: int) -> dict[str, float]:
        """Return the energy of two kinks that are half a cell apart, and what it has cost."""
        centers, tilts = [self.valley + self.hop / 2], []
        while True:
            first, second, free, low, high = self.valleys(radius, centers[-1], 0.0)
            tilts.append(high - low)
            if abs(tilts[-1]) * periods < 2e-3 or len(tilts) == 6:
                break
            centers.append(centers[0] + 0.5 if len(tilts) == 1 else np.polyval(np.polyfit(tilts, centers, 1), 0))
        start = self.kinked(first, second, periods, periods / 2, periods / 6)
        kinked, energies, calls = self.minimized(start, free * periods, periods, 3e-4)
        energies -= periods * (low + high) / 2
        way = second - first
        moves = kinked.reshape(len(first), periods, 3) - first[:, None] - np.outer(range(periods), [0, self.period, 0])
        shares = np.einsum('npc,nc->p', moves, way) / np.vdot(way, way)
        settled = np.flatnonzero(energies > 1.01 * energies[-1])[-1] + 1
        return {
            'energy': energies[-1], 'atoms': len(start), 'force_calls': calls, 'tilt': tilts[-1],
            'force_calls_to_1_percent': round(calls * settled / len(energies)),
            'shape': shares.round(2).tolist(), 'history': energies[:: len(energies) // 10].round(4).tolist(),
        }  # fmt: skip

    def saddle(self, radius: float, periods: int, stress: float, widths: list[float]) -> dict[str, float]:
        """Return the highest replica of a band from the straight line to a pair that is past its saddle."""
        tries = (self.valleys(radius, self.valley, sign * stress) for sign in (1, -1))
        first, second, free, low, _ = next(one for one in tries if one[4] < one[3])
        aparts = [0, *np.linspace(*widths, REPLICAS - 1)]
        lines = [self.kinked(first, second, periods, apart, periods / 3) for apart in aparts]
        lines[-1] = self.cylinder(lines[-1], free * periods, periods, ['minimize 0 0 10 20', _DUMP])
        lines[-1] = lines[0] + self.shortest(dumped(lines[-1]) - lines[0], periods)
        files = {
            f'start{index}': f'{len(one)}\n' + ''.join(f'{n} {x} {y} {z}\n' for n, (x, y, z) in enumerate(one, 1))
            for index, one in enumerate(lines)
        }
        commands = [
            f'variable replica world {" ".join(map(str, range(REPLICAS)))}',
            'fix band free neb 0.1',
            f'if "${{replica}} == 0 || ${{replica}} == {REPLICAS - 1}" then "fix end all setforce 0 0 0"',
            'min_style fire',
            'min_modify norm two',
            'timestep 0.006',
            'neb 0 0.004 100 700 50 each start${replica}',
            'unfix band',
            'run 0',
            'print "$(pe:%.9f)" file energy${replica}',
        ]
        files = self.cylinder(lines[0], free * periods, periods, commands, REPLICAS, **files)
        energies = np.array([files[f'energy{replica}'] for replica in range(REPLICAS)], dtype=float) - periods * low
        rows = [line.split() for line in files['log.lammps'].splitlines() if re.match(r' *\d+ +\d', line)]
        return {
            'energy': energies.max(), 'band': energies.round(4).tolist(), 'atoms': len(lines[0]),
            'steps': int(rows[-1][0]), 'force_norm': float(rows[-1][1]), 'history': [float(row[6]) for row in rows],
        }  # fmt: skip


def dumped(files: dict[str, str]) -> Array:
    """Return the positions in a dump."""
    return np.loadtxt(files['atoms'].splitlines()[9:])


def disc(shares: Array, vectors: Array, radius: float) -> Array:
    """Return the atoms of a cell, repeated along its first and third vectors to cover a square."""
    count = int(1.5 * radius / np.linalg.norm(vectors[::2], axis=1).min()) + 3
    cells = np.mgrid[-count : count + 1, :1, -count : count + 1].reshape(3, -1).T
    return ((cells[:, None] + shares) @ vectors).reshape(-1, 3)


def gradient(strain: Array) -> Array:
    """Return the gradient of a displacement with a strain (6,), that keeps the line along y and the plane z = 0."""
    xx, yy, zz, yz, xz, xy = strain
    return np.array([[xx, xy, 0], [0, yy, 0], [xz, yz, zz]])


class Iron(Line):
    """The screw. x, y and z are along [1 1 -2], [1 1 1] and [1 -1 0]."""

    element, potential, shell, shear = 'Fe', 'Fe_mm.eam.fs', 7.5, 3

    def __init__(self) -> None:
        shares, axes = np.array([[0, 0, 0], [0.5, 0.5, 0.5]]), np.array([[1, 1, -2], [1, 1, 1], [1, -1, 0]])
        lengths, axes = self.relaxed_cell(shares, [2.86] * 3), axes / np.linalg.norm(axes, axis=1)[:, None]
        self.compliance = np.linalg.inv(self.stiffness(shares, lengths, axes))
        self.vectors = lengths[0] / 2 * np.array([[1, 1, -1], [1, 1, 1], [1, -1, 1]]) @ axes.T
        self.period, self.hop, self.valley = self.vectors[1, 1], self.vectors[0, 0], 0.0
        # The core lies amid three columns. The sign of b that reverses their helix makes it the easy one.
        corners = np.array([[0, 0, 0], self.vectors[0], self.vectors[0] + self.vectors[2]])
        self.origin = corners.mean(axis=0)
        gaps = corners - self.origin
        angles = np.arctan2(gaps[:, 2], gaps[:, 0])
        self.sign = max(
            (1, -1), key=lambda s: -abs(np.exp(1j * (2 * np.pi * gaps[:, 1] / self.period + s * angles)).sum())
        )

    def atoms(self, radius: float, center: float, core: float, stress: float) -> Array:
        """Return the atoms. The field's center passes from the core to ``center`` within half of the radius."""
        sites = disc(np.zeros((1, 3)), self.vectors, radius) - self.origin
        sites = sites[(distances := np.hypot(sites[:, 0] - center, sites[:, 2])) < radius]
        x = sites[:, 0] - np.interp(distances[distances < radius], [4, radius / 2], [core, center])
        sites += sites * [1, 0, 1] @ gradient(stress * self.compliance[self.shear])
        sites[:, 1] += self.sign * self.period * np.arctan2(sites[:, 2], x) / (2 * np.pi)
        return sites - np.outer(sites[:, 1] // self.period, [0, self.period, 0])


class Zirconium(Line):
    """The disconnection. The twin plane rises by two planes along +x, from z = −d to z = d."""

    element, potential, shell, shear = 'Zr', 'CuZr_mm.eam.fs', 9.0, 4

    def __init__(self) -> None:
        shares = np.array([[0, 0, 0], [3, 3, 0], [1, 3, 3], [4, 0, 3]]) / 6
        prism, self.period, c = lengths = self.relaxed_cell(shares, [5.6, 3.23, 5.17])
        self.hop = np.hypot(prism, c)
        axes = np.array([[prism, 0, c], [0, self.hop, 0], [-c, 0, prism]]) / self.hop
        lower = self.stiffness(shares, lengths, axes)
        vectors = np.diag(lengths) @ axes.T
        self.rise, spacing = vectors[2], vectors[2, 2] / 2
        self.burgers = self.hop - 2 * self.rise[0]
        # The lower crystal carries a pure shear. The upper has the same strain in the plane, and the same traction.
        flips, out = np.array([1, 1, 1, -1, -1, 1]), [2, 3, 4]
        upper, below = lower * np.outer(flips, flips), np.linalg.inv(lower)[self.shear]
        above = below.copy()
        above[out] += np.linalg.solve(upper[np.ix_(out, out)], ((lower - upper) @ below)[out])
        self.gradients, self.poisson = (gradient(below), gradient(above)), 1 / 3

        half = disc(shares, vectors, 200) + np.array([0, 0, spacing / 6])
        half = half[
            (half[:, 0] >= 0.01) & (half[:, 0] < self.hop + 0.01) & (abs(half[:, 2] + 75 * spacing / 2) < 38 * spacing)
        ]
        plane = half[:, 2] > -spacing / 2
        slab = np.vstack([half[plane] * [1, 1, 0], half[~plane], half[~plane] * [1, 1, -1]])
        files = self.run(slab, np.diag([self.hop, self.period, 350]), 'p p f', ['minimize 0 1e-8 4000 8000', _DUMP])
        moves = self.shortest(dumped(files) - slab)
        moves[:, 0] -= self.hop * np.rint(moves[:, 0] / self.hop)
        self.twin = slab + moves - moves[abs(slab[:, 2] + 20 * spacing) < spacing].mean(axis=0)
        self.valley = self._valley()

    def _valley(self) -> float:
        """Return the place of the seam with which a small cylinder has the lowest energy for each atom."""
        energies = {}
        for core in np.linspace(0, self.hop, 12, endpoint=False) + 0.05:
            atoms = self.atoms(30, core, core, 0.0)
            distances = np.hypot(atoms[:, 0] - core, atoms[:, 2])
            atoms, free = atoms[np.argsort(distances)], int((distances < 20).sum())
            commands = ['compute pe all pe/atom', 'compute sum free reduce sum c_pe', 'thermo_style custom step c_sum']
            files = self.cylinder(atoms, free, 1, [*commands, 'minimize 0 0 0 0', 'print "$(c_sum:%.9f)" file sum'])
            energies[core] = float(files['sum']) / free
        return min(energies, key=energies.get)

    def atoms(self, radius: float, center: float, core: float, stress: float) -> Array:
        """Return two flat twins that meet at x = ``core``, in the field of an edge dislocation with a cut along +z."""
        cells = np.outer(np.arange(-int(radius / self.hop) - 4, int(radius / self.hop) + 5), [self.hop, 0, 0])
        right = (self.twin + cells[:, None]).reshape(-1, 3) + self.rise * [0, 0, 0.5]
        parts = []
        for side, sites in ((1, right), (-1, right - self.rise)):
            near = np.hypot(sites[:, 0] - center, sites[:, 2])
            x, z = sites[:, 0] - np.interp(near, [8, max(radius / 2, 9)], [core, center]), sites[:, 2]
            squared, nu = x**2 + z**2 + 1, self.poisson
            angles = np.arctan2(side * z, side * x) - np.pi * (side < 0)
            across = -((1 - 2 * nu) * np.log(squared / 400) + (x**2 - z**2) / squared) / (4 * (1 - nu))
            field = np.column_stack([angles + x * z / (2 * (1 - nu) * squared), 0 * x, across])
            moved = sites + self.burgers / (2 * np.pi) * field
            keep = (side * (moved[:, 0] - core) > 0) & (np.hypot(moved[:, 0] - center, moved[:, 2]) < radius)
            below, above = (moved * [1, 0, 1] @ one * stress for one in self.gradients)
            parts.append((moved + np.where(moved[:, 2:] > 0, above, below))[keep])
        return np.vstack(parts)


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('metal', choices=['Fe', 'Zr'])
    parser.add_argument('--radii', type=float, nargs='+', required=True, help='Of the free atoms, in Å.')
    parser.add_argument('--periods', type=int, required=True)
    parser.add_argument('--stress', type=float, help='The resolved shear stress in GPa.')
    parser.add_argument(
        '--widths', type=float, nargs=2, help='Periods between the kinks of the first and last replica.'
    )
    given = parser.parse_args()
    line, found = Iron() if given.metal == 'Fe' else Zirconium(), []
    for radius in given.radii:
        if given.stress:
            found.append(line.saddle(radius, given.periods, given.stress, given.widths))
        else:
            found.append(line.pair(radius, given.periods))
        print(json.dumps({'metal': given.metal, 'radius': radius, 'periods': given.periods, **found[-1]}), flush=True)
    if len(found) > 1:
        limit = np.polyfit(np.array(given.radii) ** -2.0, [one['energy'] for one in found], 1)[1]
        print(json.dumps({'metal': given.metal, 'stress': given.stress, 'extrapolated': limit}))
