"""Binding energies of solutes to cores, against LAMMPS alone and against elasticity.

    python -m benchmarks.solutes [nickel] [iron] [elastic]

nickel: Al at the twinning disconnection of Ni, against a large cylinder with a fixed shell.
iron: the same for P at the screw dislocation of Fe.
elastic: far sites in Ni against the work of the solute's dipole in the strain that anisotropic elasticity gives.
"""

from __future__ import annotations

import argparse
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.optimize import LBFGS

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.defects import ContinuumDislocation
from aiida_ilgf.defects.cluster import recentered, shared_atoms
from aiida_ilgf.formats import LammpsCalculator
from aiida_ilgf.green import ElasticBicrystal
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.properties import Solutes, bind_solutes
from aiida_ilgf.properties.solutes.hosts import glide_load, plain_cluster
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.solve import Solution
from benchmarks.cases import STUDIES
from benchmarks.cylinders import SHELL, Lammps

NICKEL, IRON = STUDIES / 'ni_edge_solutes.yaml', Path(__file__).with_name('fe_screw_phosphorus.yaml')
RADIUS = 45.0
"""Of the cylinder's free atoms, in Å."""
TOLERANCE = 1e-4


@cache
def solved(path: Path) -> tuple[Study, Solution, LammpsCalculator]:
    """Return a study, its core without solutes, and its calculator."""
    study = load_study(path)
    calculator = LammpsCalculator(study.engine.lammps.pair_style, *study.engine.lammps.files().values())
    return study, solve_study(study.model_copy(update={'solutes': None})), calculator


def bound(path: Path, **changes: object) -> Solutes:
    """Return the binding energies of a study, with some of its settings changed."""
    (study, solution, calculator), start = solved(path), time.process_time()
    settings = study.solutes.model_copy(update=changes)
    with warnings.catch_warnings(action='ignore'):
        solutes = bind_solutes(solution.green, solution.core, calculator, settings, study.relaxation)
    print(f'{len(solutes.bindings)} sites, {solutes.force_calls} force calls, {time.process_time() - start:.0f} s')
    return solutes


def nickel() -> None:
    """Compare ten sites with the core held, and three with it released."""
    cylinder(NICKEL, bound(NICKEL))


def iron() -> None:
    """Compare the distinct sites with the core held."""
    cylinder(IRON, bound(IRON, hold_core=True))


def cylinder(path: Path, solutes: Solutes) -> None:
    """Print both energies for some sites. LAMMPS relaxes to a tenth of the study's tolerance or less."""
    study, solution, _ = solved(path)
    green, core, (solute,) = solution.green, solution.core.cluster, study.solutes.elements
    lammps = Lammps(study, [core.atoms[0].symbol, solute])
    radii, periods = np.array([core.radii[0], RADIUS, RADIUS + SHELL]), solutes.periods
    large = recentered(green, core, core.center, radii)
    deep = plain_cluster(green, np.array([0, -2 * radii[2]]), radii)

    def with_solute(host: Atoms, free: int, energy: float, index: int, held: Array | None = None) -> float:
        atoms = host[np.repeat(np.arange(len(host)), periods)]
        atoms.positions[:, 1] += np.tile(np.arange(periods), len(host)) * host.cell[1, 1]
        atoms.cell[1, 1] *= periods
        atoms.symbols[index * periods] = solute
        atoms.positions[index * periods] += np.random.default_rng(0).normal(0, 0.05, 3)  # off any symmetric saddle
        return lammps.minimized(atoms, free * periods, TOLERANCE, held)[1] - periods * energy

    (host, energy), (crystal, far) = (lammps.minimized(one.atoms, one.source_count, 1e-6) for one in (large, deep))
    reference = with_solute(crystal, deep.source_count, far, 0)
    glide = np.zeros((len(host), 3))
    glide[shared_atoms(core, large)[: core.source_count]] = glide_load(green, core)
    held = [row for row in {row.site: row for row in solutes.bindings[::-1]}.values() if row.core_held][::-1]
    drawn = [row for row in held if row.released_energy and row.core_shift < 3]
    print(f'{periods * len(host)} atoms in the cylinder.\n core         x      z  flexible  LAMMPS  difference (meV)')
    cases = [('held', held[index]) for index in np.unique(np.linspace(0, len(held) - 1, 10).round().astype(int))]
    fair = []
    for state, row in cases + [('released', row) for row in drawn[:3]]:
        index = np.linalg.norm(large.atoms.positions[:, ::2] - [row.x, row.z], axis=1).argmin()
        spring = np.repeat(glide, periods, axis=0) if state == 'held' else None
        theirs = 1000 * (with_solute(host, large.source_count, energy, index, spring) - reference)
        ours, error = 1000 * (row.binding_energy if state == 'held' else row.released_energy), 1000 * row.error
        print(f'{state:9} {row.x:5.1f} {row.z:6.1f} {ours:7.2f}±{error:4.2f} {theirs:7.2f} {ours - theirs:8.2f}')
        miss = abs(ours - theirs)
        fair.append(miss / 3 < error < max(3 * miss, 1000 * study.solutes.energy_tolerance))
    print(f'{sum(fair)} of {len(fair)} stated errors are within a factor of 3, or larger but below the tolerance.')


def elastic() -> None:
    """Print how the sites beyond 10 Å, and 6 Å or more from the glide plane, follow −P : ε."""
    (_, solution, calculator), solutes = solved(NICKEL), bound(NICKEL, radius=14, hold_core=True)
    box = solution.bicrystal.grains.lower.repeat(7)
    box.calc = calculator
    before = box.get_stress()[:3].mean()
    box.symbols[0] = 'Al'
    LBFGS(box, logfile=None).run(fmax=1e-4)
    dipole = -(box.get_stress()[:3].mean() - before) * box.get_volume()

    rows = np.array([[row.x, row.z, row.binding_energy] for row in solutes.bindings])
    gaps = rows[:, :2] - solutes.core
    rows = rows[(np.linalg.norm(gaps, axis=1) > 10) & (abs(gaps[:, 1]) > 6)]
    medium = ElasticBicrystal(*solution.green.constants.stiffness)
    gradients = ContinuumDislocation(medium, solution.core.cluster.burgers, solutes.core).gradient(rows[:, :2])
    theory = -dipole * (gradients[:, 0, 0] + gradients[:, 2, 1])
    slope, misses = theory @ rows[:, 2] / (theory @ theory), 1000 * (rows[:, 2] - theory)
    print(
        f'Dipole {dipole:.2f} eV. {len(rows)} sites of up to {1000 * abs(theory).max():.0f} meV: slope {slope:.2f}, '
        f'correlation {np.corrcoef(theory, rows[:, 2])[0, 1]:.3f}, rms difference {np.sqrt((misses**2).mean()):.1f} meV'
    )


if __name__ == '__main__':
    PARTS = {part.__name__: part for part in (nickel, iron, elastic)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', metavar='PART', help='All by default.')
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
