"""The relaxation of a core to its energy minimum."""

from aiida_ilgf.relaxation.driver import relax
from aiida_ilgf.relaxation.settings import RelaxationSettings
from aiida_ilgf.relaxation.step import Relaxed

__all__ = ['RelaxationSettings', 'Relaxed', 'relax']
