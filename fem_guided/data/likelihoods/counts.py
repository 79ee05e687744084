"""Counts, whose mean or probability is a function of `L x`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...runtime import checks
from .base import refuse
from .full import TINY
from .settings import POSITIVE, BuiltIn, Rule, Setting, name_mark

_MOST_MEAN = 1e18  # that NumPy draws a Poisson count for
_LEAST_MEAN = 1e-9  # under the identity link, so that no count is impossible
_NO_TRIALS = 1e8  # the variance of the stand-in then
_WHOLE = Rule("a whole number, and not negative", lambda a: (a >= 0) & (a % 1 == 0), is_estimable=False)


class Counts(BuiltIn):
    """A law on 0, 1, 2 and so on."""

    @abstractmethod
    def _at_most(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`P(Y ≤ counts)`, for counts from 0."""

    @abstractmethod
    def _at_least(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """`P(Y ≥ counts)`, for counts from 1. It keeps its digits where it is small."""

    @np.errstate(all="ignore")
    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return np.where(values < 0, 0.0, self._at_most(np.floor(values), predicted, sensors))

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self.cdf(np.ceil(values) - 1, predicted, sensors)

    def check(self, values: np.ndarray) -> None:
        super().check(values)
        refuse((values < 0) | (values % 1 > 0), values, f"{type(self).__name__} data must be counts")

    def _log_at_most(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self._log_tail(self.cdf(values, predicted, sensors), values, -1, predicted, sensors)

    def _log_at_least(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            tail = np.where(values <= 0, 1.0, self._at_least(values, predicted, sensors))
        return self._log_tail(tail, values, 1, predicted, sensors)

    @np.errstate(all="ignore")
    def _log_tail(
        self, tail: np.ndarray, values: np.ndarray, step: int, predicted: np.ndarray, sensors: np.ndarray
    ) -> np.ndarray:
        """Where a tail underflows, it is the geometric series that starts with its first two terms."""
        if np.all(tail > TINY):
            return np.log(tail)
        first = self.log_density(values, predicted, sensors)
        ratio = np.nan_to_num(np.exp(self.log_density(values + step, predicted, sensors) - first))
        return np.where(tail > TINY, np.log(tail), first - np.log1p(-np.minimum(ratio, 0.999)))


class _UnboundedCounts(Counts):
    """Counts whose mean is the exposure times an intensity, which the link makes of `L x`."""

    _link = "log"

    def _log_intensity(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        if self._link == "log":
            return predicted
        return np.log(np.maximum(predicted, _LEAST_MEAN / self._by_sensor("exposure", sensors)))

    def _expects_no_count(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return (self._link == "identity") & (self._by_sensor("exposure", sensors) * predicted < 0.5)

    def _stand_in(
        self, values: np.ndarray, sensors: np.ndarray, dispersion: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Under the log link it is the Laplace approximation, with half a count added so that it exists at 0.

        Under the identity link, a variance that is taken from the count gives low counts too much weight.
        With the variance `y + 1`, the target `y + min(y, 1)` makes up for that: a Poisson count's weighted
        residual then has the mean 0, whatever the count's own mean is.
        """
        exposure = self._by_sensor("exposure", sensors)
        if self._link == "log":
            return np.log((values + 0.5) / exposure), 1 / (values + 0.5) + dispersion
        target = values + np.minimum(values, 1)
        return target / exposure, (values + 1 + dispersion * target**2) / exposure**2

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        return super()._marks(sensors) + ([] if self._link == "log" else [name_mark(self._link)])


class Poisson(_UnboundedCounts):
    """Independent counts, with the mean `exposure · exp(L x)` or `exposure · L x`.

    Parameters
    ----------
    exposure : float or array_like
        Positive. Like every setting of a likelihood it is a number, one for each sensor (in order, or as a
        dict or Series by name), or a table (time, sensor), which may have NaN where the value is missing. It
        may be, or hold, expressions of Constants.
    link : {"log", "identity"}
        The mean is `exposure · exp(L x)` or `exposure · L x`. The second is never taken to be below 1e-9. So
        where `L x` is zero or negative, a count of 0 is all but certain, and no count is impossible.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0, 2.0], [[12, 7], [9, 0]], L, likelihood=fg.Poisson(exposure=10))
    <Observations: 2 times from 1 to 2, 4 values, 0 missing>
    >>> fg.Observations([1.0], [[12, 0]], L, likelihood=fg.Poisson(50.0, link="identity"))
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    _takes_covariance = True

    def __init__(self, exposure: Any = 1.0, link: str = "log") -> None:
        super().__init__(Setting("exposure", exposure, POSITIVE))
        self._link = checks.choice("link", link, ("log", "identity"))

    @np.errstate(over="ignore")
    def _mean(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self._by_sensor("exposure", sensors) * np.exp(self._log_intensity(predicted, sensors))

    @np.errstate(over="ignore")
    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        log_mean = self._log_intensity(predicted, sensors) + np.log(self._by_sensor("exposure", sensors))
        return values * log_mean - np.exp(log_mean) - special.gammaln(values + 1)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Gaussian with about the mean and the variance that the count suggests."""
        return self._stand_in(values, sensors, 0.0)

    def _at_most(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return special.gammaincc(counts + 1, self._mean(predicted, sensors))

    def _at_least(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return special.gammainc(counts, self._mean(predicted, sensors))

    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return _poisson_draws(generator, self._mean(predicted, sensors))

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        """Under the log link its density tells it from others, and stored checkpoints hold no more."""
        return [] if self._link == "log" else super()._marks(sensors)


class NegativeBinomial(_UnboundedCounts):
    """Counts with the mean `m` of a `Poisson`, and the variance `m + dispersion · m²`.

    Parameters
    ----------
    dispersion : float or array_like
        Positive. Towards 0 the counts become Poisson's. It is `1 / size` in R, and `1 / n` in SciPy.
    exposure : float or array_like
        Positive. Both are settings as for `Poisson`.
    link : {"log", "identity"}
        As for `Poisson`: `m` is `exposure · exp(L x)` or `exposure · L x`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[41, 0]], L, likelihood=fg.NegativeBinomial(dispersion=0.5, exposure=10))
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    def __init__(self, dispersion: Any, exposure: Any = 1.0, link: str = "log") -> None:
        super().__init__(Setting("dispersion", dispersion, POSITIVE), Setting("exposure", exposure, POSITIVE))
        self._link = checks.choice("link", link, ("log", "identity"))

    def _size_and_log_odds(self, predicted: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = 1 / self._by_sensor("dispersion", sensors)
        return size, self._log_intensity(predicted, sensors) + np.log(
            self._by_sensor("exposure", sensors) / size
        )

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        size, log_odds = self._size_and_log_odds(predicted, sensors)
        ways = -special.betaln(size, values + 1) - np.log(size + values)
        return ways + values * special.log_expit(log_odds) + size * special.log_expit(-log_odds)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Gaussian with about the mean and the variance that the count suggests."""
        return self._stand_in(values, sensors, self._by_sensor("dispersion", sensors))

    def _at_most(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        size, log_odds = self._size_and_log_odds(predicted, sensors)
        return _beta_cdf(size, counts + 1, special.expit(-log_odds), special.expit(log_odds))

    def _at_least(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        size, log_odds = self._size_and_log_odds(predicted, sensors)
        return _beta_cdf(counts, size, special.expit(log_odds), special.expit(-log_odds))

    @np.errstate(over="ignore")
    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        size, log_odds = self._size_and_log_odds(predicted, sensors)
        return _poisson_draws(generator, generator.gamma(size, size=predicted.shape) * np.exp(log_odds))


@dataclass(frozen=True)
class _Link:
    """Between a probability `p` and `u = L x`."""

    log_success: Callable[[np.ndarray], np.ndarray]  # of u
    log_failure: Callable[[np.ndarray], np.ndarray]  # of u
    u: Callable[[np.ndarray], np.ndarray]  # of p
    slope: Callable[[np.ndarray], np.ndarray]  # dp / du, as a function of p


_LINKS = {
    "logit": _Link(
        log_success=special.log_expit,
        log_failure=lambda u: special.log_expit(-u),
        u=special.logit,
        slope=lambda p: p * (1 - p),
    ),
    "probit": _Link(
        log_success=special.log_ndtr,
        log_failure=lambda u: special.log_ndtr(-u),
        u=special.ndtri,
        slope=lambda p: np.exp(-(special.ndtri(p) ** 2) / 2) / np.sqrt(2 * np.pi),
    ),
    "cloglog": _Link(
        log_success=lambda u: np.where(u < -40, u, np.log(-np.expm1(-np.exp(u)))),
        log_failure=lambda u: -np.exp(u),
        u=lambda p: np.log(-np.log1p(-p)),
        slope=lambda p: -(1 - p) * np.log1p(-p),
    ),
}


class Binomial(Counts):
    """Successes in so many trials, each with a probability that rises with `L x`.

    Parameters
    ----------
    trials : int or array_like
        A setting as for `Poisson`, but without Constants.
    link : {"logit", "probit", "cloglog"}
        With `u = L x`, the probability is `1 / (1 + exp(−u))`, `Φ(u)` or `1 − exp(−exp(u))`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0, 2.0], [[3, 0], [9, 1]], L, likelihood=fg.Binomial([[20, 5], [25, 4]]))
    <Observations: 2 times from 1 to 2, 4 values, 0 missing>
    """

    def __init__(self, trials: Any, link: str = "logit") -> None:
        super().__init__(Setting("trials", trials, _WHOLE))
        self._link = checks.choice("link", link, _LINKS)

    @np.errstate(all="ignore")
    def _log_probabilities(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a success and of a failure."""
        link = _LINKS[self._link]
        return link.log_success(predicted), link.log_failure(predicted)

    @np.errstate(all="ignore")
    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        trials = self._by_sensor("trials", sensors)
        failures = trials - values
        log_p, log_q = self._log_probabilities(predicted)
        ways = -special.betaln(values + 1, failures + 1) - np.log1p(trials)
        return ways + np.where(values > 0, values * log_p, 0) + np.where(failures > 0, failures * log_q, 0)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Laplace approximation, with half a success and half a failure added so that it exists."""
        trials = self._by_sensor("trials", sensors)
        link = _LINKS[self._link]
        p = (values + 0.5) / (trials + 1)
        return link.u(p), np.where(trials > 0, p * (1 - p) / (trials + 1) / link.slope(p) ** 2, _NO_TRIALS)

    def check(self, values: np.ndarray) -> None:
        super().check(values)
        refuse(values > self._settings["trials"](), values, "there cannot be more successes than trials")

    def _at_most(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        failures = self._by_sensor("trials", sensors) - counts
        p, q = np.exp(self._log_probabilities(predicted))
        return np.where(failures > 0, _beta_cdf(failures, counts + 1, q, p), 1.0)

    def _at_least(self, counts: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        failures = self._by_sensor("trials", sensors) - counts
        p, q = np.exp(self._log_probabilities(predicted))
        return _beta_cdf(counts, failures + 1, p, q)

    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        p = np.exp(self._log_probabilities(predicted)[0])
        draws = generator.binomial(self._by_sensor("trials", sensors).astype(int), np.nan_to_num(p))
        return np.where(np.isnan(p), np.nan, draws)

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        return [name_mark(self._link), self._by_sensor("trials", sensors)]


class Bernoulli(Binomial):
    """Values of 1 or 0, such as present or absent: a `Binomial` with one trial.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}
        As for `Binomial`.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[True, False]], L, likelihood=fg.Bernoulli())
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    def __init__(self, link: str = "logit") -> None:
        super().__init__(1, link)

    def check(self, values: np.ndarray) -> None:
        refuse(~np.isnan(values) & (values != 0) & (values != 1), values, "Bernoulli data must be 0 or 1")


def _poisson_draws(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    is_drawn = mean < _MOST_MEAN
    return np.where(is_drawn, generator.poisson(np.where(is_drawn, mean, 0)), mean)


def _beta_cdf(a: np.ndarray, b: np.ndarray, x: np.ndarray, one_minus_x: np.ndarray) -> np.ndarray:
    """From whichever of the two has kept its digits."""
    cdf = special.betainc(a, b, x)
    near_one = x > 0.999
    a, b = (np.broadcast_to(shape, x.shape)[near_one] for shape in (a, b))
    cdf[near_one] = special.betaincc(b, a, one_minus_x[near_one])
    return cdf
