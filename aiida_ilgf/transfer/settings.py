"""What the user chooses about slip transfer."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length, Plane


class TransferSettings(Model):
    """The dislocation glides to the interface, and the stress rises until it is transmitted, absorbed or reflected."""

    glide_plane: Plane
    """The incoming glide plane, in indices of the grain in which the dislocation starts. It must contain the line and
    b."""
    grain: Literal['lower', 'upper'] = 'lower'
    """The grain in which the dislocation starts."""
    distance: Length = Field(default=25.0, gt=0, le=1000)
    """The initial distance of the dislocation from the interface, measured along z."""
    max_stress: float = Field(default=1.0, gt=0, le=50)
    """The largest resolved shear stress on the glide plane, in GPa."""
    impact: Length = Field(default=0.0, ge=-1000, le=1000)
    """The x coordinate at which the glide plane meets the interface. The nearest lattice plane is used."""
    stress_tolerance: float = Field(default=0.02, ge=1e-3, le=0.5)
    """Relative tolerance of the critical stress."""
    max_steps: int = Field(default=600, ge=1, le=100_000)
    """Largest number of force calls."""
