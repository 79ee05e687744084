"""Runge–Kutta methods that take `A` implicitly and `F` explicitly."""

import numpy as np

from ...equation.linear_part import Scheme
from ..operators import Operators
from ..staged import Stages
from ..transition import Transition

# Butcher's tableaux by order: the implicit one has a column for each of X₁, …, Xₛ, and the explicit one for
# each of X₀, …, Xₛ₋₁. Both end in the step's result, and the implicit ones are L-stable.
#
# Their diagonal is ½, so the noise, which enters in the last stage, is damped as under Crank–Nicolson, and
# its stationary variance is right to second order. The usual method of order 2 with two stages has 0.29
# there, which makes the variance of a mode that decays in one step 36 % too large.
_TABLEAUX = {
    # The implicit–explicit midpoint rule, with two more solves that damp the stiff modes.
    2: (
        [[1 / 2, 0, 0], [1 / 2, 1 / 2, 0], [1, -1 / 2, 1 / 2]],
        [[1 / 2, 0, 0], [0, 1, 0], [0, 1, 0]],
    ),
    # The method (4, 4, 3) of Ascher, Ruuth and Spiteri, "Implicit-explicit Runge-Kutta methods for
    # time-dependent partial differential equations" (1997).
    3: (
        [[1 / 2, 0, 0, 0], [1 / 6, 1 / 2, 0, 0], [-1 / 2, 1 / 2, 1 / 2, 0], [3 / 2, -3 / 2, 1 / 2, 1 / 2]],
        [[1 / 2, 0, 0, 0], [11 / 18, 1 / 18, 0, 0], [5 / 6, -5 / 6, 1 / 2, 0], [1 / 4, 7 / 4, 3 / 4, -7 / 4]],
    ),
}


class RungeKutta(Scheme):
    """A step of higher order, which takes `A` implicitly and `F` explicitly.

    It runs in the compiled loop, with one factorisation. Order 2 costs two evaluations of `F` and three
    solves, and order 3 costs four of each. The order is that of the equation without its noise, which is
    added once, in the last stage.

    Parameters
    ----------
    order : int
        2 or 3.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> scheme = fg.schemes.RungeKutta(order=3)
    >>> model = fg.SPDE(V, F=lambda t, x: x - x**3, Q=fg.Matern(V, 1.0, 2.0), scheme=scheme)
    """

    def __init__(self, order: int = 2) -> None:
        if not isinstance(order, (int, np.integer)) or order not in _TABLEAUX:
            raise ValueError(f"order must be 2 or 3, not {order!r}. The default scheme has order 1")
        self.order = int(order)

    def transition(self, operators: Operators, dt: float) -> Transition:
        return operators.staged(dt, Stages.of_tableaux(*_TABLEAUX[self.order]))

    def __repr__(self) -> str:
        return f"RungeKutta(order={self.order})"
