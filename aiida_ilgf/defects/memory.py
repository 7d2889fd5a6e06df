"""Whether the relaxation of a cluster fits into this machine's memory."""

from __future__ import annotations

import os
import warnings

from aiida_ilgf.errors import IlgfWarning, InputError

_BASE = 0.25e9
"""The memory in bytes that a study needs whatever the size of its cluster."""
_FEW_CALLS, _MANY_CALLS = 80e3, 350e3
"""The bytes for each source, measured in a relaxation of 4 force calls and in one of 59. Most of them hold the bonds of
the learned model, which are kept for a limited number of recent states."""


def machine_memory() -> float:
    """Return the physical memory in bytes."""
    return os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES')


def check_cluster_memory(sources: int, periods: int) -> None:
    """Refuse a cluster in which even a short relaxation does not fit, and warn if a long one does not.

    :param sources: The atoms of regions 1 and 2, in all periods.
    :param periods: The length of the cluster, in periods along the line.
    """
    least, most = ((_BASE + size * sources) / 1e9 for size in (_FEW_CALLS, _MANY_CALLS))
    if most <= (limit := machine_memory() / 1e9):
        return
    text = (
        f'Regions 1 and 2 contain about {sources:,} atoms. Their relaxation needs {least:.3g} GB of memory, and up to '
        f'{most:.3g} GB if it takes many force calls, but this machine has {limit:.3g} GB. Give smaller '
        f'radii{", or fewer periods" * (periods > 1)}.'
    )
    if least > limit:
        raise InputError(text, 'regions')
    warnings.warn(text, IlgfWarning, stacklevel=2)
