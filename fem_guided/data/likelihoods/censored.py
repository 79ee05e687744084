"""Readings that stop at a limit."""

from typing import Any, Self

import numpy as np

from .base import Likelihood, refuse
from .counts import Counts
from .full import NO_STAND_IN, Placement
from .settings import Rule, Setting
from .wrappers import Wrapper

_LIMIT = Rule("a number", lambda a: ~np.isnan(a), is_estimable=False)
_ROUNDING = 1e-6  # of a limit: a file may hold it in single precision


class Censored(Wrapper):
    """A sensor that cannot read beyond a limit, and then reports the limit.

    A value equal to `below` says only that the reading, noise included, was at most that. One equal to
    `above` says that it was at least that.

    Parameters
    ----------
    noise : Likelihood
        The law of a reading without limits, such as `Normal(0.1)`. One of your own needs its `cdf`.
    below, above : float or array_like, optional
        The limit of detection, and that of saturation. They are settings as for `Poisson`, but without
        Constants. An infinite limit is none.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> fg.Observations([1.0], [[0.05, 0.8]], L, likelihood=fg.Censored(fg.Normal(0.1), below=0.05))
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    def __init__(self, noise: Likelihood, below: Any = None, above: Any = None) -> None:
        if below is None and above is None:
            raise ValueError("Censored needs a limit: give below=, above= or both")
        if isinstance(noise, Wrapper):
            raise ValueError(
                "Censored takes plain noise. Give both limits to one Censored, and put that inside any "
                "Transformed: fg.Transformed(function, fg.Censored(noise, ...))"
            )
        super().__init__(
            noise,
            Setting("below", -np.inf if below is None else below, _LIMIT),
            Setting("above", np.inf if above is None else above, _LIMIT),
        )
        if not self._noise._offers("cdf", np.arange(1)):
            raise TypeError("to censor it, give a Likelihood that has a cdf method for its own log_density")

    def _sides(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which values are at the lower limit, which at the upper, and the values for `noise` to see."""
        below = self._by_sensor("below", sensors)
        above = self._by_sensor("above", sensors)
        is_low = values <= below + self._margin(below)
        is_high = (values >= above - self._margin(above)) & ~is_low
        if isinstance(self._noise, Counts):
            below = np.floor(below)
            above = np.ceil(above)
        return is_low, is_high, np.where(is_low, below, np.where(is_high, above, values))

    @staticmethod
    def _margin(limits: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(limits), _ROUNDING * abs(limits), 0)

    @np.errstate(divide="ignore")
    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        is_low, is_high, values = self._sides(values, sensors)
        logs = np.empty(predicted.shape)
        log_at_most, log_at_least = self._noise._log_tails()
        for which, log_of in (
            (is_low, log_at_most),
            (is_high, log_at_least),
            (~is_low & ~is_high, self._noise_terms),
        ):
            if which.any():
                logs[:, which] = log_of(values[which], predicted[:, which], sensors[which])
        return logs

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A censored value has none of its own: it depends wholly on the prediction."""
        is_low, is_high, values = self._sides(values, sensors)
        target, variances = self._noise.stand_in(values, sensors)
        if variances is None:
            return np.zeros(len(values)), np.full(len(values), NO_STAND_IN)
        is_censored = is_low | is_high
        return np.where(is_censored, 0.0, target), np.where(is_censored, NO_STAND_IN, variances)

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        _, is_high, values = self._sides(values, sensors)
        return np.where(is_high, 1.0, self._noise.cdf(values, predicted, sensors))

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        is_low, _, values = self._sides(values, sensors)
        return np.where(is_low, 0.0, self._noise.cdf_below(values, predicted, sensors))

    def check(self, values: np.ndarray) -> None:
        super().check(values)
        below = self._settings["below"]()
        above = self._settings["above"]()
        rule = "a censored value must be given as its limit (by np.clip, say), and none can lie"
        refuse(values < below - self._margin(below), values, f"{rule} below it")
        refuse(values > above + self._margin(above), values, f"{rule} above it")
        self._noise.check(self._sides(values, np.arange(len(values)))[2])

    def _placed(self, place: Placement) -> Self:
        placed = super()._placed(place)
        if np.any(placed._settings["below"]() >= placed._settings["above"]()):
            raise ValueError("the limit below= must be less than the limit above=")
        return placed

    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        draws = self._noise._replicates(generator, predicted, sensors, self._width(sensors))
        return np.clip(draws, self._by_sensor("below", sensors), self._by_sensor("above", sensors))

    def _possible_values(self, count: int) -> np.ndarray:
        below, above = (self._settings[name]() for name in ("below", "above"))
        return np.clip(self._noise._possible_values(count), below, above)

    def _location(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return self._noise._location(self._sides(values, sensors)[2], sensors)

    def _expects_no_count(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self._noise._expects_no_count(predicted, sensors)

    def _slopes(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        return super()._slopes(values, predicted, sensors, self._widths(self, values, predicted, sensors))
