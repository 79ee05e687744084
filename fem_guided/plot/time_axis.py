"""Times on an axis, as the user's dates if there are any."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..data.clock import Clock
from ..runs.dates import time_texts
from ..runtime.optional import require


def clock_of(results: Iterable[Any], data: Any = None) -> Clock | None:
    """Return the first clock that the results have, or else that of the data."""
    clocks = [Clock.of(getattr(result, "settings", {})) for result in results]
    return next(filter(None, [*clocks, getattr(data, "clock", None)]), None)


def positions(times: np.ndarray, clock: Clock | None) -> Any:
    """Matplotlib has no dates for a CF calendar, so those stay numbers."""
    return times if clock is None or clock.calendar else clock.dates(times)


def label_times(axis: Any, clock: Clock | None, caption: str = "") -> None:
    """Label an axis that holds `positions`. The caption serves if there are no dates."""
    if clock is None:
        axis.set_label_text(caption or "t", parse_math=False)
    elif clock.calendar:
        axis.get_major_locator().set_params(nbins=4)
        axis.set_major_formatter(lambda time, _: time_texts([time], clock)[0])
    else:
        dates = require("matplotlib.dates", "plot", "matplotlib")
        locator = dates.AutoDateLocator(tz=clock.origin.tz)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=clock.origin.tz))
