"""The base class of all input models. It accepts variant spellings, validates values strictly, and gives plain
errors.
"""

from __future__ import annotations

import difflib
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from aiida_ilgf.errors import InputError

MINUS_SIGNS = dict.fromkeys(map(ord, '\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d'), '-')
"""Translation table for the dashes that word processors and PDF files use as a minus sign."""

IN_ANGSTROM = 'Å'
"""The mark of an annotated type that holds a length."""

_UNIT = re.compile(r'\bin ((?:[GM]Pa|eV|mJ|Ry|1/Å|Å|μB|[kG]B|degrees|seconds)[\w/√]*(?: per (?:atom|period))?)')
"""How the docstring of a key states its unit."""

_EXPECTED = {
    'model_type': 'a mapping of keys to values',
    'dict_type': 'a mapping of keys to values',
    'tuple_type': 'a list, such as [1, 2]',
    'list_type': 'a list, such as [1, 2]',
    'float_type': 'a number',
    'float_parsing': 'a number with a decimal point and no unit',
    'finite_number': 'a finite number',
    'int_type': 'a whole number',
    'int_parsing': 'a whole number',
    'int_from_float': 'a whole number',
    'bool_type': 'true or false',
    'bool_parsing': 'true or false',
    'string_type': 'text, in quotes',
    'literal_error': '{expected}',
    'greater_than': 'more than {gt:.10g}{unit}',
    'greater_than_equal': 'at least {ge:.10g}{unit}',
    'less_than': 'less than {lt:.10g}{unit}',
    'less_than_equal': 'at most {le:.10g}{unit}',
    'too_short': 'at least {min_length} values',
    'too_long': 'at most {max_length} values',
}


