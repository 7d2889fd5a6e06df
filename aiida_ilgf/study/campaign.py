"""The campaign file: many studies, listed as cases and crossed with lists of values."""

from __future__ import annotations

import hashlib
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping
from functools import reduce
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_STUDIES
from aiida_ilgf.inputs.model import Model, under_key
from aiida_ilgf.inputs.text import FilePath
from aiida_ilgf.study.file import SOURCES, FileCheck, Label, Study, read_mapping
from aiida_ilgf.study.sources import folder_of

_Part = dict[str, Any]
"""Some of a study's keys."""

_STRUCTURE_KEYS = {'element', 'formula', 'file', 'phonopy'}
_LONGEST_NAME = 100


class Campaign(Model):
    """A set of studies. Each study combines ``defaults`` with one entry of ``cases``, and with one value of each key
    under ``cross``."""

    name: Label = 'campaign'
    """A name for the campaign's AiiDA group. In a file, it defaults to the file's name."""
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Study keys that all studies share."""
    cases: tuple[dict[str, Any], ...] = ()
    """The study keys of each case. Mappings are merged with the defaults key by key, and null removes a default. If
    both the case and the defaults specify a crystal by element, formula, file or phonopy, the crystal of the case
    replaces the default one entirely."""
    cross: dict[str, tuple[Any, ...]] = Field(default_factory=dict)
    """Study keys to vary, such as dislocation.center, each with a list of values. Every case is run with every
    combination of the values."""
    max_running: int | None = Field(default=None, ge=1)
    """Largest number of studies that run at once. The default is 4."""

    _studies: tuple[Study, ...] = PrivateAttr(())
    _refused: dict[str, InputError] = PrivateAttr(default_factory=dict)

    def studies(self) -> list[Study]:
        """Return the studies. Their names are unique, and stay the same when other cases or values are added."""
        return list(self._studies)

    def refused(self) -> dict[str, str]:
        """Return, by name, what is wrong with each study that was skipped."""
        return {name: error.located for name, error in self._refused.items()}

    @model_validator(mode='after')
    def _expand(self, info: ValidationInfo) -> Self:
        folder = folder_of(info)
        count = max(len(self.cases), 1) * math.prod(map(len, self.cross.values()))
        if count > MAX_STUDIES:
            raise InputError(f'The campaign has {count} studies, more than the limit of {MAX_STUDIES}. Split it.')
        with under_key('defaults'):
            defaults = _respelled(self.defaults, Study)
        with under_key('cross'):
            axes = self._axes()
        studies: dict[str, Study] = {}
        for index, typed in enumerate(self.cases or [{}]):
            where = f'cases[{index}]' if self.cases else 'defaults'
            for number, values in enumerate(itertools.product(*axes), 1):
                try:
                    with under_key(where):
                        case = _respelled(typed, Study)
                    parts = [('defaults', defaults), (where, case), *(('cross', part) for part in values)]
                    study = _study(parts, folder)
                except InputError as error:
                    if not (info.context or {}).get('skip_bad'):
                        raise
                    self._refused[f'{where}, combination {number}' if axes else where] = error
                    continue
                name = _name(study, 'name' in defaults, case, values, folder) or self.name
                if name in studies:
                    raise InputError(f'Two studies have the name {name}. Remove the repeat, or rename the case.', where)
                studies[name] = study.model_copy(update={'name': name})
        self._studies = tuple(studies.values())
        return self

    def _axes(self) -> list[list[_Part]]:
        """Return, for each crossed key, its values as parts of a study."""
        axes: dict[tuple[str, ...], list[_Part]] = {}
        for dotted, values in self.cross.items():
            if not values:
                raise InputError('The list is empty. Give at least one value, or remove the key.', dotted)
            (path,) = _paths(_respelled(_nested(dotted, None), Study))
            if path in axes or path == ('name',):
                raise InputError(
                    'Under "cross", a key cannot be repeated, and the key "name" is not allowed. Remove this entry.',
                    dotted,
                )
            axes[path] = [_respelled(_nested(dotted, value), Study) for value in values]
        # A section goes before the keys in it, and a structure before its lattice. The file's order stays out of names.
        order = sorted(axes, key=lambda path: [(key not in _STRUCTURE_KEYS, key) for key in path])
        return [axes[path] for path in order]


def _study(parts: list[tuple[str, _Part]], folder: Path) -> Study:
    """Merge the defaults, a case and crossed values. An error names the part of the file that is at fault."""
    where, case = parts[1]
    if both := set(_paths(case)) & {path for _, part in parts[2:] for path in _paths(part)}:
        with under_key(where):
            raise InputError('This key is also under "cross". Keep it in one place.', '.'.join(min(both)))
    try:
        return Study.model_validate(reduce(_merged, (part for _, part in parts)), context={'folder': folder})
    except InputError as error:
        key = tuple((error.key or '').partition('[')[0].split('.'))
        setting = [place for place, part in parts if any(path[: len(key)] == key for path in _paths(part))]
        with under_key(setting[-1] if setting else where):
            raise


def _name(study: Study, prefixed: bool, case: _Part, values: tuple[_Part, ...], folder: Path) -> str:
    """Join the case's name, or else its values, with the crossed values."""
    paths = [path for part in (values if 'name' in case else (case, *values)) for path in _paths(part)]
    words = [study.name] if prefixed or 'name' in case else []
    name = '_'.join(words + [_word(study, path, folder) for path in paths])
    if len(name) > _LONGEST_NAME:
        return f'{name[: _LONGEST_NAME - 9]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}'
    return name


