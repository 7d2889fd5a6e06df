"""What the user chooses about barriers and solutes."""

from __future__ import annotations

from typing import Any, Literal

from ase.data import atomic_names, atomic_numbers, chemical_symbols
from pydantic import Field, field_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model
from aiida_ilgf.inputs.notation import Length

VACANCY = 'vacancy'


class BarrierSettings(Model):
    """The minimum-energy path from the core to another one."""

    to: Literal['next'] | tuple[Length, Length] = 'next'
    """Where the path ends: the next equivalent position along +x, or the core that relaxes from a center [x, z]."""
    images: int = Field(default=9, ge=3, le=101)
    """Number of images, the two ends included. Give four or more for each hump."""
    max_steps: int = Field(default=60, ge=1, le=10_000)
    """Largest number of force calls for each image."""
    peierls_stress: bool = False
    """Also find the resolved shear stress at which the core starts to move along the path."""
    stress_tolerance: float = Field(default=0.02, ge=1e-4, le=0.5)
    """Relative tolerance of the search for the Peierls stress."""
    energy_tolerance: float | None = Field(default=None, gt=0)
    """An image is done when less than this is left to gain, in eV for each period, or when its forces are below
    ``relaxation.max_force``. The default is 0.2% of the barrier."""

    @field_validator('to', mode='before')
    @classmethod
    def _check_end(cls, value: Any) -> Any:
        if value != 'next' and not isinstance(value, list | tuple):
            raise InputError(f'{str(value)[:40]!r} is no end of a path. Give next, or a center [x, z] in Å.')
        return value


class SoluteSettings(Model):
    """Solutes on the sites around the core or, without a dislocation, beside the interface."""

    elements: tuple[str, ...] = Field(min_length=1, max_length=120)
    """Chemical symbols, or vacancy. Each is put on every site, one at a time."""
    sites: Literal['substitutional', 'interstitial'] = 'substitutional'
    """Whether a solute replaces an atom, or fills a hole between the atoms of the relaxed core."""
    radius: Length = Field(default=6.0, gt=0)
    """Largest distance of a site from the core or, without a dislocation, from the interface."""
    periods: int | None = Field(default=None, ge=1, le=100)
    """How many of the shortest periods the solutes are apart along the line. The default spans at least 7 Å."""
    hold_core: bool | None = None
    """Whether to keep the core from gliding along x. By default it is held only on sites where it would leave."""
    symmetry: bool = True
    """Compute only one of the sites that a symmetry of the relaxed core relates."""
    best: int | None = Field(default=None, ge=1)
    """Compute only this many distinct sites for each element: those that an estimate finds most attractive."""
    rank_by: Literal['surrogate', 'misfit'] | None = None
    """That estimate: a relaxation with the surrogate, which is the default if there is one, or the misfit volume."""
    max_running: int = Field(default=16, ge=1, le=10_000)
    """Largest number of sites that are relaxed side by side."""
    energy_tolerance: float = Field(default=0.001, gt=0)
    """A site is done when less than this is left to gain, in eV."""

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
        raise InputError(f'{str(typed)[:40]!r} is no element. {fix}')
    return name
