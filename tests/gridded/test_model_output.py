"""Grids as weather and ocean models write them, and as xarray leaves them after a computation."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fem_guided as fg

DAYS = {"origin": "2024-01-01", "unit": "days"}
DATES = pd.date_range("2024-01-02", periods=2)
LAT, LON = np.arange(60.0, 29, -10), np.arange(-20.0, 21, 10)


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.RectangleMesh(16, 4, 20.0, 60.0, originX=-20.0, originY=30.0), "CG", 1)


def nodes(V):
    return V.mesh().coordinates.dat.data_ro


def grid(values, **attributes):
    values = np.broadcast_to(values, (2, 4, 5)).copy()
    return xr.DataArray(values, {"time": DATES, "lat": LAT, "lon": LON}, name="a", attrs=attributes)


@pytest.fixture
def reopened(tmp_path):
    def through_a_file(array, **options):
        array.to_netcdf(tmp_path / "a.nc")
        return xr.load_dataarray(tmp_path / "a.nc", **options)

    return through_a_file


def values(V, array):
    return fg.observations_from_grid(V, array, 0.1, **DAYS).values


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_valid_range_does_not_bound_what_is_computed_from_a_field(V, reopened, spread):
    noise = spread * np.random.default_rng(0).normal(size=(2, 4, 5))
    built = grid(np.array([10.0, 12.0])[:, None, None] + noise, valid_min=0.0, valid_max=40.0)
    sst = reopened(built)
    for array in (sst - sst.mean("time"), built - built.mean("time"), sst + 273.15, sst - 10.5):
        assert_allclose(values(V, array), array.values.reshape(2, -1))
    series = (sst - sst.mean("time")).isel(lat=0).rename(lon="station")
    L = fg.point_values(V, [(lon, 60.0) for lon in LON])
    assert_allclose(fg.Observations.from_xarray(series.drop_vars("station"), L, 1, **DAYS).values, series)


@pytest.mark.parametrize("flag", [-999.0, -1.0, 45.5])
def test_flags_stay_gaps_after_a_computation(V, reopened, flag):
    sst = grid(np.linspace(3, 12, 40).reshape(2, 4, 5), valid_range=[0.0, 40.0])
    sst[0, 0, 0] = flag
    sst = reopened(sst)
    for array in (sst, sst.where(sst.lat > 0), sst.astype("f4")):
        assert list(np.flatnonzero(np.isnan(values(V, array)))) == [0]


def test_a_doubtful_range_is_refused(V, reopened):
    sst = reopened(grid(np.linspace(3, 12, 40).reshape(2, 4, 5), valid_range=[0.0, 40.0]))
    with pytest.raises(ValueError, match="range may no longer hold. Remove the attributes"):
        values(V, sst - 3.3)


@pytest.mark.parametrize(("limits", "offset"), [([7500, 65535], 0.0), ([0, 65535], -310.5)])
def test_a_packed_field_is_coarsened(V, reopened, limits, offset):
    packed = grid(np.uint16(15000), scale_factor=0.02, add_offset=offset, valid_range=np.uint16(limits))
    coarse = reopened(packed)[0].coarsen(lat=2).mean()
    assert_allclose(fg.from_grid(V, coarse).dat.data_ro, 300 + offset)


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize(("kind", "default"), [("i2", -32767), ("u2", 65535), ("i4", -2147483647)])
def test_a_cell_that_was_never_written(V, reopened, kind, default, decoded):
    packed = grid(np.array(1500, kind), scale_factor=np.float32(0.01), add_offset=np.float32(273.15))
    packed[0, 0, 0] = default
    assert list(np.flatnonzero(np.isnan(values(V, reopened(packed, mask_and_scale=decoded))))) == [0]
    assert not np.isnan(values(V, reopened(packed.assign_attrs(_FillValue=np.array(0, kind))))).any()


def test_longitudes_may_leave_their_valid_range(V, reopened):
    array = grid(LON).assign_coords(lon=("lon", LON % 360, {"valid_range": [-180.0, 180.0]}))
    assert_allclose(fg.from_grid(V, reopened(array)[0]).dat.data_ro, nodes(V)[:, 0], atol=1e-9)


def forecasts(hours=(0, 24, 48)):
    """Each value is the day that it holds for."""
    coords = {
        "time": ("time", DATES, {"standard_name": "forecast_reference_time"}),
        "step": ("step", pd.to_timedelta(hours, "h"), {"standard_name": "forecast_period"}),
        "latitude": LAT,
        "longitude": LON,
    }
    days = np.add.outer([1, 2], np.divide(hours, 24))[..., None, None] + np.zeros((4, 5))
    array = xr.DataArray(days, coords, tuple(coords), name="t2m")
    valid = (("time", "step"), (array.time + array.step).values, {"standard_name": "time"})
    return array.assign_coords(valid_time=valid)


@pytest.mark.parametrize(
    "changed",
    [
        lambda array: array,
        lambda array: array.drop_attrs(),
        lambda array: array.drop_vars("valid_time"),
        lambda array: array.drop_vars("valid_time").drop_attrs().rename(time="init_time", step="lead_time"),
        lambda array: array.to_dataset(),
    ],
)
def test_forecasts_are_dated_by_the_time_that_they_hold_for(V, changed):
    for array, right in [
        (forecasts().isel(step=2), [3, 4]),
        (forecasts().isel(step=[2]), [3, 4]),
        (forecasts().isel(time=0), [1, 2, 3]),
        (forecasts((6, 12)).T, [1.25, 1.5, 2.25, 2.5]),
    ]:
        series = fg.from_grid(V, changed(array), **DAYS)
        data = fg.observations_from_grid(V, changed(array), 1.0, **DAYS)
        assert_allclose([series.times, data.times, data.values[:, 0]], [right] * 3)
    with pytest.raises(ValueError, match="select one run, or one lead"):
        fg.from_grid(V, changed(forecasts()), **DAYS)


def test_forecasts_that_are_not_decoded(V, reopened):
    array = reopened(forecasts().drop_vars("valid_time").isel(step=2), decode_times=False)
    assert_allclose(fg.from_grid(V, array, **DAYS).times, [3, 4])


@pytest.mark.parametrize("parts", [10, 24, 3])
def test_times_in_single_precision(V, reopened, parts):
    right = np.arange(8) / parts
    array = grid(1.0).isel(time=[0] * 8).assign_coords(time=right.astype("f4"))
    assert list(fg.from_grid(V, array).times) == list(right)
    array.time.attrs["units"] = "days since 2024-01-01"
    for decoded in (True, False):
        times = fg.from_grid(V, reopened(array, decode_times=decoded), **DAYS).times
        assert_allclose(times, right, rtol=1e-12)


def sheared(lon, lat, function=np.add, shear=0.1):
    east, north = np.meshgrid(lon, lat)
    east = east + shear * north
    dims = ("j", "i")
    return xr.DataArray(function(east, north), {"lon": (dims, east), "lat": (dims, north)}, dims)


@pytest.mark.parametrize("shear", [0.0, 0.1])
def test_coordinates_that_repeat_in_time(V, shear):
    field = sheared(np.arange(-30.0, 31, 5), np.arange(20.0, 71, 5), shear=shear)
    dims = ("Time", "south_north", "west_east")
    both, lon, lat = (np.stack([part.values] * 2) for part in (field, field.lon, field.lat))
    array = xr.DataArray(both, {"XLONG": (dims, lon), "XLAT": (dims, lat), "XTIME": ("Time", DATES)}, dims)
    function = fd.Function(V).interpolate(fg.from_grid(V, array, **DAYS)(1.5))
    assert_allclose(function.dat.data_ro, nodes(V).sum(1), atol=2e-3)
    assert_allclose(values(V, array), values(V, field.expand_dims(time=DATES)))
    for target in (array, array.drop_vars("XTIME")):
        assert_allclose(fg.to_xarray(function, target), fg.to_xarray(function, field))
    array.XLAT.values[1] += 1
    with pytest.raises(ValueError, match="change in time"):
        fg.from_grid(V, array, **DAYS)


@pytest.mark.parametrize("shear", [0.0, 0.1])
def test_a_cell_without_coordinates_is_a_gap(V, shear):
    whole = sheared(np.arange(-31.0, 31, 5), np.arange(21.0, 71, 5), shear=shear)
    is_sea = ((whole.lon < 3) | (whole.lat < 45)) & ((whole.i != 3) | (whole.j != 3))
    gappy = whole.where(is_sea)
    array = gappy.assign_coords(lon=whole.lon.where(is_sea).variable, lat=whole.lat.where(is_sea).variable)
    for fill in (-1.0, "nearest"):
        function, right = (fg.from_grid(V, own, fill=fill) for own in (array, gappy))
        assert_allclose(function.dat.data_ro, right.dat.data_ro, atol=0.05)
    assert_allclose(*(values(V, own.expand_dims(time=DATES)) for own in (array, gappy)))
    assert_allclose(fg.to_xarray(function, array), fg.to_xarray(function, whole).where(is_sea))


@pytest.mark.parametrize("shear", [0.0, 0.02])
@pytest.mark.parametrize("end", [360, 370, 380])
def test_the_seam_of_a_global_curvilinear_grid(V, shear, end):
    def height(east, north):
        return np.sin(np.radians(east)) * np.cos(np.radians(north))

    array = sheared(np.arange(5.0, end, 10), np.arange(-85.0, 90, 10), height, shear)
    globe = fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(2), "CG", 1)
    for own in (array, array.T, array[:, ::-1]):
        assert_allclose(fg.from_grid(V, own).dat.data_ro, height(*nodes(V).T), atol=0.005)
        assert_allclose(fg.from_grid(globe, own).dat.data_ro, nodes(globe)[:, 1], atol=0.01)
    with pytest.raises(ValueError, match="outside the grid"):
        fg.from_grid(V, array[:, :34])


PLACES = [2.5, 6.5, 9.0]


@pytest.mark.parametrize(
    "points",
    [
        PLACES,
        dict(zip("abc", PLACES, strict=True)),
        dict(zip([3, 1, 2], PLACES, strict=True)),
        pd.Series(PLACES, list("abc")),
        pd.DataFrame({"x": PLACES, "height": 1.0}),
        pd.DataFrame({"site": [7, 8, 9], "chainage": PLACES}),
        pd.DataFrame({"height": 1.0}, pd.Index(PLACES, name="distance")),
        xr.Dataset(coords={"n": [1, 2, 3], "x": ("n", PLACES)}),
    ],
)
def test_points_of_a_line(points):
    V = fd.FunctionSpace(fd.IntervalMesh(20, 10.0), "CG", 1)
    position = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    assert_allclose(fg.to_xarray(position, points=points), PLACES)
