"""All that the methods ask of a likelihood, and how that follows from the few methods of a user's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .base import Likelihood

NO_STAND_IN = 1e30  # the variance of a stand-in for a value that alone suggests no Gaussian
TINY = 1e-290  # a smaller probability is near to underflow
NUDGE = 1e-5  # of a stand-in's standard deviation, for central differences


@dataclass(frozen=True)
class Placement:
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


class FullLikelihood(Likelihood):
    """The package's inner interface. Each default follows from the public methods.

    The names begin with an underscore because public classes such as `Poisson` inherit them.
    """

    _is_smooth = False  # whether Hamiltonian moves are sure to suit it
    _takes_covariance = True  # as the variances of its stand-in
    _varies_in_time = False

    def _placed(self, place: Placement) -> "FullLikelihood | None":
        """The likelihood with the settings of this time, as a number for each sensor."""
        return self

    def _live_constants(self) -> set[Any]:
        """The Constants that `_frozen` reads. A user's own likelihood reads its Constants itself."""
        return set()

    def _frozen(self) -> "FullLikelihood":
        """A copy that keeps the present values of its Constants."""
        return self

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        """Numbers by which ranks and checkpoints tell it from another."""
        return []

    def _gaussian_among(self, sensors: np.ndarray) -> np.ndarray | None:
        """For which of these sensors the stand-in is the likelihood itself. None if it is so for none."""
        return None

    def _first_columns(self, count: int) -> np.ndarray:
        """For each sensor, the first of those that give one value with it. That is mostly itself."""
        return np.arange(count)

    def _possible_values(self, count: int) -> np.ndarray:
        """Some values that pass `check`, with NaN for a sensor that has no settings."""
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

    def _expects_no_count(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """For each entry of `predicted`: whether it is within half a count of 0, under an identity link."""
        return np.zeros(predicted.shape, dtype=bool)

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
        return _has_own(self, method)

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
        """Whether what each sensor reads only rises, or only falls, along its `nodes` (node, sensor)."""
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


class Adapted(FullLikelihood):
    """A user's own likelihood, of which only the public methods are ever called."""

    def __init__(self, given: Likelihood) -> None:
        self.given = given

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.given.log_density(values, predicted, sensors)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self.given.stand_in(values, sensors)

    def sample(self, generator: np.random.Generator, predicted: np.ndarray) -> np.ndarray:
        return self.given.sample(generator, predicted)

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.given.cdf(values, predicted, sensors)

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.given.cdf_below(values, predicted, sensors)

    def check(self, values: np.ndarray) -> None:
        self.given.check(values)


def in_full(likelihood: Likelihood) -> FullLikelihood:
    return likelihood if isinstance(likelihood, FullLikelihood) else Adapted(likelihood)


def _has_own(likelihood: Likelihood, method: str) -> bool:
    """Whether its class has replaced the default of this public method."""
    given = likelihood.given if isinstance(likelihood, Adapted) else likelihood
    return getattr(type(given), method) is not getattr(Likelihood, method)


def lacks_stand_in(likelihood: Likelihood) -> bool:
    """Whether it has to take its stand-in's variances from a covariance."""
    return not _has_own(likelihood, "stand_in")


def finite_or_zero(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0.0)
