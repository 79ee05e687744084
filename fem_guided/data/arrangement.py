"""From a list of measurements to their places in the mesh, their rows by time, and each time's sensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import RowsOn, Sensors, Subset
from ..fem.functionals import located_rows, point_rows
from ..fem.location import Located, locate, longitudes_within, points_on_sphere
from ..fem.space import Space
from ..tables import cells
from ..tables.positions import Positions
from .measurements import Measurements

REPEATS = ("refuse", "keep", "distinct", "mean")
# Stations that stay are the sensors of every time, unless nearly all that table would be gaps.
_CELLS_TO_A_VALUE = {"named": 20, "unnamed": 4}
_FEW_CELLS = 10**6
OUTSIDE = ("refuse", "drop")
_TOLERANCE = 1e-6


def _combined(*keys: np.ndarray) -> np.ndarray:
    """An integer for each entry that sorts as its keys do, the first key first. Integer keys count from 0."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        if key.dtype.kind == "f":
            key = np.unique(key, return_inverse=True)[1]
        if count := int(key.max()):
            if (int(combined.max()) + 1) * (count + 1) >= 2**63:
                combined = np.unique(combined, return_inverse=True)[1]
            combined *= count + 1
            combined += key
    return combined


def _all_differ(key: np.ndarray) -> bool:
    in_order = np.sort(key)
    return bool((in_order[1:] > in_order[:-1]).all())


def groups(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry the number of its combination of the keys, and the first entry with each combination."""
    if keys[0].dtype.kind == "f" and _all_differ(keys[0]):  # as the places of drifters do
        return np.arange(len(keys[0])), np.arange(len(keys[0]))
    group, _, firsts = cells.distinct(_combined(*keys))
    return group, firsts


def with_repeats_settled(table: Measurements, repeats: str) -> tuple[Measurements, np.ndarray]:
    """The measurements, and for each how many earlier ones share its time, station and variable."""
    site = table.point if table.station_names is None else table.station
    key = _combined(table.step, site, table.variable)
    if _all_differ(key):
        return table, np.zeros(len(key), dtype=int)
    group, firsts = groups(key)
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
    point = table.point[first]
    site = [point] if table.positions is None else table.positions.coordinates[point].T
    order = np.argsort(_combined(table.station[first], *site, table.variable[first], repeat[first]))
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
    def by_time(entries: np.ndarray) -> np.ndarray:
        array = np.full((len(table.every_time), len(first)), np.nan)
        array[table.step, sensor] = entries
        return array

    return Arrangement(table.every_time, first, sensor, by_time, lambda whole: whole[:])


def _changing(table: Measurements, sensor: np.ndarray, first: np.ndarray) -> Arrangement:
    counts = np.bincount(table.step, minlength=len(table.every_time))
    times, counts = table.every_time[counts > 0], counts[counts > 0]
    order = np.argsort(table.step * len(first) + sensor)
    ends = np.cumsum(counts).tolist()

    def by_time(entries: np.ndarray) -> Any:
        entries = entries[order]
        if counts.min() == counts.max():
            return entries.reshape(len(times), -1)
        return [entries[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    return Arrangement(
        times, first, sensor, by_time, lambda whole: [Subset(whole, some) for some in by_time(sensor)]
    )


@dataclass(frozen=True)
class Placement:
    """For each row of a table's positions, its point in the mesh's coordinates and its cell."""

    space: Space
    points: np.ndarray
    located: Located

    def rows(self, which: np.ndarray, components: np.ndarray) -> tuple[Any, RowsOn]:
        """The rows of sensors at these points, and a way to make them again if the mesh moves."""
        points = self.points[which]
        rows = located_rows(self.space, self.located.take(which), components)
        return rows, lambda W: point_rows(Space(W), points, components, _TOLERANCE)


def place(table: Measurements, space: Space, outside: str) -> tuple[Measurements, Placement]:
    """The measurements on the mesh, with `point` counting the different positions. It is collective."""
    positions = table.positions
    assert positions is not None
    coordinates = positions.coordinates
    lacking = np.isnan(coordinates).any(axis=1)[table.point]
    if lacking.any() and outside == "refuse":
        i = lacking.argmax()
        name = positions.names[np.isnan(coordinates[table.point[i]]).argmax()]
        raise ValueError(f"{table.place(i)}: the coordinate {name!r} is missing. {_remedy(lacking)}")
    if lacking.all():
        raise ValueError("no measurement has all its coordinates")
    if lacking.any():
        table = table.take(~lacking)
    is_used = np.bincount(table.point, minlength=len(coordinates)) > 0
    group, firsts = groups(*coordinates[is_used].T)
    point = group[np.cumsum(is_used) - 1][table.point]
    positions = replace(positions, coordinates=coordinates[is_used][firsts])
    table = replace(table, point=point, positions=positions)

    on_sphere = coordinates.shape[1] < space.geometry.dimension
    points = points_on_sphere(space.mesh, *positions.coordinates.T) if on_sphere else _plain(positions, space)
    located = locate(space, points, _TOLERANCE, on_sphere)
    is_outside = located.ranks[point] < 0
    if is_outside.all() or (is_outside.any() and outside == "refuse"):
        i = is_outside.argmax()
        where = ", ".join(
            f"{name} = {x:.8g}"
            for name, x in zip(positions.names, positions.coordinates[point[i]], strict=True)
        )
        low, high = (", ".join(f"{x:g}" for x in corner) for corner in space.geometry.bounds)
        extent = "" if on_sphere else f", which reaches from ({low}) to ({high})"
        raise ValueError(f"{table.place(i)}: {where} is outside the mesh{extent}. {_remedy(is_outside)}")
    return table.take(~is_outside) if is_outside.any() else table, Placement(space, points, located)


def _plain(positions: Positions, space: Space) -> np.ndarray:
    points = positions.coordinates.copy()
    for axis, role in enumerate(positions.roles):
        if role == "longitude":
            points[:, axis] = longitudes_within(points[:, axis], *space.geometry.bounds[:, axis])
    return points


def _remedy(faulty: np.ndarray) -> str:
    if faulty.all():
        return "So it is with every measurement"
    return f"To leave out such measurements, {faulty.sum()} of {len(faulty)}, give outside='drop'"
