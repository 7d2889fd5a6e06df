"""Interfacial lattice Green's functions and flexible-boundary dislocation cores."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aiida_ilgf.errors import ConvergenceError, IlgfError, IlgfWarning, InputError

if TYPE_CHECKING:
    from aiida_ilgf.study import Solution, load_study, solve_study

__all__ = ['ConvergenceError', 'IlgfError', 'IlgfWarning', 'InputError', 'Solution', 'load_study', 'solve_study']
__version__ = '1.2.0'


def __getattr__(name: str) -> Any:
    """Import the physics on first use, so that ``--help`` answers at once."""
    if name in __all__:
        return getattr(import_module('aiida_ilgf.study'), name)
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')
