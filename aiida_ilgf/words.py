"""Wording that the messages and the reports share."""

from __future__ import annotations


def number_of(count: int, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as ``1 site`` or ``3 sites``."""
    return f'{count} {noun if count == 1 else plural or noun + "s"}'
