"""Several data sets as one."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..equation.sensors import Sensors
from ..tables import calendars
from .clock import Clock
from .covariances import ByTime
from .likelihoods import FullLikelihood
from .likelihoods.mixed import EachTime, Mixed, Part
from .live import Live
from .stations import MergedSensors, Station, stations_of

_ROUNDING = 1e-13  # of the largest time: times that differ by less are one


class Merged:
    """The arguments of `Observations` for all the data `sets` together.

    If every set has fixed sensors, each has its columns at every time. Otherwise only at its own times.
    """

    def __init__(self, sets: Sequence[Any]) -> None:
        self._sets = sets
        self.clock = _common_clock([data.clock for data in sets if data.clock is not None])
        if any(data._sensors[0].V != sets[0]._sensors[0].V for data in sets):
            raise ValueError("only observations whose sensors are on one function space can be merged")
        self.times = _union([data.times for data in sets])
        self._is_fixed = all(isinstance(data.L, Sensors) for data in sets)
        own_numbers = np.full((len(self.times), len(sets)), -1)
        for k, data in enumerate(sets):
            own_numbers[np.searchsorted(self.times, data.times, side="right") - 1, k] = np.arange(len(data))
        # By time: each set that has columns, and the number of its own time, or −1.
        self._members = [
            [(k, i) for k, i in enumerate(row) if i >= 0 or self._is_fixed] for row in own_numbers.tolist()
        ]

    def _count(self, k: int, i: int) -> int:
        return len(self._sets[k].values[i])

    def values(self) -> list[np.ndarray]:
        def row(k: int, i: int) -> np.ndarray:
            return self._sets[k].values[i] if i >= 0 else np.full(self._count(k, i), np.nan)

        return [np.concatenate([row(*member) for member in members]) for members in self._members]

    def sensors(self) -> Sensors | list[Sensors]:
        new_names = self._new_names()
        stations = self._stations()
        joined: dict[tuple[Any, ...], Sensors] = {}
        by_time = []
        for members in self._members[:1] if self._is_fixed else self._members:
            own = [(k, self._sets[k]._sensors[i]) for k, i in members]
            key = tuple((k, id(sensors)) for k, sensors in own)
            if key not in joined:
                joined[key] = MergedSensors(
                    reduce(Sensors.join, (_renamed(sensors, new_names[k]) for k, sensors in own)),
                    [station for part in key for station in stations[part]],
                )
            by_time.append(joined[key])
        return by_time[0] if self._is_fixed else by_time

    def _stations(self) -> dict[tuple[int, int], list[Station]]:
        """By a set's number and the identity of its sensors. A name means one station in all the sets.
        Stations without names are numbered on from those of the earlier sets."""
        stations = {}
        first = 0
        for k, data in enumerate(self._sets):
            distinct = {id(sensors): sensors for sensors in data._sensors}
            own = {key: stations_of(sensors) for key, sensors in distinct.items()}
            for key, labels in own.items():
                stations[k, key] = [label if isinstance(label, str) else first + label for label in labels]
            numbers = (label for labels in own.values() for label in labels if isinstance(label, int))
            first += 1 + max(numbers, default=-1)
        return stations

    def _new_names(self) -> list[dict[str, str]]:
        """For each set, from old names to new. If only some have names, the others' numbers serve."""
        distinct = [{id(sensors): sensors for sensors in data._sensors}.values() for data in self._sets]
        if all(sensors.names is None for own in distinct for sensors in own):
            return [{} for _ in distinct]
        taken: set[str] = set()
        new_names = []
        for k, own in enumerate(distinct):
            names = {name: name for sensors in own for name in _names(sensors)}
            for name in sorted(taken.intersection(names)):
                while names[name] in taken or names[name] in names:
                    names[name] += f" ({k + 1})"
            taken.update(names.values())
            new_names.append(names)
        return new_names

    def covariance(self) -> Any:
        lives = [data._noise.covariances for data in self._sets]
        if all(live()[0] is None for live in lives):
            return None

        def by_time() -> ByTime:
            present = [live() for live in lives]
            joined: dict[tuple[Any, ...], np.ndarray] = {}
            covariances = ByTime()
            for members in self._members:
                blocks = [(present[k][i] if i >= 0 else None, self._count(k, i)) for k, i in members]
                key = tuple((id(block), count) for block, count in blocks)
                if key not in joined:
                    joined[key] = _joined([np.full(n, np.nan) if own is None else own for own, n in blocks])
                covariances.append(joined[key])
            return covariances

        constants = {constant for live in lives for constant in live.constants}
        return Live(by_time, constants) if constants else by_time()

    def likelihood(self) -> FullLikelihood | None:
        if all(data.likelihood is None for data in self._sets):
            return None
        mixtures: dict[tuple[Any, ...], Mixed] = {}
        by_time = []
        for members in self._members:
            own = [(self._sets[k]._noise.likelihoods[i], self._count(k, i)) for k, i in members]
            key = tuple((id(likelihood), count) for likelihood, count in own)
            if key not in mixtures:
                mixtures[key] = _side_by_side(own)
            by_time.append(mixtures[key])
        return by_time[0] if len(mixtures) == 1 else EachTime(by_time)


def _union(times: Sequence[np.ndarray]) -> np.ndarray:
    every = np.unique(np.concatenate(times))
    least_gap = min(np.diff(own).min(initial=np.inf) for own in times)
    rounding = min(_ROUNDING * abs(every).max(), least_gap / (2 * len(times)))
    return every[np.diff(every, prepend=-np.inf) > rounding]


def _common_clock(clocks: Sequence[Clock]) -> Clock | None:
    def meaning(clock: Clock) -> tuple[Any, ...]:
        return clock.calendar, clock.origin, calendars.unit_length(clock.unit, clock.calendar or "standard")

    for clock in clocks[1:]:
        if meaning(clock) != meaning(clocks[0]):
            raise ValueError(
                f"the times of one data set are in {clocks[0].unit} from {clocks[0].origin}, and those of "
                f"another in {clock.unit} from {clock.origin}: read both with the same origin= and unit="
            )
    return clocks[0] if clocks else None


def _names(sensors: Sensors) -> Sequence[str]:
    return sensors.names or [str(j) for j in range(len(sensors))]


def _renamed(sensors: Sensors, new_names: dict[str, str]) -> Sensors:
    if not new_names:
        return sensors
    renamed = sensors[:]
    renamed.names = tuple(new_names[name] for name in _names(sensors))
    return renamed


def _joined(blocks: list[np.ndarray]) -> np.ndarray:
    """Covariances, or their diagonals, as one."""
    if all(block.ndim == 1 for block in blocks):
        return np.concatenate(blocks)
    return block_diag(*(np.diag(block) if block.ndim == 1 else block for block in blocks))


def _side_by_side(likelihoods: Sequence[tuple[FullLikelihood | None, int]]) -> Mixed:
    """Each comes with the number of its sensors."""
    parts = []
    first = 0
    for likelihood, count in likelihoods:
        if isinstance(likelihood, Mixed):
            for part in likelihood.parts:
                parts.append(Part(part.likelihood, np.where(part.columns >= 0, first + part.columns, -1)))
        elif likelihood is not None:
            parts.append(Part(likelihood, first + np.arange(count)))
        first += count
    return Mixed(parts, first)
