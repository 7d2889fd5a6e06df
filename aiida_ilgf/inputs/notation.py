"""Indices and lengths as crystallographers type them, and the types that input models are made of."""

from __future__ import annotations

import math
import re
import reprlib
import unicodedata
from decimal import Decimal
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, GetPydanticSchema, WithJsonSchema

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import IN_ANGSTROM, MINUS_SIGNS

ROUNDED_SUM = 2e-3
"""The tolerance on the sum of the first three of four indices, which is needed because 1/3 may be typed as 0.333."""

_Kind = Literal['plane', 'direction', 'vector']

_LARGEST_INDEX = 1000
_EXAMPLES = {'plane': '(1 0 -1 2)', 'direction': '[1 -2 1 0]', 'vector': '1/3 [1 -2 1 0]'}
_ANGLE_BRACKETS = str.maketrans('⟨〈‹⟩〉›', '<<<>>>')
_BAR = '\N{COMBINING OVERLINE}'
_DECIMAL = r'(?:[0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})(?:e[-+]?[0-9]{1,2})?'
_DIVISOR = r'/[1-9][0-9]{0,5}'
_INDEX = re.compile(rf'[-+]?(?!0[0-9]){_DECIMAL}(?:{_DIVISOR})?')
_BRACKETED = re.compile(rf'(.*?)(\[[^][]*\]|\([^()]*\)|<[^<>]*>|\{{[^{{}}]*\}}) ?({_DIVISOR})?')
_FACTOR = re.compile(rf'([-+]?)({_DECIMAL})?(a_?0?|c)?({_DIVISOR})?(a_?0?|c)?')
_LENGTH = re.compile(rf'([-+]?)({_DECIMAL})? ?([a-zåö]*)')
_UNITS = {
    **dict.fromkeys(['', 'å', 'a', 'aa', 'ang', 'angstrom', 'angstroms', 'ångström', 'ångstrom'], Decimal(1)),
    'nm': Decimal(10),
    'pm': Decimal('0.01'),
    'bohr': Decimal('0.529177210544'),
}


def _plain(text: str) -> str:
    """Return text in lower case, with single spaces and the ASCII forms of signs, fractions and brackets."""
    # Normalization would turn 1½ into 11/2 and 10² into 102.
    if len(text) > 200 or re.search(r'[0-9][¼-¾⅐-⅞]|[²³¹⁰-⁹]', text):
        return '?'
    text = unicodedata.normalize('NFKC', text).translate(MINUS_SIGNS).translate(_ANGLE_BRACKETS)
    return ' '.join(text.replace('\N{FRACTION SLASH}', '/').replace('\N{COMBINING MACRON}', _BAR).lower().split())


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e20  # type: ignore[operator]


def parse_indices(value: Any, kind: _Kind = 'vector') -> tuple[float, ...]:
    """Return the three or four numbers of a plane, direction or vector, with a vector's prefactor multiplied in."""
    try:
        factor, numbers = _read_indices(value, kind)
        _check_indices(numbers, kind)
    except InputError as error:
        raise InputError(f'{reprlib.repr(value)} is not a {kind}: {error}. Write it like {_EXAMPLES[kind]}.') from None
    if kind != 'vector':
        factor = Fraction(1 if factor > 0 else -1)
    return tuple(float(factor * number) for number in numbers)


def _read_indices(value: Any, kind: _Kind) -> tuple[Fraction, list[Fraction]]:
    value = value.tolist() if hasattr(value, 'tolist') else value
    if isinstance(value, list | tuple):
        if len(value) != 1:
            return Fraction(1), [_index(item) for item in value]
        value = value[0]  # YAML reads [1 -2 1 0] and [110] without quotes as a list of one item
    if not isinstance(value, str) and not (isinstance(value, int) and _is_number(value)):
        raise InputError('it is neither text nor a list of numbers')
    text = re.sub(r'\\(?:bar|overline) ?(?:\{([0-9]+)\}|([0-9]))', _barred, _plain(str(value)))
    factor, axis = Fraction(1), None
    if match := _BRACKETED.fullmatch(text):
        if (match[2][0] in '({') != (kind == 'plane'):
            raise InputError('( ) and { } hold planes, while [ ] and < > hold directions')
        text = match[2][1:-1].strip()
        factor, axis = _factor(match[1], match[3])
        if kind == 'plane' and (factor != 1 or axis):
            raise InputError('a plane takes no prefactor')
    numbers = [_index(word) for word in _words(text)]
    if axis == 'c' and any(numbers[:-1]):
        raise InputError('the prefactor c applies only to the c axis')
    return factor, numbers


def _barred(match: re.Match[str]) -> str:
    return ''.join(digit + _BAR for digit in match[1] or match[2])


def _factor(before: str, after: str | None) -> tuple[Fraction, str | None]:
    """Return the value of a prefactor such as ``a/2``, and the lattice constant that it names."""
    match = _FACTOR.fullmatch(re.sub(r'[ ()*·×]', '', before))
    if match is None or re.search(r'[0-9][ ()*·×]+[0-9.]', before) or (match[3] and match[5]):
        raise InputError('its prefactor or its brackets cannot be read')
    factor = Fraction(match[1] + (match[2] or '1')) / int((match[4] or '/1')[1:]) / int((after or '/1')[1:])
    if not 1 / _LARGEST_INDEX**2 <= abs(factor) <= _LARGEST_INDEX:
        raise InputError('its prefactor is zero or out of range')
    return factor, match[3] or match[5]


