"""What the user chooses about kinks."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model

_STRONGEST = 90.0
"""About the ideal shear strength of diamond, in GPa."""


class KinkSettings(Model):
    """The kink pair by which the dislocation crosses its Peierls barrier, and the activation enthalpy under a shear
    stress."""

    method: Literal['atomistic', 'line_model'] | None = None
    """``atomistic`` relaxes a long dislocation that contains a kink pair. ``line_model`` is a line-tension model, which
    needs the Peierls potential and only four additional force calls. The default is ``line_model`` for DFT, and
    ``atomistic`` otherwise."""
    stresses: tuple[Annotated[float, Field(ge=0)], ...] | None = Field(default=None, max_length=50)
    """The resolved shear stresses in GPa at which the activation enthalpy is computed. They drive the dislocation
    toward ``barrier.to``. The default is a quarter, a half and three quarters of the Peierls stress."""
    periods: int | None = Field(default=None, ge=8, le=100_000)
    """The length of the line for the atomistic method, as a multiple of the shortest period. By default it is chosen
    for each stress, so that the kinks hardly interact with their periodic images."""
    energy_tolerance: float = Field(default=0.001, gt=0, le=1)
    """The convergence tolerance in eV for the energy of each kink pair, in the atomistic method."""
    max_memory: float | None = Field(default=None, gt=0)
    """The memory in GB that the atomistic method may use. The default is all the memory of the machine."""

    @field_validator('stresses', mode='before')
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value

    @field_validator('stresses')
    @classmethod
    def _check_unit(cls, stresses: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if (largest := max(stresses or [0])) > _STRONGEST:
            raise InputError(
                f'A shear stress of {largest:g} GPa exceeds the strength of any crystal. Give the stresses in GPa, '
                'not in MPa.'
            )
        return stresses

    def _for_engine(self, *, is_dft: bool) -> Self:
        """Return the settings with the method filled in."""
        return self.model_copy(update={'method': self.method or ('line_model' if is_dft else 'atomistic')})
