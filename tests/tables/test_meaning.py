"""`read_observations` uses every column and unit that changes what a table means, or refuses the table."""

import bz2
import gzip
import lzma
import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fem_guided as fg

HOURS = {"origin": "2024-01-01", "unit": "hours"}
UTC = {"origin": "2024-01-01T00:00Z"}
PLAIN = "date,x,value\n2024-01-02,0.5,2.5\n"


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)


@pytest.fixture
def read(V, tmp_path):
    def read(source, covariance=0.01, V=V, **options):
        if isinstance(source, (str, bytes)):
            (tmp_path / "data").write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / "data"
        return fg.read_observations(source, V, covariance, **(HOURS | options))

    return read


def table(header, *rows):
    return f"{header},x,value\n" + "".join(f"{row},0.5,1\n" for row in rows)


@pytest.mark.parametrize(
    ("header", "row", "options", "hours"),
    [
        ("date,hour,minute", "2024-01-01,6,30", {}, 6.5),
        ("date,hh,mm,ss", "2024-01-01,06,30,36", {}, 6.51),
        ("date,hour", "2024-01-01,6.5", {}, 6.5),
        ("date,h,m", "2024-01-01,6,30", {"time": ["date", "h", "m"]}, 6.5),
        ("timestamp,Hour_UTC,Minute_UTC", "2024-01-01 00:00:00,6,30", {}, 6.5),
        ("year,month,day,hr,mn", "2024,1,1,6,30", {}, 6.5),
        ("year,month,day,time", "2024,1,1,06:30", {}, 6.5),
        ("date,time,second", "2024-01-01,06:30,36", {}, 6.51),
        ("Date,Time_GMT", "2024-01-01,18:00", {}, 18),
        ("Date,Time_GMT", "2024-01-01,18:00", UTC, 18),
        ("Date,Uhrzeit", "01.01.2024,18:00", {}, 18),
        ("SampleDate,SampleTime", "2024-01-01,18:00", {}, 18),
        ("Datum,Time", "2024-01-01,18:00", {}, 18),
        ("date,hour,local time", "2024-01-01,6,06:30", {}, 6.5),
        ("date,time,half", "2024-01-01,6:30,PM", {}, 18.5),
        ("date,hour,half", "2024-01-01,12,AM", {}, 0),
        ("datetime,half", "2024-01-01 18:30,PM", {}, 18.5),
        ("datetime,hour,minute", "2024-01-01 06:30,6,30", {}, 6.5),
        ("year,doy,hour", "2024,33,6", {}, 774),
        ("year,doy,hour", "2024,2,7", {"time": ["year", "doy", "hour"]}, 31),
        ("year,day,hour", "2024,33,6", {"time": ["year", "day", "hour"]}, 774),
        ("Year,Day of Year", "2024,366", {}, 365 * 24),
        ("year,julian_day,time", "2024,2,06:30", {}, 30.5),
        ("year,jday,hhmm", "2024,2,15", {}, 24.25),
        ("year,doy,SampleDate", "2024,2,2024-01-02 06:30", {}, 30.5),
        ("day,month,year", "2,1,2024", {"time": ["day", "month", "year"]}, 24),
        ("hh,mm,DD,MM,YY", "6,30,2,1,2024", {"time": ["hh", "mm", "DD", "MM", "YY"]}, 30.5),
        ("a,b,c,d", "2024,1,2,6", {"time": ["a", "b", "c", "d"]}, 30),
        ("date,hour,minute", "2024-01-01,6,15", {"time": ["minute", "hour", "date"]}, 6.25),
        ("date,time", "2024-01-01,06:30", {"time": ["time", "date"]}, 6.5),
        ("YYYY,MM,DD,hh,mm", "2024,01,02,06,30", {}, 30.5),
        ("Date,Time", "2024-01-01,0930", {}, 9.5),
        ("Date,Time", "2024-01-01,0045", {"time": ["Date", "Time"]}, 0.75),
        ("Date,Time", "20240101,1415", {}, 14.25),
        ("Date,Time,sec", "2024-01-01,930,36", {}, 9.51),
        ("Date,Hour", "2024-01-01,2400", {}, 24),
        ("Date,Hour", "2024-01-01,09", {}, 9),
        ("year,month,day,time", "2024,1,2,0930", {}, 33.5),
        ("date,sunrise", "2024-01-02,08:10", {}, 24),
        ("date,min,max", "2024-01-02,3,7", {}, 24),
        ("date,when", "2024-01-02,08:10", {"time": "date"}, 24),
        ("datetime,tz_cd", "2024-01-01 06:30,CST", {}, 6.5),
        ("datetime,tz_cd", "2024-01-01 06:30,EST", UTC, 11.5),
        ("datetime,utc_offset", "2024-01-01 06:30,5.5", UTC, 1),
        ("datetime,where", "2024-01-01 06:30,Europe/Oslo", UTC, 5.5),
        ("datetime,zone", "2024-01-01 06:30,WEST", {}, 6.5),
        ("time (GMT-05:00)", "2024-01-01 06:30", UTC, 11.5),
    ],
)
def test_every_part_of_the_time_counts(read, tmp_path, header, row, options, hours):
    assert_allclose(read(table(header, row), **options).times, [hours])
    frame = pd.read_csv(tmp_path / "data")
    assert_allclose(read(frame, **options).times, [hours])
    if row.startswith("2024-"):
        frame[frame.columns[0]] = pd.to_datetime(frame.iloc[:, 0])
        assert_allclose(read(frame, **options).times, [hours])


