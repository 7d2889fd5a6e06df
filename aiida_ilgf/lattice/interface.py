"""The description of a planar interface."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Direction, Length, Plane, Vector

IntegerRow = tuple[int, int, int]
Row = tuple[float, float, float]


class Side(Model):
    """One side of an interface by the relation F [a1 a2 a3] M = [T1 T2 T3], with vectors as columns."""

    M: tuple[IntegerRow, IntegerRow, IntegerRow]
    """Integer matrix, row by row. Its first two columns give t1 and t2, and t2 is the line."""
    F: tuple[Row, Row, Row] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    """Deformation gradient in the crystal's Cartesian axes, row by row."""


class Interface(Model):
    """A planar interface. Give twin, tilt, twist, fault, plane, or lower with upper; none is a perfect crystal."""

    twin: Plane | None = None
    """Plane of a coherent twin."""
    operation: Literal['mirror', 'rotation'] = 'mirror'
    """What makes the twin: the mirror in its plane, or a half turn about its normal. If this is left out, a
    compound without an inversion center takes the one that keeps its bonds better."""
    tilt: Plane | None = None
    """Plane of a grain boundary in the lower crystal. It is symmetric unless upper_plane is given."""
    fault: Plane | None = None
    """Plane of a stacking fault."""
    shift: Vector | None = None
    """Displacement of the upper crystal at a stacking fault. A part along the normal adds or removes planes."""
    plane: Plane | None = None
    """Plane z = 0 in the lower crystal of a two-phase interface, of a given bicrystal, or of a perfect crystal."""
    upper_plane: Plane | None = None
    """The interface plane in the upper crystal. Two phases default to the lower crystal's indices."""
    upper_line: Direction | None = None
    """The line direction in the upper crystal. It defaults to the lower crystal's indices."""
    lower: Side | None = None
    """M and F of the lower crystal."""
    upper: Side | None = None
    """M and F of the upper crystal."""
    max_strain: float = Field(default=0.02, gt=0, le=0.2)
    """Largest principal strain that either crystal may take so that the two fit."""
    strain_share: float = Field(default=0.5, ge=0, le=1)
    """Part of the misfit that the lower crystal takes. 0 makes it a rigid substrate."""
    thickness: Length = Field(default=40.0, ge=4, le=500)
    """Thickness of each of the two grains in the periodic cell."""
    shifts: tuple[int, int] = (6, 2)
    """Grid of in-plane shifts, across and along the line, tried for grain boundaries and two phases."""
    candidates: int = Field(default=24, ge=1, le=1000)
    """Largest number of starting structures to relax. The least crowded ones go first."""
    shake: Length = Field(default=0.05, ge=0, le=0.5)
    """Size of the random displacements that break the starting structure's symmetry."""
    seed: int = Field(default=0, ge=0)
    """Seed of the shake."""
    height: Length | None = None
    """Rough height of the wanted interface in a given bicrystal. The default is the one nearest its middle."""
    twist: Plane | None = None
    """Plane of a twist boundary."""
    angle: float | None = Field(default=None, gt=-360, lt=360)
    """Angle of a twist boundary in degrees. The nearest coincidence up to Σ100 is taken, if it lies within 0.5°. The
    upper crystal turns right-handed about the normal, unless the mirror image of that boundary repeats sooner along
    the line."""

    @model_validator(mode='after')
    def _check(self) -> Self:
        named = [key for key in ('twin', 'tilt', 'twist', 'fault', 'plane', 'lower') if getattr(self, key) is not None]
        if len(named) > 1:
            raise InputError(f'An interface cannot have both {named[0]} and {named[1]}. Keep one.')
        if (self.lower is None) != (self.upper is None):
            raise InputError('M and F are needed for both sides. Give lower and upper.')
        if self.shift is not None and named not in ([], ['fault'], ['plane']):
            search = ' To search a grid of shifts, give its plane as tilt.' if self.twin else ''
            raise InputError(
                'Only a stacking fault takes a shift. The rigid shift of any other interface is found by relaxing it, '
                f'so remove this key.{search} To start from a shift of your own, give the structure as bicrystal.',
                'shift',
            )
        if (self.fault is None) != (self.shift is None):
            raise InputError('A stacking fault needs its plane and its vector. Give fault and shift together.')
        if (self.twist is None) != (self.angle is None):
            raise InputError('A twist boundary needs its plane and its angle. Give twist and angle together.')
        if (self.upper_plane or self.upper_line) and not (self.tilt or self.plane):
            raise InputError('upper_plane and upper_line belong to tilt or plane. Add one of those.')
        if not all(1 <= count <= 100 for count in self.shifts):
            raise InputError('The grid of shifts needs two counts from 1 to 100.', 'shifts')
        return self

    @property
    def indices(self) -> tuple[float, ...] | None:
        """The interface plane in the lower crystal, under whichever key it was given."""
        return self.twin or self.tilt or self.twist or self.fault or self.plane


InterfaceLike = Interface | Mapping[str, Any]
"""An interface, or its keys as in a study file."""
