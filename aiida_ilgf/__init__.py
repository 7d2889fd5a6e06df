"""Interfacial lattice Green's functions and flexible-boundary dislocation cores."""

from aiida_ilgf.errors import ConvergenceError, IlgfError, IlgfWarning, InputError

__all__ = ['ConvergenceError', 'IlgfError', 'IlgfWarning', 'InputError']
__version__ = '1.0.0'
