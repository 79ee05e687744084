"""Likelihoods that differ between the sensors of one data set, or between its times."""

import copy
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...runtime import checks
from .base import FromFunction, ImpossibleValue, Likelihood
from .full import FullLikelihood, Placement, SensorPrediction, in_full, lacks_stand_in
from .gaussian import GaussianNoise
from .wrappers import every_mark

AnyLikelihood = Likelihood | Callable[[np.ndarray, np.ndarray], np.ndarray] | Mapping[Any, Any] | None


def as_likelihood(given: AnyLikelihood) -> Likelihood | None:
    if given is None or isinstance(given, Likelihood):
        return given
    if isinstance(given, Mapping):
        return BySensor(given)
    if isinstance(given, (list, tuple)):
        raise TypeError(
            "likelihood cannot be a list. For one by sensor give a dict, such as {0: fg.Poisson()}; for "
            "settings that change in time give tables (time, sensor); or merge several data sets"
        )
    if not callable(given) or isinstance(given, type):
        raise TypeError(f"likelihood must be a function, or an object such as fg.Poisson(), not {given!r}")
    return FromFunction(given)


class _Unplaced(FullLikelihood):
    """It is one only through what `_placed` gives."""

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        raise TypeError("this likelihood differs by sensor or by time, and serves only in Observations")


class EachTime(_Unplaced):
    """Likelihoods that are placed already, one for each time."""

    _varies_in_time = True

    def __init__(self, likelihoods: Sequence[FullLikelihood | None]) -> None:
        self._likelihoods = likelihoods

    def _placed(self, place: Placement) -> FullLikelihood | None:
        if place.times != len(self._likelihoods):
            raise ValueError(f"this likelihood is for {len(self._likelihoods)} times, not {place.times}")
        return self._likelihoods[place.time]


class BySensor(_Unplaced):
    """A user's dict. Each key is a sensor's number or name, or several in a tuple or a range."""

    def __init__(self, given: Mapping[Any, Any]) -> None:
        self._groups: list[tuple[list[int | str], FullLikelihood | None]] = []
        for key, value in given.items():
            likelihood = as_likelihood(value)
            if isinstance(likelihood, (_Unplaced, Mixed)):
                raise TypeError("a dict of likelihoods cannot hold another")
            members = list(key) if isinstance(key, (tuple, range)) else [key]
            self._groups.append(
                ([_member(member) for member in members], None if likelihood is None else in_full(likelihood))
            )
        self._varies_in_time = any(own is not None and own._varies_in_time for _, own in self._groups)

    def check_members(self, counts: Sequence[int], names: set[str]) -> None:
        """Sensors may come and go, but each that is listed must be there at some time."""
        for members, _ in self._groups:
            for member in members:
                if isinstance(member, int) and not 0 <= member < max(counts):
                    raise ValueError(f"likelihood lists sensor {member}, but they are 0 to {max(counts) - 1}")
                if isinstance(member, str) and member not in names:
                    known = f"their names include {sorted(names)[:10]}" if names else "they have no names"
                    raise ValueError(f"likelihood lists the sensor {member!r}, but {known}")

    def _placed(self, place: Placement) -> "Mixed":
        columns_of: dict[int | str, int] = {j: j for j in range(place.count)}
        columns_of.update({name: j for j, name in enumerate(place.names or ())})
        parts = []
        listed: set[int] = set()
        for members, likelihood in self._groups:
            columns = np.array([columns_of.get(member, -1) for member in members], dtype=int)
            for member, column in zip(members, columns.tolist(), strict=True):
                if column in listed and column >= 0:
                    raise ValueError(f"likelihood lists the sensor {member!r} twice")
                listed.add(column)
            if likelihood is not None and (columns >= 0).any():
                own = likelihood._placed(replace(place, count=len(members), names=_names(members, place)))
                assert own is not None
                parts.append(Part(own, columns))
        return Mixed(parts, place.count)


def _member(member: Any) -> int | str:
    if isinstance(member, (str, bytes)):
        return checks.text(member)
    if isinstance(member, bool) or not isinstance(member, numbers.Integral):
        raise TypeError(
            f"the keys of likelihood must be sensors' numbers or names, or tuples, not {member!r}"
        )
    return int(member)


