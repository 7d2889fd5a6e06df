"""The cost estimate of each stage of a study, and whether its jobs fit their scheduler options."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any

from aiida_ilgf.engines.contract import Program
from aiida_ilgf.engines.options import DEFAULT_WALLCLOCK
from aiida_ilgf.engines.pricing import Price, Pricing, scf_cycles
from aiida_ilgf.procedure import Request
from aiida_ilgf.study.dft.jobs import Jobs
from aiida_ilgf.study.file import Study
from aiida_ilgf.study.preview import Preview

_UNCALIBRATED_SPEED = 0.5
"""Seconds for a unit of work on a core that is twice as fast as the one on which the model was fitted."""


def price_of(jobs: Jobs, pricing: Pricing | None, options: Mapping[str, Any]) -> Price:
    """Return the cost of jobs under their stage's options. Without a ``pricing``, only their counts are known."""
    request = jobs.request
    if pricing is None:
        cycles = jobs.calls * sum(scf_cycles(atoms, request.mode) for atoms in request.structures)
        return Price(jobs.calls * len(request.structures), max(map(len, request.structures)), 0, 0, 0, 0, cycles)
    price = pricing.price(request, jobs.calls)
    return replace(price, memory=price.memory + (options.get('npool', 1) - 1) * price.pool_memory)


def misfits(stage: str, price: Price, options: Mapping[str, Any], speed: float | None) -> Iterator[str]:
    """Yield each reason why the jobs of a ``stage`` (bulk, interface or core) will not run under its options."""
    resources, pools, key = options.get('resources', {}), options.get('npool', 1), f'engine.options.{stage}'
    machines, each = resources.get('num_machines', 1), resources.get('num_mpiprocs_per_machine')
    processes = resources.get('tot_num_mpiprocs') or (each and machines * each)
    if 'num_machines' not in resources and each and processes:
        machines = processes / each
    if processes and processes % pools:
        yield f'{key}: npool is {pools}, and must divide the number of processes, which is {processes}.'
    if 0 < price.most_pools < pools:
        yield (
            f'{key}: npool is {pools}, but a job has only {price.most_pools} k-points to share, counting each spin. '
            'The other pools would be idle, or would stop the job. Lower npool.'
        )
    if price.memory > (limit := 1024 * machines * options.get('max_memory_kb', inf)):
        yield (
            f'{key}: A job needs about {in_bytes(price.memory)} of memory, but only {in_bytes(limit)} is available to '
            f'it. Raise max_memory_kb or num_machines{", or lower npool" * (pools > 1)}.'
        )
    limit = options.get('max_wallclock_seconds', DEFAULT_WALLCLOCK)
    if processes and (seconds := (speed or _UNCALIBRATED_SPEED) * price.longest / processes) > limit:
        yield (
            f'{key}: A job needs {"about" if speed else "at least"} {rounded(seconds)} s on {processes} '
            f'process{"es" * (processes > 1)}, but its time limit is {limit:,} s. Raise max_wallclock_seconds, or '
            'give more resources.'
        )


def rounded(value: float) -> str:
    """Return two significant digits, which exceeds the accuracy of the estimate."""
    return f'{float(f"{value:.2g}"):,.10g}'


def in_bytes(size: float) -> str:
    """Return a size with its unit."""
    unit, scale = next((pair for pair in (('TB', 1e12), ('GB', 1e9)) if size >= pair[1]), ('MB', 1e6))
    return f'{rounded(size / scale)} {unit}'


def seconds_here(program: Program, request: Request) -> float:
    """Return the processor time that a request takes on this machine."""
    answer, before = program.runner(), sum(os.times()[:4])
    answer(request)
    return sum(os.times()[:4]) - before


def _speed_file(study: Study, preview: Preview) -> Path:
    """Return where the calibration is kept. It holds for one code, its files and some elements."""
    assert study.engine is not None
    elements = sorted({symbol for atoms in preview.structures.values() for symbol in atoms.symbols})
    files = sorted(path.name for path in study.engine.settings.files().values())
    key = hashlib.sha256(json.dumps([study.engine.name, study.engine.code, elements, files]).encode()).hexdigest()
    return Path(os.environ.get('XDG_CACHE_HOME') or Path.home() / '.cache') / 'aiida-ilgf' / f'speed-{key[:16]}'


def kept_speed(study: Study, preview: Preview) -> float | None:
    """Return the core-seconds for a unit of `Price.work`, if a calibration has run."""
    with suppress(OSError, ValueError):
        return float(_speed_file(study, preview).read_text())
    return None


def keep_speed(study: Study, preview: Preview, speed: float) -> None:
    """Keep a calibration for later checks, if the user's cache can be written."""
    with suppress(OSError):
        (path := _speed_file(study, preview)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(speed))
