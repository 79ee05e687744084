"""Fan charts: the median and central intervals of a sensor or a parameter, against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..runs.posterior import Posterior
from ..runs.results import Estimates
from ..runtime import checks
from .figures import figure_and_axes, given_axes, set_label
from .readings import Readings
from .time_axis import clock_of, label_times, positions


def fan(
    results: Any,
    data: Any,
    sensor: Any = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
    ax: Any = None,
) -> Any:
    """Draw what results say of one sensor against time: the median and central intervals, with its data.

    The values are drawn as they were measured, against their dates, and with the name and the unit that
    `read_observations` found. The bands are of `L x`, without the sensor's noise. For counts and transformed
    values, which are on another scale, they are of a new reading, with its noise and with the settings of the
    nearest one. A value that is an average over time is drawn across its window, while the bands are still
    those of each instant.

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
    probabilities, bands = _probabilities(levels)
    readings = Readings(data, sensor)
    clock = clock_of(results, data)
    curves = [np.vstack([result.times, readings.quantiles(result, probabilities)]) for result in results]

    figure, ax = figure_and_axes(ax, size=(8, 4))
    for k, (result, curve) in enumerate(zip(results, curves, strict=True)):
        settings = getattr(result, "settings", {})
        is_forecast = result._is_forecast
        starts = [other[:, -1:] for other in curves[:k] if is_forecast and other[0, -1] == settings["t0"]]
        label = "forecast" if is_forecast else settings.get("method", "estimate")
        _draw_fan(ax, np.hstack([*starts[-1:], curve]), clock, f"C{k}", label)
    title = f"{readings.name}: {bands}" + " of a new reading" * readings.has_noise
    if len(readings.times):
        _draw_values(ax, readings, clock)
    if readings.windows.any():
        lengths = " to ".join(f"{end:g}" for end in sorted({readings.windows.min(), readings.windows.max()}))
        unit = "" if clock is None else f" {clock.unit}" if clock.unit.isalpha() else f" × {clock.unit}"
        title += f"\nThe sensor averages over {lengths}{unit}; the bands are of each instant"
    label_times(ax.xaxis, clock, readings.captions.time)
    set_label(ax.yaxis, readings.quantity)
    ax.set_title(title, parse_math=False)
    ax.legend()
    return figure


def _draw_values(ax: Any, readings: Readings, clock: Any) -> None:
    times, values = readings.times, readings.values
    ends = positions(times, clock)
    ax.plot(ends, np.where(readings.is_censored, np.nan, values), "k.", markersize=4, label="data")
    if readings.is_censored.any():
        limits = np.where(readings.is_censored, values, np.nan)
        ax.plot(ends, limits, "ko", markersize=4, fillstyle="none", label="censored")
    if readings.windows.any():
        ax.hlines(values, positions(times - readings.windows, clock), ends, color="k", linewidth=1)


def parameters(
    results: Any,
    names: str | Sequence[str] | None = None,
    *,
    truth: Mapping[str, float] | None = None,
    levels: Sequence[float] = (0.5, 0.9),
    ax: Any = None,
) -> Any:
    """Draw what a filter has learnt of its parameters against time: the median and central intervals.

    Parameters
    ----------
    results
        The result of a filter with `priors`, or a list of consecutive ones, which are joined.
    names : str or sequence of str, optional
        The parameters to draw, each in a panel. By default all are drawn.
    truth : dict of str to float, optional
        Values of parameters, to be marked by dashed lines.
    levels : sequence of float
        The probability of each band.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each parameter, to draw into in place of a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> rate = fd.Constant(1.0)
    >>> model = fg.SPDE(V, F=lambda t, x: -rate * x, Q=fg.Matern(V, 0.1, 2.0), parameters={"rate": rate})
    >>> data = fg.Observations([1.0, 2.0], [0.6, 0.37], fg.point_values(V, [0.5]), 0.001)
    >>> result = fg.ensemble_kalman_filter(model, data, 1.0, dt=0.1, priors={"rate": stats.uniform(0, 2)})
    >>> fg.plot.parameters(result, truth={"rate": 0.5}).savefig("parameters.png")
    """
    results = list(results) if isinstance(results, (list, tuple)) else [results]
    if any(isinstance(result, Posterior) for result in results):
        raise TypeError("the parameters of a posterior do not change in time: draw them with fg.plot.traces")
    results = [result for result in results if hasattr(result, "times") and getattr(result, "parameters", {})]
    if not results:
        raise ValueError("there are no parameters to draw: give the result of a filter that had priors=")
    if any(early.times[-1] > late.times[0] for early, late in zip(results, results[1:], strict=False)):
        raise ValueError("the results must follow each other in time")
    known = list(dict.fromkeys(name for result in results for name in result.parameters))
    names = [names] if isinstance(names, str) else list(names or known)
    for name in names:
        checks.choice("each of names", name, known)
    probabilities, bands = _probabilities(levels)
    clock = clock_of(results)

    figure, axes = given_axes(ax, len(names), 1, size=(8, 1 + 2 * len(names)), sharex=True)
    for own, name in zip(axes, names, strict=True):
        curves = [
            np.vstack([result.times, np.quantile(result.parameters[name], probabilities, axis=1)])
            for result in results
            if name in result.parameters
        ]
        _draw_fan(own, np.hstack(curves), clock, "C0", None)
        if truth and name in truth:
            own.axhline(truth[name], color="k", linestyle="--", linewidth=1)
        set_label(own.yaxis, name)
        label_times(own.xaxis, clock)
        if ax is None:
            own.label_outer()
    axes[0].set_title(bands)
    return figure


def _probabilities(levels: Sequence[float]) -> tuple[list[float], str]:
    """Return the probabilities of the median and of each band's two edges, and words that say so."""
    levels = sorted(checks.fraction("each of levels", level, zero=False, one=False) for level in levels)
    bands = " and ".join(f"{100 * level:g} %" for level in levels)
    edges = [(1 + side * level) / 2 for level in levels for side in (-1, 1)]
    return [0.5, *edges], "median" + (f", {bands}" if levels else "")


def _draw_fan(ax: Any, curves: np.ndarray, clock: Any, colour: str, label: str | None) -> None:
    """The rows of `curves` are the times, and then the quantiles at the `_probabilities`."""
    times, median, *edges = curves
    x = positions(times, clock)
    ax.plot(x, median, color=colour, label=label, marker="." if len(x) == 1 else None)
    for lower, upper in zip(edges[::2], edges[1::2], strict=True):
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=6 if len(x) == 1 else 0)
