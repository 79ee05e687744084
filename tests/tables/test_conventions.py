"""Origins, units, row numbers, the CF conventions, masks and names."""

import datetime

import cftime
import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fem_guided as fg

V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
L = fg.point_values(V, [0.2, 0.7])
NAMED = fg.point_values(V, [0.2, 0.7], names=["Süd", "north"])
DATES = pd.DatetimeIndex(["2024-02-03", "2024-02-04"], name="time")
NAN = np.nan


@pytest.fixture(params=["csv", "pandas", "xarray"])
def times_of(request, tmp_path):
    def times_of(index, **clock):
        frame = pd.DataFrame(1.5, index, ["a", "b"])
        if request.param == "pandas":
            return fg.Observations.from_pandas(frame, L, 0.1, **clock).times
        if request.param == "xarray":
            return fg.Observations.from_xarray(frame.to_xarray(), L, 0.1, **clock).times
        frame.to_csv(tmp_path / "data.csv")
        return fg.Observations.from_csv(tmp_path / "data.csv", L, 0.1, **clock).times

    return times_of


def series(values=((1.0, 2.0),), time=(1.0,), **attributes):
    return xr.DataArray(np.array(values), {"time": list(time)}, ("time", "station"), attrs=attributes)


def read(array, sensors=L, **clock):
    return fg.Observations.from_xarray(array, sensors, 0.1, **clock)


def test_origins(times_of):
    texts = ["01.02.2024", "2024-02", "2024/2/1", "20240201", "1 Feb 2024", "February 1, 2024"]
    objects = [
        datetime.date(2024, 2, 1),
        cftime.datetime(2024, 2, 1),
        xr.DataArray(np.datetime64("2024-02-01")),
    ]
    for origin in texts + objects:
        assert_array_equal(times_of(DATES, origin=origin, unit="days"), [2, 3])
    assert times_of(DATES.as_unit("ns"), origin="1600-01-01", unit="days")[0] == 154_896
    assert times_of(DATES.tz_localize("UTC"), origin="2024-02-03 00:00 UTC+1", unit="h")[0] == 1
    for origin in ["01/02/2024", "01-02-2024", "01.02.24", 2024, "2024.5", "now", "", "1 Feb", pd.NaT]:
        with pytest.raises(ValueError, match="origin"):
            times_of(DATES, origin=origin, unit="days")


def test_units(times_of):
    for unit in ["0,5 days", ".5 d", "1/2 day", "12h", "11h 60min", "12:00:00", np.timedelta64(12, "h")]:
        assert_array_equal(times_of(DATES, origin="2024-02-01", unit=unit), [4, 6])
    for unit in ["weeks", "W", "1 Week", datetime.timedelta(7), pd.offsets.Day(7)]:
        assert_array_equal(times_of(DATES, origin="2024-02-01", unit=unit), [2 / 7, 3 / 7])
    for unit in ["1,500 days", "1 000 s", "months", "MS", "-1 day", "7", np.int64(7), np.timedelta64(1, "M")]:
        with pytest.raises(ValueError, match="fixed duration|thousands"):
            times_of(DATES, origin="2024-02-01", unit=unit)


def test_numbers_take_a_unit_only_if_they_say_what_they_count(times_of):
    seconds = pd.Index([1704153600, 1704240000], name="time")
    for clock in ({"unit": "days"}, {"origin": "2024-01-01"}, {"origin": "2024-01-01", "unit": "days"}):
        with pytest.raises(ValueError, match="do not say what they count"):
            times_of(seconds, **clock)
    named = seconds.rename("time (seconds since 1970-01-01)")
    assert_array_equal(times_of(named, origin="2024-01-01", unit="days"), [1, 2])
    assert_array_equal(times_of(pd.Index([12, 36], name="time [h]"), unit="days"), [0.5, 1.5])


def test_durations():
    array = series(time=pd.to_timedelta([36], unit="h"))
    assert read(array, unit="days").times == 1.5
    assert read(array, origin="12 hours", unit="days").times == 1
    with pytest.raises(ValueError, match="unknown date"):
        read(array, origin="2024-01-01", unit="days")


def test_row_numbers_are_not_times(times_of):
    for index in (pd.RangeIndex(3), pd.Index([0, 2, 3]), pd.Index([1, 3, 4])):
        with pytest.raises(ValueError, match='row numbers|dimension "time"'):
            times_of(index)
        assert_array_equal(times_of(index.rename("time")), index)


def test_row_labels_beside_or_as_times(tmp_path):
    with pytest.warns(UserWarning, match="taken for times"):
        assert_array_equal(fg.Observations.from_pandas(pd.DataFrame(1, [1, 2], [0, 1]), L, 1).times, [1, 2])
    path = tmp_path / "data.csv"
    path.write_text(",day,Süd,north\n0,10,1,2\n2,20,1,2\n3,30,1,2\n")
    assert_array_equal(fg.Observations.from_csv(path, NAMED, 1).times, [10, 20, 30])
    path.write_text('"","a","b"\n"1",1,2\n"2",1,2\n')
    with pytest.raises(ValueError, match="row numbers"):
        fg.Observations.from_csv(path, L, 1)


