"""What a filter's priors may say of a parameter, beside its law."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..runtime import checks


class Drifting:
    """The prior of a parameter that changes slowly, for the `priors` of a filter.

    The parameter has the law `prior` at every time. Its normal score, or a field's deviation from its mean,
    is an Ornstein–Uhlenbeck process, so the filter forgets old data. The parameter is constant from one
    observation to the next, and in a forecast.

    Parameters
    ----------
    prior : SciPy distribution or Gaussian
    time : float
        The time over which the parameter's correlation with its past falls to `1 / e`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> source = fd.Constant(0.0)
    >>> model = fg.SPDE(V, F=lambda t, x: source - x, Q=fg.Matern(V, 0.1, 2.0), parameters={"source": source})
    >>> data = fg.Observations([1.0, 2.0], [0.6, 0.9], fg.point_values(V, [0.5]), 0.001)
    >>> priors = {"source": fg.Drifting(stats.norm(0, 2), time=100.0)}
    >>> result = fg.ensemble_kalman_filter(model, data, 0.0, dt=0.1, priors=priors, seed=1)
    >>> result.parameters["source"].mean(axis=1).round()
    array([1., 1.])
    """

    def __init__(self, prior: Any, time: float) -> None:
        if isinstance(prior, (Drifting, Bias)):
            raise TypeError(
                "Drifting takes a law. For a bias, write fg.Bias(fg.Drifting(law, time), sensors)"
            )
        self.prior = prior
        self.time = checks.positive("time", time)


class Bias:
    """The prior of a number that some sensors add to `L x`, for the `priors` of a filter.

    A bias is no part of the model, so it may have any name that is not among the model's `parameters`.

    Parameters
    ----------
    prior : SciPy distribution or Drifting
    sensors : str, int or list of these
        The sensors that share this bias, by their names, their stations or their columns in the data.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.5, 0.51], names=["new", "old"])
    >>> data = fg.Observations([1.0], [[0.1, 0.6]], L, 1e-4)
    >>> priors = {"offset": fg.Bias(stats.norm(0, 1), "old")}
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 0.1, 2.0))
    >>> result = fg.ensemble_kalman_filter(model, data, 0.0, dt=0.5, priors=priors, seed=1)
    >>> result.parameters["offset"].mean(axis=1).round(1)
    array([0.5])
    """

    def __init__(self, prior: Any, sensors: str | int | Iterable[str | int]) -> None:
        self.prior = prior
        listed = [sensors] if isinstance(sensors, str) or not isinstance(sensors, Iterable) else sensors
        self.sensors = [
            str(sensor) if isinstance(sensor, str) else checks.count("a sensor's column", sensor, 0)
            for sensor in listed
        ]
        if not self.sensors:
            raise ValueError("a Bias needs at least one sensor")

    def _among(self, datum: Datum) -> np.ndarray:
        """Whether each value of an observation has this bias."""
        keys = zip(datum.sensors.tolist(), datum.sensor_labels, map(str, datum.stations), strict=True)
        own = set(self.sensors)
        return np.array([not own.isdisjoint(key) for key in keys], dtype=bool)