@pytest.mark.parametrize("zones", [("EST", "EDT"), ("CST", "CDT"), ("-0500", "-0400"), ("US/Eastern",) * 2])
def test_the_clocks_go_forward(read, zones):
    text = table("datetime,tz_cd", f"2024-03-10 01:30,{zones[0]}", f"2024-03-10 03:00,{zones[1]}")
    assert_allclose(np.diff(read(text, **UTC).times), 0.5)
    with pytest.raises(ValueError, match="give the origin a time zone"):
        read(text)


@pytest.mark.parametrize(
    ("zone", "hours"), [(":00 0:00", 23), (":00.0 0", 23), (" 1:00", 22), (" UTC +1", 22)]
)
def test_a_zone_without_a_sign(read, V, zone, hours):
    time = ("time", [3600.0], {"units": f"seconds since 2024-01-01 22:00{zone}"})
    dataset = xarray.Dataset({"a": (("time", "x"), [[1.0]])}, {"time": time, "x": [0.5]})
    assert_allclose(read(dataset).times, hours)
    if "UTC" not in zone:
        decoded = xarray.decode_cf(dataset)
        assert_allclose(read(decoded).times, hours)
        assert_allclose(
            fg.Observations.from_xarray(decoded, fg.point_values(V, [0.5]), 1, **HOURS).times, hours
        )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("date,when", "2024-01-01,06:30"), {}, "'when' may hold the time of day"),
        (table("date,hhmm", "2024-01-01,0675"), {}, "'hhmm' may hold the time of day"),
        (table("date,DateTime_GMT", "2024-01-01,2024-01-01 06:30"), {}, "may hold the time of day"),
        (table("date,Time_GMT", "2024-01-01,18h30"), {}, "may hold the time of day"),
        (table("year,day", "2023,5", "2024,6"), {}, "'year' may hold a part of the time"),
        (table("time,sec", "2024-01-01 06:30,5", "2024-01-01 06:31,6"), {}, "'sec' may hold a part"),
        (table("date,hour", "2024-01-01,675"), {}, "675 is not between 0 and 24"),
        (table("date,hour,min,max", "2024-01-01,6,3,7"), {}, "minutes or a minimum"),
        (table("datetime,tz", "2024-01-01 06:30,CST"), UTC, "means different zones"),
        (table("datetime,tz", "2024-10-27 02:30,Europe/Oslo"), UTC, "twice or never"),
        (table("date,units", "2024-01-01,mg/L", "2024-01-02,ug/L"), {}, "'mg/L' on line 2 and 'ug/L'"),
        (table("date,remark", "2024-01-01,", "2024-01-02,<"), {}, "line 3.*only a limit"),
        (table("date,error (95%)", "2024-01-01,1"), {}, "not hold plain standard deviations"),
        (table("site,date", "3,2024-01-01", "#4,2024-01-01"), {}, "line 3 may be a comment"),
        ("site,date,x,value,flag\nA,2024-01-02,0,1,ok\n#B,2024-01-02,0,1,ok\n", {}, "may be a comment"),
        *[
            (f"date,x,depth,nitrate\n2024-01-02,0.5,5,{cell}\n", {}, "'depth' and 'nitrate'.*give value=")
            for cell in ("<0.5", "", "NA", "ND", "0.5 mg", "1.2*", "--", "yes")
        ],
    ],
)
def test_what_could_change_the_meaning_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_parts_of_the_time_in_a_wide_table(V, tmp_path):
    L = fg.point_values(V, [0.25, 0.75], names=["A", "B"])
    (path := tmp_path / "wide.csv").write_text("date,hour,minute,tz,A,B\n2024-01-01,6,30,EST,1,2\n")
    for options, hours in ((HOURS, 6.5), (HOURS | UTC, 11.5)):
        assert fg.Observations.from_csv(path, L, 0.1, **options).times == hours
        assert fg.Observations.from_pandas(pd.read_csv(path), L, 0.1, **options).times == hours


