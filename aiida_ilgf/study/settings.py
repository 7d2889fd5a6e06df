"""Settings of the stages that lead to the Green's function."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length

USUAL_RADII = (15.0, 27.0, 42.0)
"""Regions in Å that stand in for those which trials have yet to choose."""
USUAL_ACCURACY = 0.002


class ForceConstantSettings(Model):
    """How the force constants of the crystals and the interface are computed and combined. The defaults are those of
    the balanced protocol."""

    bulk_size: Length | None = Field(default=None, gt=0, le=200)
    """Smallest edge length of the bulk supercell. The default depends on the protocol and the engine."""
    interface_size: Length | None = Field(default=None, gt=0, le=200)
    """Smallest width of the interface supercell across the line. The default depends on the protocol and the engine."""
    amplitude: Length = Field(default=0.01, gt=0, le=0.2)
    """Size of each atomic displacement in the finite-displacement calculation."""
    elastic: Literal['check', 'constrain', 'skip'] | None = None
    """How the elastic constants from stress-strain calculations are used. ``check`` compares these stress-strain values
    with the elastic constants derived from the force constants. ``constrain`` adjusts the force constants to reproduce
    the stress-strain values. ``skip`` omits the stress-strain calculations. The default is ``check`` whenever the
    engine computes the bulk force constants."""
    region_tolerance: float = Field(default=1e-3, gt=0, lt=1)
    """The tolerance that sets the width of the interface zone. A layer counts as bulk if its force constants match the
    bulk values within this fraction of the largest interatomic force constant, and its atoms lie within this many Å of
    their bulk positions."""
    displacements: Literal['single', 'collective'] | None = None
    """Whether the atoms of the interface are displaced one at a time (``single``) or all at once (``collective``).
    Collective displacements take far fewer jobs. The default with DFT is collective."""
    line_size: Length | None = Field(default=None, ge=0, le=200)
    """Smallest length of the interface supercell along the line. With 0 the supercell is one period long, and the
    response to forces that vary along the line, as around a kink or a solute, is only approximate. With DFT, the
    default is 0. With other engines, it is ``interface_size`` if the study has kinks, solutes or a core of several
    periods, and 0 otherwise."""


class GreenSettings(Model):
    """How the Green's function is computed. The defaults are those of the balanced protocol."""

    method: Literal['exact', 'paper'] = 'exact'
    """The exact solution for the two half-crystals, or the procedure of Ghazisaeidi and Trinkle."""
    tolerance: float = Field(default=1e-7, gt=0, lt=1)
    """Largest error of the integration over kx, in Å²/eV."""
    reach: Length = Field(default=80.0, ge=5, le=2000)
    """Largest distance between sites for which the stored kx mesh is converged. A finer mesh is computed whenever
    larger distances are needed."""
    follow_unstable: int = Field(default=0, ge=0, le=100)
    """If the interface is unstable, its atoms are displaced along the unstable mode and relaxed again, at most this
    many times."""
