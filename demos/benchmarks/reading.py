"""How the time and the memory of reading a table grow with its rows, beside those of `pandas.read_csv`.

./run python demos/benchmarks/reading.py

Each call is whole: it ends with `Observations`, and `read_observations` makes the sensors too. Times are the
processor's. Memory is the rise of the process's peak, which Linux lets it reset. The long tables have dates,
names and shuffled rows, and every row of the drifters has another point and an error.
"""

import ctypes
import gc
import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from harness import common

import fem_guided as fg

parser = common.parser(__doc__)
parser.add_argument("--rows", type=int, default=10**6, help="of the larger tables")
parser.add_argument("--only", help="the tables whose names have this text")
options = common.arguments(parser)
rows = 2000 if options.quick else options.rows
generator = np.random.default_rng(options.seed)
DATES: dict[str, Any] = {"origin": "2024-01-01", "unit": "days"}
STATIONS = {f"S{k}": point for k, point in enumerate(generator.random((100, 2)))}
FEW = ["S0", "S1", "S2", "S3"]

plane = fd.FunctionSpace(fd.UnitSquareMesh(*[4 if options.quick else 64] * 2), "CG", 1)
sphere = fd.FunctionSpace(fd.IcosahedralSphereMesh(6371, 2 if options.quick else 5), "CG", 1)
L = fg.point_values(plane, [STATIONS[name] for name in FEW], names=FEW)


def hours(steps: np.ndarray) -> pd.DatetimeIndex:
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(steps, unit="h")


def at_stations(count: int) -> pd.DataFrame:
    step, station = np.divmod(generator.permutation(count), len(STATIONS))
    names = np.array(list(STATIONS))[station]
    return pd.DataFrame({"time": hours(step), "station": names, "value": generator.normal(size=count)})


def drifters(count: int, **ranges: tuple[float, float]) -> pd.DataFrame:
    coordinates = {name: generator.uniform(*ends, count) for name, ends in ranges.items()}
    return at_stations(count).assign(**coordinates, error=generator.uniform(0.1, 0.2, count))


def wide(count: int) -> pd.DataFrame:
    times = hours(np.arange(count)).rename("time")
    return pd.DataFrame(generator.normal(size=(count, len(FEW))), times, FEW).reset_index()


def as_dataset(table: pd.DataFrame) -> Any:
    return table.rename_axis("obs").to_xarray()


on_plane = partial(drifters, x=(0, 1), y=(0, 1))
on_sphere = partial(drifters, lon=(0, 360), lat=(-90, 90))
by_name = partial(fg.read_observations, V=plane, covariance=0.1, stations=STATIONS, **DATES)
by_place = partial(fg.read_observations, V=plane, **DATES)
by_column: dict[str, Any] = {"L": L, "covariance": 0.1, **DATES}
# The table, the form in which it is given if that is not a file, and the call.
CASES: dict[str, tuple[Callable[[int], pd.DataFrame], Any, Callable[[Any], Any]]] = {
    "long, 100 stations": (at_stations, None, by_name),
    "long, drifters on a plane": (on_plane, None, by_place),
    "long, drifters on a sphere": (on_sphere, None, partial(by_place, V=sphere)),
    "long, drifters, from pandas": (on_plane, pd.DataFrame, by_place),
    "long, drifters, from xarray": (on_plane, as_dataset, by_place),
    "wide, 4 stations": (wide, None, by_name),
    "wide, `from_csv`": (wide, None, partial(fg.Observations.from_csv, **by_column)),
    "wide, `from_pandas`": (wide, pd.DataFrame, partial(fg.Observations.from_pandas, **by_column)),
    "wide, `from_xarray`": (
        wide,
        lambda table: table.set_index("time").to_xarray(),
        partial(fg.Observations.from_xarray, **by_column),
    ),
}


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def cost(call: Callable[[Any], Any], source: Any) -> np.ndarray:
    """Seconds and megabytes."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    began = time.process_time()
    call(source)
    return np.array([time.process_time() - began, max(megabytes("VmHWM") - before, 0.004)])


results = []
with tempfile.TemporaryDirectory() as folder:
    for name, (make, convert, call) in CASES.items():
        if options.only and options.only not in name:
            continue
        costs = []
        for count in (200, rows // 10, rows):  # the first compiles what is needed
            path = Path(folder) / f"{id(make)}-{count}.csv"
            if not path.exists():
                make(count).round(dict.fromkeys([*FEW, "value", "error"], 6)).to_csv(path, index=False)
            read_csv = partial(pd.read_csv, parse_dates=["time"])
            costs.append(cost(call, path if convert is None else convert(read_csv(path))))
        _, small, large = costs
        results.append([name, large[0], round(large[1]), *(large / small), *(large / cost(read_csv, path))])

common.say(f"{rows} rows, against {rows // 10} rows and against pandas.read_csv of the same table\n")
ratios = [f"{what} / {other}" for other in ("a tenth's", "read_csv's") for what in ("time", "memory")]
common.table(["table", "seconds", "MB", *ratios], results)
