"""What the user chooses about core energies and gamma surfaces."""

from __future__ import annotations

from pydantic import Field

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length, Radius, Vector


class CoreEnergySettings(Model):
    """The core energy of the relaxed dislocation. A potential gives it without this key, and DFT only with it."""

    radius: Radius = '1b'
    """The core radius r₀ in the energy E(R) = prefactor × ln(R / r₀) + core energy."""
    skip: bool = False
    """Leave the core energy out."""


class GammaSurfaceSettings(Model):
    """The energy against the rigid shift of the upper side, with the atoms relaxed along z alone."""

    spacing: Length = Field(default=0.2, ge=0.01, le=5)
    """The largest distance between two neighboring shifts."""
    along: Vector | None = None
    """A vector in the plane, such as 1/6 [1 1 -2]. Only the line from no shift to this shift is then computed."""
    height: Length | None = None
    """z of the plane that is sheared. The default is the widest gap between planes of atoms next to z = 0."""
    depth: Length = Field(default=15.0, ge=3, le=200)
    """How far the slab reaches to each side of that plane."""
    energy_tolerance: float = Field(default=0.05, gt=0)
    """A shift is done when less than this is left to gain, in mJ/m²."""
    max_steps: int = Field(default=100, ge=1, le=10_000)
    """Largest number of force calls for each shift."""
