"""The description of a straight crack tip, and the checks of it that need no forces."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import numpy as np
from ase.units import GPa
from pydantic import Field, field_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length, Plane
from aiida_ilgf.lattice.bicrystal import Grains
from aiida_ilgf.lattice.crystal import Array
from aiida_ilgf.lattice.indices import plane_normal, spelled

MPA_SQRT_M = 100 * GPa
"""1 MPa√m in eV/Å³ times √Å."""

_LARGEST_K = 20.0
"""In MPa√m. This K would strain even diamond by a quarter at 1 nm from the tip."""
_PARALLEL = 0.1
"""Largest angle in degrees between planes that count as parallel."""


class Crack(Model):
    """A crack that extends from its tip toward −x, on a plane parallel to the interface, with its front along y."""

    k: Literal['griffith'] | tuple[float, float, float] = 'griffith'
    """The stress intensity factors K_I, K_II and K_III in MPa√m, or K_I alone. The default is Griffith's K_I."""
    trapping: bool = False
    """Also find the range of K in which the tip is trapped by the lattice, and how the tip responds above that
    range.
    """
    height: Length | None = Field(default=None, ge=-100, le=100)
    """The z coordinate of the crack plane, between two planes of atoms. The default is the weakest plane at the
    interface."""
    position: Length = Field(default=0.0, ge=-500, le=500)
    """The initial x coordinate of the tip."""
    plane: Plane | None = None
    """The crack plane, in indices of the lower crystal. It must be the plane of the interface, so this key serves only
    as a check."""
    reference_length: Length = Field(default=10.0, gt=0)
    """Distance ahead of the tip at which the three stress intensity factors are defined. It matters only for a crack
    between dissimilar crystals."""
    k_tolerance: float = Field(default=0.005, ge=1e-4, le=0.1)
    """Precision to which the ends of the trapping range are bracketed, as a fraction of Griffith's K."""

    @field_validator('k', mode='before')
    @classmethod
    def _three_factors(cls, k: Any) -> Any:
        if isinstance(k, str) and k == 'griffith':
            return k
        values = list(k) if isinstance(k, list | tuple | np.ndarray) else [k, 0, 0]
        try:
            factors = [np.nan if isinstance(value, bool) else float(value) for value in values]
        except (TypeError, ValueError, OverflowError):
            factors = []
        if len(factors) != 3 or not np.isfinite(factors).all():
            raise InputError('Give griffith, or K_I, K_II and K_III in MPa√m as a list such as [0.9, 0.1, 0].')
        if factors[0] <= 0:
            raise InputError(
                f'K_I is {factors[0]:g} MPa√m, which closes the crack, and faces in contact are not treated. '
                'Give a positive K_I.'
            )
        if (size := np.linalg.norm(factors)) > _LARGEST_K:
            raise InputError(
                f'K is {size:g} MPa√m, but bonds break at about 1 MPa√m. Give the local K at the tip, in MPa√m.'
            )
        return tuple(factors)


class PlacedCrack(Model):
    """A crack with all its parameters determined, which fix its far field and its Green's function."""

    periods: ClassVar[int] = 1
    k: tuple[float, float, float]
    """K_I, K_II and K_III of the far field in MPa√m."""
    height: float
    position: float
    """The x coordinate in Å up to which the harmonic lattice is cut."""
    reference_length: float
    resolved: float
    """The distance behind the tip, in Å, within which G treats each atom of the crack faces individually."""
    first_row: int = 0
    relaxation: tuple[tuple[float, float, float], ...] = ()
    """The displacements, in Å, of the rows from ``first_row`` on when the crack faces relax."""

    def face_moves(self, rows: Array) -> Array:
        """Return how far rows move when the faces relax, (N, 3) in Å."""
        place, table = rows - self.first_row, np.vstack([*self.relaxation, np.zeros(3)])
        return table[np.where((place >= 0) & (place < len(self.relaxation)), place, -1)]


def check_crack(crack: Crack, grains: Grains) -> None:
    """Refuse a plane that is not parallel to the interface."""
    if crack.plane is None:
        return
    normal = plane_normal(grains.axes[0], crack.plane, 'crack.plane')
    if (angle := np.degrees(np.arctan2(np.linalg.norm(normal[:2]), abs(normal[2])))) > _PARALLEL:
        raise InputError(
            f'The plane {spelled(crack.plane, "()")} is not parallel to the interface: they meet at {angle:.1f}°, and '
            'only cracks parallel to the interface are supported. Remove the key crack.plane or, for a single '
            'crystal, give the plane as interface.plane.',
            'crack.plane',
        )
