"""From observations back to pandas and xarray."""

from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import Sensors, Subset
from .live import Live
from .stations import TableSensors, stations_of


def to_pandas(data: Any, long: bool | None, dates: bool | None) -> pd.DataFrame:
    is_fixed = isinstance(data.L, Sensors)
    long = not is_fixed if long is None else long
    if dates and data.clock is None:
        raise ValueError("these observations have no dates: give origin= and unit= when you make them")
    has_dates = (long and data.clock is not None) if dates is None else dates
    when = pd.Index(data.clock.dates(data.times) if has_dates else data.times, name="time")
    if long:
        return _long_table(data, when)
    if not is_fixed:
        raise ValueError("only observations by the same sensors at every time make a wide table")
    return pd.DataFrame(data.values, when, data.L.names, copy=True)


def _long_table(data: Any, when: pd.Index) -> pd.DataFrame:
    """With the columns that `read_observations` takes, as far as the sensors know them."""
    is_fixed = isinstance(data.L, Sensors)
    sensors = [data.L] if is_fixed else data.L
    copies = len(data) if is_fixed else 1
    whole = _of_one_table(sensors)
    columns: dict[str, Any] = {"time": when.repeat([len(row) for row in data.values])}
    if whole is None:
        columns |= {name: labels * copies for name, labels in _labels(sensors).items()}
    else:
        columns |= whole.labels(np.tile(np.concatenate([L.chosen for L in sensors]), copies))
    columns["value"] = np.concatenate(data.values)
    if whole is not None and whole.has_errors:
        variances = data.covariance() if isinstance(data.covariance, Live) else data.covariance
        if isinstance(variances, list) and list(map(np.shape, variances)) == list(map(np.shape, data.values)):
            columns["error"] = np.sqrt(np.concatenate(variances))
    return pd.DataFrame(columns).dropna(subset="value").reset_index(drop=True)


def _labels(sensors: list[Sensors]) -> dict[str, list[Any]]:
    """The stations, and the sensors' own names if they say more."""
    stations = [station for L in sensors for station in stations_of(L)]
    if all(isinstance(station, int) for station in stations):
        return {"station": stations}
    stations = [station if isinstance(station, str) else f"sensor {station}" for station in stations]
    names = [name for L in sensors for name in L.names or [None] * len(L)]
    says_more = any(name not in (None, station) for name, station in zip(names, stations, strict=True))
    return {"station": stations, "sensor": names} if says_more else {"station": stations}


def _of_one_table(sensors: list[Sensors]) -> TableSensors | None:
    wholes = {L.whole if isinstance(L, Subset) else None for L in sensors}
    whole = wholes.pop()
    return whole if not wholes and isinstance(whole, TableSensors) else None


def to_xarray(data: Any, long: bool | None, dates: bool | None) -> Any:
    import xarray  # slow to import

    frame = to_pandas(data, long, dates)
    if frame.index.name == "time":
        coordinates = {"time": frame.index, "sensor": list(frame.columns)}
        return xarray.DataArray(frame.to_numpy(copy=True), coordinates, name="observations")
    dataset = xarray.Dataset({name: ("obs", pd.Index(column)) for name, column in frame.items()})
    return dataset.set_coords([name for name in frame if name != "value"])["value"]