@pytest.mark.parametrize(
    "calendar, days", [("noleap", 59), ("360_day", 60), ("standard", 60), ("julian", 60)]
)
def test_calendars(calendar, days):
    array = series(time=[cftime.datetime(2000, 3, 1, calendar=calendar)])
    assert read(array, origin="2000-01-01", unit="days").times == days
    array = series(time=[12])
    array.time.attrs.update(units="hours since 2000-3-1 6:00:0.0 -6:00", calendar=calendar)
    assert read(array, origin="01.01.2000", unit="days").times == days + 1


def test_dates_and_units_that_only_some_calendars_have():
    array = series(time=[cftime.datetime(2000, 3, 30, calendar="360_day")])
    assert read(array, origin="2000-02-30", unit="months").times == 1
    with pytest.raises(ValueError, match="has no date"):
        read(array, origin="2000-01-31", unit="days")


@pytest.mark.parametrize(
    "stored, attributes, right",
    [
        ([1.0, -999.0], {"_FillValue": -999.0}, 1),
        (np.float32([1, 1e20]), {"missing_value": [-1, 1e20]}, 1),
        (np.float32([0.1, 7]), {"valid_max": 0.1}, 0.1),
        (np.int16([50, -1]), {"_FillValue": -1, "scale_factor": 0.1, "add_offset": 3.0}, 8),
        (np.int16([100, 101]), {"valid_range": np.int16([0, 100]), "scale_factor": 0.1}, 10),
        (np.int16([100, 101]), {"valid_range": [0.0, 10.0], "scale_factor": 0.1}, 10),
        (np.int8([-56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, 200),
        (np.int8([-56, -2]), {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, 200),
    ],
)
@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
def test_packed_and_missing_values(stored, attributes, right):
    array = series([stored], **attributes)
    forms = [array, array.T, array.to_dataset(name="x"), xr.Dataset({"a": array[:, 0], "b": array[:, 1]})]
    if "missing_value" not in attributes:
        forms.append(xr.decode_cf(array.to_dataset(name="x")))
    for form in forms:
        assert_allclose(read(form).values, [[right, NAN]], rtol=1e-6)
    assert_allclose(fg.Observations([1], array, L, 1).values, [[right, NAN]], rtol=1e-6)


def test_names_as_bytes_among_other_variables():
    names = np.array([b"north  ", "Süd".encode()])
    dataset = xr.Dataset({"x": series(), "name": ("station", names), "edges": (("time", "n"), [[0, 1]])})
    dataset.time.attrs["bounds"] = "edges"
    for array in (dataset, series().assign_coords(station=names)):
        assert_array_equal(read(array, NAMED).values, [[2, 1]])
    frame = pd.DataFrame([[1, 1, 2]], columns=[b"time", *names])
    assert_array_equal(fg.Observations.from_pandas(frame, NAMED, 1).values, [[2, 1]])
    assert fg.point_values(V, [0.2, 0.7], names=names).names == ("north", "Süd")


@pytest.mark.parametrize("count", [2, 3])
def test_a_variance_may_be_missing_only_with_its_value(count):
    times = [1, 2, 3][:count]
    values = np.ma.masked_equal([[1, -9], [2, 3], [4, 5]][:count], -9)
    variances = np.ma.masked_equal([[0.1, 9], [0.2, 0.3], [0.4, 0.5]][:count], 9)
    for form in (variances, list(variances), variances.filled(NAN), [list(row) for row in variances]):
        data = fg.Observations(times, list(values), L, form)[:2]
        assert [data._datum(i).covariance.tolist() for i in range(2)] == [[0.1], [0.2, 0.3]]
        with pytest.raises(ValueError, match="wherever there is a value"):
            fg.Observations(times, values.data, L, form)


def test_a_subset_with_as_many_times_as_sensors_keeps_its_variances():
    data = fg.Observations([1, 2, 3], np.ones((3, 2)), L, [0.1, 0.2])[:2]
    assert_array_equal(data._datum(1).covariance, [0.1, 0.2])


def test_labelled_values_and_variances_are_matched_by_name():
    values = series().assign_coords(station=["north", "Süd"])
    data = fg.Observations([1], values.T, NAMED, pd.Series({"north": 0.1, "Süd": 0.2}))
    assert_array_equal(data.values, [[2, 1]])
    assert_array_equal(data._datum(0).covariance, [0.2, 0.1])
    assert read(values.sel(station="north").rename("level"), NAMED[1]).values == 1
    assert_array_equal(read(values.isel(time=0), NAMED).values, [[2, 1]])
