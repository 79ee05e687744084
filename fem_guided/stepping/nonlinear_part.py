"""What a step evaluates at the state: `F`, a mass that is nonlinear, or the user's own solver."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from ..equation.tracing import Symbol
from ..equation.user_solver import UserSolver
from ..forms.terms import Term


@dataclass(frozen=True)
class NonlinearPart:
    """It is made anew for each pass through a time loop, and a transition may keep things in `kept` for as
    long. So a result does not depend on what was stepped before, and a resumed run repeats an unbroken
    one."""

    terms: list[Term]  # their sum is F
    mass: Term | None = None
    solver: UserSolver | None = None
    kept: dict[Any, Any] = field(default_factory=dict)

    def drift(self, start: Any, passed: Any, states: np.ndarray) -> np.ndarray:
        """`F`, as a new array. The times are as for `in_step`."""
        return reduce(np.add, (in_step(term, start, passed, states) for term in self.terms))


def reads_time(term: Term) -> bool:
    """The symbol `t` is a scalar, unlike the symbols of a kernel."""
    return any(isinstance(field, Symbol) and not field.ufl_shape for field in term.depends_on)


def in_step(term: Term, start: Any, passed: Any, states: np.ndarray) -> np.ndarray:
    """The term at a block of states, from the time at which the step starts and the time that has passed
    since. Either time is one number, or an array with an entry for each column."""
    if np.ndim(start) == 0:
        return term.during(start)(start + passed, states)
    times = list(zip(start.tolist(), np.broadcast_to(passed, start.shape).tolist(), strict=True))
    if not reads_time(term):
        return in_step(term, *times[0], states)
    return np.hstack([in_step(term, *own, states[:, j, None]) for j, own in enumerate(times)])
