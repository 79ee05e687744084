"""The law of an unknown `X₀`."""

from collections.abc import Callable
from typing import Any

import firedrake as fd

from ..forms.pointwise import terminals
from ..runtime import checks
from .covariances import Covariance


class Gaussian:
    """The law of an unknown `X₀`: a Gaussian, or a law with a density against one.

    The law is `ρ(x) N(mean, covariance)(dx)`, with `ρ = 1` unless `log_density` is given.

    Parameters
    ----------
    mean : number, UFL expression or Function
        The mean of the Gaussian.
    covariance : covariance operator
        Such as `Matern`, on the model's function space.
    log_density : callable, optional
        Takes a Function `x` and returns `log ρ(x)`.

    Notes
    -----
    The log evidence is right only if `ρ` is normalised. So is the posterior of a parameter that appears in
    `mean`, `covariance` or `ρ`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> x0 = fg.Gaussian(0.0, fg.Matern(V, 0.5, 2.0))
    >>> truth, data = fg.simulate(model, x0, [0.1, 0.2], L, 0.01, dt=0.1, seed=1)
    >>> len(truth)
    2
    """

    def __init__(
        self, mean: Any, covariance: Covariance, log_density: Callable[[fd.Function], float] | None = None
    ) -> None:
        example = "an operator, such as fg.Matern(V, ...)"
        checks.instance("the covariance of X₀", covariance, Covariance, example)
        self.mean = mean
        self.covariance = covariance
        self.log_density = log_density


def constants_of(x0: Any) -> set[Any]:
    """The Constants and Functions that a known `X₀`, or the Gaussian of an unknown one, depends on."""
    if isinstance(x0, Gaussian):
        return terminals(x0.mean) | x0.covariance.depends_on
    return terminals(x0)
