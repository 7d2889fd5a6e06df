"""Indices and lengths as crystallographers type them, and the base of all input models."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from aiida_ilgf.errors import InputError


class Model(BaseModel):
    """A frozen, checked set of inputs. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra='forbid', allow_inf_nan=False, use_attribute_docstrings=True)


def parse_indices(value: Any) -> tuple[float, ...]:
    """Return the three or four numbers of a plane or vector, with any prefactor multiplied in."""
    if not isinstance(value, str):
        return tuple(float(number) for number in value)
    match = re.fullmatch(r'\s*([\d/]*)\s*[\[(<{](.*)[\])>}]\s*', value)
    if match is None:
        raise InputError(f'Cannot read the indices {value!r}. Write them like [1 -2 1 0].')
    numbers = match[2].split() if ' ' in match[2] else re.findall(r'-?\d', match[2])
    return tuple(float(Fraction(match[1] or 1) * Fraction(number)) for number in numbers)


def parse_length(value: Any) -> float | str:
    """Return a length in Å as a number, or one in a relative unit as text such as ``4b``."""
    return value if isinstance(value, str) and value[-1] in 'bd' else float(value)


def in_angstrom(length: float | str, unit: float) -> float:
    """Return a parsed length in Å, given the size of its relative unit."""
    return float(length[:-1]) * unit if isinstance(length, str) else length


Plane = Annotated[tuple[float, ...], BeforeValidator(parse_indices)]
"""Miller or Miller-Bravais indices of a plane: whole numbers, not all zero."""

Direction = Annotated[tuple[float, ...], BeforeValidator(parse_indices)]
"""Indices of a direction: whole numbers, not all zero."""

Vector = Annotated[tuple[float, ...], BeforeValidator(parse_indices)]
"""Indices of a vector, whose length matters."""

Length = Annotated[float, BeforeValidator(parse_length)]
"""A length, held in Å."""

Radius = Annotated[float | str, BeforeValidator(parse_length)]
"""A positive length in Å, or in Burgers vectors as in ``4b``."""

Height = Annotated[float | str, BeforeValidator(parse_length)]
"""A signed length in Å, or in spacings of the lower crystal's lattice planes as in ``2d``."""
