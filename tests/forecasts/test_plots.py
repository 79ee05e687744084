"""What the plots draw."""

from types import SimpleNamespace

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
from matplotlib.colors import LogNorm
from PIL import Image
from scipy import stats

import fem_guided as fg


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def dated(V, **noise):
    L = fg.point_values(V, [0.3, 1.2], names=["near", "far"])
    dates = pd.date_range("2024-03-01", periods=3)
    return fg.Observations(dates, [[1, 2], [0, np.nan], [3, 1]], L, origin="2024-02-29", unit="days", **noise)


def test_a_fan_joins_the_forecast_to_the_filter_over_the_dates():
    model = problems.advection().model
    data = dated(model.V, covariance=0.1)
    result = fg.kalman_filter(model, data[:2], 0.0, dt=0.5)
    ahead = fg.forecast(model, result, ["2024-03-03"], dt=0.5)
    (ax,) = fg.plot.fan([result, ahead], data, "far", levels=[0.8]).axes
    _, forecast, values = ax.lines
    assert list(pd.DatetimeIndex(forecast.get_xdata()).day) == [2, 3]
    np.testing.assert_allclose(forecast.get_ydata(), [data.L(own.mean[-1])[1] for own in (result, ahead)])
    np.testing.assert_array_equal(values.get_ydata(), data.values[:, 1])
    assert ahead.draws(data.L).quantile(0.9)[0, 1] in ax.collections[1].get_paths()[0].vertices[:, 1]
    with pytest.raises(ValueError, match="'near', 'far'"):
        fg.plot.fan(result, data)


def test_counts_and_transformed_values_are_drawn_as_they_were_measured():
    V = problems.advection().model.V
    model = fg.SPDE(V, Q=fg.Matern(V, 1e-6, 2.0))  # the state stays at 0.5
    result = fg.kalman_filter(model, dated(V, covariance=1.0), 0.5, dt=1, keep=10)
    exposures = np.array([10.0, 20.0, 40.0])

    def assert_has_the_law(data, sensor, law, values):
        (ax,) = fg.plot.fan(result, data, sensor, levels=[0.8]).axes
        np.testing.assert_array_equal(ax.lines[-1].get_ydata(), values)
        upper = ax.collections[0].get_paths()[0].vertices[5:8, 1][::-1]
        error = 4 * np.sqrt(0.25 / 2000)  # of a probability, from so many replicates
        for curve, level in [(ax.lines[0].get_ydata(), 0.5), (upper, 0.9)]:
            assert np.all((law.ppf(level - error) <= curve) & (curve <= law.ppf(level + error)))
        assert "new reading" in ax.get_title()

    counts = dated(V, covariance=1.0, likelihood={"near": fg.Poisson(exposures[:, None])})
    assert_has_the_law(counts, "near", stats.poisson(exposures * np.exp(0.5)), [1, 0, 3])
    assert "new reading" not in fg.plot.fan(result, counts, "far").axes[0].get_title()
    product = fg.Transformed(lambda a, b: 12 * a * b, fg.Normal(0.1), inputs=2)
    L = fg.point_values(V, [0.1, 0.2, 0.3, 0.4])
    assert_has_the_law(
        fg.Observations([1], [[1, 2, 1, 2]], L, likelihood=product), 3, stats.norm(3, 0.1), [2]
    )
    (ax,) = fg.plot.fan(result, dated(V, likelihood=fg.Censored(fg.Normal(0.1), below=0)), "near").axes
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines[1:]], [[1, np.nan, 3], [np.nan, 0, np.nan]]
    )


def test_an_average_over_time_is_drawn_across_its_window():
    model = problems.advection().model
    L = fg.point_values(model.V, [0.3]).averaged_over(1.5)
    data = fg.Observations([2, 4], [0.1, 0.2], L, 0.1, origin="1970-01-01", unit="days")
    (ax,) = fg.plot.fan(fg.kalman_filter(model, data, 0.0, dt=0.5), data).axes
    assert "averages over 1.5 days" in ax.get_title()
    ends = np.array(ax.collections[-1].get_segments())
    np.testing.assert_allclose(ends, [[[0.5, 0.1], [2, 0.1]], [[2.5, 0.2], [4, 0.2]]])


def test_the_parameters_of_consecutive_results_are_joined():
    clock = dated(problems.advection().model.V, covariance=1).clock
    results = [
        SimpleNamespace(
            times=np.array(times),
            parameters={"rate": np.add.outer(times, np.linspace(-1, 1, count)), "bias": np.ones((2, count))},
            settings={"clock": clock.to_json()},
        )
        for times, count in [([1.0, 2.0], 11), ([3.0, 4.0], 21)]
    ]
    rate, bias = fg.plot.parameters(results, levels=[0.8], truth={"bias": 2}).axes
    assert (rate.get_ylabel(), bias.get_ylabel(), bias.lines[1].get_ydata()[0]) == ("rate", "bias", 2)
    assert list(pd.DatetimeIndex(rate.lines[0].get_xdata()).day) == [1, 2, 3, 4]
    np.testing.assert_allclose(rate.lines[0].get_ydata(), [1, 2, 3, 4])
    assert rate.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(4.8)
    with pytest.raises(ValueError, match="follow each other"):
        fg.plot.parameters(results[::-1])
    with pytest.raises(ValueError, match="each of the 2 panels"):
        fg.plot.parameters(results, ax=rate)


def head():
    mesh = fd.UnitSquareMesh(4, 4)
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(18 + 4 * fd.SpatialCoordinate(mesh)[0])


