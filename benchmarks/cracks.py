"""The upper end K₊ of a crack's trapping range with about 1,000 atoms, against three other ways to it.

    python -m benchmarks.cracks [fixed] [faces] [matscipy] [--case NAME ...] [--pw]

fixed      Cylinders whose rim is held in the continuum's field, with K₊ extrapolated in their radius R.
faces      What it costs in K that the faces beyond region 2 have the force constants of the cut bulk.
matscipy   Sinclair's flexible crack in matscipy, which must be installed. It takes one cubic crystal.
--pw       Instead, the first steps of a crack in Al with pw.x, at settings far too small to mean anything.
"""

from __future__ import annotations

import argparse
import contextlib
import io
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase import Atoms
from scipy.optimize import brentq

from aiida_ilgf import solve_study
from aiida_ilgf.defects.cluster import Cluster
from aiida_ilgf.defects.crack.defect import continuum_of, unit_fields
from aiida_ilgf.defects.crack.description import MPA_SQRT_M, Crack
from aiida_ilgf.defects.crack.tip import analyze_tip
from aiida_ilgf.defects.distortion import smooth_step
from aiida_ilgf.defects.regions import regions_of
from aiida_ilgf.formats import LammpsCalculator
from aiida_ilgf.green import GreenFunction
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.procedure import drive
from aiida_ilgf.properties.crack.toughness import Toughness, find_crack
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.study.file import Study

COPPER = {
    'crystal': {'element': 'Cu', 'lattice': 'fcc', 'a': 3.615},
    'engine': {'lammps': {'pair_style': 'eam/alloy', 'potential': 'Cu_mishin1.eam.alloy'}},
}
SILICON = {
    'crystal': {'element': 'Si', 'lattice': 'diamond', 'a': 5.43},
    'engine': {'lammps': {'pair_style': 'sw', 'potential': 'Si.sw'}},
}
NICKEL_ALUMINIDE = {
    'crystal': {'element': 'Ni'},
    'upper_crystal': {'formula': 'Ni3Al', 'lattice': 'L12', 'a': 3.57},
    'engine': {'lammps': {'pair_style': 'eam/alloy', 'potential': 'NiAlH_jea.eam.alloy'}},
}
TWIN = {'interface': {'twin': '(1 1 1)'}, 'line': '[1 -1 0]'}
CASES = {
    'cu': ({**COPPER, 'interface': {'plane': '(1 0 0)'}, 'line': '[0 0 1]'}, (11, 21.5, 32.5)),
    'cu_twin': ({**COPPER, **TWIN}, (13, 27, 38)),
    'si_twin': ({**SILICON, **TWIN}, (14, 28, 40)),
    'ni_ni3al': ({**NICKEL_ALUMINIDE, 'interface': {'plane': '(0 0 1)'}, 'line': '[0 1 0]'}, (11, 21.5, 33)),
}
TINY_DFT = {
    'crystal': {'element': 'Al', 'lattice': 'fcc', 'a': 4.0},
    'interface': {'plane': '(1 1 1)'},
    'line': '[1 -1 0]',
    'crack': {'k': 'griffith'},
    'regions': [2.6, 4.3, 6.8],
    'protocol': 'fast',
    'force_constants': {'bulk_size': 7.5, 'amplitude': 0.03, 'elastic': 'constrain'},
    'relaxation': {'max_force': 0.02, 'max_recenterings': 0, 'max_steps': 5},
    'engine': {
        'pw': {
            'pseudos': {'Al': 'Al.pz-vbc.UPF'},
            'ecutwfc': 8,
            'degauss': 0.07,
            'kpoints_distance': 0.3,
            'vacuum': 4.5,
            'interface': {'kpoints_distance': 0.5},
            'core': {'kpoints_distance': 0.8},
            'conv_thr': 1e-7,
            'displacement_conv_thr': 1e-9,
        }
    },
}
RADII = 35, 50, 70, 100, 140, 200
"""Of the free atoms of the fixed cylinders, in Å."""
MAX_FORCE = 1e-3
BRACKET = 1e-3


