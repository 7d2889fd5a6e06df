"""What the user chooses about a relaxation."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length

MAX_ATOMS = 6000
"""How far regions may grow by default with a potential. Such a core still relaxes within about a minute."""


class RelaxationSettings(Model):
    """How the core is relaxed. The defaults are those of the balanced protocol."""

    method: Literal['lbfgs', 'sinclair', 'sinclair-cg', 'fixed'] = 'lbfgs'
    """L-BFGS on a learned model, Sinclair's cycle with L-BFGS or conjugate gradients, or fixed boundaries."""
    max_force: float = Field(default=0.005, gt=0)
    """Largest force component left in regions 1 and 2, in eV/Å."""
    max_steps: int = Field(default=300, ge=1, le=1_000_000)
    """Largest number of force calls in one run."""
    max_step: Length = Field(default=0.4, gt=0, le=2)
    """Farthest that an atom moves in one step. Only the default method goes beyond 0.2 Å."""
    max_recenterings: int = Field(default=3, ge=0, le=1000)
    """How many times the regions may follow a core that nears the edge of region 1."""
    subtract_surface_forces: bool | None = None
    """Subtract the forces on the undislocated cluster. By default a workflow does so for DFT, and ``relax`` never."""
    shake: Length = Field(default=0.01, ge=0, le=0.5)
    """Size of the random displacements that break the symmetry of the start."""
    seed: int = Field(default=0, ge=0)
    """Seed of the shake."""
    max_atoms: int | None = Field(default=None, ge=0, le=500_000)
    """Up to how many atoms the regions may grow with a core that splits. By default a workflow allows 6,000 for a
    potential, and no growth for DFT, nor does ``relax``. With max_recenterings at 0 the regions stay as they are."""
    estimate_error: bool = True
    """State the error of a converged core. Where the surface's forces are subtracted, that takes two force calls."""
    exterior: Literal['engine', 'fitted', 'harmonic'] | None = None
    """Where the anharmonic forces beyond region 2 come from: the engine on a cylinder about five times as large, a
    potential that is fitted to the engine's forces on the cluster, or nowhere. By default a workflow takes the engine
    if it is cheap and the fit for DFT, and ``relax`` leaves them out. Only the default method uses them."""

    def _for_engine(self, *, is_dft: bool) -> Self:
        """Return the settings with the choices that are left to the engine made."""
        defaults = {
            'subtract_surface_forces': is_dft,
            'max_atoms': 0 if is_dft else MAX_ATOMS,
            'exterior': 'fitted' if is_dft else 'engine',
        }
        return self.model_copy(update={key: value for key, value in defaults.items() if getattr(self, key) is None})
