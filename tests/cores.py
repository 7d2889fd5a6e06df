"""Dislocated clusters that the tests of the analysis share. Each is built once, so do not change what you get."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
from ase.build import bulk

from aiida_ilgf.defects.cluster import Cluster, build_cluster
from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.crystal import placed
from aiida_ilgf.lattice.identify.locate import perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.settings import RelaxationSettings
from tests import harmonic, systems

SHOCKLEYS = [{'burgers': '1/6[2 -1 -1]', 'center': (-7, 1.1)}, {'burgers': '1/6[1 -2 1]', 'center': (7, 1.1)}]

# name: (system, dislocation)
CASES = {
    'ti_screw': ('ti_twin', {'burgers': '1/3[1-210]', 'center': (2.5, 0.7)}),
    'mg_step': ('mg_twin', {'step': '2d'}),
    'al_step': ('al_twin', {'step': '1d'}),
    'tilt_edge': ('cu_tilt', {'burgers': '[1 0 0]'}),
    'cu_ni_mixed': ('cu_ni', {'burgers': '1/2[1 0 -1]'}),
    'al_edge': ('al_perfect', {'burgers': '1/2[110]'}),
    'al_split': ('al_perfect', {'partials': SHOCKLEYS}),
}

# name: (crystal, glide plane, line, Burgers vector)
TEXTBOOK = {
    'bcc_screw': (bulk('Fe', a=2.86), (1, -1, 0), (1, 1, 1), '1/2[111]'),
    'bcc_edge': (bulk('Fe', a=2.86), (1, -1, 0), (1, 1, -2), '1/2[111]'),
    'fcc_edge': (bulk('Al', a=4.05), (1, 1, 1), (1, 1, -2), '1/2[1-10]'),
    'hcp_edge': (bulk('Mg'), (0, 0, 0, 1), (1, 0, -1, 0), '1/3[1-210]'),
    'diamond_screw': (bulk('Si'), (1, 1, 1), (1, -1, 0), '1/2[1-10]'),
    'b2_screw': (bulk('NiAl', 'cesiumchloride', a=2.88), (1, 1, 0), (0, 0, 1), '[001]'),
}


def bicrystal(name):
    return harmonic.constants(CASES[name][0]).bicrystal


@cache
def start(name, radii=(16, 26, 35), **changes):
    system, dislocation = CASES[name]
    return build_cluster(harmonic.green(system), Dislocation(**{**dislocation, **changes}), radii)


@cache
def relaxed(name):
    system, settings = CASES[name][0], RelaxationSettings(max_recenterings=0)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'The core nearly converged')  # the Ti screw passes a shallow minimum
        return relax(harmonic.green(system), start(name), systems.calculator(system), settings).cluster


def at(cluster, positions):
    return replace(cluster, atoms=placed(cluster.atoms, positions))


def isotropic_field(points, burgers, poisson=0.3):
    """Return the textbook displacements of a dislocation at the origin, with b in the xy plane and the cut along −x."""
    x, z = points.T
    angle, square = -np.arctan2(z, x), x**2 + z**2  # a right-handed turn about +y leads from +x to −z
    along = angle - x * z / (2 * (1 - poisson) * square)
    across = ((1 - 2 * poisson) * np.log(square) + (x**2 - z**2) / square) / (4 * (1 - poisson))
    return np.column_stack([burgers[0] * along, burgers[1] * angle, burgers[0] * across]) / (2 * np.pi)


def plain(bicrystal, dislocation, burgers, radii=(10, 18, 26)):
    """Return a cluster whose atoms are all on their sites."""
    sites = bicrystal.sites_within(radii[2])
    atoms, radii = bicrystal.atoms(sites), np.array(radii, dtype=float)
    regions = np.searchsorted(radii[:2], np.linalg.norm(atoms.positions[:, ::2], axis=1)) + 1
    labels = np.column_stack([np.zeros(len(sites), dtype=int), sites])
    return Cluster(atoms, regions, sites, atoms.positions.copy(), labels, dislocation, burgers, 0.0, np.zeros(2), radii)


@cache
def textbook(name):
    """Return a cluster in the isotropic field, its perfect crystal, and the point off the axis where the line is."""
    crystal, plane, line, indices = TEXTBOOK[name]
    perfect = perfect_bicrystal(orient(crystal, Interface(plane=plane), line))
    dislocation = Dislocation(burgers=indices, center=(0, 0))
    cluster = plain(perfect, dislocation, character_of(dislocation, perfect.grains).burgers)
    heights = np.sort(perfect.row_positions(perfect.rows_between(0, 8))[:, 2])
    widest = np.diff(heights).round(3).argmax()
    center = np.array([2.3, heights[widest : widest + 2].mean()])
    field = isotropic_field(cluster.reference[:, ::2] - center, cluster.burgers)
    return at(cluster, cluster.reference + field), perfect, center
