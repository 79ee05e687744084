"""Terms are evaluated at the time when a step starts. One that averages a series must know when it ends."""

from bisect import bisect_left
from collections.abc import Sequence

_KEPT = 100_000  # earlier times, which is far more than a filter's window can hold


class StepEnds:
    """The time grid of a run, as far as it is known. All the terms of the run share it."""

    def __init__(self) -> None:
        self._times: list[float] = []

    def extend(self, times: Sequence[float]) -> None:
        """These increasing times replace the grid from the first of them on."""
        del self._times[bisect_left(self._times, times[0]) :]
        del self._times[:-_KEPT]
        self._times += times

    def after(self, start: float) -> float | None:
        """The end of the step that starts then, or None if no step does."""
        index = bisect_left(self._times, start)
        is_start = index + 1 < len(self._times) and self._times[index] == start
        return self._times[index + 1] if is_start else None
