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
    """The orientation and strain of one crystal, defined by the relation F [a1 a2 a3] M = [T1 T2 T3], with vectors as
    columns."""

    M: tuple[IntegerRow, IntegerRow, IntegerRow]
    """Integer matrix, row by row. Its first two columns give the two periodic vectors of the interface, of which the
    second lies along the line."""
    F: tuple[Row, Row, Row] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    """Deformation gradient in the crystal's Cartesian axes, row by row."""


class Interface(Model):
    """A planar interface. Give one of ``twin``, ``tilt``, ``twist``, ``fault`` or ``plane``, or give both ``lower`` and
    ``upper``. With none of these keys, the crystal is perfect."""

    twin: Plane | None = None
    """Plane of a coherent twin."""
    operation: Literal['mirror', 'rotation'] = 'mirror'
    """The symmetry operation that makes the twin: a mirror in the twin plane, or a 180° rotation about its normal. For
    a compound without an inversion center, the default is the operation that better preserves the bonds."""
    tilt: Plane | None = None
    """Plane of a grain boundary, in indices of the lower crystal. The boundary is symmetric unless ``upper_plane`` is
    given."""
    fault: Plane | None = None
    """Plane of a stacking fault."""
    shift: Vector | None = None
    """Displacement of the upper crystal at a stacking fault. A component along the normal adds or removes planes."""
    plane: Plane | None = None
    """The plane z = 0, in indices of the lower crystal. Use it for a two-phase interface, for a structure given under
    ``bicrystal``, or for a perfect crystal."""
    upper_plane: Plane | None = None
    """The interface plane in the upper crystal. For two phases, the default is the same indices as in the lower
    crystal."""
    upper_line: Direction | None = None
    """The line direction in the upper crystal. The default is the same indices as in the lower crystal."""
    lower: Side | None = None
    """The matrices M and F of the lower crystal."""
    upper: Side | None = None
    """The matrices M and F of the upper crystal."""
    max_strain: float = Field(default=0.02, gt=0, le=0.2)
    """Largest principal strain that may be applied to either crystal to match the two lattices."""
    strain_share: float = Field(default=0.5, ge=0, le=1)
    """Fraction of the misfit strain that is applied to the lower crystal. With 0, the lower crystal is a rigid
    substrate."""
    thickness: Length = Field(default=40.0, ge=4, le=500)
    """Thickness of each of the two grains in the periodic cell. A protocol may set another default."""
    shifts: tuple[int, int] = (6, 2)
    """The numbers of rigid in-plane shifts to try across the line and along the line, in the search for the structure
    of a grain boundary or a two-phase interface."""
    candidates: int = Field(default=24, ge=1, le=1000)
    """Largest number of starting structures to relax. Those in which the atoms overlap least are taken first."""
    shake: Length = Field(default=0.05, ge=0, le=0.5)
    """Size of the random displacements that break the starting structure's symmetry."""
    seed: int = Field(default=0, ge=0)
    """Random seed for the displacements of ``shake``."""
    height: Length | None = None
    """The approximate z coordinate of the interface to use, if the structure under ``bicrystal`` contains several. The
    default is the interface nearest to the middle of the structure."""
    twist: Plane | None = None
    """Plane of a twist boundary."""
    angle: float | None = Field(default=None, gt=-360, lt=360)
    """Angle of a twist boundary in degrees. The nearest coincidence angle up to Σ100 is used, and must lie within 0.5°.
    The upper crystal is rotated about the normal by the right-hand rule. If the rotations by +angle and −angle give
    mirror-image boundaries, the boundary with the shorter period along ``line`` is used."""

    @model_validator(mode='after')
    def _check(self) -> Self:
        named = [key for key in ('twin', 'tilt', 'twist', 'fault', 'plane', 'lower') if getattr(self, key) is not None]
        if len(named) > 1:
            raise InputError(f'An interface cannot have both {named[0]} and {named[1]}. Remove one of these keys.')
        if (self.lower is None) != (self.upper is None):
            raise InputError(
                'The matrices are given for only one of the two crystals. Give both keys, lower and upper.'
            )
        if self.shift is not None and named not in ([], ['fault'], ['plane']):
            search = (
                ' To search a grid of shifts, give the twin plane under the key "tilt" instead of twin.'
                if self.twin
                else ''
            )
            raise InputError(
                'Only a stacking fault takes a shift. The rigid shift of any other interface is found by relaxing it, '
                f'so remove this key.{search} To start from your own shift, give the structure under the key '
                '"bicrystal".',
                'shift',
            )
        if (self.fault is None) != (self.shift is None):
            raise InputError('A stacking fault needs its plane and its vector. Give both keys, fault and shift.')
        if (self.twist is None) != (self.angle is None):
            raise InputError('A twist boundary needs its plane and its angle. Give both keys, twist and angle.')
        if (self.upper_plane or self.upper_line) and not (self.tilt or self.plane):
            raise InputError(
                'The keys upper_plane and upper_line need the key "tilt" or the key "plane". Add one of them.'
            )
        if not all(1 <= count <= 100 for count in self.shifts):
            raise InputError(
                'The numbers of shifts across the line and along the line must each be from 1 to 100.', 'shifts'
            )
        return self

    @property
    def indices(self) -> tuple[float, ...] | None:
        """The interface plane in the lower crystal, under whichever key it was given."""
        return self.twin or self.tilt or self.twist or self.fault or self.plane


InterfaceLike = Interface | Mapping[str, Any]
"""An interface, or its keys as in a study file."""
