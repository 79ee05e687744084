"""`read_observations`. The values are those of a known field, so each sensor must read its own value back."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fem_guided as fg
from fem_guided.fem import location

DAYS = {"origin": "2024-03-12", "unit": "days"}
PLAIN = """time,station,x,y,value
2024-03-15,Süd,0.25,0.125,1.5
2024-03-13,north gate,0.5,0.75,-2
2024-03-13,Süd,0.25,0.125,0.5
2024-03-14,north gate,0.5,0.75,
2024-03-15,north gate,0.5,0.75,3e-2
"""
NAMES = ("north gate", "Süd")
POINTS = [(0.5, 0.75), (0.25, 0.125)]
VALUES = np.array([[-2, 0.5], [np.nan, np.nan], [0.03, 1.5]])
DATES = pd.date_range("2024-03-13", periods=3)
WIDE = pd.DataFrame(VALUES, DATES, NAMES)
STATIONS = pd.DataFrame({"name": [*NAMES, "unused"], "y": [0.75, 0.125, 9], "x": [0.5, 0.25, 9]})
LONG = WIDE.rename_axis("time").melt(var_name="station", ignore_index=False).reset_index()
FULL = LONG.join(STATIONS.set_index("name")[["x", "y"]], on="station")


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)


@pytest.fixture
def read(V, tmp_path):
    def read(source, covariance=0.1, V=V, **options):
        if isinstance(source, (str, bytes)):
            (tmp_path / "data.csv").write_bytes(source.encode() if isinstance(source, str) else source)
            source = tmp_path / "data.csv"
        return fg.read_observations(source, V, covariance, **(DAYS | options))

    return read


def field(V, function):
    """Filled at the nodes, which compiles no kernel for each function."""
    nodes = V.mesh().coordinates.dat.data_ro_with_halos
    return fd.Function(V, val=np.ascontiguousarray(np.transpose(function(*nodes.T))))


def assert_plain(data):
    assert_array_equal(data.times, [1, 2, 3])
    assert_array_equal(data.values, VALUES)
    assert data.L.names == NAMES
    assert_allclose(data.L(field(data.L.V, lambda x, y: x + 10 * y)), np.dot(POINTS, [1, 10]))
    assert list(data.clock.dates(data.times)) == list(DATES)


def parts(frame):
    return frame.assign(year=2024, month=3, day=frame.time.dt.day, hour=0).drop(columns="time")


FILES = {
    "plain": PLAIN,
    "UTF-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "title": "Buoys: time, station, x and y\nStation,all\n# exported\n\n" + PLAIN.replace("\n", "\n,,,,\n"),
    "spellings": PLAIN.replace("time,station,x,y,value", "DATE, Site ID ,Easting (km),y_km,Temp (°C)"),
    "commented header": "# " + PLAIN,
    "units": PLAIN.replace("value\n", "value\nUTC,,m,m,K\n"),
    "joined files": PLAIN.replace("-2\n", "-2\ntime,station,x,y,value\n"),
    "row labels": FULL.to_csv(date_format="%d.%m.%Y"),
    "date and time": FULL.rename(columns={"time": "Date"}).assign(Time="00:00").to_csv(index=False),
    "spaces": FULL.to_csv(sep=" ", index=False, na_rep="NA")
    .replace("time", "date time")
    .replace(' "n', ' 00:00 "n')
    .replace(" S", " 00:00 S"),
    "parts of dates": parts(FULL).to_csv(index=False),
    "R": FULL.set_axis(list("123456")).to_csv(sep=" ", quoting=2, index_label=False, na_rep="NA"),
}


@pytest.mark.parametrize("name", FILES)
def test_long_files_as_people_save_them(read, name):
    assert_plain(read(FILES[name]))


def test_frames(read):
    assert_plain(read(FULL.sample(frac=1, random_state=0)))
    assert_plain(read(FULL.set_index(["station", "time"]).convert_dtypes()))
    assert_plain(read(FULL.astype({"station": "category", "time": str, "value": object})))
    assert_plain(read(FULL.assign(time=FULL.time.dt.date)))
    assert_plain(read(parts(FULL)))
    assert_plain(read(FULL.fillna(-999), missing=[-999, 0.75]))
    assert_plain(read(PLAIN.replace("0.75,\n", "0.75,MM\n"), missing="MM"))
    renamed = FULL.set_axis(list("abcde"), axis=1).assign(value=7)
    assert_plain(read(renamed, time="A", station="b", value="c", coordinates=["d", "e"]))


def test_stations_are_matched_by_name(read, V, tmp_path):
    STATIONS.assign(id=[1, 0, 2]).to_csv(file := tmp_path / "stations.csv", sep=";", decimal=",")
    as_dataset = STATIONS.set_index("name").to_xarray()
    sensors = fg.point_values(V, POINTS, names=NAMES)
    for stations in (file, STATIONS.set_index("name").rename_axis(None), as_dataset, sensors):
        assert_plain(read(WIDE.iloc[::-1, ::-1], stations=stations))
        assert_plain(read(LONG.assign(station=LONG.station.str.upper()), stations=stations))
    by_r = WIDE.rename(columns={"north gate": "north.gate"}).assign(note="fine")
    assert_plain(read(by_r.to_csv().encode("cp850"), stations=dict(zip(NAMES, POINTS, strict=True))))
    assert_plain(read(WIDE.assign(other=1), stations=STATIONS, value=NAMES))
    numbered = read(WIDE.set_axis([10, 7], axis=1), stations={"007": POINTS[1], "010": POINTS[0]})
    assert numbered.L.names == ("007", "010")
    assert_array_equal(numbered.values, VALUES[:, ::-1])


def test_a_guessed_code_page_is_told(read):
    with pytest.warns(UserWarning, match="'Süd' is misspelt, give encoding="):
        assert_plain(read(PLAIN.encode("cp1252")))


def cf_layouts():
    x, y = np.transpose(POINTS)
    of_stations = {"id": ("n", list(NAMES), {"cf_role": "timeseries_id"}), "x": ("n", x), "y": ("n", y)}
    hours = {"units": "hours since 2024-03-13", "standard_name": "time"}
    samples = {"when": ("obs", [0, 24, 48] * 2, hours), "sst": ("obs", VALUES.T.ravel())}
    packed = np.nan_to_num(VALUES.T * 100, nan=-1).round().astype("i2")
    yield xarray.DataArray(VALUES, {"time": DATES, "place": list(NAMES)}).assign_coords(
        x=("place", x), y=("place", y)
    )
    yield FULL.rename_axis("obs").to_xarray()
    yield xarray.Dataset(of_stations | samples | {"size": ("n", [3, 3], {"sample_dimension": "obs"})})
    yield xarray.Dataset(
        of_stations | samples | {"of": ("obs", [0, 0, 0, 1, 1, 1], {"instance_dimension": "n"})}
    )
    attributes = {"scale_factor": 0.01, "_FillValue": -1, "ancillary_variables": "flag"}
    padded = {"when": (("n", "k"), [[0, 24, 48]] * 2, hours), "sst": (("n", "k"), packed, attributes)}
    yield xarray.Dataset(of_stations | padded | {"flag": (("n", "k"), packed * 0), "height": ("n", [2, 3])})


def test_cf_layouts(read, tmp_path):
    for k, layout in enumerate(cf_layouts()):
        assert_plain(read(layout))
        if k >= 2:
            assert_plain(read(xarray.decode_cf(layout)))
            layout.to_netcdf(tmp_path / "data.nc", engine="scipy" if k % 2 else "h5netcdf")
            assert_plain(read(tmp_path / "data.nc"))
    assert_plain(read(WIDE.rename_axis("time").to_xarray(), stations=STATIONS))
    array = next(cf_layouts()).convert_calendar("noleap")
    assert str(read(array, origin="2024-02-28").clock.dates(1)) == "2024-03-01 00:00:00"
    assert_array_equal(read(array, origin="2024-02-28").times, [13, 14, 15])


def drifters(count=60):
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.random((count, 3)), columns=["x", "y", "error"])
    table = table.assign(drifter=[f"D{i % 12}" for i in range(count)], value=table.x + 10 * table.y)
    table["time"] = DATES[0] + pd.to_timedelta(np.arange(count) // 12, unit="D")
    return table.sample(frac=0.8, random_state=1)


def check_drifters(V, monkeypatch):
    searches = []
    search = location.nearest_cells
    monkeypatch.setattr(location, "nearest_cells", lambda *given: searches.append(1) or search(*given))
    table = drifters()
    data = fg.read_observations(table, V, **DAYS)
    state = field(V, lambda x, y: x + 10 * y)
    for i, (_, rows) in enumerate(table.groupby("time")):
        rows = rows.sort_values("drifter", key=lambda names: names.str[1:].astype(int))
        assert data.L[i].names == tuple(rows.drifter)
        assert_array_equal(data.values[i], rows.value)
        assert_allclose(data.L[i](state), rows.value)
        assert_allclose(data._datum(i).covariance, rows.error**2)
    assert len(searches) == 1
    return data


def test_drifters_are_located_once_and_go_back_to_their_table(V, monkeypatch):
    data = check_drifters(V, monkeypatch)
    back = data[1:].to_pandas().sort_values("value", ignore_index=True)
    table = drifters().rename(columns={"drifter": "station"}).sort_values("value")
    table = table[table.time > DATES[0]].reset_index(drop=True)
    pd.testing.assert_frame_equal(back, table[back.columns], check_dtype=False)
    for again in (data.to_pandas(), data.to_xarray()):
        pd.testing.assert_frame_equal(fg.read_observations(again, V, **DAYS).to_pandas(), data.to_pandas())


def test_a_filter_sees_the_same_as_with_sensors_made_time_by_time(V):
    table = drifters(24).drop(columns="drifter")
    by_time = [rows for _, rows in table.groupby("time")]
    L = [fg.point_values(V, rows[["x", "y"]]) for rows in by_time]
    noise = fd.Constant(1.0)
    read = fg.read_observations(table, V, noise**2, **DAYS)
    noise.assign(0.5)
    made = fg.Observations(
        [1, 2], [r.value for r in by_time], L, [np.diag(r.error**2 + 0.25) for r in by_time]
    )
    model = fg.SPDE(V, Q=fg.WhiteNoise(V))
    first, second = (fg.kalman_filter(model, data, 0.0, dt=1.0).log_evidence for data in (read, made))
    assert first == pytest.approx(second, rel=1e-10)


def test_variables_pick_components(read, V):
    mesh = V.mesh()
    W = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1, name="salt")
    state = fd.Function(W)
    state.dat[0].data[:] = mesh.coordinates.dat.data_ro
    state.dat[1].data[:] = 7
    wide = pd.DataFrame({"time": DATES[:1], "site": "A", "x": 0.2, "y": 0.6, "Salt": 7, "0": 0.2, "1": 0.6})
    long = wide.melt(["time", "site", "x", "y"])
    data = read(long, {"salt": 3, 0: 1, 1: 2}, W)
    assert data.L.names == ("A: 0", "A: 1", "A: Salt")
    assert_allclose(data.L(state), data.values[0])
    assert_array_equal(data._datum(0).covariance, [1, 2, 3])
    for table in (long, wide):
        data = read(table, V=W, components={"1": 1, "salt": 2, "0": None})
        assert_allclose([data.L(state), data.values[0]], [[0.6, 7]] * 2)
    with pytest.raises(ValueError, match="row 0: which component is the variable 'pH'"):
        read(long.replace("Salt", "pH"), V=W)
    with pytest.raises(ValueError, match="3 components"):
        read(FULL, V=W)


def test_likelihoods_go_by_variable(read):
    text = "time,id,x,y,variable,value,sd\n1,a,0,0,Eggs,3,\n1,a,0,0,heat,0.5,2\n2,a,1,0,Eggs,4,\n"
    options = {"components": {"eggs": 0, "heat": 0}, "origin": None, "unit": None}
    data = read(text, {"heat": 5}, likelihood={"eggs": fg.Poisson()}, **options)
    logs = [data._datum(i).true_log_density(np.zeros((2 - i, 1))).item() for i in range(2)]
    assert_allclose(
        logs, [stats.poisson(1).logpmf(3) + stats.norm(0, 3).logpdf(0.5), stats.poisson(1).logpmf(4)]
    )
    with pytest.raises(ValueError, match="the key 'larvae', which is no variable or station"):
        read(text, likelihood={"larvae": fg.Poisson()}, **options)


@pytest.mark.parametrize("likelihood", [fg.StudentT(3), fg.Normal(1), {"b": fg.StudentT(3)}])
def test_errors_that_a_likelihood_would_ignore_are_refused(read, likelihood):
    text = "time,id,x,y,value,sd\n1,a,0,0,3,0.1\n1,b,1,0,0.5,2\n"
    options = {"likelihood": likelihood, "origin": None, "unit": None}
    covariance = 1.0 if isinstance(likelihood, dict) else None
    with pytest.raises(ValueError, match="has no use for the column of errors.*error=False"):
        read(text, covariance, **options)
    assert read(text, covariance, error=False, **options).values.tolist() == [[3, 0.5]]


def test_repeats(read):
    text = PLAIN + "2024-03-13,Süd,0.25,0.125,0.5\n2024-03-13,Süd,0.25,0.125,2\n"
    with pytest.raises(ValueError, match="line 7, station 'Süd': line 4 has the same time.*the same value"):
        read(text)
    assert_array_equal(read(text, repeats="keep").values[0], [-2, 0.5, 0.5, 2])
    assert_array_equal(read(text, repeats="mean").values[0], [-2, 1])
    data = read(text, repeats="distinct")
    assert_array_equal(data.values[0], [-2, 0.5, 2])
    assert data.L.names == (*NAMES, "Süd #2")
    assert list(data.to_pandas(long=True).station[:3]) == [*NAMES, "Süd"]


def test_what_is_off_the_mesh_may_be_dropped(read):
    assert_plain(read(PLAIN + "2024-03-13,far,2,0.5,1\n2024-03-13,lost,,0.5,1\n", outside="drop"))


@pytest.mark.parametrize(
    "stamps",
    [
        ("3/13/2024 12:00 AM", "3/13/2024 12:00:00 PM", "3/13/2024 6:00 pm"),
        ("13-MAR-2024", "13-MAR-2024 12:00", "13-Mar-2024 18:00"),
        ("2024-03-12 24:00", "2024-03-13t12:00", "2024-03-13 18:00:00.0"),
        ("12.03.2024 24:00Z", "13.03.2024 13:00 +01:00", "13.03.2024 12:30 PM -0530"),
    ],
)
def test_times_of_day(read, stamps):
    origin = "2024-03-12T00:00" + "Z" * stamps[0].endswith("Z")
    text = "time,x,y,value\n" + "".join(f"{stamp},0,0,1\n" for stamp in stamps)
    data = read(text, origin=origin)
    assert_array_equal(data.times, [1, 1.5, 1.75])
    wide = read(text.replace("x,y,value", "A").replace("0,0,1", "1"), origin=origin, stations={"A": (0, 0)})
    assert_array_equal(wide.times, data.times)


def test_time_zones(read):
    text = "time,x,y,value\n2024-03-31T01:00+01:00,0,0,1\n"
    text += "2024-03-31T03:00+02:00,0,0,2\n2024-03-31T00:00Z,1,1,3\n"
    data = read(text, origin="2024-03-31T00:00Z", unit="hours")
    assert_array_equal(data.times, [0, 1])
    assert_array_equal(data.values, [[1, 3], [2, np.nan]])
    assert data.L.names == ("(0.0, 0.0)", "(1.0, 1.0)")
    local = FULL.assign(time=FULL.time.dt.tz_localize("Asia/Tokyo"))
    back = read(local, origin="2024-03-12T00:00Z").to_pandas(long=True)
    assert str(back.time[0]) == "2024-03-13 00:00:00+09:00"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            PLAIN.replace("0.75,-2", "1.75,-2"),
            {},
            "line 3, station 'north gate': x = 0.5, y = 1.75 is outside",
        ),
        (PLAIN.replace("0.75,-2", ",-2"), {}, "line 3, station 'north gate': the coordinate 'y' is missing"),
        (PLAIN.replace("2024-03-13,S", ",S"), {}, "line 4 has a value, but no time"),
        (PLAIN.replace("13,Süd", "13,"), {}, "line 4 has a value, but no station"),
        (PLAIN.replace("3e-2", "<0.1"), {}, "line 6, column 'value': '<0.1' is not a number"),
        (PLAIN.replace("1.5", "1,5"), {}, "line 2 has 6 cells"),
        (PLAIN.replace("03-14", "03-44"), {}, "line 5: the time '2024-03-44'"),
        (PLAIN.replace("03-14", "03-14 00:00Z"), {}, "line 5: some dates have a time zone"),
        ("date,x,y,value\n01/02/2024,0,0,1\n", {}, "line 2.*day or the month first"),
        ("date,x,y,value\n1/2/2024 1:00 PM,0,0,1\n", {}, "line 2.*day or the month first.*%m/%d/%Y %I:%M %p"),
        ("date,x,y,value\n13/02/24,0,0,1\n", {}, "line 2.*no full year"),
        ("date,x,y,value\n2024-03-13 25:00,0,0,1\n", {}, "line 2.*not a date"),
        ("date,x,y,value\n2024-03-13 12:00 CST,0,0,1\n", {}, "line 2.*write an offset"),
        ("time,x,y,u,v\n2024-03-13,0,0,1,2\n", {}, "'u' and 'v' could each hold the value: give value="),
        ("time,site,buoy,x,y,u\n2024-03-13,a,b,0,0,1\n", {}, "'site' and 'buoy'.*give station="),
        ("time,x,y,lon,lat,u\n2024-03-13,0,0,0,0,1\n", {}, "could be the coordinates"),
        ("time,x,y,u,u_sd\n2024-03-13,0,0,1,\n", {}, "line 2: the error is missing"),
        ("time,x,y,u,u_sd\n2024-03-13,0,0,1,-1\n", {}, "line 2: the error in the column 'u_sd' is negative"),
        ("site,time,x,y,u\n#1,2024-03-13,0,0,1\nb,2024-03-13,0,0,1\n", {}, "line 2 may be a comment"),
        ("1,2,3,4\n", {}, "no row names the columns"),
        (PLAIN, {"value": "sst"}, "value='sst' has no column"),
        (PLAIN, {"covariance": None}, "no column of errors"),
        (PLAIN, {"covariance": [1, 2]}, "nothing is matched by position"),
        (PLAIN, {"covariance": {"Süd": 1}}, "no variance for 'north gate'"),
        (PLAIN, {"stations": STATIONS[1:]}, "line 3: the station 'north gate' is not among"),
        (PLAIN, {"stations": STATIONS.replace("unused", "Süd")}, "'Süd' is more than one.*row 1 and row 2"),
        (LONG.to_csv(), {}, "lack the coordinates"),
        (WIDE.to_csv(), {"stations": STATIONS[1:]}, r"\['north gate'\] are not among the stations"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, options, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read(content, **options)


def test_row_numbers_do_not_name_stations(read):
    with pytest.raises(ValueError, match="stations: none of the columns"):
        read(WIDE.set_axis([0, 1], axis=1), stations=STATIONS[["x", "y"]])


def check_sphere(mesh, radius):
    V = fd.FunctionSpace(mesh, "CG", 1)
    generator = np.random.default_rng(0)
    east = np.append(generator.uniform(-180, 360, 200), [0, 0, 180, -180, 360])
    north = np.append(generator.uniform(-90, 90, 200), [90, -90, 0, 0, 0])
    table = pd.DataFrame({"time": 1, "id": range(205), "Lat": north, "Lon": east, "value": 0})
    data = fg.read_observations(table, V, 1.0)
    east, north = np.radians([east, north])
    points = radius * np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]).T
    assert abs(data.L.rows - fg.point_values(V, points).rows).max() < 1e-8
    return V, table


@pytest.mark.parametrize("level", [0, 2])
def test_longitudes_and_latitudes_on_a_sphere(level):
    V, table = check_sphere(fd.IcosahedralSphereMesh(6371e3, level), 6371e3)
    with pytest.raises(ValueError, match="row 0: the latitude 163.9.* is not between"):
        fg.read_observations(table.rename(columns={"Lat": "lon", "Lon": "lat"}), V, 1.0)


def test_a_cubed_sphere():
    check_sphere(fd.CubedSphereMesh(2.0, 2), 2.0)


def test_degrees_on_a_plane_and_a_mesh_that_moves():
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    V.mesh().coordinates.dat.data[:] = V.mesh().coordinates.dat.data_ro * 40 - 20
    table = pd.DataFrame({"time": [1, 2], "id": "a", "lon": [350, 5], "lat": [3, 4], "value": 0})
    data = fg.read_observations(table, V, 1.0)
    for _ in range(2):
        assert_allclose([L(field(V, lambda x, y: x + 100 * y))[0] for L in data.L], [290, 405])
        V.mesh().coordinates.dat.data[:] *= 2


@pytest.mark.ranks(2)
def test_on_two_ranks(monkeypatch, tmp_path):
    V = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    check_drifters(V, monkeypatch)
    check_sphere(fd.IcosahedralSphereMesh(3.0, 2), 3.0)
    with pytest.raises(ValueError, match="row 0, station 'north gate'.*outside the mesh"):
        fg.read_observations(FULL.replace(0.75, 2), V, 1.0, **DAYS)
    with pytest.raises(ValueError, match="the same table"):
        fg.read_observations(FULL.assign(value=V.comm.rank), V, 1.0, **DAYS)
    with pytest.raises(OSError, match="absent.csv"):
        fg.read_observations(tmp_path / "absent.csv" if V.comm.rank else FULL, V, 1.0, **DAYS)
