"""Likelihoods that are not Gaussian.

The guide follows a Gaussian stand-in, and the weights correct for it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import gammaincc, gammaln, stdtr

from ..runtime import checks
from .live import Live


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

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        """A draw for each row of `predicted` (particle, sensor), which has these of the `count` sensors."""
        whole = np.zeros((len(predicted), count))
        whole[:, sensors] = predicted
        return np.array([np.asarray(self.sample(generator, row), dtype=float)[sensors] for row in whole])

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


def _positives(name: str, value: Any) -> np.ndarray:
    array = checks.array(name, value)
    if array.ndim > 1 or not np.all((array > 0) & np.isfinite(array)):
        raise ValueError(f"{name} must be a positive number, or one for each sensor")
    return array


class _WithSettings(Likelihood):
    """One whose settings may be expressions of Constants."""

    def __init__(self, **settings: Live) -> None:
        self._settings = settings
        for setting in settings.values():
            setting()  # for its errors

    def sample(self, generator: np.random.Generator, predicted: np.ndarray) -> np.ndarray:
        count = len(predicted)
        self.check(np.full(count, np.nan))
        return self._replicates(generator, predicted[None], np.arange(count), count)[0]

    def _by_sensor(self, name: str, sensors: np.ndarray) -> np.ndarray:
        array = self._settings[name]()
        return array[sensors] if array.ndim else np.full(len(sensors), array)

    def _for_all(self, name: str, count: int) -> np.ndarray:
        array = self._settings[name]()
        if array.ndim and len(array) != count:
            raise ValueError(f"{name} has {len(array)} entries, but there are {count} sensors")
        return array

    def _fixed(self) -> Self:
        fixed = copy.copy(self)
        fixed._settings = {name: setting.fixed() for name, setting in self._settings.items()}
        return fixed


def snapshots(likelihood: Likelihood | None) -> Live:
    """The likelihood at the present values of its settings. A user's own reads its Constants itself."""
    if isinstance(likelihood, _WithSettings):
        constants = [constant for setting in likelihood._settings.values() for constant in setting.constants]
        if constants:
            return Live(likelihood._fixed, constants)
    return Live(lambda: likelihood, ())


def _per_sensor(name: str, value: Any) -> Live:
    return Live.of(name, value).then(partial(_positives, name))


class Poisson(_WithSettings):
    """Independent counts, `y_j ~ Poisson(exposure_j exp((L x)_j))`.

    Parameters
    ----------
    exposure : float or array_like (sensor,)
        Positive: the mean count where `L x` is 0. It may be an expression of Constants.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0, 2.0], [[12, 7], [9, 0]], L, likelihood=fg.Poisson(exposure=10))
    <Observations: 2 times from 1 to 2, 4 values, 0 missing>
    """

    def __init__(self, exposure: Any = 1.0) -> None:
        super().__init__(exposure=_per_sensor("exposure", exposure))

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        log_mean = predicted + np.log(self._by_sensor("exposure", sensors))
        return values * log_mean - np.exp(log_mean) - gammaln(values + 1)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Laplace approximation, with half a count added so that it exists at zero."""
        return np.log((values + 0.5) / self._by_sensor("exposure", sensors)), 1 / (values + 0.5)

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            mean = self._by_sensor("exposure", sensors) * np.exp(predicted)
        return np.where(values < 0, 0.0, gammaincc(values + 1, mean))

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.cdf(values - 1, predicted, sensors)

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        exposure = self._by_sensor("exposure", sensors)
        return generator.poisson(exposure * np.exp(predicted)).astype(float)

    def check(self, values: np.ndarray) -> None:
        self._for_all("exposure", len(values))
        impossible = (values < 0) | (values % 1 > 0)
        if impossible.any():
            sensor = impossible.argmax()
            raise ValueError(f"Poisson data must be counts, but sensor {sensor} has {values[sensor]}")


class StudentT(_WithSettings):
    """Noise with heavy tails, `y_j = (L x)_j + scale_j T_j`, for independent Student's t variables `T_j`.

    Parameters
    ----------
    df : float
        The degrees of freedom. The fewer, the less an outlier counts.
    scale : float or array_like (sensor,)
        Positive. Both may be expressions of Constants.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[0.3, 25.0]], L, likelihood=fg.StudentT(df=3, scale=0.1))
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    def __init__(self, df: Any, scale: Any = 1.0) -> None:
        degrees = Live.of("df", df).then(partial(checks.positive, "df"))
        super().__init__(df=degrees, scale=_per_sensor("scale", scale))

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        df = self._settings["df"]()
        scale = self._by_sensor("scale", sensors)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df * scale**2) / 2
        return constant - (df + 1) / 2 * np.log1p(((values - predicted) / scale) ** 2 / df)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Wider than the Fisher information says, the more so the heavier the tails: a guide that is too
        narrow costs far more than one that is too wide."""
        df = self._settings["df"]()
        return values, self._by_sensor("scale", sensors) ** 2 * ((df + 3) / (df + 1)) ** 3

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return stdtr(self._settings["df"](), (values - predicted) / self._by_sensor("scale", sensors))

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        scale = self._by_sensor("scale", sensors)
        return predicted + scale * generator.standard_t(self._settings["df"](), predicted.shape)

    def check(self, values: np.ndarray) -> None:
        self._for_all("scale", len(values))
