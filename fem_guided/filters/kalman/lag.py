"""The states that an ensemble Kalman filter keeps for a lag, so that later data can revise them."""

from collections.abc import Iterator

import numpy as np

from ...guides.intervals import Interval
from ...stepping.averages import extended


class LaggedStates:
    """This member's states (time, row, particle) over the last `lag` intervals, at their extra times and at
    their ends. A Kalman step regresses them on the predictions, as it does the present states."""

    def __init__(self, lag: int, size: int, particles: int) -> None:
        self._lag = lag
        self.intervals: list[Interval] = []
        self.states = np.empty((0, size, particles))

    def before(self, states: np.ndarray) -> np.ndarray:
        """These earlier states, followed by those of the present interval."""
        if not len(self.states):
            return states
        return np.concatenate([extended(self.states.swapaxes(0, 1), states.shape[1]).swapaxes(0, 1), states])

    def by_interval(self, states: np.ndarray) -> Iterator[tuple[Interval, np.ndarray]]:
        """Each earlier interval, with a view of its part of what `before` gave."""
        ends = np.cumsum([_times(interval) for interval in self.intervals], dtype=int)
        return zip(self.intervals, np.split(states, ends), strict=False)

    def keep(self, intervals: list[Interval], states: np.ndarray) -> None:
        """Keep what the lag reaches of these intervals, whose states end `states`."""
        self.intervals = intervals[max(len(intervals) - self._lag, 0) :]
        self.states = states[len(states) - sum(map(_times, self.intervals)) :, : self.states.shape[1]].copy()


def _times(interval: Interval) -> int:
    return len(interval.extra_steps) + 1
