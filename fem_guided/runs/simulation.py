"""Twin data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.likelihoods import AnyLikelihood, as_likelihood
from ..data.noise import possible_values
from ..data.observations import Observations, sensors_by_time
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..guides.free import FreePath
from ..runtime import checks
from ..runtime.parallel import total
from .problem import Problem
from .results import Path


def simulate(
    model: SPDE,
    x0: Any,
    times: Any,
    L: Sensors | Sequence[Sensors],
    covariance: Any = None,
    *,
    dt: float,
    seed: int | None = None,
    likelihood: AnyLikelihood = None,
    t0: float = 0.0,
    extra_times: Any = None,
) -> tuple[Path, Observations]:
    """One path of the model, and observations of it: `y_i = L X(t_i) + N(0, Σ)`, or by another likelihood.

    Parameters
    ----------
    model, x0, dt, t0
        As for `particle_filter`. A Gaussian `x0` must have no `log_density`.
    times, L, covariance, likelihood
        As for `Observations`. A likelihood of your own needs its `sample` method.
    seed : int, optional
        A seed gives every ensemble member the same path.
    extra_times : array_like, optional
        Other times at which `truth.extra` holds the path.

    Returns
    -------
    truth : list of Function
        The path at `times`.
    data : Observations

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> truth, data = fg.simulate(model, 0.0, [1, 2, 3], fg.point_values(V, [0.25, 0.75]), 0.01, dt=0.25)
    >>> len(truth), data.values.shape
    (3, (3, 2))
    """
    times = checks.increasing("times", times)
    sensors = sensors_by_time(L, len(times))
    likelihood = as_likelihood(likelihood)
    blank = Observations(times, possible_values(likelihood, sensors), L, covariance, likelihood=likelihood)
    problem = Problem(
        "simulate", model, blank, x0, dt=dt, t0=t0, seed=seed, ensemble=None, extra_times=extra_times
    )
    if problem.start.log_density is not None:
        raise ValueError("an x0 with a log_density cannot be drawn from; give simulate a draw, or a sampler")
    space = problem.space
    generator = problem.stream.child("data").generator()
    label = np.array([0])
    x = problem.start.base_states(problem.stream, label).T
    observed = []
    between = []
    values = []
    for i, interval in enumerate(problem.intervals):
        free = FreePath(problem.stepper, problem.start if i == 0 else None, interval)
        path, log_weights = free.run(x, problem.stream.child(i), label)
        if np.isinf(log_weights).any():
            raise FloatingPointError(
                f"the path blew up by time {interval.end:g}. The step may be unstable: try a smaller dt"
            )
        x = path[-1]
        problem.growth.see(interval.end, x[: space.size, 0])
        between += [space.function(state[: space.size, 0], "truth") for state in path[:-1]]
        if interval.datum is not None:
            observed.append(space.function(x[: space.size, 0], "truth"))
            predicted = total(space.comm, interval.datum.rows @ x[:, 0])
            values.append(_measure(interval.datum, predicted, generator))
        problem.ranks.collect_garbage()
    truth = Path(times, observed, Path(problem.extra_times, between))
    return truth, Observations(times, values, L, covariance, likelihood=likelihood)


def _measure(datum: Datum, predicted: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A value for every sensor, which is missing only where the likelihood has no settings."""
    values = np.full(datum.width, np.nan)
    values[datum.sensors] = datum.replicates(generator, predicted[:, None])[:, 0]
    failed = ~np.isfinite(values[datum.sensors])
    is_built_in = not datum.has_gaussian_noise and datum.is_smooth  # a user's may leave gaps
    if is_built_in and failed.any():
        raise ValueError(
            f"the likelihood gives sensor {datum.sensors[failed][0]} no finite value at time {datum.time:g}, "
            f"where L x is {predicted[failed][0]:g}"
        )
    return values
