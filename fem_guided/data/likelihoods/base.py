"""`Likelihood`: its public methods are the user's to write, and the others follow from them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

NO_STAND_IN = 1e30  # the variance of a stand-in for a value that alone suggests no Gaussian
TINY = 1e-290  # a smaller probability is near to underflow
NUDGE = 1e-5  # of a stand-in's standard deviation, for central differences


@dataclass(frozen=True)
class Place:
    """Where a likelihood serves: at this one of so many times, for sensors of this number and these names."""

    time: int
    times: int
    count: int
    names: tuple[str, ...] | None


@dataclass(frozen=True)
class SensorPrediction:
    """What the fit of the stand-ins knows of each sensor's `L x`."""

    best: np.ndarray  # with the data taken in
    mean: np.ndarray  # without them
    deviation: np.ndarray
    power: np.ndarray  # to which the fit will raise its likelihood

    def __getitem__(self, which: np.ndarray) -> "SensorPrediction":
        return SensorPrediction(self.best[which], self.mean[which], self.deviation[which], self.power[which])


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

    _is_smooth = False  # whether Hamiltonian moves are sure to suit it
    _takes_covariance = True  # as the variances of its stand-in
    _varies_in_time = False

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

    def _placed(self, place: Place) -> "Likelihood | None":
        """With the settings for this place, as numbers by sensor."""
        return self

    def _live_constants(self) -> set[Any]:
        """Those that `_frozen` reads. A user's own likelihood reads its Constants itself."""
        return set()

    def _frozen(self) -> "Likelihood":
        """At the present values of its Constants, for good."""
        return self

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        """Numbers by which ranks and checkpoints tell it from another."""
        return []

    def _gaussian_among(self, sensors: np.ndarray) -> np.ndarray | None:
        """For which of these sensors the stand-in is the likelihood itself. None if it is so for none."""
        return None

    def _first_columns(self, count: int) -> np.ndarray:
        """By sensor: the first of those that give one value with it, which is mostly itself."""
        return np.arange(count)

    def _possible_values(self, count: int) -> np.ndarray:
        """Any that pass `check`, with NaN for a sensor that has no settings."""
        return np.zeros(count)

    def _location(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Near which `L x` the density peaks or falls away, and the square of the width in which it does."""
        return self.stand_in(values, sensors)

    def _resolution(
        self, values: np.ndarray, mean: np.ndarray, deviation: np.ndarray, sensors: np.ndarray
    ) -> np.ndarray:
        """The noise as a variance of `L x`, where that has this `mean` and `deviation`; 0 if unknown."""
        variances = self._location(values, sensors)[1]
        return np.zeros(len(sensors)) if variances is None else variances

    def _is_defined(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """For each entry of `predicted` (particle, sensor): whether the sensor has a reading there."""
        return np.ones(predicted.shape, dtype=bool)

    def _terms(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`log_density`, once its shape is checked."""
        logs = np.asarray(self.log_density(values, predicted, sensors), dtype=float)
        if logs.shape not in (predicted.shape, predicted.shape[:1]):
            raise ValueError(
                f"the log likelihood must return shape {predicted.shape[:1]} or {predicted.shape} for "
                f"predictions of shape {predicted.shape} (particle, sensor), not {logs.shape}"
            )
        return logs

    def _summed(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        logs = self._terms(values, predicted, sensors)
        return logs if logs.ndim == 1 else logs.sum(axis=1)

    def _log_marginals(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """The log density of each value alone. If it comes as one sum, it is asked for each in turn."""
        logs = self._terms(values, predicted, sensors)
        if logs.ndim == 2:
            return logs
        alone = [self._summed(values[[j]], predicted[:, [j]], sensors[[j]]) for j in range(len(sensors))]
        return np.column_stack(alone)

    def _offers(self, method: str, sensors: np.ndarray) -> bool:
        """Whether "sample" or "cdf" works for these sensors."""
        return getattr(type(self), method) is not getattr(Likelihood, method)

    def _log_at_most(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`log P(Y ≤ y | L x)`."""
        return np.log(self.cdf(values, predicted, sensors))

    def _log_at_least(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`log P(Y ≥ y | L x)`."""
        return np.log1p(-self.cdf_below(values, predicted, sensors))

    def _log_tails(self) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        """`_log_at_most` and `_log_at_least`, as they agree with `cdf`."""
        return self._log_at_most, self._log_at_least

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        """A draw for each row of `predicted` (particle, sensor), which has these of the `count` sensors."""
        whole = np.zeros((len(predicted), count))
        whole[:, sensors] = predicted
        return np.array([np.asarray(self.sample(generator, row), dtype=float)[sensors] for row in whole])

    def _slopes(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """The gradient of the log density at one `L x`. `widths` are the stand-in's standard deviations."""
        nudges = NUDGE * widths
        nudged = predicted + np.vstack([np.diag(nudges), -np.diag(nudges)])
        up, down = np.split(self._summed(values, nudged, sensors), 2)
        return finite_or_zero((up - down) / (2 * nudges))

    def _is_monotone(self, nodes: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """By sensor: whether what it reads only rises, or only falls, along its `nodes` (node, sensor)."""
        return np.ones(len(sensors), dtype=bool)

    def _profiles(
        self, values: np.ndarray, nodes: np.ndarray, sensors: np.ndarray, prediction: SensorPrediction
    ) -> np.ndarray:
        """The log density as a function of each sensor's `L x` alone, at increasing `nodes` (node, sensor).

        If it comes as one sum, the other sensors are held at their best values.
        """
        terms = self._terms(values, nodes, sensors)
        if terms.ndim == 2:
            return terms
        columns = []
        for j in range(len(sensors)):
            predicted = np.tile(prediction.best, (len(nodes), 1))
            predicted[:, j] = nodes[:, j]
            columns.append(self._summed(values, predicted, sensors))
        return np.column_stack(columns)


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


def finite_or_zero(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)
