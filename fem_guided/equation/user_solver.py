"""The user's own time step, `step=`, applied to each column of a block."""

from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.space import Space
from ..fem.fields import coefficients
from ..fem.fields import filled
from ..runtime.parallel import everywhere, together
from ..runtime.slow import warn_inference
from .held_values import HeldValues

Advance = Callable[[float, float, fd.Function], Any]


class UserSolver:
    """It is a snapshot: the function sees the parameters as they were when this was made."""

    def __init__(self, advance: Advance, space: Space, parameters: Iterable[Any]) -> None:
        self._advance = advance
        self._space = space
        self._state = fd.Function(space.V)
        self._values = HeldValues(parameters)
        self._has_warned = False

    def __call__(self, time: float, dt: float, states: np.ndarray) -> np.ndarray:
        """The states after one step. A column is NaN if Firedrake's solver did not converge for it."""
        moved = np.empty(states.shape)
        with self._values.in_force():
            for column in range(states.shape[1]):
                moved[:, column] = self._moved(time, dt, states[:, column])
        return moved

    def _moved(self, time: float, dt: float, values: np.ndarray) -> np.ndarray | float:
        filled(self._state, values)
        failure = None
        with together(self._space.comm):
            try:
                returned = self._advance(time, dt, self._state)
            except fd.ConvergenceError as error:
                failure = error
            except Exception as error:
                error.add_note(f"This was in the model's step, from time {time:g} with dt = {dt:g}.")
                raise
            else:
                if isinstance(returned, fd.Function) and returned is not self._state:
                    raise ValueError(
                        "step must move its Function x in place, as x.assign(result) does, but it returned "
                        "another Function"
                    )
        if everywhere(self._space.comm, failure is None):
            return coefficients(self._state)
        if not self._has_warned:
            self._has_warned = True
            warn_inference(
                f"the model's step did not converge from time {time:g}, so a particle has lost its weight. Use "
                f"a smaller dt than {dt:g}. The solver said: {' '.join(str(failure).split())}"
            )
        return np.nan
