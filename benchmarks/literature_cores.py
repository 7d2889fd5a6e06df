"""Cores from the literature, each from its shortest study in benchmarks/cores/, beside an independent value.

    python -m benchmarks.literature_cores [NAME ...]

A core is *right* if its one run converges (or reports partials that truly repel),
its Burgers circuit gives b, and it meets its reference. One that is not
right is *flagged* if the run fails or warns about the core, and else it is WRONG.

Cited are the abstracts of
  Bennetto, Nunes and Vanderbilt, arXiv:cond-mat/9704079, and Nunes, Bennetto and Vanderbilt, arXiv:cond-mat/9806274;
  Béré, Chen, Ruterana, Serra and Nouet, Comput. Mater. Sci. 24, 144 (2002);
  Kumar, Morrow, McCabe and Beyerlein, arXiv:1605.04495.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
from ase import Atoms, units
from scipy.optimize import minimize
from scipy.spatial import KDTree

from aiida_ilgf import load_study, solve_study
from aiida_ilgf.defects import Cluster, ContinuumDislocation, build_cluster, core_position
from aiida_ilgf.defects.cluster import shared_atoms
from aiida_ilgf.defects.columns import along_line, column_tree, nearest_distance
from aiida_ilgf.green import ElasticBicrystal
from aiida_ilgf.lattice.crystal import Array, placed
from aiida_ilgf.procedure import Answer, Request
from aiida_ilgf.relaxation.ranking import translation
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.solve import Solution

STUDIES = Path(__file__).parent / 'cores'
SAME_CORE = 0.15
"""Largest distance in Å between the atoms of two cores that count as the same."""

Verdict = tuple[str, str, bool]
"""What was found, the reference, and whether the two agree."""


@dataclass(frozen=True)
class Run:
    """A study with its solution."""

    study: Study
    solution: Solution
    engine: Answer

    @property
    def core(self) -> Cluster:
        """The relaxed cluster."""
        return self.solution.core.cluster

    @property
    def bond(self) -> float:
        """The crystal's bond length in Å."""
        return nearest_distance(self.solution.bicrystal)

    def minimized(self, atoms: Atoms, free: Array) -> tuple[Atoms, float]:
        """Return the minimum of the energy over the ``free`` atoms, by SciPy's L-BFGS, and that energy in eV."""
        atoms = atoms.copy()

        def energy(values: Array) -> tuple[float, Array]:
            atoms.positions[free] = values.reshape(-1, 3)
            (result,) = self.engine(Request([atoms]))
            return result.energy, -result.forces[free].ravel()

        options = {'gtol': 1e-3, 'ftol': 0, 'maxiter': 2000}
        value = energy(minimize(energy, atoms.positions[free].ravel(), jac=True, method='L-BFGS-B', options=options).x)
        return atoms, value[0]


def brute_force(run: Run) -> Verdict:
    """Compare with the least energy in a fixed cylinder of twice the radius, from the elastic start or this core."""
    green, (inner, middle, outer) = run.solution.green, run.core.radii
    start = build_cluster(green, run.core.dislocation, [inner, 2 * middle, middle + outer])
    free, old = start.regions < 3, shared_atoms(start, run.core)
    shaken, embedded = start.atoms.copy(), start.atoms.copy()
    shaken.positions[free] += np.random.default_rng(0).uniform(-0.02, 0.02, (free.sum(), 3))
    kept = free & (old >= 0)
    moves = along_line(run.core.atoms.positions[old[kept]] - start.atoms.positions[kept], start.atoms.cell[1, 1])
    embedded.positions[kept] += moves - moves[run.core.regions[old[kept]] == 3].mean(axis=0)
    fixed = replace(
        start, atoms=min((run.minimized(atoms, free) for atoms in (shaken, embedded)), key=itemgetter(1))[0]
    )
    here, there = (core_position(core, run.solution.bicrystal) for core in (run.core, fixed))
    points = run.core.atoms.positions[np.linalg.norm(run.core.reference[:, ::2] - here, axis=1) < 3 * run.bond]
    period, best = run.core.atoms.cell[1, 1], np.inf
    # Mirror images along the line, and cores a period apart, are the same core.
    for flip in (1, -1):
        for along in np.arange(8) * period / 8:
            others = fixed.atoms.positions + translation(run.solution.bicrystal, here - there)
            others = others * [1, flip, 1] + [0, along, 0]
            for _ in range(3):
                gaps = along_line(others[column_tree(others, period).query(points)[1]] - points, period)
                others -= gaps.mean(axis=0)
            best = min(best, np.linalg.norm(gaps, axis=1).max())
    return f'{best:.2f} Å off', f'fixed cylinder of {2 * middle:.0f} Å', best < SAME_CORE


