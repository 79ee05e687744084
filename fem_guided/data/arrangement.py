"""From a list of measurements to rows by time, and the sensors of each time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import RowsOn, Sensors, Subset
from . import cells
from .measurements import Measurements

REPEATS = ("refuse", "keep", "distinct", "mean")
# Stations that stay are the sensors of every time, unless nearly all that table would be gaps.
_CELLS_TO_A_VALUE = {"named": 20, "unnamed": 4}
_FEW_CELLS = 10**6


def groups(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry the number of its combination of the keys, and the first entry with each combination."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes, different = pd.factorize(key, use_na_sentinel=False)
        combined, _, firsts = cells.distinct(combined * len(different) + codes)
    return combined, firsts


def with_repeats_settled(table: Measurements, repeats: str) -> tuple[Measurements, np.ndarray]:
    """The measurements, and for each how many earlier ones share its time, station and variable."""
    site = table.point if table.station_names is None else table.station
    group, firsts = groups(table.time, site, table.variable)
    if len(firsts) == len(group):
        return table, np.zeros(len(group), dtype=int)
    if repeats == "keep":
        return table, pd.Series(group).groupby(group).cumcount().to_numpy()
    if repeats == "distinct":
        errors = [] if table.variance is None else [table.variance]
        return with_repeats_settled(table.take(groups(group, table.point, table.value, *errors)[1]), "keep")

    first = firsts[group]
    if repeats == "refuse":
        i = int((first != np.arange(len(group))).argmax())
        kind = "the same value" if table.value[i] == table.value[first[i]] else "another value"
        raise ValueError(
            f"{table.place(i)}: {table.places[table.rows[first[i]]]} has the same time and "
            f"{'place' if table.station_names is None else 'station'}, and {kind}. Give repeats='keep' for "
            "independent measurements, 'distinct' to drop exact copies and keep the rest, or 'mean'"
        )
    moved = table.point != table.point[first]
    if moved.any():
        i = int(moved.argmax())
        raise ValueError(
            f"{table.place(i)}: {table.places[table.rows[first[i]]]} has the same time at another place, "
            "so they have no mean. Give repeats='keep'"
        )

    def mean(entries: np.ndarray) -> np.ndarray:
        return np.bincount(group, entries) / np.bincount(group)

    variance = None if table.variance is None else mean(table.variance)
    means = replace(table.take(firsts), value=mean(table.value), variance=variance)
    return means, np.zeros(len(firsts), dtype=int)


class TableSensors(Sensors):
    """All the sensors of a table. Those of each time are a `Subset`, within which the names differ.

    `labels` has a row for each, with its station, coordinates and variable as the table had them.
    """

    def __init__(
        self, V: Any, rows: Any, rows_on: RowsOn, table: Measurements, first: np.ndarray, repeat: np.ndarray
    ) -> None:
        super().__init__(V, rows, None, rows_on)
        self.has_errors = table.variance is not None
        self._repeat = repeat[first]
        self._stations = _named(table.station[first], table.station_names)
        self._variables = _named(table.variable[first], table.variable_names)
        self._axes = [] if table.positions is None else table.positions.names
        self._coordinates = np.zeros((len(first), 0))
        if table.positions is not None:
            self._coordinates = table.positions.coordinates[table.point[first]]

    def labels(self, chosen: np.ndarray) -> dict[str, np.ndarray]:
        columns = {
            "station": self._stations,
            **dict(zip(self._axes, self._coordinates.T, strict=True)),
            "variable": self._variables,
        }
        return {name: column[chosen] for name, column in columns.items() if column is not None}

    def different_names(self, mask: np.ndarray) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._names_of(np.flatnonzero(mask))))

    def numbers_among(self, names: tuple[str, ...]) -> np.ndarray:
        """For each sensor the place of its name among these, or −1."""
        return pd.Index(names).get_indexer(self._names_of(np.arange(len(self))))

    def stations_of(self, chosen: np.ndarray) -> list[str]:
        """If the table has none, places stand for them."""
        if self._stations is None:
            return [f"({', '.join(map(repr, point))})" for point in self._coordinates[chosen].tolist()]
        return self._stations[chosen].tolist()

    def _names_of(self, chosen: np.ndarray) -> list[str]:
        """Such as "Kiel", "Kiel: salinity", "Kiel #2" or, with no station, "(0.5, 0.25)"."""
        names = self.stations_of(chosen)
        if self._variables is not None and self._has_several_variables:
            names = [
                f"{name}: {variable}" for name, variable in zip(names, self._variables[chosen], strict=True)
            ]
        return [
            f"{name} #{k + 1}" if k else name for name, k in zip(names, self._repeat[chosen], strict=True)
        ]

    @cached_property
    def _has_several_variables(self) -> bool:
        return self._variables is not None and bool(np.any(self._variables != self._variables[0]))


def _named(codes: np.ndarray, names: list[str] | None) -> np.ndarray | None:
    return None if names is None else np.array(names, dtype=object)[codes]


@dataclass(frozen=True)
class Arrangement:
    """`first` has a measurement of each sensor, and `sensor` the sensor of each measurement.

    `by_time` lays out anything known of each measurement.
    """

    times: np.ndarray
    first: np.ndarray
    sensor: np.ndarray
    by_time: Callable[[np.ndarray], Any]
    sensors: Callable[[Sensors], Any]  # from all the sensors to `L`


def arrange(table: Measurements, repeat: np.ndarray) -> Arrangement:
    """The sensors are in the order of their stations, or else of their coordinates."""
    sensor, first = groups(table.station, table.point, table.variable, repeat)
    site = [table.point[first], table.station[first]]
    if table.positions is not None:
        site[:1] = table.positions.coordinates[table.point[first]].T[::-1]
    order = np.lexsort([repeat[first], table.variable[first], *site])
    first = first[order]
    sensor = np.argsort(order)[sensor]

    size = len(table.every_time) * len(first)
    if table.station_names is None:
        is_fixed = size <= _CELLS_TO_A_VALUE["unnamed"] * len(sensor)
    else:
        stay = len(groups(table.station[first], table.variable[first], repeat[first])[1]) == len(first)
        is_fixed = stay and size <= max(_CELLS_TO_A_VALUE["named"] * len(sensor), _FEW_CELLS)
    return (_fixed if is_fixed else _changing)(table, sensor, first)


def _fixed(table: Measurements, sensor: np.ndarray, first: np.ndarray) -> Arrangement:
    step = np.searchsorted(table.every_time, table.time)

    def by_time(entries: np.ndarray) -> np.ndarray:
        array = np.full((len(table.every_time), len(first)), np.nan)
        array[step, sensor] = entries
        return array

    return Arrangement(table.every_time, first, sensor, by_time, lambda whole: whole[:])


def _changing(table: Measurements, sensor: np.ndarray, first: np.ndarray) -> Arrangement:
    times, step, counts = np.unique(table.time, return_inverse=True, return_counts=True)
    order = np.argsort(step * len(first) + sensor)
    ends = np.cumsum(counts).tolist()

    def by_time(entries: np.ndarray) -> Any:
        entries = entries[order]
        if counts.min() == counts.max():
            return entries.reshape(len(times), -1)
        return [entries[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    return Arrangement(
        times, first, sensor, by_time, lambda whole: [Subset(whole, some) for some in by_time(sensor)]
    )
