"""The settings of a relaxation."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import Field, field_validator

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length

MAX_ATOMS = 6000
"""How far regions may grow by default with a potential. Such a core still relaxes within about a minute."""


class RelaxationSettings(Model):
    """How the core is relaxed. The defaults are those of the balanced protocol."""

    method: Literal['lbfgs', 'trust-region', 'sinclair', 'sinclair-cg', 'fixed'] = 'lbfgs'
    """The minimizer. ``lbfgs`` and ``trust-region`` are two names of the same method: it takes trust-region steps on a
    model that is learned from the force calls, and uses L-BFGS only to minimize that model. ``sinclair`` and
    ``sinclair-cg`` are Sinclair's cycle with L-BFGS or conjugate gradients. ``fixed`` holds region 3 fixed."""
    max_force: float = Field(default=0.005, gt=0)
    """The force tolerance: the largest remaining force component in regions 1 and 2, in eV/Å."""
    max_steps: int = Field(default=300, ge=1, le=1_000_000)
    """Largest number of force calls in one run of the relaxation."""
    max_step: Length = Field(default=0.4, gt=0, le=2)
    """Largest displacement of an atom in one step. With the methods ``sinclair``, ``sinclair-cg`` and ``fixed``, it is
    at most 0.2 Å."""
    max_recenterings: int = Field(default=3, ge=0, le=1000)
    """How many times the regions may be recentered on a core that approaches the edge of region 1."""
    subtract_surface_forces: bool | None = None
    """Whether to subtract the forces caused by the cluster's free surface. These forces are computed on the same
    cluster without the dislocation. By default, workflows subtract them only for DFT, and the Python function ``relax``
    does not subtract them."""
    shake: Length = Field(default=0.01, ge=0, le=0.5)
    """Size of the random displacements that break the symmetry of the starting structure."""
    seed: int = Field(default=0, ge=0)
    """Random seed for the displacements of ``shake``."""
    max_atoms: int | None = Field(default=None, ge=0, le=500_000)
    """The number of atoms up to which the regions may grow when the core dissociates. By default, workflows allow 6,000
    atoms with an interatomic potential. With DFT, and in the Python function ``relax``, the regions do not grow by
    default. If ``max_recenterings`` is 0, the regions never change."""
    estimate_error: bool = True
    """Estimate the error of a converged core. If the surface forces are subtracted, this takes two more force calls."""
    exterior: Literal['engine', 'fitted', 'harmonic'] | None = None
    """How the anharmonic forces beyond region 2 are computed. ``engine`` evaluates them on a cylinder with about five
    times as many atoms as the cluster. ``fitted`` takes them from a potential that is fitted to the engine's forces on
    the cluster. ``harmonic`` neglects them. By default, workflows use ``fitted`` with DFT and ``engine`` otherwise,
    whereas the Python function ``relax`` uses ``harmonic``. These forces are used only if ``method`` is ``lbfgs`` or
    ``trust-region``."""

    @field_validator('method')
    @classmethod
    def _stored_name(cls, method: str) -> str:
        """Keep one name for the default method, because the name is part of the keys by which results are reused."""
        return 'lbfgs' if method == 'trust-region' else method

    def _for_engine(self, *, is_dft: bool) -> Self:
        """Return the settings with the engine-dependent defaults filled in."""
        defaults = {
            'subtract_surface_forces': is_dft,
            'max_atoms': 0 if is_dft else MAX_ATOMS,
            'exterior': 'fitted' if is_dft else 'engine',
        }
        return self.model_copy(update={key: value for key, value in defaults.items() if getattr(self, key) is None})
