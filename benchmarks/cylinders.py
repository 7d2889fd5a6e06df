"""Large cylinders with a fixed shell, run by LAMMPS alone, against which barriers and solutes are checked."""

from __future__ import annotations

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.study.file import Study

SHELL = 11.0
"""The thickness in Å of the fixed shell, which is twice the reach of these potentials."""
_YIELD = {'MPIR_CVAR_CH4_PROGRESS_THROTTLE': '1', 'MPIR_CVAR_ENABLE_HEAVY_YIELD': '1'}
"""Keeps MPICH's waiting processes from spinning, since there may be more of them than cores."""
_SPRING = [
    *(f'variable {axis} atomfile {axis}' for axis in 'xyz'),
    'compute u all displace/atom',
    'variable part atom v_x*c_u[1]+v_y*c_u[2]+v_z*c_u[3]',
    'compute s all reduce sum v_part',
    'variable s equal c_s',
    *(f'variable f{axis} atom -20*v_s*v_{axis}' for axis in 'xyz'),
    'variable e atom 10*v_s^2/count(free)',
    'fix spring free addforce v_fx v_fy v_fz energy v_e',
    'fix_modify spring energy yes',
]


@dataclass(frozen=True)
class Lammps:
    """Runs scripts on cylinders along y, whose first ``free`` atoms move."""

    study: Study
    elements: Sequence[str]

    def minimized(self, atoms: Atoms, free: int, tolerance: float, held: Array | None = None) -> tuple[Atoms, float]:
        """Return the atoms and the energy after conjugate gradients, down to a largest force in eV/Å.

        A stiff spring keeps the displacements (N, 3) normal to ``held``. Its yielding lowers the total energy by as
        much as the spring holds, so its energy is counted twice.
        """
        files, spring = {}, [] if held is None else _SPRING
        for axis, values in zip('xyz', [] if held is None else held.T / np.linalg.norm(held), strict=False):
            files[axis] = f'{len(atoms)}\n' + '\n'.join(f'{n} {value}' for n, value in enumerate(values, 1))
        commands = [
            *spring,
            'min_modify norm inf',
            f'minimize 0 {tolerance} 5000 10000',
            f'print "$(pe{"+10*v_s^2" if spring else ""}:%.9f) $(fmax)" file energy',
            'write_dump all custom atoms xu yu zu modify sort id format float %.9f',
        ]
        dump, text = self.run(atoms, free, commands, ['atoms', 'energy'], **files)
        energy, force = map(float, text.split())
        if force > 2 * tolerance:
            raise SystemExit(f'LAMMPS has stalled at a force of {force} eV/Å.')
        return placed(atoms, np.loadtxt(dump.splitlines()[9:])), energy

    def band(self, start: Atoms, end: Atoms, free: int, replicas: int, tolerance: float) -> tuple[Array, float]:
        """Return the energies of LAMMPS's own band with a climbing image, and the largest force norm of a replica."""
        final = f'{len(end)}\n' + ''.join(f'{n} {x} {y} {z}\n' for n, (x, y, z) in enumerate(end.positions, 1))
        commands = [
            'fix band free neb 1.0',
            'min_style fire',
            'timestep 0.005',
            f'neb 0 {tolerance} 150 900 50 final final',
            'unfix band',
            'run 0',
            f'variable replica world {" ".join(map(str, range(replicas)))}',
            'print "$(pe:%.9f)" file energy${replica}',  # the log rounds to 1 meV
        ]
        outputs = ['log.lammps', *(f'energy{replica}' for replica in range(replicas))]
        log, *texts = self.run(start, free, commands, outputs, replicas, final=final)
        energies = np.array(texts, dtype=float)
        return energies - energies[0], float(log.splitlines()[-1].split()[1])

    def run(
        self, atoms: Atoms, free: int, commands: list[str], outputs: list[str], replicas: int = 0, **files: str
    ) -> list[str]:
        """Run commands, and return the texts of the files ``outputs``."""
        engine, half = self.study.engine.lammps, np.abs(atoms.positions[:, ::2]).max() + 20
        types = [self.elements.index(symbol) + 1 for symbol in atoms.symbols]
        box = [f'{-half} {half} xlo xhi', f'0 {atoms.cell[1, 1]} ylo yhi', f'{-half} {half} zlo zhi']
        rows = [
            f'{n} {kind} {x} {y} {z}' for n, (kind, (x, y, z)) in enumerate(zip(types, atoms.positions, strict=True), 1)
        ]
        data = ['cylinder', '', f'{len(atoms)} atoms', f'{len(self.elements)} atom types', *box, '', 'Atoms', '', *rows]
        setup = [
            'units metal',
            'boundary f p f',
            'atom_modify map array sort 0 0',
            'read_data data',
            f'pair_style {engine.pair_style}',
            f'pair_coeff * * potential {" ".join(self.elements)}',
            'neighbor 0.5 bin',
            f'group free id <= {free}',
            'group shell subtract all free',
            'fix shell shell setforce 0 0 0',
        ]
        launcher = ['mpiexec', '-n', str(replicas), 'lmp', '-partition', f'{replicas}x1'] if replicas else ['lmp']
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            shutil.copyfile(*engine.files().values(), folder / 'potential')
            for file, text in {'data': '\n'.join(data), 'in': '\n'.join(setup + commands), **files}.items():
                (folder / file).write_text(text + '\n')
            command, environment = [*launcher, '-in', 'in'], os.environ | _YIELD
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
            if done.returncode:
                raise SystemExit(f'LAMMPS has failed: {done.stdout[-500:]}{done.stderr[-500:]}')
            return [(folder / output).read_text() for output in outputs]
