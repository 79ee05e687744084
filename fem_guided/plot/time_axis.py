"""Times on an axis or in a title, as the user's dates if there are any."""

from typing import Any

import numpy as np

from ..data.clock import Clock
from ..runtime.optional import require


def positions(times: np.ndarray, clock: Clock | None) -> Any:
    """Matplotlib has no dates for a CF calendar, so those stay numbers."""
    return times if clock is None or clock.calendar else clock.dates(times)


def labels(times: Any, clock: Clock | None) -> list[str]:
    """With the time of day only if some have one."""
    if clock is None:
        return [f"t = {time:g}" for time in times]
    dates = clock.dates(times)
    has_hours = any(date.hour or date.minute for date in dates)
    has_seconds = any(date.second for date in dates)
    form = "%Y-%m-%d" + (" %H:%M:%S" if has_seconds else " %H:%M" * has_hours)
    return [date.strftime(form) for date in dates]


def label_times(ax: Any, clock: Clock | None) -> None:
    """The horizontal axis, which holds `positions`."""
    if clock is None:
        ax.set_xlabel("t")
    elif clock.calendar:
        ax.locator_params(axis="x", nbins=4)
        ax.xaxis.set_major_formatter(lambda time, _: labels([time], clock)[0])
    else:
        dates = require("matplotlib.dates", "plot", "matplotlib")
        locator = dates.AutoDateLocator(tz=clock.origin.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=clock.origin.tz))
