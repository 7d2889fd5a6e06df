"""The exit statuses that jobs, calculation functions and workflows share, so that one passes up unchanged."""

from enum import IntEnum


class Exit(IntEnum):
    """Why a process failed: 200s for its inputs, 300s for critical failures, 400s for the rest."""

    ERROR_INVALID_INPUT = 201
    ERROR_JOB_FAILED = 301
    ERROR_NON_FINITE_FORCES = 302
    ERROR_CALCULATION_FAILED = 303
    ERROR_UNSTABLE_CRYSTAL = 330
    ERROR_UNSTABLE_INTERFACE = 331
    ERROR_CORE_DIVERGED = 340
    ERROR_NOT_CONVERGED = 401
    ERROR_OUT_OF_STEPS = 410
    ERROR_CORE_ESCAPED = 411
