"""The values that the stages pass to each other. Each has a node that stores it.

``system`` holds what is known of a result's origin, such as the kind of interface and its indices.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ase import Atoms

from aiida_ilgf.green.function import GreenFunction
from aiida_ilgf.green.stability import Mode
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.harmonic.force_constants import ForceConstants
from aiida_ilgf.lattice.harmonic.joining import Joined


@dataclass(frozen=True, eq=False)
class OrientedGrains:
    """Two crystals in the frame of their interface."""

    grains: Grains
    system: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LocatedInterface:
    """An interface, with the cell in which it was found and, unless that was given, its energy in mJ/m²."""

    bicrystal: Bicrystal
    cell: Atoms
    energy: float | None
    system: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MeasuredConstants:
    """Force constants before any sum rule, and the clamped-ion Voigt matrix in GPa if that was measured too."""

    constants: ForceConstants
    stress_strain: Array | None = None
    system: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class JoinedConstants:
    """The force constants of the infinite bicrystal, with the stress-strain constants of its two crystals."""

    joined: Joined
    stress_strain: tuple[Array | None, Array | None]


@dataclass(frozen=True, eq=False)
class SolvedGreen:
    """A Green's function with its diagnostics."""

    green: GreenFunction
    diagnostics: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Instability:
    """The wave that keeps a bicrystal from having a Green's function."""

    mode: Mode
    in_bulk: bool
    message: str
