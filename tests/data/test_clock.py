"""Data and results remember the user's calendar."""

import json

import cftime
import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray

import fem_guided as fg
from fem_guided.data.clock import Clock


@pytest.fixture(scope="module")
def L():
    return fg.point_values(fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1), [0.5])


@pytest.mark.parametrize(
    ("dates", "origin"),
    [
        (pd.date_range("2024-03-30", periods=3, freq="1001min"), "1900-01-01"),
        (pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"), "2024-01-01T00:00Z"),
        ([cftime.datetime(1, 2, day, calendar="360_day") for day in (28, 29, 30)], "0001-01-01"),
    ],
)
def test_dates_come_back_through_slices_and_json(L, dates, origin):
    data = fg.Observations(dates, [1, 2, 3], L, 0.1, origin=origin, unit=pd.Timedelta(hours=7))[1:]
    clock = Clock.from_json(json.loads(json.dumps(data.clock.to_json())))
    assert list(map(str, clock.dates(data.times))) == list(map(str, dates[1:]))
    assert np.array_equal(clock.times(dates[1:]), data.times)
    assert clock.times(str(dates[2])) == data.times[1]
    assert clock.dates(data.times[0]) == dates[1]
    assert list(data.to_pandas(long=True).time) == list(dates[1:])


@pytest.mark.parametrize(("calendar", "date"), [("noleap", "2024-03-01"), ("standard", "2024-02-29")])
def test_cf_numbers_keep_their_calendar(L, calendar, date):
    time = ("time", [24], {"units": "hours since 2024-02-28", "calendar": calendar})
    data = fg.Observations.from_xarray(xarray.DataArray([1.0], {"time": time}, "time"), L, 0.1, unit="days")
    assert str(data.clock.dates(1.0)) == f"{date} 00:00:00"


def test_results_record_the_clock_and_checkpoints_ignore_it(L, tmp_path):
    model = fg.SPDE(L.V, Q=fg.Matern(L.V, 1.0, 2.0))
    plain = fg.Observations([1, 2], [0.1, 0.2], L, 0.1)
    dated = fg.Observations([1, 2], [0.1, 0.2], L, 0.1, origin="2024-01-01", unit="days")
    options = {"dt": 0.5, "particles": 8, "seed": 1, "checkpoint": tmp_path / "run"}
    assert Clock.of(fg.particle_filter(model, plain[:1], 0.0, **options).settings) is None
    result = fg.particle_filter(model, dated, 0.0, **options)
    assert Clock.of(result.settings).dates(result.times)[1] == pd.Timestamp("2024-01-03")
