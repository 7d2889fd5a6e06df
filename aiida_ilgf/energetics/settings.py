"""What the user chooses about core energies and gamma surfaces."""

from __future__ import annotations

from pydantic import Field

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length, Radius, Vector


class CoreEnergySettings(Model):
    """The core energy of the dislocation. With an interatomic potential, it is computed by default, and with DFT only
    on request."""

    radius: Radius = '1b'
    """The core radius r₀ in the energy E(R) = prefactor × ln(R / r₀) + core energy."""
    skip: bool = False
    """Do not compute the core energy."""


class GammaSurfaceSettings(Model):
    """The energy as a function of a rigid shift of the upper crystal, with the atoms relaxed only along z."""

    spacing: Length = Field(default=0.2, ge=0.01, le=5)
    """The largest distance between two neighboring shifts."""
    along: Vector | None = None
    """A vector in the plane, such as 1/6 [1 1 -2]. Only the shifts on the straight line from zero to this vector are
    then computed."""
    height: Length | None = None
    """The z coordinate of the sheared plane. By default, the gaps between atomic planes near z = 0 are compared, and
    the crystal is sheared in the widest gap."""
    depth: Length = Field(default=15.0, ge=3, le=200)
    """The thickness of the slab on each side of the sheared plane."""
    energy_tolerance: float = Field(default=0.05, gt=0)
    """The energy tolerance in mJ/m². A shift is converged when further relaxation is expected to lower its energy by
    less than this tolerance."""
    max_steps: int = Field(default=100, ge=1, le=10_000)
    """Largest number of force calls for each shift."""
