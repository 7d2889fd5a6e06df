"""A YAML reader that gives plain data, enforces size limits, and omits the implicit type conversions of YAML 1.1.

``0001`` is not octal, ``off`` is not false, ``12:00:00`` is not a number and ``1e-3`` is one. The data is built from
the parser's events, so no tag can construct an object and no nesting can exhaust the stack.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_ALIASED, MAX_DEPTH
from aiida_ilgf.inputs.text import UNDECODED, FilePath

_LOADER = getattr(yaml, 'CSafeLoader', yaml.SafeLoader)
_INTEGER = re.compile(r'0|[-+]?[1-9][0-9]{0,17}')
_FLOAT = re.compile(r'[-+]?(?:(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)')
_WORDS = {'': None, '~': None, 'null': None, 'true': True, 'false': False}
_PLAIN_TAGS = {None, '!', *(f'tag:yaml.org,2002:{name}' for name in ('str', 'seq', 'map'))}
_NUMBER_TAGS = {f'tag:yaml.org,2002:{name}' for name in ('int', 'float', 'bool', 'null')}


def parse_yaml(text: str, source: FilePath) -> Any:
    """Return the one document in ``text`` as dicts with text keys, lists and scalars. ``source`` names it in errors."""
    try:
        events = yaml.parse(text, Loader=_LOADER)
        builder = _Builder(events, source)
        documents = [builder.value(next(events), 0) for event in events if isinstance(event, yaml.DocumentStartEvent)]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        if 'nesting' in (error.problem or ''):  # the parser has a limit of its own
            raise InputError(
                f'{source}: the nesting is deeper than the limit of {MAX_DEPTH}. Check the brackets.'
            ) from None
        raise InputError(
            f'{source}, line {mark.line + 1 if mark else 1}: this is not valid YAML. Check that the file is complete, '
            'indent with spaces and not tabs, close every bracket, and put indices in quotes: "1/2 [1 1 0]".'
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f'{source} contains control characters. Save it as plain text in UTF-8.') from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1:
        raise InputError(f'{source} contains {len(documents)} YAML documents. Give exactly one.')
    return documents[0]


def _scalar(text: str) -> Any:
    if _FLOAT.fullmatch(text):
        return float(text)
    return int(text) if _INTEGER.fullmatch(text) else _WORDS.get(text.lower(), text)


class _Builder:
    """Turns events into values, and counts what aliases expand to."""

    def __init__(self, events: Iterator[Any], source: FilePath) -> None:
        self.events, self.source = events, source
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # value, its size, its depth
        self.size = self.aliased = self.deepest = 0

    def refuse(self, event: Any, message: str, key: str | None = None) -> InputError:
        return InputError(f'{self.source}, line {event.start_mark.line + 1}: {message}', key)

    def reach(self, event: Any, depth: int) -> None:
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self.refuse(event, f'the nesting is deeper than the limit of {MAX_DEPTH}. Check the brackets.')

    def value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, depth)
        if event.tag not in _PLAIN_TAGS and event.tag not in _NUMBER_TAGS:
            raise self.refuse(event, f'the tag {event.tag} is not plain data. Remove it.')
        start, outer, self.deepest = self.size, self.deepest, depth
        self.size += 1
        if isinstance(event, yaml.ScalarEvent):
            value = self.text(event)
            if (event.tag is None and not event.style) or event.tag in _NUMBER_TAGS:
                value = _scalar(value)
        else:
            self.reach(event, depth + 1)
            if isinstance(event, yaml.SequenceStartEvent):
                value = [self.value(item, depth + 1) for item in self.children()]
            else:
                value = self.mapping(event, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - start, self.deepest - depth
        self.deepest = max(outer, self.deepest)
        return value

    def children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def text(self, event: Any) -> Any:
        if UNDECODED in event.value:
            raise self.refuse(event, f'{event.value[:60]!r} is in an unknown encoding. Save the file as UTF-8.')
        return event.value

    def alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self.anchors:
            raise self.refuse(event, f'the alias *{event.anchor} has no anchor. Define it above this line.')
        value, size, height = self.anchors[event.anchor]
        self.reach(event, depth + height)
        self.size += size
        self.aliased += size
        if self.aliased > MAX_ALIASED:
            raise self.refuse(event, f'aliases expand beyond the limit of {MAX_ALIASED} values. Use fewer of them.')
        return value

    def mapping(self, start: Any, depth: int) -> Any:
        entries = []
        for event in self.children():
            if not isinstance(event, yaml.ScalarEvent):
                raise self.refuse(event, 'a key must be a plain name. Check the brackets and colons.')
            entries.append((self.text(event), self.value(next(self.events), depth), event))
        if start.flow_style and entries and all(value is None and not key[:1].isalpha() for key, value, _ in entries):
            return '{' + ','.join(key for key, _, _ in entries) + '}'  # a family of planes, such as {1,1,1}
        own: dict[str, Any] = {}
        for key, value, event in entries:
            if key in own:
                raise self.refuse(event, f'the key {key!r} is repeated. Keep one.', key)
            own[key] = value
        merged = own.pop('<<', [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self.refuse(start, 'only mappings can be merged with <<. Check the alias.')
            own = other | own
        return own
