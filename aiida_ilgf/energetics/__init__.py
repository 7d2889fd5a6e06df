"""What larger models take from a dislocation or an interface: core energies, gamma surfaces and modes."""

from aiida_ilgf.energetics.core_energy import CoreEnergy
from aiida_ilgf.energetics.gamma import GammaSurface
from aiida_ilgf.energetics.modes import DisconnectionMode, disconnection_modes
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings

__all__ = [
    'CoreEnergy',
    'CoreEnergySettings',
    'DisconnectionMode',
    'GammaSurface',
    'GammaSurfaceSettings',
    'disconnection_modes',
]
