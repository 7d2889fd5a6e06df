"""The description of a straight dislocation."""

from __future__ import annotations

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Height, Length, Vector


class PartialDislocation(Model):
    """One partial of a dissociated dislocation."""

    burgers: Vector
    """Burgers vector of this partial."""
    center: tuple[Length, Length]
    """The x and z coordinates of this partial. A planar stacking fault joins it to the next partial in the list."""


class Dislocation(Model):
    """A straight dislocation along y. Give one of ``burgers``, ``burgers_xyz`` or ``partials``, or give only
    ``step``."""

    burgers: Vector | None = None
    """Burgers vector in crystal indices: the displacement gained on a right-handed circuit about +y. A partial Burgers
    vector gives a single partial with its stacking fault."""
    burgers_xyz: tuple[Length, Length, Length] | None = None
    """Burgers vector as Cartesian components along x, y and z. The nearest Burgers vector that the bicrystal allows is
    used."""
    partials: tuple[PartialDislocation, ...] = ()
    """The partials of the starting structure, in the order in which stacking faults join them. Their sum must be a
    Burgers vector that the bicrystal allows."""
    indices_of: Literal['lower', 'upper'] = 'lower'
    """The crystal to which the indices refer."""
    center: tuple[Length, Length] | None = None
    """The x and z coordinates of the dislocation. The regions are centered on this point. If partials are given, the
    default is their mean position. Otherwise the default is the position near the origin where the elastic field
    changes the bond lengths least. At an interface, this rule applies only to screws, single partials and twinning
    partials, and any other dislocation starts in the largest hole between the atoms."""
    step: Height | None = None
    """Step height of a disconnection: the rise of the interface along +x. If no Burgers vector is given, the shortest
    Burgers vector that is possible with this step is used."""
    stress: tuple[float, float, float, float, float, float] | None = None
    """Applied stress in the lower crystal in GPa, tension positive: xx, yy, zz, yz, xz, xy."""
    field: Literal['lattice', 'continuum'] = 'lattice'
    """How the far field is computed: from the harmonic lattice (``lattice``), or from anisotropic elasticity theory
    (``continuum``)."""
    periods: int = Field(default=1, ge=1, le=100)
    """The period of the core along the line, as a multiple of the shortest period. In a study file, it is set by the
    top-level key ``periods``."""

    @model_validator(mode='after')
    def _check(self) -> Self:
        given = [key for key in ('burgers', 'burgers_xyz', 'partials') if getattr(self, key)]
        if len(given) > 1:
            raise InputError(f'A dislocation cannot have both {given[0]} and {given[1]}. Remove one of these keys.')
        if not given and self.step is None:
            raise InputError('A dislocation needs a Burgers vector. Give burgers, burgers_xyz, partials or step.')
        return self

    def moved_to(self, center: tuple[float, float]) -> Self:
        """Return the same dislocation with another center. Its partials move with it."""
        old = center_of(self, center)
        moved = (tuple(np.subtract(center, old) + part.center) for part in self.partials)
        partials = [{'burgers': part.burgers, 'center': to} for part, to in zip(self.partials, moved, strict=True)]
        return self.model_validate({**self.model_dump(), 'center': center, 'partials': partials})


def center_of(dislocation: Dislocation, default: tuple[float, float] = (0.0, 0.0)) -> tuple[float, float]:
    """Return the center that is given, or else the partials' mean, or else ``default``."""
    x, z = dislocation.center or np.mean([part.center for part in dislocation.partials] or [default], axis=0)
    return x, z
