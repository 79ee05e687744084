"""Charts of predictions against the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data.clock import Clock
from ..data.observations import Observations
from ..equation.sensors import Sensors
from ..runs.results import Estimates
from ..runtime import checks
from .figures import figure_and_axes
from .time_axis import label_times, positions

_BINS = 10
_MOST_NAMES = 30  # of stations, along an axis


def fan(
    results: Any,
    data: Any,
    sensor: Any = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
    ax: Any = None,
) -> Any:
    """Draw what results say of one sensor against time: the median and central intervals, with its data.

    The bands are of `L x`, without the sensor's noise. Values with a `likelihood` are drawn as their
    stand-ins, on that scale: a count as a logarithm, and a censored value not at all. Data that had dates are
    drawn against those.

    Parameters
    ----------
    results
        A result or a list of them, such as `[result, ahead]`. A forecast is joined to what it starts from.
    data : Observations or Sensors
        With `Sensors` no values are drawn, and the sensor may be anywhere.
    sensor : str or int, optional
        Its name or its number, unless there is only one. It must not move.
    levels : sequence of float
        The probability of each band.
    ax : matplotlib.axes.Axes, optional
        To draw into, in place of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75], names=["left", "right"])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> result = fg.kalman_filter(model, data, 0.0, dt=0.1)
    >>> ahead = fg.forecast(model, result, [1.5, 2.0], dt=0.1)
    >>> fg.plot.fan([result, ahead], data, "left").savefig("fan.png")
    """
    results = list(results) if isinstance(results, (list, tuple)) else [results]
    for result in results or [None]:
        checks.instance("results", result, Estimates, "a result, or a list of them")
    levels = sorted(checks.fraction("each of levels", level, zero=False, one=False) for level in levels)
    L, name, times, values = _sensor(data, sensor)
    clocks = [Clock.of(getattr(result, "settings", {})) for result in results]
    clock = next(filter(None, [*clocks, getattr(data, "clock", None)]), None)
    probabilities = [0.5, *((1 + side * level) / 2 for level in levels for side in (-1, 1))]
    curves = []
    for result in results:
        draws = result.draws(L)
        curves.append(np.vstack([result.times, *(draws.quantile(p)[:, 0] for p in probabilities)]))

    figure, ax = figure_and_axes(ax, size=(8, 4))
    for k, (result, curve) in enumerate(zip(results, curves, strict=True)):
        settings = getattr(result, "settings", {})
        is_forecast = result._is_forecast
        starts = [other[:, -1:] for other in curves[:k] if is_forecast and other[0, -1] == settings["t0"]]
        when, median, *edges = np.hstack([*starts[-1:], curve])
        x = positions(when, clock)
        label = "forecast" if is_forecast else settings.get("method", "estimate")
        ax.plot(x, median, color=f"C{k}", label=label, marker="." if len(x) == 1 else None)
        for lower, upper in zip(edges[::2], edges[1::2], strict=True):
            ax.fill_between(x, lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
    if len(times):
        ax.plot(positions(times, clock), values, "k.", markersize=4, label="data")
    label_times(ax, clock)
    bands = " and ".join(f"{100 * level:g} %" for level in levels)
    ax.set_title(f"{name}: median" + (f", {bands}" if levels else ""), parse_math=False)
    ax.legend()
    return figure


def _sensor(data: Any, sensor: Any) -> tuple[Sensors, str, np.ndarray, np.ndarray]:
    """The one sensor, its name, and the times and the values of its data."""
    if isinstance(data, Sensors):
        by_time = [data]
    else:
        checks.instance("data", data, Observations, "an fg.Observations, or sensors")
        by_time = [data.L] if isinstance(data.L, Sensors) else list(data.L)
    columns = {i: j for i, L in enumerate(by_time) if (j := _column(L, sensor)) is not None}
    if not columns:
        names = by_time[0].names
        known = f"0 to {len(by_time[0]) - 1}" if names is None else _listed(names)
        raise ValueError(f"sensor must be the name or the number of one sensor ({known}), not {sensor!r}")
    first, column = next(iter(columns.items()))
    L = by_time[first][column]
    moves = any((by_time[i].rows[[j]] != L.rows).nnz for i, j in columns.items())
    if L.V.comm.allreduce(moves):
        raise ValueError(f"the sensor {sensor!r} moves, so it has no fan chart; give sensors at one place")
    name = L.names[0] if L.names else f"sensor {column}"
    if isinstance(data, Sensors):
        return L, name, np.zeros(0), np.zeros(0)
    if isinstance(data.L, Sensors):
        columns = dict.fromkeys(range(len(data)), column)
    return L, name, data.times[list(columns)], np.array([_as_signal(data, i, j) for i, j in columns.items()])


def _as_signal(data: Observations, i: int, column: int) -> float:
    """A value on the scale of `L x`, or NaN."""
    if data.likelihood is None:
        return data.values[i][column]
    datum = data._datum(i)
    targets = datum.target[(datum.sensors == column) & ~datum.has_no_stand_in]
    return targets.item() if len(targets) else np.nan


def _column(L: Sensors, sensor: Any) -> int | None:
    if sensor is None:
        return 0 if len(L) == 1 else None
    if isinstance(sensor, str):
        return L.names.index(sensor) if sensor in (L.names or ()) and L.names else None
    number = checks.count("sensor, unless it is a name,", sensor, 0)
    return number if number < len(L) else None


def calibration(table: pd.DataFrame) -> Any:
    """Draw a check of predictions: the PIT as a histogram and against time, and each station's scores.

    The histogram should be flat. A U says that the predictions are too narrow, a hump that they are too wide,
    and a slope that they are biased. Its grey band holds 95 % of the bars of as many independent values.

    Parameters
    ----------
    table : pandas.DataFrame
        From `one_step_predictions` or `cross_validate`, or some of its rows.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([0.5, 1.0], [[0.1, 0.2], [0.3, 0.4]], L, covariance=0.01)
    >>> table = fg.one_step_predictions(model, data, 0.0, dt=0.1, method=fg.kalman_filter)
    >>> fg.plot.calibration(table).savefig("calibration.png")
    """
    if not isinstance(table, pd.DataFrame) or not {"time", "pit", "crps", "covered"} <= set(table):
        raise TypeError("table must be from fg.one_step_predictions or fg.cross_validate")
    table = table.dropna(subset="pit")
    if not len(table):
        raise ValueError("the table has no rows with a PIT")
    figure, ((histogram, in_time), (coverage, crps)) = figure_and_axes(None, 2, 2, size=(10, 6.5))
    count = len(table)
    histogram.axhspan(*np.array(stats.binom.interval(0.95, count, 1 / _BINS)) * _BINS / count, color="0.88")
    histogram.hist(table["pit"], np.linspace(0, 1, _BINS + 1), density=True, alpha=0.7, edgecolor="w")
    histogram.axhline(1, color="k", linestyle="--", linewidth=1)
    histogram.set(xlabel="PIT", ylabel="density", xlim=(0, 1))

    when = table["time"]
    if when.dtype == object:  # dates of a CF calendar
        clock = Clock(when.iloc[0], "days")
        in_time.plot(clock.times(when), table["pit"], ".", markersize=3, rasterized=True)
        label_times(in_time, clock)
    else:
        in_time.plot(when, table["pit"], ".", markersize=3, rasterized=True)
        label_times(in_time, Clock(when.iloc[0], "days") if when.dtype.kind == "M" else None)
    in_time.set(ylabel="PIT", ylim=(-0.02, 1.02))

    key = next((name for name in ("station", "fold", "variable") if name in table), None)
    groups = table.astype({"covered": float}).groupby(key or (lambda _: "all"), sort=False)
    means = groups[["covered", "crps"]].mean()
    for ax, column, label in [
        (coverage, "covered", "share inside the 90 % interval"),
        (crps, "crps", "CRPS"),
    ]:
        ax.bar(np.arange(len(means)), means[column])
        ax.set(xlabel=key or "", ylabel=label)
        if len(means) <= _MOST_NAMES:
            ax.set_xticks(
                np.arange(len(means)), map(str, means.index), rotation=60, ha="right", parse_math=False
            )
    coverage.axhline(0.9, color="k", linestyle="--", linewidth=1)
    figure.suptitle(
        f"{count} values: {100 * table['covered'].mean():.0f} % covered, CRPS {table['crps'].mean():.3g}"
    )
    return figure


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (", …" if len(names) > 5 else "")