@dataclass(frozen=True)
class Case:
    """A bicrystal with its crack."""

    study: Study
    regions: tuple[float, ...]

    @cached_property
    def green(self) -> GreenFunction:
        """Without the crack."""
        return solve_study(self.study).green

    @cached_property
    def calculator(self) -> LammpsCalculator:
        """The study's potential."""
        return LammpsCalculator(self.study.engine.lammps.pair_style, *self.study.engine.lammps.files().values())

    @cached_property
    def flexible(self) -> Toughness:
        """Our result."""
        settings = RelaxationSettings(max_force=MAX_FORCE)
        crack = find_crack(self.green, Crack(trapping=True), self.regions, settings=settings)
        return drive(crack, self.study.engine.settings.runner())


def fixed_k_plus(case: Case, radius: float, guess: float) -> tuple[float, int, int]:
    """Return the K at which the tip in a fixed cylinder blunts or passes a bond, the atoms, and the force calls."""
    bicrystal, found = case.green.constants.bicrystal, case.flexible
    center, crack = found.tip.position, found.core.cluster.dislocation
    radii = np.array([case.regions[0], radius, radius + case.regions[2] - case.regions[1]])
    sites = bicrystal.sites_within(radii[2], center)
    atoms = bicrystal.atoms(sites)
    regions = regions_of(np.linalg.norm(atoms.positions[:, ::2] - center, axis=1), radii).clip(max=3)
    field = continuum_of(case.green, crack).displacement(atoms.positions[:, ::2] - center)[:, :, 0]
    state = Cluster(atoms, regions, sites, atoms.positions, sites, crack, np.zeros(3), 0.0, center, radii)
    settings = RelaxationSettings(method='fixed', max_force=MAX_FORCE, max_step=0.1, max_steps=2000, shake=0.002)
    low, high, k, calls = 0.0, np.inf, 0.98 * guess, 0
    while high - low > BRACKET * guess:
        start = replace(state, atoms=placed(atoms, state.atoms.positions + (k - low) * field))
        core = relax(case.green, start, case.calculator, settings)
        assert core.converged
        tip, calls = analyze_tip(core.cluster, bicrystal), calls + core.force_calls
        if tip.shape == 'sharp' and tip.position[0] < center[0] + bicrystal.periods[0, 0] / 2:
            low, state = k, core.cluster
        else:
            high = k
        k = low + 0.02 * guess if high == np.inf else (low + high) / 2 if low else high - 0.04 * guess
    return (low + high) / 2, len(atoms), calls


def fixed(case: Case) -> None:
    """Print K₊ of each fixed cylinder, and their limit."""
    ks = [case.flexible.trapping.k_plus]
    for radius in RADII:
        k, atoms, calls = fixed_k_plus(case, radius, ks[-1])
        print(f'  fixed, {radius} Å: K₊ = {k:.4f}, {atoms:,} atoms, {calls} force calls', flush=True)
        ks.append(k)
    for form, powers in (('K + a / √R + b / R', [0, 1, 2]), ('K + b / R', [0, 2])):
        limit = np.polynomial.polynomial.polyfit(np.array(RADII) ** -0.5, ks[1:], powers)[0]
        print(f'  fixed, extrapolated as {form}: K₊ = {limit:.4f}; ours differs by {ks[0] / limit - 1:+.1%}')


def faces(case: Case) -> None:
    """Print the share of K that is lost since the real faces beyond region 2 respond otherwise than the cut bulk.

    Each half of a strip is evaluated alone, so its face is free. The part of its forces that is linear in the far
    field would vanish if the cut bulk were right. Rice's weight function turns it into K, and the sum goes as 1/R.
    """
    green, crack = case.green, case.flexible.core.cluster.dislocation
    bicrystal, (a0, period, _) = green.constants.bicrystal, np.diag([*green.constants.bicrystal.periods, np.ones(3)])
    strip, share = bicrystal.sites_within(90.0, (crack.position, crack.height)), 0.0
    for side in (-1, 1):
        x, _, z = (bicrystal.positions(strip) - [crack.position, 0, crack.height]).T
        chosen = (x < -5) & (side * z > 0) & (side * z < 24)
        sites, atoms = strip[chosen], bicrystal.atoms(strip[chosen])
        fields = unit_fields(green, crack, np.vstack([sites - [0, cell] for cell in (1, 0, -1)]))[:, :, 0]
        behind, field, ahead = np.split(fields, 3)
        rest = atoms.positions + crack.face_moves(sites[:, 0])
        plus, minus = (case.calculator.get_forces(placed(atoms, rest + k * field)) for k in (1e-3, -1e-3))
        shell = (smooth_step(-x, 24, 36) - smooth_step(-x, 48, 72))[chosen] * (side * z[chosen] < 12)
        share += shell @ ((plus - minus) / 2e-3 * (behind - ahead)).sum(axis=1) / (2 * a0 * period)
    share /= 2 * continuum_of(green, crack).energy_matrix[0, 0] * (1 / 30 - 1 / 60) * case.regions[1]
    print(f'  the real faces beyond {case.regions[1]} Å would change K by {share:+.2%}')


