"""The stress at which a dislocation gets past the coherent twin of an fcc metal, by LAMMPS alone in a fixed cylinder.

This is the reference for slip_transfer.py, and imports nothing from aiida_ilgf. The cylinder is one period thick. Its
shell is fixed at the Stroh field of a dislocation in the twin plane, plus the strain of the applied stress. The
dislocation starts as two partials on (1 1 -1) of the lower grain. The stress rises in steps, with conjugate gradients
after each, and the last step is bisected. Common neighbor analysis tells where the cores have gone.

    python benchmarks/twin_reference.py Cu eam/alloy Cu_mishin1.eam.alloy --radii 100 200 --stresses 0.275 0.005 1
    python benchmarks/twin_reference.py Cu eam/alloy Cu_mishin1.eam.alloy --burgers -1 0 -1 --stresses 1.47 0.025 3
    python benchmarks/twin_reference.py Al eam/fs Al_mm.eam.fs --radii 150 --distance 7 --stresses 0 0.01 1
    python benchmarks/twin_reference.py Ni eam Ni_u3.eam --radii 100 --stresses 0.68 0.015 2
"""

from __future__ import annotations

import argparse
import ctypes
import importlib.metadata
import json
from pathlib import Path

import lammps
import numpy as np

Array = np.ndarray
FRAME = np.array([[-1, -1, 2], [1, -1, 0], [1, 1, 1]]) / np.sqrt([[6], [2], [3]])
"""x, y and z in the cubic axes of the lower grain."""
MIRROR = np.diag([1.0, 1.0, -1.0])
NORMAL = FRAME @ [1, 1, -1] / np.sqrt(3)
FORWARD = np.cross(NORMAL, [0, 1, 0]) * np.sign(NORMAL[0])
"""The direction of glide, toward the twin."""
SHELL, GONE = 13.0, 22.0
"""In Å: the thickness of the fixed shell, and how far from the point of impact a product must get."""


class Metal:
    """A potential in LAMMPS, with its lattice constant, its stiffness in GPa, and the expansion of its twin."""

    def __init__(self, element: str, style: str, file: str) -> None:
        for path in importlib.metadata.files('mpich') or ():
            if path.name == 'libmpi.so.12':
                ctypes.CDLL(str(path.locate()), mode=ctypes.RTLD_GLOBAL)
        self.lmp = lammps.lammps(cmdargs=['-log', 'none', '-screen', 'none', '-nocite'])
        potential = Path(lammps.__file__).parent / 'share/lammps/potentials' / file
        self.potential = [f'pair_style {style}', f'pair_coeff * * {potential} {element * (style != "eam")}']
        self.a, self.stiffness = self._cubic()
        self.expansion = 0.0
        heights = self.sites(0, 20)[:, 2]
        self.load(self.sites(0, 20), [self.a * np.sqrt(3 / 8), self.a / np.sqrt(2), 60], 'p p f', tilt=self.a / 8**0.5)
        self.run('minimize 0 1e-8 2000 4000')
        moves = self.positions[:, 2] - heights
        self.expansion = float(np.diff(moves[np.abs(np.abs(heights) - 10 * self.a / np.sqrt(3)) < 0.1])[0])

    def run(self, *commands: str) -> None:
        """Send commands."""
        self.lmp.commands_list(list(commands))

    def load(self, positions: Array, box: list[float], boundary: str, tilt: float = 0.0) -> None:
        """Start anew with atoms in a box about the origin."""
        x, y, z = np.divide(box, 2) * [1, 1, 2 if tilt else 1]
        region = f'region box block {-x} {x} {-y} {y} {-z} {z}'
        if tilt:  # the smallest cell of the twin plane is centered, so take two of them
            positions = np.vstack([positions, positions + np.array([2 * x, tilt, 0])])
            region = f'region box block {-2 * x} {2 * x} {-y} {y} {-z} {z}'
        self.count = len(positions) // (2 if tilt else 1)
        self.run('clear', 'units metal', f'boundary {boundary}', 'atom_modify map array', region, 'create_box 1 box')
        self.lmp.create_atoms(len(positions), range(1, len(positions) + 1), [1] * len(positions), positions.ravel())
        self.run(*self.potential, 'neighbor 0.6 bin', 'min_modify norm inf')

    @property
    def positions(self) -> Array:
        """(N, 3) in Å."""
        return np.array(self.lmp.gather_atoms('x', 1, 3)).reshape(-1, 3)[: self.count]

    def _cubic(self) -> tuple[float, Array]:
        self.run('units metal', 'lattice fcc 3.8', 'region box prism 0 1 0 1 0 1 0 0 0', 'create_box 1 box')
        self.run('create_atoms 1 box', *self.potential, 'fix free all box/relax iso 0', 'minimize 0 1e-10 1000 2000')
        a, step = self.lmp.get_thermo('lx'), 1e-4
        stresses = []
        for strain in (step, -step):
            self.run(f'change_box all x final 0 {a * (1 + strain)} yz final {a * strain} remap units box', 'run 0')
            stresses.append([self.lmp.get_thermo(name) for name in ('pxx', 'pyy', 'pyz')])
        c11, c12, c44 = np.diff(stresses, axis=0)[0] / 1e4 / (2 * step)
        one = np.eye(3)
        stiffness = c12 * np.einsum('ij,kl', one, one) + c44 * (
            np.einsum('ik,jl', one, one) + np.einsum('il,jk', one, one)
        )
        stiffness[range(3), range(3), range(3), range(3)] = c11
        return a, np.array([np.einsum('ai,bj,ck,dl,ijkl', *4 * [axes], stiffness) for axes in (FRAME, MIRROR @ FRAME)])

    def sites(self, columns: int, layers: int) -> Array:
        """Return one period of the twinned crystal, whose twin plane is z = 0."""
        column, layer = np.mgrid[-columns : columns + 1, -layers : layers + 1].reshape(2, -1)
        along, down = FRAME @ [0, -1, 1] * self.a / 2, FRAME @ [-1, -1, 0] * self.a / 2
        sites = np.outer(column, along) + np.outer(np.abs(layer), down)
        sites[:, 2] = -np.sign(layer) * (sites[:, 2] - self.expansion / 2)
        return sites