def _words(text: str) -> list[str]:
    """Split indices at commas, else at spaces, else into single digits."""
    if ',' in text or ' ' in text:
        return text.split(',' if ',' in text else ' ')
    digit = rf'[-+]?[0-9]{_BAR}?'
    if not re.fullmatch(f'(?:{digit})+', text):
        raise InputError('its indices or its brackets cannot be read')
    return re.findall(digit, text)


def _index(word: Any) -> Fraction:
    if _is_number(word):
        return Fraction(float(word))
    text = _plain(word) if isinstance(word, str) else ''
    if re.fullmatch(f'(?:[0-9]{_BAR})+', text):
        text = '-' + text.replace(_BAR, '')
    if not _INDEX.fullmatch(text):
        raise InputError(f'{reprlib.repr(word)} is not one number, so the indices are ambiguous')
    number, _, divisor = text.partition('/')
    return Fraction(number) / int(divisor or 1)


def _check_indices(numbers: list[Fraction], kind: _Kind) -> None:
    if len(numbers) not in (3, 4):
        raise InputError(f'it needs three or four indices separated by spaces, but has {len(numbers)}')
    if not any(numbers):
        raise InputError('all its indices are zero')
    if max(map(abs, numbers)) > _LARGEST_INDEX ** (2 if kind == 'vector' else 1):
        raise InputError('its indices are too large')
    if kind != 'vector' and any(number.denominator != 1 for number in numbers):
        raise InputError('its indices must be whole numbers')
    if len(numbers) == 4 and abs(math.fsum(numbers[:3])) > ROUNDED_SUM:
        raise InputError(
            'the first three of four indices must add up to zero. Check the signs, and use spaces if an index has '
            'two digits'
        )


def parse_length(value: Any, relative: str = '') -> float | str:
    """Return a length in Å as a number, or one in the unit ``relative`` as text such as ``4b``."""
    if _is_number(value):
        return float(value)
    match = _LENGTH.fullmatch(_plain(value)) if isinstance(value, str) else None
    if match and relative and match[3] == relative:
        return repr(float(match[1] + (match[2] or '1'))).removesuffix('.0') + relative
    # A is an ångström, but 4a may mean four lattice constants.
    if match and match[2] and match[3] in _UNITS and not (match[3] == 'a' and 'a' in value):
        # Decimal arithmetic gives 0.35 nm and 3.5 Å the same bits, so that they share AiiDA's cache.
        return parse_length(float(Decimal(match[1] + match[2]) * _UNITS[match[3]]))
    forms = f'3.5, 3.5 Å, 0.35 nm or 4{relative}' if relative else '3.5, 3.5 Å or 0.35 nm'
    raise InputError(f'{reprlib.repr(value)} is not a length. Write it like {forms}.')


def _parse_radius(value: Any) -> float | str:
    radius = parse_length(value, 'b')
    if not 0 < in_angstrom(radius, 1.0) < math.inf:
        raise InputError(f'{value!r} is not a radius. Give a positive length.')
    return radius


def in_angstrom(length: float | str, unit: float) -> float:
    """Return a parsed length in Å, given the size of its relative unit."""
    return float(length[:-1]) * unit if isinstance(length, str) else length


def _indices_schema(kind: _Kind) -> WithJsonSchema:
    items = {'type': ['number', 'string']}
    types = ['string', 'integer', 'array', *(['object'] if kind == 'plane' else [])]  # to YAML, {1 1 1} is a mapping
    return WithJsonSchema({'format': kind, 'type': types, 'items': items, 'maxItems': 4})


def _length_schema(name: str) -> GetPydanticSchema:
    def schema(core: Any, handler: Any) -> dict[str, Any]:
        bounds = {key: value for key, value in handler(core).items() if key.lower().endswith(('minimum', 'maximum'))}
        return {'format': name, 'type': ['number', 'string'], **bounds}

    return GetPydanticSchema(get_pydantic_json_schema=schema)


Plane = Annotated[tuple[float, ...], BeforeValidator(partial(parse_indices, kind='plane')), _indices_schema('plane')]
"""Miller or Miller-Bravais indices of a plane: whole numbers, not all zero."""

Direction = Annotated[
    tuple[float, ...], BeforeValidator(partial(parse_indices, kind='direction')), _indices_schema('direction')
]
"""Indices of a direction: whole numbers, not all zero."""

Vector = Annotated[tuple[float, ...], BeforeValidator(parse_indices), _indices_schema('vector')]
"""Indices of a vector, whose length matters."""

Length = Annotated[float, BeforeValidator(parse_length), _length_schema('length'), IN_ANGSTROM]
"""A length, held in Å."""

Radius = Annotated[float | str, BeforeValidator(_parse_radius), _length_schema('radius')]
"""A positive length in Å, or in Burgers vectors as in ``4b``."""

Height = Annotated[float | str, BeforeValidator(partial(parse_length, relative='d')), _length_schema('height')]
"""A signed length in Å, or in spacings of the lower crystal's lattice planes as in ``2d``."""
