"""Charts of predictions against the data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..data.clock import Clock
from .figures import figure_and_axes
from .time_axis import label_times

_BINS = 10
_MOST_NAMES = 30  # of stations, along an axis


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
        label_times(in_time.xaxis, clock)
    else:
        in_time.plot(when, table["pit"], ".", markersize=3, rasterized=True)
        label_times(in_time.xaxis, Clock(when.iloc[0], "days") if when.dtype.kind == "M" else None)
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
