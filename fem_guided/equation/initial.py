"""The law of `X₀`."""

from collections.abc import Callable
from typing import Any

import firedrake as fd

from ..algebra.pointwise import terminals
from ..runtime import checks
from .covariances import Covariance


class Gaussian:
    """The law `N(mean, covariance)` of `X₀`, or a law with a density against it.

    mean: a number, an expression or a Function.
    covariance: a covariance operator, such as `Matern`.
    log_density: optional; takes a Function and returns the logarithm of the density `ρ`. The log evidence is
        right only if `ρ` is normalised, and so is the posterior of a parameter in `mean`, `covariance` or
        `ρ`.
    """

    def __init__(
        self, mean: Any, covariance: Covariance, log_density: Callable[[fd.Function], float] | None = None
    ):
        checks.instance(
            "the covariance of X₀", covariance, Covariance, "an operator, such as fg.Matern(V, ...)"
        )
        self.mean, self.covariance, self.log_density = mean, covariance, log_density


def constants_of(x0: Any) -> set[Any]:
    return terminals(x0.mean) | x0.covariance.depends_on if isinstance(x0, Gaussian) else terminals(x0)