def stroh(stiffness: Array) -> tuple[Array, Array, Array]:
    """Return the roots p with positive imaginary parts, and Stroh's matrices A and B, for fields of x + p z."""
    q, r, t = stiffness[:, 0, :, 0], stiffness[:, 0, :, 2], np.linalg.inv(stiffness[:, 2, :, 2])
    roots, vectors = np.linalg.eig(np.block([[-t @ r.T, t], [r @ t @ r.T - q, -r @ t]]))
    return roots[roots.imag > 0], *np.split(vectors[:, roots.imag > 0], 2)


def volterra(lower: Array, upper: Array, burgers: Array, points: Array) -> Array:
    """Return the field of a dislocation at the origin between two half-spaces, cut behind it along the glide plane.

    In each half, u = Re A ln(x + p z) d. The amplitudes d make u and the traction continuous, but for a jump by b.
    """
    halves = [stroh(upper), stroh(lower)]
    top, bottom = (np.vstack(half[1:]) for half in halves)
    system = np.block(
        [[top.real, -top.imag, -bottom.real, bottom.imag], [top.imag, top.real, bottom.imag, bottom.real]]
    )
    parts = np.linalg.solve(system, np.r_[np.zeros(6), burgers / np.pi, np.zeros(3)]).reshape(2, 2, 3)
    fields = [
        ((np.log(points[:, :1] + points[:, 2:] * p) * (real + 1j * imaginary)) @ a.T).real
        for (p, a, _), (real, imaginary) in zip(halves, parts, strict=True)
    ]
    below = points[:, 2] < 0
    wedge = below & (np.arctan2(points[:, 2], points[:, 0]) < np.arctan2(-FORWARD[2], -FORWARD[0]))
    return np.where(below[:, None], fields[1], fields[0]) - np.outer(wedge, burgers)


def gradients(stiffness: Array, burgers: Array) -> Array:
    """Return ∂u/∂x in both grains for 1 GPa of pure shear in the lower one, which drives the dislocation forward."""
    slip, normal = burgers / np.linalg.norm(burgers), np.cross([0, 1, 0], FORWARD)
    stress = np.outer(slip, normal) + np.outer(normal, slip)
    lower = (np.linalg.pinv(stiffness[0].reshape(9, 9)) @ stress.ravel()).reshape(3, 3)
    turn = np.outer(lower[:, 1], [0, 1, 0])
    lower = lower - turn + turn.T  # so that the line stays along y
    mismatch = np.einsum('ikl,kl', (stiffness[0] - stiffness[1])[:, 2], lower)
    return np.array([lower, lower + np.outer(np.linalg.solve(stiffness[1][:, 2, :, 2], mismatch), [0, 0, 1])])


