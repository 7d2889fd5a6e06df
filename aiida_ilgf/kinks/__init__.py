"""Kinks: the pairs of steps by which a line moves from one valley to the next at a finite temperature."""

from aiida_ilgf.kinks.result import Kinks
from aiida_ilgf.kinks.search import find_kinks
from aiida_ilgf.kinks.settings import KinkSettings

__all__ = ['KinkSettings', 'Kinks', 'find_kinks']