class Model(BaseModel):
    """An immutable, validated set of inputs.

    Keys and enumerated values may be in any letter case. Bad input raises one `InputError`, whose message starts
    with the path of the key at fault.
    """

    model_config = ConfigDict(frozen=True, extra='forbid', allow_inf_nan=False, use_attribute_docstrings=True)

    def __init__(self, /, **data: Any) -> None:
        with _as_input_error(type(self)):
            super().__init__(**data)

    # Without this mark pydantic would build nested models through __init__, and lose the validation context.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def model_validate(cls, obj: Any, **options: Any) -> Self:
        """Return the model of a mapping, such as one that ``model_dump`` made."""
        with _as_input_error(cls):
            return super().model_validate(obj, **options)

    @classmethod
    def respelled(cls, data: Mapping[Any, Any]) -> dict[str, Any]:
        """Return a mapping with its keys spelled as this model's are, and refuse unknown or repeated ones."""
        result = {}
        for typed, value in data.items():
            key = _matching(str(typed), cls.model_fields)
            if key is None:
                raise _located([str(typed)[:80]], InputError(f'This key is unknown. {_suggestion(str(typed), cls)}'))
            if key in result:
                raise _located([key], InputError('This key is repeated with a different spelling. Keep one.'))
            result[key] = value
        return result

    @classmethod
    def section(cls, key: str) -> type[Model] | None:
        """Return the model that a key holds, if it holds one."""
        return next((leaf for leaf in _leaves(cls, key) if isinstance(leaf, type) and issubclass(leaf, Model)), None)

    @model_validator(mode='before')
    @classmethod
    def _as_typed(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        return {
            key: _normalized(value, _leaves(cls, key), key)
            for key, value in cls.respelled(data).items()
            # A section whose lines are all commented out is empty, and takes its default.
            if value is not None or type(None) in _leaves(cls, key)
        }


@contextmanager
def under_key(key: str) -> Iterator[None]:
    """Put ``key`` at the start of the key path of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise _located([key], error) from None


def merged(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return the recursive merge of two nested mappings, in which ``overrides`` takes precedence."""
    result = dict(base)
    for key, value in overrides.items():
        both = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        result[key] = merged(base[key], value) if both else value
    return result


def _located(path: Iterable[str | int], error: InputError) -> InputError:
    parts = [*path]
    if error.key:
        if parts[-1:] == [error.key.partition('[')[0]]:  # a validator may name its own key
            parts.pop()
        parts.append(error.key)
    key = ''.join(f'[{part}]' if isinstance(part, int) else f'.{part}' for part in parts).removeprefix('.')
    message = str(error).removeprefix(f'{error.key}: ')
    return InputError(f'{key}: {message}', key) if key else InputError(message)


@contextmanager
def _as_input_error(model: type[Model]) -> Iterator[None]:
    try:
        yield
    except ValidationError as failure:
        error, *others = failure.errors(include_url=False)
        if error['loc'] and _names_a_type(error['loc'][-1]):
            # Of a union's members, the one that got furthest into the value is the one that was meant.
            members = [other for other in others if other['loc'][: len(error['loc']) - 1] == error['loc'][:-1]]
            error = max([error, *members], key=lambda member: len(member['loc']))
        path, context = [part for part in error['loc'] if not _names_a_type(part)], error.get('ctx', {})
        found = reprlib.repr(error['input'])
        if isinstance(context.get('error'), InputError):
            cause = context['error']
        elif error['type'] == 'missing' and path and isinstance(path[-1], int):
            path.pop()
            cause = InputError(f'The list {found} is too short. Give all its values, with commas between them.')
        elif error['type'] == 'missing':
            cause = InputError('This key is required. Add it.')
        elif error['type'] in _EXPECTED:
            unit = _unit_at(model, path)
            text = _EXPECTED[error['type']].format(**context, unit=unit and f' {unit}')
            text += f'. The value is in {unit}' * bool(unit and error['type'] == 'float_parsing')
            cause = InputError(f'{found} is not allowed here. Give {text}.')
        else:
            cause = InputError(f'{found} is not allowed here. {error["msg"].removeprefix("Value error, ")}.')
        raise _located(path, cause) from None


def _unit_at(model: type[Model], path: Iterable[str | int]) -> str:
    """Return the unit of the value at the end of a path of keys, or no text if it has none."""
    for key in (part for part in path if isinstance(part, str) and part in model.model_fields):
        if section := model.section(key):
            model = section
            continue
        field = model.model_fields[key]
        marks = [*field.metadata, *(mark for part in get_args(field.annotation) for mark in get_args(part))]
        if IN_ANGSTROM in marks:
            return IN_ANGSTROM
        return match[1] if (match := _UNIT.search(' '.join((field.description or '').split()))) else ''
    return ''


def _names_a_type(part: str | int) -> bool:
    """Tell whether a part of pydantic's error location is the member of a union, and not a key."""
    return isinstance(part, str) and (part in ('bool', 'int', 'float', 'str') or part.endswith(']'))


def _folded(word: str) -> str:
    word = word.strip().lower().replace('-', '_').replace(' ', '_')
    return word.replace('centre', 'center').replace('centring', 'centering')


def _matching(word: str, names: Iterable[str]) -> str | None:
    """Return the name of which ``word`` is a spelling."""
    return word if word in names else next((name for name in names if _folded(name) == _folded(word)), None)


def _suggestion(word: str, model: type[Model]) -> str:
    for key in model.model_fields:
        if (section := model.section(key)) and len(word) > 1 and _matching(word, section.model_fields):
            return f'It belongs under {key}: check the indentation.'
    names = {_folded(name): name for name in model.model_fields}
    near = difflib.get_close_matches(_folded(word[:80]), names, 1)
    return f'Did you mean {names[near[0]]}?' if near else f'The keys here are {", ".join(model.model_fields)}.'


@cache
def _leaves(model: type[Model], key: str) -> tuple[Any, ...]:
    """Return the plain types and the enumerated values of which a key's type is made."""

    def walk(annotation: Any) -> list[Any]:
        origin, arguments = get_origin(annotation), get_args(annotation)
        if origin is Literal:
            return list(arguments)
        if origin is Annotated:
            return walk(arguments[0])
        return [leaf for part in arguments if part is not ... for leaf in walk(part)] if origin else [annotation]

    return tuple(walk(model.model_fields[key].annotation))


def _normalized(value: Any, leaves: tuple[Any, ...], key: str) -> Any:
    """Return a value with enumerated words and minus signs as pydantic expects them."""
    numeric = set(leaves) <= {int, float, type(None)}
    if numeric and isinstance(value, list | tuple):
        return [_normalized(item, leaves, key) for item in value]
    if numeric and isinstance(value, bool):  # pydantic would read it as 0 or 1
        raise InputError(f'{str(value).lower()} is not allowed here. Give a number.', key)
    if isinstance(value, str):
        words = [leaf for leaf in leaves if isinstance(leaf, str)]
        return value.translate(MINUS_SIGNS) if numeric else _matching(value, words) or value
    return value
