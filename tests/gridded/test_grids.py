"""Gridded fields in, and results out. Fields that are linear on both sides must come through exactly."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fem_guided as fg

DATES = pd.to_datetime(["2024-01-02", "2024-01-04", "2024-01-05T12:00"], format="ISO8601")
CLOCK = {"origin": "2024-01-01", "unit": "days"}


def axis(name, values, **attributes):
    return xr.DataArray(values, {name: (name, np.asarray(values), attributes)}, name)


def plane(x, y):
    return 1 + 2 * x - 3 * y


def square(comm=fd.COMM_WORLD):
    return fd.FunctionSpace(fd.UnitSquareMesh(4, 4, comm=comm), "CG", 1)


def gap(function, expression):
    exact = fd.Function(function.function_space()).interpolate(expression)
    own = [abs(one.data_ro - other.data_ro).max() for one, other in zip(function.dat, exact.dat, strict=True)]
    return function.comm.allreduce(max(own), max)


@pytest.fixture(scope="module")
def V():
    return square()


@pytest.fixture(scope="module")
def globe():
    return fd.FunctionSpace(fd.IcosahedralSphereMesh(2.0, 2), "CG", 1)


X = axis("x", np.linspace(0, 1, 7))
Y = axis("y", [1.2, 0.7, 0.5, 0.1, -0.1])
FIELD = plane(X, Y)


@pytest.mark.parametrize(
    "array",
    [
        FIELD,
        FIELD.T.isel(x=[3, 0, 6, 2, 1, 5, 4]),
        FIELD.expand_dims(depth=[5.0], time=DATES[:1]).to_dataset(name="salt"),
        plane(axis("east", X.values, axis="X"), axis("N", Y.values, units="degrees_north")),
        FIELD.assign_coords(x=X + 360).rename(x="Lon", y="LAT"),
    ],
)
def test_a_grid_is_matched_by_name_in_any_order(V, array):
    assert gap(fg.from_grid(V, array), plane(*fd.SpatialCoordinate(V.mesh()))) < 1e-12


def test_one_and_three_dimensions_and_a_periodic_seam():
    ring = fd.FunctionSpace(fd.PeriodicIntervalMesh(8, 4.0), "CG", 1)
    wave = xr.DataArray([1.0, 2.0, 3.0, 7.0], {"distance": [0.5, 1.5, 2.5, 3.5]})
    back = fg.to_xarray(fg.from_grid(ring, wave), {"s": [0.0, 1.0, 4.0, 5.0, -0.5]})
    assert back.values == pytest.approx([4, 1.5, 4, 1.5, 7])

    cube = fd.FunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)
    block = (FIELD + 5 * axis("z", [0.0, 0.3, 1.0])).transpose("z", "x", "y")
    inside = block.where((block.y > 0) & (block.y < 1))
    xr.testing.assert_allclose(fg.to_xarray(fg.from_grid(cube, block), block), inside)
    with pytest.raises(ValueError, match="is known as the mesh's z"):
        fg.from_grid(cube, block.rename(z="depth"))


def test_a_curvilinear_grid(V):
    i, j = axis("i", np.linspace(-1, 1, 15)), axis("j", np.linspace(-1, 1, 12))
    x, y = 0.5 + i + 0.3 * j + 0.1 * j**2, 0.5 + j - 0.2 * i
    array = plane(x, y).assign_coords(lon=x, lat=y.T)
    function = fg.from_grid(V, array)
    assert gap(function, plane(*fd.SpatialCoordinate(V.mesh()))) < 1e-6
    inside = (abs(x - 0.5) <= 0.5) & (abs(y - 0.5) <= 0.5)
    xr.testing.assert_allclose(fg.to_xarray(function, array), array.where(inside))
    with pytest.raises(ValueError, match="outside the grid"):
        fg.from_grid(V, array.isel(i=slice(8)))


def test_gaps_and_edges_are_refused_or_filled(V):
    coast = xr.DataArray([[1.0, 2.0, np.nan]] * 2, {"y": [0.25, 0.75], "x": [0.0, 0.4, 0.8]}, name="sea")
    with pytest.raises(ValueError, match="'sea' has no value for 10 of the 25 nodes.*fill="):
        fg.from_grid(V, coast)
    L = fg.point_values(V, [(x, 1.0) for x in (0.25, 0.5, 0.75, 1.0)])
    assert L(fg.from_grid(V, coast, fill="nearest")) == pytest.approx([1.625, 2, 2, 2])
    assert L(fg.from_grid(V, coast, fill=-1)) == pytest.approx([1.625, 2, -1, -1])
    with pytest.raises(ValueError, match="misses the mesh"):
        fg.from_grid(V, coast.assign_coords(x=coast.x + 1000), fill=0)


def test_a_region_across_the_seam_of_longitudes():
    mesh = fd.RectangleMesh(4, 2, 190.0, 10.0, originX=170.0, originY=-10.0)
    V = fd.FunctionSpace(mesh, "CG", 1)
    lon, lat = axis("lon", [-175.0, -170.0, 170.0, 175.0, 180.0]), axis("lat", [10.0, -10.0])
    array = plane(lon % 360, lat)
    function = fg.from_grid(V, array)
    assert gap(function, plane(*fd.SpatialCoordinate(mesh))) < 1e-10
    xr.testing.assert_allclose(fg.to_xarray(function, array), array)
    with pytest.raises(ValueError, match="outside the grid"):
        fg.from_grid(V, array.drop_sel(lon=-170))


@pytest.mark.parametrize("longitudes", [np.arange(0, 361, 2.0), np.arange(-179, 180, 2.0)])
def test_a_sphere_both_ways(globe, longitudes):
    lon, lat = np.radians(axis("lon", longitudes)), np.radians(axis("lat", np.linspace(88.5, -88.5, 90)))
    array = 2 * np.cos(lat) * (np.cos(lon) + 2 * np.sin(lon)) + 6 * np.sin(lat)
    x, y, z = fd.SpatialCoordinate(globe.mesh())
    function = fg.from_grid(globe, array)
    assert gap(function, x + 2 * y + 3 * z) < 3e-3

    coarse = array[::7, ::9]
    data = fg.observations_from_grid(globe, coarse.expand_dims(time=[1.0]), 1.0)
    assert len(data.L) == 13 * 20  # 360° is not counted beside 0°
    lon, lat = (np.radians(own.values.ravel()) for own in xr.broadcast(coarse.lat, coarse.lon[:20])[::-1])
    points = 2 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    expected = fg.point_values(globe, points)(function)
    assert data.L(function) == pytest.approx(expected, abs=1e-9)
    assert fg.to_xarray(function, coarse)[:, :20].values.ravel() == pytest.approx(expected, abs=1e-9)
    assert fg.to_xarray(function, points={"pole": (0, 90)}).item() == pytest.approx(6, rel=0.03)


def test_winds_on_a_sphere(globe):
    W = fd.VectorFunctionSpace(globe.mesh(), "CG", 1)
    lon, lat = np.radians(axis("lon", np.arange(360.0))), np.radians(axis("lat", np.arange(-90, 91.0)))
    eastward = -2 * np.sin(lat) * np.cos(lon)  # a rotation about the x axis
    northward = 2 * np.sin(lon) + 0 * lat
    _, y, z = fd.SpatialCoordinate(W.mesh())
    assert gap(fg.from_grid(W, [eastward, northward]), fd.as_vector([0, -z, y])) < 1e-3


def test_components_and_elements_that_are_not_nodal(V):
    mesh = V.mesh()
    inside = FIELD.sel(y=[0.7, 0.1])
    for W in (V * fd.FunctionSpace(mesh, "DG", 1), fd.FunctionSpace(mesh, "BDM", 1)):
        back = fg.to_xarray(fg.from_grid(W, [FIELD, -2 * FIELD.T]), FIELD, components=["u", "v"])
        assert back.sel(component="v", y=inside.y).values == pytest.approx(-2 * inside.values)
        function = fg.from_grid(W, back.fillna(0))
        data = fg.observations_from_grid(W, inside.expand_dims(time=[1]), 1.0, component=1)
        expected = fg.to_xarray(function, inside).isel(component=1)
        assert data.L(function) == pytest.approx(expected.values.ravel())


def test_a_packed_series_in_another_calendar(V, tmp_path):
    days = axis("time", [60.0, 30.0], units="days since 2000-01-01", calendar="360_day")
    array = (FIELD * days / 30).where(FIELD.y < 1).rename("heat")
    encoding = {"heat": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -9999}}
    array.to_netcdf(tmp_path / "heat.nc", encoding=encoding)
    L = fg.point_values(V, [(0.5, 0.25)])
    for decoded in (True, False):
        with xr.open_dataset(tmp_path / "heat.nc", decode_cf=decoded) as file:
            series = fg.from_grid(V, file, fill="nearest", origin="2000-01-01", unit="months")
            data = fg.observations_from_grid(V, file, 0.1, origin="2000-01-01", unit="months")
        assert L(fd.Function(V).interpolate(series(1.5))) == pytest.approx(1.5 * plane(0.5, 0.25), abs=1e-3)
        assert data.values == pytest.approx(np.outer([1, 2], FIELD[:, 1:4]), abs=1e-3)
        result = fg.kalman_filter(fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0)), data, 0.0, dt=1)
        assert [str(date)[:10] for date in fg.to_xarray(result, FIELD).time.values] == [
            "2000-02-01",
            "2000-03-01",
        ]


def gappy():
    values = np.random.default_rng(1).normal(size=(3, 3, 3))
    values[:, 0, 0] = values[1, 1, 1] = np.nan
    return xr.DataArray(values, {"y": [0.75, 0.25, 1.5], "date": DATES, "x": [0.0, 0.5, 1.0]}).T


def check_observations_and_results(V, ensemble=None):
    """Against the same data, given by hand."""
    array = gappy()
    array.loc[{"x": 0.0, "y": 0.25}] = np.nan
    variances = (0.1 + array.x + 0 * array.y).isel(x=[2, 0, 1])
    data = fg.observations_from_grid(V, array, variances, **CLOCK)
    points = [(0.0, 0.75), (0.5, 0.75), (0.5, 0.25), (1.0, 0.75), (1.0, 0.25)]
    assert data.L.names == tuple(f"x={x} y={y}" for x, y in points)
    L = fg.point_values(V, points)
    values = np.column_stack([array.sel(x=x, y=y) for x, y in points])
    by_hand = fg.Observations([1, 3, 4.5], values, L, [0.1 + x for x, _ in points])

    model = fg.SPDE(V, Q=fg.Matern(V, 3.0, 2.0))
    x0 = fg.from_grid(V, FIELD)
    assert gap(x0, plane(*fd.SpatialCoordinate(V.mesh()))) < 1e-12
    result, expected = (
        fg.particle_filter(model, own, x0, dt=1, particles=16, seed=1, ensemble=ensemble)
        for own in (data, by_hand)
    )
    assert result.log_evidence == pytest.approx(expected.log_evidence)
    out = fg.to_xarray(result, array)
    assert out["mean"].dims == ("date", "x", "y")
    assert list(out.date.values) == list(DATES)
    assert out["mean"].sel(y=1.5).isnull().all()
    assert out["mean"].sel(x=0.5, y=0.25).values == pytest.approx([L(mean)[2] for mean in result.mean])
    assert out["sd"].sel(x=1, y=0.75).values ** 2 == pytest.approx([L(own)[3] for own in result.variance])
    return result, out


@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
def test_observations_with_gaps_and_their_result_through_files(V, tmp_path):
    result, out = check_observations_and_results(V)
    fg.save(result, tmp_path / "result")
    fg.to_xarray(fg.load(tmp_path / "result"), gappy()).to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), out)


@pytest.mark.ranks(2)
@pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
@pytest.mark.parametrize("mesh_ranks", [1, 2])
def test_split_meshes_and_ensembles(mesh_ranks):
    ensemble = fd.Ensemble(fd.COMM_WORLD, mesh_ranks)
    V = square(ensemble.comm)
    check_observations_and_results(V, ensemble)
    with pytest.raises(ValueError, match="no value for 2 of the 25 nodes, as at x = 1, y = 0"):
        fg.from_grid(V, FIELD.where((FIELD.x < 0.9) | (FIELD.y > 0.2)).assign_coords(y=np.linspace(1, 0, 5)))


@pytest.mark.ranks(2)
def test_a_split_sphere():
    V = fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(2), "CG", 1)
    height = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[2])
    out = fg.to_xarray(height, {"lat": np.arange(-90, 91, 5), "lon": np.arange(0, 360, 5)})
    assert abs(out - np.sin(np.radians(out.lat))).max(skipna=False) < 0.02
    with pytest.raises(ValueError, match="the same on every rank"):
        fg.to_xarray(height, points=[(V.comm.rank, 0)])


def test_the_variance_between_nodes_is_an_upper_bound():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 4.0))
    for point, is_node in ((0.5, True), (0.45, False)):
        L = fg.point_values(V, [point])
        prior = fg.kalman_filter(model, fg.Observations([1.0], [np.nan], L, 1.0), 0.0, dt=1)
        evidence = fg.kalman_filter(model, fg.Observations([1.0], [0.0], L, 1e-12), 0.0, dt=1).log_evidence
        exact = np.exp(-2 * evidence) / (2 * np.pi)
        ratio = fg.to_xarray(prior, points=[point])["variance"].item() / exact
        assert ratio == pytest.approx(1) if is_node else 1.001 < ratio < 1.1


def test_a_forecast_and_its_quantiles_keep_the_dates(V):
    model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    result = fg.kalman_filter(model, fg.observations_from_grid(V, gappy(), 1.0, **CLOCK), 0.0, dt=2)
    ahead = fg.forecast(model, result, ["2024-01-06", "2024-01-08"], dt=2)
    quantiles = [ahead.quantile(level) for level in (0.5, 0.841344746)]
    out = fg.to_xarray(
        {"x": ahead, "bands": quantiles}, FIELD, labels={"quantile": [0.5, 0.84], "time": ahead}
    )
    assert out["bands"].dims == ("quantile", "time", "x", "y")
    node = out.sel(time="2024-01-08", x=0.5, y=0.5)
    assert node["bands"].values == pytest.approx(node["x_mean"].item() + node["x_sd"].item() * np.arange(2))


def test_stations_lists_and_fields(V, tmp_path):
    function = fg.from_grid(V, FIELD)
    table = pd.DataFrame({"Y": [0.2, 3.0], "Station": ["Cádiz", "far"], "X": [0.1, 0.5], "kind": "buoy"})
    out = fg.to_xarray([[function] * 3] * 2, points=table, labels={"quantile": [0.1, 0.9], "time": DATES})
    assert out.dims == ("quantile", "time", "Station")
    assert out.sel(Station="Cádiz").values == pytest.approx(plane(0.1, 0.2))
    assert out.sel(Station="far").isnull().all()
    out.to_netcdf(tmp_path / "stations.nc")

    source = fd.Function(V)
    model = fg.SPDE(V, F=lambda t, x: source, Q=fg.Matern(V, 1.0, 2.0), parameters={"source": source})
    truth, _ = fg.simulate(model, 0.0, [1, 3, 4.5], fg.point_values(V, [(0, 0)]), 1.0, dt=1.5, seed=1)
    data = fg.observations_from_grid(V, gappy(), 1.0, **CLOCK)
    priors = {"source": fg.Gaussian(0.0, fg.Matern(V, 1.0, 2.0))}
    chain = fg.smooth(model, data, 0.0, dt=1.5, iterations=4, priors=priors, seed=1, moves="pcn")
    out = fg.to_xarray({"heat": chain, "truth": truth}, points={"a": (0.25, 0.5)}).sel(station="a")
    L = fg.point_values(V, [(0.25, 0.5)])
    assert out["truth"].sel(time=DATES[1]) == pytest.approx(L(truth[1])[0])
    assert out["heat_source_mean"] == pytest.approx(L(chain.fields["source"].mean)[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V: fg.from_grid(V, FIELD.values), "must be an xarray"),
        (lambda V: fg.from_grid(V, FIELD.rename(x="a", y="b")), r"\['a', 'b'\] is known as the mesh's x"),
        (lambda V: fg.from_grid(V, FIELD.assign_coords(lon=FIELD)), r"any of \['x', 'lon'\]"),
        (lambda V: fg.from_grid(V, FIELD, coordinates=["x", "q"]), "no coordinate 'q'"),
        (lambda V: fg.from_grid(V, FIELD.expand_dims(level=2)), "the dimension 'level'"),
        (lambda V: fg.from_grid(V, xr.Dataset({"a": FIELD, "b": FIELD})), r"variables \['a', 'b'\]"),
        (lambda V: fg.from_grid(V, FIELD[[0, 0, 6]]), "'x' has the value 0 twice"),
        (lambda V: fg.from_grid(V, FIELD[:1]), "two or more cells"),
        (lambda V: fg.from_grid(V, FIELD / 0), "infinite"),
        (lambda V: fg.from_grid(V, FIELD * np.nan, fill=0), "no value at all"),
        (lambda V: fg.from_grid(V, FIELD, fill="zero"), "fill must be"),
        (lambda V: fg.from_grid(V, [FIELD, FIELD]), "an array for each"),
        (lambda V: fg.from_grid(V, FIELD.expand_dims(time=DATES)), "give origin= and unit="),
        (lambda V: fg.observations_from_grid(V, FIELD, 1.0), 'needs a coordinate "time"'),
        (lambda V: fg.observations_from_grid(V, gappy()[..., 2:], 1.0, **CLOCK), "no cell of array lies"),
        (lambda V: fg.observations_from_grid(V, gappy(), gappy()[1:], **CLOCK), "covariance lacks"),
        (lambda V: fg.to_xarray(fd.Function(V)), "either a grid or points"),
        (lambda V: fg.to_xarray(fd.Function(V), points=[(2, 2)]), "nothing of the grid or the points"),
        (lambda V: fg.to_xarray(fd.Function(V), points=[1, 2, 3]), r"shape \(stations, 2\)"),
        (lambda V: fg.to_xarray([fd.Function(V)], FIELD, labels={"q": [1, 2]}), "'q' has 2 labels"),
        (lambda V: fg.to_xarray([fd.Function(V), fd.Function(square())], FIELD), "one mesh"),
    ],
)
def test_bad_input_is_refused_by_name(V, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(V)
