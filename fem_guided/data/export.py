"""From observations back to pandas and xarray."""

from typing import Any

import numpy as np
import pandas as pd

from ..equation.sensors import Sensors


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
    names = [name for sensors in data._sensors for name in sensors.names or range(len(sensors))]
    times = when.repeat([len(row) for row in data.values])
    table = pd.DataFrame({"time": times, "station": names, "value": np.concatenate(data.values)})
    return table.dropna(subset="value").reset_index(drop=True)


def to_xarray(data: Any, long: bool | None, dates: bool | None) -> Any:
    import xarray  # slow to import

    frame = to_pandas(data, long, dates)
    if frame.index.name == "time":
        coordinates = {"time": frame.index, "sensor": list(frame.columns)}
        return xarray.DataArray(frame.to_numpy(copy=True), coordinates, name="observations")
    dataset = xarray.Dataset({name: ("obs", column) for name, column in frame.items()})
    return dataset.set_coords([name for name in frame if name != "value"])["value"]