def test_columns_that_change_nothing_are_ignored_and_shown(read):
    data = read("date,x,nitrate,comment,state,units,sky,\n2024-01-02,0.5,2.5,,NY,mg/L,fair,\n")
    assert [" ".join(line.split()) for line in str(data).splitlines()] == [
        repr(data),
        "time 'date'",
        "coordinates 'x'",
        "value 'nitrate'",
        "ignored 'comment', 'state', 'units', 'sky'",
        "values run from 2.5 to 2.5",
        "dates run from 2024-01-02 00:00:00 to 2024-01-02 00:00:00",
    ]


@pytest.mark.parametrize(
    ("header", "error"),
    [
        ("value,uncertainty (%)", 0.01),
        ("u,u_error_pct", 0.01),
        ("value,relative error", 1),
        ("humidity (%),error (%)", 5),
        ("level (m),error (cm)", 0.05),
        ("value,error (2σ)", 2.5),
        ("value,error\nUTC,m,K,%", 0.01),
    ],
)
def test_the_unit_of_an_error(read, header, error):
    data = read(f"date,x,{header}\n2024-01-02,0.5,-0.2,5\n", None)
    assert_allclose(data.to_pandas(long=True).error, error)


def test_the_unit_of_an_angle(read):
    V = fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(1), "CG", 1)
    right = read("date,lon,lat,value\n2024-01-02,-90,-45,1\n", V=V).L.rows
    west, south = -np.pi / 2, -np.pi / 4
    places = {"a": (west, "longitude"), "b": (south, "latitude")}
    coords = {
        key: ("n", [a], {"units": "radian", "standard_name": role}) for key, (a, role) in places.items()
    }
    for source in (
        "date,Longitude (°W),Latitude (°S),value\n2024-01-02,90,45,1\n",
        "date,lon_W,lat_degS,value\n2024-01-02,90,45,1\n",
        "date,lon,lat,value\nUTC,degrees_west,degrees_north,K\n2024-01-02,90,-45,1\n",
        "date,lon,EW,lat,NS,value\n2024-01-02,90,W,45,S,1\n",
        f"date,lon_rad,lat (rad),value\n2024-01-02,{west},{south},1\n",
        xarray.DataArray([[1.0]], {"time": pd.to_datetime(["2024-01-02"]), **coords}, ("time", "n")),
    ):
        data = read(source, V=V)
        for each in (data, read(data.to_pandas(long=True), V=V)):
            assert abs(each.L.rows - right).max() < 1e-12
    with pytest.raises(ValueError, match="may mean west or east"):
        read("date,lon (°W),lat,value\n2024-01-02,-90,45,1\n", V=V)


def test_names_that_start_like_comments(read):
    header = "station,date,x,value,flag\n"
    rows = {name: f"{name},2024-01-02,0.5,1,ok\n" for name in ("A", "#4", "#5", "#A")}
    assert read(header + rows["A"] + rows["#4"] + "# 4 is new\n" + rows["#A"]).L.names == ("#4", "A")
    assert read(header + rows["#4"] + rows["#5"]).L.names == ("#4", "#5")


@pytest.mark.parametrize(
    "text",
    [
        "# A river\nagency\tsite_no\tdatetime\tflow\n5s\t15s\t20d\t14n\nX\t0123\t2024-01-01 01:30\t45\n",
        '"TOA5","weir"\n"TIMESTAMP","RECORD","flow"\n"TS","RN","l/s"\n"","","Avg"\n"2024-01-01 01:30",0,45\n',
    ],
)
def test_extra_rows_of_heading_and_a_single_station(read, text):
    data = read(text, stations={"0123": 0.5}, value="flow")
    assert (data.times.tolist(), data.values.tolist(), data.L.names) == ([1.5], [[45]], ("0123",))


