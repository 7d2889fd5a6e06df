"""Small clusters, and engines with a flaw, for the tests of the relaxation."""

from functools import cache

import numpy as np
from ase.calculators.calculator import Calculator, all_changes

from aiida_ilgf.defects.cluster import build_cluster, shared_atoms
from aiida_ilgf.defects.columns import along_line
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.procedure import Request, evaluating
from aiida_ilgf.relaxation.machine import advance, begin
from tests import harmonic, systems

RADII = (7, 12, 25)


@cache
def case(name='al_twin', radii=RADII, **dislocation):
    """Return the Green's function, a cluster and its engine. By default the cluster holds a twinning dislocation."""
    green = harmonic.green(name)
    return green, build_cluster(green, Dislocation(**dislocation or {'step': '1d'}), radii), systems.calculator(name)


def screw(center=(0.8, -1.2), **more):
    return case('al_perfect', burgers='1/2[1-10]', center=center, **more)


def evaluate(structures, calculator):
    """Return the forces and the energies of some structures."""
    results = evaluating(calculator)(Request(structures))
    return [result.forces for result in results], [result.energy for result in results]


def all_steps(green, cluster, calculator, settings):
    """Return every step of a run, giving each only the earlier ones that it asks for."""
    steps = [begin(green, cluster, settings)]
    while steps[-1].status == 'running' and steps[-1].scalars['force_calls'] < settings.max_steps:
        needed = {index: steps[index] for index in steps[-1].needs}
        steps.append(advance(green, cluster, settings, needed, *evaluate(steps[-1].structures, calculator)))
        cluster = steps[-1].cluster or cluster
    return steps


def core_distance(cluster, reference):
    """Return the largest distance in Å of an atom of region 1 from the same one of a reference, less the mean shift."""
    gaps = reference.atoms.positions[shared_atoms(cluster, reference)] - cluster.atoms.positions
    gaps = along_line(gaps[cluster.regions == 1], cluster.atoms.cell[1, 1])
    return np.linalg.norm(gaps - gaps.mean(axis=0), axis=1).max()


def largest_force(cluster, calculator):
    return np.abs(calculator.get_forces(cluster.atoms)[: cluster.source_count]).max()


class Altered(Calculator):
    """An engine whose forces pass through ``change(forces, atoms, number of the call)``."""

    implemented_properties = ('energy', 'forces')

    def __init__(self, calculator, change=lambda forces, atoms, call: forces):
        super().__init__()
        self.inner, self.change, self.seen = calculator, change, []

    def calculate(self, atoms=None, properties=('energy',), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        self.seen.append(atoms.copy())
        forces = self.change(self.inner.get_forces(atoms), atoms, len(self.seen))
        self.results = {'energy': self.inner.get_potential_energy(atoms), 'forces': forces}
