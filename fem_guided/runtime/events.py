"""The main stages, as events of PETSc's `-log_view`."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from firedrake.petsc import PETSc

P = ParamSpec("P")
R = TypeVar("R")


def logged(name: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    event = PETSc.Log.Event(f"fem_guided.{name}")

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def timed(*args: P.args, **kwargs: P.kwargs) -> R:
            with event:
                return function(*args, **kwargs)

        return timed

    return decorate
