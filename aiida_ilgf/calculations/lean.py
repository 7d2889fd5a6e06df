"""Reduce AiiDA's overhead for each process, which with a potential exceeds the cost of the forces."""

from __future__ import annotations

import re
from typing import Any

from aiida.engine import Process

from aiida_ilgf import __version__

CACHE_VERSION = int(''.join(number.zfill(3) for number in re.findall(r'\d+', __version__)[:3]))
"""This release as a number. AiiDA leaves a plugin's version out of a job's hash, but our code decides the result."""


class LeanProcess(Process):
    """A process that avoids unnecessary database queries."""

    CACHE_VERSION: int | None = CACHE_VERSION
    _has_news = True

    def on_create(self) -> None:
        """Start with no outputs to attach. A process that is loaded from a checkpoint may have some."""
        super().on_create()
        self._has_news = False

    def out(self, output_port: str, value: Any = None) -> None:
        """Give an output."""
        super().out(output_port, value)
        self._has_news = True

    def update_outputs(self) -> None:
        """Attach new outputs. AiiDA looks for the stored ones at every change of state, even if none is new."""
        if self._has_news:
            super().update_outputs()
            self._has_news = False
