"""Errors that are added to `L x`."""

from typing import Any

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, stdtr

from .base import refuse
from .full import TINY
from .settings import NOT_NEGATIVE, POSITIVE, BuiltIn, Setting


class Normal(BuiltIn):
    """Independent Gaussian errors, with the variance `scale² + (relative · L x)²`.

    Parameters
    ----------
    scale : float or array_like
        The standard deviation where `L x` is 0.
    relative : float or array_like
        The error as a share of the true value, such as 0.05. Both are settings as for `Poisson`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[0.3, 25.0]], L, likelihood=fg.Normal(scale=0.01, relative=0.05))
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    def __init__(self, scale: Any = 0.0, relative: Any = 0.0) -> None:
        settings = Setting("scale", scale, NOT_NEGATIVE), Setting("relative", relative, NOT_NEGATIVE)
        super().__init__(*settings)
        if not any(setting.constants or setting().any() for setting in settings):
            raise ValueError("Normal needs a positive scale, or a positive relative error")

    def _deviations(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        relative = self._by_sensor("relative", sensors)
        scale = self._by_sensor("scale", sensors)
        return np.maximum(np.hypot(scale, relative * predicted) if relative.any() else scale, TINY)

    @np.errstate(over="ignore")
    def _standard(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return (values - predicted) / self._deviations(predicted, sensors)

    @np.errstate(over="ignore")
    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        deviations = self._deviations(predicted, sensors)
        return -(((values - predicted) / deviations) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * deviations)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the error relative to the measured value."""
        return values, self._deviations(values, sensors) ** 2

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return ndtr(self._standard(values, predicted, sensors))

    def check(self, values: np.ndarray) -> None:
        super().check(values)
        is_exact = self._deviations(values, np.arange(len(values))) <= TINY
        refuse(
            is_exact & ~np.isnan(values), values, "a value without a relative error needs a positive scale"
        )

    def _log_at_most(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return log_ndtr(self._standard(values, predicted, sensors))

    def _log_at_least(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return log_ndtr(-self._standard(values, predicted, sensors))

    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return predicted + self._deviations(predicted, sensors) * generator.standard_normal(predicted.shape)

    def _gaussian_among(self, sensors: np.ndarray) -> np.ndarray | None:
        if self._settings["relative"].constants or type(self) is not Normal:
            return None
        return self._by_sensor("relative", sensors) == 0

    def _possible_values(self, count: int) -> np.ndarray:
        return super()._possible_values(count) + 1


class StudentT(BuiltIn):
    """Noise with heavy tails, `y_j = (L x)_j + scale_j T_j`, for independent Student's t variables `T_j`.

    Parameters
    ----------
    df : float or array_like
        The degrees of freedom. The fewer, the less an outlier counts.
    scale : float or array_like
        Positive. Both are settings as for `Poisson`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[0.3, 25.0]], L, likelihood=fg.StudentT(df=3, scale=0.1))
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    _takes_covariance = True

    def __init__(self, df: Any, scale: Any = 1.0) -> None:
        super().__init__(Setting("df", df, POSITIVE), Setting("scale", scale, POSITIVE))

    def _standard(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return (values - predicted) / self._by_sensor("scale", sensors)

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        logs = _log_t_density(self._by_sensor("df", sensors), self._standard(values, predicted, sensors))
        return logs - np.log(self._by_sensor("scale", sensors))

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Wider than the Fisher information says, the more so the heavier the tails: a guide that is too
        narrow costs far more than one that is too wide."""
        df = self._by_sensor("df", sensors)
        return values, self._by_sensor("scale", sensors) ** 2 * ((df + 3) / (df + 1)) ** 3

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return stdtr(self._by_sensor("df", sensors), self._standard(values, predicted, sensors))

    def _log_at_most(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return _log_t_cdf(self._by_sensor("df", sensors), self._standard(values, predicted, sensors))

    def _log_at_least(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return _log_t_cdf(self._by_sensor("df", sensors), -self._standard(values, predicted, sensors))

    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        errors = generator.standard_t(self._by_sensor("df", sensors), predicted.shape)
        return predicted + self._by_sensor("scale", sensors) * errors

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        """Its stand-in tells it from others, and stored checkpoints hold no more."""
        return []


@np.errstate(over="ignore")
def _log_t_density(df: np.ndarray, t: np.ndarray) -> np.ndarray:
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df) / 2
    return constant - (df + 1) / 2 * np.log1p(t**2 / df)


@np.errstate(all="ignore")
def _log_t_cdf(df: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Where the cdf underflows, it is the leading term of its expansion."""
    cdf = stdtr(df, t)
    return np.where(cdf > TINY, np.log(cdf), _log_t_density(df, t) + np.log(1 / abs(t) + abs(t) / df))
