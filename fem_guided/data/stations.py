"""The station of each sensor. Several sensors share one if it measures several things, or in several sets."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import RowsOn, Sensors, Subset
from .measurements import Captions, Measurements

Station = str | int  # a number if it has no name


class TableSensors(Sensors):
    """All the sensors of a table. Those of each time are a `Subset`, within which the names differ.

    `labels` has a row for each, with its station, coordinates and variable as the table had them.
    """

    def __init__(
        self,
        V: Any,
        rows: Any,
        rows_on: RowsOn,
        table: Measurements,
        first: np.ndarray,
        repeat: np.ndarray,
        captions: Captions,
    ) -> None:
        super().__init__(V, rows, None, rows_on)
        self.has_errors = table.variance is not None
        self.captions = captions
        self.variable_numbers = table.variable[first]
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


class MergedSensors(Sensors):
    """Those of several data sets. Their names must differ, but their `stations` are as they were."""

    def __init__(self, joined: Sensors, stations: Sequence[Station]) -> None:
        super().__init__(joined.V, joined.rows, joined.names, joined._rows_for)
        self._windows = joined._windows
        self.stations = stations


def captions_of(sensors: Sensors) -> Captions:
    """They are empty unless the sensors were made from a table."""
    whole = sensors.whole if isinstance(sensors, Subset) else sensors
    return whole.captions if isinstance(whole, TableSensors) else Captions()


def quantity_of(sensors: Sensors) -> str:
    """Return the name and the unit of what the first of these sensors measures, if a table gave them."""
    whole, first = (sensors.whole, sensors.chosen[0]) if isinstance(sensors, Subset) else (sensors, 0)
    return whole.captions.variables[whole.variable_numbers[first]] if isinstance(whole, TableSensors) else ""


def stations_of(sensors: Sensors) -> Sequence[Station]:
    whole, chosen = sensors, np.arange(len(sensors))
    if isinstance(sensors, Subset):
        whole, chosen = sensors.whole, sensors.chosen
    if isinstance(whole, MergedSensors):
        return [whole.stations[j] for j in chosen.tolist()]
    if isinstance(whole, TableSensors):
        return whole.stations_of(chosen)
    return sensors.names or range(len(sensors))