def matscipy(case: Case) -> None:
    """Print the force calls for one tip at Griffith's K, and K₊ as the top of K over the tip's position α."""
    from matscipy.fracture_mechanics.clusters import set_regions
    from matscipy.fracture_mechanics.crack import CubicCrystalCrack, SinclairCrack

    bicrystal, found = case.green.constants.bicrystal, case.flexible
    if not bicrystal.is_perfect:
        return
    cutoff, height, a0 = 5.5, found.separation.height, bicrystal.periods[0, 0]
    atoms = bicrystal.atoms(bicrystal.sites_within(45.0, (0.0, height)))
    # Its crack runs along x on the plane normal to y, from the middle of the cell.
    cell = [100, 100, bicrystal.periods[1, 1]]
    crystal = Atoms(atoms.numbers, atoms.positions[:, [0, 2, 1]] + (50, 50 - height, 0), cell=cell, pbc=(0, 0, 1))
    crystal = set_regions(crystal, case.regions[1], cutoff, case.regions[2])
    c11, c12, c44 = case.green.constants.stiffness[0][(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1)]
    crack = CubicCrystalCrack([0, 1, 0], [0, 0, 1], c11, c12, c44)
    k_griffith = crack.k1g(found.separation.work / 2)

    def unbalanced(k: float, max_force: float = MAX_FORCE / 4) -> float:
        # Unless the atoms are relaxed tightly, the force on the tip is too noisy to have one root.
        tip.kI = k
        tip.optimize(max_force, 2000, method='ode12r')
        return tip.get_crack_tip_force()

    with contextlib.redirect_stdout(io.StringIO()):
        tip = SinclairCrack(crack, crystal, case.calculator, k_griffith, variable_alpha=False, energy='total')
        unbalanced(k_griffith, MAX_FORCE)
        ks, first = [], tip.force_calls
        for tip.alpha in np.arange(4) * a0 / 4:
            ks.append(brentq(unbalanced, 0.93 * k_griffith, k_griffith, xtol=5 * BRACKET * k_griffith))
    k, low, high = np.array([k_griffith, min(ks), max(ks)]) / MPA_SQRT_M
    print(
        f"  matscipy, {len(crystal):,} atoms: Griffith's K = {k:.4f}, {first} force calls; K₋ = {low:.4f}, "
        f'K₊ = {high:.4f}, {tip.force_calls:,} force calls in all'
    )


def main() -> None:
    """Print the comparisons, with K in MPa√m."""
    parts = {part.__name__: part for part in (fixed, faces, matscipy)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('parts', nargs='*', default=['fixed', 'faces'], metavar='PART')
    parser.add_argument('--case', nargs='+', default=list(CASES), choices=CASES)
    parser.add_argument('--pw', action='store_true')
    options = parser.parse_args()
    if options.pw:
        print('Largest force in eV/Å:', np.round(solve_study(Study.model_validate(TINY_DFT)).core.history, 2))
        return
    if unknown := set(options.parts) - set(parts):
        parser.error(f'unknown part {unknown.pop()}')
    for name in options.case:
        case = Case(Study.model_validate(CASES[name][0]), CASES[name][1])
        found, trapping = case.flexible, case.flexible.trapping
        print(
            f"{name}, {len(found.core.cluster.atoms):,} atoms: Griffith's K = {found.k_griffith:.4f}, "
            f'{found.core.force_calls} force calls; K₋ = {trapping.k_minus:.4f}, K₊ = {trapping.k_plus:.4f} ± '
            f'{found.k_error:.4f}, {trapping.outcome}, {found.force_calls} force calls in all; far field corrected by '
            f'{found.correction:+.1%}',
            flush=True,
        )
        for part in options.parts:
            parts[part](case)


if __name__ == '__main__':
    main()