class Cylinder:
    """A dislocation at some distance below the twin, with free atoms out to a radius."""

    def __init__(self, metal: Metal, burgers: Array, radius: float, distance: float) -> None:
        self.metal, self.radius, self.calls, self.period = metal, radius, 0, metal.a / np.sqrt(2)
        impact = NORMAL * [1, 0, 0] / NORMAL[0] ** 2 * metal.a / np.sqrt(12) + [0, 0, 1e-3]
        sites = metal.sites(int(radius) + 20, int(radius / 2) + 10) - impact
        reach = np.hypot(sites[:, 0], sites[:, 2])
        sites, reach = (values[np.argsort(reach)[: (reach < radius + SHELL).sum()]] for values in (sites, reach))
        self.free, self.gradients = int((reach < radius).sum()), gradients(metal.stiffness, burgers)
        self.upper = (sites[:, 2] > 0).astype(int)
        lower, start = metal.stiffness[0], -FORWARD * distance / FORWARD[2]
        far = sites + volterra(*metal.stiffness, burgers, sites - 0.3 * FORWARD)
        taper, tries = np.clip(2 - 2 * reach / radius, 0, 1)[:, None], []
        for sign in (1, -1):  # the order of the partials that leaves an intrinsic fault has the lower energy
            lead = burgers / 2 + sign * np.cross(NORMAL, burgers) / np.sqrt(12)
            parts = ((lead, start + 6 * FORWARD), (burgers - lead, start - 6 * FORWARD), (-burgers, 0.3 * FORWARD))
            positions = far + taper * sum(volterra(lower, lower, b, sites - place) for b, place in parts)
            self.place(positions, 0.0, 0.0)
            metal.run('run 0')
            tries.append((metal.lmp.get_thermo('pe'), positions))
        self.start = min(tries, key=lambda one: one[0])[1]

    def place(self, positions: Array, before: float, stress: float) -> None:
        """Load atoms that were under one stress, and strain them to another."""
        old, new = (np.eye(3) + value * self.gradients for value in (before, stress))
        positions = np.einsum('nij,nj->ni', (new @ np.linalg.inv(old))[self.upper], positions)
        width = 2.4 * (self.radius + SHELL)
        self.metal.load(positions, [width, self.period * new[0, 1, 1], width], 'f p f')
        self.metal.run(f'group shell id > {self.free}', 'fix shell shell setforce 0 0 0')
        self.metal.run(f'compute cna all cna/atom {0.854 * self.metal.a}')

    def relaxed(self, positions: Array, before: float, stress: float, tolerance: float) -> tuple[Array, str | None]:
        """Minimize under a stress until the atoms rest or a product has left. Return the positions and the outcome."""
        self.place(positions, before, stress)
        lmp = self.metal.lmp
        self.metal.run('compute any all reduce max c_cna', 'thermo_style custom step pe fmax c_any')
        while True:
            first = lmp.get_thermo('step')
            self.metal.run(f'minimize 0 {tolerance} 400 4000')
            steps = int(lmp.get_thermo('step') - first)
            self.calls += steps  # a lower bound, since a line search takes about two force calls
            kinds, x = lmp.numpy.extract_compute('cna', 1, 1), lmp.numpy.extract_atom('x')[: self.metal.count]
            cores = x[(kinds[: len(x)] == 5) & (np.hypot(x[:, 0], x[:, 2]) < self.radius)]
            gone = cores[np.hypot(cores[:, 0], cores[:, 2]) > GONE]
            outcome = None
            if (gone[:, 2] > 8).any():
                outcome = 'transmitted'
            elif (np.abs(gone[:, 2]) < 8).any() or np.ptp(np.r_[0, cores[np.abs(cores[:, 2]) < 4, 0]]) > GONE:
                outcome = 'transmitted' if (cores[:, 2] > 8).any() else 'absorbed'
            elif (np.abs(gone @ NORMAL) > 10).any():
                outcome = 'reflected'
            if outcome or steps < 400:
                places = np.unique(np.round(cores[:, ::2] / 5) * 5 + 0, axis=0).astype(int).tolist()
                print(
                    f'  {stress:.4f} GPa: {outcome or "held"} after {self.calls} steps, cores near {places}', flush=True
                )
                return self.metal.positions, outcome


def critical(cylinder: Cylinder, first: float, step: float, highest: float, tolerance: float) -> dict[str, object]:
    """Raise the stress until a product leaves, and bisect the last step to 2% of the stress, or to 2 MPa.

    A first stress near the expected one saves most of the time. If it is too high, the search steps down from it.
    """
    positions, held, lost, outcome, stress = cylinder.start, 0.0, np.inf, 'blocked', first
    while held < highest - 1e-9 and lost - held > max(0.02 * held, 0.002):
        relaxed, fate = cylinder.relaxed(positions, held, stress, tolerance)
        if fate:
            lost, outcome = stress, fate
        else:
            positions, held = relaxed, stress
        stress = max(lost - 2 * step, lost / 2) if fate and not held else min(held + step, (held + lost) / 2)
    found = {'outcome': outcome, 'held': held, 'lost': lost, 'force_calls': cylinder.calls}
    return {'radius': cylinder.radius, 'atoms': len(positions), **found}


def main() -> None:
    """Print a line of JSON for each radius."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('potential', nargs=3, metavar=('ELEMENT', 'STYLE', 'FILE')[0])
    parser.add_argument('--burgers', nargs=3, type=int, default=[1, -1, 0], help='twice b, in cubic axes')
    parser.add_argument('--radii', nargs='+', type=float, default=[50, 100], help='of the free atoms, in Å')
    parser.add_argument('--distance', type=float, default=12, help='from the twin at the start, in Å')
    parser.add_argument('--stresses', nargs=3, type=float, default=[0.1, 0.1, 1], help='first, step and last, in GPa')
    parser.add_argument('--tolerance', type=float, default=1e-4, help='largest force in eV/Å')
    options = parser.parse_args()
    metal = Metal(*options.potential)
    for radius in options.radii:
        cylinder = Cylinder(metal, FRAME @ options.burgers * metal.a / 2, radius, options.distance)
        print(json.dumps(critical(cylinder, *options.stresses, options.tolerance)), flush=True)


if __name__ == '__main__':
    main()
