"""The scheduler options of a job. None of them affects the results."""

from __future__ import annotations

from typing import Annotated

from pydantic import PositiveInt, StringConstraints, field_validator

from aiida_ilgf.errors import InputError
from aiida_ilgf.inputs.model import Model

DEFAULT_WALLCLOCK = 12 * 3600
"""The time limit of a job in seconds."""
_Word = Annotated[str, StringConstraints(pattern=r'^[A-Za-z0-9_][A-Za-z0-9_.@:+,/-]*$')]
"""Text that is a single word with no special meaning in a job script."""


class StageOptions(Model):
    """The scheduler options of a job. Shell commands, such as module loads, belong to the AiiDA code or computer."""

    resources: dict[_Word, PositiveInt | _Word] | None = None
    """AiiDA's job resources, such as {num_machines: 2, num_mpiprocs_per_machine: 64}."""
    withmpi: bool | None = None
    """Whether to run under MPI. By default, MPI is used whenever the job has more than one process."""
    npool: PositiveInt | None = None
    """The number of k-point pools of pw.x."""
    max_wallclock_seconds: PositiveInt | None = None
    """The time limit of one job, in seconds."""
    max_memory_kb: PositiveInt | None = None
    """The memory to request on each machine, in kB."""
    queue_name: _Word | None = None
    """The queue or partition."""
    account: _Word | None = None
    """The account to charge."""
    qos: _Word | None = None
    """The quality of service."""

    @field_validator('resources')
    @classmethod
    def _check_counts(cls, resources: dict[str, int | str] | None) -> dict[str, int | str] | None:
        for key, value in (resources or {}).items():
            if resources and key.startswith(('num_', 'tot_')):
                if not str(value).isdecimal():
                    raise InputError(f'{value!r} is not allowed here. Give a whole number.', key)
                resources[key] = int(value)
        return resources


class JobOptions(StageOptions):
    """The scheduler options of all jobs. The keys ``bulk``, ``interface`` and ``core`` override them for one stage."""

    bulk: StageOptions | None = None
    """Options that apply only to the perfect crystals."""
    interface: StageOptions | None = None
    """Options that apply only to the interface cells."""
    core: StageOptions | None = None
    """Options that apply only to clusters: those of a core, a barrier, solutes or a crack."""
