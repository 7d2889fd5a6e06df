"""How each of ASE's DFT codes is given a Γ-centered mesh.

Most take ``kpts=(n1, n2, n3)`` for a Monkhorst-Pack mesh, which omits Γ along an axis with an even count. That breaks
the symmetry of a hexagonal crystal, and gives a supercell k-points that differ from those of its crystal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

_CENTERED: dict[str, Callable[[tuple[int, ...]], dict[str, Any]]] = {
    'gpaw': lambda mesh: {'kpts': {'size': mesh, 'gamma': True}},
    'castep': lambda mesh: {'kpts': {'size': mesh, 'gamma': True}},
    'vasp': lambda mesh: {'kpts': mesh, 'gamma': True},
    'aims': lambda mesh: {'k_grid': mesh},
    'abinit': lambda mesh: {'kptopt': 1, 'ngkpt': list(mesh), 'nshiftk': 1, 'shiftk': [0, 0, 0]},
    'elk': lambda mesh: {'ngridk': mesh},
}
"""ASE's pw.x and SIESTA are centered anyway."""


def _code(module: str) -> str:
    """Return the code in a module. A user's own file takes ``kpts`` alone, whatever its name."""
    return '' if module.endswith('.py') else module.removeprefix('ase.calculators.').partition('.')[0]


def shifts_mesh(module: str) -> bool:
    """Return whether the calculators of a module are known to shift a plain ``kpts`` off Γ."""
    return _code(module) in _CENTERED


def mesh_parameters(module: str, mesh: Sequence[int], *, gamma_centered: bool) -> dict[str, Any]:
    """Return the keyword arguments that give a mesh to a calculator of a module."""
    return _CENTERED[_code(module)](tuple(mesh)) if gamma_centered and shifts_mesh(module) else {'kpts': tuple(mesh)}
