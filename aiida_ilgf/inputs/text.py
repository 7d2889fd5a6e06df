"""The one place where users' files are opened, unpacked and decoded."""

from __future__ import annotations

import bz2
import codecs
import difflib
import gzip
import lzma
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.limits import MAX_DATA_BYTES, MEGABYTE

FilePath = str | os.PathLike[str]

UNDECODED = '\N{REPLACEMENT CHARACTER}'
"""The placeholder for bytes that are not UTF-8. Such bytes are harmless in a comment, and their code page cannot be
guessed."""

_UNPACKERS: dict[bytes, Callable[..., Any]] = {b'\x1f\x8b': gzip.open, b'\xfd7zXZ': lzma.open, b'BZh': bz2.open}
_MARKS = {
    codecs.BOM_UTF32_LE: 'utf-32',  # before UTF-16, whose mark begins the same way
    codecs.BOM_UTF32_BE: 'utf-32',
    codecs.BOM_UTF16_LE: 'utf-16',
    codecs.BOM_UTF16_BE: 'utf-16',
}


@contextmanager
def reading(path: FilePath, what: str) -> Iterator[None]:
    """Convert any exception that a parser raises on a bad file to an `InputError`, with the original as its cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # parsers fail in every way on a damaged file
        if isinstance(error, OSError) and error.errno:
            raise InputError(f'Cannot open {path}: {os.strerror(error.errno).lower()}. Check the path.') from error
        raise InputError(
            f'Cannot read {path} as {what}. Check that it is the right file, and that it is complete.'
        ) from error


def existing_file(path: FilePath) -> Path:
    """Return the path, if it names an ordinary file."""
    if not os.path.isfile(path):
        cause = 'is not an ordinary file' if os.path.exists(path) else 'does not exist'
        raise InputError(f'{path} {cause}. Check the path.')
    return Path(path)


def find_file(name: str | os.PathLike[str], folders: Sequence[Path], key: str) -> Path:
    """Return the file at a path, or else the first of that name in ``folders``. If there is none, the error names
    ``key``.
    """
    if not isinstance(name, str | os.PathLike):
        raise InputError(f'{name!r} is not a file name. Give a path as {key}.', key)
    for path in (Path(os.path.expanduser(name)), *(folder / name for folder in folders)):
        if os.path.isfile(path):
            return path.absolute()
    known = [path.name for folder in folders if folder.is_dir() for path in folder.iterdir()]
    nearest = difflib.get_close_matches(Path(name).name, known, n=1)
    hint = f'Did you mean {nearest[0]}? If not, give' if nearest else 'Give'
    raise InputError(f'There is no file {os.fspath(name)!r}. {hint} its full path.', key)


def read_bytes(path: FilePath, limit: int) -> bytes:
    """Return a file's content, unpacked if it is gzip, xz or bzip2, and refuse more than ``limit`` bytes."""
    chunks, size = [], 0
    with reading(path, 'a file'), existing_file(path).open('rb') as file:
        start = file.read(8)
        file.seek(0)
        stream = next((unpack(file) for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), file)
        while chunk := stream.read(MEGABYTE):
            chunks.append(chunk)
            size += len(chunk)
            if size > limit:
                raise InputError(
                    f'{path} is larger than the limit of {limit / MEGABYTE:g} MB. Check that it is the right file.'
                )
    return b''.join(chunks)


def read_text(path: FilePath, limit: int) -> str:
    """Return a file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32 with or without a byte-order mark."""
    content = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), 'utf-8')
    if encoding == 'utf-8' and content[:4].count(0) == 2:
        encoding = 'utf-16-be' if content[0] == 0 else 'utf-16-le'
    text = content.decode(encoding, errors='replace').lstrip('\ufeff').rstrip('\x1a')
    if '\0' in text:
        raise InputError(f'{path} is not a text file. Check that it is the right file, and save it as plain text.')
    if not text.strip():
        raise InputError(f'{path} is empty. Check that it is the right file.')
    return text.replace('\r\n', '\n').replace('\r', '\n').replace('\N{NO-BREAK SPACE}', ' ')


def read_numbers(path: FilePath) -> str:
    """Return the text of a table of numbers in fixed format."""
    text = read_text(path, MAX_DATA_BYTES)
    # A file that is truncated within its last number would otherwise be accepted as complete.
    last = [word.partition('.')[2] for word in text[-200:].split()[-3:]]
    if not text[-1].isspace() and len(last) == 3 and len(last[0]) == len(last[1]) > max(len(last[2]), 5):
        raise InputError(f'{path} ends in the middle of a number. Copy the whole file again.')
    return text
