"""What the plots of predictions draw."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
from PIL import Image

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
    counts = fg.plot.fan(result, dated(model.V, likelihood=fg.Poisson()), 0).axes[0].lines[-1]
    np.testing.assert_allclose(counts.get_ydata(), np.log([1.5, 0.5, 3.5]))
    with pytest.raises(ValueError, match="'near', 'far'"):
        fg.plot.fan(result, data)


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
