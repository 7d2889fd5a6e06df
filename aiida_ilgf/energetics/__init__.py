"""What larger models take from a dislocation or an interface: core energies and gamma surfaces."""

from aiida_ilgf.energetics.core_energy import CoreEnergy
from aiida_ilgf.energetics.gamma import GammaSurface
from aiida_ilgf.energetics.settings import CoreEnergySettings, GammaSurfaceSettings

__all__ = ['CoreEnergy', 'CoreEnergySettings', 'GammaSurface', 'GammaSurfaceSettings']