def _respelled(data: Mapping[str, Any], model: type[Model]) -> _Part:
    """Return part of a study with the model's spelling of the keys at every level, so that parts can be merged."""
    result = model.respelled(data)
    for key, value in result.items():
        if isinstance(value, Mapping) and (section := model.section(key)):
            with under_key(key):
                result[key] = _respelled(value, section)
    return result


def _nested(dotted: str, value: Any) -> _Part:
    for key in reversed(dotted.split('.', 10)):
        value = {key: value}
    return value


def _paths(part: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """Yield the key path of each value."""
    for key in sorted(part):
        if isinstance(part[key], Mapping) and part[key]:
            yield from ((key, *path) for path in _paths(part[key]))
        else:
            yield (key,)


def _merged(base: _Part, part: Mapping[str, Any]) -> _Part:
    result = dict(base)
    for key, value in part.items():
        # One crystal's lattice constants must never pass to another.
        both = isinstance(value, Mapping) and isinstance(result.get(key), dict)
        if both and not (key in SOURCES and _STRUCTURE_KEYS & set(value) and _STRUCTURE_KEYS & set(result[key])):
            value = _merged(result[key], value)
        result[key] = value
    return result


def _word(study: Study, path: tuple[str, ...], folder: Path) -> str:
    """Return ``key=value`` from the checked value, so that its spelling in the file does not matter."""
    value: Any = study
    for key in path:
        value = dict(value).get(key, value) if isinstance(value, Model | dict) else value
    return re.sub(r'[^\w.,=+-]+', '-', f'{path[-1]}={_text(value, folder)}', flags=re.ASCII)


def _text(value: Any, folder: Path) -> str:
    if isinstance(value, Model):
        value = value.model_dump(exclude_defaults=True)
    if isinstance(value, dict | list | tuple):
        return ','.join(_text(item, folder) for item in (value.values() if isinstance(value, dict) else value))
    if isinstance(value, str | Path):
        return os.path.relpath(value, folder) if os.path.isabs(value) else str(value)
    return f'{value + 0.0:g}' if isinstance(value, float) else str(value).lower()


def load_campaign(path: FilePath, *, skip_bad: bool = False) -> Campaign:
    """Read a campaign, and check every study and the files that it names. Paths are relative to the file.

    With ``skip_bad``, a bad study goes to `Campaign.refused`, and is an error only if no good one is left.
    """
    data = read_mapping(path)
    if 'crystal' in map(str.lower, data):
        raise InputError(
            f'{path} has the keys of a study. Put them under "defaults", and add "cases" or "cross".', 'crystal'
        )
    data = Campaign.respelled(data)
    if data.get('name') is None:
        data['name'] = Path(path).stem[:200]
    campaign = Campaign.model_validate(data, context={'folder': Path(path).parent, 'skip_bad': skip_bad})
    files = FileCheck()
    for study in campaign.studies():
        try:
            files.check(study)
        except InputError as error:
            if not skip_bad:
                raise InputError(f'{error} (In the study {study.name}.)', error.key) from None
            campaign._refused[study.name] = error
    campaign._studies = tuple(study for study in campaign._studies if study.name not in campaign._refused)
    if not campaign._studies:
        raise next(iter(campaign._refused.values()))
    return campaign
