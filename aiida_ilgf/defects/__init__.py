"""The defects that are inserted into a bicrystal: dislocations and cracks, their fields, and the regions around
them.
"""

from aiida_ilgf.defects.cluster import Cluster, build_cluster
from aiida_ilgf.defects.crack.description import Crack
from aiida_ilgf.defects.dislocation.continuum import ContinuumDislocation
from aiida_ilgf.defects.dislocation.density import core_position, partial_positions
from aiida_ilgf.defects.dislocation.description import Dislocation

__all__ = [
    'Cluster',
    'ContinuumDislocation',
    'Crack',
    'Dislocation',
    'build_cluster',
    'core_position',
    'partial_positions',
]
