"""Properties of defects: barriers, Peierls stresses, the binding of solutes, and fracture toughness."""

from aiida_ilgf.properties.barrier.path import Barrier, find_barrier
from aiida_ilgf.properties.barrier.peierls import PeierlsStress
from aiida_ilgf.properties.crack.toughness import Toughness, find_crack
from aiida_ilgf.properties.settings import BarrierSettings, SoluteSettings
from aiida_ilgf.properties.solutes.binding import bind_solutes
from aiida_ilgf.properties.solutes.results import Binding, Solutes

__all__ = [
    'Barrier',
    'BarrierSettings',
    'Binding',
    'PeierlsStress',
    'SoluteSettings',
    'Solutes',
    'Toughness',
    'bind_solutes',
    'find_barrier',
    'find_crack',
]
