"""The settings of barriers and solutes."""

from __future__ import annotations

from typing import Any, Literal

from ase.data import atomic_names, atomic_numbers, chemical_symbols
from pydantic import Field, field_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length

VACANCY = 'vacancy'


class BarrierSettings(Model):
    """The minimum-energy path from the relaxed core to a second core."""

    to: Literal['next'] | tuple[Length, Length] = 'next'
    """Where the path ends: the next equivalent position along +x, or the core that is obtained by relaxing the
    dislocation at the position [x, z]."""
    images: int = Field(default=9, ge=3, le=101)
    """Number of images, including the two ends. Use at least four for each maximum along the path."""
    max_steps: int = Field(default=60, ge=1, le=10_000)
    """Largest number of force calls for each image."""
    peierls_stress: bool = False
    """Also find the resolved shear stress at which the core starts to move along the path."""
    stress_tolerance: float = Field(default=0.02, ge=1e-4, le=0.5)
    """Relative tolerance of the search for the Peierls stress."""
    energy_tolerance: float | None = Field(default=None, gt=0)
    """The energy tolerance in eV per period. An image is converged when further relaxation is expected to lower its
    energy by less than this tolerance, or when its forces are below ``relaxation.max_force``. The highest image always
    needs forces below ``max_force``. The default is 0.2% of the barrier."""

    @field_validator('to', mode='before')
    @classmethod
    def _check_end(cls, value: Any) -> Any:
        if value != 'next' and not isinstance(value, list | tuple):
            raise InputError(
                f'{str(value)[:40]!r} is not a valid end point. Give the word next, or a center [x, z] in Å.'
            )
        return value


class SoluteSettings(Model):
    """The binding energies of solutes at the sites around the core. If the study has no dislocation, the sites are
    those near the interface."""

    elements: tuple[str, ...] = Field(min_length=1, max_length=120)
    """Chemical symbols, or ``vacancy``. Each solute is placed on every site, one site at a time."""
    sites: Literal['substitutional', 'interstitial'] = 'substitutional'
    """Whether a solute replaces an atom, or occupies an interstitial site of the relaxed core."""
    radius: Length = Field(default=6.0, gt=0)
    """Largest distance of a site from the core, or from the interface if the study has no dislocation."""
    periods: int | None = Field(default=None, ge=1, le=100)
    """The spacing of the solutes along the line, as a multiple of the shortest period. The default is the smallest
    multiple that puts the solutes at least 7 Å apart."""
    hold_core: bool | None = None
    """Whether to constrain the core against glide along x. By default, the core is first constrained and then
    released. If it then glides away, the binding energy of the constrained state is reported."""
    symmetry: bool = True
    """If several sites are equivalent by the symmetry of the relaxed core, compute only one of them."""
    best: int | None = Field(default=None, ge=1)
    """Compute only this many distinct sites for each element. The sites with the strongest estimated binding are
    chosen, and ``rank_by`` sets how the binding is estimated."""
    rank_by: Literal['surrogate', 'misfit'] | None = None
    """How the sites are ranked for ``best``. ``surrogate`` relaxes each site with the surrogate, and is the default if
    the study has a surrogate. ``misfit`` estimates the binding energy from the misfit volume of the solute."""
    max_running: int = Field(default=16, ge=1, le=10_000)
    """Largest number of sites that are relaxed at the same time."""
    energy_tolerance: float = Field(default=0.001, gt=0)
    """The energy tolerance in eV. A site is converged when further relaxation is expected to lower its energy by less
    than this tolerance."""

    @field_validator('elements', mode='before')
    @classmethod
    def _check_elements(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        return tuple(dict.fromkeys(map(_element, names))) if isinstance(names, list | tuple) else names

    @property
    def symbols(self) -> tuple[str, ...]:
        """The elements that the engine must know besides the crystals'."""
        return tuple(name for name in self.elements if name != VACANCY)


def _element(typed: Any) -> str:
    name = str(typed).strip().capitalize()
    if name in ('Vacancy', 'Vac', 'Va'):
        return VACANCY
    if not atomic_numbers.get(name):
        spelled = [symbol for symbol, full in zip(chemical_symbols, atomic_names, strict=True) if full and full == name]
        fix = f'Did you mean {spelled[0]}?' if spelled else 'Give a symbol such as Al, or vacancy.'
        raise InputError(f'{str(typed)[:40]!r} is not an element. {fix}')
    return name
