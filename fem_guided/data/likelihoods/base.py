"""`Likelihood`, whose methods a user may write, and the errors of its `check`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np


class Likelihood(ABC):
    """The law `p(y | L x)` of an observation. Derive from it for noise of your own.

    Only `log_density` is required. The guide follows a Gaussian stand-in, from `stand_in` or from the
    `covariance` of the observations, and the weights correct for the difference. So the stand-in affects
    the efficiency of a particle method, and not what it converges to.

    Examples
    --------
    >>> class Laplace(fg.Likelihood):
    ...     def log_density(self, values, predicted, sensors):
    ...         return stats.laplace.logpdf(values, predicted, 0.1)
    ...
    ...     def stand_in(self, values, sensors):
    ...         return values, np.full(len(values), 0.02)
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[0.3, -0.1]], L, likelihood=Laplace())
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    @abstractmethod
    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`log p(y | L x)` for each particle, constants included if the evidence is wanted.

        Parameters
        ----------
        values : ndarray (sensor,)
            `y`, for the sensors that are not missing.
        predicted : ndarray (particle, sensor)
            `L x`, for the same sensors.
        sensors : ndarray (sensor,)
            Their column numbers among all the sensors.

        Returns
        -------
        ndarray (particle,) or (particle, sensor)
            The second form is summed over the sensors.
        """

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A Gaussian observation of `L x` that says about as much as `values` do.

        Parameters
        ----------
        values, sensors : ndarray (sensor,)
            As for `log_density`.

        Returns
        -------
        values : ndarray (sensor,)
            By default the values as they are.
        variances : ndarray (sensor,) or None
            A `covariance` given with the observations replaces them, and is needed if they are None.
        """
        return values, None

    def sample(self, generator: np.random.Generator, predicted: np.ndarray) -> np.ndarray:
        """Draw an observation. Only `simulate` needs this.

        Parameters
        ----------
        generator : numpy.random.Generator
            The source of all randomness in the draw.
        predicted : ndarray (sensor,)
            `L x`, for every sensor.

        Returns
        -------
        ndarray (sensor,)
        """
        raise TypeError("to simulate data, give a Likelihood that has a sample method")

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`P(Y ≤ y | L x)`, for each particle and sensor. Only checks of predictions need this.

        Parameters
        ----------
        values, predicted, sensors : ndarray
            As for `log_density`.

        Returns
        -------
        ndarray (particle, sensor)
        """
        raise TypeError("to rank data among their predictions, give a Likelihood that has a cdf method")

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`P(Y < y | L x)`. By default it is `cdf`, which is right unless single values have a probability.

        Parameters
        ----------
        values, predicted, sensors : ndarray
            As for `log_density`.

        Returns
        -------
        ndarray (particle, sensor)
        """
        return self.cdf(values, predicted, sensors)

    def check(self, values: np.ndarray) -> None:
        """Raise a ValueError if the data of one time are impossible.

        Parameters
        ----------
        values : ndarray (sensor,)
            For every sensor, with NaN for the missing ones.
        """
        return


class FromFunction(Likelihood):
    """A user's function of `(values, predicted)`, as a `Likelihood`."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self.function = function

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.function(values, predicted)


class ImpossibleValue(ValueError):
    """`check` knows the sensor by its number among its own. Its callers know more, and say it again."""

    def __init__(self, rule: str, sensor: int, value: float, where: str | None = None) -> None:
        super().__init__(f"{rule}, but {where or f'sensor {sensor}'} has {value}")
        self.rule = rule
        self.sensor = sensor
        self.value = value
        self.where = where

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.rule, self.sensor, self.value, self.where)


def refuse(impossible: np.ndarray, values: np.ndarray, rule: str) -> None:
    if impossible.any():
        sensor = int(impossible.argmax())
        raise ImpossibleValue(rule, sensor, float(values[sensor]))
