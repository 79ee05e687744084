"""A path, cut at the observations."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..runtime import checks
from ..stepping.grid import grid


@dataclass(frozen=True, eq=False)
class Interval:
    """The grid up to an observation, if any. `marks` index it at the `extra` times that the user asked
    for."""

    times: np.ndarray
    datum: Datum | None
    marks: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    extra: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def pieces(self, steps: int) -> list["Interval"]:
        """The same grid and marks, in intervals of at most so many steps."""
        pieces = []
        for first in range(0, max(self.steps, 1), steps):
            last = min(first + steps, self.steps)
            marks = self.marks[(self.marks <= last) & (self.marks > (first or -1))] - first
            pieces.append(
                Interval(self.times[first : last + 1], self.datum if last == self.steps else None, marks)
            )
        return pieces


def extra_times(times: Any, start: float, end: float = np.inf) -> np.ndarray:
    times = checks.increasing("extra_times", [] if times is None else times)
    slack = 1e-12 * abs(times)
    if np.any((times < start - slack) | (times > end + slack)):
        raise ValueError(
            f"extra_times must lie between {start} and {end}, but reach from {times[0]} to {times[-1]}"
        )
    return times


def interval(start: float, end: float, datum: Datum | None, dt: float, extra: np.ndarray) -> Interval:
    times, marks = grid(start, end, dt, np.clip(extra, start, end))
    return Interval(times, datum, marks, extra)


def _split_times(extra: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The times up to `end`, to rounding, and those after."""
    count = np.searchsorted(extra, end + 1e-12 * abs(end), side="right")
    return extra[:count], extra[count:]


def cut(t0: float, data: Iterable[Datum], dt: float, extra: np.ndarray) -> list[Interval]:
    """A interval for each observation, and one more if there are extra times after the last."""
    intervals = []
    for datum in data:
        inside, extra = _split_times(extra, datum.time)
        intervals.append(interval(t0, datum.time, datum, dt, inside))
        t0 = datum.time
    return [*intervals, interval(t0, extra[-1], None, dt, extra)] if len(extra) else intervals
