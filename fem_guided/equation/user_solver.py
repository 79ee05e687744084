"""The user's own time step, `step=`, applied to each column of a block."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.fields import coefficients, filled
from ..fem.space import Space
from ..runtime.parallel import everywhere, together
from ..runtime.slow import warn_inference
from .held_values import HeldValues

Advance = Callable[[float, float, fd.Function], Any]


@dataclass
class Failure:
    """What the user's step has raised. Ensemble members step apart, so one that raised at once would leave
    the others waiting. If it `is_deferred`, that member's steps do nothing until they all meet and can raise
    it."""

    is_deferred: bool = False
    error: Exception | None = None


class UserSolver:
    """It is a snapshot: the function sees the parameters as they were when this was made."""

    def __init__(self, advance: Advance, space: Space, parameters: Iterable[Any], failure: Failure) -> None:
        self._failure = failure
        self._advance = advance
        self._space = space
        self._state = fd.Function(space.V)
        self._values = HeldValues(parameters)
        self._has_warned = False

    def __call__(self, time: float, dt: float, states: np.ndarray) -> np.ndarray:
        """The states after one step. A column is NaN if Firedrake's solver did not converge for it."""
        moved = states.copy()
        if self._failure.error is not None:
            return moved
        try:
            with self._values.in_force():
                for column in range(states.shape[1]):
                    moved[:, column] = self._moved(time, dt, states[:, column])
        except Exception as error:
            if not self._failure.is_deferred:
                raise
            self._failure.error = error
        return moved

    def _moved(self, time: float, dt: float, values: np.ndarray) -> np.ndarray | float:
        filled(self._state, values)
        divergence = None
        with together(self._space.comm):
            try:
                returned = self._advance(time, dt, self._state)
            except fd.ConvergenceError as error:
                divergence = error
            except Exception as error:
                error.add_note(f"This was in the model's step, from time {time:g} with dt = {dt:g}.")
                raise
            else:
                if isinstance(returned, fd.Function) and returned is not self._state:
                    raise ValueError(
                        "step must move its Function x in place, as x.assign(result) does, but it returned "
                        "another Function"
                    )
        if everywhere(self._space.comm, divergence is None):
            return coefficients(self._state)
        if not self._has_warned:
            self._has_warned = True
            warn_inference(
                f"the model's step did not converge from time {time:g}, so a particle has lost its weight. "
                f"Use a smaller dt than {dt:g}. The solver said: {' '.join(str(divergence).split())}"
            )
        return np.nan
