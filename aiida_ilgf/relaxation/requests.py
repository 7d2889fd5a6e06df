"""Observe or modify the requests of a procedure before they reach the engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from aiida_ilgf.errors import caught_warnings
from aiida_ilgf.procedure import Procedure, Request, T


def watched(procedure: Procedure[T], watch: Callable[[Request], Request]) -> Procedure[T]:
    """Run a procedure, with each of its requests passed through a function."""
    try:
        request = next(procedure)
        while True:
            request = procedure.send((yield watch(request)))
    except StopIteration as end:
        return end.value


def counted(procedure: Procedure[T]) -> Procedure[tuple[T, int]]:
    """Run a procedure, and also return the number of structures that the engine has evaluated for it."""
    calls = 0

    def count(request: Request) -> Request:
        nonlocal calls
        calls += len(request.structures) * (request.role == 'engine')
        return request

    return (yield from watched(procedure, count)), calls


def quietly(procedure: Procedure[T]) -> Procedure[T]:
    """Run a procedure without its warnings. Those of the engine, which answers in between, are kept."""
    results: Any = None
    while True:
        try:
            with caught_warnings():
                request = procedure.send(results)
        except StopIteration as end:
            return end.value
        results = yield request
