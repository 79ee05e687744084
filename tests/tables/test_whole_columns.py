"""A column's kind is told from its first rows, so whatever differs far below them must still be seen."""

import csv
import io

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fem_guided as fg
from fem_guided.tables.rows import rows_of

V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
L = fg.point_values(V, [0.5], names=["pier"])
HOURS = {"origin": "2024-01-01", "unit": "hours"}
DATES = [str(date) for date in pd.date_range("2024-01-01", periods=300, freq="h")]


@pytest.fixture(params=["from_csv", "read_observations"])
def read(request, tmp_path):
    def read(times, values, **options):
        path = tmp_path / "data.csv"
        path.write_text("time;pier\n" + "".join(f"{t};{v}\n" for t, v in zip(times, values, strict=True)))
        if request.param == "from_csv":
            return fg.Observations.from_csv(path, L, 1.0, **options)
        return fg.read_observations(path, V, 1.0, stations=L, **options)

    return read


@pytest.mark.parametrize(
    ("usual", "last", "value"),
    [
        ("1", "2,5", 2.5),
        ("1", "2.5", 2.5),
        ("1,5", "−2", -2),
        ("1.000", "2.5", 2.5),
        ("", "3", 3),
        ("1", "nULL", np.nan),
    ],
)
def test_the_last_value_may_be_written_otherwise(read, usual, last, value):
    assert_array_equal(read(DATES, [usual] * 299 + [last], **HOURS).values[-1], [value])


@pytest.mark.parametrize(
    ("time", "usual", "last", "message"),
    [
        (DATES[-1], "1,5", "2.5", "line 2 has '1,5' and line 301 has '2.5'"),
        (DATES[-1], "1", "2.500", "line 301.*decimals or thousands"),
        (DATES[-1], "1.5", "inf", "line 301.*'inf' is not a number"),
        (DATES[-1], "", "True", "line 301.*'True' is not a number"),
        (DATES[-1], "1", "1;2", "line 301 has 3 cells|line 2 has 2 cells"),
        (DATES[-1] + "Z", "1", "1", "line 301: some dates have a time zone"),
        ("2024-02-30", "1", "1", "line 301: the time '2024-02-30'"),
        ("", "1", "1", "line 301 has.* no time"),
    ],
)
def test_a_fault_in_the_last_row_is_named(read, time, usual, last, message):
    with pytest.raises(ValueError, match=message):
        read([*DATES[:-1], time], [usual] * 299 + [last], **HOURS)


def test_every_digit_is_kept(read):
    generator = np.random.default_rng(0)
    values = generator.normal(size=300) * 10.0 ** generator.integers(-40, 40, 300)
    assert_array_equal(read(range(300), map(repr, values.tolist())).values[:, 0], values)


@pytest.mark.parametrize("days", [["1500-03-01", "1500-03-04"], ["01.03.1500", "04.03.1500"]])
def test_dates_before_1677(read, days):
    data = read(days, [1, 2], origin="1500-02-28", unit="days")
    assert_array_equal(data.times, [1, 4])
    assert data.clock.dates(4.0).isoformat() == "1500-03-04T00:00:00"


def test_names_that_look_like_numbers_keep_their_zeros(tmp_path):
    rows = (f"{i},{['007', '7', ' 7 '][i % 3]},{0.5 if i % 3 else 0.25},1\n" for i in range(300))
    (tmp_path / "data.csv").write_text("time,station,x,value\n" + "".join(rows))
    assert fg.read_observations(tmp_path / "data.csv", V, 1.0).L.names == ("7", "007")


@settings(max_examples=150)
@given(
    table=st.lists(st.lists(st.text('a ,;"é', max_size=4), min_size=3, max_size=3), min_size=1, max_size=4),
    delimiter=st.sampled_from(",;§"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_rows_are_those_that_were_written(table, delimiter, quoting):
    table = [["a", *row] for row in table]
    csv.writer(file := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(
        table
    )
    rows = rows_of(file.getvalue(), delimiter)
    assert rows.widths.tolist() == [4] * len(table)
    assert [rows.texts(j).tolist() for j in range(4)] == [[row[j].strip() for row in table] for j in range(4)]


@pytest.mark.parametrize("decode", [False, True])
def test_tables_and_grids_read_times_in_single_precision_alike(decode):
    time = ("time", np.float32([0.1, 0.7]), {"units": "days since 2024-01-01"})
    dataset = xarray.Dataset({"h": (("time", "x"), np.ones((2, 2)))}, {"time": time, "x": [0.25, 0.75]})
    array = (xarray.decode_cf(dataset) if decode else dataset)["h"]
    days = {"origin": "2024-01-01", "unit": "days"}
    for data in (
        fg.observations_from_grid(V, array, 1.0, **days),
        fg.read_observations(array, V, 1.0, **days),
        fg.Observations.from_xarray(array, fg.point_values(V, [0.25, 0.75]), 1.0, **days),
    ):
        assert_array_equal(data.times, [0.1, 0.7])
