"""Crystal geometry and harmonic theory: frames, interfaces, bicrystals, force constants and sum rules."""

from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.build.grains import orient
from aiida_ilgf.lattice.harmonic.couplings import BicrystalForceConstants
from aiida_ilgf.lattice.harmonic.displacements import (
    Displacements,
    bulk_supercell,
    interface_supercell,
    measure_force_constants,
)
from aiida_ilgf.lattice.harmonic.elasticity import elastic_constants
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.harmonic.joining import Joined, join
from aiida_ilgf.lattice.identify.given import read_bicrystal
from aiida_ilgf.lattice.identify.locate import perfect_bicrystal
from aiida_ilgf.lattice.interface import Interface
from aiida_ilgf.lattice.relax import RelaxedInterface, relax_crystal, relax_interface

__all__ = [
    'Bicrystal',
    'BicrystalForceConstants',
    'Displacements',
    'ForceConstants',
    'Grains',
    'Interface',
    'Joined',
    'RelaxedInterface',
    'bulk_supercell',
    'elastic_constants',
    'interface_supercell',
    'join',
    'measure_force_constants',
    'orient',
    'perfect_bicrystal',
    'read_bicrystal',
    'relax_crystal',
    'relax_interface',
]