def fault_energy(run: Run, shift: Array) -> float:
    """Return the energy in eV/Å² of the lower of the two faults that ± a shift leaves in the plane z = const."""
    crystal = run.solution.bicrystal.grains.lower
    stack = crystal.repeat((1, 1, 24 // len(crystal)))
    faulted = (placed(stack, stack.positions, stack.cell.array + np.outer([0, 0, sign], shift)) for sign in (1, -1))
    results = run.engine(Request([stack, *faulted], 'interface', mode='normal'))
    excess = (result.energy - results[0].energy for result in results[1:])
    return min(value for value in excess if value > 1e-4) / np.linalg.norm(np.cross(*crystal.cell[:2]))


def shockley_partials(run: Run) -> Verdict:
    """Compare the width with that at which the fault's tension balances the partials' elastic repulsion.

    The partials carry opposite components across b, so the first moment of those is a width even if they overlap.
    """
    burgers, analysis = run.core.burgers, run.solution.analysis
    across = np.cross([0, 0, 1], burgers) / np.sqrt(12)
    stiffness = ElasticBicrystal(*run.solution.green.constants.stiffness)
    field, tension = (
        ContinuumDislocation(stiffness, burgers / 2 + across, (0.0, 0.0)),
        fault_energy(run, burgers / 2 + across),
    )
    width = abs(field.stress([[1.0, 0.0]])[0, :, 2] @ (burgers / 2 - across)) / tension
    shares = analysis.areas * (analysis.nye @ across) / (across @ across) * (run.core.regions < 3)
    found, height = np.abs(shares @ (analysis.points - analysis.core))
    reference = f'{width:.1f} Å by elasticity, with {1e3 * tension / (units.J / units.m**2):.0f} mJ/m²'
    return f'split by {found:.1f} Å', reference, height < run.bond and abs(found - width) < max(0.2 * width, run.bond)


def halves(run: Run) -> Verdict:
    """Look for two partials of about b / 2 in the glide plane."""
    analysis, half = run.solution.analysis, run.core.burgers / 2
    error = np.linalg.norm(analysis.partial_burgers - half, axis=1).max() / np.linalg.norm(half)
    width, height = np.ptp(analysis.partials, axis=0)
    found = f'{len(analysis.partials)} partials, {width:.1f} Å apart, within {error:.0%} of b/2'
    return found, 'two of b/2, 22.6 Å apart with MEAM (Kumar)', error < 0.25 and height < run.bond and 11 < width < 34


def easy_core(run: Run) -> Verdict:
    """The three columns around an easy core stay staggered by b / 3. If it is compact, they do not move as one."""
    core, place = run.core, run.solution.analysis.core
    distances = np.linalg.norm(core.reference[:, ::2] - place, axis=1)
    three, next_three = np.argsort(distances)[:3], np.argsort(distances)[3:6]
    turns = 2 * np.pi * core.atoms.positions[:, 1] / core.atoms.cell[1, 1]
    level = abs(np.exp(1j * turns[three]).mean())
    polarity = abs(np.angle(np.exp(3j * turns[three]).mean() / np.exp(3j * turns[next_three]).mean()))
    # By symmetry, the next three columns of an unpolarized core lie level with, or half-way between, the inner three.
    moved = min(polarity, np.pi - polarity) / (6 * np.pi) * core.atoms.cell[1, 1]
    easy = level < 0.1 and np.ptp(distances[three]) < 0.3
    return f'{"easy" if easy else "not easy"}, polarized by {moved:.2f} Å', 'easy, unpolarized', easy and moved < 0.03


def neighbors(run: Run) -> Array:
    """Return the number of bonds of each atom in region 1."""
    atoms = run.core.atoms.repeat((1, 5, 1))
    points = run.core.atoms.positions[run.core.regions == 1] + 2 * run.core.atoms.cell[1]
    return KDTree(atoms.positions).query_ball_point(points, 1.2 * run.bond, return_length=True) - 1


def fourfold(run: Run, source: str, doubled: bool = False) -> Verdict:
    """Count the atoms that lack four bonds, and look for a doubled period."""
    atoms, odd = run.core.atoms, int((neighbors(run) != 4).sum())
    moved = atoms.positions + np.array([0, run.solution.bicrystal.periods[1, 1], 0])
    change = column_tree(atoms.positions, atoms.cell[1, 1]).query(moved)[0].max()
    found = f'{f"{odd} atoms not " * bool(odd)}fourfold, {"double" if change > 0.3 else "single"} period'
    return (
        found,
        f'fourfold, {"double" if doubled else "single"} period ({source})',
        not odd and (change > 0.3) == doubled,
    )


def rings(run: Run) -> Verdict:
    """Name the core of a threading edge dislocation by its bonds between like atoms, and its odd coordinations."""
    core = run.core
    pairs = column_tree(core.atoms.positions, core.atoms.cell[1, 1]).query_pairs(1.2 * run.bond, output_type='ndarray')
    alike = (np.ptp(core.atoms.numbers[pairs[(core.regions[pairs] == 1).all(axis=1)]], axis=1) == 0).any()
    odd = tuple(count for count in neighbors(run).tolist() if count != 4)
    name = '5/7-atom ring' if alike and len(odd) <= 2 else {(3, 3): '8-atom ring', (5, 5): '4-atom ring'}.get(odd)
    return name or 'another core', 'rings of 4, 8 or 5/7 atoms (Béré)', name is not None


def repelling_thirds(run: Run) -> Verdict:
    """A screw in a bcc twin is three twinning dislocations, which no fault joins. The run must end, and say so."""
    vectors = run.solution.analysis.partial_burgers
    thirds = len(vectors) == 3 and np.allclose(vectors, run.core.burgers / 3, atol=0.1)
    said = 'repel' in run.solution.core.reason
    found = f'{len(vectors)} partials{" of b/3" * thirds}{", reported as repelling" * said}'
    return found, "three of b/3, by Frank's rule", thirds and said


def twinning(run: Run, shear: Callable[[float], float], screw: float = 0.0) -> Verdict:
    """Compare the circuit's edge part with the step times the twinning shear, a function of c / a."""
    a, _, c = np.linalg.norm(run.solution.bicrystal.grains.axes[0], axis=1)
    found, expected = np.abs(run.solution.analysis.circuit_burgers), [abs(run.core.step * shear(c / a)), screw * a, 0]
    text = f'edge {found[0]:.2f}, screw {found[1]:.2f}, step {abs(run.core.step):.2f} Å'
    return (
        text,
        f'edge {expected[0]:.2f}, screw {expected[1]:.2f} Å by the twinning shear',
        np.allclose(found, expected, atol=0.03),
    )


CUBIC_TWIN = partial(twinning, shear=lambda ratio: np.sqrt(0.5))
CHECKS: dict[str, tuple[Callable[[Run], Verdict], ...]] = {
    'fe_screw': (easy_core, brute_force),
    'fe_screw_reversed': (easy_core, brute_force),
    'fe_edge': (brute_force,),
    'cu_edge': (shockley_partials,),
    'cu_screw': (shockley_partials,),
    'al_sixty': (shockley_partials,),
    'al_lomer': (brute_force,),
    'al_frank': (brute_force,),
    'mg_basal_edge': (shockley_partials,),
    'mg_ca_edge': (halves,),
    'nial_screw': (brute_force,),
    'si_screw': (brute_force,),
    'si_30_partial': (partial(fourfold, source='dimers', doubled=True), brute_force),
    'si_90_partial': (brute_force,),
    'si_90_single': (partial(fourfold, source='Nunes'),),
    'si_90_double': (partial(fourfold, source='Bennetto', doubled=True),),
    'gan_edge': (rings, brute_force),
    'si_30_twin': (partial(fourfold, source='dimers', doubled=True), brute_force),
    'sic_twin': (CUBIC_TWIN, brute_force),
    'ni_twin': (CUBIC_TWIN,),
    'fe_twin_step': (CUBIC_TWIN,),
    'fe_twin_screw': (repelling_thirds,),
    'mg_1012_step': (partial(twinning, shear=lambda g: (3 - g**2) / (np.sqrt(3) * g)),),
    'mg_1011_step': (partial(twinning, shear=lambda g: (4 * g**2 - 9) / (4 * np.sqrt(3) * g), screw=0.5),),
    'zr_1121_step': (partial(twinning, shear=lambda g: 1 / g),),
    'cu_s3_112': (brute_force,),
    'cu_s5_twist': (brute_force,),
    'cu_s9_221': (brute_force,),
    'ni_ni3al': (brute_force,),
}


def judged(name: str, study: Study, solution: Solution) -> tuple[str, list[str]]:
    """Return a core's verdict, and its row of the table."""
    found = [(solution.failure or 'no analysis', '', False)]
    if solution.core and solution.analysis and (not solution.failure or repelling_thirds in CHECKS[name]):
        run = Run(study, solution, study.engine.settings.runner())
        found = [check(run) for check in CHECKS[name]]
        miss = np.linalg.norm(solution.analysis.circuit_burgers - run.core.burgers) / np.linalg.norm(run.core.burgers)
        found += [(f'circuit off by {miss:.0%}', 'b', False)] * (not miss < 0.08)
    own = [text for text in solution.warnings if text not in solution.diagnostics['warnings']]
    verdict = 'right' if all(part[2] for part in found) else 'flagged' if own or solution.failure else 'WRONG'
    calls = str(solution.core.force_calls) if solution.core else ''
    texts = ('; '.join(part[column] for part in found) for column in (0, 1))
    return verdict, [name, calls, *texts, str(len(solution.warnings) or ''), verdict]


def main() -> None:
    """Print the table, and then the warnings."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument('names', nargs='*', metavar='NAME', help=f'some of {", ".join(CHECKS)}')
    names = parser.parse_args().names or list(CHECKS)
    if unknown := set(names) - set(CHECKS):
        parser.error(f'there is no core {min(unknown)}')
    warnings.simplefilter('ignore')
    verdicts, notes = [], []
    print('| Core | Force calls | Found | Reference | Warnings | Verdict |\n' + 6 * '|---' + '|')
    for name in names:
        solution = solve_study(study := load_study(STUDIES / f'{name}.yaml'))
        verdict, row = judged(name, study, solution)
        print(f'| {" | ".join(row)} |', flush=True)
        verdicts.append(verdict)
        notes += [f'{name}: {text}' for text in solution.warnings]
    print('', *notes, ', '.join(f'{verdicts.count(word)} {word}' for word in ('right', 'flagged', 'WRONG')), sep='\n')


if __name__ == '__main__':
    main()
