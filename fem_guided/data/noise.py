"""The law of each time's values given `L x`, from a user's covariance and likelihood."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..equation.sensors import Sensors
from .covariances import ByTime, checked_covariance, covariances_by_time
from .datum import NoiseSnapshot
from .likelihoods import FullLikelihood, Likelihood, Placement
from .likelihoods.base import ImpossibleValue
from .likelihoods.full import in_full
from .likelihoods.mixed import BySensor, EachTime, Mixed
from .live import Live

_NO_COVARIANCE = "covariance is needed: that of the noise, or of a Gaussian stand-in for the likelihood"


class ObservationNoise:
    """The noise of a data set. `covariances()` and `likelihoods` have each time's, or None if it has none."""

    def __init__(
        self,
        times: np.ndarray,
        values: Any,
        sensors: Sequence[Sensors],
        covariance: Any,
        likelihood: Likelihood | None,
    ) -> None:
        if covariance is not None and likelihood is not None and not in_full(likelihood)._takes_covariance:
            raise ValueError(
                f"covariance has no use beside {type(likelihood).__name__}, whose settings give its noise. "
                "For Gaussian sensors among others, give likelihood as a dict by sensor"
            )
        self._times = times
        self._likelihood = likelihood
        self.likelihoods = _by_time(likelihood, sensors)
        self._live_likelihoods: dict[int, Live] = {}  # by the identity of a likelihood
        self._given = Live.of("covariance", covariance)
        may_change = bool(self._given.constants)
        needed = self._in_need_of_covariance(values)
        self.covariances = self._given.then(partial(covariances_by_time, seen=needed, may_change=may_change))
        noises = self.covariances()
        every_value = values if isinstance(values, np.ndarray) else np.concatenate(values)
        if likelihood is None and noises[0] is not None and not np.isinf(every_value).any():
            return  # nothing is left to check time by time
        for i, row in enumerate(values):
            self._check(i, row, sensors[i])
            if noises[i] is None:
                self._check_without_covariance(i, row, sensors[i])

    def _in_need_of_covariance(self, values: Any) -> Any:
        needed = ~np.isnan(values) if isinstance(values, np.ndarray) else [~np.isnan(row) for row in values]
        if self._likelihood is not None:
            for row, likelihood in zip(needed, self.likelihoods, strict=True):
                if isinstance(likelihood, Mixed):
                    row &= likelihood.needs_covariance
        return needed

    def _check(self, i: int, row: np.ndarray, sensors: Sensors) -> None:
        time = self._times[i]
        if np.isinf(row).any():
            raise ValueError(f"sensor {np.isinf(row).argmax()} has an infinite value at time {time}")
        likelihood = self.likelihoods[i]
        if likelihood is None:
            return
        try:
            likelihood.check(row)
        except ImpossibleValue as error:
            where = f"at time {time:g} sensor {_label(sensors, error.sensor)}"
            raise ValueError(f"{error.rule}, but {where} has {error.value}") from None

    def _check_without_covariance(self, i: int, row: np.ndarray, sensors: Sensors) -> None:
        likelihood = self.likelihoods[i]
        seen = np.flatnonzero(~np.isnan(row))
        if isinstance(likelihood, Mixed):
            lacking = seen[np.isnan(likelihood.stand_in(row[seen], seen)[1])]
            if len(lacking):
                raise ValueError(f"for sensor {_label(sensors, lacking[0])}, {_NO_COVARIANCE}")
        elif likelihood is None or likelihood.stand_in(row[seen], seen)[1] is None:
            raise ValueError(_NO_COVARIANCE)

    def _live_likelihood(self, i: int) -> Live:
        """The likelihood at the present values of its settings."""
        likelihood = self.likelihoods[i]
        if id(likelihood) not in self._live_likelihoods:
            if likelihood is not None and (constants := likelihood._live_constants()):
                self._live_likelihoods[id(likelihood)] = Live(likelihood._frozen, constants)
            else:
                self._live_likelihoods[id(likelihood)] = Live(lambda: likelihood, ())
        return self._live_likelihoods[id(likelihood)]

    def constants(self, i: int) -> set[Any]:
        return {*self.covariances.constants, *self._live_likelihood(i).constants}

    def gaussian_among(self, i: int, seen: np.ndarray) -> np.ndarray | None:
        """Which sensors of a likelihood are Gaussian whatever its Constants are. None if none is."""
        likelihood = self.likelihoods[i]
        return None if likelihood is None else likelihood._gaussian_among(seen)

    def first_values(self, values: Any) -> np.ndarray:
        """For each value that is not missing, in the order of time and sensor: the number of the first that
        is the same measurement. That is its own, unless it is a function of several sensors."""
        firsts = []
        before = 0
        for row, likelihood in zip(values, self.likelihoods, strict=True):
            seen = ~np.isnan(row)
            numbers = before + np.cumsum(seen) - 1
            columns = np.arange(len(row)) if likelihood is None else likelihood._first_columns(len(row))
            firsts.append(numbers[columns[seen]])
            before += seen.sum()
        return np.concatenate(firsts)

    def snapshot(self, i: int, row: np.ndarray) -> NoiseSnapshot:
        """The noise of one time's values, at the present values of the Constants."""
        noise = self.covariances()[i]
        likelihood = self._live_likelihood(i)()
        if isinstance(likelihood, Mixed) and noise is not None:
            likelihood = likelihood.with_covariance(noise)
            noise = None
        seen = np.flatnonzero(~np.isnan(row))
        target, variances = (row[seen], None) if likelihood is None else likelihood.stand_in(row[seen], seen)
        target = np.asarray(target, dtype=float)
        if not len(seen):
            covariance = np.zeros(0)
        elif noise is None:
            covariance = checked_covariance("the stand-in's variances", variances, np.ones(len(seen), bool))
        elif noise.ndim == 1:
            covariance = noise[seen]
        else:
            covariance = noise[np.ix_(seen, seen)]
        if target.shape != seen.shape or not np.isfinite(target).all():
            raise ValueError(
                f"the stand-in at time {self._times[i]} needs {len(seen)} finite values, not {target}"
            )
        is_gaussian = self.gaussian_among(i, seen)
        return NoiseSnapshot(
            target, covariance, None if is_gaussian is not None and is_gaussian.all() else likelihood
        )

    def covariance_at(self, chosen: np.ndarray, given: Any) -> Any:
        """The argument for observations at the chosen times alone: the `given` one, if that will do."""
        present = self.covariances()
        varies = any(noise is not present[0] for noise in present)
        is_ambiguous = not varies and np.shape(self._given()) == (len(chosen),)
        if not varies and not is_ambiguous and not isinstance(self._given(), ByTime):
            return given
        picked = self.covariances.then(lambda by_time: ByTime(by_time[i] for i in chosen))
        return picked if picked.constants else picked()

    def likelihood_at(self, chosen: np.ndarray) -> Likelihood | None:
        """The same for the likelihood."""
        if all(own is self.likelihoods[0] for own in self.likelihoods) and not self._varies():
            return self._likelihood
        return EachTime([self.likelihoods[i] for i in chosen])

    def _varies(self) -> bool:
        return self._likelihood is not None and in_full(self._likelihood)._varies_in_time


def _by_time(likelihood: Likelihood | None, sensors: Sequence[Sensors]) -> list[FullLikelihood | None]:
    """Times whose sensors and settings are the same share one object."""
    if likelihood is None:
        return [None] * len(sensors)
    if isinstance(likelihood, BySensor):
        distinct = {id(own): own for own in sensors}.values()
        names = {name for own in distinct for name in own.names or ()}
        likelihood.check_members([len(own) for own in distinct], names)
    shared: dict[tuple[int, Any], FullLikelihood | None] = {}
    full = in_full(likelihood)
    by_time = []
    for i, own in enumerate(sensors):
        key = len(own), own.names
        if full._varies_in_time or key not in shared:
            shared[key] = full._placed(Placement(i, len(sensors), *key))
        by_time.append(shared[key])
    return by_time


def possible_values(likelihood: Likelihood | None, sensors: Sequence[Sensors]) -> list[np.ndarray]:
    """For each time, some values that its sensors could give."""
    pairs = zip(_by_time(likelihood, sensors), map(len, sensors), strict=True)
    return [np.zeros(count) if own is None else own._possible_values(count) for own, count in pairs]


def _label(sensors: Sensors, column: int) -> str:
    return str(column) if sensors.names is None else repr(sensors.names[column])
