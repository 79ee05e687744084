"""The part of each particle's path that a filter can still change: its last few intervals.

A particle is a fixed anchor, and the noise that drives it from there. When an observation arrives, the noise
stays and the guide changes, which carries the whole window towards the new data. The weight is the ratio of
the path's weights under the two guides. With one interval the old weight is 1, and this is the paper's
filter.
"""

from typing import Any

import numpy as np

from ..guides.base import Guide
from ..guides.intervals import Interval
from ..guides.linearised import propose
from ..guides.pilot import Pilot
from ..guides.proposal import Paths, Proposal, Record
from ..runs.moments import Moments
from ..runs.particles import Particles
from ..runtime.random import Stream
from ..stepping.start import Start
from ..stepping.stepper import Stepper


class Window:
    """The cloud holds `anchor`, `initial` (the noise of X₀), `noise`, `ends` and `log_weights` (for each
    interval), and `before`: the log weight of the same noise under the old guide."""

    def __init__(self, stepper: Stepper, start: Start, cloud: Particles, lag: int, moves: bool) -> None:
        self.stepper, self.cloud, self.lag, self._moves = stepper, cloud, lag, moves
        self.start: Start | None = start  # None once the base_states have left X₀
        self.intervals: list[Interval] = []
        self.proposal: Proposal | None = None
        self._old: tuple[Proposal, range] | None = None
        self._stream = Stream("")

    @property
    def keeps_noise(self) -> bool:
        return self._moves or self.lag > 1

    def shift(self, interval: Interval) -> None:
        """Make room for a interval, by moving the base_states on if the window is full."""
        arrays, dropped = self.cloud.arrays, int(len(self.intervals) == self.lag)
        if dropped:
            arrays["anchor"], arrays["initial"] = (
                arrays["ends"][:, 0].copy(),
                arrays["initial"][:, :, :0].copy(),
            )
            arrays["noise"], self.start = arrays["noise"][:, self.intervals[0].steps :].copy(), None
        kept = range(dropped, len(self.intervals))
        arrays["before"] = arrays["log_weights"][:, dropped:].sum(axis=1)
        self._old = (self.proposal, kept) if kept and self.proposal else None
        self.intervals, self.proposal = [*self.intervals[dropped:], interval], None

    def restore(self, intervals: list[Interval], guide: Guide, memory: float) -> None:
        """As it was after all these intervals, with this guide for the last few."""
        self.intervals, self.start = (
            intervals[-self.lag :],
            self.start if len(intervals) <= self.lag else None,
        )
        self.proposal = Proposal(self.stepper, self.start, self.intervals, guide, memory)

    def _pilot_anchors(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.isin(self.cloud.labels, np.arange(size) * self.cloud.size // size)
        return self.cloud.labels[rows], self.cloud.arrays["anchor"][rows]

    def propagate(self, guide: Guide, memory: float, stream: Stream) -> None:
        arrays, count = self.cloud.arrays, len(self.cloud.labels)
        pilot = Pilot(self._pilot_anchors, stream.child("pilot"), self.cloud.comm)
        warm: dict[str, Any] = {"previous": self._old[0].guide, "refits": 1} if self._old else {}
        proposal = propose(guide, self.stepper, self.start, self.intervals, pilot, memory, **warm)
        self.proposal, self._stream = proposal, stream
        if self.keeps_noise:
            fresh = self._fresh(slice(None))
            arrays["noise"] = (
                np.concatenate([arrays["noise"], fresh], axis=1) if len(self.intervals) > 1 else fresh
            )
        arrays["ends"] = np.empty((count, len(self.intervals), self.stepper.space.size))
        arrays["log_weights"] = np.empty((count, len(self.intervals)))
        for rows in self._chunks():
            trace = self._replay(rows, "ends")
            arrays["ends"][rows], arrays["log_weights"][rows] = (
                trace.ends.transpose(2, 0, 1),
                trace.log_weights.T,
            )

    def _fresh(self, rows: slice) -> np.ndarray:
        return self.stepper.source.draw(
            self._stream, self.cloud.labels[rows], range(self.intervals[-1].steps)
        )

    def _chunks(self, marks: int = 0) -> list[slice]:
        steps = sum(interval.steps for interval in self.intervals)
        return self.cloud.chunks(4 * steps * self.stepper.source.size + 8 * marks * self.stepper.space.size)

    def _replay(self, rows: slice, record: Record) -> Paths:
        assert self.proposal is not None
        arrays = self.cloud.arrays
        noise = arrays["noise"][rows] if self.keeps_noise else self._fresh(rows)
        return self.proposal.run(arrays["anchor"][rows].T, arrays["initial"][rows], noise, record=record)

    def log_ratios(self) -> np.ndarray:
        """Of the new target to the old, for all the particles."""
        after, before = self.cloud.arrays["log_weights"].sum(axis=1), self.cloud.arrays["before"]
        return self.cloud.gather(np.where(before > -np.inf, after - np.nan_to_num(before, neginf=0), -np.inf))

    def move(self, stream: Stream, beta: float, temperature: float) -> int:
        """One pCN step for each particle, and how many of this member's were accepted."""
        assert self.proposal is not None
        arrays, labels, accepted = self.cloud.arrays, self.cloud.labels, 0
        thresholds = -stream.generator().standard_exponential(self.cloud.size)[labels]
        for rows in self._chunks():
            old = {name: array[rows] for name, array in arrays.items()}
            noise = self.stepper.source.draw(
                stream, labels[rows], range(old["noise"].shape[1]), old["noise"], beta
            )
            initial = (
                self.start.noise(stream, labels[rows], old["initial"], beta) if self.start else old["initial"]
            )
            trace, before = self.proposal.run(old["anchor"].T, initial, noise), old["before"]
            with np.errstate(invalid="ignore"):
                gain = temperature * (trace.log_weights.sum(axis=0) - old["log_weights"].sum(axis=1))
                if self._old is not None and temperature < 1:
                    before = (
                        self._old[0]
                        .run(old["anchor"].T, initial, noise, self._old[1])
                        .log_weights.sum(axis=0)
                    )
                    gain += (1 - temperature) * (before - old["before"])
            new = {"noise": noise, "initial": initial, "before": before}
            new |= {"ends": trace.ends.transpose(2, 0, 1), "log_weights": trace.log_weights.T}
            taken = np.flatnonzero(thresholds[rows] < gain)
            for row in taken:
                old["noise"][row] = noise[row]
            for name in new.keys() - {"noise"}:
                old[name][taken] = new[name][taken]
            accepted += len(taken)
        return accepted

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance at the marks of the last interval, and then at its end."""
        weights, size, marks = (
            weights[self.cloud.labels],
            self.stepper.space.size,
            len(self.intervals[-1].marks),
        )
        moments = Moments((marks + 1, size))
        for rows in self._chunks(sum(len(interval.marks) for interval in self.intervals)):
            states = self.cloud.arrays["ends"][rows, -1].T[None]
            if marks:
                states = np.concatenate([self._replay(rows, "marks").recorded[-marks:], states])
            moments.add(states, weights[rows])
        return moments.pooled(self.cloud.comm)
