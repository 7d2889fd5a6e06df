"""The errors and warnings that are written for users. Each message names the cause and how to correct it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class IlgfError(Exception):
    """Base of all errors that this package raises on purpose."""

    key: str | None = None

    @property
    def located(self) -> str:
        """The message, starting with the key if there is one."""
        return str(self) if self.key is None or str(self).startswith(f'{self.key}: ') else f'{self.key}: {self}'


class InputError(IlgfError, ValueError):
    """The input is malformed, or asks for something that the crystal does not allow.

    ``key`` names the argument or study key at fault, if the error can be traced to one.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class ConvergenceError(IlgfError):
    """A numerical method did not reach the accuracy asked of it."""


class IlgfWarning(UserWarning):
    """A result is returned, but the message gives a reason to doubt it."""


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Collect the texts of our warnings instead of showing them. The list is filled when the context exits."""
    texts: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter('always', IlgfWarning)
            yield texts
    finally:
        for one in caught:
            if one.category is IlgfWarning:
                texts.append(str(one.message))
            else:
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
