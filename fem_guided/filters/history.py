"""How an online filter takes in a value that comes late: it goes back, and takes the later ones again."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from ..data.observations import Observations
from ..runs.driver import Driver, Snapshot
from ..runs.results import FilterStep


class _Entry(NamedTuple):
    before: Snapshot | None  # None stands for a filter that has seen nothing
    data: Observations  # of one time


class History:
    """The last `length` observations of a driver, each with the filter as it was before it.

    `begin` makes a new driver with the same settings and seed.
    """

    def __init__(self, length: int, begin: Callable[[], Driver]) -> None:
        self._entries: deque[_Entry] = deque(maxlen=length)
        self.length = length
        self._begin = begin
        self._model_version = 0  # that of the driver when the entries were made

    def note(self, driver: Driver, data: Observations) -> None:
        """The driver is about to take in the observation of one time."""
        if not self.length:
            return
        if driver.model_version != self._model_version:
            self._entries.clear()
            self._model_version = driver.model_version
        self._entries.append(_Entry(driver.snapshot() if driver.count else None, data))

    def reaches(self, driver: Driver, time: float) -> bool:
        """Whether it can go back to before this time."""
        driver.follow_changes()
        if not self._entries or driver.model_version != self._model_version:
            return False
        first = self._entries[0]
        return first.before is None or time > first.before.time

    def take_again(self, late: Observations, extra_times: Any) -> tuple[Driver, FilterStep]:
        """Return a driver that has taken in the late observation at its time, and its last step.

        If that fails, nothing has changed.
        """
        if extra_times is not None:
            raise ValueError("a late value cannot have extra_times")
        time = late.times[0]
        first = next(i for i, entry in enumerate(self._entries) if entry.data.times[0] >= time)
        entries = list(self._entries)
        again = [entry.data for entry in entries[first:]]
        again = [again[0].merge(late), *again[1:]] if again[0].times[0] == time else [late, *again]
        driver = self._begin()
        before = entries[first].before
        if before is not None:
            driver.return_to(before)
        del entries[first:]
        for data in again:
            (interval,) = driver.prepare(data, None, keep=0)
            entries.append(_Entry(driver.snapshot() if driver.count else None, data))
            step = driver.assimilate(interval)
        self._entries = deque(entries, self.length)
        self._model_version = driver.model_version
        return driver, step