def test_compressed_files(read, tmp_path):
    for module in (gzip, bz2, lzma):
        assert read(module.compress(PLAIN.encode())).values == 2.5
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(gzip.compress(PLAIN.encode())[:-9])
    (folder := tmp_path / "folder").mkdir()
    (folder / "a.csv").write_text(PLAIN)
    for kind, ending in (("zip", "zip"), ("gztar", "tar.gz")):
        shutil.make_archive(tmp_path / "packed", kind, folder)
        assert read(tmp_path / f"packed.{ending}").values == 2.5
    (folder / "b.csv").write_text(PLAIN)
    with pytest.raises(ValueError, match="an archive of 2 files"):
        read(Path(shutil.make_archive(tmp_path / "packed", "zip", folder)))


@pytest.mark.parametrize("write", ["to_excel", "to_parquet"])
def test_workbooks_and_parquet(read, tmp_path, write):
    frame = pd.DataFrame({"date": pd.to_datetime(["2024-01-02"]), "hour": 6, "x": 0.5, "value": 2.125})
    getattr(frame, write)(tmp_path / "data.xlsx")
    data = read(tmp_path / "data.xlsx")
    assert (data.times, data.values) == (30, 2.125)


def test_a_very_long_line(read):
    names = ["A" * 70_000, "B" * 70_000]
    data = read(f"date,{','.join(names)}\n2024-01-02,1,2\n", stations=dict.fromkeys(names, 0.5))
    assert_array_equal(data.values, [[1, 2]])


def test_a_setting_from_a_column(read):
    survey = pd.DataFrame(
        {
            "date": "2024-01-02",
            "site": ["west", "east", "mid"],
            "x": 0.5,
            "value": [3, 9, 5],
            "n": [10, 20, 30],
        }
    )

    def check(source, likelihood, trials=(20, 30, 10)):
        density = read(source, None, likelihood=likelihood)._datum(0).true_log_density(np.zeros((3, 1)))
        assert_allclose(density, stats.binom.logpmf([9, 5, 3], trials, 0.5).sum())

    for trials in ("n", survey.n, survey.n.to_numpy(), survey.n[::-1], survey.set_index("site").n):
        check(survey, fg.Binomial(trials))
    check(survey, fg.Binomial(2 * survey.n), (40, 60, 20))
    check(survey.rename(columns={"value": "found"}).to_csv(), fg.Binomial("n"))
    check(survey, {("west", "mid"): fg.Binomial("n"), "east": fg.Binomial(survey.n)})
    check(survey, fg.Censored(fg.Binomial("n"), above=50))
    later = pd.concat([survey, survey[:2].assign(date="2024-01-03", x=0.25, n=40)])
    check(later, fg.Binomial(later.n))
    with pytest.raises(ValueError, match="may follow the rows of the table or the sensors"):
        read(survey, None, likelihood=fg.Binomial([40, 50, 60]))


@pytest.mark.parametrize(
    ("header", "row", "options", "message"),
    [
        ("year,doy", "2025,366", {}, "day of the year 366 is not a date"),
        ("year,doy", "2024,0", {}, "day of the year 0 is not a date"),
        ("year,day,hour", "2024,2,7", {"time": ["year", "day", "hour"]}, "cannot be put together"),
        ("year,month,hour", "2024,2,7", {"time": ["year", "month", "hour"]}, "cannot be put together"),
        ("date,minute", "2024-01-01,7", {"time": ["date", "minute"]}, "cannot be put together"),
        ("Date,Time", "2024-01-01,9", {}, "could each hold the time"),
        ("Date,Time", "2024-01-01,0975", {}, "could each hold the time"),
        ("Date,Time (s)", "2024-01-01,930", {}, "could each hold the time"),
        ("Date,Time", "2024-01-01 06:00,0930", {}, "could each hold the time"),
        ("Date,Hour", "2024-01-01,48", {}, "not between 0 and 24"),
    ],
)
def test_parts_that_make_no_time_are_refused(read, header, row, options, message):
    with pytest.raises(ValueError, match=message):
        read(table(header, row), **options)


@pytest.mark.parametrize("mark", ["#", ""])
def test_a_row_of_units_is_not_taken_for_the_header(read, mark):
    text = (
        f"{mark}YY  MM DD hh mm WDIR WSPD WTMP  err\n{mark}yr  mo dy hr mn degT  m/s degC    %\n"
        "2024 01 02 00 30  120  5.0  8.0  10\n2024 01 01 06 30   MM  3.0  7.0  10\n"
    )
    data = read(text, None, stations={"41001": 0.5}, value="WTMP")
    assert_allclose(data.times, [6.5, 24.5])
    assert_allclose(data.to_pandas(long=True)[["value", "error"]], [[7.0, 0.7], [8.0, 0.8]])