def test_colour_scales_follow_matplotlib():
    def scale(function, **options):
        image = fg.plot.field(function, **options).axes[0].collections[0]
        return *np.round(image.get_clim(), 9), image.cmap.name

    h = head()
    anomaly = h.copy(deepcopy=True).assign(h - 19)
    assert scale(h) == (18, 22, "viridis")
    assert scale(h, vmin=19, cmap="magma") == (19, 22, "magma")
    assert scale(h, limit=30) == (0, 30, "viridis")
    assert scale(anomaly) == (-3, 3, "RdBu_r")
    assert scale(anomaly, limit=2) == (-2, 2, "RdBu_r")
    assert scale(anomaly, vmax=2) == (-1, 2, "viridis")
    assert scale(h.copy(deepcopy=True).assign(20)) == (18, 22, "viridis")
    assert isinstance(fg.plot.field(h, norm="log").axes[0].collections[0].norm, LogNorm)
    (ax,) = fg.plot.field(h, levels=[19, 20, 23], colorbar=False).axes
    bands = ax.collections[0]
    assert bands.extend == "min"
    np.testing.assert_allclose(
        [path.get_extents().intervalx for path in bands.get_paths()],
        [[0, 0.25], [0.25, 0.5], [0.5, 1]],
        atol=1e-9,
    )
    for options, message in [
        ({"vmin": 2, "vmax": 1}, "below vmax"),
        ({"vmin": 30}, "outside the colour scale"),
        ({"vmin": 2, "limit": 3}, "limit sets both ends"),
        ({"vmin": 2, "norm": LogNorm()}, "its own limits"),
    ]:
        with pytest.raises(ValueError, match=message):
            fg.plot.field(h, **options)


def test_arrows_show_the_vectors_in_a_plane_and_on_the_near_side_of_a_sphere():
    def arrows(mesh, vector, **options):
        V = fd.VectorFunctionSpace(mesh, "CG", 1)
        function = fd.Function(V).interpolate(fd.as_vector(vector(*fd.SpatialCoordinate(mesh))))
        return fg.plot.field(function, arrows=6, **options).axes[0].collections

    colours, quiver = arrows(fd.RectangleMesh(4, 3, 2, 1), lambda x, y: [-y, x])
    assert quiver.N == 18 and colours.get_clim() == pytest.approx((0, np.sqrt(5)))
    np.testing.assert_allclose([quiver.U, quiver.V], [-quiver.Y, quiver.X], atol=1e-12)
    _, quiver = arrows(fd.UnitIcosahedralSphereMesh(1), lambda x, y, z: [-y, x, z], view=(0, 0))
    assert quiver.U.min() > 0 and quiver.N < 36
    np.testing.assert_allclose(quiver.V, quiver.Y, atol=1e-12)


def test_a_table_labels_the_axes():
    h = head()
    table = pd.DataFrame(
        {"time (days)": [1, 2], "well": "A", "x (km)": 0.5, "y (km)": 0.5, "head": [19.0, 20.0], "unit": "m"}
    )
    data = fg.read_observations(table, h.function_space(), 0.01, station="well", value="head")
    ax, bar = fg.plot.field(h, data=data[1:]).axes
    assert (ax.get_xlabel(), ax.get_ylabel(), bar.get_ylabel()) == ("x (km)", "y (km)", "head (m)")

    V = problems.advection().model.V
    table = table.drop(columns=["y (km)", "unit"]).rename(columns={"head": "head [m]"})
    data = fg.read_observations(table, V, 0.01, station="well", value="head [m]")
    result = fg.kalman_filter(problems.advection().model, data, 0.0, dt=1)
    (ax,) = fg.plot.fan(result, data).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (days)", "head [m]")
    _, ax = plt.subplots()
    _, bar = fg.plot.heatmaps(result.times, {"mean": result.mean}, ax=ax, vmin=0, vmax=30, data=data).axes
    assert (ax.get_xlabel(), ax.get_ylabel(), bar.get_ylabel()) == ("x (km)", "time (days)", "head [m]")
    assert bar.get_ylim() == (0, 30)


def test_a_movie_on_given_axes_has_their_figure_and_the_given_scale(tmp_path):
    V = head().function_space()
    _, ax = plt.subplots(figsize=(2, 2), dpi=50)
    frames = [fd.Function(V).assign(level) for level in (1, 10, 100)]
    fg.plot.animate(frames, tmp_path / "movie.gif", ax=ax, norm="log", cmap="gray", colorbar=False)
    with Image.open(tmp_path / "movie.gif") as movie:
        assert movie.size == (100, 100) and len(ax.collections) == 1
        for frame, grey in enumerate([0, 128, 255]):
            movie.seek(frame)
            assert movie.convert("L").getpixel((50, 50)) == pytest.approx(grey, abs=3)


def test_the_calibration_plot_has_each_stations_scores():
    model = problems.advection().model
    table = fg.one_step_predictions(model, dated(model.V, covariance=1), 0.0, dt=1, method=fg.kalman_filter)
    ax = fg.plot.calibration(table).axes[3]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["near", "far"]
    assert ax.patches[1].get_height() == pytest.approx(table.crps[table.station == "far"].mean())


@pytest.mark.ranks(2)
def test_an_animation_of_a_split_sphere_has_one_scale(tmp_path):
    path = fd.COMM_WORLD.bcast(tmp_path) / "sphere.gif"
    V = fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(1), "CG", 1)
    fg.plot.animate([fd.Function(V).assign(level) for level in (-1, 0.1, 1)], path)
    with Image.open(path) as movie:
        centres = []
        for frame in range(movie.n_frames):
            movie.seek(frame)
            red, _, blue = movie.convert("RGB").getpixel((300, 200))
            centres.append(red - blue)
    assert centres[0] < -50 and 0 < centres[1] < 40 and centres[2] > 50