def _names(members: list[int | str], place: Placement) -> tuple[str, ...] | None:
    named: dict[int | str, str] = dict(enumerate(place.names or ()))
    names = [member if isinstance(member, str) else named.get(member) for member in members]
    return None if None in names else tuple(map(str, names))


@dataclass(frozen=True)
class Part:
    """A likelihood, and the column of each of its sensors: −1 for one that is not there at this time."""

    likelihood: FullLikelihood
    columns: np.ndarray


class Mixed(FullLikelihood):
    """Independent parts. The sensors of no part are Gaussian, once `with_covariance` has said how."""

    def __init__(self, parts: Sequence[Part], count: int) -> None:
        self.parts = parts
        self._covariance = np.full(count, np.nan)
        self._gaussians: dict[bytes, GaussianNoise] = {}  # by their columns
        self._owners = np.full(count, -1)  # by column: its part
        self._numbers = np.arange(count)  # by column: its number in that part
        for k, part in enumerate(parts):
            present = np.flatnonzero(part.columns >= 0)
            self._owners[part.columns[present]] = k
            self._numbers[part.columns[present]] = present
        self._is_smooth = all(part.likelihood._is_smooth for part in parts)
        self._is_plain = self._owners < 0
        lacks_variances = [lacks_stand_in(part.likelihood) for part in parts]
        self.needs_covariance = np.array([*lacks_variances, True])[self._owners]
        self._splits: dict[bytes, list[tuple[int, np.ndarray, np.ndarray]]] = {}

    def with_covariance(self, covariance: np.ndarray) -> "Mixed":
        """For every column. Parts whose stand-ins have no variances take them from it too."""
        mixed = copy.copy(self)
        mixed._covariance, mixed._gaussians = covariance, {}
        return mixed

    def _gaussian(self, columns: np.ndarray) -> GaussianNoise:
        key = columns.tobytes()
        if key not in self._gaussians:
            self._gaussians[key] = GaussianNoise(self._covariance[np.ix_(*[columns] * self._covariance.ndim)])
        return self._gaussians[key]

    def _split(self, sensors: np.ndarray) -> Iterator[tuple[FullLikelihood, np.ndarray, np.ndarray]]:
        """Each part that has some of these sensors, their positions among them, and its own numbers."""
        key = sensors.tobytes()
        if key not in self._splits:
            self._splits[key] = []
            for k in np.unique(self._owners[sensors]).tolist():
                at = np.flatnonzero(self._owners[sensors] == k)
                at = at[np.argsort(self._numbers[sensors[at]])]
                self._splits[key].append((k, at, self._numbers[sensors[at]]))
        for k, at, own in self._splits[key]:
            yield self._gaussian(own) if k < 0 else self.parts[k].likelihood, at, own

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """It comes as one sum if that of any part does."""
        logs = np.zeros(predicted.shape)
        sums = []
        for likelihood, at, own in self._split(sensors):
            terms = likelihood._terms(values[at], predicted[:, at], own)
            if terms.ndim == 2:
                logs[:, at] = terms
            else:
                sums.append(terms)
        return logs.sum(axis=1) + np.sum(sums, axis=0) if sums else logs

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a matrix in place of the variances, if Gaussian sensors are correlated."""
        target = np.empty(len(values))
        variances = (self._covariance if self._covariance.ndim == 1 else self._covariance.diagonal())[sensors]
        for likelihood, at, own in self._split(sensors):
            target[at], own_variances = likelihood.stand_in(values[at], own)
            if own_variances is not None:
                variances[at] = own_variances
        if self._covariance.ndim == 1:
            return target, variances
        plain = np.flatnonzero(self._is_plain[sensors])
        covariance = np.diag(variances)
        covariance[np.ix_(plain, plain)] = self._covariance[np.ix_(sensors[plain], sensors[plain])]
        return target, covariance

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        cdf = np.empty(predicted.shape)
        for likelihood, at, own in self._split(sensors):
            cdf[:, at] = likelihood.cdf(values[at], predicted[:, at], own)
        return cdf

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        cdf = np.empty(predicted.shape)
        for likelihood, at, own in self._split(sensors):
            cdf[:, at] = likelihood.cdf_below(values[at], predicted[:, at], own)
        return cdf

    def check(self, values: np.ndarray) -> None:
        for part in self.parts:
            try:
                part.likelihood.check(np.where(part.columns >= 0, values[part.columns], np.nan))
            except ImpossibleValue as error:
                raise ImpossibleValue(error.rule, int(part.columns[error.sensor]), error.value) from None

    def _placed(self, place: Placement) -> Self:
        if place.count != len(self._owners):
            raise ValueError(f"this likelihood is for {len(self._owners)} sensors, not {place.count}")
        return self

    def _log_marginals(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        logs = np.empty(predicted.shape)
        for likelihood, at, own in self._split(sensors):
            logs[:, at] = likelihood._log_marginals(values[at], predicted[:, at], own)
        return logs

    def _offers(self, method: str, sensors: np.ndarray) -> bool:
        return all(likelihood._offers(method, own) for likelihood, _, own in self._split(sensors))

    def _live_constants(self) -> set[Any]:
        return {constant for part in self.parts for constant in part.likelihood._live_constants()}

    def _frozen(self) -> Self:
        frozen = copy.copy(self)
        frozen.parts = [Part(part.likelihood._frozen(), part.columns) for part in self.parts]
        return frozen

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        splits = self._split(sensors)
        return [mark for likelihood, at, own in splits for mark in (at, *every_mark(likelihood, own))]

    def _gaussian_among(self, sensors: np.ndarray) -> np.ndarray:
        is_gaussian = np.zeros(len(sensors), dtype=bool)
        for likelihood, at, own in self._split(sensors):
            if (among := likelihood._gaussian_among(own)) is not None:
                is_gaussian[at] = among
        return is_gaussian

    def _first_columns(self, count: int) -> np.ndarray:
        firsts = np.arange(count)
        for part in self.parts:
            present = part.columns >= 0
            own = part.likelihood._first_columns(len(part.columns))
            firsts[part.columns[present]] = part.columns[own[present]]
        return firsts

    def _possible_values(self, count: int) -> np.ndarray:
        values = np.zeros(count)
        for part in self.parts:
            present = part.columns >= 0
            values[part.columns[present]] = part.likelihood._possible_values(len(part.columns))[present]
        return values

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        draws = np.empty(predicted.shape)
        for likelihood, at, own in self._split(sensors):
            owner = self._owners[sensors[at[0]]]
            width = count if owner < 0 else len(self.parts[owner].columns)
            draws[:, at] = likelihood._replicates(generator, predicted[:, at], own, width)
        return draws

    def _slopes(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        slopes = np.empty(len(values))
        for likelihood, at, own in self._split(sensors):
            slopes[at] = likelihood._slopes(values[at], predicted[at], own, widths[at])
        return slopes

    def _resolution(
        self, values: np.ndarray, mean: np.ndarray, deviation: np.ndarray, sensors: np.ndarray
    ) -> np.ndarray:
        variances = np.empty(len(sensors))
        for likelihood, at, own in self._split(sensors):
            variances[at] = likelihood._resolution(values[at], mean[at], deviation[at], own)
        return variances

    def _is_defined(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        is_defined = np.empty(predicted.shape, dtype=bool)
        for likelihood, at, own in self._split(sensors):
            is_defined[:, at] = likelihood._is_defined(predicted[:, at], own)
        return is_defined

    def _expects_no_count(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        expects_none = np.empty(predicted.shape, dtype=bool)
        for likelihood, at, own in self._split(sensors):
            expects_none[:, at] = likelihood._expects_no_count(predicted[:, at], own)
        return expects_none

    def _is_monotone(self, nodes: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        is_monotone = np.empty(len(sensors), dtype=bool)
        for likelihood, at, own in self._split(sensors):
            is_monotone[at] = likelihood._is_monotone(nodes[:, at], own)
        return is_monotone

    def _profiles(
        self, values: np.ndarray, nodes: np.ndarray, sensors: np.ndarray, prediction: SensorPrediction
    ) -> np.ndarray:
        profiles = np.empty(nodes.shape)
        for likelihood, at, own in self._split(sensors):
            profiles[:, at] = likelihood._profiles(values[at], nodes[:, at], own, prediction[at])
        return profiles
