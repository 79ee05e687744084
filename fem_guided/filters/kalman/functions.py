"""The dense Kalman filters and the smoother, as users call them."""

from collections.abc import Sequence
from typing import Any

from ...data.observations import Observations
from ...equation.spde import SPDE
from ...runs.checkpoints import Checkpoints, Location
from ...runs.driver import Driver
from ...runs.method import Observer
from ...runs.problem import Keep, Setup
from ...runs.results import FilterResult
from ...runtime import checks
from .dense import SigmaPoints
from .filter import KalmanFilter, KalmanSmoother

MOST_DOFS = 3000


def _setup(method: str, model: SPDE, x0: Any, dt: float, t0: float) -> Setup:
    checks.instance("model", model, SPDE, "an fg.SPDE")
    if model.V.dim() > MOST_DOFS:
        raise ValueError(
            f"the {method} is dense: with {model.V.dim()} dofs each covariance would take "
            f"{8e-9 * model.V.dim() ** 2:.2g} GB, and each step factorises one. "
            f"The limit is {MOST_DOFS} dofs. "
            "Use a coarser mesh, ensemble_kalman_filter or particle_filter"
        )
    return Setup(method, model, x0, dt=dt, t0=t0, seed=0, ensemble=None)


def kalman_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
    observers: Sequence[Observer] = (),
) -> FilterResult:
    """The exact filter of the stepped model, for an affine `F`, Gaussian data and up to 3,000 dofs.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times, checkpoint, checkpoint_every, observers
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
    keep : int or "auto"
        As for `particle_filter`; "auto" is at most 400. Only `draws` needs them.

    Returns
    -------
    FilterResult
        It has no particles.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.kalman_filter(model, data, 0.0, dt=0.25).mean[0]).round(2)
    array([0.3, 0.3])
    """
    checkpoints = Checkpoints(checkpoint, checkpoint_every, model, None, "Kalman filter")
    method = KalmanFilter(_setup("Kalman filter", model, x0, dt, t0))
    return Driver(method, observers).run(data, extra_times, keep, checkpoints=checkpoints)


def kalman_smoother(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
    observers: Sequence[Observer] = (),
) -> FilterResult:
    """As `kalman_filter`, but every estimate is given all the data: the Rauch–Tung–Striebel smoother.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times, observers
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
    keep : int or "auto"
        As for `particle_filter`; "auto" is at most 400. Only `draws` needs them.

    Returns
    -------
    FilterResult
        It has no particles.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.kalman_smoother(model, data, 0.0, dt=0.25).mean[0]).round(2)
    array([0.3, 0.3])
    """
    smoother = KalmanSmoother(_setup("Kalman smoother", model, x0, dt, t0))
    driver = Driver(smoother, observers)
    return smoother.smooth(driver, driver.prepare(data, extra_times, keep))


def unscented_kalman_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    alpha: float | None = None,
    beta: float = 2.0,
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
    observers: Sequence[Observer] = (),
) -> FilterResult:
    """A Gaussian approximation for any `F`, with new sigma points at every step; for up to 3,000 dofs.

    Likelihoods that are not Gaussian are replaced by their stand-ins.

    Parameters
    ----------
    model, data, x0, dt, t0, extra_times, checkpoint, checkpoint_every, observers
        As for `particle_filter`. `x0` is known, or a `Gaussian` with no `log_density`.
    keep : int or "auto"
        As for `particle_filter`; "auto" is at most 400. Only `draws` needs them.
    alpha, beta : float
        Of the scaled unscented transform, with κ = 0. The points lie `alpha √dofs` standard deviations from
        the mean; by default √3, which matches a normal law's fourth moment.

    Returns
    -------
    FilterResult
        It has no particles.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> L(fg.unscented_kalman_filter(model, data, 0.0, dt=0.25).mean[0]).round(2)
    array([0.3, 0.3])
    """
    checkpoints = Checkpoints(checkpoint, checkpoint_every, model, None, "unscented Kalman filter")
    setup = _setup("unscented Kalman filter", model, x0, dt, t0)
    size = model.V.dim()
    alpha = min(1.0, (3 / size) ** 0.5) if alpha is None else checks.positive("alpha", alpha)
    if checks.number("beta", beta) < 0:
        raise ValueError(f"beta must not be negative, but is {beta}")
    setup.record(alpha=alpha, beta=float(beta))
    method = KalmanFilter(setup, SigmaPoints(setup, alpha * size**0.5, beta - alpha**2, linear=False))
    return Driver(method, observers).run(data, extra_times, keep, checkpoints=checkpoints)
