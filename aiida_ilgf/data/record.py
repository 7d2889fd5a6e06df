"""The base of all nodes: one file of arrays, with the version of their layout."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from aiida import orm

from aiida_ilgf.errors import IlgfError
from aiida_ilgf.study.records import packed, unpacked

_FILE = 'arrays.npz'
_KEPT, _SMALL = 16, 2_000_000
_recent: dict[str, bytes] = {}
"""The newest small files, by their node's UUID. A step reads several, and opening the repository is slow."""


class VersionedData(orm.Data):
    """A node that holds arrays in one file, and the version of their layout."""

    _version: ClassVar[int] = 1
    """The version enters the hash by which stages are reused, so it is raised only for the classes whose layout
    changes."""
    _save: ClassVar[Callable[..., None]] = staticmethod(np.savez_compressed)

    def _remembered(self, content: bytes) -> bytes:
        if len(content) < _SMALL:
            _recent[self.uuid] = content
            if len(_recent) > _KEPT:
                del _recent[next(iter(_recent))]
        return content

    def _write_arrays(self, **arrays: Any) -> None:
        buffer = io.BytesIO()
        self._save(buffer, **arrays)
        self.base.repository.put_object_from_bytes(self._remembered(buffer.getvalue()), _FILE)
        self.base.attributes.set('format_version', self._version)

    def _read_arrays(self) -> Any:
        if (version := self.base.attributes.get('format_version')) > self._version:
            raise IlgfError(
                f'{type(self).__name__}<{self.pk}> has format version {version}, and this aiida-ilgf reads up to '
                f'version {self._version}. Upgrade aiida-ilgf.'
            )
        content = _recent.pop(self.uuid, None) or self.base.repository.get_object_content(_FILE, 'rb')
        return np.load(io.BytesIO(self._remembered(content)))


class RecordData(VersionedData):
    """A node that holds named physics objects, with whatever is worth searching for in its attributes."""

    def _write(self, objects: Mapping[str, Any], **attributes: Any) -> None:
        self._write_arrays(**packed(objects))
        self.base.attributes.set_many({'system': {}, 'warnings': [], **attributes})

    def _note_moments(self, found: Any) -> None:
        """Keep the range of each kind's final magnetic moments as the attribute ``moments``, if there are any."""
        from aiida_ilgf.study.dft.moments import moment_ranges

        if ranges := moment_ranges(found):
            self.base.attributes.set('moments', ranges)

    def _read(self, name: str) -> Any:
        return unpacked(self._read_arrays(), name)[name]

    @staticmethod
    def _exported(write: Callable[[Path], Any]) -> tuple[bytes, dict]:
        """Return what a function writes to a path, in the form that ``Data.export`` takes."""
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / 'file')
            return path.read_bytes(), {}

    @property
    def system(self) -> dict[str, Any]:
        """What the node belongs to, as far as that is known: elements, interface, line, Burgers vector, engine."""
        return self.base.attributes.get('system')

    @property
    def warnings(self) -> list[str]:
        """The warnings about this result and about all that it was made from."""
        return self.base.attributes.get('warnings')
