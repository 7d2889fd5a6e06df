"""Settings of the three computed stages. A value of ``None`` leaves the choice to the protocol."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from aiida_ilgf.lattice.notation import Length, Model


class ForceConstantSettings(Model):
    """How force constants are computed and joined. The protocol sets whatever is left out."""

    bulk_size: Length | None = Field(default=None, gt=0, le=200)
    """Smallest edge of the bulk supercell."""
    interface_size: Length | None = Field(default=None, gt=0, le=200)
    """Smallest width of the interface supercell across the line."""
    amplitude: Length | None = Field(default=None, gt=0, le=0.2)
    """Length of each displacement."""
    elastic: Literal['check', 'constrain', 'skip'] | None = None
    """Whether stress-strain elastic constants are compared with the force constants, imposed on them, or left out."""
    region_tolerance: float | None = Field(default=None, gt=0, lt=1)
    """Relative difference from the bulk below which a layer counts as bulk, and so lies outside region I."""


class GreenSettings(Model):
    """How the Green's function is computed. The protocol sets whatever is left out."""

    method: Literal['exact', 'paper'] | None = None
    """Exact half-crystals, or the procedure of Ghazisaeidi and Trinkle."""
    tolerance: float | None = Field(default=None, gt=0, lt=1)
    """Largest error of the quadrature in Å²/eV."""
    follow_unstable: int | None = Field(default=None, ge=0, le=100)
    """How many times to follow an unstable mode of the interface and relax again."""


class RelaxationSettings(Model):
    """How the core is relaxed. The protocol sets whatever is left out."""

    method: Literal['lbfgs', 'sinclair', 'sinclair-cg', 'fixed'] | None = None
    """L-BFGS with the Green's function, Sinclair's cycle with region 1 fully or partly relaxed, or fixed boundaries."""
    max_force: float | None = Field(default=None, gt=0)
    """Largest force component left in regions 1 and 2, in eV/Å."""
    max_steps: int | None = Field(default=None, ge=1, le=1_000_000)
    """Largest number of force calls."""
    max_step: Length | None = Field(default=None, gt=0, le=2)
    """Farthest that an atom moves in one step."""
    max_recenterings: int | None = Field(default=None, ge=0, le=1000)
    """How many times the regions may follow a core that nears the edge of region 1."""
    subtract_surface_forces: bool | None = None
    """Subtract the forces on the undislocated cluster, as DFT needs."""
    shake: Length | None = Field(default=None, ge=0, le=0.5)
    """Size of the random displacements that break the symmetry of the start."""
    seed: int | None = Field(default=None, ge=0)
    """Seed of the shake."""
