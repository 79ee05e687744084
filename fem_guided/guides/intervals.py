"""A path's time grid, cut at the observations."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.datum import Datum, Extension
from ..runtime import checks
from ..stepping.averages import plan_windows
from ..stepping.grid import grid, slack


@dataclass(frozen=True, eq=False)
class Interval:
    """The time grid up to an observation, if there is one."""

    times: np.ndarray
    datum: Datum | None
    extra_steps: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))  # indices into `times`
    extra_times: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the same, as the user gave them
    averaging: np.ndarray | None = None  # each step's weights, if the run has sensors that average over time

    @classmethod
    def between(
        cls, start: float, end: float, datum: Datum | None, dt: float, extra_times: np.ndarray
    ) -> "Interval":
        times, extra_steps = grid(start, end, dt, np.clip(extra_times, start, end))
        return cls(times, datum, extra_steps, extra_times)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def fields(self) -> int:
        """How many averages extend the state."""
        return 0 if self.averaging is None else self.averaging.shape[2]

    def free(self) -> "Interval":
        """The same without its observation."""
        return replace(self, datum=None)

    @property
    def end(self) -> float:
        return self.times[-1].item()

    @property
    def sensors(self) -> int:
        """How many values were seen at its end."""
        return 0 if self.datum is None else len(self.datum.values)

    def pieces(self, steps: int) -> list["Interval"]:
        """The same grid, in intervals of at most so many steps."""
        pieces = []
        for first in range(0, max(self.steps, 1), steps):
            last = min(first + steps, self.steps)
            inside = self.extra_steps <= last
            if first > 0:
                inside &= self.extra_steps > first
            datum = self.datum if last == self.steps else None
            averaging = None if self.averaging is None else self.averaging[first:last]
            times = self.times[first : last + 1]
            pieces.append(Interval(times, datum, self.extra_steps[inside] - first, averaging=averaging))
        return pieces


def checked_extra_times(times: Any, start: float, end: float, dt: float) -> np.ndarray:
    times = checks.increasing("extra_times", [] if times is None else times)
    if np.any((times < start - slack(start, dt)) | (times > end + slack(end, dt))):
        raise ValueError(
            f"extra_times must lie between {start} and {end}, but reach from {times[0]} to {times[-1]}"
        )
    return times


def cut(t0: float, data: Iterable[Datum], dt: float, extra_times: np.ndarray) -> list[Interval]:
    """An interval for each observation, and one more if there are extra times after the last."""
    intervals = []
    start = t0
    for datum in data:
        inside = np.searchsorted(
            extra_times, datum.time + slack(datum.time, min(dt, datum.time - start)), side="right"
        )
        intervals.append(Interval.between(start, datum.time, datum, dt, extra_times[:inside]))
        extra_times = extra_times[inside:]
        start = datum.time
    if len(extra_times):
        intervals.append(Interval.between(start, extra_times[-1], None, dt, extra_times))
    return intervals


def with_averages(intervals: list[Interval], least_fields: int = 0) -> list[Interval]:
    """The same intervals, with the weights by which their steps build up what the sensors average. The state
    is extended by at least so many fields."""
    data = [interval.datum for interval in intervals if interval.datum is not None]
    if not least_fields and not any(datum.all_windows.any() for datum in data):
        return intervals
    times = np.concatenate([intervals[0].times[:1], *(interval.times[1:] for interval in intervals)])
    windows = [
        (datum.time, length)
        for datum in data
        for length in set(datum.all_windows.tolist())
        if 0 < length <= datum.time - times[0] + slack(datum.time, length)
    ]
    weights, field_of = plan_windows(times, windows, max(least_fields, 1))
    fields_by_time = {datum.time: {0.0: 0} for datum in data}
    for (time, length), number in field_of.items():
        fields_by_time[time][length] = 1 + number
    planned = []
    by_interval = np.split(weights, np.cumsum([interval.steps for interval in intervals[:-1]]))
    for interval, own in zip(intervals, by_interval, strict=True):
        datum = interval.datum
        if datum is not None:
            datum = datum.extended(Extension(fields_by_time[datum.time], 1 + weights.shape[2]))
        planned.append(replace(interval, datum=datum, averaging=own))
    return planned
